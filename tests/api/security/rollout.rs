//! Turning security on, and replacing the key, one node at a time.

use ht_paxos::admin::{LogOptions, Placement};
use ht_paxos::security::{Grant, Rights};
use ht_paxos::{Client, Log, Options};

use super::cluster::{OLD_KEY, Secure, assert_denied};
use crate::cluster::{contents, numbers};

/// Gives each node in turn the table `security`, while appends of all the `writers` are under way.
/// `written` counts those appends, whose records are their numbers.
fn roll(cluster: &mut Secure, security: &str, writers: &[&Log], written: &mut usize) {
    for node in ["a", "b", "c"] {
        let appends = writers.iter().map(|writer| {
            *written += 1;
            writer.append((*written - 1).to_string().as_bytes())
        });
        let appends = Vec::from_iter(appends);
        cluster.restart(node, security);
        for append in appends {
            append.wait().unwrap();
        }
    }
}

fn assert_each_once(log: &Log, written: usize) {
    let mut records = contents(log);
    records.sort_by_key(|record| record.parse::<usize>().unwrap());
    assert_eq!(records, numbers(written));
}

#[test]
fn clients_go_on_while_security_is_turned_on() {
    let (send, accept) = (
        "key = 'old.key'\nplain = 'send'",
        "key = 'old.key'\nplain = 'accept'",
    );
    let (mut cluster, mut written) = (Secure::with(3, "", ""), 0);
    // In this stage a client with only the file needs no key, and speaks in the clear.
    let plain = Client::connect(&cluster.file("key = 'absent.key'\nplain = 'send'"));
    let plain = plain.unwrap().log("default").unwrap();
    plain.tail().wait().unwrap();
    cluster.restart("c", send);
    let secure = cluster.log("app", Rights::ALL);
    secure.tail().wait().unwrap();

    roll(&mut cluster, send, &[&plain, &secure], &mut written);
    roll(&mut cluster, accept, &[&plain, &secure], &mut written);
    roll(&mut cluster, OLD_KEY, &[&secure], &mut written);
    assert_denied(plain.tail().wait(), "only clients with a credential");
    assert_each_once(&secure, written);
}

#[test]
fn clients_of_both_keys_go_on_while_the_key_is_replaced() {
    let (mut cluster, mut written) = (Secure::start(3), 0);
    let [old, new] = ["old.key", "new.key"].map(|key| {
        let credential = cluster.sign(key, &Grant::new("app", Rights::ALL));
        let client = cluster.client_with(credential, Options::new());
        client.log("default").unwrap()
    });
    let stages: [(_, &[_]); 3] = [
        ("key = 'old.key'\nother_key = 'new.key'", &[&old]),
        ("key = 'new.key'\nother_key = 'old.key'", &[&old, &new]),
        ("key = 'new.key'", &[&new]),
    ];
    for (security, writers) in stages {
        roll(&mut cluster, security, writers, &mut written);
    }
    assert_denied(old.tail().wait(), "another cluster key");
    assert_each_once(&new, written);
}

#[test]
fn an_embedded_handle_keeps_its_session_when_its_log_moves_to_a_peer() {
    let cluster = Secure::start(2);
    let mut admin = cluster.operator().admin();
    let on_a = LogOptions::new().placement(Placement::nodes(["a"]));
    admin.create_log("moving", &on_a).unwrap();
    let log = cluster.nodes["a"].log("moving").unwrap();

    // Each of these needs the one before it to have succeeded in the same session.
    let append = |number: u64| log.append_at(ht_paxos::Position(number), [number.to_string()]);
    let mut written = 0;
    std::thread::scope(|scope| {
        let moving = scope.spawn(|| admin.move_log("moving", &Placement::nodes(["b"]), |_| {}));
        let (mut open, mut turns_after_move) = (append(0), 0..3);
        while !moving.is_finished() || turns_after_move.next().is_some() {
            written += 1;
            std::mem::replace(&mut open, append(written))
                .wait()
                .unwrap();
        }
        open.wait().unwrap();
        moving.join().unwrap().unwrap();
    });
    assert_eq!(contents(&log), numbers(written as usize + 1));
}
