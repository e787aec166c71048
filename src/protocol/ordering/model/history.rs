//! What has been chosen, as an observer of all disks would know it, and the properties that must hold.

use std::collections::BTreeSet;

use stateright::Property;

use super::shared::Shared;
use super::{OrderingModel, State};
use crate::membership::Voters;
use crate::wire::message::{Ballot, Cut, Mark, is_change};
use crate::wire::{Instance, NodeId};

/// A value for an instance, in one membership.
#[derive(Debug)]
pub struct Choice {
    pub configuration: u32,
    pub sequencers: Voters,
    pub instance: Instance,
    pub cut: Cut,
}

#[derive(Debug)]
pub enum Fact {
    /// A node has flushed its acceptance in this ballot.
    Accepted(Shared<Choice>, Ballot, NodeId),
    /// A leader has announced a decision.
    Decided(Shared<Choice>),
}

/// A value is chosen once a quorum has flushed it in one ballot, whether or not any node knows that.
/// It also counts as chosen once a leader says so, since learners act on that.
#[derive(Clone, Debug, Default, Hash, PartialEq)]
pub struct History {
    chosen: BTreeSet<Shared<Choice>>,
    /// The acceptances of values that are not chosen.
    votes: BTreeSet<(Shared<Choice>, u64, u16)>,
}

impl History {
    pub fn note(&mut self, fact: &Fact) {
        let (choice, is_chosen) = match fact {
            Fact::Decided(choice) => (choice, true),
            Fact::Accepted(choice, ballot, node) => {
                // Each term has a round of its own.
                let vote = |node: NodeId| (choice.clone(), ballot.round, node.0);
                self.votes.insert(vote(*node));
                let has_voted = |node| self.votes.contains(&vote(node));
                (choice, choice.sequencers.is_quorum(has_voted))
            }
        };
        if is_chosen || self.chosen.contains(choice) {
            self.votes.retain(|(other, ..)| other != choice);
            self.chosen.insert(choice.clone());
        }
    }

    fn all_pairs(&self, test: impl Fn(&Choice, &Choice) -> bool) -> bool {
        (self.chosen.iter()).all(|a| self.chosen.iter().all(|b| a == b || test(a, b)))
    }

    fn marks(&self) -> impl Iterator<Item = &Shared<Choice>> {
        (self.chosen.iter()).filter(|it| it.cut.iter().any(Mark::is_of_a_log))
    }
}

/// A step that an exploration is meant to reach.
#[derive(Clone, Copy, Debug, Hash, PartialEq)]
pub enum Event {
    MarkProposedAgain,
    ChangeProposedAgain,
    ValueAboveChangeDropped,
    VoidChangeDropped,
    AcceptanceLostInCrash,
    MembershipLostInCrash,
    /// A sequencer has skipped instances that another of its membership has forgotten.
    ForgottenInstancesSkipped,
    /// A new sequencer has got marks with its membership.
    MarksHandedOver,
    /// A former sequencer has dropped its marks.
    MarksDiscarded,
}

type Check = Property<OrderingModel>;

pub fn safety() -> Vec<Check> {
    vec![
        agreement(),
        nothing_above_a_change(),
        marks_on_some_disk(),
        marks_in_every_quorum(),
    ]
}

pub fn agreement() -> Check {
    Check::always(
        "an instance has one value, of one membership",
        |_, state| state.history.all_pairs(|a, b| a.instance != b.instance),
    )
}

pub fn nothing_above_a_change() -> Check {
    Check::always("a membership chooses nothing above a change", |_, state| {
        state.history.all_pairs(|a, b| {
            !is_change(&a.cut) || a.configuration != b.configuration || b.instance <= a.instance
        })
    })
}

pub fn marks_on_some_disk() -> Check {
    Check::always("a chosen mark is on some disk", |_, state| {
        let mut marks = state.history.marks();
        marks.all(|mark| (state.nodes.iter()).any(|node| node.disk.holds(mark.instance, &mark.cut)))
    })
}

/// The sequencers in charge are those of the last membership that has chosen anything. So all other nodes
/// may leave, and a minority of these may fail.
pub fn marks_in_every_quorum() -> Check {
    let name = "every quorum of the sequencers in charge has a chosen mark on disk";
    Check::always(name, |_, State { nodes, history, .. }| {
        let last = history.chosen.iter().max_by_key(|it| it.configuration);
        history.marks().all(|mark| {
            let holds = |node: NodeId| nodes[node.index()].disk.holds(mark.instance, &mark.cut);
            last.is_some_and(|last| last.sequencers.meets_every_quorum(holds))
        })
    })
}

pub fn later_membership_chooses() -> Check {
    Check::sometimes("a later membership chooses a value", |_, state| {
        state.history.chosen.iter().any(|it| it.configuration > 0)
    })
}

/// The property that some step is this [`Event`]. A property's condition cannot capture a variable.
macro_rules! reaches {
    ($event:ident) => {
        stateright::Property::<OrderingModel>::sometimes(stringify!($event), |_, state| {
            state.events.contains(&Event::$event)
        })
    };
}
pub(super) use reaches;
