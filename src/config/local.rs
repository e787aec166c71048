//! Writes the cluster file of a cluster on loopback, for `htp dev`, benchmarks and tests.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// How many logs can be added to the file before its ports collide.
const LOGS: u16 = 8;
/// `data` and `client` for each log, then `control` and `admin`.
const PORTS_PER_NODE: u16 = 2 * LOGS + 2;
/// Below the ports that Linux gives to outgoing connections (32768 and up), so that none of those
/// takes the port of a node while it is down.
const PORTS: Range<u16> = 10_000..32_000;
const BLOCKS: usize = ((PORTS.end - PORTS.start) / PORTS_PER_NODE) as usize;

/// Starts at random and moves on, so two clusters of one process never share ports, even before
/// either has bound them.
static NEXT_BLOCK: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..BLOCKS).into());

/// The text of a cluster file for `nodes` nodes named a, b, c and so on, on free ports of
/// 127.0.0.1. Each is a disseminator and a sequencer, and its `dir` is its name.
///
/// `dir` is where the file will be kept. It goes into the cluster's name, so that two local
/// clusters never take each other's messages.
pub fn local_cluster(nodes: usize, dir: &Path) -> io::Result<String> {
    let mut hasher = DefaultHasher::new();
    std::path::absolute(dir)?.hash(&mut hasher);
    let mut text = format!("cluster = \"local-{:08x}\"\n", hasher.finish() as u32);
    for index in 0..nodes {
        let name = node_name(index);
        let data = free_block()?;
        let (client, control, admin) = (data + LOGS, data + 2 * LOGS, data + 2 * LOGS + 1);
        text += &format!(
            r#"
[[node]]
name = "{name}"
roles = ["disseminator", "sequencer"]
dir = "{name}"
data = "127.0.0.1:{data}"
client = "127.0.0.1:{client}"
control = "127.0.0.1:{control}"
admin = "127.0.0.1:{admin}"
"#
        );
    }
    Ok(text)
}

/// a to z, then aa, ab and so on.
fn node_name(index: usize) -> String {
    let prefix = (index / 26)
        .checked_sub(1)
        .map(node_name)
        .unwrap_or_default();
    format!("{prefix}{}", char::from(b'a' + (index % 26) as u8))
}

/// The first of [`PORTS_PER_NODE`] ports that are free for both TCP and UDP.
fn free_block() -> io::Result<u16> {
    let mut failure = io::ErrorKind::AddrInUse.into();
    for _ in 0..BLOCKS {
        let block = NEXT_BLOCK.fetch_add(1, Ordering::Relaxed) % BLOCKS;
        let first = PORTS.start + block as u16 * PORTS_PER_NODE;
        match (first..first + PORTS_PER_NODE).try_for_each(try_port) {
            Ok(()) => return Ok(first),
            Err(error) => failure = error,
        }
    }
    let cause = format!("found no free ports on 127.0.0.1 in {PORTS:?}: {failure}");
    Err(io::Error::new(failure.kind(), cause))
}

fn try_port(port: u16) -> io::Result<()> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).map(drop)
}
