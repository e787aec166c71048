//! From the cluster file to what one node runs: the protocol's view, and its threads.

use std::sync::Arc;

use super::NodeError;
use super::identity::Identity;
use crate::config::{Config, NodeConfig};
use crate::protocol::{Cluster, Limits, Setup};
use crate::security::seal::SEAL_BYTES;
use crate::wire::{NodeId, StartId};

const IPV4_UDP_HEADER_BYTES: usize = 28;
const IPV6_UDP_HEADER_BYTES: usize = 48;

/// One node of a cluster file.
pub struct Plan<'a> {
    pub config: &'a Config,
    pub node: &'a NodeConfig,
    /// Whether its datagrams need room for the longer header.
    pub ipv6: bool,
}

/// What one thread runs.
#[derive(Debug, PartialEq, Eq)]
pub struct Thread {
    pub cpu: Option<usize>,
    pub replicas: bool,
    pub ordering: bool,
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config, name: &str) -> Result<Self, NodeError> {
        Ok(Self {
            config,
            node: config.node(name)?,
            ipv6: false,
        })
    }

    /// How much of a packet of `mtu` bytes is not the datagram's.
    pub fn header_bytes(&self) -> usize {
        if self.ipv6 {
            IPV6_UDP_HEADER_BYTES
        } else {
            IPV4_UDP_HEADER_BYTES
        }
    }

    /// The directory's owner, which may be another node. The id of the start is still to be drawn.
    pub fn setup(&self, identity: &Identity) -> Setup {
        let tuning = self.config.tuning();
        // Every stage of `plain` leaves the room, so that all nodes with a key have the same limits.
        let seal_bytes = self.config.security().map_or(0, |_| SEAL_BYTES);
        let mut limits = Limits {
            datagram_bytes: usize::from(tuning.mtu) - self.header_bytes() - seal_bytes,
            seal_bytes,
            scrub_rate: tuning.scrub_rate,
            ..Limits::default()
        };
        limits.geometry.segment_bytes = tuning.segment_size;
        let file = self.config.membership();
        let first = identity.first_membership(&file);
        let me = first.node_named(&identity.node).unwrap_or(NodeId::NONE);
        let cluster = Cluster {
            name: self.config.cluster().into(),
            first: Arc::new(first),
            file: Arc::new(file),
            multicast: self.config.multicast().is_some(),
            limits,
        };
        Setup {
            cluster: Arc::new(cluster),
            name: identity.node.clone(),
            me,
            disk: identity.disk,
            format: identity.format,
            start: StartId::default(),
        }
    }

    /// The node's threads, those for replicas first. Each founding log can use a thread of its own, and
    /// all other logs share the first. Work that was given no CPU joins the first that there is.
    pub fn threads(&self, founding_logs: usize) -> Vec<Thread> {
        let (cpus, ordering) = match &self.node.cores {
            Some(cores) => (&cores.disseminator[..], cores.ordering),
            None => (&[][..], None),
        };
        let holds_logs = self.node.data.is_some();
        let thread = |cpu| Thread {
            cpu,
            replicas: holds_logs,
            ordering: false,
        };
        let used = cpus.iter().take(founding_logs.max(1));
        let mut threads = Vec::from_iter(used.map(|cpu| thread(Some(*cpu))));
        if ordering.is_some() || threads.is_empty() {
            threads.push(Thread {
                cpu: ordering,
                replicas: holds_logs && threads.is_empty(),
                ordering: true,
            });
        } else {
            threads[0].ordering = true;
        }
        threads.retain(|thread| thread.replicas || thread.ordering);
        threads
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each thread's CPU, and whether it runs replicas and ordering.
    fn threads(cores: &str, founding_logs: usize) -> Vec<(Option<usize>, bool, bool)> {
        let nodes = crate::config::local_cluster(1, "x".as_ref()).unwrap();
        let config = Config::parse(&format!("{nodes}{cores}\n"), "x".as_ref()).unwrap();
        let threads = Plan::new(&config, "a").unwrap().threads(founding_logs);
        Vec::from_iter(threads.iter().map(|it| (it.cpu, it.replicas, it.ordering)))
    }

    #[test]
    fn no_thread_is_without_work_and_ordering_runs_once() {
        assert_eq!(threads("", 3), [(None, true, true)]);
        assert_eq!(
            threads("cores = { ordering = 4 }", 3),
            [(Some(4), true, true)]
        );
        assert_eq!(
            threads("cores = { disseminator = [2, 3] }", 3),
            [(Some(2), true, true), (Some(3), true, false)]
        );
        assert_eq!(
            threads("cores = { disseminator = [2, 3], ordering = 4 }", 1),
            [(Some(2), true, false), (Some(4), false, true)]
        );
    }
}
