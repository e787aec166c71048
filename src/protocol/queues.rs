//! The lock-free queues between a log's replica and its node's ordering core.
//!
//! Cuts are never dropped: the ordering core waits for room. Notes are, when a queue is full, and
//! whoever sends one repeats it until it has had its effect.

use std::task::Waker;

use rtrb::{Consumer, Producer, RingBuffer};

use crate::wire::client::UpgradeState;
use crate::wire::datagram::Speaker;
use crate::wire::message::Ack;
use crate::wire::{Format, Instance, LogId, NodeId, StreamId};

/// From a replica to the ordering core.
#[derive(Clone, Copy, Debug)]
pub(super) enum Up {
    /// Every batch of the stream up to this one is decided, or flushed here.
    Vote {
        stream: StreamId,
        upto: u64,
        repeated: bool,
    },
    /// An ack for LAN 2.
    Ack(NodeId, Ack),
    /// The replica has the cuts below `next`, and has flushed those below `kept`.
    Progress { next: Instance, kept: Instance },
    /// A client asks for the cluster to be upgraded.
    Upgrade,
}

/// From the ordering core to a replica.
#[derive(Clone, Debug)]
pub(super) enum Down {
    /// An ack from LAN 2.
    Ack(NodeId, Ack),
    /// The copy of a peer that is to be listened to from now on, if any.
    Trust(NodeId, Option<Speaker>),
    /// The answer to [`Up::Upgrade`].
    Upgrade(Box<UpgradeState>),
    /// The cluster is at this format. It is told at each start, and again after an upgrade. From
    /// format 2 on, every member understands that format, and this node's directory is marked with it.
    Format(Format),
    /// Whether most sequencers belong to another cluster, so that this node is left over from an
    /// earlier one and its records are not those that clients ask for.
    Leftover(bool),
    /// A working leader has decided the instances below this one.
    Decided(Instance),
    /// The sequencers have forgotten the cuts below this instance; peers have their result.
    Forgotten(Instance),
}

/// The decided cuts as they concern one log, in order and without a gap.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// The stream's batches up to this one come next, as far as they are not ordered yet.
    Mark(StreamId, u64),
    /// That was all of the cuts below this instance.
    Reached(Instance),
}

/// The sending end of a queue, which wakes the other.
pub(super) struct Feed<T> {
    producer: Producer<T>,
    consumer: Waker,
}

impl<T> Feed<T> {
    /// Whether there was room.
    pub fn push(&mut self, item: T) -> bool {
        let pushed = self.producer.push(item).is_ok();
        self.consumer.wake_by_ref();
        pushed
    }

    /// For a reminder, which can wait until the other core wakes by itself, and may be dropped.
    pub fn leave(&mut self, item: T) {
        if self.producer.push(item).is_err() {
            self.consumer.wake_by_ref();
        }
    }
}

/// A replica's ends of the queues.
pub struct ReplicaLink {
    pub(super) log: LogId,
    pub(super) up: Feed<Up>,
    pub(super) down: Consumer<Down>,
    pub(super) steps: Consumer<Step>,
}

/// The ordering core's ends of the queues to one replica.
pub struct OrderingLink {
    pub(super) log: LogId,
    pub(super) up: Consumer<Up>,
    pub(super) down: Feed<Down>,
    pub(super) steps: Feed<Step>,
}

/// Joins a log's replica to the ordering core. Each side's waker is called after every push to it.
pub fn link(
    log: LogId,
    items: usize,
    replica: &Waker,
    ordering: &Waker,
) -> (ReplicaLink, OrderingLink) {
    fn queue<T>(items: usize, waker: &Waker) -> (Feed<T>, Consumer<T>) {
        let (producer, consumer) = RingBuffer::new(items);
        (
            Feed {
                producer,
                consumer: waker.clone(),
            },
            consumer,
        )
    }
    let (up, down, steps) = (
        queue(items, ordering),
        queue(items, replica),
        queue(items, replica),
    );
    (
        ReplicaLink {
            log,
            up: up.0,
            down: down.1,
            steps: steps.1,
        },
        OrderingLink {
            log,
            up: up.1,
            down: down.0,
            steps: steps.0,
        },
    )
}
