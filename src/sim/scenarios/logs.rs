//! Logs that come and go, rest, and do not depend on each other.

use super::changes::{changeable, swap};
use super::*;

fn create(world: &mut World, name: &str, replicas: &[NodeId]) -> LogId {
    let replicas = (!replicas.is_empty()).then(|| Voters::new(replicas.to_vec()));
    world.change(Change::CreateLog {
        name: name.into(),
        replicas,
        retain: None,
        token: 0,
    });
    world.cluster().log_named(name).unwrap().0
}

/// Five disseminators and three sequencers, whose acceptors have room for few instances.
fn cramped() -> World {
    let mut cluster = Shape {
        disseminators: 5,
        colocated: 0,
        dedicated: 3,
        ..Shape::default()
    }
    .cluster();
    cluster.limits.instances = 16;
    changeable(cluster)
}

#[test]
fn a_log_whose_order_is_not_flushed_holds_up_no_other() {
    let mut world = cramped();
    let stuck = create(&mut world, "stuck", &[NodeId(3), NodeId(4)]);
    world.await_settled();
    world.tap(move |_, _, message| matches!(message, Message::Control(Control::Kept { logs, .. }) if logs.iter().any(|it| it.0 == stuck)));
    let blocked = world.writer(stuck, Via::Any);
    let mut appended = 0;
    let last = loop {
        let call = world.ask(blocked, Ask::Append(100));
        match world.run_until(SECOND / 2, |world| world.reply_to(call).is_some()) {
            Ok(true) => appended += 1,
            result => break result.map(|_| call).unwrap(),
        }
        assert!(appended < 64, "the acceptors keep any number of marks");
    };
    let writer = world.writer(LOG, Via::Any);
    world.fill(writer, 200, 100);
    world.await_trouble(
        world.leader().unwrap(),
        Trouble::AcceptorsFull(vec![NodeId(3), NodeId(4)]),
    );

    // A sequencer that recovers meanwhile copies the marks.
    let recovered = NodeId(5);
    world.recover(recovered);
    world.start(recovered);
    world.until(|world| {
        world
            .ordering_status(recovered)
            .is_some_and(|it| !it.recovering)
    });
    world.release();
    assert_eq!(world.answer(last), Reply::Appended(appended));
}

#[test]
fn a_log_that_lost_its_majority_finds_its_order_again_far_below_the_floor() {
    let mut world = cramped();
    let pair = [NodeId(3), NodeId(4)];
    let stuck = create(&mut world, "stuck", &pair);
    let [early, writer] = [stuck, LOG].map(|log| world.writer(log, Via::Any));
    world.fill(early, 2, 100);
    pair.into_iter().for_each(|node| world.cut_power(node));
    world.fill(writer, 200, 100);
    pair.into_iter().for_each(|node| world.start(node));
    assert_eq!(world.call(early, Ask::Append(100)), Reply::Appended(2));
    assert_eq!(world.check_histories(), Ok(()));
}

#[test]
fn an_idle_log_does_nothing_beside_a_busy_one_and_wakes_when_it_is_used() {
    let mut world = cramped();
    let idle = create(&mut world, "idle", &[]);
    let [sleepy, writer] = [idle, LOG].map(|log| world.writer(log, Via::Any));
    world.fill(sleepy, 1, 100);
    world.pass(3 * SECOND);
    assert!(world.count(A, Counter::Rests) > 0);
    let before = world.replica_status(A, idle);
    let wire = world.tap(|_, _, _| false);
    world.fill(writer, 200, 100);
    world.pass(3 * SECOND);
    assert!(
        wire.borrow()
            .iter()
            .all(|(_, _, log, _)| *log != Some(idle))
    );
    assert_eq!(
        world.replica_status(A, idle),
        before,
        "it has been told of other logs' cuts"
    );

    let began = world.now();
    assert_eq!(world.call(sleepy, Ask::Append(100)), Reply::Appended(1));
    assert!(world.now() - began < MOMENT / 5);
}

