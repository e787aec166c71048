//! What a core measures, and the boards on which it shows that to other threads.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::NodeError;
use super::disk::Retry;
use super::lan::{Mismatch, Verdict};
use super::transport::{SendCause, SendError, TransportStats};
use crate::counters::{Counter, Counters};
use crate::protocol::Time;
use crate::security::seal::SealCounts;
use crate::security::{Pass, UnixMillis};
use crate::wire::rights::Denial;

/// The counters that tell of a sender who should not be there, and what each says of it.
pub const STRANGERS: [(Counter, &str); 4] = [
    (
        Counter::DropOtherCluster,
        "it belongs to another cluster; give each its own ports and groups",
    ),
    (
        Counter::DropOtherLayout,
        "its cluster file disagrees on nodes, roles, logs or segment_size; use one file everywhere",
    ),
    (
        Counter::DropVersion,
        "they are in a format version that this cluster does not speak; run the same release everywhere",
    ),
    (
        Counter::DropUntrusted,
        "its directory is blank, outdated or a copy; see its status, and move that directory away \
         and run `htp recover` there unless the node has a later one",
    ),
];

/// Durations, counted in buckets that double.
#[derive(Clone, Copy, Debug, Default)]
pub struct Histogram {
    /// One count for each bound, and the last for what exceeds them all.
    pub counts: [u64; Self::BOUNDS + 1],
    pub sum: Duration,
}

impl Histogram {
    pub const BOUNDS: usize = 18;
    const FIRST_MICROS: u64 = 50;

    /// The longest duration in a bucket.
    pub fn bound(bucket: usize) -> Duration {
        Duration::from_micros(Self::FIRST_MICROS << bucket)
    }

    pub fn record(&mut self, sample: Duration) {
        let bucket = (0..Self::BOUNDS).find(|bucket| sample <= Self::bound(*bucket));
        self.counts[bucket.unwrap_or(Self::BOUNDS)] += 1;
        self.sum += sample;
    }

