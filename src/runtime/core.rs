//! One thread with its ring, running replicas, the ordering core, or both.
//!
//! A turn takes in the completions, polls until nothing has more to do, starts the sends and then
//! the writes, and makes the one system call that submits them all and sleeps.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::NodeError;
use super::clients::{Clients, Entrance};
use super::disk::{Helpers, RingDisk};
use super::lan::{Lan, LanPlan};
use super::linger::Linger;
use super::marker::Marker;
use super::shared::Shared;
use super::station::{Machine, Station};
use super::stats::{Board, ClientStats};
use super::token::{Done, Port, Ring, Token, Unit, What};
use super::transport::{Sockets, Udp};
use crate::config::Tuning;
use crate::io::{self, BufferGroup, Signal};
use crate::protocol::{
    Fatal, Ordering, OrderingLink, OrderingStatus, Replica, ReplicaLink, ReplicaStatus, Setup, Time,
};
use crate::storage::Disk;

/// The most rounds of polls before the ring has its turn.
const MAX_ROUNDS: usize = 8;
/// A core tidies up and posts its snapshots at least this often, and when it is awake anyway, as
/// often as the second.
const CHORES_LATEST: Duration = Duration::from_millis(100);
const CHORES_EARLIEST: Duration = Duration::from_millis(10);
/// The receive buffers of a LAN: a few that take a whole GRO merge, or many of one datagram each.
const MERGED_BUFFERS: (u16, usize) = (64, 64 << 10);
const PLAIN_BUFFERS: u16 = 512;

/// What a state machine's station is made from.
pub struct StationParts<S> {
    pub dir: PathBuf,
    pub sockets: Sockets,
    pub lan: LanPlan,
    pub board: Arc<Board<S>>,
}

/// All that a core is made from, on its own thread.
pub struct Parts {
    pub cpu: Option<usize>,
    /// The node's directory.
    pub dir: PathBuf,
    pub setup: Setup,
    pub tuning: Tuning,
    pub signal: Arc<Signal>,
    pub helpers: Helpers,
    pub replicas: Vec<(StationParts<ReplicaStatus>, ReplicaLink, Entrance)>,
    pub ordering: Option<(StationParts<OrderingStatus>, Vec<OrderingLink>)>,
}

pub struct Core {
    replicas: Vec<(Station<Replica>, Clients)>,
    ordering: Option<Station<Ordering>>,
    marker: Marker,
    signal: Arc<Signal>,
    shared: Arc<Shared>,
    busy_poll: bool,
    linger: Linger,
    last_chores: Time,
    /// Dropped last, so the sockets close even while it waits for a hung flush.
    ring: Ring,
}

impl Core {
    /// Pins the thread, makes the ring, and recovers the state machines from their disks.
    pub fn open(mut parts: Parts, shared: Arc<Shared>) -> Result<Self, NodeError> {
        parts.cpu.map(pin).transpose()?;
        let mut ring = Ring::new(parts.tuning.sqpoll).map_err(NodeError::no_ring)?;
        ring.watch(
            Token {
                unit: Unit::Ordering,
                what: What::Signal,
            },
            parts.signal.clone(),
        );
        let (mut replicas, mut ordering) = (Vec::new(), None);
        if !parts.replicas.is_empty() {
            let buffers = parts.buffers(&mut ring)?;
            for (station, link, entrance) in std::mem::take(&mut parts.replicas) {
                let port = &mut Port {
                    ring: &mut ring,
                    unit: Unit::Replica(replicas.len()),
                };
                let open = |disk, seed| Replica::open(&parts.setup, link, disk, seed, shared.now());
                replicas.push((
                    parts.station(station, &buffers, port, &shared, open)?,
                    Clients::new(entrance),
                ));
            }
        }
        if let Some((station, links)) = parts.ordering.take() {
            let buffers = parts.buffers(&mut ring)?;
            let port = &mut Port {
                ring: &mut ring,
                unit: Unit::Ordering,
            };
            let open = |disk, seed| Ordering::open(&parts.setup, links, disk, seed, shared.now());
            ordering = Some(parts.station(station, &buffers, port, &shared, open)?);
        }
        let marker = Marker::new(&parts.dir, parts.helpers, parts.signal.clone().into());
        let (signal, busy_poll, now) = (parts.signal, parts.tuning.busy_poll, shared.now());
        let mut core = Self {
            replicas,
            ordering,
            marker,
            signal,
            shared,
            busy_poll,
            linger: Linger::new(parts.tuning.linger),
            last_chores: now,
            ring,
        };
        core.chores(now);
        Ok(core)
    }

    /// Takes turns until the node stops.
    pub fn run(&mut self) -> Result<(), NodeError> {
        loop {
            let now = self.shared.now();
            self.signal.take();
            self.complete(now)?;
            let more = self.poll(now)?;
            if self.shared.is_stopping() {
                return Ok(());
            }
            if now - self.last_chores >= CHORES_EARLIEST {
                self.chores(now);
            }
            self.submit(now);
            if !more && !self.busy_poll && self.linger()? {
                continue;
            }
            let sleep = !more && !self.busy_poll && self.signal.fall_asleep();
            let timeout = if sleep {
                self.deadline() - self.shared.now()
            } else {
                Duration::ZERO
            };
            self.ring.enter(timeout).map_err(NodeError::no_ring)?;
            if self.busy_poll && !more {
                // Costs next to nothing on a CPU of its own, and lets the flushes run on any other.
                std::thread::yield_now();
            }
        }
    }

