//! Binds a node's sockets, and joins its parts up into what each core is made from.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

use super::admin::{Boards, LogBoard};
use super::clients::{Entrance, Seats};
use super::core::{Parts, StationParts};
use super::descriptors::Reserve;
use super::disk::{Helpers, files};
use super::identity::Identity;
use super::interfaces::Interfaces;
use super::lan::{Group, LanPlan, Need, Peer};
use super::plan::Plan;
use super::resolver::Resolver;
use super::transport::Sockets;
use super::{NodeError, directory};
use crate::client::local::{self, LocalPort};
use crate::config::{Address, NodeConfig};
use crate::io::{self, Signal, socket};
use crate::protocol::{Dest, Membership, OrderingStatus, ReplicaStatus, Voters, link};
use crate::wire::{LogId, NodeId, StartId};

/// A node, ready for its threads.
pub struct Wiring {
    pub cores: Vec<Parts>,
    pub boards: Boards,
    pub ports: Vec<(String, LocalPort)>,
    pub network: Network,
}

/// The work of the threads that keep up with changes of the network.
pub struct Network {
    pub resolver: Resolver,
    pub interfaces: Interfaces,
}

/// One of the node's own addresses, which must be known now.
pub fn resolve(address: &Address) -> Result<SocketAddr, NodeError> {
    address.resolve().map_err(|error| {
        NodeError::failed(format!(
            "{error}; a node must be able to look up its own addresses"
        ))
    })
}

pub fn wire(
    plan: &mut Plan<'_>,
    identity: &Identity,
    helpers: &Helpers,
) -> Result<Wiring, NodeError> {
    for address in plan.node.data.iter().chain([&plan.node.control]) {
        plan.ipv6 |= resolve(address)?.is_ipv6();
    }
    let (mut setup, duties, logs) = (plan.setup(identity), plan.duties(), plan.logs().len());
    setup.start = StartId(io::random().map_err(NodeError::cannot("get random numbers"))?);
    // A process that was killed may have marked the directory without flushing that.
    let dir = &plan.node.dir;
    files::flush_dir(dir).map_err(NodeError::on_path("flush", dir))?;
    let mut cores = Vec::new();
    for duty in &duties {
        cores.push(Parts {
            cpu: duty.cpu,
            dir: dir.clone(),
            setup: setup.clone(),
            tuning: plan.config.tuning().clone(),
            signal: Signal::new().map_err(NodeError::cannot("make an eventfd"))?,
            helpers: helpers.clone(),
            replicas: Vec::new(),
            ordering: None,
        });
    }
    let tuning = plan.config.tuning();
    let mut network = Network {
        resolver: Resolver::default(),
        interfaces: Interfaces::new(tuning.mtu),
    };
    let ordering = lan_2(plan, &mut network)?;
    let mut boards = Boards {
        ordering: ordering.board.clone(),
        logs: Vec::new(),
        interfaces: network.interfaces.troubles(),
    };
    let ordering_core = duties
        .iter()
        .position(|duty| duty.ordering)
        .expect("one duty orders");
    let ordering_waker = Waker::from(cores[ordering_core].signal.clone());
    let seats = Arc::new(Seats::new(tuning.max_connections, Reserve::new(logs)));
    let (mut links, mut ports) = (Vec::new(), Vec::new());
    for log in plan.logs() {
        let core = duties.iter().position(|duty| duty.logs.contains(&log));
        let core = &mut cores[core.expect("every log was dealt")];
        let (name, waker) = (plan.log_name(log), Waker::from(core.signal.clone()));
        let station = lan_1(plan, log, &mut network)?;
        let (ours, theirs) = link(
            log,
            setup.cluster.limits.queue_items,
            &waker,
            &ordering_waker,
        );
        let address = resolve(&of_log(&plan.node.client, log))?;
        let listener = socket::listener(address, tuning.dead_client)
            .map_err(NodeError::no_port("TCP", address))?;
        let (port, local) = local::port(waker);
        boards.logs.push(LogBoard {
            name: name.into(),
            board: station.board.clone(),
        });
        links.push(theirs);
        ports.push((name.into(), port));
        core.replicas.push((
            station,
            ours,
            Entrance {
                listener,
                local,
                seats: seats.clone(),
                logs,
            },
        ));
    }
    cores[ordering_core].ordering = Some((ordering, links));
    // A place that is gone, or belongs to a new subscription, is filled from the peers.
    for (_, place) in plan.places() {
        directory::make_dirs(&place).map_err(NodeError::on_path("create", &place))?;
    }
    Ok(Wiring {
        cores,
        boards,
        ports,
        network,
    })
}

