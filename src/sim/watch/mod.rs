//! The checkers that watch a running world: its wire, its disks and its cores' memory.

mod batches;
mod checkpoints;
mod cue;
mod journal;
mod memberships;
mod memory;
mod paxos;

use std::sync::Arc;

use batches::Batches;
use checkpoints::Checkpoints;
pub use cue::Cue;
use journal::{Amnesia, Journals, UNMARKED};
use paxos::Paxos;

use super::client::Role;
use super::copies::Backup;
use super::disk::Change;
use super::events::CoreId;
use super::history::{Violation, ensure};
use super::net::Message;
use super::node::{Machine, name};
use super::tally::Tally;
use super::world::World;
use crate::counters::Counter;
use crate::membership::{LogSpec, Membership};
use crate::protocol::ConnId;
use crate::sim::Cluster;
use crate::storage::FileId;
use crate::wire::Instance;
use crate::wire::client::ToClient;
use crate::wire::datagram::{Sender, Speaker, Stage};
use crate::wire::intro::Start;
use crate::wire::message::{Control, Cut, Data};
use crate::wire::request::Outcome;
use crate::wire::{Format, LogId, NodeId, StreamId};

pub(super) struct Watch {
    /// Every membership that any node has had, by number.
    pub memberships: Vec<Arc<Membership>>,
    /// How often a disseminator has started.
    pub streams: usize,
    /// A script has made a replica deliver something else than its peers.
    pub expects_divergence: bool,
    batches: Vec<Batches>,
    journals: Journals,
    checkpoints: Checkpoints,
    paxos: Paxos,
    /// The moment that is waited for, and the node at which it must come, if that matters.
    awaited: Option<(Cue, Option<NodeId>)>,
    cued: Option<NodeId>,
}

impl Watch {
    pub fn new(cluster: &Cluster) -> Self {
        let batches = |(id, log): (&LogId, &LogSpec)| Batches::new(*id, log.voters.clone());
        Self {
            memberships: vec![cluster.membership.clone()],
            streams: 0,
            expects_divergence: false,
            batches: cluster.logs().iter().map(batches).collect(),
            journals: Journals::new(cluster.members().len()),
            checkpoints: Checkpoints::default(),
            paxos: Paxos::default(),
            awaited: None,
            cued: None,
        }
    }

    pub fn add_node(&mut self) {
        self.journals.add_node();
    }

    fn cue(&mut self, cue: Option<Cue>, node: NodeId) {
        if self
            .awaited
            .take_if(|(awaited, at)| Some(*awaited) == cue && at.is_none_or(|at| at == node))
            .is_some()
        {
            self.cued = Some(node);
        }
    }
}

impl World {
    /// Watches for the next such moment, in place of an earlier cue.
    pub fn await_cue(&mut self, cue: Cue) {
        (self.watch.awaited, self.watch.cued) = (Some((cue, None)), None);
    }

    /// Likewise, at one node.
    pub fn await_cue_at(&mut self, cue: Cue, node: NodeId) {
        (self.watch.awaited, self.watch.cued) = (Some((cue, Some(node))), None);
    }

    /// Whether the awaited moment has come.
    pub fn is_cued(&self) -> bool {
        self.watch.cued.is_some()
    }

    pub(super) fn cue(&mut self, cue: Cue, node: NodeId) {
        self.watch.cue(Some(cue), node);
    }

    /// The node at which it came.
    pub fn take_cued(&mut self) -> Option<NodeId> {
        self.watch.cued.take()
    }

    /// The decision of an instance, once any node has told another.
    pub fn decision(&self, instance: Instance) -> Option<&Cut> {
        self.watch.paxos.decision(instance)
    }

    /// Whether every other node has flushed which disk this one has.
    pub fn is_known_to_all(&self, node: NodeId) -> bool {
        let disk = self.nodes[node.index()].setup.disk;
        let knows = |peer: NodeId| peer == node || self.watch.journals.knows(peer, node, disk);
        self.node_ids().into_iter().all(knows)
    }

    /// Whether every other node has flushed a later start of the node, or later progress, than the
    /// backup holds.
    pub fn is_outdated_to_all(&self, backup: &Backup) -> bool {
        let rank = |start: Start| (start.generation, start.number, start.progress);
        let knows_better = |peer: NodeId| {
            let known = self.watch.journals.peer_start(peer, backup.node);
            peer == backup.node || known.map(rank) > backup.start.map(rank)
        };
        backup.start.is_some() && self.node_ids().into_iter().all(knows_better)
    }

