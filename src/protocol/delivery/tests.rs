//! Delivery by itself, at the sizes of a real log.

use super::*;

use crate::wire::request::{Ack, Append};
use crate::wire::{NodeId, batch};

struct Log {
    limits: Limits,
    founders: Voters,
    delivery: Delivery,
    counters: Counters,
}

impl Log {
    fn new() -> Self {
        Self {
            limits: Limits::default(),
            founders: Voters::new(vec![NodeId(0)]),
            delivery: Delivery::default(),
            counters: Counters::default(),
        }
    }

    fn in_format_2() -> Self {
        let mut log = Self::new();
        log.apply([Announcement::Retain(NodeId(0), Retain::new(None), 0).to_request()]);
        log
    }

    /// Delivers the requests in full batches.
    fn apply(&mut self, requests: impl IntoIterator<Item = Request>) -> Vec<Outcome> {
        let (stream, mut outcomes) = (StreamId(1), Vec::new());
        for requests in Vec::from_iter(requests).chunks(batch::MAX_REQUESTS) {
            let mut bytes = BytesMut::zeroed(batch::HEADER_BYTES);
            for request in requests {
                wire::put(&mut bytes, request);
                bytes.resize(bytes.len() + request.body_len(), 0);
            }
            let seq = self.delivery.applied_of(stream) + 1;
            let id = BatchId { stream, seq };
            batch::seal(&mut bytes, id);
            let report = |outcome| outcomes.push(outcome);
            let terms = Terms {
                limits: &self.limits,
                founders: &self.founders,
            };
            (self.delivery).apply(id, &bytes, terms, &mut self.counters, report);
        }
        outcomes
    }

    fn mark_all_idle(&mut self) {
        self.apply([Announcement::Idle(self.delivery.applied()).to_request()]);
    }

    fn evictions(&self) -> u64 {
        self.counters.get(Counter::Evictions)
    }

    fn restart(&mut self) {
        self.delivery = Delivery::from_base(&self.delivery.to_base()).unwrap();
    }
}

/// An append of one empty record, first sent before anything was ordered.
fn append(session: u64, seq: u64, ack: Ack) -> Request {
    Request {
        session: SessionId(session),
        seq,
        first_open: 1,
        stamp: Ordinal(0),
        command: Command::Append(Append {
            count: 1,
            len: 1,
            ack,
            condition: None,
            epoch: None,
        }),
    }
}

#[test]
fn format_2_holds_65536_sessions_and_evicts_an_active_one_only_when_the_spare_places_run_out() {
    let mut log = Log::in_format_2();
    let firsts = || (1..=98_304).map(|session| append(session, 1, Ack::Ordered));
    let outcomes = log.apply(firsts());
    log.restart();
    assert!(
        log.apply(firsts()) == outcomes,
        "each retry gets its first outcome"
    );
    assert_eq!((log.delivery.tail().0, log.evictions()), (98_304, 0));
    // A checkpoint may hold the first base as well.
    let room = log.limits.geometry.checkpoint_bytes as usize;
    assert!(2 * log.delivery.to_base().len() < room);

    let outcome = log.apply([append(100_000, 1, Ack::Durable)]);
    assert_eq!(outcome, [Outcome::Appended(Position(98_304))]);
    assert_eq!(
        (log.delivery.sessions().len(), log.evictions()),
        (98_304, 1)
    );
}

#[test]
fn a_newcomer_replaces_the_idle_session_that_has_been_quiet_longest() {
    let mut log = Log::in_format_2();
    log.limits.sessions = 4;
    for session in [4, 3, 2, 1] {
        log.apply([append(session, 1, Ack::Ordered)]);
    }
    assert!(log.delivery.sessions().is_full(&log.limits));
    log.mark_all_idle();
    log.apply([append(4, 2, Ack::Ordered)]);
    log.restart();
    assert!(!log.delivery.sessions().is_full(&log.limits));
    log.apply([append(5, 1, Ack::Ordered)]);
    let retries = log.apply([4, 3, 2].map(|session| append(session, 1, Ack::Ordered)));
    let appended = |position| Outcome::Appended(Position(position));
    assert_eq!(retries, [appended(0), Outcome::Expired, appended(2)]);
}

