//! What is run, and how one run of it is measured.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

pub const REPLICAS: usize = 3;
/// The longest wait for a cluster to form, or for an acknowledgement.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Set by Ctrl-C, so that servers are stopped and their files removed on the way out.
pub static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Asks `probe` until it gives a value.
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        check_interrupt()?;
        match probe() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(50)),
            outcome => return outcome.with_context(|| format!("gave up waiting for {what}")),
        }
    }
}

/// One closed-loop run.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Load {
    pub size: usize,
    /// Records in flight.
    pub window: usize,
    pub warmup: Duration,
    pub duration: Duration,
}

impl Load {
    /// A record that does not compress.
    pub fn payload(&self) -> Vec<u8> {
        std::iter::repeat_with(|| fastrand::u8(..))
            .take(self.size)
            .collect()
    }
}

/// The result of one run, in the shape that `htp-bench run --json` prints.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sample {
    pub records_per_sec: f64,
    pub bytes_per_sec: f64,
    pub latency_us: Latency,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
}

/// Keeps the window full and times each record, for a system that acknowledges in order.
///
/// It counts as `htp-bench` does: every acknowledgement after the warm-up, over the time until
/// the last one. The caller passes the time in, so that one clock read can serve many records.
pub struct Meter {
    load: Load,
    measure_from: Instant,
    send_until: Instant,
    last_ack: Instant,
    in_flight: VecDeque<Instant>,
    latencies_ns: Histogram<u64>,
}

impl Meter {
    pub fn start(load: Load) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            load,
            measure_from: now + load.warmup,
            send_until: now + load.warmup + load.duration,
            last_ack: now,
            in_flight: VecDeque::with_capacity(load.window),
            latencies_ns: Histogram::new_with_max(3_600_000_000_000, 3)?,
        })
    }

    /// How many records to send now.
    pub fn room(&self, now: Instant) -> usize {
        if now < self.send_until {
            self.load.window - self.in_flight.len()
        } else {
            0
        }
    }

    pub fn sent(&mut self, now: Instant) {
        self.in_flight.push_back(now);
    }

    pub fn acknowledged(&mut self, count: usize, now: Instant) {
        for sent in self.in_flight.drain(..count) {
            self.last_ack = now;
            if now >= self.measure_from {
                self.latencies_ns
                    .saturating_record((now - sent).as_nanos() as u64);
            }
        }
    }

    pub fn is_done(&self, now: Instant) -> Result<bool> {
        check_interrupt()?;
        ensure!(
            now < self.last_ack + PATIENCE,
            "no acknowledgement for {PATIENCE:?}"
        );
        Ok(now >= self.send_until && self.in_flight.is_empty())
    }

    pub fn finish(self) -> Sample {
        let elapsed = self.last_ack.max(self.send_until) - self.measure_from;
        let records_per_sec = self.latencies_ns.len() as f64 / elapsed.as_secs_f64();
        let micros = |quantile| self.latencies_ns.value_at_quantile(quantile) as f64 / 1e3;
        Sample {
            records_per_sec,
            bytes_per_sec: records_per_sec * self.load.size as f64,
            latency_us: Latency {
                p50: micros(0.5),
                p99: micros(0.99),
            },
        }
    }
}
