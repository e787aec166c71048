//! [`RingDisk`] against a real directory, driven as a core would.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::open_files::PATIENCE;
use super::*;
use crate::io::{Done, Signal};
use crate::runtime::token::{Ring, Token, Unit, What};

const FILE: FileId = FileId::Segment(1);
const OTHER: FileId = FileId::Segment(2);
const MIB: u64 = 1 << 20;

struct Bench {
    disk: RingDisk,
    signal: Arc<Signal>,
    ring: Ring,
    epoch: Instant,
    /// How far the disk's clock has been put forward.
    skipped: Duration,
    /// The errors that the ring's next completions are replaced with.
    injected: Vec<i32>,
    dir: TempDir,
}

impl Bench {
    fn new() -> Self {
        let (dir, signal) = (tempfile::tempdir().unwrap(), Signal::new().unwrap());
        let mut ring = Ring::new(false).unwrap();
        ring.watch(
            Token {
                unit: Unit::Ordering,
                what: What::Signal,
            },
            signal.clone(),
        );
        let disk = RingDisk::new(
            dir.path(),
            Helpers::start(()).unwrap(),
            signal.clone().into(),
        );
        Self {
            disk,
            signal,
            ring,
            epoch: Instant::now(),
            skipped: Duration::ZERO,
            injected: Vec::new(),
            dir,
        }
    }

    fn until<T>(&mut self, mut ask: impl FnMut(&mut RingDisk) -> Option<T>) -> T {
        loop {
            assert!(self.epoch.elapsed() < Duration::from_secs(120), "no answer");
            let now = Time(0) + self.epoch.elapsed() + self.skipped;
            self.signal.take();
            while let Some((token, done)) = self.ring.pop() {
                let error = self.injected.pop().map(io::Error::from_raw_os_error);
                match (token.what, done) {
                    (What::Lane(lane), Done::Written(parts, result)) => {
                        self.disk
                            .written(lane, parts, error.map_or(result, Err), now);
                    }
                    (What::PageIn(id), Done::PagedIn(result)) => {
                        self.disk.paged_in(id, error.map_or(result, Err), now)
                    }
                    _ => panic!("unexpected {token:?}"),
                }
            }
            self.disk.collect(now);
            if let Some(answer) = ask(&mut self.disk) {
                return answer;
            }
            self.disk.tidy(now);
            self.disk.start(
                &mut Port {
                    ring: &mut self.ring,
                    unit: Unit::Ordering,
                },
                now,
            );
            let millis = if self.signal.fall_asleep() { 10 } else { 0 };
            self.ring.enter(Duration::from_millis(millis)).unwrap();
        }
    }

    fn run(&mut self, op: Op<'_>) -> io::Result<()> {
        self.disk.submit(Lane::Main, op);
        self.until(|disk| disk.poll(Lane::Main))
    }

    fn read(&mut self, file: FileId, range: Range<u64>) -> Option<Bytes> {
        self.until(|disk| match disk.view(file, range.clone()) {
            View::Ready(bytes) => Some(Some(bytes)),
            View::Missing => Some(None),
            View::Cold => None,
        })
    }

    fn write(&mut self, file: FileId, offset: u64, bytes: &[u8]) {
        self.run(Op::Write(file, offset, &[Bytes::copy_from_slice(bytes)]))
            .unwrap();
    }

    /// Like [`Bench::until`], with a clock that jumps half a second in each turn.
    fn hurry_until<T>(&mut self, mut ask: impl FnMut(&mut RingDisk) -> Option<T>) -> T {
        loop {
            let mut turns = 0..;
            let answer = self.until(|disk| (turns.next() == Some(1)).then(|| ask(disk)));
            match answer {
                Some(answer) => return answer,
                None => self.skipped += Duration::from_millis(500),
            }
        }
    }

    /// Waits for bytes that may be missing at first.
    fn read_at_last(&mut self, file: FileId, range: Range<u64>) -> Bytes {
        self.hurry_until(|disk| match disk.view(file, range.clone()) {
            View::Ready(bytes) => Some(bytes),
            View::Cold | View::Missing => None,
        })
    }

    fn path(&self, file: FileId) -> PathBuf {
        self.dir.path().join(file.to_string())
    }

