//! Nodes with `[security]`, on loopback. The lab tests have multicast, captures and replays.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use ht_paxos::config::Plain;
use ht_paxos::security::ClusterKey;
use ht_paxos::{Config, Node, Position};

use crate::support::{Cluster, address, wait_until};

const OLD_KEY: &str = "[security]\nkey = 'old.key'";
const NEW_KEY: &str = "[security]\nkey = 'new.key'";

/// Prepared nodes that are down, and two key files.
fn prepared(nodes: usize) -> Cluster {
    let cluster = Cluster::plan(nodes, |text| text);
    for file in ["old.key", "new.key"] {
        let key = ClusterKey::generate().unwrap();
        key.save(cluster.dir.path().join(file)).unwrap();
    }
    for node in cluster.config.nodes() {
        Node::init(&cluster.config, &node.name).unwrap();
    }
    cluster
}

fn config_with(cluster: &Cluster, table: &str) -> Config {
    Config::parse(&format!("{}\n{table}\n", cluster.text), cluster.dir.path()).unwrap()
}

fn start(cluster: &Cluster, name: &str, table: &str) -> Node {
    Node::start(&config_with(cluster, table), name).unwrap()
}

#[track_caller]
fn await_problem(node: &Node, words: &[&str]) {
    wait_until(&format!("a problem says {words:?}"), || {
        let has_all = |problem: &String| words.iter().all(|word| problem.contains(word));
        node.status().problems.iter().any(has_all)
    });
}

fn append(node: &Node, record: &[u8]) -> Position {
    node.log("default").unwrap().append(record).wait().unwrap()
}

#[test]
fn large_records_pass_sealed_with_every_kind_of_send_and_receive() {
    for tuning in [
        "offload = true",
        "offload = false",
        "zero_copy = true\nmtu = 9000",
    ] {
        let mut cluster = prepared(2);
        let table = format!("{OLD_KEY}\n[tuning]\n{tuning}");
        cluster.nodes = Vec::from(["a", "b"].map(|name| start(&cluster, name, &table)));
        let record = Vec::from_iter((0..300_000).map(|at| (at % 251) as u8));
        let position = append(&cluster.nodes[0], &record);
        let at_b = cluster.nodes[1].log("default").unwrap();
        assert!(*at_b.read(position).wait().unwrap() == *record);
        wait_until("the sends are counted", || {
            cluster.metric("htp_bytes_sent_total", "") > 300_000
        });
        if tuning == "offload = true" {
            assert!(cluster.metric("htp_segmented_sends_total", "") > 0);
            assert_eq!(cluster.metric("htp_send_fallbacks_total", ""), 0);
        }
        for cause in ["forged", "truncated", "clear"] {
            assert_eq!(cluster.metric("htp_drops_total", cause), 0, "{cause}");
        }
        assert_eq!(cluster.metric("htp_send_errors_total", "too_large"), 0);
    }
}

#[test]
fn a_node_with_another_key_or_none_is_shut_out_and_named_on_both_sides() {
    let mut cluster = prepared(3);
    cluster.nodes = Vec::from(["a", "b"].map(|name| start(&cluster, name, OLD_KEY)));
    let a = &cluster.nodes[0];
    for (table, here, there, cause) in [
        ("", "in the clear", "has no key", "clear"),
        (NEW_KEY, "another key", "another key", "other_key"),
    ] {
        let c = start(&cluster, "c", table);
        append(a, b"secret");
        await_problem(a, &["node c", here]);
        await_problem(&c, &["node a", there]);
        assert!(cluster.metric("htp_drops_total", cause) > 0);
        wait_until("a is healthy", || a.status().healthy);
        let outsider = c.status();
        assert_eq!(
            (outsider.leader, outsider.logs[0].tail),
            (None, Position(0))
        );
    }
}

