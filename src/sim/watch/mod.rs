//! The checkers that watch a running world: its wire, its disks and its cores' memory.

mod batches;
mod journal;
mod memory;
mod paxos;

use batches::Batches;
use journal::Journals;
use paxos::Paxos;

use super::client::Role;
use super::disk::Change;
use super::events::CoreId;
use super::history::{Violation, ensure};
use super::net::Message;
use super::tally::Tally;
use super::world::World;
use crate::protocol::{Cluster, ConnId};
use crate::storage::FileId;
use crate::wire::client::ToClient;
use crate::wire::message::{Control, Cut, Data};
use crate::wire::request::Outcome;
use crate::wire::{LogId, NodeId, StreamId};

/// A moment at which a fault does the most harm: a node has just sent or begun this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named after its message or its file")]
pub enum Cue {
    Fragment,
    Votes,
    Promise,
    Accept,
    Accepted,
    Decided,
    Base,
    DurableAck,
    OrderedAck,
    SegmentWrite,
    IndexWrite,
    BaseWrite,
    CheckpointWrite,
    JournalWrite,
    FileChange,
}

impl Cue {
    pub(super) const ALL: &[Self] = &[
        Self::Fragment,
        Self::Votes,
        Self::Promise,
        Self::Accept,
        Self::Accepted,
        Self::Decided,
        Self::Base,
        Self::DurableAck,
        Self::OrderedAck,
        Self::SegmentWrite,
        Self::IndexWrite,
        Self::BaseWrite,
        Self::CheckpointWrite,
        Self::JournalWrite,
        Self::FileChange,
    ];

    fn of_message(message: &Message) -> Option<Self> {
        Some(match message {
            Message::Fragment { .. } => Self::Fragment,
            Message::Data(Data::Base { .. }) => Self::Base,
            Message::Control(Control::Votes { .. }) => Self::Votes,
            Message::Control(Control::Promise(_)) => Self::Promise,
            Message::Control(Control::Accept { .. }) => Self::Accept,
            Message::Control(Control::Accepted { .. }) => Self::Accepted,
            Message::Control(Control::Decided { .. }) => Self::Decided,
            _ => return None,
        })
    }

    fn of_change(change: &Change) -> Self {
        match change {
            Change::Write(FileId::Segment(_), ..) => Self::SegmentWrite,
            Change::Write(FileId::Index(_), ..) => Self::IndexWrite,
            Change::Write(FileId::Base(_), ..) => Self::BaseWrite,
            Change::Write(FileId::Checkpoint(_), ..) => Self::CheckpointWrite,
            Change::Write(FileId::Journal(_), ..) => Self::JournalWrite,
            _ => Self::FileChange,
        }
    }
}

pub(super) struct Watch {
    pub sequencers: Vec<NodeId>,
    /// How often a disseminator has started.
    pub streams: usize,
    batches: Vec<Batches>,
    journals: Journals,
    paxos: Paxos,
    awaited: Option<Cue>,
    cued: Option<NodeId>,
}

impl Watch {
    pub fn new(cluster: &Cluster) -> Self {
        let disseminators = cluster.nodes(|member| member.disseminator).len();
        let logs = (0..cluster.logs.len() as u16).map(LogId);
        Self {
            sequencers: cluster.nodes(|member| member.sequencer),
            streams: 0,
            batches: logs.map(|log| Batches::new(log, disseminators)).collect(),
            journals: Journals::new(cluster.members.len()),
            paxos: Paxos::default(),
            awaited: None,
            cued: None,
        }
    }

    fn cue(&mut self, cue: Option<Cue>, node: NodeId) {
        if self
            .awaited
            .take_if(|awaited| Some(*awaited) == cue)
            .is_some()
        {
            self.cued = Some(node);
        }
    }
}

impl World {
    /// Watches for the next such moment, in place of an earlier cue.
    pub fn await_cue(&mut self, cue: Cue) {
        (self.watch.awaited, self.watch.cued) = (Some(cue), None);
    }

    /// Whether the awaited moment has come.
    pub fn is_cued(&self) -> bool {
        self.watch.cued.is_some()
    }

    /// The node at which it came.
    pub fn take_cued(&mut self) -> Option<NodeId> {
        self.watch.cued.take()
    }

    /// The decision of an instance, once any node has told another.
    pub fn decision(&self, instance: u64) -> Option<&Cut> {
        self.watch.paxos.decision(instance)
    }

    /// Whether every other node has flushed which disk this one has.
    pub fn is_known_to_all(&self, node: NodeId) -> bool {
        let disk = self.nodes[node.index()].setup.disk;
        let knows = |peer: NodeId| peer == node || self.watch.journals.knows(peer, node, disk);
        self.node_ids().into_iter().all(knows)
    }

