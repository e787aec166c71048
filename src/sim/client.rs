//! Drives the client library's sessions and cursors over simulated connections.

use std::time::Duration;

use super::events::{CoreId, Event, around};
use super::reader::Reader;
use super::tally::Tally;
use super::tcp::{Connection, Pipe};
use super::trace::tell;
use super::world::World;
use super::writer::Writer;
use crate::client::route::{Action, Machine, Miss, Target};
use crate::protocol::{ConnId, Time};
use crate::wire::client::{ToClient, ToNode};
use crate::wire::{LogId, NodeId};

/// A writer or a reader in a [`World`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(pub(super) usize);

/// Which nodes a client uses.
#[derive(Clone, Copy, Debug)]
pub enum Via {
    /// Any that can serve it.
    Any,
    /// Any, starting with this one.
    First(NodeId),
    /// This one alone.
    Only(NodeId),
}

pub(super) enum Role {
    Writer(Box<Writer>),
    Reader(Box<Reader>),
    Gone,
}

pub(super) struct Client {
    pub log: LogId,
    pub role: Role,
    pub connection: Option<ConnId>,
    nodes: Vec<NodeId>,
    /// Whether it follows its log to other nodes.
    follows: bool,
    timer_at: Time,
}

impl Client {
    fn machine(&mut self) -> Option<&mut dyn Machine> {
        match &mut self.role {
            Role::Writer(writer) => Some(&mut writer.session),
            Role::Reader(reader) => Some(&mut reader.cursor),
            Role::Gone => None,
        }
    }
}

impl World {
    /// Adds a client of the nodes that are `able`, unless it is told to use only one.
    pub(super) fn add_client(
        &mut self,
        log: LogId,
        able: Vec<NodeId>,
        via: Via,
        role: impl FnOnce(Target, u64) -> Role,
    ) -> ClientId {
        let (nodes, first) = match via {
            Via::Any => (able, None),
            Via::First(first) => (able, Some(first)),
            Via::Only(node) => (vec![node], None),
        };
        // A client learns of changes behind its machine's back here, so each of a fixed number of places
        // stands for whichever node serves the log.
        let places = self.spare_nodes.filter(|_| !matches!(via, Via::Only(_)));
        let nodes = Vec::from_iter(
            nodes
                .iter()
                .copied()
                .cycle()
                .take(places.unwrap_or(nodes.len())),
        );
        let target = Target {
            cluster: self.cluster.name.clone(),
            log: self.cluster.logs()[&log].name.clone(),
            nodes: nodes
                .iter()
                .map(|node| self.cluster.member(*node).name.clone())
                .collect(),
            first: nodes.iter().position(|node| Some(*node) == first),
        };
        let role = role(target, self.rng.u64(..));
        self.clients.push(Client {
            log,
            role,
            connection: None,
            nodes,
            follows: places.is_some(),
            timer_at: Time::NEVER,
        });
        ClientId(self.clients.len() - 1)
    }

    /// A client goes away. Unless it `closes` its connection, its node never learns of that.
    pub fn dismiss(&mut self, client: ClientId, closes: bool) {
        tell!(self, "c{} LEAVES", client.0);
        self.tally
            .add(Tally::ClientsVanished, (!self.is_idle(client)).into());
        self.clients[client.0].role = Role::Gone;
        if let Some(conn) = self.clients[client.0].connection {
            self.connections[conn.0 as usize]
                .upstream
                .lose_some(&mut self.rng);
        }
        if closes {
            self.disconnect(client.0);
        }
        self.clients[client.0].connection = None;
    }

    /// Has a client polled by a time.
    pub(super) fn wake_client(&mut self, index: usize, at: Time) {
        let at = at.max(self.events.now);
        if at < self.clients[index].timer_at {
            self.clients[index].timer_at = at;
            self.events.at(at, Event::ClientTimer(index));
        }
    }

    pub(super) fn on_client_timer(&mut self, index: usize) {
        if self.clients[index].timer_at == self.events.now {
            self.clients[index].timer_at = Time::NEVER;
            self.run_client(index);
        }
    }

    pub(super) fn run_client(&mut self, index: usize) {
        let now = Duration::from_nanos(self.events.now.0);
        loop {
            self.take_records(index);
            while let Some(action) = self.clients[index]
                .machine()
                .and_then(|machine| machine.poll(now))
            {
                match action {
                    Action::Connect(node) => self.connect(index, node),
                    Action::Send(message) => self.send(index, message),
                    Action::Disconnect => self.disconnect(index),
                }
            }
            self.take_completions(index);
            if !self.receive(index, now) && !self.take_records(index) {
                break;
            }
        }
        if let Some(deadline) = self.clients[index]
            .machine()
            .and_then(|machine| machine.deadline())
        {
            assert!(
                deadline > now,
                "c{index} has a deadline that a poll does not move"
            );
            self.wake_client(index, Time(0) + deadline);
        }
    }

