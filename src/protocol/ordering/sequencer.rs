//! A sequencer: an acceptor that counts votes, and in turn follows, campaigns and leads.
//!
//! Timeouts choose who leads, and nothing else: two leaders at once cost time, never agreement.

use std::time::Duration;

use super::LEADER_SILENCE;
use super::acceptor::Acceptor;
use super::election::{Campaign, Canvass};
use super::forgetting::Forgetting;
use super::latency::{Latency, OpenBallots};
use super::leader::Leader;
use super::post::Post;
use super::recovery::Recovery;
use super::roll::Roll;
use super::steward::Steward;
use super::tally::Tally;
use crate::counters::Counter;
use crate::protocol::time::ms;
use crate::protocol::trouble::StallWatch;
use crate::protocol::{Time, Trouble};
use crate::wire::admin::Proposal;
use crate::wire::message::{Ballot, Control, Heartbeat, Mark};
use crate::wire::{ClusterId, Format, Instance, LogId, NodeId};

/// A follower waits between once and twice this long for a leader before it canvasses.
const ELECTION_TIMEOUT: Duration = ms(300);
/// The wait grows with each ballot that brings no leader, up to this factor, so that
/// candidates get out of each other's way. What slow disks need is measured, and comes on top.
const MAX_PATIENCE: u32 = 16;

enum Role {
    Following,
    Canvassing(Canvass),
    Campaigning(Campaign),
    Leading(Leader),
}

pub struct Sequencer {
    pub acceptor: Acceptor,
    pub tally: Tally,
    roll: Roll,
    steward: Steward,
    forgetting: Forgetting,
    role: Role,
    /// It has taken over from another leader, and may lead before it hears the disseminators.
    is_heir: bool,
    /// While it makes up for a lost journal. It then stays a follower.
    recovery: Option<Recovery>,
    /// The last leader that was heard, other than this node, and when.
    leader: Option<(Ballot, Time)>,
    /// The highest ballot that anyone has mentioned.
    highest: Ballot,
    /// When to give up waiting for a leader, or on becoming one.
    timeout: Time,
    fruitless_ballots: u32,
    /// The journal's ticket for its last ballot. It begins no other before that is flushed: with a disk
    /// that hangs it could never lead, and yet would keep outbidding those that can.
    ballot_ticket: u64,
    /// How long its own campaigns and proposals have taken to be answered.
    round_latency: Latency,
    open_ballots: OpenBallots,
    /// For how long it has heard too few disseminators, and the acceptor has had no room.
    uninformed: StallWatch,
    full: StallWatch,
    /// No instance below this one gives the cluster an id.
    searched: Instance,
    /// By node: multicast does not reach it.
    deaf: Vec<bool>,
}

impl Sequencer {
    pub fn new(now: Time, acceptor: Acceptor, post: &mut Post) -> Self {
        // The pre-vote protects a working leader, so there is no need to wait for its heartbeat.
        let stagger = ms(post
            .rng
            .u64(..=50 * (post.sequencers.ids().len() as u64 - 1)));
        let mut this = Self {
            role: Role::Following,
            is_heir: false,
            recovery: None,
            roll: Roll::new(now),
            steward: Steward::default(),
            forgetting: Forgetting::default(),
            round_latency: Latency::default(),
            open_ballots: OpenBallots::default(),
            uninformed: StallWatch::default(),
            full: StallWatch::default(),
            searched: Instance(0),
            acceptor,
            tally: Tally::default(),
            leader: None,
            highest: Ballot::default(),
            timeout: now + stagger,
            fruitless_ballots: 0,
            ballot_ticket: 0,
            deaf: Vec::new(),
        };
        this.take_up_membership(now, post);
        this
    }

    /// Begins the Paxos of the membership that `post` has just taken up. A leader goes on leading.
    pub fn reconfigure(&mut self, now: Time, post: &mut Post) {
        let has_led = self.is_leading();
        self.take_up_membership(now, post);
        (self.leader, self.highest, self.fruitless_ballots) = (None, self.acceptor.promised, 0);
        self.is_heir &= has_led;
        match has_led {
            true => self.campaign(now, post),
            false => self.wait_for_leader(now, post),
        }
    }

