//! The rules of changing membership: each number stands for one value, nothing is decided above a change,
//! and a log leaves its old disseminators only when the new ones have all that matters.

use std::ops::Range;
use std::sync::Arc;

use super::batches::Batches;
use crate::membership::{LogSpec, Member, Membership};
use crate::sim::history::{Call, Violation, ensure};
use crate::sim::tally::Tally;
use crate::sim::world::World;
use crate::wire::message::Cut;
use crate::wire::{Instance, LogId, NodeId};

const ENDS: &str = "a change ends its membership";

/// The membership whose sequencers decide an instance.
pub fn deciding(memberships: &[Arc<Membership>], instance: Instance) -> &Membership {
    let found = memberships.iter().rfind(|it| it.since() <= instance);
    found.expect("the first membership begins at 0")
}

impl World {
    /// Looks at the membership of a node's ordering core, which has just started or been polled.
    pub(in crate::sim) fn watch_membership(&mut self, id: NodeId) -> Result<(), Violation> {
        let ordering = self.nodes[id.index()].ordering().expect("it runs");
        let (membership, me) = ordering.latest_membership();
        let (number, count) = (membership.number() as usize, self.watch.memberships.len());
        if number == 0
            || self
                .watch
                .memberships
                .get(number)
                .is_some_and(|it| Arc::ptr_eq(it, membership))
        {
            return Ok(());
        }
        let membership = membership.clone();
        ensure!(
            me == id,
            "a node finds its own id",
            "n{} takes {me:?}",
            id.0
        );
        if let Some(known) = self.watch.memberships.get(number) {
            let is_same = known.since() == membership.since()
                && known.sequencers() == membership.sequencers()
                && (known.logs().values().map(LogSpec::quorums))
                    .eq(membership.logs().values().map(LogSpec::quorums));
            ensure!(
                is_same,
                "one membership per number",
                "{known:?} and {membership:?}"
            );
            return Ok(());
        }
        ensure!(number == count, ENDS, "{number} follows {}", count - 1);
        let last = self.watch.paxos.last_decided();
        ensure!(
            last < Some(membership.since()),
            ENDS,
            "{last:?} is decided before {number} begins"
        );
        let before = self.watch.memberships[count - 1].clone();
        self.watch.memberships.push(membership.clone());
        self.count_change(&before, &membership);
        for (log, spec) in membership.logs() {
            match before.log(*log) {
                None => self
                    .watch
                    .batches
                    .push(Batches::new(*log, spec.voters.clone())),
                Some(old) if old.voters != spec.voters => self.check_move(*log, old, spec)?,
                Some(_) => {}
            }
        }
        self.advance_to(&membership, id);
        Ok(())
    }

    /// Whether a `durable` append may be lost, since a disk was lost and another disseminator left behind.
    pub(in crate::sim) fn may_have_lost_appends(&self, log: LogId) -> bool {
        self.watch.batches[log.index()].may_have_lost
    }

    fn check_move(
        &mut self,
        log: LogId,
        joint: &LogSpec,
        moved: &LogSpec,
    ) -> Result<(), Violation> {
        self.tally.bump(Tally::LogsMoved);
        let has_order = |node| self.watch.checkpoints.kept_of(node, log) >= joint.epoch_since;
        let rule = "a move ends with the order on a new majority";
        ensure!(
            moved.voters.is_quorum(has_order),
            rule,
            "{log:?} lacks {}",
            joint.epoch_since
        );
        let history = &self.histories[log.index()];
        let may_be_trimmed = history.retain
            || (history.operations.iter()).any(|it| matches!(it.call, Call::Trim(_)));
        let is_harmed = joint
            .voters
            .ids()
            .iter()
            .any(|it| self.nodes[it.index()].harmed);
        self.watch.batches[log.index()].check_move(moved, may_be_trimmed, is_harmed)
    }

    /// A cut that a sequencer of this membership has proposed, or told as decided.
    pub(super) fn check_cut(
        &mut self,
        configuration: u32,
        instance: Instance,
        cut: &Cut,
        is_decided: bool,
    ) -> Result<(), Violation> {
        let membership = deciding(&self.watch.memberships, instance);
        if is_decided && self.watch.paxos.decision(instance).is_some() {
            return Ok(());
        }
        let is_late = membership.number() > configuration;
        ensure!(
            !(is_decided && is_late),
            ENDS,
            "{configuration} decides {instance}"
        );
        let membership = &self.watch.memberships[membership.number().min(configuration) as usize];
        for mark in cut.iter().filter(|mark| mark.is_of_a_log()) {
            let voters = membership.log(mark.log).map(LogSpec::quorums);
            self.watch.batches[mark.log.index()].check_ordered(mark, voters, is_decided)?;
        }
        Ok(())
    }

    /// An acceptor's account of one log's marks must be that of the decisions, where those are all known.
    pub(super) fn check_marks(
        &self,
        log: LogId,
        instances: Range<Instance>,
        told: &Cut,
    ) -> Result<(), Violation> {
        let cuts = instances
            .start
            .upto(instances.end)
            .map(|it| self.decision(it));
        let Some(cuts) = cuts.collect::<Option<Vec<_>>>() else {
            return Ok(());
        };
        let decided = cuts.into_iter().flatten().filter(|mark| mark.log == log);
        let rule = "acceptors keep a log's unreported marks";
        ensure!(
            decided.eq(told),
            rule,
            "{told:?} is not all of {instances:?}"
        );
        Ok(())
    }

    fn count_change(&mut self, before: &Membership, after: &Membership) {
        let arrived = |membership: &Membership| membership.nodes(Member::has_arrived).len();
        let (old, new) = (before.sequencers(), after.sequencers());
        let is_joint = |log: &LogSpec| log.moving.as_ref().is_some_and(|it| it.is_joint);
        let has_retreated = |(id, log): (&LogId, &LogSpec)| {
            (after.log(*id))
                .is_some_and(|now| is_joint(log) && !is_joint(now) && now.voters == log.voters)
        };
        for (tally, applies) in [
            (Tally::NodesAdded, arrived(after) > arrived(before)),
            (Tally::NodesRemoved, arrived(after) < arrived(before)),
            (Tally::SequencersChanged, old != new),
            (
                Tally::SequencersReplaced,
                old.ids().iter().all(|it| !new.contains(*it)),
            ),
            (Tally::LogsCreated, after.logs().len() > before.logs().len()),
            (Tally::LogsDeleted, after.logs().len() < before.logs().len()),
            (Tally::MovesGivenUp, before.logs().iter().any(has_retreated)),
        ] {
            self.tally.add(tally, applies.into());
        }
    }
}