#[test]
fn a_stranger_is_counted_learns_only_the_id_of_the_key_and_harms_no_health() {
    let mut cluster = prepared(1);
    cluster.nodes.push(start(&cluster, "a", OLD_KEY));
    let a = &cluster.nodes[0];
    append(a, b"secret");
    let id = ClusterKey::load(cluster.dir.path().join("old.key"))
        .unwrap()
        .id();
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    stranger
        .set_read_timeout(Some(crate::support::PATIENCE))
        .unwrap();
    stranger.connect(address(&cluster.a().data)).unwrap();
    let forged = [&[0xA5, 1][..], &id.0, &[7; 100]].concat();
    let probe = [&b"HTPPROBE12345678"[..], &[0; 80]].concat();
    for datagram in [&[][..], &forged[..9], &forged, &probe] {
        stranger.send(datagram).unwrap();
    }
    let mut reply = [0; 200];
    let len = stranger.recv(&mut reply).unwrap();
    assert_eq!(reply[..len], [&b"HTPKEYED12345678"[..], &id.0].concat());
    wait_until("all are counted", || {
        ["clear", "forged"].map(|cause| cluster.metric("htp_drops_total", cause)) == [2, 2]
    });
    wait_until("a is healthy", || a.status().healthy);
    let security = a.status().security.unwrap();
    assert_eq!(
        (security.plain, security.key),
        (Plain::Refuse, id.to_string())
    );

    let key_file = std::fs::read_to_string(cluster.dir.path().join("old.key")).unwrap();
    let key = key_file.split_whitespace().last().unwrap();
    for page in ["GET /status", "GET /metrics", "GET /health"].map(|it| cluster.http(it)) {
        assert!(!page.contains(key) && !page.contains("secret"));
    }
}

#[test]
fn security_is_turned_on_and_the_key_replaced_node_by_node_under_load() {
    let cluster = prepared(3);
    let names = ["a", "b", "c"];
    let mut nodes = names.map(|name| Some(start(&cluster, name, "")));
    let appended = AtomicU64::new(0);
    for table in [
        &format!("{OLD_KEY}\nplain = 'send'"),
        &format!("{OLD_KEY}\nplain = 'accept'"),
        OLD_KEY,
        &format!("{OLD_KEY}\nother_key = 'new.key'"),
        &format!("{NEW_KEY}\nother_key = 'old.key'"),
        NEW_KEY,
    ] {
        // While the middle node is down, one of each stage is left, and both are needed.
        for (index, name) in names.into_iter().enumerate() {
            let log = nodes[(index + 1) % 3]
                .as_ref()
                .unwrap()
                .log("default")
                .unwrap();
            let is_done = AtomicBool::new(false);
            thread::scope(|scope| {
                let load = scope.spawn(|| {
                    while !is_done.load(Relaxed) {
                        let position = log.append([7; 3000].as_slice()).wait().unwrap();
                        assert_eq!(position.0, appended.fetch_add(1, Relaxed));
                    }
                });
                nodes[index].take().unwrap().stop().unwrap();
                let goal = appended.load(Relaxed) + 2;
                wait_until("the other two append", || {
                    appended.load(Relaxed) >= goal || load.is_finished()
                });
                let restarted = Node::start(&config_with(&cluster, table), name);
                is_done.store(true, Relaxed);
                nodes[index] = Some(restarted.unwrap());
            });
        }
    }
    for node in nodes.iter().flatten() {
        wait_until("it has every record", || {
            node.status().logs[0].tail.0 == appended.load(Relaxed)
        });
    }
}

#[test]
fn a_stage_that_keeps_nobody_out_warns_and_cannot_come_back_by_accident() {
    let cluster = prepared(1);
    let accept = format!("{OLD_KEY}\nplain = 'accept'");
    let node = start(&cluster, "a", &accept);
    await_problem(&node, &["security", "keeps nobody out"]);
    wait_until("it is healthy all the same", || node.status().healthy);
    drop(node);
    drop(start(&cluster, "a", OLD_KEY));

    let mark = cluster.a().dir.join("secure");
    for table in ["", &accept] {
        let error = Node::start(&config_with(&cluster, table), "a").unwrap_err();
        let way_out = format!("delete {}", mark.display());
        assert!(
            error.is_config() && error.to_string().contains(&way_out),
            "{error}"
        );
    }
    std::fs::remove_file(mark).unwrap();
    assert_eq!(start(&cluster, "a", "").status().security, None);
}
