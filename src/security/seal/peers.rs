//! What a socket remembers of each address that it has sealed for, or has had a sound datagram from.
//!
//! Only a datagram that was sealed with the key makes an entry, but it may be a replay. So addresses
//! that have neither answered a challenge nor been sent to compete only with each other for room.

use std::collections::BTreeMap;

use super::cipher::{Cipher, Route};
use super::format::{AddressBytes, Answer, Header, MAX_GROUPS, StartId};
use super::window::Window;
use crate::membership::MAX_NODES;
use crate::protocol::Time;
use crate::security::KeyId;

/// Room for every member, and for as many earlier addresses and runs of `htp doctor`.
pub const MAX_TRUSTED: usize = 2 * MAX_NODES;
pub const MAX_UNTRUSTED: usize = 256;

pub struct Peer {
    /// The counter of the next datagram to it.
    pub next_counter: u64,
    pub cipher: Option<Cipher>,
    /// Whether this start may have answered a challenge from this address.
    pub was_answered: bool,
    /// The challenge that it has yet to answer.
    pub challenge: Option<u64>,
    /// When it was last sent a challenge, whether or not it has answered that.
    pub challenged_at: Option<Time>,
    /// The start that answered last.
    pub session: Option<Box<Session>>,
    is_trusted: bool,
    last_use: u64,
}

/// What has come from one start of a peer since it answered a challenge.
pub struct Session {
    start: StartId,
    key: KeyId,
    /// By [`Kind::channel`](super::format::Kind::channel).
    channels: [Channel; 1 + MAX_GROUPS],
}

struct Channel {
    window: Window,
    /// Those of the last two generations seen, since datagrams overtake each other at a change.
    ciphers: Vec<Cipher>,
}

impl Session {
    /// Begins with the answer that came under `header`.
    pub fn new(header: &Header, answer: Answer) -> Self {
        let unicast_edge = if answer.is_first { 0 } else { header.counter };
        let edge = |channel| match channel {
            0 => unicast_edge,
            _ => answer.group_edge,
        };
        let mut session = Self {
            start: header.start,
            key: header.key,
            channels: std::array::from_fn(|channel| Channel {
                window: Window::from_edge(edge(channel)),
                ciphers: Vec::new(),
            }),
        };
        session.accept(header);
        session
    }

    /// Whether a header claims to be of this start.
    pub fn covers(&self, header: &Header) -> bool {
        (self.start, self.key) == (header.start, header.key)
    }

    /// Like [`Cipher::open`]. A key is kept only once it has opened a datagram.
    pub fn open(&mut self, route: &Route<'_>, header: &Header, body_and_tag: &mut [u8]) -> bool {
        let ciphers = &mut self.channels[header.kind.channel()].ciphers;
        let generation = route.generation(header);
        if let Some(cipher) = ciphers.iter().find(|it| it.generation == generation) {
            return cipher.open(header, body_and_tag);
        }
        let cipher = Cipher::derive(route, header);
        let is_sound = cipher.open(header, body_and_tag);
        if is_sound {
            ciphers.insert(
                ciphers.partition_point(|it| it.generation > generation),
                cipher,
            );
            ciphers.truncate(2);
        }
        is_sound
    }

    /// Tells whether a sound datagram is new, and from now on it is not.
    pub fn accept(&mut self, header: &Header) -> bool {
        (self.channels[header.kind.channel()].window).accept(header.counter)
    }
}

#[derive(Default)]
pub struct Peers {
    entries: BTreeMap<AddressBytes, Box<Peer>>,
    /// Above every counter that was used for an address whose entry is gone. New entries count on from
    /// here, since an address that comes back has the same key as before.
    first_counter: u64,
    uses: u64,
}

impl Peers {
    /// The session of the start that a header claims to be of.
    pub fn session(&mut self, address: AddressBytes, header: &Header) -> Option<&mut Session> {
        let session = self.entries.get_mut(&address)?.session.as_deref_mut()?;
        session.covers(header).then_some(session)
    }

    /// Tells whether this is the challenge that an address has yet to answer, and from now on it is not.
    pub fn take_challenge(&mut self, address: AddressBytes, answered: u64) -> bool {
        let open = self.entries.get_mut(&address).map(|it| &mut it.challenge);
        open.is_some_and(|open| open.take_if(|it| *it == answered).is_some())
    }

    /// The entry of an address that this node has chosen to send to, or that has answered a challenge.
    pub fn trusted(&mut self, address: AddressBytes) -> &mut Peer {
        if !self.entries.get(&address).is_some_and(|it| it.is_trusted) {
            self.make_room(true, MAX_TRUSTED);
        }
        let peer = self.touch(address);
        peer.is_trusted = true;
        peer
    }

    /// The entry of an address that a sound datagram has come from.
    pub fn any(&mut self, address: AddressBytes) -> &mut Peer {
        if !self.entries.contains_key(&address) {
            self.make_room(false, MAX_UNTRUSTED);
        }
        self.touch(address)
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    fn touch(&mut self, address: AddressBytes) -> &mut Peer {
        let peer = self.entries.entry(address).or_insert_with(|| {
            Box::new(Peer {
                next_counter: self.first_counter,
                cipher: None,
                // An answer uses a counter, so while this is 0 no entry that is gone has had one.
                was_answered: self.first_counter > 0,
                challenge: None,
                challenged_at: None,
                session: None,
                is_trusted: false,
                last_use: 0,
            })
        });
        self.uses += 1;
        peer.last_use = self.uses;
        peer
    }

    /// If `most` entries of a class are there, forgets the one that was used longest ago.
    fn make_room(&mut self, is_trusted: bool, most: usize) {
        let class = || (self.entries.iter()).filter(|(_, it)| it.is_trusted == is_trusted);
        if self.entries.len() >= most
            && class().count() >= most
            && let Some((&address, oldest)) = class().min_by_key(|(_, it)| it.last_use)
        {
            self.first_counter = self.first_counter.max(oldest.next_counter);
            self.entries.remove(&address);
        }
    }
}
