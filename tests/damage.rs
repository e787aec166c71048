//! Bytes rot, and files are cut short or go missing, under embedded nodes on loopback.

mod common;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use common::{PATIENCE, wait_until};
use ht_paxos::config::local_cluster;
use ht_paxos::{Client, Config, Error, Log, Node, Position, Reader};
use tempfile::TempDir;

const NODES: [&str; 3] = ["a", "b", "c"];
const LOG_FILES: &str = "logs/default";
const CHECKPOINTS: [&str; 2] = ["0.checkpoint", "1.checkpoint"];
/// The record that damage to a segment or an index hits first.
const TARGET: usize = 5;
const INDEX_PAGE_ENTRIES: usize = 64;
const INDEX_ENTRY_BYTES: u64 = 64;
const JOURNAL_PAGE_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Rot,
    CutShort,
    Missing,
}

const HARMS: [Harm; 3] = [Harm::Rot, Harm::CutShort, Harm::Missing];

/// A byte that is in use: its file, and its offset.
type Spot = (PathBuf, u64);

impl Harm {
    fn strike(self, (path, offset): &Spot) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        match self {
            Self::Rot => {
                let mut byte = [0];
                file.read_exact_at(&mut byte, *offset).unwrap();
                file.write_all_at(&[!byte[0]], *offset).unwrap();
            }
            Self::CutShort => file.set_len(*offset).unwrap(),
            Self::Missing => fs::remove_file(path).unwrap(),
        }
    }
}

/// What there is to damage.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    HeadSegment,
    FullSegment,
    Index,
    Base,
    OneCheckpoint,
    BothCheckpoints,
    AcceptorPage,
    BothCopiesOfAnAcceptorPage,
}

impl Part {
    /// What `verify` calls it.
    fn name(self) -> &'static str {
        match self {
            Self::HeadSegment | Self::FullSegment => ".segment",
            Self::Index => ".index",
            Self::Base => ".base",
            Self::OneCheckpoint | Self::BothCheckpoints => ".checkpoint",
            Self::AcceptorPage | Self::BothCopiesOfAnAcceptorPage => "journal",
        }
    }

    /// The rest is only read at a start. A running node writes it anew, but minutes apart.
    fn is_scrubbed(self) -> bool {
        [".segment", ".index", ".base"].contains(&self.name())
    }
}

/// Three nodes, and the records that they were given, each in a batch of its own.
struct Cluster {
    // Dropped first, so that no node outlives its directory.
    running: BTreeMap<&'static str, Node>,
    records: Vec<Vec<u8>>,
    log: Log,
    config: Config,
    /// Has directories of its own, in which `verify` can look at the files of a running node.
    mirror: Config,
    /// The same cluster with a fast scrub, whatever the rate in `config`.
    scrubbing: Config,
    _folder: TempDir,
}

impl Cluster {
    fn prepare(scrub_rate: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let common = local_cluster(NODES.len(), folder.path()).unwrap()
            + "\n[tuning]\nsegment_size = \"16MiB\"\n";
        let with_scrub_rate = |rate| format!("{common}scrub_rate = \"{rate}\"\n");
        let text = with_scrub_rate(scrub_rate);
        let scrubbing = Config::parse(&with_scrub_rate("1GiB"), folder.path()).unwrap();
        let config = Config::parse(&text, folder.path()).unwrap();
        let mirror = Config::parse(&text, &folder.path().join("mirror")).unwrap();
        for name in NODES {
            Node::init(&config, name).unwrap();
        }
        Self {
            running: BTreeMap::new(),
            records: Vec::new(),
            log: Client::connect(&config).unwrap().log("default").unwrap(),
            config,
            mirror,
            scrubbing,
            _folder: folder,
        }
    }

    /// A running cluster that has a `part` to damage.
    fn with(part: Part, scrub_rate: &str) -> Self {
        let mut cluster = Self::prepare(scrub_rate);
        cluster.start_all();
        let log = cluster.embedded();
        (0..2 * TARGET).for_each(|_| cluster.append_to(&log, 100));
        if part == Part::Index {
            // The checkpoint has a copy of the last page, so damage there would lose nothing.
            (0..INDEX_PAGE_ENTRIES).for_each(|_| cluster.append_to(&log, 100));
        }
        if matches!(part, Part::FullSegment | Part::Base) {
            (0..17).for_each(|_| cluster.append(1 << 20));
        }
        cluster
    }

    fn start(&mut self, name: &'static str) {
        let node = Node::start(&self.config, name).unwrap();
        self.running.insert(name, node);
    }

    fn start_all(&mut self) {
        NODES.into_iter().for_each(|name| self.start(name));
    }

