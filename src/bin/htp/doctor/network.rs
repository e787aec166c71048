//! Whether each LAN carries what the nodes will send: unicast, full-size packets and multicast.
//!
//! Running nodes answer probes. Each check involves only those that passed the one before it, so
//! that a finding has one likely cause.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, SocketAddrV4, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use ht_paxos::Config;
use ht_paxos::config::{Address, NodeConfig, Plain};
use ht_paxos::security::{KeyId, Keyring};

use super::{Report, local_ip};
use crate::peers::ask_each;
use crate::probe::{Prober, Sealing, Tries};

/// One LAN, as seen from this host.
struct Lan<'a> {
    name: &'static str,
    /// This host's address on it, if a node here has one.
    source: Option<IpAddr>,
    config: &'a Config,
    /// What probes are sealed with, if the nodes seal theirs and this host has the key.
    keys: Option<Arc<Keyring>>,
    members: Vec<Member<'a>>,
}

struct Member<'a> {
    node: &'a NodeConfig,
    address: &'a Address,
    /// A way to probe it, or why it cannot be reached.
    link: Result<Prober, Unreached>,
}

enum Unreached {
    /// There is no sign of life, for this reason.
    Silent(String),
    /// It runs, and takes only what is sealed with this key.
    Keyed(KeyId),
    /// It runs, and answers only probes in the clear.
    Clear,
}

pub(super) fn check(
    report: &mut Report,
    config: &Config,
    keys: Option<Arc<Keyring>>,
    here: &[&NodeConfig],
) {
    let keys = keys.filter(|keys| keys.plain != Plain::Send);
    let data = Lan::probe("LAN 1", config, keys.clone(), here, |node| {
        node.data.as_ref()
    });
    let control = Lan::probe("LAN 2", config, keys, here, |node| Some(&node.control));
    let members = data.members.iter().chain(&control.members);
    let alive = members.filter(|it| !matches!(it.link, Err(Unreached::Silent(_))));
    let running: Vec<_> = alive.map(|it| it.node.name.as_str()).collect();
    if running.is_empty() {
        let fix = "start the nodes and run this again; if they are up, open their UDP ports";
        return report.warn(
            "network",
            "no node answers, so the LANs are not checked",
            fix,
        );
    }
    for lan in [&data, &control] {
        lan.report_reach(report, &running, here);
        lan.check_mtu(report, config.tuning().mtu.into());
    }
    check_clients(report, config, &data);

    let Some(groups) = config.multicast() else {
        return;
    };
    for (log, index) in config.logs().iter().zip(0..) {
        let shared = || SocketAddrV4::new(*groups.data.ip(), groups.data.port() + index);
        let group = log.multicast.unwrap_or_else(shared);
        data.check_group(report, group, &[group], |node| node.holds(&log.name));
    }
    let both = [groups.votes, groups.decisions];
    control.check_group(report, groups.votes, &both, NodeConfig::is_sequencer);
    control.check_group(report, groups.decisions, &both, |_| true);
}

impl<'a> Lan<'a> {
    fn probe(
        name: &'static str,
        config: &'a Config,
        keys: Option<Arc<Keyring>>,
        here: &[&NodeConfig],
        address_of: fn(&NodeConfig) -> Option<&Address>,
    ) -> Self {
        let source = here
            .iter()
            .find_map(|node| local_ip(address_of(node)?).ok());
        let mut lan = Lan {
            name,
            source,
            config,
            keys,
            members: Vec::new(),
        };
        let members = ask_each(config.nodes(), |node| {
            let address = address_of(node)?;
            Some(Member {
                node,
                address,
                link: lan.link(node, address),
            })
        });
        lan.members = members.into_iter().flatten().collect();
        lan
    }

    /// `groups` are those of the sockets that the probes go to.
    fn prober(&self, target: SocketAddr, groups: &[SocketAddrV4]) -> io::Result<Prober> {
        let Some(keys) = self.keys.clone() else {
            return Prober::new(self.source, target);
        };
        let sealing = Sealing {
            keys,
            cluster: self.config.cluster(),
            groups: groups.iter().map(|group| SocketAddr::V4(*group)).collect(),
        };
        Prober::sealed(self.source, target, sealing)
    }

