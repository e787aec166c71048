//! Accepts a port's TCP connections, within the node's limits on their number and on descriptors.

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

/// The kinds of connections that are counted apart, each against a limit of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pool {
    /// Those of appends and readers, and those that have not spoken yet.
    Served,
    /// Those that only ask about the cluster. A client has one beside its others, which must not
    /// lower the number of clients that `max_connections` lets in.
    Watching,
    /// Those that wait to read their refusal.
    Refused,
}

/// The node's count of connections, over all its logs and cores.
pub struct Seats {
    /// By [`Pool`].
    taken: [AtomicUsize; 3],
    limit: usize,
    reserve: Reserve,
}

impl Seats {
    pub fn new(limit: usize, reserve: Reserve) -> Self {
        Self {
            taken: Default::default(),
            limit,
            reserve,
        }
    }

    /// Decides about a new connection, on a node that has no key.
    pub fn admit(self: &Arc<Self>) -> Admission {
        let serve = self.take(Pool::Served).map(Admission::Serve);
        let admission = serve.or_else(|| self.take(Pool::Refused).map(Admission::Refuse));
        admission.unwrap_or(Admission::TurnAway)
    }

    pub fn take(self: &Arc<Self>, pool: Pool) -> Option<Seat> {
        let limit = match pool {
            Pool::Served | Pool::Watching => self.limit,
            Pool::Refused => REFUSALS,
        };
        let below = |taken| (taken < limit).then_some(taken + 1);
        self.taken[pool as usize]
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, below)
            .ok()?;
        let seats = self.clone();
        Some(Seat { seats, pool })
    }
}

/// One connection's part in that count.
pub struct Seat {
    seats: Arc<Seats>,
    pool: Pool,
}

impl Seat {
    /// Returns false, and stays where it is, if that pool is full.
    pub fn move_to(&mut self, pool: Pool) -> bool {
        self.pool == pool || self.seats.take(pool).map(|seat| *self = seat).is_some()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.taken[self.pool as usize].fetch_sub(1, Ordering::Relaxed);
    }
}

/// What to do with a new connection.
pub enum Admission {
    Serve(Seat),
    /// Tell it why not, and wait for it to hear.
    Refuse(Seat),
    /// Tell it why not, and close it at once.
    TurnAway,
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

    /// Takes in a completed accept, and tells whether the node can spare its descriptor. A failed one, as
    /// for lack of descriptors, is not started again before the next [`Listener::arm`], so the core does
    /// not spin on it.
    pub fn accepted(
        &mut self,
        result: io::Result<Socket>,
        port: &mut Port<'_>,
    ) -> io::Result<(Socket, bool)> {
        self.in_flight -= 1;
        let socket = result?;
        self.arm(port);
        let has_descriptor = self.seats.reserve.admits_client(&socket);
        Ok((socket, has_descriptor))
    }
}
