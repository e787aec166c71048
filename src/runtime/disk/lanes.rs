//! The write path: each lane's one operation, from its submission to its result.
//!
//! A write is one `writev` with `RWF_DSYNC` on the ring, repeated for the rest if it stops short.
//! For segments and journals it goes past the page cache, unless someone is reading the file, who
//! would have to wait for the disk. The kernel drops the cached pages that such a write outdates,
//! or fails the next flush.
//!
//! An allocation has its file to itself. If it fails it cuts the file back to its old length, which
//! would destroy whatever another lane had put behind that meanwhile.
//!
//! An operation that meets a shortage is started again after a pause. For a write that is safe
//! because all its unconfirmed bytes are written again; a flush is never repeated on its own.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Bytes;

use super::direct::Aligner;
use super::files::{self, Writable};
use super::open_files::{OpenFiles, PATIENCE};
use super::retry::{Retry, is_shortage};
use super::views::Views;
use super::{Answer, BLOCK_BYTES, Errands};
use crate::io::advance;
use crate::protocol::Time;
use crate::runtime::stats::Histogram;
use crate::runtime::token::{Port, What};
use crate::storage::{FileId, Lane, Op, SECTOR_BYTES};

const LANES: [Lane; 3] = [Lane::Main, Lane::Checkpoint, Lane::Files];

/// An [`Op`] without the bytes to write, which its [`Line`] keeps.
#[derive(Clone, Copy)]
enum Task {
    Write(FileId, u64),
    Allocate(FileId, u64),
    Rename(FileId, FileId),
    Remove(FileId),
}

impl Task {
    /// The file's name before the task, and after it.
    fn names(self) -> [FileId; 2] {
        match self {
            Self::Write(id, _) | Self::Allocate(id, _) | Self::Remove(id) => [id, id],
            Self::Rename(from, to) => [from, to],
        }
    }

    fn verb(self) -> &'static str {
        match self {
            Self::Write(..) => "write",
            Self::Allocate(..) => "allocate",
            Self::Rename(..) => "rename",
            Self::Remove(_) => "remove",
        }
    }
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// The task starts at the end of the turn, unless it has to wait.
    Due(Task),
    /// A helper carries the task out, or opens the file if it is a write.
    WithHelper(Task),
    Writing {
        id: FileId,
        offset: u64,
        is_direct: bool,
    },
    Over(io::Result<()>),
}

#[derive(Default)]
struct Line {
    stage: Stage,
    /// What is left to write, except while the ring has it.
    parts: Vec<Bytes>,
    aligner: Aligner,
    since: Option<Time>,
    retry: Option<Retry>,
}

impl Line {
    /// Whether the ring or a helper is working on the file.
    fn is_using(&self, file: FileId) -> bool {
        match self.stage {
            Stage::WithHelper(task) => task.names().contains(&file),
            Stage::Writing { id, .. } => id == file,
            _ => false,
        }
    }

    /// Whether an allocation of the file is due or under way.
    fn is_allocating(&self, file: FileId) -> bool {
        let (Stage::Due(task) | Stage::WithHelper(task)) = self.stage else {
            return false;
        };
        matches!(task, Task::Allocate(id, _) if id == file)
    }

    fn has_waited_for(&self, span: Duration, now: Time) -> bool {
        self.retry.is_some_and(|retry| now - retry.since >= span)
    }
}

pub struct Lanes {
    errands: Errands,
    lines: [Line; LANES.len()],
    pub open: OpenFiles,
    /// Until the disk refuses a direct write, as one with larger sectors does.
    takes_direct: bool,
    pub latency: [Histogram; LANES.len()],
    pub bytes_written: u64,
}

impl Lanes {
    pub fn new(errands: Errands) -> Self {
        let (lines, latency) = Default::default();
        Self {
            open: OpenFiles::new(errands.clone()),
            errands,
            lines,
            takes_direct: true,
            latency,
            bytes_written: 0,
        }
    }

    pub fn submit(&mut self, lane: Lane, op: Op<'_>) {
        let line = self.line(lane);
        assert!(matches!(line.stage, Stage::Idle), "lane {lane:?} is busy");
        line.stage = Stage::Due(match op {
            Op::Write(id, offset, parts) => {
                line.parts.extend_from_slice(parts);
                if is_written_whole(id) {
                    pad_last_block(&mut line.parts, offset);
                }
                Task::Write(id, offset)
            }
            Op::Allocate(id, bytes) if is_written_whole(id) => {
                Task::Allocate(id, bytes.next_multiple_of(BLOCK_BYTES))
            }
            Op::Allocate(id, bytes) => Task::Allocate(id, bytes),
            Op::Rename(from, to) => Task::Rename(from, to),
            Op::Remove(id) => Task::Remove(id),
        });
    }

    pub fn poll(&mut self, lane: Lane) -> Option<io::Result<()>> {
        let stage = &mut self.line(lane).stage;
        match std::mem::take(stage) {
            Stage::Over(result) => return Some(result),
            other => *stage = other,
        }
        None
    }

