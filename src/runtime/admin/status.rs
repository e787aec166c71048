//! A node's status and its problems, put together from the cores' snapshots.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::counters::Counter;
use crate::protocol::{OrderingStatus, ReplicaStatus, Time};
use crate::runtime::plan::Plan;
use crate::runtime::shared::Shared;
use crate::runtime::stats::{Board, LanStats, STRANGERS, Snapshot};

/// A core that has posted nothing for this long is stuck, and so is a flush that takes as long.
const STUCK: Duration = Duration::from_secs(5);
/// How long a stranger's datagram stays among the problems.
const MEMORY: Duration = Duration::from_secs(30);
/// A replica with this many batches to apply is catching up.
const BEHIND_BATCHES: u64 = 1024;
pub const NO_LEADER: &str =
    "no leader is known; a majority of the sequencers must be up and reachable";

/// The state of a node. It is also the JSON at `/status` on its admin address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub cluster: String,
    /// The node's name.
    pub node: String,
    /// Its roles, as the cluster file spells them.
    pub roles: Vec<String>,
    /// The leading sequencer, if this node is it or has lately heard from it.
    pub leader: Option<String>,
    /// Whether the node runs, knows a leader, has caught up, and has a disk that works.
    pub healthy: bool,
    /// Whether it is still rebuilding lost state from its peers.
    pub recovering: bool,
    /// `"off"`, `"on"`, or `"lost"` while unicast stands in for it.
    pub multicast: String,
    /// How many Paxos instances it knows to be decided.
    pub decided: u64,
    /// The room left on the file system of its directory.
    pub disk_free_bytes: u64,
    /// What an operator should know, in words. Not all of it makes the node unhealthy.
    pub problems: Vec<String>,
    /// The logs that it holds.
    pub logs: Vec<LogStatus>,
}

/// The state of one log on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogStatus {
    /// The log's name.
    pub name: String,
    /// The first position that is kept.
    pub first: u64,
    /// The next position, as far as this node has applied.
    pub tail: u64,
    /// Batches that are decided, and not yet applied and stored here.
    pub lag_batches: u64,
    /// The size of its segments.
    pub disk_bytes: u64,
    /// Whether the disk has no room for another segment.
    pub disk_full: bool,
}

pub struct LogBoard {
    pub name: String,
    pub board: Arc<Board<ReplicaStatus>>,
}

/// Where a node's state machines post.
pub struct Boards {
    pub ordering: Arc<Board<OrderingStatus>>,
    pub logs: Vec<LogBoard>,
}

/// What the boards show at one moment.
pub struct Report<'a> {
    now: Time,
    pub ordering: Snapshot<OrderingStatus>,
    pub logs: Vec<(&'a str, Snapshot<ReplicaStatus>)>,
}

impl Report<'_> {
    pub fn is_recovering(&self) -> bool {
        self.ordering.status.recovering || self.logs.iter().any(|(_, log)| log.status.recovering)
    }
}

pub struct Problem {
    pub text: String,
    /// What to limit its log lines by. Without one it is not logged.
    pub topic: Option<String>,
    unhealthy: bool,
}

/// Collects the problems of one subject.
struct Findings<'a> {
    problems: &'a mut Vec<Problem>,
    subject: &'a str,
}

