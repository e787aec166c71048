//! Writing checkpoints and bases, and finding the last checkpoint again.
//!
//! A checkpoint is written after all that it refers to, and twice: first one copy, then the other.
//! So a power cut can tear only one, and it counts only once damage to either would lose nothing.
//!
//! In format 2 nothing that a restart needs is overwritten while it has no other copy. The pages of
//! the index that a checkpoint carries go to their places after both its copies, and before it counts.
//! A base is written as a draft and then renamed, since a file of its name may be there already.

use std::collections::VecDeque;
use std::io::ErrorKind;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::frame::Place;
use super::index::{Changes, PAGE_BYTES, PageImage};
use super::store::Keep;
use super::{Disk, FileId, Geometry, Lane, Op, Owner, StorageError, block, load};
use crate::wire::{self, Format, MAX_COUNT, Ordinal};

pub const COPIES: [FileId; 2] = [FileId::Checkpoint(0), FileId::Checkpoint(1)];
/// Where a base is written before it gets its name. Base 0 is the empty log, and needs no file.
pub const DRAFT_BASE: FileId = FileId::Base(0);
/// Sets a checkpoint's checksum apart from those of bases, whose place is their number.
const PLACE: u64 = u64::MAX;
/// More bases than this are not queued for the disk at once.
const MAX_QUEUED_BASES: usize = 4;

/// The store's own part of a checkpoint. The protocol's follows it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Header {
    pub serial: u64,
    /// Frames from here on are found by a scan.
    pub head: Place,
    /// The index is flushed below this ordinal.
    pub ordered: Ordinal,
    pub keep: Keep,
}

impl Header {
    pub const FIRST: Self = Self {
        serial: 0,
        head: Place {
            generation: 1,
            offset: 0,
        },
        ordered: Ordinal(0),
        keep: Keep {
            base: 0,
            ordinal: Ordinal(0),
            generation: 0,
        },
    };

    fn is_in_range(&self) -> bool {
        self.head.generation > 0 && self.serial.max(self.ordered.0) < MAX_COUNT
    }
}

/// A checkpoint from disk.
pub struct Loaded {
    pub format: Format,
    pub header: Header,
    /// The pages of the index that it carries. They count, and not those in the index's files.
    pub pages: Vec<PageImage>,
    /// The protocol's part; empty in a new log.
    pub state: Bytes,
}

pub fn initial_files(
    owner: Owner,
    geometry: &Geometry,
    format: Format,
) -> Vec<(FileId, Bytes, u64)> {
    let bytes = encode(Format::One, owner, &Header::FIRST, &[], &());
    COPIES
        .map(|file| (file, bytes.clone(), geometry.first_checkpoint_bytes(format)))
        .into()
}

fn encode(
    format: Format,
    owner: Owner,
    header: &Header,
    pages: &[PageImage],
    state: &impl Serialize,
) -> Bytes {
    let mut out = BytesMut::new();
    block::put_in(format, &mut out, owner, PLACE, |out| match format {
        Format::One => wire::put(out, &(header, state)),
        Format::Two => wire::put(out, &(header, pages, state)),
    });
    out.freeze()
}

fn decode(format: Format, mut payload: &[u8]) -> Option<Loaded> {
    let header = wire::take(&mut payload).ok().filter(Header::is_in_range)?;
    let pages: Vec<PageImage> = match format {
        Format::One => Vec::new(),
        Format::Two => wire::take(&mut payload).ok()?,
    };
    pages.iter().all(PageImage::is_in_range).then(|| Loaded {
        format,
        header,
        pages,
        state: Bytes::copy_from_slice(payload),
    })
}

/// What the two files hold.
#[derive(Default)]
pub struct Copies {
    /// Each copy, if it is sound.
    pub sound: [Option<Loaded>; 2],
    /// A copy that is not sound has a block that gave a read error, so it may be sound on the disk.
    pub unreadable: bool,
}

impl Copies {
    /// The copy that counts.
    pub fn newest(&self) -> Option<&Loaded> {
        let sound = self.sound.iter().flatten();
        sound.max_by_key(|copy| copy.header.serial)
    }
}

/// The protocol's part of the newest sound checkpoint of a closed log. This blocks, and writes nothing.
pub fn saved_state(disk: &mut dyn Disk, owner: Owner) -> Result<Option<Bytes>, StorageError> {
    Ok(read(disk, owner)?.newest().map(|copy| copy.state.clone()))
}

