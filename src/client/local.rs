//! The embedded transport: a connection's messages, passed between threads with no encoding.
//!
//! The node's side never waits. The queues have no bound of their own, since a session's window
//! and a cursor's single open read bound what is in them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

use crate::wire::client::{ToClient, ToNode};

/// The node's end of a connection.
#[cfg(feature = "node")]
pub type LocalConn = End<ToClient, ToNode>;
/// The client's end of a connection.
pub type ClientEnd = End<ToNode, ToClient>;

/// Makes the two sides of a core's port. `core` is woken after each connect, send and close.
#[cfg(feature = "node")]
pub fn port(core: Waker) -> (LocalPort, LocalListener) {
    let (connect, accept) = channel();
    let (tell, news) = channel();
    let port = LocalPort {
        connect,
        tell,
        core,
    };
    (port, LocalListener { accept, news })
}

/// Where clients connect to one core of an embedded node.
#[derive(Clone, Debug)]
pub struct LocalPort {
    connect: Sender<End<ToClient, ToNode>>,
    tell: Sender<u64>,
    core: Waker,
}

impl LocalPort {
    /// Connects, unless the listener is gone. `client` is woken after each reply and the close.
    pub(super) fn connect(&self, client: Waker) -> Option<ClientEnd> {
        let (to_node, from_client) = channel();
        let (to_client, from_node) = channel();
        let closed = Arc::new(AtomicBool::new(false));
        let news = Arc::new(News {
            tag: OnceLock::new(),
            is_told: true.into(),
            tell: self.tell.clone(),
            core: self.core.clone(),
        });
        let theirs = End {
            outgoing: to_client,
            incoming: from_client,
            closed: closed.clone(),
            peer: client,
            news: Some(news.clone()),
        };
        self.connect.send(theirs).ok()?;
        self.core.wake_by_ref();
        Some(End {
            outgoing: to_node,
            incoming: from_node,
            closed,
            peer: news.into(),
            news: None,
        })
    }
}

/// Where a node accepts embedded clients. Dropping it tells them that the node has stopped.
#[cfg(feature = "node")]
#[derive(Debug)]
pub struct LocalListener {
    accept: Receiver<LocalConn>,
    news: Receiver<u64>,
}

#[cfg(feature = "node")]
impl LocalListener {
    /// The next new connection. It may have messages already.
    pub fn accept(&self) -> Option<LocalConn> {
        self.accept.try_recv().ok()
    }

    /// The tag of a connection that has had a message or a close since [`LocalConn::listen`].
    pub fn next_with_news(&self) -> Option<u64> {
        self.news.try_recv().ok()
    }
}

/// Wakes the node's core and tells it which connection has news, so that idle ones cost it nothing.
#[derive(Debug)]
struct News {
    tag: OnceLock<u64>,
    /// The core has been told, and has not looked yet.
    is_told: AtomicBool,
    tell: Sender<u64>,
    core: Waker,
}

impl Wake for News {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_told.swap(true, Ordering::AcqRel)
            && let Some(tag) = self.tag.get()
        {
            // Nobody listens once the core has stopped.
            let _ = self.tell.send(*tag);
        }
        self.core.wake_by_ref();
    }
}

#[cfg(feature = "node")]
impl LocalConn {
    /// Gives the connection its name in [`LocalListener::next_with_news`].
    pub fn tagged(self, tag: u64) -> Self {
        if let Some(news) = &self.news {
            news.tag.get_or_init(|| tag);
        }
        self
    }

    /// Has the next message or close reported. What came before must be looked for after this call.
    pub fn listen(&self) {
        if let Some(news) = &self.news {
            news.is_told.swap(false, Ordering::AcqRel);
        }
    }
}

/// One end of a connection. Dropping it closes the connection.
#[derive(Debug)]
pub struct End<Out, In> {
    outgoing: Sender<Out>,
    incoming: Receiver<In>,
    closed: Arc<AtomicBool>,
    peer: Waker,
    /// On the node's end.
    #[cfg_attr(not(feature = "node"), expect(dead_code))]
    news: Option<Arc<News>>,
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
