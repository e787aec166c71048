//! What goes into `htp append` comes back from every node, through crashes too.
#![cfg(feature = "cli")]

mod common;

use std::fs::{self, File};

use common::{Cluster, Threads, numbers};
use ht_paxos::MAX_RECORD_BYTES;

/// Lines of every length up to a few datagrams, then the awkward records.
fn awkward_input() -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut input = Vec::new();
    while input.len() < 3 << 20 {
        let length = if rng.u8(..) < 8 {
            rng.usize(..5000)
        } else {
            rng.usize(..120)
        };
        input.extend((0..length).map(|_| rng.u8(b' '..=b'~')));
        input.push(b'\n');
    }
    input.extend(b"\n\n\xff\xfe\0not UTF-8\r\n");
    input.extend((0..MAX_RECORD_BYTES).map(|_| rng.u8(b'\n' + 1..)));
    input.extend(b"\nthe end\n");
    input
}

fn round_trip(threads: Threads) {
    let mut cluster = Cluster::plan(3, threads).launch();
    let input = awkward_input();
    let lines = input.iter().filter(|&&byte| byte == b'\n').count() as u64;
    assert!(cluster.htp("append").feed(input.clone()).ok() == numbers(0..lines));
    cluster.assert_copies(&input);

    cluster.kill_all();
    cluster.serve_all();
    cluster.assert_copies(&input);
    assert_eq!(
        cluster.htp("append").feed("more").ok(),
        format!("{lines}\n")
    );
}

#[test]
fn bytes_come_back_after_killing_every_node_on_one_thread() {
    round_trip(Threads::One);
}

#[test]
fn bytes_come_back_after_killing_every_node_on_pinned_cores() {
    round_trip(Threads::Pinned);
}

#[test]
fn a_record_over_the_limit_is_refused_and_earlier_ones_are_intact() {
    let cluster = Cluster::start(3);
    let too_large = vec![b'x'; MAX_RECORD_BYTES + 1];
    let input = [b"one\ntwo\n", too_large.as_slice(), b"\nnever\n"].concat();
    let said = [
        "line 3",
        "4 MiB",
        "lines 1-2: acknowledged",
        "from 3 on: not written",
    ];
    assert_eq!(cluster.htp("append").feed(input).exits(1, &said), "0\n1\n");

    fs::write(cluster.folder().join("large"), &too_large).unwrap();
    cluster
        .htp("append --file large")
        .run()
        .exits(1, &["4 MiB", "nothing was written"]);
    let many = [b'x'; 1023]
        .iter()
        .chain(b"\n")
        .cycle()
        .take(2 * MAX_RECORD_BYTES);
    let atomic = cluster
        .htp("append --expect-tail 2")
        .feed(Vec::from_iter(many.copied()));
    atomic.exits(1, &["4 MiB", "nothing was written"]);
    for endless in [
        "append",
        "append --expect-tail 2",
        "append --file /dev/zero",
    ] {
        cluster
            .htp(endless)
            .stdin(File::open("/dev/zero").unwrap())
            .run()
            .exits(1, &["4 MiB"]);
    }
    cluster.assert_copies(b"one\ntwo\n");
}

#[test]
fn an_append_outlasts_the_leader_that_it_is_connected_to() {
    let mut cluster = Cluster::start(3);
    let leader = cluster.leader();
    let mut append = cluster.htp(&format!("append --node {leader}")).spawn();
    append.write(&numbers(0..1000));
    append.wait_for_stdout(&numbers(0..1000));
    append.write(&numbers(1000..20_000));
    cluster.kill(&leader);
    append.write(&numbers(20_000..30_000));
    assert!(append.finish().ok() == numbers(0..30_000));

    assert_ne!(cluster.leader(), leader);
    cluster.serve(&leader);
    cluster.assert_copies(numbers(0..30_000).as_bytes());
}

#[test]
fn without_a_majority_append_names_the_lines_of_unknown_outcome() {
    let mut cluster = Cluster::start(3);
    assert_eq!(cluster.htp("append --node a").feed("first\n").ok(), "0\n");
    let mut append = cluster.htp("append --node a --timeout 3s").spawn();
    append.write("one\ntwo\n");
    append.wait_for_stdout("1\n2\n");
    cluster.kill("b");
    cluster.kill("c");
    // A third line could wait for company behind these two, and then be reported as not written.
    append.write("three\nfour\n");
    let said = [
        "lines 1-2: acknowledged",
        "lines 3-4: outcome unknown",
        "from 5 on: not written",
    ];
    assert_eq!(append.wait().exits(1, &said), "1\n2\n");

    cluster
        .htp("read --node a --timeout 300ms")
        .run()
        .exits(1, &["--stale"]);
    assert_eq!(
        cluster.htp("read --node a --stale").run().ok(),
        "first\none\ntwo\n"
    );
    cluster
        .htp("status")
        .run()
        .exits(0, &["1 of 3 sequencers up: appends need a majority"]);
}

#[test]
fn with_no_node_up_append_says_that_nothing_was_written() {
    let cluster = Cluster::plan(3, Threads::One);
    let append = cluster.htp("append --timeout 300ms").feed("one\ntwo\n");
    assert_eq!(append.exits(1, &["from 1 on: not written"]), "");
}
