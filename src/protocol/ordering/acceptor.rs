//! A Paxos acceptor, and the decisions that its sequencer knows.
//!
//! It answers for the instances that it has forgotten with its floor, which says "decided", and never
//! "nothing accepted". In format 1 it forgets an instance once a majority of disseminators has flushed
//! the cut. In format 2 it forgets any whose decision it has seen, and keeps the [`Unreported`] marks.

use std::collections::VecDeque;

use super::Record;
use super::post::Post;
use super::unreported::Unreported;
use crate::membership::Membership;
use crate::protocol::Limits;
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank, Slot, is_change};
use crate::wire::{Format, Instance, LogId, NodeId, encoded_len};

/// How many datagrams of decisions answer one fetch.
const FETCH_BURST: usize = 8;

#[derive(Default)]
#[cfg_attr(test, derive(Clone, Debug))]
pub struct Acceptor {
    pub promised: Ballot,
    /// Instances below this one are decided and forgotten.
    pub floor: Instance,
    /// Instances below this one are decided, and known here unless forgotten.
    pub decided: Instance,
    /// By instance, from the floor on.
    pub slots: VecDeque<Option<Slot>>,
    /// How many marks their cuts have together.
    pub marks: usize,
    pub unreported: Unreported,
    /// The instance that has decided a change, until the membership that comes of it is recorded.
    ended_at: Option<Instance>,
    /// It may have made promises that it does not know of, and so must make no more. The one
    /// exception is explained in [`super::recovery`].
    pub amnesia: bool,
}

impl Acceptor {
    pub fn restore(&mut self, record: Record) {
        match record {
            Record::Promised(ballot) => self.promised = ballot,
            Record::Slot(instance, slot) => {
                let place = (instance - self.floor) as usize;
                self.slots.resize(self.slots.len().max(place + 1), None);
                self.marks += slot.cut.len();
                self.marks -= self.slots[place]
                    .replace(slot)
                    .map_or(0, |old| old.cut.len());
            }
            Record::Floor(floor) => {
                self.unreported.report_all(floor);
                self.forget(floor);
            }
            Record::Forgotten(floor) => self.forget(floor),
            Record::Unreported(unreported) => self.unreported = *unreported,
            Record::Reported(log, below) => self.unreported.report(log, below),
            Record::Membership(_, membership) => self.enter(&membership),
            Record::Amnesia(amnesia) => self.amnesia = amnesia,
            Record::Peer(..) | Record::PeerStart(..) | Record::Started(_) | Record::Founded(_) => {}
        }
        while let Some(Some(Slot {
            rank: Rank::Decided,
            cut,
        })) = self.slots.get((self.decided - self.floor) as usize)
        {
            self.unreported.push(self.decided, cut);
            if is_change(cut) {
                self.ended_at = Some(self.decided);
            }
            self.decided += 1;
        }
    }

    fn forget(&mut self, floor: Instance) {
        let count = (floor - self.floor).min(self.slots.len() as u64) as usize;
        let forgotten = self.slots.drain(..count).flatten();
        self.marks -= forgotten.map(|old| old.cut.len()).sum::<usize>();
        (self.floor, self.decided) = (floor, self.decided.max(floor));
    }

    /// Begins the Paxos of a new membership, in which nothing counts that an earlier one has accepted.
    fn enter(&mut self, membership: &Membership) {
        if !self.is_abreast_of(membership) {
            *self = Self {
                amnesia: self.amnesia,
                ..Self::default()
            };
        }
        let first = Ballot {
            configuration: membership.number(),
            ..Ballot::default()
        };
        self.promised = self.promised.max(first);
        for slot in &mut self.slots {
            let void = slot.take_if(|slot| slot.rank < Rank::Accepted(first));
            self.marks -= void.map_or(0, |old| old.cut.len());
        }
        self.ended_at.take_if(|at| *at < membership.since());
        self.unreported.forget_deleted(membership);
    }

