//! Sealing for a tool that has the cluster key and is no node, as `htp doctor` is.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use super::{Endpoint, GENERATION_BITS, Opened, SEAL_BYTES, Sealer};
use crate::protocol::Time;
use crate::security::Keyring;

/// Speaks to nodes through a blocking socket, as one of their peers would.
pub struct Visitor {
    sealer: Sealer,
    began: Instant,
}

impl Visitor {
    /// How much longer sealing makes a datagram.
    pub const SEAL_BYTES: usize = SEAL_BYTES;

    /// `address` is the socket's, and no wildcard. `groups` are those of the nodes' sockets, in order.
    pub fn new(
        keys: Arc<Keyring>,
        cluster: &str,
        address: SocketAddr,
        groups: Vec<SocketAddr>,
    ) -> io::Result<Self> {
        let sealer = Sealer::new(Endpoint {
            keys,
            cluster: cluster.into(),
            address,
            groups,
            generation_bits: GENERATION_BITS,
        })?;
        let began = Instant::now();
        Ok(Self { sealer, began })
    }

    /// Seals a datagram for a node or a group.
    pub fn seal(&mut self, to: SocketAddr, datagram: &[u8]) -> Vec<u8> {
        self.sealer.seal(to, datagram).into()
    }

    /// Takes in a datagram, answers it on `socket` if it is a challenge, and returns the bodies of the
    /// sealed datagrams that are now known to be sound and new.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
        source: SocketAddr,
        datagram: &mut [u8],
    ) -> io::Result<Vec<Vec<u8>>> {
        let now = Time(0) + self.began.elapsed();
        let mut bodies = match self.sealer.open(now, source, datagram) {
            Opened::Sealed(body) => vec![body.to_vec()],
            _ => Vec::new(),
        };
        while let Some((to, handshake)) = self.sealer.pop_handshake() {
            socket.send_to(&handshake, to)?;
        }
        while let Some((_, body)) = self.sealer.pop_released() {
            bodies.push(body);
        }
        Ok(bodies)
    }
}
