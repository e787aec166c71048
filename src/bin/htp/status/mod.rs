//! `htp status`: asks every node how it is, and puts the answers side by side.

mod table;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use ht_paxos::Status;
use ht_paxos::admin::{ClusterInfo, LogInfo, MemberInfo};
use ht_paxos::config::Role;
use serde::Serialize;

use crate::access::Access;
use crate::args::StatusArgs;
use crate::peers;
use crate::probe::{Prober, Tries};
use crate::terminal::{note, output};

/// The whole cluster, and the shape of `--json`.
#[derive(Serialize)]
struct Report<'a> {
    cluster: &'a str,
    leader: Option<&'a str>,
    /// The number of the membership. Without one, the nodes and logs are those of the cluster file.
    membership: Option<u32>,
    /// Whether a node is awaited or a log is moving.
    changing: bool,
    nodes: Vec<NodeReport<'a>>,
    logs: Vec<&'a LogInfo>,
}

#[derive(Serialize)]
struct NodeReport<'a> {
    name: &'a str,
    up: bool,
    healthy: bool,
    /// Whether it has been added, and has not joined yet.
    awaited: bool,
    roles: &'a [Role],
    /// Records behind the node that is furthest ahead, over all logs that this one holds.
    lag: Option<u64>,
    /// The node's own account, as at `/status`.
    status: Option<Status>,
    /// Why there is no `status`.
    error: Option<String>,
}

pub fn run(access: &Access, args: &StatusArgs) -> Result<()> {
    let cluster = access.cluster(args.timeout)?;
    if let Some(log) = &args.log {
        cluster.log(log)?;
    }
    let report = Report::gather(&cluster, args);
    if args.json {
        output(serde_json::to_string(&report)? + "\n")?;
    } else {
        output(table::render(&report))?;
        report.remarks().iter().for_each(|remark| note!("{remark}"));
    }
    ensure!(
        report.nodes.iter().any(|node| node.up),
        "no node of {} answers",
        report.cluster
    );
    Ok(())
}

impl<'a> NodeReport<'a> {
    fn ask(cluster: &str, node: &'a MemberInfo, timeout: Duration) -> Self {
        let status = peers::fetch_status(cluster, node, timeout);
        let answers_probe = || {
            let control = node.control.as_ref().and_then(|it| it.resolve().ok());
            let prober = control.and_then(|control| Prober::new(None, control).ok());
            prober.is_some_and(|prober| {
                prober.reaches(&node.name, prober.min_packet_bytes(), Tries::Many)
                    || prober.demanded_key().is_some()
            })
        };
        NodeReport {
            name: &node.name,
            up: status.is_ok() || (node.admin.is_none() && answers_probe()),
            healthy: status.as_ref().is_ok_and(|status| status.healthy),
            awaited: node.is_awaited,
            roles: &node.roles,
            lag: None,
            error: status.as_ref().err().map(|error| format!("{error:#}")),
            status: status.ok(),
        }
    }
}

impl<'a> Report<'a> {
    fn gather(cluster: &'a ClusterInfo, args: &StatusArgs) -> Self {
        let nodes = peers::ask_each(&cluster.members, |node| {
            NodeReport::ask(&cluster.name, node, args.timeout)
        });
        let is_shown = |log: &&LogInfo| args.log.as_ref().is_none_or(|only| log.name == *only);
        let mut report = Report {
            cluster: &cluster.name,
            leader: None,
            membership: cluster.number,
            changing: nodes.iter().any(|node| node.awaited)
                || cluster.logs.iter().any(|log| log.moving_to.is_some()),
            nodes,
            logs: cluster.logs.iter().filter(is_shown).collect(),
        };
        if let Some(only) = &args.log {
            for status in report
                .nodes
                .iter_mut()
                .filter_map(|node| node.status.as_mut())
            {
                status.logs.retain(|log| log.name == *only);
            }
        }
        report.leader = report.find_leader();
        for index in 0..report.nodes.len() {
            report.nodes[index].lag = report.lag(&report.nodes[index]);
        }
        report
    }