#[test]
fn idle_sessions_of_pipelining_clients_do_not_swell_the_state() {
    let mut log = Log::in_format_2();
    let pipeline = |session| (1..=64).map(move |seq| append(session, seq, Ack::Ordered));
    log.apply((1..=4000).flat_map(pipeline));
    assert!(log.delivery.sessions().needs_idle_mark(&log.limits));
    let before = log.delivery.to_base().len();
    log.mark_all_idle();
    assert!(log.delivery.to_base().len() < before / 10);
    assert!(!log.delivery.sessions().needs_idle_mark(&log.limits));
    log.apply(pipeline(1));
    assert_eq!(log.delivery.tail().0, 4000 * 64);
}

#[test]
fn format_1_evicts_the_lowest_id_among_the_quietest_and_counts_small_frames() {
    let mut log = Log::new();
    log.apply(
        (1..=4097)
            .rev()
            .map(|session| append(session, 1, Ack::Ordered)),
    );
    let is_known = |session| log.delivery.sessions().is_active(SessionId(session));
    assert_eq!([4033, 4034, 4035].map(is_known), [true, false, true]);
    assert_eq!(
        log.delivery.to_base().len(),
        wire::encoded_len(&log.delivery)
    );

    let frame_bytes = |log: &mut Log| {
        let before = log.delivery.bytes();
        log.apply([append(1, 1, Ack::Ordered)]);
        log.delivery.bytes() - before
    };
    assert_eq!(frame_bytes(&mut log), 512);
    log.mark_all_idle();
    assert_eq!(
        (frame_bytes(&mut log), log.delivery.format()),
        (4096, Format::Two)
    );
}

#[test]
fn a_base_of_either_format_tells_its_boundary() {
    for mut log in [Log::new(), Log::in_format_2()] {
        log.apply((1..=200).map(|session| append(session, 1, Ack::Ordered)));
        let boundary = Boundary::of_base(&log.delivery.to_base()).unwrap();
        assert_eq!(boundary.ordinal, log.delivery.applied());
        assert_eq!(boundary.position, Position(200));
    }
}

#[test]
fn a_client_cannot_announce() {
    for announcement in [
        Announcement::Retain(NodeId(2), Retain::new(Some(1)), 7),
        Announcement::Idle(Ordinal(9)),
    ] {
        let request = announcement.to_request();
        assert_eq!(Announcement::from_request(&request), Some(announcement));
        assert_eq!(request.validate(&[]), Err(WireError::Malformed));
        let session = SessionId(1);
        assert_eq!(
            Announcement::from_request(&Request { session, ..request }),
            None
        );
    }
}

#[test]
fn a_difference_in_content_stays_in_the_hash_and_old_values_thin_out() {
    let mut logs = [Log::in_format_2(), Log::in_format_2(), Log::in_format_2()];
    for (log, ack) in logs
        .iter_mut()
        .zip([Ack::Ordered, Ack::Ordered, Ack::Durable])
    {
        log.apply([append(1, 1, ack)]);
        for seq in 2..5000 {
            log.apply([append(1, seq, Ack::Ordered)]);
        }
    }
    logs[1].restart();
    let [a, b, c] = logs.each_ref().map(|log| log.delivery.hashes().unwrap());
    assert!(a.latest() == b.latest() && a.latest() != c.latest());
    assert!(wire::encoded_len(a) < 600);
    for ordinal in (2500..=5000).map(Ordinal) {
        let kept = a.at_or_below(ordinal).unwrap().ordinal;
        assert!(
            ordinal - kept <= (5000 - ordinal.0) / 2,
            "{kept} for {ordinal}"
        );
    }
}
