//! Buffers for the data path, carved from chunks that are used again once nothing points into them.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};

use crate::storage::{FRAME_HEADER_BYTES, SECTOR_BYTES};

/// A source of buffers that allocates nothing in a steady state.
pub struct Arena {
    chunk_bytes: usize,
    max_chunks: usize,
    current: BytesMut,
    /// The leftovers of earlier chunks, oldest first. Each can reclaim its whole chunk.
    used: VecDeque<BytesMut>,
}

impl Arena {
    /// Keeps up to `max_chunks` for reuse.
    pub fn new(chunk_bytes: usize, max_chunks: usize) -> Self {
        Self {
            chunk_bytes,
            max_chunks,
            current: BytesMut::new(),
            used: VecDeque::new(),
        }
    }

    /// An empty buffer with room for `capacity` bytes.
    pub fn take(&mut self, capacity: usize) -> BytesMut {
        if capacity > self.chunk_bytes {
            return BytesMut::with_capacity(capacity);
        }
        if self.current.capacity() < capacity && !self.current.try_reclaim(self.chunk_bytes) {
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
        // The chunk that was freed last is the likeliest to be in the CPU's cache.
        let free = self
            .used
            .iter_mut()
            .rposition(|chunk| chunk.try_reclaim(self.chunk_bytes));
        let next = free.and_then(|index| self.used.remove(index));
        let next = next.unwrap_or_else(|| BytesMut::with_capacity(self.chunk_bytes));
        if self.used.len() == self.max_chunks {
            self.used.pop_front();
        }
        self.used
            .push_back(std::mem::replace(&mut self.current, next));
    }
}
