//! The write path: each lane's one operation, from its submission to its result.
//!
//! A write is one `writev` with `RWF_DSYNC` on the ring, repeated for the rest if it stops short.
//! For segments and journals it goes past the page cache, unless someone is reading the file, who
//! would have to wait for the disk. The kernel drops the cached pages that such a write outdates,
//! or fails the next flush.

use std::io::{self, ErrorKind};

use std::time::Duration;

use bytes::Bytes;

use super::direct::Aligner;
use super::files::Writable;
use super::views::Views;
use super::{Answer, Errands, files};
use crate::io::{SharedFile, advance};
use crate::protocol::Time;
use crate::runtime::stats::Histogram;
use crate::runtime::token::{Port, What};
use crate::storage::{FileId, Lane, Op, SECTOR_BYTES};

const LANES: [Lane; 3] = [Lane::Main, Lane::Checkpoint, Lane::Files];
/// How many files stay open for writing.
const OPEN_FILES: usize = 8;

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    /// A helper opens the file for a write at this offset.
    Opening(FileId, u64),
    /// The write starts at the end of the turn.
    Due(Write),
    Writing(Write),
    /// A helper allocates, renames or removes: the first file, to become the second.
    Changing(FileId, FileId),
    Over(io::Result<()>),
}

struct Write {
    id: FileId,
    file: SharedFile,
    offset: u64,
    is_direct: bool,
}

#[derive(Default)]
struct Line {
    stage: Stage,
    /// What is left to write, except while the ring has it.
    parts: Vec<Bytes>,
    aligner: Aligner,
    since: Option<Time>,
}

pub struct Lanes {
    errands: Errands,
    lines: [Line; LANES.len()],
    /// The most recently used comes last.
    open: Vec<(FileId, Writable)>,
    /// Until the disk refuses a direct write, as one with larger sectors does.
    takes_direct: bool,
    pub latency: [Histogram; LANES.len()],
    pub bytes_written: u64,
}

impl Lanes {
    pub fn new(errands: Errands) -> Self {
        let (lines, latency) = Default::default();
        Self {
            errands,
            lines,
            open: Vec::new(),
            takes_direct: true,
            latency,
            bytes_written: 0,
        }
    }

    pub fn submit(&mut self, lane: Lane, op: Op<'_>, views: &mut Views) {
        assert!(
            matches!(self.line(lane).stage, Stage::Idle),
            "lane {lane:?} is busy"
        );
        self.line(lane).stage = match op {
            Op::Write(id, offset, parts) => {
                self.line(lane).parts.extend_from_slice(parts);
                self.prepare_write(lane, id, offset, !views.is_being_read(id))
            }
            Op::Allocate(id, bytes) => {
                self.change(lane, move |it| {
                    files::allocate(&it.dir, id, bytes)
                        .map(|file| Some(Writable::new(&it.dir, id, file)))
                });
                Stage::Changing(id, id)
            }
            Op::Rename(from, to) => {
                self.change(lane, move |it| {
                    files::rename(&it.dir, from, to).map(|()| None)
                });
                Stage::Changing(from, to)
            }
            Op::Remove(id) => {
                // The blocks are free only once nothing holds the file.
                self.close(id);
                views.forget(id);
                self.change(lane, move |it| files::remove(&it.dir, id).map(|()| None));
                Stage::Changing(id, id)
            }
        };
    }

    pub fn poll(&mut self, lane: Lane) -> Option<io::Result<()>> {
        let stage = &mut self.line(lane).stage;
        match std::mem::take(stage) {
            Stage::Over(result) => return Some(result),
            other => *stage = other,
        }
        None
    }

