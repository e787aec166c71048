//! A real [`Post`] whose journal never writes, so that the model decides when a flush completes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::node::Memory;
use crate::protocol::ordering::post::Post;
use crate::protocol::{Cluster, Dest, Limits, Setup};
use crate::storage::{Disk, FileId, Journal, Lane, LoadedFile, Op, View};
use crate::wire::datagram::{HEADER_BYTES, Stage};
use crate::wire::message::Control;
use crate::wire::{self, DiskId, Format, NodeId, StartId};

pub fn open(me: NodeId, memory: &Memory) -> Post {
    let cluster = Cluster {
        name: "model".into(),
        first: memory.membership.clone(),
        file: memory.membership.clone(),
        // Phase 2 then goes to all sequencers, and not to the last quorum first.
        multicast: true,
        limits: Limits {
            pipeline: 16,
            ..Limits::default()
        },
    };
    let setup = Setup {
        cluster: Arc::new(cluster),
        name: memory.membership.member(me).name.clone(),
        me,
        disk: DiskId(1),
        format: Format::Two,
        start: StartId(1),
    };
    let geometry = setup.cluster.limits.geometry;
    let (journal, _) = Journal::open(Box::new(NoDisk), setup.owner(None), geometry).unwrap();
    let mut post = Post::new(&setup, journal, 0);
    post.speak_as(Format::Two, Stage::Founded);
    post
}

/// Takes the messages that are on their way to other nodes, each with its receiver.
pub fn take_sent(post: &mut Post) -> Vec<(NodeId, Control)> {
    let mut sent = Vec::new();
    while let Some(transmit) = post.pop_transmit() {
        let receivers = match transmit.to {
            Dest::Node(node) => vec![node],
            _ => post.sequencers.other_than(post.setup.me).collect(),
        };
        for [datagram, ..] in transmit.datagrams() {
            let mut rest = &datagram[HEADER_BYTES..];
            while !rest.is_empty() {
                let message: Control = wire::take(&mut rest).unwrap();
                sent.extend(receivers.iter().map(|to| (*to, message.clone())));
            }
        }
    }
    sent
}

struct NoDisk;

impl Disk for NoDisk {
    fn list(&mut self) -> io::Result<Vec<FileId>> {
        Ok(Vec::new())
    }

    fn load(&mut self, _: FileId, _: Range<u64>) -> io::Result<Option<LoadedFile>> {
        Ok(None)
    }

    fn allocated_bytes(&mut self, _: FileId) -> u64 {
        0
    }

    fn view(&mut self, _: FileId, _: Range<u64>) -> View {
        View::Missing
    }

    fn is_lent(&mut self, _: FileId) -> bool {
        false
    }

    fn submit(&mut self, _: Lane, _: Op<'_>) {
        unreachable!("the model never flushes the journal")
    }

    fn poll(&mut self, _: Lane) -> Option<io::Result<()>> {
        None
    }
}
