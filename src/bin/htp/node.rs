//! The commands that act on one node's directory: `init`, `recover`, `serve` and `verify`.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ht_paxos::config::Role;
use ht_paxos::{Comparison, Config, Node, Verdict};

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
    let node = Node::start(config, name)?;
    tracing::info!(node = name, cluster = config.cluster(), "serving");
    supervise(vec![(name, node)], &stop)
}

/// Lets `nodes` run until `stop` is requested or one of them fails, and then stops them all.
pub fn supervise(nodes: Vec<(&str, Node)>, stop: &StopRequest) -> Result<()> {
    while !stop.is_made() {
        for (name, node) in &nodes {
            if let Some(failure) = node.failure() {
                bail!("node {name} stopped: {:#}", anyhow::Error::new(failure));
            }
        }
        thread::park_timeout(FAILURE_CHECK);
    }
    for (name, node) in nodes {
        node.stop()
            .with_context(|| format!("node {name} did not stop cleanly"))?;
    }
    Ok(())
}
