//! Which change a leader proposes: those that clients ask for, and those that are due by themselves.
//!
//! It admits a node that was awaited, and takes each move through its stages as the replicas report.
//! Nothing here is kept on disk, since reports repeat.

use std::collections::BTreeMap;
use std::time::Duration;

use super::post::Post;
use super::roll::Roll;
use crate::membership::{Change, LogSpec, Membership, Standing};
use crate::protocol::Time;
use crate::protocol::time::ms;
use crate::wire::admin::{Outlook, Proposal};
use crate::wire::message::MoveReport;
use crate::wire::{LogId, NodeId, encoded_len};

/// For this long the end of a move waits for every voter that is up, and then only for a quorum.
const GRACE: Duration = ms(1000);
/// A joint stage needs both sets, so one that lasts this long is given up in favour of the old set. The
/// time doubles with each retreat, in case the disks are merely slow.
const JOINT_TIMEOUT: Duration = ms(3000);
const MAX_DOUBLINGS: u32 = 5;
/// The most bytes that an id takes in a list.
const ID_BYTES: usize = 3;

struct Watched {
    epoch: u32,
    since: Time,
    reports: BTreeMap<NodeId, MoveReport>,
    retreats: u32,
}

#[derive(Default)]
pub struct Steward {
    awaited: Vec<NodeId>,
    moves: BTreeMap<LogId, Watched>,
    /// Something has been heard that may make a change due.
    has_news: bool,
}

impl Steward {
    pub fn reconfigure(&mut self, now: Time, membership: &Membership) {
        self.awaited = membership.nodes(|member| member.standing == Standing::Awaited);
        let mut before = std::mem::take(&mut self.moves);
        for (id, log) in membership.logs() {
            let Some(moving) = &log.moving else { continue };
            let watched = match before.remove(id) {
                Some(watched) if watched.epoch == log.epoch => watched,
                earlier => Watched {
                    epoch: log.epoch,
                    since: now,
                    reports: BTreeMap::new(),
                    retreats: earlier.map_or(0, |it| it.retreats + u32::from(!moving.is_joint)),
                },
            };
            self.moves.insert(*id, watched);
        }
        self.has_news = true;
    }

    pub fn note_news(&mut self) {
        self.has_news = true;
    }

    pub fn handle_report(&mut self, from: NodeId, log: LogId, report: MoveReport) {
        if let Some(watched) = self
            .moves
            .get_mut(&log)
            .filter(|it| it.epoch == report.epoch)
        {
            watched.reports.insert(from, report);
            self.has_news = true;
        }
    }

    /// A node has come back, perhaps without what it had reported.
    pub fn forget(&mut self, node: NodeId) {
        for watched in self.moves.values_mut() {
            watched.reports.remove(&node);
        }
    }

    /// The change that is due by itself, if any.
    pub fn due(&mut self, now: Time, roll: &Roll, post: &Post) -> Option<Change> {
        if !std::mem::take(&mut self.has_news) {
            return None;
        }
        let admit = |node: &NodeId| Some(Change::Admit(*node, roll.disk(now, *node)?));
        let is_up = |node| roll.is_up(now, node);
        let pick = |test: &dyn Fn(&Watched, &LogSpec) -> bool| {
            let due = self
                .moves
                .iter()
                .filter(|(id, it)| test(it, &post.membership.logs()[id]));
            let logs = due
                .map(|(id, _)| *id)
                .take(post.change_bytes() / ID_BYTES - 1);
            Some(Vec::from_iter(logs)).filter(|logs| !logs.is_empty())
        };
        let may_advance = |it: &Watched, log: &LogSpec| it.may_advance(now, log, &is_up);
        let is_heard = |node| roll.is_young(now) || roll.is_heard(now, node);
        (pick(&may_advance).map(Change::Advance))
            .or_else(|| pick(&|it, log| it.has_stalled(now, log, &is_heard)).map(Change::Retreat))
            .or_else(|| self.awaited.iter().find_map(admit))
    }

    /// What the leader tells a client, and the change to make for it, if that is allowed.
    pub fn consult(
        &self,
        now: Time,
        proposal: Option<Proposal>,
        roll: &Roll,
        post: &Post,
    ) -> (Outlook, Option<Change>) {
        let membership = &post.membership;
        let is_up = |node| roll.is_up(now, node);
        let is_allowed = |change: &Change| {
            let next = membership.changed(change, membership.since() + 1);
            !change.is_leaders_own()
                && encoded_len(change) <= post.change_bytes()
                && next.is_ok_and(|next| membership.check_reachable(&next, is_up).is_ok())
        };
        let change = proposal
            .filter(|it| it.number == membership.number())
            .map(|it| it.change);
        let is_refused = change.as_ref().is_some_and(|change| !is_allowed(change));
        let mut down = membership.nodes(|_| true);
        down.retain(|node| !is_up(*node));
        down.truncate(post.list_bytes() / ID_BYTES);
        let mut outlook = Outlook {
            number: membership.number(),
            down,
            is_refused,
            ..Outlook::default()
        };
        for (id, watched) in &self.moves {
            let goal = membership.logs()[id].goal();
            for (_, report) in watched
                .reports
                .iter()
                .filter(|(node, _)| goal.contains(**node))
            {
                outlook.copied_batches = outlook.copied_batches.saturating_add(report.copied);
                outlook.total_batches = outlook.total_batches.saturating_add(report.total);
            }
        }
        (outlook, change.filter(|_| !is_refused))
    }
}

impl Watched {
    fn may_advance(&self, now: Time, log: &LogSpec, is_up: &impl Fn(NodeId) -> bool) -> bool {
        let Some(moving) = &log.moving else {
            return false;
        };
        let (old, new) = (&log.voters, &moving.to);
        let is_whole = |node| self.reports.get(&node).is_some_and(|it| it.is_whole);
        if !moving.is_joint {
            let is_ready = |node| is_whole(node) && is_up(node);
            let mut newcomers = new.ids().iter().filter(|node| !old.contains(**node));
            return newcomers.all(|node| is_ready(*node))
                && new.is_quorum(is_ready)
                && old.is_quorum(is_up);
        }
        let is_drained = |node| self.reports.get(&node).is_some_and(|it| it.is_drained);
        let is_unanimous = old
            .ids()
            .iter()
            .all(|node| is_drained(*node) || !is_up(*node))
            && new
                .ids()
                .iter()
                .all(|node| is_whole(*node) || !is_up(*node));
        old.is_quorum(is_drained)
            && new.is_quorum(is_whole)
            && (is_unanimous || now - self.since >= GRACE)
    }

    fn has_stalled(&self, now: Time, log: &LogSpec, is_heard: &impl Fn(NodeId) -> bool) -> bool {
        let timeout = JOINT_TIMEOUT * (1 << self.retreats.min(MAX_DOUBLINGS));
        let joint = log.moving.as_ref().filter(|it| it.is_joint);
        joint.is_some_and(|moving| now - self.since >= timeout || !moving.to.is_quorum(is_heard))
    }
}
