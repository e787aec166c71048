//! What every part of a replica is lent: the configuration, and the ways out of the replica.

use crate::counters::{Counter, Counters};
use crate::protocol::outbox::Outbox;
use crate::protocol::queues::Up;
use crate::protocol::{Dest, Limits, LogSpec, ReplicaLink, Setup};
use crate::wire::NodeId;
use crate::wire::message::Data;

/// The fields are open to all parts, since no rule ties one to another.
pub struct Context {
    pub setup: Setup,
    pub limits: Limits,
    /// The other disseminators, sorted.
    pub peers: Vec<NodeId>,
    pub link: ReplicaLink,
    pub outbox: Outbox,
    pub rng: fastrand::Rng,
    pub counters: Counters,
}

impl Context {
    pub fn new(setup: &Setup, link: ReplicaLink, seed: u64) -> Self {
        let limits = setup.cluster.limits.clone();
        Self {
            setup: setup.clone(),
            peers: setup.cluster.disseminators().other_than(setup.me).collect(),
            outbox: Outbox::new(setup.sender(Some(link.log)), limits.datagram_bytes),
            rng: fastrand::Rng::with_seed(seed),
            counters: Counters::default(),
            limits,
            link,
        }
    }

    /// The log, as this node's cluster file describes it.
    pub fn spec(&self) -> &LogSpec {
        &self.setup.cluster.logs()[self.link.log.index()]
    }

    /// Queues a message for a peer on LAN 1.
    pub fn send(&mut self, to: NodeId, message: &Data) {
        self.outbox.send(Dest::Node(to), message);
    }

    /// Queues a note for the ordering core, or drops it if the queue is full.
    pub fn tell(&mut self, note: Up) {
        if !self.link.up.push(note) {
            self.counters.bump(Counter::DropQueueFull);
        }
    }
}
