//! The workloads, and the settings that each system tries on them.

use clap::ValueEnum;

use crate::disk::Flush;
use crate::trial::{REPLICAS, Sample};
use crate::ultima;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// Throughput with 128 B records
    #[value(name = "128")]
    Small,
    /// Throughput with 1 KiB records
    #[value(name = "1k")]
    Medium,
    /// Throughput with 64 KiB records
    #[value(name = "64k")]
    Large,
    /// Latency with one 128 B record in flight
    One,
}

impl Workload {
    pub fn title(self) -> &'static str {
        match self {
            Self::Small => "128 B",
            Self::Medium => "1 KiB",
            Self::Large => "64 KiB",
            Self::One => "128 B, one in flight",
        }
    }

    fn size(self) -> usize {
        match self {
            Self::Small | Self::One => 128,
            Self::Medium => 1 << 10,
            Self::Large => 64 << 10,
        }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Peer {
    /// ht-paxos, through htp-bench
    Htp,
    /// ultima_cluster
    Ultima,
    /// NATS JetStream
    Jetstream,
    /// The disk alone
    Disk,
}

/// A peer with its options.
#[derive(Clone, Copy)]
pub enum System {
    Htp { ack: &'static str },
    Ultima,
    JetStream,
    Disk(Flush),
}

/// One system at one setting on one workload, with a sample from each round.
pub struct Entry {
    pub workload: Workload,
    pub system: System,
    pub size: usize,
    pub window: usize,
    pub samples: Vec<Sample>,
}

impl Entry {
    /// Entries of one name compete, and the best of them stands for it.
    pub fn name(&self) -> String {
        match self.system {
            System::Htp { ack } => format!("ht-paxos, {ack}"),
            System::Ultima => "ultima_cluster".to_owned(),
            System::JetStream => "JetStream".to_owned(),
            System::Disk(_) => "disk".to_owned(),
        }
    }

    pub fn setting(&self) -> String {
        let (window, kib) = (self.window, self.size >> 10);
        match self.system {
            System::Htp { .. } | System::Ultima | System::JetStream => {
                format!("{window} in flight")
            }
            System::Disk(Flush::Direct) => format!("{window} x {kib} KiB, O_DIRECT"),
            System::Disk(Flush::Buffered) => format!("{window} x {kib} KiB, fdatasync"),
        }
    }
}

/// What `peer` runs on `workload`. `windows`, unless empty, replaces its own choice of them.
pub fn entries(peer: Peer, workload: Workload, windows: &[usize]) -> Vec<Entry> {
    use Workload::{Large, Medium, One, Small};

    let systems = match (peer, workload) {
        (Peer::Htp, One) => vec![
            System::Htp { ack: "ordered" },
            System::Htp { ack: "durable" },
        ],
        (Peer::Htp, _) => vec![System::Htp { ack: "ordered" }],
        (Peer::Ultima, _) if workload.size() > ultima::largest_record() => Vec::new(),
        (Peer::Ultima, _) => vec![System::Ultima],
        (Peer::Jetstream, _) => vec![System::JetStream],
        (Peer::Disk, Small | Medium) => Vec::new(),
        (Peer::Disk, _) => vec![System::Disk(Flush::Direct), System::Disk(Flush::Buffered)],
    };
    let windows = match (peer, workload) {
        (_, One) => &[1],
        (Peer::Disk, _) => &[REPLICAS],
        _ if !windows.is_empty() => windows,
        (_, Large) => &[64, 256],
        (Peer::Htp, _) => &[4000],
        (Peer::Ultima, _) => &[512, 1024, 2048],
        (Peer::Jetstream, _) => &[1024, 4096],
    };
    let size = match (peer, workload) {
        (Peer::Disk, One) => 4 << 10,
        (Peer::Disk, _) => 1 << 20,
        _ => workload.size(),
    };
    let entry = |system, window| Entry {
        workload,
        system,
        size,
        window,
        samples: Vec::new(),
    };
    let of_system = |system| windows.iter().map(move |window| entry(system, *window));
    systems.into_iter().flat_map(of_system).collect()
}
