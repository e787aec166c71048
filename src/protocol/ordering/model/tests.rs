//! The explorations, and the planted bugs that they must find. `--nocapture` shows the numbers of states,
//! and the execution that exposes each bug.

use stateright::{Checker, Model, Property};

use super::OrderingModel;
use super::bounds::Value::{Mark, Sequencers};
use super::bounds::{Bounds, Bug, Term, Value};
use super::history::{self, Event, reaches};
use crate::wire::NodeId;

const A: NodeId = NodeId(0);
const B: NodeId = NodeId(1);
const C: NodeId = NodeId(2);
const D: NodeId = NodeId(3);
const E: NodeId = NodeId(4);
const F: NodeId = NodeId(5);

/// Visits every state within the bounds. All must be safe, and some must have each property of `reached`.
fn explore(bounds: Bounds, reached: impl IntoIterator<Item = Property<OrderingModel>>) {
    let properties = history::safety().into_iter().chain(reached).collect();
    let model = OrderingModel::new(bounds, None, properties);
    let checker = model.checker().spawn_dfs().join();
    let (states, depth) = (checker.unique_state_count(), checker.max_depth());
    println!("{states} states, to a depth of {depth}");
    checker.assert_properties();
}

/// The bug must break this property, within bounds that are safe without it.
fn expose(bug: Bug, bounds: Bounds, property: Property<OrderingModel>) {
    let name = property.name;
    let model = OrderingModel::new(bounds, Some(bug), vec![property]);
    let checker = model.checker().spawn_bfs().join();
    let actions = checker.assert_any_discovery(name).into_actions();
    println!(
        "{bug:?} is found after {} states:",
        checker.unique_state_count()
    );
    for (node, input) in actions {
        println!("  node {}: {input:?}", node.0);
    }
}

fn term(configuration: u32, node: NodeId, values: &'static [Value]) -> Term {
    Term {
        configuration,
        node,
        values,
    }
}

/// Three sequencers, of which the first term's leads. Nothing fails but the network.
fn three(instances: u64, terms: impl Into<Vec<Term>>) -> Bounds {
    Bounds {
        nodes: 3,
        sequencers: &[A, B, C],
        terms: terms.into(),
        starts_led: true,
        instances,
        learns: true,
        severed: &[],
        crashing: &[],
        forgetting: &[],
    }
}

fn two_leaders() -> Bounds {
    Bounds {
        starts_led: false,
        ..three(2, [term(0, A, &[Mark]), term(0, B, &[Mark])])
    }
}

fn acceptor_crash() -> Bounds {
    Bounds {
        crashing: &[C],
        ..three(2, [term(0, A, &[Mark]), term(0, B, &[])])
    }
}

fn leader_crash() -> Bounds {
    Bounds {
        crashing: &[A],
        ..three(2, [term(0, A, &[Mark]), term(0, A, &[]), term(0, B, &[])])
    }
}

fn forgetting() -> Bounds {
    Bounds {
        forgetting: &[A, C],
        ..three(2, [term(0, A, &[Mark]), term(0, B, &[])])
    }
}

/// A's change may be left below B's mark.
fn void_change() -> Bounds {
    let terms = [
        term(0, A, &[Sequencers(&[A, B])]),
        term(0, B, &[Mark]),
        term(0, C, &[]),
    ];
    Bounds {
        learns: false,
        ..three(3, terms)
    }
}

/// A's last mark may be left above B's change.
fn value_above_change() -> Bounds {
    let terms = [
        term(0, A, &[Mark, Mark, Mark]),
        term(0, B, &[Sequencers(&[A, B])]),
        term(0, C, &[]),
    ];
    Bounds {
        learns: false,
        severed: &[[A, B]],
        ..three(4, terms)
    }
}

/// D takes the place of A, while B competes with A in the old membership.
fn replacement() -> Bounds {
    let terms = [
        term(0, A, &[Sequencers(&[B, C, D])]),
        term(0, B, &[]),
        term(1, D, &[]),
    ];
    Bounds {
        nodes: 4,
        ..three(3, terms)
    }
}

