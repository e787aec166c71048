//! Draws what the clients do.
//!
//! As with faults, a seed has only some kinds of step, each with a weight of its own.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::client::{ClientId, Via};
use super::events::{between, pick, us};
use super::history::Reply;
use super::shape::largest_request;
use super::world::World;
use super::writer::{Ask, CallId};
use crate::client::cursor::CursorLimits;
use crate::client::session::SessionLimits;
use crate::protocol::Time;
use crate::wire::LogId;

type Step = fn(&mut Workload, &mut World, LogId);

/// Each kind of step, with the percentage of seeds that have it, and its greatest weight.
const STEPS: &[(Step, u8, usize)] = &[
    (Workload::append, 100, 12),
    (Workload::append_durable, 75, 12),
    (Workload::append_all, 50, 4),
    (Workload::append_at, 50, 4),
    (Workload::race, 20, 1),
    (Workload::tail, 70, 4),
    (Workload::fence, 40, 1),
    (Workload::trim, 55, 2),
    (Workload::replace_writer, 60, 2),
    (Workload::replace_reader, 60, 1),
];

/// A writer with this many open calls is given no more.
const MAX_OPEN_CALLS: usize = 40;

/// The clients of one log, and what they have learned from each other.
#[derive(Default)]
struct Users {
    /// Each with its latest fence.
    writers: Vec<(ClientId, Option<CallId>)>,
    readers: Vec<ClientId>,
    /// Writers that get no more calls.
    retired: Vec<ClientId>,
    /// A reader from the start, so that the checkers know as much of the log as they can.
    witness: Option<ClientId>,
}

pub(super) struct Workload {
    rng: Rng,
    steps: Vec<Step>,
    steps_left: usize,
    /// The longest time between two steps.
    spacing: Duration,
    next_step: Time,
    /// The next step follows this call's reply at once.
    awaited: Option<CallId>,
    largest_record: usize,
    logs: BTreeMap<LogId, Users>,
}

impl Workload {
    pub fn new(world: &mut World, span: Duration, mut rng: Rng) -> Self {
        let mut steps = Vec::new();
        for &(step, percent, weight) in STEPS {
            let weight = if rng.u8(..100) < percent {
                rng.usize(1..=weight)
            } else {
                0
            };
            steps.extend(std::iter::repeat_n(step, weight));
        }
        let steps_left = pick(&[20, 60, 150, 300], &mut rng);
        let largest_record = largest_request(&world.cluster.limits) / pick(&[2, 2, 16], &mut rng);
        let spacing = span * 8 / steps_left as u32;
        let mut this = Self {
            rng,
            steps,
            steps_left,
            spacing,
            next_step: Time(0),
            awaited: None,
            largest_record,
            logs: BTreeMap::new(),
        };
        this.follow_logs(world);
        this
    }

    /// Gives each new log some writers.
    fn follow_logs(&mut self, world: &mut World) {
        for log in world.cluster.log_ids() {
            if !self.logs.contains_key(&log) {
                let writers = (0..self.rng.u8(1..=5)).map(|_| (self.new_writer(world, log), None));
                let writers = writers.collect();
                self.logs.insert(
                    log,
                    Users {
                        writers,
                        ..Users::default()
                    },
                );
            }
        }
        self.logs.retain(|log, _| !world.cluster.has_deleted(*log));
    }

    fn users(&mut self, log: LogId) -> &mut Users {
        self.logs.get_mut(&log).expect("each log has users")
    }

    /// When [`Workload::act`] next has something to do, unless it [`Workload::is_answered`] first.
    pub fn due(&self) -> Time {
        self.next_step
    }

    pub fn is_answered(&self, world: &World) -> bool {
        self.awaited
            .is_some_and(|call| world.reply_to(call).is_some())
    }

    pub fn act(&mut self, world: &mut World) {
        if self.is_answered(world) {
            (self.awaited, self.next_step) = (None, world.now() + us(1));
        }
        if self.next_step > world.now() {
            return;
        }
        self.follow_logs(world);
        let log = pick(&world.cluster.log_ids(), &mut self.rng);
        let witness = &mut self.users(log).witness;
        if witness.is_none_or(|witness| world.is_gone(witness)) {
            *witness = Some(world.reader(log, Via::Any, None));
        }
        pick(&self.steps, &mut self.rng)(self, world, log);
        self.steps_left -= 1;
        let wait = between(self.spacing / 256, self.spacing, &mut self.rng);
        self.next_step = world.now() + wait;
        if self.steps_left == 0 {
            (self.awaited, self.next_step) = (None, Time::NEVER);
        }
    }

    /// Goes on for some more steps, close together.
    pub fn resume(&mut self, world: &World, steps: usize) {
        (self.steps_left, self.spacing, self.next_step) = (steps, us(10_000), world.now());
    }

    pub fn is_done(&self) -> bool {
        self.steps_left == 0
    }

    /// Every writer that is still there.
    pub fn writers(&self) -> Vec<ClientId> {
        let of = |users: &Users| {
            users
                .writers
                .iter()
                .map(|(writer, _)| *writer)
                .chain(users.retired.clone())
                .collect::<Vec<_>>()
        };
        self.logs.values().flat_map(of).collect()
    }

    /// Every reader that was not dismissed.
    pub fn readers(&self, log: LogId) -> Vec<ClientId> {
        let users = self.logs.get(&log).into_iter();
        users
            .flat_map(|it| it.readers.iter().copied().chain(it.witness))
            .collect()
    }

