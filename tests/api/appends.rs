//! Appends of every kind, and the commands.

use std::sync::Barrier;
use std::thread;

use ht_paxos::{Client, Error, Log, MAX_RECORD_BYTES, Position};

use crate::cluster::{Cluster, contents, numbers, on_both_transports, take};

#[test]
fn pipelined_appends_get_positions_in_call_order() {
    on_both_transports(|cluster, log| {
        let records = numbers(50_000);
        let pending: Vec<_> = records.iter().map(|r| log.append(r.as_bytes())).collect();
        for (position, pending) in (0..).zip(pending) {
            assert_eq!(pending.wait(), Ok(Position(position)));
        }
        assert!(contents(&cluster.embedded("b")) == records);
        assert!(contents(&cluster.remote("c")) == records);
    });
}

#[test]
fn durable_and_ordered_appends_keep_one_order() {
    on_both_transports(|_, log| {
        let records = numbers(600);
        for (index, three) in (0..).zip(records.chunks(3)) {
            log.append_durable(three[0].as_bytes()).wait().unwrap();
            let durable = log.append_durable(three[1].as_bytes());
            let ordered = log.append(three[2].as_bytes());
            assert_eq!(ordered.wait(), Ok(Position(3 * index + 2)));
            assert!(durable.is_ready());
        }
        assert_eq!(contents(&log), records);
    });
}

#[test]
fn records_may_be_empty_or_as_large_as_the_limit() {
    on_both_transports(|cluster, log| {
        let large: Vec<_> = (0..=MAX_RECORD_BYTES).map(|i| (i % 251) as u8).collect();
        let bytes = large.len();
        assert_eq!(log.append(&large).wait(), Err(Error::TooLarge { bytes }));
        let halves = log.append_all([&large[..9], &large[9..]]);
        assert_eq!(halves.wait(), Err(Error::TooLarge { bytes }));
        let many = log.append_all(std::iter::repeat(b""));
        assert_eq!(many.wait(), Err(Error::TooManyRecords));

        let records = [&[][..], &large[1..], b"after"];
        let pending = records.map(|record| log.append(record));
        for (record, pending) in records.into_iter().zip(pending) {
            let read = cluster.remote("b").read(pending.wait().unwrap());
            assert!(*read.wait().unwrap() == *record);
        }
        assert_eq!(log.append_all([""; 0]).wait(), Ok(Position(3)));
    });
}

#[test]
fn atomic_appends_from_several_nodes_never_interleave() {
    let cluster = Cluster::new(3);
    let logs = ["a", "b", "c"].map(|node| (node, cluster.remote(node)));
    let mut appends = Vec::new();
    for round in 0..100 {
        for (node, log) in &logs {
            let records: Vec<_> = (0..5).map(|i| format!("{node} {round} {i}")).collect();
            appends.push((log.append_all(&records), records));
        }
    }
    let appends: Vec<_> = (appends.into_iter())
        .map(|(pending, records)| (pending.wait().unwrap().0 as usize, records))
        .collect();
    let all = contents(&logs[0].1);
    assert_eq!(all.len(), 1500);
    for (first, records) in appends {
        assert_eq!(all[first..first + 5], records);
    }
}

#[test]
fn of_eight_racing_conditional_appends_one_wins() {
    let cluster = Cluster::new(3);
    let logs: Vec<_> = (["a", "b", "c", "a"].iter())
        .flat_map(|node| [cluster.embedded(node), cluster.remote(node)])
        .collect();
    for round in 0..20 {
        let barrier = Barrier::new(logs.len());
        let race = |log: &Log| {
            barrier.wait();
            log.append_at(Position(round), ["mine"]).wait()
        };
        let mut results: Vec<_> = thread::scope(|scope| {
            let racers: Vec<_> = logs.iter().map(|log| scope.spawn(|| race(log))).collect();
            racers.into_iter().map(|r| r.join().unwrap()).collect()
        });
        let tail = Position(round + 1);
        results.retain(|result| *result != Err(Error::Conflict { tail }));
        assert_eq!(results, [Ok(Position(round))]);
    }
}

#[test]
fn a_failed_condition_fails_those_pipelined_behind_it() {
    let mut cluster = Cluster::new(1);
    let log = cluster.remote("a");
    // With the node down, no result can come before the last call is made.
    cluster.stop("a");
    let pending = [0, 1, 7, 2].map(|tail| log.append_at(Position(tail), ["x"]));
    cluster.start("a");
    let conflict = || Err(Error::Conflict { tail: Position(2) });
    let expected = [Ok(Position(0)), Ok(Position(1)), conflict(), conflict()];
    assert_eq!(pending.map(|pending| pending.wait()), expected);
    assert_eq!(log.append_at(Position(2), ["x"]).wait(), Ok(Position(2)));
}

