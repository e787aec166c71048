//! What happens when handles are dropped, and when nodes go away.

use std::time::Duration;

use ht_paxos::{Client, Config, Error, Log, Node, Options, Pending, Position, Reader, Writer};

use crate::cluster::{Cluster, contents, eventually, numbers, on_both_transports, take};

#[test]
fn handles_can_be_shared_between_threads() {
    fn shared<T: Send + Sync>() {}
    fn handle<T: Clone + Send + Sync>() {}
    let _ = (handle::<Client>, handle::<Log>, handle::<Writer>);
    let _ = (shared::<Node>, shared::<Reader>, shared::<Pending<Writer>>);

    on_both_transports(|_, log| {
        std::thread::scope(|scope| {
            for thread in ["a", "b", "c", "d"] {
                let log = &log;
                let append = move |i| drop(log.append(format!("{thread}{i}").as_bytes()));
                scope.spawn(move || (0..5000).for_each(append));
            }
        });
        let all = contents(&log);
        for thread in ["a", "b", "c", "d"] {
            let own = all.iter().filter_map(|record| record.strip_prefix(thread));
            assert!(own.eq(numbers(5000)));
        }
    });
}

#[test]
fn dropping_futures_and_handles_cancels_nothing() {
    on_both_transports(|cluster, log| {
        let mut reader = log.read_from(Position(0));
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        assert!(
            std::pin::pin!(reader.next())
                .poll(&mut context)
                .is_pending()
        );
        drop(log.append(b"a"));
        drop(log.append_durable(b"b"));
        drop(log);
        assert_eq!(take(&mut reader, 2), ["a", "b"]);
        assert_eq!(contents(&cluster.remote("b")), ["a", "b"]);
    });
}

#[test]
fn what_waits_on_an_embedded_node_fails_when_it_stops() {
    let mut cluster = Cluster::new(3);
    let log = cluster.embedded("a");
    log.append(b"kept").wait().unwrap();
    let mut reader = log.read_from(Position(0));
    let record = reader.next().wait().unwrap();
    cluster.stop("b");
    cluster.stop("c");
    let pending = log.append(b"no majority");
    cluster.stop("a");

    let error = pending.wait().unwrap_err();
    assert!(error.to_string().contains("has stopped"), "{error}");
    assert_eq!(reader.next().wait(), Err(Error::Stopped));
    assert_eq!(log.append(b"x").wait(), Err(Error::Stopped));
    assert_eq!(*record, *b"kept", "a record outlives its node");
}

#[test]
fn errors_tell_not_written_from_unknown() {
    let mut cluster = Cluster::new(3);
    let log = cluster.remote_with(Options::new().prefer("a").timeout(Duration::from_secs(1)));
    let append = |record: &[u8]| log.append(record).wait();
    eventually("the cluster is up", || log.tail().wait().is_ok());
    cluster.stop("b");
    cluster.stop("c");
    // On a slow machine the time can run out before the request is sent.
    let mut unwritten = vec!["never".to_owned()];
    eventually("an outcome is unknown", || {
        let record = format!("maybe {}", unwritten.len());
        let unknown = append(record.as_bytes()).unwrap_err().outcome_unknown();
        if !unknown {
            unwritten.push(record);
        }
        unknown
    });
    cluster.stop("a");
    assert!(matches!(append(b"never"), Err(Error::Timeout { .. })));

    ["a", "b", "c"].into_iter().for_each(|n| cluster.start(n));
    eventually("the handle works again", || append(b"last").is_ok());
    let written = contents(&cluster.remote("a"));
    assert!(unwritten.iter().all(|record| !written.contains(record)));
}

#[test]
fn a_client_of_another_cluster_is_told_so() {
    let mut file = String::new();
    let cluster = Cluster::with(1, |text| {
        file.clone_from(&text);
        text
    });
    let file = file.replace(cluster.config.cluster(), "another");
    let client = Client::connect(&Config::parse(&file, "/".as_ref()).unwrap()).unwrap();
    let log = client.log("default").unwrap();
    let errors = [
        log.append(b"x").wait().err(),
        log.read(Position(0)).wait().err(),
    ];
    for error in errors.map(Option::unwrap) {
        assert!(matches!(error, Error::Mismatch { .. }), "{error}");
        assert!(error.to_string().contains(cluster.config.cluster()));
    }
}
