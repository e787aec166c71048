//! Runs three nodes in this process, appends at one, stops it, and reads at another.
//!
//! `cargo run --example quickstart`

use std::error::Error;
use std::path::Path;

use ht_paxos::{Config, Node};

fn main() -> Result<(), Box<dyn Error>> {
    let dir = std::env::temp_dir().join(format!("ht-paxos-quickstart-{}", std::process::id()));
    std::fs::create_dir(&dir)?;
    let result = run(&dir);
    std::fs::remove_dir_all(&dir)?;
    result
}

fn run(dir: &Path) -> Result<(), Box<dyn Error>> {
    // A real cluster has one node on each host, and gets this from `Config::load("cluster.toml")`.
    let config = Config::parse(&ht_paxos::config::local_cluster(3, dir)?, dir)?;
    for name in ["a", "b", "c"] {
        Node::init(&config, name)?;
    }
    let a = Node::start(&config, "a")?;
    let b = Node::start(&config, "b")?;
    let _c = Node::start(&config, "c")?;

    // Both appends are on their way before the first is waited for. Async code writes `.await`.
    let log = a.log("default")?;
    let (first, second) = (log.append(b"set x 1"), log.append(b"set y 2"));
    let (first, second) = (first.wait()?, second.wait()?);
    println!("appended at {first} and {second}");

    // Two nodes of three are a majority.
    a.stop()?;
    let log = b.log("default")?;
    let last = log.append(b"set x 3").wait()?;

    let mut reader = log.read_from(first);
    while reader.position() <= last {
        let record = reader.next().wait()?;
        println!(
            "{}: {}",
            record.position(),
            String::from_utf8_lossy(&record)
        );
    }
    Ok(())
}
