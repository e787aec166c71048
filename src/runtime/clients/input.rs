//! A connection's input buffer, and the budget that all of a log's connections share.
//!
//! Each connection has a small buffer for free. A busy one grows it from the *stream* pool, if
//! there is room, and never waits for that. A frame that still does not fit gets a buffer of
//! exactly its size from the *frame* pool, in turn. Whoever holds one of those needs nothing more
//! to finish, so waiting cannot deadlock. A declared length alone gets nothing: the small buffer
//! must be filled first.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::BytesMut;

use crate::protocol::{ConnId, Time};
use crate::wire::WireError;
use crate::wire::client::{Frame, ToNode, frame_len};

const SMALL_BYTES: usize = 4 << 10;
/// A stream buffer grows to the first size at once, beyond the second only while the pool is half
/// empty, and never beyond the third.
const GROWN_BYTES: usize = 64 << 10;
const FAIR_BYTES: usize = 128 << 10;
const MAX_BYTES: usize = 1 << 20;
/// The pools of a node, shared out among its logs, and the least that a log gets of each.
const STREAM_POOL_BYTES: usize = 16 << 20;
const FRAME_POOL_BYTES: usize = 24 << 20;
const MIN_STREAM_POOL_BYTES: usize = 2 << 20;
const MIN_FRAME_POOL_BYTES: usize = 8 << 20;
/// A grown buffer shrinks when the small one would have done for this long.
const IDLE: Duration = Duration::from_secs(1);

pub struct Budget {
    stream_pool: usize,
    stream_used: usize,
    frame_pool: usize,
    frame_used: usize,
    /// Who waits for the frame pool, and for how much.
    queue: VecDeque<(ConnId, usize)>,
}

impl Budget {
    /// The share of one among a node's `logs`.
    pub fn new(logs: usize) -> Self {
        Self {
            stream_pool: (STREAM_POOL_BYTES / logs).max(MIN_STREAM_POOL_BYTES),
            stream_used: 0,
            frame_pool: (FRAME_POOL_BYTES / logs).max(MIN_FRAME_POOL_BYTES),
            frame_used: 0,
            queue: VecDeque::new(),
        }
    }

    pub fn used(&self) -> usize {
        self.stream_used + self.frame_used
    }

    pub fn is_short(&self) -> bool {
        !self.queue.is_empty()
    }

    /// The connection whose turn has come.
    pub fn next_served(&self) -> Option<ConnId> {
        let (id, bytes) = self.queue.front()?;
        (self.frame_used + bytes <= self.frame_pool).then_some(*id)
    }

    /// Stops counting a stream buffer, which another budget adopts.
    pub fn disown(&mut self, bytes: usize) {
        self.stream_used -= bytes;
    }

    /// Counts a stream buffer that has grown under another budget.
    pub fn adopt(&mut self, bytes: usize) {
        self.stream_used += bytes;
    }

    fn take_frame(&mut self, id: ConnId, bytes: usize) -> bool {
        if !self.queue.iter().any(|(waiting, _)| *waiting == id) {
            self.queue.push_back((id, bytes));
        }
        let served = self.next_served() == Some(id);
        if served {
            self.queue.pop_front();
            self.frame_used += bytes;
        }
        served
    }

    fn resize_stream(&mut self, old: usize, new: usize) -> bool {
        let limit = if new > FAIR_BYTES {
            self.stream_pool / 2
        } else {
            self.stream_pool
        };
        let used = self.stream_used + new - old;
        let allowed = new <= old || used <= limit;
        if allowed {
            self.stream_used = used;
        }
        allowed
    }
}

/// A buffer from the frame pool is in use.
struct Lease {
    bytes: usize,
    since: Time,
    stream: BytesMut,
}

pub struct Input {
    /// Empty while the kernel has it.
    buffer: BytesMut,
    /// The size of the stream buffer.
    size: usize,
    lease: Option<Lease>,
    /// The last receive filled much of the buffer.
    busy: bool,
    /// When the small buffer was last too small.
    needed: Time,
}

