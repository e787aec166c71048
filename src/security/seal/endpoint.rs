//! A socket's own side: who it is, and from that the keys for what it sends and receives.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

use super::Refusal;
use super::cipher::{Cipher, Route};
use super::format::{AddressBytes, Header, Kind, SEAL_BYTES, StartId};
use crate::security::{KeyId, Keyring};

/// What a [`Sealer`](super::Sealer) is made from.
#[derive(Clone)]
pub struct Endpoint {
    pub keys: Arc<Keyring>,
    /// The cluster's name.
    pub cluster: String,
    /// The socket's own address, as its peers see it.
    pub address: SocketAddr,
    /// The groups that it sends to or receives, in the same order as at its peers.
    pub groups: Vec<SocketAddr>,
    /// [`GENERATION_BITS`](super::GENERATION_BITS), or less in tests. It must be the same at its peers.
    pub generation_bits: u32,
}

/// What stays the same while a socket is open.
pub struct Own {
    pub endpoint: Endpoint,
    pub start: StartId,
    /// Those of [`Keyring::accepted`], so the first is that of the key to seal with.
    pub key_ids: Vec<KeyId>,
}

impl Own {
    /// The way that a datagram with this header claims to have come.
    pub fn route_here(&self, from: AddressBytes, header: &Header) -> Result<Route<'_>, Refusal> {
        let endpoint = &self.endpoint;
        let mut keys = endpoint.keys.accepted().zip(&self.key_ids);
        let (key, _) = (keys.find(|(_, id)| **id == header.key)).ok_or(Refusal::OtherKey)?;
        let to = match header.kind {
            Kind::Group(place) => *endpoint.groups.get(place).ok_or(Refusal::Forged)?,
            Kind::Handshake | Kind::Unicast => endpoint.address,
        };
        Ok(Route {
            key,
            cluster: &endpoint.cluster,
            from,
            to: to.into(),
            generation_bits: endpoint.generation_bits,
        })
    }

    pub fn outlet<'a>(
        &'a self,
        to: SocketAddr,
        kind: Kind,
        next_counter: &'a mut u64,
        cipher: &'a mut Option<Cipher>,
    ) -> Outlet<'a> {
        let route = Route {
            key: &self.endpoint.keys.key,
            cluster: &self.endpoint.cluster,
            from: self.endpoint.address.into(),
            to: to.into(),
            generation_bits: self.endpoint.generation_bits,
        };
        Outlet {
            own: self,
            route,
            kind,
            next_counter,
            cipher,
        }
    }
}

/// Seals for one destination.
pub struct Outlet<'a> {
    own: &'a Own,
    route: Route<'a>,
    kind: Kind,
    next_counter: &'a mut u64,
    cipher: &'a mut Option<Cipher>,
}

impl Outlet<'_> {
    /// Appends a sealed datagram, whose body is these parts one after another.
    pub fn seal(&mut self, parts: &[&[u8]], out: &mut BytesMut) {
        let header = Header {
            kind: self.kind,
            key: self.own.key_ids[0],
            start: self.own.start,
            counter: *self.next_counter,
        };
        *self.next_counter += 1;
        let generation = self.route.generation(&header);
        self.cipher.take_if(|it| it.generation != generation);
        let cipher = (self.cipher).get_or_insert_with(|| Cipher::derive(&self.route, &header));
        out.extend_from_slice(&header.encode());
        let body_at = out.len();
        parts.iter().for_each(|part| out.extend_from_slice(part));
        let tag = cipher.seal(&header, &mut out[body_at..]);
        out.extend_from_slice(&tag);
    }

    pub fn seal_alone(mut self, body: &[u8]) -> Bytes {
        let mut out = BytesMut::with_capacity(body.len() + SEAL_BYTES);
        self.seal(&[body], &mut out);
        out.freeze()
    }
}
