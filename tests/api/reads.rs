//! Readers, and what trimming does to them.

use std::time::Duration;

use ht_paxos::{Error, Log, Options, Position};

use crate::cluster::{Cluster, contents, eventually, numbers, on_both_transports, take};

fn append_mib(log: &Log, mib: usize) {
    let record = vec![b'x'; 1 << 20];
    for _ in 0..mib {
        log.ready().wait().unwrap();
        drop(log.append(&record));
    }
    assert_eq!(log.tail().wait(), Ok(Position(mib as u64)));
}

#[test]
fn a_read_finds_a_record_inside_a_request_and_none_past_the_tail() {
    on_both_transports(|_, log| {
        log.append_all(numbers(100)).wait().unwrap();
        assert_eq!(*log.read(Position(42)).wait().unwrap(), *b"42");
        let tail = Position(100);
        assert_eq!(log.read(tail).wait(), Err(Error::BeyondTail { tail }));
        let far = log.read(Position(u64::MAX));
        assert_eq!(far.wait(), Err(Error::BeyondTail { tail }));
    });
}

#[test]
fn a_reader_past_the_tail_waits_for_its_record() {
    on_both_transports(|_, log| {
        let mut reader = log.read_from(Position(2));
        assert_eq!(reader.try_next(), Ok(None));
        for record in numbers(4) {
            log.append(record.as_bytes()).wait().unwrap();
        }
        assert_eq!(take(&mut reader, 2), ["2", "3"]);
        assert_eq!(reader.position(), Position(4));
    });
}

#[test]
fn a_follower_moves_to_another_node_without_gap_or_repeat() {
    let mut cluster = Cluster::new(3);
    let mut reader = cluster.remote("a").read_from_start();
    let records = numbers(4000);
    let mut seen = Vec::new();
    for (victim, chunk) in ["a", "b", "c", "a"].into_iter().zip(records.chunks(1000)) {
        cluster.stop(victim);
        cluster.remote(victim).append_all(chunk).wait().unwrap();
        seen.extend(take(&mut reader, 700));
        cluster.start(victim);
    }
    seen.extend(take(&mut reader, 1200));
    assert!(seen == records);
}

#[test]
fn a_pinned_reader_stays_with_its_node() {
    let mut cluster = Cluster::new(3);
    cluster.embedded("a").append(b"x").wait().unwrap();
    cluster.stop("c");
    let log = cluster.remote_with(Options::new().timeout(Duration::from_millis(200)));
    let mut reader = log.read_from_start().only_from("c").unwrap();
    assert!(matches!(reader.next().wait(), Err(Error::Timeout { .. })));
    cluster.start("c");
    eventually("c serves", || {
        reader.next().wait().is_ok_and(|r| *r == *b"x")
    });
    assert!(matches!(reader.only_from("z"), Err(Error::Config(_))));
}

#[test]
fn a_learner_reads_its_own_copy_and_appends_through_others() {
    let cluster = Cluster::with(4, |text| {
        let (before, after) = text
            .rsplit_once(r#"["disseminator", "sequencer"]"#)
            .unwrap();
        let logs = "[[log]]\nname = \"default\"\n[[log]]\nname = \"other\"\n";
        format!("{before}[\"learner\"]\nlogs = [\"default\"]{after}{logs}")
    });
    let log = cluster.embedded("d");
    log.append(b"x").wait().unwrap();
    assert_eq!(contents(&log), ["x"]);
    let pinned = cluster.remote("a").read_from_start().only_from("d");
    assert_eq!(take(&mut pinned.unwrap(), 1), ["x"]);

    let other = cluster.node("a").log("other").unwrap();
    let pinned = other.read_from_start().only_from("d");
    assert!(matches!(pinned, Err(Error::NotHeld { .. })));
}

#[test]
fn a_reader_below_the_trim_point_is_told_where_the_log_starts() {
    on_both_transports(|cluster, log| {
        log.append_all(numbers(10)).wait().unwrap();
        let (first, tail) = (Position(6), Position(10));
        assert_eq!(log.trim(first).wait(), Ok(first));
        assert_eq!(log.trim(Position(2)).wait(), Ok(first));
        let beyond = log.trim(Position(11)).wait();
        assert_eq!(beyond, Err(Error::BeyondTail { tail }));

        // The reader's node need not be the one that answered the trim.
        for node in ["a", "b", "c"] {
            eventually("the trim is applied", || {
                cluster.node(node).status().logs[0].first == first
            });
        }
        let mut reader = log.read_from(Position(5));
        for _ in 0..2 {
            assert_eq!(reader.next().wait(), Err(Error::Trimmed { first }));
        }
        assert_eq!(take(&mut log.read_from_start(), 4), ["6", "7", "8", "9"]);
    });
}

#[test]
fn a_reader_ends_where_it_is_told_also_if_nothing_before_is_kept() {
    let cluster = Cluster::new(1);
    let log = cluster.remote("a");
    log.append_all(numbers(3)).wait().unwrap();
    let mut reader = log.read_from_start();
    let mut next = |end| {
        reader
            .next_before(Position(end))
            .wait()
            .unwrap()
            .map(|record| record.position().0)
    };
    assert_eq!(
        [0, 1, 1, 3, 3, 3].map(&mut next),
        [None, Some(0), None, Some(1), Some(2), None]
    );

    let tail = log.trim(Position(3)).wait().unwrap();
    assert!(
        log.read_from_start()
            .next_before(tail)
            .wait()
            .unwrap()
            .is_none()
    );
}

#[test]
fn a_node_that_slept_through_a_trim_rejoins() {
    let mut cluster = Cluster::new(3);
    cluster.stop("c");
    let log = cluster.remote("a");
    append_mib(&log, 100);
    let first = log.append(b"kept").wait().unwrap();
    let held = |cluster: &Cluster| cluster.node("b").status().logs[0].disk_bytes;
    eventually("b holds it all", || held(&cluster) >= 100 << 20);
    log.trim(first).wait().unwrap();
    eventually("b gives disk back", || held(&cluster) < 100 << 20);

    cluster.start("c");
    cluster.stop("a");
    let log = cluster.embedded("c");
    assert_eq!(log.append(b"new").wait(), Ok(Position(101)));
    assert_eq!(take(&mut log.read_from_start(), 2), ["kept", "new"]);
}

#[test]
fn retention_trims_the_oldest_records() {
    let retain = "[[log]]\nname = \"default\"\nretain = \"32MiB\"\n";
    let cluster = Cluster::with(1, |text| text + retain);
    let log = cluster.embedded("a");
    append_mib(&log, 100);
    let first = || log.read_from_start().next().wait().unwrap().position();
    eventually("old records go", || first() >= Position(30));
    assert!(first() <= Position(100 - 31), "{} is too late", first());
    let oldest = log.read(Position(0)).wait();
    assert!(matches!(oldest, Err(Error::Trimmed { .. })));
}
