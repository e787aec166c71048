//! The ordering layer: everything that a node says and hears on LAN 2.
//!
//! Every node has one such core. It knows which copies of its [`peers`] to listen to. Where the node keeps
//! logs, its [`learner`] carries their votes and acks out and brings decided cuts in. Where the
//! node is a [`sequencer`], it counts votes and runs Multi-Paxos on cuts.

mod acceptor;
mod acquaintance;
mod election;
mod introductions;
mod latency;
mod leader;
mod learner;
mod lineage;
mod peers;
mod post;
mod recovery;
mod roster;
mod sequencer;
mod tally;
mod upgrade;

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::gate::{Gate, check_control, drop_counter};
use super::time::{OVERWRITE_DELAY, ms};
use super::{
    AddressBook, Fatal, Heard, OrderingLink, OrderingStatus, Setup, Time, Transmit, Trouble,
};
use crate::counters::{Counter, Counters};
use crate::storage::{Disk, Journal};
use crate::wire::datagram::{Datagram, Sender, Stage};
use crate::wire::intro::Start;
use crate::wire::message::{Ballot, Control, Slot};
use crate::wire::{ClusterId, DiskId, Format, Instance, NodeId};
use acceptor::Acceptor;
use learner::Learner;
use peers::Peers;
use post::Post;
use sequencer::Sequencer;
use upgrade::Upgrade;

/// The time between heartbeats, and between all other looks at the clock.
const TICK: Duration = ms(50);
/// A leader that has not been heard for this long may be gone.
const LEADER_SILENCE: Duration = ms(250);
/// The journal is written anew this often, so that rot does not get the time to reach both copies.
const REFRESH: Duration = ms(600_000);

/// What the journal holds. Later records override earlier ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Record {
    Peer(NodeId, DiskId),
    Promised(Ballot),
    Slot(Instance, Slot),
    Floor(Instance),
    /// Whether promises have been lost, and the node has yet to make up for that.
    Amnesia(bool),
    /// From here on, only in format 2. One of this node's own starts.
    Started(Start),
    /// A peer's admitted start.
    PeerStart(NodeId, DiskId, Start),
    Founded(ClusterId),
}

/// A node's ordering core.
pub struct Ordering {
    gate: Gate,
    post: Post,
    peers: Peers,
    learner: Learner,
    sequencer: Option<Sequencer>,
    /// While an operator asks this node for one.
    upgrade: Option<Upgrade>,
    /// Another node has found every member marked with format 2.
    is_switch_asked: bool,
    /// The journal was lost to a read error, which may pass. If all sequencers share the fault, its
    /// files are the way back, so nothing is written until the others show that they can do without.
    spares_journal: bool,
    /// When they first showed that.
    others_able_since: Option<Time>,
    next_tick: Time,
    next_refresh: Time,
}

impl Ordering {
    /// Recovers from the journal. This blocks.
    pub fn open(
        setup: &Setup,
        links: Vec<OrderingLink>,
        disk: Box<dyn Disk>,
        seed: u64,
        now: Time,
    ) -> Result<Self, Fatal> {
        let cluster = &setup.cluster;
        let (journal, replay) = Journal::open(disk, setup.owner(None), cluster.limits.geometry)?;
        let mut post = Post::new(setup, journal, seed);
        post.counters.add(Counter::TornTails, replay.torn.into());
        let is_unreadable = replay.records.is_none() && replay.unreadable;
        let records = (replay.records).unwrap_or_else(|| vec![Record::Amnesia(true)]);
        let mut acceptor = Acceptor::default();
        for record in &records {
            acceptor.restore(record.clone());
        }
        let is_sequencer = cluster.member(setup.me).sequencer;
        if is_sequencer && acceptor.amnesia && post.sequencers.ids() == [setup.me] {
            return Err(match is_unreadable {
                true => Fatal::JournalUnreadable,
                false => Fatal::NoOtherSequencer,
            });
        }
        Ok(Self {
            gate: Gate::new(setup.sender(None), cluster.members().len()),
            peers: Peers::open(now, &records, acceptor.amnesia, &mut post),
            learner: Learner::new(now, links),
            sequencer: is_sequencer.then(|| Sequencer::new(now, acceptor, &mut post)),
            post,
            upgrade: None,
            is_switch_asked: false,
            spares_journal: is_sequencer && is_unreadable,
            others_able_since: None,
            next_tick: now,
            next_refresh: now + REFRESH,
        })
    }

