//! Asks running nodes about themselves, by HTTP.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ht_paxos::config::NodeConfig;
use ht_paxos::{Config, Status};

const MAX_THREADS: usize = 128;
const MAX_RESPONSE_BYTES: u64 = 1 << 20;

/// `ask` of each item, side by side, so that the waits for dead nodes overlap.
pub fn ask_each<'a, T: Sync, R: Send>(items: &'a [T], ask: impl Fn(&'a T) -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        let shares = items.chunks(items.len().div_ceil(MAX_THREADS).max(1));
        let spawn = |share: &'a [T]| scope.spawn(|| share.iter().map(&ask).collect::<Vec<_>>());
        let threads: Vec<_> = shares.map(spawn).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().expect("asking never panics"))
            .collect()
    })
}

/// What `node` says at `/status` on its admin address.
pub fn fetch_status(config: &Config, node: &NodeConfig, timeout: Duration) -> Result<Status> {
    let admin = node
        .admin
        .as_ref()
        .context("it has no `admin` address in the cluster file")?;
    let get = || {
        let mut stream = TcpStream::connect_timeout(&admin.resolve()?, timeout)?;
        stream.set_read_timeout(Some(timeout))?;
        let request = format!("GET /status HTTP/1.1\r\nHost: {admin}\r\nConnection: close\r\n\r\n");
        stream.write_all(request.as_bytes())?;
        io::read_to_string(stream.take(MAX_RESPONSE_BYTES))
    };
    let response = match get() {
        Err(error) if is_timeout(&error) => bail!("{admin} does not answer"),
        response => response.with_context(|| admin.to_string())?,
    };
    let body = response.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let status: Status = serde_json::from_str(body)
        .with_context(|| format!("{admin} does not answer like a node of this version"))?;
    ensure!(
        status.cluster == config.cluster() && status.node == node.name,
        "{admin} belongs to node {} of the cluster {}",
        status.node,
        status.cluster
    );
    Ok(status)
}

pub fn is_timeout(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut
    )
}
