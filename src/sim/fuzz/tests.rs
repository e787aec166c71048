//! The targets reach what they are meant to, and pass on random scripts.

use super::*;
use crate::wire::client::ToClient;
use crate::wire::request::Outcome;

fn appended(replies: &[ToClient]) -> usize {
    let is_append = |reply: &&ToClient| {
        matches!(
            reply,
            ToClient::Outcome {
                outcome: Outcome::Appended(_),
                ..
            }
        )
    };
    replies.iter().filter(is_append).count()
}

fn read(replies: &[ToClient]) -> bool {
    replies
        .iter()
        .any(|reply| matches!(reply, ToClient::Records { .. }))
}

#[test]
fn honest_scripts_append_and_read() {
    // Unicast; wait; append three times at node 1; read at node 2.
    let replies = datagram::play(&[0, 2, 0, 7, 3, 1, 7, 2, 90, 2, 4, 2, 0]).replies;
    assert!(appended(&replies) == 3 && read(&replies), "{replies:?}");
    // Append, then read.
    let replies = client::play(&[7, 0, 7, 2, 90, 1, 0, 0, 2, 3, 0, 1, 0]).replies;
    assert!(appended(&replies) == 1 && read(&replies), "{replies:?}");
    let replies = files::play(&[]).replies;
    assert!(appended(&replies) == 1 && read(&replies), "{replies:?}");
    // Seal for side 0; deliver that, the challenge and the answer.
    assert_eq!(sealed::play(&[0, 0, 2, 0, 0, 2, 1, 0, 2, 0, 0]), 1);
}

#[test]
fn random_scripts_cause_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let input: Vec<_> = (0..rng.usize(..200)).map(|_| rng.u8(..)).collect();
        for target in [datagram, client_frame, segment, sealed] {
            target(&input);
        }
    }
}