pub fn read(disk: &mut dyn Disk, owner: Owner) -> Result<Copies, StorageError> {
    let mut copies = Copies::default();
    for (copy, file) in copies.sound.iter_mut().zip(COPIES) {
        let loaded = load(disk, file)?;
        let opened = block::open_up_to(Format::Two, &loaded.bytes, owner, PLACE, file)?;
        *copy = opened.and_then(|(format, payload)| decode(format, payload));
        copies.unreadable |= copy.is_none() && !loaded.unreadable.is_empty();
    }
    Ok(copies)
}

/// What a [`Writer`] has finished.
#[derive(Clone, Copy)]
pub enum Written {
    /// Both copies of a checkpoint, which needs only these files.
    Checkpoint(Keep),
    /// The file of the base with this number.
    Base(u64),
}

enum Job {
    /// Waits until the frames before this place are flushed.
    AwaitFrames(Place),
    /// A lack of space must show here, where it can be waited for, and not in a write.
    Allocate(FileId, u64),
    /// Allocates room that only a later checkpoint will need. Without space, it is dropped.
    Reserve(FileId, u64),
    Write(FileId, u64, Vec<Bytes>),
    /// Gives [`DRAFT_BASE`] this name.
    RenameDraft(FileId),
    /// All jobs of a checkpoint or a base are done.
    Report(Written),
}

impl Job {
    fn ends_base(&self) -> bool {
        matches!(self, Self::Report(Written::Base(_)))
    }
}

/// The file of one copy of the checkpoint.
struct CopyFile {
    name: FileId,
    /// How many bytes it is known to have allocated.
    room: u64,
}

/// The jobs of [`Lane::Checkpoint`], done strictly in turn.
pub struct Writer {
    owner: Owner,
    geometry: Geometry,
    jobs: VecDeque<Job>,
    submitted: bool,
    /// How many operations the disk has completed.
    completed: u64,
    /// The first job found no space, and waits for [`Writer::retry`].
    stalled: bool,
    /// The order in which to write the copies. The one that a restart would use goes last.
    copies: [CopyFile; 2],
    /// The size of the last checkpoint that was queued.
    last_len: u64,
}

impl Writer {
    pub fn new(owner: Owner, geometry: Geometry, found: &[Option<Loaded>; 2]) -> Self {
        // Even a sound copy may have lost the room behind it.
        let mut copies = COPIES.map(|name| CopyFile { name, room: 0 });
        let serial = |copy: usize| found[copy].as_ref().map(|loaded| loaded.header.serial);
        if serial(0) > serial(1) {
            copies.reverse();
        }
        Self {
            owner,
            geometry,
            jobs: VecDeque::new(),
            submitted: false,
            completed: 0,
            stalled: false,
            copies,
            last_len: 0,
        }
    }

    pub fn is_checkpointing(&self) -> bool {
        self.jobs
            .iter()
            .any(|job| matches!(job, Job::Report(Written::Checkpoint(_))))
    }

    /// Whether no job is queued or under way.
    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Frees the room of the queue.
    pub fn shed_memory(&mut self) {
        self.jobs.shrink_to_fit();
    }