    /// Takes a datagram from LAN 2.
    pub fn handle_datagram(&mut self, now: Time, source: SocketAddr, bytes: &[u8]) -> Heard {
        let Some(Datagram {
            sender, messages, ..
        }) = self.gate.admit(bytes, &mut self.post.counters)
        else {
            return Heard::Stranger;
        };
        let mut is_trusted = self.peers.listens_to(now, &sender, &mut self.post);
        let mut is_introduced = false;
        for message in messages {
            match message.and_then(|message| check_control(message, &self.post.setup.cluster)) {
                Ok(message) if !is_trusted && self.spares_journal => {
                    self.look_for_leader(now, sender.node, &message);
                    is_introduced |= self.handle_anyones(now, &sender, source, &message);
                }
                Ok(message) if self.handle_anyones(now, &sender, source, &message) => {
                    is_trusted = self.peers.listens_to(now, &sender, &mut self.post);
                    is_introduced = true;
                }
                Ok(message) if is_trusted => {
                    self.post.counters.bump(Counter::MessagesReceived);
                    if sender.to_group && matches!(message, Control::Heartbeat(_)) {
                        self.learner.heard_group = now;
                    }
                    self.handle(now, sender.node, message);
                }
                Ok(_) => {}
                Err(error) => self.post.counters.bump(drop_counter(error)),
            }
            self.forget_replaced();
        }
        if !is_trusted {
            if !is_introduced {
                self.peers
                    .note_stranger(now, &sender, source, &mut self.post);
            }
            return Heard::Stranger;
        }
        if let Some(upgrade) = &mut self.upgrade {
            upgrade.hear(now, sender.node, sender.stage);
        }
        self.post.addresses.hear(sender.node, source, now)
    }

    /// Handles a message if it is one that counts whoever sends it, and tells whether it was.
    fn handle_anyones(
        &mut self,
        now: Time,
        sender: &Sender,
        source: SocketAddr,
        message: &Control,
    ) -> bool {
        match message {
            Control::Refused { disk } if *disk == self.post.setup.disk => {
                self.peers.handle_refusal(now, sender);
            }
            Control::Intro(intro) => {
                self.post.counters.bump(Counter::MessagesReceived);
                let has_leader = self.learner.leader(now, 2 * LEADER_SILENCE).is_some();
                self.peers
                    .handle_intro(now, (sender, source), intro, has_leader, &mut self.post);
            }
            _ => return false,
        }
        true
    }

    /// A peer that has come back may have lost what it had voted for and reported. If it has not, it
    /// says so again.
    fn forget_replaced(&mut self) {
        while let Some(node) = self.peers.pop_replaced() {
            if let Some(sequencer) = &mut self.sequencer {
                sequencer.tally.forget(node);
            }
        }
    }

    /// Lets the unreadable journal be overwritten once the other sequencers have kept a leader for a
    /// while. One heartbeat would not do: a leader outlives its quorum by a moment. Of two
    /// sequencers neither can lead alone, so it is enough that the other shows it has a journal.
    fn look_for_leader(&mut self, now: Time, from: NodeId, message: &Control) {
        let is_sequencer = self.post.sequencers.contains(from);
        let is_pair = self.post.sequencers.are_all_needed();
        let is_able = match message {
            Control::Heartbeat(_) => true,
            Control::Canvass { .. } => is_pair,
            Control::Intro(intro) => is_pair && intro.start.is_some() && is_sequencer,
            _ => false,
        };
        if is_able {
            self.spares_journal =
                now - *self.others_able_since.get_or_insert(now) < OVERWRITE_DELAY;
        }
    }

    fn handle(&mut self, now: Time, from: NodeId, message: Control) {
        match message {
            Control::Hello { ask: true } => self.post.send(from, Control::Hello { ask: false }),
            Control::MarkFormat => self.peers.ask_for_mark(),
            Control::Switch => self.is_switch_asked = true,
            // A node that was recovered in the middle of an upgrade has missed its mark.
            Control::Accept { ref cut, .. } | Control::Decided { ref cut, .. }
                if self.peers.stage() < Stage::Marked
                    && cut.iter().any(|mark| mark.founds().is_some()) =>
            {
                return self.peers.ask_for_mark();
            }
            _ => {}
        }
        self.learner.handle(now, from, &message, &mut self.post);
        if let Some(sequencer) = &mut self.sequencer {
            sequencer.handle(now, from, message, &mut self.post);
        }
    }

