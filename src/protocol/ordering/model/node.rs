//! The state of one node of the model.

use std::fmt;
use std::sync::Arc;

use super::Input;
use super::bounds::{Bounds, Bug};
use super::history::Fact;
use super::shared::Shared;
use crate::membership::Membership;
use crate::protocol::ordering::acceptor::Acceptor;
use crate::protocol::ordering::election::Campaign;
use crate::protocol::ordering::leader::Leader;
use crate::protocol::ordering::unreported::Unreported;
use crate::wire::message::{Ballot, Control, Cut};
use crate::wire::{Instance, LogId, NodeId};

/// The only log.
pub const LOG: LogId = LogId(0);

#[derive(Debug)]
pub struct Packet {
    pub from: NodeId,
    pub to: NodeId,
    /// The number of the sender's membership, as in a datagram's header.
    pub configuration: u32,
    pub message: Control,
}

/// All that a node's journal records.
#[derive(Clone)]
pub struct Memory {
    pub membership: Arc<Membership>,
    pub acceptor: Acceptor,
}

#[derive(Clone, Debug)]
pub enum Role {
    Following,
    Campaigning(Campaign),
    /// It has proposed this many values of its term.
    Leading(Leader, usize),
}

#[derive(Clone, Debug)]
pub struct Node {
    pub me: NodeId,
    pub memory: Shared<Memory>,
    /// The memory as it was at the last flush.
    pub disk: Shared<Memory>,
    pub role: Role,
    /// The messages that wait for the next flush, and the acceptances that it makes durable.
    pub held: Vec<(NodeId, Control)>,
    pub unflushed: Vec<Shared<Fact>>,
    pub may_crash: bool,
}

impl Memory {
    /// The marks that it puts in a snapshot. Only a sequencer, or one that has just retired, has any.
    pub fn marks(&self) -> Option<&Unreported> {
        (self.acceptor.is_abreast_of(&self.membership)).then_some(&self.acceptor.unreported)
    }

    /// Whether the other would fetch a snapshot from it: for its membership, or for what it has forgotten.
    pub fn is_ahead_of(&self, other: &Self) -> bool {
        (self.membership.number(), self.acceptor.floor)
            > (other.membership.number(), other.acceptor.decided)
    }

    /// Whether it has this cut of marks in the instance's slot, or among its unreported marks.
    pub fn holds(&self, instance: Instance, cut: &Cut) -> bool {
        let slot = self.acceptor.slots_from(instance).next();
        slot.is_some_and(|(at, slot)| at == instance && slot.cut == *cut)
            || matches!(
                self.acceptor.unreported.page(LOG, instance, cut.len()),
                Control::Marks { marks, .. } if marks == *cut
            )
    }
}

/// Of the membership it shows only what the model's changes can alter.
impl fmt::Debug for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory")
            .field("configuration", &self.membership.number())
            .field("since", &self.membership.since())
            .field("sequencers", &self.membership.sequencers().ids())
            .field("acceptor", &self.acceptor)
            .finish()
    }
}

impl Node {
    pub fn new(me: NodeId, bounds: &Bounds) -> Self {
        let memory = Shared::new(Memory {
            membership: Arc::new(bounds.first_membership()),
            acceptor: Acceptor::default(),
        });
        Self {
            me,
            disk: memory.clone(),
            memory,
            role: Role::Following,
            held: Vec::new(),
            unflushed: Vec::new(),
            may_crash: bounds.crashing.contains(&me),
        }
    }

    /// Whether it can take a step that needs nothing from other nodes.
    pub fn is_ready_for(&self, input: &Input, bounds: &Bounds) -> bool {
        let (membership, acceptor) = (&self.memory.membership, &self.memory.acceptor);
        let is_sequencer = membership.sequencers().contains(self.me);
        match (input, &self.role) {
            (&Input::Campaign(index), _) => {
                let term = &bounds.terms[index];
                (term.node, term.configuration) == (self.me, membership.number())
                    && is_sequencer
                    && acceptor.promised.round <= index as u64
            }
            (Input::Propose, Role::Leading(leader, proposed)) => {
                !leader.is_ending() && *proposed < bounds.term_of(leader.ballot).values.len()
            }
            (Input::Forget, _) => {
                is_sequencer
                    && bounds.forgetting.contains(&self.me)
                    && acceptor.floor < acceptor.decided
            }
            (Input::Flush, _) => self.memory != self.disk,
            (Input::Crash, _) => self.may_crash,
            _ => false,
        }
    }

    /// Whether a packet to this node can still matter. It cannot if the node would ignore or reject it,
    /// even after a crash. Nor can a `Prepare` whose campaign is over: it would only make the node refuse
    /// other messages, and those may be lost anyway.
    pub fn has_use_for(&self, packet: &Packet, sender: &Self, bug: Option<Bug>) -> bool {
        let flushed = &self.disk.acceptor;
        match (&packet.message, &self.role) {
            _ if packet.configuration < self.disk.membership.number() => false,
            (&Control::Prepare { ballot, .. }, _) => {
                ballot >= flushed.promised && sender.campaigns_with(ballot)
            }
            (Control::Promise(page), _) => self.campaigns_with(page.ballot),
            (&Control::Accept { ballot, .. }, _) => ballot >= flushed.promised,
            (Control::Accepted { .. }, _) if bug == Some(Bug::StaleAcceptedCounted) => true,
            (&Control::Accepted { ballot, instance }, Role::Leading(leader, _)) => {
                ballot == leader.ballot && !self.memory.acceptor.is_decided(instance)
            }
            (&Control::Decided { instance, .. }, _) => !flushed.is_decided(instance),
            _ => false,
        }
    }

    fn campaigns_with(&self, ballot: Ballot) -> bool {
        matches!(&self.role, Role::Campaigning(campaign) if campaign.ballot == ballot)
    }
}
