//! Becoming leader: the pre-vote, and phase 1 of Paxos.

use std::collections::{BTreeMap, BTreeSet};

use super::acceptor::Acceptor;
use super::post::Post;
use crate::wire::message::{Ballot, Control, Promise, Slot};
use crate::wire::{Instance, NodeId};

/// The pre-vote. It changes nothing at the others, so a sequencer that has been away cannot
/// unseat a leader that a majority still hears.
pub struct Canvass {
    nonce: u64,
    supporters: BTreeSet<NodeId>,
}

impl Canvass {
    pub fn begin(post: &mut Post) -> Self {
        let canvass = Self {
            nonce: post.rng.u64(..),
            supporters: BTreeSet::new(),
        };
        canvass.ask(post);
        canvass
    }

    pub fn ask(&self, post: &mut Post) {
        post.send_to_sequencers(Control::Canvass { nonce: self.nonce }, false);
    }

    /// Tells whether a majority has given its support.
    pub fn handle_support(&mut self, from: NodeId, nonce: u64, post: &Post) -> bool {
        if nonce == self.nonce {
            self.supporters.insert(from);
        }
        post.sequencers
            .is_quorum(|node| self.supporters.contains(&node))
    }
}

/// Phase 1, for all instances from the first one that is not known here to be decided.
#[cfg_attr(test, derive(Clone, Debug))]
pub struct Campaign {
    pub ballot: Ballot,
    /// For each acceptor whose answer is not complete, where its next page starts.
    awaited: BTreeMap<NodeId, Instance>,
    /// The highest floor, and for each instance the slot of the highest rank, in any answer.
    pub floor: Instance,
    pub slots: BTreeMap<Instance, Slot>,
}

impl Campaign {
    pub fn begin(above: Ballot, acceptor: &mut Acceptor, post: &mut Post) -> Self {
        let round = above.max(acceptor.promised).round + 1;
        let ballot = Ballot {
            configuration: post.membership.number(),
            round,
            node: post.setup.me,
        };
        acceptor.promise(ballot, post);
        let awaited = post
            .sequencers
            .ids()
            .iter()
            .map(|node| (*node, acceptor.decided))
            .collect();
        let campaign = Self {
            ballot,
            awaited,
            floor: Instance(0),
            slots: BTreeMap::new(),
        };
        campaign.ask(post);
        campaign
    }

    /// The ballot leaves only once it is flushed, so that a restart cannot use it a second time.
    pub fn ask(&self, post: &mut Post) {
        for (&node, &from) in &self.awaited {
            post.send_after_flush(
                node,
                Control::Prepare {
                    ballot: self.ballot,
                    from,
                },
            );
        }
    }

    /// Asks one acceptor again, which has only just taken up this membership.
    pub fn ask_again(&self, node: NodeId, post: &mut Post) {
        if let Some(&from) = self.awaited.get(&node) {
            post.send_after_flush(
                node,
                Control::Prepare {
                    ballot: self.ballot,
                    from,
                },
            );
        }
    }

    /// Tells whether a majority has answered in full.
    pub fn handle_promise(&mut self, from: NodeId, page: Promise, post: &mut Post) -> bool {
        if page.ballot != self.ballot || self.awaited.get(&from) != Some(&page.from) {
            return false;
        }
        self.floor = self.floor.max(page.floor);
        for (instance, slot) in page.slots {
            if self
                .slots
                .get(&instance)
                .is_none_or(|best| slot.rank > best.rank)
            {
                self.slots.insert(instance, slot);
            }
        }
        self.awaited.remove(&from);
        if let Some(more) = page.more {
            self.awaited.insert(from, more);
            post.send(
                from,
                Control::Prepare {
                    ballot: self.ballot,
                    from: more,
                },
            );
        }
        post.sequencers
            .is_quorum(|node| !self.awaited.contains_key(&node))
    }
}
