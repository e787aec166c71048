use std::time::Duration;

use super::{actions, ms, target};
use crate::client::route::{Action, Machine, Miss};
use crate::client::session::{Atomic, Call, Session, SessionLimits};
use crate::wire::Ordinal;
use crate::wire::client::{Refusal, ToClient, ToNode};
use crate::wire::request::{Ack, Command, Outcome, Request};
use crate::wire::rights::{Denial, Rights};
use crate::{Error, Position, Result};

/// A session, and a node's side of its conversation.
struct Rig {
    session: Session,
    now: Duration,
    window: u32,
    stamp: u64,
    connects: Vec<usize>,
}

impl Rig {
    fn new(nodes: usize) -> Self {
        Self::with(nodes, SessionLimits::default())
    }

    fn with(nodes: usize, limits: SessionLimits) -> Self {
        Self {
            session: Session::new(
                target(nodes),
                SessionLimits {
                    eager_requests: 4,
                    ..limits
                },
                1,
            ),
            now: ms(0),
            window: 64,
            stamp: 7,
            connects: Vec::new(),
        }
    }

    /// Answers hellos and pings, and returns the requests that follow.
    fn sent(&mut self) -> Vec<Request> {
        let mut requests = Vec::new();
        while let Some(action) = self.session.poll(self.now) {
            match action {
                Action::Connect(node) => self.connects.push(node),
                Action::Send(ToNode::Request(request, _)) => requests.push(request),
                Action::Send(_) => {
                    let (stamp, window) = (Ordinal(self.stamp), self.window);
                    self.say(ToClient::Welcome { stamp, window });
                }
                Action::Disconnect => {}
            }
        }
        requests
    }

    fn sent_seqs(&mut self) -> Vec<u64> {
        self.sent().iter().map(|request| request.seq).collect()
    }

    fn say(&mut self, message: ToClient) {
        self.session.handle_message(self.now, message);
    }

    fn outcome(&mut self, seq: u64, outcome: Outcome) {
        let stamp = Ordinal(self.stamp);
        self.say(ToClient::Outcome {
            seq,
            outcome,
            stamp,
        });
    }

    fn refuse(&mut self, cause: Refusal, taken: u64) {
        self.say(ToClient::Refused { cause, taken });
    }

    fn cut(&mut self) {
        let miss = Miss::Unreachable("cut".into());
        self.session.handle_disconnect(self.now, miss);
    }

    fn append(&mut self, ack: Ack) -> Vec<Request> {
        self.session.append(b"x", ack, None);
        self.sent()
    }

    fn conditional(&mut self, tail: u64) {
        self.session.submit(Call::Append {
            records: Atomic::new(["x"]).unwrap(),
            expected: Some(Position(tail)),
            epoch: None,
        });
    }

    fn results(&mut self) -> Vec<Result<u64>> {
        std::iter::from_fn(|| Some(self.session.pop_completion()?.result)).collect()
    }

    fn jump_to_deadline(&mut self) -> Vec<Request> {
        self.now = self.session.deadline().unwrap();
        self.sent()
    }
}

fn terms(request: &Request) -> crate::wire::request::Append {
    match request.command {
        Command::Append(append) => append,
        other => panic!("{other:?} is no append"),
    }
}

#[test]
fn appends_of_one_kind_share_a_request_until_it_is_full() {
    let limits = SessionLimits {
        pack_bytes: 6,
        ..SessionLimits::default()
    };
    let mut rig = Rig::with(1, limits);
    let kinds = [(Ack::Ordered, None); 4].into_iter();
    let tickets: Vec<_> = (kinds.chain([(Ack::Durable, None), (Ack::Ordered, Some(1))]))
        .map(|(ack, epoch)| rig.session.append(b"x", ack, epoch))
        .map(|ticket| (ticket.seq, ticket.index))
        .collect();
    assert_eq!(tickets, [(1, 0), (1, 1), (1, 2), (2, 0), (3, 0), (4, 0)]);
    let counts: Vec<_> = rig.sent().iter().map(|sent| terms(sent).count).collect();
    assert_eq!(counts, [3, 1, 1, 1]);
}

/// Whether a result is a denial, and if so whether the request may have taken effect all the same.
fn denied(result: &Result<u64>) -> Option<bool> {
    match result {
        Err(Error::Denied { .. }) => Some(false),
        Err(Error::OutcomeUnknown { cause }) => {
            matches!(**cause, Error::Denied { .. }).then_some(true)
        }
        _ => None,
    }
}