fn of_log(base: &Option<Address>, log: LogId) -> Address {
    base.as_ref()
        .expect("a node that holds a log has its addresses")
        .offset(log.0)
}

fn lan_1(
    plan: &Plan<'_>,
    log: LogId,
    network: &mut Network,
) -> Result<StationParts<ReplicaStatus>, NodeError> {
    let config = plan.config;
    let group = config.multicast().map(|multicast| {
        let mut shared = multicast.data;
        shared.set_port(shared.port().saturating_add(log.0));
        let address = config.logs()[log.index()].multicast.unwrap_or(shared);
        Group {
            dest: Dest::Replicas,
            address,
            join: true,
        }
    });
    let address = resolve(&of_log(&plan.node.data, log))?;
    let groups = Vec::from_iter(group);
    let name = plan.log_name(log);
    let mut need = majority(plan, Membership::disseminators);
    if !plan.node.is_disseminator() {
        // A learner can copy the log from any one of them.
        need.count = 1;
    }
    let data = peers(plan).map(|peer| peer?.data.as_ref());
    let holders = peers(plan).map(|peer| peer.filter(|it| it.holds(name))?.data.as_ref());
    Ok(StationParts {
        dir: plan.place(Some(log)),
        sockets: network.bind(address, &groups, plan)?,
        lan: LanPlan {
            groups,
            addresses: network.resolver.ask(data, log.0),
            peers: watched(plan, holders, log.0),
            needs: vec![need],
        },
        board: Arc::default(),
    })
}

fn lan_2(
    plan: &Plan<'_>,
    network: &mut Network,
) -> Result<StationParts<OrderingStatus>, NodeError> {
    let groups = plan.config.multicast().into_iter().flat_map(|multicast| {
        [
            Group {
                dest: Dest::Sequencers,
                address: multicast.votes,
                join: plan.node.is_sequencer(),
            },
            Group {
                dest: Dest::Everyone,
                address: multicast.decisions,
                join: true,
            },
        ]
    });
    let groups = Vec::from_iter(groups);
    let mut needs = vec![majority(plan, Membership::sequencers)];
    if plan.node.is_disseminator() {
        // Their acks come by LAN 2.
        needs.push(majority(plan, Membership::disseminators));
    }
    let control = || peers(plan).map(|peer| Some(&peer?.control));
    Ok(StationParts {
        dir: plan.place(None),
        sockets: network.bind(resolve(&plan.node.control)?, &groups, plan)?,
        lan: LanPlan {
            groups,
            addresses: network.resolver.ask(control(), 0),
            peers: watched(plan, control(), 0),
            needs,
        },
        board: Arc::default(),
    })
}

impl Network {
    /// Binds a LAN's sockets, and has their interface watched.
    fn bind(
        &mut self,
        address: SocketAddr,
        groups: &[Group],
        plan: &Plan<'_>,
    ) -> Result<Sockets, NodeError> {
        let sockets = Sockets::bind(address, groups, plan.config.tuning())?;
        self.interfaces.add(address.ip(), sockets.for_groups());
        Ok(sockets)
    }
}

/// The peers that this node must reach to have a majority of a role, itself included.
fn majority(plan: &Plan<'_>, role: fn(&Membership) -> &Voters) -> Need {
    let membership = plan.membership();
    let voters = role(&membership);
    Need {
        among: voters.other_than(plan.me).collect(),
        count: voters.needed_by(plan.me),
    }
}

/// The peers that have an address, given by node, `offset` ports higher. Learners do not depend on
/// each other, so one does not watch the path to another.
fn watched<'a>(
    plan: &Plan<'_>,
    addresses: impl Iterator<Item = Option<&'a Address>>,
    offset: u16,
) -> Vec<Peer> {
    let nodes = (0..).map(NodeId).zip(plan.config.nodes()).zip(addresses);
    nodes
        .filter(|((_, peer), _)| !(peer.is_learner_only() && plan.node.is_learner_only()))
        .filter_map(|((node, peer), address)| {
            Some(Peer {
                node,
                name: peer.name.clone(),
                configured: address?.offset(offset),
            })
        })
        .collect()
}

/// Every node by id, with `None` for this one.
fn peers<'a>(plan: &Plan<'a>) -> impl Iterator<Item = Option<&'a NodeConfig>> {
    plan.config
        .nodes()
        .iter()
        .map(|node| (node.name != plan.node.name).then_some(node))
}
