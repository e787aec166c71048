//! One log's directory: its segments, index, bases and checkpoint, and their recovery.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bases::UnsavedBases;
use super::checkpoints::{self, Header, Writer, Written};
use super::files::Files;
use super::frame::{self, Found, Location, Place};
use super::index::{Entry, Index};
use super::segments::{Need, Segments};
use super::unscanned::Unscanned;
use super::{Disk, FileId, Geometry, Owner, Read, StorageError, block, list};
use crate::counters::{Counter, Counters};
use crate::wire::{BatchId, Format, Ordinal};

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
    bases: UnsavedBases,
    unscanned: Unscanned,
    /// Where the scan at start began, for as long as a restart must repeat it.
    scan_start: Option<Place>,
    /// What is written from now on. A start goes on in the latest format that it finds.
    format: Format,
    serial: u64,
    /// The index has changed since the last checkpoint was begun, or a copy of that is bad.
    changed: bool,
}

/// A store between reading its checkpoint and scanning what came after.
pub struct Opening {
    store: Store,
    /// The protocol's part of the checkpoint: empty in a new log, and none if both copies are lost.
    pub state: Option<Bytes>,
    /// Both copies are lost, but to a read error that may pass.
    pub is_checkpoint_unreadable: bool,
    files: Vec<FileId>,
}

impl Opening {
    /// Whether the directory has none of a log's files.
    #[allow(dead_code)]
    pub fn is_blank(&self) -> bool {
        self.files.is_empty()
    }

    /// Reports the frames that were written after the checkpoint, or all if there is none. Later
    /// checkpoints name the same start for the scan, until [`Store::end_scan`].
    pub fn scan(
        self,
        counters: &mut Counters,
        mut found: impl FnMut(Found),
    ) -> Result<Store, StorageError> {
        let mut store = self.store;
        let start = store.segments.head;
        let mut head = start;
        if start.offset > 0
            && !self
                .files
                .contains(&FileId::Segment(start.generation.into()))
        {
            // The file may only have been moved, and a new one of its name would be lost on its return.
            store.unscanned.add(start);
        }
        for file in self.files {
            let Some(from) = start.start_of_rest(file) else {
                continue;
            };
            let holes = frame::load_and_scan(
                &mut *store.disk,
                store.owner,
                &store.geometry,
                from,
                |frame| {
                    head = frame.end(&store.geometry);
                    store.format = store.format.max(frame.format);
                    found(frame);
                },
            )?;
            counters.add(Counter::TornTails, holes.torn.into());
            counters.add(Counter::Damage, holes.damaged);
            if holes.unreadable {
                counters.add(Counter::Damage, (holes.damaged == 0).into());
                store.unscanned.add(from);
            }
            if self.is_checkpoint_unreadable {
                // If that checkpoint comes back, the scan from its place must find all new frames.
                head = Place {
                    generation: from.generation.saturating_add(1),
                    offset: 0,
                };
            }
        }
        store.unscanned.note_frames_end(head);
        head = head.max(store.unscanned.end().unwrap_or(head));
        store.segments = Segments::new(store.owner, store.geometry, head);
        store.segments.find_room(&mut *store.disk);
        (store.files).find_index_room(&mut *store.disk, store.index.ordered());
        store.scan_start = Some(start);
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
        let writer = Writer::new(owner, geometry, &copies.sound);
        let serials =
            (copies.sound.each_ref()).map(|copy| copy.as_ref().map(|copy| copy.header.serial));
        let newest = copies.newest();
        let header = newest.map_or(Header::FIRST, |newest| newest.header);
        // Without a checkpoint, whatever the index holds may save fetching a batch again.
        let index_ends = files.iter().filter_map(|file| match file {
            FileId::Index(number) => (number + 1).checked_mul(geometry.index_file_entries()),
            _ => None,
        });
        let blank_from = if newest.is_some() {
            Some(header.ordered)
        } else {
            index_ends.max().map(Ordinal)
        };
        // One copy alone may be of a checkpoint that was never complete, so it frees nothing.
        let twins = serials[0].is_some() && serials[0] == serials[1];
        let freed = if twins { header.keep } else { Keep::default() };
        let mut index = Index::new(
            owner,
            geometry,
            header.ordered,
            blank_from.unwrap_or(Ordinal(0)),
        );
        let mut changed = !twins;
        for image in newest.iter().flat_map(|newest| &newest.pages) {
            changed |= index.restore(&mut *disk, image);
        }
        let store = Self {
            disk,
            owner,
            geometry,
            segments: Segments::new(owner, geometry, header.head),
            index,
            writer,
            files: Files::new(geometry, &files, freed),
            bases: UnsavedBases::default(),
            unscanned: Unscanned::default(),
            scan_start: None,
            format: newest.map_or(Format::One, |newest| newest.format),
            serial: header.serial,
            changed,
        };
        Ok(Opening {
            store,
            is_checkpoint_unreadable: copies.unreadable && newest.is_none(),
            state: newest.map(|newest| newest.state.clone()),
            files,
        })
    }

