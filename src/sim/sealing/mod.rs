//! Runs with `[security]`: each core has the real [`Sealer`], an outsider is on both LANs, and an
//! operator takes the cluster through the stages of turning security on and of replacing the key.

mod ledger;
mod outsider;

use std::net::{Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;

use self::ledger::Ledger;
use self::outsider::Outsider;
use super::events::{CoreId, pick};
use super::history::{Violation, ensure};
use super::net::{self, Parcel};
use super::node::name;
use super::tally::Tally;
use super::trace::tell;
use super::world::World;
use crate::config::Plain;
use crate::protocol::{Dest, Time};
use crate::security::seal::{Endpoint, GENERATION_BITS, Opened, Refusal, SEAL_BYTES, Sealer};
use crate::security::{ClusterKey, Keyring};
use crate::wire::{LogId, NodeId};

/// What the cluster file says, in the order in which an operator goes through it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rollout {
    /// It has no `[security]`.
    Off,
    /// `plain = "send"`.
    Send,
    /// `plain = "accept"`.
    Accept,
    /// The old key alone.
    OldKey,
    /// The old key, and the new one as `other_key`.
    NewKeyAccepted,
    /// The new key, and the old one as `other_key`.
    OldKeyAccepted,
    /// The new key alone.
    NewKey,
}

impl Rollout {
    const ALL: [Self; 7] = [
        Self::Off,
        Self::Send,
        Self::Accept,
        Self::OldKey,
        Self::NewKeyAccepted,
        Self::OldKeyAccepted,
        Self::NewKey,
    ];

    fn keyring(self) -> Option<Arc<Keyring>> {
        let [old, new] = [1, 2].map(|byte| ClusterKey::from_bytes([byte; 32]));
        let (key, other_key, plain) = match self {
            Self::Off => return None,
            Self::Send => (old, None, Plain::Send),
            Self::Accept => (old, None, Plain::Accept),
            Self::OldKey => (old, None, Plain::Refuse),
            Self::NewKeyAccepted => (old, Some(new), Plain::Refuse),
            Self::OldKeyAccepted => (new, Some(old), Plain::Refuse),
            Self::NewKey => (new, None, Plain::Refuse),
        };
        Some(Arc::new(Keyring {
            key,
            other_key,
            plain,
        }))
    }

    fn refuses_clear(self) -> bool {
        self >= Self::OldKey
    }
}

pub(super) struct Sealing {
    /// The stage of the cluster file, which a node takes up when it starts.
    stage: Rollout,
    /// Cuts from that time were made to fill a datagram that had no seal.
    began_without_key: bool,
    generation_bits: u32,
    rng: Rng,
    ledger: Ledger,
    outsider: Outsider,
}

/// The address of one core's socket. The rest of the simulator has one address for a whole node.
fn socket(node: SocketAddr, log: Option<LogId>) -> SocketAddr {
    let core = log.map_or(0, |log| log.0 + 1);
    let ip = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, core, net::node_of(node).0);
    SocketAddr::from((ip, node.port()))
}

/// The reverse of [`socket`].
fn node_address(socket: SocketAddr) -> SocketAddr {
    let SocketAddr::V6(socket) = socket else {
        unreachable!("a sealer knows only the addresses of sockets");
    };
    net::address(NodeId(socket.ip().segments()[7]), socket.port())
}

fn group(dest: Dest, log: Option<LogId>) -> SocketAddr {
    let port = log.map_or(0, |log| log.0 + 1);
    SocketAddr::from(([239, 0, 0, u8::from(dest == Dest::Everyone)], port))
}

impl World {
    /// Gives a cluster that has not started yet a cluster file at this stage, and an outsider.
    pub fn use_keys(&mut self, stage: Rollout, seed: u64) {
        let mut rng = Rng::with_seed(seed);
        // From here on the cluster's limit is that of the wire, and a node with a key stays below it.
        Arc::make_mut(&mut self.cluster).limits.datagram_bytes += SEAL_BYTES;
        self.sealing = Some(Box::new(Sealing {
            stage,
            began_without_key: stage == Rollout::Off,
            generation_bits: pick(&[5, 8, GENERATION_BITS], &mut rng),
            ledger: Ledger::default(),
            outsider: Outsider::new(rng.fork()),
            rng,
        }));
    }

    /// One seed in twelve runs with keys, from any stage on. It costs about twice as much as another.
    pub(super) fn draw_keys(&mut self, mut rng: Rng) {
        if rng.u8(..12) == 0 {
            self.use_keys(pick(&Rollout::ALL[..6], &mut rng), rng.u64(..));
        }
    }

    /// Takes a rollout one step on: restarts a node that runs with the stage before, or else changes the
    /// cluster file. So no two running nodes are more than one stage apart. Tells if a step was left.
    pub fn roll(&mut self) -> bool {
        let sealing = self.sealing.as_mut().expect("the cluster uses keys");
        let behind = (self.nodes.iter()).find(|it| it.is_up() && it.rollout < sealing.stage);
        if let Some(node) = behind.map(|node| node.id) {
            self.crash(node);
            self.start(node);
        } else if let Some(&next) = Rollout::ALL.get(sealing.stage as usize + 1) {
            sealing.stage = next;
            tell!(self, "THE CLUSTER FILE goes to stage {next:?}");
            self.tally.bump(Tally::RolloutStages);
        } else {
            return false;
        }
        true
    }

    /// A node that starts reads the cluster file.
    pub(super) fn read_keys(&mut self, id: NodeId) {
        let Some(sealing) = &self.sealing else { return };
        let node = &mut self.nodes[id.index()];
        node.rollout = sealing.stage;
        let limits = &mut Arc::make_mut(&mut node.setup.cluster).limits;
        limits.seal_bytes = if node.rollout == Rollout::Off {
            0
        } else {
            SEAL_BYTES
        };
        limits.datagram_bytes = self.cluster.limits.datagram_bytes - limits.seal_bytes;
    }

