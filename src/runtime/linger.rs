//! When a core that has run out of work looks for more, for a moment, before it sleeps.
//!
//! An append takes about ten wake-ups, and to wake a halted CPU costs more than most of them have to
//! do. A lingering core yields to any other thread. A sleeper would have pushed that thread aside
//! when its work came, so a core that was kept waiting stays off lingering for a while.

use std::time::Duration;

use crate::protocol::Time;

/// A core lingers only this soon after a write, so heartbeats alone never make it.
const BUSY: Duration = Duration::from_millis(2);
/// To overstay by this much shows that another thread wants the CPU for whole time slices.
const CROWDED: Duration = Duration::from_millis(1);
/// The rest after that is this many times the time lost, up to a limit.
const REST_FACTOR: u32 = 64;
const LONGEST_REST: Duration = Duration::from_secs(1);

pub struct Linger {
    span: Duration,
    busy_until: Time,
    rest_until: Time,
}

impl Linger {
    pub fn new(span: Duration) -> Self {
        Self {
            span,
            busy_until: Time(0),
            rest_until: Time(0),
        }
    }

    pub fn note_write(&mut self, now: Time) {
        self.busy_until = now + BUSY;
    }

    pub fn is_wanted(&self, now: Time) -> bool {
        !self.span.is_zero() && (self.rest_until..self.busy_until).contains(&now)
    }

    /// Until when to look for work, from now on.
    pub fn end(&self, now: Time) -> Time {
        now + self.span
    }

    /// The looking that was to end at `until` has ended.
    pub fn note_end(&mut self, until: Time, now: Time) {
        let lost = now - until;
        if lost >= CROWDED {
            self.rest_until = now + (lost * REST_FACTOR).min(LONGEST_REST);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: u64) -> Time {
        Time(0) + Duration::from_micros(micros)
    }

    #[test]
    fn a_core_lingers_only_after_a_write_and_not_on_a_crowded_cpu() {
        let mut linger = Linger::new(Duration::from_micros(200));
        assert!(!linger.is_wanted(at(0)));
        linger.note_write(at(0));
        linger.note_end(at(200), at(50));
        assert!(linger.is_wanted(at(1000)));
        assert!(!linger.is_wanted(at(2000)));

        linger.note_end(at(1200), at(4200));
        for (micros, lingers) in [(100_000, false), (200_000, true)] {
            linger.note_write(at(micros));
            assert_eq!(linger.is_wanted(at(micros)), lingers);
        }
    }

    #[test]
    fn a_span_of_zero_turns_it_off() {
        let mut linger = Linger::new(Duration::ZERO);
        linger.note_write(at(0));
        assert!(!linger.is_wanted(at(0)));
    }
}
