//! What the clients share: the cluster, a clock and the history.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use ht_paxos::{Client, Config, Log, Options};

use crate::sim::history::{History, Moment};

/// All clients act on the beat, so that even a light load has concurrent requests.
const BEAT_MICROS: u64 = 100_000;

pub struct Scene {
    config: Config,
    began: Instant,
    ended: AtomicBool,
    history: Mutex<History>,
    /// Every record below this was read, so a trim up to here hides nothing from the check.
    pub read_up_to: AtomicU64,
}

impl Scene {
    pub fn new(config: Config) -> Self {
        let history = History {
            // A run has far too few sessions for an eviction to excuse anything.
            session_limit: usize::MAX,
            ..History::default()
        };
        Self {
            config,
            began: Instant::now(),
            ended: AtomicBool::new(false),
            history: Mutex::new(history),
            read_up_to: AtomicU64::new(0),
        }
    }

    pub fn node_names(&self) -> impl Iterator<Item = &str> {
        self.config.nodes().iter().map(|node| node.name.as_str())
    }

    /// The cluster's first log, through a client of its own.
    pub fn connect(&self, options: Options) -> ht_paxos::Result<Log> {
        Client::connect_with(&self.config, options)?.log(&self.config.logs()[0].name)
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
