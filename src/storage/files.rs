//! The jobs of [`Lane::Files`]: making and growing files before they are needed, and recycling or
//! removing those that a checkpoint has let go.

use std::collections::VecDeque;
use std::io::ErrorKind;

use super::checkpoints::{DRAFT_BASE, Writer};
use super::index::{ENTRY_BYTES, PAGE_BYTES};
use super::segments::Segments;
use super::store::Keep;
use super::{Disk, FileId, Geometry, Lane, Op, StorageError};
use crate::wire::{Format, Ordinal};

/// The numbers of the files of one kind, as ranges. A gap comes only of a jump or a loss.
#[derive(Default)]
struct Numbers(VecDeque<(u64, u64)>);

impl Numbers {
    fn add(&mut self, number: u64) {
        if self.contains(number) {
            return;
        }
        let at = self.0.partition_point(|(_, last)| last + 1 < number);
        match self.0.get_mut(at) {
            Some((first, last)) if *first <= number => *last = number,
            _ => self.0.insert(at, (number, number)),
        }
    }

    fn first(&self) -> Option<u64> {
        self.0.front().map(|(first, _)| *first)
    }

    fn contains(&self, number: u64) -> bool {
        self.0
            .iter()
            .any(|(first, last)| (*first..=*last).contains(&number))
    }

    fn count(&self) -> u64 {
        self.0.iter().map(|(first, last)| last - first + 1).sum()
    }

    fn pop(&mut self) {
        match self.0.front_mut() {
            Some((first, last)) if *first < *last => *first += 1,
            _ => drop(self.0.pop_front()),
        }
    }
}

pub struct Files {
    geometry: Geometry,
    segments: Numbers,
    indexes: Numbers,
    bases: Numbers,
    /// What the last complete checkpoint needs.
    pub keep: Keep,
    /// Leave one dead segment for the next spare.
    pub recycle: bool,
    /// The index files from the one in use up to, but not including, this one have their full size.
    indexes_allocated: u64,
    /// How much of the first index file is allocated.
    first_index_bytes: u64,
    /// An entry has found no room, so the index needs a file even if the log has no segment.
    pub is_index_asked_for: bool,
    /// How many allocations have succeeded.
    pub allocations: u64,
    /// The last try to make a file found no space.
    pub full: bool,
    /// No further try until this is cleared.
    pub resting: bool,
    under_way: Option<Op<'static>>,
    /// The last poll found nothing to do.
    is_settled: bool,
}

impl Files {
    pub fn new(geometry: Geometry, files: &[FileId], keep: Keep) -> Self {
        let mut this = Self {
            geometry,
            segments: Numbers::default(),
            indexes: Numbers::default(),
            bases: Numbers::default(),
            keep,
            recycle: false,
            indexes_allocated: 0,
            first_index_bytes: 0,
            is_index_asked_for: false,
            allocations: 0,
            full: false,
            resting: false,
            under_way: None,
            is_settled: false,
        };
        files.iter().for_each(|file| this.add(*file));
        this
    }

    pub fn add(&mut self, file: FileId) {
        match file {
            FileId::Segment(number) => self.segments.add(number),
            FileId::Index(number) => self.indexes.add(number),
            // One that a crash has left is used for the next base.
            DRAFT_BASE => {}
            FileId::Base(number) => self.bases.add(number),
            FileId::Checkpoint(_) | FileId::Journal(_) => {}
        }
    }

    /// Takes note of the room that the index has already, so that a start allocates nothing again.
    /// This blocks.
    pub fn find_index_room(&mut self, disk: &mut dyn Disk, ordered: Ordinal) {
        let index = ordered.0 / self.geometry.index_file_entries();
        self.indexes_allocated = index;
        for number in index..=index + 1 {
            let len = disk.allocated_bytes(FileId::Index(number));
            self.note_index_allocated(number, len - len % PAGE_BYTES as u64);
        }
    }

    fn note_index_allocated(&mut self, number: u64, bytes: u64) {
        if number == 0 {
            self.first_index_bytes = self.first_index_bytes.max(bytes);
        }
        if bytes >= self.geometry.index_file_bytes() && number == self.indexes_allocated {
            self.indexes_allocated += 1;
        }
    }

    /// The ordinal at which the allocated part of the index ends.
    pub fn index_end(&self) -> Ordinal {
        Ordinal(match self.indexes_allocated {
            0 => self.first_index_bytes / ENTRY_BYTES as u64,
            files => files * self.geometry.index_file_entries(),
        })
    }

    /// The size of the index's files, or of its first while that is still growing.
    pub fn index_bytes(&self) -> u64 {
        self.index_end().0.min(self.geometry.index_file_entries()) * ENTRY_BYTES as u64
    }

    /// The size of all segments.
    pub fn segment_bytes(&self, segments: &Segments) -> u64 {
        let full = self.geometry.segment_bytes;
        let shortfall = match self.segments.first() {
            Some(1) => full - self.geometry.segment_size_for(segments.first_bytes),
            _ => 0,
        };
        self.segments.count() * full - shortfall
    }

    /// Whether no file is being made or removed, and none should be.
    pub fn is_idle(&self, format: Format, segments: &Segments, ordered: Ordinal) -> bool {
        self.is_settled && self.lacking(format, segments, ordered).is_none()
    }

