//! The two LANs: what becomes of a datagram between its send and its arrivals.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::events::{CoreId, Event, around, between, chance, us};
use super::tally::Tally;
use super::trace::tell;
use super::world::World;
use crate::protocol::{Dest, Transmit};
use crate::sim::Cluster;
use crate::wire::datagram::{Datagram, Fragment, Sender};
use crate::wire::message::{Control, Data};
use crate::wire::{self, BatchId, LogId, NodeId};

/// One of the two networks between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lan {
    /// LAN 1: batches and their repair.
    Data,
    /// LAN 2: acks, votes and Paxos.
    Control,
}

/// How both LANs treat datagrams. Every `f64` is a chance.
#[derive(Clone, Debug)]
pub struct Weather {
    /// The typical time from send to arrival.
    pub delay: Duration,
    /// Of a delay of its own, so that it overtakes or is overtaken.
    pub reorder: f64,
    /// Of a delay of up to two seconds.
    pub straggle: f64,
    /// Of being lost to one receiver.
    pub loss: f64,
    /// Of being lost to all receivers.
    pub loss_for_all: f64,
    /// Of arriving twice.
    pub duplicate: f64,
    /// Of arriving changed or cut short.
    pub corrupt: f64,
}

impl Default for Weather {
    fn default() -> Self {
        Self {
            delay: us(100),
            reorder: 0.0,
            straggle: 0.0,
            loss: 0.0,
            loss_for_all: 0.0,
            duplicate: 0.0,
            corrupt: 0.0,
        }
    }
}

/// Part of a datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A piece of a batch.
    Fragment {
        /// Which batch.
        batch: BatchId,
        /// Where in it the piece starts.
        offset: u32,
        /// Whether it answers a request.
        resent: bool,
    },
    /// A message on LAN 1.
    Data(Data),
    /// A message on LAN 2.
    Control(Control),
}

/// A message on its way to one receiver.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The sender.
    pub from: NodeId,
    /// The receiver.
    pub to: NodeId,
    /// The log on LAN 1; none on LAN 2.
    pub log: Option<LogId>,
    /// The message.
    pub message: &'a Message,
}

/// What a filter does with a [`Packet`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Leaves it to the weather.
    Pass,
    /// Loses it.
    Drop,
    /// Keeps it until [`World::release`].
    Hold,
}

/// A datagram on its way, with the address that it came from.
pub(super) type Parcel = (SocketAddr, Rc<[u8]>);

/// Where a node is after it has moved so often. Nothing is ever sent there: it is only a name.
pub(super) fn address(node: NodeId, moves: u16) -> SocketAddr {
    let [high, low] = node.0.to_be_bytes();
    SocketAddr::from(([127, 1, high, low], moves))
}

/// The node that an [`address`] was made for.
pub(super) fn node_of(address: SocketAddr) -> NodeId {
    let SocketAddr::V4(address) = address else {
        unreachable!("nodes have IPv4 addresses");
    };
    NodeId(address.ip().to_bits() as u16)
}