    pub fn start(&mut self, port: &mut Port<'_>, views: &mut Views, now: Time) {
        let is_in_use = |file| self.lines.iter().any(|line| line.is_using(file));
        self.open.start_restoring(is_in_use, now);
        for lane in LANES {
            let line = self.line(lane);
            let Stage::Due(task) = line.stage else {
                continue;
            };
            line.since.get_or_insert(now);
            if !Retry::is_pausing(&line.retry, now) && !self.waits_for_its_file(task) {
                self.start_task(lane, task, port, views, now);
            }
        }
    }

    pub fn written(
        &mut self,
        lane: Lane,
        mut parts: Vec<Bytes>,
        result: io::Result<usize>,
        views: &mut Views,
        now: Time,
    ) {
        let Stage::Writing {
            id,
            offset,
            is_direct,
        } = self.line(lane).stage
        else {
            unreachable!("lane {lane:?} has no write under way");
        };
        let count = *result.as_ref().unwrap_or(&0);
        let end = offset + count as u64;
        advance(&mut parts, count);
        self.bytes_written += count as u64;
        if count > 0 {
            views.written(id, offset as usize..end as usize);
            self.open.note_write(id, offset..end);
        }
        let (whole, rest) = (parts.is_empty(), Task::Write(id, end));
        self.line(lane).parts = parts;
        match result {
            Err(error) if is_direct && error.kind() == ErrorKind::InvalidInput => {
                self.takes_direct = false;
                self.line(lane).stage = Stage::Due(rest);
            }
            Err(error) if is_shortage(&error) => self.try_again(lane, rest, &error, now),
            Err(error) => self.finish(lane, Err(error), now),
            Ok(_) if whole => self.finish(lane, Ok(()), now),
            Ok(0) => self.finish(lane, Err(ErrorKind::WriteZero.into()), now),
            Ok(_) => self.line(lane).stage = Stage::Due(rest),
        }
    }

    /// Takes in a helper's result, which for a write or an allocation is the open file.
    pub fn helped(
        &mut self,
        lane: Lane,
        result: io::Result<Option<Writable>>,
        views: &mut Views,
        now: Time,
    ) {
        let Stage::WithHelper(task) = self.line(lane).stage else {
            unreachable!("lane {lane:?} has no task with a helper");
        };
        let [from, to] = task.names();
        let result = result.map(|file| file.into_iter().for_each(|it| self.open.insert(to, it)));
        match (task, result) {
            (_, Err(error)) if is_shortage(&error) => self.try_again(lane, task, &error, now),
            (Task::Write(..), Ok(())) => self.line(lane).stage = Stage::Due(task),
            // The file may have been moved away for a moment. The journal expects to miss one.
            (Task::Write(id, _), Err(error))
                if error.kind() == ErrorKind::NotFound
                    && !matches!(id, FileId::Journal(_))
                    && !self.line(lane).has_waited_for(2 * PATIENCE, now) =>
            {
                self.try_again(lane, task, &error, now);
            }
            (_, result) => {
                views.forget(from);
                views.forget(to);
                if result.is_ok() {
                    views.renamed(from, to);
                }
                self.finish(lane, result, now);
            }
        }
    }

    /// Whether the kernel may drop cached pages of the file at any moment.
    pub fn is_bypassing_cache(&self, file: FileId) -> bool {
        let stage = &self.lines[Lane::Main as usize].stage;
        matches!(stage, Stage::Writing { id, is_direct: true, .. } if *id == file)
    }

    /// Whether no lane has an operation or a result, and every open file is under its name.
    pub fn is_idle(&self) -> bool {
        let is_idle = |line: &Line| matches!(line.stage, Stage::Idle);
        self.lines.iter().all(is_idle) && self.open.are_in_place()
    }

    /// Closes the files that no operation is using, and frees the buffers of the idle lanes.
    pub fn rest(&mut self) {
        let is_in_use = |file| self.lines.iter().any(|line| line.is_using(file));
        self.open.close_unused(is_in_use);
        for line in &mut self.lines {
            if matches!(line.stage, Stage::Idle) {
                *line = Line::default();
            }
        }
    }

    /// The age of the oldest operation under way.
    pub fn longest_wait(&self, now: Time) -> Duration {
        let oldest = self.lines.iter().filter_map(|line| line.since).min();
        oldest.map_or(Duration::ZERO, |since| now - since)
    }

    pub fn retries(&self) -> impl Iterator<Item = Retry> {
        let of_lanes = self.lines.iter().filter_map(|line| line.retry);
        of_lanes.chain(self.open.retries())
    }

    fn line(&mut self, lane: Lane) -> &mut Line {
        &mut self.lines[lane as usize]
    }

    fn waits_for_its_file(&mut self, task: Task) -> bool {
        match task {
            _ if task.names().iter().any(|id| self.open.is_closing(*id)) => true,
            Task::Write(id, _) if self.lines.iter().any(|line| line.is_allocating(id)) => true,
            Task::Allocate(id, _) if self.lines.iter().any(|line| line.is_using(id)) => true,
            Task::Write(id, _) | Task::Allocate(id, _) => self.open.awaits_restoring(id),
            // The file's content is no longer needed, but a helper must not bring its name back.
            _ => task.names().iter().any(|id| self.open.is_restoring(*id)),
        }
    }

