//! Putting the decided order into the index: from cuts as a rule, and from a peer's index where
//! the sequencers have forgotten the cuts or an entry here is damaged.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Replica, STEPS_PER_POLL};
use crate::counters::Counter;
use crate::protocol::dissemination::Want;
use crate::protocol::queues::Step;
use crate::protocol::time::{backoff, ms, within};
use crate::protocol::{Dest, Time};
use crate::storage::{Entry, Read};
use crate::wire::message::{Applied, Data};
use crate::wire::{BatchId, Instance, Ordinal};

const FETCH_TIMEOUT: Duration = ms(20);
/// A node that has had no word of a leader for this long may be cut off.
const IN_TOUCH: Duration = ms(1000);

#[derive(Default)]
pub struct Order {
    /// The cuts below this instance are in the index.
    pub next: Instance,
    /// What a leader last said was decided, and when.
    pub decided: Instance,
    heard: Option<Time>,
    forgotten: Instance,
    /// Damaged entries that something has asked for since the last fetch.
    damaged: SmallVec<[Ordinal; 4]>,
    fetch_at: Time,
    /// Fetches since the last one that helped, and whose turn it is to be asked.
    pub tries: u32,
    turn: usize,
}

impl Order {
    pub fn new(next: Instance) -> Self {
        Self {
            next,
            ..Self::default()
        }
    }

    pub fn hear_leader(&mut self, now: Time, decided: Instance) {
        (self.decided, self.heard) = (self.decided.max(decided), Some(now));
    }

    pub fn hear_forgotten(&mut self, floor: Instance) {
        self.forgotten = self.forgotten.max(floor);
    }

    pub fn is_in_touch(&self, now: Time) -> bool {
        within(now, self.heard, IN_TOUCH)
    }

    /// Whether only peers can tell how the order goes on.
    pub fn is_behind(&self) -> bool {
        self.next < self.forgotten
    }

    pub fn want_entry(&mut self, ordinal: Ordinal) {
        if self.damaged.len() < self.damaged.inline_size() && !self.damaged.contains(&ordinal) {
            self.damaged.push(ordinal);
        }
    }

    pub fn deadline(&self) -> Time {
        if self.is_behind() || !self.damaged.is_empty() {
            self.fetch_at
        } else {
            Time::NEVER
        }
    }
}

impl Replica {
    /// Turns cuts into entries. Tells whether it stopped with more to do.
    pub(super) fn follow_cuts(&mut self, now: Time) -> bool {
        for _ in 0..STEPS_PER_POLL {
            match self.link.steps.peek().copied() {
                Err(_) => return false,
                Ok(Step::Reached(instance)) => self.order.next = self.order.next.max(instance),
                Ok(Step::Mark(stream, upto)) if self.holdings.ordered(stream) < upto => {
                    self.holdings.learn_decided(stream, upto);
                    let seq = self.holdings.ordered(stream) + 1;
                    if !self.extend_order(now, BatchId { stream, seq }) {
                        return false;
                    }
                    continue;
                }
                Ok(Step::Mark(..)) => {}
            }
            let _done = self.link.steps.pop();
        }
        true
    }

    /// Gives the next ordinal to a batch, unless the index must be waited for.
    fn extend_order(&mut self, now: Time, batch: BatchId) -> bool {
        let ordinal = self.store.ordered();
        if !self.store.is_writable(ordinal) {
            return false;
        }
        let low = self.lowest_generation();
        let mut location = self.holdings.order(batch);
        if location.is_none()
            && self.repair.is_salvaging()
            && let Read::Good(old) = self.store.entry(ordinal)
        {
            location = old.location.filter(|_| old.batch == batch);
        }
        self.store.set_entry(
            ordinal,
            &Entry {
                batch,
                location,
                low,
                applied: None,
            },
        );
        if location.is_none() && (self.assembly.contains(batch) || self.inbound.expects(now, batch))
        {
            self.assembly.want(now, batch, ordinal, Want::Expected);
        }
        true
    }

    /// No batch that is yet to be ordered can turn out to lie in a segment below this.
    pub(super) fn lowest_generation(&self) -> u32 {
        if self.repair.is_salvaging() {
            return 0;
        }
        self.holdings
            .oldest_generation()
            .unwrap_or(self.store.generation())
    }

    /// An entry, which is asked of the peers if it is damaged.
    pub(super) fn entry(&mut self, ordinal: Ordinal) -> Read<Entry> {
        let applied = ordinal < self.delivery.applied;
        let complete = |entry: Entry| {
            (!applied || entry.applied.is_some())
                .then_some(entry)
                .into()
        };
        let entry = self.store.entry(ordinal).and_then(complete);
        if entry == Read::Bad {
            self.order.want_entry(ordinal);
        }
        entry
    }

    pub(super) fn fetch_order(&mut self, now: Time) {
        if now < self.order.deadline() {
            return;
        }
        let order = &mut self.order;
        let rest = order.is_behind().then_some((self.store.ordered(), false));
        order.turn += usize::from(order.tries > 0);
        let peer = self.peers.get(order.turn % self.peers.len().max(1));
        for (from, results) in order.damaged.drain(..).map(|from| (from, true)).chain(rest) {
            if let Some(peer) = peer {
                self.outbox
                    .send(Dest::Node(*peer), &Data::WantOrder { from, results });
            }
        }
        order.fetch_at = now + backoff(FETCH_TIMEOUT, order.tries, &mut self.rng);
        order.tries = order.tries.saturating_add(1);
    }

    pub(super) fn handle_order(
        &mut self,
        now: Time,
        from: Ordinal,
        entries: &[(BatchId, Option<Applied>)],
        next: Option<Instance>,
    ) {
        if from > self.store.ordered() {
            return;
        }
        let mut fetched = 0;
        for (ordinal, &(batch, applied)) in (from..).zip(entries) {
            let is_next = batch.seq == self.holdings.ordered(batch.stream) + 1;
            if ordinal < self.store.ordered() {
                fetched += u64::from(self.mend_entry(ordinal, batch, applied));
            } else if is_next && self.extend_order(now, batch) {
                fetched += 1;
            } else {
                break;
            }
        }
        let has_all = from + entries.len() as u64 <= self.store.ordered();
        let next = next.filter(|next| has_all && *next > self.order.next);
        if let Some(next) = next {
            self.order.next = next;
            self.report_progress();
        }
        if fetched > 0 || next.is_some() {
            (self.order.tries, self.order.fetch_at) = (0, now);
            self.counters.add(Counter::OrderFetched, fetched);
        }
    }

    /// Replaces an entry if it is damaged. Where its batch lay is lost with it.
    fn mend_entry(&mut self, ordinal: Ordinal, batch: BatchId, applied: Option<Applied>) -> bool {
        let needs_result = ordinal < self.delivery.applied;
        if ordinal < self.trim.keep.ordinal || (needs_result && applied.is_none()) {
            return false;
        }
        let (location, low) = match self.store.entry(ordinal) {
            Read::Bad => (None, 0),
            Read::Good(stale) if needs_result && stale.applied.is_none() => {
                (stale.location, stale.low)
            }
            _ => return false,
        };
        if !self.store.is_writable(ordinal) {
            return false;
        }
        self.store.set_entry(
            ordinal,
            &Entry {
                batch,
                location,
                low,
                applied,
            },
        );
        self.counters.bump(Counter::Damage);
        self.repair.revisit(ordinal);
        true
    }
}
