//! The ordering core's service to its node's replicas: their votes, acks and reports go out, and
//! decided cuts come in.
//!
//! Each replica is fed the cuts in instance order from a cursor of its own, so one that is slow or
//! stalled holds up no other.

use std::collections::BTreeMap;
use std::time::Duration;

use super::LEADER_SILENCE;
use super::post::Post;
use crate::counters::Counter;
use crate::protocol::queues::{Down, Step, Up};
use crate::protocol::time::{backoff, ms, within};
use crate::protocol::{OrderingLink, Time};
use crate::wire::client::UpgradeState;
use crate::wire::datagram::Speaker;
use crate::wire::message::{Control, Cut, Heartbeat, Mark};
use crate::wire::{Format, Instance, NodeId};

/// Decisions of neighbouring instances may pass each other by this much.
const REORDERING: Duration = ms(2);
const FETCH_TIMEOUT: Duration = ms(10);
const REPORT_INTERVAL: Duration = ms(200);
/// Multicast counts as lost, to an operator, after this long without any.
const MULTICAST_SILENCE: Duration = ms(1000);

struct Feed {
    link: OrderingLink,
    /// The next instance to feed, once the replica has said where it stands, and how many of that
    /// cut's marks are done.
    next: Option<Instance>,
    marks_done: usize,
    kept: Instance,
    /// The format that it was last told, and the changes of trust that it has yet to be.
    format: Option<Format>,
    /// Whether it was last told that this node is a leftover.
    is_leftover: bool,
    untold: BTreeMap<NodeId, Option<Speaker>>,
    /// It waits to hear how far an upgrade has come.
    asked_upgrade: bool,
    /// When to ask for the cut that it lacks.
    fetch_at: Option<Time>,
    tries: u32,
}

pub struct Learner {
    feeds: Vec<Feed>,
    /// Decided cuts that some feed will soon need.
    cuts: BTreeMap<Instance, Cut>,
    /// One past the highest instance that is known to be decided.
    pub decided: Instance,
    forgotten: Instance,
    heartbeat: Option<(Heartbeat, Time)>,
    /// When a sequencer last said that there is a leader, though this node may not hear it.
    hearsay: Option<Time>,
    pub heard_group: Time,
    /// What the last report said, and when.
    reported: Option<((Instance, bool), Time)>,
    /// When to go on with a feed whose queue was full.
    resume_at: Time,
    turn: usize,
    votes: [Vec<Mark>; 2],
}

