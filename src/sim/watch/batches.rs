//! Finds batches in the bytes that go to disk, and knows whose disk has flushed which.
//!
//! It knows a batch's header and nothing of segments, so it cannot share a mistake with storage.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::membership::{LogSpec, Voters};
use crate::sim::disk::Inode;
use crate::sim::history::{Violation, ensure};
use crate::wire::batch::Batch;
use crate::wire::message::Mark;
use crate::wire::{BatchId, LogId, NodeId, SessionId, StreamId, checksum};

const HEADER_BYTES: usize = 24;

/// A place that a batch was written to.
struct Copy {
    file: Inode,
    offset: usize,
}

struct Known {
    bytes: Bytes,
    copies: BTreeMap<NodeId, Vec<Copy>>,
    /// The nodes that have flushed it at some time.
    flushed_by: BTreeSet<NodeId>,
}

impl Known {
    fn is_at_quorum(&self, voters: &Voters) -> bool {
        voters.is_quorum(|node| self.flushed_by.contains(&node))
    }

    fn is_flushed_at(&self, node: NodeId) -> bool {
        let mut copies = self.copies.get(&node).into_iter().flatten();
        copies.any(|copy| copy.file.borrow().has_flushed(copy.offset, &self.bytes))
    }
}

/// The batches of one log.
pub struct Batches {
    log: LogId,
    /// The disseminators that it has been on, each set with the epoch in which it took over.
    homes: Vec<(u32, Voters)>,
    /// How far each stream has been proposed, and how far it is known to be decided.
    proposed: BTreeMap<StreamId, u64>,
    decided: BTreeMap<StreamId, u64>,
    /// The requests that were acknowledged as `durable` since the last move.
    durable: Vec<(SessionId, u64)>,
    /// A move has left one of those behind, after a disk was lost that had held it.
    pub may_have_lost: bool,
    known: BTreeMap<BatchId, Known>,
    /// Written, and not yet seen flushed.
    unflushed: BTreeMap<NodeId, Vec<BatchId>>,
    /// Up to here a majority has flushed each batch of a stream, at some time.
    stable: BTreeMap<StreamId, u64>,
    /// The batches that hold a copy of a request, and the records in that copy.
    requests: BTreeMap<(SessionId, u64), Vec<(BatchId, Bytes)>>,
    /// How many requests were found in a further batch.
    pub repeats: u64,
}

impl Batches {
    pub fn new(log: LogId, voters: Voters) -> Self {
        Self {
            log,
            homes: vec![(0, voters)],
            proposed: BTreeMap::new(),
            decided: BTreeMap::new(),
            durable: Vec::new(),
            may_have_lost: false,
            known: BTreeMap::new(),
            unflushed: BTreeMap::new(),
            stable: BTreeMap::new(),
            requests: BTreeMap::new(),
            repeats: 0,
        }
    }

    /// A node has begun to write these bytes.
    pub fn written(
        &mut self,
        node: NodeId,
        file: &Inode,
        offset: usize,
        bytes: &Bytes,
    ) -> Result<(), Violation> {
        let mut at = 0;
        while at + HEADER_BYTES <= bytes.len() {
            let Some((id, len)) = batch_at(&bytes[at..]) else {
                at += 1;
                continue;
            };
            let copy = Copy {
                file: file.clone(),
                offset: offset + at,
            };
            self.learn(id, bytes.slice(at..at + len))?
                .copies
                .entry(node)
                .or_default()
                .push(copy);
            self.unflushed.entry(node).or_default().push(id);
            at += len;
        }
        Ok(())
    }

    fn learn(&mut self, id: BatchId, bytes: Bytes) -> Result<&mut Known, Violation> {
        let known = self.known.entry(id).or_insert_with(|| {
            for (request, body) in Batch::verified(&bytes).requests() {
                let copies = self
                    .requests
                    .entry((request.session, request.seq))
                    .or_default();
                self.repeats += u64::from(request.session.0 != 0 && !copies.is_empty());
                copies.push((id, bytes.slice_ref(body)));
            }
            Known {
                bytes: bytes.clone(),
                copies: BTreeMap::new(),
                flushed_by: BTreeSet::new(),
            }
        });
        ensure!(
            known.bytes == bytes,
            "one content per batch id",
            "{id:?} has a second"
        );
        Ok(known)
    }

    /// Something may have been flushed at a node. A torn batch is never given up on: the torn
    /// write of its retry, at the same place, can supply just the sectors that it lacks.
    pub fn look_at(&mut self, node: NodeId) {
        let Some(unflushed) = self.unflushed.get_mut(&node) else {
            return;
        };
        unflushed.retain(|id| {
            let known = self.known.get_mut(id).expect("it was written");
            let flushed = known.is_flushed_at(node);
            if flushed {
                known.flushed_by.insert(node);
            }
            !flushed
        });
    }

    /// Up to where a majority has flushed every batch of a stream.
    fn stable(&mut self, stream: StreamId) -> u64 {
        let stable = self.stable.entry(stream).or_default();
        let held = |known: &Known| {
            self.homes
                .iter()
                .any(|(_, voters)| known.is_at_quorum(voters))
        };
        while self
            .known
            .get(&BatchId {
                stream,
                seq: *stable + 1,
            })
            .is_some_and(held)
        {
            *stable += 1;
        }
        *stable
    }