impl Findings<'_> {
    /// The node is unhealthy, but that is to be expected now and then.
    fn passing(&mut self, text: String) {
        self.problems.push(Problem {
            text,
            topic: None,
            unhealthy: true,
        });
    }

    /// The node is unhealthy, and needs attention.
    fn fault(&mut self, topic: &str, text: &str) {
        self.add(topic, text, true);
    }

    /// The node works, but something needs attention.
    fn warning(&mut self, topic: &str, text: &str) {
        self.add(topic, text, false);
    }

    fn add(&mut self, topic: &str, text: &str, unhealthy: bool) {
        let (text, topic) = (
            format!("{}: {text}", self.subject),
            format!("{} {topic}", self.subject),
        );
        self.problems.push(Problem {
            text,
            topic: Some(topic),
            unhealthy,
        });
    }

    fn check_station<S>(&mut self, snapshot: &Snapshot<S>, now: Time) {
        if now - snapshot.taken >= STUCK {
            self.fault(
                "stuck",
                "its core has not run for seconds; check its CPU, and for swapping",
            );
        }
        if snapshot.disk.longest_wait >= STUCK {
            let seconds = snapshot.disk.longest_wait.as_secs();
            self.fault(
                "flush",
                &format!("a flush has hung for {seconds} s; check the disk"),
            );
        }
        if snapshot
            .damage_found
            .is_some_and(|when| now - when < MEMORY)
        {
            let count = snapshot.counters.get(Counter::Damage);
            let text = format!(
                "found damaged or missing data ({count} so far), and turns to the peers for it; \
                 check the disk"
            );
            self.warning("damage", &text);
        }
    }

    fn check_strangers(&mut self, lan: &LanStats, kinds: &[(Counter, &str)], now: Time) {
        for (stranger, (_, cause)) in lan.strangers.iter().zip(kinds) {
            if let Some((source, _)) = stranger.filter(|(_, when)| now - *when < MEMORY) {
                self.warning(
                    cause,
                    &format!("dropped datagrams from {source}, since {cause}"),
                );
            }
        }
    }

    fn check_multicast(&mut self, lost: bool) {
        if lost {
            self.warning(
                "multicast",
                "multicast is lost, and unicast stands in; run `htp doctor`",
            );
        }
    }

    fn check_replica(&mut self, status: &ReplicaStatus) {
        if status.disk_full {
            self.fault("full", "the disk is full; trim the log, or free some space");
        }
        if let Some(range) = &status.damaged {
            let (first, last) = (range.start, range.end.0.saturating_sub(1));
            let text = format!(
                "no good copy of positions {first} to {last} was found; \
                 check LAN 1 and start the nodes that are down; if all are up and in reach, \
                 only a trim past them ends this"
            );
            self.fault("lost", &text);
        }
        if status.lag_batches >= BEHIND_BATCHES {
            self.passing(format!(
                "{}: catching up on {} batches",
                self.subject, status.lag_batches
            ));
        }
        self.check_multicast(status.multicast_lost);
    }
}

/// Reads a node's boards, from any thread.
pub struct Monitor {
    pub cluster: String,
    pub node: String,
    pub roles: &'static [&'static str],
    members: Vec<String>,
    multicast: bool,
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
            ordering: self.boards.ordering.read(),
            logs: logs.collect(),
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
        let mut problems = Vec::new();
        let mut findings = Findings {
            problems: &mut problems,
            subject: "ordering",
        };
        if let Some(failure) = self.shared.failure() {
            // The host is told, and it is for the host to log.
            findings.passing(format!("stopped: {failure}"));
            return problems;
        }
        if report.ordering.status.leader.is_none() {
            findings.passing(format!("ordering: {NO_LEADER}"));
        }
        if report.is_recovering() {
            findings.passing("recovering from the peers, which must be up".into());
        }
        findings.check_multicast(report.ordering.status.multicast_lost);
        findings.check_station(&report.ordering, report.now);
        findings.check_strangers(&report.ordering.lan, &STRANGERS, report.now);
        // A replica also distrusts a good peer, until the ordering core has flushed its disk id.
        let [on_lan_1 @ .., _untrusted] = &STRANGERS;
        for (name, snapshot) in &report.logs {
            let mut findings = Findings {
                problems: &mut problems,
                subject: &format!("log {name}"),
            };
            findings.check_replica(&snapshot.status);
            findings.check_station(snapshot, report.now);
            findings.check_strangers(&snapshot.lan, on_lan_1, report.now);
        }
        problems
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
                first: status.first.0,
                tail: status.tail.0,
                lag_batches: status.lag_batches,
                disk_bytes: status.disk_bytes,
                disk_full: status.disk_full,
            });
        let free = nix::sys::statvfs::statvfs(&self.dir);
        Status {
            cluster: self.cluster.clone(),
            node: self.node.clone(),
            roles: self.roles.iter().map(|role| (*role).into()).collect(),
            leader: self.leader(report).map(String::from),
            healthy: !problems.iter().any(|problem| problem.unhealthy),
            recovering: report.is_recovering(),
            multicast: match (self.multicast, lost) {
                (false, _) => "off",
                (true, false) => "on",
                (true, true) => "lost",
            }
            .into(),
            decided: report.ordering.status.decided,
            disk_free_bytes: free.map_or(0, |it| it.blocks_available() * it.fragment_size()),
            problems: problems.into_iter().map(|problem| problem.text).collect(),
            logs: logs.collect(),
        }
    }
}
