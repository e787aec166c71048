//! Which replicas a node runs.
//!
//! Replicas follow a membership only once the journal has flushed it. So a replica that has told its
//! peers of an epoch never returns to an earlier one, and no files are deleted for a membership that a
//! restart would not know.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::feeds::Feeds;
use crate::membership::Membership;
use crate::protocol::{Assignment, Placement, Setup};
use crate::wire::{LogId, NodeId};

/// What whoever drives an ordering core must do for it, in this order.
#[derive(Debug)]
pub enum Duty {
    /// Call [`Ordering::link`](super::Ordering::link) at once, and open a replica with that.
    Open(Box<Assignment>),
    /// Stop the replica of this log, and keep its files.
    Close(LogId),
    /// Delete the files of every log but those that are open.
    Sweep,
}

pub struct Assignments {
    membership: Arc<Membership>,
    me: NodeId,
    open: BTreeMap<LogId, Arc<Placement>>,
    duties: VecDeque<Duty>,
    needs_sweep: bool,
}

impl Assignments {
    pub fn new() -> Self {
        Self {
            membership: Arc::default(),
            me: NodeId::NONE,
            open: BTreeMap::new(),
            duties: VecDeque::new(),
            needs_sweep: true,
        }
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    pub fn me(&self) -> NodeId {
        self.me
    }

    /// Follows a membership that is flushed.
    pub fn follow(
        &mut self,
        membership: &Arc<Membership>,
        setup: &Setup,
        is_in_doubt: bool,
        feeds: &mut Feeds,
    ) {
        // A recovery may have guessed all ids wrong from its cluster file.
        let ids_hold = setup.me == self.me && membership.layout() == self.membership.layout();
        self.open.retain(|log, _| {
            let stays = ids_hold && membership.holds(setup.me, *log);
            if !stays {
                feeds.remove(*log);
                self.duties
                    .retain(|duty| !matches!(duty, Duty::Open(it) if it.log == *log));
                self.duties.push_back(Duty::Close(*log));
                self.needs_sweep = true;
            }
            stays
        });
        self.needs_sweep |= self.membership.number() == 0;
        for log in membership.logs_of(setup.me) {
            let placement = Placement::of(membership, log);
            if self
                .open
                .get(&log)
                .is_some_and(|known| **known == placement)
            {
                continue;
            }
            let placement = Arc::new(placement);
            if self.open.insert(log, placement.clone()).is_none() {
                let setup = setup.clone();
                self.duties.push_back(Duty::Open(Box::new(Assignment {
                    setup,
                    log,
                    placement,
                    is_in_doubt,
                })));
            } else if let Some(feed) = feeds.wake(log) {
                feed.untold_placement = Some(placement);
            }
        }
        (self.membership, self.me) = (membership.clone(), setup.me);
    }

    /// The next duty. Files are deleted only if `may_delete`, and never under the first membership.
    pub fn pop_duty(&mut self, may_delete: bool) -> Option<Duty> {
        let mut duty = self.duties.pop_front();
        match &mut duty {
            Some(Duty::Open(assignment)) => {
                assignment.placement = self.open[&assignment.log].clone()
            }
            None if may_delete
                && self.membership.number() > 0
                && std::mem::take(&mut self.needs_sweep) =>
            {
                return Some(Duty::Sweep);
            }
            _ => {}
        }
        duty
    }
}
