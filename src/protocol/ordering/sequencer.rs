//! A sequencer: an acceptor that counts votes, and in turn follows, campaigns and leads.
//!
//! Timeouts choose who leads, and nothing else: two leaders at once cost time, never agreement.

use std::time::Duration;

use super::LEADER_SILENCE;
use super::acceptor::Acceptor;
use super::election::{Campaign, Canvass};
use super::leader::Leader;
use super::post::Post;
use super::recovery::Recovery;
use super::tally::Tally;
use crate::counters::Counter;
use crate::protocol::Time;
use crate::protocol::time::ms;
use crate::wire::NodeId;
use crate::wire::message::{Ballot, CONFIGURATION, Control, Heartbeat};

/// A follower waits between once and twice this long for a leader before it canvasses.
const ELECTION_TIMEOUT: Duration = ms(300);
/// The wait grows with each ballot that brings no leader, up to this factor, for slow disks.
const MAX_PATIENCE: u32 = 16;

enum Role {
    Recovering(Recovery),
    Following,
    Canvassing(Canvass),
    Campaigning(Campaign),
    Leading(Leader),
}

pub struct Sequencer {
    pub acceptor: Acceptor,
    pub tally: Tally,
    role: Role,
    /// The last leader that was heard, other than this node, and when.
    leader: Option<(Ballot, Time)>,
    /// The highest ballot that anyone has mentioned.
    highest: Ballot,
    /// When to give up waiting for a leader, or on becoming one.
    timeout: Time,
    fruitless_ballots: u32,
    /// By node: multicast does not reach it.
    deaf: Vec<bool>,
}

impl Sequencer {
    pub fn new(now: Time, acceptor: Acceptor, post: &mut Post) -> Self {
        // The pre-vote protects a working leader, so there is no need to wait for its heartbeat.
        let stagger = ms(post.rng.u64(..=50 * (post.sequencers.len() as u64 - 1)));
        Self {
            role: if acceptor.amnesia {
                Role::Recovering(Recovery::begin(post))
            } else {
                Role::Following
            },
            acceptor,
            tally: Tally::new(&post.setup.cluster),
            leader: None,
            highest: Ballot::default(),
            timeout: now + stagger,
            fruitless_ballots: 0,
            deaf: vec![false; post.setup.cluster.members.len()],
        }
    }

    pub fn handle(&mut self, now: Time, from: NodeId, message: Control, post: &mut Post) {
        match (message, &mut self.role) {
            (Control::Probe { nonce }, _) => {
                post.send(
                    from,
                    Control::Probed {
                        nonce,
                        promised: self.acceptor.promised,
                    },
                );
            }
            (Control::Report { kept, deaf }, _) => {
                self.deaf[from.index()] = deaf;
                if let Some(floor) = self.tally.report(now, from, kept) {
                    self.acceptor.raise_floor(floor, post);
                }
            }
            (Control::Probed { nonce, promised }, Role::Recovering(recovery)) => {
                recovery.handle_probed(from, nonce, promised);
            }
            (Control::Heartbeat(heartbeat), Role::Recovering(recovery)) => {
                recovery.handle_heartbeat(&heartbeat, &mut self.acceptor, post);
                if !self.acceptor.amnesia {
                    self.follow(now, heartbeat.ballot, post);
                }
            }
            (_, Role::Recovering(_)) => {}
            (
                Control::Votes {
                    configuration: CONFIGURATION,
                    marks,
                    repeated,
                },
                role,
            ) => {
                let news = marks
                    .iter()
                    .filter(|mark| self.tally.vote(now, from, **mark))
                    .count();
                if let (Role::Leading(leader), true) = (role, repeated && news > 0) {
                    leader.avoid_group(now);
                }
            }
            (Control::Decided { instance, cut }, _) => {
                self.tally.note_decided(&cut);
                self.acceptor.learn(instance, cut, post);
            }
            (Control::Known { floor, .. }, _) => self.acceptor.raise_floor(floor, post),
            (Control::Fetch { from: instance }, _) => {
                self.acceptor
                    .serve_fetch(from, instance, self.is_led(now), post);
            }
            (message, _) if post.sequencers.contains(&from) => {
                self.handle_paxos(now, from, message, post)
            }
            _ => {}
        }
    }

