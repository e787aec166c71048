//! A tiny cluster of real cores with one log. Unlike a [`World`](crate::sim::World) it has no
//! checkers, which forgery would only upset, and starts in well under a millisecond.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;

use crate::membership::{LogSpec, Member, Membership};
use crate::protocol::{
    AddressBook, Cluster, ConnId, Dest, Duty, Fatal, Limits, Ordering, Replica, Setup, Time,
};
use crate::sim::disk::{AMPLE, Directory, Mount};
use crate::storage::{self, Geometry};
use crate::wire::Ordinal;
use crate::wire::client::{ToClient, ToNode};
use crate::wire::request::{Command, Request};
use crate::wire::{DiskId, Format, LogId, NodeId, SessionId, StartId};

/// Where every datagram seems to come from.
const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
pub const LOG: LogId = LogId(0);
/// The owners of a node's two directories.
pub const PLACES: [Option<LogId>; 2] = [None, Some(LOG)];
pub const GEOMETRY: Geometry = Geometry {
    segment_bytes: 8 << 10,
    first_segment_bytes: 4 << 10,
    sector_bytes: 1024,
    index_pages: 1,
    cached_pages: 8,
    checkpoint_bytes: 1 << 10,
    journal_bytes: 32 << 10,
    zero_ahead_bytes: 0,
};

/// A datagram on its way.
pub struct Flight {
    pub to: usize,
    pub on_data_lan: bool,
    pub bytes: Vec<u8>,
}

pub struct Node {
    pub setup: Setup,
    /// By [`PLACES`].
    pub directories: [Rc<RefCell<Directory>>; 2],
    /// None once it has stopped by itself.
    cores: Option<(Ordering, Replica)>,
}

pub struct Rig {
    pub nodes: Vec<Node>,
    pub flights: Vec<Flight>,
    pub replies: Vec<ToClient>,
    now: Time,
    /// Numbers starts, connections and recoveries.
    serial: u64,
}

impl Rig {
    /// Nodes with every role, prepared as by `init`, and not started.
    pub fn new(nodes: u16, multicast: bool) -> Self {
        let cluster = Arc::new(cluster(nodes, multicast));
        let node = |index| {
            let disk = DiskId::initial(u64::from(index) + 1);
            let setup = Setup {
                cluster: cluster.clone(),
                name: format!("n{index}"),
                me: NodeId(index),
                disk,
                // One flag draws both, so that each format meets forged input.
                format: if multicast { Format::Two } else { Format::One },
                start: StartId::default(),
            };
            let directories = PLACES.map(|log| {
                let directory = empty_directory();
                for (file, content, len) in
                    storage::initial_files(setup.owner(log), &GEOMETRY, setup.format)
                {
                    directory.borrow_mut().create(file, &content, len as usize);
                }
                directory
            });
            Node {
                setup,
                directories,
                cores: None,
            }
        };
        Self {
            nodes: (0..nodes).map(node).collect(),
            flights: Vec::new(),
            replies: Vec::new(),
            now: Time(0),
            serial: 0,
        }
    }

    /// Starts a node, or starts it again.
    pub fn start(&mut self, node: usize) {
        self.serial += 1;
        let node = &mut self.nodes[node];
        node.cores = None;
        node.setup.start = StartId(self.serial);
        node.cores = node.open(self.serial, self.now).ok();
        if let Some((ordering, _)) = &mut node.cores {
            for peer in node.setup.cluster.first.nodes(|_| true) {
                ordering.addresses().locate(peer, ADDRESS);
            }
        }
    }

    /// Starts a node on empty directories, as after `recover`.
    pub fn recover(&mut self, node: usize) {
        self.nodes[node].setup.disk = DiskId::recovered(self.serial, 0);
        self.nodes[node].directories = PLACES.map(|_| empty_directory());
        self.start(node);
    }

    /// Delivers what is in flight, lets time pass, and gives every core a turn.
    pub fn round(&mut self, span: Duration) {
        for Flight {
            to,
            on_data_lan,
            bytes,
        } in self.flights.drain(..)
        {
            match &mut self.nodes[to].cores {
                Some((_, replica)) if on_data_lan => {
                    replica.handle_datagram(self.now, ADDRESS, &bytes, &mut AddressBook::default())
                }
                Some((ordering, _)) => ordering.handle_datagram(self.now, ADDRESS, &bytes),
                None => continue,
            };
        }
        self.now = self.now + span;
        for node in &mut self.nodes {
            if node
                .turn(self.now, &mut self.flights, &mut self.replies)
                .is_err()
            {
                node.cores = None;
            }
        }
    }

    pub fn run(&mut self, rounds: usize) {
        (0..rounds).for_each(|_| self.round(Duration::from_millis(25)));
    }

    /// Opens a connection, and greets the node on it.
    pub fn connect(&mut self, node: usize) -> ConnId {
        self.serial += 1;
        let (conn, cluster, log) = (ConnId(self.serial), "fuzz".into(), "log".into());
        self.send(node, conn, ToNode::Hello { cluster, log });
        conn
    }

