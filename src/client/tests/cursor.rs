use super::{actions, batch, ms, records, target};
use crate::client::cursor::{Cursor, CursorLimits};
use crate::client::route::{Action, Machine};
use crate::wire::client::{ReadEnd, ToClient, ToNode};
use crate::{Error, Position};

fn started(nodes: usize, from: Option<u64>, limits: CursorLimits) -> Cursor {
    let mut cursor = Cursor::new(target(nodes), from.map(Position), limits, 1);
    assert_eq!(take(&mut cursor), []);
    assert_eq!(asks(&mut cursor, 0), [from.unwrap_or(0)]);
    cursor
}

fn asks(cursor: &mut Cursor, millis: u64) -> Vec<u64> {
    let read = |action| match action {
        Action::Send(ToNode::Read(from)) => Some(from.0),
        _ => None,
    };
    let actions = actions(cursor, ms(millis));
    actions.into_iter().filter_map(read).collect()
}

fn take(cursor: &mut Cursor) -> Vec<(u64, char)> {
    let records = std::iter::from_fn(|| cursor.pop().unwrap()).flatten();
    (records.map(|record| (record.position().0, record[0].into()))).collect()
}

fn end(cursor: &mut Cursor, millis: u64, end: ReadEnd) {
    cursor.handle_message(ms(millis), ToClient::ReadEnd(end));
}

#[test]
fn records_before_the_position_and_of_undelivered_requests_are_skipped() {
    let mut cursor = started(1, Some(12), CursorLimits::default());
    let batch = batch(&[&["a"], &["x", "y"], &["b", "c"], &[], &["d"]]);
    cursor.handle_message(ms(0), records(10, 0b11101, batch));
    assert_eq!(take(&mut cursor), [(12, 'c'), (13, 'd')]);
}

#[test]
fn a_gap_or_a_bad_checksum_sends_the_reader_to_another_node() {
    let mut cursor = started(3, Some(0), CursorLimits::default());
    cursor.handle_message(ms(0), records(0, 1, batch(&[&["a"]])));
    cursor.handle_message(ms(0), records(2, 1, batch(&[&["c"]])));
    assert_eq!(asks(&mut cursor, 0), [1]);
    let mut rotten = batch(&[&["b"]]).to_vec();
    *rotten.last_mut().unwrap() ^= 1;
    cursor.handle_message(ms(0), records(1, 1, rotten.into()));
    assert_eq!(asks(&mut cursor, 0), [1]);
    assert_eq!(take(&mut cursor), [(0, 'a')]);
}

#[test]
fn a_full_buffer_stops_the_asking_and_the_timers() {
    let limits = CursorLimits {
        buffer_bytes: 10,
        ..CursorLimits::default()
    };
    let mut cursor = started(1, Some(0), limits);
    cursor.handle_message(ms(0), records(0, 1, batch(&[&["a"]])));
    end(&mut cursor, 0, ReadEnd::More(Position(1)));
    assert_eq!((asks(&mut cursor, 0), cursor.deadline()), (vec![], None));
    assert_eq!(take(&mut cursor), [(0, 'a')]);
    assert_eq!(asks(&mut cursor, 99_000), [1]);
}

#[test]
fn waiting_at_the_tail_is_no_timeout_but_silence_is() {
    let mut cursor = started(3, Some(5), CursorLimits::default());
    for now in (500..=60_000).step_by(500) {
        end(&mut cursor, now, ReadEnd::More(Position(5)));
        assert_eq!(asks(&mut cursor, now), [5]);
    }
    assert_eq!(cursor.deadline(), Some(ms(61_500)));
    let mut now = 0;
    while let Some(deadline) = cursor.deadline() {
        now = deadline.as_millis() as u64;
        asks(&mut cursor, now);
    }
    assert_eq!(now, 90_000);
    assert!(matches!(cursor.pop(), Err(Error::Timeout { .. })));
}

#[test]
fn a_trim_is_an_error_except_before_the_first_record_from_the_start() {
    let mut cursor = started(1, None, CursorLimits::default());
    end(&mut cursor, 0, ReadEnd::Trimmed(Position(4)));
    assert_eq!(asks(&mut cursor, 0), [4]);
    end(&mut cursor, 0, ReadEnd::Trimmed(Position(6)));
    assert_eq!(asks(&mut cursor, 0), [6]);
    cursor.handle_message(ms(0), records(5, 1, batch(&[&["a", "b"]])));
    let first = Position(9);
    end(&mut cursor, 0, ReadEnd::Trimmed(first));
    assert_eq!(cursor.pop().unwrap().unwrap().count(), 1);
    assert_eq!(cursor.pop().unwrap_err(), Error::Trimmed { first });
    assert_eq!(cursor.position(), Some(Position(7)));
}

#[test]
fn damage_is_reported_once_every_node_has_it() {
    let (from, to) = (Position(3), Position(8));
    let mut cursor = started(2, Some(3), CursorLimits::default());
    end(&mut cursor, 0, ReadEnd::Damaged(from, to));
    assert_eq!(asks(&mut cursor, 0), [3]);
    end(&mut cursor, 0, ReadEnd::Damaged(from, to));
    assert_eq!(cursor.pop().unwrap_err(), Error::Damaged { from, to });
}
