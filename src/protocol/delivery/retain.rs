//! The `retain` that is in force for a log, and how the disseminators' cluster files change it.
//!
//! A trim cannot be undone, so no single file decides. The first value is the largest that a quorum has
//! announced, and it changes only once every disseminator has announced the same other value.
//!
//! Delivery can count only the log's first disseminators, since it knows nothing of later memberships.
//! Once the log has moved or its `retain` has been set, it just records what is announced, and a change
//! of membership puts a new value in force.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::membership::Voters;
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
    /// For those whose file has changed: the membership that had last set `retain` by then.
    changed_after: BTreeMap<NodeId, u32>,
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

    /// The value that all of these disseminators' files have, if each has changed to it since the
    /// membership `set_in` set `retain`. With 0 it was never set, and any announcement counts.
    pub fn agreed_by(&self, voters: &Voters, set_in: u32) -> Option<Retain> {
        let value = self.announced_by(*voters.ids().first()?)?;
        let agrees = |node: &NodeId| {
            self.announced_by(*node) == Some(value)
                && (set_in == 0 || self.changed_after.get(node) == Some(&set_in))
        };
        voters.ids().iter().all(agrees).then_some(value)
    }

    pub(super) fn announce(
        &mut self,
        node: NodeId,
        retain: Retain,
        set_in: u32,
        founders: &Voters,
    ) {
        if self
            .announced
            .insert(node, retain)
            .is_some_and(|before| before != retain)
        {
            self.changed_after.insert(node, set_in);
        }
        if !founders.contains(node) {
            return;
        }
        if let Some(agreed) = self.agreed_by(founders, 0) {
            self.in_force = Some(agreed);
        } else if self.in_force.is_none()
            && founders.is_quorum(|node| self.announced.contains_key(&node))
        {
            self.in_force = founders
                .ids()
                .iter()
                .filter_map(|node| self.announced_by(*node))
                .max();
        }
    }
}