    /// A pause is not heeded, so the next message may end the connection.
    pub fn send(&mut self, node: usize, conn: ConnId, message: ToNode) {
        if let Some((_, replica)) = &mut self.nodes[node].cores {
            let _flow = replica.handle_client(self.now, conn, message);
        }
    }

    pub fn disconnect(&mut self, node: usize, conn: ConnId) {
        if let Some((_, replica)) = &mut self.nodes[node].cores {
            replica.handle_disconnect(conn);
        }
    }

    /// Sends a request of a new session, on a new connection.
    pub fn ask(&mut self, node: usize, (command, body): (Command, Bytes)) {
        let conn = self.connect(node);
        let request = Request {
            session: SessionId(conn.0),
            seq: 1,
            first_open: 1,
            stamp: Ordinal::MAX,
            command,
        };
        self.send(node, conn, ToNode::Request(request, body));
    }
}

impl Node {
    fn open(&self, seed: u64, now: Time) -> Result<(Ordering, Replica), Fatal> {
        let [journal, log] = self.directories.clone().map(|directory| {
            directory.borrow_mut().crash();
            Box::new(Mount(directory))
        });
        let mut ordering = Ordering::open(&self.setup, journal, seed, now)?;
        // A forged change may have taken the log away.
        let Some(Duty::Open(assignment)) = ordering.pop_duty() else {
            return Err(Fatal::Removed);
        };
        let link = ordering.link(assignment.log, Waker::noop(), Waker::noop());
        Ok((ordering, Replica::open(&assignment, link, log, seed, now)?))
    }

    fn turn(
        &mut self,
        now: Time,
        flights: &mut Vec<Flight>,
        replies: &mut Vec<ToClient>,
    ) -> Result<(), Fatal> {
        let Some((ordering, replica)) = &mut self.cores else {
            return Ok(());
        };
        for _ in 0..4 {
            let mut more = replica.poll(now)? | ordering.poll(now)?;
            for directory in &self.directories {
                let mut directory = directory.borrow_mut();
                for (lane, _) in std::mem::take(&mut directory.submitted) {
                    directory.complete(lane);
                    more = true;
                }
            }
            if !more {
                break;
            }
        }
        // The runtime asks for these at any moment, and looks the leader up by its number.
        replica.status(now);
        if let Some(leader) = ordering.status(now).leader {
            ordering.membership().member(leader);
        }
        replies.extend(std::iter::from_fn(|| replica.pop_reply()).map(|(_, reply)| reply));
        let (nodes, members) = (
            self.setup.cluster.first.members().len(),
            ordering.latest_membership().0.members().len(),
        );
        let data = std::iter::from_fn(|| replica.pop_transmit()).map(|send| (true, send));
        let control = std::iter::from_fn(|| ordering.pop_transmit()).map(|send| (false, send));
        for (on_data_lan, transmit) in data.chain(control) {
            let receivers = match transmit.to {
                Dest::Node(node) => node.index()..node.index() + 1,
                _ => 0..nodes,
            };
            assert!(
                receivers.end <= members,
                "a send to {:?}, which is no node",
                transmit.to
            );
            for to in receivers.filter(|to| *to < nodes) {
                let flight = |parts: [&[u8]; 3]| Flight {
                    to,
                    on_data_lan,
                    bytes: parts.concat(),
                };
                flights.extend(transmit.datagrams().map(flight));
            }
        }
        Ok(())
    }
}

pub fn empty_directory() -> Rc<RefCell<Directory>> {
    Rc::new(RefCell::new(Directory::new(Rc::new(Cell::new(AMPLE)), 0)))
}

fn cluster(nodes: u16, multicast: bool) -> Cluster {
    let member = |index| Member {
        name: format!("n{index}"),
        disseminator: true,
        sequencer: true,
        ..Member::default()
    };
    let log = LogSpec::declared("log".into(), Some(2 * GEOMETRY.segment_bytes), None);
    let first = Arc::new(Membership::first(
        (0..nodes).map(member).collect(),
        vec![log],
        GEOMETRY.segment_bytes,
    ));
    Cluster {
        name: "fuzz".into(),
        file: first.clone(),
        first,
        multicast,
        limits: Limits {
            datagram_bytes: 300,
            batch_bytes: 256,
            backlog_batches: 8,
            window_min: 4,
            window_max: 16,
            assembly_batches: 16,
            held_batches: 64,
            cache_bytes: 2 << 10,
            lag_batches: 64,
            read_bytes: 1 << 10,
            scrub_rate: 32 << 10,
            sessions: 4,
            format_1_sessions: 4,
            session_idle: Duration::from_millis(1),
            session_window: 4,
            instances: 8,
            queue_items: 32,
            geometry: GEOMETRY,
            ..Limits::default()
        },
    }
}
