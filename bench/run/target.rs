//! The cluster under load: a running one, or three nodes in this process that last for one run.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ht_paxos::{Client, Config, Log, Node, Options, config};
use tempfile::TempDir;

use super::{Args, host};
use crate::Usage;

const OWN_NODES: usize = 3;

/// A log of a cluster, and the way to it.
pub struct Target {
    pub config: Config,
    pub log: String,
    pub timeout: Duration,
    /// The nodes that take the clients, in turn.
    pub entry_nodes: Vec<String>,
    /// Dropped before `own_dir`, so the nodes stop before their files go.
    own_nodes: Vec<Node>,
    own_dir: Option<TempDir>,
}

impl Target {
    pub fn open(args: &Args) -> Result<Self> {
        let (config, own_dir) = match &args.config {
            Some(path) => (Config::load(path)?, None),
            None => {
                let dir = make_own_dir(&args.dir)?;
                let text = own_cluster_file(args, dir.path())?;
                (Config::parse(&text, dir.path())?, Some(dir))
            }
        };
        let log = match (&args.log, config.logs()) {
            (None, [only]) => only.name.clone(),
            (name, _) => config
                .log(name.as_deref().unwrap_or(config::DEFAULT_LOG))?
                .name
                .clone(),
        };
        let entry_nodes = entry_nodes(&config, args.node.as_deref())?;
        let own_nodes = if own_dir.is_some() {
            start_nodes(&config)?
        } else {
            Vec::new()
        };
        Ok(Self {
            config,
            log,
            timeout: args.timeout,
            entry_nodes,
            own_nodes,
            own_dir,
        })
    }

    /// A client that tries `node` first.
    pub fn connect(&self, node: &str) -> Result<Client> {
        let options = Options::new().timeout(self.timeout).prefer(node);
        Ok(Client::connect_with(&self.config, options)?)
    }

    /// Opens `count` sessions, spread evenly over the entry nodes.
    pub fn sessions(&self, count: usize) -> Result<Vec<Log>> {
        let clients = self
            .entry_nodes
            .iter()
            .take(count)
            .map(|node| self.connect(node));
        let clients = clients.collect::<Result<Vec<_>>>()?;
        let logs = clients
            .iter()
            .cycle()
            .take(count)
            .map(|client| client.log(&self.log));
        Ok(logs.collect::<Result<_, _>>()?)
    }

    /// Fails if a node of this process has stopped, or is about to fill the disk.
    pub fn watch(&self) -> Result<()> {
        if let Some(failure) = self.own_nodes.iter().find_map(Node::failure) {
            return Err(failure).context("a node stopped");
        }
        if let Some(dir) = &self.own_dir {
            ensure!(
                !host::is_nearly_full(dir.path())?,
                "the disk under {} is nearly full; use --retain, a shorter --duration or another --dir",
                dir.path().display()
            );
        }
        Ok(())
    }

    /// The types of the file systems under those of the nodes' directories that are on this host.
    pub fn file_systems(&self) -> BTreeSet<String> {
        self.config
            .nodes()
            .iter()
            .filter_map(|node| host::file_system(&node.dir))
            .collect()
    }

    pub fn describe(&self) -> String {
        let nodes = self.config.nodes();
        if self.own_dir.is_some() {
            return format!("{} nodes in this process, on loopback", nodes.len());
        }
        format!(
            "{}, log {}: {} disseminators, {} sequencers, {}",
            self.config.cluster(),
            self.log,
            nodes.iter().filter(|node| node.is_disseminator()).count(),
            nodes.iter().filter(|node| node.is_sequencer()).count(),
            if self.config.multicast().is_some() {
                "multicast"
            } else {
                "unicast"
            },
        )
    }
}

fn entry_nodes(config: &Config, only: Option<&str>) -> Result<Vec<String>> {
    let Some(name) = only else {
        let disseminators = config.nodes().iter().filter(|node| node.is_disseminator());
        return Ok(disseminators.map(|node| node.name.clone()).collect());
    };
    if !config.node(name)?.is_disseminator() {
        bail!(Usage(format!(
            "node {name} takes no appends; give --node a disseminator"
        )));
    }
    Ok(vec![name.to_owned()])
}

fn make_own_dir(parent: &Path) -> Result<TempDir> {
    fs::create_dir_all(parent)
        .and_then(|()| {
            tempfile::Builder::new()
                .prefix("htp-bench-")
                .tempdir_in(parent)
        })
        .with_context(|| {
            format!(
                "cannot keep data in {}; choose another --dir",
                parent.display()
            )
        })
}

fn own_cluster_file(args: &Args, dir: &Path) -> Result<String> {
    let mut text = config::local_cluster(OWN_NODES, dir)?;
    let log = toml::Value::from(args.log.as_deref().unwrap_or(config::DEFAULT_LOG));
    text += &format!("\n[[log]]\nname = {log}\n");
    if let Some(retain) = &args.retain {
        text += &format!("retain = {}\n", toml_value(retain));
    }
    text += "\n[tuning]\n";
    for (key, value) in &args.tuning {
        text += &format!("{key} = {}\n", toml_value(value));
    }
    Ok(text)
}

/// Takes a number or a boolean as such, and all else as a string, so that sizes need no quotes.
fn toml_value(text: &str) -> toml::Value {
    text.parse().unwrap_or_else(|_| text.into())
}

fn start_nodes(config: &Config) -> Result<Vec<Node>> {
    let names = || config.nodes().iter().map(|node| node.name.as_str());
    names().try_for_each(|name| Node::init(config, name))?;
    Ok(names()
        .map(|name| Node::start(config, name))
        .collect::<Result<_, _>>()?)
}
