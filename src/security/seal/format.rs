//! The bytes of a sealed datagram. Numbers are little-endian.
//!
//! ```text
//! 0      1      2        6          18        26
//! | 0xA5 | kind | key id | start id | counter | body, encrypted ... | tag (16 bytes) |
//! ```
//!
//! The body is a datagram as it would travel in the clear, or a [`Handshake`]:
//!
//! ```text
//! 0       1           9        17           25
//! | flags | challenge | answer | group edge |
//! ```

use std::net::{IpAddr, SocketAddr};

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::security::KeyId;
use crate::wire::datagram;

pub const HEADER_BYTES: usize = size_of::<RawHeader>();
pub const TAG_BYTES: usize = 16;
/// How much longer sealing makes a datagram.
pub const SEAL_BYTES: usize = HEADER_BYTES + TAG_BYTES;
/// The most multicast groups of one socket.
pub const MAX_GROUPS: usize = 2;

/// No datagram in the clear starts with this byte.
const MAGIC: u8 = 0xA5;
const HAS_CHALLENGE: u8 = 1;
const HAS_ANSWER: u8 = 2;
const IS_FIRST_ANSWER: u8 = 4;

// So a challenge is never larger than the datagram that provokes it.
const _: () = assert!(size_of::<RawHandshake>() <= datagram::HEADER_BYTES);

/// The random value that a socket draws each time it is opened. All its keys depend on it.
pub type StartId = [u8; 12];

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawHeader {
    magic: u8,
    kind: u8,
    key: [u8; 4],
    start: StartId,
    counter: U64,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHandshake {
    flags: u8,
    challenge: U64,
    answer: U64,
    group_edge: U64,
}

/// Whether a datagram claims to be sealed.
#[inline]
pub fn is_sealed(datagram: &[u8]) -> bool {
    datagram.first() == Some(&MAGIC)
}

/// An address as it goes into keys and tags: IPv6 or IPv4-mapped, and the port.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AddressBytes(pub [u8; 18]);

impl From<SocketAddr> for AddressBytes {
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut bytes = [0; 18];
        bytes[..16].copy_from_slice(&ip.octets());
        bytes[16..].copy_from_slice(&address.port().to_le_bytes());
        Self(bytes)
    }
}

/// What a datagram holds, and where it went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A handshake, to one socket.
    Handshake,
    /// A datagram to one socket.
    Unicast,
    /// A datagram to the group at this place in the socket's list.
    Group(usize),
}

impl Kind {
    /// Which of a sender's streams of counters it belongs to: 0 for unicast, and then the groups.
    pub fn channel(self) -> usize {
        match self {
            Self::Handshake | Self::Unicast => 0,
            Self::Group(place) => place + 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub key: KeyId,
    pub start: StartId,
    pub counter: u64,
}

impl Header {
    /// `None` unless the datagram has a known kind, and room for a header and a tag.
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let (raw, rest) = RawHeader::ref_from_prefix(datagram).ok()?;
        let kind = match usize::from(raw.kind) {
            0 => Kind::Handshake,
            1 => Kind::Unicast,
            group if group - 2 < MAX_GROUPS => Kind::Group(group - 2),
            _ => return None,
        };
        (raw.magic == MAGIC && rest.len() >= TAG_BYTES).then_some(Self {
            kind,
            key: KeyId(raw.key),
            start: raw.start,
            counter: raw.counter.get(),
        })
    }

    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        zerocopy::transmute!(RawHeader {
            magic: MAGIC,
            kind: match self.kind {
                Kind::Handshake => 0,
                Kind::Unicast => 1,
                Kind::Group(place) => 2 + place as u8,
            },
            key: self.key.0,
            start: self.start,
            counter: self.counter.into(),
        })
    }
}

/// A challenge, an answer, or both. All have one size, so an answer amplifies nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handshake {
    /// A number that the sender has not asked for before.
    pub challenge: Option<u64>,
    pub answer: Option<Answer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub challenge: u64,
    /// The counter of the sender's next datagram to a group.
    pub group_edge: u64,
    /// This start has never answered this address before, so nobody there can have accepted any of
    /// its datagrams. Otherwise only those after the answer are known to be new.
    pub is_first: bool,
}

impl Handshake {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let raw = RawHandshake::read_from_bytes(body).ok()?;
        let has = |flag| raw.flags & flag != 0;
        Some(Self {
            challenge: has(HAS_CHALLENGE).then_some(raw.challenge.get()),
            answer: has(HAS_ANSWER).then_some(Answer {
                challenge: raw.answer.get(),
                group_edge: raw.group_edge.get(),
                is_first: has(IS_FIRST_ANSWER),
            }),
        })
    }

    pub fn encode(&self) -> [u8; size_of::<RawHandshake>()] {
        let (challenge, answer) = (self.challenge, self.answer);
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        zerocopy::transmute!(RawHandshake {
            flags: flag(challenge.is_some(), HAS_CHALLENGE)
                | flag(answer.is_some(), HAS_ANSWER)
                | flag(answer.is_some_and(|it| it.is_first), IS_FIRST_ANSWER),
            challenge: challenge.unwrap_or(0).into(),
            answer: answer.map_or(0, |it| it.challenge).into(),
            group_edge: answer.map_or(0, |it| it.group_edge).into(),
        })
    }
}
