//! The `[security]` table. It names key files, which only those who need a key ever open.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The `[security]` table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Security {
    /// The file of the cluster key, with which a node seals what it sends.
    pub key: PathBuf,
    /// While the key is being replaced, the file of the next key or of the last one. A node
    /// accepts datagrams and credentials under this key too.
    pub other_key: Option<PathBuf>,
    /// What a node does about traffic in the clear.
    pub plain: Plain,
}

/// What a node with a key does about traffic in the clear, from the key `plain`.
///
/// To turn security on without an outage, every node goes through these in turn. Only the last
/// one keeps strangers out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Plain {
    /// It still sends in the clear, since some peers have no key yet, and accepts both kinds.
    Send,
    /// It seals what it sends, and still accepts nodes and clients that speak in the clear.
    Accept,
    /// It sends and accepts nothing in the clear.
    #[default]
    Refuse,
}

impl fmt::Display for Plain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Send => "send",
            Self::Accept => "accept",
            Self::Refuse => "refuse",
        })
    }
}