    fn take_up_membership(&mut self, now: Time, post: &mut Post) {
        assert!(
            self.acceptor.is_abreast_of(&post.membership),
            "a sequencer has what earlier memberships have decided"
        );
        self.tally.reconfigure(&post.membership);
        self.steward.reconfigure(now, &post.membership);
        self.deaf.resize(post.membership.members().len(), false);
        self.recovery = (self.acceptor.amnesia).then(|| Recovery::begin(now, post));
    }

    pub fn is_leading(&self) -> bool {
        matches!(self.role, Role::Leading(_))
    }

    /// For a leader that is no sequencer any more: which of the new ones should take over.
    pub fn heir(&self, now: Time, post: &Post) -> Option<NodeId> {
        let mut sequencers = post.sequencers.ids().iter().copied();
        sequencers.find(|node| self.is_leading() && self.roll.is_up(now, *node))
    }

    /// A node has come back, perhaps without what it had voted for and reported.
    pub fn forget(&mut self, node: NodeId) {
        self.tally.forget(node);
        self.steward.forget(node);
    }

    pub fn handle(&mut self, now: Time, from: NodeId, message: Control, post: &mut Post) {
        self.advance_recovery(now, from, &message, post);
        let recovery = self.recovery.as_ref();
        let is_barred = recovery.is_some_and(|recovery| !recovery.permits(&message, post));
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
            (Control::Report { kept, deaf }, _) if post.format == Format::One => {
                self.deaf[from.index()] = deaf;
                self.roll.hear(now, from, false, None);
                if let Some(floor) = self.tally.report_all(from, kept) {
                    self.acceptor.raise_floor(floor, post);
                }
            }
            (
                Control::Alive {
                    deaf,
                    is_blank,
                    disk,
                },
                _,
            ) => {
                self.deaf[from.index()] = deaf;
                self.roll.hear(now, from, is_blank, disk);
                if disk.is_some() {
                    self.steward.note_news();
                }
            }
            _ if is_barred => {}
            (
                Control::Votes {
                    configuration,
                    marks,
                    repeated,
                },
                role,
            ) => {
                let news = marks
                    .iter()
                    .filter(|mark| self.tally.vote(now, from, configuration, **mark))
                    .count();
                if let (Role::Leading(leader), true) = (role, repeated && news > 0) {
                    leader.avoid_group(now);
                }
            }
            (
                Control::Kept {
                    configuration,
                    logs,
                },
                _,
            ) if post.format == Format::Two => {
                for (log, kept) in logs {
                    if let Some(below) = self.tally.report(log, from, configuration, kept) {
                        self.note_reported(log, below, post);
                    }
                }
            }
            (Control::Reported(logs), _) if post.format == Format::Two => {
                for (log, below) in logs {
                    self.note_reported(log, below, post);
                }
            }
            (Control::WantKept(logs), _) if from != post.setup.me => {
                Forgetting::answer(from, logs, &self.acceptor, post)
            }
            (Control::FetchMarks { log, from: first }, _) => {
                self.acceptor.serve_marks(from, log, first, post)
            }
            (Control::Confirm { nonce }, _) if !self.acceptor.has_open_change() => {
                post.send(from, Control::Confirmed { nonce })
            }
            (Control::Moving { log, report }, _) => self.steward.handle_report(from, log, report),
            (Control::Consult { nonce, proposal }, _) => {
                self.consult(now, from, nonce, proposal.map(|it| *it), post)
            }
            (Control::Succeed, Role::Following | Role::Canvassing(_))
                if self.leader.is_none() && !self.is_heir =>
            {
                self.is_heir = true;
                self.campaign(now, post);
            }
            // A follower that hears no reports falls behind, and then takes over the leader's marks.
            (Control::Decided { .. }, Role::Following)
                if post.format == Format::Two
                    && self
                        .acceptor
                        .unreported
                        .is_overfull(&post.setup.cluster.limits) => {}
            (Control::Decided { instance, cut }, _) => {
                self.tally.note_decided(&cut);
                self.acceptor.learn(instance, cut, post);
            }
            (Control::Known { floor, .. }, _) => {
                self.acceptor.follow_floor(from, floor, post);
            }
            (Control::Fetch { from: instance }, _) => {
                self.acceptor
                    .serve_fetch(from, instance, self.is_led(now), post);
            }
            (message, _) if post.sequencers.contains(from) => {
                self.handle_paxos(now, from, message, post)
            }
            _ => {}
        }
    }

    fn note_reported(&mut self, log: LogId, below: Instance, post: &mut Post) {
        self.acceptor.report(log, below, post);
        self.tally.unpark();
    }

    /// Answers a client's question, if this node leads, and proposes its change if that is allowed.
    fn consult(
        &mut self,
        now: Time,
        from: NodeId,
        nonce: u64,
        proposal: Option<Proposal>,
        post: &mut Post,
    ) {
        let Role::Leading(leader) = &mut self.role else {
            return;
        };
        let (outlook, change) = self.steward.consult(now, proposal, &self.roll, post);
        if self.roll.is_young(now) && !outlook.down.is_empty() {
            return;
        }
        if let Some(change) = change.filter(|_| post.is_founded && !leader.is_ending()) {
            leader.propose_change(&change);
        }
        let outlook = Box::new(outlook);
        post.send(from, Control::Outlook { nonce, outlook });
    }

    fn advance_recovery(&mut self, now: Time, from: NodeId, message: &Control, post: &mut Post) {
        let Some(recovery) = &mut self.recovery else {
            return;
        };
        match *message {
            Control::Probed { nonce, promised } => recovery.handle_probed(from, nonce, promised),
            Control::Heartbeat(ref heartbeat) => {
                recovery.handle_heartbeat(now, heartbeat, &mut self.acceptor, post);
            }
            _ => {}
        }
        self.recovery.take_if(|_| !self.acceptor.amnesia);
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
                self.acceptor.follow_floor(from, floor, post);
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
        self.acceptor.follow_floor(ballot.node, floor, post);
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
            (Control::Promise(page), Role::Campaigning(campaign))
                if page.ballot == campaign.ballot =>
            {
                let ballot = page.ballot;
                // It asks again once it has the marks that stand for what the acceptor has forgotten.
                let may_count = post.format == Format::One
                    || self.acceptor.follow_floor(from, page.floor, post);
                if may_count && campaign.handle_promise(from, page, post) {
                    self.time_ballot(now, ballot);
                    self.lead(now, post);
                }
            }
            (Control::Hello { .. }, Role::Campaigning(campaign))
                if post.membership.number() > 0 =>
            {
                campaign.ask_again(from, post)
            }
            // Its own promise says nothing of how long the others take.
            (Control::Promise(late), _) if from != post.setup.me => {
                self.time_ballot(now, late.ballot);
            }
            (Control::Accepted { ballot, instance }, Role::Leading(leader))
                if ballot == leader.ballot =>
            {
                leader.hear(now, from);
                if let Some((cut, proposed_at)) = leader.handle_accepted(from, instance) {
                    self.round_latency.record(now, now - proposed_at);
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
                self.acceptor.follow_floor(from, floor, post);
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
        let patience = self.patience(now, post);
        match &self.role {
            Role::Leading(leader)
                if leader.ballot < promised && fruitless && leader.is_effective(now, patience) =>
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

    /// With `wants_founding`, the cluster is ready for format 2, and is not known to have an id.
    pub fn poll(&mut self, now: Time, is_tick: bool, wants_founding: bool, post: &mut Post) {
        if is_tick {
            self.tick(now, post);
        }
        if post.format == Format::Two {
            Forgetting::make_room(&mut self.acceptor, post);
        }
        if let Role::Leading(leader) = &mut self.role {
            if wants_founding && !leader.is_ending() {
                leader.propose_founding(post);
            }
            if !leader.is_ending()
                && let Some(change) = self.steward.due(now, &self.roll, post)
            {
                leader.propose_change(&change);
            }
            leader.poll(now, &self.acceptor, &mut self.tally, post);
        }
    }

    fn tick(&mut self, now: Time, post: &mut Post) {
        self.tally.prune(now);
        // One that cannot hear the votes would lead in vain. A move's old set is enough, since it takes a
        // leader to go back to that set.
        let is_heard = |node| self.roll.is_heard(now, node);
        let logs = post.membership.logs();
        let informed = logs.is_empty()
            || logs.values().any(|log| log.voters.is_quorum(is_heard))
            || post.membership.disseminators().is_quorum(is_heard)
            || (self.is_heir && self.roll.is_young(now));
        self.uninformed.observe(now, (!informed).then_some(0));
        self.full
            .observe(now, self.obstacle(post).map(|(_, instance)| instance.0));
        self.steward.note_news();
        if post.format == Format::Two && self.recovery.is_none() {
            self.forgetting
                .tick(now, &mut self.acceptor, &self.tally, post);
        }
        if let Some(recovery) = &self.recovery {
            return recovery.tick(post);
        }
        // Heartbeats wait for no disk, so a silent leader gets no more time than usual.
        let patience = self.patience(now, post);
        let timeout = match self.fruitless_ballots {
            0 => self.timeout,
            _ => self.timeout + patience,
        };
        match &self.role {
            Role::Leading(leader) if informed && leader.is_effective(now, patience) => {
                self.beat(now, post)
            }
            Role::Leading(_) => {
                self.fruitless_ballots = 1;
                self.wait_for_leader(now, post);
            }
            _ if now >= timeout && informed && post.journal.is_flushed(self.ballot_ticket) => {
                self.wait_for_leader(now, post);
                self.role = Role::Canvassing(Canvass::begin(post));
            }
            _ if now >= timeout => self.role = Role::Following,
            Role::Canvassing(canvass) => canvass.ask(post),
            Role::Campaigning(campaign) => campaign.ask(post),
            Role::Following => {}
        }
    }

    /// A log that is not ordered until a quorum has flushed an instance, and that instance.
    fn obstacle(&self, post: &Post) -> Option<(LogId, Instance)> {
        let acceptor = &self.acceptor;
        if post.format == Format::One {
            let is_full = !acceptor.has_room_for(acceptor.decided, &post.setup.cluster.limits);
            return is_full.then_some((LogId(0), acceptor.floor));
        }
        let log = self.tally.parked().min().filter(|_| self.is_leading())?;
        acceptor.unreported.oldest().find(|(it, _)| *it == log)
    }

    /// How much longer than usual a campaign or a decision may take.
    fn patience(&self, now: Time, post: &Post) -> Duration {
        let own_disk = post.flush_latency.patience(now);
        own_disk.max(self.round_latency.patience(now))
    }

    fn time_ballot(&mut self, now: Time, ballot: Ballot) {
        if let Some(took) = self.open_ballots.end(now, ballot) {
            self.round_latency.record(now, took);
        }
    }

    pub fn trouble(&self, now: Time, post: &Post) -> Option<Trouble> {
        if let Some(recovery) = &self.recovery {
            Some(recovery.trouble(now))
        } else if self.uninformed.is_stalled(now) && !self.is_led(now) {
            let all = post.membership.disseminators().ids().iter().copied();
            Some(Trouble::TooFewReports(
                all.filter(|it| !self.roll.is_heard(now, *it)).collect(),
            ))
        } else if self.full.is_stalled(now) {
            let (log, instance) = self.obstacle(post)?;
            Some(Trouble::AcceptorsFull(self.tally.not_beyond(log, instance)))
        } else {
            None
        }
    }

    /// The cluster's id, if an instance has given it one. Instances are searched in order, since the
    /// first such decision counts. None is forgotten too early: a floor beyond it is told only by
    /// nodes that know the id, and those are not listened to until this one does.
    pub fn decided_founding(&mut self) -> Option<ClusterId> {
        self.searched = self.searched.max(self.acceptor.floor);
        while let Some(cut) = self.acceptor.decision(self.searched) {
            if let Some(cluster) = cut.iter().find_map(Mark::founds) {
                return Some(cluster);
            }
            self.searched += 1;
        }
        None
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
        let campaign = Campaign::begin(self.highest, &mut self.acceptor, post);
        self.open_ballots.begin(now, campaign.ballot);
        self.ballot_ticket = post.journal.commit();
        self.role = Role::Campaigning(campaign);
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
