//! A log's clients, on TCP or in process: their messages to the replica, and its replies to them.
//!
//! The replica decides which request is admitted when. While a request waits there, its connection is
//! *paused*, and is not read.

mod input;
mod listener;
mod table;
mod tcp;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use socket2::Socket;

use self::input::Budget;
pub use self::listener::Seats;
use self::listener::{Admission, Listener};
use self::table::{Table, WorkList};
use self::tcp::{Health, Tcp};
use super::descriptors;
use super::stats::ClientStats;
use super::token::{Done, Port, What};
use crate::client::local::{LocalConn, LocalListener};
use crate::io::socket;
use crate::protocol::{ConnId, Flow, Replica, Time};
use crate::wire::client::{Frame, Refusal, ToClient};

/// A connection makes way for the others after this many messages.
const MESSAGES_PER_ROUND: usize = 64;
const INSPECTION_PERIOD: Duration = Duration::from_millis(500);
const TOO_MANY: ToClient = ToClient::Refused {
    cause: Refusal::TooManyConnections,
    taken: 0,
};

enum Link {
    Tcp(Box<Tcp>),
    Local(LocalConn),
}

struct Connection {
    link: Link,
    /// It is not read until the replica resumes it.
    paused: bool,
    /// Whether the replica still has to do with it.
    open: bool,
}

impl Connection {
    fn new(link: Link) -> Self {
        Self {
            link,
            paused: false,
            open: true,
        }
    }
}

/// Where a log's clients come from.
pub struct Entrance {
    pub listener: Socket,
    pub local: LocalListener,
    pub seats: Arc<Seats>,
    /// How many logs share the node's memory for input.
    pub logs: usize,
}

pub struct Clients {
    listener: Listener,
    local: LocalListener,
    table: Table<Connection>,
    /// The embedded ones, which tell nothing but that some of them has news.
    locals: Vec<ConnId>,
    /// Those that may have a message.
    readable: WorkList,
    /// Those that may have a send or a receive to start.
    touched: WorkList,
    budget: Budget,
    next_inspection: Time,
    stats: ClientStats,
}

impl Clients {
    pub fn new(entrance: Entrance) -> Self {
        Self {
            listener: Listener::new(entrance.listener, entrance.seats),
            local: entrance.local,
            table: Table::new(),
            locals: Vec::new(),
            readable: WorkList::default(),
            touched: WorkList::default(),
            budget: Budget::new(entrance.logs),
            next_inspection: Time(0),
            stats: ClientStats::default(),
        }
    }

    /// Takes in a completion of the listener or of a connection.
    pub fn complete(
        &mut self,
        what: What,
        done: Done,
        replica: &mut Replica,
        port: &mut Port<'_>,
        now: Time,
    ) {
        match (what, done) {
            (_, Done::Accepted(result)) => self.accepted(result, port, now),
            (What::Receive(id), Done::Received(buffer, result)) => {
                self.stats.timed_out += u64::from(is_timeout(&result));
                self.stats.bytes_received += *result.as_ref().unwrap_or(&0) as u64;
                if let Some(tcp) = self.attend(id) {
                    tcp.received(buffer, &result, now);
                }
            }
            (What::Send(id), Done::Sent(parts, Ok(count))) => {
                self.stats.bytes_sent += count as u64;
                if let Some(tcp) = self.attend(id) {
                    tcp.sent(parts, count);
                }
            }
            (What::Send(id), Done::Sent(_, result)) => {
                self.stats.timed_out += u64::from(is_timeout(&result));
                self.remove(id, replica);
            }
            _ => unreachable!("{what:?} has no such completion"),
        }
    }

    /// Hands the replica the messages that have come. Goes before its poll.
    pub fn feed(&mut self, replica: &mut Replica, now: Time) {
        while let Some(local) = self.local.accept() {
            self.stats.accepted += 1;
            self.locals
                .push(self.table.insert(|_| Connection::new(Link::Local(local))));
        }
        self.locals.iter().for_each(|id| self.readable.push(*id));
        for _ in 0..self.readable.count() {
            let Some(id) = self.readable.pop() else { break };
            self.read(id, replica, now);
        }
    }

    /// Gathers the replies, and resumes connections. Goes after the replica's poll, and
    /// returns whether there is more to do.
    pub fn follow_up(&mut self, replica: &mut Replica, now: Time) -> bool {
        while let Some((id, message)) = replica.pop_reply() {
            self.reply(id, message, replica, now);
        }
        while let Some(id) = replica.pop_resumed() {
            if let Some(connection) = self.table.get(id) {
                connection.paused = false;
                self.readable.push(id);
            }
        }
        replica
            .drain_latencies()
            .for_each(|latency| self.stats.append_latency.record(latency));
        self.readable.count() > 0
    }

    /// Starts the turn's sends, one for each connection, and its receives.
    pub fn drive(&mut self, replica: &mut Replica, port: &mut Port<'_>, now: Time) {
        while let Some(id) = self.touched.pop().or_else(|| self.budget.next_served()) {
            if let Some(Connection {
                link: Link::Tcp(tcp),
                ..
            }) = self.table.get(id)
                && !tcp.drive(&mut self.budget, port, now)
            {
                self.remove(id, replica);
            }
        }
    }