    /// Whether it has seen all that earlier memberships have decided, which a sequencer must have.
    pub fn is_abreast_of(&self, membership: &Membership) -> bool {
        self.decided >= membership.since()
    }

    /// The decision that ends the present membership, once all before it are known too.
    pub fn ending(&self) -> Option<(Instance, &Cut)> {
        Some((self.ended_at?, self.decision(self.ended_at?)?))
    }

    /// Whether it has accepted a change that may have been chosen.
    pub fn has_open_change(&self) -> bool {
        self.slots_from(self.decided)
            .any(|(_, slot)| is_change(&slot.cut))
    }

    pub fn snapshot(&self, format: Format) -> impl Iterator<Item = Record> {
        let slots = self
            .slots_from(Instance(0))
            .map(|(instance, slot)| Record::Slot(instance, slot.clone()));
        let mut state = vec![
            Record::Amnesia(self.amnesia),
            Record::Promised(self.promised),
        ];
        if format == Format::One && self.floor == self.unreported.shared_floor() {
            state.push(Record::Floor(self.floor));
        } else {
            state.push(Record::Unreported(Box::new(self.unreported.clone())));
            state.push(Record::Forgotten(self.floor));
        }
        state.into_iter().chain(slots)
    }

    /// Changes the state, and has the journal follow.
    pub fn record(&mut self, record: Record, post: &mut Post) {
        post.journal.append(&record);
        self.restore(record);
    }

    fn slot(&self, instance: Instance) -> Option<&Slot> {
        self.slots
            .get(usize::try_from(instance.since(self.floor)?).ok()?)?
            .as_ref()
    }

    pub fn slots_from(&self, from: Instance) -> impl Iterator<Item = (Instance, &Slot)> {
        let slots = self
            .floor
            .onward()
            .zip(&self.slots)
            .skip(from.since(self.floor).unwrap_or(0) as usize);
        slots.filter_map(|(instance, slot)| Some((instance, slot.as_ref()?)))
    }

    /// No leader proposes this far beyond a floor that it has told of.
    fn is_in_reach(&self, instance: Instance, post: &Post) -> bool {
        instance
            .since(self.floor)
            .is_some_and(|ahead| ahead < 2 * post.setup.cluster.limits.instances)
    }

    /// Whether a new instance may be proposed. Both bounds together keep a snapshot within the
    /// journal's files, which a full disk needs.
    pub fn has_room_for(&self, instance: Instance, limits: &Limits) -> bool {
        instance < self.floor + limits.instances && (self.marks as u64) < 4 * limits.instances
    }

    pub fn decision(&self, instance: Instance) -> Option<&Cut> {
        self.slot(instance)
            .filter(|slot| slot.rank == Rank::Decided)
            .map(|slot| &slot.cut)
    }

    pub fn is_decided(&self, instance: Instance) -> bool {
        instance < self.floor || self.decision(instance).is_some()
    }

    pub fn promise(&mut self, ballot: Ballot, post: &mut Post) {
        assert!(
            (!self.amnesia || post.sequencers.are_all_needed()) && ballot >= self.promised,
            "a promise would be broken"
        );
        if ballot > self.promised {
            self.record(Record::Promised(ballot), post);
        }
    }

    /// Takes up a floor that another sequencer has told of. Returns false if it cannot, since it lacks
    /// decisions below it. It then needs that sequencer's unreported marks.
    pub fn follow_floor(&mut self, from: NodeId, floor: Instance, post: &mut Post) -> bool {
        let is_behind = post.format == Format::Two && floor > self.decided;
        match is_behind {
            true => post.ahead = Some(from),
            false => self.raise_floor(floor, post),
        }
        !is_behind
    }