#[test]
fn a_denied_request_fails_in_its_turn_and_the_connection_goes_on() {
    let mut rig = Rig::new(3);
    rig.append(Ack::Ordered);
    rig.session.submit(Call::Trim(Position(1)));
    assert_eq!(rig.append(Ack::Ordered).len(), 2);
    rig.say(ToClient::Denied(2, Denial::Lacks(Rights::TRIM)));
    rig.outcome(1, Outcome::Appended(Position(0)));
    rig.outcome(3, Outcome::Appended(Position(1)));
    let results = rig.results();
    assert_eq!((&results[0], &results[2]), (&Ok(0), &Ok(1)));
    assert_eq!(denied(&results[1]), Some(false));
    assert_eq!((rig.sent_seqs(), rig.connects), (vec![], vec![0]));
}

#[test]
fn a_revocation_is_not_retried_and_leaves_open_what_any_node_may_have_taken() {
    let mut rig = Rig::new(3);
    rig.append(Ack::Ordered);
    rig.cut();
    assert_eq!(rig.append(Ack::Ordered).len(), 2);
    rig.refuse(Refusal::Denied(Denial::Revoked), 0);
    let results = Vec::from_iter(rig.results().iter().map(denied));
    assert_eq!(results, [Some(true), Some(false)]);
    assert_eq!((rig.sent_seqs(), rig.session.deadline()), (vec![], None));
}

#[test]
fn an_expiry_is_believed_only_once_every_node_says_so() {
    let mut rig = Rig::new(2);
    rig.append(Ack::Ordered);
    rig.refuse(Refusal::Denied(Denial::Expired), 0);
    assert_eq!((rig.results(), rig.sent_seqs()), (vec![], vec![1]));
    rig.refuse(Refusal::Denied(Denial::Expired), 0);
    assert_eq!(denied(&rig.results()[0]), Some(false));
}

#[test]
fn the_window_and_the_byte_bound_hold_requests_back() {
    let limits = SessionLimits {
        pack_bytes: 1,
        flight_bytes: 10,
        ..SessionLimits::default()
    };
    let mut rig = Rig::with(1, limits);
    rig.window = 2;
    for record in [&[0; 20][..], b"x", b"x", b"x"] {
        rig.session.append(record, Ack::Ordered, None);
    }
    assert_eq!(rig.sent_seqs(), [1]);
    rig.outcome(1, Outcome::Appended(Position(0)));
    assert_eq!(rig.sent_seqs(), [2, 3]);
    rig.outcome(2, Outcome::Appended(Position(1)));
    let last = rig.sent()[0];
    assert_eq!((last.seq, last.first_open), (4, 3));
}

#[test]
fn failover_resends_everything_unordered_unchanged() {
    let mut rig = Rig::new(3);
    rig.append(Ack::Durable);
    let second = rig.append(Ack::Ordered)[0];
    rig.say(ToClient::Durable(1));
    assert_eq!(rig.results(), [Ok(0)]);
    rig.cut();
    rig.stamp = 99;
    let again = rig.sent();
    assert_eq!((again[0].seq, terms(&again[0]).ack), (1, Ack::Given));
    assert_eq!(again[1], second);
    assert_ne!(rig.connects[0], rig.connects[1]);
}

#[test]
fn after_a_failover_the_flight_starts_small_and_doubles() {
    let limits = SessionLimits {
        pack_bytes: 1,
        flight_bytes: 64,
        ..SessionLimits::default()
    };
    let mut rig = Rig::with(2, limits);
    assert_eq!((0..15).flat_map(|_| rig.append(Ack::Ordered)).count(), 15);
    rig.cut();
    for flight in [1..2, 2..4, 4..8, 8..16] {
        assert_eq!(rig.sent_seqs(), Vec::from_iter(flight.clone()));
        flight.for_each(|seq| rig.outcome(seq, Outcome::Appended(Position(seq))));
    }
}

#[test]
fn a_durable_answer_waits_for_the_calls_before_it() {
    let mut rig = Rig::new(1);
    rig.append(Ack::Ordered);
    rig.append(Ack::Durable);
    rig.say(ToClient::Durable(2));
    assert_eq!(rig.results(), []);
    rig.outcome(1, Outcome::Appended(Position(5)));
    assert_eq!(rig.results(), [Ok(5), Ok(0)]);
}

