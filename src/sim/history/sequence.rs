//! Puts the log together from reads and acknowledgements, and finds each append's place in it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Digest, History, Moment, Read, Reply, Violation, ensure};

const SAME: &str = "same records at the same positions";
const ONCE: &str = "exactly once";

/// The log, as far as anyone saw it.
pub(super) struct Sequence {
    /// The record at a position, and when it was first known to be there.
    records: BTreeMap<u64, (Digest, Moment)>,
    first_unseen: u64,
    /// By operation: where its records first start.
    pub places: Vec<Option<u64>>,
    /// The positions inside an atomic append, at which the tail never stands.
    pub inner: BTreeSet<u64>,
}

impl Sequence {
    pub fn assemble(history: &History) -> Result<Self, Violation> {
        let mut sequence = Self {
            records: BTreeMap::new(),
            first_unseen: 0,
            places: vec![None; history.operations.len()],
            inner: BTreeSet::new(),
        };
        for read in &history.reads {
            sequence.add_read(read)?;
        }
        for (_, operation, append) in history.appends() {
            if let Reply::Appended(first) = operation.reply {
                for (position, record) in (first..).zip(&append.records) {
                    sequence.add(position, *record, operation.completed)?;
                }
            }
        }
        let positions = (0..).zip(sequence.records.keys());
        sequence.first_unseen = positions.take_while(|(due, seen)| due == *seen).count() as u64;
        sequence.place_appends(history)?;
        Ok(sequence)
    }

    /// When the record at a position was first known to be there.
    pub fn known_at(&self, position: u64) -> Moment {
        self.records[&position].1
    }

    /// Whether every position below this one was seen.
    pub fn is_whole_below(&self, position: u64) -> bool {
        position <= self.first_unseen
    }

    fn add(&mut self, position: u64, record: Digest, at: Moment) -> Result<(), Violation> {
        let (known, since) = self.records.entry(position).or_insert((record, at));
        ensure!(
            *known == record,
            SAME,
            "position {position} holds both {known:x} and {record:x}"
        );
        *since = at.min(*since);
        Ok(())
    }

    fn add_read(&mut self, read: &Read) -> Result<(), Violation> {
        let mut next = read.from;
        for seen in &read.records {
            let (position, due) = (seen.position, next.unwrap_or(seen.position));
            ensure!(
                position == due,
                SAME,
                "a reader got position {position} in place of {due}"
            );
            self.add(position, seen.record, seen.at)?;
            next = Some(position + 1);
        }
        if let (Some(next), Some((first, _))) = (next, read.trimmed) {
            ensure!(
                next < first,
                SAME,
                "position {next} was refused, as trimmed below {first}"
            );
        }
        Ok(())
    }

    fn place_appends(&mut self, history: &History) -> Result<(), Violation> {
        let mut by_first = BTreeMap::new();
        let mut later_records = BTreeSet::<Digest>::new();
        for (index, operation, append) in history.appends() {
            let entry = (index, operation, append);
            let first = append.records.first();
            let unique = first.is_some_and(|first| by_first.insert(*first, entry).is_none());
            ensure!(
                unique,
                "a sound history",
                "no first record of its own in {operation:?}"
            );
            later_records.extend(&append.records[1..]);
        }
        // Just after positions that nobody saw, records may belong to an append that began there.
        let (mut next, mut after_gap) = (0, false);
        for (&position, &(record, at)) in &self.records {
            if position < next {
                continue;
            }
            after_gap |= position > next;
            next = position + 1;
            let Some(&(index, operation, append)) = by_first.get(&record) else {
                let excused = after_gap && later_records.contains(&record);
                ensure!(
                    excused,
                    ONCE,
                    "no append starts with {record:x}, seen at {position}"
                );
                continue;
            };
            (next, after_gap) = (position + append.records.len() as u64, false);
            for (inner, due) in (position..).zip(&append.records).skip(1) {
                let whole = self
                    .records
                    .get(&inner)
                    .is_none_or(|(known, _)| known == due);
                ensure!(
                    whole,
                    "atomic appends",
                    "position {inner} breaks up {operation:?}"
                );
                self.inner.insert(inner);
            }
            let first = *self.places[index].get_or_insert(position);
            let once = first == position || (append.durable && history.may_have_evicted(at));
            ensure!(
                once,
                ONCE,
                "both at {first} and at {position} is {operation:?}"
            );
        }
        Ok(())
    }

    /// An acknowledged append that was not seen must fit among the positions that nobody saw.
    pub fn check_settled(&self, history: &History, tail: u64) -> Result<(), Violation> {
        let mut unseen = tail - self.records.range(..tail).count() as u64;
        for (index, operation, _) in history.appends() {
            if operation.reply == Reply::Durable && self.places[index].is_none() {
                ensure!(
                    unseen > 0,
                    "acknowledged records get a position",
                    "{operation:?}"
                );
                unseen -= 1;
            }
        }
        Ok(())
    }
}
