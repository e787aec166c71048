//! Reads what goes to the journals, and checks that no sequencer says more than it has flushed.
//!
//! This is a second reader of the journal's format, and shares no code with the first.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::Deserialize;

use crate::sim::disk::Inode;
use crate::sim::history::{Violation, ensure};
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank, Slot};
use crate::wire::{DiskId, Instance, NodeId, take};

const PAGE_BYTES: usize = 4096;
/// In a page: the length of what follows the block's header, that header's end, and the records.
const LEN_AT: usize = 5;
const BLOCK_HEADER_BYTES: usize = 13;
const RECORDS_AT: usize = 29;

#[derive(Deserialize)]
enum Record {
    Peer(NodeId, DiskId),
    Promised(Ballot),
    Slot(Instance, Slot),
    Floor(Instance),
    Amnesia(#[expect(dead_code, reason = "it is only skipped")] bool),
}

/// One write: pages with their offsets. Each stands twice, side by side.
struct Group {
    file: Inode,
    pages: Vec<(usize, Bytes)>,
}

/// All that a node's journals have ever had flushed.
#[derive(Default)]
struct Ledger {
    unflushed: Vec<Group>,
    peers: BTreeSet<(NodeId, DiskId)>,
    promised: Ballot,
    slots: BTreeMap<Instance, Slot>,
    floor: Instance,
}

pub struct Journals(Vec<Ledger>);

impl Journals {
    pub fn new(nodes: usize) -> Self {
        Self((0..nodes).map(|_| Ledger::default()).collect())
    }

    pub fn written(&mut self, node: NodeId, file: &Inode, offset: usize, bytes: &Bytes) {
        let pages = (0..bytes.len()).step_by(2 * PAGE_BYTES).filter_map(|at| {
            let len = u32::from_le_bytes(*bytes[at + LEN_AT..].first_chunk()?) as usize;
            (len > 0).then(|| (offset + at, bytes.slice(at..at + BLOCK_HEADER_BYTES + len)))
        });
        self.0[node.index()].unflushed.push(Group {
            file: file.clone(),
            pages: pages.collect(),
        });
    }

    /// Something may have been flushed at a node. After a restart, what was not never will be.
    pub fn look_at(&mut self, node: NodeId, restarted: bool) {
        let ledger = &mut self.0[node.index()];
        for group in std::mem::take(&mut ledger.unflushed) {
            if group.is_flushed() {
                ledger.enter(&group);
            } else if !restarted {
                ledger.unflushed.push(group);
            }
        }
    }

    pub fn knows(&self, node: NodeId, peer: NodeId, disk: DiskId) -> bool {
        self.0[node.index()].peers.contains(&(peer, disk))
    }

    pub fn check_said(&self, from: NodeId, message: &Control) -> Result<(), Violation> {
        let ledger = &self.0[from.index()];
        let flushed = match *message {
            Control::Prepare { ballot, .. }
            | Control::Promise(Promise { ballot, .. })
            | Control::Accept { ballot, .. } => ledger.promised >= ballot,
            Control::Accepted { ballot, instance } => {
                let slot = ledger.slots.get(&instance);
                instance < ledger.floor
                    || slot.is_some_and(|slot| slot.rank >= Rank::Accepted(ballot))
            }
            _ => true,
        };
        ensure!(flushed, "flush first", "n{} says {message:?}", from.0);
        Ok(())
    }

    /// For a decision that is told for the first time.
    pub fn check_chosen(
        &self,
        sequencers: &[NodeId],
        instance: Instance,
        cut: &Cut,
    ) -> Result<(), Violation> {
        let holders = sequencers.iter().filter(|node| {
            let ledger = &self.0[node.index()];
            instance < ledger.floor
                || ledger
                    .slots
                    .get(&instance)
                    .is_some_and(|slot| slot.cut == *cut)
        });
        let (count, rule) = (holders.count(), "decisions are flushed by a majority");
        ensure!(
            2 * count > sequencers.len(),
            rule,
            "{instance} is at only {count}"
        );
        Ok(())
    }
}

impl Group {
    fn is_flushed(&self) -> bool {
        let file = self.file.borrow();
        self.pages.iter().all(|(offset, page)| {
            file.has_flushed(*offset, page) || file.has_flushed(offset + PAGE_BYTES, page)
        })
    }
}

impl Ledger {
    fn enter(&mut self, group: &Group) {
        let records: Vec<_> = group
            .pages
            .iter()
            .map(|(_, page)| &page[RECORDS_AT..])
            .collect();
        let records = records.concat();
        let mut rest = &records[..];
        while !rest.is_empty() {
            match take(&mut rest).expect("the journal's format is as the checker knows it") {
                Record::Peer(node, disk) => drop(self.peers.insert((node, disk))),
                Record::Promised(ballot) => self.promised = self.promised.max(ballot),
                Record::Floor(floor) => self.floor = self.floor.max(floor),
                Record::Slot(instance, slot) => {
                    if self
                        .slots
                        .get(&instance)
                        .is_none_or(|known| known.rank < slot.rank)
                    {
                        self.slots.insert(instance, slot);
                    }
                }
                Record::Amnesia(_) => {}
            }
        }
    }
}
