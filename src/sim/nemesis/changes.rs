//! An operator who changes the membership at random, and aims faults at the steps.
//!
//! Any change is asked for that the rules allow, at any moment, whether or not earlier ones have finished.

use std::sync::Arc;

use super::{Aim, Nemesis, Undo};
use crate::membership::{Change, Follows, Member, Membership, Profile, Standing, Voters};
use crate::sim::events::{between, pick, us};
use crate::sim::watch::Cue;
use crate::sim::world::World;
use crate::wire::{LogId, NodeId};

const MAX_LOGS_EVER: usize = 6;

#[derive(Default)]
pub struct Operator {
    /// What the changes that it has asked for would give. One of those may yet be decided.
    asked: Vec<Arc<Membership>>,
    /// The awaited nodes below this id have been started, or are never to be.
    started: usize,
}

/// Whether the sequencers and each log keep a majority without these nodes. With `pair_recovers`, one of
/// exactly two sequencers may be among them.
pub fn can_lose(membership: &Membership, nodes: &[NodeId], pair_recovers: bool) -> bool {
    let is_left = |node| !nodes.contains(&node);
    let sequencers = membership.sequencers();
    let is_pair =
        pair_recovers && sequencers.are_all_needed() && sequencers.meets_every_quorum(is_left);
    let mut logs = membership.logs().values();
    (is_pair || sequencers.is_quorum(is_left))
        && logs.all(|log| log.voters.is_quorum(is_left) && log.goal().is_quorum(is_left))
}

impl Nemesis {
    pub(super) fn reconfigure(&mut self, world: &mut World) {
        let count = self.rng.u8(1..=8);
        self.continue_changes(world, count);
    }

    pub(super) fn continue_changes(&mut self, world: &mut World, left: u8) {
        self.ask_for_change(world);
        if !self.faults.is_empty() && world.sound_since.is_none() && self.rng.u8(..4) == 0 {
            self.aim = Aim::Process;
            let cues = [
                Cue::Changed,
                Cue::ChangeAccept,
                Cue::Snapshot,
                Cue::Moving,
                Cue::DurableAck,
            ];
            world.await_cue(pick(&cues, &mut self.rng));
        }
        if left > 0 {
            let at = world.now() + between(us(2000), us(300_000), &mut self.rng);
            self.undos.push((at, Undo::Change(left - 1)));
        }
    }

    /// Starts the nodes that have been added, as a rule, and asks some node for a change.
    pub fn ask_for_change(&mut self, world: &mut World) {
        let first = std::mem::replace(&mut self.operator.started, world.nodes.len());
        for node in world.cluster.nodes(|it| it.standing == Standing::Awaited) {
            if node.index() >= first || self.rng.bool() {
                world.start(node);
            }
        }
        if world.nodes.iter().any(|node| node.impostor) {
            return;
        }
        for _ in 0..16 {
            let Some(change) = self.draw_change(world) else {
                continue;
            };
            let Ok(next) = world.cluster.changed(&change, world.cluster.since() + 1) else {
                continue;
            };
            // Nothing survives the loss of a majority, so no change may make the fragile nodes one.
            if can_lose(
                &next,
                &self.fragile,
                next.sequencers() == world.cluster.sequencers(),
            ) {
                self.operator
                    .asked
                    .retain(|it| it.number() == next.number());
                self.operator.asked.push(Arc::new(next));
                // A node with another number would have the change applied to another membership.
                let number = Some(world.cluster.number());
                let able = world
                    .node_ids()
                    .into_iter()
                    .filter(|it| world.membership_at(*it) == number);
                if let Some(via) = self.rng.choice(Vec::from_iter(able)) {
                    world.propose(via, change);
                }
                return;
            }
        }
    }

    /// The memberships that may yet be decided.
    pub fn pending_memberships(&self, world: &World) -> Vec<Arc<Membership>> {
        let asked = self.operator.asked.iter();
        asked
            .filter(|it| it.number() > world.cluster.number())
            .cloned()
            .collect()
    }

    /// Only peers that know better can refuse an old copy, so none may be about to join.
    pub(super) fn can_spot_impostor(&self, world: &World) -> bool {
        !world.cluster.sequencers().are_all_needed()
            && self.pending_memberships(world).is_empty()
            && world.cluster.is_settled()
    }

    fn draw_change(&mut self, world: &World) -> Option<Change> {
        let cluster = &world.cluster;
        let (node, log) = (
            pick(&world.node_ids(), &mut self.rng),
            pick(&cluster.log_ids(), &mut self.rng),
        );
        let segment = cluster.limits.geometry.segment_bytes;
        let retain = (self.rng.u8(..4) == 0).then(|| self.rng.u64(segment / 2..4 * segment));
        let has_spare = Some(world.nodes.len()) < world.spare_nodes;
        Some(match self.rng.u8(..24) {
            0..5 if has_spare => Change::Add(format!("n{}", world.nodes.len()), Profile::default()),
            5..9 => Change::Sequencers(self.draw_roles(cluster, cluster.sequencers())?),
            9..13 => Change::Disseminators(self.draw_roles(cluster, cluster.disseminators())?),
            13..16 => Change::MoveLog(log, self.draw_replicas(cluster)),
            16..18 if world.histories.len() < MAX_LOGS_EVER => Change::CreateLog {
                name: format!("log{}", self.rng.u8(..4)),
                replicas: self.draw_replicas(cluster),
                retain,
                token: 0,
            },
            18..21 if !self.fragile.contains(&node) || self.rng.bool() => Change::Remove(node),
            21 if log != LogId(0) => Change::DeleteLog(log),
            21 if cluster.is_revoked("app") => Change::Reinstate("app".into()),
            21 => Change::Revoke("app".into()),
            22 => Change::Retain(log, retain),
            23 => {
                let follows = if self.rng.bool() {
                    Follows::All
                } else {
                    Follows::Nothing
                };
                Change::Describe(
                    node,
                    Profile {
                        follows,
                        ..Profile::default()
                    },
                )
            }
            _ => return None,
        })
    }

    /// Gives a role to any nodes, or changes it at one or two, or hands it to those that lack it.
    fn draw_roles(
        &mut self,
        cluster: &Membership,
        holders: &Voters,
    ) -> Option<Vec<(NodeId, bool)>> {
        let arrived = cluster.nodes(Member::has_arrived);
        let count = pick(
            &[1, 1, 2, 2, 3, arrived.len(), arrived.len()],
            &mut self.rng,
        );
        let flipped = self.rng.choose_multiple(arrived, count);
        (flipped.len() <= 16).then(|| {
            flipped
                .into_iter()
                .map(|node| (node, !holders.contains(node)))
                .collect()
        })
    }

    fn draw_replicas(&mut self, cluster: &Membership) -> Option<Voters> {
        let (able, count) = (
            cluster.disseminators().ids().iter().copied(),
            pick(&[1, 2, 3, 3, 3, 4], &mut self.rng),
        );
        (self.rng.u8(..4) > 0).then(|| Voters::new(self.rng.choose_multiple(able, count)))
    }
}
