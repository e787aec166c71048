//! How large a young log's files must be.
//!
//! In format 2 a log's first segment and first index file start small and double ahead of need, and
//! its checkpoints' files grow with them. Later files have their full size from the start. Each log
//! holds back room for a full disk in proportion to its size, so no log depends on another's.

use super::index::{PAGE_BYTES, PAGE_ENTRIES};
use super::{Geometry, Need};
use crate::wire::Format;

impl Geometry {
    /// The sizes that the first segment goes through, in rising order. The last is the full size.
    pub(super) fn segment_sizes(&self, format: Format) -> impl Iterator<Item = u64> + use<> {
        let full = self.segment_bytes;
        let first = match format {
            Format::One => full,
            Format::Two => self.first_segment_bytes.min(full),
        };
        std::iter::successors(Some(first), move |size| {
            (*size < full).then(|| full.min(2 * size))
        })
    }

    /// The least size of the first segment that has this many bytes, or else the full size.
    pub(super) fn segment_size_for(&self, bytes: u64) -> u64 {
        let mut sizes = self.segment_sizes(Format::Two);
        let size = sizes.find(|size| *size >= bytes);
        size.unwrap_or(self.segment_bytes)
    }

    /// How much of a first segment of this length may be used. An interrupted allocation can leave
    /// any length, but a later scan must be able to tell how far frames may reach.
    pub(super) fn segment_size_within(&self, len: u64) -> u64 {
        let sizes = self.segment_sizes(Format::Two);
        sizes.take_while(|size| *size <= len).last().unwrap_or(0)
    }

    /// How much at the end of a head segment of this size is held back from a kind of batch.
    pub(super) fn held_back_bytes(&self, size: u64, need: Need) -> u64 {
        let reserve = (size / 4).min(self.segment_bytes / 8);
        match need {
            Need::Records => reserve,
            Need::Commands => reserve / 2,
            Need::Trim => 0,
        }
    }

    /// The size of a first index file that has room for four times this many entries.
    pub(super) fn index_size_for(&self, entries: u64) -> u64 {
        let entries = entries.min(self.index_file_entries());
        let pages = (4 * entries).div_ceil(PAGE_ENTRIES).next_power_of_two();
        pages.min(self.index_pages) * PAGE_BYTES as u64
    }

    /// What is set aside for each copy of the checkpoint while the head segment has this size.
    pub(super) fn checkpoint_size_for(&self, segment_size: u64) -> u64 {
        match segment_size < self.segment_bytes {
            true => self.checkpoint_bytes.min(segment_size / 4),
            false => self.checkpoint_bytes,
        }
    }

    /// The size at which a checkpoint's file is made.
    pub(super) fn first_checkpoint_bytes(&self, format: Format) -> u64 {
        match format {
            Format::One => self.checkpoint_bytes,
            Format::Two => self.checkpoint_size_for(self.first_segment_bytes),
        }
    }
}
