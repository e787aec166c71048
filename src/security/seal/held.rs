//! Sound datagrams that wait while their sender is challenged.
//!
//! To drop them would be safe, but each start would then wait for the protocol to repeat itself.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::format::{AddressBytes, Header};
use crate::protocol::Time;

const MAX_DATAGRAMS: usize = 256;
pub const MAX_BYTES: usize = 512 << 10;
const PATIENCE: Duration = Duration::from_secs(1);

pub struct HeldDatagram {
    pub source: SocketAddr,
    pub header: Header,
    pub body: Vec<u8>,
    pub since: Time,
}

/// Oldest first. The methods that drop datagrams tell how many.
#[derive(Default)]
pub struct Held {
    datagrams: VecDeque<HeldDatagram>,
    bytes: usize,
}

impl Held {
    pub fn push(&mut self, datagram: HeldDatagram) -> u64 {
        self.bytes += datagram.body.len();
        self.datagrams.push_back(datagram);
        self.drop_while(|held| held.datagrams.len() > MAX_DATAGRAMS || held.bytes > MAX_BYTES)
    }

    pub fn expire(&mut self, now: Time) -> u64 {
        self.drop_while(|held| now - held.datagrams[0].since >= PATIENCE)
    }

    /// Takes out all that came from one address.
    pub fn take_from(&mut self, address: AddressBytes) -> VecDeque<HeldDatagram> {
        let is_from = |it: &HeldDatagram| address == it.source.into();
        let (taken, rest) = self.datagrams.drain(..).partition(is_from);
        self.datagrams = rest;
        self.bytes = self.datagrams.iter().map(|it| it.body.len()).sum();
        taken
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn drop_while(&mut self, must_drop: impl Fn(&Self) -> bool) -> u64 {
        let mut dropped = 0;
        while !self.datagrams.is_empty() && must_drop(self) {
            self.bytes -= self.datagrams.pop_front().map_or(0, |it| it.body.len());
            dropped += 1;
        }
        dropped
    }
}