    pub fn start(&mut self, port: &mut Port<'_>, now: Time) {
        for (lane, line) in LANES.into_iter().zip(&mut self.lines) {
            if !matches!(line.stage, Stage::Idle | Stage::Over(_)) {
                line.since.get_or_insert(now);
            }
            line.stage = match std::mem::take(&mut line.stage) {
                Stage::Due(write) => {
                    let (token, parts) = (
                        port.token(What::Lane(lane)),
                        std::mem::take(&mut line.parts),
                    );
                    port.ring.write_durably(
                        token,
                        write.file.clone(),
                        write.offset,
                        parts,
                        write.is_direct,
                    );
                    Stage::Writing(write)
                }
                other => other,
            };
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
        let Stage::Writing(mut write) = std::mem::take(&mut self.line(lane).stage) else {
            unreachable!("lane {lane:?} has no write under way");
        };
        let count = *result.as_ref().unwrap_or(&0);
        advance(&mut parts, count);
        write.offset += count as u64;
        self.bytes_written += count as u64;
        if count > 0 {
            views.written(write.id, write.offset as usize);
        }
        let whole = parts.is_empty();
        self.line(lane).parts = parts;
        match result {
            Err(error) if write.is_direct && error.kind() == ErrorKind::InvalidInput => {
                self.takes_direct = false;
                self.line(lane).stage = self.prepare_write(lane, write.id, write.offset, false);
            }
            Err(error) => self.finish(lane, Err(error), now),
            Ok(_) if whole => self.finish(lane, Ok(()), now),
            Ok(0) => self.finish(lane, Err(ErrorKind::WriteZero.into()), now),
            Ok(_) => self.line(lane).stage = Stage::Due(write),
        }
    }

    pub fn opened(&mut self, lane: Lane, file: io::Result<Writable>, now: Time) {
        let Stage::Opening(id, offset) = self.line(lane).stage else {
            unreachable!("lane {lane:?} opens no file");
        };
        match file {
            Ok(file) => {
                self.keep_open(id, file);
                self.line(lane).stage = self.prepare_write(lane, id, offset, false);
            }
            Err(error) => self.finish(lane, Err(error), now),
        }
    }

    pub fn changed(
        &mut self,
        lane: Lane,
        result: io::Result<Option<Writable>>,
        views: &mut Views,
        now: Time,
    ) {
        let Stage::Changing(from, to) = self.line(lane).stage else {
            unreachable!("lane {lane:?} changes nothing");
        };
        for id in [from, to] {
            self.close(id);
            views.forget(id);
        }
        if result.is_ok() {
            views.renamed(from, to);
        }
        let result = result.map(|file| file.into_iter().for_each(|file| self.keep_open(to, file)));
        self.finish(lane, result, now);
    }

    /// Makes the next write to a file look its name up again.
    pub fn close(&mut self, id: FileId) {
        if let Some(index) = self.open.iter().position(|(open, _)| *open == id) {
            self.errands.helpers.dispose(self.open.remove(index));
        }
    }

    /// Whether the kernel may drop cached pages of the file at any moment.
    pub fn is_bypassing_cache(&self, id: FileId) -> bool {
        let stage = &self.lines[Lane::Main as usize].stage;
        matches!(stage, Stage::Due(write) | Stage::Writing(write) if write.is_direct && write.id == id)
    }

    /// The age of the oldest operation under way.
    pub fn longest_wait(&self, now: Time) -> Duration {
        let oldest = self.lines.iter().filter_map(|line| line.since).min();
        oldest.map_or(Duration::ZERO, |since| now - since)
    }

    fn line(&mut self, lane: Lane) -> &mut Line {
        &mut self.lines[lane as usize]
    }

    fn prepare_write(&mut self, lane: Lane, id: FileId, offset: u64, unread: bool) -> Stage {
        let Some(index) = self.open.iter().position(|(open, _)| *open == id) else {
            self.errands.run(move |it| {
                let file = files::open_to_write(&it.dir, id);
                Answer::Opened(lane, file.map(|file| Writable::new(&it.dir, id, file)))
            });
            return Stage::Opening(id, offset);
        };
        let (line, Writable { cached, direct }) =
            (&mut self.lines[lane as usize], &self.open[index].1);
        let len: usize = line.parts.iter().map(Bytes::len).sum();
        let in_sectors = (offset as usize | len).is_multiple_of(SECTOR_BYTES);

        let direct = direct
            .as_ref()
            .filter(|_| self.takes_direct && in_sectors && unread);
        if direct.is_some() {
            line.aligner.align(&mut line.parts);
        }
        let (is_direct, file) = (direct.is_some(), direct.unwrap_or(cached).clone());
        self.open[index..].rotate_left(1);
        if let FileId::Segment(generation @ 1..) = id {
            self.close(FileId::Segment(generation - 1));
        }
        Stage::Due(Write {
            id,
            file,
            offset,
            is_direct,
        })
    }

    fn change(
        &self,
        lane: Lane,
        job: impl FnOnce(&Errands) -> io::Result<Option<Writable>> + Send + 'static,
    ) {
        self.errands
            .run(move |errands| Answer::Changed(lane, job(errands)));
    }

    fn keep_open(&mut self, id: FileId, file: Writable) {
        self.close(id);
        if self.open.len() == OPEN_FILES {
            self.close(self.open[0].0);
        }
        self.open.push((id, file));
    }

    fn finish(&mut self, lane: Lane, result: io::Result<()>, now: Time) {
        let line = &mut self.lines[lane as usize];
        self.latency[lane as usize].record(now - line.since.take().unwrap_or(now));
        line.parts.clear();
        line.stage = Stage::Over(result.map_err(|error| match error.kind() {
            ErrorKind::QuotaExceeded => io::Error::new(ErrorKind::StorageFull, error),
            _ => error,
        }));
    }
}
