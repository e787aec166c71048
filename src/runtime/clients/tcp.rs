//! One TCP connection: at most one receive and one send in flight, and the limits on its patience.
//!
//! The kernel receives a plain connection's bytes straight into the input buffer. With TLS it receives
//! into another, and the input buffer is filled from that as its frames are taken.

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use socket2::Socket;

use super::input::{Budget, Input};
use super::listener::Seat;
use super::tls::Tls;
use crate::io::{advance, socket};
use crate::protocol::{ConnId, Time};
use crate::runtime::token::{Port, What};
use crate::security::{Acceptor, Broken, Tunnel};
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
    /// With TLS: there may be more to open, once the budget has a buffer for the frame.
    Queued,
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

/// What a connection needs after [`Tcp::drive`].
pub enum Driven {
    Waiting,
    /// It may have a message, though nothing new has been received.
    Readable,
    Ended,
}

pub struct Tcp {
    id: ConnId,
    socket: Rc<Socket>,
    pub input: Input,
    tls: Option<Box<Tls>>,
    reading: Reading,
    /// When it was opened, until its first message.
    silent_since: Option<Time>,
    /// Encoded replies since the last body.
    heads: BytesMut,
    /// What comes before them, and is not in flight.
    queued: VecDeque<Bytes>,
    /// The rest of the last send, which comes first. With TLS it is sealed, unlike the other two.
    sending: Vec<Bytes>,
    sending_since: Option<Time>,
    unsent_bytes: usize,
    /// Once nothing more is to be said: when to close at the latest.
    close_by: Option<Time>,
    shut_down: bool,
    /// It has none while it is in the lobby.
    pub seat: Option<Seat>,
}

impl Tcp {
    pub fn new(id: ConnId, socket: Socket, seat: Option<Seat>, now: Time) -> Self {
        Self {
            id,
            socket: Rc::new(socket),
            input: Input::new(),
            tls: None,
            reading: Reading::Hungry,
            silent_since: Some(now),
            heads: BytesMut::new(),
            queued: VecDeque::new(),
            sending: Vec::new(),
            sending_since: None,
            unsent_bytes: 0,
            close_by: None,
            shut_down: false,
            seat,
        }
    }

    /// Whether bytes have come that nobody has looked at.
    pub fn has_news(&self) -> bool {
        matches!(self.reading, Reading::Decoding)
    }

    pub fn tunnel(&self) -> Option<&Tunnel> {
        self.tls.as_ref().map(|tls| &tls.tunnel)
    }

    /// Takes what has come as part of a TLS handshake. Gives the tunnel once that is complete.
    pub fn shake_hands(&mut self, acceptor: &Acceptor) -> Result<Option<&Tunnel>, Broken> {
        let tls = match &mut self.tls {
            Some(tls) => tls,
            none => none.insert(Tls::new(acceptor.accept()?, self.input.take_received()).into()),
        };
        tls.tunnel.shake_hands(&mut tls.received)?;
        if tls.tunnel.is_handshaking() {
            self.reading = Reading::Hungry;
            return Ok(None);
        }
        Ok(Some(&tls.tunnel))
    }

    /// The next message, once the one before has been taken care of.
    pub fn next(&mut self, budget: &mut Budget, now: Time) -> Result<Option<ToNode>, WireError> {
        if !self.has_news() {
            return Ok(None);
        }
        self.input.settle(budget);
        if self.unsent_bytes >= BACKLOG_BYTES {
            return Ok(None);
        }
        while self.has_news() {
            if let Some(message) = self.input.decode()? {
                self.silent_since = None;
                return Ok(Some(message));
            }
            self.open_more(budget, now)?;
        }
        Ok(None)
    }

