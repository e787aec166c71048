//! Sets of voters. This is the only code that counts votes against the size of a set.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::wire::NodeId;

/// Nodes that vote, sorted. Any two of its quorums share a node. Cheap to clone.
///
/// A quorum is a majority. While a log passes from one set to another, the voters are *joint*: they
/// are the nodes of both sets, and a quorum is a majority of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<NodeId>", into = "Vec<NodeId>")]
pub struct Voters {
    all: Arc<[NodeId]>,
    /// The two sets of joint voters. Those are never stored or sent.
    sides: Option<Arc<[Voters; 2]>>,
}

impl Voters {
    /// These nodes, in any order.
    pub fn new(mut nodes: Vec<NodeId>) -> Self {
        nodes.sort_unstable();
        nodes.dedup();
        Self {
            all: nodes.into(),
            sides: None,
        }
    }

    /// The voters whose quorums are majorities of both sets.
    pub fn joint(old: &Self, new: &Self) -> Self {
        Self {
            sides: Some(Arc::new([old.clone(), new.clone()])),
            ..Self::new([old.ids(), new.ids()].concat())
        }
    }

    /// All of them.
    pub fn ids(&self) -> &[NodeId] {
        &self.all
    }

    /// All of them but one node.
    pub fn other_than(&self, node: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        self.all.iter().copied().filter(move |other| *other != node)
    }

    /// A node's place among them, for tables with a row per voter.
    pub fn place(&self, node: NodeId) -> Option<usize> {
        self.all.binary_search(&node).ok()
    }

    /// Whether the node is one of them.
    pub fn contains(&self, node: NodeId) -> bool {
        self.place(node).is_some()
    }

    /// Whether the voters that pass a test make a quorum.
    pub fn is_quorum(&self, test: impl Fn(NodeId) -> bool) -> bool {
        (self.sides().iter()).all(|side| side.count(&test) >= side.majority())
    }

    /// Whether every quorum has a voter that passes a test.
    pub fn meets_every_quorum(&self, test: impl Fn(NodeId) -> bool) -> bool {
        !self.is_quorum(|node| !test(node))
    }

    /// Whether this many voters can be a quorum. It saves looking at which they are.
    pub fn may_suffice(&self, count: usize) -> bool {
        self.sides().iter().all(|side| count >= side.majority())
    }

    /// How many of the others a node must reach at least to have a quorum, with itself if it is a voter.
    pub fn needed_by(&self, node: NodeId) -> usize {
        let needed = |side: &Self| side.majority() - usize::from(side.contains(node));
        self.sides().iter().map(needed).fold(0, usize::max)
    }

    /// Whether there is more than one, and yet each is in every quorum. That is so of exactly two.
    pub fn are_all_needed(&self) -> bool {
        self.all.len() > 1 && self.majority() == self.all.len()
    }

    /// The highest value that a quorum has reached, given the value of the voter at each place.
    pub fn reached_by_quorum(&self, scratch: &mut Vec<u64>, value: impl Fn(usize) -> u64) -> u64 {
        let reached = |side: &Self| {
            scratch.clear();
            match self.sides {
                None => scratch.extend((0..self.all.len()).map(&value)),
                Some(_) => {
                    scratch.extend(side.all.iter().filter_map(|it| self.place(*it)).map(&value))
                }
            }
            *scratch
                .select_nth_unstable(side.all.len() - side.majority())
                .1
        };
        self.sides().iter().map(reached).fold(u64::MAX, u64::min)
    }

    fn sides(&self) -> &[Self] {
        self.sides
            .as_ref()
            .map_or(std::slice::from_ref(self), |sides| &sides[..])
    }

    fn count(&self, test: impl Fn(NodeId) -> bool) -> usize {
        self.all.iter().filter(|node| test(**node)).count()
    }

    fn majority(&self) -> usize {
        self.all.len() / 2 + 1
    }
}

impl From<Vec<NodeId>> for Voters {
    fn from(nodes: Vec<NodeId>) -> Self {
        Self::new(nodes)
    }
}

impl From<Voters> for Vec<NodeId> {
    fn from(voters: Voters) -> Self {
        voters.all.to_vec()
    }
}
