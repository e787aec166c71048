//! The UDP side of a replica (LAN 1) or of the ordering core (LAN 2).
//!
//! Nothing queues here. A datagram goes to the kernel in the turn that made it, in order, or is
//! dropped and counted; the protocol repeats what matters.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::ops::Range;
use std::rc::Rc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use socket2::Socket;

use super::NodeError;
use super::station::Machine;
use super::stats::{LanStats, STRANGERS};
use super::token::{Port, What};
use crate::config::Tuning;
use crate::io::socket::{self, UdpOptions};
use crate::io::{BufferGroup, Burst, Packet};
use crate::protocol::{Dest, Time, Transmit};
use crate::wire::NodeId;

const PROBE: &[u8] = b"HTPPROBE";
const PROBE_REPLY: &[u8] = b"HTPALIVE";
const PROBE_MIN_BYTES: usize = 96;
const PROBE_NONCE_BYTES: usize = 8;
/// A peer that was silent for this long may be dead.
const SILENCE: Duration = Duration::from_secs(1);
/// How long sends do without an offload that has failed.
const FALLBACK: Duration = Duration::from_secs(10);
/// Below this, pinning pages costs more than copying them.
const ZERO_COPY_MIN_BYTES: usize = 4096;

/// A multicast group that a LAN sends to.
pub struct Group {
    pub dest: Dest,
    pub address: SocketAddrV4,
    /// Whether this node receives it too.
    pub join: bool,
}

/// A LAN's sockets. They are bound before any core starts, so a taken port fails the start.
pub struct Sockets {
    address: SocketAddr,
    unicast: Socket,
    twin: Socket,
    joined: Vec<Socket>,
    groups: Vec<Group>,
}

impl Sockets {
    pub fn bind(
        address: SocketAddr,
        groups: Vec<Group>,
        tuning: &Tuning,
    ) -> Result<Self, NodeError> {
        let options = UdpOptions {
            buffer_bytes: tuning.socket_buffer as usize,
            gro: tuning.offload,
        };
        let bound = socket::unicast(address, options);
        let (unicast, twin) = bound.map_err(NodeError::no_port("UDP", address))?;
        let mut joined = Vec::new();
        for group in &groups {
            let IpAddr::V4(interface) = address.ip() else {
                return Err(NodeError::config(format!(
                    "multicast needs IPv4, but this node's address is {address}; \
                     give it an IPv4 address, or leave [multicast] out"
                )));
            };
            let failed =
                || NodeError::cannot(format!("use group {} on {interface}", group.address));
            socket::send_to_groups(&unicast, interface).map_err(failed())?;
            if group.join {
                joined.push(socket::group(group.address, interface, options).map_err(failed())?);
            }
        }
        Ok(Self {
            address,
            unicast,
            twin,
            joined,
            groups,
        })
    }
}

/// Where the other nodes are on one LAN.
pub struct Addresses {
    /// By node. A name that is not resolved yet has none.
    pub known: Vec<Option<SocketAddr>>,
    /// What the resolver finds later.
    pub found: Receiver<(NodeId, SocketAddr)>,
}

#[derive(Clone, Copy, Default)]
struct Peer {
    address: Option<SocketAddr>,
    heard: Option<Time>,
}

pub struct Lan {
    name: String,
    address: SocketAddr,
    socket: Rc<Socket>,
    /// Sends to silent peers. Datagrams for a dead host wait seconds for an answer to ARP, and
    /// would fill the buffer that the living need.
    twin: Rc<Socket>,
    groups: Vec<Group>,
    peers: Vec<Peer>,
    found: Receiver<(NodeId, SocketAddr)>,
    /// From when on segmentation may be used.
    segment_from: Time,
    /// From when on zero copy may be used.
    zero_copy_from: Time,
    /// The counters of [`STRANGERS`], as last seen.
    stranger_counts: [u64; STRANGERS.len()],
    pub stats: LanStats,
}

impl Lan {
    /// Starts to receive. `name` is the node's, for answers to probes.
    pub fn open(
        name: &str,
        sockets: Sockets,
        addresses: Addresses,
        tuning: &Tuning,
        buffers: &Rc<BufferGroup>,
        port: &mut Port<'_>,
    ) -> Self {
        let socket = Rc::new(sockets.unicast);
        for socket in sockets
            .joined
            .into_iter()
            .map(Rc::new)
            .chain([socket.clone()])
        {
            port.ring
                .receive_packets(port.token(What::Datagrams), socket, buffers.clone());
        }
        let from = |allowed| if allowed { Time(0) } else { Time::NEVER };
        let mut lan = Self {
            name: name.into(),
            address: sockets.address,
            socket,
            twin: Rc::new(sockets.twin),
            groups: sockets.groups,
            peers: vec![Peer::default(); addresses.known.len()],
            found: addresses.found,
            segment_from: from(tuning.offload),
            zero_copy_from: from(tuning.zero_copy),
            stranger_counts: Default::default(),
            stats: LanStats::default(),
        };
        for (node, address) in (0..).map(NodeId).zip(addresses.known) {
            address
                .into_iter()
                .for_each(|address| lan.locate(node, address));
        }
        lan
    }