impl Learner {
    pub fn new(now: Time, links: Vec<OrderingLink>) -> Self {
        let feed = |link| Feed {
            link,
            next: None,
            marks_done: 0,
            kept: Instance(0),
            format: None,
            is_leftover: false,
            untold: BTreeMap::new(),
            asked_upgrade: false,
            fetch_at: None,
            tries: 0,
        };
        Self {
            feeds: links.into_iter().map(feed).collect(),
            cuts: BTreeMap::new(),
            decided: Instance(0),
            forgotten: Instance(0),
            heartbeat: None,
            hearsay: None,
            heard_group: now,
            reported: None,
            resume_at: Time::NEVER,
            turn: 0,
            votes: [Vec::new(), Vec::new()],
        }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn cut_count(&self) -> usize {
        self.cuts.len()
    }

    pub fn leader(&self, now: Time, patience: Duration) -> Option<NodeId> {
        let (heartbeat, _) = self.heartbeat.filter(|(_, at)| now - *at < patience)?;
        Some(heartbeat.ballot.node)
    }

    pub fn has_lost_multicast(&self, now: Time, post: &Post) -> bool {
        let led =
            self.leader(now, LEADER_SILENCE).is_some() || within(now, self.hearsay, LEADER_SILENCE);
        led && post.setup.cluster.multicast && now - self.heard_group > MULTICAST_SILENCE
    }

    pub fn deadline(&self) -> Time {
        self.feeds
            .iter()
            .filter_map(|feed| feed.fetch_at)
            .fold(self.resume_at, Time::min)
    }

    pub fn handle(&mut self, now: Time, from: NodeId, message: &Control, post: &mut Post) {
        match *message {
            Control::Ack { log, ack } => {
                let feed = self.feeds.iter_mut().find(|feed| feed.link.log == log);
                if feed.is_some_and(|feed| !feed.link.down.push(Down::Ack(from, ack))) {
                    post.counters.bump(Counter::DropQueueFull);
                }
            }
            Control::Decided { instance, ref cut } => {
                self.decided = self.decided.max(instance + 1);
                if is_needed(&self.feeds, instance, post) {
                    self.cuts.insert(instance, cut.clone());
                }
                // A stalled feed keeps those from going that only a faster one has needed.
                if self.cuts.len()
                    > self.feeds.len() * post.setup.cluster.limits.instances as usize / 2
                {
                    self.drop_needless_cuts(post);
                }
            }
            Control::Heartbeat(heartbeat) => self.handle_heartbeat(now, from, heartbeat, post),
            Control::Known {
                floor,
                decided,
                led,
            } => {
                self.note_decided(floor, decided, led);
                self.hearsay = if led { Some(now) } else { self.hearsay };
            }
            _ => {}
        }
    }

    fn handle_heartbeat(&mut self, now: Time, from: NodeId, heartbeat: Heartbeat, post: &Post) {
        let superseded = |(known, at): (Heartbeat, Time)| {
            known.ballot > heartbeat.ballot && now - at < LEADER_SILENCE
        };
        if self.heartbeat.is_some_and(superseded) {
            return;
        }
        // The leader hears no multicast of its own, and the silence before it was nobody's fault.
        let was_led =
            self.leader(now, LEADER_SILENCE).is_some() || within(now, self.hearsay, LEADER_SILENCE);
        if from == post.setup.me || !was_led {
            self.heard_group = now;
        }
        self.heartbeat = Some((heartbeat, now));
        // The floor is left to the answer to a fetch, since most cuts below it are still on their
        // way through this node.
        self.note_decided(Instance(0), heartbeat.decided, true);
    }

    fn note_decided(&mut self, floor: Instance, decided: Instance, led: bool) {
        self.decided = self.decided.max(decided);
        self.forgotten = self.forgotten.max(floor);
        for feed in &mut self.feeds {
            if led {
                feed.link.down.leave(Down::Decided(decided));
            }
            if feed
                .next
                .is_some_and(|next| next < self.forgotten && !self.cuts.contains_key(&next))
            {
                feed.link.down.push(Down::Forgotten(self.forgotten));
            }
        }
    }

    pub fn tick(&mut self, now: Time, post: &mut Post) {
        // Without heartbeats a lost decision goes unnoticed, but any sequencer may know of it.
        if self.leader(now, LEADER_SILENCE / 2).is_none() {
            let from = self.feeds.iter().filter_map(|feed| feed.next).max();
            if let Some(from) = from {
                let to = self.next_sequencer(post);
                post.send(to, Control::Fetch { from });
            }
        }
        self.drop_needless_cuts(post);
    }

    fn drop_needless_cuts(&mut self, post: &Post) {
        self.cuts
            .retain(|instance, _| is_needed(&self.feeds, *instance, post));
    }

    /// Sends what the replicas have to say.
    pub fn collect(&mut self, now: Time, post: &mut Post) {
        for feed in &mut self.feeds {
            let log = feed.link.log;
            while let Ok(note) = feed.link.up.pop() {
                match note {
                    Up::Vote {
                        stream,
                        upto,
                        repeated,
                    } => {
                        self.votes[usize::from(repeated)].push(Mark { log, stream, upto });
                    }
                    Up::Ack(to, ack) => post.send(to, Control::Ack { log, ack }),
                    Up::Upgrade => feed.asked_upgrade = true,
                    Up::Progress { next, kept } => {
                        feed.kept = kept;
                        if Some(next) > feed.next {
                            (feed.next, feed.marks_done, feed.fetch_at, feed.tries) =
                                (Some(next), 0, None, 0);
                        }
                    }
                }
            }
        }
        let deaf = post.setup.cluster.multicast && now - self.heard_group > LEADER_SILENCE;
        self.send_votes(now, deaf, post);
        if let Some(kept) = self.feeds.iter().map(|feed| feed.kept).min() {
            let known = |(said, at)| said == (kept, deaf) && now - at < REPORT_INTERVAL;
            if !self.reported.is_some_and(known) {
                self.reported = Some(((kept, deaf), now));
                post.send_to_sequencers(Control::Report { kept, deaf }, false);
            }
        }
    }

    /// A first vote takes the cheapest way to the leader. A repeated one goes to each sequencer.
    fn send_votes(&mut self, now: Time, deaf: bool, post: &mut Post) {
        let leader = self.leader(now, LEADER_SILENCE);
        let direct = deaf
            || !post.setup.cluster.multicast
            || self.heartbeat.is_some_and(|(last, _)| last.direct);
        for (votes, repeated) in self.votes.iter_mut().zip([false, true]) {
            for marks in votes.chunks(post.max_marks()) {
                let message = Control::Votes {
                    configuration: post.setup.cluster.number(),
                    marks: marks.into(),
                    repeated,
                };
                match leader.filter(|_| !repeated) {
                    Some(leader) if direct || leader == post.setup.me => post.send(leader, message),
                    leader => post.send_to_sequencers(message, leader.is_some()),
                }
            }
            votes.clear();
        }
    }

    /// Has the replicas told which copy of a peer to listen to.
    pub fn trust(&mut self, node: NodeId, speaker: Option<Speaker>) {
        for feed in &mut self.feeds {
            feed.untold.insert(node, speaker);
        }
    }

    /// Tells the replicas whether this node is a leftover, if that is news and their queues have room.
    pub fn tell_leftover(&mut self, is_leftover: bool) {
        for feed in &mut self.feeds {
            if feed.is_leftover != is_leftover && feed.link.down.push(Down::Leftover(is_leftover)) {
                feed.is_leftover = is_leftover;
            }
        }
    }

    pub fn is_upgrade_asked(&self) -> bool {
        self.feeds.iter().any(|feed| feed.asked_upgrade)
    }

    /// Answers the replicas that have asked for an upgrade. Their clients ask again if that is lost.
    pub fn tell_upgrade(&mut self, state: &UpgradeState) {
        for feed in &mut self.feeds {
            if std::mem::take(&mut feed.asked_upgrade) {
                feed.link.down.push(Down::Upgrade(Box::new(state.clone())));
            }
        }
    }

    /// Hands each replica the cuts that are next for it, and asks for those that are missing. Unless
    /// `is_founded`, the cut that gives the cluster its id is held back: once replicas have reported
    /// it, the acceptors forget it, so the id must be on this node's disk by then.
    pub fn feed(&mut self, now: Time, format: Format, is_founded: bool, post: &mut Post) {
        self.resume_at = Time::NEVER;
        for index in 0..self.feeds.len() {
            let feed = &mut self.feeds[index];
            if !feed.tell_changes(format) || !feed.push_cuts(&self.cuts, is_founded) {
                (self.resume_at, feed.fetch_at) = (now + ms(1), None);
                continue;
            }
            let Some(from) = feed
                .next
                .filter(|next| *next < self.decided && !self.cuts.contains_key(next))
            else {
                feed.fetch_at = None;
                continue;
            };
            if now >= *feed.fetch_at.get_or_insert(now + REORDERING) {
                feed.fetch_at = Some(now + backoff(FETCH_TIMEOUT, feed.tries, &mut post.rng));
                feed.tries = feed.tries.saturating_add(1);
                let first_tries = feed.tries <= 2;
                let leader = self.leader(now, LEADER_SILENCE).filter(|_| first_tries);
                let to = leader.unwrap_or_else(|| self.next_sequencer(post));
                post.send(to, Control::Fetch { from });
            }
        }
        let oldest = self
            .feeds
            .iter()
            .filter_map(|feed| feed.next)
            .min()
            .unwrap_or(Instance(0));
        while self
            .cuts
            .first_key_value()
            .is_some_and(|(instance, _)| *instance < oldest)
        {
            self.cuts.pop_first();
        }
    }

    fn next_sequencer(&mut self, post: &Post) -> NodeId {
        self.turn += 1;
        let sequencers = post.sequencers.ids();
        sequencers[(self.turn + post.setup.me.index()) % sequencers.len()]
    }
}

impl Feed {
    /// Whether the queue had room for all.
    fn tell_changes(&mut self, format: Format) -> bool {
        if self.format != Some(format) && !self.link.down.push(Down::Format(format)) {
            return false;
        }
        self.format = Some(format);
        while let Some(change) = self.untold.first_entry() {
            if !self
                .link
                .down
                .push(Down::Trust(*change.key(), *change.get()))
            {
                return false;
            }
            change.remove();
        }
        true
    }

    /// Whether the queue had room for all.
    fn push_cuts(&mut self, cuts: &BTreeMap<Instance, Cut>, is_founded: bool) -> bool {
        while let Some((&instance, cut)) = self.next.and_then(|next| cuts.get_key_value(&next)) {
            if !is_founded && cut.iter().any(|mark| mark.founds().is_some()) {
                break;
            }
            for mark in &cut[self.marks_done..] {
                if mark.log == self.link.log
                    && !self.link.steps.push(Step::Mark(mark.stream, mark.upto))
                {
                    return false;
                }
                self.marks_done += 1;
            }
            if !self.link.steps.push(Step::Reached(instance + 1)) {
                return false;
            }
            (self.next, self.marks_done, self.fetch_at, self.tries) =
                (Some(instance + 1), 0, None, 0);
        }
        true
    }
}

/// Whether an instance is close enough ahead of some feed to be worth keeping.
fn is_needed(feeds: &[Feed], instance: Instance, post: &Post) -> bool {
    let span = post.setup.cluster.limits.instances / 4;
    feeds
        .iter()
        .filter_map(|feed| feed.next)
        .any(|next| (next..next + span).contains(&instance))
}