    /// Does all that the input so far, the disk and the time allow. Tells whether there is more.
    pub fn poll(&mut self, now: Time) -> Result<bool, Fatal> {
        if let Some((node, objection)) = self.peers.final_refusal(now, &self.post) {
            let by = self.post.setup.cluster.member(node).name.clone();
            return Err(Fatal::Refused { by, objection });
        }
        if self.post.reap_flush(now)? {
            self.peers.reap_flush(now, &mut self.post);
        }
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.tick(now);
        }
        self.learner.collect(now, &mut self.post);
        self.deliver_own(now);
        self.poll_sequencer(now, is_tick);
        while let Some((node, speaker)) = self.peers.pop_change() {
            self.learner.trust(node, speaker);
        }
        self.learner.tell_leftover(self.peers.is_leftover());
        let is_founded = self.peers.is_founding_flushed(&self.post);
        self.learner
            .feed(now, self.peers.format(), is_founded, &mut self.post);
        self.flush(now);
        let sequencer = self.sequencer.as_ref();
        Ok(self.post.has_own() || sequencer.is_some_and(|it| it.has_work(&self.post)))
    }

    fn tick(&mut self, now: Time) {
        self.next_tick = now + TICK;
        self.post.journal.retry_space();
        self.peers.tick(now, self.learner.decided, &mut self.post);
        self.learner.tick(now, &mut self.post);
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH;
            self.post.journal.refresh();
        }
        if self.learner.is_upgrade_asked() {
            self.note_upgrade_request(now, now);
        }
        self.upgrade.take_if(|upgrade| upgrade.has_lapsed(now));
        if let Some(upgrade) = &mut self.upgrade {
            upgrade.tick(now, self.peers.stage(), &mut self.post);
            self.learner.tell_upgrade(&upgrade.state(now));
        }
    }

    fn poll_sequencer(&mut self, now: Time, is_tick: bool) {
        let is_ready = self.peers.format() == Format::Two || self.is_switch_asked;
        let wants_founding = is_ready && self.peers.stage() == Stage::Marked;
        if let Some(sequencer) = &mut self.sequencer {
            sequencer.poll(now, is_tick, wants_founding, &mut self.post);
        }
        self.deliver_own(now);
        let Some(sequencer) = &mut self.sequencer else {
            return self.end_recovery_without_acceptor(now);
        };
        if !sequencer.acceptor.amnesia {
            self.peers.end_recovery();
        }
        if self.peers.stage() < Stage::Founded
            && let Some(cluster) = sequencer.decided_founding()
        {
            self.peers.found(now, cluster, &mut self.post);
        }
    }

    /// A node that is no sequencer has made up for its journal once it follows a leader. That must be
    /// flushed: a copy of a directory that is still blank could pass itself off as a new recovery.
    fn end_recovery_without_acceptor(&mut self, now: Time) {
        if self.peers.is_blank()
            && self.learner.leader(now, LEADER_SILENCE).is_some()
            && self.peers.is_settled(now)
        {
            self.peers.end_recovery();
            self.post.journal.append(&Record::Amnesia(false));
            self.post.journal.commit();
        }
    }

    fn flush(&mut self, now: Time) {
        let snapshot = || {
            let mut records = self.peers.snapshot();
            match &self.sequencer {
                Some(sequencer) => records.extend(sequencer.acceptor.snapshot()),
                None => records.extend(self.peers.is_blank().then_some(Record::Amnesia(true))),
            }
            records.into_iter()
        };
        if !self.spares_journal {
            self.post.flush(now, snapshot);
        }
    }

    /// Works towards format 2, for an operator who is known to want that `until` then. See [`upgrade`].
    fn note_upgrade_request(&mut self, now: Time, until: Time) {
        let nodes = self.post.setup.cluster.members().len();
        let upgrade = self.upgrade.get_or_insert_with(|| Upgrade::new(now, nodes));
        upgrade.renew(until);
    }

    /// Stands in for an operator who keeps asking for an upgrade for two seconds.
    #[cfg(any(test, feature = "sim"))]
    pub fn ask_for_upgrade(&mut self, now: Time) {
        self.note_upgrade_request(now, now + ms(2000));
    }

    /// Whether the node's directory is to be marked with format 2. Whoever drives this core does that,
    /// flushes it, and then calls [`Ordering::note_marked`].
    pub fn wants_mark(&self) -> bool {
        self.peers.wants_mark()
    }

    /// The directory's mark is flushed.
    pub fn note_marked(&mut self, now: Time) {
        self.peers.note_marked(now, &mut self.post);
    }

    /// Where the peers are reached on LAN 2.
    pub fn addresses(&mut self) -> &mut AddressBook {
        &mut self.post.addresses
    }

    /// Handles what this node has sent to itself.
    fn deliver_own(&mut self, now: Time) {
        while let Some(message) = self.post.pop_own() {
            self.handle(now, self.post.setup.me, message);
        }
    }

    /// The next send for LAN 2.
    pub fn pop_transmit(&mut self) -> Option<Transmit> {
        self.post.pop_transmit()
    }

    /// When to poll again if nothing else happens.
    pub fn deadline(&self) -> Time {
        let sequencer = self
            .sequencer
            .as_ref()
            .map_or(Time::NEVER, Sequencer::deadline);
        // A follower is about to be woken by a heartbeat anyway.
        let leader = self.learner.leader(self.next_tick, 2 * TICK);
        let follows = leader.is_some_and(|leader| leader != self.post.setup.me);
        let tick = if follows {
            self.next_tick + TICK / 5
        } else {
            self.next_tick
        };
        tick.min(self.learner.deadline()).min(sequencer)
    }

    /// What has been counted since the start.
    pub fn counters(&self) -> &Counters {
        &self.post.counters
    }

    /// How ordering is doing, as seen from here.
    pub fn status(&self, now: Time) -> OrderingStatus {
        let leader = self.learner.leader(now, 2 * LEADER_SILENCE);
        let mut troubles = Vec::from_iter(leader.is_none().then_some(Trouble::NoLeader));
        troubles.extend(self.peers.trouble(now, leader.is_some()));
        troubles.extend(self.post.trouble(now));
        troubles.extend(match &self.sequencer {
            Some(_) if self.spares_journal => Some(Trouble::JournalUnreadable),
            Some(sequencer) => sequencer.trouble(now),
            None => None,
        });
        OrderingStatus {
            leader,
            troubles,
            format: Some(self.peers.format()),
            decided: self.learner.decided,
            recovering: self
                .sequencer
                .as_ref()
                .is_some_and(|sequencer| sequencer.acceptor.amnesia),
            multicast_lost: self.learner.has_lost_multicast(now, &self.post),
        }
    }

    /// All that the acceptor remembers, as it would tell it in phase 1. None if this is no
    /// sequencer, or it knows that it has forgotten.
    #[cfg(any(test, feature = "sim"))]
    pub fn acceptor_state(&self) -> Option<crate::wire::message::Promise> {
        let acceptor = &self.sequencer.as_ref()?.acceptor;
        let slots = acceptor
            .slots_from(Instance(0))
            .map(|(at, slot)| (at, slot.clone()));
        (!acceptor.amnesia).then(|| crate::wire::message::Promise {
            ballot: acceptor.promised,
            floor: acceptor.floor,
            from: Instance(0),
            more: None,
            slots: slots.collect(),
        })
    }

    /// The size of each queue and table, for checking that it is bounded.
    #[cfg(any(test, feature = "sim"))]
    pub fn footprint(&self) -> Vec<(&'static str, usize)> {
        let sequencer = self.sequencer.as_ref();
        vec![
            ("cuts", self.learner.cut_count()),
            (
                "slots",
                sequencer.map_or(0, |sequencer| sequencer.acceptor.slots.len()),
            ),
            (
                "tallied_streams",
                sequencer.map_or(0, |sequencer| sequencer.tally.len()),
            ),
            ("held_replies", self.post.held_count()),
            ("journal_bytes", self.post.journal.waiting_bytes()),
        ]
    }
}
