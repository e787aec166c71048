//! Reads what goes to the journals, and checks that no sequencer says more than it has flushed.
//!
//! This is a second reader of the journal's format, and shares no code with the first.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;

use super::paxos::{MEMORY, Paxos};
use crate::membership::Membership;
use crate::sim::disk::{Directory, Inode};
use crate::sim::history::{Violation, ensure};
use crate::wire::intro::Start;
use crate::wire::message::{Ballot, Control, Cut, Promise, Rank, Slot};
use crate::wire::{ClusterId, DiskId, Instance, LogId, NodeId, StartId, StreamId, take};

pub const UNMARKED: &str = "only a marked node uses format 2";
const REJOINING: &str = "an acceptor rejoins only when what it forgot no longer matters";

const PAGE_BYTES: usize = 4096;
/// In a page: the length of what follows the block's header, that header's end, and the records.
const LEN_AT: usize = 5;
const BLOCK_HEADER_BYTES: usize = 13;
const RECORDS_AT: usize = 29;

#[derive(Deserialize)]
#[allow(dead_code, reason = "some fields are read only to get past them")]
enum Record {
    Peer(NodeId, DiskId),
    Promised(Ballot),
    Slot(Instance, Slot),
    Floor(Instance),
    Amnesia(bool),
    Started(Start),
    PeerStart(NodeId, DiskId, Start),
    Founded(ClusterId),
    Membership(NodeId, Membership),
    Forgotten(Instance),
    Unreported(Instance, Instance, Vec<UnreportedOfLog>, u64),
    Reported(LogId, Instance),
}

type UnreportedOfLog = (LogId, Instance, Instance, Vec<(Instance, StreamId, u64)>);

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
    /// Its latest start, and the latest that it has admitted of each peer.
    own_start: Option<Start>,
    peer_starts: BTreeMap<NodeId, Start>,
    admitted: BTreeSet<StartId>,
    cluster: Option<ClusterId>,
    /// It has flushed a record that the first release cannot read.
    has_format_2: bool,
    promised: Ballot,
    slots: BTreeMap<Instance, Slot>,
    floor: Instance,
    accepted: BTreeSet<(Instance, Ballot)>,
    snapshots: Vec<Group>,
    /// The promise and the floor since the journal was last lost.
    life: (Ballot, Instance),
    has_amnesia: bool,
    /// The number of its membership since the journal was last lost, and the highest that it ever had.
    configurations: (u32, u32),
    /// The reports that it has taken for a quorum's, and that are yet to be checked.
    reported: Vec<(LogId, Instance)>,
    /// What the node must make up for, if it has ever lost its journal.
    lost: Option<Loss>,
}

#[derive(Clone, Copy)]
struct Loss {
    promised: Ballot,
    configuration: u32,
    /// The last decided instance that the node had helped to choose.
    chosen: Option<Instance>,
}

/// What a flush has changed about an acceptor's amnesia.
#[derive(Clone, Copy, PartialEq)]
pub enum Amnesia {
    Began,
    Ended,
}

pub struct Journals(Vec<Ledger>);

impl Journals {
    pub fn new(nodes: usize) -> Self {
        Self((0..nodes).map(|_| Ledger::default()).collect())
    }

    pub fn add_node(&mut self) {
        self.0.push(Ledger::default());
    }

