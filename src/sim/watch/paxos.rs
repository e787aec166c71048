//! Agreement and the acceptors' memory, judged from what sequencers say.

use std::collections::BTreeMap;

use crate::sim::history::{Violation, ensure};
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank};
use crate::wire::{Instance, NodeId};

const AGREEMENT: &str = "one decision per instance";
const MEMORY: &str = "an acceptor keeps its word";

#[derive(Default)]
struct Votes {
    proposals: BTreeMap<Ballot, Cut>,
    decided: Option<Cut>,
    /// The decision was chosen in this ballot or an earlier one.
    chosen_by: Option<Ballot>,
}

/// What an acceptor has said.
#[derive(Default)]
struct Word {
    accepted: BTreeMap<Instance, Ballot>,
    /// The latest page of its highest promise.
    promise: Option<Promise>,
}

#[derive(Default)]
pub struct Paxos {
    instances: BTreeMap<Instance, Votes>,
    acceptors: BTreeMap<NodeId, Word>,
}

impl Paxos {
    pub fn observe(&mut self, from: NodeId, message: &Control) -> Result<(), Violation> {
        match message {
            Control::Accept {
                ballot,
                instance,
                cut,
                ..
            } => {
                ensure!(
                    ballot.node == from,
                    AGREEMENT,
                    "n{} uses {ballot:?}",
                    from.0
                );
                self.proposed(*instance, *ballot, cut)
            }
            Control::Accepted { ballot, instance } => self.accepted(from, *instance, *ballot),
            Control::Promise(promise) => self.promised(from, promise),
            Control::Decided { instance, cut } => self.decided(*instance, cut),
            _ => Ok(()),
        }
    }

    /// The decision of an instance, once anyone has told it.
    pub fn decision(&self, instance: Instance) -> Option<&Cut> {
        self.instances.get(&instance)?.decided.as_ref()
    }

    fn proposed(&mut self, instance: Instance, ballot: Ballot, cut: &Cut) -> Result<(), Violation> {
        let votes = self.instances.entry(instance).or_default();
        let earlier = votes.proposals.entry(ballot).or_insert_with(|| cut.clone());
        ensure!(
            earlier == cut,
            AGREEMENT,
            "{ballot:?} proposes two cuts for {instance}"
        );
        votes.check(instance)
    }

    fn decided(&mut self, instance: Instance, cut: &Cut) -> Result<(), Violation> {
        let votes = self.instances.entry(instance).or_default();
        if votes.decided.is_none() {
            votes.chosen_by = votes
                .proposals
                .iter()
                .rfind(|(_, proposed)| *proposed == cut)
                .map(|(ballot, _)| *ballot);
        }
        let earlier = votes.decided.get_or_insert_with(|| cut.clone());
        ensure!(
            earlier == cut,
            AGREEMENT,
            "{instance} is both {earlier:?} and {cut:?}"
        );
        votes.check(instance)
    }

    fn accepted(
        &mut self,
        from: NodeId,
        instance: Instance,
        ballot: Ballot,
    ) -> Result<(), Violation> {
        let word = self.acceptors.entry(from).or_default();
        let highest = word.accepted.entry(instance).or_insert(ballot);
        *highest = ballot.max(*highest);
        let kept = word
            .promise
            .as_ref()
            .is_none_or(|promise| owns_up(promise, instance, ballot));
        ensure!(
            kept,
            MEMORY,
            "n{} accepts {instance} in {ballot:?} after {:?}",
            from.0,
            word.promise
        );
        Ok(())
    }

    fn promised(&mut self, from: NodeId, promise: &Promise) -> Result<(), Violation> {
        let word = self.acceptors.entry(from).or_default();
        for (&instance, &ballot) in word.accepted.range(promise.floor..) {
            let kept = owns_up(promise, instance, ballot);
            ensure!(
                kept,
                MEMORY,
                "n{} accepted {instance} in {ballot:?}, but {promise:?}",
                from.0
            );
        }
        if word
            .promise
            .as_ref()
            .is_none_or(|earlier| earlier.ballot <= promise.ballot)
        {
            word.promise = Some(promise.clone());
        }
        for (instance, slot) in &promise.slots {
            match slot.rank {
                Rank::Accepted(ballot) => self.proposed(*instance, ballot, &slot.cut)?,
                Rank::Decided => self.decided(*instance, &slot.cut)?,
            }
        }
        Ok(())
    }
}

impl Votes {
    /// Once a cut is chosen, every later ballot proposes it.
    fn check(&self, instance: Instance) -> Result<(), Violation> {
        let (Some(decided), Some(chosen_by)) = (&self.decided, self.chosen_by) else {
            return Ok(());
        };
        for (ballot, cut) in self.proposals.range(chosen_by..) {
            ensure!(
                cut == decided,
                AGREEMENT,
                "{instance} is {decided:?}, but {ballot:?} proposes {cut:?}"
            );
        }
        Ok(())
    }
}

/// Whether a page of a promise tells of an acceptance, if it has to.
fn owns_up(promise: &Promise, instance: Instance, ballot: Ballot) -> bool {
    let page = promise.from.max(promise.floor)..promise.more.unwrap_or(Instance::MAX);
    let mut slots = promise.slots.iter();
    ballot >= promise.ballot
        || !page.contains(&instance)
        || slots.any(|(held, slot)| *held == instance && slot.rank >= Rank::Accepted(ballot))
}
