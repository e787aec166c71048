//! Remembers who has lately sent datagrams that do not fit this node's `[security]`. No I/O.
//!
//! Anyone can send such a datagram under any address. So this only ever leads to a warning.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::Peer;
use crate::protocol::Time;
use crate::security::seal::Refusal;
use crate::wire::NodeId;

/// A few rounds of probes, so that a lasting mismatch does not flicker.
const MEMORY: Duration = Duration::from_secs(6);

/// A sender whose datagrams do not fit.
#[derive(Clone, Debug)]
pub struct Mismatch {
    /// The member that has the address, if any.
    pub node: Option<String>,
    pub source: SocketAddr,
    pub refusal: Refusal,
}

/// The latest for each peer, and one for all strangers together.
#[derive(Default)]
pub struct Mismatches(BTreeMap<Option<NodeId>, (SocketAddr, Refusal, Time)>);

impl Mismatches {
    pub fn note(&mut self, peer: Option<NodeId>, source: SocketAddr, refusal: Refusal, now: Time) {
        // A sound network has these too: it duplicates, and delays beyond a restart.
        if !matches!(refusal, Refusal::Replayed | Refusal::Unproven) {
            self.0.insert(peer, (source, refusal, now));
        }
    }

    pub fn tidy(&mut self, now: Time) {
        self.0.retain(|_, (.., when)| now - *when < MEMORY);
    }

    /// `peers` are sorted by node.
    pub fn list(&self, peers: &[Peer]) -> Vec<Mismatch> {
        let name = |node| {
            let place = peers.binary_search_by_key(&node, |it| it.node).ok()?;
            Some(peers[place].name.clone())
        };
        let all = self.0.iter().map(|(peer, &(source, refusal, _))| Mismatch {
            node: peer.and_then(name),
            source,
            refusal,
        });
        all.collect()
    }
}
