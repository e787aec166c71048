//! What the ordering core hands to one replica: the cuts in instance order, and news of the node.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::protocol::queues::{Down, NodeState, OrderingLink, Step};
use crate::protocol::{Placement, Time};
use crate::wire::datagram::Speaker;
use crate::wire::message::Cut;
use crate::wire::{Instance, NodeId};

/// When to ask for a cut that is missing.
#[derive(Default)]
pub struct Fetching {
    pub at: Option<Time>,
    pub tries: u32,
}

pub struct Feed {
    pub link: OrderingLink,
    /// The next instance to feed, once the replica has said where it stands.
    pub next: Option<Instance>,
    /// How many marks of that cut, or of `page`, are done.
    marks_done: usize,
    /// The log's marks from `next` up to this instance, in place of cuts that are forgotten.
    page: Option<(Instance, Cut)>,
    pub kept: Instance,
    /// What it was last told of the node, and the news that it has yet to be told.
    told: Option<NodeState>,
    pub untold_trust: BTreeMap<NodeId, Option<Speaker>>,
    pub untold_placement: Option<Arc<Placement>>,
    /// It waits to hear how far an upgrade has come.
    pub asked_upgrade: bool,
    pub fetching: Fetching,
}

impl Feed {
    pub fn new(link: OrderingLink, trusted: BTreeMap<NodeId, Option<Speaker>>) -> Self {
        Self {
            link,
            next: None,
            marks_done: 0,
            page: None,
            kept: Instance(0),
            told: None,
            untold_trust: trusted,
            untold_placement: None,
            asked_upgrade: false,
            fetching: Fetching::default(),
        }
    }

    /// Goes on from an instance.
    pub fn go_to(&mut self, next: Instance) {
        (self.next, self.marks_done, self.page) = (Some(next), 0, None);
        self.fetching = Fetching::default();
    }

    /// Takes a sequencer's answer to a request for the log's marks.
    pub fn handle_marks(&mut self, from: Instance, next: Instance, marks: &Cut) {
        match self.next {
            Some(own) if own < from => drop(self.link.down.push(Down::Forgotten(from))),
            Some(own) if own < next && self.page.is_none() => {
                (self.marks_done, self.page) = (0, Some((next, marks.clone())));
            }
            _ => {}
        }
    }

    /// Whether it has been given all that there is, up to this instance.
    pub fn is_up_to_date(&self, instance: Instance, state: NodeState) -> bool {
        self.next == Some(instance)
            && self.told == Some(state)
            && self.untold_trust.is_empty()
            && self.untold_placement.is_none()
    }

    /// Whether the queue had room for all.
    pub fn tell_news(&mut self, state: NodeState) -> bool {
        let down = &mut self.link.down;
        if self.told != Some(state) && !down.push(Down::Node(state)) {
            return false;
        }
        self.told = Some(state);
        if let Some(placement) = &self.untold_placement
            && !down.push(Down::Placement(placement.clone()))
        {
            return false;
        }
        self.untold_placement = None;
        while let Some(change) = self.untold_trust.first_entry() {
            if !down.push(Down::Trust(*change.key(), *change.get())) {
                return false;
            }
            change.remove();
        }
        true
    }

    /// Whether the queue had room for all.
    pub fn push_cuts(&mut self, cuts: &BTreeMap<Instance, Cut>, is_founded: bool) -> bool {
        if let Some((next, marks)) = self.page.take()
            && !self.push(&marks, next)
        {
            self.page = Some((next, marks));
            return false;
        }
        while let Some((&instance, cut)) = self.next.and_then(|next| cuts.get_key_value(&next)) {
            if !is_founded && cut.iter().any(|mark| mark.founds().is_some()) {
                break;
            } else if !self.push(cut, instance + 1) {
                return false;
            }
        }
        true
    }

    fn push(&mut self, marks: &Cut, next: Instance) -> bool {
        for mark in &marks[self.marks_done..] {
            if mark.log == self.link.log
                && !self.link.steps.push(Step::Mark(mark.stream, mark.upto))
            {
                return false;
            }
            self.marks_done += 1;
        }
        let has_room = self.link.steps.push(Step::Reached(next));
        if has_room {
            self.go_to(next);
        }
        has_room
    }
}
