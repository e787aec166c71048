//! Changes of membership: an operator's part, and what the runtime does for an ordering core.

use std::sync::Arc;

use super::client::{ClientId, Role};
use super::disk::Mount;

use super::events::{CoreId, Event, around};
use super::history::{History, Violation};
use super::node::Node;
use super::tally::Tally;
use super::trace::tell;
use super::world::World;
use super::{Cluster, Cue};
use crate::membership::{Change, LogSpec, Member, Membership};
use crate::protocol::{self, Duty, Fatal, Replica, Setup};
use crate::wire::admin::{Outlook, Proposal};
use crate::wire::{DiskId, Format, LogId, NodeId, StartId};

impl Cluster {
    pub(super) fn new_history(&self, log: &LogSpec) -> History {
        History {
            session_limit: self.limits.format_1_sessions,
            retain: log.retain.is_some(),
            ..History::default()
        }
    }
}

impl World {
    /// Says that the membership is going to change, and how many nodes may be added.
    pub fn allow_changes(&mut self, spare_nodes: usize) {
        self.spare_nodes = Some(self.nodes.len() + spare_nodes);
    }

    /// Has a node ask its leader to change the membership that it knows. Nothing may come of that.
    pub fn propose(&mut self, via: NodeId, change: Change) {
        tell!(self, "n{} IS ASKED FOR {change:?}", via.0);
        let node = &mut self.nodes[via.index()];
        let now = node.clock.read(self.events.now);
        if let Some(ordering) = node.ordering() {
            while ordering.pop_outlook().is_some() {}
            let number = ordering.membership().number();
            ordering.consult(now, 1, Some(Box::new(Proposal { number, change })));
            self.wake(CoreId {
                node: via,
                index: 0,
            });
        }
    }

    /// The leader's answer to a node's last proposal, if it has come.
    pub fn take_outlook(&mut self, via: NodeId) -> Option<Outlook> {
        Some(self.nodes[via.index()].ordering()?.pop_outlook()?.1)
    }

    /// The number of the membership that a node's replicas follow, if it is up.
    pub fn membership_at(&self, node: NodeId) -> Option<u32> {
        match &self.nodes[node.index()].cores[0].machine {
            Some(super::node::Machine::Ordering(core)) => Some(core.membership().number()),
            _ => None,
        }
    }

    /// Takes up a membership that no node has had before. A node that it adds is prepared, and is down.
    pub(super) fn advance_to(&mut self, membership: &Arc<Membership>, at: NodeId) {
        tell!(self, "MEMBERSHIP {}", describe(membership));
        self.tally.bump(Tally::Changes);
        self.cue(Cue::Changed, at);
        let membership = membership.clone();
        self.cluster = Arc::new(Cluster {
            membership,
            ..Cluster::clone(&self.cluster)
        });
        self.net.regroup(&self.cluster);
        // Any node may begin a stream as it becomes a voter.
        self.watch.streams += self.nodes.len();
        while self.nodes.len() < self.cluster.members().len() {
            self.prepare_joiner();
        }
        for (id, log) in self.cluster.logs() {
            if self.histories.len() == id.index() {
                self.histories.push(self.cluster.new_history(log));
            }
            self.histories[id.index()].retain |= log.retain.is_some();
        }
        for index in 0..self.clients.len() {
            let client = &self.clients[index];
            if self.cluster.has_deleted(client.log) && !matches!(client.role, Role::Gone) {
                self.dismiss(ClientId(index), true);
            }
        }
    }

    /// Does what `join` does.
    fn prepare_joiner(&mut self) {
        let id = NodeId(self.nodes.len() as u16);
        let cluster = protocol::Cluster {
            first: Arc::default(),
            ..self.cluster.for_node()
        };
        let setup = Setup {
            cluster: Arc::new(cluster),
            name: self.cluster.member(id).name.clone(),
            me: NodeId::NONE,
            disk: DiskId::initial(self.rng.u64(..)),
            format: Format::Two,
            start: StartId::default(),
        };
        let mut node = Node::new(id, setup, &mut self.rng);
        node.pace = self.nodes[0].pace;
        node.init();
        self.nodes.push(node);
        self.watch.add_node();
    }

    /// Gives a node that is recovered a cluster file with the present members, as a rule. It then takes
    /// their ranks in that file for their ids.
    pub(super) fn update_file(&mut self, id: NodeId) {
        let setup = &self.nodes[id.index()].setup;
        let keeps_file =
            self.cluster.number() == 0 || (setup.me != NodeId::NONE && self.rng.u8(..4) == 0);
        if keeps_file || !self.cluster.has(id) {
            return;
        }
        let member = |node: NodeId| Member {
            standing: Default::default(),
            ..self.cluster.member(node).clone()
        };
        let members = Vec::from_iter(self.node_ids().into_iter().map(member));
        let declare = |log: &LogSpec| LogSpec::declared(log.name.clone(), log.retain, None);
        let logs = self.watch.memberships[0]
            .logs()
            .values()
            .map(declare)
            .collect();
        let mut file = Cluster::clone(&self.cluster);
        file.found(members, logs);
        let setup = &mut self.nodes[id.index()].setup;
        setup.me = file.node_named(&setup.name).expect("it is a member");
        setup.cluster = Arc::new(file.for_node());
    }

