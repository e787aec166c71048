//! A reader's place in a log: asking for records, checking them and buffering them. No I/O.
//!
//! Whichever nodes serve it, a cursor yields each position once and in order. It asks for more
//! only while its buffer is small, so one that nobody reads from holds bounded memory.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::record::Run;
use super::route::{Action, Course, Machine, Miss, Route, Steer, Target};
use crate::wire::batch::Batch;
use crate::wire::client::{ReadEnd, ToClient, ToNode};
use crate::wire::request::{Command, Records};
use crate::wire::{Position, WireError};
use crate::{Error, Result};

/// The sizes and times of a cursor.
#[derive(Clone, Debug)]
pub struct CursorLimits {
    /// More is asked for while fewer bytes than this are buffered. With 0 there is no reading
    /// ahead: more is asked for only when [`Cursor::pop`] finds nothing.
    pub buffer_bytes: usize,
    /// How long a node may be silent before the next is tried.
    pub patience: Duration,
    /// How long all nodes may fail to serve before the reader gets an error.
    pub timeout: Duration,
    /// Whether to wait for damage to be repaired, until the timeout.
    pub wait_for_repair: bool,
}

impl Default for CursorLimits {
    fn default() -> Self {
        Self {
            buffer_bytes: 2 << 20,
            patience: Duration::from_millis(1500),
            timeout: Duration::from_secs(30),
            wait_for_repair: false,
        }
    }
}

/// A cursor. Drive it as a [`Machine`], and poll it after each [`Cursor::pop`] too.
#[derive(Debug)]
pub struct Cursor {
    limits: CursorLimits,
    route: Route,
    /// The first position that is not buffered yet.
    next: Position,
    /// Whether the cursor is to start at the first kept record, and has got none so far. It asks
    /// for position 0 and follows the trim point, which may lie inside a batch.
    floating: bool,
    /// Each run with the bytes that it keeps alive.
    runs: VecDeque<(Run, usize)>,
    buffered_bytes: usize,
    /// To be reported after the runs.
    failure: Option<Error>,
    /// Off at the start and after a failure, until a pop finds nothing.
    active: bool,
    /// Where the read that is open on this connection began.
    asked: Option<Position>,
    at_tail: bool,
    /// Since when the buffer has been empty and no node has served.
    waiting_since: Option<Duration>,
}

impl Cursor {
    /// A cursor at `from`, or at the first kept record. It connects after the first pop.
    pub fn new(target: Target, from: Option<Position>, limits: CursorLimits, seed: u64) -> Self {
        Self {
            limits,
            route: Route::new(target, &mut fastrand::Rng::with_seed(seed)),
            next: from.unwrap_or_default(),
            floating: from.is_none(),
            runs: VecDeque::new(),
            buffered_bytes: 0,
            failure: None,
            active: false,
            asked: None,
            at_tail: false,
            waiting_since: None,
        }
    }

    /// The next records, at least one. After an error, the next pop tries the same place again.
    pub fn pop(&mut self) -> Result<Option<Run>> {
        if let Some((run, bytes)) = self.runs.pop_front() {
            self.buffered_bytes -= bytes;
            return Ok(Some(run));
        }
        self.active = self.failure.is_none();
        self.failure.take().map_or(Ok(None), Err)
    }

    /// Whether a pop would find records or an error.
    pub fn is_ready(&self) -> bool {
        !self.runs.is_empty() || self.failure.is_some()
    }

    /// Whether the last node to answer had nothing more.
    pub fn is_at_tail(&self) -> bool {
        self.at_tail
    }

    /// The position that the next pop starts at, once it is known.
    pub fn position(&self) -> Option<Position> {
        let buffered = self.runs.front().and_then(|(run, _)| run.next_position());
        buffered.or((!self.floating || self.next > Position(0)).then_some(self.next))
    }

    fn is_busy(&self) -> bool {
        let has_room = self.buffered_bytes < self.limits.buffer_bytes.max(1);
        self.asked.is_some() || (self.active && has_room)
    }

    fn handle_records(
        &mut self,
        first: Position,
        delivered: u64,
        batch: &Bytes,
    ) -> Result<(), WireError> {
        let (_, verified) = Batch::verify(batch)?;
        if first > self.next {
            return Err(WireError::Malformed);
        }
        let (mut position, mut weight) = (first.0, batch.len());
        let requests = verified.requests().enumerate();
        for (_, (request, body)) in requests.filter(|(bit, _)| delivered >> bit & 1 == 1) {
            let Command::Append(append) = request.command else {
                continue;
            };
            let count =
                Records::new(body).try_fold(0, |count, record| record.map(|_| count + 1))?;
            let end = position.checked_add(count);
            let end =
                (end.filter(|_| count == u64::from(append.count))).ok_or(WireError::Malformed)?;
            if end > self.next.0 {
                let mut run = Run::new(Position(position), batch.slice_ref(body));
                run.by_ref().take((self.next.0 - position) as usize).count();
                self.push(run, std::mem::take(&mut weight) + size_of::<Run>());
                self.next = Position(end);
            }
            position = end;
        }
        Ok(())
    }

