//! A request that a session keeps.

use bytes::{Bytes, BytesMut};

use crate::wire::Ordinal;
use crate::wire::request::{Command, Condition, Outcome};
use crate::{Error, Result};

/// An append's encoded records.
#[derive(Debug)]
pub enum Body {
    /// Takes more appends of the same kind.
    Open(BytesMut),
    Closed(Bytes),
}

impl Body {
    /// Takes no more appends, and shares the bytes.
    pub fn close(&mut self) -> Bytes {
        let bytes = match self {
            Self::Open(buffer) => std::mem::take(buffer).freeze(),
            Self::Closed(bytes) => return bytes.clone(),
        };
        *self = Self::Closed(bytes.clone());
        bytes
    }
}

/// A request, from its call until its outcome.
#[derive(Debug)]
pub struct Entry {
    pub seq: u64,
    pub command: Command,
    pub body: Body,
    /// Set at the first send.
    pub stamp: Option<Ordinal>,
    /// Transmissions that a node may have taken.
    pub copies: u32,
    /// What to tell the caller, once it is known.
    pub result: Option<Result<u64>>,
    /// Whether it needs no more sending: its outcome came, or it was given up.
    pub has_outcome: bool,
}

impl Entry {
    /// How many bytes the records take.
    pub fn len(&self) -> usize {
        match self.command {
            Command::Append(append) => append.len as usize,
            _ => 0,
        }
    }

    pub fn condition_mut(&mut self) -> Option<&mut Condition> {
        match &mut self.command {
            Command::Append(append) => append.condition.as_mut(),
            _ => None,
        }
    }

    /// The failure to report while `copies` transmissions are unaccounted for.
    pub fn failure(&self, error: Error, copies: u32) -> Result<u64> {
        let harmless = copies == 0 || self.command == Command::Tail;
        Err(if harmless {
            error
        } else {
            error.into_unknown()
        })
    }

    /// What the outcome of one copy means to the caller.
    pub fn interpret(&self, outcome: Outcome) -> Result<u64> {
        match outcome {
            Outcome::Appended(at) | Outcome::Tail(at) | Outcome::Trimmed(at) => Ok(at.0),
            Outcome::Epoch(epoch) => Ok(epoch),
            Outcome::Conflict(tail) => Err(Error::Conflict { tail }),
            Outcome::Fenced => Err(Error::Fenced),
            Outcome::BeyondTail(tail) => Err(Error::BeyondTail { tail }),
            Outcome::Expired => self.failure(Error::Expired, self.copies - 1),
        }
    }
}
