//! A cluster, its networks, disks and clients, on one thread and one seed.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::client::Client;
use super::events::{CoreId, Event, Events};
use super::history::{History, Violation};
use super::net::Network;
use super::node::{Machine, Node, Pace};
use super::sealing::Sealing;
use super::tally::{Tallies, Tally};
use super::tcp::Connection;
use super::trace::Trace;
use super::watch::Watch;
use crate::counters::{Counter, Counters};
use crate::protocol::{Fatal, OrderingStatus, ReplicaStatus, Setup, Time, Trouble};
use crate::sim::Cluster;
use crate::wire::{DiskId, Format, LogId, NodeId, StartId};

/// Everything that is simulated. The checkers watch whatever a script does with it, and the first
/// violation that they find ends every later run.
pub struct World {
    pub(super) cluster: Arc<Cluster>,
    /// How many nodes may yet be added. Clients leave room for them among the nodes that they try.
    pub(super) spare_nodes: Option<usize>,
    pub(super) rng: Rng,
    pub(super) events: Events,
    pub(super) trace: Trace,
    pub(super) tally: Tallies,
    pub(super) net: Network,
    /// The keys and the outsider, in a run that has them.
    pub(super) sealing: Option<Box<Sealing>>,
    pub(super) nodes: Vec<Node>,
    pub(super) clients: Vec<Client>,
    /// Every connection that was ever made, by its id.
    pub(super) connections: Vec<Connection>,
    pub(super) records_made: u32,
    pub(super) histories: Vec<History>,
    pub(super) watch: Watch,
    /// Since when nothing is wrong with the cluster, so that no call may fail.
    pub(super) sound_since: Option<Time>,
    pub(super) violation: Option<Violation>,
}

impl World {
    /// A new cluster with all nodes started, on a sound network.
    pub fn new(cluster: Cluster, seed: u64) -> Self {
        Self::in_format(cluster, Format::Two, seed)
    }

    /// The same, as a release with this format makes it.
    pub fn in_format(cluster: Cluster, format: Format, seed: u64) -> Self {
        let mut world = Self::unstarted(cluster, format, seed);
        for node in world.node_ids() {
            world.start(node);
        }
        world
    }

    /// A new cluster whose nodes are prepared, and down.
    pub fn unstarted(cluster: Cluster, format: Format, seed: u64) -> Self {
        let mut cluster = cluster;
        // A script may have changed the size of segments since the membership was made.
        cluster.found(
            cluster.members().to_vec(),
            cluster.logs().values().cloned().collect(),
        );
        let (cluster, mut rng) = (Arc::new(cluster), Rng::with_seed(seed));
        let shared = Arc::new(cluster.for_node());
        let nodes = cluster.nodes(|_| true).into_iter().map(|me| {
            let setup = Setup {
                cluster: shared.clone(),
                name: cluster.member(me).name.clone(),
                me,
                disk: DiskId::initial(rng.u64(..)),
                format,
                start: StartId::default(),
            };
            let mut node = Node::new(me, setup, &mut rng);
            node.init();
            node
        });
        let histories = cluster.logs().values().map(|log| cluster.new_history(log));
        Self {
            nodes: nodes.collect(),
            histories: histories.collect(),
            spare_nodes: None,
            net: Network::new(&cluster),
            sealing: None,
            watch: Watch::new(&cluster),
            cluster,
            rng,
            events: Events::default(),
            trace: Trace::default(),
            tally: Tallies::default(),
            clients: Vec::new(),
            connections: Vec::new(),
            records_made: 0,
            sound_since: None,
            violation: None,
        }
    }