    /// A place that is not one of storage's names.
    fn elsewhere(&self) -> PathBuf {
        self.dir.path().join("elsewhere")
    }

    /// Waits until the file under this name starts with these bytes.
    fn await_content(&mut self, file: FileId, content: &[u8]) {
        let path = self.path(file);
        self.hurry_until(|_| fs::read(&path).ok().filter(|it| it.starts_with(content)));
    }

    /// Makes a file that is neither open nor in the page cache.
    fn make_cold(&mut self, file: FileId, content: &[u8]) {
        fs::write(self.path(file), content).unwrap();
        self.disk.load(file, 0..u64::MAX).unwrap();
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.disk.0.borrow().errands.helpers.finish();
    }
}

#[test]
fn a_view_shows_every_completed_write_also_past_the_old_end() {
    let mut bench = Bench::new();
    assert_eq!(bench.read(FILE, 0..1), None);
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    assert_eq!(bench.read(FILE, 4094..4096).unwrap(), &[0, 0][..]);
    assert_eq!(bench.read(FILE, 4094..4099), None);
    bench.write(FILE, 4094, b"hello");
    assert_eq!(bench.read(FILE, 4094..4099).unwrap(), "hello");
    assert_eq!(bench.disk.list().unwrap(), [FILE]);
}

#[test]
fn a_write_that_stops_short_is_carried_on() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 0)).unwrap();
    // One `writev` takes only 1,024 parts.
    let parts: Vec<Bytes> = (0..2500)
        .map(|number| format!("{number},").into())
        .collect();
    bench.run(Op::Write(FILE, 0, &parts)).unwrap();
    assert_eq!(
        bench.disk.load(FILE, 0..u64::MAX).unwrap().unwrap().bytes,
        parts.concat()
    );
}

#[test]
fn a_file_is_lent_while_a_view_lives_under_whatever_name() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    bench.write(FILE, 0, b"kept");
    let view = bench.read(FILE, 0..4).unwrap();
    assert!(bench.disk.is_lent(FILE));
    bench.run(Op::Rename(FILE, OTHER)).unwrap();
    assert!(bench.disk.is_lent(OTHER));
    assert_eq!(bench.read(FILE, 0..4), None);
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    bench.write(FILE, 0, b"anew");
    assert_eq!(bench.read(OTHER, 0..4).unwrap(), "kept");
    bench.run(Op::Remove(OTHER)).unwrap();
    assert_eq!(view, "kept");
    drop(view);
    assert!(!bench.disk.is_lent(OTHER));
}

#[test]
fn a_write_waits_for_an_absent_file_and_says_so() {
    let mut bench = Bench::new();
    for file in [FILE, FileId::Index(0), FileId::Checkpoint(0)] {
        let write = Op::Write(file, 4, &["more".into()]);
        bench.disk.submit(Lane::Main, write);
        let retry = bench.until(|disk| disk.oldest_retry());
        assert_eq!((retry.file, retry.errno), (file, libc::ENOENT));
        fs::write(bench.elsewhere(), "kept").unwrap();
        fs::rename(bench.elsewhere(), bench.path(file)).unwrap();
        bench.until(|disk| disk.poll(Lane::Main)).unwrap();
        assert_eq!(bench.read(file, 0..8).unwrap(), "keptmore");
    }
}

#[test]
fn a_write_makes_a_file_that_stays_absent_unless_it_is_a_journal_or_a_base() {
    let mut bench = Bench::new();
    let made = [FILE, FileId::Index(0), FileId::Checkpoint(0)];
    for file in [FileId::Journal(0), FileId::Base(1)]
        .into_iter()
        .chain(made)
    {
        let write = Op::Write(file, 4, &["anew".into()]);
        bench.disk.submit(Lane::Main, write);
        let result = bench.hurry_until(|disk| disk.poll(Lane::Main));
        assert_eq!(result.is_ok(), made.contains(&file));
    }
    assert_eq!(bench.read(FILE, 0..8).unwrap(), "\0\0\0\0anew");
    assert_eq!(bench.disk.list().unwrap(), made);
}

