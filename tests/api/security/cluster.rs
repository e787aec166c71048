//! A cluster on loopback whose nodes can each be restarted with another `[security]` table.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use ht_paxos::security::{ClusterKey, Credential, Grant, Rights};
use ht_paxos::{Client, Config, Error, Log, Node, Options};
use tempfile::TempDir;

use crate::cluster::eventually;

/// A table for `[security]`. The files `old.key` and `new.key` are there to be named.
pub const OLD_KEY: &str = "key = 'old.key'";

pub struct Secure {
    pub nodes: BTreeMap<String, Node>,
    text: String,
    dir: TempDir,
}

impl Secure {
    pub fn start(nodes: usize) -> Self {
        Self::with(nodes, OLD_KEY, "")
    }

    /// It has the logs "default" and "other". With an empty `security` it has no such table.
    pub fn with(nodes: usize, security: &str, tuning: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        for file in ["old.key", "new.key"] {
            let key = ClusterKey::generate().unwrap();
            key.save(dir.path().join(file)).unwrap();
        }
        let text = ht_paxos::config::local_cluster(nodes, dir.path()).unwrap()
            + "[[log]]\nname = 'default'\n[[log]]\nname = 'other'\n"
            + &format!("[tuning]\nsegment_size = '16MiB'\n{tuning}\n");
        let nodes = BTreeMap::new();
        let mut this = Self { nodes, text, dir };
        let config = this.file(security);
        for node in config.nodes() {
            Node::init(&config, &node.name).unwrap();
            this.restart(&node.name, security);
        }
        this
    }

    /// The cluster file with this `[security]` table.
    pub fn file(&self, security: &str) -> Config {
        let header = if security.is_empty() {
            ""
        } else {
            "[security]"
        };
        let text = format!("{}{header}\n{security}\n", self.text);
        Config::parse(&text, self.dir.path()).unwrap()
    }

    pub fn stop(&mut self, name: &str) {
        self.nodes.remove(name).unwrap().stop().unwrap();
    }

    pub fn restart(&mut self, name: &str, security: &str) {
        self.nodes.remove(name);
        let node = Node::start(&self.file(security), name).unwrap();
        self.nodes.insert(name.into(), node);
    }

    pub fn sign(&self, key_file: &str, grant: &Grant) -> Credential {
        let key = ClusterKey::load(self.dir.path().join(key_file)).unwrap();
        key.grant(grant).unwrap()
    }

    /// A client that has the cluster key.
    pub fn operator(&self) -> Client {
        Client::connect(&self.file(OLD_KEY)).unwrap()
    }

    /// A client whose cluster file names a key that it cannot read.
    pub fn client_with(&self, credential: Credential, options: Options) -> Client {
        let file = self.file("key = 'absent.key'");
        Client::connect_with(&file, options.credential(credential)).unwrap()
    }

    pub fn client(&self, grant: &Grant) -> Client {
        self.client_with(self.sign("old.key", grant), Options::new())
    }

    /// The log "default", for a client with these rights.
    pub fn log(&self, name: &str, rights: Rights) -> Log {
        let client = self.client(&Grant::new(name, rights));
        client.log("default").unwrap()
    }

    /// The `client` address of node a.
    pub fn address(&self) -> SocketAddr {
        let file = self.file("");
        file.nodes()[0].client.as_ref().unwrap().resolve().unwrap()
    }

    /// Waits until node a's series of a metric that have this label add up to `least`.
    pub fn await_metric(&self, name: &str, label: &str, least: u64) {
        let admin = self.file("").nodes()[0].admin.clone().unwrap();
        eventually(&format!("{name} {label} reaches {least}"), || {
            let mut stream = TcpStream::connect(admin.resolve().unwrap()).unwrap();
            stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
            let mut text = String::new();
            stream.read_to_string(&mut text).unwrap();
            let series = (text.lines()).filter(|it| it.starts_with(name) && it.contains(label));
            let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>());
            values.map(Result::unwrap).sum::<u64>() >= least
        });
    }
}

/// Asserts that the call was denied, and surely did nothing, for a cause that has these words.
#[track_caller]
pub fn assert_denied<T: std::fmt::Debug>(result: Result<T, Error>, words: &str) {
    match result {
        Err(Error::Denied { cause, .. }) if cause.contains(words) => {}
        other => panic!("expected a denial with {words:?}, got {other:?}"),
    }
}
