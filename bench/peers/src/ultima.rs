//! ultima_cluster: three nodes, their services and a shared-memory client, in one child process.
//!
//! The process is a child because ultima_cluster takes two settings from the environment, and
//! because its polling threads must be gone before the next system runs.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use uc_client::{Engine, EngineConfig, Outcome, SubmitError};
use uc_node::{CryptoConfig, Node, NodeConfig, PurgePolicy, ServicesConfig, Settings};
use uc_service::{
    ApplyCtx, RawStateMachine, ServiceBuilder, ServiceConfig, SnapshotError, WholeStateSnapshot,
};

use crate::trial::{Load, Meter, REPLICAS, Sample, wait_for};

const APP: &str = "peers";

/// A record must fit one datagram.
pub fn largest_record() -> usize {
    NodeConfig::full_max_payload(false)
}

/// The child process that runs [`serve_and_measure`].
pub fn command(load: Load, dir: &Path) -> Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command
        .arg("--ultima-child")
        .arg(serde_json::to_string(&load)?);
    command.arg("--dir").arg(dir);
    command
        .env("UC2_APPLY_IDLE", "yield")
        .env("UC2_JOURNAL_DURABILITY", "consistent");
    Ok(command)
}

pub fn serve_and_measure(load: Load, dir: &Path) -> Result<Sample> {
    let sockets = (0..REPLICAS).map(|_| UdpSocket::bind("127.0.0.1:0"));
    let sockets = sockets.collect::<Result<Vec<_>, _>>()?;
    let addresses = sockets
        .iter()
        .map(UdpSocket::local_addr)
        .collect::<Result<Vec<_>, _>>()?;
    let dirs: Vec<_> = (0..REPLICAS)
        .map(|index| dir.join(index.to_string()))
        .collect();

    let mut nodes = Vec::new();
    for (index, socket) in sockets.into_iter().enumerate() {
        let config = NodeConfig {
            id: index as _,
            members: (0..).zip(addresses.iter().copied()).collect(),
            learners: Vec::new(),
            bind: addresses[index],
            instance_dir: dirs[index].clone(),
            app_id: APP.to_owned(),
            buffer_bytes: 64 << 20,
            max_payload: largest_record(),
            admission_bytes_default: 1 << 20,
            // Long enough that a busy machine does not cost it an election.
            election_timeout_min_ns: 500_000_000,
            election_timeout_max_ns: 1_000_000_000,
            seed: fastrand::u64(..),
            faults: Default::default(),
            purge: PurgePolicy::Disabled,
            journal_segment_bytes: uc_node::DEFAULT_JOURNAL_SEGMENT_BYTES,
            crypto: CryptoConfig::Disabled,
            services: ServicesConfig::single(Discard::NAME),
            // Loopback carries its largest datagrams; this waits until it has found that out.
            force_jumbo_frames: true,
            settings_genesis: Settings::genesis_default(),
        };
        nodes.push(Node::start_with_socket(config, socket)?);
    }
    let service = |dir| ServiceBuilder::new(ServiceConfig::new(dir, APP), Discard(None)).start();
    let _services = dirs.iter().map(service).collect::<Result<Vec<_>, _>>()?;

    let leader = wait_for("an ultima_cluster leader", || {
        let serving = nodes
            .iter()
            .position(|node| node.is_leader() && node.can_serve());
        serving.context("no node serves")
    })?;
    measure(load, &dirs[leader])
}

fn measure(load: Load, leader_dir: &Path) -> Result<Sample> {
    let config = EngineConfig {
        max_inflight: load.window as u32,
        ..EngineConfig::default()
    };
    let (sender, mut receiver) = Engine::attach(leader_dir, APP, config)?;
    let payload = load.payload();
    let mut meter = Meter::start(load)?;
    loop {
        let mut refusal = None;
        let completed = receiver.poll(|completion| {
            if !matches!(completion.outcome, Outcome::Response(_)) {
                refusal = Some(format!("{:?}", completion.outcome));
            }
        });
        ensure!(refusal.is_none(), "a record was not committed: {refusal:?}");
        let now = Instant::now();
        meter.acknowledged(completed, now);
        if meter.is_done(now)? {
            return Ok(meter.finish());
        }
        for _ in 0..meter.room(now) {
            match sender.try_submit(0, &payload) {
                Ok(()) => meter.sent(now),
                Err(SubmitError::Backpressure) => break,
                Err(error) => bail!("cannot submit a record: {error}"),
            }
        }
        if completed == 0 {
            thread::yield_now();
        }
    }
}

/// The cheapest service: it decodes nothing, answers with nothing, and keeps only its position.
struct Discard(Option<u64>);

impl RawStateMachine for Discard {
    const NAME: &'static str = "discard";

    fn apply(&mut self, context: &mut ApplyCtx, _record: &[u8], _answer: &mut Vec<u8>) {
        self.0 = Some(context.position);
    }

    fn query(&self, _query: &[u8], _answer: &mut Vec<u8>) {}

    fn last_applied(&self) -> Option<u64> {
        self.0
    }
}

impl WholeStateSnapshot for Discard {
    fn encode_state(&self) -> Result<Vec<u8>, SnapshotError> {
        Ok(self
            .0
            .iter()
            .flat_map(|position| position.to_le_bytes())
            .collect())
    }

    fn decode_state(&mut self, bytes: &[u8]) -> Result<(), SnapshotError> {
        self.0 = bytes.first_chunk().copied().map(u64::from_le_bytes);
        Ok(())
    }
}
