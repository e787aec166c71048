//! Faults of disks: hangs, failed flushes and reads, lack of space, damage and loss.

use super::{Aim, Nemesis, Undo};
use crate::protocol::Trouble;
use crate::sim::disk::Outage;
use crate::sim::events::pick;
use crate::sim::faults::Harm;
use crate::sim::watch::Cue;
use crate::sim::world::World;
use crate::wire::NodeId;

impl Nemesis {
    pub(super) fn hang_disk(&mut self, world: &mut World) {
        let node = if self.rng.bool() {
            self.leader(world)
        } else {
            self.any(world)
        };
        world.hang_disk(node, self.span() * 2);
    }

    pub(super) fn fail_flush(&mut self, world: &mut World) {
        world.fail_flush(self.any(world));
    }

    pub(super) fn fill_disks(&mut self, world: &mut World) {
        let nodes = if self.rng.bool() {
            world.node_ids()
        } else {
            vec![self.any(world)]
        };
        let segment = world.cluster.limits.geometry.segment_bytes as usize;
        for node in nodes {
            let free = if self.rng.bool() {
                0
            } else {
                self.rng.usize(..2 * segment)
            };
            world.set_free_space(node, Some(free));
            self.later(world, Undo::FreeSpace(node));
        }
    }

    pub(super) fn draw_outage(&mut self) -> Outage {
        Outage {
            whole_files: self.rng.u8(..3) == 0,
            one_in: pick(&[1, 2, 4, 16], &mut self.rng),
            salt: self.rng.u64(..),
        }
    }

    /// Makes reads fail for a while. Nothing is lost, so this may hit all nodes alike, as a fault of
    /// shared storage does, and they may have to start in the middle of it.
    pub(super) fn fail_reads(&mut self, world: &mut World) {
        let nodes = match self.rng.bool() {
            true => world.node_ids(),
            false => vec![self.any(world)],
        };
        let (outage, restarts) = (self.draw_outage(), self.rng.u8(..3) == 0);
        for node in nodes {
            world.set_outage(node, Some(outage));
            if restarts && world.is_up(node) {
                world.crash(node);
                world.start(node);
            }
        }
        self.later(world, Undo::Outage);
    }

    pub(super) fn harm(&mut self, world: &mut World) {
        if let Some(&node) = self.rng.choice(&self.fragile) {
            self.harm_files_of(world, node);
        }
    }

    pub(super) fn harm_files_of(&mut self, world: &mut World, node: NodeId) {
        // Without its journal it would be a recovery, which is admitted, and no longer an impostor.
        if world.nodes[node.index()].impostor {
            return;
        }
        let harms = [
            Harm::FlipBit,
            Harm::FlipBit,
            Harm::ZeroSector,
            Harm::Scramble,
            Harm::BadBlock,
            Harm::Truncate,
            Harm::Remove,
        ];
        for _ in 0..self.rng.u8(1..=3) {
            let cores = &world.nodes[node.index()].cores;
            let (log, harm) = (
                cores[self.rng.usize(..cores.len())].log,
                pick(&harms, &mut self.rng),
            );
            // A running node has its files mapped: only their content can change under it.
            if world.is_up(node)
                && (matches!(harm, Harm::Truncate | Harm::Remove) || self.rng.bool())
            {
                self.knock_out(world, node);
            }
            if let Some(file) = self.rng.choice(world.files(node, log)) {
                world.harm(node, log, file, harm);
            }
        }
    }

    pub(super) fn lose_disk(&mut self, world: &mut World) {
        if let Some(&node) = self.rng.choice(&self.fragile) {
            self.lose_disk_of(world, node);
        }
    }

    pub(super) fn lose_disk_of(&mut self, world: &mut World, node: NodeId) {
        world.recover(node);
        self.later(world, Undo::Start(node));
        if self.rng.bool() {
            self.aim = Aim::Process;
            world.await_cue(Cue::Rejoined);
        }
    }

    /// Only peers that remember the old disk can tell, so all of them must, and go on doing so.
    pub(super) fn init_by_mistake(&mut self, world: &mut World) {
        if let [node] = self.fragile[..]
            && self.can_spot_impostor(world)
            && world.is_known_to_all(node)
        {
            world.init_again(node);
            self.later(world, Undo::Start(node));
        }
    }
}

/// Lets a node's reads work again, and restarts it if its status says to.
pub(in crate::sim) fn end_outage(world: &mut World, node: NodeId) {
    let asks_for_restart = |it: &Trouble| {
        matches!(
            it,
            Trouble::JournalUnreadable | Trouble::CheckpointUnreadable
        )
    };
    let had_outage = world.nodes[node.index()].has_outage();
    world.set_outage(node, None);
    if had_outage && world.troubles(node).iter().any(asks_for_restart) {
        world.crash(node);
        world.start(node);
    }
}
