//! Seals the datagrams of one socket, and opens those that come to it. No I/O: the runtime, the
//! simulator and `htp doctor` drive the same code.
//!
//! Two invariants:
//!
//! - **No nonce repeats under a key.** Keys depend on a random id of this start, and each destination
//!   has a counter that only rises. Nothing is stored, so no copy of a disk can bring a counter back.
//! - **No datagram is accepted twice.** A sound tag shows who sealed a datagram, but not when. So a
//!   start of a peer is believed only after it has answered a new challenge. The answer says where its
//!   counters stand, and a window of counters takes over from there.
//!
//! ```text
//! a starts                                     b runs
//!    | -- challenge 1 ---------------------------> |
//!    | -- datagram ------------------------------> |  held, since a's start is unknown
//!    | <--------------- answer 1, and challenge 2 -|
//!    | -- answer 2 ------------------------------> |  the datagram is released
//! ```

mod cipher;
mod endpoint;
mod format;
mod held;
mod peers;
mod refusal;
#[cfg(test)]
mod tests;
mod visitor;
mod window;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use self::cipher::Cipher;
pub use self::endpoint::Endpoint;
use self::endpoint::{Outlet, Own};
use self::format::{AddressBytes, Answer, Handshake, MAX_GROUPS, TAG_BYTES};
pub use self::format::{HEADER_BYTES, Header, Kind, SEAL_BYTES, StartId, is_sealed};
use self::held::{Held, HeldDatagram};
use self::peers::{Peers, Session};
pub use self::refusal::{Refusal, SealCounts};
pub use self::visitor::Visitor;
use super::KeyId;
use crate::arena::Arena;
use crate::config::Plain;
use crate::protocol::{Time, Transmit};

/// A key seals 2^23 datagrams, which is QUIC's limit for AES-GCM.
pub const GENERATION_BITS: u32 = 23;
/// The least time before further datagrams make a challenge go out again.
const CHALLENGE_PAUSE: Duration = Duration::from_millis(10);