    fn start_task(
        &mut self,
        lane: Lane,
        task: Task,
        port: &mut Port<'_>,
        views: &mut Views,
        now: Time,
    ) {
        if let Task::Write(id, _) | Task::Allocate(id, _) = task
            && let Some(error) = self.open.failure(id)
        {
            self.finish(lane, Err(error), now);
            return self.errands.core.wake_by_ref();
        }
        self.line(lane).stage = Stage::WithHelper(task);
        match task {
            Task::Write(id, offset) if self.open.get(id).is_some() => {
                self.start_write(lane, id, offset, !views.is_being_read(id), port);
            }
            Task::Write(id, _) => {
                // A file that stays away is made again, since what it held is repaired into it. Any
                // of these may have been removed while the log was resting.
                let make = matches!(
                    id,
                    FileId::Segment(_) | FileId::Index(_) | FileId::Checkpoint(_)
                ) && self.line(lane).has_waited_for(PATIENCE, now);
                self.ask_helper(lane, move |Errands { dir, .. }| {
                    let file = match make {
                        true => files::allocate(dir, id, 0),
                        false => files::open_to_write(dir, id),
                    };
                    Writable::new(dir, id, file?).map(Some)
                });
            }
            Task::Allocate(id, bytes) => {
                let allocate = self.open.allocation(id, bytes);
                self.ask_helper(lane, move |it| allocate(it).map(Some));
            }
            Task::Rename(from, to) => {
                self.open.close(from);
                self.open.close(to);
                self.ask_helper(lane, move |it| {
                    files::rename(&it.dir, from, to).map(|()| None)
                });
            }
            Task::Remove(id) => {
                // The blocks are free only once nothing holds the file.
                self.open.close(id);
                views.forget(id);
                self.ask_helper(lane, move |it| files::remove(&it.dir, id).map(|()| None));
            }
        }
    }

    fn start_write(
        &mut self,
        lane: Lane,
        id: FileId,
        offset: u64,
        unread: bool,
        port: &mut Port<'_>,
    ) {
        let line = &mut self.lines[lane as usize];
        let Writable { cached, direct, .. } = self.open.get(id).expect("the file is open");
        let len: usize = line.parts.iter().map(Bytes::len).sum();
        let in_sectors = (offset as usize | len).is_multiple_of(SECTOR_BYTES);
        let direct = direct
            .as_ref()
            .filter(|_| self.takes_direct && in_sectors && unread);
        let is_direct = direct.is_some();
        if is_direct {
            line.aligner.align(&mut line.parts);
        }
        let file = direct.cloned().unwrap_or_else(|| cached.clone());
        let (token, parts) = (
            port.token(What::Lane(lane)),
            std::mem::take(&mut line.parts),
        );
        port.ring
            .write_durably(token, file, offset, parts, is_direct);
        line.stage = Stage::Writing {
            id,
            offset,
            is_direct,
        };
        if let FileId::Segment(generation @ 1..) = id {
            self.open.close_if_in_place(FileId::Segment(generation - 1));
        }
    }

    fn ask_helper(
        &self,
        lane: Lane,
        job: impl FnOnce(&Errands) -> io::Result<Option<Writable>> + Send + 'static,
    ) {
        self.errands
            .run(move |errands| Answer::Helped(lane, job(errands)));
    }

    fn try_again(&mut self, lane: Lane, task: Task, error: &io::Error, now: Time) {
        let line = self.line(lane);
        Retry::note(&mut line.retry, task.verb(), task.names()[0], error, now);
        line.stage = Stage::Due(task);
    }

    fn finish(&mut self, lane: Lane, result: io::Result<()>, now: Time) {
        let line = &mut self.lines[lane as usize];
        self.latency[lane as usize].record(now - line.since.take().unwrap_or(now));
        line.parts.clear();
        line.retry = None;
        line.stage = Stage::Over(result.map_err(|error| match error.kind() {
            ErrorKind::QuotaExceeded => io::Error::new(ErrorKind::StorageFull, error),
            _ => error,
        }));
    }
}

/// Whether one write gives the file all its content, so that what follows that write means nothing.
fn is_written_whole(file: FileId) -> bool {
    matches!(file, FileId::Checkpoint(_) | FileId::Base(_))
}

/// Adds zeros up to the end of a block. To write part of a block the kernel first reads it, so an
/// unreadable one would fail the very write that is to heal it.
fn pad_last_block(parts: &mut Vec<Bytes>, offset: u64) {
    static ZEROS: [u8; BLOCK_BYTES as usize] = [0; _];
    let end = offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
    let padding = end.next_multiple_of(BLOCK_BYTES) - end;
    parts.push(Bytes::from_static(&ZEROS[..padding as usize]));
}
