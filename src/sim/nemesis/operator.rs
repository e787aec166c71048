//! What an operator does to a cluster while other faults go on: upgrades, keys, moves and restores.

use super::{Aim, Nemesis, Undo};
use crate::sim::events::pick;
use crate::sim::watch::Cue;
use crate::sim::world::World;
use crate::wire::Format;

impl Nemesis {
    /// Asks for an upgrade, and as a rule aims a fault at one of its steps.
    pub(super) fn upgrade(&mut self, world: &mut World) {
        let node = self.any(world);
        if world.speaks(node, Format::One) {
            world.ask_for_upgrade(node);
            let steps = [
                Cue::Marking,
                Cue::Switch,
                Cue::Intro,
                Cue::JournalWrite,
                Cue::Base,
            ];
            self.aim = Aim::Process;
            world.await_cue(pick(&steps, &mut self.rng));
        }
    }

    /// Goes on with turning security on, or with replacing the key.
    pub(super) fn roll(&mut self, world: &mut World) {
        for _ in 0..self.rng.u8(1..=3) {
            world.roll();
        }
    }

    /// Only one node ever moves. Two that moved unknown to each other would need a name server.
    pub(super) fn move_node(&mut self, world: &mut World) {
        let any = self.any(world);
        let node = *self.mover.get_or_insert(any);
        world.crash(node);
        world.move_node(node);
        self.later(world, Undo::Start(node));
    }

    /// Backs the fragile node up, or puts the backup back. Only peers that know better can tell, so
    /// all of them must, and go on doing so.
    pub(super) fn restore_backup(&mut self, world: &mut World) {
        let [node] = self.fragile[..] else {
            return;
        };
        let is_sound = !world.nodes[node.index()].harmed && self.can_spot_impostor(world);
        match &self.backup {
            None if is_sound && world.speaks(node, Format::Two) => {
                self.backup = Some(world.back_up(node));
            }
            Some(backup) if self.can_spot_impostor(world) && world.is_outdated_to_all(backup) => {
                world.restore(backup);
                self.later(world, Undo::Start(node));
            }
            _ => {}
        }
    }
}