    /// Carries out the duties of a node's ordering core. The inner error stops the node.
    pub(super) fn follow_membership(&mut self, id: NodeId) -> Result<Result<(), Fatal>, Violation> {
        let mut has_opened = false;
        while let Some(duty) = self.nodes[id.index()]
            .ordering()
            .and_then(|it| it.pop_duty())
        {
            match duty {
                Duty::Open(assignment) => {
                    tell!(self, "n{} OPENS {:?}", id.0, assignment.log);
                    let (node, now) = (&mut self.nodes[id.index()], self.events.now);
                    match node.open_replica(&assignment, now, &mut self.rng) {
                        Ok(index) => self.run_new_core(CoreId { node: id, index })?,
                        Err(fatal) => return Ok(Err(fatal)),
                    }
                    self.watch.streams += usize::from(assignment.placement.spec.involves(id));
                    has_opened = true;
                }
                Duty::Close(log) => self.close_replica(id, log)?,
                Duty::Sweep => self.sweep(id),
            }
        }
        self.look_up_peers(id, has_opened);
        Ok(Ok(()))
    }

    fn close_replica(&mut self, id: NodeId, log: LogId) -> Result<(), Violation> {
        tell!(self, "n{} CLOSES {log:?}", id.0);
        let core = self.core_id(id, Some(log)).expect("it was opened");
        self.core(core)
            .replica()
            .into_iter()
            .for_each(|it| it.turn_clients_away());
        while let Some((conn, reply)) = self.core(core).replica().and_then(|it| it.pop_reply()) {
            self.reply(core, conn, reply)?;
        }
        for conn in self.nodes[id.index()].close_replica(log) {
            let at = self.events.now + around(self.net.weather.delay, &mut self.rng);
            let at = self.connections[conn.0 as usize].downstream.close(at);
            self.events.at(at, Event::Downstream(conn));
        }
        Ok(())
    }

    fn sweep(&mut self, id: NodeId) {
        let node = &self.nodes[id.index()];
        for core in node.cores.iter().filter(|core| core.machine.is_none()) {
            let (mut disk, owner) = (Mount(core.directory.clone()), node.setup.owner(core.log));
            if matches!(Replica::is_worth_keeping(&mut disk, owner), Ok(true)) {
                continue;
            }

            for file in std::mem::take(&mut core.directory.borrow_mut().files).into_values() {
                node.space.set(node.space.get() + file.borrow().len());
                file.borrow_mut().truncate(0);
                self.tally.bump(Tally::FilesSwept);
            }
        }
    }

    /// Gives a node the addresses of peers that it has none for, as a name server would.
    fn look_up_peers(&mut self, id: NodeId, has_new_core: bool) {
        let node = &mut self.nodes[id.index()];
        let membership = node.ordering().expect("it runs").membership().clone();
        let before = node.located_in.replace(membership.number());
        if before == node.located_in && !has_new_core {
            return;
        }
        // In a cluster file that has been brought up to date, only the names are right.
        let address = |(peer, member): (usize, &Member)| {
            let mut nodes = self
                .nodes
                .get(peer)
                .into_iter()
                .chain(self.nodes.iter().rev());
            Some(nodes.find(|it| it.setup.name == member.name)?.address)
        };
        let addresses = Vec::from_iter(membership.members().iter().enumerate().map(address));
        for index in 0..self.nodes[id.index()].cores.len() as u16 {
            let core = CoreId { node: id, index };
            if self.core(core).machine.is_none() {
                continue;
            }
            for (peer, address) in (0..).map(NodeId).zip(&addresses) {
                let book = self.core(core).addresses();
                let is_stale = before == Some(0) || book.address(peer).is_none();
                if let (Some(address), true) = (address, is_stale) {
                    book.locate(peer, *address);
                    self.greet(core, *address);
                }
            }
        }
    }
}

fn describe(membership: &Membership) -> String {
    let ids = |nodes: &[NodeId]| Vec::from_iter(nodes.iter().map(|node| node.0));
    let mut text = format!(
        "{} since {}: members {:?}, sequencers {:?}",
        membership.number(),
        membership.since(),
        ids(&membership.nodes(Member::has_arrived)),
        ids(membership.sequencers().ids())
    );
    for (id, log) in membership.logs() {
        text += &format!(", log {} on {:?}", id.0, ids(log.voters.ids()));
        if let Some(moving) = &log.moving {
            text += &format!(
                " {} {:?}",
                if moving.is_joint { "and" } else { "to" },
                ids(moving.to.ids())
            );
        }
    }
    text
}
