//! One TCP connection: at most one receive and one send in flight, and the limits on its patience.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::Socket;

use super::input::{Budget, Input};
use super::listener::Seat;
use crate::io::{advance, socket};
use crate::protocol::{ConnId, Time};
use crate::runtime::token::{Port, What};
use crate::wire::WireError;
use crate::wire::client::{Frame, ToClient, ToNode};

/// With this much unsent, no further message is taken from the connection.
const BACKLOG_BYTES: usize = 16 << 10;
/// The longest wait for a hello, for more of a frame, or for the client to read.
const STALL: Duration = Duration::from_secs(10);
/// The longest wait for more of a frame whose buffer others are waiting for.
const STALL_WHEN_SHORT: Duration = Duration::from_secs(2);
/// How long a client gets to take the last words. Closing with its bytes unread would reset the
/// connection, and could discard them.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Reading {
    /// The buffer may hold whole frames.
    Decoding,
    /// It holds none.
    Hungry,
    /// The kernel has it, and with it part of a frame since this time.
    Receiving(Option<Time>),
    /// Nothing more will come.
    Over,
}

/// What a look at a connection finds.
#[derive(PartialEq, Eq)]
pub enum Health {
    Fine,
    Stalled,
    Gone,
}

pub struct Tcp {
    id: ConnId,
    socket: Rc<Socket>,
    pub input: Input,
    reading: Reading,
    /// When it was opened, until its first message.
    silent_since: Option<Time>,
    /// Encoded replies since the last body.
    heads: BytesMut,
    /// What comes before them, and is not in flight.
    queued: Vec<Bytes>,
    /// The rest of the last send, which comes first.
    sending: Vec<Bytes>,
    sending_since: Option<Time>,
    unsent_bytes: usize,
    /// Once nothing more is to be said: when to close at the latest.
    close_by: Option<Time>,
    shut_down: bool,
    pub seat: Seat,
}

impl Tcp {
    pub fn new(id: ConnId, socket: Socket, seat: Seat, now: Time) -> Self {
        Self {
            id,
            socket: Rc::new(socket),
            input: Input::new(),
            reading: Reading::Hungry,
            silent_since: Some(now),
            heads: BytesMut::new(),
            queued: Vec::new(),
            sending: Vec::new(),
            sending_since: None,
            unsent_bytes: 0,
            close_by: None,
            shut_down: false,
            seat,
        }
    }

    /// The next message, once the one before has been taken care of.
    pub fn next(&mut self, budget: &mut Budget) -> Result<Option<ToNode>, WireError> {
        if !matches!(self.reading, Reading::Decoding) {
            return Ok(None);
        }
        self.input.settle(budget);
        if self.unsent_bytes >= BACKLOG_BYTES {
            return Ok(None);
        }
        let message = self.input.decode()?;
        match message {
            Some(_) => self.silent_since = None,
            None => self.reading = Reading::Hungry,
        }
        Ok(message)
    }

    pub fn reply(&mut self, message: ToClient) {
        let before = self.heads.len();
        let body = message.encode(&mut self.heads);
        self.unsent_bytes += self.heads.len() - before + body.len();
        if !body.is_empty() {
            self.queued.extend([self.heads.split().freeze(), body]);
        }
    }

    /// Sends what is queued and no more, and discards what comes from now on.
    pub fn wind_down(&mut self, now: Time) {
        self.close_by.get_or_insert(now + LINGER);
    }

    pub fn received(&mut self, buffer: BytesMut, result: &io::Result<usize>, now: Time) {
        self.input
            .restore(buffer, *result.as_ref().unwrap_or(&0), now);
        self.reading = match result {
            Ok(1..) => Reading::Decoding,
            Err(error) if error.raw_os_error() == Some(libc::ECANCELED) => Reading::Hungry,
            _ => Reading::Over,
        };
    }

    pub fn sent(&mut self, mut parts: Vec<Bytes>, count: usize) {
        advance(&mut parts, count);
        self.unsent_bytes -= count;
        (self.sending, self.sending_since) = (parts, None);
    }

    /// Starts the send and the receive that are due. Returns whether the connection lives on.
    pub fn drive(&mut self, budget: &mut Budget, port: &mut Port<'_>, now: Time) -> bool {
        self.send(port, now);
        if self.close_by.is_some() {
            if self.unsent_bytes == 0 && !std::mem::replace(&mut self.shut_down, true) {
                // If this fails the client is gone, which the receive will tell.
                let _ = self.socket.shutdown(Shutdown::Write);
            }
            if matches!(self.reading, Reading::Decoding | Reading::Hungry) {
                self.input.release(self.id, budget);
                self.reading = Reading::Hungry;
            }
        }
        if matches!(self.reading, Reading::Hungry)
            && let Some(buffer) = self.input.lend(self.id, budget, now)
        {
            self.reading = Reading::Receiving((!buffer.is_empty()).then_some(now));
            port.ring.receive(
                port.token(What::Receive(self.id)),
                self.socket.clone(),
                buffer,
            );
        }
        !(matches!(self.reading, Reading::Over) && self.unsent_bytes == 0)
    }

    /// Checks the time limits, and takes an idle connection's grown buffer back from the kernel.
    pub fn inspect(&self, is_budget_short: bool, port: &mut Port<'_>, now: Time) -> Health {
        let exceeds = |since: Option<Time>, limit| since.is_some_and(|since| now - since >= limit);
        if let Some(deadline) = self.close_by {
            return if now >= deadline {
                Health::Gone
            } else {
                Health::Fine
            };
        }
        if exceeds(self.silent_since, STALL) || exceeds(self.sending_since, STALL) {
            return Health::Stalled;
        }
        let Reading::Receiving(mid_frame) = self.reading else {
            // With no receive in flight, nothing else would notice a close.
            let gone = socket::has_hung_up(self.socket.as_fd());
            return if gone { Health::Gone } else { Health::Fine };
        };
        let in_the_way = self.input.leased_since().filter(|_| is_budget_short);
        let patience = if in_the_way.is_some() {
            STALL_WHEN_SHORT
        } else {
            STALL
        };
        if exceeds(mid_frame, patience) || exceeds(in_the_way, STALL) {
            return Health::Stalled;
        }
        if mid_frame.is_none() && self.input.is_oversized(now) {
            port.ring.cancel(port.token(What::Receive(self.id)));
        }
        Health::Fine
    }

    fn send(&mut self, port: &mut Port<'_>, now: Time) {
        if self.sending_since.is_some() || self.unsent_bytes == 0 {
            return;
        }
        let mut parts = std::mem::take(&mut self.sending);
        parts.append(&mut self.queued);
        if !self.heads.is_empty() {
            parts.push(self.heads.split().freeze());
        }
        self.sending_since = Some(now);
        port.ring
            .send(port.token(What::Send(self.id)), self.socket.clone(), parts);
    }
}

impl Drop for Tcp {
    /// Ends the operations in flight. The last of them closes the socket.
    fn drop(&mut self) {
        if self.unsent_bytes > 0 {
            // A reset frees what the kernel would go on holding for a client that does not read.
            let _ = self.socket.set_linger(Some(Duration::ZERO));
        }
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
