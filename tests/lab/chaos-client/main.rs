//! The clients of `tools/chaos`, and the check of what they saw. See `docs/chaos.md`.
//!
//! Cargo knows this as an example, so `cargo test` builds it and `cargo install` leaves it out.

mod readers;
mod scene;
mod writers;

/// The simulator's checkers, which the library has only with its `sim` feature.
#[path = "../../../src/sim"]
mod sim {
    pub mod history;
}

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use clap::Parser;
use serde::{Deserialize, Serialize};

use scene::Scene;
use sim::history::{Call, History, Reply};
use writers::Writer;

const WRITERS: u64 = 4;
/// As many as a cluster has nodes at its largest.
const COPY_READERS: usize = 5;

#[derive(Parser)]
enum Command {
    /// Write and read until stdin ends, then read back every node's copy
    Run {
        /// The cluster file
        config: PathBuf,
        /// Where to write the history
        history: PathBuf,
        /// Chooses the requests
        #[arg(long)]
        seed: u64,
    },
    /// Check a history, and count what is in it
    Check {
        /// What `run` wrote
        history: PathBuf,
    },
}

/// A history, and where the log came to rest if it did.
#[derive(Serialize, Deserialize)]
struct Recording {
    #[serde(flatten)]
    history: History,
    tail: Option<u64>,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Run {
            config,
            history,
            seed,
        } => run(&Scene::new(config), &history, seed),
        Command::Check { history } => check(&history),
    }
}

/// Writes the history even if a client fails, since it may show why.
fn run(scene: &Scene, path: &Path, seed: u64) -> Result<()> {
    let tail = load(scene, seed).and_then(|()| {
        scene.find_holders()?;
        let kept = Writer::new(scene, WRITERS, seed)?.wait_for_rest()?;
        for node in &scene.holders() {
            readers::read_back(scene, node, kept.clone())
                .with_context(|| format!("cannot read back the copy of node {node}"))?;
        }
        Ok(kept.end)
    });
    let recording = Recording {
        history: scene.history().clone(),
        tail: tail.as_ref().ok().copied(),
    };
    fs::write(path, serde_json::to_vec(&recording)?)?;
    tail.map(drop)
}

/// Runs the writers, a reader on each copy and one that roams, until stdin ends or one fails.
fn load(scene: &Scene, seed: u64) -> Result<()> {
    scene.find_holders()?;
    let input = thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    thread::scope(|scope| {
        let mut clients = vec![scope.spawn(|| scene.watch_holders())];
        for session in 0..WRITERS {
            clients.push(scope.spawn(move || Writer::new(scene, session, seed)?.run()));
        }
        for rank in 0..COPY_READERS {
            clients.push(scope.spawn(move || readers::follow_copy(scene, rank)));
        }
        clients.push(scope.spawn(|| readers::roam(scene)));
        while !input.is_finished() && !clients.iter().any(|client| client.is_finished()) {
            scene.wait_for_beat();
        }
        scene.end();
        (clients.into_iter()).try_for_each(|client| client.join().expect("a client panicked"))
    })
}

fn check(path: &Path) -> Result<()> {
    let text = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let Recording { history, tail } = serde_json::from_slice(&text)?;
    history.check()?;
    history.check_settled(tail.context("the clients failed before the log came to rest")?)?;
    println!("{}", serde_json::to_string(&count(&history))?);
    Ok(())
}

/// The requests by what came of them, and the records that were read.
fn count(history: &History) -> BTreeMap<&'static str, usize> {
    let mut counts = BTreeMap::new();
    for operation in &history.operations {
        let name = match (&operation.call, operation.reply) {
            (_, Reply::Unknown) => "outcome unknown",
            (_, Reply::NotDone | Reply::BeyondTail(_)) => "not done",
            (_, Reply::Conflict(_)) => "conflicts",
            (_, Reply::Fenced) => "fenced out",
            (Call::Append(append), _) if append.durable => "durable appends",
            (Call::Append(append), _) if append.expect.is_some() => "conditional appends",
            (Call::Append(append), _) if append.records.len() > 1 => "atomic appends",
            (Call::Append(_), _) => "ordered appends",
            (Call::Tail, _) => "tails",
            (Call::Trim(_), _) => "trims",
            (Call::Fence, _) => "fences",
        };
        *counts.entry(name).or_default() += 1;
    }
    let read = history.reads.iter().map(|read| read.records.len()).sum();
    counts.extend([("all", history.operations.len()), ("records read", read)]);
    counts
}