    /// Hands the client one thing from its connection, if there is any.
    fn receive(&mut self, index: usize, now: Duration) -> bool {
        let client = &mut self.clients[index];
        let Some((conn, machine)) = client.connection.zip(client.machine()) else {
            return false;
        };
        let connection = &mut self.connections[conn.0 as usize];
        if connection.stalled_until > self.events.now {
            return false;
        }
        if let Some(message) = connection.downstream.receive::<ToClient>(self.events.now) {
            self.trace.absorb(self.events.now, conn.0);
            tell!(
                self,
                "c{index} gets from n{}: {}",
                connection.core.node.0,
                brief_reply(&message)
            );
            machine.handle_message(now, message);
        } else if connection.downstream.is_closed() {
            tell!(self, "c{index} loses n{}", connection.core.node.0);
            machine.handle_disconnect(now, Miss::Unreachable("the connection was reset".into()));
            self.disconnect(index);
        } else {
            return false;
        }
        true
    }

    /// The node that a client tries. It may not have heard yet that its log has moved.
    fn choose(&mut self, index: usize, choice: usize) -> NodeId {
        let client = &mut self.clients[index];
        if client.follows && self.rng.u8(..4) > 0 {
            let able = match client.role {
                Role::Writer(_) => self.cluster.logs()[&client.log].quorums().ids().to_vec(),
                _ => self.cluster.holders(client.log),
            };
            client.nodes = able.into_iter().cycle().take(client.nodes.len()).collect();
        }
        client.nodes[choice]
    }

    fn connect(&mut self, index: usize, choice: usize) {
        let node = self.choose(index, choice);
        let client = &self.clients[index];
        assert!(
            client.connection.is_none(),
            "c{index} opens a second connection"
        );
        let replica = self.core_id(node, Some(client.log));
        let core = replica.unwrap_or(CoreId { node, index: 0 });
        let conn = ConnId(self.connections.len() as u64);
        let (upstream, downstream) = (Pipe::default(), Pipe::default());
        let mut connection = Connection {
            client: index,
            core,
            upstream,
            downstream,
            paused: false,
            stalled_until: Time(0),
        };
        tell!(self, "c{index} connects to n{}", node.0);
        if self.core(core).replica().is_some() {
            self.core(core).connections.push_back(conn);
        } else if self.is_up(node) || self.rng.u8(..4) > 0 {
            // The host refuses. Otherwise it is off, and says nothing.
            let at = self.events.now + around(self.net.weather.delay * 2, &mut self.rng);
            self.events
                .at(connection.downstream.close(at), Event::Downstream(conn));
        }
        self.connections.push(connection);
        self.clients[index].connection = Some(conn);
    }

    fn send(&mut self, index: usize, message: ToNode) {
        let client = &mut self.clients[index];
        if let (Role::Writer(writer), ToNode::Request(request, records)) =
            (&mut client.role, &message)
        {
            writer
                .sent
                .entry(request.seq)
                .or_insert_with(|| (request.session, records.to_vec()));
        }
        let conn = client
            .connection
            .expect("a client sends only on a connection");
        let (now, delay) = (self.events.now, self.net.weather.delay);
        let arrival =
            self.connections[conn.0 as usize]
                .upstream
                .send(message, now, delay, &mut self.rng);
        self.events.at(arrival, Event::Upstream(conn));
    }

    fn disconnect(&mut self, index: usize) {
        if let Some(conn) = self.clients[index].connection.take() {
            let connection = &mut self.connections[conn.0 as usize];
            connection.downstream.abandon();
            let at = self.events.now + around(self.net.weather.delay, &mut self.rng);
            self.events
                .at(connection.upstream.close(at), Event::Upstream(conn));
        }
    }
}

/// A message without its bulk.
pub(super) fn brief(message: &ToNode) -> String {
    match message {
        ToNode::Request(request, _) => format!("{request:?}"),
        other => format!("{other:?}"),
    }
}

fn brief_reply(message: &ToClient) -> String {
    match message {
        ToClient::Records {
            first, delivered, ..
        } => format!("Records from {first}, mask {delivered:b}"),
        other => format!("{other:?}"),
    }
}
