//! Wakes a core from any thread, with a system call only if it is asleep.
//!
//! Every change of the state is a read-modify-write, so they fall in one order. A waker either
//! comes before [`Signal::fall_asleep`], which then fails, or after it, and sees `ASLEEP`.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Wake;

use crossbeam_utils::CachePadded;
use nix::sys::eventfd::{EfdFlags, EventFd};

const AWAKE: u8 = 0;
const RAISED: u8 = 1;
const ASLEEP: u8 = 2;

/// A core's doorbell.
pub struct Signal {
    state: CachePadded<AtomicU8>,
    /// Never read: the ring's multishot poll completes once for each write.
    event: EventFd,
}

impl Signal {
    /// A signal that is not raised.
    pub fn new() -> io::Result<Arc<Self>> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Arc::new(Self {
            state: AtomicU8::new(AWAKE).into(),
            event,
        }))
    }

    /// Makes the core look at its queues again.
    pub fn raise(&self) {
        if self.state.swap(RAISED, Ordering::AcqRel) == ASLEEP {
            // This fails only once the counter has reached 2^64.
            let _ = self.event.write(1);
        }
    }

    /// Lowers the signal, and tells whether it was raised. The core looks at its queues next.
    pub fn take(&self) -> bool {
        self.state.swap(AWAKE, Ordering::AcqRel) == RAISED
    }

    /// Whether the core may sleep: the signal was not raised since it was last taken.
    pub fn fall_asleep(&self) -> bool {
        self.state
            .compare_exchange(AWAKE, ASLEEP, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }

    pub(super) fn fd(&self) -> RawFd {
        self.event.as_raw_fd()
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raise();
    }
}
