//! How a sequencer that has lost its journal becomes an acceptor again.
//!
//! It cannot know what it promised or accepted, so it waits until neither matters:
//!
//! 1. It asks *every* other sequencer for its promise. A candidate flushes its ballot before it
//!    sends it, so no ballot that was promised here is above all the answers.
//! 2. It has a higher ballot win without it. That leader settles every instance that the lost
//!    state could have been part of, all of which lie below its `fresh` instance.
//! 3. When the floor has passed `fresh`, it adopts that ballot and that floor. In format 2 it copies the
//!    leader's unreported marks, as soon as `fresh` is decided.
//!
//! Step 1 cannot do with a majority. A sequencer that does not answer may be a candidate that holds
//! this node's lost promise, for a ballot that nobody else has heard of yet.
//!
//! With exactly two sequencers no ballot can win without this one, so in step 2 it promises and
//! accepts after all. That is safe because both are in every quorum: whatever was chosen, the other
//! has accepted, and reports in phase 1. It still does not campaign, since until step 3 the other
//! could not recover from it.

use std::collections::BTreeSet;

use super::Record;
use super::acceptor::Acceptor;
use super::post::Post;
use crate::protocol::trouble::STALL;
use crate::protocol::{Time, Trouble};

use crate::wire::message::{Ballot, Control, Heartbeat};
use crate::wire::{Format, NodeId};

pub struct Recovery {
    nonce: u64,
    awaited: BTreeSet<NodeId>,
    highest: Ballot,
    /// When it began, or last heard a leader with a higher ballot.
    hopeful_at: Time,
}

impl Recovery {
    pub fn begin(now: Time, post: &mut Post) -> Self {
        let awaited = post.sequencers.other_than(post.setup.me).collect();
        Self {
            nonce: post.rng.u64(..),
            awaited,
            highest: Ballot::default(),
            hopeful_at: now,
        }
    }

    pub fn tick(&self, post: &mut Post) {
        for &node in &self.awaited {
            post.send(node, Control::Probe { nonce: self.nonce });
        }
        if self.awaited.is_empty() {
            post.send_to_sequencers(
                Control::Renew {
                    above: self.highest,
                },
                false,
            );
        }
    }

    pub fn handle_probed(&mut self, from: NodeId, nonce: u64, promised: Ballot) {
        if nonce == self.nonce && self.awaited.remove(&from) {
            self.highest = self.highest.max(promised);
        }
    }

    /// Whether the sequencer may act on a message as any follower would.
    pub fn permits(&self, message: &Control, post: &Post) -> bool {
        let is_harmless = match *message {
            Control::Prepare { ballot, .. }
            | Control::Accept { ballot, .. }
            | Control::Heartbeat(Heartbeat { ballot, .. }) => ballot > self.highest,
            Control::Canvass { .. } | Control::Decided { .. } | Control::Known { .. } => true,
            _ => false,
        };
        is_harmless && self.awaited.is_empty() && post.sequencers.are_all_needed()
    }

    /// What the recovery is waiting for.
    pub fn trouble(&self, now: Time) -> Trouble {
        if now - self.hopeful_at < STALL {
            Trouble::Recovering
        } else if self.awaited.is_empty() {
            Trouble::RecoveryNeedsLeader
        } else {
            Trouble::RecoveryNeedsAnswers(self.awaited.iter().copied().collect())
        }
    }

    /// Ends the acceptor's amnesia, if this heartbeat shows that it is safe.
    pub fn handle_heartbeat(
        &mut self,
        now: Time,
        heartbeat: &Heartbeat,
        acceptor: &mut Acceptor,
        post: &mut Post,
    ) {
        if !self.awaited.is_empty() || heartbeat.ballot <= self.highest {
            return;
        }
        self.hopeful_at = now;
        let floor = match post.format {
            Format::One => heartbeat.floor,
            Format::Two => heartbeat.decided.min(heartbeat.fresh + 1),
        };
        if floor > heartbeat.fresh && acceptor.follow_floor(heartbeat.ballot.node, floor, post) {
            let promised = heartbeat.ballot.max(acceptor.promised);
            acceptor.record(Record::Promised(promised), post);
            acceptor.record(Record::Amnesia(false), post);
            post.journal.commit();
        }
    }
}