    /// Fills the input buffer from the tunnel, if there is one, and notes what to do next.
    fn open_more(&mut self, budget: &mut Budget, now: Time) -> Result<(), WireError> {
        let Some(tls) = &mut self.tls else {
            self.reading = Reading::Hungry;
            return Ok(());
        };
        let Some(mut buffer) = self.input.lend(self.id, budget, now) else {
            self.reading = Reading::Queued;
            return Ok(());
        };
        let before = buffer.len();
        let opened = tls.open_into(&mut buffer);
        let count = buffer.len() - before;
        self.input.restore(buffer, count, now);
        self.reading = match opened {
            Ok(()) | Err(Broken::Closed) if count > 0 => Reading::Decoding,
            Ok(()) => Reading::Hungry,
            Err(Broken::Closed) => Reading::Over,
            Err(_) => return Err(WireError::Checksum),
        };
        Ok(())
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
        match &mut self.tls {
            Some(tls) => tls.received = buffer,
            None => (self.input).restore(buffer, *result.as_ref().unwrap_or(&0), now),
        }
        self.reading = match result {
            Ok(1..) => Reading::Decoding,
            // A receive is cancelled to shrink the buffers, which decoding leads to.
            Err(error) if error.raw_os_error() == Some(libc::ECANCELED) => Reading::Decoding,
            _ => Reading::Over,
        };
    }

    pub fn sent(&mut self, mut parts: Vec<Bytes>, count: usize) {
        advance(&mut parts, count);
        self.unsent_bytes -= count;
        (self.sending, self.sending_since) = (parts, None);
    }

    /// Starts the send and the receive that are due.
    pub fn drive(&mut self, budget: &mut Budget, port: &mut Port<'_>, now: Time) -> Driven {
        self.send(port, now);
        if self.close_by.is_some() {
            if !self.has_unsent() && !std::mem::replace(&mut self.shut_down, true) {
                // If this fails the client is gone, which the receive will tell.
                let _ = self.socket.shutdown(Shutdown::Write);
            }
            if matches!(
                self.reading,
                Reading::Decoding | Reading::Hungry | Reading::Queued
            ) {
                self.input.release(self.id, budget);
                self.reading = Reading::Hungry;
            }
        }
        match self.reading {
            Reading::Hungry => self.receive(budget, port, now),
            Reading::Queued => {
                if let Some(buffer) = self.input.lend(self.id, budget, now) {
                    self.input.restore(buffer, 0, now);
                    self.reading = Reading::Decoding;
                    return Driven::Readable;
                }
            }
            Reading::Over if !self.has_unsent() => return Driven::Ended,
            _ => {}
        }
        Driven::Waiting
    }

    fn receive(&mut self, budget: &mut Budget, port: &mut Port<'_>, now: Time) {
        let is_mid_frame = self.input.first_byte().is_some();
        let buffer = match &mut self.tls {
            Some(tls) => Some(tls.lend(self.input.size())),
            None => self.input.lend(self.id, budget, now),
        };
        if let Some(buffer) = buffer {
            self.reading = Reading::Receiving(is_mid_frame.then_some(now));
            let token = port.token(What::Receive(self.id));
            port.ring.receive(token, self.socket.clone(), buffer);
        }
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

    fn has_unsent(&self) -> bool {
        self.unsent_bytes > 0 || self.tunnel().is_some_and(Tunnel::has_output)
    }

    fn send(&mut self, port: &mut Port<'_>, now: Time) {
        if self.sending_since.is_some() || !self.has_unsent() {
            return;
        }
        if !self.heads.is_empty() {
            self.queued.push_back(self.heads.split().freeze());
        }
        let mut parts = std::mem::take(&mut self.sending);
        match &mut self.tls {
            None => parts.extend(self.queued.drain(..)),
            Some(tls) if parts.is_empty() => {
                let (taken, sealed) = tls.seal(&mut self.queued);
                self.unsent_bytes = self.unsent_bytes - taken + sealed.len();
                if sealed.is_empty() {
                    return;
                }
                parts.push(sealed);
            }
            Some(_) => {}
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
