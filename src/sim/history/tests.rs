//! Each checker passes a sound history, and names the rule that an unsound one breaks.

use super::*;

/// Operations by session, with their spans of time, and a reader who saw `log` at the end.
fn history(operations: &[(u64, Call, std::ops::Range<Moment>, Reply)], log: &[Digest]) -> History {
    let operations = operations
        .iter()
        .cloned()
        .map(|(session, call, span, reply)| Operation {
            session,
            call,
            invoked: span.start,
            reply,
            completed: span.end,
        });
    let records = (0..).zip(log).map(|(position, &record)| Seen {
        position,
        record,
        at: 100,
    });
    let reads = vec![Read {
        from: Some(0),
        records: records.collect(),
        trimmed: None,
    }];
    History {
        session_limit: 8,
        retain: false,

        operations: operations.collect(),
        reads,
    }
}

fn terms(records: &[Digest]) -> Append {
    Append {
        records: records.to_vec(),
        ..Append::default()
    }
}

fn append(records: &[Digest]) -> Call {
    Call::Append(terms(records))
}

fn durable(record: Digest) -> Call {
    Call::Append(Append {
        durable: true,
        ..terms(&[record])
    })
}

fn at(record: Digest, expect: u64, pipelined: bool) -> Call {
    Call::Append(Append {
        expect: Some(expect),
        pipelined,
        ..terms(&[record])
    })
}

fn fenced(record: Digest, epoch: u64) -> Call {
    Call::Append(Append {
        epoch: Some(epoch),
        ..terms(&[record])
    })
}

#[track_caller]
fn assert_breaks(history: &History, rule: &str) {
    assert_eq!(
        history.check().map_err(|violation| violation.rule),
        Err(rule)
    );
}

#[test]
fn a_sound_history_passes_also_as_json() {
    let history = history(
        &[
            (1, durable(10), 0..1, Reply::Durable),
            (2, append(&[20, 21]), 2..5, Reply::Appended(0)),
            (3, Call::Tail, 3..9, Reply::Tail(2)),
            (2, Call::Fence, 6..7, Reply::Epoch(1)),
            (2, fenced(30, 1), 8..9, Reply::Appended(3)),
            (3, at(40, 2, false), 10..11, Reply::Conflict(4)),
            (3, append(&[50]), 12..13, Reply::Unknown),
            (1, Call::Trim(2), 14..15, Reply::Trimmed(2)),
        ],
        &[20, 21, 10, 30, 50],
    );
    let history: History = serde_json::from_str(&serde_json::to_string(&history).unwrap()).unwrap();
    assert_eq!(
        (history.check(), history.check_settled(5)),
        (Ok(()), Ok(()))
    );
}

#[test]
fn readers_must_agree_and_skip_nothing() {
    let calls = [
        (1, append(&[10]), 0..1, Reply::Appended(0)),
        (2, append(&[20]), 0..1, Reply::Unknown),
    ];
    assert_breaks(
        &history(&calls, &[20]),
        "same records at the same positions",
    );
    let mut skipping = history(&calls, &[10, 20]);
    skipping.reads[0].records.remove(0);
    assert_breaks(&skipping, "same records at the same positions");
}

#[test]
fn a_record_comes_from_an_append_and_only_once() {
    let calls = [(1, append(&[10]), 0..1, Reply::Appended(0))];
    assert_breaks(&history(&calls, &[10, 10]), "exactly once");
    assert_breaks(&history(&calls, &[10, 99]), "exactly once");
    assert_breaks(
        &history(&[(1, append(&[10]), 0..1, Reply::NotDone)], &[10]),
        "truthful replies",
    );
}

#[test]
fn a_durable_append_repeats_only_past_an_eviction() {
    let calls = [
        (1, durable(10), 0..1, Reply::Durable),
        (2, Call::Tail, 2..3, Reply::Tail(1)),
    ];
    let repeated = history(&calls, &[10, 10]);
    assert_breaks(&repeated, "exactly once");
    assert_eq!(
        History {
            session_limit: 1,
            ..repeated
        }
        .check(),
        Ok(())
    );
}

