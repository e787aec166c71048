//! The jobs of [`Lane::Files`]: making files before they are needed, and recycling or removing
//! those that a checkpoint has let go.

use std::collections::VecDeque;
use std::io::ErrorKind;

use super::checkpoints::{DRAFT_BASE, Writer};
use super::segments::Segments;
use super::store::Keep;
use super::{Disk, FileId, Geometry, Lane, Op, StorageError};
use crate::wire::Ordinal;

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
    pub indexes_allocated: u64,
    /// The last try to make a file found no space.
    pub full: bool,
    /// No further try until this is cleared.
    pub resting: bool,
    under_way: Option<Op<'static>>,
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
            full: false,
            resting: false,
            under_way: None,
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

    pub fn segment_count(&self) -> u64 {
        self.segments.count()
    }

    /// Moves on by one step, and tells whether it recycled a segment.
    pub fn poll(
        &mut self,
        disk: &mut dyn Disk,
        segments: &mut Segments,
        writer: &Writer,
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
        self.full &= !segments.has_spare() || self.indexes_allocated <= index + 1;
        self.under_way = self
            .provide(disk, segments, index)
            .or_else(|| self.discard(writer));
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
            (Op::Allocate(file, _), Ok(())) => {
                self.add(file);
                match file {
                    FileId::Index(number) => {
                        self.indexes_allocated = self.indexes_allocated.max(number + 1);
                    }
                    _ => segments.allocated += 1,
                }
            }
        }
        Ok(())
    }

    /// The most urgent of: the index file in use, the head, the next index file, the spare.
    fn provide(
        &mut self,
        disk: &mut dyn Disk,
        segments: &Segments,
        index: u64,
    ) -> Option<Op<'static>> {
        let has_head = segments.allocated >= segments.head.generation;
        if self.indexes_allocated <= index + u64::from(has_head) {
            let file = FileId::Index(self.indexes_allocated);
            return (!self.resting).then_some(Op::Allocate(file, self.geometry.index_file_bytes()));
        }
        if segments.has_spare() {
            return None;
        }
        let next = u64::from(segments.allocated) + 1;
        if let Some(dead) = self
            .dead_segment(0)
            .filter(|_| !self.segments.contains(next))
        {
            self.segments.pop();
            // A reader that still holds a slice of it keeps seeing the old bytes.
            let lent = disk.is_lent(dead);
            return Some(if lent {
                Op::Remove(dead)
            } else {
                Op::Rename(dead, FileId::Segment(next))
            });
        }
        (!self.resting).then_some(Op::Allocate(
            FileId::Segment(next),
            self.geometry.segment_bytes,
        ))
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