impl Input {
    pub fn new() -> Self {
        Self {
            buffer: BytesMut::new(),
            size: SMALL_BYTES,
            lease: None,
            busy: false,
            needed: Time(0),
        }
    }

    /// The next whole frame. Its body is a slice of the buffer.
    pub fn decode(&mut self) -> Result<Option<ToNode>, WireError> {
        ToNode::decode(&mut self.buffer)
    }

    /// The first byte that has been received and not decoded.
    pub fn first_byte(&self) -> Option<u8> {
        self.buffer.first().copied()
    }

    /// Gives up all that has been received, since it is no frame.
    pub fn take_received(&mut self) -> BytesMut {
        self.busy = false;
        std::mem::take(&mut self.buffer)
    }

    /// The size of the buffer that is in use.
    pub fn size(&self) -> usize {
        self.lease.as_ref().map_or(self.size, |lease| lease.bytes)
    }

    /// Gives the frame pool its share back, if the frame is done with.
    pub fn settle(&mut self, budget: &mut Budget) {
        if let Some(lease) = self.lease.take_if(|_| self.buffer.is_empty()) {
            budget.frame_used -= lease.bytes;
            self.buffer = lease.stream;
        }
    }

    /// The buffer, with room to receive into, or `None` while the connection waits for its turn.
    /// It must hold no whole frame.
    pub fn lend(&mut self, id: ConnId, budget: &mut Budget, now: Time) -> Option<BytesMut> {
        if self.lease.is_none() {
            let len = self.buffer.len();
            let declared = frame_len(&self.buffer).ok().flatten().unwrap_or(0);
            let frame = if len < SMALL_BYTES {
                declared.min(self.size)
            } else {
                declared
            };
            self.adapt(frame, budget, now);
            if frame <= self.size {
                self.make_room(frame);
            } else if budget.take_frame(id, frame) {
                let mut stream = self.move_to(frame);
                stream.clear();
                self.lease = Some(Lease {
                    bytes: frame,
                    since: now,
                    stream,
                });
            } else {
                return None;
            }
        }
        Some(std::mem::take(&mut self.buffer))
    }

    /// Takes the buffer back, with `count` new bytes.
    pub fn restore(&mut self, buffer: BytesMut, count: usize, now: Time) {
        self.busy = count > self.size / 2 && self.lease.is_none();
        if buffer.len() >= SMALL_BYTES / 2 {
            self.needed = now;
        }
        self.buffer = buffer;
    }

    /// Whether [`Input::lend`] would shrink the buffer.
    pub fn is_oversized(&self, now: Time) -> bool {
        self.size > SMALL_BYTES && self.lease.is_none() && now - self.needed >= IDLE
    }

    /// What it takes of the stream pool.
    pub fn grown_bytes(&self) -> usize {
        self.size - SMALL_BYTES
    }

    /// Since when it has had a buffer from the frame pool.
    pub fn leased_since(&self) -> Option<Time> {
        self.lease.as_ref().map(|lease| lease.since)
    }

    /// Drops what was received, and gives everything back.
    pub fn release(&mut self, id: ConnId, budget: &mut Budget) {
        budget.queue.retain(|(waiting, _)| *waiting != id);
        budget.frame_used -= self.lease.as_ref().map_or(0, |lease| lease.bytes);
        budget.resize_stream(self.size, SMALL_BYTES);
        *self = Self::new();
    }

    fn adapt(&mut self, frame: usize, budget: &mut Budget, now: Time) {
        // A connection keeps its place in the queue, or it could stand there for nothing.
        let wanted = if budget.is_short() && frame > self.size {
            return;
        } else if (std::mem::take(&mut self.busy) || frame > self.size) && frame <= MAX_BYTES {
            (2 * self.size.max(frame))
                .next_power_of_two()
                .clamp(GROWN_BYTES, MAX_BYTES)
        } else if self.is_oversized(now) && self.buffer.len() < SMALL_BYTES && frame <= SMALL_BYTES
        {
            SMALL_BYTES
        } else {
            return;
        };
        if wanted != self.size && budget.resize_stream(self.size, wanted) {
            self.size = wanted;
            self.move_to(wanted);
        }
    }

