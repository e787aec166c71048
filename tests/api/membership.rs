//! Changing the nodes and the logs of a cluster while clients use it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use ht_paxos::admin::{Admin, LogOptions, Placement};
use ht_paxos::{Client, Config, Error, Log, Node, Options, Position};
use tempfile::TempDir;

use crate::cluster::{Cluster, contents, eventually, numbers, take};

/// Nodes a to f, of which a, b and c found the cluster.
struct Pool {
    nodes: BTreeMap<char, Node>,
    text: String,
    dir: TempDir,
}

impl Pool {
    fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut pool = Self {
            nodes: BTreeMap::new(),
            text: ht_paxos::config::local_cluster(6, dir.path()).unwrap(),
            dir,
        };
        let file = pool.file("abc");
        for name in ["a", "b", "c"] {
            Node::init(&file, name).unwrap();
            pool.serve(&file, name);
        }
        pool
    }

    /// The cluster file of the nodes whose names are the letters of `names`.
    fn file(&self, names: &str) -> Config {
        let is_kept = |table: &&str| {
            let has = |name| table.contains(&format!("name = \"{name}\""));
            table.starts_with("cluster") || names.chars().any(has)
        };
        let text = Vec::from_iter(self.text.split("[[node]]").filter(is_kept)).join("[[node]]");
        let text = text + "\n[tuning]\nsegment_size = \"16MiB\"\n";
        Config::parse(&text, self.dir.path()).unwrap()
    }

    fn serve(&mut self, file: &Config, name: &str) {
        let node = Node::start(file, name).unwrap();
        self.nodes.insert(name.parse().unwrap(), node);
    }
}

fn admin(cluster: &Cluster) -> Admin {
    Client::connect(&cluster.config).unwrap().admin()
}

/// Appends numbers to an empty log before, during and after `change`, and tells how many.
fn append_during(log: &Log, change: impl FnOnce() + Send) -> usize {
    let append = |number: usize| {
        let position = log.append(number.to_string().as_bytes()).wait();
        assert_eq!(position, Ok(Position(number as u64)));
    };
    append(0);
    let mut count = 1;
    std::thread::scope(|scope| {
        let change = scope.spawn(change);
        while !change.is_finished() {
            append(count);
            count += 1;
        }
    });
    append(count);
    count + 1
}

#[test]
fn clients_follow_while_every_node_is_replaced_with_one_dead() {
    let mut pool = Pool::start();
    let (old, new) = (pool.file("abc"), pool.file("def"));
    let seed = old.node("a").unwrap().client.as_ref().unwrap().to_string();
    let client = Client::connect_to([&seed], Options::new()).unwrap();
    let idle = Client::connect(&old).unwrap().log("default").unwrap();
    let log = client.log("default").unwrap();
    let writer = log.fence().wait().unwrap();
    let mut reader = log.read_from(Position(0));
    assert_eq!(reader.try_next(), Ok(None));
    pool.nodes.remove(&'c');
    for name in ["d", "e", "f"] {
        Node::join(&new, name).unwrap();
        pool.serve(&new, name);
    }

    let count = append_during(&log, || {
        let applied = client.admin().apply(&new, &["a", "b", "c"], |_| {});
        assert_eq!(applied, Ok(true));
    });
    for name in ['a', 'b'] {
        let node = pool.nodes.remove(&name).unwrap();
        eventually("the node knows that it is removed", || {
            node.failure().is_some_and(|failure| failure.is_removed())
        });
    }
    assert_eq!(take(&mut reader, count), numbers(count));
    assert_eq!(contents(&idle), numbers(count));
    assert_eq!(writer.append(b"x").wait(), Ok(Position(count as u64)));
    assert_eq!(client.admin().plan(&new, &["a"]), Ok(Vec::new()));
}

#[test]
fn an_embedded_handle_follows_its_log_away_from_its_node_and_back() {
    let cluster = Cluster::new(3);
    let mut admin = admin(&cluster);
    let options = LogOptions::new().placement(Placement::nodes(["a"]));
    admin.create_log("shard", &options).unwrap();
    let log = cluster.node("a").log("shard").unwrap();
    let mut reader = log.read_from(Position(0));
    assert_eq!(reader.try_next(), Ok(None));
    let has_moved = AtomicBool::new(false);
    let count = append_during(&log, || {
        for nodes in [&["b", "c"][..], &["a"]] {
            let note = |_: ht_paxos::admin::Progress<'_>| has_moved.store(true, Ordering::Relaxed);
            (admin.move_log("shard", &Placement::nodes(nodes), note)).unwrap();
            assert_eq!(
                admin.cluster().unwrap().log("shard").unwrap().replicas,
                nodes
            );
        }
    });
    assert!(has_moved.into_inner());
    assert_eq!(take(&mut reader, count), numbers(count));
}

#[test]
fn a_deleted_log_fails_its_handles_and_its_name_is_free_for_another() {
    let cluster = Cluster::new(3);
    let mut admin = admin(&cluster);
    let logs = [cluster.embedded("a"), cluster.remote("b")];
    for log in &logs {
        log.append(b"old").wait().unwrap();
    }
    let readers = logs.each_ref().map(|log| log.read_from(Position(2)));
    admin.delete_log("default").unwrap();
    admin.create_log("default", &LogOptions::new()).unwrap();
    for (log, mut reader) in logs.iter().zip(readers) {
        assert!(matches!(reader.next().wait(), Err(Error::Deleted { .. })));
        let error = log.append(b"x").wait().unwrap_err();
        assert!(error.to_string().contains("was deleted"), "{error}");
    }
    let new = cluster.remote("c");
    assert_eq!(new.append(b"new").wait(), Ok(Position(0)));
}
