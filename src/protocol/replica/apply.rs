//! Delivering batches in their order, and answering the clients that sent them (line 46).

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{Replica, STEPS_PER_POLL};
use crate::protocol::Time;
use crate::storage::{Entry, Read, frame_bytes};
use crate::wire::{BatchId, Ordinal};

const MAX_LATENCIES: usize = 1024;

/// The batches that were stored last, so that delivery and resends need not touch the mapping.
pub struct Cache {
    batches: BTreeMap<BatchId, Bytes>,
    /// Oldest first. One that has gone still counts until all before it have, which keeps what
    /// the cache holds close together, and so bounds the chunks of the arena that it pins.
    arrivals: VecDeque<(BatchId, usize)>,
    bytes: usize,
    max_bytes: usize,
}

impl Cache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            batches: BTreeMap::new(),
            arrivals: VecDeque::new(),
            bytes: 0,
            max_bytes,
        }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, batch: BatchId) -> Option<Bytes> {
        self.batches.get(&batch).cloned()
    }

    pub fn insert(&mut self, batch: BatchId, bytes: Bytes) {
        let cost = frame_bytes(bytes.len());
        while let Some(&(oldest, its_cost)) = self.arrivals.front()
            && (self.bytes + cost > self.max_bytes || !self.batches.contains_key(&oldest))
        {
            self.arrivals.pop_front();
            self.batches.remove(&oldest);
            self.bytes -= its_cost;
        }
        self.arrivals.push_back((batch, cost));
        self.batches.insert(batch, bytes);
        self.bytes += cost;
    }
}

impl Replica {
    /// Applies the batches that are ordered and here. Tells whether another poll may apply more.
    pub(super) fn apply(&mut self, now: Time) -> bool {
        for step in 0..STEPS_PER_POLL {
            let ordinal = self.delivery.applied;
            if ordinal == self.store.ordered() {
                return false;
            }
            let Read::Good(entry) = self.entry(ordinal) else {
                return false;
            };
            let bytes = match self.cache.get(entry.batch) {
                Some(bytes) => Read::Good(bytes),
                None => self.batch(now, ordinal, &entry),
            };
            let (Read::Good(bytes), true) = (bytes, self.store.is_writable(ordinal)) else {
                // A full disk takes a batch into the cache only when its turn has come.
                return step > 0 && self.store.is_full();
            };
            self.deliver(now, ordinal, entry, &bytes);
        }
        true
    }

    fn deliver(&mut self, now: Time, ordinal: Ordinal, entry: Entry, bytes: &[u8]) {
        let stamp = self.store.ordered();
        let mut origin = self
            .origin
            .as_mut()
            .filter(|origin| origin.stream == entry.batch.stream);
        let report = |outcome| {
            let reply = origin.as_mut().and_then(|origin| origin.pop_reply());
            match reply.map(|reply| (reply.conn, reply.seq)) {
                Some((Some(conn), seq)) => self.clients.answer(conn, seq, outcome, stamp),
                Some((None, _)) => self.trim.is_asking = false,
                None => {}
            }
        };
        let applied =
            self.delivery
                .apply(entry.batch, bytes, &self.limits, &mut self.counters, report);
        if let Some(latency) = origin.map(|origin| origin.note_applied(now))
            && self.latencies.len() < MAX_LATENCIES
        {
            self.latencies.push(latency);
        }
        self.store.set_entry(
            ordinal,
            &Entry {
                applied: Some(applied),
                ..entry
            },
        );
        self.cache.batches.remove(&entry.batch);
        self.save_base_if_due(applied.bytes_before);
    }
}
