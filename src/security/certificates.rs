//! The X.509 certificates that derive from a cluster key. All of their keys are Ed25519.
//!
//! There are two authorities, one for nodes and one for clients. A client trusts only the first, so
//! no client's certificate can pass for a node's. Certificates are valid at any date. The expiry is
//! part of the grant, so that a node can name it as the cause and enforce it on an open connection.

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    PublicKeyData, SanType, SignatureAlgorithm, SigningKey,
};
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::{ClusterKey, Grant, KeyId};

pub(super) type Certificate = CertificateDer<'static>;
/// An Ed25519 private key.
pub(super) type Seed = Zeroizing<[u8; 32]>;

/// What precedes the seed in the PKCS #8 form of an Ed25519 key (RFC 8410).
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const SIGNING_WORKS: &str = "an Ed25519 key signs any certificate with ASCII names";

/// The server name under which nodes prove that they have this key. A handshake shows it in the clear.
pub(super) fn server_name(key: KeyId) -> String {
    format!("key-{key}.ht-paxos.invalid")
}

pub(super) fn private_key(seed: &Seed) -> PrivateKeyDer<'static> {
    PrivateKeyDer::Pkcs8([PKCS8_PREFIX, seed.as_slice()].concat().into())
}

/// The grant in a client's certificate. This does not check who signed it.
pub(super) fn grant_in(certificate: &CertificateDer<'_>) -> Option<Grant> {
    let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
    Grant::from_uri(certificate.valid_uri_names().next()?)
}

pub(super) struct Authority {
    params: CertificateParams,
    signer: Signer,
}

impl Authority {
    pub fn for_nodes(key: &ClusterKey) -> Self {
        Self::new(key, "node authority")
    }

    pub fn for_clients(key: &ClusterKey) -> Self {
        Self::new(key, "client authority")
    }

    fn new(key: &ClusterKey, purpose: &str) -> Self {
        let mut params = named(format!("ht-paxos {purpose} {}", key.id()));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let signer = Signer::new(&key.derive(purpose, &[]));
        Self { params, signer }
    }

    /// Its own certificate, which the other side trusts.
    pub fn root(&self) -> Certificate {
        let signed = self.params.self_signed(&self.signer);
        signed.expect(SIGNING_WORKS).into()
    }

    #[cfg(any(test, feature = "node"))]
    pub fn certify_node(&self, key: KeyId, seed: &Seed) -> Certificate {
        let name = SanType::DnsName(server_name(key).try_into().expect(SIGNING_WORKS));
        self.certify("node", name, ExtendedKeyUsagePurpose::ServerAuth, seed)
    }

    pub fn certify_client(&self, grant: &Grant, seed: &Seed) -> Certificate {
        let name = SanType::URI(grant.to_uri().try_into().expect(SIGNING_WORKS));
        self.certify("client", name, ExtendedKeyUsagePurpose::ClientAuth, seed)
    }

    fn certify(
        &self,
        kind: &str,
        name: SanType,
        usage: ExtendedKeyUsagePurpose,
        seed: &Seed,
    ) -> Certificate {
        let mut params = named(format!("ht-paxos {kind}"));
        (params.subject_alt_names, params.extended_key_usages) = (vec![name], vec![usage]);
        let issuer = Issuer::from_params(&self.params, &self.signer);
        let signed = params.signed_by(&Signer::new(seed), &issuer);
        signed.expect(SIGNING_WORKS).into()
    }
}

fn named(name: String) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

/// A key pair in the form that `rcgen` takes.
struct Signer(Ed25519KeyPair);

impl Signer {
    fn new(seed: &Seed) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed.as_slice());
        Self(pair.expect("any 32 bytes are an Ed25519 key"))
    }
}

impl PublicKeyData for Signer {
    fn der_bytes(&self) -> &[u8] {
        self.0.public_key().as_ref()
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ED25519
    }
}

impl SigningKey for Signer {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.0.sign(message).as_ref().to_vec())
    }
}
