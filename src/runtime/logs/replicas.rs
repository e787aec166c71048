//! A core's replicas by id, and which of them need a turn.
//!
//! An *active* replica is polled in every turn. One that rests and has an idle disk is *parked*: it has
//! no file open, and costs nothing until it gets input, its alarm is raised, or its deadline comes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::permits::{Permit, Permits};
use crate::io;
use crate::protocol::{AddressBook, Replica, Time};
use crate::runtime::admin::{Boards, LogBoard};
use crate::runtime::context::PortIndex;
use crate::runtime::disk::RingDisk;
use crate::runtime::lan::{Arrival, StrangerCounts};
use crate::runtime::mail::{Alarm, NewReplica};
use crate::runtime::stats::{Histogram, Snapshot};
use crate::runtime::token::{Done, Port, Ring, Unit, What};
use crate::runtime::{NodeError, descriptors};
use crate::wire::LogId;
use crate::wire::datagram::log_of;

/// The least time between snapshots of a log that was created later. There may be thousands.
const POST_PERIOD: Duration = Duration::from_millis(50);

struct Slot {
    replica: Replica,
    disk: RingDisk,
    ports: PortIndex,
    alarm: Arc<Alarm>,
    /// Its deadline, while it is parked.
    parked_until: Option<Time>,
    /// Its last poll came after the alarm was lowered, and left it resting.
    may_park: bool,
    permit: Permit,
    strangers: StrangerCounts,
    append_latency: Histogram,
    board: Arc<LogBoard>,
    next_post: Time,
}

impl Slot {
    fn post(&mut self, now: Time) -> bool {
        if !self.board.is_founding {
            self.next_post = now + POST_PERIOD;
        }
        self.board.post(Snapshot {
            taken: now,
            is_parked: self.parked_until.is_some(),
            status: self.replica.status(now),
            counters: self.replica.counters().clone(),
            damage_found: None,
            disk: self.disk.stats(now),
            append_latency: self.append_latency,
        })
    }

    /// Tells whether it is parked now.
    fn park_if_idle(&mut self, now: Time) -> bool {
        if !(self.may_park && self.replica.is_resting() && self.disk.is_idle()) {
            return false;
        }
        self.parked_until = Some(self.replica.deadline());
        // This snapshot is the last for a long time, so it must not be one that a reader keeps out.
        if self.post(now) {
            self.disk.rest();
        } else {
            self.parked_until = None;
        }
        self.parked_until.is_some()
    }
}

pub struct Replicas {
    /// By id.
    slots: Vec<Option<Box<Slot>>>,
    active: Vec<LogId>,
    /// The deadlines of those that are parked.
    timers: BTreeSet<(Time, LogId)>,
    permits: Permits,
    boards: Arc<Boards>,
}

impl Replicas {
    pub fn new(boards: Arc<Boards>) -> Self {
        Self {
            slots: Vec::new(),
            active: Vec::new(),
            timers: BTreeSet::new(),
            permits: Permits::new(descriptors::logs_with_open_files()),
            boards,
        }
    }

    /// Recovers a replica from its directory. This blocks while it reads.
    pub fn open(&mut self, new: NewReplica, disk: RingDisk, now: Time) -> Result<(), NodeError> {
        let (log, spec) = (new.assignment.log, &new.assignment.placement.spec);
        let seed = io::random().map_err(NodeError::cannot("get random numbers"))?;
        let replica = Replica::open(&new.assignment, new.link, Box::new(disk.clone()), seed, now);
        disk.set_flushed(false);
        let mut slot = Box::new(Slot {
            replica: replica.map_err(|fatal| disk.explain(fatal))?,
            disk,
            ports: PortIndex::of(log, spec),
            alarm: new.alarm,
            parked_until: None,
            may_park: false,
            permit: match spec.is_founding() {
                true => Permit::Exempt,
                false => Permit::Without,
            },
            strangers: StrangerCounts::default(),
            append_latency: Histogram::default(),
            board: LogBoard::new(log, spec),
            next_post: now,
        });
        slot.post(now);
        self.boards.add_log(slot.board.clone());
        if self.slots.len() <= log.index() {
            self.slots.resize_with(log.index() + 1, || None);
        }
        self.slots[log.index()] = Some(slot);
        self.active.push(log);
        Ok(())
    }

    /// Drops a replica, once `last_words` has had it. Tells its ports, and its directory for as long as
    /// helpers are at work there.
    pub fn close(
        &mut self,
        log: LogId,
        last_words: impl FnOnce(&mut Replica),
    ) -> Option<(PortIndex, Weak<Path>)> {
        last_words(self.wake(log)?);
        let mut slot = self.slots[log.index()].take()?;
        self.active.retain(|it| *it != log);
        self.permits.release(&mut slot.permit);
        self.boards.remove_log(log);
        Some((slot.ports, slot.disk.dir_in_use()))
    }

