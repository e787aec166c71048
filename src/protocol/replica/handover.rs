//! A replica's part in a move: finding out when it is *whole*, and when it is *drained*.
//!
//! The new disseminators take over the history. Each is whole once a checkpoint covers the order and the
//! batches from before the epoch. Later batches need no care, since in the joint stage they become stable
//! only with a majority of the new set too.
//!
//! The old disseminators hand over the `durable` batches that are acknowledged and not yet decided. Such
//! a batch is on a majority of them, and an origin counts no ack of a later epoch than its own. So once a
//! majority of them has seen all decided that it held when it learnt of the joint stage, none is left.

use super::checkpoint::Checkpoints;
use super::order::Order;
use super::scrub::Scrub;
use super::{Context, LocalLog};
use crate::membership::LogSpec;
use crate::protocol::Time;
use crate::protocol::queues::Up;
use crate::wire::message::MoveReport;
use crate::wire::{BatchId, NodeId, Ordinal};

/// A replica with more batches than this still to fetch or apply does not keep up.
const MAX_LAG_BATCHES: u64 = 1024;

/// What the replica waits for on its way to being whole.
#[derive(Clone, Copy)]
enum Step {
    /// The order up to the epoch's first instance.
    Order,
    /// The batches below this ordinal.
    Batches(Ordinal),
    /// The checkpoint with this ticket, which covers them.
    Checkpoint(Ordinal, u64),
}

pub struct Handover {
    step: Step,
    /// The last batch of each stream that it may have acknowledged, once it knows all that it holds.
    undrained: Option<Vec<BatchId>>,
    /// Whether it was whole and drained in its last report.
    reported: Option<(bool, bool)>,
}

/// The parts that tell how far a replica has come.
pub struct Parts<'a> {
    pub log: &'a LocalLog,
    pub order: &'a Order,
    pub checkpoints: &'a mut Checkpoints,
    pub scrub: &'a mut Scrub,
    pub is_recovering: bool,
}

impl Handover {
    /// Begins anew for an epoch, if the node has a part in a move in it.
    pub fn begin(spec: &LogSpec, me: NodeId) -> Option<Self> {
        (spec.moving.is_some() && spec.involves(me)).then_some(Self {
            step: Step::Order,
            undrained: None,
            reported: None,
        })
    }

    /// Reports when something has changed, and at each tick.
    pub fn poll(&mut self, now: Time, is_tick: bool, mut parts: Parts<'_>, cx: &mut Context) {
        let is_whole = cx.spec().goal().contains(cx.setup.me) && self.is_whole(now, &mut parts, cx);
        let is_drained = self.is_drained(&parts);
        if self.reported.replace((is_whole, is_drained)) != self.reported || is_tick {
            let first = parts.log.keep().ordinal;
            let (copied, total) = (
                parts.log.gaps().complete() - first,
                parts.log.ordered() - first,
            );
            let epoch = cx.spec().epoch;
            cx.tell(Up::Moving(MoveReport {
                epoch,
                is_whole,
                is_drained,
                copied,
                total,
            }));
        }
    }

    fn is_whole(&mut self, now: Time, parts: &mut Parts<'_>, cx: &Context) -> bool {
        let (log, spec) = (parts.log, cx.spec());
        let has = |goal| log.gaps().complete() >= goal && !parts.is_recovering;
        if matches!(self.step, Step::Order) && parts.order.next() >= spec.epoch_since {
            self.step = Step::Batches(log.ordered());
            // The nodes that leave may have the only good copy of a batch that has rotted here. So a newcomer
            // checks what it had before, as it checks what it copies. Without a newcomer, all who stay do.
            let is_copying = spec.moving.as_ref().is_some_and(|it| !it.is_joint);
            let is_new = |node: &NodeId| !spec.voters.contains(*node);
            if is_copying && (is_new(&cx.setup.me) || !spec.goal().ids().iter().any(is_new)) {
                parts.scrub.hurry(now, log.applied());
            }
        }
        if let Step::Batches(goal) = self.step
            && has(goal)
            && !parts.scrub.is_hurrying()
        {
            self.step = Step::Checkpoint(goal, parts.checkpoints.demand_ticket());
        }
        match self.step {
            // Damage has been found meanwhile, and its repair must be flushed too.
            Step::Checkpoint(goal, _) if !has(goal) => {
                self.step = Step::Batches(goal);
                false
            }
            Step::Checkpoint(_, ticket) => {
                let keeps_up =
                    log.lag_batches() < MAX_LAG_BATCHES && !parts.order.is_far_behind(log, cx);
                parts.checkpoints.is_complete(ticket) && keeps_up
            }
            _ => false,
        }
    }

    fn is_drained(&mut self, parts: &Parts<'_>) -> bool {
        let holdings = parts.log.holdings();
        let knows_all = parts.log.store().is_scanned() && holdings.unreadable().is_empty();
        if self.undrained.is_none() && knows_all && !parts.is_recovering {
            self.undrained = Some(holdings.undecided().collect());
        }
        self.undrained.as_mut().is_some_and(|batches| {
            batches.retain(|batch| holdings.decided(batch.stream) < batch.seq);
            batches.is_empty()
        })
    }
}
