//! One thread's io_uring, and the table of its operations in flight.

use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::buffers::BufferGroup;
use super::message::Message;
use super::ops::{Datagrams, Done, Held};

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 4096;
const SQPOLL_IDLE_MILLIS: u32 = 10;
/// The kernel's default is a few workers per CPU, which hung flushes could use up.
const WORKERS: u32 = 1024;
/// Marks a cancellation, which has no slot.
const NO_SLOT: u64 = u64::MAX;

/// An operation, from its submission to its last completion.
struct Slot<T, D> {
    token: T,
    held: Held<D>,
    message: Message,
    entry: squeue::Entry,
}

/// A ring whose completions carry tokens of type `T`, and which sends datagrams of type `D`.
/// Dropping it cancels and awaits all its operations.
pub struct Ring<T: Copy, D: Datagrams> {
    uring: IoUring,
    /// Boxed, since the kernel points into them.
    slots: Vec<Box<Slot<T, D>>>,
    free: Vec<usize>,
    /// Multishot operations that ended, and start again once their packets have been dropped.
    ended: Vec<usize>,
    done: VecDeque<(T, Done<D>)>,
    groups: Vec<Rc<BufferGroup>>,
    /// Operations in flight that never wait, and whose completion is no reason to wake up.
    prompt: usize,
}

