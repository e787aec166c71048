//! What a sequencer hears from the disseminators: votes, from which it tells what is stable (lines
//! 36 and 37 of Algorithm 1), and reports, from which it tells what acceptors may forget.
//!
//! None of it is kept on disk, and any of it may be dropped: votes and reports repeat, and to
//! propose a mark twice is harmless.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::protocol::time::{ms, within};
use crate::protocol::{Cluster, Time, Voters};
use crate::wire::message::{Cut, Mark};
use crate::wire::{Instance, LogId, NodeId, StreamId};

/// A stream that nobody has voted for in this long is forgotten.
const IDLE: Duration = ms(2000);
/// A disseminator that has not reported in this long is not heard.
const SILENCE: Duration = ms(1000);

#[derive(Default)]
struct Stream {
    /// By the disseminators' places.
    votes: Vec<u64>,
    /// How many of them are above `stable`.
    above: usize,
    stable: u64,
    proposed: u64,
    decided: u64,
    queued: bool,
    touched: Time,
}

pub struct Tally {
    disseminators: Voters,
    streams: BTreeMap<(LogId, StreamId), Stream>,
    /// The streams that are stable beyond what is proposed, longest waiting first.
    ready: VecDeque<(LogId, StreamId)>,
    kept: Vec<Instance>,
    heard: Vec<Option<Time>>,
    scratch: Vec<u64>,
}

impl Tally {
    pub fn new(cluster: &Cluster) -> Self {
        let disseminators = cluster.disseminators().clone();
        Self {
            streams: BTreeMap::new(),
            ready: VecDeque::new(),
            kept: vec![Instance(0); disseminators.ids().len()],
            heard: vec![None; disseminators.ids().len()],
            scratch: Vec::new(),
            disseminators,
        }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn len(&self) -> usize {
        self.streams.len()
    }

    /// Tells whether the vote was news.
    pub fn vote(&mut self, now: Time, from: NodeId, mark: Mark) -> bool {
        let Some(voter) = self.disseminators.place(from) else {
            return false;
        };
        let stream = self.streams.entry((mark.log, mark.stream)).or_default();
        stream.votes.resize(self.disseminators.ids().len(), 0);
        stream.touched = now;
        let before = stream.votes[voter];
        if mark.upto <= before {
            return false;
        }
        stream.votes[voter] = mark.upto;
        stream.above += usize::from(before <= stream.stable && mark.upto > stream.stable);
        if self.disseminators.suffice(stream.above) {
            self.scratch.clone_from(&stream.votes);
            let upto = self.disseminators.reached_by_quorum(&mut self.scratch);
            self.note_stable(now, Mark { upto, ..mark });
        }
        true
    }

    /// A majority has voted for the mark, here or at another sequencer.
    pub fn note_stable(&mut self, now: Time, mark: Mark) {
        let stream = self.streams.entry((mark.log, mark.stream)).or_default();
        (stream.stable, stream.touched) = (stream.stable.max(mark.upto), now);
        stream.above = stream
            .votes
            .iter()
            .filter(|vote| **vote > stream.stable)
            .count();
        if stream.stable > stream.proposed && !std::mem::replace(&mut stream.queued, true) {
            self.ready.push_back((mark.log, mark.stream));
        }
    }

    /// A node has lost its disk, and with it what it had voted for and reported.
    pub fn forget(&mut self, node: NodeId) {
        let Some(voter) = self.disseminators.place(node) else {
            return;
        };
        self.kept[voter] = Instance(0);
        for stream in self.streams.values_mut() {
            if let Some(vote) = stream.votes.get_mut(voter) {
                stream.above -= usize::from(std::mem::take(vote) > stream.stable);
            }
        }
    }

    pub fn note_decided(&mut self, cut: &Cut) {
        for mark in cut {
            if let Some(stream) = self.streams.get_mut(&(mark.log, mark.stream)) {
                stream.decided = stream.decided.max(mark.upto);
                stream.proposed = stream.proposed.max(mark.upto);
            }
        }
    }

    pub fn ready_count(&self) -> usize {
        self.ready.len()
    }

    /// The next cut to propose, which may turn out empty.
    pub fn take_cut(&mut self, max_marks: usize) -> Cut {
        let mut cut = Cut::new();
        while cut.len() < max_marks
            && let Some((log, id)) = self.ready.pop_front()
        {
            let stream = self
                .streams
                .get_mut(&(log, id))
                .expect("a queued stream is kept");
            stream.queued = false;
            if stream.stable > stream.proposed {
                stream.proposed = stream.stable;
                cut.push(Mark {
                    log,
                    stream: id,
                    upto: stream.stable,
                });
            }
        }
        cut
    }

    /// For a new leader: whatever is not known to be decided may never be, unless it proposes it.
    pub fn forget_proposals(&mut self) {
        self.ready.clear();
        for (key, stream) in &mut self.streams {
            stream.proposed = stream.decided;
            stream.queued = stream.stable > stream.decided;
            self.ready.extend(stream.queued.then_some(*key));
        }
    }

    /// For a follower: some of what is stable and not known to be decided.
    pub fn undecided(&self, max_marks: usize) -> Cut {
        let open = self
            .streams
            .iter()
            .filter(|(_, stream)| stream.stable > stream.decided);
        open.map(|(&(log, stream), state)| Mark {
            log,
            stream,
            upto: state.stable,
        })
        .take(max_marks)
        .collect()
    }

    pub fn prune(&mut self, now: Time) {
        self.streams.retain(|_, stream| now - stream.touched < IDLE);
        self.ready.retain(|key| self.streams.contains_key(key));
    }

    /// Tells how far a majority has flushed the cuts, if this report may have moved that.
    pub fn report(&mut self, now: Time, from: NodeId, kept: Instance) -> Option<Instance> {
        let reporter = self.disseminators.place(from)?;
        self.heard[reporter] = Some(now);
        (std::mem::replace(&mut self.kept[reporter], kept) < kept).then(|| {
            self.scratch.clear();
            self.scratch.extend(self.kept.iter().map(|kept| kept.0));
            Instance(self.disseminators.reached_by_quorum(&mut self.scratch))
        })
    }

    /// The disseminators that have not reported lately.
    pub fn silent(&self, now: Time) -> Vec<NodeId> {
        let reporters = self.disseminators.ids().iter().zip(&self.heard);
        let silent = reporters.filter(|(_, heard)| !within(now, **heard, SILENCE));
        silent.map(|(node, _)| *node).collect()
    }

    /// The disseminators that have not reported more than the floor.
    pub fn not_beyond(&self, floor: Instance) -> Vec<NodeId> {
        let reporters = self.disseminators.ids().iter().zip(&self.kept);
        let behind = reporters.filter(|(_, kept)| **kept <= floor);
        behind.map(|(node, _)| *node).collect()
    }

    pub fn hears_majority(&self, now: Time) -> bool {
        let heard = self.heard.iter().filter(|at| within(now, **at, SILENCE));
        self.disseminators.suffice(heard.count())
    }
}
