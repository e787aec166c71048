//! What a replica's checkpoint holds, and when one is written.
//!
//! No acknowledgement waits for a checkpoint. It bounds the work of a restart, lets trimmed files
//! go, and lets the sequencers forget cuts.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize, Serializer};

use super::comparison::Divergence;
use super::order::Order;
use super::{Context, LocalLog};
use crate::protocol::delivery::Delivery;
use crate::protocol::dissemination::SavedHoldings;
use crate::protocol::time::{OVERWRITE_DELAY, READ_ERROR_PATIENCE, ms};
use crate::protocol::trouble::StallWatch;
use crate::protocol::{Time, Trouble};
use crate::storage::Keep;
use crate::wire::{self, Instance, Ordinal, Position, WireError};

/// The time between checkpoints under load. An idle log gets one at the first quiet tick.
const INTERVAL: Duration = ms(1000);
/// Both copies are rewritten this often even with no change, so that rot has no time to reach both.
const REFRESH: Duration = ms(600_000);

/// The part of a checkpoint that is neither holdings nor delivery.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Saved {
    /// The cuts below this instance are in the index.
    pub instance: Instance,
    pub keep: Keep,
    /// The position at which the first base stands.
    pub first: Position,
    /// Every batch below this ordinal is stored or trimmed.
    pub complete: Ordinal,
    /// Where the scrub goes on.
    pub scrubbed: Ordinal,
    pub recovering: bool,
}

/// All that a checkpoint holds, for writing it.
pub struct State<'a> {
    pub saved: &'a Saved,
    pub holdings: SavedHoldings,
    pub delivery: &'a Delivery,
    pub first_base: Option<Bytes>,
    pub divergence: Option<&'a Divergence>,
}

/// Format 1 ends with the first base, or without it. In format 2 an empty base stands for none, and the
/// new state follows.
impl Serialize for State<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let common = (self.saved, &self.holdings, self.delivery);
        match (self.delivery.trailer(), &self.first_base) {
            (None, None) => common.serialize(out),
            (None, Some(base)) => (common, base).serialize(out),
            (Some(trailer), base) => {
                let base = base.clone().unwrap_or_default();
                (common, base, trailer, self.divergence).serialize(out)
            }
        }
    }
}

/// All that a checkpoint held.
#[derive(Default)]
pub struct Restored {
    pub saved: Saved,
    pub holdings: SavedHoldings,
    pub delivery: Delivery,
    /// The base at which the log starts, if a full disk had no room for its file.
    pub first_base: Option<Bytes>,
    pub divergence: Option<Divergence>,
}

/// A new log has an empty state. A log whose checkpoint is lost has none, and must be rebuilt.
pub fn decode(state: Option<&[u8]>) -> Restored {
    let mut restored = Restored::default();
    match state {
        Some([]) => {}
        Some(bytes) => restored
            .read(bytes)
            .expect("a checksummed checkpoint of this version"),
        None => restored.saved.recovering = true,
    }
    restored
}

impl Restored {
    fn read(&mut self, mut bytes: &[u8]) -> Result<(), WireError> {
        (self.saved, self.holdings, self.delivery) = wire::take(&mut bytes)?;
        if !bytes.is_empty() {
            let base: Bytes = wire::take(&mut bytes)?;
            self.first_base = (!base.is_empty()).then_some(base);
        }
        self.delivery.take_trailer(&mut bytes)?;
        if !bytes.is_empty() {
            self.divergence = wire::take(&mut bytes)?;
        }
        Ok(())
    }
}

/// Decides when a checkpoint is begun. `flushed <= begun <=` the instance that the index has reached.
pub struct Checkpoints {
    /// The instance of the last complete checkpoint.
    flushed: Instance,
    /// The last one that was begun: its instance, where it starts the log, and when it was.
    begun: Instance,
    begun_keep: Keep,
    begun_news: u64,
    begun_at: Time,
    demanded: bool,
    /// How many have been begun, and how many of those are complete.
    counts: (u64, u64),
    /// [`Order::news`] and the applied batches at the last tick.
    seen: (u64, Ordinal),
    /// Both copies were lost to a read error, which may pass. If every replica shares the fault,
    /// those copies are the only way back, so none is written until all of the order is to be had
    /// elsewhere.
    spares_unreadable: bool,
    /// For how long checkpoints have waited for a page of the index that cannot be read.
    unreadable_page: StallWatch,
}