    fn stop(&mut self, name: &str) {
        self.running.remove(name).unwrap().stop().unwrap();
    }

    fn stop_all(&mut self) {
        NODES.into_iter().for_each(|name| self.stop(name));
    }

    fn append(&mut self, bytes: usize) {
        self.append_to(&self.log.clone(), bytes);
    }

    /// For records whose place on disk matters. A remote client soon repeats a slow request at
    /// another node, and the repeat is stored as a batch too. An embedded one waits.
    fn embedded(&self) -> Log {
        let node = fastrand::choice(self.running.values()).unwrap();
        node.log("default").unwrap()
    }

    fn has_made_a_batch(&self, name: &str) -> bool {
        use std::io::{Read, Write};
        let admin = self.config.node(name).unwrap().admin.as_ref().unwrap();
        let mut stream = std::net::TcpStream::connect(admin.resolve().unwrap()).unwrap();
        let mut page = String::new();
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).unwrap();
        (page.lines()).any(|it| it.starts_with("htp_batches_total") && !it.ends_with(" 0"))
    }

    fn append_to(&mut self, log: &Log, bytes: usize) {
        let position = self.records.len() as u64;
        let mut record = vec![0; bytes];
        fastrand::Rng::with_seed(position).fill(&mut record);
        assert_eq!(log.append(&record).wait(), Ok(Position(position)));
        self.records.push(record);
    }

    /// Waits until a node has a checkpoint that was begun after it applied the records so far.
    fn await_checkpoint(&mut self, name: &str) {
        let tail = self.records.len() as u64;
        wait_until("the node to catch up", || {
            self.running[name].status().logs[0].tail.0 >= tail
        });
        // The first to end may have begun earlier.
        for _ in 0..2 {
            let paths = CHECKPOINTS.map(|file| self.file(name, file));
            let before = paths.each_ref().map(|path| first_bytes(path));
            self.append(100);
            wait_until("a checkpoint", || {
                let now = paths.each_ref().map(|path| first_bytes(path));
                now[0] == now[1] && !before.contains(&now[0])
            });
        }
    }

    fn dir(&self, name: &str) -> &Path {
        &self.config.node(name).unwrap().dir
    }

    fn file(&self, name: &str, file: &str) -> PathBuf {
        self.dir(name).join(LOG_FILES).join(file)
    }

    /// Where a node has a record now: a repair writes it anew, further on.
    fn spot_of_record(&self, name: &str, position: usize) -> Spot {
        let files = fs::read_dir(self.dir(name).join(LOG_FILES)).unwrap();
        let paths = files.map(|entry| entry.unwrap().path());
        let segments = paths.filter(|path| path.extension() == Some("segment".as_ref()));
        let spots = segments.filter_map(|path| {
            let offset = memchr::memmem::rfind(&fs::read(&path).unwrap(), &self.records[position])?;
            Some((path, offset as u64))
        });
        spots.max().expect("the node has the record")
    }

    fn spots(&self, name: &str, part: Part) -> Vec<Spot> {
        let in_block = |file| (self.file(name, file), 14);
        let in_journal = |page| {
            let files =
                ["journal/0.journal", "journal/1.journal"].map(|it| self.dir(name).join(it));
            let in_use = files.into_iter().find(|it| first_bytes(it) != [0; 32]);
            (in_use.unwrap(), page * JOURNAL_PAGE_BYTES + 14)
        };
        match part {
            Part::HeadSegment | Part::FullSegment => vec![self.spot_of_record(name, TARGET)],
            Part::Index => {
                // Batches without records may come before, so the entry is found by its first position
                // and its count of records.
                let path = self.file(name, "0000000000.index");
                let is_target = |entry: &[u8]| {
                    entry[32..40] == (TARGET as u64).to_le_bytes() && entry[56..60] != [0; 4]
                };
                let index = fs::read(&path).unwrap();
                let ordinal = index.chunks(INDEX_ENTRY_BYTES as usize).position(is_target);
                vec![(path, ordinal.unwrap() as u64 * INDEX_ENTRY_BYTES)]
            }
            Part::Base => vec![in_block("0000000001.base")],
            Part::OneCheckpoint => vec![in_block(CHECKPOINTS[1])],
            Part::BothCheckpoints => CHECKPOINTS.map(in_block).into(),
            Part::AcceptorPage => vec![in_journal(0)],
            Part::BothCopiesOfAnAcceptorPage => vec![in_journal(0), in_journal(1)],
        }
    }

    fn damage(&self, name: &str, part: Part, harm: Harm) {
        println!("{harm:?}: {part:?} of node {name}");
        self.spots(name, part).iter().for_each(|it| harm.strike(it));
    }

    fn findings(&self, name: &str) -> Vec<String> {
        let mirror = &self.mirror.node(name).unwrap().dir;
        reflect(self.dir(name), mirror);
        let findings = Node::verify(&self.mirror, name).unwrap();
        fs::remove_dir_all(mirror).unwrap();
        findings.iter().map(ToString::to_string).collect()
    }

    #[track_caller]
    fn assert_verify_names(&self, name: &str, part: Part) {
        let findings = self.findings(name);
        let named = !findings.is_empty() && findings.iter().all(|it| it.contains(part.name()));
        assert!(named, "{part:?} is damaged, and verify says {findings:?}");
    }

    /// Waits until a node's files are sound again. This asks nothing of the node.
    #[track_caller]
    fn await_repair(&self, name: &str) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (findings, node) = (self.findings(name), &self.running[name]);
            assert!(node.failure().is_none(), "{:?}", node.failure());
            if findings.is_empty() && !node.status().recovering {
                return;
            }
            assert!(
                Instant::now() < deadline,
                "{findings:?} {:?}",
                node.status()
            );
            thread::sleep(Duration::from_millis(200));
        }
    }

    #[track_caller]
    fn assert_reads(&self, reader: &mut Reader, positions: std::ops::Range<usize>) {
        for position in positions {
            let record = reader.next().wait().unwrap();
            assert_eq!(record.position(), Position(position as u64));
            assert!(*record == self.records[position], "{position} is wrong");
        }
    }

    #[track_caller]
    fn assert_copy(&self, name: &str) {
        let mut reader = self.log.read_from_start().only_from(name).unwrap();
        self.assert_reads(&mut reader, 0..self.records.len());
    }

    /// Node a is a full member: with b gone, there is no majority without it.
    fn assert_a_votes(&mut self) {
        self.stop("b");
        self.append(100);
        self.assert_copy("a");
    }
}

