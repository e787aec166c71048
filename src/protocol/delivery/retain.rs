//! The `retain` that is in force for a log, and how the disseminators' cluster files change it.
//!
//! A trim cannot be undone, so no single file decides. The first value is the largest that a quorum has
//! announced, and it changes only once every disseminator has announced the same other value.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::protocol::Voters;
use crate::wire::NodeId;

/// How many bytes of a log are kept. The largest value stands for all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Retain(pub(super) u64);

impl Retain {
    pub fn new(limit: Option<u64>) -> Self {
        Self(limit.unwrap_or(u64::MAX))
    }

    pub fn limit(self) -> Option<u64> {
        (self.0 < u64::MAX).then_some(self.0)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RetainSetting {
    /// The latest announcement of each disseminator.
    announced: BTreeMap<NodeId, Retain>,
    in_force: Option<Retain>,
}

impl RetainSetting {
    /// None until a quorum has announced.
    pub fn in_force(&self) -> Option<Retain> {
        self.in_force
    }

    pub fn announced_by(&self, node: NodeId) -> Option<Retain> {
        self.announced.get(&node).copied()
    }

    pub(super) fn announce(&mut self, node: NodeId, retain: Retain, disseminators: &Voters) {
        if !disseminators.contains(node) {
            return;
        }
        self.announced.insert(node, retain);
        let agrees = |node: &NodeId| self.announced_by(*node) == Some(retain);
        if disseminators.ids().iter().all(agrees) {
            self.in_force = Some(retain);
        } else if self.in_force.is_none() && disseminators.suffice(self.announced.len()) {
            self.in_force = self.announced.values().copied().max();
        }
    }
}
