//! The embedded transport: a connection's messages, passed between threads with no encoding.
//!
//! The node's side never waits. The queues have no bound of their own, since a session's window
//! and a cursor's single open read bound what is in them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::Waker;

use crate::wire::client::{ToClient, ToNode};

/// The node's end of a connection.
#[cfg(feature = "node")]
pub type LocalConn = End<ToClient, ToNode>;
/// The client's end of a connection.
pub type ClientEnd = End<ToNode, ToClient>;

/// Makes the two sides of a log's port. `core` is woken after each connect, send and close.
#[cfg(feature = "node")]
pub fn port(core: Waker) -> (LocalPort, LocalListener) {
    let (connect, accept) = channel();
    (LocalPort { connect, core }, LocalListener(accept))
}

/// Where clients connect to one log of an embedded node.
#[derive(Clone, Debug)]
pub struct LocalPort {
    connect: Sender<End<ToClient, ToNode>>,
    core: Waker,
}

impl LocalPort {
    /// Connects, unless the listener is gone. `client` is woken after each reply and the close.
    pub(super) fn connect(&self, client: Waker) -> Option<ClientEnd> {
        let (to_node, from_client) = channel();
        let (to_client, from_node) = channel();
        let closed = Arc::new(AtomicBool::new(false));
        let theirs = End {
            outgoing: to_client,
            incoming: from_client,
            closed: closed.clone(),
            peer: client,
        };
        self.connect.send(theirs).ok()?;
        self.core.wake_by_ref();
        Some(End {
            outgoing: to_node,
            incoming: from_node,
            closed,
            peer: self.core.clone(),
        })
    }
}

/// Where a node accepts embedded clients. Dropping it tells them that the node has stopped.
#[cfg(feature = "node")]
#[derive(Debug)]
pub struct LocalListener(Receiver<LocalConn>);

#[cfg(feature = "node")]
impl LocalListener {
    /// The next new connection.
    pub fn accept(&self) -> Option<LocalConn> {
        self.0.try_recv().ok()
    }
}

/// One end of a connection. Dropping it closes the connection.
#[derive(Debug)]
pub struct End<Out, In> {
    outgoing: Sender<Out>,
    incoming: Receiver<In>,
    closed: Arc<AtomicBool>,
    peer: Waker,
}

impl<Out, In> End<Out, In> {
    /// Queues a message and wakes the other side. After a close the message is dropped.
    pub fn send(&self, message: Out) {
        if self.outgoing.send(message).is_ok() {
            self.peer.wake_by_ref();
        }
    }

    /// The next message. Those sent before a close can still be had after it.
    pub fn recv(&self) -> Option<In> {
        self.incoming.try_recv().ok()
    }

    /// Whether the other end was dropped.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }
}

impl<Out, In> Drop for End<Out, In> {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::Release);
        self.peer.wake_by_ref();
    }
}
