//! What a node does in its cluster.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of a node's roles. It prints as the cluster file spells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Takes appends, keeps every log, and counts towards their durability.
    Disseminator,
    /// Takes part in ordering.
    Sequencer,
    /// Keeps copies for readers, and is part of no quorum.
    Learner,
}

impl fmt::Display for Role {
    /// A node's identity file holds these words.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Disseminator => "disseminator",
            Self::Sequencer => "sequencer",
            Self::Learner => "learner",
        })
    }
}
