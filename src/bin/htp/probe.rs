//! Asks nodes for a sign of life, by UDP.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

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
/// ```
pub struct Prober {
    socket: UdpSocket,
    target: SocketAddr,
}

impl Prober {
    /// Longer than any answer, so that a node amplifies nothing.
    const MIN_PROBE_BYTES: usize = 96;
    const WAIT: Duration = Duration::from_millis(200);

    /// Probes of `target` leave from the interface of `source`, and are never fragmented.
    pub fn new(source: Option<IpAddr>, target: SocketAddr) -> io::Result<Prober> {
        let any = match target {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let source = source.unwrap_or(any);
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
        Ok(Prober { socket, target })
    }

    /// The size of the smallest probe, as an IP packet.
    pub fn min_packet_bytes(&self) -> usize {
        self.header_bytes() + Self::MIN_PROBE_BYTES
    }

    fn header_bytes(&self) -> usize {
        if self.target.is_ipv4() {
            20 + 8
        } else {
            40 + 8
        }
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
        let mut probe = [*b"HTPPROBE", nonce].concat();
        probe.resize(packet_bytes - self.header_bytes(), 0);

        let mut silent = BTreeSet::from_iter(names);
        let mut buffer = [0; Self::MIN_PROBE_BYTES];
        for _ in 0..tries as usize {
            self.socket.send_to(&probe, self.target)?;
            let deadline = Instant::now() + Self::WAIT;
            while let Some(answer) = self.receive(&mut buffer, deadline)? {
                if let Some(name) = answer.strip_prefix(answer_start.as_slice()) {
                    silent.remove(str::from_utf8(name).unwrap_or_default());
                }
                if silent.is_empty() {
                    return Ok(silent);
                }
            }
        }
        Ok(silent)
    }

    fn receive<'b>(&self, buffer: &'b mut [u8], deadline: Instant) -> io::Result<Option<&'b [u8]>> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(None);
        }
        self.socket.set_read_timeout(Some(left))?;
        match self.socket.recv(buffer) {
            Ok(length) => Ok(Some(&buffer[..length])),
            Err(error) if is_timeout(&error) => Ok(None),
            // The kernel's clean-up of the ring that checked io_uring does this, with no signal.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.receive(buffer, deadline)
            }
            Err(error) => Err(error),
        }
    }
}
