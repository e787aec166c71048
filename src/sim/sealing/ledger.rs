//! Checks what is sealed and what is accepted, from the bytes alone.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use crate::security::seal::{HEADER_BYTES, Header, StartId};
use crate::sim::history::{Violation, digest, ensure};
use crate::wire::NodeId;

const NONCES: &str = "no nonce repeats under one key";
const ONCE: &str = "no sealed datagram is accepted twice";

/// A sender's socket, the receiver or with `None` a group, and the digest of a body.
type Delivery = (SocketAddr, Option<NodeId>, u64);

#[derive(Default)]
pub struct Ledger {
    /// The sender, destination, start and counter of each datagram.
    counters: HashSet<(SocketAddr, SocketAddr, StartId, u64)>,
    /// The first block of the key stream of each datagram whose body is known. It repeats exactly when a
    /// key and a nonce do, however they were derived.
    key_streams: HashSet<[u8; 16]>,
    /// How often each body was sealed, and accepted. Bodies do repeat, as heartbeats do.
    sealed: HashMap<Delivery, u32>,
    accepted: HashMap<Delivery, u32>,
    /// The digests of the sealed bytes that each node has accepted, in any of its starts.
    accepted_bytes: HashSet<(NodeId, u64)>,
}

impl Ledger {
    /// `content` is the receiver, unless that is a group, and the body. A handshake has none.
    pub fn note_sealed(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        sealed: &[u8],
        content: Option<(Option<NodeId>, &[u8])>,
    ) -> Result<(), Violation> {
        let Header { start, counter, .. } = Header::decode(sealed).expect("it was just sealed");
        let is_new = self.counters.insert((from, to, start, counter));
        ensure!(is_new, NONCES, "{from} has used {counter} for {to} before");
        if let Some((receiver, body)) = content {
            let key_stream = std::array::from_fn(|at| body[at] ^ sealed[HEADER_BYTES + at]);
            let is_new = self.key_streams.insert(key_stream);
            ensure!(
                is_new,
                NONCES,
                "{from} seals for {to} with a used key stream"
            );
            *self
                .sealed
                .entry((from, receiver, digest(body)))
                .or_default() += 1;
        }
        Ok(())
    }

    /// `sealed` is the datagram as it came, unless it was held for a while.
    pub fn note_accepted(
        &mut self,
        node: NodeId,
        from: SocketAddr,
        body: &[u8],
        sealed: Option<&[u8]>,
    ) -> Result<(), Violation> {
        let body = digest(body);
        let count = |to| self.sealed.get(&(from, to, body)).copied().unwrap_or(0);
        let (allowed, id) = (count(Some(node)) + count(None), node.0);
        ensure!(
            allowed > 0,
            "only what a peer has sealed is accepted",
            "n{id} accepts what {from} has not sealed for it"
        );
        let accepted = self.accepted.entry((from, Some(node), body)).or_default();
        *accepted += 1;
        let is_new = sealed.is_none_or(|bytes| self.accepted_bytes.insert((node, digest(bytes))));
        ensure!(
            is_new && *accepted <= allowed,
            ONCE,
            "n{id} accepts a replay from {from}"
        );
        Ok(())
    }
}
