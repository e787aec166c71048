//! Putting the decided order into the index: from cuts as a rule, and from a peer's index where
//! the sequencers have forgotten the cuts or an entry here is damaged.

use std::time::Duration;

use super::order_copy::{OrderCopy, Page};
use super::serve::MESSAGE_OVERHEAD;
use super::{Context, LocalLog, STEPS_PER_POLL, TICK};
use crate::counters::Counter;
use crate::protocol::Time;
use crate::protocol::dissemination::Inbound;
use crate::protocol::queues::Step;
use crate::protocol::time::{backoff, ms, within};
use crate::wire::Ordinal;
use crate::wire::message::Data;
use crate::wire::{BatchId, Format, Instance, MAX_COUNT, NodeId};

const FETCH_TIMEOUT: Duration = ms(20);
/// A node that has had no word of a leader for this long may be cut off.
const IN_TOUCH: Duration = ms(1000);

pub struct Order {
    /// The cuts below this instance are in the index. It never falls.
    next: Instance,
    /// A peer's index has moved `next`, which the ordering core must be told.
    has_skipped_cuts: bool,
    /// Grows with whatever the sequencers need a checkpoint for: each mark of this log, and in format 1
    /// each cut. A mark counts once its cut is complete, and is `pending` until then.
    news: u64,
    pending: u64,
    /// What a leader last said was decided, and when.
    decided: Instance,
    heard: Option<Time>,
    /// The sequencers have forgotten the cuts below this instance.
    floor: Instance,
    /// The furthest that any peer has said it has the order.
    best_peer: Instance,
    fetch_at: Time,
    /// Fetches since the last one that helped, and whose turn it is to be asked.
    tries: u32,
    turn: usize,
    copy: OrderCopy,
}

impl Order {
    pub fn new(next: Instance, cx: &Context) -> Self {
        Self {
            next,
            has_skipped_cuts: false,
            news: 0,
            pending: 0,
            decided: Instance(0),
            heard: None,
            floor: Instance(0),
            best_peer: Instance(0),
            fetch_at: Time::default(),
            tries: 0,
            turn: 0,
            copy: OrderCopy::new(&cx.limits, cx.outbox.room() - MESSAGE_OVERHEAD),
        }
    }

    /// The cuts below this instance are in the index.
    pub fn next(&self) -> Instance {
        self.next
    }

    /// A count that grows whenever the sequencers come to need another checkpoint.
    pub fn news(&self) -> u64 {
        self.news
    }

    /// The instances below this one are known to be decided.
    pub fn decided(&self) -> Instance {
        self.decided
    }

    pub fn hear_leader(&mut self, now: Time, decided: Instance) {
        (self.decided, self.heard) = (self.decided.max(decided), Some(now));
    }

    /// The cuts up to this instance have no mark of this log.
    pub fn pass_by(&mut self, instance: Instance) {
        self.next = self.next.max(instance);
    }

    pub fn hear_floor(&mut self, floor: Instance) {
        self.floor = self.floor.max(floor);
    }

    /// Whether a leader has been heard lately.
    pub fn is_in_touch(&self, now: Time) -> bool {
        within(now, self.heard, IN_TOUCH)
    }

    /// Whether the sequencers have forgotten the next cuts, so that only peers can tell the order.
    pub fn is_behind_floor(&self) -> bool {
        self.next < self.floor
    }

    /// Whether all of the order is known to be here, at a peer or with the acceptors.
    pub fn is_available(&self, now: Time) -> bool {
        match self.is_behind_floor() {
            true => self.best_peer >= self.floor,
            false => self.is_in_touch(now) && self.next >= self.decided.max(Instance(1)),
        }
    }

    /// Whether the replica is so far behind that it should take no requests.
    pub fn is_far_behind(&self, log: &LocalLog, cx: &Context) -> bool {
        self.is_behind_floor() || log.unapplied() > cx.limits.lag_batches
    }

    /// Whether every peer has been asked for entries several times in vain.
    pub fn are_entries_unobtainable(&self, cx: &Context) -> bool {
        cx.peers.is_empty() || self.tries as usize > 2 * cx.peers.len() + 4
    }

    /// Whether a peer's index has stood in for cuts since the last call.
    pub fn take_skipped_cuts(&mut self) -> bool {
        std::mem::take(&mut self.has_skipped_cuts)
    }

    pub fn deadline(&self, log: &LocalLog) -> Time {
        match self.is_behind_floor() || log.gaps().wants_entries() {
            true => self.fetch_at,
            false => Time::NEVER,
        }
    }