    pub fn receive(&mut self, packet: &Packet, machine: &mut impl Machine, now: Time) {
        let Some((source, datagrams)) = packet.open() else {
            self.stats.truncated += 1;
            return;
        };
        for datagram in datagrams {
            if datagram.len() >= PROBE_MIN_BYTES && datagram.starts_with(PROBE) {
                self.answer_probe(datagram, source);
            } else if let Some(node) = machine.handle_datagram(now, datagram) {
                self.peers[node.index()].heard = Some(now);
                self.locate(node, source);
            } else {
                for (kind, (counter, _)) in STRANGERS.iter().enumerate() {
                    let count = machine.counters().get(*counter);
                    if std::mem::replace(&mut self.stranger_counts[kind], count) != count {
                        self.stats.strangers[kind] = Some((source, now));
                    }
                }
            }
        }
    }

    pub fn send(&mut self, transmit: Transmit, port: &mut Port<'_>, now: Time) {
        let to = match transmit.to {
            Dest::Node(node) => self.peers[node.index()].address,
            dest => self
                .groups
                .iter()
                .find(|it| it.dest == dest)
                .map(|it| it.address.into()),
        };
        let all = 0..transmit.count();
        match to {
            Some(to) => self.send_part(transmit, all, to, port, now),
            None => self.stats.unsent += all.len() as u64,
        }
    }

    /// Repeats a failed send if an offload may have been at fault, and counts it as lost otherwise.
    pub fn unsent(&mut self, burst: Burst, error: &io::Error, port: &mut Port<'_>, now: Time) {
        use libc::{EINVAL, EIO, EMSGSIZE, ENOBUFS, ENOMEM, EOPNOTSUPP};
        match error.raw_os_error() {
            Some(EINVAL | EMSGSIZE | ENOBUFS | ENOMEM | EOPNOTSUPP) if burst.zero_copy => {
                self.zero_copy_from = now + FALLBACK;
            }
            // A route that leads nowhere gives these too, and must not cost the living their GSO.
            Some(EINVAL | EIO | EMSGSIZE | EOPNOTSUPP)
                if burst.datagrams.len() > 1 && !self.is_silent(burst.transmit.to, now) =>
            {
                self.segment_from = now + FALLBACK;
            }
            _ => return self.stats.unsent += burst.datagrams.len() as u64,
        }
        self.stats.fallbacks += 1;
        self.send_part(burst.transmit, burst.datagrams, burst.to, port, now);
    }

    /// Takes up the addresses that the resolver has found.
    pub fn tidy(&mut self) {
        while let Ok((node, address)) = self.found.try_recv() {
            self.locate(node, address);
        }
    }

    fn send_part(
        &mut self,
        transmit: Transmit,
        part: Range<usize>,
        to: SocketAddr,
        port: &mut Port<'_>,
        now: Time,
    ) {
        let mut step = if now >= self.segment_from {
            part.len()
        } else {
            1
        };
        let pinnable = step.min(pinnable_datagrams(transmit.segment_len()));
        let zero_copy = now >= self.zero_copy_from
            && transmit.total_len().min(pinnable * transmit.segment_len()) >= ZERO_COPY_MIN_BYTES;
        if zero_copy {
            step = pinnable;
        }
        let socket = if self.is_silent(transmit.to, now) {
            &self.twin
        } else {
            &self.socket
        };
        let starts = part.clone().step_by(step);
        for (transmit, start) in std::iter::repeat_n(transmit, starts.len()).zip(starts) {
            let datagrams = start..part.end.min(start + step);
            self.stats.segmented_sends += u64::from(datagrams.len() > 1);
            self.stats.zero_copy_sends += u64::from(zero_copy);
            let burst = Burst {
                transmit,
                datagrams,
                to,
                zero_copy,
            };
            port.ring
                .send_burst(port.token(What::Datagrams), socket.clone(), burst);
        }
    }

    fn is_silent(&self, dest: Dest, now: Time) -> bool {
        let Dest::Node(node) = dest else { return false };
        self.peers[node.index()]
            .heard
            .is_none_or(|heard| now - heard >= SILENCE)
    }

    fn locate(&mut self, node: NodeId, address: SocketAddr) {
        if self.peers[node.index()].address.replace(address) == Some(address) {
            return;
        }
        let (theirs, ours) = (address.ip(), self.address.ip());
        let same_host = theirs == ours || (theirs.is_loopback() && ours.is_loopback());
        if same_host && !self.groups.is_empty() {
            // If this fails, the protocol finds multicast lost and goes on by unicast.
            let _ = self.socket.set_multicast_loop_v4(true);
        }
    }

    /// Answers `htp doctor`. The answer is no larger than the probe, so it amplifies nothing.
    fn answer_probe(&self, probe: &[u8], source: SocketAddr) {
        let nonce = &probe[PROBE.len()..][..PROBE_NONCE_BYTES];
        let mut reply = [PROBE_REPLY, nonce, self.name.as_bytes()].concat();
        reply.truncate(probe.len());
        socket::send_or_drop(&self.twin, &reply, Some(source));
    }
}

/// How many datagrams a zero-copy send takes. A packet holds 17 pieces of pages: each datagram
/// needs two and one more for each page that it crosses, and four are kept for the ends.
fn pinnable_datagrams(segment_len: usize) -> usize {
    const PAGE_BYTES: usize = 4096;
    13 * PAGE_BYTES / (2 * PAGE_BYTES + segment_len)
}
