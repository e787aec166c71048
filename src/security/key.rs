//! The cluster key, its file, and the derivation of all other keys from it.

use std::path::Path;
use std::{fmt, io};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::hkdf;
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use super::secret_file;
use crate::ConfigError;
use crate::config::{Plain, Security};

const KEY_BYTES: usize = 32;
/// A key file is this word, a space, and the key in base64.
const FILE_TAG: &str = "ht-paxos-cluster-key-1";
const HKDF_SALT: &[u8] = b"ht-paxos cluster key 1";

/// The secret of a cluster: 32 random bytes. Whoever has it can act as any node or client.
///
/// `Debug` shows only an id, from which the key cannot be worked out.
#[derive(Clone)]
pub struct ClusterKey(Zeroizing<[u8; KEY_BYTES]>);

/// Tells keys apart in messages and on the wire, and gives nothing away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId(pub [u8; 4]);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", u32::from_be_bytes(self.0))
    }
}

impl ClusterKey {
    /// A new key, from the system's random numbers.
    pub fn generate() -> io::Result<Self> {
        let mut key = Self::from_bytes([0; KEY_BYTES]);
        fill_random(&mut *key.0)?;
        Ok(key)
    }

    pub(crate) fn from_bytes(bytes: [u8; KEY_BYTES]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    /// Reads a key file. One that other users can read or write is refused.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        Self::parse(&secret_file::read("cluster key", path)?).ok_or_else(|| {
            ConfigError::new(format!(
                "{} is not a cluster key; give a file that `htp key new` wrote",
                path.display()
            ))
        })
    }

    /// The key in the text of a key file.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let encoded = text.strip_prefix(FILE_TAG)?.trim_start();
        let bytes = Zeroizing::new(BASE64_STANDARD.decode(encoded).ok()?);
        Some(Self::from_bytes(bytes.as_slice().try_into().ok()?))
    }

    /// Writes the key to a new file with mode 0600. It is an error if the file exists.
    pub fn save(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let encoded = Zeroizing::new(BASE64_STANDARD.encode(self.0.as_slice()));
        let text = Zeroizing::new([FILE_TAG, " ", &encoded, "\n"].concat());
        secret_file::create(path.as_ref(), &text)
    }

    /// The id that messages and `status` give for this key.
    #[doc(hidden)]
    pub fn id(&self) -> KeyId {
        KeyId(*self.derive("key id", &[]))
    }

    /// `N` bytes by HKDF-SHA256. Each use of the cluster key has a `purpose` of its own.
    pub(crate) fn derive<const N: usize>(
        &self,
        purpose: &str,
        context: &[u8],
    ) -> Zeroizing<[u8; N]> {
        struct Length(usize);
        impl hkdf::KeyType for Length {
            fn len(&self) -> usize {
                self.0
            }
        }
        // No purpose has a zero byte, so no two pairs of purpose and context give the same info.
        let info = [purpose.as_bytes(), &[0], context];
        let mut derived = Zeroizing::new([0; N]);
        let secret = hkdf::Salt::new(hkdf::HKDF_SHA256, HKDF_SALT).extract(self.0.as_slice());
        (secret.expand(&info, Length(N)))
            .and_then(|output| output.fill(&mut *derived))
            .expect("HKDF gives up to 8,160 bytes");
        derived
    }
}

/// Fills `bytes` with the system's random numbers.
pub(super) fn fill_random(bytes: &mut [u8]) -> io::Result<()> {
    let failed = |_| io::Error::other("the system gives no random numbers");
    SystemRandom::new().fill(bytes).map_err(failed)
}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ClusterKey(id {})", self.id())
    }
}

/// A `[security]` table with its key files read.
#[derive(Clone, Debug)]
pub struct Keyring {
    /// The key to seal with.
    pub key: ClusterKey,
    /// A second key that is accepted while the key is being replaced.
    pub other_key: Option<ClusterKey>,
    /// What is done about traffic in the clear.
    pub plain: Plain,
}

impl Keyring {
    /// Reads the files that `security` names.
    pub fn load(security: &Security) -> Result<Self, ConfigError> {
        let other_key = security.other_key.as_ref();
        Ok(Self {
            key: ClusterKey::load(&security.key)?,
            other_key: other_key.map(ClusterKey::load).transpose()?,
            plain: security.plain,
        })
    }

    /// Every key that is accepted, starting with the one to seal with.
    pub fn accepted(&self) -> impl Iterator<Item = &ClusterKey> {
        std::iter::once(&self.key).chain(&self.other_key)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_saved_key_is_private_is_never_overwritten_and_loads_as_the_same_key() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("secrets/cluster.key");
        let (key, other) = (
            ClusterKey::generate().unwrap(),
            ClusterKey::generate().unwrap(),
        );
        key.save(&path).unwrap();
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o600
        );
        assert_eq!(
            other.save(&path).unwrap_err().kind(),
            io::ErrorKind::AlreadyExists
        );
        assert_eq!(ClusterKey::load(&path).unwrap().0, key.0);
        assert_ne!(key.id(), other.id());
    }

    #[test]
    fn a_key_file_that_others_can_read_is_refused_with_the_chmod_to_run() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cluster.key");
        ClusterKey::generate().unwrap().save(&path).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
        let error = ClusterKey::load(&path).unwrap_err().to_string();
        assert!(
            error.ends_with(&format!("chmod 600 {}", path.display())),
            "{error}"
        );
    }

    #[test]
    fn purposes_and_contexts_give_different_keys() {
        let key = ClusterKey::from_bytes([7; KEY_BYTES]);
        let derive = |purpose, context| *key.derive::<16>(purpose, context);
        assert_eq!(derive("a", b"b"), derive("a", b"b"));
        assert_ne!(derive("a", b"b"), derive("ab", b""));
        assert_ne!(derive("a", b"b"), derive("a", b"c"));
    }
}
