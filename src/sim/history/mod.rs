//! What the clients of one log asked and were told, and the checks of it.
//!
//! Nothing here knows the protocol or the simulator: a history may as well come from real
//! processes, as JSON. The checks need no complete copy of the log. They judge what was read or
//! acknowledged, and are the stricter the more of it there is.

mod linear;
mod replies;
mod sequence;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

/// Stands for a record's bytes, such as a hash of them.
pub type Digest = u64;

/// A moment on one clock that all clients share. Equal moments count as concurrent.
pub type Moment = u64;

/// All that the clients of one log saw.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    /// How many sessions the log remembers. With more, a `durable` append may repeat.
    pub session_limit: usize,
    /// Whether the log trims itself.
    pub retain: bool,
    /// The requests. Those of one session stand in the order of their calls.
    pub operations: Vec<Operation>,
    /// The reads.
    pub reads: Vec<Read>,
}

/// One request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    /// Who asked.
    pub session: u64,
    /// What was asked.
    pub call: Call,
    /// No later than the call.
    pub invoked: Moment,
    /// What came of it.
    pub reply: Reply,
    /// No earlier than the reply. Means nothing if the reply is unknown.
    pub completed: Moment,
}

/// What a request asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    /// Add records, all or none.
    Append(Append),
    /// Tell the next position.
    Tail,
    /// Let go of the records below this position.
    Trim(u64),
    /// Start a new epoch.
    Fence,
}

/// The terms of an append.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Append {
    /// At least one record. No other record in the history may equal the first.
    pub records: Vec<Digest>,
    /// Whether it asked for the early acknowledgement.
    pub durable: bool,
    /// The position that it must get.
    pub expect: Option<u64>,
    /// Whether the session's previous conditional append was certainly still open.
    pub pipelined: bool,
    /// The epoch that must be the latest.
    pub epoch: Option<u64>,
}

/// What a client was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// Nothing, or that the outcome is unknown.
    Unknown,
    /// That the request certainly had no effect.
    NotDone,
    /// The early acknowledgement.
    Durable,
    /// The records start here.
    Appended(u64),
    /// The next position.
    Tail(u64),
    /// The first position that is still kept.
    Trimmed(u64),
    /// The new epoch.
    Epoch(u64),
    /// The condition failed, with the tail here.
    Conflict(u64),
    /// The epoch is over.
    Fenced,
    /// The trim reached past the tail, which was here.
    BeyondTail(u64),
}

/// All that one reader got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Read {
    /// Where it asked to start, unless at the first record that is kept.
    pub from: Option<u64>,
    /// The records, as they came.
    pub records: Vec<Seen>,
    /// If it ended below the trim point: the first position that it was told is kept, and when.
    pub trimmed: Option<(u64, Moment)>,
}

/// A record that a reader got.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seen {
    /// Where it was said to stand.
    pub position: u64,
    /// Its bytes.
    pub record: Digest,
    /// No earlier than it came.
    pub at: Moment,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{rule}: {detail}")]
pub struct Violation {
    /// Which.
    pub rule: &'static str,
    /// How.
    pub detail: String,
}

/// Returns a [`Violation`] of a rule unless a condition holds.
macro_rules! ensure {
    ($condition:expr, $rule:expr, $($detail:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            let detail = format!($($detail)*);
            return Err($crate::sim::history::Violation { rule: $rule, detail });
        }
    };
}
pub(super) use ensure;

impl History {
    /// Checks order, exactly-once delivery, each session's order and linearizability.
    pub fn check(&self) -> Result<(), Violation> {
        let sequence = sequence::Sequence::assemble(self)?;
        replies::check(self, &sequence)?;
        linear::check(self, &sequence)
    }

    /// Checks that every `durable` acknowledgement has led to a position below `tail`. That is due
    /// only once the log has come to rest there.
    pub fn check_settled(&self, tail: u64) -> Result<(), Violation> {
        sequence::Sequence::assemble(self)?.check_settled(self, tail)
    }

    /// Each append, with its index among the operations.
    fn appends(&self) -> impl Iterator<Item = (usize, &Operation, &Append)> {
        let operations = self.operations.iter().enumerate();
        operations.filter_map(|(index, operation)| match &operation.call {
            Call::Append(append) => Some((index, operation, append)),
            _ => None,
        })
    }

    /// Whether enough sessions had begun by a moment for one to be evicted.
    fn may_have_evicted(&self, by: Moment) -> bool {
        let begun = self
            .operations
            .iter()
            .filter(|operation| operation.invoked <= by);
        let sessions: std::collections::BTreeSet<_> = begun.map(|begun| begun.session).collect();
        sessions.len() > self.session_limit
    }
}

/// A [`Digest`] of any bytes. It is the same on every machine.
pub fn digest(bytes: &[u8]) -> Digest {
    let (words, rest) = bytes.as_chunks::<8>();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    let rest = rest.iter().map(|byte| u64::from(*byte));
    words.chain(rest).fold(bytes.len() as u64, mix)
}

/// Folds a word into a hash.
pub(super) fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word)
        .wrapping_add(1)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}