    /// A prober that `node` has answered, on the port of the first log that it holds if on LAN 1.
    fn link(&self, node: &NodeConfig, address: &Address) -> Result<Prober, Unreached> {
        let offset = if *address == node.control {
            0
        } else {
            first_log(self.config, node)
        };
        let answers = |prober: &Prober| {
            let silent =
                prober.silent([node.name.as_str()], prober.min_packet_bytes(), Tries::Many);
            silent.map(|silent| silent.is_empty())
        };
        let probe = || {
            let target = address.offset(offset).resolve()?;
            let mut prober = self.prober(target, &[])?;
            if answers(&prober)? {
                return Ok(Ok(prober));
            }
            // A node ignores what another key has sealed. A probe in the clear tells it from a dead one.
            if self.keys.is_some() {
                prober = Prober::new(self.source, target)?;
                if answers(&prober)? {
                    return Ok(Err(Unreached::Clear));
                }
            }
            let silent = Unreached::Silent("no answer".into());
            Ok(Err(prober.demanded_key().map_or(silent, Unreached::Keyed)))
        };
        probe().unwrap_or_else(|error: io::Error| {
            Err(Unreached::Silent(match error.kind() {
                ErrorKind::PermissionDenied => format!("this host's firewall forbids it: {error}"),
                _ => error.to_string(),
            }))
        })
    }

    /// Reports a node that is up, and that takes only datagrams which are sealed with `theirs`.
    fn report_key(&self, report: &mut Report, topic: &str, node: &str, theirs: KeyId) {
        let finding = format!("{node} is up, and seals with key {theirs}");
        match (&self.keys, self.config.security()) {
            (Some(keys), _) if keys.key.id() == theirs => {
                let fix = "check that its cluster has the same name, and that no address is \
                           translated (NAT) on the way";
                report.fail(
                    topic,
                    format!("{finding}, but answers no sealed probe"),
                    fix,
                );
            }
            (Some(keys), _) => {
                let finding = format!("{finding}: another key than {}", keys.key.id());
                let fix = "copy the cluster's key to the host that has the wrong one, and restart \
                           the node there";
                report.fail(topic, finding, fix);
            }
            (None, Some(security)) if security.plain != Plain::Send => {
                report.warn(topic, finding, "to check more, run this where the key is");
            }
            (None, _) => {
                let finding =
                    format!("{finding}, but by this cluster file nodes send in the clear");
                report.fail(topic, finding, "use the cluster's present file");
            }
        }
    }

    fn reached(&self) -> impl Iterator<Item = (&'a NodeConfig, &Prober)> {
        self.members
            .iter()
            .filter_map(|member| Some((member.node, member.link.as_ref().ok()?)))
    }

    fn report_reach(&self, report: &mut Report, running: &[&str], here: &[&NodeConfig]) {
        let topic = format!("{} reach", self.name);
        if self.reached().count() == self.members.len() {
            return report.ok(
                &topic,
                format!("{0} of {0} nodes answer", self.members.len()),
            );
        }
        for Member {
            node,
            address,
            link,
        } in &self.members
        {
            let who = format!("node {} at {address}", node.name);
            let finding = match link {
                Ok(_) => continue,
                Err(Unreached::Silent(cause)) => format!("{who}: {cause}"),
                Err(Unreached::Keyed(theirs)) => {
                    self.report_key(report, &topic, &who, *theirs);
                    continue;
                }
                Err(Unreached::Clear) => {
                    let finding = format!("{who} is up, but has no key or another key");
                    let fix = "restart it with this [security] table and this key";
                    report.fail(&topic, finding, fix);
                    continue;
                }
            };
            if running.contains(&node.name.as_str()) {
                let fix = "it answers on the other LAN, so check this LAN's cable, switch, \
                           route and firewall";
                report.fail(&topic, finding, fix);
            } else if here.contains(node) {
                report.warn(
                    &topic,
                    finding,
                    "it belongs on this host: start it with `htp serve`",
                );
            } else {
                report.fail(
                    &topic,
                    finding,
                    "start it; if it is up, open its UDP ports to this host, and run `htp doctor` \
                     on its host",
                );
            }
        }
    }

