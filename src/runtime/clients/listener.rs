//! Accepts a log's TCP connections, within the node's limits on their number and on descriptors.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use socket2::Socket;

use crate::runtime::descriptors::Reserve;
use crate::runtime::token::{Port, What};

/// Accepts in flight.
const ACCEPTS: usize = 8;
/// Connections over the limit that are kept open until they have read their refusal.
const REFUSALS: usize = 256;

/// The node's count of connections, over all its logs and cores.
pub struct Seats {
    served: Arc<AtomicUsize>,
    refused: Arc<AtomicUsize>,
    limit: usize,
    reserve: Reserve,
}

/// One connection's part in that count.
pub struct Seat(Arc<AtomicUsize>);

impl Seat {
    fn take(count: &Arc<AtomicUsize>, limit: usize) -> Option<Self> {
        let below = |taken| (taken < limit).then_some(taken + 1);
        count
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, below)
            .ok()?;
        Some(Self(count.clone()))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Seats {
    pub fn new(limit: usize, reserve: Reserve) -> Self {
        Self {
            served: Arc::default(),
            refused: Arc::default(),
            limit,
            reserve,
        }
    }
}

/// What to do with a new connection.
pub enum Admission {
    Serve(Seat),
    /// Tell it why not, and wait for it to hear.
    Refuse(Seat),
    /// Tell it why not, and close it at once.
    TurnAway,
    /// The same, because the node needs its descriptor.
    NoDescriptor,
}

pub struct Listener {
    socket: Rc<Socket>,
    seats: Arc<Seats>,
    in_flight: usize,
}

impl Listener {
    pub fn new(socket: Socket, seats: Arc<Seats>) -> Self {
        Self {
            socket: Rc::new(socket),
            seats,
            in_flight: 0,
        }
    }

    /// Starts accepts until enough are in flight.
    pub fn arm(&mut self, port: &mut Port<'_>) {
        while self.in_flight < ACCEPTS {
            port.ring
                .accept(port.token(What::Accept), self.socket.clone());
            self.in_flight += 1;
        }
    }

    /// Takes in a completed accept. A failed one, as for lack of descriptors, is not started again
    /// before the next [`Listener::arm`], so the core does not spin on it.
    pub fn accepted(
        &mut self,
        result: io::Result<Socket>,
        port: &mut Port<'_>,
    ) -> io::Result<(Socket, Admission)> {
        self.in_flight -= 1;
        let socket = result?;
        self.arm(port);
        let Seats {
            served,
            refused,
            limit,
            reserve,
        } = &*self.seats;
        if !reserve.admits_client(&socket) {
            return Ok((socket, Admission::NoDescriptor));
        }
        let serve = || Seat::take(served, *limit).map(Admission::Serve);
        let refuse = || Seat::take(refused, REFUSALS).map(Admission::Refuse);
        let admission = serve().or_else(refuse);
        Ok((socket, admission.unwrap_or(Admission::TurnAway)))
    }
}
