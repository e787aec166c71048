//! Waits for the client's futures by parking, so that other events can end the same wait.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

/// Polls futures on behalf of the thread that made it.
pub struct Poller(Waker);

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Poller {
    pub fn for_this_thread() -> Poller {
        Poller(Arc::new(Unpark(thread::current())).into())
    }

    /// The output of `future` if it is there. If not, the thread is unparked once it may be.
    pub fn poll<F: Future + Unpin>(&self, future: &mut F) -> Option<F::Output> {
        match Pin::new(future).poll(&mut Context::from_waker(&self.0)) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }

    /// The output of `future`, unless `deadline` comes first.
    pub fn until<F: Future + Unpin>(&self, deadline: Instant, future: &mut F) -> Option<F::Output> {
        loop {
            if let Some(output) = self.poll(future) {
                return Some(output);
            }
            thread::park_timeout(deadline.checked_duration_since(Instant::now())?);
        }
    }
}
