//! More logs than a process has descriptors. The limit is the process's, so this test is alone.

#![cfg(feature = "node")]

#[path = "node/support.rs"]
#[expect(dead_code, reason = "the other node tests use the rest")]
mod support;

use ht_paxos::admin::LogOptions;
use ht_paxos::{Client, Options, Position};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use support::{Cluster, PATIENCE, wait_until};

const LOGS: usize = 150;
const LIMIT: u64 = 128;

fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").map_or(usize::MAX, Iterator::count)
}

#[test]
fn logs_take_turns_with_descriptors_and_keep_none_while_they_rest() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, LIMIT, hard).unwrap();
    let mut cluster = Cluster::tuned(1, "");
    let with_one_log = open_descriptors();
    let names = Vec::from_iter((0..LOGS).map(|number| format!("log-{number}")));
    let client = Client::connect_with(&cluster.config, Options::new().timeout(PATIENCE));
    let mut admin = client.unwrap().admin();
    for name in &names {
        admin.create_log(name, &LogOptions::new()).unwrap();
    }
    drop(admin);

    for position in [Position(0), Position(1)] {
        let logs = Vec::from_iter(names.iter().map(|it| cluster.nodes[0].log(it).unwrap()));
        let appends = Vec::from_iter(logs.iter().map(|log| log.append(b"all at once")));
        for append in appends {
            assert_eq!(append.wait(), Ok(position));
        }
        // The slack is for the embedded client, and for the files of the founding log and the journal.
        wait_until("the logs rest", || open_descriptors() < with_one_log + 16);
        assert_eq!(&*logs[7].read(position).wait().unwrap(), b"all at once");
        drop(logs);
        cluster.nodes.clear();
        cluster.start();
        assert_eq!(cluster.nodes[0].status().logs.len(), LOGS + 1);
    }
}
