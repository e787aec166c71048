//! A simulated directory, as harsh as [`Disk`] allows.
//!
//! An operation takes effect when the world completes it, and flushes nothing but its own bytes.
//! Until then any part of it may be in the cache, where a process crash leaves it. In format 2 a power
//! cut may also ruin every sector that an unflushed write touches, with all else that the sector held.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use fastrand::Rng;

use super::file::{BLOCK, File, SECTOR};
use super::history::mix;
use crate::storage::{Disk, FileId, Lane, LoadedFile, Op, View};
use crate::wire::Format;

/// A file, under whatever name.
pub type Inode = Rc<RefCell<File>>;

/// The free bytes of the file system that a node's directories share.
pub type Space = Rc<Cell<usize>>;

/// Free space that never runs out.
pub const AMPLE: usize = usize::MAX / 2;

/// An [`Op`] that owns its bytes.
#[derive(Clone, Debug)]
pub enum Change {
    Allocate(FileId, usize),
    Rename(FileId, FileId),
    Remove(FileId),
    Write(FileId, usize, Bytes),
}

/// Read errors that will pass. The salt picks what fails, so directories with the same outage fail
/// in the same places.
#[derive(Clone, Copy, Debug)]
pub struct Outage {
    /// Whether files cannot be opened, or else blocks cannot be read.
    pub whole_files: bool,
    /// One file or block in this many fails.
    pub one_in: u64,
    /// Any number.
    pub salt: u64,
}

impl Outage {
    fn hits(&self, name: FileId, block: usize) -> bool {
        let block = if self.whole_files { 0 } else { block as u64 };
        let kind = match name {
            FileId::Segment(_) => 0,
            FileId::Index(_) => 1,
            FileId::Base(_) => 2,
            FileId::Checkpoint(_) => 3,
            FileId::Journal(_) => 4,
        };
        let place = [kind, name.number(), block];
        (place.into_iter().fold(self.salt, mix) >> 16).is_multiple_of(self.one_in)
    }
}

pub struct Directory {
    pub files: BTreeMap<FileId, Inode>,
    /// Operations that the world has yet to hear of.
    pub submitted: Vec<(Lane, Change)>,
    /// The chance that a view finds its pages cold.
    pub cold: f64,
    /// A view has begun to bring pages in, and the world has yet to hear of it.
    pub faulted: bool,
    pub outage: Option<Outage>,
    /// The size of the sectors under the segments. Those under other files are blocks.
    sector_bytes: usize,
    /// For each lane, whether a power cut may ruin the sectors around its writes.
    ruins: [bool; 3],
    paging: BTreeSet<FileId>,
    running: [Option<Change>; 3],
    results: [Option<io::Result<()>>; 3],
    space: Space,
    rng: Rng,
}

impl Directory {
    pub fn new(space: Space, seed: u64) -> Self {
        Self {
            files: BTreeMap::new(),
            submitted: Vec::new(),
            cold: 0.0,
            faulted: false,
            outage: None,
            sector_bytes: SECTOR,
            ruins: [false; 3],
            paging: BTreeSet::new(),
            running: Default::default(),
            results: Default::default(),
            space,
            rng: Rng::with_seed(seed),
        }
    }

    /// A process starts in this format. Format 1 is not expected to survive ruined sectors.
    ///
    /// If the process switches to format 2 later, it may still have writes of format 1 queued. So each
    /// lane gets the harsher fault model with its first frame or checkpoint of version 2.
    pub fn start_in(&mut self, format: Format, sector_bytes: u64) {
        (self.ruins, self.sector_bytes) = ([format >= Format::Two; 3], sector_bytes as usize);
    }

    /// The size of the sectors that a power cut may ruin under a lane's write to a file, if it may.
    pub fn ruinable_sector(&self, lane: Lane, name: FileId) -> Option<usize> {
        self.ruins[lane as usize].then_some(match name {
            FileId::Segment(_) => self.sector_bytes,
            _ => BLOCK,
        })
    }

    /// Makes a flushed file, as `init` does.
    pub fn create(&mut self, name: FileId, content: &[u8], len: usize) {
        let mut file = File::default();
        file.write(0, content);
        file.flush(0..content.len());
        file.allocate(len);
        self.files.insert(name, Rc::new(RefCell::new(file)));
    }

    /// Ends a lane's operation, and tells whether it succeeded.
    pub fn complete(&mut self, lane: Lane) -> bool {
        let change = self.running[lane as usize]
            .take()
            .expect("the lane is busy");
        let result = self.apply(&change);
        self.results[lane as usize].insert(result).is_ok()
    }

