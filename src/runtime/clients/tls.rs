//! The buffers between a connection's tunnel and the ring.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes, BytesMut};

use crate::security::{Broken, Tunnel};

const MAX_RECEIVE_BYTES: usize = 256 << 10;

pub struct Tls {
    pub tunnel: Tunnel,
    /// What has been received and is not in the tunnel yet. Empty while the kernel has it.
    pub received: BytesMut,
    /// The capacity that `received` was made with.
    receive_bytes: usize,
}

impl Tls {
    /// `received` holds the start of the client's handshake.
    pub fn new(tunnel: Tunnel, received: BytesMut) -> Self {
        Self {
            tunnel,
            received,
            receive_bytes: 0,
        }
    }

    /// An empty buffer to receive into. It grows and shrinks with the connection's input buffer, so the
    /// budget for those bounds it too.
    pub fn lend(&mut self, input_bytes: usize) -> BytesMut {
        let (mut buffer, wanted) = (
            std::mem::take(&mut self.received),
            input_bytes.min(MAX_RECEIVE_BYTES),
        );
        buffer.clear();
        if std::mem::replace(&mut self.receive_bytes, wanted) == wanted
            && buffer.try_reclaim(wanted)
        {
            return buffer;
        }
        BytesMut::with_capacity(wanted)
    }

    /// Fills the spare capacity of `input` as far as it can.
    pub fn open_into(&mut self, input: &mut BytesMut) -> Result<(), Broken> {
        let room = input.capacity() - input.len();
        self.tunnel.open(&mut self.received, input, room)
    }

    /// Takes some of `replies`. Tells how many bytes that was, and what to send next. A broken tunnel
    /// drops them all, and has only its alert to send.
    pub fn seal(&mut self, replies: &mut VecDeque<Bytes>) -> (usize, Bytes) {
        let taken = (self.tunnel.seal(replies))
            .unwrap_or_else(|_| replies.drain(..).map(|reply| reply.len()).sum());
        // A record of up to 16 KiB grows by 22 bytes.
        let mut wire = BytesMut::with_capacity(taken + taken / 512 + 32).writer();
        while self.tunnel.has_output() {
            (self.tunnel.write_to(&mut wire)).expect("a growing buffer takes everything");
        }
        (taken, wire.into_inner().freeze())
    }
}