    pub(super) fn own_start(&self, node: NodeId) -> Option<Start> {
        self.watch.journals.own_start(node)
    }

    pub(super) fn watch_replacement(&mut self, node: NodeId) {
        self.watch.journals.note_replaced(node);
    }

    pub(super) fn watch_header(&mut self, from: NodeId, sender: &Sender) {
        let claims = matches!(sender.speaker, Speaker::Start(_)) || sender.stage >= Stage::Marked;
        if claims && self.marked_format(from) != Format::Two {
            let (rule, detail) = (UNMARKED, format!("n{} sends {sender:?}", from.0));
            self.note(Err(Violation { rule, detail }));
        }
    }

    pub(super) fn watch_message(&mut self, from: NodeId, sender: &Sender, message: &Message) {
        self.watch.cue(Cue::of_message(message), from);
        // Nobody may listen to an impostor, and the other checks show it if someone does.
        if !self.nodes[from.index()].impostor {
            let result = match (message, sender.log) {
                (Message::Control(message), _) => self.check_control(from, sender, message),
                (Message::Data(Data::Ack(ack)), Some(log)) => {
                    self.check_vouched(from, log, ack.stream, ack.flushed)
                }
                _ => Ok(()),
            };
            self.note(result);
        }
    }

    fn check_control(
        &mut self,
        from: NodeId,
        sender: &Sender,
        message: &Control,
    ) -> Result<(), Violation> {
        match message {
            Control::Ack { log, ack } | Control::AckIn { log, ack, .. } => {
                self.check_vouched(from, *log, ack.stream, ack.flushed)?
            }
            Control::Votes { marks, .. } => {
                for mark in marks {
                    self.check_vouched(from, mark.log, mark.stream, mark.upto)?;
                }
            }
            Control::Accept { instance, cut, .. } | Control::Decided { instance, cut } => {
                let is_decided = matches!(message, Control::Decided { .. });
                self.check_cut(sender.configuration, *instance, cut, is_decided)?;
            }
            Control::Marks {
                log,
                from,
                next,
                marks,
            } => self.check_marks(*log, *from..*next, marks)?,
            _ => {}
        }
        let Watch {
            paxos,
            journals,
            checkpoints,
            memberships,
            ..
        } = &mut self.watch;
        let sequencers = memberships[sender.configuration as usize]
            .sequencers()
            .ids();
        match *message {
            Control::Accept {
                ballot,
                instance,
                ref cut,
                ..
            } => {
                let rivals = paxos.rivals(instance, ballot, cut);
                journals.check_proposal(sequencers, (instance, ballot), rivals)?;
            }
            Control::Decided { instance, ref cut } if paxos.decision(instance).is_none() => {
                // The only sequencer sends no proposal, so its ballot is not known here.
                let ballot = paxos.last_ballot_of(from, instance).unwrap_or_default();
                let deciders = memberships::deciding(memberships, instance).sequencers();
                journals.check_chosen(deciders.ids(), (instance, ballot), cut)?;
            }
            _ => {}
        }
        journals.check_said(sequencers, from, message)?;
        let is_format_1 = matches!(sender.speaker, Speaker::Disk(_));
        checkpoints.check_said(&memberships[0], from, is_format_1, message)?;
        paxos.observe(from, message)
    }

    fn check_vouched(
        &mut self,
        from: NodeId,
        log: LogId,
        stream: StreamId,
        upto: u64,
    ) -> Result<(), Violation> {
        let harmed = self.nodes[from.index()].harmed;
        self.watch.batches[log.index()].check_vouched(from, stream, upto, harmed)
    }