#[test]
fn a_file_grows_under_its_views_while_it_is_written() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    bench.write(FILE, 0, b"old");
    let view = bench.read(FILE, 0..3).unwrap();
    bench.disk.submit(Lane::Files, Op::Allocate(FILE, MIB));
    bench.write(FILE, 3, b"new");
    let grown = bench.disk.poll(Lane::Files);
    grown.expect("the write waits for the allocation").unwrap();
    assert_eq!(bench.read(FILE, MIB - 1..MIB).unwrap(), &[0][..]);
    assert_eq!(bench.read(FILE, 0..6).unwrap(), "oldnew");
    assert!(view == "old" && bench.disk.is_lent(FILE));
}

#[test]
fn only_a_file_without_holes_counts_as_allocated() {
    let mut bench = Bench::new();
    assert_eq!(bench.disk.allocated_bytes(FILE), 0);
    bench.run(Op::Allocate(FILE, MIB)).unwrap();
    assert_eq!(bench.disk.allocated_bytes(FILE), MIB);
    let file = files::open_to_write(bench.dir.path(), FILE).unwrap();
    file.set_len(2 * MIB).unwrap();
    assert_eq!(bench.disk.allocated_bytes(FILE), 0);
}

/// Whether this process has a descriptor or a mapping of anything in the directory.
fn holds_files_in(dir: &Path) -> bool {
    let descriptors = fs::read_dir("/proc/self/fd").unwrap();
    let mut targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let mappings = fs::read_to_string("/proc/self/maps").unwrap();
    targets.any(|target| target.starts_with(dir)) || mappings.contains(dir.to_str().unwrap())
}

#[test]
fn a_resting_directory_holds_nothing_open_and_works_on_demand() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    for offset in [0, 4] {
        let write = Op::Write(FILE, offset, &["word".into()]);
        bench.disk.submit(Lane::Main, write);
        assert!(!bench.disk.is_idle());
        bench.until(|disk| disk.poll(Lane::Main)).unwrap();
        assert_eq!(bench.read(FILE, offset..offset + 4).unwrap(), "word");
        bench.until(|disk| disk.is_idle().then_some(()));
        assert!(holds_files_in(bench.dir.path()));
        bench.disk.rest();
        // Nothing drives the disk meanwhile.
        while holds_files_in(bench.dir.path()) {
            assert!(bench.epoch.elapsed() < Duration::from_secs(120));
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(bench.disk.is_idle());
    }
}

#[test]
fn a_file_that_is_removed_just_before_a_rest_is_put_back() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    bench.write(FILE, 0, b"kept");
    fs::remove_file(bench.path(FILE)).unwrap();
    bench.disk.rest();
    bench.until(|disk| (!disk.is_idle()).then_some(()));
    bench.await_content(FILE, b"kept");
    bench.until(|disk| disk.is_idle().then_some(()));
}

#[test]
fn an_open_file_that_is_moved_away_and_back_has_every_write() {
    for (file, stays_away) in [(FILE, false), (FILE, true), (FileId::Index(0), false)] {
        let mut bench = Bench::new();
        bench.run(Op::Allocate(file, 4096)).unwrap();
        bench.write(file, 0, b"one ");
        fs::rename(bench.path(file), bench.elsewhere()).unwrap();
        assert_eq!(bench.read(file, 0..4), None);
        bench.run(Op::Allocate(file, 4096)).unwrap();
        bench.write(file, 4, b"two ");
        assert_eq!(bench.disk.list().unwrap(), []);
        if stays_away {
            bench.await_content(file, b"one two ");
            assert!(bench.epoch.elapsed() + bench.skipped >= PATIENCE);
        }
        bench.write(file, 8, b"three");
        fs::rename(bench.elsewhere(), bench.path(file)).unwrap();
        assert_eq!(bench.read_at_last(file, 0..13), "one two three");
    }
}

