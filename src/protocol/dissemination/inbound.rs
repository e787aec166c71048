//! How far each origin's live stream has come here, and the acks that tell it so.

use std::collections::BTreeMap;

use super::{Holdings, after};
use crate::protocol::row;
use crate::protocol::time::{Time, ms, within};
use crate::wire::datagram::Fragment;
use crate::wire::message::{Ack, Point};
use crate::wire::{BatchId, NodeId, StreamId};

/// An origin's multicast does not get here if this many of its probes have shown a loss, with nothing
/// from its group in between.
const MISSES_UNTIL_DEAF: u32 = 2;
/// A stream with no fragment for this long has nothing more on its way.
const FLOWING: std::time::Duration = ms(100);

#[derive(Default)]
struct Source {
    stream: StreamId,
    seen: Point,
    gaps: u32,
    heard: Option<Time>,
    unacked: u64,
    misses_since_group: u32,
    ack_due: bool,
}

pub struct Inbound {
    /// By node: its latest stream.
    sources: Vec<Source>,
    origins: BTreeMap<StreamId, NodeId>,
    due: Vec<NodeId>,
    /// An ack is due after this many datagrams, even with no flush to report.
    ack_every: u64,
}

impl Inbound {
    pub fn new(ack_every: u64) -> Self {
        Self {
            sources: Vec::new(),
            origins: BTreeMap::new(),
            due: Vec::new(),
            ack_every,
        }
    }

    pub fn origin(&self, stream: StreamId) -> Option<NodeId> {
        self.origins.get(&stream).copied()
    }

    /// Whether the batch's first send is probably still on its way.
    pub fn expects(&self, now: Time, batch: BatchId) -> bool {
        self.flowing_at(now, batch.stream)
            .is_some_and(|seen| batch.seq >= seen.seq)
    }

    /// How far the stream has come, if more of it is probably on its way.
    pub fn flowing_at(&self, now: Time, stream: StreamId) -> Option<Point> {
        let origin = self
            .origin(stream)
            .filter(|node| self.is_sending(now, *node))?;
        Some(self.sources[origin.index()].seen)
    }

    pub fn is_sending(&self, now: Time, node: NodeId) -> bool {
        let source = self.sources.get(node.index());
        within(now, source.and_then(|it| it.heard), FLOWING)
    }

    /// Notes a fragment's first send. If something before it was lost, tells up to where.
    pub fn handle_fragment(
        &mut self,
        now: Time,
        from: NodeId,
        fragment: &Fragment<'_>,
    ) -> Option<Point> {
        let Fragment { batch, offset, .. } = *fragment;
        let start = Point {
            seq: batch.seq,
            offset,
        };
        let end = offset + fragment.bytes.len() as u32;
        let end = if end == fragment.len {
            after(batch.seq)
        } else {
            Point {
                offset: end,
                ..start
            }
        };
        let source = self.source(from, batch.stream, fragment.decided);
        let gap = start > source.seen;
        source.gaps = source.gaps.wrapping_add(gap.into());
        source.seen = source.seen.max(end);
        source.heard = Some(now);
        source.unacked += 1;
        if source.unacked >= self.ack_every {
            self.ack_soon(from);
        }
        gap.then_some(start)
    }

    /// Notes the origin's word that it has sent up to a point.
    pub fn handle_probe(&mut self, from: NodeId, stream: StreamId, upto: Point, by_group: bool) {
        let source = self.source(from, stream, upto.seq.saturating_sub(1));
        let missed = upto > source.seen;
        source.gaps = source.gaps.wrapping_add(missed.into());
        source.seen = source.seen.max(upto);
        if !by_group {
            source.misses_since_group = source.misses_since_group.saturating_add(missed.into());
            self.ack_soon(from);
        }
    }

    pub fn heard_group(&mut self, from: NodeId) {
        row(&mut self.sources, from).misses_since_group = 0;
    }

    pub fn ack_stream_soon(&mut self, stream: StreamId) {
        if let Some(origin) = self.origin(stream) {
            self.ack_soon(origin);
        }
    }

    /// Acks every origin that is sending, since acks of an earlier epoch no longer count.
    pub fn ack_all_soon(&mut self, now: Time) {
        for node in (0..self.sources.len() as u16).map(NodeId) {
            if self.is_sending(now, node) {
                self.ack_soon(node);
            }
        }
    }

    /// Moves the acks that are due into `acks`.
    pub fn take_acks(&mut self, holdings: &Holdings, full: bool, acks: &mut Vec<(NodeId, Ack)>) {
        for node in self.due.drain(..) {
            let source = &mut self.sources[node.index()];
            (source.ack_due, source.unacked) = (false, 0);
            let Source {
                stream, seen, gaps, ..
            } = *source;
            let deaf = source.misses_since_group >= MISSES_UNTIL_DEAF;
            acks.push((
                node,
                Ack {
                    stream,
                    flushed: holdings.flushed(stream),
                    seen,
                    gaps,
                    deaf,
                    full,
                },
            ));
        }
    }

    fn ack_soon(&mut self, node: NodeId) {
        if !std::mem::replace(&mut self.sources[node.index()].ack_due, true) {
            self.due.push(node);
        }
    }

    fn source(&mut self, node: NodeId, stream: StreamId, decided: u64) -> &mut Source {
        let source = row(&mut self.sources, node);
        if source.stream != stream {
            self.origins.remove(&source.stream);
            self.origins.insert(stream, node);
            let ack_due = source.ack_due;
            *source = Source {
                stream,
                seen: after(decided),
                ack_due,
                ..Source::default()
            };
        }
        source
    }
}