    /// Moves on by one step, and tells whether it recycled a segment.
    pub fn poll(
        &mut self,
        disk: &mut dyn Disk,
        segments: &mut Segments,
        writer: &Writer,
        format: Format,
        ordered: Ordinal,
    ) -> Result<bool, StorageError> {
        let mut recycled = false;
        if let Some(op) = self.under_way {
            let Some(result) = disk.poll(Lane::Files) else {
                return Ok(false);
            };
            self.under_way = None;
            recycled = matches!((op, &result), (Op::Rename(..), Ok(())));
            self.complete(op, result, segments)?;
        }
        let index = ordered.0 / self.geometry.index_file_entries();
        self.indexes_allocated = self.indexes_allocated.max(index);
        let lacking = self.lacking(format, segments, ordered);
        self.full &= lacking.is_some();
        self.under_way = lacking
            .and_then(|(file, bytes)| self.provide(disk, file, bytes))
            .or_else(|| self.discard(writer));
        self.is_settled = self.under_way.is_none();
        if let Some(op) = self.under_way {
            disk.submit(Lane::Files, op);
        }
        Ok(recycled)
    }

    fn complete(
        &mut self,
        op: Op<'_>,
        result: std::io::Result<()>,
        segments: &mut Segments,
    ) -> Result<(), StorageError> {
        match (op, result) {
            (Op::Allocate(..), Err(error)) if error.kind() == ErrorKind::StorageFull => {
                (self.full, self.resting) = (true, true);
            }
            // Someone else has removed it; the spare will be a new file.
            (Op::Rename(..), Err(error)) if error.kind() == ErrorKind::NotFound => {}
            (Op::Allocate(file, _) | Op::Rename(_, file), Err(error)) => {
                return Err(StorageError::io("make", file)(error));
            }
            (Op::Remove(file) | Op::Write(file, ..), result) => {
                result.map_err(StorageError::io("remove", file))?;
                self.resting = false;
            }
            (Op::Rename(_, file), Ok(())) => {
                self.add(file);
                segments.recycled = segments.allocated + 1;
                self.resting = false;
            }
            (Op::Allocate(file, bytes), Ok(())) => {
                self.add(file);
                self.allocations += 1;
                match file {
                    FileId::Index(number) => self.note_index_allocated(number, bytes),
                    _ => segments.note_allocated(file.number(), bytes),
                }
            }
        }
        Ok(())
    }

    /// The most urgent file that is missing or too small, with the size that it should have: the
    /// index file in use, the head, the next index file, the spare.
    pub fn lacking(
        &self,
        format: Format,
        segments: &Segments,
        ordered: Ordinal,
    ) -> Option<(FileId, u64)> {
        let entries = self.geometry.index_file_entries();
        let (index, wants_spare) = (ordered.0 / entries, segments.wants_spare(format));
        let wants_next_index = wants_spare || ordered.0 > entries / 4;
        let head_bytes = segments.wanted_head_bytes(format);
        let lacks_head = segments.head_bytes() < head_bytes;
        if wants_next_index {
            if self.indexes_allocated <= index + u64::from(!lacks_head) {
                let file = FileId::Index(self.indexes_allocated);
                return Some((file, self.geometry.index_file_bytes()));
            }
        } else {
            // The index keeps ahead of the segment, so that all that a full disk stores can be ordered.
            let frames = head_bytes / self.geometry.sector_bytes;
            let needed = frames.max(ordered.0).max(self.is_index_asked_for.into());
            let bytes = self.geometry.index_size_for(needed);
            if needed > 0 && self.index_bytes() < bytes {
                return Some((FileId::Index(0), bytes));
            }
        }
        let next = FileId::Segment(u64::from(segments.allocated) + 1);
        (lacks_head || (wants_spare && !segments.has_spare())).then_some((next, head_bytes))
    }

    /// The next step towards a file of this size. A dead segment is used again if it can be.
    fn provide(&mut self, disk: &mut dyn Disk, file: FileId, bytes: u64) -> Option<Op<'static>> {
        if let FileId::Segment(next) = file
            && let Some(dead) = self.dead_segment(0)
            && !self.segments.contains(next)
        {
            self.segments.pop();
            // A reader that still holds a slice of it keeps seeing the old bytes.
            let lent = disk.is_lent(dead);
            return Some(if lent {
                Op::Remove(dead)
            } else {
                Op::Rename(dead, file)
            });
        }
        (!self.resting).then_some(Op::Allocate(file, bytes))
    }

    fn discard(&mut self, writer: &Writer) -> Option<Op<'static>> {
        let first_index = self.keep.ordinal.0 / self.geometry.index_file_entries();
        let index = self
            .indexes
            .first()
            .filter(|number| *number < first_index)
            .map(FileId::Index);
        let base = self
            .bases
            .first()
            .filter(|number| *number < self.keep.base)
            .map(FileId::Base);
        let segment = self.dead_segment(u64::from(self.recycle && !self.full));
        let kinds = [
            (segment, &mut self.segments),
            (index, &mut self.indexes),
            (base, &mut self.bases),
        ];
        kinds.into_iter().find_map(|(file, numbers)| {
            let file = file.filter(|file| !writer.uses(*file))?;
            numbers.pop();
            Some(Op::Remove(file))
        })
    }

    /// The oldest segment, if it is dead with `spared` more dead ones behind it.
    fn dead_segment(&self, spared: u64) -> Option<FileId> {
        let oldest = self.segments.first()?;
        (oldest + spared < self.keep.generation.into()).then_some(FileId::Segment(oldest))
    }
}
