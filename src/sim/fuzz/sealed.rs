//! The target for sealed datagrams: two sockets with a key, and a script that plays the network.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::script::Script;
use crate::config::Plain;
use crate::protocol::Time;
use crate::security::seal::{Endpoint, Opened, Sealer};
use crate::security::{ClusterKey, Keyring};

/// Panics if a socket accepts a body that its peer has not sealed, or accepts one twice.
pub fn sealed(input: &[u8]) {
    play(input);
}

/// Tells how many bodies were accepted.
pub(super) fn play(input: &[u8]) -> usize {
    let (mut rig, mut script) = (Rig::new(), Script::new(input));
    rig.deliver(0, &mut input.to_vec());
    while let Some(step) = script.step(8) {
        let side = script.below(2);
        match step {
            0 | 1 => rig.seal(side, step == 1),
            2..=4 => {
                let mut datagram = rig.pick(side, &mut script);
                rig.deliver(side, &mut datagram);
            }
            5 => {
                let (mut datagram, patch) = (rig.pick(side, &mut script), script.bytes());
                let at = script.below(datagram.len() + 1);
                let end = datagram.len().min(at + usize::from(script.byte()));
                datagram.splice(at..end, patch.iter().copied());
                rig.deliver(side, &mut datagram);
            }
            6 => {
                rig.starts += 1;
                rig.sealers[side] = start(side, rig.starts);
            }
            _ => {
                rig.now = rig.now + Duration::from_millis(8 * u64::from(script.byte()));
                rig.sealers[side].tidy(rig.now);
            }
        }
    }
    rig.accepted.len()
}

struct Rig {
    sealers: [Sealer; 2],
    starts: u8,
    now: Time,
    /// All that was ever sent to each side.
    wires: [Vec<Vec<u8>>; 2],
    /// Each body is its receiver's side, and a serial number.
    sealed: BTreeSet<Vec<u8>>,
    accepted: BTreeSet<Vec<u8>>,
}

fn address(side: usize) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], side as u16))
}

fn group() -> SocketAddr {
    SocketAddr::from(([239, 0, 0, 1], 1))
}

fn start(side: usize, number: u8) -> Sealer {
    let key = |side: usize| ClusterKey::from_bytes([side as u8; 32]);
    let endpoint = Endpoint {
        keys: Arc::new(Keyring {
            key: key(side),
            other_key: Some(key(1 - side)),
            plain: Plain::Refuse,
        }),
        cluster: "fuzz".into(),
        address: address(side),
        groups: vec![group()],
        generation_bits: 1,
    };
    Sealer::with_start(endpoint, [number; 12])
}

impl Rig {
    fn new() -> Self {
        Self {
            sealers: [start(0, 0), start(1, 1)],
            starts: 1,
            now: Time(0),
            wires: Default::default(),
            sealed: BTreeSet::new(),
            accepted: BTreeSet::new(),
        }
    }

    /// The peer of `side` seals a new body for it.
    fn seal(&mut self, side: usize, to_group: bool) {
        let body = vec![side as u8, self.sealed.len() as u8];
        let to = if to_group { group() } else { address(side) };
        self.wires[side].push(self.sealers[1 - side].seal(to, &body).into());
        self.sealed.insert(body);
    }

    /// Something that was sent to a side, counting back from the latest. Now and then it is a reflection.
    fn pick(&self, side: usize, script: &mut Script<'_>) -> Vec<u8> {
        let choice = usize::from(script.byte());
        let wire = &self.wires[if choice < 240 { side } else { 1 - side }];
        let back = if choice < 128 { 0 } else { choice };
        wire.iter()
            .rev()
            .cycle()
            .nth(back)
            .cloned()
            .unwrap_or_default()
    }

    fn deliver(&mut self, side: usize, datagram: &mut [u8]) {
        let sealer = &mut self.sealers[side];
        let mut bodies = match sealer.open(self.now, address(1 - side), datagram) {
            Opened::Sealed(body) | Opened::Clear(body) => vec![body.to_vec()],
            Opened::Nothing | Opened::Refused(_) => Vec::new(),
        };
        bodies.extend(std::iter::from_fn(|| Some(sealer.pop_released()?.1)));
        for body in bodies {
            assert!(
                self.sealed.contains(&body) && body[0] == side as u8,
                "a forgery is accepted"
            );
            assert!(self.accepted.insert(body), "a replay is accepted");
        }
        self.wires[1 - side].extend(sealer.pop_handshake().map(|(_, bytes)| bytes.into()));
        assert!(
            sealer.pop_handshake().is_none(),
            "one datagram provokes two"
        );
    }
}
