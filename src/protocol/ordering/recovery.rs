//! How a sequencer that has lost its journal becomes an acceptor again.
//!
//! It cannot know what it promised or accepted, so it waits until neither matters:
//!
//! 1. It asks *every* other sequencer for its promise. A candidate flushes its ballot before it
//!    sends it, so no ballot that was promised here is above all the answers.
//! 2. It has a higher ballot win without it. That leader settles every instance that the lost
//!    state could have been part of, all of which lie below its `fresh` instance.
//! 3. When the floor has passed `fresh`, it adopts that ballot and that floor.

use std::collections::BTreeSet;

use super::Record;
use super::acceptor::Acceptor;
use super::post::Post;
use crate::wire::NodeId;
use crate::wire::message::{Ballot, Control, Heartbeat};

pub struct Recovery {
    nonce: u64,
    awaited: BTreeSet<NodeId>,
    highest: Ballot,
}

impl Recovery {
    pub fn begin(post: &mut Post) -> Self {
        let awaited = post
            .sequencers
            .iter()
            .copied()
            .filter(|node| *node != post.setup.me)
            .collect();
        Self {
            nonce: post.rng.u64(..),
            awaited,
            highest: Ballot::default(),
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

    /// Ends the acceptor's amnesia, if this heartbeat shows that it is safe.
    pub fn handle_heartbeat(
        &self,
        heartbeat: &Heartbeat,
        acceptor: &mut Acceptor,
        post: &mut Post,
    ) {
        if self.awaited.is_empty()
            && heartbeat.ballot > self.highest
            && heartbeat.floor > heartbeat.fresh
        {
            acceptor.record(Record::Promised(heartbeat.ballot), post);
            acceptor.raise_floor(heartbeat.floor, post);
            acceptor.record(Record::Amnesia(false), post);
            post.journal.commit();
        }
    }
}
