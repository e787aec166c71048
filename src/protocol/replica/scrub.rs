//! Reading all batches and bases slowly, again and again, to find damage before a reader does.

use std::ops::Range;
use std::time::Duration;

use super::transfer::BaseFetcher;
use super::{Context, LocalLog, STEPS_PER_POLL, TICK};
use crate::protocol::time::ms;
use crate::protocol::{Limits, Time};
use crate::storage::Read;
use crate::wire::Ordinal;

/// What a batch counts for at least, since a small one costs as much to read as a page.
const MIN_COST_BYTES: u64 = 8 << 10;
/// Between passes the scrub rests ten times as long as the last one took, within these limits.
const REST: Range<Duration> = ms(5000)..ms(600_000);
/// Bytes per second that it checks when a move waits for that.
const HURRIED_RATE: u64 = 512 << 20;

#[derive(Default)]
pub struct Scrub {
    /// The next batch to check, and after the last batch the next base.
    ordinal: Ordinal,
    base: u64,
    budget_bytes: u64,
    /// A trim has passed the scrub once in this pass.
    overtaken: bool,
    /// When this pass began, or will. None for the pass that a restart has cut in two.
    begun: Option<Time>,
    /// It checks the batches below this ordinal as fast as it can, whatever the rate.
    hurry_to: Ordinal,
}

impl Scrub {
    pub fn resume_at(ordinal: Ordinal) -> Self {
        Self {
            ordinal,
            ..Self::default()
        }
    }

    /// Where to go on after a restart. That forgets the suspects, so the scrub must find them again.
    pub fn restart_point(&self, log: &LocalLog) -> Ordinal {
        let suspect = log.gaps().first_suspect();
        suspect.map_or(self.ordinal, |it| it.min(self.ordinal))
    }

    /// Begins a pass that checks the batches below an ordinal without delay.
    pub fn hurry(&mut self, now: Time, upto: Ordinal) {
        *self = Self {
            hurry_to: upto,
            begun: Some(now),
            ..Self::default()
        };
        self.budget_bytes = per_tick(HURRIED_RATE) * u64::from(self.is_hurrying());
    }

    pub fn is_hurrying(&self) -> bool {
        self.ordinal < self.hurry_to
    }

    /// Whether it has nothing to do until its next pass.
    pub fn is_idle(&self, now: Time, limits: &Limits) -> bool {
        !self.is_hurrying()
            && (limits.scrub_rate == 0 || self.begun.is_some_and(|begun| begun > now))
    }

    pub fn tick(&mut self, now: Time, limits: &Limits) {
        if self.is_hurrying() {
            self.budget_bytes = per_tick(HURRIED_RATE);
        } else if self.begun.is_none_or(|begun| begun <= now) {
            self.budget_bytes = per_tick(limits.scrub_rate);
        }
    }

    /// Checks as much as the budget allows. Tells whether it stopped with more to do.
    pub fn poll(
        &mut self,
        now: Time,
        fetcher: &mut BaseFetcher,
        log: &mut LocalLog,
        cx: &mut Context,
    ) -> bool {
        for _ in 0..STEPS_PER_POLL {
            if self.budget_bytes == 0 {
                return false;
            }
            // If trims overtake the scrub twice in a pass, the log is replaced faster than it is
            // checked. The pass then ends, since it would only read what is about to be trimmed.
            let keep = log.keep();
            let is_overtaken = (Ordinal(1)..keep.ordinal).contains(&self.ordinal);
            if is_overtaken && !self.is_hurrying() && std::mem::replace(&mut self.overtaken, true) {
                self.end_pass(now, log);
                return false;
            }
            self.base = self.base.max(keep.base).max(1);
            self.ordinal = self.ordinal.max(keep.ordinal);
            let checked = if self.ordinal < log.applied() {
                let entry = log.entry(self.ordinal);
                let checked = entry.and_then(|it| log.read(self.ordinal, &it, &mut cx.counters));
                if checked == Read::Bad {
                    log.gaps_mut().revisit(self.ordinal);
                }
                self.ordinal += u64::from(checked != Read::Cold);
                checked
            } else if self.base <= log.latest_base() {
                let checked = log.base(self.base);
                if checked == Read::Bad && !fetcher.mend(now, self.base, cx) {
                    return false;
                }
                self.base += u64::from(checked != Read::Cold);
                checked
            } else {
                self.end_pass(now, log);
                return false;
            };
            let cost = match checked {
                Read::Cold => return false,
                Read::Good(bytes) => MIN_COST_BYTES.max(bytes.len() as u64),
                Read::Bad => MIN_COST_BYTES,
            };
            self.budget_bytes = self.budget_bytes.saturating_sub(cost);
        }
        true
    }

    fn end_pass(&mut self, now: Time, log: &mut LocalLog) {
        let rest = |begun: Time| ((now - begun) * 10).clamp(REST.start, REST.end);
        *self = Self {
            begun: Some(now + self.begun.map_or(Duration::ZERO, rest)),
            ..Self::default()
        };
        log.drop_cached_entries();
    }
}

fn per_tick(bytes_per_second: u64) -> u64 {
    bytes_per_second * TICK.as_millis() as u64 / 1000
}