    fn push(&mut self, run: Run, bytes: usize) {
        self.runs.push_back((run, bytes));
        self.buffered_bytes += bytes;
        (self.floating, self.at_tail) = (false, false);
        self.active &= self.limits.buffer_bytes > 0;
        self.progress();
    }

    fn handle_end(&mut self, now: Duration, began: Position, end: ReadEnd) {
        match end {
            ReadEnd::Trimmed(first) if self.floating => {
                self.next = self.next.max(first);
                self.progress();
            }
            ReadEnd::More(next) if next > self.next => {
                self.leave(now, Miss::Garbled(WireError::Malformed));
            }
            ReadEnd::More(_) => {
                self.at_tail = began == self.next;
                self.progress();
            }
            ReadEnd::Trimmed(first) => {
                self.progress();
                self.fail(Error::Trimmed { first });
            }
            ReadEnd::Behind => self.leave(now, Miss::Behind),
            ReadEnd::Damaged(from, to) => self.leave(now, Miss::Damaged(from, to)),
        }
    }

    fn progress(&mut self) {
        self.route.progress();
        self.waiting_since = None;
    }

    fn leave(&mut self, now: Duration, miss: Miss) {
        self.asked = None;
        match self.route.miss(now, miss) {
            Some(Error::Damaged { .. }) if self.limits.wait_for_repair => {}
            Some(error) => self.fail(error),
            None => {}
        }
    }

    fn fail(&mut self, error: Error) {
        self.failure = Some(error);
        (self.active, self.asked, self.waiting_since) = (false, None, None);
    }

    fn timeout_at(&self) -> Option<Duration> {
        // A node at the tail takes a while to say so, and that is no reason to give up.
        let grace = self.route.has_answered().then_some(self.limits.patience);
        let timeout = self.limits.timeout.max(grace.unwrap_or_default());
        self.waiting_since?.checked_add(timeout)
    }
}

impl Steer for Cursor {
    fn steer(&mut self, now: Duration, course: &Course, places: &[Option<usize>]) {
        if self.route.steer(now, course, places) {
            self.asked = None;
        }
    }

    fn strand(&mut self, error: Error) {
        self.asked = None;
        self.route.strand(error);
    }
}

impl Machine for Cursor {
    fn poll(&mut self, now: Duration) -> Option<Action> {
        if let Some(error) = self.route.dead_end().filter(|_| self.active) {
            self.fail(error.clone());
        } else if self.timeout_at().is_some_and(|at| now >= at) {
            let error = self.route.time_out(now, self.limits.timeout);
            self.fail(error);
        } else if let Some(miss) = self.route.overdue(now, self.limits.patience) {
            self.leave(now, miss);
        }
        let starved = self.active && self.runs.is_empty();
        self.waiting_since = starved.then(|| self.waiting_since.unwrap_or(now));
        let busy = self.is_busy();
        self.route.poll(now, busy).or_else(|| {
            (busy && self.route.is_connected() && self.asked.is_none()).then(|| {
                self.asked = Some(self.next);
                Action::Send(ToNode::Read(self.next))
            })
        })
    }

    fn handle_message(&mut self, now: Duration, message: ToClient) {
        if !self.route.is_connected() {
            return;
        }
        self.route.hear();
        match (message, self.asked) {
            (ToClient::Welcome { .. }, _) => {}
            (
                ToClient::Records {
                    first,
                    delivered,
                    batch,
                },
                Some(_),
            ) => match self.handle_records(first, delivered, &batch) {
                Ok(()) => self.route.extend(now),
                Err(error) => self.leave(now, Miss::Garbled(error)),
            },
            (ToClient::ReadEnd(end), Some(began)) => {
                self.asked = None;
                self.handle_end(now, began, end);
            }
            (ToClient::Refused { cause, .. }, _) => self.leave(now, cause.into()),
            _ => self.leave(now, Miss::Garbled(WireError::Malformed)),
        }
    }

    fn handle_disconnect(&mut self, now: Duration, miss: Miss) {
        if !self.is_busy() {
            self.route.close();
        } else if self.route.is_connected() {
            self.leave(now, miss);
        }
    }

    fn handle_transfer(&mut self, now: Duration) {
        self.route.extend(now);
        self.waiting_since = None;
    }

    fn deadline(&self) -> Option<Duration> {
        let route = (self.is_busy()).then(|| self.route.deadline(self.limits.patience));
        route.into_iter().chain(self.timeout_at()).min()
    }
}
