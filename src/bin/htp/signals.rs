//! Turns SIGTERM and SIGINT into a request to stop, with no signal handler.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{process, thread};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};

/// Whether the program has been asked to stop.
pub struct StopRequest(Arc<AtomicBool>);

impl StopRequest {
    /// From now on, the first signal unparks this thread, and a second one ends the process.
    ///
    /// Call it before any other thread starts: threads inherit the mask that holds signals back.
    pub fn listen() -> Result<StopRequest> {
        let signals = Signal::SIGTERM | Signal::SIGINT;
        SigSet::thread_block(&signals).context("cannot block signals")?;
        let request = StopRequest(Arc::default());
        let (made, caller) = (Arc::clone(&request.0), thread::current());
        thread::spawn(move || {
            while signals.wait().is_ok() {
                if made.swap(true, Ordering::Release) {
                    process::exit(1);
                }
                caller.unpark();
            }
        });
        Ok(request)
    }

    pub fn is_made(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}
