//! What is wrong with a node's network, in words for its operator.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::monitor::Report;
use super::problems::Findings;
use crate::protocol::Time;
use crate::runtime::interfaces::Trouble;
use crate::runtime::lan::{Fault, Peer};
use crate::runtime::stats::LanStats;
use crate::runtime::transport::{SendCause, SendError};

/// How long one refused send stays among the problems.
const MEMORY: Duration = Duration::from_secs(2);
/// The most faulty paths that are named for one LAN of one log.
const LISTED: usize = 8;

/// How the cluster file's `mtu` divides into headers and a datagram.
#[derive(Clone, Copy)]
pub struct PacketSize {
    pub mtu: usize,
    pub header_bytes: usize,
}

/// Names each faulty path. Together they make the node unhealthy if they cut it off.
pub fn check_lan(findings: &mut Findings<'_>, lan: &LanStats, report: &Report) {
    let (Some(from), Some(verdict)) = (lan.address, &lan.paths) else {
        return;
    };
    for (peer, fault) in verdict.faults.iter().take(LISTED) {
        let (topic, text) = describe(from, peer, *fault, report.packet);
        findings.add(&topic, &text, verdict.cut_off);
    }
    if let Some(more @ 1..) = verdict.faults.len().checked_sub(LISTED) {
        let text = format!("the paths to {more} more nodes are faulty; run `htp doctor`");
        findings.add("paths", &text, verdict.cut_off);
    }
    // Probes do not go to groups, and may miss an error that hits only some sends.
    let recent = |last: Option<(SendError, Time)>| {
        last.and_then(|(error, when)| (report.now - when < MEMORY).then_some(error))
    };
    if let Some(error) = recent(lan.refused_to_group) {
        let text = format!("cannot send to group {}{}", error.to, explain(from, error));
        findings.warning("group", &text);
    }
    if let Some(error) = recent(lan.refused_to_peer).filter(|_| verdict.faults.is_empty()) {
        let text = format!("a send to {} failed{}", error.to, explain(from, error));
        findings.warning("send", &text);
    }
}

/// Names what is wrong with the interfaces that have the node's addresses.
pub fn check_interfaces(findings: &mut Findings<'_>, report: &Report) {
    let is_cut_off = |ip: IpAddr| {
        let data = report.ports.iter().map(|(_, ports)| &ports.lan);
        data.chain([&report.control])
            .filter(|lan| lan.address.is_some_and(|address| address.ip() == ip))
            .any(|lan| lan.paths.as_ref().is_some_and(|paths| paths.cut_off))
    };
    for (ip, trouble) in &report.interfaces {
        let (topic, text) = match trouble {
            Trouble::Gone => (
                "gone",
                format!(
                    "no interface has this node's address {ip} any more; add it again, or change \
                     the cluster file and restart the node"
                ),
            ),
            Trouble::Down(interface) => (
                "down",
                format!(
                    "interface {}, which has this node's address {ip}, is down or has no carrier; \
                     check `ip link`, the cable and the switch",
                    interface.name
                ),
            ),
            Trouble::SmallMtu(interface) => (
                "mtu",
                format!(
                    "interface {0} has an MTU of {1}, so packets of {2} bytes are fragmented or \
                     lost; raise its MTU, or set mtu = {1} under [tuning]",
                    interface.name, interface.mtu, report.packet.mtu
                ),
            ),
            Trouble::CannotJoin(interface, error) => (
                "join",
                format!(
                    "cannot use the multicast groups on interface {}: {error}; the node keeps trying",
                    interface.name
                ),
            ),
        };
        let stops_unicast = matches!(trouble, Trouble::Gone | Trouble::Down(_));
        let unhealthy = stops_unicast && is_cut_off(*ip);
        findings.add(&format!("{topic} {ip}"), &text, unhealthy);
    }
}

/// The topic and the text of a fault.
fn describe(from: SocketAddr, peer: &Peer, fault: Fault, packet: PacketSize) -> (String, String) {
    let Peer {
        name, configured, ..
    } = peer;
    let narrow = |way: &str, address: SocketAddr, datagram_bytes: usize| {
        let (mtu, limit) = (packet.mtu, datagram_bytes + packet.header_bytes);
        format!(
            "packets of {mtu} bytes {way} node {name} at {address} are lost, and the largest that \
             pass have {limit}; raise the MTU of both interfaces and each switch port between \
             them, or set mtu = {limit} under [tuning] on every node"
        )
    };
    let cannot_send = |to, why| format!("cannot send to node {name} at {to}{why}");
    let (kind, text) = match fault {
        Fault::Unresolved => (
            "name",
            format!(
                "cannot send to node {name} at {configured}, since that name does not resolve; \
                 correct DNS or /etc/hosts, or give an IP address in the cluster file"
            ),
        ),
        Fault::Refused(error) => (
            SendCause::ALL[error.cause as usize].1,
            cannot_send(error.to, explain(from, error)),
        ),
        Fault::BeyondLoopback(to) => (
            "loopback",
            cannot_send(to, format!(": {}", advice(from, SendCause::Loopback))),
        ),
        Fault::NarrowTo(address, limit) => ("narrow", narrow("to", address, limit)),
        Fault::NarrowFrom(address, limit) => ("narrow", narrow("from", address, limit)),
    };
    (format!("{kind} {name}"), text)
}

/// The end of a sentence: the kernel's words, the cause and the way out.
fn explain(from: SocketAddr, error: SendError) -> String {
    let words = io::Error::from_raw_os_error(error.errno);
    format!(": {words}; {}", advice(from, error.cause))
}

fn advice(from: SocketAddr, cause: SendCause) -> String {
    let ip = from.ip();
    match cause {
        SendCause::AddressFamily => format!(
            "this node is at {ip}, and IPv4 and IPv6 cannot talk to each other; give all nodes \
             the same kind of address on this LAN"
        ),
        SendCause::Loopback => format!(
            "this node's own address is {ip}, a loopback address, which reaches no other host; \
             make its name resolve to its address on the LAN (see /etc/hosts), or give that \
             address in the cluster file, and restart the node"
        ),
        SendCause::NoRoute => format!(
            "there is no route from {ip}; check `ip route`, and that an interface is up and has \
             that address"
        ),
        SendCause::Forbidden => format!(
            "this host's firewall or a route forbids it; allow UDP from {from} to that address"
        ),
        SendCause::TooLarge => "lower `mtu` under [tuning] to what the path carries".into(),
        SendCause::NoBuffer | SendCause::Other => "run `htp doctor` on this host".into(),
    }
}
