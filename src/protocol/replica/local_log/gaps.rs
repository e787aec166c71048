//! What is known to be missing or damaged in this node's copy of the log.

use std::ops::Range;

use smallvec::SmallVec;

use super::suspects::Suspects;
use crate::storage::Entry;
use crate::wire::{Ordinal, Position};

#[derive(Default)]
pub struct Gaps {
    /// Every batch below this ordinal is stored or trimmed, as far as is known.
    complete: Ordinal,
    /// The first ordinal that is kept. `complete` never falls below it.
    first_kept: Ordinal,
    /// The lowest ordinal that repair must look at again.
    revisit: Option<Ordinal>,
    suspects: Suspects,
    /// Damaged entries of the index that something has asked for since the last fetch.
    entries: SmallVec<[Ordinal; 4]>,
    /// Records that a reader has asked for, and of which no good copy was found anywhere.
    lost: Option<Range<Position>>,
    /// Those records are not delivered yet. The batch that delivery waited for was not to be had.
    is_lost_undelivered: bool,
}

impl Gaps {
    pub fn new(first_kept: Ordinal, complete: Ordinal) -> Self {
        Self {
            complete: complete.max(first_kept),
            first_kept,
            ..Self::default()
        }
    }

    pub fn complete(&self) -> Ordinal {
        self.complete
    }

    /// The batch at `complete` is applied and stored.
    pub(super) fn extend_complete(&mut self) {
        self.complete += 1;
    }

    /// The batches below this ordinal are trimmed.
    pub(super) fn start_at(&mut self, first_kept: Ordinal) {
        self.first_kept = first_kept;
        self.complete = self.complete.max(first_kept);
    }

    /// The batch at this ordinal may be missing, so repair must look at it again.
    pub fn revisit(&mut self, ordinal: Ordinal) {
        self.complete = self.complete.min(ordinal).max(self.first_kept);
        self.revisit = Some(self.revisit.map_or(ordinal, |lowest| lowest.min(ordinal)));
    }

    /// The lowest ordinal that was given to [`Gaps::revisit`] since the last call.
    pub fn take_revisit(&mut self) -> Option<Ordinal> {
        self.revisit.take()
    }

    /// Whether the entry points to a copy that is not known to be bad.
    pub fn is_stored(&self, ordinal: Ordinal, entry: &Entry) -> bool {
        entry.location.is_some() && !self.suspects.contains(ordinal)
    }

    pub fn first_suspect(&self) -> Option<Ordinal> {
        self.suspects.first()
    }

    pub(super) fn suspects(&mut self) -> &mut Suspects {
        &mut self.suspects
    }

    /// A read of the batch at this ordinal has failed.
    pub(super) fn note_unreadable(&mut self, ordinal: Ordinal) {
        self.suspects.insert(ordinal);
        self.revisit(ordinal);
    }

    /// The batch at this ordinal has a good copy again.
    pub(super) fn note_stored(&mut self, ordinal: Ordinal) {
        self.suspects.remove(ordinal);
        self.forget_lost();
    }

    /// Has an entry of the index fetched from a peer, unless a few others are waiting for that.
    pub fn want_entry(&mut self, ordinal: Ordinal) {
        if self.entries.len() < self.entries.inline_size() && !self.entries.contains(&ordinal) {
            self.entries.push(ordinal);
        }
    }

    pub fn wants_entries(&self) -> bool {
        !self.entries.is_empty()
    }

    pub fn take_wanted_entries(&mut self) -> impl Iterator<Item = Ordinal> {
        self.entries.drain(..)
    }

    pub fn lost(&self) -> Option<Range<Position>> {
        self.lost.clone()
    }

    /// `tail` is where delivery stands.
    pub fn note_lost(&mut self, positions: Range<Position>, tail: Position) {
        self.is_lost_undelivered = positions.start >= tail;
        self.lost = Some(positions);
    }

    /// Delivery has moved on. It need not have stored the batch that it waited for, since a peer's base
    /// can take it past that.
    pub fn note_delivery_moved(&mut self) {
        self.lost.take_if(|_| self.is_lost_undelivered);
    }

    pub(super) fn forget_lost(&mut self) {
        self.lost = None;
    }

    /// Lost records no longer matter once they are trimmed.
    pub fn forget_lost_before(&mut self, first: Position) {
        self.lost.take_if(|positions| positions.end <= first);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn further_delivery_disproves_only_a_loss_that_lay_ahead_of_it() {
        let records = Position(7)..Position(8);
        for (tail, remaining) in [(7, None), (8, Some(records.clone()))] {
            let mut gaps = Gaps::default();
            gaps.note_lost(records.clone(), Position(tail));
            gaps.note_delivery_moved();
            assert_eq!(gaps.lost(), remaining);
        }
    }
}
