//! The counts of the paper's section 5, at a small size.

use super::*;

fn messages(census: &Census) -> [f64; 4] {
    ["disseminator", "leader", "sequencer", "learner"].map(|role| census.roles[role].messages)
}

#[test]
fn section_5_1_messages_of_batches_made_in_turn() {
    let (m, s) = (5.0, 3.0);
    let census = Census::take(5, 3, 1024, 20, true).unwrap();
    // With an instance for each batch. A disseminator handles each batch, votes for it and hears
    // its decision, acks the others' batches and hears the acks of its own, and serves one client.
    let expected = [
        3.0 * m + 2.0 * (m - 1.0) + 2.0,
        m * (m + s + 1.0),
        m * (m + 3.0),
        2.0 * m,
    ];
    for (counted, expected) in messages(&census).into_iter().zip(expected) {
        // Heartbeats and probes come on top, and a vote is left out if the decision comes first.
        assert!(
            (0.9..1.15).contains(&(counted / expected)),
            "{counted} for {expected}: {census:?}"
        );
    }
    assert_eq!(census.instances, m);
}

#[test]
fn section_5_1_the_leaders_messages_grow_no_faster_than_the_disseminators() {
    let [small, large] = [5, 20].map(|m| messages(&Census::take(m, 3, 1024, 10, false).unwrap()));
    assert!(large[1] < 4.0 * small[1], "{small:?} {large:?}");
    assert!(large[0] < 1.5 * (3.0 * 20.0 + 4.0), "{large:?}");
}

#[test]
fn sections_5_3_and_5_4_message_delays() {
    let census = Census::take(5, 3, 1024, 1, false).unwrap();
    assert_eq!((census.delays["durable"], census.delays["ordered"]), (4, 7));
}