    /// Runs until `done`, which is asked after every event, or for `limit`. Tells which it was.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut done: impl FnMut(&Self) -> bool,
    ) -> Result<bool, Violation> {
        let limit = self.events.now + limit;
        loop {
            if let Some(violation) = &self.violation {
                return Err(violation.clone());
            } else if done(self) {
                return Ok(true);
            }
            let Some(event) = self.events.next(limit) else {
                return Ok(false);
            };
            let result = self.handle(event);
            self.note(result);
        }
    }

    /// Lets time pass.
    pub fn run_for(&mut self, span: Duration) -> Result<(), Violation> {
        self.run_until(span, |_| false).map(drop)
    }

    fn handle(&mut self, event: Event) -> Result<(), Violation> {
        self.tally.bump(Tally::Events);
        self.trace.absorb(self.events.now, 0);
        match event {
            Event::Run(core) => return self.on_run(core),
            Event::Timer(core) => self.on_timer(core),
            Event::Datagram(core, bytes) => self.on_datagram(core, bytes),
            Event::Marked { node, life } => self.on_marked(node, life),
            Event::DiskDone { core, life, lane } => self.on_disk_done(core, life, lane),
            Event::PagedIn { core, life }
                if self.nodes[core.node.index()].cores[usize::from(core.index)].life == life =>
            {
                self.core(core).directory.borrow_mut().page_in();
                self.wake(core);
            }
            Event::PagedIn { .. } => {}
            Event::Upstream(conn) => self.wake(self.connections[conn.0 as usize].core),
            Event::Downstream(conn) => self.run_client(self.connections[conn.0 as usize].client),
            Event::ClientTimer(client) => self.on_client_timer(client),
        }
        Ok(())
    }

    /// Keeps the first violation.
    pub(super) fn note(&mut self, result: Result<(), Violation>) {
        if self.violation.is_none() {
            self.violation = result.err();
        }
    }

    /// A node's replica of a log, or with `None` its ordering core.
    pub(super) fn core_id(&self, node: NodeId, log: Option<LogId>) -> Option<CoreId> {
        let index = self.nodes[node.index()]
            .cores
            .iter()
            .position(|core| core.log == log)?;
        Some(CoreId {
            node,
            index: index as u16,
        })
    }

    /// The time since the world began.
    pub fn now(&self) -> Time {
        self.events.now
    }

    /// The cluster.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Every present member.
    pub fn node_ids(&self) -> Vec<NodeId> {
        self.cluster.nodes(|_| true)
    }

    /// Whether a node's process runs.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.nodes[node.index()].is_up()
    }

    /// Why a node's last process stopped by itself.
    pub fn fatal(&self, node: NodeId) -> Option<&Fatal> {
        self.nodes[node.index()].fatal.as_ref()
    }

    /// How fast a node works.
    pub fn pace(&mut self, node: NodeId) -> &mut Pace {
        &mut self.nodes[node.index()].pace
    }

    /// The state of a node's ordering core, if it is up.
    pub fn ordering_status(&self, node: NodeId) -> Option<OrderingStatus> {
        let node = &self.nodes[node.index()];
        match &node.cores[0].machine {
            Some(Machine::Ordering(core)) => Some(core.status(node.clock.read(self.now()))),
            _ => None,
        }
    }

    /// The state of a node's replica of a log, if it is up and has one.
    pub fn replica_status(&self, node: NodeId, log: LogId) -> Option<ReplicaStatus> {
        let node = &self.nodes[node.index()];
        match &node
            .cores
            .iter()
            .find(|core| core.log == Some(log))?
            .machine
        {
            Some(Machine::Replica(core)) => Some(core.status(node.clock.read(self.now()))),
            _ => None,
        }
    }

    /// The highest tail of any replica that is up.
    pub fn replica_tail(&self, log: LogId) -> u64 {
        let nodes = self.node_ids().into_iter();
        let statuses = nodes.filter_map(|node| self.replica_status(node, log));
        statuses.map(|status| status.tail.0).max().unwrap_or(0)
    }

    /// What a node says is wrong with it, or with one of its logs. Nothing if it is down.
    pub fn troubles(&self, node: NodeId) -> Vec<Trouble> {
        let logs = self.nodes[node.index()]
            .cores
            .iter()
            .filter_map(|core| core.log);
        let replicas = logs.filter_map(|log| self.replica_status(node, log));
        let ordering = self.ordering_status(node).map(|status| status.troubles);
        let troubles = ordering.into_iter().chain(replicas.map(|it| it.troubles));
        troubles.flatten().collect()
    }

    /// A sequencer that takes itself for the leader.
    pub fn leader(&self) -> Option<NodeId> {
        let leads = |node: &NodeId| {
            self.ordering_status(*node)
                .is_some_and(|status| status.leader == Some(*node))
        };
        self.cluster.sequencers().ids().iter().copied().find(leads)
    }

    /// What a node has counted, in all its processes.
    pub fn counters(&self, node: NodeId) -> Counters {
        self.nodes[node.index()].counters()
    }

    /// What all nodes have counted.
    pub fn total_counters(&self) -> Counters {
        let mut sum = Counters::default();
        for counters in self.nodes.iter().map(Node::counters) {
            for &(counter, ..) in Counter::ALL {
                sum.add(counter, counters.get(counter));
            }
        }
        sum
    }

    /// What the simulator has counted.
    pub fn tallies(&self) -> &Tallies {
        &self.tally
    }

    /// What the clients of a log have seen.
    pub fn history(&self, log: LogId) -> &History {
        &self.histories[log.index()]
    }

    /// Checks what the clients of every log have seen.
    pub fn check_histories(&self) -> Result<(), Violation> {
        self.histories.iter().try_for_each(History::check)
    }

    /// A hash of all that has happened.
    pub fn trace_hash(&self) -> u64 {
        self.trace.hash
    }
}
