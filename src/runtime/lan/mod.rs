//! One LAN of a replica (LAN 1) or of the ordering core (LAN 2): from nodes to addresses and back.
//!
//! It joins a state machine, which knows nodes, to a [`Transport`], which knows addresses. What
//! cannot be sent is dropped, counted and explained; the protocol repeats what matters.

mod path;
mod paths;
mod probe;

use std::net::{SocketAddr, SocketAddrV4};
use std::sync::mpsc::Receiver;

use self::paths::Paths;
pub use self::paths::{Fault, Need, Peer, Verdict};
use self::probe::{Answer, Probe};
use super::station::Machine;
use super::stats::{LanStats, STRANGERS};
use super::token::{Done, Port};
use super::transport::{Target, Transport, Unsent};
use crate::protocol::{AddressBook, Dest, Heard, Setup, Time, Transmit};
use crate::wire::NodeId;

/// A multicast group that a LAN sends to.
pub struct Group {
    pub dest: Dest,
    pub address: SocketAddrV4,
    /// Whether this node receives it too.
    pub join: bool,
}

/// Where the other nodes are on one LAN.
pub struct Addresses {
    /// By node. A name that is not resolved yet has none.
    pub known: Vec<Option<SocketAddr>>,
    /// What the resolver finds later.
    pub found: Receiver<(NodeId, SocketAddr)>,
}

/// Who is on a LAN, as the cluster file has it.
pub struct LanPlan {
    pub groups: Vec<Group>,
    pub addresses: Addresses,
    /// The nodes whose paths are watched, sorted.
    pub peers: Vec<Peer>,
    pub needs: Vec<Need>,
}

pub struct Lan<T> {
    /// The node's, for answers to probes.
    name: String,
    transport: T,
    groups: Vec<Group>,
    found: Receiver<(NodeId, SocketAddr)>,
    paths: Paths,
    /// The counters of [`STRANGERS`], as last seen.
    stranger_counts: [u64; STRANGERS.len()],
    stats: LanStats,
}

impl<T: Transport> Lan<T> {
    pub fn new(
        setup: &Setup,
        transport: T,
        plan: LanPlan,
        book: &mut AddressBook,
        now: Time,
    ) -> Self {
        let Addresses { known, found } = plan.addresses;
        for (node, address) in (0..).map(NodeId).zip(known) {
            if let Some(address) = address {
                book.locate(node, address);
                transport.note_peer(address);
            }
        }
        let full_bytes = setup.cluster.limits.datagram_bytes;
        Self {
            name: setup.cluster.member(setup.me).name.clone(),
            paths: Paths::new(transport.address(), plan.peers, plan.needs, full_bytes, now),
            transport,
            groups: plan.groups,
            found,
            stranger_counts: Default::default(),
            stats: LanStats::default(),
        }
    }

    /// Takes in a completion of the transport: datagrams for the machine, or a send that failed.
    pub fn complete(
        &mut self,
        done: Done,
        machine: &mut impl Machine,
        port: &mut Port<'_>,
        now: Time,
    ) {
        let deliver = |transport: &T, source, datagram: &[u8]| {
            if let Some(probe) = Probe::decode(datagram) {
                let peer = machine.addresses().node_at(source);
                let to = Target {
                    address: source,
                    silent: peer.is_none(),
                };
                // The prober takes a missing answer into account, and anyone can be one.
                let _ = transport.send_now(&probe.answer(&self.name), to);
                if let Some(peer) = peer {
                    self.paths.handle_probe(peer, &probe, now);
                }
            } else if let Some(answer) = Answer::decode(datagram) {
                self.paths.handle_answer(&answer);
            } else {
                match machine.handle_datagram(now, source, datagram) {
                    Heard::Peer => return,
                    Heard::MovedPeer => return transport.note_peer(source),
                    Heard::Stranger => {}
                }
                for (kind, (counter, _)) in STRANGERS.iter().enumerate() {
                    let count = machine.counters().get(*counter);
                    if std::mem::replace(&mut self.stranger_counts[kind], count) != count {
                        self.stats.strangers[kind] = Some((source, now));
                    }
                }
            }
        };
        if let Some(unsent) = self.transport.complete(done, port, now, deliver) {
            self.note_unsent(unsent, now);
        }
    }

    pub fn send(&mut self, transmit: Transmit, book: &AddressBook, port: &mut Port<'_>, now: Time) {
        match self.target(transmit.to, book, now) {
            Some(to) => self.transport.send(transmit, to, port, now),
            None => self.stats.unsent += transmit.count() as u64,
        }
    }

    /// Takes up the addresses that the resolver has found, and probes the paths.
    pub fn tidy(&mut self, book: &mut AddressBook, port: &mut Port<'_>, now: Time) {
        while let Ok((node, address)) = self.found.try_recv() {
            if book.locate(node, address) {
                self.transport.note_peer(address);
            }
        }
        self.transport.tidy(port);
        self.paths.poll(now, book, |probe, to| {
            let sent = self.transport.send_now(probe, to);
            sent.inspect_err(|error| self.stats.send_errors[error.cause as usize] += 1)
        });
    }

    pub fn stats(&self) -> LanStats {
        LanStats {
            address: Some(self.transport.address()),
            transport: self.transport.stats(),
            paths: Some(self.paths.verdict()),
            ..self.stats.clone()
        }
    }

    fn target(&self, dest: Dest, book: &AddressBook, now: Time) -> Option<Target> {
        let (address, silent) = match dest {
            Dest::Node(node) => (book.address(node)?, book.is_silent(node, now)),
            Dest::Address(address) => (address, true),
            _ => {
                let group = self.groups.iter().find(|group| group.dest == dest)?;
                (group.address.into(), false)
            }
        };
        Some(Target { address, silent })
    }

    fn note_unsent(&mut self, Unsent { datagrams, error }: Unsent, now: Time) {
        self.stats.unsent += datagrams as u64;
        self.stats.send_errors[error.cause as usize] += 1;
        if !error.is_lasting() {
            return;
        }
        if error.to.ip().is_multicast() {
            self.stats.refused_to_group = Some((error, now));
        } else {
            self.stats.refused_to_peer = Some((error, now));
        }
    }
}
