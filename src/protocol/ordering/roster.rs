//! Which disk each peer has, in format 1.
//!
//! A node that comes back blank has forgotten its votes and promises. So nothing a peer says counts
//! until its disk id is flushed here, and from then on another id is refused unless it comes of
//! `recover`, which makes the peer itself act on its loss.

use std::collections::VecDeque;

use super::post::Post;
use super::{Record, TICK};
use crate::protocol::Time;
use crate::protocol::time::within;
use crate::wire::datagram::Speaker;
use crate::wire::message::Control;
use crate::wire::{DiskId, NodeId};

/// How many peers are looked at in a tick, to greet those that are still unknown.
const GREETINGS_PER_TICK: usize = 16;
/// A known peer is greeted once in this many ticks, in case it does not know this node.
const TICKS_PER_REMINDER: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Trusted,
    /// Its id is on its way to the disk.
    Pending,
    Refused,
}

#[derive(Clone, Default)]
struct Peer {
    disk: Option<DiskId>,
    flushed: bool,
    refused_at: Option<Time>,
}

pub struct Roster {
    peers: Vec<Peer>,
    /// The peers that have become trusted, for the replicas to follow.
    changed: Vec<NodeId>,
    pending: VecDeque<(u64, NodeId, DiskId)>,
    ticks: usize,
}

impl Roster {
    pub fn new(nodes: usize) -> Self {
        Self {
            peers: vec![Peer::default(); nodes],
            changed: Vec::new(),
            pending: VecDeque::new(),
            ticks: 0,
        }
    }

    pub fn restore(&mut self, node: NodeId, disk: DiskId) {
        self.peers[node.index()] = Peer {
            disk: Some(disk),
            flushed: true,
            refused_at: None,
        };
        self.changed.push(node);
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Record> {
        let peers = (0..).map(NodeId).zip(&self.peers);
        peers.filter_map(|(node, peer)| Some(Record::Peer(node, peer.disk?)))
    }

    /// The disk that each node is known by.
    pub fn disks(&self) -> impl Iterator<Item = Option<DiskId>> {
        self.peers.iter().map(|peer| peer.disk)
    }

    pub fn trusted(&self, node: NodeId) -> Option<Speaker> {
        let peer = &self.peers[node.index()];
        peer.disk.filter(|_| peer.flushed).map(Speaker::Disk)
    }

    /// The next peer for which [`Roster::trusted`] has changed.
    pub fn pop_changed(&mut self) -> Option<NodeId> {
        self.changed.pop()
    }

    pub fn check(&mut self, now: Time, node: NodeId, disk: DiskId, post: &mut Post) -> Standing {
        let peer = &mut self.peers[node.index()];
        match peer.disk {
            Some(known) if known == disk && peer.flushed => Standing::Trusted,
            Some(known) if known == disk => Standing::Pending,
            Some(known) if !disk.replaces(known) => {
                if !within(now, peer.refused_at, TICK) {
                    peer.refused_at = Some(now);
                    post.send(node, Control::Refused { disk });
                }
                Standing::Refused
            }
            _ => {
                (peer.disk, peer.flushed) = (Some(disk), false);
                post.journal.append(&Record::Peer(node, disk));
                self.pending.push_back((post.journal.commit(), node, disk));
                Standing::Pending
            }
        }
    }

    pub fn admit_flushed(&mut self, post: &mut Post) {
        while let Some(&(ticket, node, disk)) = self.pending.front()
            && post.journal.is_flushed(ticket)
        {
            self.pending.pop_front();
            if self.peers[node.index()].disk == Some(disk) {
                self.restore(node, disk);
                post.send(node, Control::Hello { ask: false });
            }
        }
    }

    pub fn greet_all(&self, post: &mut Post) {
        (0..self.peers.len()).for_each(|index| self.greet(index, post));
    }

    pub fn tick(&mut self, post: &mut Post) {
        self.ticks += 1;
        let count = self.peers.len();
        if !self.ticks.is_multiple_of(TICKS_PER_REMINDER) || count == 0 {
            return;
        }
        let round = self.ticks / TICKS_PER_REMINDER;
        let turn = (0..GREETINGS_PER_TICK.min(count))
            .map(|step| (round * GREETINGS_PER_TICK + step) % count);
        for index in turn.filter(|index| self.peers[*index].disk.is_none()) {
            self.greet(index, post);
        }
        self.greet((round + post.setup.me.index()) % count, post);
    }

    fn greet(&self, index: usize, post: &mut Post) {
        if index != post.setup.me.index() {
            post.send(
                NodeId(index as u16),
                Control::Hello {
                    ask: self.peers[index].disk.is_none(),
                },
            );
        }
    }
}