/// Links to the files under `real`, but makes sparse copies of those that a node keeps locked.
fn reflect(real: &Path, mirror: &Path) {
    if real.is_dir() {
        fs::create_dir_all(mirror).unwrap();
        for entry in fs::read_dir(real).unwrap().map(Result::unwrap) {
            reflect(&entry.path(), &mirror.join(entry.file_name()));
        }
    } else if real
        .extension()
        .is_some_and(|kind| kind == "segment" || kind == "journal")
    {
        let (bytes, copy) = (fs::read(real).unwrap(), File::create(mirror).unwrap());
        copy.set_len(bytes.len() as u64).unwrap();
        let blocks = bytes.chunks(4096).zip((0..).step_by(4096));
        for (block, offset) in blocks.filter(|(block, _)| **block != [0; 4096]) {
            copy.write_all_at(block, offset).unwrap();
        }
    } else {
        symlink(real, mirror).unwrap();
    }
}

/// Enough of a file to hold the checksum of its first block. Zeros if there is less.
fn first_bytes(path: &Path) -> [u8; 32] {
    let mut bytes = [0; 32];
    let read = File::open(path).and_then(|file| file.read_exact_at(&mut bytes, 0));
    read.map_or([0; 32], |()| bytes)
}

fn is_named_by_verify_and_repaired_with_no_reader(part: Part, harms: &[Harm]) {
    let mut cluster = Cluster::with(part, "1GiB");
    for &harm in harms {
        cluster.await_checkpoint("a");
        cluster.stop("a");
        assert_eq!(cluster.findings("a"), [""; 0]);
        cluster.damage("a", part, harm);
        cluster.assert_verify_names("a", part);
        cluster.start("a");
        cluster.await_repair("a");
        cluster.assert_copy("a");
    }
    cluster.assert_a_votes();
}

fn is_repaired_when_it_strikes_a_running_node(part: Part, harms: &[Harm]) {
    let mut cluster = Cluster::with(part, "1GiB");
    for &harm in harms {
        cluster.await_checkpoint("a");
        cluster.damage("a", part, harm);
        cluster.append(100);
        if !part.is_scrubbed() {
            cluster.stop("a");
            cluster.start("a");
        }
        cluster.await_repair("a");
        cluster.assert_copy("a");
    }
    cluster.assert_a_votes();
}

macro_rules! for_each_part {
    ($($module:ident: $part:ident, $harms:expr;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn damage_is_named_by_verify_and_repaired_with_no_reader() {
                is_named_by_verify_and_repaired_with_no_reader(Part::$part, &$harms);
            }

            #[test]
            fn damage_is_repaired_when_it_strikes_a_running_node() {
                is_repaired_when_it_strikes_a_running_node(Part::$part, &$harms);
            }
        }
    )*};
}

