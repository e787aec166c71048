//! Keeping a log within `retain`: each disseminator asks, through the log like any client, for a
//! trim of the excess.
//!
//! In format 1 each node goes by its own cluster file. In format 2 the value that the membership has set
//! counts, or else the one that delivery has in force.

use super::{Context, LocalLog};
use crate::protocol::delivery::Retain;
use crate::protocol::queues::Up;
use crate::protocol::{Limits, Warning};
use crate::wire::request::{Command, Request};
use crate::wire::{Format, Ordinal, Position, SessionId};

/// How many bytes of the log are kept, unless all are.
pub fn limit(log: &LocalLog, cx: &Context) -> Option<u64> {
    match log.format() {
        Format::One => cx.declared_retain?.limit(),
        Format::Two => in_force(log, cx)?.limit(),
    }
}

fn in_force(log: &LocalLog, cx: &Context) -> Option<Retain> {
    match cx.spec().retain_set_in {
        0 => log.delivery().retain()?.in_force(),
        _ => Some(Retain::new(cx.spec().retain)),
    }
}

/// Says so if this node's file differs from the value in force.
pub fn warning(log: &LocalLog, cx: &Context) -> Option<Warning> {
    let (file, in_force) = (cx.declared_retain?.limit(), in_force(log, cx)?.limit());
    (file != in_force).then_some(Warning::RetainDiffers { file, in_force })
}

/// The request for another value, if every disseminator's file has changed to it. Delivery itself sees to
/// that for a log which has never moved or been given a value.
pub fn agreed_change(log: &LocalLog, cx: &Context) -> Option<Up> {
    let spec = cx.spec();
    if spec.moving.is_some() || (spec.retain_set_in == 0 && spec.voters == spec.founders) {
        return None;
    }
    let agreed = log
        .delivery()
        .retain()?
        .agreed_by(&spec.voters, spec.retain_set_in)?;
    (Some(agreed) != in_force(log, cx)).then(|| Up::Retain(agreed.limit(), spec.retain_set_in))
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
