//! `htp append`: a stream of lines, one file, or one atomic and conditional append.

mod input;
mod ledger;
mod stream;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use ht_paxos::config::Role;
use ht_paxos::{Error, Log, MAX_RECORD_BYTES, Position};

use crate::access::Access;
use crate::args::{Ack, AppendArgs};
use crate::exit::Usage;
use crate::signals::StopRequest;
use crate::terminal::output;
use input::Chunks;
use stream::Mode;

pub fn run(access: &Access, args: &AppendArgs) -> Result<()> {
    check_usage(access, args)?;
    let open = || access.open_log(&args.client, args.node.as_deref());
    match (&args.file, args.expect_tail) {
        (None, None) => {
            let stop = StopRequest::listen()?;
            append_lines(&open()?, args.ack, &stop)
        }
        (Some(path), None) => append_one(&open()?, args.ack, &read_file(path)?),
        (Some(path), Some(tail)) => append_at(&open()?, tail, &[read_file(path)?]),
        (None, Some(tail)) => append_at(&open()?, tail, &read_all_lines()?),
    }
}

fn check_usage(access: &Access, args: &AppendArgs) -> Result<()> {
    if args.expect_tail.is_some() && args.ack == Ack::Durable {
        let cause = "--expect-tail is judged when the append is ordered; leave out --ack durable";
        bail!(Usage(cause.into()));
    }
    if let Some(name) = &args.node
        && !access.lists_disseminator(name)
        && !(access.cluster(args.client.timeout)?.member(name)?.roles).contains(&Role::Disseminator)
    {
        bail!(Usage(format!(
            "node {name} takes no appends; give --node a disseminator"
        )));
    }
    Ok(())
}

fn append_lines(log: &Log, ack: Ack, stop: &StopRequest) -> Result<()> {
    match ack {
        Ack::Ordered => {
            let print = |out: &mut Vec<u8>, position: Position| write!(out, "{position}");
            stream::run(
                log,
                Mode {
                    append: |log, line| log.append(line),
                    print,
                },
                stop,
            )
        }
        Ack::Durable => {
            let print = |out: &mut Vec<u8>, ()| out.write_all(b"durable");
            stream::run(
                log,
                Mode {
                    append: |log, line| log.append_durable(line),
                    print,
                },
                stop,
            )
        }
    }
}

fn append_one(log: &Log, ack: Ack, record: &[u8]) -> Result<()> {
    let printed = match ack {
        Ack::Ordered => log
            .append(record)
            .wait()
            .map(|position| format!("{position}\n")),
        Ack::Durable => log
            .append_durable(record)
            .wait()
            .map(|()| "durable\n".into()),
    };
    output(printed.map_err(with_fate)?)
}

fn append_at(log: &Log, tail: u64, records: &[Vec<u8>]) -> Result<()> {
    let first = log
        .append_at(Position(tail), records)
        .wait()
        .map_err(with_fate)?;
    let positions = (first.0..).take(records.len());
    output(
        positions
            .map(|position| format!("{position}\n"))
            .collect::<String>(),
    )
}

/// Adds what became of an append that is written whole or not at all, unless the error says so.
fn with_fate(error: Error) -> anyhow::Error {
    match error {
        Error::Conflict { .. } => error.into(),
        _ if error.outcome_unknown() => anyhow!("{error}\n  read the log before sending it again"),
        _ => anyhow!("{error}\n  nothing was written"),
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let mut record = Vec::new();
    File::open(path)
        .and_then(|file| {
            file.take(MAX_RECORD_BYTES as u64 + 1)
                .read_to_end(&mut record)
        })
        .with_context(|| format!("cannot read {}", path.display()))?;
    if record.len() > MAX_RECORD_BYTES {
        bail!(
            "{} is larger than the limit for a record, 4 MiB ({MAX_RECORD_BYTES} bytes); \
             nothing was written",
            path.display()
        );
    }
    Ok(record)
}

/// All lines of stdin. It stops early only at what can never fit: the client has the exact limit.
fn read_all_lines() -> Result<Vec<Vec<u8>>> {
    let (mut records, mut bytes) = (Vec::new(), 0);
    for chunk in Chunks::new(io::stdin().lock()) {
        let next = records.len() + 1;
        let chunk = chunk.map_err(|error| anyhow!("line {next} {error}; nothing was written"))?;
        for line in chunk.lines() {
            bytes += line.len().max(1);
            records.push(line.to_vec());
        }
        if bytes > MAX_RECORD_BYTES {
            bail!(
                "stdin is larger than the limit for an atomic append, 4 MiB \
                 ({MAX_RECORD_BYTES} bytes) in all; nothing was written"
            );
        }
    }
    Ok(records)
}
