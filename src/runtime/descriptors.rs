//! Keeps connections from taking the descriptors that the node's files need.
//!
//! The limit is the process's, and an embedding program uses any part of it at any time. So nothing
//! is tallied here: each decision asks the kernel what is free at that moment.

use std::os::fd::{AsRawFd, RawFd};

use nix::sys::resource::{Resource, getrlimit};

use crate::io::count_free_descriptors;

/// For the files of the journal, and of each founding log.
const PER_DIRECTORY: usize = 16;
/// For the logs that were created later, which close their files while they rest.
const FOR_CREATED_LOGS: usize = 32;
/// For looking up names and interfaces.
const FOR_LOOKUPS: usize = 8;
/// The most connections that the admin endpoint keeps.
pub const ADMIN_CONNECTIONS: usize = 32;
/// With fewer free than this, clients are closed to make room.
const LAST_RESERVE: usize = 16;

/// How many descriptors each kind of connection must leave free.
#[derive(Clone, Copy)]
pub struct Reserve {
    for_node: usize,
}

impl Reserve {
    pub fn new(founding_logs: usize) -> Self {
        Self {
            for_node: PER_DIRECTORY * (founding_logs + 1) + FOR_CREATED_LOGS + FOR_LOOKUPS,
        }
    }

    /// Whether a client connection that was just accepted may stay. Clients leave room for the
    /// admin endpoint too, so that a crowded node can still be monitored.
    pub fn admits_client(&self, socket: &impl AsRawFd) -> bool {
        leaves_free(socket, self.for_node + ADMIN_CONNECTIONS)
    }

    /// The same for a connection to the admin endpoint.
    pub fn admits_admin(&self, socket: &impl AsRawFd) -> bool {
        leaves_free(socket, self.for_node)
    }
}

/// How many created logs may have files open at once. A log seldom has more than half of its
/// [`PER_DIRECTORY`] open, so together they leave half of the limit to connections and the host.
pub fn logs_with_open_files() -> usize {
    (limit() as usize / PER_DIRECTORY).max(2)
}

/// How many connections that have proven nothing each of a node's `cores` may hold. A core can close
/// only its own, so they must not take the descriptors that another core's clients need.
pub fn strangers_per_core(cores: usize) -> usize {
    (limit() as usize / (2 * cores)).max(1)
}

/// How many clients must go, because the rest of the process has used the reserve up.
pub fn shortfall() -> usize {
    let limit = limit();
    missing(0, limit, LAST_RESERVE.min(limit as usize / 4))
}

/// Under a very low limit, the reserve is half of it.
fn leaves_free(socket: &impl AsRawFd, reserve: usize) -> bool {
    // A new descriptor is the lowest that is free, so only those above it need a look.
    let limit = limit();
    missing(socket.as_raw_fd(), limit, reserve.min(limit as usize / 2)) == 0
}

/// How many are lacking for `wanted` descriptors to be free, from the number `lowest` on.
fn missing(lowest: RawFd, limit: RawFd, wanted: usize) -> usize {
    count_free_descriptors(lowest..limit, wanted).map_or(0, |free| wanted - free)
}

/// It is read each time, since it can be changed from outside the process.
fn limit() -> RawFd {
    let soft = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    soft.try_into().unwrap_or(RawFd::MAX)
}