    /// Ends a lane's operation with an I/O error.
    pub fn fail(&mut self, lane: Lane) {
        let change = self.running[lane as usize]
            .take()
            .expect("the lane is busy");
        self.interrupt(&change);
        if let Change::Write(name, ..) = change {
            self.files
                .get(&name)
                .inspect(|file| file.borrow_mut().poisoned = true);
        }
        self.results[lane as usize] = Some(Err(io::Error::other("simulated I/O error")));
    }

    pub fn page_in(&mut self) {
        self.paging.clear();
    }

    /// The process is gone, in the middle of whatever it had started.
    pub fn crash(&mut self) {
        let mut running: Vec<_> = self.running.iter_mut().filter_map(Option::take).collect();
        self.rng.shuffle(&mut running);
        for change in &running {
            self.interrupt(change);
        }
        self.results = Default::default();
        self.submitted.clear();
        self.paging.clear();
    }

    /// Then the cache is gone too. Tells how many sectors are ruined.
    pub fn cut_power(&mut self) -> u64 {
        let keep = [0.0, 0.0, 0.2, 0.5, 0.9, 1.0][self.rng.usize(..6)];
        let ruin = [0.0, 0.3, 1.0][self.rng.usize(..3)];
        let cut = |file: &Inode| file.borrow_mut().cut_power(keep, ruin, &mut self.rng);
        self.files.values().map(cut).sum()
    }

    /// A write begins. From now until it is flushed, its sectors may be ruined.
    fn endanger(&mut self, lane: Lane, name: FileId, offset: usize, bytes: &[u8]) {
        let has_version = matches!(name, FileId::Segment(_) | FileId::Checkpoint(_));
        self.ruins[lane as usize] |= has_version && bytes.first() == Some(&2);
        if let (Some(sector), Some(file)) =
            (self.ruinable_sector(lane, name), self.files.get(&name))
        {
            file.borrow_mut()
                .endanger(offset..offset + bytes.len(), sector);
        }
    }

    /// The blocks that give a read error within a range of a file.
    fn unreadable(&self, name: FileId, file: &File, range: Range<usize>) -> Vec<Range<usize>> {
        if self.outage.is_none() && file.bad_blocks.is_empty() {
            return Vec::new();
        }
        let fails = |block: &usize| {
            file.bad_blocks.contains(block) || self.outage.is_some_and(|it| it.hits(name, *block))
        };
        let blocks = (range.start / BLOCK..range.end.div_ceil(BLOCK)).filter(fails);
        blocks
            .map(|block| block * BLOCK..file.len().min((block + 1) * BLOCK))
            .collect()
    }

    fn apply(&mut self, change: &Change) -> io::Result<()> {
        match *change {
            Change::Allocate(name, len) => {
                self.reserve(name, len)?;
                self.files
                    .entry(name)
                    .or_default()
                    .borrow_mut()
                    .allocate(len);
            }
            Change::Rename(from, to) => {
                let file = self.files.remove(&from).ok_or(io::ErrorKind::NotFound)?;
                self.remove(to);
                self.files.insert(to, file);
            }
            Change::Remove(name) => self.remove(name),
            Change::Write(name, offset, ref bytes) => {
                let file = self.files.get(&name).ok_or(io::ErrorKind::NotFound)?;
                self.reserve(name, offset + bytes.len())?;
                let mut file = file.borrow_mut();
                file.write(offset, bytes);
                file.flush(offset..offset + bytes.len());
            }
        }
        Ok(())
    }

    /// Leaves none, some or all of an operation.
    fn interrupt(&mut self, change: &Change) {
        match *change {
            Change::Write(name, offset, ref bytes) => self.write_part(name, offset, bytes),
            Change::Allocate(name, len) if self.rng.bool() => {
                let part = [0, self.rng.usize(..=len) / SECTOR * SECTOR][self.rng.usize(..2)];
                self.apply(&Change::Allocate(name, part)).ok();
            }
            _ if self.rng.bool() => drop(self.apply(change)),
            _ => {}
        }
    }

    fn write_part(&mut self, name: FileId, offset: usize, bytes: &[u8]) {
        let len = [0, self.rng.usize(..=bytes.len()), bytes.len()][self.rng.usize(..3)];
        // The kernel copies page by page, so a write is never cut off within a sector.
        let end = (offset + len)
            .next_multiple_of(SECTOR)
            .min(offset + bytes.len());
        if let Some(file) = self.files.get(&name).filter(|_| len > 0)
            && self.reserve(name, end).is_ok()
        {
            file.borrow_mut().write(offset, &bytes[..end - offset]);
        }
    }

