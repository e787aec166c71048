//! The datagrams with which nodes and `htp doctor` test a path.
//!
//! ```text
//! probe:  "HTPPROBE" | nonce (8 bytes) | limit (2 bytes) | zeros, up to 96 bytes or more
//! answer: "HTPALIVE" | nonce (8 bytes) | the node's name
//! notice: "HTPKEYED" | nonce (8 bytes) | the id of the node's key (4 bytes)
//! ```
//!
//! A node that refuses traffic in the clear sends the notice for a probe that is not sealed.

use crate::security::KeyId;

const PROBE: &[u8; 8] = b"HTPPROBE";
const ANSWER: &[u8; 8] = b"HTPALIVE";
const NOTICE: &[u8; 8] = b"HTPKEYED";
/// Longer than any answer, so that a node amplifies nothing.
pub const MIN_BYTES: usize = 96;

pub type Nonce = [u8; 8];

pub struct Probe {
    pub nonce: Nonce,
    /// Set by a sender whose full-size datagrams do not arrive here: the largest that does.
    pub limit: Option<u16>,
}

pub struct Answer<'a> {
    pub nonce: Nonce,
    pub name: &'a [u8],
}

impl Probe {
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let (nonce, rest) = datagram.strip_prefix(PROBE)?.split_first_chunk()?;
        let limit = u16::from_le_bytes(*rest.first_chunk()?);
        (datagram.len() >= MIN_BYTES).then_some(Self {
            nonce: *nonce,
            limit: (limit > 0).then_some(limit),
        })
    }

    pub fn encode(&self, bytes: usize) -> Vec<u8> {
        let limit = self.limit.unwrap_or(0).to_le_bytes();
        let mut datagram = [&PROBE[..], &self.nonce, &limit].concat();
        datagram.resize(bytes.max(MIN_BYTES), 0);
        datagram
    }

    /// The answer of the node called `name`.
    pub fn answer(&self, name: &str) -> Vec<u8> {
        let mut answer = [ANSWER, &self.nonce, name.as_bytes()].concat();
        answer.truncate(MIN_BYTES);
        answer
    }

    /// What a node with this key says in place of an answer.
    pub fn notice(&self, key: KeyId) -> Vec<u8> {
        [&NOTICE[..], &self.nonce, &key.0].concat()
    }
}

impl<'a> Answer<'a> {
    pub fn decode(datagram: &'a [u8]) -> Option<Self> {
        let (&nonce, name) = datagram.strip_prefix(ANSWER)?.split_first_chunk()?;
        Some(Self { nonce, name })
    }
}
