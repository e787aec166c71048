//! From the cluster file to what one node runs: the protocol's view, its files and its threads.

use std::path::PathBuf;
use std::sync::Arc;

use super::identity::Identity;
use super::{NodeError, directory};
use crate::config::{Config, NodeConfig};
use crate::protocol::{Cluster, Limits, LogSpec, Member, Membership, Setup};
use crate::wire::{LogId, NodeId, StartId};

const IPV4_UDP_HEADER_BYTES: usize = 28;
const IPV6_UDP_HEADER_BYTES: usize = 48;

/// One node of a cluster file.
pub struct Plan<'a> {
    pub config: &'a Config,
    pub node: &'a NodeConfig,
    pub me: NodeId,
    /// Whether its datagrams need room for the longer header.
    pub ipv6: bool,
}

/// What one thread runs.
#[derive(Debug, PartialEq, Eq)]
pub struct Duty {
    pub cpu: Option<usize>,
    pub logs: Vec<LogId>,
    pub ordering: bool,
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config, name: &str) -> Result<Self, NodeError> {
        let node = config.node(name)?;
        let me = NodeId(
            config
                .nodes()
                .partition_point(|other| other.name < node.name) as u16,
        );
        Ok(Self {
            config,
            node,
            me,
            ipv6: false,
        })
    }

    /// The logs that the node holds.
    pub fn logs(&self) -> Vec<LogId> {
        self.logs_of(self.node)
    }

    pub fn log_name(&self, log: LogId) -> &'a str {
        &self.config.logs()[log.index()].name
    }

    /// The directory of a log, or with `None` of the journal.
    pub fn place(&self, log: Option<LogId>) -> PathBuf {
        directory::place(&self.node.dir, log.map(|log| self.log_name(log)))
    }

    /// The journal's directory, and each log's.
    pub fn places(&self) -> impl Iterator<Item = (Option<LogId>, PathBuf)> {
        let logs = self.logs().into_iter().map(Some);
        std::iter::once(None)
            .chain(logs)
            .map(|log| (log, self.place(log)))
    }

    /// How much of a packet of `mtu` bytes is not the datagram's.
    pub fn header_bytes(&self) -> usize {
        if self.ipv6 {
            IPV6_UDP_HEADER_BYTES
        } else {
            IPV4_UDP_HEADER_BYTES
        }
    }

    /// The members and logs, as the cluster file has them.
    pub fn membership(&self) -> Membership {
        let members = self.config.nodes().iter().map(|node| Member {
            name: node.name.clone(),
            disseminator: node.is_disseminator(),
            sequencer: node.is_sequencer(),
            logs: self.logs_of(node),
        });
        let logs = self.config.logs().iter().map(|log| LogSpec {
            name: log.name.clone(),
            retain: log.retain,
        });
        Membership::first(members.collect(), logs.collect())
    }

    /// The id of the start is still to be drawn.
    pub fn setup(&self, identity: &Identity) -> Setup {
        let tuning = self.config.tuning();
        let mut limits = Limits {
            datagram_bytes: usize::from(tuning.mtu) - self.header_bytes(),
            scrub_rate: tuning.scrub_rate,
            ..Limits::default()
        };
        limits.geometry.segment_bytes = tuning.segment_size;
        let cluster = Cluster {
            name: self.config.cluster().into(),
            membership: self.membership(),
            multicast: self.config.multicast().is_some(),
            limits,
        };
        Setup {
            cluster: Arc::new(cluster),
            me: self.me,
            disk: identity.disk,
            format: identity.format,
            start: StartId::default(),
        }
    }

    /// The node's threads. Work that was given no CPU of its own joins the first that there is.
    pub fn duties(&self) -> Vec<Duty> {
        let (cpus, ordering) = match &self.node.cores {
            Some(cores) => (&cores.disseminator[..], cores.ordering),
            None => (&[][..], None),
        };
        let idle = |cpu| Duty {
            cpu,
            logs: Vec::new(),
            ordering: false,
        };
        let mut duties: Vec<_> = cpus.iter().map(|cpu| idle(Some(*cpu))).collect();
        if ordering.is_some() || duties.is_empty() {
            duties.push(Duty {
                ordering: true,
                ..idle(ordering)
            });
        } else {
            duties[0].ordering = true;
        }
        for (turn, log) in self.logs().into_iter().enumerate() {
            duties[turn % cpus.len().max(1)].logs.push(log);
        }
        duties.retain(|duty| duty.ordering || !duty.logs.is_empty());
        duties
    }

    fn logs_of(&self, node: &NodeConfig) -> Vec<LogId> {
        let logs = (0..).map(LogId).zip(self.config.logs());
        logs.filter(|(_, log)| node.holds(&log.name))
            .map(|(id, _)| id)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn duties(cores: &str) -> Vec<(Option<usize>, Vec<u16>, bool)> {
        let nodes = crate::config::local_cluster(1, "x".as_ref()).unwrap();
        let logs = ["p", "q", "r"]
            .map(|name| format!("[[log]]\nname = \"{name}\"\n"))
            .concat();
        let config = Config::parse(&format!("{nodes}{cores}\n{logs}"), "x".as_ref()).unwrap();
        let duties = Plan::new(&config, "a").unwrap().duties().into_iter();
        duties
            .map(|it| {
                (
                    it.cpu,
                    it.logs.iter().map(|log| log.0).collect(),
                    it.ordering,
                )
            })
            .collect()
    }

    #[test]
    fn logs_are_dealt_round_robin_and_ordering_runs_once() {
        assert_eq!(duties(""), [(None, vec![0, 1, 2], true)]);
        assert_eq!(
            duties("cores = { ordering = 4 }"),
            [(Some(4), vec![0, 1, 2], true)]
        );
        assert_eq!(
            duties("cores = { disseminator = [2, 3] }"),
            [(Some(2), vec![0, 2], true), (Some(3), vec![1], false)]
        );
        assert_eq!(
            duties("cores = { disseminator = [2, 3], ordering = 4 }"),
            [
                (Some(2), vec![0, 2], false),
                (Some(3), vec![1], false),
                (Some(4), vec![], true)
            ]
        );
    }
}
