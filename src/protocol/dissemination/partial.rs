//! One batch on its way in: which bytes are missing, and which of those have been asked for.

use std::ops::Range;

use bytes::BytesMut;
use smallvec::{SmallVec, smallvec};

use super::asker::Asker;
use crate::protocol::Time;
use crate::wire::{NodeId, Ordinal};

/// All of a batch of unknown length.
pub const ALL: u32 = u32::MAX;

/// Why a batch with a known ordinal is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// Its first send is probably still on its way.
    Expected,
    /// It must be fetched, in its turn.
    Missing,
    /// Delivery is waiting for it, so there is always room.
    Urgent,
}

pub struct Partial {
    pub ordinal: Option<(Ordinal, Want)>,
    /// 0 until a fragment tells it.
    pub len: usize,
    /// Up to the end of the furthest fragment, with zeros in the gaps.
    pub bytes: BytesMut,
    pub missing: SmallVec<[Range<u32>; 4]>,
    /// What is missing below this offset will not come by itself.
    pub lost: u32,
    /// What is missing below this offset has been asked for.
    pub asked: u32,
    /// When the first request to `source` went out, until its answer measures a round trip. To time a
    /// repeat instead would hide a round trip that is longer than the timeout.
    pub timed: Option<Time>,
    pub asked_at: Time,
    pub give_up_at: Time,
    pub tries: u32,
    pub source: Option<NodeId>,
    pub touched: Time,
}

impl Partial {
    pub fn new(now: Time) -> Self {
        Self {
            ordinal: None,
            len: 0,
            bytes: BytesMut::new(),
            missing: smallvec![Range { start: 0, end: ALL }],
            lost: 0,
            asked: 0,
            timed: None,
            asked_at: now,
            give_up_at: Time::NEVER,
            tries: 0,
            source: None,
            touched: now,
        }
    }

    pub fn missing_in(&self, span: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let clip = move |range: &Range<u32>| range.start.max(span.start)..range.end.min(span.end);
        self.missing
            .iter()
            .map(clip)
            .filter(|range| !range.is_empty())
    }

    /// Whether it is fetched as part of the log's past, and not as part of a live stream.
    pub fn is_history(&self) -> bool {
        self.ordinal.is_some_and(|(_, want)| want != Want::Expected)
    }

    pub fn is_urgent(&self) -> bool {
        matches!(self.ordinal, Some((_, Want::Urgent)))
    }

    pub fn outstanding(&self) -> usize {
        self.missing_in(0..self.asked)
            .map(|range| range.len())
            .sum()
    }

    pub fn overdue_at(&self, asker: &Asker) -> Time {
        asker.overdue_at(self.asked_at, self.give_up_at)
    }

    /// Takes an empty buffer with room for the batch, whose length is now known.
    pub fn begin(&mut self, buffer: BytesMut, len: u32) {
        (self.bytes, self.len) = (buffer, len as usize);
        self.missing = smallvec![Range { start: 0, end: len }];
    }

    /// Copies a fragment in, if any of it was missing, and tells whether it was.
    pub fn fill(&mut self, offset: u32, bytes: &[u8]) -> bool {
        if !self.strike_off(offset..offset + bytes.len() as u32) {
            return false;
        }
        let start = offset as usize;
        if let Some(gap) = self.bytes.get_mut(start..start + bytes.len()) {
            gap.copy_from_slice(bytes);
        } else {
            self.bytes.resize(start, 0);
            self.bytes.extend_from_slice(bytes);
        }
        true
    }

    fn strike_off(&mut self, piece: Range<u32>) -> bool {
        let from = self
            .missing
            .partition_point(|range| range.end <= piece.start);
        let to = self
            .missing
            .partition_point(|range| range.start < piece.end);
        if from >= to {
            return false;
        }
        let rest = [
            self.missing[from].start..piece.start,
            piece.end..self.missing[to - 1].end,
        ];
        self.missing.drain(from..to);
        for range in rest.into_iter().rev().filter(|range| !range.is_empty()) {
            self.missing.insert(from, range);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragments_in_any_order_and_with_any_overlap_make_the_batch() {
        let mut rng = fastrand::Rng::with_seed(1);
        let batch: Vec<u8> = (1..=100).collect();
        for _ in 0..200 {
            let mut partial = Partial::new(Time(0));
            partial.begin(BytesMut::with_capacity(100), 100);
            while !partial.missing.is_empty() {
                let start = rng.usize(..100);
                let end = (start + rng.usize(1..30)).min(100);
                partial.fill(start as u32, &batch[start..end]);
            }
            assert_eq!(partial.bytes, batch);
        }
    }
}
