//! Who belongs to the cluster, which logs it has, and what a quorum is.
//!
//! This is the only code that counts votes against a role's size. Ids are places in the lists of
//! members and logs, which the cluster file gives sorted by name.

use std::sync::Arc;

use crate::wire::{LogId, NodeId};

/// A node.
#[derive(Clone, Debug)]
pub struct Member {
    /// Its name.
    pub name: String,
    /// Whether it takes appends and votes.
    pub disseminator: bool,
    /// Whether it takes part in Paxos.
    pub sequencer: bool,
    /// The logs that it keeps a replica of: all on a disseminator, none on a mere sequencer.
    pub logs: Vec<LogId>,
}

/// A log.
#[derive(Clone, Debug)]
pub struct LogSpec {
    /// Its name.
    pub name: String,
    /// How many bytes of disk its records may take before the oldest are trimmed.
    pub retain: Option<u64>,
}

/// The members and the logs of a cluster.
#[derive(Clone, Debug)]
pub struct Membership {
    number: u32,
    members: Vec<Member>,
    logs: Vec<LogSpec>,
    disseminators: Voters,
    sequencers: Voters,
}

impl Membership {
    /// A cluster's first membership. The lists are by [`NodeId`] and by [`LogId`].
    pub fn first(members: Vec<Member>, logs: Vec<LogSpec>) -> Self {
        Self {
            number: 0,
            disseminators: Voters(ids_of(&members, |member| member.disseminator).into()),
            sequencers: Voters(ids_of(&members, |member| member.sequencer).into()),
            members,
            logs,
        }
    }

    /// Its number, which ballots and votes carry.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Every node, by id.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// One node.
    pub fn member(&self, node: NodeId) -> &Member {
        &self.members[node.index()]
    }

    /// The nodes that pass a test.
    pub fn nodes(&self, test: impl Fn(&Member) -> bool) -> Vec<NodeId> {
        ids_of(&self.members, test)
    }

    /// Every log, by id.
    pub fn logs(&self) -> &[LogSpec] {
        &self.logs
    }

    /// The nodes whose votes make a batch stable.
    pub fn disseminators(&self) -> &Voters {
        &self.disseminators
    }

    /// The acceptors of Paxos.
    pub fn sequencers(&self) -> &Voters {
        &self.sequencers
    }

    /// The role that a node alone has, if any. It could not recover that role's state from peers.
    pub fn irreplaceable_role(&self, node: NodeId) -> Option<&'static str> {
        let roles = [
            (&self.sequencers, "sequencer"),
            (&self.disseminators, "disseminator"),
        ];
        let alone = roles.into_iter().find(|(voters, _)| voters.ids() == [node]);
        alone.map(|(_, role)| role)
    }
}

fn ids_of(members: &[Member], test: impl Fn(&Member) -> bool) -> Vec<NodeId> {
    let ids = (0..).map(NodeId).zip(members);
    ids.filter_map(|(id, member)| test(member).then_some(id))
        .collect()
}

/// The nodes of one role, sorted. Any two of its quorums share a node. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Voters(Arc<[NodeId]>);

impl Voters {
    /// All of them.
    pub fn ids(&self) -> &[NodeId] {
        &self.0
    }

    /// All of them but one node.
    pub fn other_than(&self, node: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        self.0.iter().copied().filter(move |other| *other != node)
    }

    /// A node's place among them, for tables with a row per voter.
    pub fn place(&self, node: NodeId) -> Option<usize> {
        self.0.binary_search(&node).ok()
    }

    /// Whether the node is one of them.
    pub fn contains(&self, node: NodeId) -> bool {
        self.place(node).is_some()
    }

    /// Whether the voters that pass a test make a quorum.
    pub fn is_quorum(&self, test: impl Fn(NodeId) -> bool) -> bool {
        self.suffice(self.0.iter().filter(|node| test(**node)).count())
    }

    /// Whether this many different voters make a quorum.
    pub fn suffice(&self, count: usize) -> bool {
        count >= self.quorum_size()
    }

    /// How many of the others a node must reach to have a quorum, with itself if it is a voter.
    pub fn needed_by(&self, node: NodeId) -> usize {
        self.quorum_size() - usize::from(self.contains(node))
    }

    /// Whether there is more than one, and yet each is in every quorum. That is so of exactly two.
    pub fn are_all_needed(&self) -> bool {
        self.0.len() > 1 && self.quorum_size() == self.0.len()
    }

    /// The highest value that a quorum has reached, given one value for each voter. Reorders them.
    pub fn reached_by_quorum<T: Copy + Ord>(&self, values: &mut [T]) -> T {
        assert_eq!(values.len(), self.0.len(), "each voter has one value");
        *values
            .select_nth_unstable(values.len() - self.quorum_size())
            .1
    }

    fn quorum_size(&self) -> usize {
        self.0.len() / 2 + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_quorums_always_meet_and_none_is_larger_than_that_needs() {
        for count in 1..=6_u16 {
            let voters = Voters((0..count).map(|id| NodeId(2 * id)).collect());
            let is_quorum = |set: u32| voters.is_quorum(|node| set >> (node.0 / 2) & 1 == 1);
            let quorums = Vec::from_iter((0..1 << count).filter(|set| is_quorum(*set)));
            assert!(quorums.iter().all(|a| quorums.iter().all(|b| a & b != 0)));
            let smallest = quorums.iter().map(|set| set.count_ones()).min();
            assert_eq!(smallest, Some(u32::from(count / 2 + 1)));
            let mut values = Vec::from_iter((1..=count).rev());
            assert_eq!(voters.reached_by_quorum(&mut values), count.div_ceil(2));
        }
    }
}
