//! The rule by which a change ends its membership: nothing is ever chosen above it.
//!
//! A leader proposes nothing after a change. A new leader may find a change in phase 1 together with
//! values in later instances, and their ballots tell which side cannot have been chosen:
//!
//! - A later value has a higher ballot. Its leader went past the change's instance, which it would not
//!   have done with a change that was chosen. The change is dropped.
//! - All later values have lower ballots. The change's leader did not find them in its phase 1, so they
//!   were not chosen and never will be. They are dropped, and the change is proposed again.
//!
//! This is the rule of *Stoppable Paxos* (Lamport, Malkhi and Zhou).

use std::collections::BTreeMap;

use crate::wire::Instance;
use crate::wire::message::{Slot, is_change};

/// Drops what a new leader must not propose from the highest slots that phase 1 has found. Tells whether
/// the last that remains is a change.
pub fn settle(slots: &mut BTreeMap<Instance, Slot>) -> bool {
    let (mut highest_above, mut end, mut void) = (None, None, Vec::new());
    for (instance, slot) in slots.iter().rev() {
        match is_change(&slot.cut) {
            true if Some(slot.rank) < highest_above => void.push(*instance),
            true => end = Some(*instance),
            false => {}
        }
        highest_above = highest_above.max(Some(slot.rank));
    }
    slots.retain(|instance, _| !void.contains(instance) && end.is_none_or(|end| *instance <= end));
    end.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::membership::Change;
    use crate::wire::message::{Ballot, Cut, Rank, change_cut};

    /// Slots from instance 0 on, each a change or not, with the round of its ballot. Gives the instances that
    /// remain, and whether the last is a change.
    fn settled(found: &[(bool, u64)]) -> (Vec<u64>, bool) {
        let slot = |&(is_change, round)| Slot {
            rank: Rank::Accepted(Ballot {
                round,
                ..Ballot::default()
            }),
            cut: if is_change {
                change_cut(&Change::Claim(1))
            } else {
                Cut::new()
            },
        };
        let mut slots = Instance(0).onward().zip(found.iter().map(slot)).collect();
        let is_ending = settle(&mut slots);
        (slots.keys().map(|it| it.0).collect(), is_ending)
    }

    #[test]
    fn values_of_earlier_ballots_above_a_change_are_dropped() {
        assert_eq!(
            settled(&[(false, 3), (true, 2), (false, 1), (true, 1)]),
            (vec![0, 1], true)
        );
    }

    #[test]
    fn a_change_below_a_value_of_a_later_ballot_is_dropped() {
        assert_eq!(
            settled(&[(true, 1), (false, 1), (false, 2)]),
            (vec![1, 2], false)
        );
        assert_eq!(settled(&[(true, 1), (true, 2)]), (vec![1], true));
    }
}
