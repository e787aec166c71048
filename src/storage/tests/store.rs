//! The store finds all that it has reported flushed, and nothing that it was not given.

use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::counters::{Counter, Counters};
use crate::storage::checkpoints::COPIES;
use crate::wire::Ordinal;
use crate::wire::tests::seeded;
use crate::wire::{self, BatchId, StreamId, batch};

pub const OWNER: Owner = Owner {
    cluster: 1,
    disk: DiskId(2),
    log: Some(LogId(0)),
};

/// The protocol's part of a checkpoint: where the log starts, and enough to span sectors.
type State = (Keep, Vec<u8>);

pub struct Stored {
    id: BatchId,
    bytes: Bytes,
    pub location: Location,
}

pub struct Recovered {
    pub store: Store,
    keep: Keep,
    pub scanned: Vec<Found>,
    pub counters: Counters,
}

pub fn recover(drive: &Drive) -> Recovered {
    recover_in(drive, GEOMETRY)
}

fn recover_in(drive: &Drive, geometry: Geometry) -> Recovered {
    let opening = Store::open(drive.mount(), OWNER, geometry).unwrap();
    let keep = match opening.state.as_deref().expect("both checkpoints are lost") {
        [] => Keep::default(),
        mut state => wire::take::<State>(&mut state).unwrap().0,
    };
    let (mut scanned, mut counters) = (Vec::new(), Counters::default());
    let mut store = opening
        .scan(&mut counters, |frame| scanned.push(frame))
        .unwrap();
    store.end_scan();
    store.set_recycling(true);
    Recovered {
        store,
        keep,
        scanned,
        counters,
    }
}

/// A store with a record of what it was given. Batches are ordered as they came.
pub struct Run {
    pub drive: Drive,
    geometry: Geometry,
    format: Format,
    pub store: Store,
    pub batches: Vec<Stored>,
    keep: Keep,
    /// How many batches the last checkpoint that was begun has, and the last complete one.
    begun: Ordinal,
    checkpointed: Ordinal,
    /// A power cut has taken a frame, and spared a later one of the same write.
    has_old_hole: bool,
    pub counters: Counters,
    pub rng: Rng,
}

impl Run {
    /// An empty log whose files have their full size.
    pub fn new(format: Format, seed: u64) -> Self {
        let mut run = Self::on(&Image::new(OWNER), GEOMETRY, format, seed);
        (run.store).has_room(GEOMETRY.segment_bytes as usize, Need::Records);
        run.settle();
        run
    }

    /// A log that has just been started.
    pub fn on(image: &Image, geometry: Geometry, format: Format, seed: u64) -> Self {
        let drive = image.power_on();
        let Recovered {
            store,
            keep,
            counters,
            ..
        } = recover_in(&drive, geometry);
        let (batches, rng) = (Vec::new(), Rng::with_seed(seed));
        let mut run = Self {
            drive,
            geometry,
            format,
            store,
            batches,
            keep,
            begun: Ordinal(0),
            checkpointed: Ordinal(0),
            has_old_hole: false,
            counters,
            rng,
        };
        run.start();
        run
    }

    fn start(&mut self) {
        self.drive.start_in(self.format);
        self.store.use_format(self.format);
    }

    /// Goes over to format 2, whatever is queued or under way.
    pub fn switch(&mut self) {
        self.format = Format::Two;
        self.store.use_format(self.format);
    }

    /// Queues a batch of records, if there is room.
    pub fn append(&mut self, len: usize) {
        self.append_as(Need::Records, len);
    }

    /// Lets the files grow for a batch of records, and flushes it.
    pub fn append_when_there_is_room(&mut self, len: usize) {
        let before = self.batches.len();
        (self.store).has_room(batch::HEADER_BYTES + len, Need::Records);
        self.settle();
        self.append(len);
        self.settle();
        assert!(self.batches.len() > before, "the files have not grown");
    }

    pub fn append_as(&mut self, need: Need, len: usize) {
        let id = BatchId {
            stream: StreamId(self.rng.u64(..)),
            seq: 1,
        };
        let mut bytes = vec![0; batch::HEADER_BYTES + len];
        self.rng.fill(&mut bytes);
        batch::seal(&mut bytes, id);
        if self.store.has_room(bytes.len(), need) {
            let bytes = Bytes::from(bytes);
            let location = self.store.append(bytes.clone(), 0);
            self.batches.push(Stored {
                id,
                bytes,
                location,
            });
        }
    }

