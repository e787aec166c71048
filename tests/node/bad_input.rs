//! Datagrams, frames and clients that break the rules are counted and dropped, and the node goes on.

use std::io::Write;
use std::net::UdpSocket;

use crate::support::{Cluster, address, connect, frame, head, next_message, wait_until};

const PING: [u8; 1] = [1];
/// `Refused`, its cause, and no request taken.
const MALFORMED: [u8; 3] = [5, 2, 0];
const TOO_MANY: [u8; 3] = [5, 3, 0];

fn still_serves(cluster: &Cluster) {
    let log = cluster.remote("default");
    let position = log.append(b"alive").wait().unwrap();
    assert_eq!(&*log.read(position).wait().unwrap(), b"alive");
}

fn wait_for_dropped(cluster: &Cluster, cause: &str, count: u64) {
    wait_until(cause, || {
        cluster.metric("htp_connections_dropped_total", cause) == count
    });
}

#[test]
fn bad_datagrams_are_counted_and_the_ring_keeps_receiving() {
    let cluster = Cluster::tuned(3, "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut rng = fastrand::Rng::with_seed(7);
    for (to, role) in [
        (address(&cluster.a().data), "disseminator"),
        (cluster.a().control.resolve().unwrap(), "sequencer"),
    ] {
        let dropped = || cluster.metric("htp_drops_total", role);
        let mut expected = dropped();
        // In rounds that even a small socket buffer holds, so that every one must be counted.
        for round in 0..8 {
            for len in (0..80).map(|index| index % 40).chain([1472, 65_000]) {
                let mut datagram: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
                datagram
                    .iter_mut()
                    .take(1)
                    .for_each(|version| *version = round % 3);
                socket.send_to(&datagram, to).unwrap();
                expected += 1;
            }
            wait_until("all are counted", || dropped() >= expected);
        }
    }
    for cause in ["malformed", "version", "checksum"] {
        assert!(cluster.metric("htp_drops_total", cause) > 0, "{cause}");
    }
    cluster.nodes[1]
        .log("default")
        .unwrap()
        .append(b"from b")
        .wait()
        .unwrap();
    still_serves(&cluster);
    // A busy machine can cost the node its leader for a moment.
    let mut problems = cluster.nodes[0].status().problems;
    problems.retain(|problem| !problem.contains("no leader is known"));
    assert!(problems.len() <= 2, "{problems:?}");
}

#[test]
fn a_bad_frame_is_refused_and_the_refusal_arrives() {
    let cluster = Cluster::tuned(1, "");
    let (mut newer, mut flipped) = (frame(&PING, &[]), frame(&PING, &[]));
    newer[0] = 2;
    flipped[11] ^= 2;
    let bad = [
        newer,
        flipped,
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        head(10, u32::MAX as usize, 0),
        head(60_000, 0, 0),
        frame(&[], &[]),
        frame(&[99], &[]),
        frame(&PING, b"a body"),
    ];
    for bytes in &bad {
        let mut stream = cluster.greeted();
        stream
            .write_all(&[bytes, &[0; 100_000][..]].concat())
            .unwrap();
        assert_eq!(next_message(&mut stream).unwrap(), MALFORMED);
        assert_eq!(next_message(&mut stream), None);
    }
    wait_for_dropped(&cluster, "malformed", bad.len() as u64);
    for cut in 0..12 {
        cluster
            .greeted()
            .write_all(&frame(&PING, &[])[..cut])
            .unwrap();
    }
    wait_until("all are closed", || {
        cluster.metric("htp_connections", "") == 0
    });
    still_serves(&cluster);
}

#[test]
fn connections_over_the_limit_are_refused_until_some_close() {
    let cluster = Cluster::tuned(1, "max_connections = 8");
    let mut open: Vec<_> = (0..8).map(|_| cluster.greeted()).collect();
    for _ in 0..20 {
        let mut stream = connect(&cluster.a().client);
        stream.write_all(&frame(&PING, &[])).unwrap();
        assert_eq!(next_message(&mut stream).unwrap(), TOO_MANY);
    }
    wait_for_dropped(&cluster, "over_limit", 20);
    // One for the appends, and one for the reader.
    open.truncate(6);
    still_serves(&cluster);
}

#[test]
fn clients_that_stall_or_never_read_are_dropped_and_an_idle_one_is_not() {
    let cluster = Cluster::tuned(1, "");
    let mut idle = cluster.greeted();
    let mut silent = connect(&cluster.a().client);
    let mut halfway = cluster.greeted();
    halfway
        .write_all(&[head(10, 4 << 20, 0), vec![0; 50_000]].concat())
        .unwrap();
    let mut deaf = cluster.greeted();
    let pings = frame(&PING, &[]).repeat(10_000);
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| (0..2000).any(|_| deaf.write_all(&pings).is_err()));
        still_serves(&cluster);
        assert!(flood.join().unwrap());
    });
    wait_for_dropped(&cluster, "stalled", 3);
    assert_eq!(
        (next_message(&mut silent), next_message(&mut halfway)),
        (None, None)
    );
    idle.write_all(&frame(&PING, &[])).unwrap();
    assert!(next_message(&mut idle).is_some());
    wait_until("the buffers are back", || {
        cluster.metric("htp_client_buffer_bytes", "") == 0
    });
}

#[test]
fn huge_declared_lengths_take_no_memory_and_hold_no_real_record_up() {
    let cluster = Cluster::tuned(1, "");
    let mut open: Vec<_> = (0..200).map(|_| cluster.greeted()).collect();
    for (index, stream) in open.iter_mut().enumerate() {
        // A few go on far enough to get a buffer, and use the whole pool up. The first five are
        // soon dropped for the next five, which keep it until the real record needs it.
        let sent = if index < 10 { 10_000 } else { 100 };
        stream
            .write_all(&[head(10, 4 << 20, 0), vec![0; sent]].concat())
            .unwrap();
    }
    wait_until("the pool is used", || {
        cluster.metric("htp_client_buffer_bytes", "") >= 20 << 20
    });
    assert!(cluster.metric("htp_client_buffer_bytes", "") <= 24 << 20);
    cluster
        .remote("default")
        .append(&vec![7; 4 << 20])
        .wait()
        .unwrap();
}