    /// Accepts again after a failure, and ends the connections that are past their limits.
    pub fn tidy(&mut self, replica: &mut Replica, port: &mut Port<'_>, now: Time) {
        self.listener.arm(port);
        if now < self.next_inspection {
            return;
        }
        self.next_inspection = now + INSPECTION_PERIOD;
        let mut ended = Vec::new();
        for (id, connection) in self.table.iter() {
            let Link::Tcp(tcp) = &connection.link else {
                continue;
            };
            let health = tcp.inspect(&self.budget, port, now);
            self.stats.stalled += u64::from(health == Health::Stalled);
            ended.extend((health != Health::Fine).then_some(*id));
        }
        ended.into_iter().for_each(|id| self.remove(id, replica));
        self.shed(replica, now);
    }

    pub fn stats(&self) -> ClientStats {
        let (open, buffer_bytes) = (self.table.count() as u64, self.budget.used() as u64);
        ClientStats {
            open,
            buffer_bytes,
            ..self.stats
        }
    }

    /// Closes the newest connections if the rest of the process has taken the descriptors that were
    /// left for the node's files. Their clients go on at other nodes.
    fn shed(&mut self, replica: &mut Replica, now: Time) {
        if self.table.count() == self.locals.len() {
            return;
        }
        for _ in 0..descriptors::shortfall() {
            let remote = self
                .table
                .iter()
                .filter(|(_, it)| matches!(it.link, Link::Tcp(_)));
            let Some(newest) = remote.map(|(id, _)| *id).max() else {
                break;
            };
            self.remove(newest, replica);
            self.note_shortage(now);
        }
    }

    fn note_shortage(&mut self, now: Time) {
        self.stats.descriptor_shortages += 1;
        self.stats.short_of_descriptors = Some(now);
    }

    fn accepted(&mut self, result: io::Result<Socket>, port: &mut Port<'_>, now: Time) {
        let (socket, admission) = match self.listener.accepted(result, port) {
            Ok(accepted) => accepted,
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                return self.note_shortage(now);
            }
            Err(_) => return,
        };
        if matches!(admission, Admission::NoDescriptor) {
            self.note_shortage(now);
        }
        let open = matches!(admission, Admission::Serve(_));
        *if open {
            &mut self.stats.accepted
        } else {
            &mut self.stats.over_limit
        } += 1;
        let (Admission::Serve(seat) | Admission::Refuse(seat)) = admission else {
            let mut frame = BytesMut::new();
            TOO_MANY.encode(&mut frame);
            // A client that misses the cause still finds the connection closed.
            let _ = socket::send_now(&socket, &frame, None);
            return;
        };
        self.touched.push(self.table.insert(|id| {
            let mut tcp = Box::new(Tcp::new(id, socket, seat, now));
            if !open {
                tcp.reply(TOO_MANY);
                tcp.wind_down(now);
            }
            Connection {
                open,
                ..Connection::new(Link::Tcp(tcp))
            }
        }));
    }

    /// The TCP connection that a completion is for, unless it was removed since.
    fn attend(&mut self, id: ConnId) -> Option<&mut Tcp> {
        let Link::Tcp(tcp) = &mut self.table.get(id)?.link else {
            return None;
        };
        self.readable.push(id);
        self.touched.push(id);
        Some(tcp)
    }

    fn read(&mut self, id: ConnId, replica: &mut Replica, now: Time) {
        let Some(connection) = self.table.get(id).filter(|it| it.open) else {
            return;
        };
        match &connection.link {
            Link::Local(local) if local.is_closed() => return self.remove(id, replica),
            _ if connection.paused => return,
            Link::Local(_) => {}
            Link::Tcp(_) => self.touched.push(id),
        }
        for _ in 0..MESSAGES_PER_ROUND {
            let next = match &mut connection.link {
                Link::Tcp(tcp) => tcp.next(&mut self.budget),
                Link::Local(local) => Ok(local.recv()),
            };
            let Ok(message) = next else {
                self.stats.malformed += 1;
                connection.paused = true;
                return replica.handle_malformed(id);
            };
            let Some(message) = message else { return };
            if replica.handle_client(now, id, message) == Flow::Pause {
                connection.paused = true;
                return;
            }
        }
        self.readable.push(id);
    }

    fn reply(&mut self, id: ConnId, message: ToClient, replica: &mut Replica, now: Time) {
        let Some(connection) = self.table.get(id).filter(|it| it.open) else {
            return;
        };
        let last = matches!(message, ToClient::Refused { .. });
        match &mut connection.link {
            Link::Local(local) => {
                local.send(message);
                if last {
                    self.remove(id, replica);
                }
            }
            Link::Tcp(tcp) => {
                tcp.reply(message);
                self.touched.push(id);
                if last {
                    tcp.wind_down(now);
                    connection.open = false;
                    replica.handle_disconnect(id);
                }
            }
        }
    }

    fn remove(&mut self, id: ConnId, replica: &mut Replica) {
        let Some(connection) = self.table.remove(id) else {
            return;
        };
        if connection.open {
            replica.handle_disconnect(id);
        }
        match connection.link {
            Link::Tcp(mut tcp) => tcp.input.release(id, &mut self.budget),
            Link::Local(_) => self.locals.retain(|local| *local != id),
        }
    }
}

/// Whether the kernel gave a connection up. If it has learnt why nothing is acknowledged, it reports
/// that in place of the timeout.
fn is_timeout(result: &io::Result<usize>) -> bool {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};
    let kind = result.as_ref().map_err(io::Error::kind);
    matches!(kind, Err(TimedOut | HostUnreachable | NetworkUnreachable))
}