    /// What other sequencers ask of this one.
    fn handle_paxos(&mut self, now: Time, from: NodeId, message: Control, post: &mut Post) {
        match message {
            Control::Canvass { nonce } if !self.is_led(now) => {
                post.send(
                    from,
                    Control::Support {
                        nonce,
                        promised: self.acceptor.promised,
                    },
                );
            }
            Control::Prepare { ballot, .. }
            | Control::Accept { ballot, .. }
            | Control::Heartbeat(Heartbeat { ballot, .. })
                if ballot < self.acceptor.promised =>
            {
                post.send(
                    from,
                    Control::Reject {
                        promised: self.acceptor.promised,
                        led: self.is_led(now),
                    },
                );
            }
            Control::Prepare {
                ballot,
                from: first,
            } => {
                if from != post.setup.me {
                    self.fruitless_ballots += u32::from(ballot > self.acceptor.promised);
                    self.wait_for_leader(now, post);
                }
                self.acceptor.prepare(ballot, first, post);
            }
            Control::Accept {
                ballot,
                instance,
                cut,
                floor,
            } => {
                self.follow(now, ballot, post);
                self.acceptor.raise_floor(floor, post);
                self.acceptor.accept(ballot, instance, cut, post);
            }
            Control::Heartbeat(heartbeat) if from != post.setup.me => {
                self.handle_heartbeat(now, heartbeat, post)
            }
            answer => self.handle_answer(now, from, answer, post),
        }
    }

    fn handle_heartbeat(&mut self, now: Time, heartbeat: Heartbeat, post: &mut Post) {
        let Heartbeat {
            ballot,
            decided,
            floor,
            ..
        } = heartbeat;
        self.follow(now, ballot, post);
        self.acceptor.promise(ballot, post);
        self.acceptor.raise_floor(floor, post);
        let stable = self.tally.undecided(post.max_marks());
        post.send(
            ballot.node,
            Control::Following {
                ballot,
                floor: self.acceptor.floor,
                stable,
            },
        );
        if self.acceptor.decided < decided {
            post.send(
                ballot.node,
                Control::Fetch {
                    from: self.acceptor.decided,
                },
            );
        }
    }

    /// What they answer to its own ballots.
    fn handle_answer(&mut self, now: Time, from: NodeId, message: Control, post: &mut Post) {
        match (message, &mut self.role) {
            (Control::Support { nonce, promised }, Role::Canvassing(canvass)) => {
                self.highest = self.highest.max(promised);
                if canvass.handle_support(from, nonce, post) {
                    self.campaign(now, post);
                }
            }
            (Control::Promise(page), Role::Campaigning(campaign)) => {
                let won = campaign.handle_promise(from, page, post);
                if won {
                    self.lead(now, post);
                }
            }
            (Control::Accepted { ballot, instance }, Role::Leading(leader))
                if ballot == leader.ballot =>
            {
                leader.hear(now, from);
                if let Some(cut) = leader.handle_accepted(from, instance) {
                    post.counters.bump(Counter::Decisions);
                    leader.announce(now, &Control::Decided { instance, cut }, &self.deaf, post);
                }
            }
            (
                Control::Following {
                    ballot,
                    floor,
                    stable,
                },
                Role::Leading(leader),
            ) if ballot == leader.ballot => {
                leader.hear(now, from);
                self.acceptor.raise_floor(floor, post);
                stable
                    .into_iter()
                    .for_each(|mark| self.tally.note_stable(now, mark));
            }
            (Control::Reject { promised, led }, _) => self.handle_higher(now, promised, !led, post),
            (Control::Renew { above }, Role::Leading(leader)) if leader.ballot <= above => {
                self.highest = self.highest.max(above);
                self.campaign(now, post);
            }
            _ => {}
        }
    }

