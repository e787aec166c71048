//! Somebody on both LANs who has no key. They see every datagram, and can send any bytes from any
//! address, at once or much later.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;

use super::socket;
use crate::config::Plain;
use crate::security::seal::{Endpoint, GENERATION_BITS, Header, Kind, Sealer, is_sealed};
use crate::security::{ClusterKey, Keyring};
use crate::sim::events::{CoreId, Event, between, chance, pick, us};
use crate::sim::net::{self, Parcel, corrupted};
use crate::sim::tally::Tally;
use crate::sim::world::World;

/// How many datagrams are kept for each core.
const TAPE_LEN: usize = 48;

pub struct Outsider {
    rng: Rng,
    /// The chance that a datagram sets off an attack.
    zeal: f64,
    /// In the order sent: each handshake, the few datagrams after it, and a few others.
    tapes: BTreeMap<CoreId, Vec<Parcel>>,
    after_handshake: u8,
    /// A body to forge with. No real outsider knows one, but it makes the best forgery.
    body: Rc<[u8]>,
}

impl Outsider {
    pub fn new(mut rng: Rng) -> Self {
        Self {
            zeal: pick(&[0.005, 0.03, 0.15], &mut rng),
            rng,
            tapes: BTreeMap::new(),
            after_handshake: 0,
            body: Rc::new([]),
        }
    }

    pub fn learn(&mut self, body: &Rc<[u8]>) {
        self.body = body.clone();
    }

    fn record(&mut self, to: CoreId, parcel: &Parcel) {
        if Header::decode(&parcel.1).is_some_and(|header| header.kind == Kind::Handshake) {
            self.after_handshake = 8;
        }
        self.after_handshake = self.after_handshake.saturating_sub(1);
        if self.after_handshake > 0 || chance(0.02, &mut self.rng) {
            let tape = self.tapes.entry(to).or_default();
            if tape.len() == TAPE_LEN {
                tape.remove(self.rng.usize(..TAPE_LEN));
            }
            tape.push(parcel.clone());
        }
    }
}

impl World {
    /// The outsider sees a datagram that is on its way to a core.
    pub(in crate::sim) fn eavesdrop(&mut self, from: CoreId, to: CoreId, parcel: Parcel) {
        let Some(sealing) = self.sealing.as_mut().filter(|_| is_sealed(&parcel.1)) else {
            return;
        };
        let outsider = &mut sealing.outsider;
        outsider.record(to, &parcel);
        if !chance(outsider.zeal, &mut outsider.rng) {
            return;
        }
        let (rng, receiver) = (&mut outsider.rng, &self.nodes[to.node.index()]);
        let other = &self.nodes[rng.usize(..self.nodes.len())];
        let other_core = CoreId {
            node: other.id,
            index: rng.u16(..other.cores.len() as u16),
        };
        let (source, bytes) = parcel;
        let (target, parcel) = match rng.u8(..40) {
            0 => return self.replay_to(to),
            1..8 => (to, (source, corrupted(&bytes, rng))),
            8..12 => (from, (receiver.address, bytes)),
            12..16 => (other_core, (source, bytes)),
            16..20 => (to, (other.address, bytes)),
            20..24 => (to, (net::address(from.node, source.port() + 1), bytes)),
            24..28 if receiver.rollout.refuses_clear() => (to, (source, outsider.body.clone())),
            28..30 => {
                // With a key of its own, or from another cluster that has this one's first key.
                let (key, cluster) = pick(&[(9, self.cluster.name.as_str()), (1, "other")], rng);
                let log = receiver.cores[usize::from(to.index)].log;
                let endpoint = Endpoint {
                    keys: Arc::new(Keyring {
                        key: ClusterKey::from_bytes([key; 32]),
                        other_key: None,
                        plain: Plain::Refuse,
                    }),
                    cluster: cluster.into(),
                    address: socket(source, log),
                    groups: Vec::new(),
                    generation_bits: GENERATION_BITS,
                };
                let mut sealer = Sealer::with_start(endpoint, std::array::from_fn(|_| rng.u8(..)));
                let forged = sealer.seal(socket(receiver.address, log), &outsider.body);
                (to, (source, Rc::from(&forged[..])))
            }
            // The copy may come first, and the original may be lost: then it is a delay.
            _ => (to, (source, bytes)),
        };
        let delay = between(us(5), us(2_000_000), rng);
        self.events.after(delay, Event::Datagram(target, parcel));
        self.tally.bump(Tally::Attacks);
    }

    /// The outsider plays to a core all that it has kept for it, from any start of either side.
    pub(super) fn replay_to(&mut self, core: CoreId) {
        let Some(sealing) = &mut self.sealing else {
            return;
        };
        let Outsider { rng, tapes, .. } = &mut sealing.outsider;
        let mut delay = between(us(5), us(50_000), rng);
        for parcel in tapes.get(&core).into_iter().flatten() {
            delay += between(us(5), us(500), rng);
            self.events
                .after(delay, Event::Datagram(core, parcel.clone()));
            self.tally.bump(Tally::Attacks);
        }
    }
}