    /// Writes in this format from now on, unless it already uses a later one. It reads them all.
    pub fn use_format(&mut self, format: Format) {
        self.format = self.format.max(format);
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
        let mut checkpointed = false;
        while let Some(written) = self.writer.poll(
            disk,
            self.segments.flushed,
            self.segments.unflushed_bytes > 0,
        )? {
            match written {
                Written::Base(number) => self.bases.note_saved(number),
                Written::Checkpoint(keep) => {
                    self.index.written();
                    self.files.keep = keep;
                    counters.bump(Counter::Checkpoints);
                    checkpointed = true;
                }
            }
        }
        let (ordered, head_bytes) = (self.index.ordered(), self.segments.head_bytes());
        if (self.files).poll(disk, &mut self.segments, &self.writer, self.format, ordered)? {
            counters.bump(Counter::SegmentsRecycled);
        }
        if self.segments.head_bytes() > head_bytes {
            self.reserve_for_checkpoints();
        }
        Ok(checkpointed)
    }

    /// Whether nothing is queued, under way, wanted or unsaved, so that [`Store::poll`] has nothing to
    /// do until the store is next changed or asked for room.
    #[allow(dead_code)]
    pub fn is_idle(&self) -> bool {
        !self.changed
            && self.unflushed_bytes() == 0
            && self.writer.is_idle()
            && self.bases.iter().next().is_none()
            && self.is_scanned()
            && (self.files).is_idle(self.format, &self.segments, self.ordered())
    }

    /// Frees the cached pages of the index, and the buffers for writing. They come back on demand.
    #[allow(dead_code)]
    pub fn shed_memory(&mut self) {
        self.index.drop_clean();
        self.segments.shed_memory();
        self.writer.shed_memory();
    }

    /// Numbers that each change when the disk completes something on one of its lanes, or none for
    /// a lane that nothing waits for. One that stays the same for long shows a disk that hangs.
    pub fn awaited(&self) -> [Option<u64>; 3] {
        let Place { generation, offset } = self.segments.flushed;
        let flushed = u64::from(generation) << 32 | u64::from(offset);
        let lacking = (self.files).lacking(self.format, &self.segments, self.ordered());
        // A batch may be waiting for the first segment to grow even though a smaller one would fit.
        let is_short = !self.fits(0, Need::Records) || self.segments.allocated == 0;
        let needs_file = lacking.is_some() && is_short && !self.is_full();
        [
            (self.unflushed_bytes() > 0).then_some(flushed),
            (self.is_checkpointing() && !self.is_full()).then_some(self.writer.completed()),
            needs_file.then_some(self.provisions()),
        ]
    }

    /// A number that changes when a file has been made, or has grown.
    pub fn provisions(&self) -> u64 {
        self.files.allocations
    }

    /// Whether the disk had no space for a file that will be needed.
    pub fn is_full(&self) -> bool {
        self.files.full || self.writer.is_stalled()
    }

    /// Looks again whether a full disk has space.
    pub fn retry_space(&mut self) {
        self.files.resting = false;
        self.writer.retry();
        for (number, content) in self.bases.iter() {
            self.files.add(FileId::Base(number));
            self.writer.base(self.format, number, content);
        }
    }

    /// Tries again to read the pages of the index that gave a read error. Tells whether any entries
    /// have come back.
    pub fn retry_index(&mut self) -> bool {
        let merged = self.index.retry_unread(&mut *self.disk);
        self.changed |= merged;
        merged
    }

    /// Tries again to scan the segments that gave a read error at start, and reports their frames.
    pub fn retry_scan(&mut self, found: impl FnMut(Found)) {
        let disk = &mut *self.disk;
        if let Some(end) =
            self.unscanned
                .retry(disk, self.owner, &self.geometry, self.format, found)
        {
            self.segments.first_bytes = self.segments.first_bytes.max(self.unscanned.first_bytes);
            self.segments.return_to(end);
        }
    }

    /// Whether the scan at start has read all that it had to.
    pub fn is_scanned(&self) -> bool {
        self.unscanned.is_empty()
    }

    /// All that the scan has found is in the protocol's state, and what it could not read is given
    /// up. From now on checkpoints start the next scan at the head.
    pub fn end_scan(&mut self) {
        (self.unscanned, self.scan_start) = (Unscanned::default(), None);
    }

