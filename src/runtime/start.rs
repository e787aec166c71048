//! Binds a node's sockets, and joins its parts up into what each core is made from.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

use super::admin::{Boards, LogBoard};
use super::clients::{Entrance, Seats};
use super::core::{Parts, StationParts};
use super::disk::Helpers;
use super::lan::{Group, Sockets};
use super::plan::Plan;
use super::resolver::Resolver;
use super::{NodeError, directory};
use crate::client::local::{self, LocalPort};
use crate::config::{Address, NodeConfig};
use crate::io::{Signal, socket};
use crate::protocol::{Dest, OrderingStatus, ReplicaStatus, link};
use crate::wire::{DiskId, LogId};

/// A node, ready for its threads.
pub struct Wiring {
    pub cores: Vec<Parts>,
    pub boards: Boards,
    pub ports: Vec<(String, LocalPort)>,
    pub resolver: Resolver,
}

/// One of the node's own addresses, which must be known now.
pub fn resolve(address: &Address) -> Result<SocketAddr, NodeError> {
    address.resolve().map_err(|error| {
        NodeError::failed(format!(
            "{error}; a node must be able to look up its own addresses"
        ))
    })
}

pub fn wire(plan: &mut Plan<'_>, disk: DiskId, helpers: &Helpers) -> Result<Wiring, NodeError> {
    for address in plan.node.data.iter().chain([&plan.node.control]) {
        plan.ipv6 |= resolve(address)?.is_ipv6();
    }
    let (setup, duties, logs) = (plan.setup(disk), plan.duties(), plan.logs().len());
    let mut cores = Vec::new();
    for duty in &duties {
        cores.push(Parts {
            cpu: duty.cpu,
            setup: setup.clone(),
            tuning: plan.config.tuning().clone(),
            signal: Signal::new().map_err(NodeError::cannot("make an eventfd"))?,
            helpers: helpers.clone(),
            replicas: Vec::new(),
            ordering: None,
        });
    }
    let mut resolver = Resolver::default();
    let ordering = lan_2(plan, &mut resolver)?;
    let mut boards = Boards {
        ordering: ordering.board.clone(),
        logs: Vec::new(),
    };
    let ordering_core = duties
        .iter()
        .position(|duty| duty.ordering)
        .expect("one duty orders");
    let ordering_waker = Waker::from(cores[ordering_core].signal.clone());
    let seats = Arc::new(Seats::new(plan.config.tuning().max_connections, logs));
    let (mut links, mut ports) = (Vec::new(), Vec::new());
    for log in plan.logs() {
        let core = duties.iter().position(|duty| duty.logs.contains(&log));
        let core = &mut cores[core.expect("every log was dealt")];
        let (name, waker) = (plan.log_name(log), Waker::from(core.signal.clone()));
        let station = lan_1(plan, log, &mut resolver)?;
        let (ours, theirs) = link(
            log,
            setup.cluster.limits.queue_items,
            &waker,
            &ordering_waker,
        );
        let address = resolve(&of_log(&plan.node.client, log))?;
        let listener = socket::listener(address).map_err(NodeError::no_port("TCP", address))?;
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
        resolver,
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
    resolver: &mut Resolver,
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
    Ok(StationParts {
        dir: plan.place(Some(log)),
        sockets: Sockets::bind(address, group.into_iter().collect(), config.tuning())?,
        addresses: resolver.ask(peers(plan).map(|peer| peer?.data.as_ref()), log.0),
        board: Arc::default(),
    })
}

fn lan_2(
    plan: &Plan<'_>,
    resolver: &mut Resolver,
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
    Ok(StationParts {
        dir: plan.place(None),
        sockets: Sockets::bind(
            resolve(&plan.node.control)?,
            groups.collect(),
            plan.config.tuning(),
        )?,
        addresses: resolver.ask(peers(plan).map(|peer| Some(&peer?.control)), 0),
        board: Arc::default(),
    })
}

/// Every node by id, with `None` for this one.
fn peers<'a>(plan: &Plan<'a>) -> impl Iterator<Item = Option<&'a NodeConfig>> {
    plan.config
        .nodes()
        .iter()
        .map(|node| (node.name != plan.node.name).then_some(node))
}
