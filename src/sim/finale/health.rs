//! Promise 7: a node is healthy exactly if an append through it would complete.

use std::time::Duration;

use super::{Finale, PATIENCE};
use crate::counters::Counter;
use crate::sim::client::Via;
use crate::sim::events::{pick, us};
use crate::sim::history::{Reply, Violation, ensure};
use crate::sim::nemesis::end_outage;
use crate::sim::net::Weather;
use crate::sim::shape::largest_request;
use crate::sim::tally::Tally;
use crate::sim::trace::tell;
use crate::sim::writer::Ask;

const RULE: &str = "a stall has a named cause";
/// A trouble explains a stall only if it is there after this long. An earlier one may be passing.
const SETTLING: Duration = Duration::from_secs(4);

impl Finale<'_> {
    /// Makes the present faults last, and adds some. Each disseminator is then sent an append, and
    /// must complete it or say why not.
    pub(super) fn besiege(&mut self) -> Result<(), Violation> {
        let world = &mut *self.world;
        tell!(world, "THE FAULTS LAST");
        world.set_weather(Weather::default());
        for node in world.node_ids() {
            end_outage(world, node);
            // A core that does not run is noticed by the runtime, which is not simulated.
            world.resume(node);
        }
        self.nemesis.besiege(world);
        let log = pick(&world.cluster.log_ids(), &mut self.rng);
        let size = self.rng.usize(..largest_request(&world.cluster.limits));
        let (mut writers, mut open) = (Vec::new(), Vec::new());
        for node in world.cluster.logs()[&log].quorums().ids().iter().copied() {
            let writer = world.writer(log, Via::Only(node));
            writers.push(writer);
            open.push((node, writer, world.ask(writer, Ask::Append(size))));
        }
        let (began, expired) = (world.now(), world.total_counters().get(Counter::Expired));
        // With tiny limits, requests enter one at a time, and on slow disks the queue of earlier ones can
        // outlast our patience. That is no stall while the origins go on taking requests from it.
        let (mut moved_at, mut taken) = (began, 0);
        while let Some(&(node, ..)) = open.first() {
            let (now, counters) = (self.world.now(), self.world.total_counters());
            if counters.get(Counter::Requests) > taken {
                (moved_at, taken) = (now, counters.get(Counter::Requests));
            }
            let waited = now - began;
            ensure!(
                now - moved_at < PATIENCE && waited < 5 * PATIENCE,
                RULE,
                "n{} says that it is healthy{}",
                node.0,
                self.statuses()
            );
            let world = &mut *self.world;
            world.run_for(us(250_000))?;
            // With tiny limits a slow append may be delivered only to be refused, which is no stall.
            let may_have_expired = world.total_counters().get(Counter::Expired) > expired;
            open.retain_mut(|(node, writer, call)| {
                if !world
                    .cluster
                    .log(log)
                    .is_some_and(|it| it.quorums().contains(*node))
                {
                    return false;
                }
                match world.reply_to(*call) {
                    Some(Reply::Appended(_)) => return false,
                    Some(_) if may_have_expired => return false,
                    Some(_) => *call = world.ask(*writer, Ask::Append(size)),
                    None => {}
                }
                let is_named = waited >= SETTLING && !world.troubles(*node).is_empty();
                world.tally.add(Tally::StallsNamed, is_named.into());
                world.is_up(*node) && !is_named
            });
        }
        writers
            .into_iter()
            .for_each(|writer| self.world.dismiss(writer, true));
        Ok(())
    }

    /// With nothing wrong any more, no node may claim a trouble, and the workload goes on for a while
    /// without a failed call.
    pub(super) fn encore(&mut self) -> Result<(), Violation> {
        self.demand_health()?;
        self.world.sound_since = Some(self.world.now());
        self.workload.resume(self.world, 12);
        while !self.workload.is_done() {
            let wait = self.workload.due() - self.world.now();
            self.world
                .run_until(wait, |world| self.workload.is_answered(world))?;
            self.workload.act(self.world);
            if self.world.spare_nodes.is_some() && self.rng.u8(..4) == 0 {
                self.nemesis.ask_for_change(self.world);
            }
        }
        let writers = self.workload.writers();
        self.demand("the last calls end", |world| {
            writers.iter().all(|writer| world.is_idle(*writer))
        })?;
        self.world.sound_since = None;
        Ok(())
    }

    pub(super) fn demand_health(&mut self) -> Result<(), Violation> {
        self.demand("every node is healthy", |world| {
            let mut nodes = world.node_ids().into_iter();
            nodes.all(|node| world.is_up(node) && world.troubles(node).is_empty())
        })
    }
}
