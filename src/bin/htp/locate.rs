//! Finds the cluster file that a command means.
//!
//! `htp dev` leaves a marker in the folder it runs from. The marker holds the path of its cluster
//! file, and is locked for as long as it runs.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use anyhow::{Result, bail};
use ht_paxos::Config;

use crate::exit::Usage;

const MARKER: &str = ".htp-dev";
/// A script that runs `htp dev &` gets to its next line before the marker is there.
const DEV_START: Duration = Duration::from_secs(2);

/// The cluster file that `--config` or `HTP_CONFIG` names, if either does.
pub struct ClusterFile {
    named: Option<PathBuf>,
    is_from_flag: bool,
}

impl ClusterFile {
    pub fn new(flag: Option<PathBuf>) -> Self {
        let variable = env::var_os("HTP_CONFIG").filter(|path| !path.is_empty());
        ClusterFile {
            is_from_flag: flag.is_some(),
            named: flag.or(variable.map(PathBuf::from)),
        }
    }

    pub fn is_from_flag(&self) -> bool {
        self.is_from_flag
    }

    pub fn is_given(&self) -> bool {
        self.named.is_some()
    }

    /// The file that was named, or else that of the last `htp dev` in this folder.
    pub fn path(&self) -> Option<PathBuf> {
        let marked = || {
            fs::read(MARKER)
                .ok()
                .map(|path| OsString::from_vec(path).into())
        };
        self.named
            .clone()
            .or_else(|| marked().filter(|path: &PathBuf| path.exists()))
    }

    pub fn given(&self) -> Result<Config> {
        let missing = || Usage("no cluster file: pass --config FILE, or set HTP_CONFIG".into());
        Ok(Config::load(self.named.as_ref().ok_or_else(missing)?)?)
    }

    pub fn given_or_last_dev(&self) -> Result<Config> {
        let advice = "no cluster file: pass --config FILE, set HTP_CONFIG, \
                      or run `htp dev` from this folder";
        Ok(Config::load(
            self.path().ok_or_else(|| Usage(advice.into()))?,
        )?)
    }

    pub fn given_or_running_dev(&self) -> Result<Config> {
        let deadline = Instant::now() + DEV_START;
        while self.named.is_none() && !dev_is_running() {
            if Instant::now() >= deadline {
                let Some(path) = self.path() else { break };
                bail!(
                    "`htp dev` is no longer running from this folder (its cluster file was {}); \
                     start it again, or pass --config FILE",
                    path.display()
                );
            }
            thread::sleep(Duration::from_millis(20));
        }
        self.given_or_last_dev()
    }
}

fn dev_is_running() -> bool {
    File::open(MARKER)
        .is_ok_and(|marker| matches!(marker.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Leads client commands in this folder to `cluster_file`, while the returned file stays open.
pub fn mark_dev(cluster_file: &Path) -> io::Result<File> {
    if dev_is_running() {
        return Err(io::Error::other("another `htp dev` runs from this folder"));
    }
    let draft = format!("{MARKER}.{}", process::id());
    let mut marker = File::create(&draft)?;
    marker.write_all(cluster_file.as_os_str().as_bytes())?;
    marker.lock()?;
    fs::rename(draft, MARKER)?;
    Ok(marker)
}
