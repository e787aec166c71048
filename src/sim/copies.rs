//! What operators do with whole nodes: back them up, put a backup back, and move them.

use std::sync::Arc;

use super::net;
use super::tally::Tally;
use super::trace::tell;
use super::world::World;
use crate::protocol::Cluster;
use crate::storage::FileId;
use crate::wire::intro::Start;
use crate::wire::{DiskId, Format, NodeId};

/// A node's directory at one moment, as a power cut would have left it.
#[derive(Clone)]
pub struct Backup {
    pub(super) node: NodeId,
    disk: DiskId,
    format: Format,
    cluster: Arc<Cluster>,
    me: NodeId,
    /// The last start of its own that it holds.
    pub(super) start: Option<Start>,
    /// By core.
    files: Vec<Vec<(FileId, Vec<u8>, usize)>>,
}

impl World {
    /// Copies a node's directory, whether it runs or not.
    pub fn back_up(&mut self, id: NodeId) -> Backup {
        tell!(self, "n{} IS BACKED UP", id.0);
        let node = &self.nodes[id.index()];
        let files = node.cores.iter().map(|core| {
            let files = &core.directory.borrow().files;
            let copies = files.iter().map(|(name, file)| {
                let file = file.borrow();
                (*name, file.flushed_bytes(), file.len())
            });
            copies.collect()
        });
        Backup {
            node: id,
            disk: node.setup.disk,
            format: node.setup.format,
            cluster: node.setup.cluster.clone(),
            me: node.setup.me,
            start: self.own_start(id),
            files: files.collect(),
        }
    }

    /// Stops a node and puts a backup in place of its directory. Its peers must refuse it.
    pub fn restore(&mut self, backup: &Backup) {
        let id = backup.node;
        tell!(self, "n{} GETS AN OLD COPY of its directory", id.0);
        self.tally.bump(Tally::OldCopies);
        self.replace_disk(id, backup.disk);
        let node = &mut self.nodes[id.index()];
        (node.setup.format, node.impostor) = (backup.format, true);
        (node.setup.cluster, node.setup.me) = (backup.cluster.clone(), backup.me);
        for (core, files) in node.cores.iter().zip(&backup.files) {
            for (name, content, len) in files {
                core.directory.borrow_mut().create(*name, content, *len);
            }
        }
    }

    /// Gives a node that is down a new address. Peers that run do not hear of it but from the node.
    pub fn move_node(&mut self, id: NodeId) {
        assert!(!self.is_up(id), "a process keeps its sockets");
        tell!(self, "n{} MOVES", id.0);
        self.tally.bump(Tally::Moves);
        let address = &mut self.nodes[id.index()].address;
        *address = net::address(id, address.port() + 1);
    }
}
