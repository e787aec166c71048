//! One log's directory: its segments, index, bases and checkpoint, and their recovery.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::checkpoints::{self, Header, Writer};
use super::files::Files;
use super::frame::{self, Found, Location, Place, frame_bytes};
use super::index::{Entry, Index};
use super::segments::{Need, Segments};
use super::{Disk, FileId, Geometry, Owner, Read, StorageError, block, list, load};
use crate::counters::{Counter, Counters};
use crate::wire::{BatchId, Ordinal};

/// Where a log starts. Once a checkpoint says so, the files before that are let go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep {
    /// The number of the first base. Base 0 is the empty log, and has no file.
    pub base: u64,
    /// The first ordinal after that base.
    pub ordinal: Ordinal,
    /// The first segment.
    pub generation: u32,
}

/// One log on disk.
pub struct Store {
    disk: Box<dyn Disk>,
    owner: Owner,
    geometry: Geometry,
    segments: Segments,
    index: Index,
    writer: Writer,
    files: Files,
    serial: u64,
    ordered: Ordinal,
    /// The index has changed since the last checkpoint was begun, or a copy of that is bad.
    changed: bool,
}

/// A store between reading its checkpoint and scanning what came after.
pub struct Opening {
    store: Store,
    /// The protocol's part of the checkpoint: empty in a new log, and none if both copies are lost.
    pub state: Option<Bytes>,
    files: Vec<FileId>,
}

impl Opening {
    /// Reports the frames that were written after the checkpoint, or all if there is none.
    pub fn scan(
        self,
        counters: &mut Counters,
        mut found: impl FnMut(Found),
    ) -> Result<Store, StorageError> {
        let Self {
            mut store, files, ..
        } = self;
        let start = store.segments.head;
        let mut head = start;
        for file in files {
            let Some(from) = start.start_of_rest(file) else {
                continue;
            };
            let bytes = load(&mut *store.disk, file)?.unwrap_or_default();
            let holes = frame::scan(&bytes, store.owner, from, |frame| {
                let Location { place, len } = frame.location;
                head = Place {
                    offset: place.offset + frame_bytes(len as usize) as u32,
                    ..place
                };
                found(frame);
            });
            counters.add(Counter::TornTails, holes.torn.into());
            counters.add(Counter::Damage, holes.damaged);
        }
        store.segments = Segments::new(store.owner, store.geometry, head);
        Ok(store)
    }
}

impl Store {
    /// Reads the checkpoint. This blocks, and writes nothing.
    pub fn open(
        mut disk: Box<dyn Disk>,
        owner: Owner,
        geometry: Geometry,
    ) -> Result<Opening, StorageError> {
        let files = list(&mut *disk)?;
        let copies = checkpoints::read(&mut *disk, owner)?;
        let writer = Writer::new(owner, geometry, &copies);
        let serials = copies
            .each_ref()
            .map(|copy| copy.as_ref().map(|copy| copy.header.serial));
        let newest = copies
            .into_iter()
            .flatten()
            .max_by_key(|copy| copy.header.serial);
        let header = newest
            .as_ref()
            .map_or(Header::FIRST, |newest| newest.header);
        // Without a checkpoint, whatever the index holds may save fetching a batch again.
        let index_ends = files.iter().filter_map(|file| match file {
            FileId::Index(number) => (number + 1).checked_mul(geometry.index_file_entries()),
            _ => None,
        });
        let blank_from = if newest.is_some() {
            Some(header.ordered)
        } else {
            index_ends.max()
        };
        // One copy alone may be of a checkpoint that was never complete, so it frees nothing.
        let twins = serials[0].is_some() && serials[0] == serials[1];
        let freed = if twins { header.keep } else { Keep::default() };
        let store = Self {
            disk,
            owner,
            geometry,
            segments: Segments::new(owner, geometry, header.head),
            index: Index::new(owner, geometry, blank_from.unwrap_or(0)),
            writer,
            files: Files::new(geometry, &files, freed),
            serial: header.serial,
            ordered: header.ordered,
            changed: !twins,
        };
        Ok(Opening {
            store,
            state: newest.map(|newest| newest.state),
            files,
        })
    }

    /// Keeps a dead segment to be used again, which pays if more will die as fast as they fill.
    pub fn set_recycling(&mut self, recycle: bool) {
        self.files.recycle = recycle;
    }

    /// Takes note of a completed flush of frames, if there is one.
    pub fn reap_flush(&mut self) -> Result<bool, StorageError> {
        self.segments.reap(&mut *self.disk)
    }

    /// Starts what waits. Tells whether a checkpoint has just become complete.
    pub fn poll(&mut self, counters: &mut Counters) -> Result<bool, StorageError> {
        let disk = &mut *self.disk;
        self.segments.flush(disk);
        let complete = self.writer.poll(disk, self.segments.flushed)?;
        if let Some(keep) = complete {
            self.index.written();
            self.files.keep = keep;
            counters.bump(Counter::Checkpoints);
        }
        if self
            .files
            .poll(disk, &mut self.segments, &self.writer, self.ordered)?
        {
            counters.bump(Counter::SegmentsRecycled);
        }
        Ok(complete.is_some())
    }