    /// The size of the segments.
    pub fn disk_bytes(&self) -> u64 {
        self.files.segment_bytes(&self.segments)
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

    /// The oldest segment in which a frame may yet be written, or be found by the scan.
    pub fn oldest_open_generation(&self) -> u32 {
        self.scan_start.unwrap_or(self.segments.head).generation
    }

    /// Whether there is disk for a batch. If a young log has none, the next poll begins to make it.
    pub fn has_room(&self, batch_len: usize, need: Need) -> bool {
        if !self.segments.has_room(self.format, batch_len, need) {
            self.segments.ask_for_room(self.format, batch_len);
        }
        self.fits(batch_len, need)
    }

    fn fits(&self, batch_len: usize, need: Need) -> bool {
        let end = self.files.index_end().0;
        let held_back = end.min(self.geometry.index_file_entries()) / 2;
        (need == Need::Trim || end.saturating_sub(self.ordered().0) > held_back)
            && self.segments.has_room(self.format, batch_len, need)
    }

    /// Queues a batch that has room. `decided` is how far its stream is known to be decided.
    pub fn append(&mut self, batch: Bytes, decided: u64) -> Location {
        self.segments.append(self.format, batch, decided)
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
        self.index.ordered()
    }

    /// Leaves out the ordinals below this one, which are trimmed.
    pub fn skip_to(&mut self, ordinal: Ordinal) {
        self.index.skip_to(ordinal);
    }

    /// The entry of an ordinal.
    pub fn entry(&mut self, ordinal: Ordinal) -> Read<Entry> {
        self.index.get(&mut *self.disk, ordinal)
    }

    /// Whether a read error hides where the batch of an entry is stored, if it is. Ask right after
    /// [`Store::entry`].
    pub fn is_location_hidden(&self, ordinal: Ordinal) -> bool {
        self.index.is_hidden(ordinal)
    }

    /// The first ordinal from `from` on whose location is hidden, and would be lost for good if a
    /// checkpoint were begun now.
    pub fn endangered_by_checkpoint(&self, from: Ordinal) -> Option<Ordinal> {
        self.index.first_in_the_way(from)
    }

    /// Whether a checkpoint would even destroy entries from `from` on that no peer has replaced.
    pub fn would_lose_order(&self, from: Ordinal) -> bool {
        self.index.would_lose_order(from)
    }

    /// Whether [`Store::set_entry`] can be called now, for a known ordinal or the next one.
    pub fn is_writable(&mut self, ordinal: Ordinal) -> bool {
        let has_room = ordinal < self.files.index_end().max(self.ordered());
        self.files.is_index_asked_for |= !has_room;
        has_room && self.index.is_writable(&mut *self.disk, ordinal)
    }

    /// Changes or adds an entry. The next checkpoint flushes it.
    pub fn set_entry(&mut self, ordinal: Ordinal, entry: &Entry) {
        self.index.put(ordinal, entry);
        self.changed = true;
    }

    /// Makes later looks at the index read the disk.
    pub fn drop_cached_entries(&mut self) {
        self.index.drop_clean();
    }

    /// The content of a base.
    pub fn base(&mut self, number: u64) -> Read<Bytes> {
        match self.bases.get(number) {
            Some(content) => Read::Good(content.clone()),
            None if self.writer.uses(FileId::Base(number)) => Read::Cold,
            None => block::view(&mut *self.disk, self.owner, number, FileId::Base(number)),
        }
    }

    /// Writes a base. If there is no space, the base is kept in memory until there is.
    pub fn save_base(&mut self, number: u64, content: Bytes) {
        self.files.add(FileId::Base(number));
        self.writer.base(self.format, number, &content);
        self.bases.insert(number, content);
    }

    /// The content of a base whose file is not flushed yet.
    pub fn unsaved_base(&self, number: u64) -> Option<&Bytes> {
        self.bases.get(number)
    }

    /// The log starts at this base from now on, so it must be kept whatever else is let go.
    pub fn start_at_base(&mut self, number: u64) {
        self.bases.start_at(number);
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
        let index = self.index.take_dirty(self.format, keep.ordinal);
        for run in &index.runs {
            self.files.add(run.file);
        }
        let header = Header {
            serial: self.serial,
            head: self.scan_start.unwrap_or(self.segments.head),
            ordered: self.ordered(),
            keep,
        };
        let (head, index_bytes) = (self.segments.head, self.files.index_bytes());
        (self.writer).checkpoint(self.format, &header, head, index, index_bytes, state);
        self.reserve_for_checkpoints();
    }

    fn reserve_for_checkpoints(&mut self) {
        // On a full disk, the space that a trim frees must go to the next segment first.
        if self.format >= Format::Two && !self.is_full() {
            (self.writer).reserve_ahead(self.segments.head_bytes(), self.files.index_bytes());
        }
    }
}
