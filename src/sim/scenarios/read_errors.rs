//! Reads that fail for a while, on one node alone or on all alike. Nothing may be lost to them.

use super::*;
use crate::sim::disk::Inode;

fn cluster_of(count: usize) -> Cluster {
    let shape = Shape {
        disseminators: count,
        colocated: count,
        ..Shape::default()
    };
    shape.cluster()
}

fn log_files(world: &mut World, node: NodeId) -> Rc<RefCell<crate::sim::disk::Directory>> {
    let core = world.core_id(node, Some(LOG)).unwrap();
    world.core(core).directory.clone()
}

/// Makes every block of some files unreadable on all nodes, until they are given to `mend`.
fn spoil(world: &mut World, pick: impl Fn(FileId) -> bool) -> Vec<Inode> {
    let mut spoiled = Vec::new();
    for node in &mut world.nodes {
        node.misread = true;
        for core in &node.cores {
            let files = &core.directory.borrow().files;
            let picked = files.iter().filter(|(name, _)| pick(**name));
            spoiled.extend(picked.map(|(_, file)| file.clone()));
        }
    }
    for file in &spoiled {
        file.borrow_mut().bad_blocks.extend(0..64);
    }
    spoiled
}

fn mend(spoiled: Vec<Inode>) {
    for file in spoiled {
        file.borrow_mut().bad_blocks.clear();
    }
}

fn restart_all(world: &mut World) {
    let nodes = world.node_ids();
    nodes.iter().for_each(|node| world.crash(*node));
    nodes.iter().for_each(|node| world.start(*node));
}

#[test]
fn a_file_that_is_gone_for_a_while_loses_nothing() {
    let files = [FileId::Segment(1), FileId::Index(0)];
    for (count, name, restarts) in files.into_iter().flat_map(|name| {
        [
            (1, name, false),
            (1, name, true),
            (3, name, false),
            (3, name, true),
        ]
    }) {
        let mut cluster = cluster_of(count);
        cluster.limits.geometry.index_pages = 1;
        let mut world = settled(cluster);
        let (writer, nodes) = (world.writer(LOG, Via::Only(A)), world.node_ids());
        world.fill(writer, 100, 3000);
        world.pass(SECOND);
        let mut taken = Vec::new();
        for &node in &nodes {
            world.nodes[node.index()].misread = true;
            taken.push(log_files(&mut world, node).borrow_mut().files.remove(&name));
        }
        // The scrub comes across it, and checkpoints are written meanwhile.
        world.pass(12 * SECOND);
        world.fill(writer, 1, 10);
        let reader = world.reader(LOG, Via::Any, Some(0));
        world.pass(3 * SECOND);
        assert_eq!(world.reader_position(reader), Some(0));
        for (&node, file) in nodes.iter().zip(taken) {
            let directory = log_files(&mut world, node);
            directory.borrow_mut().files.insert(name, file.unwrap());
        }
        if restarts {
            restart_all(&mut world);
        }
        world.assert_copies(&nodes, 0, 101);
        world.await_health();
    }
}

#[test]
fn an_undecided_batch_that_cannot_be_read_for_a_while_is_still_decided() {
    let mut cluster = together();
    cluster.limits.cache_bytes = 0;
    let mut world = settled(cluster);
    world.tap(|_, to, message| is_vote(message) || (to == C && is_fragment(message)));
    let writer = world.writer(LOG, Via::Only(A));
    assert_eq!(world.call(writer, Ask::AppendDurable(10)), Reply::Durable);
    world.dismiss(writer, false);
    restart_all(&mut world);
    let spoiled = spoil(&mut world, |file| file == FileId::Segment(1));
    // C asks both holders for it, and so each finds it unreadable.
    world.until(|world| {
        [A, B]
            .iter()
            .all(|it| world.count(*it, Counter::Damage) > 0)
    });
    world.release();
    world.pass(5 * SECOND);
    mend(spoiled);
    world.assert_copies(&[A, B, C], 0, 1);
}