    pub(super) fn watch_message(&mut self, from: NodeId, log: Option<LogId>, message: &Message) {
        self.watch.cue(Cue::of_message(message), from);
        // Nobody may listen to an impostor, and the other checks show it if someone does.
        if !self.nodes[from.index()].impostor {
            let result = match (message, log) {
                (Message::Control(message), _) => self.check_control(from, message),
                (Message::Data(Data::Ack(ack)), Some(log)) => {
                    self.check_vouched(from, log, ack.stream, ack.flushed)
                }
                _ => Ok(()),
            };
            self.note(result);
        }
    }

    fn check_control(&mut self, from: NodeId, message: &Control) -> Result<(), Violation> {
        match message {
            Control::Ack { log, ack } => self.check_vouched(from, *log, ack.stream, ack.flushed)?,
            Control::Votes { marks, .. } => {
                for mark in marks {
                    self.check_vouched(from, mark.log, mark.stream, mark.upto)?;
                }
            }
            Control::Accept { cut, .. } | Control::Decided { cut, .. } => {
                for mark in cut {
                    let stable = self.watch.batches[mark.log.index()].stable(mark.stream);
                    ensure!(
                        mark.upto <= stable,
                        "only stable batches are ordered",
                        "{mark:?} is stable up to {stable}"
                    );
                }
            }
            _ => {}
        }
        let Watch {
            paxos,
            journals,
            sequencers,
            ..
        } = &mut self.watch;
        if let Control::Decided { instance, cut } = message
            && paxos.decision(*instance).is_none()
        {
            journals.check_chosen(sequencers, *instance, cut)?;
        }
        journals.check_said(from, message)?;
        paxos.observe(from, message)
    }

    fn check_vouched(
        &mut self,
        from: NodeId,
        log: LogId,
        stream: StreamId,
        upto: u64,
    ) -> Result<(), Violation> {
        if !self.cluster.member(from).disseminator {
            return Ok(());
        }
        let harmed = self.nodes[from.index()].harmed;
        self.watch.batches[log.index()].check_vouched(from, stream, upto, harmed)
    }

    pub(super) fn watch_change(&mut self, id: CoreId, change: &Change) -> Result<(), Violation> {
        self.watch.cue(Some(Cue::of_change(change)), id.node);
        let core = &self.nodes[id.node.index()].cores[usize::from(id.index)];
        let Change::Write(name, offset, bytes) = change else {
            return Ok(());
        };
        match (name, core.log, core.directory.borrow().files.get(name)) {
            (FileId::Segment(_), Some(log), Some(file))
                if self.cluster.member(id.node).disseminator =>
            {
                let batches = &mut self.watch.batches[log.index()];
                batches.written(id.node, file, *offset, bytes)?;
                self.tally.add(
                    Tally::RetriesInTwoBatches,
                    std::mem::take(&mut batches.repeats),
                );
            }
            (FileId::Journal(_), _, Some(file)) => {
                self.watch.journals.written(id.node, file, *offset, bytes)
            }
            _ => {}
        }
        Ok(())
    }

    /// A core's disk has completed something, or its process has just started.
    pub(super) fn watch_disk(&mut self, id: CoreId, restarted: bool) {
        match self.core(id).log {
            Some(log) => self.watch.batches[log.index()].look_at(id.node),
            None => self.watch.journals.look_at(id.node, restarted),
        }
    }

    pub(super) fn watch_reply(
        &mut self,
        id: CoreId,
        conn: ConnId,
        reply: &ToClient,
    ) -> Result<(), Violation> {
        let (cue, seq, position) = match *reply {
            ToClient::Durable(seq) => (Cue::DurableAck, seq, None),
            ToClient::Outcome {
                seq,
                outcome: Outcome::Appended(at),
                ..
            } => (Cue::OrderedAck, seq, Some(at)),
            _ => return Ok(()),
        };
        self.watch.cue(Some(cue), id.node);
        let client = &self.clients[self.connections[conn.0 as usize].client];
        let Role::Writer(writer) = &client.role else {
            return Ok(());
        };
        let (session, records) = &writer.sent[&seq];
        // The answer to a retry may come after its records were trimmed.
        let trimmed = || {
            let mut statuses = self
                .nodes
                .iter()
                .map(|node| self.replica_status(node.setup.me, client.log));
            statuses.any(|status| {
                status.is_some_and(|status| status.first > position.unwrap_or_default())
            })
        };
        let excused = |node: NodeId| self.nodes[node.index()].harmed || trimmed();
        let result = self.watch.batches[client.log.index()].check_acknowledged(
            (*session, seq),
            records,
            excused,
        );
        self.tally.bump(Tally::Acknowledged);
        result
    }
}
