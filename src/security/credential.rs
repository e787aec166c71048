//! A client's credential, and its file. `docs/credentials.md` gives the layout.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use super::certificates::{Authority, Certificate, Seed, grant_in};
use super::tunnel::Connector;
use super::{ClusterKey, Grant, KeyId, secret_file};
use crate::{ConfigError, wire};

/// A credential file is this word, a space, and the [`Fields`] in base64.
const FILE_TAG: &str = "ht-paxos-credential-1";

/// The key's id, the client's private key, its certificate, and the nodes' authority.
type Fields<'a> = ([u8; 4], &'a [u8], &'a [u8], &'a [u8]);

/// What a client needs to reach a cluster with `[security]`: a signed [`Grant`], the private key that
/// proves it, and the means to recognise the cluster's nodes. Pass it to
/// [`Options::credential`](crate::Options::credential).
///
/// It is a secret, and `Debug` shows only the grant and the id of the cluster key.
///
/// ```
/// use ht_paxos::security::{ClusterKey, Credential, Grant, Rights};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("billing.cred");
/// let key = ClusterKey::generate()?;
/// let grant = Grant::new("billing", Rights::READ | Rights::APPEND).on_logs(["orders"]);
/// key.grant(&grant)?.save(&path)?;
///
/// let options = ht_paxos::Options::new().credential(Credential::load(&path)?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Credential(pub(super) Arc<Parts>);

pub(super) struct Parts {
    pub key: KeyId,
    pub seed: Seed,
    pub certificate: Certificate,
    pub node_authority: Certificate,
    /// A copy of what the certificate says.
    pub grant: Grant,
}

impl ClusterKey {
    /// Makes a credential. This needs no running cluster, and the cluster keeps no list of them.
    pub fn grant(&self, grant: &Grant) -> Result<Credential, ConfigError> {
        grant.validate()?;
        let mut seed = Seed::default();
        let failed = |_| ConfigError::new("the system gives no random numbers");
        SystemRandom::new().fill(&mut *seed).map_err(failed)?;
        Ok(self.sign(grant.clone(), seed))
    }

    /// The credential of whoever has this key. It has every right, and never expires.
    pub(crate) fn own_credential(&self) -> Credential {
        self.sign(Grant::of_key_holder(), self.derive("key holder", &[]))
    }

    fn sign(&self, grant: Grant, seed: Seed) -> Credential {
        Credential(Arc::new(Parts {
            key: self.id(),
            certificate: Authority::for_clients(self).certify_client(&grant, &seed),
            node_authority: Authority::for_nodes(self).root(),
            seed,
            grant,
        }))
    }
}

impl Credential {
    /// Reads a credential file. One that other users can read or write is refused.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        Self::decode(&secret_file::read("credential", path)?).ok_or_else(|| {
            ConfigError::new(format!(
                "{} is not a credential, or is damaged; give a file that `htp key grant` wrote",
                path.display()
            ))
        })
    }

    /// The credential in the text of such a file, for a program that keeps its secrets elsewhere.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::decode(text).ok_or_else(|| {
            ConfigError::new("the text is not a credential; give what `htp key grant` wrote")
        })
    }

    /// Writes it to a new file with mode 0600. It is an error if the file exists.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        secret_file::create(path.as_ref(), &self.encode())
    }

    /// What it allows.
    pub fn grant(&self) -> &Grant {
        &self.0.grant
    }

    pub(crate) fn encode(&self) -> Zeroizing<String> {
        let it = &*self.0;
        let fields: Fields = (it.key.0, &*it.seed, &it.certificate, &it.node_authority);
        let mut bytes = Zeroizing::new(vec![0; wire::encoded_len(&fields)]);
        postcard::to_slice(&fields, &mut bytes).expect("the buffer has the size of the encoding");
        let encoded = Zeroizing::new(BASE64_STANDARD.encode(&*bytes));
        Zeroizing::new([FILE_TAG, " ", &encoded, "\n"].concat())
    }

    fn decode(text: &str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let encoded = text.strip_prefix(FILE_TAG)?.strip_prefix(' ')?;
        let bytes = Zeroizing::new(BASE64_STANDARD.decode(encoded).ok()?);
        let mut rest = &bytes[..];
        let (key, seed, certificate, node_authority): Fields = wire::take(&mut rest).ok()?;
        let certificate = Certificate::from(certificate.to_vec());
        let credential = Self(Arc::new(Parts {
            key: KeyId(key),
            seed: Seed::new(seed.try_into().ok()?),
            grant: grant_in(&certificate)?,
            certificate,
            node_authority: node_authority.to_vec().into(),
        }));
        (rest.is_empty() && Connector::new(&credential).is_ok()).then_some(credential)
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Credential").field("grant", self.grant()))
            .field("key_id", &format_args!("{}", self.0.key))
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;
    use crate::security::Rights;

    fn credential() -> Credential {
        let grant = Grant::new("app", Rights::READ).on_logs(["orders"]);
        ClusterKey::from_bytes([1; 32]).grant(&grant).unwrap()
    }

    #[test]
    fn a_saved_credential_loads_unless_others_can_read_it_and_is_never_overwritten() {
        let (dir, credential) = (tempfile::tempdir().unwrap(), credential());
        let path = dir.path().join("app.cred");
        credential.save(&path).unwrap();
        let loaded = Credential::load(&path).unwrap();
        assert_eq!(loaded.grant(), credential.grant());
        assert_eq!(loaded.encode(), credential.encode());
        let again = credential.save(&path).unwrap_err();
        assert_eq!(again.kind(), io::ErrorKind::AlreadyExists);

        fs::set_permissions(&path, Permissions::from_mode(0o604)).unwrap();
        let error = Credential::load(&path).unwrap_err().to_string();
        assert!(error.contains("chmod 600"), "{error}");
    }

    #[test]
    fn a_cut_file_or_one_with_another_private_key_is_no_credential() {
        let (mut credential, text) = (credential(), credential().encode());
        assert!((0..text.trim().len()).all(|end| Credential::parse(&text[..end]).is_err()));
        Arc::get_mut(&mut credential.0).unwrap().seed[0] ^= 1;
        assert!(Credential::parse(&credential.encode()).is_err());
    }

    #[test]
    fn debug_shows_only_the_grant_and_the_id_of_the_key() {
        let credential = credential();
        let (grant, key) = (credential.grant(), credential.0.key);
        let expected = format!("Credential {{ grant: {grant:?}, key_id: {key}, .. }}");
        assert_eq!(format!("{credential:?}"), expected);
    }
}
