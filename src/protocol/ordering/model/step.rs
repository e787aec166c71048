//! One step of one node. It calls the real acceptor, campaign and leader as `Sequencer` and `Ordering`
//! do, and plants the bugs around those calls.

use std::mem::{replace, take};
use std::sync::Arc;

use super::bounds::{Bounds, Bug, Value};
use super::history::{Choice, Event, Fact};
use super::node::{LOG, Memory, Node, Packet, Role};
use super::shared::Shared;
use super::{Input, post};
use crate::membership::{Membership, Voters};
use crate::protocol::Time;
use crate::protocol::ordering::acceptor::Acceptor;
use crate::protocol::ordering::election::Campaign;
use crate::protocol::ordering::leader::Leader;
use crate::protocol::ordering::post::Post;
use crate::protocol::ordering::tally::Tally;
use crate::protocol::ordering::unreported::Unreported;
use crate::protocol::ordering::{Record, ending};
use crate::wire::message::{Ballot, Control, Cut, Mark, Promise, Rank, change_in, is_change};
use crate::wire::{ClusterId, Format, Instance, NodeId, StreamId};

/// The clock stands still, so no timeout fires.
const NOW: Time = Time(0);

pub struct Outcome {
    pub node: Shared<Node>,
    pub sent: Vec<Shared<Packet>>,
    pub facts: Vec<Shared<Fact>>,
    pub events: Vec<Event>,
}

pub struct Step<'a> {
    bounds: &'a Bounds,
    bug: Option<Bug>,
    /// Its `memory` is out of date during the step: `acceptor` and `post.membership` stand for it.
    node: Node,
    acceptor: Acceptor,
    post: Post,
    tally: Tally,
    sent: Vec<Shared<Packet>>,
    facts: Vec<Shared<Fact>>,
    events: Vec<Event>,
}

impl<'a> Step<'a> {
    /// Gives nothing for answers that are too few for a quorum.
    pub fn run(
        node: &Node,
        input: &Input,
        bounds: &'a Bounds,
        bug: Option<Bug>,
    ) -> Option<Outcome> {
        let mut this = Self {
            bounds,
            bug,
            node: node.clone(),
            acceptor: node.memory.acceptor.clone(),
            post: post::open(node.me, &node.memory),
            tally: Tally::default(),
            sent: Vec::new(),
            facts: Vec::new(),
            events: Vec::new(),
        };
        if bug == Some(Bug::OldQuorumUsed) && bounds.sequencers.contains(&node.me) {
            this.post.sequencers = Voters::new(bounds.sequencers.to_vec());
        }
        match input {
            Input::Campaign(index) => this.campaign(*index),
            Input::Propose => this.propose(),
            Input::Receive(packet) => this.receive(packet.from, packet.message.clone()),
            Input::Count(answers) => answers.iter().find(|it| this.count(it)).map(drop)?,
            Input::Fetch(donor) => this.handle_snapshot(donor),
            Input::Forget => (this.acceptor).raise_floor(this.acceptor.decided, &mut this.post),
            Input::Flush => this.flush(),
            Input::Crash => this.restart(),
        }
        this.poll();
        Some(Outcome {
            node: Shared::new(this.node),
            sent: this.sent,
            facts: this.facts,
            events: this.events,
        })
    }

    fn campaign(&mut self, index: usize) {
        let above = Ballot {
            configuration: self.post.membership.number(),
            round: index as u64,
            ..Ballot::default()
        };
        let campaign = Campaign::begin(above, &mut self.acceptor, &mut self.post);
        self.node.role = Role::Campaigning(campaign);
    }

    fn propose(&mut self) {
        let Role::Leading(leader, proposed) = &mut self.node.role else {
            unreachable!("only a leader proposes");
        };
        match self.bounds.term_of(leader.ballot).values[*proposed] {
            Value::Sequencers(nodes) => leader.propose_change(&self.bounds.change_to(nodes)),
            Value::Mark => {
                let mark = Mark {
                    log: LOG,
                    stream: StreamId(leader.ballot.round),
                    upto: *proposed as u64 + 1,
                };
                self.tally.reconfigure(&self.post.membership);
                self.tally.note_stable(NOW, mark);
            }
        }
        *proposed += 1;
    }

    /// Mirrors `Sequencer::handle_paxos`.
    fn receive(&mut self, from: NodeId, message: Control) {
        if let Control::Prepare { ballot, .. } | Control::Accept { ballot, .. } = message {
            if ballot < self.acceptor.promised || !self.post.sequencers.contains(from) {
                return;
            } else if from != self.node.me {
                self.node.role = Role::Following;
            }
        }
        match message {
            Control::Prepare { ballot, from } => {
                self.acceptor.prepare(ballot, from, &mut self.post)
            }
            Control::Accept {
                ballot,
                instance,
                cut,
                floor,
            } => {
                if !self.acceptor.is_decided(instance) {
                    let choice = self.choice(instance, cut.clone());
                    let fact = Shared::new(Fact::Accepted(choice, ballot, self.node.me));
                    if let Err(place) = self.node.unflushed.binary_search(&fact) {
                        self.node.unflushed.insert(place, fact);
                    }
                }
                self.acceptor.follow_floor(from, floor, &mut self.post);
                self.acceptor.accept(ballot, instance, cut, &mut self.post);
            }
            Control::Decided { instance, cut } => {
                self.acceptor.learn(instance, cut, &mut self.post)
            }
            other => unreachable!("{other:?} is no request"),
        }
    }

