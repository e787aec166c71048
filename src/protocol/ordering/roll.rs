//! Which members a sequencer hears.

use std::time::Duration;

use crate::protocol::time::{ms, within};
use crate::protocol::{Time, row};
use crate::wire::{DiskId, NodeId};

/// A member that has not reported in this long is not heard.
const SILENCE: Duration = ms(1000);

#[derive(Clone, Copy, Default)]
struct Entry {
    heard: Option<Time>,
    is_blank: bool,
    disk: Option<DiskId>,
}

pub struct Roll {
    /// By node.
    entries: Vec<Entry>,
    began: Time,
}

impl Roll {
    pub fn new(now: Time) -> Self {
        Self {
            entries: Vec::new(),
            began: now,
        }
    }

    /// See [`Control::Alive`](crate::wire::message::Control::Alive).
    pub fn hear(&mut self, now: Time, node: NodeId, is_blank: bool, disk: Option<DiskId>) {
        *row(&mut self.entries, node) = Entry {
            heard: Some(now),
            is_blank,
            disk,
        };
    }

    pub fn is_heard(&self, now: Time, node: NodeId) -> bool {
        within(now, self.entry(node).heard, SILENCE)
    }

    /// Whether it is heard, and could take any role.
    pub fn is_up(&self, now: Time, node: NodeId) -> bool {
        self.is_heard(now, node) && !self.entry(node).is_blank
    }

    /// The directory of a node that is awaited, if it is up.
    pub fn disk(&self, now: Time, node: NodeId) -> Option<DiskId> {
        self.entry(node).disk.filter(|_| self.is_up(now, node))
    }

    /// Whether this sequencer is so new that silence means nothing yet.
    pub fn is_young(&self, now: Time) -> bool {
        now - self.began < SILENCE
    }

    fn entry(&self, node: NodeId) -> Entry {
        self.entries.get(node.index()).copied().unwrap_or_default()
    }
}
