//! How a core's datagrams reach the wire, and come from it.
//!
//! A transport knows addresses and bytes, and nothing of nodes or of what the bytes mean. Nothing
//! queues in it: a datagram leaves in the turn that made it, in order, or is reported as unsent.

mod error;
mod udp;

use std::net::SocketAddr;

pub use self::error::{SendCause, SendError};
pub use self::udp::{GroupSockets, Outgoing, Sockets, Subscription, Udp};
use super::token::{Done, Port};
use crate::protocol::{Time, Transmit};

/// Where datagrams go.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub address: SocketAddr,
    /// The host may be dead, so what waits for it must not take buffers from the others.
    pub silent: bool,
}

/// Datagrams that a transport has given up on.
pub struct Unsent {
    pub datagrams: usize,
    pub error: SendError,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct TransportStats {
    /// Packets too large for a receive buffer.
    pub truncated: u64,
    pub segmented_sends: u64,
    pub zero_copy_sends: u64,
    /// Sends that were repeated without segmentation or without zero copy.
    pub fallbacks: u64,
    /// Receives that ended with an error.
    pub receive_errors: u64,
}

/// One endpoint on one LAN. Its users are generic over it, so the data path has no indirect call.
pub trait Transport {
    /// The address at which peers reach it.
    fn address(&self) -> SocketAddr;

    /// Starts a send. A failure comes later, from [`Transport::complete`].
    fn send(&mut self, transmit: Transmit, to: Target, port: &mut Port<'_>, now: Time);

    /// Sends one datagram from borrowed bytes, without waiting. It is for the rare ones.
    fn send_now(&self, datagram: &[u8], to: Target) -> Result<(), SendError>;

    /// Takes in a completion of its own, and passes each datagram that came to `deliver`, with its
    /// source. `deliver` is lent the transport, so that it can answer, and may change the bytes.
    fn complete(
        &mut self,
        done: Done,
        port: &mut Port<'_>,
        now: Time,
        deliver: impl FnMut(&Self, SocketAddr, &mut [u8]),
    ) -> Option<Unsent>;

    /// Learns that a peer is at this address. One on the same host needs multicast looped back.
    fn note_peer(&self, address: SocketAddr);

    /// Starts again what has failed. It is called every 10 to 100 ms.
    fn tidy(&mut self, port: &mut Port<'_>);

    fn stats(&self) -> TransportStats;
}
