//! How a node that has lost its journal learns that its membership is the latest.
//!
//! It starts again from the first membership, or from what a slow peer tells it. Under a later one it
//! may have made promises, or have seen a log move away. So it asks the sequencers whether they have
//! accepted a change. If every quorum has one that has not, no change was chosen before it asked.

use std::collections::BTreeSet;

use super::post::Post;
use crate::wire::NodeId;
use crate::wire::message::Control;

pub struct Doubt {
    nonce: u64,
    confirmed: BTreeSet<NodeId>,
}

impl Doubt {
    pub fn begin(post: &mut Post) -> Self {
        Self {
            nonce: post.rng.u64(..),
            confirmed: BTreeSet::new(),
        }
    }

    pub fn tick(&self, post: &mut Post) {
        post.send_to_sequencers(Control::Confirm { nonce: self.nonce }, false);
    }

    /// Tells whether the doubt is over.
    pub fn handle_confirmed(&mut self, from: NodeId, nonce: u64, post: &Post) -> bool {
        self.confirmed.extend((nonce == self.nonce).then_some(from));
        (post.sequencers).meets_every_quorum(|node| self.confirmed.contains(&node))
    }
}
