//! When an acceptor of format 2 raises its floor, and asks for the reports that it misses.

use std::collections::BTreeMap;
use std::time::Duration;

use super::acceptor::Acceptor;
use super::post::Post;
use super::tally::Tally;
use crate::protocol::Time;
use crate::protocol::time::ms;
use crate::wire::message::{Control, LogInstances};
use crate::wire::{Instance, LogId, NodeId};

const SAMPLE_PERIOD: Duration = ms(500);

#[derive(Default)]
pub struct Forgetting {
    /// How far the instances were decided, once each period, newest first.
    samples: [Instance; 4],
    next_sample: Time,
}

impl Forgetting {
    /// Keeps half of the acceptor's room free, however fast instances are decided.
    pub fn make_room(acceptor: &mut Acceptor, post: &mut Post) {
        let instances = post.setup.cluster.limits.instances;
        if acceptor.marks as u64 > 2 * instances {
            acceptor.raise_floor(acceptor.decided, post);
        } else if acceptor.decided - acceptor.floor > instances / 2 {
            acceptor.raise_floor(acceptor.floor + instances / 4 + 1, post);
        }
    }

    /// A decision is kept for about a second, since fetching it is the cheapest way to catch up. A mark is
    /// asked about once it is older than a checkpoint should take, or at once if its log waits for room.
    pub fn tick(&mut self, now: Time, acceptor: &mut Acceptor, tally: &Tally, post: &mut Post) {
        let mut overdue = Instance(0);
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_PERIOD;
            self.samples.rotate_right(1);
            overdue = std::mem::replace(&mut self.samples[0], acceptor.decided);
            acceptor.raise_floor(self.samples[2], post);
        } else if tally.parked().next().is_none() {
            return;
        }
        let mut questions = BTreeMap::<NodeId, Vec<(LogId, Instance)>>::new();
        for (log, instance) in acceptor.unreported.oldest() {
            if instance < overdue || tally.parked().any(|parked| parked == log) {
                // Another sequencer may hear reports that this one does not.
                let mut asked = tally.not_beyond(log, instance);
                let sequencers = post.sequencers.other_than(post.setup.me);
                asked.extend(Vec::from_iter(
                    sequencers.filter(|node| !asked.contains(node)),
                ));
                for node in asked {
                    questions.entry(node).or_default().push((log, instance));
                }
            }
        }
        for (node, list) in questions {
            for page in post.pages(&list) {
                post.send(node, Control::WantKept(page));
            }
        }
    }

    /// Answers another sequencer's question with what this one knows to be reported.
    pub fn answer(to: NodeId, mut logs: LogInstances, acceptor: &Acceptor, post: &mut Post) {
        logs.retain(|(log, instance)| {
            let asked = std::mem::replace(instance, acceptor.unreported.reported(*log));
            *instance > asked
        });
        if !logs.is_empty() {
            post.send(to, Control::Reported(logs));
        }
    }
}
