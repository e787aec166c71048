//! Writing past the page cache, which saves the kernel a copy and the memory to hold it.
//!
//! `O_DIRECT` takes only whole, aligned sectors. A large batch lies in memory as it will in its
//! file, so all but its two ends is written from where it is. The rest is gathered here.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use crate::storage::SECTOR_BYTES;

/// Fewer bytes are copied faster than they are pinned.
const LEAST_LENT_BYTES: usize = 4096;
/// A buffer that has grown beyond this is not kept for the next write.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Aligner {
    buffer: BytesMut,
    parts: Vec<Bytes>,
}

impl Aligner {
    /// Regroups the parts of a write so that each is aligned sectors. Their total must be.
    pub fn align(&mut self, parts: &mut Vec<Bytes>) {
        let (mut offset, mut copied) = (0, 0);
        for part in parts.iter() {
            copied += part.len() - lendable(part, offset).len();
            offset += part.len();
        }
        self.buffer.reserve(copied + SECTOR_BYTES);
        let skip = self.buffer.as_ptr().addr().wrapping_neg() % SECTOR_BYTES;
        self.buffer.resize(skip, 0);
        self.buffer.advance(skip);

        offset = 0;
        for part in parts.drain(..) {
            let lent = lendable(&part, offset);
            self.buffer.extend_from_slice(&part[..lent.start]);
            if !lent.is_empty() {
                self.parts
                    .extend([self.buffer.split().freeze(), part.slice(lent.clone())]);
            }
            self.buffer.extend_from_slice(&part[lent.end..]);
            offset += part.len();
        }
        self.parts.push(self.buffer.split().freeze());
        parts.extend(self.parts.drain(..).filter(|part| !part.is_empty()));
        if copied > KEPT_BYTES {
            self.buffer = BytesMut::new();
        }
    }
}

/// The whole sectors of a part at this offset of a write, if they are aligned in memory too.
fn lendable(part: &[u8], offset: usize) -> Range<usize> {
    let start = offset.wrapping_neg() % SECTOR_BYTES;
    let len = part.len().saturating_sub(start) / SECTOR_BYTES * SECTOR_BYTES;
    let aligned = (part.as_ptr().addr() + start).is_multiple_of(SECTOR_BYTES);
    if aligned && len >= LEAST_LENT_BYTES {
        start..start + len
    } else {
        0..0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::arena::Arena;
    use crate::storage::{FRAME_HEADER_BYTES, frame_bytes};

    #[test]
    fn frames_become_aligned_sectors_and_large_batches_are_not_copied() {
        let (mut rng, mut arena) = (fastrand::Rng::with_seed(1), Arena::new(1 << 20, 4));
        let mut aligner = Aligner::default();
        for _ in 0..100 {
            let (mut parts, mut large) = (Vec::new(), Vec::new());
            for _ in 0..rng.usize(1..8) {
                let len = rng.usize(1..100_000);
                let mut batch = arena.take_batch(len);
                batch.resize(len, 0);
                rng.fill(&mut batch);
                large.extend((len > 10_000).then(|| batch[len / 2..].as_ptr()));
                let padding = vec![0; frame_bytes(len) - FRAME_HEADER_BYTES - len];
                parts.extend([
                    vec![1; FRAME_HEADER_BYTES].into(),
                    batch.freeze(),
                    padding.into(),
                ]);
            }
            let before = parts.concat();
            aligner.align(&mut parts);
            assert!(parts.concat() == before);
            for part in &parts {
                assert_eq!(
                    (
                        part.as_ptr().addr() % SECTOR_BYTES,
                        part.len() % SECTOR_BYTES
                    ),
                    (0, 0)
                );
            }
            for middle in large {
                assert!(
                    parts
                        .iter()
                        .any(|part| part.as_ptr_range().contains(&middle))
                );
            }
        }
    }
}