    pub fn take_reported(&mut self, node: NodeId) -> Vec<(LogId, Instance)> {
        std::mem::take(&mut self.0[node.index()].reported)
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
    pub fn look_at(
        &mut self,
        node: NodeId,
        restarted: bool,
        paxos: &Paxos,
        memberships: &[Arc<Membership>],
    ) -> Result<Option<Amnesia>, Violation> {
        let ledger = &mut self.0[node.index()];
        let (had_amnesia, mut has_snapshot) = (ledger.has_amnesia, false);
        for group in std::mem::take(&mut ledger.unflushed) {
            if group.is_flushed() {
                has_snapshot |= group.is_snapshot();
                // A process that ends between the two copies of a page has told nobody of it. The next
                // start may find that copy unreadable, and rightly take the write for a torn one. If it
                // does read it, the records enter here with its snapshot.
                let is_binding = !restarted || group.is_flushed_twice();
                ledger.enter(group, is_binding, paxos)?;
            } else if !restarted {
                ledger.unflushed.push(group);
            }
        }
        match (had_amnesia, ledger.has_amnesia) {
            (false, true) => Ok(Some(Amnesia::Began)),
            // One of two sequencers takes part while it recovers, and may lose that journal too.
            (true, true) if has_snapshot => Ok(Some(Amnesia::Began)),
            (true, false) => self
                .check_rejoin(node, memberships)
                .map(|()| Some(Amnesia::Ended)),
            _ => Ok(None),
        }
    }

    fn check_rejoin(&self, node: NodeId, memberships: &[Arc<Membership>]) -> Result<(), Violation> {
        let ledger = &self.0[node.index()];
        let ((promised, floor), Some(loss)) = (ledger.life, ledger.lost) else {
            return Ok(());
        };
        let (number, lost) = (ledger.configurations.0, loss.configuration);
        ensure!(
            number >= lost,
            REJOINING,
            "n{} forgot membership {lost} for {number}",
            node.0
        );
        if !memberships[number as usize].sequencers().contains(node) {
            return Ok(());
        }
        let chosen = loss.chosen;
        let is_passed = chosen.is_none_or(|instance| instance < floor);
        ensure!(
            is_passed,
            REJOINING,
            "n{} forgot {chosen:?}, and has floor {floor}",
            node.0
        );
        // A promise binds no longer once its candidate has lost its own memory of it.
        let binds = self.0[loss.promised.node.index()].lost.is_none();
        let is_kept = !binds || promised >= loss.promised;
        ensure!(
            is_kept,
            REJOINING,
            "n{} forgot {:?} for {promised:?}",
            node.0,
            loss.promised
        );
        Ok(())
    }

    /// As a node adds to one journal file, the other must hold no snapshot. Otherwise the loss of the
    /// file in use would go unnoticed, and turn back time.
    pub fn check_one_snapshot(
        &self,
        node: NodeId,
        directory: &Directory,
        in_use: &Inode,
    ) -> Result<(), Violation> {
        let others = Vec::from_iter(
            directory
                .files
                .values()
                .filter(|it| !Rc::ptr_eq(it, in_use)),
        );
        let is_left = |snapshot: &Group| {
            others.iter().any(|file| Rc::ptr_eq(file, &snapshot.file)) && snapshot.is_flushed()
        };
        let is_alone = !self.0[node.index()].snapshots.iter().any(is_left);
        ensure!(
            is_alone,
            "an outdated journal is wiped",
            "n{} has two",
            node.0
        );
        Ok(())
    }

    pub fn own_start(&self, node: NodeId) -> Option<Start> {
        self.0[node.index()].own_start
    }

    pub fn peer_start(&self, node: NodeId, peer: NodeId) -> Option<Start> {
        self.0[node.index()].peer_starts.get(&peer).copied()
    }

    /// A node writes format 2 only once it is marked, and all nodes flush the same id of the cluster.
    pub fn check_format(&self, node: NodeId, is_marked: bool) -> Result<(), Violation> {
        let ledger = &self.0[node.index()];
        ensure!(
            is_marked || !ledger.has_format_2,
            UNMARKED,
            "n{} writes it",
            node.0
        );
        let mut ids = self.0.iter().filter_map(|other| other.cluster);
        let agrees = ledger.cluster.is_none_or(|own| ids.all(|id| id == own));
        ensure!(
            agrees,
            "a cluster has one id",
            "n{} has {:?}",
            node.0,
            ledger.cluster
        );
        Ok(())
    }

    /// The node's directory is replaced.
    pub fn note_replaced(&mut self, node: NodeId) {
        let ledger = &mut self.0[node.index()];
        (ledger.own_start, ledger.has_format_2) = (None, false);
        ledger.unflushed.clear();
    }

    pub fn knows(&self, node: NodeId, peer: NodeId, disk: DiskId) -> bool {
        self.0[node.index()].peers.contains(&(peer, disk))
    }

    pub fn check_said(
        &self,
        sequencers: &[NodeId],
        from: NodeId,
        message: &Control,
    ) -> Result<(), Violation> {
        let ledger = &self.0[from.index()];
        let needs_memory = match message {
            Control::Prepare { .. } | Control::Accept { .. } => true,
            // With two sequencers, the other is in every quorum and remembers for both.
            Control::Promise(_) | Control::Accepted { .. } => sequencers.len() != 2,
            _ => false,
        };
        ensure!(
            !(needs_memory && ledger.has_amnesia),
            REJOINING,
            "n{} says {message:?}",
            from.0
        );
        let flushed = match *message {
            Control::Prepare { ballot, .. }
            | Control::Promise(Promise { ballot, .. })
            | Control::Accept { ballot, .. } => ledger.promised >= ballot,
            Control::Accepted { ballot, instance } => {
                let slot = ledger.slots.get(&instance);
                instance < ledger.floor
                    || slot.is_some_and(|slot| slot.rank >= Rank::Accepted(ballot))
            }
            Control::Intro(ref intro) => {
                let is_own_flushed = intro.start.is_none_or(|start| {
                    let flushed = ledger.own_start.filter(|it| it.id == start.id);
                    flushed.is_some_and(|it| it.progress >= start.progress)
                });
                let admits = intro.verdict.filter(|(_, verdict)| verdict.is_ok());
                is_own_flushed && admits.is_none_or(|(id, _)| ledger.admitted.contains(&id))
            }
            _ => true,
        };
        ensure!(flushed, "flush first", "n{} says {message:?}", from.0);
        Ok(())
    }

    /// A leader may propose a cut only after phase 1, and only if no earlier ballot has chosen
    /// another or still can.
    pub fn check_proposal<'a>(
        &self,
        sequencers: &[NodeId],
        (instance, ballot): (Instance, Ballot),
        rivals: impl Iterator<Item = &'a Ballot>,
    ) -> Result<(), Violation> {
        let is_majority = |test: &dyn Fn(&Ledger) -> bool| {
            let passing = sequencers.iter().filter(|node| test(&self.0[node.index()]));
            2 * passing.count() > sequencers.len()
        };
        let rule = "a proposal is safe in its ballot";
        let is_promised = is_majority(&|ledger| ledger.promised >= ballot);
        ensure!(is_promised, rule, "no majority has promised {ballot:?}");
        for &rival in rivals {
            let may_be_chosen = is_majority(&|ledger| {
                ledger.promised <= rival || ledger.accepted.contains(&(instance, rival))
            });
            ensure!(
                !may_be_chosen,
                rule,
                "{ballot:?} ignores {rival:?} in {instance}"
            );
        }
        Ok(())
    }

