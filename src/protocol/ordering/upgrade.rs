//! Moving a running cluster from format 1 to format 2.
//!
//! The node that an operator asks does the rounds, for as long as it is being asked:
//!
//! 1. It asks every member for a datagram, whose header says whether its release has format 2.
//! 2. If all have, it tells them to mark their directories. That ends the way back.
//! 3. When all are marked, it tells the leader to propose the switch.
//!
//! Each step can be repeated, and nothing of it needs to survive a crash but the marks.

use std::time::Duration;

use super::post::Post;
use crate::membership::Member;
use crate::protocol::time::{ms, within};
use crate::protocol::{Time, row};
use crate::wire::NodeId;
use crate::wire::client::UpgradeState;
use crate::wire::datagram::Stage;
use crate::wire::message::Control;

/// The rounds go on for this long after the last request.
const LEASE: Duration = ms(2000);
/// A member's answer counts for this long. It may have been replaced by an older release since.
const FRESH: Duration = ms(1000);
/// The most nodes in one list, so that an answer fits a frame.
const MAX_LISTED: usize = 64;

pub struct Upgrade {
    asked_at: Time,
    /// By node: the stage in its last trusted datagram, and when that came.
    stages: Vec<Option<(Stage, Time)>>,
    members: Vec<NodeId>,
}

impl Upgrade {
    pub fn new(now: Time) -> Self {
        Self {
            asked_at: now,
            stages: Vec::new(),
            members: Vec::new(),
        }
    }

    pub fn renew(&mut self, asked_at: Time) {
        self.asked_at = asked_at;
    }

    pub fn has_lapsed(&self, now: Time) -> bool {
        now >= self.asked_at + LEASE
    }

    pub fn hear(&mut self, now: Time, node: NodeId, stage: Stage) {
        *row(&mut self.stages, node) = Some((stage, now));
    }

    pub fn tick(&mut self, now: Time, own: Stage, post: &mut Post) {
        self.members = post.membership.nodes(Member::has_arrived);
        self.hear(now, post.setup.me, own);
        let least = self.stages(now).map(|(_, stage)| stage).min().flatten();
        // An operator who was told that the cluster is not ready relies on nothing being marked. So
        // that is done only in the tick that answers a request.
        let is_asked = now <= self.asked_at;
        for (node, stage) in self.stages(now) {
            if is_asked && least == Some(Stage::Able) && stage == least {
                post.send(node, Control::MarkFormat);
            }
            if node != post.setup.me {
                post.send(node, Control::Hello { ask: true });
            }
        }
        if least == Some(Stage::Marked) {
            post.send_to_sequencers(Control::Switch, false);
        }
    }

    pub fn state(&self, now: Time) -> UpgradeState {
        let mut state = UpgradeState::default();
        for (node, stage) in self.stages(now) {
            let list = match stage {
                None => &mut state.silent,
                Some(Stage::Unable) => &mut state.unable,
                Some(Stage::Able | Stage::Marked) => &mut state.pending,
                Some(Stage::Founded) => continue,
            };
            list.extend((list.len() < MAX_LISTED).then_some(node));
        }
        state
    }

    fn stages(&self, now: Time) -> impl Iterator<Item = (NodeId, Option<Stage>)> {
        self.members.iter().map(move |&node| {
            let heard = self.stages.get(node.index()).copied().flatten();
            // There is no way back from a mark.
            let fresh = heard
                .filter(|(stage, at)| *stage >= Stage::Marked || within(now, Some(*at), FRESH));
            (node, fresh.map(|(stage, _)| stage))
        })
    }
}