    /// Makes the frame fit, with room for a worthwhile receive. Only a partial frame is moved.
    fn make_room(&mut self, frame: usize) {
        let len = self.buffer.len();
        let enough = frame.max(len + self.size / 4).min(self.size);
        let cramped = self.buffer.capacity() < enough;
        // Going back to the front is free while the buffer is empty.
        let reclaimed = (cramped || len == 0) && self.buffer.try_reclaim(self.size - len);
        if cramped && !reclaimed {
            self.move_to(self.size);
        }
    }

    /// Goes on in a new buffer, and returns the old.
    fn move_to(&mut self, capacity: usize) -> BytesMut {
        let mut buffer = BytesMut::with_capacity(capacity);
        buffer.extend_from_slice(&self.buffer);
        std::mem::replace(&mut self.buffer, buffer)
    }
}

#[cfg(test)]
mod tests {
    use bytes::{Buf, Bytes};

    use super::*;
    use crate::wire::SessionId;
    use crate::wire::request::{Command, MAX_BODY_BYTES, Request};

    fn frame(body: Bytes) -> Bytes {
        let command = Command::Tail;
        let request = Request {
            session: SessionId(1),
            seq: 1,
            first_open: 1,
            stamp: Default::default(),
            command,
        };
        let mut out = BytesMut::new();
        let body = ToNode::Request(request, body).encode(&mut out);
        out.extend_from_slice(&body);
        out.freeze()
    }

    #[test]
    fn frames_of_any_size_all_arrive_within_a_short_budget() {
        let mut rng = fastrand::Rng::with_seed(1);
        let sizes = [0, 100, 4080, 5000, 70_000, 900_000, MAX_BODY_BYTES];
        let frames = sizes.map(|size| frame(vec![size as u8; size].into()));
        let mut budget = Budget::new(100);
        let mut connections: Vec<_> = (0..60)
            .map(|id| {
                let picks: VecDeque<_> = (0..6).map(|_| rng.usize(..sizes.len())).collect();
                let unsent: VecDeque<_> = picks.iter().map(|pick| frames[*pick].clone()).collect();
                (ConnId(id), Input::new(), unsent, picks)
            })
            .collect();
        for turn in 0.. {
            assert!(turn < 50_000, "the connections are stuck");
            let now = Time(turn * 300_000_000);
            for (id, input, unsent, expected) in &mut connections {
                let Some(mut buffer) = input.lend(*id, &mut budget, now) else {
                    continue;
                };
                let (before, room) = (buffer.len(), buffer.capacity() - buffer.len());
                assert!(room > 0);
                let end = before + room.min(1 << rng.usize(..23));
                while let Some(next) = unsent.front_mut().filter(|_| buffer.len() < end) {
                    let count = next.len().min(end - buffer.len());
                    buffer.extend_from_slice(&next[..count]);
                    next.advance(count);
                    unsent.retain(|frame| !frame.is_empty());
                }
                let count = buffer.len() - before;
                input.restore(buffer, count, now);
                while let Some(ToNode::Request(_, body)) = input.decode().unwrap() {
                    assert_eq!(body.len(), sizes[expected.pop_front().unwrap()]);
                }
                input.settle(&mut budget);
                assert!(budget.used() <= MIN_STREAM_POOL_BYTES + MIN_FRAME_POOL_BYTES);
            }
            if connections.iter().all(|(.., expected)| expected.is_empty()) {
                break;
            }
        }
        connections
            .iter_mut()
            .for_each(|(id, input, ..)| input.release(*id, &mut budget));
        assert_eq!((budget.used(), budget.is_short()), (0, false));
    }
}