impl<T: Copy, D: Datagrams> Ring<T, D> {
    /// Makes a ring for the calling thread. Before Linux 6.0 this fails with `EINVAL`.
    pub fn new(sqpoll: bool) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer();
        let uring = if sqpoll {
            builder
                .setup_sqpoll(SQPOLL_IDLE_MILLIS)
                .build(SUBMISSIONS)?
        } else {
            builder.setup_coop_taskrun().setup_taskrun_flag();
            let deferred = builder.clone().setup_defer_taskrun().build(SUBMISSIONS);
            deferred.or_else(|_| builder.build(SUBMISSIONS))?
        };
        uring
            .submitter()
            .register_iowq_max_workers(&mut [WORKERS, 0])?;
        Ok(Self {
            uring,
            slots: Vec::new(),
            free: Vec::new(),
            ended: Vec::new(),
            done: VecDeque::new(),
            groups: Vec::new(),
            prompt: 0,
        })
    }

    /// Provides `count` buffers, a power of two, for datagrams of up to `payload_bytes`.
    pub fn provide(&mut self, count: u16, payload_bytes: usize) -> io::Result<Rc<BufferGroup>> {
        let (submitter, id) = (self.uring.submitter(), self.groups.len() as u16);
        // SAFETY: `self.groups` keeps the group until the ring has been drained.
        let group =
            Rc::new(unsafe { BufferGroup::register(&submitter, id, count, payload_bytes) }?);
        self.groups.push(group.clone());
        Ok(group)
    }

    /// Submits all that was started, and waits up to `timeout` for a completion, in one call.
    pub fn enter(&mut self, timeout: Duration) -> io::Result<()> {
        // Making room for these may take in a completion, such as a wake-up, that is not to be slept on.
        let crowded = self.ended.len() + self.uring.submission().len() > SUBMISSIONS as usize;
        while let Some(index) = self.ended.pop() {
            self.push_slot(index);
        }
        let submitter = self.uring.submitter();
        let result = if timeout.is_zero() || crowded || !self.done.is_empty() {
            submitter.submit()
        } else {
            let timeout = Timespec::from(timeout);
            let mut flags = EnterFlags::empty();
            flags.set(
                EnterFlags::NO_IOWAIT,
                self.uring.params().is_feature_no_iowait(),
            );
            let args = SubmitArgs::new().timespec(&timeout);
            submitter.submit_with_args_and_flags(self.prompt + 1, &args, flags)
        };
        self.reap();
        tolerate(result)
    }

    /// Whether [`Ring::pop`] has something.
    pub fn has_completions(&self) -> bool {
        !self.done.is_empty()
    }

    /// The next completion that [`Ring::enter`] has found.
    pub fn pop(&mut self) -> Option<(T, Done<D>)> {
        self.done.pop_front()
    }

    /// Asks the kernel to end the operations with this token early. They still complete.
    pub fn cancel(&mut self, token: T)
    where
        T: PartialEq,
    {
        for index in 0..self.slots.len() {
            let slot = &self.slots[index];
            if slot.token == token && !matches!(slot.held, Held::Nothing) {
                self.push(
                    &opcode::AsyncCancel::new(index as u64)
                        .build()
                        .user_data(NO_SLOT),
                );
            }
        }
    }

    /// Whether an operation whose token passes the test is in flight, or has a completion to be taken.
    pub fn has(&self, test: impl Fn(T) -> bool) -> bool {
        let mut in_flight = (self.slots.iter()).filter(|it| !matches!(it.held, Held::Nothing));
        in_flight.any(|slot| test(slot.token)) || self.done.iter().any(|(token, _)| test(*token))
    }

    pub(super) fn owns(&self, group: &Rc<BufferGroup>) -> bool {
        self.groups.iter().any(|own| Rc::ptr_eq(own, group))
    }

    /// Starts an operation. `entry` makes it from the message, which has reached its final place.
    ///
    /// # Safety
    ///
    /// All that the entry refers to must be part of the message, or be kept alive and in place by
    /// `held`. Memory that the kernel writes must be reachable through `held` alone.
    pub(super) unsafe fn start(
        &mut self,
        token: T,
        held: Held<D>,
        entry: impl FnOnce(&mut Held<D>, &mut Message) -> squeue::Entry,
    ) {
        let index = self.free.pop().unwrap_or_else(|| {
            let (message, entry) = (Message::new(), opcode::Nop::new().build());
            self.slots.push(Box::new(Slot {
                token,
                held: Held::Nothing,
                message,
                entry,
            }));
            self.slots.len() - 1
        });
        self.prompt += usize::from(held.is_prompt());
        let slot = &mut *self.slots[index];
        (slot.token, slot.held) = (token, held);
        slot.entry = entry(&mut slot.held, &mut slot.message).user_data(index as u64);
        self.push_slot(index);
    }

    fn push_slot(&mut self, index: usize) {
        let entry = self.slots[index].entry.clone();
        self.push(&entry);
    }

    fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the entry is a cancellation, which refers to nothing, or a slot's, and that slot
        // stays as it is until the last completion.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            let mut result = self.uring.submit();
            if self.uring.params().is_setup_sqpoll() {
                result = result.and_then(|_| self.uring.submitter().squeue_wait());
            }
            tolerate(result).expect("the kernel takes submissions on a ring that it has set up");
            self.reap();
        }
    }

    fn reap(&mut self) {
        for completion in self.uring.completion() {
            if completion.user_data() == NO_SLOT {
                continue;
            }
            let index = completion.user_data() as usize;
            let slot = &mut *self.slots[index];
            self.prompt -= usize::from(slot.held.is_prompt());
            // SAFETY: the completion is this slot's, and is seen once.
            let done = unsafe { slot.held.complete(&completion) };
            self.done.extend(done.map(|done| (slot.token, done)));
            if !cqueue::more(completion.flags()) {
                let over = matches!(slot.held, Held::Nothing);
                if over {
                    &mut self.free
                } else {
                    &mut self.ended
                }
                .push(index);
            }
        }
    }
}

impl<T: Copy, D: Datagrams> Drop for Ring<T, D> {
    fn drop(&mut self) {
        loop {
            self.done.clear();
            for index in self.ended.drain(..) {
                self.slots[index].held = Held::Nothing;
                self.free.push(index);
            }
            if self.free.len() == self.slots.len() {
                return;
            }
            let cancel = opcode::AsyncCancel2::new(CancelBuilder::any())
                .build()
                .user_data(NO_SLOT);
            // SAFETY: a cancellation refers to nothing. If the queue is full, the next round has room.
            let _ = unsafe { self.uring.submission().push(&cancel) };
            let timeout = Timespec::from(Duration::from_millis(20));
            let args = SubmitArgs::new().timespec(&timeout);
            if tolerate(self.uring.submitter().submit_with_args(2, &args)).is_err() {
                // There is no telling when the kernel lets go, so it keeps the memory for good.
                std::mem::forget(std::mem::take(&mut self.slots));
                std::mem::forget(std::mem::take(&mut self.groups));
                return;
            }
            self.reap();
        }
    }
}

/// Passes over the errors of `io_uring_enter` that only mean "come again".
fn tolerate(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(()),
        _ => result.map(drop),
    }
}
