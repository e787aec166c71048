//! What a node's threads send to its cores. The data path uses none of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::task::Wake;

use super::NodeError;
use super::context::PortIndex;
use super::logs::{Bound, Prepared};
use super::view::ClusterView;
use crate::io::Signal;
use crate::protocol::{Assignment, ReplicaLink};
use crate::wire::LogId;
use crate::wire::admin::{Outlook, Proposal};

/// For a core that runs replicas.
pub enum ToLogs {
    /// It comes before the openings and closings that follow from it.
    View(Arc<ClusterView>),
    Open(Box<NewReplica>),
    /// Answered by [`ToOrdering::Closed`].
    Close(LogId),
    /// All the replicas that the node starts with have been sent.
    Started,
    /// The leader's answer to the [`ToOrdering::Consult`] with this nonce.
    Outlook(u64, Outlook),
    /// A replica's [`Alarm`] has been raised.
    Wake(LogId),
    /// A helper has made a log's directory ready, or has failed to.
    Prepared(LogId, Prepared),
    /// A helper has bound a pair of ports, or has failed to.
    Bound(PortIndex, Result<Box<Bound>, NodeError>),
}

/// For the ordering core.
pub enum ToOrdering {
    /// A client's question for the leader. The nonce, modulo the number of cores for replicas, is the
    /// core that asks.
    Consult(u64, Option<Box<Proposal>>),
    /// A replica is gone, and nothing touches its directory any more.
    Closed,
    /// A sweep has moved aside all that it will delete, or has failed to.
    Swept { is_complete: bool },
}

/// A replica to open.
pub struct NewReplica {
    pub assignment: Assignment,
    pub link: ReplicaLink,
    pub alarm: Arc<Alarm>,
}

/// Sends to a core, and wakes it.
pub struct Mailbox<T> {
    sender: Sender<T>,
    signal: Arc<Signal>,
}

impl<T> Mailbox<T> {
    pub fn new(signal: Arc<Signal>) -> (Self, Receiver<T>) {
        let (sender, receiver) = mpsc::channel();
        (Self { sender, signal }, receiver)
    }

    pub fn send(&self, mail: T) {
        // Nobody listens once the core has stopped.
        let _ = self.sender.send(mail);
        self.signal.raise();
    }
}

impl<T> Clone for Mailbox<T> {
    fn clone(&self) -> Self {
        Self {
            sender: self.sender.clone(),
            signal: self.signal.clone(),
        }
    }
}

/// One replica's waker. It tells the core which replica was meant, so that the core need not look at
/// those that rest.
///
/// It stays raised while the core polls the replica in every turn, and a wake-up then sends no mail.
pub struct Alarm {
    log: LogId,
    is_raised: AtomicBool,
    core: Mailbox<ToLogs>,
}

impl Alarm {
    pub fn new(log: LogId, core: Mailbox<ToLogs>) -> Arc<Self> {
        Arc::new(Self {
            log,
            is_raised: true.into(),
            core,
        })
    }

    /// The next wake-up sends mail. The core must poll the replica once more, for those before it.
    pub fn lower(&self) {
        self.is_raised.swap(false, Ordering::AcqRel);
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        match self.is_raised.swap(true, Ordering::AcqRel) {
            true => self.core.signal.raise(),
            false => self.core.send(ToLogs::Wake(self.log)),
        }
    }
}
