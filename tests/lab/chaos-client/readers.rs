//! Readers that write all they get into the history.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ht_paxos::{Error, Log, Options, Position, Reader};

use crate::scene::Scene;
use crate::sim::history::{Read, Seen, digest};

const READ_BACK_TIMEOUT: Duration = Duration::from_secs(60);

/// A reader, and its place among the reads of the history.
struct Witness<'a> {
    scene: &'a Scene,
    reader: Reader,
    index: usize,
}

impl<'a> Witness<'a> {
    fn new(scene: &'a Scene, log: &Log, node: Option<&str>, from: u64) -> Result<Self, Error> {
        let mut reader = log.read_from(Position(from));
        if let Some(node) = node {
            reader = reader.only_from(node)?;
        }
        let reads = &mut scene.history().reads;
        reads.push(Read {
            from: Some(from),
            ..Read::default()
        });
        Ok(Self {
            scene,
            reader,
            index: reads.len() - 1,
        })
    }

    /// Takes the records that have arrived, and tells the position after them.
    fn drain(&mut self) -> Result<u64, Error> {
        while let Some(record) = self.reader.try_next()? {
            let seen = Seen {
                position: record.position().0,
                record: digest(&record),
                at: self.scene.now(),
            };
            self.scene.history().reads[self.index].records.push(seen);
        }
        Ok(self.reader.position().0)
    }
}

/// Follows the log wherever it is served, until the load ends.
pub fn roam(scene: &Scene) -> Result<()> {
    Ok(follow(
        scene,
        &scene.connect(Options::new())?,
        None,
        || true,
    )?)
}

/// Follows the copy of the holder that has this rank by name, until the load ends. When another node
/// takes the rank, its copy is read from the start.
pub fn follow_copy(scene: &Scene, rank: usize) -> Result<()> {
    let log = scene.connect(Options::new())?;
    let holder = || scene.holders().get(rank).cloned();
    while scene.wait_for_beat() {
        let Some(node) = holder() else { continue };
        let has_rank = || holder().as_ref() == Some(&node);
        match follow(scene, &log, Some(&node), has_rank) {
            // This client and the list of holders hear of a change at different times.
            Ok(()) | Err(Error::NotHeld { .. } | Error::Config(_) | Error::Timeout { .. }) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn follow(
    scene: &Scene,
    log: &Log,
    node: Option<&str>,
    goes_on: impl Fn() -> bool,
) -> Result<(), Error> {
    let mut witness = Witness::new(scene, log, node, 0)?;
    while scene.wait_for_beat() && goes_on() {
        match witness.drain() {
            Ok(next) => _ = scene.read_up_to.fetch_max(next, Relaxed),
            // Every node that has the next record may be out of reach for now.
            Err(Error::Timeout { .. } | Error::Damaged { .. }) => {}
            Err(Error::Trimmed { first }) => {
                scene.history().reads[witness.index].trimmed = Some((first.0, scene.now()));
                witness = Witness::new(scene, log, node, first.0)?;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Reads all of `kept` from one node. The check then compares it with every other read.
pub fn read_back(scene: &Scene, node: &str, kept: Range<u64>) -> Result<()> {
    let log = scene.connect(Options::new())?;
    let mut witness = Witness::new(scene, &log, Some(node), kept.start)?;
    let deadline = Instant::now() + READ_BACK_TIMEOUT;
    loop {
        let next = witness.drain()?;
        if next >= kept.end {
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "it ends at {next} of {kept:?}");
        scene.wait_for_beat();
    }
}
