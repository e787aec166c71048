//! One process of the store: a node, a database, and a prompt.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use ht_paxos::{Config, Node, Replicated};

use crate::store::Store;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Writes the cluster file of three nodes on loopback, and prepares their directories.
pub fn create_cluster(dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)?;
    let path = dir.join("cluster.toml");
    let text = ht_paxos::config::local_cluster(3, dir)?;
    File::create_new(&path)?.write_all(text.as_bytes())?;
    let config = Config::load(path)?;
    for node in config.nodes() {
        Node::init(&config, &node.name)?;
    }
    Ok(())
}

/// Runs the node called `name` and its replica, until the standard input ends.
pub fn serve(dir: &Path, name: &str) -> Result<()> {
    let config = Config::load(dir.join("cluster.toml"))?;
    let node = Node::start(&config, name)?;
    let store = Store::open(&dir.join(format!("{name}.redb")))?;
    let replica = Replicated::start(node.log("default")?, store)?;

    let mut out = io::stdout();
    writeln!(out, "ready at position {}", replica.position())?;
    for line in io::stdin().lines() {
        match answer(&replica, &line?) {
            Ok(answer) => writeln!(out, "{answer}")?,
            Err(error) => writeln!(out, "error: {error}")?,
        }
    }
    Ok(())
}

fn answer(replica: &Replicated<Store>, line: &str) -> Result<String> {
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["get", key] => {
            let key = key.to_owned();
            let value = replica.query(move |store| store.get(&key)).wait()??;
            Ok(value.map_or("none".into(), |value| format!("value {value}")))
        }
        ["set", _, _] | ["cas", _, _, _] => {
            let written = replica.execute(line.as_bytes()).wait()?;
            Ok(if written { "ok" } else { "differs" }.into())
        }
        _ => Err("say `set KEY VALUE`, `cas KEY OLD NEW` or `get KEY`".into()),
    }
}
