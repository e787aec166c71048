//! `htp read`: prints a range of a log, or follows it.

use std::io::{self, Write};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use ht_paxos::admin::ClusterInfo;
use ht_paxos::wait::{block_until, poll_once};
use ht_paxos::{Error, Log, Position, Reader, Record};
use indicatif::{HumanBytes, ProgressBar};
use rustix::event::{PollFd, PollFlags};
use serde::Serialize;

use crate::access::Access;
use crate::args::{Format, ReadArgs};
use crate::exit::Usage;
use crate::peers;
use crate::terminal::{note, output, record_counter};

/// Output is gathered up to this size while more records are at hand.
const OUTPUT_BYTES: usize = 64 << 10;
/// A reader waits for ever on a node that only lags. In all other cases its own timeout, which
/// knows the cause, gets this head start.
const READER_FIRST: Duration = Duration::from_secs(1);

pub fn run(access: &Access, args: &ReadArgs) -> Result<()> {
    let scout = access.client(args.client.timeout, None)?;
    let mut cluster = scout.admin().cluster_unless_denied()?;
    let name = &access.log_name(&args.client, || cluster.clone())?;
    if cluster.log(name).is_err() {
        // The client waits for a node that is starting, or else tells why it does not see the log.
        scout.log(name)?;
        cluster = scout.admin().cluster_unless_denied()?;
    }
    drop(scout);
    let info = cluster.log(name)?;
    if let Some(node) = &args.node
        && !info.is_held_by(&cluster.member(node)?.name)
    {
        bail!(Usage(format!(
            "node {node} keeps no copy of the log {name}; choose another"
        )));
    }
    // One node is asked both for the tail and for the records. Having told the tail, it has applied
    // every earlier trim, and will not start at records that are gone elsewhere.
    let first_choice = args.node.as_ref().or(fastrand::choice(&info.replicas));
    let client = access.client(args.client.timeout, first_choice.map(String::as_str))?;
    let log = client.log(name)?;
    let end = end(&cluster, name, &log, args)?;
    if let (Some(from), Some(end)) = (args.from, end)
        && from > end.0
    {
        note!("there is nothing at position {from} yet: the tail is {end}");
    }

    let mut reader = match args.from {
        Some(from) => log.read_from(Position(from)),
        None => log.read_from_start(),
    };
    if let Some(node) = &args.node {
        reader = reader.only_from(node)?;
    }
    if args.follow {
        exit_when_stdout_closes();
    }
    let mut printer = Printer::new(args.format);
    let copied = copy(&mut reader, end, args, &mut printer);
    printer.flush()?;
    copied
}

/// The position to stop at, if any.
fn end(cluster: &ClusterInfo, name: &str, log: &Log, args: &ReadArgs) -> Result<Option<Position>> {
    if args.follow {
        return Ok(None);
    }
    let Some(node) = args.node.as_deref().filter(|_| args.stale) else {
        let advice = "cannot learn the tail (`--node NAME --stale` reads without a majority)";
        return match log.tail().wait() {
            Err(denied @ Error::Denied { .. }) => Err(denied.into()),
            tail => Ok(Some(tail.context(advice)?)),
        };
    };
    let status = peers::fetch_status(&cluster.name, cluster.member(node)?, args.client.timeout)
        .with_context(|| format!("cannot learn where the copy of node {node} ends"))?;
    let log = status.logs.iter().find(|log| log.name == name);
    Ok(Some(
        log.with_context(|| format!("node {node} has no log {name}"))?
            .tail,
    ))
}

fn copy(
    reader: &mut Reader,
    end: Option<Position>,
    args: &ReadArgs,
    printer: &mut Printer,
) -> Result<()> {
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let mut next = reader.next_before(end.unwrap_or(Position(u64::MAX)));
        let next = match poll_once(&mut next) {
            Some(next) => next,
            None if end.is_none() => {
                printer.flush()?;
                next.wait()
            }
            None => {
                let timeout = args.client.timeout;
                let deadline = (Instant::now() + READER_FIRST).checked_add(timeout);
                block_until(deadline, next).with_context(|| {
                    format!("position {} did not arrive within {timeout:?}; `htp status` shows which node is behind", reader.position())
                })?
            }
        };
        let Some(record) = next? else { break };
        printer.print(&record)?;
    }
    Ok(())
}

/// Ends `htp read --follow | head` without waiting for one more record to fail to write.
fn exit_when_stdout_closes() {
    thread::spawn(|| {
        let stdout = io::stdout();
        // With no events asked for, only an error or a hang-up ends the wait.
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None)).is_ok() {
            process::exit(0);
        }
    });
}

#[derive(Serialize)]
struct JsonRecord<'a> {
    position: u64,
    base64: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<&'a str>,
}

struct Printer {
    format: Format,
    unwritten: Vec<u8>,
    records: u64,
    bytes: u64,
    progress: ProgressBar,
}

impl Printer {
    fn new(format: Format) -> Self {
        let progress = record_counter("read");
        Printer {
            format,
            unwritten: Vec::new(),
            records: 0,
            bytes: 0,
            progress,
        }
    }

    fn print(&mut self, record: &Record) -> Result<()> {
        let bytes: &[u8] = record;
        match self.format {
            Format::Lines => self.unwritten.write_all(bytes)?,
            Format::Json => {
                let json = JsonRecord {
                    position: record.position().0,
                    base64: BASE64_STANDARD.encode(bytes),
                    text: str::from_utf8(bytes).ok(),
                };
                serde_json::to_writer(&mut self.unwritten, &json)?;
            }
        }
        self.unwritten.push(b'\n');
        self.records += 1;
        self.bytes += bytes.len() as u64;
        if self.unwritten.len() >= OUTPUT_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let written = output(&self.unwritten);
        self.unwritten.clear();
        self.progress.set_position(self.records);
        self.progress
            .set_message(HumanBytes(self.bytes).to_string());
        written
    }
}