    fn statuses(&self) -> impl Iterator<Item = &Status> {
        self.nodes.iter().filter_map(|node| node.status.as_ref())
    }

    /// The leader that most nodes name, among those that are up and do not deny it. For a moment
    /// after an election, some still name the old one.
    fn find_leader(&self) -> Option<&'a str> {
        let names = |status: &Status, name| status.leader.as_deref() == Some(name);
        self.nodes
            .iter()
            .filter(|node| node.up && node.status.as_ref().is_none_or(|own| names(own, node.name)))
            .map(|node| {
                (
                    self.statuses()
                        .filter(|status| names(status, node.name))
                        .count(),
                    node.name,
                )
            })
            .filter(|&(followers, _)| followers > 0)
            .max()
            .map(|(_, name)| name)
    }

    fn lag(&self, node: &NodeReport) -> Option<u64> {
        let lags = node.status.as_ref()?.logs.iter().map(|own| {
            let copies = self.statuses().flat_map(|status| &status.logs);
            let tails = copies
                .filter(|copy| copy.name == own.name)
                .map(|copy| copy.tail.0);
            tails.fold(own.tail.0, u64::max) - own.tail.0
        });
        lags.reduce(u64::saturating_add)
    }

    /// What an operator should know beyond the table.
    fn remarks(&self) -> Vec<String> {
        let mut remarks = Vec::new();
        for NodeReport {
            name,
            status,
            error,
            ..
        } in &self.nodes
        {
            remarks.extend(
                error
                    .iter()
                    .map(|error| format!("{name}: no status: {error}")),
            );
            let Some(status) = status else { continue };
            remarks.extend(
                status
                    .problems
                    .iter()
                    .map(|problem| format!("{name}: {problem}")),
            );
        }
        for role in [Role::Disseminator, Role::Sequencer] {
            let members = || self.nodes.iter().filter(|node| node.roles.contains(&role));
            let (up, all) = (members().filter(|node| node.up).count(), members().count());
            if up <= all / 2 {
                remarks.push(format!("{up} of {all} {role}s up: appends need a majority"));
            }
        }
        let awaited = self.nodes.iter().filter(|node| node.awaited);
        remarks.extend(awaited.map(|node| {
            format!(
                "{}: added, and has not joined yet; run `htp join` and `htp serve` for it, or take \
                 it out of the cluster file and run `htp apply`",
                node.name
            )
        }));
        remarks.extend(self.remarks_on_logs());
        remarks
    }

    /// Logs that are in the same state share a line, since there may be thousands.
    fn remarks_on_logs(&self) -> Vec<String> {
        const NAMED: usize = 5;
        let is_up = |name: &&String| self.nodes.iter().any(|it| it.up && it.name == *name);
        let mut logs_by_state = BTreeMap::<String, Vec<&str>>::new();
        for log in &self.logs {
            let (up, all) = (
                log.replicas.iter().filter(is_up).count(),
                log.replicas.len(),
            );
            let replicas = log.replicas.join(", ");
            let moving = (log.moving_to.as_ref())
                .map(|to| format!("moving from {replicas} to {}", to.join(", ")));
            let stuck = (up <= all / 2).then(|| {
                format!("no majority, with {up} of {all} replicas up ({replicas}); appends wait")
            });
            for state in moving.into_iter().chain(stuck) {
                logs_by_state.entry(state).or_default().push(&log.name);
            }
        }
        let line = |(state, logs): (String, Vec<&str>)| match logs.len() {
            1 => format!("log {}: {state}", logs[0]),
            ..=NAMED => format!("logs {}: {state}", logs.join(", ")),
            all => format!(
                "logs {} and {} more: {state}",
                logs[..NAMED].join(", "),
                all - NAMED
            ),
        };
        logs_by_state.into_iter().map(line).collect()
    }
}
