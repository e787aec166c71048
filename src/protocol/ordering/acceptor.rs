//! A Paxos acceptor, and the decisions that its sequencer knows.
//!
//! It forgets an instance only once a majority of disseminators has flushed the cut. From then on
//! it answers with its floor, which says "decided", and never "nothing accepted".

use std::collections::VecDeque;

use super::Record;
use super::post::Post;
use crate::protocol::Limits;
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank, Slot};
use crate::wire::{Instance, NodeId, encoded_len};

/// How many datagrams of decisions answer one fetch.
const FETCH_BURST: usize = 8;

#[derive(Default)]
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
                let count = (floor - self.floor).min(self.slots.len() as u64) as usize;
                let forgotten = self.slots.drain(..count).flatten();
                self.marks -= forgotten.map(|old| old.cut.len()).sum::<usize>();
                (self.floor, self.decided) = (floor, self.decided.max(floor));
            }
            Record::Amnesia(amnesia) => self.amnesia = amnesia,
            Record::Peer(..) | Record::PeerStart(..) | Record::Started(_) | Record::Founded(_) => {}
        }
        while self.decision(self.decided).is_some() {
            self.decided += 1;
        }
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Record> {
        let slots = self
            .slots_from(Instance(0))
            .map(|(instance, slot)| Record::Slot(instance, slot.clone()));
        let state = [
            Record::Amnesia(self.amnesia),
            Record::Promised(self.promised),
            Record::Floor(self.floor),
        ];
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

    pub fn raise_floor(&mut self, floor: Instance, post: &mut Post) {
        if floor > self.floor {
            self.record(Record::Floor(floor), post);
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
