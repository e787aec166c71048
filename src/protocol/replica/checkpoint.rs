//! What a replica's checkpoint holds, and when one is written.
//!
//! No acknowledgement waits for a checkpoint. It bounds the work of a restart, lets trimmed files
//! go, and lets the sequencers forget cuts.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Replica;
use crate::protocol::Time;
use crate::protocol::delivery::Delivery;
use crate::protocol::dissemination::SavedHoldings;
use crate::protocol::time::ms;
use crate::storage::{Keep, Store};
use crate::wire::{self, Instance, Ordinal, Position};

/// Under load. An idle log is checkpointed at the first quiet tick.
const INTERVAL: Duration = ms(1000);
/// Even with no change, so that rot does not get the time to reach both copies.
const REFRESH: Duration = ms(600_000);

/// The part of a checkpoint that is neither holdings nor delivery.
#[derive(Default, Serialize, Deserialize)]
pub struct Saved {
    pub instance: Instance,
    pub keep: Keep,
    pub first: Position,
    pub whole: Ordinal,
    pub scrubbed: Ordinal,
    pub recovering: bool,
}

/// An empty state is a new log's, and none is that of a log that must be rebuilt.
pub fn decode(state: Option<&[u8]>) -> (Saved, SavedHoldings, Delivery) {
    match state {
        Some([]) => Default::default(),
        Some(mut bytes) => {
            wire::take(&mut bytes).expect("a checksummed checkpoint of this version")
        }
        None => (
            Saved {
                recovering: true,
                ..Saved::default()
            },
            SavedHoldings::default(),
            Delivery::default(),
        ),
    }
}

pub struct Schedule {
    /// The instance of the last complete checkpoint, and of the last one begun.
    pub kept: Instance,
    begun: Instance,
    begun_at: Time,
    demanded: bool,
    /// The instance and the applied batches at the last tick.
    seen: (Instance, Ordinal),
}

impl Schedule {
    pub fn new(now: Time, saved: &Saved, store: &Store) -> Self {
        let demanded = store.has_changed();
        let kept = if demanded { 0 } else { saved.instance };
        Self {
            kept,
            begun: saved.instance,
            begun_at: now,
            demanded,
            seen: (0, 0),
        }
    }

    pub fn demand(&mut self) {
        self.demanded = true;
    }

    pub fn complete(&mut self) {
        self.kept = self.begun;
    }
}

impl Replica {
    pub(super) fn poll_checkpoint(&mut self, now: Time, is_tick: bool) {
        let (instance, schedule) = (self.order.next, &mut self.checkpoints);
        let mut due = schedule.demanded
            || self.store.wants_checkpoint()
            || instance - schedule.begun >= self.limits.instances / 4;
        if is_tick {
            let state = (instance, self.delivery.applied);
            let quiet = std::mem::replace(&mut schedule.seen, state) == state;
            if now - schedule.begun_at >= REFRESH {
                self.store.refresh();
            }
            let changed = self.store.has_changed() || instance > schedule.begun;
            due |= changed && (quiet || now - schedule.begun_at >= INTERVAL);
        }
        if !due || self.store.is_checkpointing() {
            return;
        }
        (schedule.begun, schedule.begun_at, schedule.demanded) = (instance, now, false);
        let saved = Saved {
            instance,
            keep: self.trim.keep,
            first: self.trim.first,
            whole: self.repair.whole,
            scrubbed: self.repair.scrub.ordinal,
            recovering: self.repair.is_recovering(),
        };
        self.store
            .checkpoint(saved.keep, &(&saved, self.holdings.save(), &self.delivery));
    }
}
