//! A node that cannot complete an append says why, and stops saying so when it can again.

use super::*;

#[test]
fn an_idle_node_notices_that_lan_1_is_down() {
    let mut world = settled(together());
    world.await_health();
    world.cut(Lan::Data, &[A], &[B, C]);
    let said = world.await_trouble(A, Trouble::PeersSilent(vec![B, C]));
    assert!(said.contains("n1, n2"), "{said}");
    assert_eq!(world.troubles(B), []);
    world.reconnect();
    world.await_health();
}

#[test]
fn a_path_that_drops_large_datagrams_is_named() {
    let mut world = settled(together());
    world.narrow_path(A);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 1, 10);
    let call = world.ask(writer, Ask::Append(2000));
    let said = world.await_trouble(A, Trouble::BatchesNotFlushed(vec![B, C]));
    assert!(said.contains("mtu"), "{said}");
    world.reconnect();
    assert_eq!(world.answer(call), Reply::Appended(1));
    world.await_health();
}

#[test]
fn sequencers_name_the_disseminators_that_they_lack() {
    let mut world = settled(separate());
    world.crash(B);
    world.crash(C);
    world.await_trouble(NodeId(3), Trouble::TooFewReports(vec![B, C]));
    world.await_trouble(A, Trouble::NoLeader);
}

#[test]
fn votes_that_go_unheard_are_named() {
    let mut world = settled(separate());
    world.tap(|_, _, message| is_vote(message));
    let writer = world.writer(LOG, Via::Only(A));
    world.ask(writer, Ask::Append(10));
    world.await_trouble(A, Trouble::BatchesNotOrdered);
}

#[test]
fn acceptors_without_room_name_who_holds_the_floor() {
    let mut cluster = separate();
    cluster.limits.instances = 8;
    // In format 2, an instance without a mark needs no report. See the scenarios of logs.
    let mut world = settled_in(Format::One, cluster);
    for node in [B, C] {
        world.hang_disk(node, 60 * SECOND);
    }
    // Each new leader takes an instance, and only A can flush the order.
    for _ in 0..10 {
        world.until(|world| world.leader().is_some());
        world.pause(world.leader().unwrap(), SECOND);
        world.pass(2 * SECOND);
    }
    let leader = world.leader().unwrap();
    world.await_trouble(leader, Trouble::AcceptorsFull(vec![B, C]));
    world.await_trouble(B, Trouble::DiskStalled);
}

#[test]
fn an_idle_node_with_room_knows_that_its_peers_have_none() {
    let mut world = settled(together());
    let writer = world.writer(LOG, Via::Only(B));
    for node in [B, C] {
        world.set_free_space(node, Some(0));
    }
    while matches!(world.call(writer, Ask::Append(7000)), Reply::Appended(_)) {}
    world.await_trouble(A, Trouble::PeersFull(vec![B, C]));
}

#[test]
fn readers_leave_a_node_whose_disk_hangs() {
    let mut cluster = together();
    cluster.limits.cache_bytes = 0;
    let mut world = settled(cluster);
    let reader = world.reader(LOG, Via::First(C), Some(0));
    world.hang_disk(C, 60 * SECOND);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 3, 10);
    world.until(|world| world.reader_position(reader) == Some(3));
}
