//! Watches the paths to all peers on one LAN, and judges whether enough of them work. No I/O.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::path::{Path, QUICK};
use super::probe::{Answer, Nonce, Probe};
use crate::config::Address;
use crate::protocol::{AddressBook, Time};
use crate::runtime::transport::{SendCause, SendError, Target};
use crate::wire::NodeId;

/// The pause between probes of a sound path.
const PERIOD: Duration = Duration::from_secs(2);
/// In a larger cluster the period is longer, so that it holds no more probes than this in 2 s.
const PEERS_PER_PERIOD: usize = 32;
/// How long a name may take to resolve before that is a fault.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);

/// A node that this one talks to on a LAN.
#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub node: NodeId,
    pub name: String,
    /// Its address in the membership or the cluster file.
    pub configured: Address,
    /// Whether the path to it is probed.
    pub is_watched: bool,
}

/// Peers of which this node must reach at least `count`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    /// Sorted.
    pub among: Vec<NodeId>,
    pub count: usize,
}

/// What is wrong with the path to a peer. Sizes are those of UDP payloads.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Its name has not resolved, and it has sent nothing to learn its address from.
    Unresolved,
    Refused(SendError),
    /// It is silent at this address, and this node has IPv6's loopback address. From that one the
    /// kernel sends without an error, and the receiver drops what comes.
    BeyondLoopback(SocketAddr),
    /// Nothing larger than this gets to it, at this address.
    NarrowTo(SocketAddr, usize),
    /// It says that nothing larger than this gets here.
    NarrowFrom(SocketAddr, usize),
}

/// The state of a LAN's paths. A peer that is merely silent is no fault, since it may be down.
#[derive(Debug, Default)]
pub struct Verdict {
    pub faults: Vec<(Arc<Peer>, Fault)>,
    /// The peers that are neither faulty nor silent are fewer than the node needs.
    pub cut_off: bool,
}

struct Watched {
    peer: Arc<Peer>,
    path: Path,
    since: Time,
    /// The limit that the peer's last probe told of, and until when to believe it.
    inbound_limit: Option<(usize, Time)>,
}

pub struct Paths {
    address: SocketAddr,
    /// Sorted by node.
    watched: Vec<Watched>,
    needs: Vec<Need>,
    full_bytes: usize,
    period: Duration,
    /// Tells answers to this start's probes from any others.
    salt: [u8; 4],
    next_poll: Time,
    verdict: Arc<Verdict>,
}

impl Paths {
    /// `full_bytes` is the largest datagram that the node sends.
    pub fn new(address: SocketAddr, full_bytes: usize) -> Self {
        Self {
            address,
            watched: Vec::new(),
            needs: Vec::new(),
            full_bytes,
            period: PERIOD,
            salt: fastrand::u32(..).to_le_bytes(),
            next_poll: Time(0),
            verdict: Arc::default(),
        }
    }

    /// `peers` are sorted by node. What is known of the path to one that has not changed is kept.
    pub fn set_peers(&mut self, peers: &[Peer], needs: Vec<Need>, now: Time) {
        let peers = peers.iter().filter(|peer| peer.is_watched);
        self.period = PERIOD * peers.clone().count().div_ceil(PEERS_PER_PERIOD) as u32;
        let known = self.watched.drain(..).map(|it| (it.peer.node, it));
        let mut known = BTreeMap::from_iter(known);
        for (place, peer) in peers.enumerate() {
            let first_round = now + PERIOD * (place / PEERS_PER_PERIOD) as u32;
            let same = known.remove(&peer.node).filter(|it| *it.peer == *peer);
            self.watched.push(same.unwrap_or_else(|| Watched {
                peer: Arc::new(peer.clone()),
                path: Path::new(self.full_bytes, self.period, first_round),
                since: now,
                inbound_limit: None,
            }));
        }
        self.needs = needs;
    }

    pub fn verdict(&self) -> Arc<Verdict> {
        self.verdict.clone()
    }

    /// Sends the probes that are due, and renews the verdict. `send` is given the size on the wire.
    pub fn poll(
        &mut self,
        now: Time,
        book: &AddressBook,
        mut send: impl FnMut(Probe, usize, Target) -> Result<(), SendError>,
    ) {
        if now < self.next_poll {
            return;
        }
        self.next_poll = now + QUICK;
        for (place, Watched { peer, path, .. }) in self.watched.iter_mut().enumerate() {
            let Some(address) = book.address(peer.node).filter(|_| now >= path.due()) else {
                continue;
            };
            let silent = path.is_silent() && book.is_silent(peer.node, now);
            let limit = path.limit().map(|bytes| bytes as u16);
            path.probe(now, |bytes| {
                let nonce = nonce(self.salt, place, bytes);
                send(Probe { nonce, limit }, bytes, Target { address, silent })
            });
        }
        self.verdict = Arc::new(self.judge(now, book));
    }

    pub fn handle_answer(&mut self, answer: &Answer<'_>) {
        let [a, b, c, d, salt @ ..] = answer.nonce;
        let (place, bytes) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]));
        if let Some(watched) = self.watched.get_mut(usize::from(place))
            && salt == self.salt
            && answer.name == watched.peer.name.as_bytes()
        {
            watched.path.handle_answer(bytes.into());
        }
    }

    /// Takes note of what a peer's probe says of the path from there to here.
    pub fn handle_probe(&mut self, from: NodeId, probe: &Probe, now: Time) {
        if let Ok(place) = (self.watched).binary_search_by_key(&from, |it| it.peer.node) {
            let until = now + 3 * self.period;
            self.watched[place].inbound_limit = probe.limit.map(|bytes| (bytes.into(), until));
        }
    }

    fn judge(&self, now: Time, book: &AddressBook) -> Verdict {
        let (mut faults, mut unusable) = (Vec::new(), Vec::new());
        for watched in &self.watched {
            let fault = self.fault(watched, now, book);
            if fault.is_some() || watched.path.is_silent() {
                unusable.push(watched.peer.node);
            }
            faults.extend(fault.map(|fault| (watched.peer.clone(), fault)));
        }
        let is_unmet = |Need { among, count }: &Need| {
            let lost = unusable.iter().filter(|it| among.binary_search(it).is_ok());
            among.len() - lost.count() < *count
        };
        Verdict {
            faults,
            cut_off: self.needs.iter().any(is_unmet),
        }
    }

    fn fault(&self, watched: &Watched, now: Time, book: &AddressBook) -> Option<Fault> {
        let Some(to) = book.address(watched.peer.node) else {
            return (now - watched.since >= LOOKUP_PATIENCE).then_some(Fault::Unresolved);
        };
        let beyond_loopback = self.address.is_ipv6()
            && watched.path.is_silent()
            && SendCause::of_addresses(self.address, to) == Some(SendCause::Loopback);
        let inbound = watched.inbound_limit.filter(|(_, until)| now < *until);
        (watched.path.refusal().map(Fault::Refused))
            .or(beyond_loopback.then_some(Fault::BeyondLoopback(to)))
            .or(watched.path.limit().map(|limit| Fault::NarrowTo(to, limit)))
            .or(inbound.map(|(limit, _)| Fault::NarrowFrom(to, limit)))
    }
}

/// An answer repeats only the nonce, so that says whom the probe was for and how large it was.
fn nonce(salt: [u8; 4], place: usize, bytes: usize) -> Nonce {
    let ([a, b], [c, d]) = ((place as u16).to_le_bytes(), (bytes as u16).to_le_bytes());
    let [e, f, g, h] = salt;
    [a, b, c, d, e, f, g, h]
}
