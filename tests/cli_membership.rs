//! `join`, `apply`, `log` and `--connect`, against real processes.
#![cfg(feature = "cli")]

mod common;

use std::fs;

use common::{Cluster, Htp, Threads, numbers};
use serde_json::{Value, json};

/// Nodes a, b and c run, and the file can be rewritten to list any of a to f.
struct Pool {
    cluster: Cluster,
    text: String,
}

impl Pool {
    fn start() -> Self {
        let cluster = Cluster::plan(6, Threads::One);
        let text = fs::read_to_string(cluster.file()).unwrap();
        let mut pool = Self { cluster, text };
        pool.list("abc");
        pool.cluster = pool.cluster.launch();
        pool.cluster.wait_until_healthy();
        pool
    }

    /// Makes the file list the nodes whose names are the letters of `names`.
    fn list(&self, names: &str) {
        let (nodes, tuning) = self.text.split_once("[tuning]").unwrap();
        let is_kept = |table: &&str| {
            let has = |name| table.contains(&format!("name = \"{name}\""));
            table.starts_with("cluster") || names.chars().any(has)
        };
        let nodes = Vec::from_iter(nodes.split("[[node]]").filter(is_kept)).join("[[node]]");
        fs::write(self.cluster.file(), format!("{nodes}[tuning]{tuning}")).unwrap();
    }

    fn join(&mut self, name: &str) {
        self.cluster.htp(&format!("join --node {name}")).run().ok();
        self.cluster.serve(name);
    }
}

fn address(cluster: &Cluster, node: &str) -> String {
    let config = cluster.config();
    config
        .node(node)
        .unwrap()
        .client
        .as_ref()
        .unwrap()
        .to_string()
}

/// A command that has no cluster file.
fn connected(cluster: &Cluster, address: &str, args: &str) -> Htp {
    Htp::new(cluster.folder(), args).env("HTP_CONNECT", address)
}

fn members(status: &Value) -> String {
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes.map(|node| node["name"].as_str().unwrap()).collect()
}

#[test]
fn wrong_usage_exits_with_2() {
    let cluster = Cluster::plan(2, Threads::One);
    for (args, cause) in [
        ("join --node z", "its nodes are a, b"),
        ("apply --remove a", "the cluster file still has it"),
        ("log delete default", "add --yes"),
        (
            "log create x --copies 2 --replicas a",
            "cannot be used with",
        ),
        ("log create x --retain 5G", "size"),
        ("log create x --retain 0", "`retain` is 0"),
        ("log move x", "--replicas"),
        ("tail --connect nowhere", "has no port"),
        ("serve --node a --connect 127.0.0.1:1", "use --config"),
    ] {
        assert_eq!(cluster.htp(args).run().exits(2, &[cause]), "");
    }
    let down = address(&cluster, "a");
    let tail = connected(&cluster, &down, "tail --timeout 200ms").run();
    tail.exits(1, &[&down, "unreachable"]);
}

#[test]
fn logs_are_created_moved_listed_and_deleted_without_a_file() {
    let cluster = Cluster::start(3);
    cluster.wait_until_healthy();
    let seed = address(&cluster, "b");
    let htp = |args| connected(&cluster, &seed, args);
    let list = || serde_json::from_str::<Value>(&htp("log list --json").run().ok()).unwrap();
    htp("log create one --replicas a --retain 1GiB").run().ok();
    htp("log create two --copies 2").run().ok();
    htp("log create one").run().exits(1, &["already has"]);
    assert_eq!(list()[1]["retain"], 1 << 30);
    assert_eq!(list()[2]["replicas"], json!(["b", "c"]));

    let append = cluster.htp("append --log one").feed(numbers(0..100));
    assert_eq!(append.ok(), numbers(0..100));
    htp("log move one --replicas b,c").run().ok();
    assert_eq!(list()[1]["replicas"], json!(["b", "c"]));
    assert_eq!(htp("read --log one --node c").run().ok(), numbers(0..100));
    htp("read --log one --node a").run().exits(2, &["no copy"]);
    assert!(htp("log list").run().ok().contains("b,c"));

    let mut follower = htp("read --log one --follow").spawn();
    follower.wait_for_stdout(&numbers(0..100));
    htp("log delete one --yes").run().ok();
    follower.wait().exits(1, &["was deleted"]);
    htp("tail --log one").run().exits(2, &["are default, two"]);
    htp("log create one").run().ok();
    assert_eq!(htp("tail --log one").run().ok(), "0\n");
}

#[test]
fn one_apply_replaces_every_node() {
    let mut pool = Pool::start();
    let seed = address(&pool.cluster, "a");
    pool.cluster.htp("append").feed(numbers(0..100)).ok();
    let mut follower = connected(&pool.cluster, &seed, "read --follow").spawn();
    follower.wait_for_stdout(&numbers(0..100));
    pool.list("def");
    ["d", "e", "f"].into_iter().for_each(|name| pool.join(name));
    let cluster = &mut pool.cluster;

    let unlisted = cluster.htp(&format!("apply --connect {seed}")).run();
    unlisted.exits(2, &["--remove a --remove b --remove c"]);
    let apply = format!("apply --connect {seed} --remove a --remove b --remove c");
    let planned = cluster.htp(&format!("{apply} --dry-run")).run().ok();
    assert!(planned.starts_with("add node d\n"), "{planned}");
    let status = connected(cluster, &seed, "status --json").run().ok();
    assert_eq!(members(&serde_json::from_str(&status).unwrap()), "abc");

    let steps = cluster.htp(&apply).run().ok();
    assert!(steps.ends_with("remove node c\n"), "{steps}");
    for name in ["a", "b", "c"] {
        cluster.detach(name).wait().exits(0, &["removed"]);
    }
    assert_eq!(cluster.htp(&apply).run().exits(0, &["nothing to do"]), "");
    assert_eq!(members(&cluster.status()), "def");
    cluster.htp("append").feed(numbers(100..200)).ok();
    follower.wait_for_stdout(&numbers(0..200));
    cluster.assert_copies(numbers(0..200).as_bytes());
}

#[test]
fn a_node_that_never_comes_is_shown_and_withdrawn() {
    let pool = Pool::start();
    let cluster = &pool.cluster;
    pool.list("abcd");
    let apply = cluster.htp("apply --timeout 3s").run();
    apply.exits(1, &["wait for d to join", "To withdraw"]);
    pool.list("abc");
    assert_eq!(cluster.status()["changing"], true);
    assert_eq!(cluster.node_status("d")["awaited"], true);
    let table = cluster.htp("status").run().exits(0, &["d: added"]);
    assert!(table.contains("awaited"), "{table}");
    let steps = cluster.htp("apply").run().ok();
    assert_eq!(steps, "withdraw node d, which has not joined\n");
    assert_eq!(members(&cluster.status()), "abc");
}

#[test]
fn a_log_without_a_majority_is_named_and_not_moved() {
    let mut cluster = Cluster::start(3);
    cluster.wait_until_healthy();
    cluster.htp("log create lone --replicas c").run().ok();
    cluster.kill("c");
    let status = cluster.htp("status").run();
    status.exits(0, &["log lone: no majority"]);
    // The leader takes a second to miss the node, and a log that needs it is refused from then on.
    let mut attempts = 0..;
    common::wait_until("the leader to miss c", || {
        let create = format!("log create probe{} --copies 3", attempts.next().unwrap());
        cluster.htp(&create).run().stderr.contains("2 of 3 are up")
    });
    let refused = cluster.htp("log move lone --replicas a").run();
    refused.exits(1, &["the only good copy"]);
}