    fn add(&mut self, other: &Self) {
        (self.counts.iter_mut().zip(other.counts)).for_each(|(sum, count)| *sum += count);
        self.sum += other.sum;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskStats {
    /// By lane.
    pub latency: [Histogram; 3],
    /// The age of the oldest operation under way.
    pub longest_wait: Duration,
    /// The operation that has been failing longest for a reason that may pass.
    pub retry: Option<Retry>,
    pub bytes_written: u64,
    pub page_ins: u64,
}

#[derive(Clone, Debug, Default)]
pub struct LanStats {
    /// The node's own.
    pub address: Option<SocketAddr>,
    /// Datagrams that the kernel would not take, or that had no address to go to.
    pub unsent: u64,
    /// Datagrams for a log that is not on the socket.
    pub unclaimed: u64,
    /// Sends that the kernel refused, probes included, by cause.
    pub send_errors: [u64; SendCause::ALL.len()],
    /// The last lasting error of a send to a peer, and when.
    pub refused_to_peer: Option<(SendError, Time)>,
    /// The same for a multicast group.
    pub refused_to_group: Option<(SendError, Time)>,
    pub transport: TransportStats,
    pub seal: SealCounts,
    /// Who has lately sent datagrams that do not fit this node's `[security]`.
    pub mismatches: Vec<Mismatch>,
    pub paths: Option<Arc<Verdict>>,
    /// The last sender of each kind in [`STRANGERS`], and when.
    pub strangers: [Option<(SocketAddr, Time)>; STRANGERS.len()],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ClientStats {
    pub open: u64,
    pub accepted: u64,
    /// Connections refused for their number.
    pub over_limit: u64,
    /// Connections refused or closed, and accepts that failed, for lack of descriptors.
    pub descriptor_shortages: u64,
    /// When that last happened.
    pub short_of_descriptors: Option<Time>,
    /// Connections ended because the client's host stopped acknowledging.
    pub timed_out: u64,
    /// Connections ended for a frame that made no sense.
    pub malformed: u64,
    /// Connections ended because they did not finish a frame, say hello, or read.
    pub stalled: u64,
    /// Connections refused before they reached a replica.
    pub refused: u64,
    /// Connections refused for speaking in the clear.
    pub no_credential: u64,
    /// Connections ended because their TLS handshake failed.
    pub bad_handshakes: u64,
    /// Connections closed before they had proven anything, to make room for others.
    pub displaced: u64,
    /// Requests and connections of proven clients that were denied, by [`DENIALS`].
    pub denials: [u64; DENIALS.len()],
    /// When the first of the open connections' credentials expires.
    pub soonest_expiry: Option<UnixMillis>,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    /// Input buffers, beyond the small one that each connection has.
    pub buffer_bytes: u64,
}

/// The causes of denials, as the metrics name them.
pub const DENIALS: [&str; 4] = ["right", "log", "expired", "revoked"];

impl ClientStats {
    pub fn note_denial(&mut self, denial: Denial) {
        self.denials[match denial {
            Denial::Lacks(_) => 0,
            Denial::OtherLogs | Denial::SomeLogsOnly => 1,
            Denial::Expired => 2,
            Denial::Revoked => 3,
        }] += 1;
    }

    pub fn note_expiry(&mut self, pass: &Pass) {
        self.soonest_expiry = self.soonest_expiry.into_iter().chain(pass.expiry()).min();
    }

    pub fn note_shortage(&mut self, now: Time) {
        self.descriptor_shortages += 1;
        self.short_of_descriptors = Some(now);
    }
}

/// A pair of `data` and `client` ports at one moment.
#[derive(Clone, Debug, Default)]
pub struct PortsSnapshot {
    pub taken: Time,
    pub lan: LanStats,
    pub clients: ClientStats,
    /// Why they are not bound.
    pub failure: Option<NodeError>,
}

/// One replica, or the ordering core, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Snapshot<S> {
    pub taken: Time,
    /// The replica rests, so this stays true however old it gets.
    pub is_parked: bool,
    pub status: S,
    pub counters: Counters,
    /// When [`Counter::Damage`] last rose.
    pub damage_found: Option<Time>,
    pub disk: DiskStats,
    pub append_latency: Histogram,
}

impl<S> Snapshot<S> {
    pub fn has_found_damage(&self) -> bool {
        self.counters.get(Counter::Damage) > 0
    }
}

/// What some replicas have counted together.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub counters: Counters,
    pub disk: DiskStats,
    pub append_latency: Histogram,
}

impl Totals {
    pub fn add<S>(&mut self, snapshot: &Snapshot<S>) {
        for (counter, ..) in Counter::ALL {
            self.counters.add(*counter, snapshot.counters.get(*counter));
        }
        for (sum, lane) in self.disk.latency.iter_mut().zip(&snapshot.disk.latency) {
            sum.add(lane);
        }
        self.disk.bytes_written += snapshot.disk.bytes_written;
        self.disk.page_ins += snapshot.disk.page_ins;
        self.append_latency.add(&snapshot.append_latency);
    }
}

/// Where a core posts its latest snapshot.
#[derive(Default)]
pub struct Board<T>(Mutex<T>);

impl<T: Clone> Board<T> {
    /// Never waits: while somebody reads, the board keeps the snapshot before.
    pub fn post(&self, snapshot: T) {
        if let Ok(mut posted) = self.0.try_lock() {
            *posted = snapshot;
        }
    }

    pub fn read(&self) -> T {
        let posted = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        posted.clone()
    }
}

impl<S> Board<Snapshot<S>> {
    /// Like [`Board::post`], and notes when damage was found. Tells whether the board took it.
    pub fn post_snapshot(&self, mut snapshot: Snapshot<S>) -> bool {
        let Ok(mut posted) = self.0.try_lock() else {
            return false;
        };
        let rose = snapshot.counters.get(Counter::Damage) > posted.counters.get(Counter::Damage);
        snapshot.damage_found = rose.then_some(snapshot.taken).or(posted.damage_found);
        *posted = snapshot;
        true
    }
}