#[test]
fn an_open_file_that_goes_to_another_file_system_and_back_has_every_write() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4 * MIB)).unwrap();
    bench.write(FILE, 0, b"one ");
    // Such a move is a copy, and then a removal.
    fs::copy(bench.path(FILE), bench.elsewhere()).unwrap();
    fs::remove_file(bench.path(FILE)).unwrap();
    bench.write(FILE, 4, b"two ");
    let retry = bench.hurry_until(|disk| disk.oldest_retry());
    assert_eq!((retry.file, retry.errno), (FILE, libc::ENOENT));
    let write = Op::Write(FILE, 8, &["three".into()]);
    bench.disk.submit(Lane::Main, write);
    fs::copy(bench.elsewhere(), bench.path(FILE)).unwrap();
    bench.hurry_until(|disk| disk.poll(Lane::Main)).unwrap();
    let content = fs::read(bench.path(FILE)).unwrap();
    assert!(content.starts_with(b"one two three"));
    assert_eq!(bench.disk.oldest_retry(), None);
}

#[test]
fn an_open_file_that_stays_removed_is_put_back_whole() {
    let mut bench = Bench::new();
    bench.make_cold(FILE, b"old ");
    bench.write(FILE, 4, b"new");
    fs::remove_file(bench.path(FILE)).unwrap();
    bench.await_content(FILE, b"old new");
}

#[test]
fn a_file_that_returns_over_its_substitute_keeps_the_writes_of_both() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 8)).unwrap();
    bench.write(FILE, 4, b"anew");
    fs::write(bench.elsewhere(), b"kept....").unwrap();
    fs::rename(bench.elsewhere(), bench.path(FILE)).unwrap();
    bench.await_content(FILE, b"keptanew");
}

#[test]
fn a_removed_file_is_put_back_when_the_disk_is_dropped() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    bench.write(FILE, 0, b"kept");
    fs::remove_file(bench.path(FILE)).unwrap();
    let helpers = bench.disk.0.borrow().errands.helpers.clone();
    bench.disk = RingDisk::new(bench.dir.path(), helpers, bench.signal.clone().into());
    bench.await_content(FILE, b"kept");
}

#[test]
fn a_file_is_not_put_back_into_another_directory() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    let moved = tempfile::tempdir().unwrap();
    fs::rename(bench.dir.path(), moved.path()).unwrap();
    fs::create_dir(bench.dir.path()).unwrap();
    let error = loop {
        bench.skipped += Duration::from_secs(1);
        if let Err(error) = bench.run(Op::Write(FILE, 0, &["ours".into()])) {
            break error;
        }
    };
    assert!(error.to_string().contains("directory was moved"), "{error}");
    assert_eq!(bench.disk.list().unwrap(), []);
}

#[test]
fn a_file_that_was_absent_or_too_short_is_looked_at_again() {
    let mut bench = Bench::new();
    assert_eq!(bench.read(FILE, 0..4), None);
    fs::write(bench.path(FILE), "half").unwrap();
    assert_eq!(bench.read_at_last(FILE, 0..4), "half");
    assert_eq!(bench.read(FILE, 0..8), None);
    let file = files::open_to_write(bench.dir.path(), FILE).unwrap();
    file.write_all_at(b"rest", 4).unwrap();
    assert_eq!(bench.read_at_last(FILE, 0..8), "halfrest");
}

#[test]
fn a_write_that_meets_a_shortage_is_repeated_and_says_why_it_waits() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    for errno in [libc::ECANCELED, libc::EAGAIN, libc::EINTR, libc::ENOMEM] {
        let content = Bytes::from(vec![errno as u8; 512]);
        bench.injected = vec![errno; 2];
        let write = Op::Write(FILE, 0, std::slice::from_ref(&content));
        bench.disk.submit(Lane::Main, write);
        let retry = bench.until(|disk| disk.oldest_retry());
        assert_eq!(retry.errno, errno);
        assert!(
            retry
                .to_string()
                .starts_with(&format!("cannot write {FILE}"))
        );
        // The error was only pretended, so undo the write that it stands for.
        fs::write(bench.path(FILE), [0; 4096]).unwrap();
        bench.until(|disk| disk.poll(Lane::Main)).unwrap();
        assert_eq!(fs::read(bench.path(FILE)).unwrap()[..512], content);
        assert_eq!((bench.injected.len(), bench.disk.oldest_retry()), (0, None));
    }
}

#[test]
fn a_write_that_the_disk_fails_is_not_repeated() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 4096)).unwrap();
    for errno in [libc::EIO, libc::ENOSPC, libc::EROFS] {
        bench.injected = vec![errno];
        let result = bench.run(Op::Write(FILE, 0, &["lost".into()]));
        assert_eq!(result.unwrap_err().raw_os_error(), Some(errno));
    }
}