    /// For a decision that is told for the first time, by the leader of `ballot`.
    pub fn check_chosen(
        &self,
        sequencers: &[NodeId],
        (instance, ballot): (Instance, Ballot),
        cut: &Cut,
    ) -> Result<(), Violation> {
        let holders = sequencers.iter().filter(|node| {
            let ledger = &self.0[node.index()];
            instance < ledger.floor
                || ledger
                    .slots
                    .get(&instance)
                    .is_some_and(|slot| slot.cut == *cut && slot.rank >= Rank::Accepted(ballot))
        });
        let (count, rule) = (
            holders.count(),
            "a decision is flushed by a majority, in its ballot",
        );
        ensure!(
            2 * count > sequencers.len(),
            rule,
            "{instance} is at only {count} in {ballot:?}"
        );
        Ok(())
    }
}

impl Group {
    fn is_snapshot(&self) -> bool {
        self.pages.first().is_some_and(|(offset, _)| *offset == 0)
    }

    fn is_flushed_twice(&self) -> bool {
        let file = self.file.borrow();
        self.pages.iter().all(|(offset, page)| {
            file.has_flushed(*offset, page) && file.has_flushed(offset + PAGE_BYTES, page)
        })
    }

    fn is_flushed(&self) -> bool {
        let file = self.file.borrow();
        self.pages.iter().all(|(offset, page)| {
            file.has_flushed(*offset, page) || file.has_flushed(offset + PAGE_BYTES, page)
        })
    }
}