    pub fn completed(&self) -> u64 {
        self.completed
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub fn retry(&mut self) {
        self.stalled = false;
    }

    /// Queues a checkpoint that refers to frames before `head`. An index file that has gone missing
    /// is made again with `index_bytes`.
    pub fn checkpoint(
        &mut self,
        format: Format,
        header: &Header,
        head: Place,
        index: Changes,
        index_bytes: u64,
        state: &impl Serialize,
    ) {
        self.jobs.push_back(Job::AwaitFrames(head));
        let mut overwrites = Vec::new();
        for run in index.runs {
            if run.homeless {
                let len = match run.file {
                    FileId::Index(0) => index_bytes,
                    _ => self.geometry.index_file_bytes(),
                };
                let end = run.offset + (run.pages.len() * PAGE_BYTES) as u64;
                self.jobs.push_back(Job::Allocate(run.file, len.max(end)));
            }
            let write = Job::Write(run.file, run.offset, run.pages);
            if run.is_carried {
                overwrites.push(write);
            } else {
                self.jobs.push_back(write);
            }
        }
        let bytes = encode(format, self.owner, header, &index.images, state);
        let len = (bytes.len() as u64).max(self.geometry.first_checkpoint_bytes(format));
        for copy in &self.copies {
            if copy.room < len {
                self.jobs.push_back(Job::Allocate(copy.name, len));
            }
            self.jobs
                .push_back(Job::Write(copy.name, 0, vec![bytes.clone()]));
        }
        self.jobs.extend(overwrites);
        self.jobs
            .push_back(Job::Report(Written::Checkpoint(header.keep)));
        self.last_len = bytes.len() as u64;
    }

    /// Queues the allocation of room for a checkpoint twice as large as the last one, with as many
    /// pages as it can carry. Checkpoints grow with the sessions, and a full disk must still take one.
    /// The head segment and the index have these sizes, which set the least room and bound the pages.
    pub fn reserve_ahead(&mut self, segment_bytes: u64, index_bytes: u64) {
        let mut pages = (self.geometry.max_pinned_pages() * PAGE_BYTES) as u64;
        if index_bytes < self.geometry.index_file_bytes() {
            pages = pages.min(index_bytes);
        }
        let needed = 2 * self.last_len + pages;
        let least = self.geometry.checkpoint_size_for(segment_bytes);
        let first = self.geometry.first_checkpoint_bytes(Format::Two);
        let wanted = match needed <= least {
            true => least,
            false => needed.next_power_of_two(),
        };
        for copy in &self.copies {
            if copy.room.max(first) < needed.max(least) {
                self.jobs.push_back(Job::Reserve(copy.name, wanted));
            }
        }
    }

    /// Makes the next checkpoint see to it that both files exist.
    pub fn doubt_copies(&mut self) {
        self.copies.iter_mut().for_each(|copy| copy.room = 0);
    }

    /// Queues a base's file, unless it is queued already or too many are.
    pub fn base(&mut self, format: Format, number: u64, payload: &[u8]) {
        let (name, is_base) = (FileId::Base(number), |job: &&Job| job.ends_base());
        if self.jobs.iter().filter(is_base).count() >= MAX_QUEUED_BASES || self.uses(name) {
            return;
        }
        let mut bytes = BytesMut::new();
        block::put(&mut bytes, self.owner, number, |out| {
            out.extend_from_slice(payload)
        });
        let (file, rename) = match format {
            Format::One => (name, None),
            Format::Two => (DRAFT_BASE, Some(Job::RenameDraft(name))),
        };
        self.jobs.push_back(Job::Allocate(file, bytes.len() as u64));
        self.jobs
            .push_back(Job::Write(file, 0, vec![bytes.freeze()]));
        self.jobs.extend(rename);
        self.jobs.push_back(Job::Report(Written::Base(number)));
    }

    /// Whether a job that is not done yet needs this file.
    pub fn uses(&self, file: FileId) -> bool {
        self.jobs.iter().any(
            |job| matches!(job, Job::Write(target, ..) | Job::RenameDraft(target) if *target == file),
        )
    }

    /// Moves on as far as it can. Stops to tell of a base or a checkpoint that is complete.
    pub fn poll(
        &mut self,
        disk: &mut dyn Disk,
        flushed: Place,
        has_unflushed: bool,
    ) -> Result<Option<Written>, StorageError> {
        while let Some(job) = self.jobs.front().filter(|_| !self.stalled) {
            let (file, op) = match job {
                Job::AwaitFrames(head) if *head > flushed && has_unflushed => break,
                Job::AwaitFrames(_) => {
                    self.jobs.pop_front();
                    continue;
                }
                &Job::Report(written) => {
                    self.jobs.pop_front();
                    return Ok(Some(written));
                }
                Job::Allocate(file, len) | Job::Reserve(file, len) => {
                    (*file, Op::Allocate(*file, *len))
                }
                Job::RenameDraft(file) => (*file, Op::Rename(DRAFT_BASE, *file)),
                Job::Write(file, offset, parts) => (*file, Op::Write(*file, *offset, parts)),
            };
            if !std::mem::replace(&mut self.submitted, true) {
                disk.submit(Lane::Checkpoint, op);
            }
            let Some(result) = disk.poll(Lane::Checkpoint) else {
                break;
            };
            (self.submitted, self.completed) = (false, self.completed + 1);
            match (job, result.as_ref().map_err(std::io::Error::kind)) {
                // The base stays in memory and is queued again later. It must not hold up the
                // checkpoint behind it, which may be the one that frees the disk.
                (Job::Allocate(FileId::Base(_), _), Err(ErrorKind::StorageFull))
                | (Job::RenameDraft(_), Err(ErrorKind::StorageFull | ErrorKind::NotFound)) => {
                    while self.jobs.pop_front().is_some_and(|job| !job.ends_base()) {}
                    continue;
                }
                (Job::Allocate(..), Err(ErrorKind::StorageFull)) => {
                    self.stalled = true;
                    continue;
                }
                (Job::Reserve(..), Err(ErrorKind::StorageFull)) => {}
                (&Job::Allocate(_, len) | &Job::Reserve(_, len), Ok(())) => {
                    for copy in self.copies.iter_mut().filter(|copy| copy.name == file) {
                        copy.room = copy.room.max(len);
                    }
                }
                _ => result.map_err(StorageError::io("flush", file))?,
            }
            self.jobs.pop_front();
        }
        Ok(None)
    }
}
