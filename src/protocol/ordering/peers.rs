//! Whom the ordering core listens to, and in which format it speaks.
//!
//! In format 1 a peer is known by its disk, through the [`Roster`]. In format 2 it is known by its
//! start, through [`Introductions`]. A node goes from the first to the second once, when it learns
//! that the cluster has, and only after its directory is marked.

use std::net::SocketAddr;

use super::Record;
use super::introductions::{Introductions, Restored};
use super::post::Post;
use super::roster::{Roster, Standing};
use crate::counters::Counter;
use crate::protocol::trouble::STALL;
use crate::protocol::{Dest, Time, Trouble};
use crate::wire::datagram::{Sender, Speaker, Stage};
use crate::wire::intro::{Intro, Objection};
use crate::wire::message::Control;
use crate::wire::{ClusterId, Format, Instance, NodeId};

enum Known {
    ByDisk(Roster),
    ByStart(Box<Introductions>),
}

/// How far the directory is from being marked with format 2.
#[derive(Clone, Copy, PartialEq)]
enum Marking {
    Unwanted,
    Wanted,
    Done,
}

pub struct Peers {
    known: Known,
    marking: Marking,
    /// The cluster is at format 2, so this node follows as soon as it is marked.
    is_due: bool,
    /// The journal was lost, and the node has not made up for that.
    is_blank: bool,
    /// A peer has refused this node's disk, in format 1.
    refused_by: Option<NodeId>,
    /// The peers that have come back as another start, or with another disk.
    replaced: Vec<NodeId>,
    began: Time,
}

impl Peers {
    /// Takes the records of the journal that are about peers and starts.
    pub fn open(now: Time, records: &[Record], is_blank: bool, post: &mut Post) -> Self {
        let mut roster = Roster::new(post.membership.members().len());
        let mut restored = Restored::default();
        for record in records {
            match *record {
                Record::Peer(node, disk) => roster.restore(node, disk),
                Record::PeerStart(node, disk, start) => restored.starts.push((node, disk, start)),
                Record::Started(start) => restored.lineage.restore(start),
                Record::Founded(cluster) => restored.cluster = Some(cluster),
                _ => {}
            }
        }
        let is_marked = post.setup.format == Format::Two;
        // A marked directory with a history but no start is that of an upgrade that is not decided.
        let is_new = is_marked && records.is_empty();
        let known = if is_new || !restored.lineage.is_empty() || restored.cluster.is_some() {
            let mut introductions =
                Introductions::new(now, restored, roster.disks(), is_blank, post);
            introductions.reconfigure(post);
            Known::ByStart(Box::new(introductions))
        } else {
            roster.greet_all(post);
            Known::ByDisk(roster)
        };
        let this = Self {
            known,
            marking: if is_marked {
                Marking::Done
            } else {
                Marking::Unwanted
            },
            is_due: false,
            is_blank,
            refused_by: None,
            replaced: Vec::new(),
            began: now,
        };
        post.speak_as(this.format(), this.stage());
        this
    }

    pub fn snapshot(&self) -> Vec<Record> {
        match &self.known {
            Known::ByDisk(roster) => roster.snapshot().collect(),
            Known::ByStart(introductions) => introductions.snapshot().collect(),
        }
    }

    /// The format that this node speaks.
    pub fn format(&self) -> Format {
        match self.known {
            Known::ByDisk(_) => Format::One,
            Known::ByStart(_) => Format::Two,
        }
    }

    pub fn stage(&self) -> Stage {
        match &self.known {
            Known::ByStart(introductions) if introductions.is_founded() => Stage::Founded,
            _ if self.marking == Marking::Done => Stage::Marked,
            _ => Stage::Able,
        }
    }

    /// Whether the journal was lost, and the node has yet to make up for that.
    pub fn is_blank(&self) -> bool {
        self.is_blank
    }

    /// Whether no peer is likely to object to this node's start any more.
    pub fn is_settled(&self, now: Time, post: &Post) -> bool {
        self.introductions()
            .is_none_or(|it| it.is_settled(now, post))
    }

