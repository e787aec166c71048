//! Reads a run's stretch of the log from every replica that is up, and has it checked.

use std::net::TcpStream;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ht_paxos::admin::{LogInfo, MemberInfo};
use ht_paxos::{Error, Position};

use super::check::Checker;
use super::record::{Ledger, Pattern};
use super::target::Target;
use super::wait::{block_on, check_interrupt};
use crate::measurement::ReadBack;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// What a run wrote, and between which positions.
pub struct Written<'a> {
    pub pattern: &'a Pattern,
    pub ledgers: &'a [Ledger],
    pub positions: Range<u64>,
}

pub fn from_all_replicas(target: &Target, written: &Written<'_>) -> Result<ReadBack> {
    let cluster = target.cluster();
    let log = cluster.log(&target.log)?;
    let replicas = (cluster.members.iter()).filter(|node| log.is_held_by(&node.name));
    let outcomes: Vec<_> = thread::scope(|scope| {
        let read = |node| is_up(log, node).then(|| from_replica(target, node, written));
        let readers: Vec<_> = replicas
            .map(|node| (node.name.clone(), scope.spawn(move || read(node))))
            .collect();
        let join = readers
            .into_iter()
            .map(|(name, reader)| (name, reader.join()));
        join.map(|(name, outcome)| (name, outcome.expect("a reader panicked")))
            .collect()
    });
    check_interrupt()?;

    let acknowledged = written
        .ledgers
        .iter()
        .map(|ledger| ledger.acknowledged)
        .sum();
    let mut read_back = ReadBack {
        acknowledged,
        ..ReadBack::default()
    };
    for (name, outcome) in outcomes {
        match outcome {
            None => {
                read_back.down.push(name);
                continue;
            }
            Some(Ok(trimmed)) => read_back.trimmed = read_back.trimmed.max(trimmed),
            Some(Err(error)) => read_back.problems.push(format!("node {name}: {error:#}")),
        }
        read_back.replicas.push(name);
    }
    if read_back.replicas.is_empty() {
        read_back.problems.push("no replica is up".to_owned());
    }
    Ok(read_back)
}

/// Whether `node` takes connections for the log. One that does and then stays silent is a failure.
fn is_up(log: &LogInfo, node: &MemberInfo) -> bool {
    let address = node
        .client
        .as_ref()
        .and_then(|first| first.offset(log.port_offset).resolve().ok());
    address.is_some_and(|address| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).is_ok())
}

/// Returns how many of the records the node had trimmed.
fn from_replica(target: &Target, node: &MemberInfo, written: &Written<'_>) -> Result<u64> {
    let client = target.connect(&node.name)?;
    let log = client.log(&target.log)?;
    let read_from = |position| log.read_from(position).only_from(&node.name);
    let mut checker = Checker::new(written.pattern, written.ledgers);
    let mut reader = read_from(Position(written.positions.start))?;
    let mut next = written.positions.start;
    while next < written.positions.end {
        let record = match reader.try_next().transpose() {
            Some(buffered) => buffered,
            None => block_on(reader.next(), target.timeout)?,
        };
        match record {
            Ok(record) => {
                anyhow::ensure!(record.position().0 == next, "position {next} is left out");
                checker.record(next, &record)?;
                next += 1;
            }
            Err(Error::Trimmed { first, .. }) => {
                checker.trimmed(first.0);
                reader = read_from(first)?;
                next = first.0;
            }
            Err(error) => return Err(error.into()),
        }
    }
    checker.finish()
}
