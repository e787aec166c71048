//! Messages that no peer can mean, each of which would otherwise stop the node that got it.

use super::*;
use crate::membership::Member;
use crate::wire::Ordinal;
use crate::wire::message::{Mark, Promise, Rank};
use crate::wire::{LogId, NodeId, StreamId};

const BALLOT: Ballot = Ballot {
    configuration: 0,
    round: 1,
    node: NodeId(2),
};

fn passes(message: Control) -> bool {
    let member = Member {
        name: "n".into(),
        disseminator: true,
        sequencer: true,
        ..Member::default()
    };
    let membership = Membership::first(vec![member; 3], vec![], 0);
    check_control(message, 0, &membership, &Limits::default()).is_ok()
}

#[test]
fn a_ballot_is_a_members_and_can_be_outbid() {
    let prepare = |ballot| {
        passes(Control::Prepare {
            ballot,
            from: Instance(0),
        })
    };
    assert!(prepare(BALLOT));
    assert!(!prepare(Ballot {
        node: NodeId(3),
        ..BALLOT
    }));
    assert!(!prepare(Ballot {
        round: u64::MAX,
        ..BALLOT
    }));
    assert!(!prepare(Ballot {
        configuration: 1,
        ..BALLOT
    }));
}

#[test]
fn a_slot_lies_near_its_floor() {
    let (ballot, floor, span) = (BALLOT, 1 << 40, 2 * Limits::default().instances);
    for (instance, sound) in [(0, true), (floor + span, true), (floor + (1 << 32), false)] {
        let (instance, floor) = (Instance(instance), Instance(floor));
        let slots = vec![(
            instance,
            Slot {
                rank: Rank::Decided,
                cut: Cut::new(),
            },
        )];
        let page = Promise {
            ballot,
            floor,
            from: Instance(0),
            more: None,
            slots,
        };
        assert_eq!(passes(Control::Promise(page)), sound);
        assert_eq!(
            passes(Control::Accept {
                ballot,
                instance,
                cut: Cut::new(),
                floor
            }),
            sound
        );
    }
}

#[test]
fn counts_leave_room_to_add_to_them() {
    let stream = StreamId(u64::MAX);
    for (count, sound) in [(MAX_COUNT - 1, true), (MAX_COUNT, false), (u64::MAX, false)] {
        let cut = Cut::from_iter([Mark {
            log: LogId(0),
            stream,
            upto: count,
        }]);
        assert_eq!(
            passes(Control::Decided {
                instance: Instance(0),
                cut
            }),
            sound
        );
        assert_eq!(
            passes(Control::Known {
                floor: Instance(count),
                decided: Instance(0),
                led: true
            }),
            sound
        );
        assert_eq!(
            check_data(Data::Advert {
                stream,
                decided: count,
                upto: 1
            })
            .is_ok(),
            sound
        );
        assert_eq!(check_data(Data::Gone { base: count }).is_ok(), sound);
        let hash = Data::Hash {
            ordinal: Ordinal(count),
            hash: u64::MAX,
            is_last_word: false,
        };
        assert_eq!(check_data(hash).is_ok(), sound);
    }
}
