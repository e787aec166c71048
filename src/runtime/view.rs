//! The membership as the runtime needs it: with the peers' addresses, and encoded for clients.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::context::PortIndex;
use super::lan::{Need, Peer, Peers};
use crate::config::{Address, Config};
use crate::membership::{Member, Membership, Voters};
use crate::protocol::Ordering;
use crate::wire::{self, Format, LogId, NodeId};

/// Where another member is.
struct Located {
    node: NodeId,
    control: Option<Address>,
    data: Option<Address>,
}

/// The cluster as one node's journal has flushed it. The ordering core makes a new one for each change.
pub struct ClusterView {
    pub membership: Arc<Membership>,
    /// [`NodeId::NONE`] until the node has joined.
    pub me: NodeId,
    /// The answer to a client's `Members`. There is none while the node cannot be sure of the ids.
    pub overview: Option<Bytes>,
    /// The logs that this node holds, sorted.
    pub held: Vec<LogId>,
    format: Option<Format>,
    others: Vec<Located>,
}

impl Default for ClusterView {
    fn default() -> Self {
        Self {
            membership: Arc::default(),
            me: NodeId::NONE,
            overview: None,
            held: Vec::new(),
            format: None,
            others: Vec::new(),
        }
    }
}

impl ClusterView {
    pub fn new(ordering: &Ordering, config: &Config) -> Self {
        let (membership, me) = (ordering.membership().clone(), ordering.me());
        let overview = ordering.overview().map(|overview| {
            let mut bytes = BytesMut::new();
            wire::put(&mut bytes, &overview);
            bytes.freeze()
        });
        let others = membership.nodes(|_| true).into_iter();
        let others = others.filter(|node| *node != me);
        Self {
            others: Vec::from_iter(others.map(|node| locate(node, &membership, config))),
            held: membership.logs_of(me),
            format: ordering.overview_format(),
            membership,
            me,
            overview,
        }
    }

    /// Whether a new view would be the same.
    pub fn is_current(&self, ordering: &Ordering) -> bool {
        Arc::ptr_eq(&self.membership, ordering.membership())
            && self.format == ordering.overview_format()
    }

    /// This node, once it has joined.
    pub fn member(&self) -> Option<&Member> {
        self.membership.members().get(self.me.index())
    }

    /// Whether this node takes part in Paxos.
    pub fn is_sequencer(&self) -> bool {
        self.member().is_some_and(|member| member.sequencer)
    }

    /// Whether a log of this node's goes by the group of the shared ports, or the node cannot tell yet.
    pub fn needs_shared_group(&self) -> bool {
        let uses_group = |log: &LogId| {
            let spec = &self.membership.logs()[log];
            PortIndex::of(*log, spec) == PortIndex::SHARED
                && (spec.is_founding() || !spec.is_pinned)
        };
        self.member().is_none() || self.held.iter().any(uses_group)
    }

    /// The address of every other member, on both LANs.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        (self.others.iter()).flat_map(|other| other.control.iter().chain(&other.data))
    }

    /// Who is on LAN 2.
    pub fn control_peers(&self) -> Peers {
        let mut needs = Vec::new();
        if let Some(member) = self.member() {
            needs.push(self.quorum_of(self.membership.sequencers()));
            if member.disseminator {
                // Their acks come by LAN 2.
                needs.push(self.quorum_of(self.membership.disseminators()));
            }
        }
        self.peers(|other| other.control.clone(), |_| true, needs)
    }

    /// Who is on LAN 1, for one of this node's ports. Paths are watched to those who share a log there.
    pub fn data_peers(&self, index: PortIndex) -> Peers {
        let (mut holders, mut needs) = (BTreeSet::new(), BTreeSet::new());
        let specs = (self.held.iter()).map(|log| (*log, &self.membership.logs()[log]));
        for (log, spec) in specs.filter(|(log, spec)| PortIndex::of(*log, spec) == index) {
            holders.extend(self.membership.holders(log));
            let mut need = self.quorum_of(&spec.voters);
            if !spec.voters.contains(self.me) {
                // A node that does not vote can copy the log from any one of them.
                need.count = 1;
            }
            needs.insert(need);
        }
        self.peers(
            |other| Some(other.data.as_ref()?.offset(index.0)),
            |node| holders.contains(&node),
            Vec::from_iter(needs),
        )
    }

    /// Learners do not depend on each other, so one does not watch the path to another.
    fn peers(
        &self,
        address: impl Fn(&Located) -> Option<Address>,
        is_partner: impl Fn(NodeId) -> bool,
        needs: Vec<Need>,
    ) -> Peers {
        let is_learner = |member: &Member| !member.disseminator && !member.sequencer;
        let am_learner = self.member().is_some_and(is_learner);
        let all = self.others.iter().filter_map(|other| {
            let member = self.membership.member(other.node);
            Some(Peer {
                node: other.node,
                name: member.name.clone(),
                configured: address(other)?,
                is_watched: is_partner(other.node) && !(am_learner && is_learner(member)),
            })
        });
        Peers {
            all: all.collect(),
            needs,
        }
    }

    /// The peers that this node must reach to have a quorum, itself included.
    fn quorum_of(&self, voters: &Voters) -> Need {
        Need {
            among: voters.other_than(self.me).collect(),
            count: voters.needed_by(self.me),
        }
    }
}

/// The cluster file counts until the cluster has agreed on a member's addresses.
fn locate(node: NodeId, membership: &Membership, config: &Config) -> Located {
    let member = membership.member(node);
    let listed = (!member.is_profile_agreed).then(|| config.node(&member.name).ok());
    let parse = |text: &String| Address::parse(text).ok();
    let data = member.profile.data.as_ref().and_then(parse);
    let (control, data) = match listed.flatten() {
        Some(listed) => (Some(listed.control.clone()), listed.data.clone().or(data)),
        None => (parse(&member.profile.control), data),
    };
    Located {
        node,
        control,
        data,
    }
}