impl Ledger {
    fn enter(&mut self, group: Group, is_binding: bool, paxos: &Paxos) -> Result<(), Violation> {
        let is_snapshot = group.is_snapshot();
        let records: Vec<_> = group
            .pages
            .iter()
            .map(|(_, page)| &page[RECORDS_AT..])
            .collect();
        let records = records.concat();
        if is_snapshot {
            self.configurations.0 = 0;
        }
        let (mut rest, mut tells_of_amnesia) = (&records[..], false);
        while !rest.is_empty() {
            match take(&mut rest).expect("the journal's format is as the checker knows it") {
                Record::Started(start) => (self.own_start, self.has_format_2) = (Some(start), true),
                Record::Founded(cluster) => {
                    (self.cluster, self.has_format_2) = (Some(cluster), true)
                }
                Record::PeerStart(node, disk, start) => {
                    self.peers.insert((node, disk));
                    self.peer_starts.insert(node, start);
                    self.admitted.insert(start.id);
                }
                Record::Peer(node, disk) => drop(self.peers.insert((node, disk))),
                Record::Promised(ballot) => {
                    let keeps_word = is_snapshot || ballot >= self.life.0;
                    ensure!(
                        keeps_word,
                        MEMORY,
                        "{ballot:?} is promised after {:?}",
                        self.life.0
                    );
                    (self.promised, self.life.0) = (self.promised.max(ballot), ballot);
                }
                Record::Membership(_, membership) => {
                    let configuration = membership.number();
                    let first = Ballot {
                        configuration,
                        ..Ballot::default()
                    };
                    (self.promised, self.life.0) =
                        (self.promised.max(first), self.life.0.max(first));
                    self.configurations = (configuration, self.configurations.1.max(configuration));
                }
                Record::Unreported(..) => self.has_format_2 = true,
                Record::Reported(log, below) => self.reported.push((log, below)),
                Record::Floor(floor) | Record::Forgotten(floor) => {
                    (self.floor, self.life.1) = (self.floor.max(floor), floor)
                }
                Record::Slot(instance, slot) => {
                    if let Rank::Accepted(ballot) = slot.rank {
                        let keeps_word = is_snapshot || ballot == self.life.0;
                        ensure!(
                            keeps_word,
                            MEMORY,
                            "{ballot:?} is accepted in {:?}",
                            self.life.0
                        );
                        self.accepted
                            .extend(is_binding.then_some((instance, ballot)));
                    }
                    if self
                        .slots
                        .get(&instance)
                        .is_none_or(|known| known.rank < slot.rank)
                    {
                        self.slots.insert(instance, slot);
                    }
                }
                Record::Amnesia(amnesia) => {
                    if amnesia && !self.has_amnesia {
                        self.lost = Some(self.loss(paxos));
                    }
                    if amnesia && is_snapshot {
                        self.life = Default::default();
                    }
                    (self.has_amnesia, tells_of_amnesia) = (amnesia, true);
                }
            }
        }
        if is_snapshot {
            // A node with no acceptor may end its recovery in the flush that rewrites its journal. The
            // snapshot then has no record of amnesia at all.
            self.has_amnesia &= tells_of_amnesia;
            self.snapshots
                .retain(|old| !Rc::ptr_eq(&old.file, &group.file));
            self.snapshots.push(group);
        }
        Ok(())
    }

    fn loss(&self, paxos: &Paxos) -> Loss {
        let mut accepted = self.accepted.iter().rev();
        let chosen = accepted.find(|(instance, ballot)| paxos.is_chosen_by(*instance, *ballot));
        Loss {
            promised: self.promised,
            configuration: self.configurations.1,
            chosen: chosen.map(|(instance, _)| *instance),
        }
    }
}
