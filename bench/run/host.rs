//! Facts about this host that a figure means little without.

use std::path::Path;
use std::{fs, thread};

use anyhow::Result;
use nix::sys::statvfs::statvfs;

/// The name, processor and kernel.
pub fn describe() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let cpuinfo = read("/proc/cpuinfo");
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    format!(
        "{} ({cores} x {}, Linux {})",
        read("/proc/sys/kernel/hostname").trim(),
        model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()),
        read("/proc/sys/kernel/osrelease").trim(),
    )
}

/// The type of the file system under `dir`, if `dir` exists.
pub fn file_system(dir: &Path) -> Option<String> {
    let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
    file_system_in(&mounts, &dir.canonicalize().ok()?).map(str::to_owned)
}

/// The deepest mount above `dir` counts, and of several in one place the last.
fn file_system_in<'a>(mounts: &'a str, dir: &Path) -> Option<&'a str> {
    let above = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        let (place, kind) = (fields.next()?.replace("\\040", " "), fields.next()?);
        dir.starts_with(&place).then_some((place.len(), kind))
    });
    above.max_by_key(|(depth, _)| *depth).map(|(_, kind)| kind)
}

/// Whether a flush on this type of file system does nothing.
pub fn flushes_are_free(file_system: &str) -> bool {
    matches!(file_system, "tmpfs" | "ramfs" | "devtmpfs")
}

/// Whether less than 1 GiB, and less than a twentieth, of the disk under `dir` is free.
pub fn is_nearly_full(dir: &Path) -> Result<bool> {
    let disk = statvfs(dir)?;
    let free = disk.blocks_available();
    Ok(free * disk.fragment_size() < 1 << 30 && free < disk.blocks() / 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deepest_and_latest_mount_counts() {
        let mounts = "/dev/vda / ext4 rw 0 0\n\
                      /dev/vdb /my\\040data xfs rw 0 0\n\
                      /dev/vdc /tmp btrfs rw 0 0\n\
                      tmpfs /tmp tmpfs rw 0 0\n";
        let found = ["/tmp/a", "/tmpx", "/my data/a"].map(|d| file_system_in(mounts, Path::new(d)));
        assert_eq!(found, ["tmpfs", "ext4", "xfs"].map(Some));
    }
}
