//! Finds the peers' addresses. Names are looked up on a thread of their own, again and again, so
//! that neither a start nor a core ever waits for DNS.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use super::lan::Addresses;
use crate::config::Address;
use crate::wire::NodeId;

/// The pause between rounds while some name is unknown, and once all are known.
const RETRY: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_secs(30);

/// Who wants to know where a name leads.
struct Asker {
    lan: Sender<(NodeId, SocketAddr)>,
    node: NodeId,
    port: u16,
}

#[derive(Default)]
struct Name {
    ip: Option<IpAddr>,
    askers: Vec<Asker>,
}

#[derive(Default)]
pub struct Resolver {
    names: HashMap<Address, Name>,
    /// The failures that were logged. A host has several addresses, and fails for each alike.
    told: HashSet<String>,
}

impl Resolver {
    /// The addresses of one LAN, given by node, `offset` ports higher.
    pub fn ask<'a>(
        &mut self,
        peers: impl Iterator<Item = Option<&'a Address>>,
        offset: u16,
    ) -> Addresses {
        let (lan, found) = mpsc::channel();
        let known = (0..).map(NodeId).zip(peers).map(|(node, base)| {
            let (base, address) = (base?, base?.offset(offset));
            let literal = address.to_string().parse().ok();
            if literal.is_none() {
                let asker = Asker {
                    lan: lan.clone(),
                    node,
                    port: address.port(),
                };
                self.names
                    .entry(base.clone())
                    .or_default()
                    .askers
                    .push(asker);
            }
            literal
        });
        Addresses {
            known: known.collect(),
            found,
        }
    }

    /// Starts the thread, if there is any name. It ends when the returned value is dropped.
    pub fn start(mut self) -> io::Result<Sender<()>> {
        let (alive, stop) = mpsc::channel();
        if !self.names.is_empty() {
            let rounds =
                move || while stop.recv_timeout(self.round()) == Err(RecvTimeoutError::Timeout) {};
            std::thread::Builder::new()
                .name("htp-resolver".into())
                .spawn(rounds)?;
        }
        Ok(alive)
    }

    /// Looks every name up, and returns how long to pause.
    fn round(&mut self) -> Duration {
        for (address, name) in &mut self.names {
            match address.resolve() {
                Ok(found) if name.ip.replace(found.ip()) != Some(found.ip()) => {
                    for Asker { lan, node, port } in &name.askers {
                        // Nobody listens once the core has stopped.
                        let _ = lan.send((*node, SocketAddr::new(found.ip(), *port)));
                    }
                }
                Err(error) if self.told.insert(error.to_string()) => {
                    tracing::warn!("{error}; the node goes on, and keeps trying");
                }
                _ => {}
            }
        }
        if self.names.values().all(|name| name.ip.is_some()) {
            REFRESH
        } else {
            RETRY
        }
    }
}