    fn new_writer(&mut self, world: &mut World, log: LogId) -> ClientId {
        let rng = &mut self.rng;
        let limits = SessionLimits {
            pack_bytes: pick(&[1, 64, largest_request(&world.cluster.limits) / 2], rng),
            flight_bytes: pick(&[512, 8 << 20, 8 << 20], rng),
            eager_requests: pick(&[1, 4, 64], rng),
            stamp_age: pick(&[us(50_000), us(1_000_000)], rng),
            patience: pick(&[us(20_000), us(150_000), us(750_000)], rng),
            timeout: pick(&[us(300_000), us(30_000_000), us(30_000_000)], rng),
            ..SessionLimits::default()
        };
        world.writer_with(log, Via::Any, limits)
    }

    fn size(&mut self) -> usize {
        let most = pick(
            &[0, 24, self.largest_record, self.largest_record],
            &mut self.rng,
        );
        self.rng.usize(..=most)
    }

    /// Has a writer make some calls, given its epoch if it has one.
    fn burst(
        &mut self,
        world: &mut World,
        log: LogId,
        most: u8,
        mut ask: impl FnMut(&mut Self, Option<u64>) -> Ask,
    ) {
        let (writer, fence) = pick(&self.logs[&log].writers, &mut self.rng);
        let epoch = match fence.and_then(|fence| world.reply_to(fence)) {
            Some(Reply::Epoch(epoch)) if self.rng.bool() => Some(epoch),
            _ => None,
        };
        let count = if self.rng.bool() {
            1
        } else {
            self.rng.u8(1..=most)
        };
        for _ in 0..count {
            if world.open_calls(writer) < MAX_OPEN_CALLS {
                let call = world.ask(writer, ask(self, epoch));
                self.awaited = Some(call).filter(|_| self.rng.u8(..4) == 0);
            }
        }
    }

    fn append(&mut self, world: &mut World, log: LogId) {
        self.burst(world, log, 12, |this, epoch| match epoch {
            None => Ask::Append(this.size()),
            Some(_) => Ask::AppendAll {
                sizes: vec![this.size()],
                expect: None,
                epoch,
            },
        });
    }

    fn append_durable(&mut self, world: &mut World, log: LogId) {
        self.burst(world, log, 12, |this, _| Ask::AppendDurable(this.size()));
    }

    fn sizes(&mut self) -> Vec<usize> {
        let count = self.rng.usize(1..=4);
        (0..count).map(|_| self.size() * 2 / count).collect()
    }

    fn append_all(&mut self, world: &mut World, log: LogId) {
        self.burst(world, log, 3, |this, epoch| Ask::AppendAll {
            sizes: this.sizes(),
            expect: None,
            epoch,
        });
    }

    /// A chain of conditional appends. A link that repeats or skips a position tempts the log.
    fn append_at(&mut self, world: &mut World, log: LogId) {
        let mut next = world.replica_tail(log);
        self.burst(world, log, 5, |this, epoch| {
            let (sizes, expect) = (this.sizes(), Some(next));
            next += pick(
                &[0, 1, sizes.len(), sizes.len(), sizes.len()],
                &mut this.rng,
            ) as u64;
            Ask::AppendAll {
                sizes,
                expect,
                epoch,
            }
        });
    }

    fn race(&mut self, world: &mut World, log: LogId) {
        let expect = Some(world.replica_tail(log));
        if self.logs[&log].retired.len() >= 24 {
            return;
        }
        for _ in 0..8 {
            let racer = self.new_writer(world, log);
            world.ask(
                racer,
                Ask::AppendAll {
                    sizes: vec![8],
                    expect,
                    epoch: None,
                },
            );
            self.users(log).retired.push(racer);
        }
    }

    fn tail(&mut self, world: &mut World, log: LogId) {
        self.burst(world, log, 2, |_, _| Ask::Tail);
    }

    fn fence(&mut self, world: &mut World, log: LogId) {
        let writers = &mut self.logs.get_mut(&log).expect("each log has users").writers;
        let index = self.rng.usize(..writers.len());
        let (writer, fence) = &mut writers[index];
        *fence = Some(world.ask(*writer, Ask::Fence));
    }

    fn trim(&mut self, world: &mut World, log: LogId) {
        let witness = self.logs[&log].witness;
        let seen = witness
            .and_then(|witness| world.reader_position(witness))
            .unwrap_or(0);
        let beyond = world.replica_tail(log) + self.rng.u64(..3);
        let before = pick(&[self.rng.u64(..=seen), seen, seen, beyond], &mut self.rng);
        self.burst(world, log, 1, |_, _| Ask::Trim(before));
    }

    fn replace_writer(&mut self, world: &mut World, log: LogId) {
        let new = self.new_writer(world, log);
        let writers = &mut self.logs.get_mut(&log).expect("each log has users").writers;
        let (old, _) = writers.swap_remove(self.rng.usize(..writers.len()));
        writers.push((new, None));
        world.dismiss(old, self.rng.bool());
    }

    fn replace_reader(&mut self, world: &mut World, log: LogId) {
        let rng = &mut self.rng;
        let limits = CursorLimits {
            buffer_bytes: pick(&[0, 256, 2 << 20], rng),
            timeout: pick(&[us(300_000), us(30_000_000)], rng),
            wait_for_repair: rng.bool(),
            ..CursorLimits::default()
        };
        let from = pick(
            &[None, Some(0), Some(rng.u64(..world.replica_tail(log) + 3))],
            rng,
        );
        let readers = &mut self.logs.get_mut(&log).expect("each log has users").readers;
        if readers.len() == 2 {
            world.dismiss(readers.swap_remove(rng.usize(..2)), rng.bool());
        }
        readers.push(world.reader_with(log, Via::Any, from, limits));
    }
}
