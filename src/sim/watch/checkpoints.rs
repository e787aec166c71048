//! Reads what goes to the checkpoints, and checks that the acceptors forget no cut that is not safe.
//!
//! This is a second reader of the checkpoint's format, and shares no code with the first.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::membership::Membership;
use crate::sim::disk::Inode;
use crate::sim::history::{Violation, ensure};
use crate::wire::message::Control;
use crate::wire::{Instance, LogId, NodeId, take};

const BLOCK_HEADER_BYTES: usize = 13;
/// The numbers that a checkpoint starts with: serial, place, ordered and what it keeps.
const HEADER_NUMBERS: usize = 7;
const RULE: &str = "only checkpointed cuts are forgotten";

fn instance_of(block: &[u8]) -> Option<Instance> {
    let (version, mut rest) = (block[0], &block[BLOCK_HEADER_BYTES..]);
    let _header: [u64; HEADER_NUMBERS] = take(&mut rest).ok()?;
    if version >= 2 {
        let _pages: Vec<(u64, &[u8])> = take(&mut rest).ok()?;
    }
    take(&mut rest).ok()
}

/// The two copies of one replica's checkpoint.
#[derive(Default)]
struct Copies {
    unflushed: Vec<(usize, Inode, Bytes)>,
    /// The highest instance that each has ever had flushed.
    instances: [Instance; 2],
}

#[derive(Default)]
pub struct Checkpoints(BTreeMap<(NodeId, LogId), Copies>);

impl Checkpoints {
    pub fn written(&mut self, node: NodeId, log: LogId, copy: u64, file: &Inode, bytes: &Bytes) {
        let len = u32::from_le_bytes(*bytes[5..].first_chunk().expect("a whole header"));
        let block = bytes.slice(..BLOCK_HEADER_BYTES + len as usize);
        let copies = self.0.entry((node, log)).or_default();
        copies.unflushed.push((copy as usize, file.clone(), block));
    }

    /// Something may have been flushed. Tells whether that has completed a checkpoint.
    pub fn look_at(&mut self, node: NodeId, log: LogId) -> bool {
        let copies = self.0.entry((node, log)).or_default();
        let mut completed = false;
        for (copy, file, block) in std::mem::take(&mut copies.unflushed) {
            if file.borrow().has_flushed(0, &block) {
                let instance = instance_of(&block)
                    .expect("the checkpoint's format is as the checker knows it");
                copies.instances[copy] = copies.instances[copy].max(instance);
                completed = copies.instances[0] == copies.instances[1];
            } else {
                copies.unflushed.push((copy, file, block));
            }
        }
        completed
    }

    /// The cuts below this instance have been in both copies.
    pub fn kept_of(&self, node: NodeId, log: LogId) -> Instance {
        let copies = self.0.get(&(node, log));
        copies.map_or(Instance(0), |it| it.instances[0].min(it.instances[1]))
    }

    /// The same, for all of a node's logs.
    fn kept(&self, cluster: &Membership, node: NodeId) -> Instance {
        let logs = cluster.logs_of(node).into_iter();
        logs.map(|log| self.kept_of(node, log))
            .min()
            .unwrap_or_default()
    }

    /// An acceptor has let a log's marks go.
    pub fn check_reported(
        &self,
        memberships: &[Arc<Membership>],
        log: LogId,
        below: Instance,
    ) -> Result<(), Violation> {
        let mut specs = memberships.iter().filter_map(|it| it.log(log));
        let is_safe = specs.any(|it| it.voters.is_quorum(|node| self.kept_of(node, log) >= below));
        ensure!(is_safe, RULE, "{log:?} is taken for flushed below {below}");
        Ok(())
    }

    /// Only a floor of format 1 says that the cuts below it are in checkpoints.
    pub fn check_said(
        &self,
        cluster: &Membership,
        from: NodeId,
        is_format_1: bool,
        message: &Control,
    ) -> Result<(), Violation> {
        let floor = match *message {
            Control::Kept { ref logs, .. } => {
                let is_flushed = |(log, kept): &(_, _)| *kept <= self.kept_of(from, *log);
                ensure!(
                    logs.iter().all(is_flushed),
                    RULE,
                    "n{} reports {logs:?}",
                    from.0
                );
                return Ok(());
            }
            _ if !is_format_1 => return Ok(()),
            Control::Report { kept, .. } => {
                let flushed = self.kept(cluster, from);
                ensure!(
                    kept <= flushed,
                    RULE,
                    "n{} reports {kept} of {flushed}",
                    from.0
                );
                return Ok(());
            }
            Control::Accept { floor, .. }
            | Control::Following { floor, .. }
            | Control::Known { floor, .. } => floor,
            Control::Promise(ref page) => page.floor,
            Control::Heartbeat(heartbeat) => heartbeat.floor,
            _ => return Ok(()),
        };
        let disseminators = cluster.nodes(|member| member.disseminator);
        let keepers = disseminators.iter();
        let count = keepers
            .filter(|node| self.kept(cluster, **node) >= floor)
            .count();
        let is_safe = 2 * count > disseminators.len();
        ensure!(
            is_safe,
            RULE,
            "n{} has floor {floor}, which {count} have",
            from.0
        );
        Ok(())
    }
}
