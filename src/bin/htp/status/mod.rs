//! `htp status`: asks every node how it is, and puts the answers side by side.

mod table;

use std::time::Duration;

use anyhow::{Result, ensure};
use ht_paxos::config::{NodeConfig, Role};
use ht_paxos::{Config, Status};
use serde::Serialize;

use crate::args::StatusArgs;
use crate::peers;
use crate::probe::{Prober, Tries};
use crate::terminal::{note, output};

/// The whole cluster, and the shape of `--json`.
#[derive(Serialize)]
struct Report<'a> {
    cluster: &'a str,
    leader: Option<&'a str>,
    nodes: Vec<NodeReport<'a>>,
}

#[derive(Serialize)]
struct NodeReport<'a> {
    name: &'a str,
    up: bool,
    healthy: bool,
    roles: &'static [Role],
    /// Records behind the node that is furthest ahead, over all logs that this one holds.
    lag: Option<u64>,
    /// The node's own account, as at `/status`.
    status: Option<Status>,
    /// Why there is no `status`.
    error: Option<String>,
}

pub fn run(config: &Config, args: &StatusArgs) -> Result<()> {
    if let Some(log) = &args.log {
        config.log(log)?;
    }
    let report = Report::gather(config, args);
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
    fn ask(config: &Config, node: &'a NodeConfig, timeout: Duration) -> Self {
        let status = peers::fetch_status(config, node, timeout);
        let answers_probe = || {
            let prober = node
                .control
                .resolve()
                .and_then(|control| Prober::new(None, control));
            prober.is_ok_and(|prober| {
                prober.reaches(&node.name, prober.min_packet_bytes(), Tries::Many)
            })
        };
        NodeReport {
            name: &node.name,
            up: status.is_ok() || (node.admin.is_none() && answers_probe()),
            healthy: status.as_ref().is_ok_and(|status| status.healthy),
            roles: node.roles(),
            lag: None,
            error: status.as_ref().err().map(|error| format!("{error:#}")),
            status: status.ok(),
        }
    }
}

impl<'a> Report<'a> {
    fn gather(config: &'a Config, args: &StatusArgs) -> Self {
        let nodes = peers::ask_each(config.nodes(), |node| {
            NodeReport::ask(config, node, args.timeout)
        });
        let mut report = Report {
            cluster: config.cluster(),
            leader: None,
            nodes,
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
        remarks
    }
}