#[test]
fn frames_that_a_start_cannot_read_are_found_later() {
    for (count, restarts) in [(1, false), (1, true), (3, false), (3, true)] {
        let mut world = settled(cluster_of(count));
        let writer = world.writer(LOG, Via::Only(A));
        world.fill(writer, 5, 3000);
        let spoiled = spoil(&mut world, |file| file == FileId::Segment(1));
        restart_all(&mut world);
        let trouble = Trouble::BatchMissing(crate::Position(0));
        assert!(world.await_trouble(A, trouble).contains("this disk"));
        world.ask(writer, Ask::Append(10));
        world.pass(100 * SECOND);
        mend(spoiled);
        if restarts {
            restart_all(&mut world);
        }
        world.assert_copies(&world.node_ids(), 0, 6);
    }
}

/// Lets the log idle until a checkpoint has been rewritten, and so no longer carries the last page.
fn leave_the_last_page_to_the_index(world: &mut World) {
    world.pass(SECOND);
    let before = world.count(A, Counter::Checkpoints);
    let is_rewritten = |world: &World| world.count(A, Counter::Checkpoints) > before;
    assert_eq!(world.run_until(700 * SECOND, is_rewritten), Ok(true));
}

#[test]
fn an_unreadable_last_page_of_the_index_is_not_overwritten_by_new_entries() {
    let mut world = settled(cluster_of(1));
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 5, 10);
    leave_the_last_page_to_the_index(&mut world);
    let spoiled = spoil(&mut world, |file| matches!(file, FileId::Index(_)));
    world.restart(A);
    world.fill(writer, 5, 10);
    world.pass(100 * SECOND);
    world.await_trouble(A, Trouble::IndexUnreadable);
    mend(spoiled);
    world.await_health();
    world.restart(A);
    world.assert_copies(&[A], 0, 10);
}

#[test]
fn checkpoints_and_journals_that_nobody_can_read_are_left_for_a_later_start() {
    for trouble in [Trouble::CheckpointUnreadable, Trouble::JournalUnreadable] {
        let pick = |file| match file {
            FileId::Checkpoint(_) => trouble == Trouble::CheckpointUnreadable,
            FileId::Journal(_) => trouble == Trouble::JournalUnreadable,
            _ => false,
        };
        let mut world = settled(together());
        let writer = world.writer(LOG, Via::Only(A));
        world.fill(writer, 30, 7000);
        world.pass(SECOND);
        let spoiled = spoil(&mut world, pick);
        restart_all(&mut world);
        world.pass(100 * SECOND);
        assert!(
            world
                .await_trouble(A, trouble)
                .contains("restart this node")
        );
        mend(spoiled);
        restart_all(&mut world);
        world.fill(writer, 1, 10);
        world.assert_copies(&[A, B, C], 0, 31);
    }
}

#[test]
fn files_that_stay_unreadable_on_one_node_are_rebuilt_from_its_peers() {
    let mut world = settled(together());
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 30, 7000);
    world.pass(SECOND);
    world.crash(C);
    let node = &mut world.nodes[C.index()];
    node.harmed = true;
    for core in &node.cores {
        for file in core.directory.borrow().files.values() {
            file.borrow_mut().bad_blocks.extend(0..64);
        }
    }
    world.start(C);
    world.await_health();
    world.crash(B);
    world.fill(writer, 1, 10);
    world.crash(A);
    world.assert_copies(&[C], 0, 31);
}