/// One sequencer becomes three, so that a quorum of the old ones is none of the new.
fn growth() -> Bounds {
    let terms = [
        term(0, A, &[Sequencers(&[A, B, C])]),
        term(1, A, &[Mark]),
        term(1, B, &[Mark]),
    ];
    Bounds {
        sequencers: &[A],
        ..three(4, terms)
    }
}

/// A hands a mark over to three others. Their own change then lets it drop the mark.
fn handover() -> Bounds {
    let terms = [
        term(0, A, &[Mark, Sequencers(&[B, C, D])]),
        term(1, B, &[Sequencers(&[B, C])]),
    ];
    Bounds {
        nodes: 4,
        sequencers: &[A],
        crashing: &[C],
        ..three(5, terms)
    }
}

/// Three sequencers hand a mark over to three others.
fn disjoint() -> Bounds {
    let terms = [term(0, A, &[Mark, Sequencers(&[D, E, F])]), term(1, D, &[])];
    Bounds {
        nodes: 6,
        ..three(4, terms)
    }
}

#[test]
fn two_leaders_agree() {
    explore(two_leaders(), [reaches!(MarkProposedAgain)]);
}

#[test]
fn an_acceptor_may_crash_before_its_flush() {
    explore(acceptor_crash(), [reaches!(AcceptanceLostInCrash)]);
}

#[test]
fn a_leader_may_crash_and_lead_again() {
    explore(leader_crash(), [reaches!(AcceptanceLostInCrash)]);
}

#[test]
fn acceptors_may_forget_decided_instances() {
    explore(forgetting(), [reaches!(ForgottenInstancesSkipped)]);
}

#[test]
fn a_void_change_is_never_chosen() {
    explore(
        void_change(),
        [reaches!(VoidChangeDropped), reaches!(ChangeProposedAgain)],
    );
}

#[test]
fn a_value_above_a_change_is_never_chosen() {
    explore(value_above_change(), [reaches!(ValueAboveChangeDropped)]);
}

#[test]
fn a_sequencer_is_replaced_while_leaders_compete() {
    explore(
        replacement(),
        [
            reaches!(ChangeProposedAgain),
            history::later_membership_chooses(),
        ],
    );
}

#[test]
fn one_sequencer_becomes_three() {
    explore(
        growth(),
        [
            reaches!(MarkProposedAgain),
            history::later_membership_chooses(),
        ],
    );
}

#[test]
fn marks_outlive_the_sequencer_that_decided_them() {
    let reached = [
        reaches!(MarksHandedOver),
        reaches!(MembershipLostInCrash),
        reaches!(MarksDiscarded),
    ];
    explore(handover(), reached);
}

#[test]
fn three_sequencers_hand_over_to_three_others() {
    explore(
        disjoint(),
        [
            reaches!(MarksHandedOver),
            history::later_membership_chooses(),
        ],
    );
}

#[test]
fn finds_accept_before_flush() {
    expose(
        Bug::AcceptBeforeFlush,
        acceptor_crash(),
        history::agreement(),
    );
}

#[test]
fn finds_phase_1_ignored() {
    expose(Bug::Phase1Ignored, two_leaders(), history::agreement());
}

#[test]
fn finds_phase_1_quorum_too_small() {
    expose(
        Bug::Phase1QuorumTooSmall,
        two_leaders(),
        history::agreement(),
    );
}

#[test]
fn finds_quorum_too_small() {
    expose(Bug::QuorumTooSmall, two_leaders(), history::agreement());
}

#[test]
fn finds_stale_accepted_counted() {
    expose(
        Bug::StaleAcceptedCounted,
        leader_crash(),
        history::agreement(),
    );
}

#[test]
fn finds_values_above_a_change_kept() {
    expose(
        Bug::ValuesAboveChangeKept,
        value_above_change(),
        history::nothing_above_a_change(),
    );
}

#[test]
fn finds_a_void_change_proposed_again() {
    expose(
        Bug::VoidChangeProposed,
        void_change(),
        history::nothing_above_a_change(),
    );
}

#[test]
fn finds_the_old_quorum_used_in_the_new_membership() {
    expose(Bug::OldQuorumUsed, growth(), history::agreement());
}

#[test]
fn finds_sequencers_that_leave_before_the_handover() {
    expose(
        Bug::LeaveBeforeHandover,
        handover(),
        history::marks_on_some_disk(),
    );
}
