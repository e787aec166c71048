//! Agreement and the acceptors' memory, judged from what sequencers say.

use std::collections::BTreeMap;

use crate::sim::history::{Violation, ensure};
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank};
use crate::wire::{Instance, NodeId};

const AGREEMENT: &str = "one decision per instance";
pub const MEMORY: &str = "an acceptor keeps its word";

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

    /// The highest instance whose decision anyone has told.
    pub fn last_decided(&self) -> Option<Instance> {
        let mut instances = self.instances.iter();
        Some(*instances.rfind(|(_, votes)| votes.decided.is_some())?.0)
    }

    /// Whether the instance is known to have been chosen in this ballot or an earlier one.
    pub fn is_chosen_by(&self, instance: Instance, ballot: Ballot) -> bool {
        let chosen_by = self.instances.get(&instance).and_then(|it| it.chosen_by);
        chosen_by.is_some_and(|chosen_by| chosen_by <= ballot)
    }

    /// The highest ballot in which a node has proposed something for the instance.
    pub fn last_ballot_of(&self, node: NodeId, instance: Instance) -> Option<Ballot> {
        let mut ballots = self.instances.get(&instance)?.proposals.keys();
        ballots.rfind(|ballot| ballot.node == node).copied()
    }

    /// The earlier ballots of the same membership that have proposed another cut for the instance.
    pub fn rivals<'a>(
        &'a self,
        instance: Instance,
        ballot: Ballot,
        cut: &'a Cut,
    ) -> impl Iterator<Item = &'a Ballot> {
        let votes = self.instances.get(&instance).into_iter();
        let first = Ballot {
            configuration: ballot.configuration,
            ..Ballot::default()
        };
        let earlier = votes.flat_map(move |votes| votes.proposals.range(first..ballot));
        earlier.filter_map(move |(ballot, other)| (other != cut).then_some(ballot))
    }

    /// An acceptor has lost its journal, and knows it. It is not held to what it said before: the
    /// checks of its journal see to it that none of that matters by the time it speaks again.
    pub fn release(&mut self, node: NodeId) {
        self.acceptors.remove(&node);
    }

    /// An acceptor that has just started, and does not claim amnesia, must know all that it has said.
    pub fn check_remembered(&self, node: NodeId, state: Promise) -> Result<(), Violation> {
        let Some(word) = self.acceptors.get(&node) else {
            return Ok(());
        };
        let said = word.promise.as_ref().map(|promise| promise.ballot);
        ensure!(
            said <= Some(state.ballot),
            MEMORY,
            "n{} has forgotten {said:?}",
            node.0
        );
        let slots = BTreeMap::from_iter(state.slots);
        for (instance, &ballot) in word.accepted.range(state.floor..) {
            let rank = slots.get(instance).map(|slot| slot.rank);
            let is_known = rank >= Some(Rank::Accepted(ballot))
                || ballot.configuration < state.ballot.configuration;
            ensure!(
                is_known,
                MEMORY,
                "n{} has forgotten {instance} in {ballot:?}",
                node.0
            );
        }
        Ok(())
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
        || ballot.configuration < promise.ballot.configuration
        || !page.contains(&instance)
        || slots.any(|(held, slot)| *held == instance && slot.rank >= Rank::Accepted(ballot))
}