    /// Turns cuts into entries. Tells whether it stopped with more to do.
    pub fn follow_cuts(
        &mut self,
        now: Time,
        inbound: &Inbound,
        log: &mut LocalLog,
        cx: &mut Context,
    ) -> bool {
        for _ in 0..STEPS_PER_POLL {
            match cx.link.steps.peek().copied() {
                Err(_) => return false,
                Ok(Step::Reached(instance)) => {
                    let cuts = instance.since(self.next).unwrap_or(0);
                    let marks = std::mem::take(&mut self.pending);
                    self.news += if log.format() == Format::One {
                        cuts
                    } else {
                        marks
                    };
                    self.next += cuts;
                }
                Ok(Step::Mark(stream, upto)) if log.holdings().ordered(stream) < upto => {
                    log.learn_decided(stream, upto);
                    let seq = log.holdings().ordered(stream) + 1;
                    let batch = BatchId { stream, seq };
                    if !log.extend_order(now, batch, || inbound.expects(now, batch)) {
                        return false;
                    }
                    continue;
                }
                Ok(Step::Mark(..)) => self.pending += 1,
            }
            let _done = cx.link.steps.pop();
        }
        true
    }

    /// Asks a peer for the entries that are damaged here, and for the order if it must be copied.
    pub fn fetch(&mut self, now: Time, inbound: &Inbound, log: &mut LocalLog, cx: &mut Context) {
        let mut has_room = true;
        while has_room && let Some(page) = self.copy.take_next(log.ordered()) {
            has_room = self.use_page(now, page, inbound, log, cx);
        }
        let is_due = now >= self.deadline(log);
        if is_due && !has_room {
            // No peer is at fault while the index has no room, so the copy is not restarted. Damaged
            // entries are still asked for: the checkpoint that makes room may be waiting for them.
            self.fetch_at = now + TICK;
            self.turn += usize::from(log.gaps().wants_entries());
        } else if is_due {
            if self.tries > 0 {
                self.turn += 1;
                self.copy.restart();
            }
            self.fetch_at = now + backoff(FETCH_TIMEOUT, self.tries, &mut cx.rng);
            self.tries = self.tries.saturating_add(1);
        }
        let peer = cx.peers.get(self.turn % cx.peers.len().max(1)).copied();
        let mut ask = |from, results| {
            if let Some(peer) = peer {
                cx.send(peer, &Data::WantOrder { from, results });
            }
        };
        if is_due {
            let damaged = log.gaps_mut().take_wanted_entries();
            damaged.for_each(|from| ask(from, true));
        }
        if !self.is_behind_floor() {
            return self.copy.finish();
        }
        while let Some(from) = self.copy.next_request(log.ordered()) {
            ask(from, false);
        }
    }

    /// Asks a peer how far it has the order, which it tells along with a page from past its end.
    pub fn ask_for_extent(cx: &mut Context) {
        if let Some(&peer) = cx.rng.choice(&cx.peers) {
            let (from, results) = (Ordinal(MAX_COUNT - 1), false);
            cx.send(peer, &Data::WantOrder { from, results });
        }
    }

    /// Takes a peer's answer.
    pub fn handle_page(
        &mut self,
        now: Time,
        from: NodeId,
        page: Page,
        inbound: &Inbound,
        log: &mut LocalLog,
        cx: &mut Context,
    ) {
        let before = log.ordered();
        self.best_peer = self.best_peer.max(page.next.unwrap_or(Instance(0)));
        if page.from <= before {
            self.use_page(now, page, inbound, log, cx);
        } else if self.is_behind_floor() {
            self.copy.keep(page);
        }
        if log.ordered() > before
            && let Ok(place) = cx.peers.binary_search(&from)
        {
            self.turn = place;
        }
    }

    /// Takes a page that starts within the known order into the index. If the index has no room for
    /// all of it, keeps it and returns false.
    fn use_page(
        &mut self,
        now: Time,
        page: Page,
        inbound: &Inbound,
        log: &mut LocalLog,
        cx: &mut Context,
    ) -> bool {
        let (before, mut mended, mut has_room) = (log.ordered(), 0, true);
        for (ordinal, &(batch, applied)) in page.from.onward().zip(&page.entries) {
            if ordinal < before {
                mended += u64::from(log.mend_entry(ordinal, batch, applied));
            } else if batch.seq != log.holdings().ordered(batch.stream) + 1 {
                break;
            } else if !log.extend_order(now, batch, || inbound.expects(now, batch)) {
                has_room = false;
                break;
            }
        }
        let added = log.ordered() - before;
        let has_all = page.end() <= log.ordered();
        let next = page.next.filter(|next| has_all && *next > self.next);
        if let Some(next) = next {
            self.news += next - self.next;
            (self.next, self.has_skipped_cuts) = (next, true);
        }
        if mended + added > 0 || next.is_some() {
            (self.tries, self.fetch_at) = (0, now);
            cx.counters.add(Counter::Damage, mended);
            cx.counters.add(Counter::OrderFetched, mended + added);
        }
        if has_all && added > 0 {
            self.copy.note_used(&page);
        } else if !has_room && self.is_behind_floor() {
            self.copy.keep(page);
        }
        has_room
    }
}
