//! Dropped handles and nodes leave nothing behind. It counts for the whole process, so it is alone.

use std::time::{Duration, Instant};

use ht_paxos::{Client, Config, Node, Position};

fn threads_and_descriptors() -> [usize; 2] {
    ["/proc/self/task", "/proc/self/fd"].map(|dir| std::fs::read_dir(dir).unwrap().count())
}

fn wait_for(expected: [usize; 2]) {
    let start = Instant::now();
    while threads_and_descriptors() != expected && start.elapsed() < Duration::from_secs(30) {
        std::thread::sleep(Duration::from_millis(10));
    }
    assert_eq!(threads_and_descriptors(), expected);
}

#[test]
fn no_thread_or_descriptor_outlives_its_owner() {
    let dir = tempfile::tempdir().unwrap();
    let text = ht_paxos::config::local_cluster(1, dir.path()).unwrap();
    let config = Config::parse(&text, dir.path()).unwrap();
    Node::init(&config, "a").unwrap();
    let before = threads_and_descriptors();

    let node = Node::start(&config, "a").unwrap();
    for _ in 0..20 {
        let remote = Client::connect(&config).unwrap().log("default").unwrap();
        for log in [remote, node.log("default").unwrap()] {
            let position = log.append(b"x").wait().unwrap();
            let mut follower = log.read_from(position);
            assert_eq!(*follower.next().wait().unwrap(), *b"x");
            assert_eq!(log.read_from(Position(u64::MAX)).try_next(), Ok(None));
        }
    }
    drop(node);
    wait_for(before);
}
