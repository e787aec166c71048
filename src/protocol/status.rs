//! What the cores tell of themselves, and why they stop.

use super::trouble::describe_refusal;
use super::{Trouble, Warning};
use crate::storage::StorageError;
use crate::wire::intro::Objection;
use crate::wire::{Format, Instance, NodeId, Position};

/// A reason to stop the whole node.
#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    /// The disk failed, or holds a format that this build does not know.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The directory is not the one that the cluster knows this node by.
    #[error("{}", describe_refusal(by, *objection))]
    Refused {
        /// A peer that said so.
        by: String,
        /// Its reason.
        objection: Objection,
    },
    /// The only sequencer has lost its acceptor log.
    #[error("the acceptor log is lost, and there is no other sequencer to recover it from")]
    NoOtherSequencer,
    /// The only sequencer cannot read its acceptor log.
    #[error(
        "the acceptor log gives a read error, and there is no other sequencer to recover it from; \
         nothing was written, so repair the disk and start the node again"
    )]
    JournalUnreadable,
    /// The cluster has removed this node.
    #[error(
        "this node has been removed from its cluster; to add it again, move its directory away, and \
run `htp join` and `htp apply`"
    )]
    Removed,
    /// The directory was made by `init` or `recover` for a node that the cluster does not have.
    #[error(
        "the cluster has no such member, and this directory was not made to join it; move the \
directory away, and run `htp join` and `htp apply`"
    )]
    NoMember,
    /// The node's segments have another size than the cluster's.
    #[error(
        "the cluster's segment_size is {0} bytes, and this node was prepared for another; correct the \
cluster file, move the directory away, and prepare it again"
    )]
    OtherSegmentSize(u64),
}

/// The state of one log on one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplicaStatus {
    /// The first position that is kept.
    pub first: Position,
    /// The next position, as far as this node has applied.
    pub tail: Position,
    /// The cuts below this instance are in the order here.
    pub instance: Instance,
    /// Batches that are known to be decided, and are not yet applied and stored here.
    pub lag_batches: u64,
    /// The size of its segments.
    pub disk_bytes: u64,
    /// The disk has no room for another segment.
    pub disk_full: bool,
    /// The node lost its state, and does not yet hold all that is decided and kept.
    pub recovering: bool,
    /// Multicast on LAN 1 does not reach some peer, or this node.
    pub multicast_lost: bool,
    /// The format whose rules delivery is under, as far as this node has applied.
    pub format: Format,
    /// What keeps the replica from doing its job.
    pub troubles: Vec<Trouble>,
    /// What needs attention, although the replica works.
    pub warnings: Vec<Warning>,
}

/// The state of a node's ordering core.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OrderingStatus {
    /// The leader, if this node is it or has lately heard from it.
    pub leader: Option<NodeId>,
    /// The instances below this one are known to be decided.
    pub decided: Instance,
    /// The sequencer lost its state, and takes no part in Paxos yet.
    pub recovering: bool,
    /// Multicast on LAN 2 does not reach this node.
    pub multicast_lost: bool,
    /// The format that this node speaks, once it has started.
    pub format: Option<Format>,
    /// What keeps the ordering core from doing its job.
    pub troubles: Vec<Trouble>,
}
