//! TLS 1.3 between a client and a node, with both ends proven. It does no I/O of its own.
//!
//! A connection always makes a full handshake: there are no tickets and no early data.

use std::collections::VecDeque;
use std::io::{self, BufRead, IoSlice, Write};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{cipher_suite, kx_group};
use rustls::pki_types::ServerName;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, ClientConfig, ClientConnection, Connection, InvalidMessage, RootCertStore,
};
use smallvec::SmallVec;

use super::Credential;
use super::certificates::{private_key, server_name};
use crate::wire::client::consume;
use crate::wire::rights::Mistrust;

/// The most bytes that the other end may send before its handshake is complete. A client with the
/// largest grant needs 12 KiB.
const MAX_HANDSHAKE_BYTES: usize = 16 << 10;
/// The most plaintext that one call of [`Tunnel::seal`] takes.
const SEAL_BYTES: usize = 128 << 10;

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, which the manual says"
)]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: vec![cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![kx_group::X25519],
        ..rustls::crypto::ring::default_provider()
    })
}

/// Opens the tunnels of a client with one credential.
pub(crate) struct Connector {
    /// It never changes, so no panic can leave it broken.
    config: AssertUnwindSafe<Arc<ClientConfig>>,
    name: ServerName<'static>,
}

impl Connector {
    /// Fails if the parts of the credential do not fit together.
    pub fn new(Credential(parts): &Credential) -> Result<Self, Broken> {
        let mut roots = RootCertStore::empty();
        roots.add(parts.node_authority.clone())?;
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![parts.certificate.clone()], private_key(&parts.seed))?;
        config.resumption = Resumption::disabled();
        Ok(Self {
            config: AssertUnwindSafe(Arc::new(config)),
            name: (server_name(parts.key).try_into()).expect("it is a DNS name"),
        })
    }

    pub fn connect(&self) -> Result<Tunnel, Broken> {
        let connection = ClientConnection::new(self.config.0.clone(), self.name.clone())?;
        Ok(Tunnel::new(connection.into()))
    }
}

/// Why a tunnel has ended.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Broken {
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Buffer(#[from] io::Error),
    #[error("its handshake is over {MAX_HANDSHAKE_BYTES} bytes")]
    LongHandshake,
    #[error("it closed the connection")]
    Closed,
}

impl Broken {
    /// What this tells a client about the node, if it is more than a broken connection.
    pub fn mistrust(&self) -> Option<Mistrust> {
        use AlertDescription::{AccessDenied, BadCertificate, DecryptError, UnknownCA};
        use rustls::Error;
        match self {
            Self::Tls(Error::AlertReceived(
                AccessDenied | BadCertificate | DecryptError | UnknownCA,
            )) => Some(Mistrust::OtherKey),
            Self::Tls(Error::InvalidCertificate(_)) => Some(Mistrust::Impostor),
            _ => None,
        }
    }

    /// Whether the other end has sent something that is no TLS record at all.
    pub fn is_not_tls(&self) -> bool {
        let expected = rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType);
        matches!(self, Self::Tls(error) if *error == expected)
    }
}

/// One end of a connection. *Wire* bytes are those on the socket, and *plain* bytes are frames.
#[derive(Debug)]
pub(crate) struct Tunnel {
    pub(super) connection: Connection,
    handshake_bytes: usize,
}

impl Tunnel {
    pub(super) fn new(mut connection: Connection) -> Self {
        // Callers bound the output, by sealing more only once the last has been written.
        connection.set_buffer_limit(None);
        Self {
            connection,
            handshake_bytes: 0,
        }
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Takes bytes off the front of `wire` until the handshake is complete.
    pub fn shake_hands(&mut self, wire: &mut BytesMut) -> Result<(), Broken> {
        while self.is_handshaking() && !wire.is_empty() {
            let allowed = wire.len().min(MAX_HANDSHAKE_BYTES - self.handshake_bytes);
            if allowed == 0 {
                return Err(Broken::LongHandshake);
            }
            let count = self.absorb(&wire[..allowed])?;
            self.handshake_bytes += count;
            wire.advance(count);
        }
        Ok(())
    }

    /// Takes bytes off the front of `wire`, and adds up to `room` bytes to `plain`. If it adds fewer,
    /// nothing more can be opened before more arrives.
    pub fn open(
        &mut self,
        wire: &mut BytesMut,
        plain: &mut BytesMut,
        mut room: usize,
    ) -> Result<(), Broken> {
        self.shake_hands(wire)?;
        while room > 0 {
            let mut reader = self.connection.reader();
            match reader.fill_buf() {
                Ok([]) => return Err(Broken::Closed),
                Ok(opened) => {
                    let count = opened.len().min(room);
                    plain.extend_from_slice(&opened[..count]);
                    reader.consume(count);
                    room -= count;
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if wire.is_empty() => break,
                Err(_) => wire.advance(self.absorb(wire)?),
            }
        }
        Ok(())
    }

    /// Tells how many of the bytes it has taken.
    fn absorb(&mut self, mut wire: &[u8]) -> Result<usize, Broken> {
        let count = self.connection.read_tls(&mut wire)?;
        self.connection.process_new_packets()?;
        (count > 0).then_some(count).ok_or(Broken::Closed)
    }

    /// Takes a bounded number of bytes off the front of `plain`, seals them, and tells how many. It takes
    /// none before the other end is proven, or while earlier output is still to be written.
    pub fn seal(&mut self, plain: &mut VecDeque<Bytes>) -> Result<usize, Broken> {
        if self.is_handshaking() || self.has_output() || plain.is_empty() {
            return Ok(0);
        }
        let (mut slices, mut room) = (SmallVec::<[IoSlice; 16]>::new(), SEAL_BYTES);
        for part in plain.iter() {
            let count = part.len().min(room);
            slices.push(IoSlice::new(&part[..count]));
            room -= count;
            if room == 0 {
                break;
            }
        }
        let sealed = self.connection.writer().write_vectored(&slices)?;
        drop(slices);
        consume(plain, sealed);
        (sealed > 0).then_some(sealed).ok_or(Broken::Closed)
    }

    /// Whether [`Tunnel::write_to`] has anything to write.
    pub fn has_output(&self) -> bool {
        self.connection.wants_write()
    }

    /// Writes once: handshake messages, sealed bytes, or the alert that tells why the tunnel is broken.
    pub fn write_to(&mut self, wire: &mut impl Write) -> io::Result<usize> {
        self.connection.write_tls(wire)
    }
}
