//! Limits how many logs have files open at once, so that a thousand of them fit a low limit on
//! descriptors. Without it each could get some of its files, and all wait for the rest for ever.
//!
//! A log needs a permit to start disk operations. While others wait, it gives the permit back as soon
//! as its disk is idle, or when its turn is over. Founding logs need none: they have a reserve.

use std::collections::VecDeque;
use std::time::Duration;

use crate::protocol::Time;
use crate::runtime::disk::RingDisk;
use crate::wire::LogId;

/// How long a busy log keeps its permit while others wait.
const TURN: Duration = Duration::from_millis(200);

/// Where one log stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permit {
    Exempt,
    Without,
    Waiting,
    HeldSince(Time),
}

pub struct Permits {
    free: usize,
    /// It may list logs that have stopped waiting.
    queue: VecDeque<LogId>,
}

impl Permits {
    pub fn new(count: usize) -> Self {
        Self {
            free: count,
            queue: VecDeque::new(),
        }
    }

    /// Whether a log may start its disk operations now. If not, and it has any, it joins the queue.
    pub fn admit(&mut self, log: LogId, permit: &mut Permit, disk: &RingDisk, now: Time) -> bool {
        if let Permit::HeldSince(since) = *permit
            && self.free < self.queue.len()
            && (disk.is_idle() || now - since >= TURN)
        {
            disk.rest();
            self.release(permit);
        }
        if *permit == Permit::Without && !disk.is_idle() {
            *permit = Permit::Waiting;
            self.queue.push_back(log);
        }
        matches!(permit, Permit::Exempt | Permit::HeldSince(_))
    }

    /// The next log to be given a permit, by [`Permits::grant`].
    pub fn next_served(&mut self) -> Option<LogId> {
        (self.free > 0).then(|| self.queue.pop_front())?
    }

    /// Tells whether the log was still waiting.
    pub fn grant(&mut self, permit: &mut Permit, now: Time) -> bool {
        let is_waiting = *permit == Permit::Waiting;
        if is_waiting {
            (*permit, self.free) = (Permit::HeldSince(now), self.free - 1);
        }
        is_waiting
    }

    /// A log has closed its files.
    pub fn release(&mut self, permit: &mut Permit) {
        self.free += usize::from(matches!(permit, Permit::HeldSince(_)));
        if *permit != Permit::Exempt {
            *permit = Permit::Without;
        }
    }
}
