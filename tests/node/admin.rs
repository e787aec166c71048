//! The admin endpoint, and what it tells.

use std::io::{ErrorKind, Write};
use std::net::UdpSocket;
use std::process::{Command, Stdio};

use ht_paxos::{Config, Node, Status};

use crate::support::{Cluster, PATIENCE, address, connect, wait_until};

fn body(response: &str) -> &str {
    response.split_once("\r\n\r\n").unwrap().1
}

#[test]
fn status_health_and_metrics_follow_the_node() {
    let mut cluster = Cluster::tuned(3, "");
    // A remote client may move on to another node, which would then time the append.
    let log = cluster.nodes[0].log("default").unwrap();
    log.append_all(["one", "two"]).wait().unwrap();
    wait_until("the records show", || {
        cluster.metric("htp_records_total", "default") == 2
    });
    wait_until("the flush and the append are timed", || {
        cluster.metric("htp_flush_seconds_count", "main") > 0
            && cluster.metric("htp_append_seconds_count", "") > 0
    });
    let mut status = Status::default();
    wait_until("it knows a leader", || {
        status = serde_json::from_str(body(&cluster.http("GET /status"))).unwrap();
        status.leader.is_some()
    });
    assert_eq!(
        (&*status.node, status.multicast, status.logs[0].tail.0),
        ("a", ht_paxos::MulticastStatus::Off, 2)
    );
    assert!(status.disk_free_bytes > 0);
    assert_eq!(status.problems, [""; 0]);
    wait_until("it is healthy", || {
        cluster.http("GET /health").starts_with("HTTP/1.1 200")
    });
    assert!(cluster.http("GET /other").starts_with("HTTP/1.1 404"));
    assert!(cluster.http("POST /status").starts_with("HTTP/1.1 405"));
    cluster.nodes.truncate(1);
    wait_until("it is unhealthy", || {
        cluster.http("GET /health").starts_with("HTTP/1.1 503")
    });
}

#[test]
fn metrics_are_well_formed() {
    let cluster = Cluster::tuned(1, "");
    let response = cluster.http("GET /metrics");
    let mut family = "";
    for line in body(&response)
        .lines()
        .filter(|line| !line.starts_with("# HELP "))
    {
        match line.strip_prefix("# TYPE ") {
            Some(rest) => family = rest.split(' ').next().unwrap(),
            None => assert!(
                line.starts_with(family) && family.starts_with("htp_"),
                "{line}"
            ),
        }
    }
    // Where Prometheus' own checker is installed, it has the last word.
    match Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
    {
        Ok(mut checker) => {
            checker
                .stdin
                .take()
                .unwrap()
                .write_all(body(&response).as_bytes())
                .unwrap();
            assert!(checker.wait().unwrap().success());
        }
        Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound),
    }
}

#[test]
fn idle_and_endless_requests_do_not_lock_a_monitor_out() {
    let cluster = Cluster::tuned(1, "");
    let _idle: Vec<_> = (0..100).map(|_| connect(&cluster.a().admin)).collect();
    let mut endless = connect(&cluster.a().admin);
    assert!((0..1000).any(|_| endless.write_all(&[b'x'; 64 << 10]).is_err()));
    assert!(cluster.http("GET /health").starts_with("HTTP/1.1 200"));
}

#[test]
fn a_probe_is_answered_on_both_lans_and_a_short_one_is_not() {
    let cluster = Cluster::tuned(1, "");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for to in [
        address(&cluster.a().data),
        cluster.a().control.resolve().unwrap(),
    ] {
        socket
            .send_to(&[&b"HTPPROBEtooshort"[..], &[0; 79]].concat(), to)
            .unwrap();
        socket
            .send_to(&[&b"HTPPROBE12345678"[..], &[0; 80]].concat(), to)
            .unwrap();
        let mut reply = [0; 200];
        let (len, from) = socket.recv_from(&mut reply).unwrap();
        assert_eq!((&reply[..len], from), (&b"HTPALIVE12345678a"[..], to));
    }
}

#[test]
fn a_peer_with_another_cluster_file_is_named_with_the_cause() {
    for (old, new, cause) in [
        ("local-", "other-", "another cluster"),
        ("name = \"c\"", "name = \"d\"", "disagrees"),
    ] {
        let cluster = Cluster::plan(3, |text| text);
        let other = Config::parse(&cluster.text.replace(old, new), cluster.dir.path()).unwrap();
        let [a, _b] = [(&cluster.config, "a"), (&other, "b")].map(|(config, name)| {
            Node::init(config, name).unwrap();
            Node::start(config, name).unwrap()
        });
        let source = other.nodes()[1].control.to_string();
        let names_it = |problem: &String| problem.contains(cause) && problem.contains(&source);
        wait_until("it is a problem", || {
            a.status().problems.iter().any(names_it)
        });
    }
}