    /// Mirrors `Sequencer::handle_answer`. Tells whether the answer completes a quorum.
    fn count(&mut self, answer: &Packet) -> bool {
        // A quorum that is one too small is one in which another sequencer is taken to have answered.
        let phantom = self.post.sequencers.other_than(answer.from).last();
        match (&answer.message, self.bug) {
            (Control::Promise(page), Some(Bug::Phase1QuorumTooSmall | Bug::QuorumTooSmall)) => {
                let blank = Promise {
                    slots: Vec::new(),
                    ..page.clone()
                };
                self.count_promise(answer.from, page.clone())
                    || phantom.is_some_and(|node| self.count_promise(node, blank))
            }
            (Control::Promise(page), _) => self.count_promise(answer.from, page.clone()),
            (&Control::Accepted { ballot, instance }, bug) => {
                let phantom = phantom.filter(|_| bug == Some(Bug::QuorumTooSmall));
                self.count_accepted(answer.from, ballot, instance)
                    || phantom.is_some_and(|node| self.count_accepted(node, ballot, instance))
            }
            (other, _) => unreachable!("{other:?} is no answer"),
        }
    }

    fn count_promise(&mut self, from: NodeId, page: Promise) -> bool {
        let Role::Campaigning(campaign) = &mut self.node.role else {
            return false;
        };
        let has_won = self.acceptor.follow_floor(from, page.floor, &mut self.post)
            && campaign.handle_promise(from, page, &mut self.post);
        if has_won && let Role::Campaigning(won) = replace(&mut self.node.role, Role::Following) {
            self.lead(won);
        }
        has_won
    }

    fn count_accepted(&mut self, from: NodeId, ballot: Ballot, instance: Instance) -> bool {
        let Role::Leading(leader, _) = &mut self.node.role else {
            return false;
        };
        if ballot != leader.ballot && self.bug != Some(Bug::StaleAcceptedCounted) {
            return false;
        }
        let Some((cut, _)) = leader.handle_accepted(from, instance) else {
            return false;
        };
        let choice = self.choice(instance, cut.clone());
        self.facts.push(Shared::new(Fact::Decided(choice)));
        (self.post).send_to_sequencers(Control::Decided { instance, cut }, false);
        true
    }

    fn lead(&mut self, mut campaign: Campaign) {
        let ballot = campaign.ballot;
        let found = campaign.slots.clone().split_off(&self.acceptor.decided);
        let mut kept = found.clone();
        let is_ending = ending::settle(&mut kept);
        for (instance, slot) in found {
            let is_above_change = is_ending && kept.keys().all(|it| *it < instance);
            self.events.push(match kept.contains_key(&instance) {
                false if is_above_change => Event::ValueAboveChangeDropped,
                false => Event::VoidChangeDropped,
                true if slot.cut.is_empty() || slot.rank == Rank::Decided => continue,
                true if is_change(&slot.cut) => Event::ChangeProposedAgain,
                true => Event::MarkProposedAgain,
            });
            if is_above_change && self.bug == Some(Bug::ValuesAboveChangeKept) {
                let accept = Control::Accept {
                    ballot,
                    instance,
                    cut: slot.cut,
                    floor: self.acceptor.floor,
                };
                self.post.send_to_sequencers(accept, false);
            }
        }
        match self.bug {
            Some(Bug::Phase1Ignored) => campaign.slots.retain(|_, it| it.rank == Rank::Decided),
            // With the highest ballot, a change is never taken for void.
            Some(Bug::VoidChangeProposed) => (campaign.slots.values_mut())
                .filter(|slot| is_change(&slot.cut))
                .for_each(|slot| slot.rank = slot.rank.max(Rank::Accepted(ballot))),
            _ => {}
        }
        let leader = Leader::new(NOW, campaign, &mut self.acceptor, &mut self.post);
        self.node.role = Role::Leading(leader, 0);
    }

    /// Mirrors `Ordering::handle_snapshot`.
    fn handle_snapshot(&mut self, donor: &Memory) {
        let (me, number) = (self.node.me, self.post.membership.number());
        let is_sequencer = self.post.membership.sequencers().contains(me);
        let will_be_sequencer = donor.membership.sequencers().contains(me);
        let marks = donor.marks().filter(|_| is_sequencer || will_be_sequencer);
        let has_just_retired = is_sequencer && donor.membership.number() == number + 1;
        if donor.membership.number() == number {
            if let Some(marks) = marks {
                self.acceptor.install(marks.clone(), &mut self.post);
                self.events.push(Event::ForgottenInstancesSkipped);
            }
        } else if marks.is_some() || !(will_be_sequencer || has_just_retired) {
            if !is_sequencer && marks.is_some_and(|it| it.total() > 0) {
                self.events.push(Event::MarksHandedOver);
            }
            self.adopt(donor.membership.clone(), marks.cloned());
        }
    }

