//! The feeds of all of a node's replicas, and the decided cuts that they need.
//!
//! Each replica is fed from a cursor of its own, so one that is slow or stalled holds up no other.
//! Those that rest share a single cursor, and cost nothing until a cut has a mark for one of them.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender};
use std::task::Waker;

use super::feed::{Feed, Fetching};
use crate::protocol::queues::{self, Down, NodeState, Step};
use crate::protocol::{Limits, ReplicaLink};
use crate::wire::datagram::Speaker;
use crate::wire::message::Cut;
use crate::wire::{Instance, LogId, NodeId};

pub struct Feeds {
    pub active: Vec<Feed>,
    resting: BTreeMap<LogId, Feed>,
    /// The next instance of all that rest.
    resting_at: Instance,
    pub resting_fetch: Fetching,
    stirred: (Sender<LogId>, Receiver<LogId>),
    /// Decided cuts that some feed will soon need.
    pub cuts: BTreeMap<Instance, Cut>,
    /// What a working leader has lately said to be decided.
    pub led_to: Option<Instance>,
    state: NodeState,
    trusted: BTreeMap<NodeId, Option<Speaker>>,
}

impl Feeds {
    pub fn new() -> Self {
        Self {
            active: Vec::new(),
            resting: BTreeMap::new(),
            resting_at: Instance(0),
            resting_fetch: Fetching::default(),
            stirred: mpsc::channel(),
            cuts: BTreeMap::new(),
            led_to: None,
            state: NodeState::default(),
            trusted: BTreeMap::new(),
        }
    }

    pub fn state(&self) -> NodeState {
        self.state
    }

    pub fn add(
        &mut self,
        log: LogId,
        limits: &Limits,
        replica: &Waker,
        ordering: &Waker,
    ) -> ReplicaLink {
        let stirred = self.stirred.0.clone();
        let (theirs, ours) = queues::link(log, limits.queue_items, stirred, replica, ordering);
        self.active.push(Feed::new(ours, self.trusted.clone()));
        theirs
    }

    pub fn remove(&mut self, log: LogId) {
        self.resting.remove(&log);
        self.active.retain(|feed| feed.link.log != log);
    }

    /// A log's feed, which is active from now on until it has nothing more to pass on.
    pub fn wake(&mut self, log: LogId) -> Option<&mut Feed> {
        if let Some(mut feed) = self.resting.remove(&log) {
            feed.go_to(self.resting_at);
            feed.link.steps.leave(Step::Reached(self.resting_at));
            if let Some(decided) = self.led_to {
                feed.link.down.push(Down::Decided(decided));
            }
            self.active.push(feed);
        }
        self.active.iter_mut().find(|feed| feed.link.log == log)
    }

    pub fn wake_all(&mut self) {
        while let Some(&log) = self.resting.keys().next() {
            self.wake(log);
        }
    }

    /// Wakes the feeds whose replicas have ended their rest.
    pub fn wake_stirred(&mut self) {
        while let Ok(log) = self.stirred.1.try_recv() {
            self.wake(log);
        }
    }

    /// Has the replicas told which copy of a peer to listen to.
    pub fn trust(&mut self, node: NodeId, speaker: Option<Speaker>) {
        if self.trusted.insert(node, speaker).flatten() != speaker {
            self.wake_all();
            for feed in &mut self.active {
                feed.untold_trust.insert(node, speaker);
            }
        }
    }

    /// Has the replicas told of the node's state, if that is news.
    pub fn set_state(&mut self, state: NodeState) {
        if std::mem::replace(&mut self.state, state) != state {
            self.wake_all();
        }
    }

    /// The next instance of those that rest, if any does.
    pub fn resting_cursor(&self) -> Option<Instance> {
        (!self.resting.is_empty()).then_some(self.resting_at)
    }

    /// The next instance of each feed.
    pub fn cursors(&self) -> impl Iterator<Item = Instance> {
        let active = self.active.iter().filter_map(|feed| feed.next);
        active.chain(self.resting_cursor())
    }

    /// Takes those that rest past the cuts that are here, and wakes each that has a mark in one.
    pub fn advance_resting(&mut self) {
        while let Some(cut) = self.resting_cursor().and_then(|next| self.cuts.get(&next)) {
            match cut.iter().find(|mark| self.resting.contains_key(&mark.log)) {
                Some(mark) => drop(self.wake(mark.log)),
                None => {
                    (self.resting_at, self.resting_fetch) =
                        (self.resting_at + 1, Fetching::default())
                }
            }
        }
    }

    /// Sets aside the feeds whose replicas rest, once they have all that is `decided`.
    pub fn let_rest(&mut self, decided: Instance) {
        let (at, state) = (self.resting_cursor().unwrap_or(decided), self.state);
        let may_rest = |feed: &mut Feed| feed.is_up_to_date(at, state) && feed.link.is_resting();
        for feed in self.active.extract_if(.., may_rest) {
            self.resting_at = at;
            self.resting.insert(feed.link.log, feed);
        }
    }

    /// Keeps a decision if it is close enough ahead of some feed.
    pub fn offer(&mut self, instance: Instance, cut: &Cut, limits: &Limits) {
        if self.cursors().any(|next| is_near(next, instance, limits)) {
            self.cuts.insert(instance, cut.clone());
        }
        // A feed that is stalled keeps every later cut from being dropped in order.
        if self.cuts.len() > (self.active.len() + 1) * limits.instances as usize / 2 {
            self.drop_needless_cuts(limits);
        }
    }

    pub fn drop_needless_cuts(&mut self, limits: &Limits) {
        let mut cuts = std::mem::take(&mut self.cuts);
        cuts.retain(|instance, _| self.cursors().any(|next| is_near(next, *instance, limits)));
        self.cuts = cuts;
    }

    /// Drops the cuts that every feed has passed.
    pub fn drop_passed_cuts(&mut self) {
        let oldest = self.cursors().min().unwrap_or(Instance(0));
        while (self.cuts.first_key_value()).is_some_and(|(instance, _)| *instance < oldest) {
            self.cuts.pop_first();
        }
    }
}

fn is_near(next: Instance, instance: Instance, limits: &Limits) -> bool {
    (next..next + limits.instances / 4).contains(&instance)
}
