//! Puts a node's status together from its cores' snapshots.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::network::PacketSize;
use super::problems::{self, Problem};
use super::status::{LogStatus, MulticastStatus, Status};
use crate::config::Role;
use crate::protocol::{OrderingStatus, ReplicaStatus, Time};
use crate::runtime::interfaces::{Trouble, Troubles};
use crate::runtime::plan::Plan;
use crate::runtime::shared::Shared;
use crate::runtime::stats::{Board, Snapshot};
use crate::wire::Format;

pub struct LogBoard {
    pub name: String,
    pub board: Arc<Board<ReplicaStatus>>,
}

/// Where a node's threads post.
pub struct Boards {
    pub ordering: Arc<Board<OrderingStatus>>,
    pub logs: Vec<LogBoard>,
    pub interfaces: Troubles,
}

/// What the boards show at one moment.
pub struct Report<'a> {
    pub now: Time,
    /// The name of each node, by id.
    pub members: &'a [String],
    pub ordering: Snapshot<OrderingStatus>,
    pub logs: Vec<(&'a str, Snapshot<ReplicaStatus>)>,
    pub interfaces: Vec<(IpAddr, Trouble)>,
    pub packet: PacketSize,
}

impl Report<'_> {
    pub fn is_recovering(&self) -> bool {
        self.ordering.status.recovering || self.logs.iter().any(|(_, log)| log.status.recovering)
    }
}

/// Reads a node's boards, from any thread.
pub struct Monitor {
    pub cluster: String,
    pub node: String,
    pub roles: &'static [Role],
    members: Vec<String>,
    multicast: bool,
    packet: PacketSize,
    dir: PathBuf,
    boards: Boards,
    shared: Arc<Shared>,
}

impl Monitor {
    pub fn new(plan: &Plan<'_>, boards: Boards, shared: Arc<Shared>) -> Self {
        Self {
            cluster: plan.config.cluster().into(),
            node: plan.node.name.clone(),
            roles: plan.node.roles(),
            members: plan
                .config
                .nodes()
                .iter()
                .map(|node| node.name.clone())
                .collect(),
            multicast: plan.config.multicast().is_some(),
            packet: PacketSize {
                mtu: plan.config.tuning().mtu.into(),
                header_bytes: plan.header_bytes(),
            },
            dir: plan.node.dir.clone(),
            boards,
            shared,
        }
    }

    pub fn report(&self) -> Report<'_> {
        let logs = self
            .boards
            .logs
            .iter()
            .map(|log| (log.name.as_str(), log.board.read()));
        Report {
            now: self.shared.now(),
            members: &self.members,
            ordering: self.boards.ordering.read(),
            logs: logs.collect(),
            interfaces: self.boards.interfaces.read(),
            packet: self.packet,
        }
    }

    pub fn leader(&self, report: &Report<'_>) -> Option<&str> {
        let leader = report
            .ordering
            .status
            .leader
            .filter(|_| !self.shared.is_stopping())?;
        self.members.get(leader.index()).map(String::as_str)
    }

    pub fn problems(&self, report: &Report<'_>) -> Vec<Problem> {
        problems::find(report, self.shared.failure())
    }

    pub fn status(&self) -> Status {
        self.summarize(&self.report())
    }

    pub fn summarize(&self, report: &Report<'_>) -> Status {
        let problems = self.problems(report);
        let lost = report.ordering.status.multicast_lost
            || report.logs.iter().any(|(_, log)| log.status.multicast_lost);
        let logs = report
            .logs
            .iter()
            .map(|(name, Snapshot { status, .. })| LogStatus {
                name: (*name).into(),
                first: status.first,
                tail: status.tail,
                lag_batches: status.lag_batches,
                disk_bytes: status.disk_bytes,
                disk_full: status.disk_full,
            });
        let free = nix::sys::statvfs::statvfs(&self.dir);
        Status {
            cluster: self.cluster.clone(),
            node: self.node.clone(),
            roles: self.roles.into(),
            leader: self.leader(report).map(String::from),
            healthy: !problems.iter().any(|problem| problem.unhealthy),
            recovering: report.is_recovering(),
            format: report.ordering.status.format.map(Format::number),
            multicast: match (self.multicast, lost) {
                (false, _) => MulticastStatus::Off,
                (true, false) => MulticastStatus::On,
                (true, true) => MulticastStatus::Lost,
            },
            disk_free_bytes: free.map_or(0, |it| it.blocks_available() * it.fragment_size()),
            problems: problems.into_iter().map(|problem| problem.text).collect(),
            logs: logs.collect(),
        }
    }
}
