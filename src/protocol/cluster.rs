//! What the protocol knows of its cluster: names, roles and limits, but no addresses.

use std::sync::Arc;
use std::time::Duration;

use super::Membership;
use crate::storage::{Geometry, Owner};
use crate::wire::datagram::{Sender, Speaker, Stage};
use crate::wire::{self, DiskId, Format, LogId, NodeId, StartId, checksum};

/// The bound of every queue and table. The simulator shrinks them until they overflow.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The largest UDP payload. At least 256.
    pub datagram_bytes: usize,
    /// A batch takes no further request once it is this large.
    pub batch_bytes: usize,
    /// Undecided bytes, shared out among a log's origins.
    pub backlog_bytes: usize,
    /// Undecided batches of one origin.
    pub backlog_batches: usize,
    /// The bound on an origin's datagrams in flight never shrinks below this. At least 2.
    pub window_min: u64,
    /// Nor does it grow above this.
    pub window_max: u64,
    /// Bytes of batches that are still arriving, or wait beyond a gap.
    pub assembly_bytes: usize,
    /// How many such batches.
    pub assembly_batches: usize,
    /// Batches on disk that have no place in the order yet, beyond the origins' backlogs.
    pub held_batches: usize,
    /// Bytes that wait for a flush.
    pub unflushed_bytes: usize,
    /// Bytes of batches that stay in memory until they are applied.
    pub cache_bytes: usize,
    /// A node that has this many decided batches still to apply is far behind.
    pub lag_batches: u64,
    /// Bytes in the answer to one read.
    pub read_bytes: usize,
    /// Bytes per second that the scrub checks.
    pub scrub_rate: u64,
    /// Active sessions per log. Delivery depends on it, so it is fixed by the format's version.
    pub sessions: usize,
    /// Sessions per log under the rules of format 1. Likewise. At most `sessions`.
    pub format_1_sessions: usize,
    /// Outcomes per session. Likewise.
    pub session_window: usize,
    /// A session with no request for this long is idle, and a new one may take its place.
    pub session_idle: Duration,
    /// Instances that an acceptor remembers. At least 4.
    pub instances: u64,
    /// Instances in phase 2 at once.
    pub pipeline: usize,
    /// Items in a queue between two cores.
    pub queue_items: usize,
    /// The sizes of files.
    pub geometry: Geometry,
}

impl Limits {
    /// Places beyond `sessions`, for new sessions that were on their way when the table filled up.
    pub fn spare_sessions(&self) -> usize {
        self.sessions / 2
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            datagram_bytes: 1472,
            batch_bytes: 256 << 10,
            backlog_bytes: 24 << 20,
            backlog_batches: 256,
            window_min: 32,
            window_max: 1024,
            assembly_bytes: 32 << 20,
            assembly_batches: 4096,
            held_batches: 32 << 10,
            unflushed_bytes: 32 << 20,
            cache_bytes: 24 << 20,
            lag_batches: 4096,
            read_bytes: 1 << 20,
            scrub_rate: 8 << 20,
            sessions: 64 << 10,
            format_1_sessions: 4096,
            session_window: 64,
            session_idle: Duration::from_secs(10),
            instances: 16 << 10,
            pipeline: 2,
            queue_items: 4096,
            geometry: Geometry::default(),
        }
    }
}

/// The cluster, as every node must see it.
#[derive(Clone, Debug)]
pub struct Cluster {
    /// Its name.
    pub name: String,
    /// Its nodes and logs.
    pub membership: Membership,
    /// Whether it has multicast groups.
    pub multicast: bool,
    /// Its limits.
    pub limits: Limits,
}

impl Cluster {
    /// A hash of the name.
    pub fn id(&self) -> u32 {
        checksum(&[self.name.as_bytes()])
    }

    /// A hash of all that gives ids, quorums and the numbers of bases their meaning.
    pub fn layout(&self) -> u32 {
        let mut bytes = bytes::BytesMut::new();
        wire::put(
            &mut bytes,
            &(self.limits.geometry.segment_bytes, self.members().len()),
        );
        for member in self.members() {
            wire::put(
                &mut bytes,
                &(&member.name, member.disseminator, member.sequencer),
            );
        }
        for log in self.logs() {
            wire::put(&mut bytes, &log.name);
        }
        checksum(&[&bytes])
    }
}

/// Most questions about a cluster are about its membership.
impl std::ops::Deref for Cluster {
    type Target = Membership;

    fn deref(&self) -> &Membership {
        &self.membership
    }
}

/// A node's place in its cluster.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The cluster.
    pub cluster: Arc<Cluster>,
    /// Which node this is.
    pub me: NodeId,
    /// Which life of its directory this is.
    pub disk: DiskId,
    /// The format that the directory is marked with. From format 2 on there is no way back to an
    /// older release, so files may be written in that format.
    pub format: Format,
    /// Which run of its process this is. It must be drawn anew at every start.
    pub start: StartId,
}

impl Setup {
    /// What marks the files of one of its logs, or with `None` its journal, as its own.
    pub fn owner(&self, log: Option<LogId>) -> Owner {
        Owner {
            cluster: self.cluster.id(),
            disk: self.disk,
            log,
        }
    }

    /// What the node's datagrams name it by while the cluster is at this format.
    pub fn speaker(&self, format: Format) -> Speaker {
        match format {
            Format::One => Speaker::Disk(self.disk),
            Format::Two => Speaker::Start(self.start),
        }
    }

    pub(super) fn sender(&self, log: Option<LogId>) -> Sender {
        Sender {
            cluster: self.cluster.id(),
            layout: self.cluster.layout(),
            node: self.me,
            speaker: self.speaker(self.format),
            stage: Stage::Able,
            log,
            to_group: false,
        }
    }
}