    /// A replica that is about to get input. It is active from now on.
    pub fn wake(&mut self, log: LogId) -> Option<&mut Replica> {
        self.wake_slot(log).map(|slot| &mut slot.replica)
    }

    /// Hands a datagram that came to these ports to its replica. One that names no replica there goes to
    /// the ports' founding log, which drops it and counts why.
    pub fn deliver(
        &mut self,
        ports: PortIndex,
        book: &mut AddressBook,
        now: Time,
        source: SocketAddr,
        datagram: &[u8],
    ) -> Arrival {
        let is_here = |log: &LogId| {
            let slot = self.slots.get(log.index()).and_then(Option::as_ref);
            slot.is_some_and(|slot| slot.ports == ports)
        };
        let log = log_of(datagram).filter(is_here);
        let log = log.or_else(|| Some(ports.founding_log()).filter(is_here));
        let Some(slot) = log.and_then(|log| self.wake_slot(log)) else {
            return Arrival::Unclaimed;
        };
        let heard = slot.replica.handle_datagram(now, source, datagram, book);
        slot.strangers.explain(heard, slot.replica.counters())
    }

    /// Takes in a completion of a replica's disk.
    pub fn complete(&mut self, log: LogId, what: What, done: Done, now: Time) {
        if let Some(slot) = self.wake_slot(log) {
            slot.disk.complete(what, done, now);
        }
    }

    /// Polls the active ones, and lends each to `follow_up`. Tells whether there is more to do.
    pub fn poll(
        &mut self,
        now: Time,
        mut follow_up: impl FnMut(&mut Replica),
    ) -> Result<bool, NodeError> {
        while let Some(&(_, log)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.wake_slot(log);
        }
        let mut more = false;
        for log in &self.active {
            let slot = active(&mut self.slots, *log);
            let was_resting = slot.replica.is_resting();
            if was_resting {
                slot.alarm.lower();
            }
            slot.disk.collect(now);
            more |= (slot.replica.poll(now)).map_err(|fatal| slot.disk.explain(fatal))?;
            slot.may_park = was_resting && slot.replica.is_resting();
            follow_up(&mut slot.replica);
            for latency in slot.replica.drain_latencies() {
                slot.append_latency.record(latency);
            }
        }
        Ok(more)
    }

    /// Lends each active one, with its ports.
    pub fn for_active(&mut self, mut visit: impl FnMut(PortIndex, &mut Replica)) {
        for log in &self.active {
            let slot = active(&mut self.slots, *log);
            visit(slot.ports, &mut slot.replica);
        }
    }

    /// Ends the turn: starts the disk operations, and parks those that have nothing left to do.
    pub fn start_disks(&mut self, ring: &mut Ring, now: Time) {
        let mut start = |log, disk: &RingDisk| {
            let unit = Unit::Replica(log);
            disk.start(&mut Port { ring, unit }, now);
        };
        self.active.retain(|&log| {
            let slot = active(&mut self.slots, log);
            if slot.park_if_idle(now) {
                self.permits.release(&mut slot.permit);
                self.timers.extend(slot.parked_until.map(|at| (at, log)));
                return false;
            } else if self.permits.admit(log, &mut slot.permit, &slot.disk, now) {
                start(log, &slot.disk);
            }
            true
        });
        while let Some(log) = self.permits.next_served() {
            if let Some(slot) = &mut self.slots[log.index()]
                && self.permits.grant(&mut slot.permit, now)
            {
                start(log, &slot.disk);
            }
        }
    }

    pub fn deadline(&self) -> Time {
        let slots = (self.active.iter()).filter_map(|log| self.slots[log.index()].as_ref());
        let parked = self.timers.first().map_or(Time::NEVER, |(at, _)| *at);
        (slots.map(|slot| slot.replica.deadline())).fold(parked, Time::min)
    }

    /// Tidies the active ones up, and posts their snapshots.
    pub fn chores(&mut self, now: Time) {
        for log in &self.active {
            let slot = active(&mut self.slots, *log);
            if slot.permit == Permit::Waiting {
                // Files that were in use when it lost its permit are still open.
                slot.disk.rest();
            }
            if now >= slot.next_post {
                slot.disk.tidy(now);
                slot.post(now);
            }
        }
    }

    fn wake_slot(&mut self, log: LogId) -> Option<&mut Slot> {
        let slot = self.slots.get_mut(log.index())?.as_deref_mut()?;
        if let Some(deadline) = slot.parked_until.take() {
            self.timers.remove(&(deadline, log));
            self.active.push(log);
            slot.may_park = false;
        }
        Some(slot)
    }
}

fn active(slots: &mut [Option<Box<Slot>>], log: LogId) -> &mut Slot {
    (slots[log.index()].as_deref_mut()).expect("an active replica is open")
}
