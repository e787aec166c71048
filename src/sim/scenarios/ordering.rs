//! Hazards of ids, flushes, orphans and Paxos.

use super::*;

fn is_decision(message: &Message) -> bool {
    matches!(message, Message::Control(Control::Decided { .. }))
}

#[test]
fn a_restart_begins_a_new_stream() {
    let mut world = settled(separate());
    let wire = world.tap(|_, _, _| false);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 1, 10);
    world.cut_power(A);
    world.start(A);
    world.fill(writer, 1, 10);
    let sent = wire
        .borrow()
        .clone()
        .into_iter()
        .filter_map(|seen| match seen {
            (
                A,
                B,
                _,
                Message::Fragment {
                    batch,
                    resent: false,
                    ..
                },
            ) => Some(batch.stream),
            _ => None,
        });
    let streams: Vec<_> = sent.collect();
    assert!(
        streams.len() == 2 && streams[0] != streams[1],
        "{streams:?}"
    );
}

#[test]
fn a_node_that_was_away_helps_a_quorum_before_it_has_its_history() {
    let mut world = settled(separate());
    let writer = world.writer(LOG, Via::Only(A));
    world.crash(C);
    world.fill(writer, 20, 10);
    world.tap(|_, to, message| matches!(message, Message::Fragment { batch, .. } if to == C && batch.seq <= 20));
    world.crash(B);
    world.start(C);
    assert_eq!(world.call(writer, Ask::Append(10)), Reply::Appended(20));
    assert_eq!(world.tail_at(C), 0);
}

#[test]
fn nothing_is_accepted_or_promised_before_its_flush() {
    let mut world = settled(separate());
    let leader = world.leader().unwrap();
    let wire = world.tap(|_, _, _| false);
    for node in (3..6).map(NodeId).filter(|node| *node != leader) {
        world.hang_disk(node, 3 * SECOND);
    }
    let writer = world.writer(LOG, Via::Only(A));
    let call = world.ask(writer, Ask::Append(10));
    world.pass(MOMENT);
    world.crash(leader);
    world.pass(2 * SECOND);
    let vouches = |_, _, message: &Message| {
        matches!(
            message,
            Message::Control(
                Control::Accepted { .. } | Control::Prepare { .. } | Control::Promise(_)
            )
        )
    };
    assert_eq!(seen(&wire, vouches), 0);
    assert_eq!(world.answer(call), Reply::Appended(0));
}

#[test]
fn an_orphaned_batch_is_advertised_by_its_holder_and_ordered() {
    let mut world = settled(separate());
    world.tap(|from, to, message| from == A && (to == C || is_vote(message)));
    let writer = world.writer(LOG, Via::Only(A));
    assert_eq!(world.call(writer, Ask::AppendDurable(10)), Reply::Durable);
    world.dismiss(writer, true);
    world.crash(A);
    world.assert_copies(&[B, C], 0, 1);
    assert!(
        world.count(B, Counter::OrphansAdvertised) > 0
            && world.count(C, Counter::OrphansFetched) > 0
    );
}

#[test]
fn a_new_leader_first_settles_what_phase_1_reports() {
    let mut world = settled(separate());
    let old = world.leader().unwrap();
    world.tap(move |_, to, message| to != A && is_decision(message));
    let writers = [A, B].map(|node| world.writer(LOG, Via::Only(node)));
    assert_eq!(world.call(writers[0], Ask::Append(10)), Reply::Appended(0));
    world.crash(old);
    world.crash(A);
    world.release();
    assert_eq!(world.call(writers[1], Ask::Append(10)), Reply::Appended(1));
    assert_eq!(world.total_counters().get(Counter::Reproposals), 1);
}

#[test]
fn a_new_leader_fills_holes() {
    let mut world = settled(separate());
    let old = world.leader().unwrap();
    let hole = world.ordering_status(old).unwrap().decided;
    world.tap(move |_, _, message| {
        matches!(message, Message::Control(Control::Accept { instance, .. }) if *instance == hole)
    });
    for node in [A, B] {
        let writer = world.writer(LOG, Via::Only(node));
        world.ask(writer, Ask::Append(10));
        world.pass(MOMENT);
    }
    world.crash(old);
    world.release();
    world.assert_copies(&[A, B, C], 0, 2);
    assert_eq!(world.total_counters().get(Counter::HolesFilled), 1);
}

#[test]
fn a_returning_sequencer_does_not_unseat_a_working_leader() {
    let mut world = settled(together());
    let leader = world.leader().unwrap();
    let away = [A, B].into_iter().find(|node| *node != leader).unwrap();
    let elections = world.total_counters().get(Counter::Elections);
    world.cut(Lan::Control, &[leader], &[away]);
    world.pass(5 * SECOND);
    world.reconnect();
    world.pass(SECOND);
    assert_eq!(world.leader(), Some(leader));
    assert_eq!(world.total_counters().get(Counter::Elections), elections);
}

#[test]
fn a_leader_that_loses_its_quorum_its_disk_or_the_votes_blocks_nothing() {
    let faults: [fn(&mut World, NodeId); 3] = [
        |world, leader| world.cut(Lan::Control, &[3, 4, 5].map(NodeId), &[leader]),
        |world, leader| world.hang_disk(leader, 60 * SECOND),
        |world, leader| world.cut(Lan::Control, &[A, B, C], &[leader]),
    ];
    for fault in faults {
        let mut world = settled(separate());
        let (writer, leader) = (world.writer(LOG, Via::Any), world.leader().unwrap());
        fault(&mut world, leader);
        let began = world.now();
        world.fill(writer, 5, 10);
        assert!(world.now() - began < 2 * SECOND);
    }
}

#[test]
fn by_unicast_a_majority_is_asked_first_and_the_rest_if_one_of_it_fails() {
    let mut world = settled(separate());
    for node in world.node_ids() {
        world.pace(node).flush = MOMENT / 10_000;
    }
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 3, 10);
    let wire = world.tap(|_, _, _| false);
    world.fill(writer, 1, 10);
    let asked = |node| {
        seen(&wire, |_, to, message| {
            to == node && matches!(message, Message::Control(Control::Accept { .. }))
        })
    };
    let asked: Vec<_> = (3..6).map(NodeId).filter(|node| asked(*node) > 0).collect();
    let leader = world.leader().unwrap();
    assert_eq!(asked.len(), 1, "besides the leader, {leader:?}");
    world.crash(asked[0]);
    let began = world.now();
    world.fill(writer, 5, 10);
    assert!(world.now() - began < MOMENT / 10);
}

#[test]
fn a_heartbeat_shows_a_lost_decision() {
    let mut world = settled(separate());
    world.tap(|_, to, message| to == L && is_decision(message));
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 1, 10);
    world.pass(MOMENT / 50);
    world.release();
    assert_eq!(world.tail_at(L), 0);
    world.pass(MOMENT);
    assert_eq!(world.tail_at(L), 1);
}

#[test]
fn cuts_that_the_acceptors_have_forgotten_come_from_disseminators() {
    let mut world = settled(separate());
    world.crash(C);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 20, 10);
    world.pass(3 * SECOND);
    world.start(C);
    world.assert_copies(&[C], 0, 20);
    assert_eq!(world.count(C, Counter::OrderFetched), 20);
}
