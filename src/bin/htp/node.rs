//! The commands that act on one node's directory: `init`, `join`, `recover`, `serve` and `verify`.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ht_paxos::config::Role;
use ht_paxos::{Comparison, Config, Node, NodeError, Verdict};

use crate::signals::StopRequest;
use crate::terminal::{counted, note, output, spinner};

/// How soon the process follows a node that has stopped by itself.
const FAILURE_CHECK: Duration = Duration::from_millis(200);

pub fn init(config: &Config, name: &str) -> Result<()> {
    let dir = config.node(name)?.dir.display();
    Node::init(config, name)?;
    note!(
        "prepared {dir} for node {name} of the new cluster {}",
        config.cluster()
    );
    Ok(())
}

pub fn join(config: &Config, name: &str) -> Result<()> {
    let dir = config.node(name)?.dir.display();
    Node::join(config, name)?;
    note!(
        "prepared {dir}; start node {name} with `htp serve`, and add it to cluster {} with `htp apply`",
        config.cluster()
    );
    Ok(())
}

pub fn recover(config: &Config, name: &str) -> Result<()> {
    let dir = config.node(name)?.dir.display();
    Node::recover(config, name)?;
    note!("prepared {dir}; `htp serve` will rebuild node {name} from its peers");
    if config.node(name)?.roles().contains(&Role::Sequencer) {
        note!(
            "every other sequencer must be up for that, so recover and start any that is lost too"
        );
    }
    Ok(())
}

pub fn verify(config: &Config, name: &str) -> Result<()> {
    let dir = config.node(name)?.dir.display();
    let progress = spinner(format!("checking {dir}"));
    let findings = Node::verify(config, name)?;
    drop(progress);
    if findings.is_empty() {
        note!("the files of node {name} in {dir} are sound");
        return Ok(());
    }
    // The verdict must stand even where stdout is cut short.
    let _ = output(String::from_iter(
        findings.iter().map(|finding| format!("{finding}\n")),
    ));
    bail!(
        "{dir} is damaged ({}); `htp serve` repairs what peers still hold, and if the node \
         refuses to start, move the directory away and run `htp recover`",
        counted(findings.len(), "finding")
    )
}

pub fn compare(config: &Config, name: &str, other: &Path) -> Result<()> {
    let both = format!(
        "{} and {}",
        config.node(name)?.dir.display(),
        other.display()
    );
    let progress = spinner(format!("comparing {both}"));
    let comparisons = Node::compare(config, name, other)?;
    drop(progress);
    let printed = output(String::from_iter(
        comparisons.iter().map(|it| format!("{it}\n")),
    ));
    let differs = |it: &&Comparison| matches!(it.verdict, Verdict::Differ { .. });
    match comparisons.iter().filter(differs).count() {
        0 => printed,
        logs => bail!(
            "{both} differ in {}; compare each with a third node, then move away the directory \
             that stands alone and run `htp recover` for its node",
            counted(logs, "log")
        ),
    }
}

pub fn serve(config: &Config, name: &str) -> Result<()> {
    config.node(name)?;
    let stop = StopRequest::listen()?;
    let node = match Node::start(config, name) {
        Err(error) if error.is_removed() => {
            note_removal(name, &error);
            return Ok(());
        }
        node => node?,
    };
    tracing::info!(node = name, cluster = config.cluster(), "serving");
    supervise(vec![(name, node)], &stop)
}

/// Lets `nodes` run until `stop` is requested or one of them fails, and then stops them all. A node
/// that the cluster removes has not failed, and the others run on.
pub fn supervise(mut nodes: Vec<(&str, Node)>, stop: &StopRequest) -> Result<()> {
    while !stop.is_made() && !nodes.is_empty() {
        let mut failures = nodes.iter().enumerate();
        let Some((place, failure)) = failures.find_map(|(at, it)| Some((at, it.1.failure()?)))
        else {
            thread::park_timeout(FAILURE_CHECK);
            continue;
        };
        let (name, _node) = nodes.remove(place);
        if !failure.is_removed() {
            bail!("node {name} stopped: {:#}", anyhow::Error::new(failure));
        }
        note_removal(name, &failure);
    }
    for (name, node) in nodes {
        match node.stop() {
            Err(error) if error.is_removed() => note_removal(name, &error),
            stopped => stopped.with_context(|| format!("node {name} did not stop cleanly"))?,
        }
    }
    Ok(())
}

fn note_removal(name: &str, error: &NodeError) {
    note!("node {name} stops, since it was removed: {error}");
}