#[test]
fn a_timeout_tells_sent_from_unsent_and_keeps_what_was_acknowledged() {
    let mut rig = Rig::new(3);
    rig.window = 2;
    rig.append(Ack::Durable);
    rig.say(ToClient::Durable(1));
    rig.append(Ack::Ordered);
    rig.append(Ack::Ordered);
    while rig.now < ms(30_000) {
        rig.jump_to_deadline();
    }
    assert_eq!(rig.now, ms(30_000));
    let [Ok(_), Err(sent), Err(unsent)] = &rig.results()[..] else {
        panic!("two of three must fail");
    };
    assert!(sent.outcome_unknown());
    assert!(matches!(unsent, Error::Timeout { .. }));
    rig.session.append(b"x", Ack::Ordered, None);
    rig.cut();
    assert_eq!(rig.sent_seqs(), [1, 4]);
}

#[test]
fn patience_doubles_only_after_a_whole_round() {
    let mut rig = Rig::new(2);
    rig.append(Ack::Ordered);
    let mut times = Vec::new();
    for _ in 0..4 {
        rig.jump_to_deadline();
        times.push(rig.now.as_millis());
    }
    assert_eq!(times, [750, 1500, 1505, 3005]);
}

#[test]
fn an_idle_session_has_no_timer_and_refreshes_its_stamp() {
    let mut rig = Rig::new(1);
    rig.append(Ack::Ordered);
    rig.outcome(1, Outcome::Appended(Position(0)));
    assert_eq!(rig.sent(), []);
    assert_eq!(rig.session.deadline(), None);
    (rig.now, rig.stamp) = (ms(60_000), 1000);
    rig.session.append(b"x", Ack::Ordered, None);
    let asked = actions(&mut rig.session, rig.now);
    assert_eq!(asked, [Action::Send(ToNode::Ping)]);
    let (stamp, window) = (Ordinal(rig.stamp), rig.window);
    rig.say(ToClient::Welcome { stamp, window });
    assert_eq!(rig.sent()[0].stamp, Ordinal(1000));
}

#[test]
fn expiry_is_certain_only_for_a_single_copy() {
    let mut rig = Rig::new(3);
    rig.append(Ack::Ordered);
    rig.append(Ack::Ordered);
    rig.refuse(Refusal::Unavailable, 1);
    rig.sent();
    rig.outcome(1, Outcome::Expired);
    rig.outcome(2, Outcome::Expired);
    let expected = [Err(Error::Expired.into_unknown()), Err(Error::Expired)];
    assert_eq!(rig.results(), expected);
}

#[test]
fn full_disks_fail_appends_and_let_a_trim_through() {
    let mut rig = Rig::new(3);
    rig.append(Ack::Ordered);
    rig.session.submit(Call::Trim(Position(3)));
    rig.append(Ack::Ordered);
    rig.refuse(Refusal::DiskFull, 0);
    rig.sent();
    rig.cut();
    rig.sent();
    assert_eq!(rig.results(), []);
    rig.refuse(Refusal::DiskFull, 0);
    rig.sent();
    let resent = rig.jump_to_deadline();
    assert!(matches!(resent[..], [Request { seq: 2, .. }]));
    rig.outcome(2, Outcome::Trimmed(Position(3)));
    let full = Err(Error::DiskFull.into_unknown());
    assert_eq!(rig.results(), [full.clone(), Ok(3), full]);
    assert!(rig.session.has_room());
    assert_eq!((rig.sent(), rig.session.deadline()), (vec![], None));
}

#[test]
fn another_cluster_is_named_after_one_round() {
    let mut rig = Rig::new(2);
    rig.append(Ack::Ordered);
    rig.refuse(Refusal::OtherCluster("other".into()), 0);
    rig.sent();
    rig.refuse(Refusal::OtherCluster("other".into()), 0);
    let error = rig.results().remove(0).unwrap_err();
    assert!(matches!(&error, Error::Mismatch { cause, .. } if cause.contains("\"other\"")));
}

#[test]
fn conditional_appends_chain_while_their_predecessor_is_open() {
    let after = |sent: Vec<Request>| -> Vec<_> {
        let after = |request| terms(request).condition.unwrap().after;
        sent.iter().map(after).collect()
    };
    let mut rig = Rig::new(1);
    rig.window = 2;
    (0..3).for_each(|tail| rig.conditional(tail));
    assert_eq!(after(rig.sent()), [None, Some(1)]);
    rig.outcome(1, Outcome::Appended(Position(0)));
    rig.outcome(2, Outcome::Appended(Position(1)));
    rig.conditional(3);
    assert_eq!(after(rig.sent()), [None, Some(3)]);

    // A known failure starts a new chain, which the old one's other failures leave alone.
    rig.outcome(3, Outcome::Conflict(Position(9)));
    rig.conditional(9);
    rig.outcome(4, Outcome::Conflict(Position(9)));
    rig.conditional(10);
    assert_eq!(after(rig.sent()), [None, Some(5)]);
}
