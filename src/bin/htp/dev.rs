//! `htp dev`: a whole cluster in this process, on loopback.
//!
//! The cluster file is written once, so the ports and the data stay the same from run to run.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ht_paxos::config::{NodeConfig, local_cluster};
use ht_paxos::{Config, Node};

use crate::args::DevArgs;
use crate::exit::Usage;
use crate::signals::StopRequest;
use crate::terminal::{counted, note};
use crate::{locate, node};

const DEFAULT_NODES: u8 = 3;

/// `file` stands in for `DIR/cluster.toml`. It is only ever the flag: a forgotten `HTP_CONFIG` must
/// not lead `dev` to a real cluster's directories.
pub fn run(file: Option<PathBuf>, args: &DevArgs) -> Result<()> {
    let stop = StopRequest::listen()?;
    let path = file.unwrap_or_else(|| args.dir.join("cluster.toml"));
    if !path.exists() {
        create(&path, args.nodes.unwrap_or(DEFAULT_NODES))
            .with_context(|| format!("cannot create {}", path.display()))?;
    }
    let config = Config::load(&path)?;
    check_suits(&config, &path, args)?;
    let marker = locate::mark_dev(&path);
    prepare(&config)?;
    let mut nodes = Vec::new();
    for NodeConfig { name, .. } in config.nodes() {
        nodes.push((name.as_str(), Node::start(&config, name)?));
    }

    let size = counted(nodes.len(), "node");
    note!(
        "running {size} on loopback from {}; Ctrl-C stops them",
        path.display()
    );
    match &marker {
        Ok(_) => note!("try, from this folder: echo hello | htp append && htp read"),
        Err(cause) => note!("clients need --config {}: {cause}", path.display()),
    }
    node::supervise(nodes, &stop)
}

fn create(path: &Path, nodes: u8) -> Result<()> {
    let path = std::path::absolute(path)?;
    let dir = path.parent().unwrap_or(&path);
    fs::create_dir_all(dir)?;
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(local_cluster(nodes.into(), dir)?.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, &path)?;
    Ok(File::open(dir)?.sync_all()?)
}

fn check_suits(config: &Config, path: &Path, args: &DevArgs) -> Result<()> {
    let (path, size) = (path.display(), config.nodes().len());
    if args.nodes.is_some_and(|wanted| usize::from(wanted) != size) {
        bail!(Usage(format!(
            "{path} has {}, and a cluster cannot change its size; \
             leave out --nodes, or choose another --dir",
            counted(size, "node")
        )));
    }
    let is_local = |node: &NodeConfig| {
        let all = [&node.data, &node.client, &node.admin]
            .into_iter()
            .flatten();
        all.chain([&node.control])
            .all(|address| address.is_loopback())
    };
    if config.multicast().is_some() || !config.nodes().iter().all(is_local) {
        bail!(Usage(format!(
            "{path} is not a unicast cluster on loopback; run each of its nodes with `htp serve`"
        )));
    }
    Ok(())
}

/// Prepares every node of a new cluster. In an old one, a blank node has lost its directory.
fn prepare(config: &Config) -> Result<()> {
    let nodes = config.nodes().iter();
    let blank: Vec<_> = nodes
        .filter(|node| !Node::is_prepared(config, &node.name))
        .collect();
    let is_new = blank.len() == config.nodes().len();
    if !is_new && blank.len() > 1 {
        let names: Vec<_> = blank.iter().map(|node| node.name.as_str()).collect();
        bail!(
            "nodes {} have lost their directories, and only one at a time can be rebuilt; \
             remove the other nodes' too to start afresh, or choose another --dir",
            names.join(", ")
        );
    }
    for node in blank {
        if is_new {
            Node::init(config, &node.name)?;
        } else {
            note!(
                "{} is blank; rebuilding it from the other nodes",
                node.dir.display()
            );
            Node::recover(config, &node.name)?;
        }
    }
    Ok(())
}
