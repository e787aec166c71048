//! Two copies of a log are compared by what they hold, wherever and in whichever format.

use super::*;
use crate::counters::Counters;
use crate::wire::Ordinal;
use crate::wire::message::Applied;
use crate::wire::{BatchId, Position, StreamId, batch};

/// Enough to fill more than a page of the index.
const BATCHES: u64 = 70;

/// A batch as one node has it. Each has added two records.
struct Held {
    id: BatchId,
    filler: u8,
    delivered: u64,
}

/// A log with the batches below `end`, trimmed up to `first`, and checkpointed after every batch.
fn log(
    format: Format,
    Range { start: first, end }: Range<u64>,
    change: impl Fn(u64, &mut Held),
) -> (Image, Owner) {
    let owner = Owner {
        disk: DiskId(end),
        ..store::OWNER
    };
    let (mut drive, mut rng) = (Image::new(owner).power_on(), Rng::with_seed(0));
    let opening = Store::open(drive.mount(), owner, GEOMETRY).unwrap();
    let mut store = opening.scan(&mut Counters::default(), drop).unwrap();
    store.use_format(format);
    store.end_scan();
    let mut settle = |store: &mut Store| loop {
        store.reap_flush().unwrap();
        store.poll(&mut Counters::default()).unwrap();
        if !drive.complete_one(&mut rng) {
            break;
        }
    };
    store.has_room(100, Need::Records);
    settle(&mut store);
    for ordinal in 0..end {
        let (stream, seq) = (StreamId(1), ordinal + 1);
        let mut held = Held {
            id: BatchId { stream, seq },
            filler: 0,
            delivered: 1,
        };
        change(ordinal, &mut held);
        let mut bytes = vec![held.filler; 100];
        batch::seal(&mut bytes, held.id);
        let entry = Entry {
            batch: held.id,
            location: Some(store.append(bytes.into(), 0)),
            low: 0,
            applied: Some(Applied {
                first: Position(2 * ordinal),
                count: 2,
                delivered: held.delivered,
                bytes_before: 0,
            }),
        };
        let ordinal = Ordinal(ordinal);
        assert!(store.is_writable(ordinal));
        store.set_entry(ordinal, &entry);
        let keep = Keep {
            ordinal: Ordinal(first).min(ordinal),
            ..Keep::default()
        };
        store.checkpoint(keep, &());
        settle(&mut store);
    }
    (drive.flushed, owner)
}

fn unchanged(format: Format, ordinals: Range<u64>) -> (Image, Owner) {
    log(format, ordinals, |_, _| {})
}

fn verdict(one: &(Image, Owner), other: &(Image, Owner)) -> Verdict {
    let [mut first, mut second] = [one, other].map(|(image, _)| image.power_on().mount());
    compare([(&mut *first, one.1), (&mut *second, other.1)], &GEOMETRY).unwrap()
}

#[test]
fn copies_in_different_formats_agree_over_what_both_keep() {
    let old = unchanged(Format::One, 0..BATCHES);
    let mut new = unchanged(Format::Two, 5..BATCHES - 2);
    let agree = |unchecked| Verdict::Agree {
        positions: Position(10)..Position(2 * (BATCHES - 2)),
        unchecked,
    };
    assert_eq!(verdict(&old, &new), agree(0));
    // The checkpoint carries the last page.
    new.0.file(FileId::Index(1)).fill(0);
    assert_eq!(verdict(&new, &old), agree(0));
    new.0.file(FileId::Segment(3))[100] ^= 1;
    assert_eq!(verdict(&old, &new), agree(1), "damage is no difference");

    let behind = unchanged(Format::Two, 0..5);
    assert_eq!(verdict(&new, &behind), Verdict::NothingInCommon);
}

#[test]
fn another_batch_other_bytes_or_another_outcome_is_a_difference() {
    let original = unchanged(Format::Two, 0..BATCHES);
    let changes: [fn(&mut Held); 3] = [
        |held| held.id.stream = StreamId(2),
        |held| held.filler = 1,
        |held| held.delivered = 2,
    ];
    for (change, from) in changes.into_iter().zip([0, 30, BATCHES - 1]) {
        let other = log(Format::Two, 0..BATCHES + 1, |ordinal, held| {
            if ordinal >= from {
                change(held);
            }
        });
        let position = Position(2 * from);
        assert_eq!(verdict(&original, &other), Verdict::Differ { position });
    }
}
