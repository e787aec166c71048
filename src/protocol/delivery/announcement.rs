//! What a disseminator tells delivery through the log, so that all replicas learn it at one ordinal.
//!
//! Readers parse every request of the batches that they are sent, and those of the first release know
//! no other commands than theirs. So an announcement travels as a `Tail` of session 0, with its kind in
//! `seq` and its values in `first_open` and `stamp`. No client can send one, since
//! [`Request::validate`] keeps session 0 out of batches. Nodes of format 1 use that session only for trims.

use super::Retain;
use crate::wire::request::{Command, Request};
use crate::wire::{NodeId, Ordinal, SessionId};

const RETAIN: u64 = 1;
const IDLE: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Announcement {
    /// This disseminator's cluster file has this `retain`. The number is that of the membership which had
    /// last set the log's `retain` by then.
    Retain(NodeId, Retain, u32),
    /// The batches below this ordinal were applied so long ago that a session with no later request is idle.
    Idle(Ordinal),
}

impl Announcement {
    pub fn to_request(self) -> Request {
        let (seq, first_open, stamp) = match self {
            Self::Retain(node, retain, set_in) => (
                RETAIN,
                u64::from(set_in) << 16 | u64::from(node.0),
                Ordinal(retain.0),
            ),
            Self::Idle(before) => (IDLE, 0, before),
        };
        Request {
            session: SessionId(0),
            seq,
            first_open,
            stamp,
            command: Command::Tail,
        }
    }

    /// The announcement that a request carries, if any.
    pub fn from_request(request: &Request) -> Option<Self> {
        if request.session != SessionId(0) || request.command != Command::Tail {
            return None;
        }
        match request.seq {
            RETAIN => {
                let set_in = (request.first_open >> 16).try_into().ok()?;
                Some(Self::Retain(
                    NodeId(request.first_open as u16),
                    Retain(request.stamp.0),
                    set_in,
                ))
            }
            IDLE => Some(Self::Idle(request.stamp)),
            _ => None,
        }
    }
}