    pub(super) fn watch_change(&mut self, id: CoreId, change: &Change) -> Result<(), Violation> {
        self.watch.cue(Some(Cue::of_change(change)), id.node);
        let core = &self.nodes[id.node.index()].cores[usize::from(id.index)];
        let Change::Write(name, offset, bytes) = change else {
            return Ok(());
        };
        let directory = core.directory.borrow();
        match (name, core.log, directory.files.get(name)) {
            (FileId::Segment(_), Some(log), Some(file)) => {
                let batches = &mut self.watch.batches[log.index()];
                batches.written(id.node, file, *offset, bytes)?;
                self.tally.add(
                    Tally::RetriesInTwoBatches,
                    std::mem::take(&mut batches.repeats),
                );
            }
            (FileId::Journal(_), _, Some(file)) if !self.nodes[id.node.index()].impostor => {
                let journals = &mut self.watch.journals;
                if *offset > 0 {
                    journals.check_one_snapshot(id.node, &directory, file)?;
                }
                journals.written(id.node, file, *offset, bytes);
            }
            (FileId::Checkpoint(copy), Some(log), Some(file)) => {
                let checkpoints = &mut self.watch.checkpoints;
                checkpoints.written(id.node, log, *copy, file, bytes);
            }
            _ => {}
        }
        Ok(())
    }

    /// A core's disk has completed something, or its process has just started.
    pub(super) fn watch_disk(&mut self, id: CoreId, restarted: bool) -> Result<(), Violation> {
        let (node, log) = (id.node, self.core(id).log);
        let watch = &mut self.watch;
        if let Some(log) = log {
            watch.batches[log.index()].look_at(node);
            let completed = watch.checkpoints.look_at(node, log);
            watch.cue(completed.then_some(Cue::CheckpointDone), node);
        } else {
            let amnesia =
                watch
                    .journals
                    .look_at(node, restarted, &watch.paxos, &watch.memberships)?;
            let is_marked = self.nodes[node.index()].setup.format == Format::Two;
            watch.journals.check_format(node, is_marked)?;
            for (log, below) in watch.journals.take_reported(node) {
                watch
                    .checkpoints
                    .check_reported(&watch.memberships, log, below)?;
            }
            match amnesia {
                Some(Amnesia::Began) => watch.paxos.release(node),
                Some(Amnesia::Ended) => {
                    self.tally.bump(Tally::Rejoins);
                    watch.cue(Some(Cue::Rejoined), node);
                }
                None => {}
            }
        }
        Ok(())
    }

    /// A node's process has just read its directory.
    pub(super) fn watch_start(&self, id: NodeId) -> Result<(), Violation> {
        let node = &self.nodes[id.index()];
        // Damage to both copies of the journal's last write cannot be told from a torn write.
        if let (Some(Machine::Ordering(core)), false) = (&node.cores[0].machine, node.harmed)
            && let Some(state) = core.acceptor_state()
        {
            self.watch.paxos.check_remembered(id, state)?;
        }
        Ok(())
    }

    /// A core has been polled. Repair would hide a bug that loses or misplaces stored bytes, so it
    /// is a violation already that the core finds damage which no fault has done.
    pub(super) fn watch_counters(&mut self, id: CoreId) -> Result<(), Violation> {
        let node = &mut self.nodes[id.node.index()];
        let core = &mut node.cores[usize::from(id.index)];
        let Some(Machine::Replica(replica)) = &core.machine else {
            return Ok(());
        };
        let renewed = replica.counters().get(Counter::StreamsRenewed);
        self.watch.streams +=
            (renewed - std::mem::replace(&mut core.streams_renewed, renewed)) as usize;
        ensure!(
            replica.counters().get(Counter::Differences) == 0 || self.watch.expects_divergence,
            "replicas deliver the same",
            "{} has found a peer that differs",
            name(id.node, core.log)
        );
        let is_sound = replica.counters().get(Counter::Damage) == core.damage;
        let rule = "only faults cause damage";
        ensure!(
            is_sound || node.harmed || node.misread,
            rule,
            "{} has found some",
            name(id.node, core.log)
        );
        Ok(())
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
                .map(|node| self.replica_status(node.id, client.log));
            statuses.any(|status| {
                status.is_some_and(|status| status.first > position.unwrap_or_default())
            })
        };
        let excused = |node: NodeId| self.nodes[node.index()].harmed || trimmed();
        let Some(Machine::Replica(replica)) =
            &self.nodes[id.node.index()].cores[usize::from(id.index)].machine
        else {
            unreachable!("only a replica replies");
        };
        let (request, log) = ((*session, seq), client.log);
        let result = self.watch.batches[log.index()].check_acknowledged(
            request,
            records,
            replica.epoch(),
            excused,
        );
        // A lone node tells nobody of its decisions, so they cannot be seen.
        if position.is_none() && self.nodes.len() > 1 {
            self.watch.batches[log.index()].note_durable(request);
        }
        self.tally.bump(Tally::Acknowledged);
        result
    }
}