type Filter = Box<dyn FnMut(Packet<'_>) -> Fate>;

pub(super) struct Network {
    pub weather: Weather,
    /// Links that carry nothing from the first node to the second.
    pub cuts: BTreeSet<(Lan, NodeId, NodeId)>,
    /// Nodes that multicast does not reach.
    pub deaf: BTreeSet<(Lan, NodeId)>,
    /// Nodes whose path on LAN 1 drops large datagrams.
    pub narrow: BTreeSet<NodeId>,
    pub filter: Option<Filter>,
    pub held: Vec<(CoreId, Parcel)>,
    replicas: BTreeMap<LogId, Rc<[NodeId]>>,
    sequencers: Rc<[NodeId]>,
    everyone: Rc<[NodeId]>,
}

impl Network {
    pub fn new(cluster: &Cluster) -> Self {
        let mut this = Self {
            weather: Weather::default(),
            cuts: BTreeSet::new(),
            deaf: BTreeSet::new(),
            narrow: BTreeSet::new(),
            filter: None,
            held: Vec::new(),
            replicas: BTreeMap::new(),
            sequencers: Rc::new([]),
            everyone: Rc::new([]),
        };
        this.regroup(cluster);
        this
    }

    /// Has the nodes join the groups that a membership calls for. Those that were removed go on listening.
    pub fn regroup(&mut self, cluster: &Cluster) {
        let holders = |log: LogId| (log, cluster.holders(log).into());
        self.replicas
            .extend(cluster.log_ids().into_iter().map(holders));
        self.sequencers = cluster.sequencers().ids().into();
        self.everyone = (0..cluster.members().len() as u16).map(NodeId).collect();
    }

    fn receivers(&self, to: Dest, log: Option<LogId>) -> Rc<[NodeId]> {
        match (to, log) {
            (Dest::Replicas, Some(log)) => self.replicas[&log].clone(),
            (Dest::Sequencers, None) => self.sequencers.clone(),
            (Dest::Everyone, None) => self.everyone.clone(),
            _ => panic!("{to:?} is a group of the other LAN"),
        }
    }
}

/// A datagram as its sender made it.
struct Sent {
    from: CoreId,
    source: SocketAddr,
    log: Option<LogId>,
    to_group: bool,
    delay: Duration,
}

impl World {
    pub(super) fn transmit(&mut self, from: NodeId, log: Option<LogId>, transmit: &Transmit) {
        let to_group = transmit.to.is_group();
        let ordering = self.nodes[from.index()].ordering().expect("it runs");
        assert!(
            transmit.to != Dest::Node(ordering.latest_membership().1),
            "n{} sends to itself",
            from.0
        );
        assert!(
            !to_group || self.cluster.multicast,
            "multicast in a cluster without it"
        );
        let sent = self.begin_send(from, log, to_group);
        let address = match transmit.to {
            Dest::Address(address) => Some(address),
            Dest::Node(node) => self.core(sent.from).addresses().address(node),
            _ => None,
        };
        let receivers = match to_group {
            true => self.net.receivers(transmit.to, log),
            false => self.node_at(address),
        };
        for parts in transmit.datagrams() {
            let bytes: Rc<[u8]> = parts.concat().into();
            assert!(
                bytes.len() <= self.cluster.limits.datagram_bytes,
                "a datagram over the MTU"
            );
            self.trace.absorb_bytes(self.events.now, &bytes);
            let sender = open::<Data>(&bytes).0;
            self.watch_header(from, &sender);
            let messages = decode(&bytes, log);
            for message in &messages {
                tell!(
                    self,
                    "{} > {:?}: {message:?}",
                    super::node::name(from, log),
                    transmit.to
                );
                self.watch_message(from, &sender, message);
            }
            if chance(self.net.weather.loss_for_all, &mut self.rng) {
                tell!(self, "  lost to all");
                self.tally.bump(Tally::DatagramsLost);
            } else if self.net.filter.is_some() {
                for (message, bytes) in messages.iter().zip(split(&bytes, log)) {
                    let bytes = self.seal(sent.from, (transmit.to, address), bytes);
                    self.fan_out(&sent, &receivers, Some(message), &bytes);
                }
            } else {
                let bytes = self.seal(sent.from, (transmit.to, address), bytes);
                self.fan_out(&sent, &receivers, None, &bytes);
            }
        }
    }

    /// Sends what a core's sealer has made by itself.
    pub(super) fn transmit_handshake(
        &mut self,
        from: NodeId,
        log: Option<LogId>,
        to: SocketAddr,
        bytes: &Rc<[u8]>,
    ) {
        let sent = self.begin_send(from, log, false);
        self.fan_out(&sent, &self.node_at(Some(to)), None, bytes);
    }

    fn begin_send(&mut self, from: NodeId, log: Option<LogId>, to_group: bool) -> Sent {
        Sent {
            from: self.core_id(from, log).expect("it has sent this"),
            source: self.nodes[from.index()].address,
            log,
            to_group,
            delay: around(self.net.weather.delay, &mut self.rng),
        }
    }

    /// The node that is at an address now, if any.
    fn node_at(&self, address: Option<SocketAddr>) -> Rc<[NodeId]> {
        let node = address.map(|address| &self.nodes[node_of(address).index()]);
        Rc::from_iter(
            node.filter(|it| address == Some(it.address))
                .map(|it| it.id),
        )
    }

    fn fan_out(&mut self, sent: &Sent, to: &[NodeId], message: Option<&Message>, bytes: &Rc<[u8]>) {
        let (from, log) = (sent.from.node, sent.log);
        let lan = if log.is_some() {
            Lan::Data
        } else {
            Lan::Control
        };
        for &to in to {
            let Some(core) = self.core_id(to, log) else {
                continue;
            };
            let deaf = sent.to_group && self.net.deaf.contains(&(lan, to));
            let too_large = lan == Lan::Data
                && bytes.len() > self.cluster.limits.datagram_bytes / 2
                && (self.net.narrow.contains(&from) || self.net.narrow.contains(&to));
            if deaf || too_large || self.net.cuts.contains(&(lan, from, to)) {
                continue;
            }
            let filter = self.net.filter.as_mut().filter(|_| to != from).zip(message);
            let fate = filter.map(|(filter, message)| {
                filter(Packet {
                    from,
                    to,
                    log,
                    message,
                })
            });
            match fate.unwrap_or(Fate::Pass) {
                Fate::Pass => {
                    self.eavesdrop(sent.from, core, (sent.source, bytes.clone()));
                    self.weather(core, bytes, sent);
                }
                Fate::Hold => self.net.held.push((core, (sent.source, bytes.clone()))),
                Fate::Drop => tell!(self, "  filtered before n{}", to.0),
            }
        }
    }

    fn weather(&mut self, core: CoreId, bytes: &Rc<[u8]>, sent: &Sent) {
        let Weather {
            delay,
            reorder,
            straggle,
            loss,
            duplicate,
            corrupt,
            ..
        } = self.net.weather;
        if chance(loss, &mut self.rng) {
            tell!(self, "  lost to n{}", core.node.0);
            return self.tally.bump(Tally::DatagramsLost);
        }
        for copy in 0..=u8::from(chance(duplicate, &mut self.rng)) {
            let rng = &mut self.rng;
            let delay = if chance(straggle, rng) {
                between(us(1000), us(2_000_000), rng)
            } else if copy > 0 || chance(reorder, rng) {
                around(delay * 2, rng)
            } else {
                sent.delay
            };
            let mut bytes = bytes.clone();
            if chance(corrupt, rng) {
                bytes = corrupted(&bytes, rng);
                tell!(self, "  corrupted before n{}", core.node.0);
            }
            self.events
                .after(delay, Event::Datagram(core, (sent.source, bytes)));
        }
    }
}

pub(super) fn corrupted(bytes: &[u8], rng: &mut fastrand::Rng) -> Rc<[u8]> {
    let (mut bytes, place) = (bytes.to_vec(), rng.usize(..bytes.len()));
    match rng.u8(..4) {
        0 => bytes.truncate(place),
        1 => bytes[place..]
            .iter_mut()
            .take(4)
            .for_each(|byte| *byte = rng.u8(..)),
        _ => bytes[place] ^= 1 << rng.u8(..8),
    }
    bytes.into()
}

fn open<M: DeserializeOwned>(
    bytes: &[u8],
) -> (Sender, Option<Fragment<'_>>, impl Iterator<Item = M>) {
    let datagram = Datagram::<M>::decode(bytes).expect("a node sends sound datagrams");
    let messages = datagram
        .messages
        .map(|message| message.expect("a node sends sound messages"));
    (datagram.sender, datagram.fragment, messages)
}

fn decode(bytes: &[u8], log: Option<LogId>) -> Vec<Message> {
    if log.is_none() {
        return open(bytes).2.map(Message::Control).collect();
    }
    let (_, fragment, messages) = open(bytes);
    let fragment = fragment.map(
        |Fragment {
             batch,
             offset,
             resent,
             ..
         }| Message::Fragment {
            batch,
            offset,
            resent,
        },
    );
    fragment
        .into_iter()
        .chain(messages.map(Message::Data))
        .collect()
}

/// A datagram for each of the messages that [`decode`] finds, so that each can have its own fate.
fn split(bytes: &[u8], log: Option<LogId>) -> Vec<Rc<[u8]>> {
    fn of<M: Serialize + DeserializeOwned>(bytes: &[u8]) -> Vec<Rc<[u8]>> {
        let (sender, fragment, messages) = open::<M>(bytes);
        let fragment =
            fragment.map(|piece| [&sender.fragment_header(&piece, &[]), piece.bytes].concat());
        let messages = messages.map(|message| {
            let mut encoded = BytesMut::new();
            wire::put(&mut encoded, &message);
            [&sender.header(&encoded), &encoded[..]].concat()
        });
        fragment.into_iter().chain(messages).map(Rc::from).collect()
    }
    if log.is_some() {
        of::<Data>(bytes)
    } else {
        of::<Control>(bytes)
    }
}
