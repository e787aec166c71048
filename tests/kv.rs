//! The key-value example as three processes, each killed in turn and then all at once.

#[path = "../examples/kv/server.rs"]
mod server;
#[path = "../examples/kv/store.rs"]
mod store;

use std::env;
use std::io::{BufRead, BufReader, Lines, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

const NODES: [&str; 3] = ["a", "b", "c"];

/// A server: this test's own program, told by its environment to serve.
struct Server {
    child: Child,
    answers: Lines<BufReader<ChildStdout>>,
    started_at: u64,
}

impl Server {
    fn start(dir: &Path, node: &str) -> Self {
        let mut child = Command::new(env::current_exe().unwrap())
            .arg("--nocapture")
            .env("KV_DIR", dir)
            .env("KV_NODE", node)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
        let position = |line: String| line.split_once("ready at position ")?.1.parse().ok();
        let started_at = answers.find_map(|line| position(line.unwrap()));
        Self {
            started_at: started_at.expect("the server ended before it was ready"),
            child,
            answers,
        }
    }

    fn send(&mut self, command: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{command}").unwrap();
    }

    fn answer(&mut self) -> String {
        self.answers.next().expect("the server ended").unwrap()
    }

    fn ask(&mut self, command: &str) -> String {
        self.send(command);
        self.answer()
    }

    fn get(&mut self, key: &str) -> u64 {
        let answer = self.ask(&format!("get {key}"));
        let value = answer.strip_prefix("value ").expect(&answer);
        value.parse().unwrap()
    }
}

impl Drop for Server {
    /// `kill -9`.
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

/// All servers try the same increment at once. One must win, and all must then read its value.
fn race(servers: &mut [Server], counter: &mut u64) {
    for _ in 0..10 {
        let command = format!("cas counter {counter} {}", *counter + 1);
        servers.iter_mut().for_each(|server| server.send(&command));
        let mut answers: Vec<_> = servers.iter_mut().map(Server::answer).collect();
        answers.retain(|answer| answer != "differs");
        assert_eq!(answers, ["ok"]);
        *counter += 1;
        for server in &mut *servers {
            assert_eq!(server.get("counter"), *counter);
        }
    }
}

#[test]
fn the_store_stays_linearizable_through_kill_9() {
    if let (Some(dir), Ok(node)) = (env::var_os("KV_DIR"), env::var("KV_NODE")) {
        return server::serve(dir.as_ref(), &node).unwrap();
    }
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    server::create_cluster(dir).unwrap();
    let mut servers = Vec::from(NODES.map(|node| Server::start(dir, node)));
    assert_eq!(servers[0].ask("get counter"), "none");
    assert_eq!(servers[1].ask("set counter 0"), "ok");
    let mut counter = 0;
    race(&mut servers, &mut counter);

    for node in NODES {
        // It dies in the middle of a stream of writes, of which the first 20 are acknowledged.
        let mut victim = servers.remove(0);
        (1..=500).for_each(|value| victim.send(&format!("set {node} {value}")));
        (1..=20).for_each(|_| assert_eq!(victim.answer(), "ok"));
        drop(victim);
        assert!(servers[0].get(node) >= 20);
        race(&mut servers, &mut counter);

        servers.push(Server::start(dir, node));
        assert!(
            servers[2].started_at > 20,
            "it resumes, and does not replay"
        );
        assert_eq!(servers[2].get("counter"), counter);
        race(&mut servers, &mut counter);
    }

    servers.clear();
    let mut servers = NODES.map(|node| Server::start(dir, node));
    race(&mut servers, &mut counter);
    for key in NODES {
        assert!(servers.iter_mut().all(|server| server.get(key) >= 20));
    }
}