    /// The cluster's id, once this node knows it.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.introductions()?.cluster()
    }

    /// Follows the membership that `post` has just taken up.
    pub fn reconfigure(&mut self, post: &Post) {
        if let Known::ByStart(introductions) = &mut self.known {
            introductions.reconfigure(post);
        }
    }

    /// Greets the members that are not trusted yet.
    pub fn greet_strangers(&self, now: Time, post: &mut Post) {
        if let Some(introductions) = self.introductions() {
            introductions.greet_strangers(now, post);
        }
    }

    /// A node has spoken whose membership has changed, which only happens in format 2. As with an
    /// introduction, only a node that is blank or marked follows it there.
    pub fn note_changed_cluster(&mut self, now: Time, post: &mut Post) {
        if self.is_blank || self.marking == Marking::Done {
            self.follow_to_format_2(now, post);
        }
    }

    /// Whether most sequencers belong to another cluster.
    pub fn is_leftover(&self) -> bool {
        self.introductions().is_some_and(Introductions::is_leftover)
    }

    /// Whether the cluster's id is on this node's disk.
    pub fn is_founding_flushed(&self, post: &Post) -> bool {
        (self.introductions()).is_some_and(|it| it.is_founding_flushed(post))
    }

    pub fn is_marked(&self) -> bool {
        self.marking == Marking::Done
    }

    pub fn wants_mark(&self) -> bool {
        self.marking == Marking::Wanted
    }

    pub fn ask_for_mark(&mut self) {
        if self.marking == Marking::Unwanted {
            self.marking = Marking::Wanted;
        }
    }

    pub fn note_marked(&mut self, now: Time, post: &mut Post) {
        self.marking = Marking::Done;
        self.switch_if_due(now, post);
    }

    /// Paxos has given the cluster its id. That is told again until this node is able to take it.
    pub fn found(&mut self, now: Time, cluster: ClusterId, post: &mut Post) {
        self.follow_to_format_2(now, post);
        if let Known::ByStart(introductions) = &mut self.known {
            introductions.found(now, cluster, post);
        }
        post.speak_as(self.format(), self.stage());
    }

    /// The node has made up for its lost journal.
    pub fn end_recovery(&mut self) {
        self.is_blank = false;
        if let Known::ByStart(introductions) = &mut self.known {
            introductions.end_recovery();
        }
    }

    /// Whether a datagram's messages count. If a peer at format 1 is new, this begins to trust it.
    pub fn listens_to(&mut self, now: Time, sender: &Sender, post: &mut Post) -> bool {
        match (&mut self.known, sender.speaker) {
            (Known::ByStart(introductions), _) => introductions.listens_to(sender),
            (Known::ByDisk(_), Speaker::Start(_)) => false,
            (Known::ByDisk(roster), Speaker::Disk(disk)) => {
                let standing = roster.check(now, sender.node, disk, post);
                match standing {
                    Standing::Refused => post.counters.bump(Counter::DropUntrusted),
                    Standing::Pending if !self.replaced.contains(&sender.node) => {
                        self.replaced.push(sender.node);
                    }
                    _ => {}
                }
                standing == Standing::Trusted
            }
        }
    }

    /// A datagram has come that does not count, and is no introduction.
    pub fn note_stranger(
        &mut self,
        now: Time,
        sender: &Sender,
        source: SocketAddr,
        post: &mut Post,
    ) {
        if let Known::ByStart(introductions) = &mut self.known {
            introductions.greet_stranger(now, sender, source, post);
        }
    }

    /// Takes in an introduction, whoever sends it. `has_leader` is whether a leader is heard.
    pub fn handle_intro(
        &mut self,
        now: Time,
        (sender, source): (&Sender, SocketAddr),
        intro: &Intro,
        has_leader: bool,
        post: &mut Post,
    ) {
        let Speaker::Start(id) = sender.speaker else {
            return;
        };
        if let Known::ByDisk(roster) = &self.known {
            let known = roster.disks().nth(sender.node.index()).flatten();
            let is_peer = known == Some(intro.disk) || intro.disk.is_recovered();
            // A blank node takes its format from whoever is there. But one that knows no cluster may
            // be a mistaken `init` in a cluster of format 1, so its leader gets time to be heard.
            let has_waited = intro.cluster.is_some() || now - self.began >= STALL;
            // A power cut may have taken the cluster's id from all who knew it. A peer at format 2
            // is then all the sign there is that the switch was decided.
            let is_decided = intro.cluster.is_some() || self.marking == Marking::Done;
            if (is_peer && is_decided) || (self.is_blank && !has_leader && has_waited) {
                self.follow_to_format_2(now, post);
            } else if known.is_some() && !is_peer {
                post.counters.bump(Counter::DropUntrusted);
                post.send_to(
                    Dest::Address(source),
                    &Control::Refused { disk: intro.disk },
                );
            }
        }
        if let Known::ByStart(introductions) = &mut self.known {
            if introductions.handle_intro(now, (sender.node, id), source, intro, post) {
                self.replaced.push(sender.node);
            }
            post.speak_as(self.format(), self.stage());
        }
    }

    /// A peer at format 1 has refused this node's disk.
    pub fn handle_refusal(&mut self, now: Time, sender: &Sender) {
        match &mut self.known {
            Known::ByDisk(_) => self.refused_by = Some(sender.node),
            Known::ByStart(introductions) => {
                introductions.note_refusal_in_format_1(now, sender.node)
            }
        }
    }

    /// The refusal for which the node is to take itself out, if there is one.
    pub fn final_refusal(&self, now: Time, post: &Post) -> Option<(NodeId, Objection)> {
        match self.introductions() {
            Some(introductions) => introductions.final_refusal(now, post),
            None => self.refused_by.map(|by| (by, Objection::OtherDirectory)),
        }
    }

    pub fn trouble(&self, now: Time, has_leader: bool) -> Option<Trouble> {
        self.introductions()?.trouble(now, has_leader)
    }

    /// The next peer whose votes and reports so far must be forgotten.
    pub fn pop_replaced(&mut self) -> Option<NodeId> {
        self.replaced.pop()
    }

    /// The next change to tell the replicas of: a peer, and which copy of it is trusted now.
    pub fn pop_change(&mut self) -> Option<(NodeId, Option<Speaker>)> {
        match &mut self.known {
            Known::ByDisk(roster) => roster.pop_changed().map(|it| (it, roster.trusted(it))),
            Known::ByStart(peers) => peers.pop_changed().map(|it| (it, peers.trusted(it))),
        }
    }

    /// Follows the journal's flushes.
    pub fn reap_flush(&mut self, now: Time, post: &mut Post) {
        match &mut self.known {
            Known::ByDisk(roster) => roster.admit_flushed(post),
            Known::ByStart(introductions) => introductions.reap_flush(now, post),
        }
    }

    /// `decided` is how far this node knows the instances to be decided.
    pub fn tick(&mut self, now: Time, decided: Instance, post: &mut Post) {
        match &mut self.known {
            Known::ByDisk(roster) => roster.tick(post),
            Known::ByStart(introductions) => introductions.tick(now, decided, post),
        }
    }

    fn follow_to_format_2(&mut self, now: Time, post: &mut Post) {
        self.is_due = true;
        self.ask_for_mark();
        self.switch_if_due(now, post);
    }

    fn switch_if_due(&mut self, now: Time, post: &mut Post) {
        if let (Known::ByDisk(roster), true, Marking::Done) =
            (&self.known, self.is_due, self.marking)
        {
            let (restored, disks) = (Restored::default(), roster.disks());
            let introductions = Introductions::new(now, restored, disks, self.is_blank, post);
            self.known = Known::ByStart(Box::new(introductions));
        }
        post.speak_as(self.format(), self.stage());
    }

    fn introductions(&self) -> Option<&Introductions> {
        match &self.known {
            Known::ByDisk(_) => None,
            Known::ByStart(introductions) => Some(introductions),
        }
    }
}