#[test]
fn a_durable_append_must_get_a_position() {
    let lost = history(&[(1, durable(10), 0..1, Reply::Durable)], &[]);
    assert!(lost.check_settled(0).is_err());
    assert_eq!(
        lost.check_settled(1),
        Ok(()),
        "it may stand where nobody looked"
    );
}

#[test]
fn an_atomic_append_is_never_seen_in_part() {
    let whole = (1, append(&[10, 11]), 0..9, Reply::Unknown);
    assert_breaks(
        &history(
            &[whole.clone(), (2, append(&[20]), 0..9, Reply::Unknown)],
            &[10, 20],
        ),
        "atomic appends",
    );
    assert_breaks(
        &history(&[whole, (2, Call::Tail, 0..9, Reply::Tail(1))], &[10, 11]),
        "atomic appends",
    );
}

#[test]
fn a_session_keeps_its_order() {
    let calls = [
        (1, durable(10), 0..5, Reply::Durable),
        (1, durable(11), 0..5, Reply::Durable),
    ];
    assert_breaks(&history(&calls, &[11, 10]), "a session's order");
}

#[test]
fn what_has_completed_comes_before_what_is_invoked_later() {
    let first = (1, append(&[10]), 0..1, Reply::Appended(0));
    assert_breaks(
        &history(&[first, (2, Call::Tail, 2..3, Reply::Tail(0))], &[]),
        "linearizability",
    );
    let overtaken = [
        (1, append(&[10]), 0..1, Reply::Appended(1)),
        (2, append(&[20]), 2..3, Reply::Appended(0)),
    ];
    assert_breaks(&history(&overtaken, &[]), "linearizability");
}

#[test]
fn no_fenced_out_record_follows_the_fence() {
    // The fence is concurrent with both appends: only the positions tell that 10 came after it.
    let calls = [
        (1, Call::Fence, 0..1, Reply::Epoch(1)),
        (2, Call::Fence, 2..8, Reply::Epoch(2)),
        (1, fenced(10, 1), 2..20, Reply::Appended(1)),
        (2, fenced(20, 2), 9..20, Reply::Appended(0)),
    ];
    assert_breaks(&history(&calls, &[]), "linearizability");
    let unfenced = [
        calls[0].clone(),
        (1, fenced(10, 1), 2..3, Reply::Fenced),
        (2, Call::Fence, 4..5, Reply::Epoch(2)),
    ];
    assert_breaks(&history(&unfenced, &[]), "linearizability");
}

#[test]
fn conditions_hold_and_fail_together() {
    assert_breaks(
        &history(&[(1, at(10, 5, false), 0..1, Reply::Appended(0))], &[]),
        "conditional appends",
    );
    assert_breaks(
        &history(&[(1, at(10, 0, false), 0..1, Reply::Conflict(0))], &[]),
        "conditional appends",
    );
    let ahead = (1, at(10, 5, false), 0..2, Reply::Conflict(0));
    assert_breaks(
        &history(
            &[
                ahead.clone(),
                (1, at(11, 0, true), 1..3, Reply::Appended(0)),
            ],
            &[],
        ),
        "conditional appends",
    );
    assert_eq!(
        history(
            &[ahead, (1, at(11, 0, true), 1..3, Reply::Conflict(0))],
            &[]
        )
        .check(),
        Ok(())
    );
}

#[test]
fn a_log_starts_only_where_it_was_trimmed() {
    let mut silent = history(&[(1, append(&[10]), 0..1, Reply::Appended(0))], &[]);
    silent.reads[0].trimmed = Some((1, 5));
    assert_breaks(&silent, "trims");
    assert_eq!(
        History {
            retain: true,
            ..silent
        }
        .check(),
        Ok(())
    );
}