#[test]
fn a_stale_peer_is_no_reason_to_overwrite_unreadable_checkpoints() {
    let mut world = settled(together());
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 5, 10);
    world.pass(SECOND);
    let spoiled_at_c = Vec::from_iter(log_files(&mut world, C).borrow().files.values().cloned());
    world.crash(C);
    world.fill(writer, 5, 10);
    world.pass(SECOND);
    let spoiled = spoil(&mut world, |file| matches!(file, FileId::Checkpoint(_)));
    mend(spoiled_at_c);
    restart_all(&mut world);
    world.pass(30 * SECOND);
    mend(spoiled);
    restart_all(&mut world);
    world.assert_copies(&[A, B, C], 0, 10);
}

#[test]
fn an_index_file_that_is_away_during_a_start_is_not_overwritten_with_blanks() {
    let mut world = settled(cluster_of(1));
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 5, 10);
    leave_the_last_page_to_the_index(&mut world);
    world.crash(A);
    let directory = log_files(&mut world, A);
    let file = directory.borrow_mut().files.remove(&FileId::Index(0));
    world.start(A);
    world.pass(SECOND);
    world.fill(writer, 1, 10);
    world.await_trouble(A, Trouble::IndexUnreadable);
    let made = directory
        .borrow_mut()
        .files
        .insert(FileId::Index(0), file.unwrap());
    assert_eq!(made.unwrap().borrow().written(), 0);
    world.assert_copies(&[A], 0, 6);
}

#[test]
fn a_read_error_at_the_start_of_a_full_node_leaves_the_room_for_a_trim() {
    let mut world = settled(cluster_of(1));
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 80, 7000);
    world.set_free_space(A, Some(0));
    while matches!(world.call(writer, Ask::Append(7000)), Reply::Appended(_)) {}
    world.pass(SECOND);
    let spoiled = spoil(&mut world, |file| matches!(file, FileId::Segment(_)));
    world.restart(A);
    world.pass(2 * SECOND);
    mend(spoiled);
    world.pass(SECOND);
    assert_eq!(world.call(writer, Ask::Trim(80)), Reply::Trimmed(80));
    world.await_health();
}

#[test]
fn a_node_that_lost_its_index_copies_more_of_the_order_than_it_can_cache() {
    let mut cluster = separate();
    cluster.limits.instances = 16;
    cluster.limits.geometry.cached_pages = 8;
    // In format 2, the checkpoint has a copy of the last page.
    let mut world = settled_in(Format::One, cluster);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 5, 10);
    world.pass(2 * SECOND);
    world.crash(C);
    world.harm(C, Some(LOG), FileId::Index(0), Harm::Remove);
    world.fill(writer, 1000, 10);
    world.start(C);
    world.assert_copies(&[C], 0, 1005);
}

#[test]
fn the_journals_of_sequencers_that_were_added_later_are_left_for_a_later_start_too() {
    let mut world = changes::changeable(together());
    let new = world.add(["d", "e", "f"]);
    world.change(Change::Sequencers(changes::swap(&[A, B, C], &new)));
    world.await_settled();
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 3, 10);
    let mut spoiled = spoil(&mut world, |file| matches!(file, FileId::Journal(_)));
    mend(spoiled.drain(..6).collect());
    restart_all(&mut world);
    world.pass(30 * SECOND);
    world.await_trouble(new[0], Trouble::JournalUnreadable);
    mend(spoiled);
    restart_all(&mut world);
    world.fill(writer, 1, 10);
    world.assert_copies(&[A, B, C], 0, 4);
}

#[test]
fn a_journal_that_stays_unreadable_on_a_node_that_was_added_is_rebuilt() {
    let mut world = changes::changeable(together());
    let [d] = world.add(["d"]);
    world.change(Change::Sequencers(changes::swap(&[], &[d])));
    world.await_settled();
    world.crash(d);
    let mut spoiled = spoil(&mut world, |file| matches!(file, FileId::Journal(_)));
    spoiled.truncate(6);
    mend(spoiled);
    world.nodes[d.index()].harmed = true;
    world.start(d);
    world.await_health();
    world.crash(A);
    let writer = world.writer(LOG, Via::Only(B));
    world.fill(writer, 1, 10);
}
