//! What the clients share: the cluster, a clock and the history.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ht_paxos::admin::LogInfo;
use ht_paxos::{Client, Config, Log, Options};

use crate::sim::history::{History, Moment};

/// All clients act on the beat, so that even a light load has concurrent requests.
const BEAT_MICROS: u64 = 100_000;

/// The log that the clients use. Other logs come and go beside it.
const LOG: &str = "default";

pub struct Scene {
    /// The cluster file, which changes with the members.
    config: PathBuf,
    /// The nodes that have a copy of the log or are getting one, as last heard.
    holders: Mutex<Vec<String>>,
    began: Instant,
    ended: AtomicBool,
    history: Mutex<History>,
    /// Every record below this was read, so a trim up to here hides nothing from the check.
    pub read_up_to: AtomicU64,
}

impl Scene {
    pub fn new(config: PathBuf) -> Self {
        let history = History {
            // A run has far too few sessions for an eviction to excuse anything.
            session_limit: usize::MAX,
            ..History::default()
        };
        Self {
            config,
            holders: Mutex::default(),
            began: Instant::now(),
            ended: AtomicBool::new(false),
            history: Mutex::new(history),
            read_up_to: AtomicU64::new(0),
        }
    }

    pub fn holders(&self) -> Vec<String> {
        self.holders.lock().expect("a client panicked").clone()
    }

    /// Asks the cluster where the log is.
    pub fn find_holders(&self) -> Result<()> {
        self.set_holders(self.client(Options::new())?.admin().cluster()?.log(LOG)?);
        Ok(())
    }

    /// Keeps the holders up to date, until the load ends.
    pub fn watch_holders(&self) -> Result<()> {
        let mut admin = self.client(Options::new())?.admin();
        while self.wait_for_beat() {
            self.set_holders(admin.cluster_or_last_known().log(LOG)?);
        }
        Ok(())
    }

    fn set_holders(&self, log: &LogInfo) {
        let all = (log.replicas.iter().chain(&log.learners)).chain(log.moving_to.iter().flatten());
        let mut names = Vec::from_iter(all.cloned());
        names.sort();
        names.dedup();
        *self.holders.lock().expect("a client panicked") = names;
    }

    /// The log, through a client of its own.
    pub fn connect(&self, options: Options) -> ht_paxos::Result<Log> {
        self.client(options)?.log(LOG)
    }

    fn client(&self, options: Options) -> ht_paxos::Result<Client> {
        Client::connect_with(&Config::load(&self.config)?, options)
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().expect("a client panicked")
    }

    pub fn now(&self) -> Moment {
        self.began.elapsed().as_micros() as Moment
    }

    /// Sleeps until the next beat, and tells whether the load goes on.
    pub fn wait_for_beat(&self) -> bool {
        let left = BEAT_MICROS - self.now() % BEAT_MICROS;
        thread::sleep(Duration::from_micros(left));
        !self.ended.load(Relaxed)
    }

    pub fn end(&self) {
        self.ended.store(true, Relaxed);
    }
}