    pub fn raise_floor(&mut self, floor: Instance, post: &mut Post) {
        match post.format {
            _ if floor <= self.floor => {}
            Format::One => self.record(Record::Floor(floor), post),
            Format::Two => {
                assert!(
                    floor <= self.decided,
                    "only decisions that were seen are forgotten"
                );
                self.record(Record::Forgotten(floor), post);
            }
        }
    }

    /// Skips to where another acceptor stands, if that is further.
    pub fn install(&mut self, unreported: Unreported, post: &mut Post) {
        let floor = unreported.through();
        if floor > self.decided {
            self.record(Record::Unreported(Box::new(unreported)), post);
            self.record(Record::Forgotten(floor), post);
        }
    }

    /// A quorum has flushed a log's marks below this instance.
    pub fn report(&mut self, log: LogId, below: Instance, post: &mut Post) {
        if below > self.unreported.reported(log) && post.membership.log(log).is_some() {
            self.record(Record::Reported(log, below), post);
        }
    }

    /// Answers a request for one log's marks. Of a log that it does not know, it cannot tell.
    pub fn serve_marks(&self, to: NodeId, log: LogId, from: Instance, post: &mut Post) {
        if post.membership.log(log).is_some() {
            post.send(to, self.unreported.page(log, from, post.max_marks()));
        }
    }

    /// Phase 1b, for a ballot that is not below the promised one.
    pub fn prepare(&mut self, ballot: Ballot, from: Instance, post: &mut Post) {
        self.promise(ballot, post);
        let mut page = Promise {
            ballot,
            floor: self.floor,
            from,
            more: None,
            slots: Vec::new(),
        };
        let mut bytes = 0;
        for (instance, slot) in self.slots_from(from) {
            bytes += encoded_len(&(instance, slot));
            if bytes > post.list_bytes() && !page.slots.is_empty() {
                page.more = Some(instance);
                break;
            }
            page.slots.push((instance, slot.clone()));
        }
        post.send_after_flush(ballot.node, Control::Promise(page));
    }

    /// Phase 2b, for a ballot that is not below the promised one.
    pub fn accept(&mut self, ballot: Ballot, instance: Instance, cut: Cut, post: &mut Post) {
        self.promise(ballot, post);
        if self.is_decided(instance) {
            return self.serve(ballot.node, instance, 1, true, post);
        } else if !self.is_in_reach(instance, post) {
            return;
        }
        let slot = Slot {
            rank: Rank::Accepted(ballot),
            cut,
        };
        if self.slot(instance) != Some(&slot) {
            self.record(Record::Slot(instance, slot), post);
        }
        post.send_after_flush(ballot.node, Control::Accepted { ballot, instance });
    }

    /// Notes a decision. It need not be flushed: phase 1 would find it again.
    pub fn learn(&mut self, instance: Instance, cut: Cut, post: &mut Post) {
        if let Some(known) = self.decision(instance) {
            assert_eq!(*known, cut, "instance {instance} was decided twice");
        } else if self.is_in_reach(instance, post) {
            self.record(
                Record::Slot(
                    instance,
                    Slot {
                        rank: Rank::Decided,
                        cut,
                    },
                ),
                post,
            );
        }
    }

    /// Answers a fetch.
    pub fn serve_fetch(&self, to: NodeId, from: Instance, led: bool, post: &mut Post) {
        self.serve(to, from, FETCH_BURST * post.list_bytes(), led, post);
    }

    /// Sends about this many bytes of decisions, and then how far they go.
    fn serve(&self, to: NodeId, from: Instance, mut bytes: usize, led: bool, post: &mut Post) {
        let mut instance = from;
        while let Some(cut) = self.decision(instance).filter(|_| bytes > 0) {
            let message = Control::Decided {
                instance,
                cut: cut.clone(),
            };
            bytes = bytes.saturating_sub(encoded_len(&message));
            post.send(to, message);
            instance += 1;
        }
        post.send(
            to,
            Control::Known {
                floor: self.floor,
                decided: self.decided,
                led,
            },
        );
    }
}
