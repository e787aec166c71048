//! Whether the disk under a directory has room, and how long a flush takes on it.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;

use super::Report;

/// What a node needs to start, for each log that it holds.
const BYTES_PER_LOG: u64 = 512 << 20;
const SLOW_FLUSH: Duration = Duration::from_millis(5);

/// Checks the place for `dir`, which need not exist yet, to hold `logs` logs that retain
/// `retained_bytes` in all.
pub(super) fn check(report: &mut Report, dir: &Path, logs: usize, retained_bytes: u64) {
    let existing = dir.ancestors().find(|path| path.exists()).unwrap_or(dir);
    let dir = dir.display();
    let fix = "choose another `dir`, or run this as the user that runs the node";
    match statvfs(existing) {
        Ok(stats) => {
            let free = stats.blocks_available() * stats.fragment_size();
            let capacity = stats.blocks() * stats.fragment_size();
            let finding = format!(
                "{dir} has {} free of {}",
                HumanBytes(free),
                HumanBytes(capacity)
            );
            let needed = BYTES_PER_LOG * logs.max(1) as u64;
            if free < needed {
                let fix = format!(
                    "keep {} free: trim, or use a larger disk",
                    HumanBytes(needed)
                );
                report.warn("disk", finding, fix);
            } else if capacity < retained_bytes {
                let fix = format!(
                    "lower `retain`, which adds up to {}",
                    HumanBytes(retained_bytes)
                );
                report.warn("disk", finding, fix);
            } else {
                report.ok("disk", finding);
            }
        }
        Err(error) => report.fail("disk", format!("cannot examine {dir}: {error}"), fix),
    }

    if statfs(existing).is_ok_and(|stats| stats.filesystem_type() == TMPFS_MAGIC) {
        let finding = format!("{dir} is on tmpfs, where nothing outlasts a power cut");
        return report.warn("flush", finding, "put `dir` on a disk");
    }
    match median_flush(existing) {
        Ok(time) if time < SLOW_FLUSH => report.ok("flush", format!("{time:.1?} in {dir}")),
        Ok(time) => {
            let finding = format!("{time:.1?} in {dir}, and an ordered append waits for two");
            report.warn(
                "flush",
                finding,
                "use an SSD with power-loss protection, for the node alone",
            );
        }
        Err(error) => report.fail("flush", format!("cannot write in {dir}: {error}"), fix),
    }
}

/// The time to overwrite 4 KiB and flush it, in a file that has no name and leaves no trace.
fn median_flush(dir: &Path) -> io::Result<Duration> {
    const SAMPLES: usize = 21;
    let file = tempfile::tempfile_in(dir)?;
    let mut times = [Duration::ZERO; SAMPLES];
    for (time, fill) in times.iter_mut().zip(1..) {
        let start = Instant::now();
        file.write_all_at(&[fill; 4096], 0)?;
        file.sync_data()?;
        *time = start.elapsed();
    }
    times.sort();
    Ok(times[SAMPLES / 2])
}