impl Checkpoints {
    pub fn new(now: Time, saved: &Saved, log: &LocalLog, is_unreadable: bool) -> Self {
        let demanded = log.store().has_changed();
        Self {
            flushed: if demanded {
                Instance(0)
            } else {
                saved.instance
            },
            begun: saved.instance,
            begun_keep: saved.keep,
            begun_news: 0,
            counts: (0, 0),
            begun_at: now,
            demanded,
            seen: (0, Ordinal(0)),
            spares_unreadable: is_unreadable,
            unreadable_page: StallWatch::default(),
        }
    }

    /// The cuts below this instance are flushed in the index.
    pub fn flushed(&self) -> Instance {
        self.flushed
    }

    pub fn trouble(&self, now: Time) -> Option<Trouble> {
        let is_held_up = self.unreadable_page.is_stalled(now);
        match self.spares_unreadable {
            true => Some(Trouble::CheckpointUnreadable),
            false => is_held_up.then_some(Trouble::IndexUnreadable),
        }
    }

    /// Asks for a checkpoint as soon as one can be begun.
    pub fn demand(&mut self) {
        self.demanded = true;
    }

    /// Asks for a checkpoint of all that there is now, and gives the ticket to wait for.
    pub fn demand_ticket(&mut self) -> u64 {
        self.demand();
        self.counts.0 + 1
    }

    pub fn is_complete(&self, ticket: u64) -> bool {
        self.counts.1 >= ticket
    }

    /// Sees to it that a checkpoint covers this instance, if the index has it.
    pub fn cover(&mut self, instance: Instance, order: &Order) {
        self.demanded |= self.begun <= instance && instance < order.next();
    }

    /// Whether none is under way or called for.
    pub fn is_idle(&self, order: &Order) -> bool {
        !self.demanded && self.counts.0 == self.counts.1 && self.begun_news == order.news()
    }

    pub fn note_complete(&mut self) {
        (self.flushed, self.counts.1) = (self.begun, self.counts.0);
    }

    /// Tells whether the caller must begin a checkpoint now.
    pub fn poll(
        &mut self,
        now: Time,
        is_tick: bool,
        order: &Order,
        log: &mut LocalLog,
        cx: &mut Context,
    ) -> bool {
        let instance = order.next();
        assert!(
            self.flushed <= self.begun && self.begun <= instance,
            "a checkpoint covers no cut that the index lacks"
        );
        let mut is_due = self.demanded
            || log.keep() != self.begun_keep
            || log.store().wants_checkpoint()
            || order.news() - self.begun_news >= cx.limits.instances / 4;
        is_due |= is_tick && self.is_due_by_time(now, order.news(), log);
        if self.spares_unreadable {
            let has_waited = now - self.begun_at >= OVERWRITE_DELAY;
            self.spares_unreadable = !has_waited || !order.is_available(now);
            if is_tick {
                Order::ask_for_extent(cx);
            }
            return false;
        }
        if !is_due || log.store().is_checkpointing() {
            return false;
        }
        let endangered = log.store().endangered_by_checkpoint(log.keep().ordinal);
        self.unreadable_page.observe(now, endangered.map(|it| it.0));
        if let Some(ordinal) = endangered
            && (self.unreadable_page.waited(now) < READ_ERROR_PATIENCE
                || log.store().would_lose_order(log.keep().ordinal))
        {
            if is_tick {
                log.gaps_mut().revisit(ordinal);
                log.entry(ordinal);
            }
            return false;
        }
        (self.begun, self.begun_keep, self.begun_at) = (instance, log.keep(), now);
        (self.demanded, self.begun_news, self.counts.0) = (false, order.news(), self.counts.0 + 1);
        true
    }

    fn is_due_by_time(&mut self, now: Time, news: u64, log: &mut LocalLog) -> bool {
        let state = (news, log.applied());
        let is_quiet = std::mem::replace(&mut self.seen, state) == state;
        if now - self.begun_at >= REFRESH {
            log.refresh_checkpoint();
        }
        let has_changed = log.store().has_changed() || news > self.begun_news;
        has_changed && (is_quiet || now - self.begun_at >= INTERVAL)
    }
}
