//! A young log takes space as it grows, and survives a power cut or a full disk at every size.

use super::store::{OWNER, Run};
use super::*;
use crate::counters::Counters;
use crate::storage::checkpoints::COPIES;
use crate::wire::{Ordinal, batch};

const GROWING: Geometry = Geometry {
    segment_bytes: 256 << 10,
    first_segment_bytes: 16 << 10,
    index_pages: 16,
    checkpoint_bytes: 128 << 10,
    ..GEOMETRY
};
const FIRST: FileId = FileId::Segment(1);
const SPARE: FileId = FileId::Segment(2);
/// With small batches, the log needs a spare after half as many.
const FRAMES_PER_SEGMENT: usize = 128;
const SMALL: usize = batch::HEADER_BYTES + 100;

fn new_log(geometry: Geometry, format: Format) -> Run {
    let image = Image::initial(OWNER, &geometry, format);
    let mut run = Run::on(&image, geometry, format, 0);
    run.settle();
    run
}

fn with_batches(geometry: Geometry, count: usize) -> Run {
    let mut run = new_log(geometry, Format::Two);
    for _ in 0..count {
        run.append_when_there_is_room(100);
    }
    run.checkpoint(usize::MAX);
    run.settle();
    run
}

fn len(run: &Run, file: FileId) -> u64 {
    run.drive.flushed.0.get(&file).map_or(0, Vec::len) as u64
}

fn total_len(run: &Run) -> usize {
    run.drive.flushed.0.values().map(Vec::len).sum()
}

fn findings(image: &Image) -> Vec<String> {
    verify(&mut *image.power_on().mount(), OWNER, &GROWING).unwrap()
}

#[test]
fn an_empty_log_has_only_checkpoints_and_one_record_takes_under_a_mebibyte() {
    let empty = new_log(Geometry::default(), Format::Two);
    assert!(empty.drive.flushed.0.keys().eq(&COPIES));
    assert!(empty.store.is_idle());
    assert_eq!(empty.store.awaited(), [None; 3]);
    assert_eq!(empty.store.disk_bytes(), 0);

    let run = with_batches(Geometry::default(), 1);
    assert!(total_len(&run) <= 1 << 20, "{}", total_len(&run));
    assert_eq!(run.store.disk_bytes(), len(&run, FIRST));
}

#[test]
fn format_1_takes_all_its_space_at_once() {
    let run = new_log(GROWING, Format::One);
    let each = GROWING.segment_bytes + GROWING.index_file_bytes() + GROWING.checkpoint_bytes;
    assert_eq!(total_len(&run) as u64, 2 * each);
}

#[test]
fn files_grow_before_a_steady_writer_needs_them() {
    let (mut run, mut sizes) = (with_batches(GROWING, 1), Vec::new());
    for count in 2..2 * FRAMES_PER_SEGMENT {
        run.append(100);
        assert_eq!(run.batches.len(), count, "a batch had to wait");
        run.checkpoint(usize::MAX);
        run.settle();
        sizes.push(len(&run, FIRST) >> 10);
        assert_eq!(len(&run, SPARE) > 0, count > FRAMES_PER_SEGMENT / 2);
        let least = GROWING.checkpoint_size_for(len(&run, FIRST));
        assert!(COPIES.iter().all(|copy| len(&run, *copy) >= least));
    }
    sizes.dedup();
    assert_eq!(sizes, [16, 32, 64, 128, 256]);
    assert_eq!(len(&run, FileId::Index(1)), GROWING.index_file_bytes());
}

#[test]
fn a_first_batch_of_any_size_gets_room() {
    for bytes in [1, 13 << 10, 100 << 10, 250 << 10] {
        let mut run = new_log(GROWING, Format::Two);
        run.append_when_there_is_room(bytes);
        assert_eq!(run.check(&run.drive.flushed.power_on()).scanned.len(), 1);
    }
}

#[test]
fn a_power_cut_at_any_step_of_growth_loses_nothing() {
    let mut run = new_log(GROWING, Format::Two);
    while run.store.generation() == 1 {
        match run.rng.u8(..40) {
            0 => run.restart(),
            1..4 => run.checkpoint(usize::MAX),
            _ => run.append(100),
        }
        run.poll();
        for image in run.drive.power_cuts(&mut run.rng) {
            run.check(&image.power_on());
        }
        for _ in 0..run.rng.u8(1..4) {
            run.drive.complete_one(&mut run.rng);
            run.poll();
        }
    }
}

#[test]
fn an_allocation_that_was_cut_off_is_done_again() {
    let mut image = with_batches(GROWING, 4).drive.flushed;
    image.file(FIRST).resize(21 << 10, 0);
    let mut run = Run::on(&image, GROWING, Format::Two, 0);
    run.append_when_there_is_room(100);
    assert_eq!(len(&run, FIRST), 32 << 10);
}

