//! The library's API, and how it reaches a cluster.
//!
//! ```text
//! Log, Writer ── session ─┐             ┌─ tcp     a remote node
//!                         ├── channel ──┤
//! Reader ─────── cursor ──┘      │      └─ local   a node in this process
//!                              driver      the client's one thread
//! ```
//!
//! Sessions and cursors hold all the rules and do no I/O, so the simulator runs them too.

mod channel;
pub(crate) mod cursor;
mod driver;
pub(crate) mod local;
mod log;
mod pending;
mod reader;
pub(crate) mod record;
mod replicated;
pub(crate) mod route;
pub(crate) mod session;
mod tcp;
#[cfg(test)]
mod tests;
mod upgrade;
pub mod wait;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use channel::Endpoint;
use cursor::{Cursor, CursorLimits};
use driver::Driver;
use local::LocalPort;
pub use log::{Log, Writer};
pub use pending::Pending;
pub use reader::{Next, NextBefore, Read, Reader};
pub use record::Record;
pub use replicated::{Replicated, Reply, StateMachine};
use route::Target;
use session::{Session, SessionLimits};
pub use upgrade::UpgradeError;

use crate::config::NodeConfig;
use crate::wire::Position;
use crate::{Config, Error, Result};

/// An embedded session has no other node to go to, so a resend would mostly add load.
const EMBEDDED_PATIENCE: Duration = Duration::from_secs(5);

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
pub struct Options {
    timeout: Duration,
    prefer: Option<String>,
}

impl Options {
    /// The defaults: a timeout of 30 seconds, and a random node first.
    pub fn new() -> Self {
        Self {
            timeout: SessionLimits::default().timeout,
            prefer: None,
        }
    }

    /// Sets the longest wait without progress, after which what is open fails.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Names the node to try first, for whatever it can serve.
    #[must_use]
    pub fn prefer(mut self, node: impl AsRef<str>) -> Self {
        self.prefer = Some(node.as_ref().to_owned());
        self
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

struct Shared {
    config: Config,
    options: Options,
    /// The logs that the preferred node serves in this process.
    ports: Vec<(String, LocalPort)>,
    driver: Driver,
}

/// The way into a cluster.
///
/// It has one thread, which does the I/O of all its logs and readers, and ends when they and the
/// client are dropped. Clones share it.
///
/// ```
/// # #[cfg(feature = "node")] {
/// # let dir = tempfile::tempdir()?;
/// # let text = ht_paxos::config::local_cluster(1, dir.path())?;
/// # let config = ht_paxos::Config::parse(&text, dir.path())?;
/// # ht_paxos::Node::init(&config, "a")?;
/// # let node = ht_paxos::Node::start(&config, "a")?;
/// use ht_paxos::{Client, Options, Position};
///
/// let options = Options::new().prefer("a").timeout(std::time::Duration::from_secs(10));
/// let log = Client::connect_with(&config, options)?.log("default")?;
/// assert_eq!(log.append(b"hello").wait()?, Position(0));
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Client(Arc<Shared>);

impl Client {
    /// A client with the default [`Options`]. It does not wait for the cluster: connections are
    /// made, and made again, when there is something to ask.
    pub fn connect(config: &Config) -> Result<Self> {
        Self::connect_with(config, Options::new())
    }

    /// Like [`Client::connect`], with options.
    pub fn connect_with(config: &Config, options: Options) -> Result<Self> {
        Self::start(config, options, Vec::new())
    }

    /// The client of the embedded node called `node`, which serves the logs in `ports`.
    #[cfg(feature = "node")]
    pub(crate) fn embedded(
        config: &Config,
        node: &str,
        ports: Vec<(String, LocalPort)>,
    ) -> Result<Self> {
        Self::start(config, Options::new().prefer(node), ports)
    }

    fn start(config: &Config, options: Options, ports: Vec<(String, LocalPort)>) -> Result<Self> {
        if let Some(node) = &options.prefer {
            config.node(node)?;
        }
        Ok(Self(Arc::new(Shared {
            config: config.clone(),
            options,
            ports,
            driver: Driver::start().map_err(|error| Error::system(&error))?,
        })))
    }

    /// Opens the log called `name`. Each call gives a handle with its own connection and its own
    /// order of requests; clone the handle to share them.
    pub fn log(&self, name: &str) -> Result<Log> {
        Log::open(self, name)
    }

    fn driver(&self) -> &Driver {
        &self.0.driver
    }

    fn session(&self, log: &str) -> Result<(Session, Vec<Endpoint>)> {
        let (target, endpoints) = self.target(log, NodeConfig::is_disseminator)?;
        let mut limits = SessionLimits {
            timeout: self.0.options.timeout,
            ..SessionLimits::default()
        };
        if let [Endpoint::Local(_)] = endpoints[..] {
            limits.patience = EMBEDDED_PATIENCE;
        }
        Ok((Session::new(target, limits, seed()), endpoints))
    }

    fn cursor(
        &self,
        log: &str,
        only: Option<&str>,
        from: Option<Position>,
        mut limits: CursorLimits,
    ) -> Result<(Cursor, Vec<Endpoint>)> {
        if let Some(node) = only
            && !self.0.config.node(node)?.holds(log)
        {
            let (node, log) = (node.to_owned(), log.to_owned());
            return Err(Error::NotHeld { node, log });
        }
        let serves = |node: &NodeConfig| node.holds(log) && only.is_none_or(|n| n == node.name);
        let (target, endpoints) = self.target(log, serves)?;
        limits.timeout = self.0.options.timeout;
        Ok((Cursor::new(target, from, limits, seed()), endpoints))
    }

    /// The nodes that `serve` a log, and the way to each. An embedded one is used alone.
    fn target(
        &self,
        log: &str,
        serves: impl Fn(&NodeConfig) -> bool,
    ) -> Result<(Target, Vec<Endpoint>)> {
        let config = &self.0.config;
        config.log(log)?;
        let offset = config.logs().partition_point(|other| *other.name < *log) as u16;
        let mut nodes: Vec<_> = (config.nodes().iter().filter(|node| serves(node)))
            .filter_map(|node| {
                let address = node.client.as_ref()?.offset(offset);
                Some((node.name.clone(), Endpoint::Remote(address)))
            })
            .collect();
        let prefer = self.0.options.prefer.as_ref();
        let mut first = nodes.iter().position(|(name, _)| Some(name) == prefer);
        if let Some((_, port)) = self.0.ports.iter().find(|(name, _)| name == log)
            && let Some(own) = first.take()
        {
            nodes = vec![(nodes.swap_remove(own).0, Endpoint::Local(port.clone()))];
        }
        let (nodes, endpoints) = nodes.into_iter().unzip();
        let target = Target {
            cluster: config.cluster().to_owned(),
            log: log.to_owned(),
            nodes,
            first,
        };
        Ok((target, endpoints))
    }

    /// Moves the cluster to the newest format, and blocks until every member is at it. Appends and
    /// reads go on meanwhile. Nothing changes unless every member is up and runs a release that has
    /// that format; after that, no node can go back to one that has not.
    pub fn upgrade(&self) -> Result<(), UpgradeError> {
        upgrade::run(&self.0.config, self.0.options.timeout)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_tuple("Client").field(&self.0.config.cluster())).finish()
    }
}

/// 64 random bits. The hasher's keys come from the operating system, and the process and the time
/// tell apart the copies of those keys that a fork or a restored snapshot makes.
fn seed() -> u64 {
    RandomState::new().hash_one((std::process::id(), SystemTime::now()))
}
