//! When a disseminator has something to announce to delivery: its file's `retain`, or the passing of time.
//!
//! Delivery has no clock, so origins tell it which sessions are idle. They count only the time in which
//! they saw the log working, since a client that waits out an election is not idle.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Context, TICK};
use crate::protocol::delivery::{Announcement, Delivery};
use crate::protocol::{Limits, Time};
use crate::wire::Ordinal;

/// How many samples are taken within the time that makes a session idle.
const SAMPLES: u32 = 8;

#[derive(Default)]
pub struct Announcer {
    /// For how long the log has been seen working, and the last tick that added to that.
    working_time: Duration,
    counted_at: Time,
    /// How many batches were applied at some working times, oldest first.
    samples: VecDeque<(Duration, Ordinal)>,
    /// Delivery's mark for idle sessions, and the working time at which it last moved.
    mark: (Ordinal, Duration),
}

impl Announcer {
    /// The announcement of this node's `retain`. For a log that its file lacks, one that changes nothing
    /// but the format.
    pub fn introduction(cx: &Context) -> Announcement {
        let own = |retain| Announcement::Retain(cx.setup.me, retain, cx.spec().retain_set_in);
        cx.declared_retain
            .map_or(Announcement::Idle(Ordinal(0)), own)
    }

    /// Tells what there is to announce. Call it at each tick at which the replica follows the log closely.
    pub fn tick(&mut self, now: Time, delivery: &Delivery, cx: &Context) -> Option<Announcement> {
        let idle = self.idle_mark(now, delivery, &cx.limits);
        let recorded = delivery
            .retain()
            .and_then(|it| it.announced_by(cx.setup.me));
        match cx
            .declared_retain
            .is_none_or(|declared| recorded == Some(declared))
        {
            true => idle.map(Announcement::Idle),
            false => Some(Self::introduction(cx)),
        }
    }

    /// A new mark for idle sessions, if delivery needs one.
    fn idle_mark(&mut self, now: Time, delivery: &Delivery, limits: &Limits) -> Option<Ordinal> {
        self.working_time += (now - std::mem::replace(&mut self.counted_at, now)).min(2 * TICK);
        let (time, period) = (self.working_time, limits.session_idle / SAMPLES);
        if (self.samples.back()).is_none_or(|(taken, _)| time - *taken >= period) {
            self.samples.push_back((time, delivery.applied()));
        }
        let is_old = |(taken, _): &&(Duration, Ordinal)| time - *taken >= limits.session_idle;
        while self.samples.get(1).filter(is_old).is_some() {
            self.samples.pop_front();
        }
        let sessions = delivery.sessions();
        if self.mark.0 != sessions.idle_before() {
            self.mark = (sessions.idle_before(), time);
        }
        let &(_, before) = self.samples.front().filter(is_old)?;
        // If another origin has just moved the mark, this one need not.
        let is_due = before > self.mark.0 && time - self.mark.1 >= period;
        (is_due && sessions.needs_idle_mark(limits)).then_some(before)
    }
}