#[test]
fn a_page_in_that_meets_a_shortage_is_repeated_and_nothing_is_missing() {
    let mut bench = Bench::new();
    // A hole is cold on every file system, tmpfs included.
    File::create(bench.path(FILE))
        .unwrap()
        .set_len(MIB)
        .unwrap();
    bench.injected = vec![libc::ECANCELED; 2];
    assert_eq!(bench.read(FILE, 0..4).unwrap(), &[0; 4][..]);
    bench.until(|disk| disk.oldest_retry().is_none().then_some(()));
    assert_eq!(bench.disk.stats(Time(0)).page_ins, 3);
}

#[test]
fn bytes_that_cannot_be_paged_in_are_reread_and_show_later_writes() {
    let mut bench = Bench::new();
    bench.make_cold(FILE, &[1; 8192]);
    assert!(bench.read(FILE, 0..0).is_some());
    // The mapping now fails for all its pages, while the name leads to good ones.
    let mapped = files::open_to_write(bench.dir.path(), FILE).unwrap();
    fs::remove_file(bench.path(FILE)).unwrap();
    mapped.set_len(0).unwrap();
    bench.make_cold(FILE, &[1; 8192]);
    assert_eq!(bench.read(FILE, 4095..4097).unwrap(), &[1, 1][..]);
    bench.write(FILE, 4096, &[2]);
    assert_eq!(bench.read(FILE, 4095..4097).unwrap(), &[1, 2][..]);
}

#[test]
fn checkpoints_and_bases_are_written_in_whole_blocks() {
    let mut bench = Bench::new();
    for file in [FileId::Checkpoint(0), FileId::Base(1)] {
        bench.make_cold(file, &[1; 8192]);
        bench.write(file, 0, &[2; 100]);
        let expected = [&[2; 100][..], &[0; 3996], &[1; 4096]].concat();
        assert!(fs::read(bench.path(file)).unwrap() == expected);
    }
}

#[test]
fn a_file_cut_short_under_its_mapping_is_missing_only_past_the_cut() {
    let mut bench = Bench::new();
    bench.run(Op::Allocate(FILE, 8 * MIB)).unwrap();
    bench.write(FILE, 2 * MIB - 4, b"good");
    assert!(bench.read(FILE, 0..1).is_some());
    files::open_to_write(bench.dir.path(), FILE)
        .unwrap()
        .set_len(2 * MIB)
        .unwrap();
    bench.disk.load(FILE, 0..u64::MAX).unwrap();
    assert_eq!(bench.read(FILE, 4 * MIB..4 * MIB + 1), None);
    assert_eq!(bench.read(FILE, 2 * MIB - 4..2 * MIB).unwrap(), "good");
}

#[test]
fn a_sequential_reader_of_a_cold_file_needs_few_page_ins() {
    let mut bench = Bench::new();
    let content: Vec<u8> = (0..16 * MIB).map(|at| (at >> 12) as u8).collect();
    bench.run(Op::Allocate(FILE, 16 * MIB)).unwrap();
    bench.write(FILE, 0, &content);
    bench.disk.load(FILE, 0..u64::MAX).unwrap();
    for (index, expected) in (0..).zip(content.chunks(4096)) {
        assert_eq!(
            bench.read(FILE, index * 4096..(index + 1) * 4096).unwrap(),
            expected
        );
    }
    assert!(bench.disk.stats(Time(0)).page_ins <= 8);
}

#[test]
fn mappings_and_descriptors_do_not_grow_with_the_number_of_files() {
    let mut bench = Bench::new();
    for file in (0..100).map(FileId::Index) {
        bench.run(Op::Allocate(file, 4096)).unwrap();
        assert!(bench.read(file, 0..4096).is_some());
    }
    let dir = bench.dir.path().to_owned();
    bench.until(|_| {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let links = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
        let links = links.filter_map(|entry| entry.path().read_link().ok());
        let open = links.filter(|target| target.starts_with(&dir)).count();
        (maps.matches(dir.to_str().unwrap()).count() <= 32 && open <= 8).then_some(())
    });
}