#[test]
fn a_full_disk_at_any_size_still_takes_commands_trims_and_checkpoints() {
    for (count, restarts) in [1, 5, 9, 17, 33]
        .into_iter()
        .flat_map(|n| [(n, false), (n, true)])
    {
        let mut run = with_batches(GROWING, count);
        run.drive.space.set(0);
        while run.store.has_room(SMALL, Need::Records) {
            run.append(100);
            run.checkpoint(usize::MAX);
            run.settle();
        }
        if restarts {
            run.restart();
            run.drive.space.set(0);
        }
        run.settle();
        assert!(run.store.is_full() && !run.store.is_idle());
        for need in [Need::Commands, Need::Trim] {
            let before = run.batches.len();
            while run.store.has_room(SMALL, need) {
                run.append_as(need, 100);
            }
            assert!(run.batches.len() > before, "no room for {need:?}");
            run.checkpoint(usize::MAX);
            run.settle();
            let found = run.check(&run.drive.flushed.power_on());
            assert_eq!(found.store.ordered().0, run.batches.len() as u64);
        }
        run.drive.space.set(AMPLE);
        run.store.retry_space();
        run.append_when_there_is_room(100);
        assert!(!run.store.is_full());
    }
}

#[test]
fn an_empty_log_finds_the_disk_full_only_when_it_is_asked_for_room() {
    let mut run = new_log(GROWING, Format::Two);
    run.drive.space.set(0);
    run.checkpoint(0);
    run.settle();
    assert!(run.store.is_idle() && !run.store.is_full());
    assert!(!run.store.has_room(SMALL, Need::Records) && !run.store.is_idle());
    run.settle();
    assert!(run.store.is_full());
}

#[test]
fn an_unchanged_log_of_any_size_starts_without_an_operation() {
    for count in [0, 1, 20, FRAMES_PER_SEGMENT + 1] {
        let mut run = with_batches(GROWING, count);
        run.restart();
        run.poll();
        assert!(run.drive.directory.borrow().submitted.is_empty());
        assert!(run.store.is_idle());
        assert_eq!(run.store.has_room(SMALL, Need::Records), count > 0);
    }
}

#[test]
fn a_directory_without_files_becomes_a_log() {
    let mut drive = Image(BTreeMap::new()).power_on();
    let opening = Store::open(drive.mount(), OWNER, GROWING).unwrap();
    assert!(opening.state.is_none() && opening.is_blank());
    let (mut counters, mut rng) = (Counters::default(), Rng::with_seed(0));
    let mut store = opening.scan(&mut counters, drop).unwrap();
    store.use_format(Format::Two);
    let mut operations = 0;
    while !store.has_room(SMALL, Need::Records) {
        store.poll(&mut counters).unwrap();
        operations += usize::from(drive.complete_one(&mut rng));
    }
    assert_eq!(operations, 2, "the index and the segment");
    store.checkpoint(Keep::default(), &());
    while !store.is_idle() {
        drive.complete_one(&mut rng);
        store.poll(&mut counters).unwrap();
    }
    assert_eq!(findings(&drive.flushed), [""; 0]);
}

#[test]
fn a_young_file_that_is_cut_short_is_damaged() {
    // The checkpoint carries no page of this index, so its file has the only copy.
    let run = with_batches(GROWING, 10);
    assert_eq!(findings(&run.drive.flushed), [""; 0]);
    for (file, len) in [(FIRST, 16 << 10), (FileId::Index(0), 0)] {
        let mut image = run.drive.flushed.clone();
        image.file(file).truncate(len);
        let findings = findings(&image);
        assert!(findings[0].starts_with(&format!("{file} is damaged")));
    }
}

#[test]
fn a_young_segment_is_scanned_again_after_a_read_error_and_keeps_its_reserve() {
    let mut run = new_log(GROWING, Format::Two);
    (0..10).for_each(|_| run.append_when_there_is_room(100));
    let drive = run.drive.flushed.power_on();
    let segment = drive.directory.borrow().files[&FIRST].clone();
    segment.borrow_mut().bad_blocks.insert(4);
    let opening = Store::open(drive.mount(), OWNER, GROWING).unwrap();
    let mut store = opening.scan(&mut Counters::default(), drop).unwrap();
    store.use_format(Format::Two);
    store.retry_scan(|_| panic!("the block is still bad"));
    assert!(!store.is_scanned() && !store.has_room(SMALL, Need::Trim));

    segment.borrow_mut().bad_blocks.clear();
    let mut frames = 0;
    store.retry_scan(|_| frames += 1);
    assert!(store.is_scanned() && store.has_room(SMALL, Need::Trim));
    assert_eq!((frames, store.generation()), (10, 1));
    assert!(!store.has_room(len(&run, FIRST) as usize, Need::Trim));
}

#[test]
fn a_store_is_idle_only_with_nothing_unsaved_and_works_on_after_shedding_memory() {
    let mut run = with_batches(GROWING, 1);
    assert!(run.store.is_idle());
    run.store.shed_memory();
    assert_eq!(run.store.cached_pages(), 0);
    assert!(matches!(run.store.entry(Ordinal(0)), Read::Good(_)));

    let changes: [fn(&mut Run); 3] = [
        |run| run.append(100),
        |run| run.checkpoint(usize::MAX),
        |run| run.store.save_base(1, "base".into()),
    ];
    for change in changes {
        change(&mut run);
        run.store.shed_memory();
        assert!(!run.store.is_idle());
        run.settle();
        assert!(run.store.is_idle());
    }
    run.check(&run.drive.flushed.power_on());
}