#[test]
fn no_record_of_a_fenced_out_writer_follows_the_fence() {
    on_both_transports(|cluster, log| {
        let old = log.fence().wait().unwrap();
        old.append(b"old").wait().unwrap();
        let other = cluster.remote("b");
        let (fence, tail) = (other.fence(), other.tail());
        let mut written = 1;
        let error = loop {
            match old.append(b"old").wait() {
                Ok(_) => written += 1,
                Err(error) => break error,
            }
        };
        assert_eq!(error, Error::Fenced);
        assert_eq!(tail.wait(), Ok(Position(written)));

        let new = fence.wait().unwrap();
        assert!(new.epoch() > old.epoch());
        let tail = Position(written);
        assert_eq!(old.append_all(["old"]).wait(), Err(Error::Fenced));
        assert_eq!(old.append_at(tail, ["old"]).wait(), Err(Error::Fenced));
        assert_eq!(new.append_at(tail, ["new"]).wait(), Ok(tail));
        assert_eq!(log.append(b"plain").wait(), Ok(Position(written + 1)));
    });
}

#[test]
fn the_tail_at_any_node_is_past_every_acknowledged_append() {
    let cluster = Cluster::new(3);
    let logs = ["a", "b", "c"].map(|node| cluster.embedded(node));
    for round in 0..90 {
        let position = logs[round % 3].append(b"x").wait().unwrap();
        let tail = logs[(round + 1) % 3].tail().wait().unwrap();
        assert_eq!(tail.0, position.0 + 1);
    }
}

#[test]
fn appends_survive_the_loss_of_their_node_once_and_in_order() {
    for durable in [false, true] {
        let mut cluster = Cluster::new(3);
        let log = cluster.remote("a");
        let records = numbers(200_000);
        let writer = thread::spawn({
            let (log, records) = (log.clone(), records.clone());
            move || {
                for chunk in records.chunks(1000) {
                    let records = chunk.iter().map(String::as_bytes);
                    if durable {
                        let all: Vec<_> = records.map(|r| log.append_durable(r)).collect();
                        all.into_iter().for_each(|one| one.wait().unwrap());
                    } else {
                        let all: Vec<_> = records.map(|r| log.append(r)).collect();
                        all.into_iter().for_each(|one| assert!(one.wait().is_ok()));
                    }
                }
            }
        });
        take(&mut cluster.embedded("b").read_from(Position(5000)), 1);
        cluster.stop("a");
        writer.join().unwrap();
        assert!(contents(&log) == records);
    }
}

#[test]
fn logs_have_their_own_positions_and_fences() {
    let logs = "[[log]]\nname = \"default\"\n[[log]]\nname = \"audit\"\n";
    let cluster = Cluster::with(3, |text| text + logs);
    let client = Client::connect(&cluster.config).unwrap();
    let audit = client.log("audit").unwrap();
    let default = client.log("default").unwrap();
    let writer = audit.fence().wait().unwrap();
    default.fence().wait().unwrap();
    assert_eq!(default.append_all(["a", "b"]).wait(), Ok(Position(0)));
    assert_eq!(writer.append(b"c").wait(), Ok(Position(0)));
    assert_eq!(contents(&cluster.node("b").log("audit").unwrap()), ["c"]);
    assert_eq!(contents(&cluster.embedded("c")), ["a", "b"]);
    let error = client.log("other").unwrap_err().to_string();
    assert!(error.contains("audit, default"), "{error}");
}

#[test]
fn futures_work_under_tokio_and_under_another_executor() {
    async fn converse(log: Log) -> ht_paxos::Result<()> {
        log.ready().await?;
        let position = log.append(b"ping").await?;
        assert_eq!(*log.read(position).await?, *b"ping");
        let record = log.read_from(position).next().await?;
        assert!(record.position() < log.tail().await?);
        Ok(())
    }
    on_both_transports(|_, log| {
        pollster::block_on(converse(log.clone())).unwrap();
        let tokio = tokio::runtime::Runtime::new().unwrap();
        let tasks: Vec<_> = (0..50)
            .map(|_| tokio.spawn(converse(log.clone())))
            .collect();
        for task in tasks {
            tokio.block_on(task).unwrap().unwrap();
        }
        assert_eq!(log.tail().wait(), Ok(Position(51)));
    });
}
