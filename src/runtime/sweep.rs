//! Deletes the directories of logs that a node no longer holds. These calls block.
//!
//! A directory is first renamed, and that is flushed. So a crash leaves a whole log or none, and the
//! next sweep deletes what is left under the new name.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::directory;
use super::disk::files;
use crate::membership::Membership;
use crate::wire::LogId;

/// No log's directory starts like these.
const DELETED: &str = "@deleted-";
const DIVERGED: &str = "@diverged-";

/// Renames the directory of every log but those in `keep`. What this program did not name is left alone.
/// `first` is the membership that the node's directory was made for. A directory that `is_worth_keeping` gets a
/// name under which only a person deletes it.
pub fn move_aside(
    logs: &Path,
    keep: &HashSet<String>,
    first: &Membership,
    is_worth_keeping: impl Fn(&Path, LogId) -> io::Result<bool>,
) -> io::Result<()> {
    let rename = |name: &String| {
        let Some(log) = directory::log_in(logs, name, first) else {
            return Ok(());
        };
        let (place, unique) = (logs.join(name), fastrand::u64(..));
        if !is_worth_keeping(&place, log)? {
            return fs::rename(place, logs.join(format!("{DELETED}{unique:016x}")));
        }
        let kept = logs.join(format!("{DIVERGED}{name}-{unique:016x}"));
        fs::rename(place, &kept)?;
        tracing::warn!(
            "this node no longer holds the log {name}, but its copy had diverged and may be the only one \
             of acknowledged records; back {} up before you delete it",
            kept.display()
        );
        Ok(())
    };
    let names = directory::entries(logs)?;
    let closed = names.iter().filter(|name| !keep.contains(*name));
    closed.map(rename).fold(Ok(()), Result::and)
}

/// Deletes what this sweep or an earlier one has renamed.
pub fn delete_moved(logs: &Path) -> io::Result<()> {
    let mut moved = directory::entries(logs)?;
    moved.retain(|name| name.starts_with(DELETED));
    if !moved.is_empty() {
        files::flush_dir(logs)?;
    }
    let delete = |name| match fs::remove_dir_all(logs.join(name)) {
        // An earlier sweep may still be at work on it.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    };
    moved.into_iter().map(delete).fold(Ok(()), Result::and)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn only_closed_logs_and_leftovers_are_deleted() {
        let dir = tempfile::tempdir().unwrap();
        let (logs, text) = (dir.path(), crate::config::local_cluster(1, dir.path()));
        let first = Config::parse(&text.unwrap(), logs).unwrap().membership();
        let ours = ["default", "gone@7", "odd@9", "met-later", "@deleted-1"];
        let others = ["default.bak", "gone@7.bak", "met-later.bak", "open@8"];
        for name in ours.iter().chain(&others) {
            fs::create_dir(logs.join(name)).unwrap();
            fs::write(logs.join(name).join("file"), "x").unwrap();
        }
        directory::label(&logs.join("met-later"), "met-later", LogId(1)).unwrap();
        directory::label(&logs.join("met-later.bak"), "met-later", LogId(1)).unwrap();
        let open = HashSet::from(["open@8".into()]);
        for _ in 0..2 {
            move_aside(logs, &open, &first, |_, log| Ok(log == LogId(9))).unwrap();
            delete_moved(logs).unwrap();
        }
        let left = directory::entries(logs).unwrap();
        assert!(left[0].starts_with("@diverged-odd@9-"), "{left:?}");
        assert_eq!(left[1..], others);
    }
}
