//! Disks that fill up at awkward moments. A trim must always get through, and free them.

use super::*;

fn fill_disks(world: &mut World) {
    for node in world.node_ids() {
        world.set_free_space(node, Some(0));
    }
}

/// Appends until the log refuses, and tells the tail.
fn fill_log(world: &mut World, writer: ClientId) -> u64 {
    while matches!(world.call(writer, Ask::Append(7000)), Reply::Appended(_)) {}
    world.replica_tail(LOG)
}

#[test]
fn a_base_that_a_full_disk_had_no_room_for_still_serves_a_peer() {
    for restarts in [false, true] {
        let mut world = settled(together());
        let writer = world.writer(LOG, Via::Only(A));
        world.crash(C);
        // The log gets its spare segment, and so can pass a base on a full disk.
        world.fill(writer, 12, 7000);
        world.until(|world| world.files(B, Some(LOG)).contains(&FileId::Segment(2)));
        world.set_free_space(B, Some(0));
        let tail = fill_log(&mut world, writer);
        assert_eq!(world.call(writer, Ask::Trim(tail)), Reply::Trimmed(tail));
        // Somebody else takes whatever the trim frees.
        for _ in 0..3000 {
            world.nodes[B.index()].space.set(0);
            world.pass(Duration::from_micros(200));
        }
        assert!(!world.files(B, Some(LOG)).contains(&FileId::Base(1)));
        world.crash(A);
        if restarts {
            world.crash(B);
        }
        world.set_free_space(B, None);
        world.start(B);
        world.start(C);
        world.until(|world| world.tail_at(C) == tail);
        assert_eq!(world.count(C, Counter::BasesInstalled), 1);
    }
}

#[test]
fn a_trim_gets_past_records_that_no_majority_has_room_for() {
    let mut renewals = 0;
    for seed in 0..12 {
        let mut cluster = together();
        cluster.limits.backlog_bytes = 192 << 10;
        (cluster.limits.window_min, cluster.limits.window_max) = (2, 4);
        let mut world = World::new(cluster, seed);
        let operator = world.writer(LOG, Via::Any);
        world.fill(operator, 100 + seed as usize, 7000);
        world.pass(SECOND);
        fill_disks(&mut world);
        for node in [A, B, C, A, B, C] {
            let writer = world.writer(LOG, Via::First(node));
            for _ in 0..30 {
                world.ask(
                    writer,
                    [Ask::Append, Ask::AppendDurable][seed as usize % 2](4000),
                );
            }
        }
        world.pass(40 * SECOND);
        assert_eq!(world.call(operator, Ask::Trim(100)), Reply::Trimmed(100));
        world.await_health();
        world.fill(operator, 1, 10);
        assert_eq!(world.check_histories(), Ok(()));
        renewals += world.total_counters().get(Counter::StreamsRenewed);
    }
    assert!(renewals > 0, "no trim was ever stuck");
}

#[test]
fn trims_that_free_nothing_leave_room_for_one_that_does() {
    let mut world = settled(together());
    let writer = world.writer(LOG, Via::Any);
    world.fill(writer, 400, 10);
    fill_disks(&mut world);
    let tail = fill_log(&mut world, writer);
    let replies = Vec::from_iter((1..200).map(|before| world.call(writer, Ask::Trim(before))));
    assert_eq!(replies[0], Reply::Trimmed(1));
    assert!(replies.contains(&Reply::NotDone));
    assert_eq!(world.call(writer, Ask::Trim(tail)), Reply::Trimmed(tail));
    world.await_health();
    world.fill(writer, 1, 10);
}

#[test]
fn a_trim_that_only_lacks_a_majority_begins_no_new_stream() {
    let mut world = settled(together());
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 80, 7000);
    fill_disks(&mut world);
    fill_log(&mut world, writer);
    world.cut(Lan::Data, &[A], &[B, C]);
    world.ask(writer, Ask::Tail);
    world.ask(writer, Ask::Trim(80));
    world.pass(25 * SECOND);
    assert_eq!(world.count(A, Counter::StreamsRenewed), 0);
}