    /// Takes the space that a file needs to be this long.
    fn reserve(&self, name: FileId, len: usize) -> io::Result<()> {
        let had = self.files.get(&name).map_or(0, |file| file.borrow().len());
        let left = self.space.get().checked_sub(len.saturating_sub(had));
        self.space.set(left.ok_or(io::ErrorKind::StorageFull)?);
        Ok(())
    }

    fn remove(&mut self, name: FileId) {
        let freed = self
            .files
            .remove(&name)
            .map_or(0, |file| file.borrow().len());
        self.space.set(self.space.get() + freed);
    }
}

/// A core's handle on its directory.
pub struct Mount(pub Rc<RefCell<Directory>>);

impl Disk for Mount {
    fn list(&mut self) -> io::Result<Vec<FileId>> {
        let directory = &mut *self.0.borrow_mut();
        let mut names: Vec<_> = directory.files.keys().copied().collect();
        directory.rng.shuffle(&mut names);
        Ok(names)
    }

    fn load(&mut self, name: FileId, range: Range<u64>) -> io::Result<Option<LoadedFile>> {
        let directory = &mut *self.0.borrow_mut();
        let Some(file) = directory.files.get(&name).cloned() else {
            return Ok(None);
        };
        let outage = directory.outage;
        if outage.is_some_and(|outage| outage.whole_files && outage.hits(name, 0)) {
            return Err(io::Error::other("simulated failure to open"));
        }
        let mut file = file.borrow_mut();
        let keep = if file.poisoned { 0.5 } else { 1.0 };
        file.settle(keep, &mut directory.rng);
        let [start, end] = [range.start, range.end].map(|at| at.min(file.len() as u64) as usize);
        let (mut bytes, mut unreadable) = (file.read(start..end), Vec::new());
        for block in directory.unreadable(name, &file, start..end) {
            let block = block.start.max(start)..block.end.min(end);
            bytes[block.start - start..block.end - start].fill(0);
            unreadable.push(block.start as u64..block.end as u64);
        }
        let bytes = bytes.into();
        Ok(Some(LoadedFile { bytes, unreadable }))
    }

    fn allocated_bytes(&mut self, name: FileId) -> u64 {
        let directory = self.0.borrow();
        let file = directory.files.get(&name);
        file.map_or(0, |file| file.borrow().len() as u64)
    }

    fn view(&mut self, name: FileId, range: Range<u64>) -> View {
        let directory = &mut *self.0.borrow_mut();
        let file = directory.files.get(&name);
        let Some(file) = file.filter(|file| range.end <= file.borrow().len() as u64) else {
            return View::Missing;
        };
        if directory.paging.contains(&name) || directory.rng.f64() < directory.cold {
            directory.faulted |= directory.paging.insert(name);
            return View::Cold;
        }
        let range = range.start as usize..range.end as usize;
        let unreadable = directory.unreadable(name, &file.borrow(), range.clone());
        match unreadable.is_empty() || range.is_empty() {
            true => View::Ready(file.borrow_mut().lend(range)),
            false => View::Missing,
        }
    }

    fn is_lent(&mut self, name: FileId) -> bool {
        self.0
            .borrow()
            .files
            .get(&name)
            .is_some_and(|file| file.borrow().is_lent())
    }

    fn submit(&mut self, lane: Lane, op: Op<'_>) {
        let directory = &mut *self.0.borrow_mut();
        let index = lane as usize;
        let idle = directory.running[index].is_none() && directory.results[index].is_none();
        assert!(idle, "lane {lane:?} was given a second operation");
        let change = match op {
            Op::Allocate(name, len) => Change::Allocate(name, len as usize),
            Op::Rename(from, to) => Change::Rename(from, to),
            Op::Remove(name) => Change::Remove(name),
            Op::Write(name, offset, parts) => {
                assert!(parts.len() <= 1024, "a write of {} parts", parts.len());
                let (offset, bytes) = (offset as usize, parts.concat());
                if let (FileId::Segment(_), Some(file)) = (name, directory.files.get(&name)) {
                    let clash = file.borrow().would_change_view(offset, &bytes);
                    assert!(
                        !clash,
                        "a write to {name} at {offset} changes bytes that are lent"
                    );
                }
                directory.endanger(lane, name, offset, &bytes);
                directory.write_part(name, offset, &bytes);
                Change::Write(name, offset, bytes.into())
            }
        };
        directory.submitted.push((lane, change.clone()));
        directory.running[index] = Some(change);
    }

    fn poll(&mut self, lane: Lane) -> Option<io::Result<()>> {
        self.0.borrow_mut().results[lane as usize].take()
    }
}
