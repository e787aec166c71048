//! What the ordering core shows of itself: to clients, to operators and to the simulator's checks.

use super::{LEADER_SILENCE, Ordering};
use crate::counters::Counters;
use crate::membership::Membership;
use crate::protocol::{OrderingStatus, Time, Trouble};
use crate::wire::admin::Overview;
use crate::wire::{Format, NodeId};

impl Ordering {
    /// What to tell a client of the cluster. There is nothing while this node cannot be sure of the ids.
    pub fn overview(&self) -> Option<Overview> {
        self.overview_format().map(|format| Overview {
            cluster: self.post.setup.cluster.name.clone(),
            node: self.me(),
            is_changeable: format == Format::Two,
            change_bytes: self.post.change_bytes() as u32,
            membership: Membership::clone(self.membership()),
        })
    }

    /// The cluster's format, if there is an [`Ordering::overview`]. That changes only with this and with
    /// the membership.
    pub fn overview_format(&self) -> Option<Format> {
        let is_guess =
            self.peers.is_blank() && self.membership().number() == 0 && self.doubt.is_some();
        (self.me() != NodeId::NONE && !is_guess && !self.peers.is_leftover())
            .then(|| self.peers.format())
    }

    /// What has been counted since the start.
    pub fn counters(&self) -> &Counters {
        &self.post.counters
    }

    /// How ordering is doing, as seen from here.
    pub fn status(&self, now: Time) -> OrderingStatus {
        let leader = self.learner.leader(now, 2 * LEADER_SILENCE);
        let mut troubles = Vec::from_iter(match self.me() {
            NodeId::NONE if self.is_name_taken => Some(Trouble::NameTaken),
            NodeId::NONE => Some(Trouble::NotAdded),
            _ => leader.is_none().then_some(Trouble::NoLeader),
        });
        troubles.extend(self.is_in_doubt().then_some(Trouble::MembershipInDoubt));
        troubles.extend(self.peers.trouble(now, leader.is_some()));
        troubles.extend(self.post.trouble(now));
        troubles.extend(match &self.sequencer {
            _ if self.spares_journal => Some(Trouble::JournalUnreadable),
            Some(sequencer) => sequencer.trouble(now, &self.post),
            None => None,
        });
        OrderingStatus {
            leader: leader.filter(|leader| self.membership().has(*leader)),
            troubles,
            format: Some(self.peers.format()),
            decided: self.learner.decided,
            recovering: self
                .sequencer
                .as_ref()
                .is_some_and(|sequencer| sequencer.acceptor.amnesia),
            multicast_lost: self.learner.has_lost_multicast(now, &self.post),
        }
    }

    /// The latest membership that this node knows, flushed or not, and its id in that.
    #[cfg(any(test, feature = "sim"))]
    pub fn latest_membership(&self) -> (&std::sync::Arc<Membership>, NodeId) {
        (&self.post.membership, self.post.setup.me)
    }

    /// All that the acceptor remembers, as it would tell it in phase 1. None if this is no
    /// sequencer, or it knows that it has forgotten.
    #[cfg(any(test, feature = "sim"))]
    pub fn acceptor_state(&self) -> Option<crate::wire::message::Promise> {
        let acceptor = &self.sequencer.as_ref()?.acceptor;
        let slots = acceptor
            .slots_from(crate::wire::Instance(0))
            .map(|(at, slot)| (at, slot.clone()));
        (!acceptor.amnesia).then(|| crate::wire::message::Promise {
            ballot: acceptor.promised,
            floor: acceptor.floor,
            from: crate::wire::Instance(0),
            more: None,
            slots: slots.collect(),
        })
    }

    /// The size of each queue and table, for checking that it is bounded.
    #[cfg(any(test, feature = "sim"))]
    pub fn footprint(&self) -> Vec<(&'static str, usize)> {
        let sequencer = self.sequencer.as_ref();
        vec![
            ("cuts", self.learner.feeds.cuts.len()),
            (
                "unreported_marks",
                sequencer.map_or(0, |it| it.acceptor.unreported.total()),
            ),
            (
                "slots",
                sequencer.map_or(0, |sequencer| sequencer.acceptor.slots.len()),
            ),
            (
                "tallied_streams",
                sequencer.map_or(0, |sequencer| sequencer.tally.len()),
            ),
            ("held_replies", self.post.held_count()),
            ("journal_bytes", self.post.journal.waiting_bytes()),
        ]
    }
}
