//! Replicas that have delivered different things.

use super::*;

/// Has a node deliver three records by other rules than its peers, which makes it evict a session.
fn lead_astray(world: &mut World, node: NodeId) {
    let mut cluster = world.cluster().clone();
    (cluster.limits.sessions, cluster.limits.format_1_sessions) = (1, 1);
    world.watch.expects_divergence = true;
    world.restart_with(node, cluster);
    for _ in 0..3 {
        let writer = world.writer(LOG, Via::Only(A));
        world.fill(writer, 1, 10);
    }
    world.until(|world| world.count(node, Counter::Evictions) > 0);
}

#[test]
fn a_replica_that_differs_from_a_quorum_stops_for_good_and_keeps_its_files() {
    let mut world = settled(separate());
    lead_astray(&mut world, C);
    let advice = world.await_trouble(C, Trouble::Diverged(vec![A, B]));
    assert!(advice.contains("back its directory up"), "{advice}");
    world.pass(2 * SECOND);
    assert_eq!(world.warnings(A), [Warning::PeersDiverged(vec![C])]);
    assert_eq!(world.troubles(A), []);

    // Only its checkpoint can tell it now.
    let wire = world.tap(|_, _, message| is_hash(message));
    world.cut_power(C);
    world.restart_with(C, separate());
    let (files, tail) = (world.files(C, Some(LOG)), world.tail_at(C));
    let reader = world.reader(LOG, Via::Only(C), Some(0));
    let writer = world.writer(LOG, Via::First(C));
    world.fill(writer, 60, 7000);
    assert_eq!(world.reader_position(reader), Some(0));
    world.dismiss(reader, true);
    assert_eq!(world.call(writer, Ask::Trim(63)), Reply::Trimmed(63));
    world.pass(5 * SECOND);
    assert_eq!(world.troubles(C), [Trouble::Diverged(vec![A, B])]);
    assert_eq!((world.files(C, Some(LOG)), world.tail_at(C)), (files, tail));
    let serves = |from, _, message: &Message| {
        let is_ack = matches!(message, Message::Control(Control::Ack { .. }));
        from == C && (is_vote(message) || is_ack || is_fragment(message))
    };
    assert_eq!(seen(&wire, serves), 0);

    world.release();
    world.recover(C);
    world.start(C);
    world.await_health();
    world.pass(2 * SECOND);
    assert_eq!((world.tail_at(C), world.warnings(A)), (63, vec![]));
}

#[test]
fn a_difference_without_a_quorum_is_named_by_both_sides() {
    let mut world = settled(separate());
    world.crash(B);
    lead_astray(&mut world, C);
    world.await_trouble(A, Trouble::CopiesDiffer(vec![C]));
    world.await_trouble(C, Trouble::CopiesDiffer(vec![A]));
    world.start(B);
    world.await_trouble(C, Trouble::Diverged(vec![A, B]));
    world.until(|world| world.troubles(A).is_empty());
}

#[test]
fn a_learner_that_differs_stops_under_load() {
    let mut world = settled(separate());
    let writer = world.writer(LOG, Via::Only(B));
    world.tap(|_, _, message| is_hash(message));
    lead_astray(&mut world, L);
    world.pace(L).reaction = MOMENT / 10;
    world.release();
    let began = world.now();
    while !matches!(world.troubles(L)[..], [Trouble::Diverged(_)]) {
        world.fill(writer, 1, 10);
        assert!(world.now() - began < 3 * SECOND);
    }
    assert_eq!((world.troubles(A), world.warnings(A)), (vec![], vec![]));
}

#[test]
fn a_difference_is_found_after_restarts_at_different_ordinals() {
    let mut world = settled(separate());
    world.tap(|_, _, message| is_hash(message));
    lead_astray(&mut world, C);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 100, 10);
    world.pass(2 * SECOND);
    world.tap(|_, to, message| is_hash(message) || (to == C && is_fragment(message)));
    world.fill(writer, 150, 10);
    world.pass(2 * SECOND);
    for node in [A, B, C] {
        world.restart(node);
    }
    world.tap(|_, to, message| to == C && is_fragment(message));
    world.await_trouble(C, Trouble::Diverged(vec![A, B]));
    assert_eq!((world.tail_at(C), world.tail_at(A)), (103, 253));
}

#[test]
fn an_idle_log_compares_nothing() {
    let mut world = settled(separate());
    let wire = world.tap(|_, _, _| false);
    let hashes = || seen(&wire, |_, _, message| is_hash(message));
    let writer = world.writer(LOG, Via::Any);
    world.fill(writer, 3, 10);
    world.pass(2 * SECOND);
    let before = hashes();
    world.pass(10 * SECOND);
    assert!(before > 0 && hashes() == before);
}

#[test]
fn a_replica_that_differs_keeps_its_files_when_the_log_moves_away() {
    let mut world = changes::changeable(separate());
    lead_astray(&mut world, C);
    world.await_trouble(C, Trouble::Diverged(vec![A, B]));
    world.pass(2 * SECOND);
    let files = world.files(C, Some(LOG));
    world.change(Change::MoveLog(LOG, Some(Voters::new(vec![A]))));
    world.await_settled();
    world.until(|world| world.files(B, Some(LOG)).is_empty());
    world.pass(SECOND);
    assert!(world.replica_status(C, LOG).is_none());
    assert_eq!(world.files(C, Some(LOG)), files);
}