    fn check_mtu(&self, report: &mut Report, mtu: usize) {
        let topic = format!("{} MTU", self.name);
        let reached: Vec<_> = self.reached().collect();
        let sizes = ask_each(&reached, |(node, prober)| path_mtu(prober, &node.name, mtu));
        let Some(&least) = sizes.iter().min() else {
            return;
        };
        if least == mtu {
            return report.ok(&topic, format!("packets of {mtu} bytes pass"));
        }
        let narrow = reached.iter().zip(&sizes).filter(|&(_, &size)| size < mtu);
        let narrow: Vec<_> = narrow
            .map(|((node, _), size)| format!("{size} to {}", node.name))
            .collect();
        let finding = format!(
            "packets of {mtu} bytes are lost; the limit is {}",
            narrow.join(", ")
        );
        let fix = format!(
            "raise the MTU of both interfaces and each switch port between them, \
             or set mtu = {least} under [tuning]"
        );
        report.fail(&topic, finding, fix);
    }

    /// Probes `group` from this host's own interface, and expects each node that `listens`. `groups`
    /// are all those of their sockets.
    fn check_group(
        &self,
        report: &mut Report,
        group: SocketAddrV4,
        groups: &[SocketAddrV4],
        listens: impl Fn(&NodeConfig) -> bool,
    ) {
        let topic = format!("{} multicast", self.name);
        let listeners = self
            .reached()
            .map(|(node, _)| node)
            .filter(|node| listens(node));
        let names: Vec<_> = listeners.map(|node| node.name.as_str()).collect();
        if self.source.is_none() || names.is_empty() {
            return;
        }
        let silent = self.prober(group.into(), groups).and_then(|prober| {
            prober.silent(
                names.iter().copied(),
                prober.min_packet_bytes(),
                Tries::Many,
            )
        });
        match silent {
            Ok(silent) if silent.is_empty() => {
                report.ok(
                    &topic,
                    format!("{group} reaches {0} of {0} nodes", names.len()),
                );
            }
            Ok(silent) => {
                let silent = Vec::from_iter(silent).join(", ");
                let finding = format!("{group} does not reach {silent}, though unicast does");
                let fix = "the likely cause is IGMP snooping with no querier: enable a querier on \
                           the switch, or turn snooping off. Else look for a firewall or a router \
                           on the way. Where there is no multicast, as in most clouds, remove \
                           [multicast]";
                report.fail(&topic, finding, fix);
            }
            Err(error) => {
                let fix = "check this host's firewall, and that `ip link` shows MULTICAST";
                report.fail(&topic, format!("cannot send to {group}: {error}"), fix);
            }
        }
    }
}

/// A learner listens only on the ports of the logs that it subscribes to.
fn first_log(config: &Config, node: &NodeConfig) -> u16 {
    config
        .logs()
        .iter()
        .take_while(|log| !node.holds(&log.name))
        .count() as u16
}

/// The largest packet up to `limit` bytes that reaches the node `name`, by bisection.
fn path_mtu(prober: &Prober, name: &str, limit: usize) -> usize {
    if prober.reaches(name, limit, Tries::Many) {
        return limit;
    }
    let (mut passes, mut fails) = (prober.min_packet_bytes(), limit);
    while fails - passes > 1 {
        let size = passes.midpoint(fails);
        if prober.reaches(name, size, Tries::Few) {
            passes = size;
        } else {
            fails = size;
        }
    }
    passes
}

fn check_clients(report: &mut Report, config: &Config, data: &Lan) {
    const TIMEOUT: Duration = Duration::from_secs(2);
    let nodes: Vec<_> = data.reached().map(|(node, _)| node).collect();
    let failures = ask_each(&nodes, |node| {
        let address = node.client.as_ref()?.offset(first_log(config, node));
        let connected = address
            .resolve()
            .and_then(|to| TcpStream::connect_timeout(&to, TIMEOUT));
        connected
            .err()
            .map(|error| format!("node {} at {address}: {error}", node.name))
    });
    if !nodes.is_empty() && failures.iter().all(Option::is_none) {
        report.ok(
            "client ports",
            format!("{0} of {0} nodes accept a connection", nodes.len()),
        );
    }
    for finding in failures.into_iter().flatten() {
        report.fail(
            "client ports",
            finding,
            "open that TCP port to the hosts of the clients",
        );
    }
}
