//! Keeping a log within `retain`: each disseminator asks, through the log like any client, for a
//! trim of the excess.
//!
//! In format 1 each node goes by its own cluster file. In format 2 only the value that delivery has in
//! force counts.

use super::{Context, LocalLog};
use crate::protocol::{Limits, Warning};
use crate::wire::Ordinal;
use crate::wire::request::{Command, Request};
use crate::wire::{Format, Position, SessionId};

/// How many bytes of the log are kept, unless all are.
pub fn limit(log: &LocalLog, cx: &Context) -> Option<u64> {
    match log.format() {
        Format::One => cx.spec().retain,
        Format::Two => log.delivery().retain()?.in_force()?.limit(),
    }
}

/// Says so if this node's file differs from the value in force.
pub fn warning(log: &LocalLog, cx: &Context) -> Option<Warning> {
    let (file, in_force) = (
        cx.spec().retain,
        log.delivery().retain()?.in_force()?.limit(),
    );
    (file != in_force).then_some(Warning::RetainDiffers { file, in_force })
}

#[derive(Default)]
pub struct Retention {
    /// This many bytes from the log's beginning are known to be trimmed.
    trimmed_bytes: u64,
}

impl Retention {
    /// The trim that is needed now, if any.
    pub fn due_trim(
        &mut self,
        retain: u64,
        log: &mut LocalLog,
        limits: &Limits,
    ) -> Option<Request> {
        // The excess is rounded to steps, so that all nodes ask for the same few trims.
        let step = (retain / 8).clamp(1, limits.geometry.segment_bytes / 2);
        let excess = log.delivery().bytes().saturating_sub(retain) / step * step;
        if excess <= self.trimmed_bytes {
            return None;
        }
        let last = log.search(|applied| applied.bytes_before <= excess)?.below;
        let before = last.map_or(Position(0), |(_, applied)| applied.first);
        if before <= log.delivery().trim_point() {
            self.trimmed_bytes = excess;
            return None;
        }
        Some(Request {
            session: SessionId(0),
            seq: 0,
            first_open: 0,
            stamp: Ordinal(0),
            command: Command::Trim(before),
        })
    }
}