    /// Mirrors `Ordering::adopt` and `Ordering::take_seat`.
    fn adopt(&mut self, membership: Arc<Membership>, marks: Option<Unreported>) {
        let (me, had_marks) = (self.node.me, self.acceptor.unreported.total() > 0);
        self.collect();
        self.post.adopt(me, membership.clone());
        self.node.held.clear();
        self.node.role = Role::Following;
        if let Some(marks) = marks {
            self.acceptor.install(marks, &mut self.post);
        }
        if membership.sequencers().contains(me) {
            assert!(self.acceptor.is_abreast_of(&membership));
        } else if self.bug == Some(Bug::LeaveBeforeHandover) {
            self.acceptor = Acceptor::default();
        }
        (self.acceptor).record(Record::Membership(me, membership), &mut self.post);
        if had_marks && self.acceptor.unreported.total() == 0 {
            self.events.push(Event::MarksDiscarded);
        }
    }

    /// Mirrors `Ordering::open`, on a journal that holds the snapshot which `Ordering::flush` writes.
    fn restart(&mut self) {
        let (me, disk) = (self.node.me, self.node.disk.clone());
        if !take(&mut self.node.unflushed).is_empty() {
            self.events.push(Event::AcceptanceLostInCrash);
        }
        if disk.membership.number() < self.post.membership.number() {
            self.events.push(Event::MembershipLostInCrash);
        }
        let later = Some(disk.membership.clone()).filter(|it| it.number() > 0);
        let records = disk.acceptor.snapshot(Format::Two);
        self.acceptor = Acceptor::default();
        for record in records.chain(later.map(|it| Record::Membership(me, it))) {
            self.acceptor.restore(record);
        }
        self.post = post::open(me, &disk);
        self.node.held.clear();
        (self.node.role, self.node.may_crash) = (Role::Following, false);
    }

    /// Mirrors `Ordering::poll`: does all that needs no further input.
    fn poll(&mut self) {
        loop {
            if let Some((instance, cut)) = self.acceptor.ending() {
                let change = change_in(cut);
                let next =
                    (self.post.membership).after(change.as_ref(), instance + 1, ClusterId(1));
                self.adopt(Arc::new(next), None);
            }
            if let Role::Leading(leader, _) = &mut self.node.role {
                leader.poll(NOW, &self.acceptor, &mut self.tally, &mut self.post);
            }
            self.collect();
            if !self.post.has_own() {
                self.node.memory = self.memory();
                if !self.node.may_crash || self.node.memory == self.node.disk {
                    self.flush();
                    self.collect();
                }
            }
            match self.post.pop_own() {
                // Its own answers wait among the others, to be counted with them.
                Some(answer @ (Control::Promise(_) | Control::Accepted { .. })) => {
                    self.send(self.node.me, answer)
                }
                Some(Control::Known { .. }) => {}
                Some(request) if self.is_within_bounds(&request) => {
                    self.receive(self.node.me, request)
                }
                Some(_) => {}
                None => return,
            }
        }
    }

    /// Takes over what the real code has sent, and what it holds back for a flush.
    fn collect(&mut self) {
        for held in Vec::from_iter(self.post.take_held()) {
            let is_acceptance = matches!(held.1, Control::Accepted { .. });
            if is_acceptance && self.bug == Some(Bug::AcceptBeforeFlush) {
                self.post.send(held.0, held.1);
            } else if !self.node.held.contains(&held) {
                self.node.held.push(held);
            }
        }
        // They all leave with one flush, so their order is no part of the state.
        self.node.held.sort_by_cached_key(|it| format!("{it:?}"));
        for (to, message) in post::take_sent(&mut self.post) {
            self.send(to, message);
        }
    }

    fn flush(&mut self) {
        self.node.disk = self.node.memory.clone();
        self.facts.append(&mut self.node.unflushed);
        for (to, message) in take(&mut self.node.held) {
            self.post.send(to, message);
        }
    }

    fn send(&mut self, to: NodeId, message: Control) {
        if self.bounds.are_linked(self.node.me, to) && self.is_within_bounds(&message) {
            self.sent.push(Shared::new(Packet {
                from: self.node.me,
                to,
                configuration: self.post.membership.number(),
                message,
            }));
        }
    }

    fn is_within_bounds(&self, message: &Control) -> bool {
        match message {
            Control::Accept { instance, .. } => instance.0 < self.bounds.instances,
            Control::Accepted { .. } => self.bounds.learns,
            _ => true,
        }
    }

    fn memory(&self) -> Shared<Memory> {
        Shared::new(Memory {
            membership: self.post.membership.clone(),
            acceptor: self.acceptor.clone(),
        })
    }

    fn choice(&self, instance: Instance, cut: Cut) -> Shared<Choice> {
        Shared::new(Choice {
            configuration: self.post.membership.number(),
            sequencers: self.post.membership.sequencers().clone(),
            instance,
            cut,
        })
    }
}