    /// Gives a new core its sealer. The outsider tries on it what its predecessors were sent.
    pub(super) fn open_socket(&mut self, id: CoreId) {
        let node = &mut self.nodes[id.node.index()];
        let Some((sealing, keys)) = self.sealing.as_mut().zip(node.rollout.keyring()) else {
            return;
        };
        let core = &mut node.cores[usize::from(id.index)];
        let groups: &[Dest] = match core.log {
            Some(_) => &[Dest::Replicas],
            None => &[Dest::Sequencers, Dest::Everyone],
        };
        let endpoint = Endpoint {
            keys,
            cluster: self.cluster.name.clone(),
            address: socket(node.address, core.log),
            groups: groups.iter().map(|dest| group(*dest, core.log)).collect(),
            generation_bits: sealing.generation_bits,
        };
        let start = std::array::from_fn(|_| sealing.rng.u8(..));
        core.sealer = Some(Box::new(Sealer::with_start(endpoint, start)));
        self.replay_to(id);
    }

    /// Seals a datagram if its sender does that. `address` is where it goes, unless that is a group.
    pub(super) fn seal(
        &mut self,
        from: CoreId,
        (dest, address): (Dest, Option<SocketAddr>),
        plain: Rc<[u8]>,
    ) -> Rc<[u8]> {
        let node = &mut self.nodes[from.node.index()];
        let core = &mut node.cores[usize::from(from.index)];
        let sealer = core.sealer.as_mut().filter(|it| it.is_sealing());
        let Some((sealing, sealer)) = self.sealing.as_mut().zip(sealer) else {
            return plain;
        };
        let to = match address {
            Some(address) => socket(address, core.log),
            None if dest.is_group() => group(dest, core.log),
            // It has nowhere to go.
            None => return plain,
        };
        let sealed = sealer.seal(to, &plain);
        assert!(
            sealed.len() <= self.cluster.limits.datagram_bytes || sealing.began_without_key,
            "a sealed datagram over the MTU"
        );
        let (source, receiver) = (socket(node.address, core.log), address.map(net::node_of));
        let noted = (sealing.ledger).note_sealed(source, to, &sealed, Some((receiver, &plain)));
        sealing.outsider.learn(&plain);
        self.note(noted);
        self.tally.bump(Tally::DatagramsSealed);
        Rc::from(&sealed[..])
    }

    /// Hands a datagram to a core, through its sealer if it has one.
    pub(super) fn take_datagram(
        &mut self,
        id: CoreId,
        now: Time,
        parcel: Parcel,
    ) -> Result<(), Violation> {
        let ((source, bytes), node) = (parcel, &mut self.nodes[id.node.index()]);
        let core = &mut node.cores[usize::from(id.index)];
        let Some((sealing, sealer)) = self.sealing.as_mut().zip(core.sealer.as_mut()) else {
            core.handle_datagram(now, source, &bytes);
            return Ok(());
        };
        let (from, mut buffer) = (socket(source, core.log), bytes.to_vec());
        match sealer.open(now, from, &mut buffer) {
            Opened::Sealed(body) => {
                (sealing.ledger).note_accepted(id.node, from, body, Some(&bytes))?;
                core.handle_datagram(now, source, body);
            }
            Opened::Clear(datagram) => {
                ensure!(
                    !node.rollout.refuses_clear(),
                    "a node that refuses the clear takes none of it",
                    "{} has taken a datagram from {source}",
                    name(id.node, core.log)
                );
                core.handle_datagram(now, source, datagram);
            }
            Opened::Nothing => {}
            Opened::Refused(refusal) => {
                self.tally.bump(match refusal {
                    Refusal::Replayed | Refusal::Unproven => Tally::ReplaysRefused,
                    _ => Tally::ForgeriesRefused,
                });
                tell!(
                    self,
                    "{} drops a datagram: {refusal:?}",
                    name(id.node, core.log)
                );
            }
        }
        while let Some((from, body)) = core.sealer.as_mut().and_then(|it| it.pop_released()) {
            (sealing.ledger).note_accepted(id.node, from, &body, None)?;
            core.handle_datagram(now, node_address(from), &body);
            self.tally.bump(Tally::DatagramsReleased);
        }
        Ok(())
    }

    /// Has a core challenge a peer whose address it has just looked up.
    pub(super) fn greet(&mut self, id: CoreId, peer: SocketAddr) {
        let node = &mut self.nodes[id.node.index()];
        let (now, core) = (
            node.clock.read(self.events.now),
            &mut node.cores[usize::from(id.index)],
        );
        if let Some(sealer) = core.sealer.as_mut().filter(|_| peer != node.address) {
            sealer.greet(now, socket(peer, core.log));
            self.send_handshakes(id);
        }
    }

    pub(super) fn send_handshakes(&mut self, id: CoreId) {
        let node = &self.nodes[id.node.index()];
        let (now, log) = (
            node.clock.read(self.events.now),
            node.cores[usize::from(id.index)].log,
        );
        let source = socket(node.address, log);
        while let Some(sealer) = self.core(id).sealer.as_mut() {
            sealer.tidy(now);
            let Some((to, handshake)) = sealer.pop_handshake() else {
                return;
            };
            tell!(
                self,
                "{} > {}: a handshake",
                name(id.node, log),
                node_address(to)
            );
            let sealing = self.sealing.as_mut().expect("a core has a sealer");
            let noted = sealing.ledger.note_sealed(source, to, &handshake, None);
            self.note(noted);
            self.transmit_handshake(id.node, log, node_address(to), &Rc::from(&handshake[..]));
        }
    }
}
