//! What one exploration may do, and the bugs that can be planted in it.

use crate::membership::{Change, LogSpec, Member, Membership};
use crate::wire::NodeId;
use crate::wire::message::Ballot;

#[derive(Clone)]
pub struct Bounds {
    pub nodes: u16,
    /// The sequencers of the first membership.
    pub sequencers: &'static [NodeId],
    /// The ballots that may be begun, in any order and at any time. Later ones have higher rounds.
    pub terms: Vec<Term>,
    /// Whether it starts with the first term's leader elected, and instance 0 decided everywhere.
    pub starts_led: bool,
    /// Proposals for this instance and later ones are lost.
    pub instances: u64,
    /// Whether leaders hear acceptances, and so decide. Values are chosen without that too.
    pub learns: bool,
    /// Pairs of nodes between which every message is lost.
    pub severed: &'static [[NodeId; 2]],
    /// Each of these nodes may crash once. Until then its flushes take any time.
    pub crashing: &'static [NodeId],
    /// These nodes may raise their floors at any time.
    pub forgetting: &'static [NodeId],
}

/// One ballot.
#[derive(Clone)]
pub struct Term {
    /// The number of its membership.
    pub configuration: u32,
    pub node: NodeId,
    /// What its leader may propose, in this order, after what phase 1 obliges it to.
    pub values: &'static [Value],
}

pub enum Value {
    /// A cut with a mark that no other cut has.
    Mark,
    /// A change that makes exactly these nodes the sequencers.
    Sequencers(&'static [NodeId]),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bug {
    /// An acceptor answers phase 2 before its journal is flushed.
    AcceptBeforeFlush,
    /// A new leader ignores the accepted cuts that phase 1 reports.
    Phase1Ignored,
    /// The quorum of phase 1 is one too small.
    Phase1QuorumTooSmall,
    /// The quorums of both phases are one too small.
    QuorumTooSmall,
    /// A leader counts an acceptance of one of its earlier ballots.
    StaleAcceptedCounted,
    /// A new leader proposes a change again, and also the values that it has found above it.
    ValuesAboveChangeKept,
    /// A new leader proposes a change again although a value above it has a higher ballot.
    VoidChangeProposed,
    /// A sequencer that stays goes on counting quorums among the first membership's sequencers.
    OldQuorumUsed,
    /// A sequencer drops its acceptor as soon as it knows that it is one no longer.
    LeaveBeforeHandover,
}

impl Bounds {
    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes).map(NodeId)
    }

    /// Round 1 is that of the first term.
    pub fn term_of(&self, ballot: Ballot) -> &Term {
        &self.terms[ballot.round as usize - 1]
    }

    pub fn are_linked(&self, a: NodeId, b: NodeId) -> bool {
        !self.severed.contains(&[a, b]) && !self.severed.contains(&[b, a])
    }

    pub fn first_membership(&self) -> Membership {
        let member = |node: NodeId| Member {
            name: format!("n{}", node.0),
            disseminator: true,
            sequencer: self.sequencers.contains(&node),
            ..Member::default()
        };
        let log = LogSpec::declared("default".into(), None, None);
        Membership::first(self.ids().map(member).collect(), vec![log], 1 << 20)
    }

    pub fn change_to(&self, sequencers: &[NodeId]) -> Change {
        let roles = self.ids().map(|node| (node, sequencers.contains(&node)));
        Change::Sequencers(roles.collect())
    }
}
