//! Where each peer is reached on one LAN, and when it was last heard there.
//!
//! The latest news wins, be it from the resolver or from a datagram of the peer's admitted start. A
//! datagram of any other copy of the peer must not count: it would draw the original's traffic away.

use std::net::SocketAddr;
use std::time::Duration;

use super::Time;
use crate::wire::NodeId;

/// A peer that was silent for this long may be dead.
const SILENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Entry {
    address: Option<SocketAddr>,
    heard: Option<Time>,
}

/// What a core made of a datagram's sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    /// It is not trusted, or not yet.
    Stranger,
    /// It is a trusted peer.
    Peer,
    /// It is a trusted peer, which is reached at the datagram's source from now on.
    MovedPeer,
}

/// The addresses of a core's peers.
#[derive(Default)]
pub struct AddressBook(Vec<Entry>);

impl AddressBook {
    /// Where a peer is reached. A name that is not resolved yet has no address.
    pub fn address(&self, node: NodeId) -> Option<SocketAddr> {
        self.0.get(node.index())?.address
    }

    /// The peer that is reached at this address. A node may have taken over that of a removed one.
    pub fn node_at(&self, address: SocketAddr) -> Option<NodeId> {
        let index = self.0.iter().rposition(|it| it.address == Some(address))?;
        Some(NodeId(index as u16))
    }

    /// Whether the peer has been silent for so long that it may be dead.
    pub fn is_silent(&self, node: NodeId, now: Time) -> bool {
        let heard = self.0.get(node.index()).and_then(|it| it.heard);
        heard.is_none_or(|heard| now - heard >= SILENCE)
    }

    /// The peer is reached at `address` from now on. Returns whether that is a change.
    pub fn locate(&mut self, node: NodeId, address: SocketAddr) -> bool {
        self.entry(node).address.replace(address) != Some(address)
    }

    /// A trusted datagram of the peer came from `source`.
    pub(super) fn hear(&mut self, node: NodeId, source: SocketAddr, now: Time) -> Heard {
        self.entry(node).heard = Some(now);
        match self.locate(node, source) {
            true => Heard::MovedPeer,
            false => Heard::Peer,
        }
    }

    fn entry(&mut self, node: NodeId) -> &mut Entry {
        super::row(&mut self.0, node)
    }
}
