//! Checks each reply against its call, and against where the records ended up.

use std::collections::BTreeMap;

use super::sequence::Sequence;
use super::{Append, Call, History, Moment, Operation, Reply, Violation, ensure};

const TRUE: &str = "truthful replies";
const CONDITIONS: &str = "conditional appends";

pub(super) fn check(history: &History, sequence: &Sequence) -> Result<(), Violation> {
    let mut epochs = BTreeMap::new();
    for (operation, place) in history.operations.iter().zip(&sequence.places) {
        ensure!(
            fits(operation, *place),
            TRUE,
            "{operation:?} has its records at {place:?}"
        );
        match operation.reply {
            Reply::Tail(tail) | Reply::Conflict(tail) | Reply::BeyondTail(tail) => {
                let whole = !sequence.inner.contains(&tail);
                ensure!(whole, "atomic appends", "{operation:?} saw part of one");
            }
            Reply::Trimmed(first) => check_trim_point(history, first, operation.completed)?,
            Reply::Epoch(epoch) => {
                let other = epochs.insert(epoch, operation);
                ensure!(
                    other.is_none(),
                    "fences",
                    "one epoch for {operation:?} and {other:?}"
                );
            }
            _ => {}
        }
    }
    for read in &history.reads {
        let start = read.records.first().filter(|_| read.from.is_none());
        for (first, at) in start
            .map(|seen| (seen.position, seen.at))
            .into_iter()
            .chain(read.trimmed)
        {
            check_trim_point(history, first, at)?;
        }
    }
    check_conditions(history, sequence)
}

/// Whether the reply is one that the call can have, given the place of its records.
fn fits(operation: &Operation, place: Option<u64>) -> bool {
    match (&operation.call, operation.reply) {
        (_, Reply::Unknown) | (Call::Tail, Reply::Tail(_)) | (Call::Fence, Reply::Epoch(_)) => true,
        (_, Reply::NotDone) => place.is_none(),
        (Call::Append(append), Reply::Durable) => append.durable,
        (Call::Append(_), Reply::Appended(first)) => place == Some(first),
        (Call::Append(append), Reply::Conflict(_)) => append.expect.is_some() && place.is_none(),
        (Call::Append(append), Reply::Fenced) => append.epoch.is_some() && place.is_none(),
        (Call::Trim(before), Reply::Trimmed(first)) => first >= *before,
        (Call::Trim(before), Reply::BeyondTail(tail)) => tail < *before,
        _ => false,
    }
}

/// A log starts only where somebody asked it to.
fn check_trim_point(history: &History, first: u64, at: Moment) -> Result<(), Violation> {
    let asked = |operation: &Operation| {
        matches!(operation.call, Call::Trim(before) if before == first)
            && matches!(operation.reply, Reply::Unknown | Reply::Trimmed(_))
            && operation.invoked <= at
    };
    let explained = first == 0 || history.retain || history.operations.iter().any(asked);
    ensure!(
        explained,
        "trims",
        "the log started at {first} by {at}, which nobody had asked"
    );
    Ok(())
}

fn check_conditions(history: &History, sequence: &Sequence) -> Result<(), Violation> {
    let mut latest: BTreeMap<u64, &Operation> = BTreeMap::new();
    for (index, operation, append) in history.appends() {
        let Append {
            expect: Some(expect),
            pipelined,
            ..
        } = *append
        else {
            continue;
        };
        let ahead = latest.insert(operation.session, operation);
        if let Some(place) = sequence.places[index] {
            ensure!(place == expect, CONDITIONS, "{operation:?} is at {place}");
            let failed = |ahead: &Operation| matches!(ahead.reply, Reply::Conflict(_));
            let doomed = pipelined && ahead.is_some_and(failed);
            ensure!(
                !doomed,
                CONDITIONS,
                "{operation:?} succeeded behind {ahead:?}"
            );
        }
        if operation.reply == Reply::Conflict(expect) {
            // The log has also forgotten a success once it has evicted the session.
            let dragged = ahead.is_some_and(|ahead| match ahead.reply {
                Reply::Unknown => true,
                _ if ahead.completed < operation.invoked => false,
                Reply::Appended(_) => history.may_have_evicted(operation.completed),
                _ => true,
            });
            ensure!(
                dragged,
                CONDITIONS,
                "{operation:?} failed though its condition held"
            );
        }
    }
    Ok(())
}