    /// Submits, and looks for work for a moment if the core is busy. Tells whether some came.
    fn linger(&mut self) -> Result<bool, NodeError> {
        if !self.linger.is_wanted(self.shared.now()) {
            return Ok(false);
        }
        let mut found = self.look()?;
        let mut now = self.shared.now();
        let until = self.linger.end(now).min(self.deadline().max(now));
        while !found && now < until {
            std::thread::yield_now();
            (found, now) = (self.look()?, self.shared.now());
        }
        self.linger.note_end(until, now);
        Ok(found)
    }

    fn look(&mut self) -> Result<bool, NodeError> {
        self.ring
            .enter(Duration::ZERO)
            .map_err(NodeError::no_ring)?;
        Ok(self.ring.has_completions() || self.signal.take())
    }

    fn complete(&mut self, now: Time) -> Result<(), NodeError> {
        while let Some((Token { unit, what }, done)) = self.ring.pop() {
            match done {
                Done::Unsupported(error) => return Err(NodeError::no_ring(error)),
                Done::Written(..) => self.linger.note_write(now),
                _ => {}
            }
            let port = &mut Port {
                ring: &mut self.ring,
                unit,
            };
            match (unit, what) {
                (Unit::Replica(index), What::Accept | What::Receive(_) | What::Send(_)) => {
                    let (station, clients) = &mut self.replicas[index];
                    clients.complete(what, done, &mut station.machine, port, now);
                }
                (Unit::Replica(index), _) => self.replicas[index].0.complete(what, done, port, now),
                (Unit::Ordering, _) => {
                    let station = self.ordering.as_mut().expect("its operations are its own");
                    station.complete(what, done, port, now);
                }
            }
        }
        Ok(())
    }

    /// Returns whether there is still more to do. A push to a queue between two state machines
    /// raises the signal, also where both run here.
    fn poll(&mut self, now: Time) -> Result<bool, NodeError> {
        for _ in 0..MAX_ROUNDS {
            let mut more = false;
            for (station, clients) in &mut self.replicas {
                clients.feed(&mut station.machine, now);
                more |= station.poll(now)?;
                more |= clients.follow_up(&mut station.machine, now);
            }
            if let Some(station) = &mut self.ordering {
                self.marker.poll(&mut station.machine, now);
                more |= station.poll(now)?;
            }
            if !(self.signal.take() || more) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The kernel works through these in order: datagrams, replies, then the disk.
    fn submit(&mut self, now: Time) {
        let port = &mut Port {
            ring: &mut self.ring,
            unit: Unit::Ordering,
        };
        if let Some(station) = &mut self.ordering {
            station.transmit(port, now);
        }
        for (index, (station, clients)) in self.replicas.iter_mut().enumerate() {
            port.unit = Unit::Replica(index);
            station.transmit(port, now);
            clients.drive(&mut station.machine, port, now);
        }
        for (index, (station, _)) in self.replicas.iter().enumerate() {
            port.unit = Unit::Replica(index);
            station.disk.start(port, now);
        }
        if let Some(station) = &self.ordering {
            port.unit = Unit::Ordering;
            station.disk.start(port, now);
        }
    }

    fn deadline(&self) -> Time {
        let replicas = self
            .replicas
            .iter()
            .map(|(station, _)| station.machine.deadline());
        let ordering = self
            .ordering
            .iter()
            .map(|station| station.machine.deadline());
        replicas
            .chain(ordering)
            .fold(self.last_chores + CHORES_LATEST, Time::min)
    }

    fn chores(&mut self, now: Time) {
        self.last_chores = now;
        for (index, (station, clients)) in self.replicas.iter_mut().enumerate() {
            let port = &mut Port {
                ring: &mut self.ring,
                unit: Unit::Replica(index),
            };
            clients.tidy(&mut station.machine, port, now);
            station.tidy(port, now);
            station.post(clients.stats(), now);
        }
        if let Some(station) = &mut self.ordering {
            let port = &mut Port {
                ring: &mut self.ring,
                unit: Unit::Ordering,
            };
            station.tidy(port, now);
            station.post(ClientStats::default(), now);
        }
    }
}

impl Parts {
    fn buffers(&self, ring: &mut Ring) -> Result<Rc<BufferGroup>, NodeError> {
        let plain = (PLAIN_BUFFERS, self.tuning.mtu.into());
        let (count, bytes) = if self.tuning.offload {
            MERGED_BUFFERS
        } else {
            plain
        };
        ring.provide(count, bytes).map_err(NodeError::no_ring)
    }

    fn station<M: Machine>(
        &self,
        parts: StationParts<M::Status>,
        buffers: &Rc<BufferGroup>,
        port: &mut Port<'_>,
        shared: &Shared,
        open: impl FnOnce(Box<dyn Disk>, u64) -> Result<M, Fatal>,
    ) -> Result<Station<M>, NodeError> {
        let disk = RingDisk::new(&parts.dir, self.helpers.clone(), self.signal.clone().into());
        let seed = io::random().map_err(NodeError::cannot("get random numbers"))?;
        let mut machine =
            open(Box::new(disk.clone()), seed).map_err(|fatal| disk.explain(fatal))?;
        let transport = Udp::open(parts.sockets, &self.tuning, buffers.clone(), port);
        let lan = Lan::new(
            &self.setup,
            transport,
            parts.lan,
            machine.addresses(),
            shared.now(),
        );
        Ok(Station {
            machine,
            lan,
            disk,
            board: parts.board,
        })
    }
}

fn pin(id: usize) -> Result<(), NodeError> {
    if id < libc::CPU_SETSIZE as usize
        && core_affinity::set_for_current(core_affinity::CoreId { id })
    {
        return Ok(());
    }
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    let allowed: Vec<_> = allowed.iter().map(|cpu| cpu.id).collect();
    Err(NodeError::config(format!(
        "cannot pin a thread to CPU {id}, since this process has only CPUs {allowed:?}; \
         change `cores`, or leave it out"
    )))
}
