//! A cluster with a key, and with the outsider of `sealing` on its LANs.

use super::*;

fn keyed(multicast: bool, format: Format, stage: Rollout) -> World {
    let shape = Shape {
        multicast,
        ..Shape::default()
    };
    let mut world = World::unstarted(shape.cluster(), format, 7);
    world.use_keys(stage, 7);
    world
}

fn append_through(world: &mut World, node: NodeId) {
    let writer = world.writer(LOG, Via::Only(node));
    let call = world.ask(writer, Ask::Append(3000));
    world.until(|world| world.reply_to(call).is_some());
    assert!(matches!(world.reply_to(call), Some(Reply::Appended(_))));
}

#[test]
fn every_node_takes_appends_at_each_step_of_turning_security_on_and_replacing_the_key() {
    for (multicast, format) in [(false, Format::One), (true, Format::Two)] {
        let mut world = keyed(multicast, format, Rollout::Off);
        [A, B, C].into_iter().for_each(|node| world.start(node));
        while world.roll() {
            [A, B, C]
                .into_iter()
                .for_each(|node| append_through(&mut world, node));
        }
        assert_eq!(world.tallies().get(Tally::RolloutStages), 6);
        assert!(world.tallies().get(Tally::ReplaysRefused) > 0);
        assert_eq!(world.check_histories(), Ok(()));
    }
}

#[test]
fn challenges_add_only_round_trips_to_a_start() {
    let rejoin_time = |stage| {
        let mut world = keyed(true, Format::Two, stage);
        [A, B, C].into_iter().for_each(|node| world.start(node));
        append_through(&mut world, A);
        let follower = [A, B]
            .into_iter()
            .find(|node| world.leader() != Some(*node));
        let follower = follower.expect("only one leads");
        world.crash(follower);
        world.pass(SECOND);
        let began = world.now();
        world.start(follower);
        append_through(&mut world, follower);
        world.now() - began
    };
    let (clear, sealed) = (rejoin_time(Rollout::Off), rejoin_time(Rollout::OldKey));
    assert!(sealed < clear + MOMENT / 20, "{sealed:?} beside {clear:?}");
}
