//! The journal forgets nothing that it has reported flushed, or else says that it may have.

use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::storage::journal::Replay;
use crate::wire::tests::seeded;

const OWNER: Owner = Owner {
    cluster: 1,
    disk: DiskId(2),
    log: None,
};
const PAGE: usize = 4096;
/// A snapshot is the last so many records.
const KEPT: usize = 3;

/// Its place in the history, and random bytes.
type Record = (usize, Vec<u8>);

fn open(drive: &Drive) -> (Journal<Record>, Replay<Record>) {
    // The journal is the same in both formats, and survives ruined sectors.
    drive.start_in(Format::Two);
    Journal::open(drive.mount(), OWNER, GEOMETRY).unwrap()
}

fn replay(image: &Image) -> Replay<Record> {
    open(&image.power_on()).1
}

struct Run {
    drive: Drive,
    journal: Journal<Record>,
    history: Vec<Record>,
    /// Each ticket with the length of the history then, and the most that was reported flushed.
    tickets: Vec<(u64, usize)>,
    answered: usize,
    rng: Rng,
}

impl Run {
    fn new(seed: u64) -> Self {
        let drive = Image::new(OWNER).power_on();
        let (journal, rng) = (open(&drive).0, Rng::with_seed(seed));
        Self {
            drive,
            journal,
            history: Vec::new(),
            tickets: Vec::new(),
            answered: 0,
            rng,
        }
    }

    fn commit(&mut self, len: usize) {
        let record = (
            self.history.len(),
            (0..len).map(|_| self.rng.u8(..)).collect(),
        );
        self.journal.append(&record);
        self.history.push(record);
        self.tickets
            .push((self.journal.commit(), self.history.len()));
    }

    fn poll(&mut self) {
        self.journal.reap().unwrap();
        let flushed = self
            .tickets
            .iter()
            .rfind(|(ticket, _)| self.journal.is_flushed(*ticket));
        self.answered = flushed.map_or(self.answered, |(_, len)| *len);
        let snapshot = &self.history[self.history.len().saturating_sub(KEPT)..];
        self.journal.flush(|| snapshot.iter().cloned());
    }

    fn flush(&mut self, len: usize) {
        self.commit(len);
        self.poll();
        while self.drive.complete_one(&mut self.rng) {
            self.poll();
        }
        assert_eq!(self.answered, self.history.len());
    }

    /// Checks what a restart finds, and tells how much of the history that is.
    fn check(&self, records: &[Record]) -> usize {
        let end = records.last().map_or(0, |(last, _)| last + 1);
        assert!(
            end >= self.answered,
            "{end} of {} answered records",
            self.answered
        );
        assert!(records.len() >= end.min(KEPT));
        assert!(records == &self.history[end - records.len()..end]);
        end
    }

    fn restart(&mut self) {
        self.drive = self.drive.cut_power(&mut self.rng).power_on();
        let (journal, replay) = open(&self.drive);
        let end = self.check(&replay.records.unwrap());
        self.history.truncate(end);
        self.tickets.clear();
        self.journal = journal;
    }

    /// A snapshot and two more groups, each of one pair of pages, in `1.journal`.
    fn three_groups() -> Self {
        let mut run = Self::new(0);
        (0..3).for_each(|_| run.flush(2000));
        run
    }
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn a_power_cut_at_any_write_loses_no_answered_record(
        seed: u64,
        steps in vec((0..10, prop_oneof![4 => 0..900usize, 1 => 3000..9000usize]), 40),
    ) {
        let mut run = Run::new(seed);
        for (step, len) in steps {
            match step {
                0 => run.restart(),
                1 => run.journal.refresh(),
                2..7 => run.commit(len),
                _ => {}
            }
            run.poll();
            for image in run.drive.power_cuts(&mut run.rng) {
                run.check(&replay(&image).records.expect("a torn write was taken for damage"));
                prop_assert_eq!(image.verify(OWNER), [""; 0]);
            }
            // The next step may cut the power for good, with the next write under way.
            run.drive.complete_one(&mut run.rng);
            run.poll();
        }
    }
}

#[test]
fn damage_to_any_one_page_loses_nothing() {
    let run = Run::three_groups();
    for page in 0..6 {
        let mut image = run.drive.flushed.clone();
        image.file(FileId::Journal(1))[page * PAGE + 100] ^= 1;
        assert_eq!(
            replay(&image).records.as_ref(),
            Some(&run.history),
            "page {page}"
        );
        // In the last group one bad copy may be a torn write, which is no finding.
        assert_eq!(
            image.verify(OWNER).len(),
            usize::from(page < 4),
            "page {page}"
        );
    }
}

#[test]
fn a_torn_last_group_is_dropped_whole() {
    let mut run = Run::three_groups();
    run.commit(6000);
    run.poll();
    let (_, write) = run.drive.directory.borrow().submitted[0].clone();
    let mut image = run.drive.flushed.clone();
    image.add(&write, |sector| sector * SECTOR < 2 * PAGE);
    let replay = replay(&image);
    assert!(replay.torn);
    assert_eq!(replay.records.unwrap(), run.history[..3]);
}

#[test]
fn the_loss_of_an_answered_group_is_not_taken_for_a_torn_write() {
    let run = Run::three_groups();
    let harms: [fn(&mut Vec<u8>); 4] = [
        |file| file[..2 * PAGE].fill(0),
        |file| file[2 * PAGE..4 * PAGE].fill(0),
        |file| file.truncate(4 * PAGE),
        Vec::clear,
    ];
    for harm in harms {
        let mut image = run.drive.flushed.clone();
        harm(image.file(FileId::Journal(1)));
        assert!(replay(&image).records.is_none());
        assert_eq!(image.verify(OWNER).len(), 1);
    }
}

#[test]
fn no_read_error_makes_an_answered_group_pass_for_a_torn_write() {
    let run = Run::three_groups();
    for unreadable in 0..1_usize << 6 {
        let drive = run.drive.flushed.power_on();
        let file = drive.directory.borrow().files[&FileId::Journal(1)].clone();
        file.borrow_mut().bad_blocks = (0..6).filter(|page| unreadable >> page & 1 == 1).collect();
        let has_lost_a_pair = (0..3).any(|pair| unreadable >> (2 * pair) & 3 == 3);
        let expected = (!has_lost_a_pair).then_some(&run.history);
        assert_eq!(
            open(&drive).1.records.as_ref(),
            expected,
            "{unreadable:06b}"
        );
    }
}

#[test]
fn another_disks_journal_does_not_count() {
    let (drive, other) = (
        Run::three_groups().drive,
        Owner {
            disk: DiskId(3),
            ..OWNER
        },
    );
    let (_, replay) = Journal::<Record>::open(drive.mount(), other, GEOMETRY).unwrap();
    assert!(replay.records.is_none());
}
