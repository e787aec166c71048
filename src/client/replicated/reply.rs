//! One value, from the applier to the caller that waits for it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use super::{halted, lock};
use crate::Result;
use crate::client::pending::block_on;

#[derive(Debug)]
struct Cell<T> {
    result: Option<Result<T>>,
    waker: Option<Waker>,
}

pub fn pair<T>() -> (Responder<T>, Reply<T>) {
    let cell = Arc::new(Mutex::new(Cell {
        result: None,
        waker: None,
    }));
    (Responder(Some(cell.clone())), Reply(cell))
}

/// The applier's end. Only a panic drops it unused, and the caller is then told so.
pub struct Responder<T>(Option<Arc<Mutex<Cell<T>>>>);

impl<T> Responder<T> {
    pub fn send(mut self, result: Result<T>) {
        self.fill(|| result);
    }

    fn fill(&mut self, result: impl FnOnce() -> Result<T>) {
        let waker = self.0.take().and_then(|cell| {
            let mut cell = lock(&cell);
            cell.result = Some(result());
            cell.waker.take()
        });
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<T> Drop for Responder<T> {
    fn drop(&mut self) {
        self.fill(|| Err(halted("it panicked").into_unknown()));
    }
}

/// The future of a call on a [`Replicated`](super::Replicated) state machine. The call goes ahead
/// whether or not this is polled or dropped.
#[derive(Debug)]
#[must_use = "the call goes ahead, but its result is lost"]
pub struct Reply<T>(Arc<Mutex<Cell<T>>>);

impl<T> Reply<T> {
    /// Blocks this thread until the result is there.
    pub fn wait(self) -> Result<T> {
        block_on(self)
    }
}

impl<T> Future for Reply<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let mut cell = lock(&self.0);
        let result = cell.result.take();
        if result.is_none() {
            cell.waker = Some(context.waker().clone());
        }
        result.map_or(Poll::Pending, Poll::Ready)
    }
}
