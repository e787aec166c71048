//! The moments that a fault can be aimed at.

use crate::sim::disk::Change;
use crate::sim::net::Message;
use crate::storage::FileId;
use crate::wire::message::{Control, Data, is_change};

/// A moment at which a fault does the most harm: a node has just sent, begun or finished this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is named after its message or its file")]
pub enum Cue {
    Fragment,
    Votes,
    Prepare,
    Promise,
    Accept,
    Accepted,
    Decided,
    Base,
    DurableAck,
    OrderedAck,
    SegmentWrite,
    IndexWrite,
    BaseWrite,
    CheckpointWrite,
    JournalWrite,
    FileChange,
    CheckpointDone,
    Rejoined,
    Marking,
    Switch,
    Intro,
    Changed,
    ChangeAccept,
    Snapshot,
    Moving,
}

impl Cue {
    pub(in crate::sim) const ALL: &[Self] = &[
        Self::Fragment,
        Self::Votes,
        Self::Prepare,
        Self::Promise,
        Self::Accept,
        Self::Accepted,
        Self::Decided,
        Self::Base,
        Self::DurableAck,
        Self::OrderedAck,
        Self::SegmentWrite,
        Self::IndexWrite,
        Self::BaseWrite,
        Self::CheckpointWrite,
        Self::JournalWrite,
        Self::FileChange,
        Self::CheckpointDone,
        Self::Rejoined,
        Self::Intro,
    ];

    pub(super) fn of_message(message: &Message) -> Option<Self> {
        Some(match message {
            Message::Fragment { .. } => Self::Fragment,
            Message::Data(Data::Base { .. }) => Self::Base,
            Message::Control(Control::Votes { .. }) => Self::Votes,
            Message::Control(Control::Switch) => Self::Switch,
            Message::Control(Control::Intro(_)) => Self::Intro,
            Message::Control(Control::Prepare { .. }) => Self::Prepare,
            Message::Control(Control::Promise(_)) => Self::Promise,
            Message::Control(Control::Accept { cut, .. }) if is_change(cut) => Self::ChangeAccept,
            Message::Control(Control::Snapshot { .. }) => Self::Snapshot,
            Message::Control(Control::Moving { .. }) => Self::Moving,
            Message::Control(Control::Accept { .. }) => Self::Accept,
            Message::Control(Control::Accepted { .. }) => Self::Accepted,
            Message::Control(Control::Decided { .. }) => Self::Decided,
            _ => return None,
        })
    }

    pub(super) fn of_change(change: &Change) -> Self {
        match change {
            Change::Write(FileId::Segment(_), ..) => Self::SegmentWrite,
            Change::Write(FileId::Index(_), ..) => Self::IndexWrite,
            Change::Write(FileId::Base(_), ..) => Self::BaseWrite,
            Change::Write(FileId::Checkpoint(_), ..) => Self::CheckpointWrite,
            Change::Write(FileId::Journal(_), ..) => Self::JournalWrite,
            _ => Self::FileChange,
        }
    }
}
