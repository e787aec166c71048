//! Cluster files that disagree on `retain`.

use super::*;

const SMALL: Option<u64> = Some(64 << 10);
const LARGE: Option<u64> = Some(1 << 30);

fn retaining(retain: Option<u64>) -> Cluster {
    let mut cluster = separate();
    let log = LogSpec::declared(cluster.logs()[&LOG].name.clone(), retain, None);
    cluster.found(cluster.members().to_vec(), vec![log]);
    cluster
}

fn first_at(world: &World, node: NodeId) -> u64 {
    world.replica_status(node, LOG).unwrap().first.0
}

fn differs(file: Option<u64>, in_force: Option<u64>) -> [Warning; 1] {
    [Warning::RetainDiffers { file, in_force }]
}

#[test]
fn retain_changes_only_once_every_disseminator_has_the_new_value() {
    let mut world = settled(retaining(LARGE));
    let writer = world.writer(LOG, Via::Any);
    world.fill(writer, 60, 7000);
    for node in [C, L, B] {
        world.restart_with(node, retaining(SMALL));
        world.pass(2 * SECOND);
        assert_eq!(world.warnings(node), differs(SMALL, LARGE));
        assert_eq!((first_at(&world, A), world.warnings(A)), (0, vec![]));
        world.await_health();
    }
    let text = world.warnings(B)[0].describe(&[]);
    assert!(
        text.contains("`retain` is 65536 bytes in this node's"),
        "{text}"
    );

    world.restart_with(A, retaining(SMALL));
    world.until(|world| [A, B, C, L].iter().all(|node| first_at(world, *node) > 40));
    assert_eq!([A, B, C, L].map(|node| world.warnings(node).len()), [0; 4]);
}

#[test]
fn a_node_whose_file_keeps_more_follows_the_cluster_too() {
    let mut world = settled(retaining(SMALL));
    world.restart_with(A, retaining(None));
    world.crash(C);
    let writer = world.writer(LOG, Via::Only(A));
    world.fill(writer, 60, 7000);
    world.until(|world| first_at(world, A) > 40);
    assert_eq!(world.warnings(A), differs(None, SMALL));
}

#[test]
fn the_first_value_is_the_largest_of_a_quorum() {
    for largest in [LARGE, None] {
        let mut world = World::unstarted(retaining(SMALL), Format::Two, 7);
        world.nodes[A.index()].setup.cluster = retaining(largest).for_node().into();
        for node in world.node_ids().into_iter().filter(|node| *node != C) {
            world.start(node);
        }
        let writer = world.writer(LOG, Via::Only(B));
        world.fill(writer, 60, 7000);
        world.pass(SECOND);
        world.start(C);
        world.pass(2 * SECOND);
        assert_eq!(
            [B, C].map(|node| world.warnings(node)),
            [differs(SMALL, largest), differs(SMALL, largest)]
        );
        world.assert_copies(&[A, B, C], 0, 60);
    }
}

#[test]
fn setting_retain_frees_disks_that_are_full() {
    let mut world = settled(retaining(None));
    let writer = world.writer(LOG, Via::Any);
    world.fill(writer, 60, 7000);
    for node in [A, B, C, L] {
        world.set_free_space(node, Some(0));
    }
    while matches!(world.call(writer, Ask::Append(7000)), Reply::Appended(_)) {}
    for node in [A, B, C, L] {
        world.restart_with(node, retaining(SMALL));
    }
    world.until(|world| [A, B, C].iter().all(|node| first_at(world, *node) > 40));
}
