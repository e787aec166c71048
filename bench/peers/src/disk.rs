//! The disk's own durable writes: the limit for every system that shares it.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result};
use memmap2::{Advice, MmapMut};

use crate::trial::{Load, Meter, Sample};

const FILE_BYTES: usize = 64 << 20;
/// Writes come from a huge page, as a node's do: the disk is much faster with few pieces of memory.
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// How a write is made durable.
#[derive(Clone, Copy)]
pub enum Flush {
    /// `O_DIRECT` and `O_DSYNC`.
    Direct,
    /// `pwrite`, then `fdatasync`.
    Buffered,
}

/// Runs `load.window` writers, each over a file of its own, and adds up their rates.
pub fn run(flush: Flush, load: Load, dir: &Path) -> Result<Sample> {
    let files = (0..load.window).map(|index| prepare(flush, load, &dir.join(index.to_string())));
    let files = files.collect::<Result<Vec<_>>>()?;
    let samples = thread::scope(|scope| {
        let start = |file| scope.spawn(move || write(flush, Load { window: 1, ..load }, file));
        let writers: Vec<_> = files.iter().map(start).collect();
        let samples = writers
            .into_iter()
            .map(|writer| writer.join().expect("a writer panicked"));
        samples.collect::<Result<Vec<_>>>()
    })?;
    Ok(Sample {
        records_per_sec: samples.iter().map(|sample| sample.records_per_sec).sum(),
        bytes_per_sec: samples.iter().map(|sample| sample.bytes_per_sec).sum(),
        latency_us: samples[0].latency_us,
    })
}

/// Writes every block once: overwriting needs no allocation, and is the disk's best case.
fn prepare(flush: Flush, load: Load, path: &Path) -> Result<File> {
    let file = File::create(path)?;
    let block = load.payload();
    for offset in (0..FILE_BYTES).step_by(block.len()) {
        file.write_all_at(&block, offset as u64)?;
    }
    file.sync_all()?;
    match flush {
        Flush::Buffered => Ok(file),
        Flush::Direct => OpenOptions::new()
            .write(true)
            .custom_flags(libc::O_DIRECT | libc::O_DSYNC)
            .open(path)
            .with_context(|| format!("cannot open {} for direct writes", path.display())),
    }
}

fn write(flush: Flush, load: Load, file: &File) -> Result<Sample> {
    let mut memory = MmapMut::map_anon(2 * HUGE_PAGE_BYTES)?;
    // A kernel without huge pages refuses, and has none for a node either.
    let _ = memory.advise(Advice::HugePage);
    let start = memory.as_ptr().align_offset(HUGE_PAGE_BYTES);
    let block = &mut memory[start..][..load.size];
    block.copy_from_slice(&load.payload());
    let mut meter = Meter::start(load)?;
    let mut offset = 0;
    while !meter.is_done(Instant::now())? {
        meter.sent(Instant::now());
        file.write_all_at(block, offset as u64)?;
        if let Flush::Buffered = flush {
            file.sync_data()?;
        }
        meter.acknowledged(1, Instant::now());
        offset = (offset + block.len()) % FILE_BYTES;
    }
    Ok(meter.finish())
}