/// What a datagram turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub enum Opened<'a> {
    /// The body of a sealed datagram that is sound and new.
    Sealed(&'a [u8]),
    /// A datagram in the clear, which this node still accepts.
    Clear(&'a [u8]),
    /// A handshake, a datagram that is held, or a group's echo of this socket's own.
    Nothing,
    /// It is counted and dropped.
    Refused(Refusal),
}

/// After [`Sealer::open`] and [`Sealer::greet`], its driver must empty [`Sealer::pop_handshake`] and
/// [`Sealer::pop_released`].
pub struct Sealer {
    own: Own,
    /// The cipher of each group. The groups share a counter, so one number in an answer covers them.
    group_ciphers: [Option<Cipher>; MAX_GROUPS],
    next_group_counter: u64,
    peers: Peers,
    last_challenge: u64,
    held: Held,
    handshakes: VecDeque<(SocketAddr, Bytes)>,
    released: VecDeque<(SocketAddr, Vec<u8>)>,
    arena: Arena,
    counts: SealCounts,
}

impl Sealer {
    /// Draws the id of this start from the system's random numbers.
    pub fn new(endpoint: Endpoint) -> std::io::Result<Self> {
        let mut start = StartId::default();
        super::key::fill_random(&mut start)?;
        Ok(Self::with_start(endpoint, start))
    }

    /// `start` must be random, and never have been used before.
    pub fn with_start(endpoint: Endpoint, start: StartId) -> Self {
        assert!(endpoint.groups.len() <= MAX_GROUPS);
        let key_ids = endpoint.keys.accepted().map(|key| key.id()).collect();
        let [random @ .., _, _, _, _] = start;
        Self {
            own: Own {
                endpoint,
                start,
                key_ids,
            },
            group_ciphers: Default::default(),
            next_group_counter: 0,
            peers: Peers::default(),
            // Challenges count up from a random number, so no answer to an earlier start fits one.
            last_challenge: u64::from_le_bytes(random),
            held: Held::default(),
            handshakes: VecDeque::new(),
            released: VecDeque::new(),
            arena: Arena::new(256 << 10, 32),
            counts: SealCounts::default(),
        }
    }

    /// Whether the node's own datagrams are to be sealed. Nothing that it receives changes this.
    pub fn is_sealing(&self) -> bool {
        self.own.endpoint.keys.plain != Plain::Send
    }

    /// The id of the key that it seals with.
    pub fn key_id(&self) -> KeyId {
        self.own.key_ids[0]
    }

    pub fn counts(&self) -> SealCounts {
        self.counts
    }

    /// Seals one datagram for a socket or a group.
    pub fn seal(&mut self, to: SocketAddr, datagram: &[u8]) -> Bytes {
        self.outlet(to).seal_alone(datagram)
    }

    /// Seals each datagram of a send. They still are of one size, as segmentation offload needs.
    pub fn seal_transmit(&mut self, to: SocketAddr, transmit: &Transmit) -> Transmit {
        let mut out = (self.arena).take(transmit.total_len() + transmit.count() * SEAL_BYTES);
        let mut outlet = self.outlet(to);
        for parts in transmit.datagrams() {
            outlet.seal(&parts, &mut out);
        }
        Transmit::from_segments(
            transmit.to,
            out.freeze(),
            transmit.segment_len() + SEAL_BYTES,
        )
    }

    /// Challenges a peer ahead of its first datagram, which then need not wait or be lost.
    pub fn greet(&mut self, now: Time, peer: SocketAddr) {
        if self.is_sealing() && self.peers.trusted(peer.into()).session.is_none() {
            self.challenge_if_due(now, peer);
        }
    }

    /// Checks a datagram, and decrypts it in place.
    pub fn open<'a>(
        &mut self,
        now: Time,
        source: SocketAddr,
        datagram: &'a mut [u8],
    ) -> Opened<'a> {
        let opened = match (is_sealed(datagram), self.own.endpoint.keys.plain) {
            (true, _) => self.open_sealed(now, source, datagram),
            (false, Plain::Send | Plain::Accept) => Ok(Opened::Clear(datagram)),
            (false, Plain::Refuse) => Err(Refusal::Clear),
        };
        opened.unwrap_or_else(|refusal| {
            self.counts.refused[refusal as usize] += 1;
            Opened::Refused(refusal)
        })
    }

    /// A sealed handshake that is to be sent, and where to.
    pub fn pop_handshake(&mut self) -> Option<(SocketAddr, Bytes)> {
        self.handshakes.pop_front()
    }

    /// The source and the body of a datagram that was held, and is now known to be new.
    pub fn pop_released(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.released.pop_front()
    }

    /// Drops the datagrams whose senders have not answered in time.
    pub fn tidy(&mut self, now: Time) {
        self.counts.refused[Refusal::Unproven as usize] += self.held.expire(now);
    }

    fn outlet(&mut self, to: SocketAddr) -> Outlet<'_> {
        if let Some(place) = (self.own.endpoint.groups.iter()).position(|group| *group == to) {
            let (counter, cipher) = (&mut self.next_group_counter, &mut self.group_ciphers[place]);
            return self.own.outlet(to, Kind::Group(place), counter, cipher);
        }
        let peer = self.peers.trusted(to.into());
        (self.own).outlet(to, Kind::Unicast, &mut peer.next_counter, &mut peer.cipher)
    }

    fn open_sealed<'a>(
        &mut self,
        now: Time,
        source: SocketAddr,
        datagram: &'a mut [u8],
    ) -> Result<Opened<'a>, Refusal> {
        let header = Header::decode(datagram).ok_or(Refusal::Forged)?;
        let from = AddressBytes::from(source);
        if header.start == self.own.start {
            let is_echo = header.kind.channel() > 0 && from == self.own.endpoint.address.into();
            return is_echo.then_some(Opened::Nothing).ok_or(Refusal::Reflected);
        }
        let (route, rest) = (
            self.own.route_here(from, &header)?,
            &mut datagram[HEADER_BYTES..],
        );
        let mut session = self.peers.session(from, &header);
        let is_sound = match &mut session {
            Some(session) => session.open(&route, &header, rest),
            None => Cipher::derive(&route, &header).open(&header, rest),
        };
        if !is_sound {
            return Err(Refusal::Forged);
        }
        let (body, is_proven) = (&rest[..rest.len() - TAG_BYTES], session.is_some());
        if session.is_some_and(|session| !session.accept(&header)) {
            return Err(Refusal::Replayed);
        }
        if header.kind == Kind::Handshake {
            let handshake = Handshake::decode(body).ok_or(Refusal::Forged)?;
            self.handle_handshake(now, source, &header, handshake, is_proven)?;
        } else if is_proven {
            return Ok(Opened::Sealed(body));
        } else {
            self.counts.refused[Refusal::Unproven as usize] += self.held.push(HeldDatagram {
                source,
                header,
                body: body.to_vec(),
                since: now,
            });
            self.challenge_if_due(now, source);
        }
        Ok(Opened::Nothing)
    }

    /// A session ends only when another answer uses up the open challenge, or with the peer's whole
    /// entry. So the answer that begins a session was made after any earlier session of that start had
    /// ended, and its edges lie above all that was accepted there.
    fn handle_handshake(
        &mut self,
        now: Time,
        source: SocketAddr,
        header: &Header,
        handshake: Handshake,
        mut is_proven: bool,
    ) -> Result<(), Refusal> {
        let from = AddressBytes::from(source);
        if let Some(answer) = handshake.answer
            && self.peers.take_challenge(from, answer.challenge)
        {
            // A replay from an earlier start also provokes a challenge. The window then stays as it is.
            if !std::mem::replace(&mut is_proven, true) {
                self.peers.trusted(from).session = Some(Box::new(Session::new(header, answer)));
            }
            self.release_held(from);
        }
        let Some(challenge) = handshake.challenge else {
            return is_proven.then_some(()).ok_or(Refusal::Unproven);
        };
        let answer = Answer {
            challenge,
            group_edge: self.next_group_counter,
            is_first: !std::mem::replace(&mut self.peers.any(from).was_answered, true),
        };
        let reply = Handshake {
            challenge: (!is_proven).then(|| self.challenge_for(now, from)),
            answer: Some(answer),
        };
        self.send_handshake(source, reply);
        Ok(())
    }

    fn release_held(&mut self, from: AddressBytes) {
        for held in self.held.take_from(from) {
            let session = self.peers.session(from, &held.header);
            match session.is_some_and(|session| session.accept(&held.header)) {
                true => self.released.push_back((held.source, held.body)),
                false => self.counts.refused[Refusal::Unproven as usize] += 1,
            }
        }
    }

    fn challenge_if_due(&mut self, now: Time, peer: SocketAddr) {
        let last = self.peers.any(peer.into()).challenged_at;
        if last.is_none_or(|sent| now - sent >= CHALLENGE_PAUSE) {
            let handshake = Handshake {
                challenge: Some(self.challenge_for(now, peer.into())),
                answer: None,
            };
            self.send_handshake(peer, handshake);
        }
    }

    /// A challenge stays the same until it is answered, so a slow answer is not outdated by a repeat.
    fn challenge_for(&mut self, now: Time, peer: AddressBytes) -> u64 {
        let peer = self.peers.any(peer);
        peer.challenged_at = Some(now);
        self.counts.challenges += 1;
        *peer.challenge.get_or_insert_with(|| {
            self.last_challenge = self.last_challenge.wrapping_add(1);
            self.last_challenge
        })
    }

    fn send_handshake(&mut self, to: SocketAddr, handshake: Handshake) {
        let peer = self.peers.any(to.into());
        let (counter, cipher) = (&mut peer.next_counter, &mut peer.cipher);
        let outlet = self.own.outlet(to, Kind::Handshake, counter, cipher);
        (self.handshakes).push_back((to, outlet.seal_alone(&handshake.encode())));
    }
}