    /// Orders every batch, and begins a checkpoint that keeps at most the last few.
    pub fn checkpoint(&mut self, kept: usize) {
        for (ordinal, stored) in Ordinal(0)
            .onward()
            .zip(&self.batches)
            .skip(self.store.ordered().0 as usize)
        {
            if !self.store.is_writable(ordinal) {
                return;
            }
            let (location, low) = (Some(stored.location), stored.location.place.generation);
            self.store.set_entry(
                ordinal,
                &Entry {
                    batch: stored.id,
                    location,
                    low,
                    applied: None,
                },
            );
        }
        if self.store.is_checkpointing() {
            return;
        }
        let first = self.batches.len().saturating_sub(kept);
        if Ordinal(first as u64) > self.keep.ordinal {
            let generation = self.batches[first].location.place.generation;
            self.keep = Keep {
                base: 0,
                ordinal: Ordinal(first as u64),
                generation,
            };
        }
        self.begun = self.store.ordered();
        let state: State = (self.keep, vec![self.rng.u8(..); 1200]);
        self.store.checkpoint(self.keep, &state);
    }

    pub fn poll(&mut self) {
        self.store.reap_flush().unwrap();
        if self.store.poll(&mut self.counters).unwrap() {
            self.checkpointed = self.begun;
        }
    }

    pub fn settle(&mut self) {
        self.poll();
        while self.drive.complete_one(&mut self.rng) {
            self.poll();
        }
    }

    pub fn check(&self, drive: &Drive) -> Recovered {
        let mut found = recover_in(drive, self.geometry);
        let ordered = found.store.ordered();
        assert!(
            ordered >= self.checkpointed,
            "a complete checkpoint is lost"
        );
        let mut scanned = found
            .scanned
            .iter()
            .map(|frame| (frame.batch, frame.location))
            .peekable();
        for (ordinal, stored) in Ordinal(0)
            .onward()
            .zip(&self.batches)
            .skip(found.keep.ordinal.0 as usize)
        {
            if ordinal < ordered {
                let entry = found
                    .store
                    .entry(ordinal)
                    .map(|entry| (entry.batch, entry.location));
                assert_eq!(entry, Read::Good((stored.id, Some(stored.location))));
            } else if scanned.next_if_eq(&(stored.id, stored.location)).is_none() {
                assert!(
                    !self.store.is_flushed(stored.location),
                    "batch {ordinal} is lost"
                );
                continue;
            }
            assert!(
                found.store.read(stored.id, stored.location) == Read::Good(stored.bytes.clone())
            );
        }
        assert_eq!(scanned.next(), None, "a frame that was never written there");
        found
    }

    pub fn restart(&mut self) {
        self.drive = self.drive.cut_power(&mut self.rng).power_on();
        let Recovered {
            store,
            keep,
            scanned,
            ..
        } = self.check(&self.drive);
        let mut unordered = self.batches.split_off(store.ordered().0 as usize);
        let survived = |stored: &Stored| scanned.iter().any(|frame| frame.batch == stored.id);
        self.has_old_hole |= !unordered.iter().is_sorted_by_key(|it| !survived(it));
        unordered.retain(survived);
        self.batches.append(&mut unordered);
        (self.checkpointed, self.keep, self.store) = (store.ordered(), keep, store);
        self.start();
    }