    /// A number that changes when a file has been made.
    pub fn provisions(&self) -> u64 {
        u64::from(self.segments.allocated) + self.files.indexes_allocated
    }

    /// Whether the disk had no space for a file that will be needed.
    pub fn is_full(&self) -> bool {
        self.files.full || self.writer.is_stalled()
    }

    /// Looks again whether a full disk has space.
    pub fn retry_space(&mut self) {
        self.files.resting = false;
        self.writer.retry();
    }

    /// The size of the segments.
    pub fn disk_bytes(&self) -> u64 {
        self.files.segment_count() * self.geometry.segment_bytes
    }

    /// The size of the frames that wait for a flush.
    pub fn unflushed_bytes(&self) -> usize {
        self.segments.unflushed_bytes
    }

    /// How many index pages are in memory.
    #[cfg(any(test, feature = "sim"))]
    pub fn cached_pages(&self) -> usize {
        self.index.cached_pages()
    }

    /// The generation of the segment that is being filled.
    pub fn generation(&self) -> u32 {
        self.segments.head.generation
    }

    /// Whether there is disk for a batch.
    pub fn has_room(&self, batch_len: usize, need: Need) -> bool {
        let entries = self.geometry.index_file_entries();
        let left = (self.files.indexes_allocated * entries).saturating_sub(self.ordered);
        (need == Need::Trim || left > entries / 2) && self.segments.has_room(batch_len, need)
    }

    /// Queues a batch that has room. `decided` is how far its stream is known to be decided.
    pub fn append(&mut self, batch: Bytes, decided: u64) -> Location {
        self.segments.append(batch, decided)
    }

    /// Whether the frame at a location that this store gave is flushed.
    pub fn is_flushed(&self, location: Location) -> bool {
        location.place < self.segments.flushed
    }

    /// A stored batch, checked, as a slice of the mapping.
    pub fn read(&mut self, batch: BatchId, location: Location) -> Read<Bytes> {
        self.segments.read(&mut *self.disk, batch, location)
    }

    /// How many ordinals are known.
    pub fn ordered(&self) -> Ordinal {
        self.ordered
    }

    /// Leaves out the ordinals below this one, which are trimmed.
    pub fn skip_to(&mut self, ordinal: Ordinal) {
        self.ordered = self.ordered.max(ordinal);
    }

    /// The entry of an ordinal.
    pub fn entry(&mut self, ordinal: Ordinal) -> Read<Entry> {
        self.index.get(&mut *self.disk, ordinal)
    }

    /// Whether [`Store::set_entry`] can be called now, for a known ordinal or the next one.
    pub fn is_writable(&mut self, ordinal: Ordinal) -> bool {
        let allocated = self.files.indexes_allocated * self.geometry.index_file_entries();
        ordinal < allocated.max(self.ordered) && self.index.is_writable(&mut *self.disk, ordinal)
    }

    /// Changes or adds an entry. The next checkpoint flushes it.
    pub fn set_entry(&mut self, ordinal: Ordinal, entry: &Entry) {
        assert!(ordinal <= self.ordered, "the index would have a gap");
        self.index.put(ordinal, entry);
        self.ordered = self.ordered.max(ordinal + 1);
        self.changed = true;
    }

    /// Makes later looks at the index read the disk.
    pub fn drop_cached_entries(&mut self) {
        self.index.drop_clean();
    }

    /// The content of a base.
    pub fn base(&mut self, number: u64) -> Read<Bytes> {
        if self.writer.uses(FileId::Base(number)) {
            return Read::Cold;
        }
        block::view(&mut *self.disk, self.owner, number, FileId::Base(number))
    }

    /// Writes a base, space permitting.
    pub fn save_base(&mut self, number: u64, content: &[u8]) {
        self.files.add(FileId::Base(number));
        self.writer.base(number, content);
    }

    /// Whether the store has something that no checkpoint has taken.
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// Whether the index will soon have to wait for a checkpoint.
    pub fn wants_checkpoint(&self) -> bool {
        self.changed && self.index.wants_checkpoint()
    }

    /// Whether a checkpoint is under way.
    pub fn is_checkpointing(&self) -> bool {
        self.writer.is_checkpointing()
    }

    /// Asks for a checkpoint that makes both copies anew.
    pub fn refresh(&mut self) {
        self.writer.doubt_copies();
        self.changed = true;
    }

    /// Begins a checkpoint of this moment.
    pub fn checkpoint(&mut self, keep: Keep, state: &impl Serialize) {
        assert!(!self.is_checkpointing(), "checkpoints take turns");
        self.serial += 1;
        self.changed = false;
        let (serial, head, ordered) = (self.serial, self.segments.head, self.ordered);
        let index = self.index.take_dirty(keep.ordinal);
        for run in &index {
            self.files.add(run.file);
        }
        self.writer.checkpoint(
            &Header {
                serial,
                head,
                ordered,
                keep,
            },
            index,
            state,
        );
    }
}
