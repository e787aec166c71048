//! Asks nodes for a sign of life, by UDP.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use ht_paxos::security::{KeyId, Keyring, Visitor};
use rustix::net::sockopt::{self, Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery};

use crate::peers::is_timeout;

/// How often a probe is sent before a node counts as silent.
#[derive(Clone, Copy)]
pub enum Tries {
    /// For a step of a search, where silence is expected.
    Few = 3,
    /// Where silence is a finding, which a busy moment of the node must not cause.
    Many = 8,
}

/// Sends probes, which a node answers by unicast on any of its UDP sockets:
///
/// ```text
/// probe:  "HTPPROBE" | nonce (8 bytes) | padding
/// answer: "HTPALIVE" | nonce (8 bytes) | the node's name
/// notice: "HTPKEYED" | nonce (8 bytes) | the id of the node's key (4 bytes)
/// ```
///
/// A node that refuses traffic in the clear sends the notice for a probe that is not sealed.
pub struct Prober {
    socket: UdpSocket,
    target: SocketAddr,
    visitor: Option<Mutex<Visitor>>,
    demanded_key: OnceLock<KeyId>,
}

/// What it takes to seal probes for one kind of socket.
#[derive(Clone)]
pub struct Sealing<'a> {
    pub keys: Arc<Keyring>,
    pub cluster: &'a str,
    /// The groups of the nodes' sockets: on LAN 1 the log's, and on LAN 2 `votes` and `decisions`.
    pub groups: Vec<SocketAddr>,
}

impl Prober {
    /// Longer than any answer, so that a node amplifies nothing.
    const MIN_PROBE_BYTES: usize = 96;
    const WAIT: Duration = Duration::from_millis(200);

    /// Probes of `target` leave from the interface of `source`, and are never fragmented.
    pub fn new(source: Option<IpAddr>, target: SocketAddr) -> io::Result<Prober> {
        let source = source.unwrap_or(any_ip(target));
        let socket = UdpSocket::bind((source, 0))?;
        match source {
            IpAddr::V4(interface) => {
                sockopt::set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::DO)?;
                if target.ip().is_multicast() {
                    sockopt::set_ip_multicast_if(&socket, &interface)?;
                }
            }
            IpAddr::V6(_) => sockopt::set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::DO)?,
        }
        Ok(Prober {
            socket,
            target,
            visitor: None,
            demanded_key: OnceLock::new(),
        })
    }

    /// The same with sealed probes, which only a node that has the key can answer.
    pub fn sealed(
        source: Option<IpAddr>,
        target: SocketAddr,
        sealing: Sealing,
    ) -> io::Result<Prober> {
        // A seal covers the sender's address, so the choice cannot be left to each send.
        let routed = || {
            let socket = UdpSocket::bind((any_ip(target), 0))?;
            socket.connect(target)?;
            socket.local_addr().map(|address| address.ip())
        };
        let mut prober = Prober::new(Some(source.map_or_else(routed, Ok)?), target)?;
        let address = prober.socket.local_addr()?;
        let visitor = Visitor::new(sealing.keys, sealing.cluster, address, sealing.groups)?;
        prober.visitor = Some(Mutex::new(visitor));
        Ok(prober)
    }

    /// The key of a node that has turned a probe down for not being sealed. Nothing proves its word.
    pub fn demanded_key(&self) -> Option<KeyId> {
        self.demanded_key.get().copied()
    }

    /// The size of the smallest probe, as an IP packet.
    pub fn min_packet_bytes(&self) -> usize {
        self.header_bytes() + Self::MIN_PROBE_BYTES
    }

    fn header_bytes(&self) -> usize {
        let ip_bytes = if self.target.is_ipv4() { 20 } else { 40 };
        ip_bytes + 8 + self.visitor.as_ref().map_or(0, |_| Visitor::SEAL_BYTES)
    }

    fn visitor(&self) -> Option<MutexGuard<'_, Visitor>> {
        let visitor = self.visitor.as_ref()?;
        Some(visitor.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Whether the node `name` answers an IP packet of `packet_bytes`.
    pub fn reaches(&self, name: &str, packet_bytes: usize, tries: Tries) -> bool {
        self.silent([name], packet_bytes, tries)
            .is_ok_and(|silent| silent.is_empty())
    }

    /// Those of `names` that do not answer an IP packet of `packet_bytes`.
    pub fn silent<'a>(
        &self,
        names: impl IntoIterator<Item = &'a str>,
        packet_bytes: usize,
        tries: Tries,
    ) -> io::Result<BTreeSet<&'a str>> {
        let nonce = fastrand::u64(..).to_le_bytes();
        let answer_start = [*b"HTPALIVE", nonce].concat();
        let notice_start = [*b"HTPKEYED", nonce].concat();
        let mut probe = [*b"HTPPROBE", nonce].concat();
        probe.resize(packet_bytes - self.header_bytes(), 0);

        let mut silent = BTreeSet::from_iter(names);
        for _ in 0..tries as usize {
            let sealed = self.visitor().map(|mut it| it.seal(self.target, &probe));
            (self.socket).send_to(sealed.as_ref().unwrap_or(&probe), self.target)?;
            let deadline = Instant::now() + Self::WAIT;
            while let Some(answers) = self.receive(deadline)? {
                for answer in answers {
                    if let Some(name) = answer.strip_prefix(answer_start.as_slice()) {
                        silent.remove(str::from_utf8(name).unwrap_or_default());
                    } else if let Some(&[a, b, c, d]) = answer.strip_prefix(notice_start.as_slice())
                    {
                        self.demanded_key.get_or_init(|| KeyId([a, b, c, d]));
                    }
                }
                let is_turned_down =
                    self.demanded_key().is_some() && !self.target.ip().is_multicast();
                if silent.is_empty() || is_turned_down {
                    return Ok(silent);
                }
            }
        }
        Ok(silent)
    }

    /// What the next datagram brings, or `None` at the deadline.
    fn receive(&self, deadline: Instant) -> io::Result<Option<Vec<Vec<u8>>>> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(None);
        }
        self.socket.set_read_timeout(Some(left))?;
        let mut buffer = [0; Self::MIN_PROBE_BYTES + Visitor::SEAL_BYTES];
        match self.socket.recv_from(&mut buffer) {
            Ok((length, source)) => match self.visitor() {
                Some(mut it) => it
                    .receive(&self.socket, source, &mut buffer[..length])
                    .map(Some),
                None => Ok(Some(vec![buffer[..length].to_vec()])),
            },
            Err(error) if is_timeout(&error) => Ok(None),
            // The kernel's clean-up of the ring that checked io_uring does this, with no signal.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => self.receive(deadline),
            Err(error) => Err(error),
        }
    }
}

/// The wildcard address of the target's family.
fn any_ip(target: SocketAddr) -> IpAddr {
    match target {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