    /// Batches of these lengths, each flushed before the next, and no checkpoint of them.
    pub fn with_batches(format: Format, lens: &[usize]) -> Self {
        let mut run = Self::new(format, 0);
        for len in lens {
            run.append(*len);
            run.settle();
        }
        run
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn a_power_cut_at_any_write_loses_nothing_that_was_flushed(
        seed: u64,
        // The step at which format 2 begins: at once, in the middle, or never.
        switch_at in prop_oneof![1 => Just(0), 2 => 0..100usize, 1 => Just(usize::MAX)],
        steps in vec((0..30, vec(0..970usize, 1..5)), 150),
    ) {
        let mut run = Run::new(Format::One, seed);
        for (index, (step, lens)) in steps.into_iter().enumerate() {
            if index == switch_at {
                run.switch();
            }
            match step {
                0 => run.restart(),
                1..5 => run.checkpoint(4 * lens.len()),
                5..15 => lens.into_iter().for_each(|len| run.append(len)),
                _ => {}
            }
            run.poll();
            for image in run.drive.power_cuts(&mut run.rng) {
                let found = run.check(&image.power_on());
                // Frames written after a restart make the holes of the cut before look flushed.
                prop_assert!(run.has_old_hole || found.counters.get(Counter::Damage) == 0);
                let mut findings = image.verify(OWNER);
                findings.retain(|it| !(run.has_old_hole && it.contains("among the batches")));
                let is_copy = |finding: &String| finding.contains(".checkpoint");
                prop_assert!(findings.len() <= 1 && findings.iter().all(is_copy), "{findings:?}");
            }
            run.drive.complete_one(&mut run.rng);
            run.poll();
        }
    }

    #[test]
    fn a_hole_costs_only_its_own_frame(
        (format, lens) in prop_oneof![
            (Just(Format::One), vec(0..970usize, 2..8)),
            (Just(Format::Two), vec(0..970usize, 2..5)),
        ],
    ) {
        let run = Run::with_batches(format, &lens);
        for (index, harmed) in run.batches.iter().enumerate() {
            let start = harmed.location.place.offset as usize;
            let len = frame::HEADER_BYTES + harmed.bytes.len();
            for at in (0..53).chain([len / 2, len - 1]) {
                let mut image = run.drive.flushed.clone();
                image.file(FileId::Segment(1))[start + at] ^= 1 << (at % 8);
                let mut found = recover(&image.power_on());
                let others = run.batches.iter().map(|stored| stored.id).filter(|id| *id != harmed.id);
                prop_assert!(found.scanned.iter().map(|frame| frame.batch).eq(others));
                prop_assert!(!matches!(found.store.read(harmed.id, harmed.location), Read::Good(_)));
                // Only a later frame can prove that it had been flushed.
                let is_last = index == lens.len() - 1;
                prop_assert_eq!(found.counters.get(Counter::Damage), u64::from(!is_last));
            }
        }
    }
}

#[test]
fn the_stale_frames_of_a_recycled_segment_fail() {
    let mut run = Run::with_batches(Format::One, &[100; 20]);
    run.checkpoint(1);
    run.settle();
    while run.counters.get(Counter::SegmentsRecycled) == 0 {
        assert!(run.batches.len() < 100, "no segment was recycled");
        run.append(100);
        run.settle();
    }
    let spare = FileId::Segment(u64::from(run.store.generation()) + 1);
    let (stale, mut image) = (&run.batches[0], run.drive.flushed.clone());
    assert!(image.file(spare)[frame::HEADER_BYTES..].starts_with(&stale.bytes));

    let mut found = run.check(&image.power_on());
    let mut location = stale.location;
    location.place.generation = run.store.generation() + 1;
    assert_eq!(found.store.read(stale.id, location), Read::Bad);
    assert_eq!(found.counters.get(Counter::TornTails), 0);
}

#[test]
fn either_copy_of_the_checkpoint_is_enough() {
    let mut run = Run::with_batches(Format::One, &[100; 40]);
    run.checkpoint(10);
    run.settle();
    assert_eq!(run.checkpointed, Ordinal(40));
    let harms: [fn(&mut Vec<u8>); 3] =
        [|file| file[700] ^= 1, |file| file.truncate(700), Vec::clear];
    for (copy, harm) in COPIES
        .into_iter()
        .flat_map(|copy| harms.map(|harm| (copy, harm)))
    {
        let mut image = run.drive.flushed.clone();
        harm(image.file(copy));
        assert!(
            run.check(&image.power_on()).store.has_changed(),
            "the copy must be made anew"
        );
        assert_eq!(
            image.verify(OWNER),
            [format!("{copy} is damaged or missing")]
        );
    }
}

#[test]
fn without_a_checkpoint_every_frame_is_still_found() {
    let mut run = Run::with_batches(Format::One, &[100; 40]);
    run.checkpoint(40);
    run.settle();
    let mut image = run.drive.flushed.clone();
    image.0.retain(|file, _| !COPIES.contains(file));
    let opening = Store::open(image.power_on().mount(), OWNER, GEOMETRY).unwrap();
    assert!(opening.state.is_none());
    let mut found = Vec::new();
    opening
        .scan(&mut Counters::default(), |frame| found.push(frame.batch))
        .unwrap();
    assert!(run.batches.iter().map(|stored| stored.id).eq(found));
}

#[test]
fn names_and_frames_with_numbers_out_of_range_are_passed_over() {
    let run = Run::with_batches(Format::One, &[100]);
    let mut image = run.drive.flushed.clone();
    for kind in [FileId::Segment, FileId::Index, FileId::Base] {
        image
            .0
            .extend([u64::MAX - 1, u64::MAX].map(|number| (kind(number), Vec::new())));
    }
    for (offset, seq, decided) in [(512, 0, 0), (1024, u64::MAX, 0), (1536, 1, u64::MAX)] {
        let mut bytes = [0; batch::HEADER_BYTES];
        batch::seal(
            &mut bytes,
            BatchId {
                stream: StreamId(1),
                seq,
            },
        );
        let header = frame::header(
            Format::One,
            OWNER,
            frame::Place {
                generation: 1,
                offset,
            },
            0,
            decided,
            &bytes,
        );
        let frame = [&header[..], &bytes].concat();
        image.file(FileId::Segment(1))[offset as usize..][..frame.len()].copy_from_slice(&frame);
    }
    assert_eq!(run.check(&image.power_on()).scanned.len(), 1);
}

#[test]
fn verify_takes_any_number_of_missing_index_files_in_one_step() {
    let mut run = Run::new(Format::One, 0);
    run.store.skip_to(Ordinal(1 << 50));
    run.store.checkpoint(Keep::default(), &());
    run.settle();
    let findings = run.drive.flushed.verify(OWNER);
    let last = format!(" to {}", (1u64 << 50) - 1);
    assert!(
        findings.len() < 8 && findings.last().unwrap().ends_with(&last),
        "{findings:?}"
    );
}
