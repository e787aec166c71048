//! Buffers for the data path, carved from chunks that are used again once nothing points into them.
//!
//! Large chunks lie on huge pages. A direct write then pins one page and hands the disk one piece of
//! memory, where it would have hundreds. The first chunk does not, so a quiet log takes little memory.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};

use crate::io::{HUGE_PAGE_BYTES, prefer_huge_pages};
use crate::storage::{FRAME_HEADER_BYTES, SECTOR_BYTES};

/// A source of buffers that allocates nothing in a steady state.
pub struct Arena {
    chunk_bytes: usize,
    /// What is allocated beyond a chunk, so that it can start on a huge page. It is never touched.
    slack_bytes: usize,
    max_chunks: usize,
    /// How many chunks have been begun.
    begun: u64,
    current: BytesMut,
    /// The leftovers of earlier chunks, oldest first. Each can reclaim its whole chunk.
    used: VecDeque<BytesMut>,
}

impl Arena {
    /// Keeps up to `max_chunks` for reuse.
    pub fn new(chunk_bytes: usize, max_chunks: usize) -> Self {
        let huge = chunk_bytes.is_multiple_of(HUGE_PAGE_BYTES);
        Self {
            chunk_bytes,
            slack_bytes: if huge { HUGE_PAGE_BYTES } else { 0 },
            max_chunks,
            begun: 0,
            current: BytesMut::new(),
            used: VecDeque::new(),
        }
    }

    /// An empty buffer with room for `capacity` bytes.
    pub fn take(&mut self, capacity: usize) -> BytesMut {
        if capacity > self.chunk_bytes {
            return BytesMut::with_capacity(capacity);
        }
        if self.current.capacity() < capacity {
            self.next_chunk();
        }
        let rest = self.current.split_off(capacity);
        std::mem::replace(&mut self.current, rest)
    }

    /// The same for a batch. A large one stands within a sector where it will on disk, so that a
    /// write can take it from there.
    pub fn take_batch(&mut self, len: usize) -> BytesMut {
        if len < 8 * SECTOR_BYTES {
            return self.take(len);
        }
        let mut buffer = self.take(len + SECTOR_BYTES);
        let skip = FRAME_HEADER_BYTES.wrapping_sub(buffer.as_ptr().addr()) % SECTOR_BYTES;
        buffer.resize(skip, 0);
        buffer.advance(skip);
        buffer
    }

    fn next_chunk(&mut self) {
        self.begun += 1;
        match self.begun {
            1 => return self.current = BytesMut::with_capacity(self.chunk_bytes),
            2 => {}
            _ => self.used.push_back(std::mem::take(&mut self.current)),
        }
        let whole = self.chunk_bytes + self.slack_bytes;
        // The chunk that was freed last is the likeliest to be in the CPU's cache.
        let free = self
            .used
            .iter_mut()
            .rposition(|chunk| chunk.try_reclaim(whole));
        let free = free.and_then(|index| self.used.remove(index));
        let is_new = free.is_none();
        self.current = free.unwrap_or_else(|| BytesMut::with_capacity(whole));
        if self.slack_bytes > 0 {
            let skip = self.current.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
            self.current = self.current.split_off(skip);
            drop(self.current.split_off(self.chunk_bytes));
            if is_new {
                prefer_huge_pages(self.current.spare_capacity_mut());
            }
        }
        if self.used.len() > self.max_chunks {
            self.used.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_chunk_starts_on_a_huge_page_and_is_used_again_only_once_it_is_free() {
        let mut arena = Arena::new(HUGE_PAGE_BYTES, 4);
        let mut half = || arena.take(HUGE_PAGE_BYTES / 2);
        drop((half(), half()));
        let (first, second, third) = (half(), half(), half());
        let starts = [&first, &second, &third].map(|buffer| buffer.as_ptr().addr());
        assert_eq!(
            starts.map(|start| start % HUGE_PAGE_BYTES),
            [0, HUGE_PAGE_BYTES / 2, 0]
        );
        assert_ne!(starts[2], starts[0]);
        drop((first, second, half()));
        assert_eq!(half().as_ptr().addr(), starts[0]);
    }
}