    /// Some acceptor has promised another ballot. If that one has come to nothing, a working leader
    /// outbids it and stays, which brings the acceptor back into the quorum.
    fn handle_higher(&mut self, now: Time, promised: Ballot, fruitless: bool, post: &mut Post) {
        self.highest = self.highest.max(promised);
        match &self.role {
            Role::Leading(leader)
                if leader.ballot < promised && fruitless && leader.is_effective(now) =>
            {
                self.campaign(now, post);
            }
            Role::Leading(Leader { ballot, .. }) | Role::Campaigning(Campaign { ballot, .. })
                if *ballot < promised =>
            {
                self.wait_for_leader(now, post);
            }
            _ => {}
        }
    }

    pub fn poll(&mut self, now: Time, is_tick: bool, post: &mut Post) {
        if is_tick {
            self.tick(now, post);
        }
        if let Role::Leading(leader) = &mut self.role {
            leader.poll(now, &self.acceptor, &mut self.tally, post);
        }
    }

    fn tick(&mut self, now: Time, post: &mut Post) {
        self.tally.prune(now);
        // One that cannot hear the votes would lead in vain.
        let informed = self.tally.hears_majority(now);
        match &self.role {
            Role::Recovering(recovery) => recovery.tick(post),
            Role::Leading(leader) if informed && leader.is_effective(now) => self.beat(now, post),
            Role::Leading(_) => {
                self.fruitless_ballots = 1;
                self.wait_for_leader(now, post);
            }
            _ if now >= self.timeout && informed => {
                self.wait_for_leader(now, post);
                self.role = Role::Canvassing(Canvass::begin(post));
            }
            _ if now >= self.timeout => self.role = Role::Following,
            Role::Canvassing(canvass) => canvass.ask(post),
            Role::Campaigning(campaign) => campaign.ask(post),
            Role::Following => {}
        }
    }

    pub fn has_work(&self, post: &Post) -> bool {
        matches!(&self.role, Role::Leading(leader) if leader.can_propose(&self.acceptor, &self.tally, post))
    }

    pub fn deadline(&self) -> Time {
        if let Role::Leading(leader) = &self.role {
            leader.deadline()
        } else {
            Time::NEVER
        }
    }

    fn is_led(&self, now: Time) -> bool {
        matches!(self.role, Role::Leading(_))
            || self.leader.is_some_and(|(ballot, at)| {
                ballot >= self.acceptor.promised && now - at < LEADER_SILENCE
            })
    }

    fn follow(&mut self, now: Time, ballot: Ballot, post: &mut Post) {
        if ballot.node != post.setup.me {
            (self.leader, self.fruitless_ballots) = (Some((ballot, now)), 0);
            self.wait_for_leader(now, post);
        }
    }

    fn wait_for_leader(&mut self, now: Time, post: &mut Post) {
        let patience = ELECTION_TIMEOUT * (1 + self.fruitless_ballots).min(MAX_PATIENCE);
        self.timeout = now + patience + ELECTION_TIMEOUT * post.rng.u32(..256) / 256;
        self.role = Role::Following;
    }

    fn campaign(&mut self, now: Time, post: &mut Post) {
        self.fruitless_ballots += 1;
        self.wait_for_leader(now, post);
        self.role = Role::Campaigning(Campaign::begin(self.highest, &mut self.acceptor, post));
    }

    fn lead(&mut self, now: Time, post: &mut Post) {
        if let Role::Campaigning(campaign) = std::mem::replace(&mut self.role, Role::Following) {
            self.role = Role::Leading(Leader::new(now, campaign, &mut self.acceptor, post));
            self.fruitless_ballots = 0;
            self.tally.forget_proposals();
            self.beat(now, post);
        }
    }

    fn beat(&self, now: Time, post: &mut Post) {
        if let Role::Leading(leader) = &self.role {
            leader.announce(
                now,
                &Control::Heartbeat(leader.heartbeat(now, &self.acceptor)),
                &self.deaf,
                post,
            );
        }
    }
}
