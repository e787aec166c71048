//! A node's end of the handshake: it proves the node, and turns a client's certificate into a pass.

use std::sync::Arc;

use rustls::server::{NoServerSessionStorage, ResolvesServerCertUsingSni, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{Connection, RootCertStore, ServerConfig, ServerConnection};

use super::certificates::{Authority, grant_in, private_key, server_name};
use super::tunnel::{Broken, Tunnel, provider};
use super::{Grant, Keyring, Pass};
use crate::config::Plain;

/// The first byte of every TLS connection. That of a plain one is the frame's version, 1.
pub(crate) const TLS_FIRST_BYTE: u8 = 22;
const WELL_FORMED: &str = "the certificates that derive from a cluster key are well-formed";

/// Accepts credentials of each key in a keyring. The client's server name says which key it knows.
pub(crate) struct Acceptor {
    keys: Arc<Keyring>,
    config: Arc<ServerConfig>,
}

impl Acceptor {
    pub fn new(keys: Arc<Keyring>) -> Self {
        let (mut roots, mut proofs) = (RootCertStore::empty(), ResolvesServerCertUsingSni::new());
        for key in keys.accepted() {
            let seed = key.derive("node certificate", &[]);
            let chain = vec![Authority::for_nodes(key).certify_node(key.id(), &seed)];
            CertifiedKey::from_der(chain, private_key(&seed), &provider())
                .and_then(|proof| proofs.add(&server_name(key.id()), proof))
                .and_then(|()| roots.add(Authority::for_clients(key).root()))
                .expect(WELL_FORMED);
        }
        Self {
            config: server_config(roots, proofs),
            keys,
        }
    }

    pub fn accept(&self) -> Result<Tunnel, Broken> {
        let connection = ServerConnection::new(self.config.clone())?;
        Ok(Tunnel::new(connection.into()))
    }

    /// The pass of the client in a tunnel. There is none before the handshake is complete.
    pub fn pass_of(&self, tunnel: &Tunnel) -> Option<Pass> {
        let Connection::Server(connection) = &tunnel.connection else {
            return None;
        };
        let certificate = connection.peer_certificates()?.first();
        let grant = grant_in(certificate.filter(|_| !tunnel.is_handshaking())?)?;
        let asked = connection.server_name()?;
        let key = (self.keys.accepted()).find(|key| server_name(key.id()) == asked)?;
        Some(Pass::proven(grant, key))
    }

    /// The pass of a client that speaks in the clear, for as long as those are served.
    pub fn plain_pass(&self) -> Option<Pass> {
        (self.keys.plain != Plain::Refuse).then(Pass::unproven)
    }

    /// The pass of a handle in the node's own process. Its session may move to a peer, so it must be the
    /// pass that the peers give to this node's client.
    pub fn embedded_pass(&self) -> Pass {
        match self.keys.plain {
            Plain::Send => Pass::unproven(),
            Plain::Accept | Plain::Refuse => Pass::proven(Grant::of_key_holder(), &self.keys.key),
        }
    }
}

fn server_config(roots: RootCertStore, proofs: ResolvesServerCertUsingSni) -> Arc<ServerConfig> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
    let verifier = verifier.clear_root_hint_subjects().build();
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3")
        .with_client_cert_verifier(verifier.expect(WELL_FORMED))
        .with_cert_resolver(Arc::new(proofs));
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config)
}

#[cfg(test)]
mod tests;
