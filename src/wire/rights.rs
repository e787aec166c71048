//! What a credential allows, and the ways in which a node denies a client.

use std::fmt;
use std::ops::BitOr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ConfigError;

/// A set of rights. Join them with `|`, or parse a list such as `"read,append"`.
///
/// No right implies another. Any of the first three allows asking for a log's tail.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights(u8);

impl Rights {
    /// To read records.
    pub const READ: Self = Self(1);
    /// To append records, and to fence.
    pub const APPEND: Self = Self(2);
    /// To trim.
    pub const TRIM: Self = Self(4);
    /// To create, move and delete logs. A grant for all logs can also change the members, upgrade
    /// the cluster and revoke credentials.
    pub const ADMIN: Self = Self(8);
    /// All four.
    #[cfg_attr(not(feature = "security"), allow(dead_code))]
    pub const ALL: Self = Self(15);

    const NAMED: [(Self, &str); 4] = [
        (Self::READ, "read"),
        (Self::APPEND, "append"),
        (Self::TRIM, "trim"),
        (Self::ADMIN, "admin"),
    ];

    /// Whether every one of `rights` is in this set.
    pub fn contains(self, rights: Self) -> bool {
        self.0 & rights.0 == rights.0
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromStr for Rights {
    type Err = ConfigError;

    fn from_str(list: &str) -> Result<Self, ConfigError> {
        list.split(',').try_fold(Self(0), |rights, word| {
            let is_meant = |name: &str| name.eq_ignore_ascii_case(word.trim());
            match Self::NAMED.into_iter().find(|(_, name)| is_meant(name)) {
                Some((right, _)) => Ok(rights | right),
                None => Err(ConfigError::new(format!(
                    "{word:?} is no right; choose among read, append, trim and admin"
                ))),
            }
        })
    }
}

/// The list that `from_str` takes.
impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let held = Self::NAMED.iter().filter(|(it, _)| self.contains(*it));
        f.write_str(&Vec::from_iter(held.map(|(_, name)| *name)).join(","))
    }
}

impl fmt::Debug for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rights({self})")
    }
}

/// Why a node does not do what a proven client asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Denial {
    /// The credential does not have this right.
    Lacks(Rights),
    /// The credential is limited to other logs.
    OtherLogs,
    /// The request concerns the whole cluster, and the credential is limited to some logs.
    SomeLogsOnly,
    /// The credential has expired, by the node's clock.
    Expired,
    /// The credential's name is revoked.
    Revoked,
}

impl Denial {
    /// Whether one node's word is enough. An expiry is not: that node's clock may be wrong.
    pub fn is_final(self) -> bool {
        self != Self::Expired
    }

    /// The cause and the way out, for a client that asked about `log`.
    pub fn explain(self, log: Option<&str>) -> String {
        let log = log.map(|name| format!("the log {name:?}"));
        let (on, log) = match &log {
            Some(log) => (format!(" on {log}"), log.as_str()),
            None => (String::new(), "that log"),
        };
        match self {
            Self::Lacks(right) => {
                format!("{self}{on}; get one from `htp key grant` with `--allow {right}`")
            }
            Self::OtherLogs => format!(
                "the credential has no right on {log}; get one from `htp key grant` with that \
                 `--log`"
            ),
            Self::SomeLogsOnly => {
                format!("{self}; get one from `htp key grant` with `--allow admin` and no `--log`")
            }
            Self::Expired => format!("{self}; get a new one from `htp key grant`"),
            Self::Revoked => format!("{self}; get one under another name from `htp key grant`"),
        }
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lacks(right) => write!(f, "the credential lacks the right `{right}`"),
            Self::OtherLogs => f.write_str("the credential is limited to other logs"),
            Self::SomeLogsOnly => f.write_str("the credential lacks the right `admin` on all logs"),
            Self::Expired => f.write_str("the credential has expired"),
            Self::Revoked => f.write_str("the credential has been revoked"),
        }
    }
}

/// Why a client and a node have not proven themselves to each other. Nothing here is authenticated,
/// so a client believes it only if every node that it can reach says the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(feature = "security"), allow(dead_code))]
pub enum Mistrust {
    /// The client spoke in the clear.
    NoCredential,
    /// The node does not accept the key that the credential comes from.
    OtherKey,
    /// The node answered in the clear.
    NodeHasNoKey,
    /// The node's certificate does not come from the credential's key.
    Impostor,
}

/// What follows the name of the node.
impl fmt::Display for Mistrust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoCredential => {
                "serves only clients with a credential; give one with `--credential`, or use a \
                 cluster file whose `[security]` names the key"
            }
            Self::OtherKey => {
                "does not accept the credential, which comes from another cluster key; get one from \
                 `htp key grant` with the key that the nodes have"
            }
            Self::NodeHasNoKey => {
                "has no cluster key, and a client with a credential never speaks in the clear; add \
                 `[security]` to its cluster file, or leave the credential out"
            }
            Self::Impostor => {
                "cannot prove that it has the cluster key; check what listens at its address"
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rights_parse_as_they_print() {
        let rights: Rights = "trim, Read".parse().unwrap();
        assert_eq!(rights, Rights::READ | Rights::TRIM);
        assert_eq!(rights.to_string(), "read,trim");
        assert_eq!(Rights::ALL.to_string().parse(), Ok(Rights::ALL));
        for wrong in ["", "read,", "write"] {
            let error = wrong.parse::<Rights>().unwrap_err().to_string();
            assert!(error.contains("is no right"), "{error}");
        }
    }
}
