//! The decided marks that no quorum of their log's disseminators has flushed yet.
//!
//! After a power cut the acceptors alone may know that part of a log's order. So they keep these marks
//! when they forget the instances, which lets the floor move on although one log is stuck. Of the marks
//! that are reported, they keep only where the last one stood: a replica that has passed it has missed
//! nothing in the instances that are forgotten.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::membership::Membership;
use crate::protocol::Limits;
use crate::wire::message::{Control, Cut, Mark};
use crate::wire::{Instance, LogId, MAX_COUNT, StreamId};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct LogMarks {
    /// A quorum has flushed the log's marks below this instance.
    reported: Instance,
    /// One past the last instance with a mark that has been let go.
    needed: Instance,
    marks: VecDeque<(Instance, StreamId, u64)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Unreported {
    /// It has seen the decisions below this instance.
    through: Instance,
    /// The last floor of format 1, which a majority had flushed for every log. Any log may have had a
    /// mark right below it.
    shared_floor: Instance,
    logs: BTreeMap<LogId, LogMarks>,
    /// How many marks there are.
    total: usize,
}

impl Unreported {
    pub fn through(&self) -> Instance {
        self.through
    }

    pub fn shared_floor(&self) -> Instance {
        self.shared_floor
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn total(&self) -> usize {
        self.total
    }

    /// Whether a value from a peer is safe to compute with.
    pub fn is_sound(&self) -> bool {
        let mut marks = self.logs.values().flat_map(|log| &log.marks);
        self.through.0 < MAX_COUNT
            && self.shared_floor <= self.through
            && marks.clone().count() == self.total
            && self.logs.values().all(|log| log.needed <= self.through)
            && marks.all(|(instance, _, upto)| *instance < self.through && *upto < MAX_COUNT)
    }

    /// Takes in the next decision, unless it has seen that.
    pub fn push(&mut self, instance: Instance, cut: &Cut) {
        if instance < self.through {
            return;
        }
        assert_eq!(instance, self.through, "no decision is left out");
        self.through += 1;
        for mark in cut.iter().filter(|mark| mark.is_of_a_log()) {
            let log = self.logs.entry(mark.log).or_default();
            if instance < log.reported {
                log.needed = instance + 1;
            } else {
                log.marks.push_back((instance, mark.stream, mark.upto));
                self.total += 1;
            }
        }
    }

    /// A quorum has flushed the log's marks below this instance.
    pub fn report(&mut self, log: LogId, below: Instance) {
        let log = self.logs.entry(log).or_default();
        log.reported = log.reported.max(below);
        while let Some(&(instance, ..)) = log.marks.front().filter(|(it, ..)| *it < below) {
            log.marks.pop_front();
            (log.needed, self.total) = (instance + 1, self.total - 1);
        }
    }

    /// The same for all logs, whether or not the decisions have been seen.
    pub fn report_all(&mut self, below: Instance) {
        (self.shared_floor, self.through) = (below, self.through.max(below));
        for log in self.logs.values_mut() {
            let count = log
                .marks
                .partition_point(|(instance, ..)| *instance < below);
            log.marks.drain(..count);
            self.total -= count;
        }
    }

    pub fn reported(&self, log: LogId) -> Instance {
        let own = self.logs.get(&log).map(|log| log.reported);
        own.unwrap_or_default().max(self.shared_floor)
    }

    pub fn forget_deleted(&mut self, membership: &Membership) {
        self.logs.retain(|log, _| membership.log(*log).is_some());
        self.total = self.logs.values().map(|log| log.marks.len()).sum();
    }

    /// Each log that has marks, with the instance of its first.
    pub fn oldest(&self) -> impl Iterator<Item = (LogId, Instance)> {
        (self.logs.iter()).filter_map(|(id, log)| Some((*id, log.marks.front()?.0)))
    }

    /// Whether a further mark of a log may be proposed. A log gets a quarter of the room that is free,
    /// so those that are stuck can never take all of it.
    pub fn has_room_for(&self, log: LogId, limits: &Limits) -> bool {
        let own = self.logs.get(&log).map_or(0, |log| log.marks.len());
        own == 0 || 4 * own + self.total < 4 * limits.instances as usize
    }

    /// Whether there are more marks than a leader lets pile up, so that many must be reported by now.
    pub fn is_overfull(&self, limits: &Limits) -> bool {
        self.total > 8 * limits.instances as usize + self.logs.len() * limits.pipeline * 64
    }

    /// The answer to [`Control::FetchMarks`]. No cut has more than `max_marks`.
    pub fn page(&self, log: LogId, from: Instance, max_marks: usize) -> Control {
        let none = LogMarks::default();
        let known = self.logs.get(&log).unwrap_or(&none);
        let needed = known.needed.max(self.shared_floor);
        if from < needed {
            return Control::Marks {
                log,
                from: needed,
                next: needed,
                marks: Cut::new(),
            };
        }
        let start = known
            .marks
            .partition_point(|(instance, ..)| *instance < from);
        let first_left_out = known.marks.get(start + max_marks);
        let next = first_left_out.map_or(self.through.max(from), |(instance, ..)| *instance);
        let marks = known.marks.range(start..).take_while(|(it, ..)| *it < next);
        let marks = marks
            .map(|&(_, stream, upto)| Mark { log, stream, upto })
            .collect();
        Control::Marks {
            log,
            from,
            next,
            marks,
        }
    }
}