for_each_part! {
    head_segment: HeadSegment, HARMS;
    // A repair moves a record to the head, so each harm gets a new cluster.
    full_segment_rots: FullSegment, [Harm::Rot];
    full_segment_is_cut_short: FullSegment, [Harm::CutShort];
    full_segment_is_missing: FullSegment, [Harm::Missing];
    index: Index, HARMS;
    base: Base, HARMS;
    one_checkpoint: OneCheckpoint, HARMS;
    both_checkpoints: BothCheckpoints, HARMS;
    acceptor_log: AcceptorPage, HARMS;
    acceptor_log_twice: BothCopiesOfAnAcceptorPage, [Harm::Rot];
}

#[test]
fn a_reader_that_finds_damage_before_the_scrub_gets_the_right_records() {
    let mut cluster = Cluster::with(Part::Index, "0B");
    for part in [Part::HeadSegment, Part::Index] {
        for harm in HARMS {
            cluster.await_checkpoint("a");
            cluster.stop("a");
            cluster.damage("a", part, harm);
            cluster.start("a");
            cluster.assert_copy("a");
            if part == Part::HeadSegment && harm != Harm::Rot {
                // These also take batches without records, which no reader touches.
                cluster.stop("a");
                let node = Node::start(&cluster.scrubbing, "a").unwrap();
                cluster.running.insert("a", node);
            }
            cluster.await_repair("a");
        }
    }
}

#[test]
fn nodes_that_are_all_damaged_repair_each_other() {
    let mut cluster = Cluster::with(Part::HeadSegment, "1GiB");
    NODES.iter().for_each(|name| cluster.await_checkpoint(name));
    cluster.stop_all();
    // Record 2 is left on c alone, and all from 6 on are left on a and b, behind their damage.
    Harm::Rot.strike(&cluster.spot_of_record("a", 2));
    Harm::Rot.strike(&cluster.spot_of_record("b", 2));
    Harm::CutShort.strike(&cluster.spot_of_record("c", 6));
    cluster.damage("a", Part::BothCheckpoints, Harm::Missing);
    cluster.damage("b", Part::Index, Harm::Missing);
    cluster.start_all();
    for name in NODES {
        cluster.await_repair(name);
        cluster.assert_copy(name);
    }
}

fn with_no_good_copy_an_error_names_the_positions(part: Part) {
    let mut cluster = Cluster::with(part, "1GiB");
    NODES.iter().for_each(|name| cluster.await_checkpoint(name));
    cluster.stop_all();
    for name in NODES {
        cluster.damage(name, part, Harm::Rot);
        cluster.assert_verify_names(name, part);
    }
    cluster.start_all();

    let (from, to) = (Position(TARGET as u64), Position(TARGET as u64 + 1));
    let mut reader = cluster.log.read_from_start();
    cluster.assert_reads(&mut reader, 0..TARGET);
    let error = reader.next().wait().err();
    assert_eq!(error, Some(Error::Damaged { from, to }));

    cluster.append(100);
    let rest = TARGET + 1..cluster.records.len();
    cluster.assert_reads(&mut cluster.log.read_from(to), rest);
}

#[test]
fn with_no_good_copy_of_a_record_the_others_stay_readable() {
    with_no_good_copy_an_error_names_the_positions(Part::HeadSegment);
}

#[test]
fn with_no_good_copy_of_an_index_entry_the_other_records_stay_readable() {
    with_no_good_copy_an_error_names_the_positions(Part::Index);
}

#[test]
fn verify_tells_damage_from_a_torn_write_after_the_last_checkpoint() {
    let mut cluster = Cluster::prepare("0B");
    let paths = CHECKPOINTS.map(|file| cluster.file("a", file));
    let initial = paths.each_ref().map(|path| fs::read(path).unwrap());
    // With only two nodes, a has flushed each record before the next is made.
    cluster.start("a");
    cluster.start("b");
    // Each node soon announces its `retain` in a batch, which must not come after the last record.
    for name in ["a", "b"] {
        wait_until("the announcement", || cluster.has_made_a_batch(name));
    }
    let log = cluster.embedded();
    (0..3).for_each(|_| cluster.append_to(&log, 100));
    cluster.stop("a");
    for (path, bytes) in paths.iter().zip(initial) {
        fs::write(path, bytes).unwrap();
    }

    Harm::Rot.strike(&cluster.spot_of_record("a", 2));
    assert_eq!(cluster.findings("a"), [""; 0]);
    Harm::Rot.strike(&cluster.spot_of_record("a", 0));
    cluster.assert_verify_names("a", Part::HeadSegment);
}