    /// A mark may be proposed only once it is stable, and for the first time only by the log's present voters.
    pub fn check_ordered(
        &mut self,
        mark: &Mark,
        voters: Option<Voters>,
        is_decided: bool,
    ) -> Result<(), Violation> {
        let (rule, stable) = ("only stable batches are ordered", self.stable(mark.stream));
        ensure!(
            mark.upto <= stable,
            rule,
            "{mark:?} is stable up to {stable}"
        );
        let proposed = self.proposed.entry(mark.stream).or_default();
        if mark.upto > *proposed {
            let known = &self.known[&BatchId {
                stream: mark.stream,
                seq: mark.upto,
            }];
            let is_stable = voters.as_ref().is_some_and(|it| known.is_at_quorum(it));
            ensure!(
                is_stable,
                rule,
                "{mark:?} is at {:?} of {voters:?}",
                known.flushed_by
            );
            *proposed = mark.upto;
        }
        if is_decided {
            let decided = self.decided.entry(mark.stream).or_default();
            *decided = mark.upto.max(*decided);
        }
        Ok(())
    }

    pub fn note_durable(&mut self, request: (SessionId, u64)) {
        self.durable.push(request);
    }

    /// The log has moved. Its new majority must have what is decided, and what is acknowledged and is not.
    ///
    /// If an old disseminator `is_harmed`, the last copy of a `durable` batch may be at one that was left
    /// behind. That is two lost copies, so it is noted and not held against the protocol.
    pub fn check_move(
        &mut self,
        moved: &LogSpec,
        may_be_trimmed: bool,
        is_harmed: bool,
    ) -> Result<(), Violation> {
        self.homes.push((moved.epoch, moved.voters.clone()));
        let is_decided = |id: &BatchId| self.decided.get(&id.stream) >= Some(&id.seq);
        let has_moved = |id: &BatchId| self.known[id].is_at_quorum(&moved.voters);
        let missing =
            (self.known.keys()).find(|id| !may_be_trimmed && is_decided(id) && !has_moved(id));
        let rule = "a move ends with the records on a new majority";
        ensure!(missing.is_none(), rule, "{missing:?} of {:?}", self.log);
        for request in std::mem::take(&mut self.durable) {
            let is_safe = self.requests[&request]
                .iter()
                .any(|(id, _)| is_decided(id) || has_moved(id));
            ensure!(
                is_safe || is_harmed,
                "a move leaves no durable append behind",
                "{request:?}"
            );
            self.may_have_lost |= !is_safe;
        }
        Ok(())
    }

    /// An ack or a vote may cover only what its sender has flushed, or a majority already has.
    pub fn check_vouched(
        &mut self,
        node: NodeId,
        stream: StreamId,
        upto: u64,
        harmed: bool,
    ) -> Result<(), Violation> {
        for seq in self.stable(stream) + 1..=upto {
            let id = BatchId { stream, seq };
            let flushed = self.known.get(&id).is_some_and(|known| {
                known.is_flushed_at(node) || (harmed && known.flushed_by.contains(&node))
            });
            ensure!(
                flushed,
                "flush first",
                "n{} vouches for {id:?} of {:?}",
                node.0,
                self.log
            );
        }
        Ok(())
    }

    /// Promise 2, at the moment of an acknowledgement. A node that is `excused` may have lost or
    /// dropped the records since it flushed them. The log may have moved on since the replica's `epoch`.
    pub fn check_acknowledged(
        &self,
        request: (SessionId, u64),
        records: &[u8],
        epoch: u32,
        excused: impl Fn(NodeId) -> bool,
    ) -> Result<(), Violation> {
        let mut holders = BTreeSet::<NodeId>::new();
        let copies = self.requests.get(&request).into_iter().flatten();
        for (id, _) in copies.filter(|(_, body)| body == records) {
            let known = &self.known[id];
            let holds = |node: &&NodeId| known.is_flushed_at(**node) || excused(**node);
            holders.extend(known.flushed_by.iter().filter(holds));
        }
        let rule = "acknowledged records are flushed by a majority";
        let first = self.homes.iter().rposition(|(since, _)| *since <= epoch);
        let mut homes = self.homes.iter().skip(first.unwrap_or(0));
        ensure!(
            homes.any(|(_, voters)| voters.is_quorum(|node| holders.contains(&node))),
            rule,
            "{request:?} is only at {holders:?}"
        );
        Ok(())
    }
}

/// The id and length of the batch that `bytes` start with, if they do.
fn batch_at(bytes: &[u8]) -> Option<(BatchId, usize)> {
    let word = |at: usize| u64::from_le_bytes(*bytes[at..].first_chunk().expect("a whole header"));
    let (crc, len) = (word(0) as u32, (word(0) >> 32) as usize);
    let sound = (HEADER_BYTES..=bytes.len()).contains(&len)
        && (1..1 << 32).contains(&word(16))
        && checksum(&[&bytes[4..len]]) == crc;
    sound.then(|| {
        (
            BatchId {
                stream: StreamId(word(8)),
                seq: word(16),
            },
            len,
        )
    })
}