#[test]
fn a_log_that_wakes_for_its_scrub_wakes_no_peer() {
    let mut world = changeable(together());
    let idle = create(&mut world, "idle", &[]);
    let sleepy = world.writer(idle, Via::Any);
    world.fill(sleepy, 1, 100);
    world.pass(3 * SECOND);
    let rests = world.count(A, Counter::Rests);
    let wire = world.tap(|_, _, _| false);
    let has_woken = |world: &World| world.count(A, Counter::Rests) > rests;
    assert_eq!(world.run_until(300 * SECOND, has_woken), Ok(true));
    let wire = wire.borrow();
    assert!(wire.iter().all(|(_, _, log, _)| *log != Some(idle)));
}

#[test]
fn a_log_that_rested_with_its_window_full_sends_again() {
    let mut cluster = separate();
    (cluster.limits.window_min, cluster.limits.window_max) = (8, 8);
    let window_bytes = 5 * cluster.limits.datagram_bytes;
    let mut world = changeable(cluster);
    let log = create(&mut world, "shard", &[]);
    let writer = world.writer(log, Via::Only(A));
    world.tap(|_, to, message| {
        let is_ack = |it: &Control| matches!(it, Control::Ack { .. } | Control::AckIn { .. });
        to == A && matches!(message, Message::Control(it) if is_ack(it))
    });
    world.fill(writer, 1, window_bytes);
    let rests = world.count(A, Counter::Rests);
    world.until(|world| world.count(A, Counter::Rests) > rests);
    world.release();
    world.fill(writer, 1, window_bytes);
}

#[test]
fn a_question_straight_after_a_change_is_answered_by_the_next_leader() {
    let mut world = changeable(together());
    for via in [A, B, C] {
        let number = world.cluster().number();
        world.propose(via, Change::Retain(LOG, Some(1 << 30)));
        world.until(|world| world.membership_at(via) > Some(number));
        world.propose(via, Change::Retain(LOG, None));
        world.pass(SECOND);
        assert_eq!(world.take_outlook(via).unwrap().number, number + 1);
        assert_eq!(world.cluster().number(), number + 2);
    }
}

#[test]
fn an_idle_log_restarts_behind_the_floor_without_its_peers() {
    let mut world = cramped();
    let idle = create(&mut world, "idle", &[A]);
    let [sleepy, writer] = [idle, LOG].map(|log| world.writer(log, Via::Any));
    world.fill(sleepy, 1, 100);
    world.pass(SECOND);
    world.fill(writer, 100, 100);
    world.restart(A);
    assert_eq!(world.call(sleepy, Ask::Append(100)), Reply::Appended(1));
}

#[test]
fn a_deleted_log_gives_its_files_back_and_its_name_is_another_logs() {
    let mut world = changeable(together());
    let first = create(&mut world, "shard", &[]);
    let writer = world.writer(first, Via::Any);
    world.fill(writer, 3, 100);
    world.cut_power(C);
    world.change(Change::DeleteLog(first));
    let second = create(&mut world, "shard", &[]);
    world.start(C);
    world.until(|world| {
        [A, B, C]
            .iter()
            .all(|node| world.files(*node, Some(first)).is_empty())
    });
    let writer = world.writer(second, Via::Only(C));
    assert_eq!(world.call(writer, Ask::Append(100)), Reply::Appended(0));
}

#[test]
fn a_retain_that_was_set_yields_only_to_files_that_have_all_changed_since() {
    let with_file = |retain| {
        let mut cluster = together();
        cluster.found(
            cluster.members().to_vec(),
            vec![LogSpec::declared("log0".into(), retain, None)],
        );
        cluster
    };
    let retain = |world: &World| world.cluster().logs()[&LOG].retain;
    let mut world = changeable(with_file(Some(1 << 20)));
    world.change(Change::Retain(LOG, Some(1 << 30)));
    for node in [A, B, C] {
        world.pass(2 * SECOND);
        assert_eq!(retain(&world), Some(1 << 30));
        world.restart_with(node, with_file(Some(1 << 25)));
    }
    world.until(|world| retain(world) == Some(1 << 25));

    // Nor does a newcomer's file count, which may be older than the value.
    let [d] = world.add(["d"]);
    world.change(Change::Retain(LOG, None));
    world.change(Change::Disseminators(swap(&[A, B, C], &[d])));
    world.await_settled();
    world.pass(2 * SECOND);
    assert_eq!(retain(&world), None);
}
