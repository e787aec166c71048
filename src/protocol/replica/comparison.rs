//! Noticing that replicas have delivered different things.
//!
//! Once a second, a replica sends its running hash to each disseminator that has not confirmed it. So an
//! idle log sends nothing. A receiver that has kept no value for that ordinal answers with its latest
//! one below it, and so on in turn, until one of them can compare. That one sends its own value for the
//! same ordinal as the last word, so that both know.
//!
//! A replica that differs from a quorum of disseminators has *diverged*, for good. It still answers
//! hashes, but does nothing else.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Context;
use crate::counters::Counter;
use crate::protocol::delivery::{Digest, Hashes};
use crate::protocol::time::ms;
use crate::protocol::{Time, Trouble, Warning};
use crate::wire::message::Data;
use crate::wire::{NodeId, Ordinal};

const PERIOD: Duration = ms(1000);
/// In a large cluster a round takes longer than the period, so that it stays cheap.
const PEERS_PER_TICK: usize = 2;

/// The disseminators whose difference from this replica has stopped it. Checkpoints keep this.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Divergence(Vec<NodeId>);

/// What the comparisons with one disseminator have shown. Where both are known, `agrees < differs`.
#[derive(Clone, Copy, Default)]
struct Finding {
    /// The highest ordinal at which the hashes were equal.
    agrees: Option<Ordinal>,
    /// The lowest at which they were not.
    differs: Option<Ordinal>,
}

pub struct Comparison {
    /// For each of the other disseminators, in their order.
    findings: Vec<Finding>,
    /// The place of the next peer in this round, and when the next round may begin.
    next_peer: usize,
    next_round: Time,
    divergence: Option<Divergence>,
}

impl Comparison {
    pub fn new(divergence: Option<Divergence>, cx: &Context) -> Self {
        Self {
            findings: vec![Finding::default(); cx.peers.len()],
            next_peer: 0,
            next_round: Time::default(),
            divergence,
        }
    }

    pub fn divergence(&self) -> Option<&Divergence> {
        self.divergence.as_ref()
    }

    pub fn has_diverged(&self) -> bool {
        self.divergence.is_some()
    }

    /// A peer has a new directory, of which nothing is known.
    pub fn forget(&mut self, peer: NodeId, cx: &Context) {
        if let Ok(place) = cx.peers.binary_search(&peer) {
            self.findings[place] = Finding::default();
        }
    }

    pub fn tick(&mut self, now: Time, hashes: &Hashes, cx: &mut Context) {
        let Some(latest) = hashes.latest() else {
            return;
        };
        if self.next_peer == self.findings.len() && now >= self.next_round {
            (self.next_peer, self.next_round) = (0, now + PERIOD);
        }
        let end = self.findings.len().min(self.next_peer + PEERS_PER_TICK);
        for place in std::mem::replace(&mut self.next_peer, end)..end {
            if self.findings[place].agrees != Some(latest.ordinal) {
                cx.send(cx.peers[place], &message(latest, false));
            }
        }
    }

    /// Takes a peer's hash. Tells whether that has just shown this replica to have diverged.
    pub fn handle(
        &mut self,
        from: NodeId,
        theirs: Digest,
        is_last_word: bool,
        hashes: &Hashes,
        cx: &mut Context,
    ) -> bool {
        let Some(ours) = hashes.at_or_below(theirs.ordinal) else {
            return false;
        };
        let can_compare = ours.ordinal == theirs.ordinal;
        if !(can_compare && is_last_word) {
            cx.send(from, &message(ours, can_compare));
        }
        // A learner is answered, but what it has does not count here.
        let (true, Ok(place)) = (can_compare, cx.peers.binary_search(&from)) else {
            return false;
        };
        let (finding, ordinal) = (&mut self.findings[place], ours.ordinal);
        if ours == theirs {
            finding.agrees = finding.agrees.max(Some(ordinal));
            finding.differs.take_if(|differs| *differs <= ordinal);
            return false;
        }
        cx.counters.bump(Counter::Differences);
        finding.differs = Some(finding.differs.map_or(ordinal, |it| it.min(ordinal)));
        finding.agrees.take_if(|agrees| *agrees >= ordinal);
        let differing = self.differing(cx);
        let is_outvoted = cx.voters.is_quorum(|node| differing.contains(&node));
        let is_news = is_outvoted && !self.has_diverged();
        if is_news {
            self.divergence = Some(Divergence(differing));
        }
        is_news
    }

    /// A difference is this replica's trouble unless a quorum is on its side.
    pub fn trouble(&self, cx: &Context) -> Option<Trouble> {
        match &self.divergence {
            Some(Divergence(others)) => Some(Trouble::Diverged(others.clone())),
            None if self.is_backed(cx)? => None,
            None => Some(Trouble::CopiesDiffer(self.differing(cx))),
        }
    }

    pub fn warning(&self, cx: &Context) -> Option<Warning> {
        let is_backed = !self.has_diverged() && self.is_backed(cx)?;
        is_backed.then(|| Warning::PeersDiverged(self.differing(cx)))
    }

    /// Whether a quorum has the same as this replica wherever a peer differs. None if no peer does.
    fn is_backed(&self, cx: &Context) -> Option<bool> {
        let disputed = self.findings.iter().filter_map(|it| it.differs).max()?;
        let backs = |node| match cx.peers.binary_search(&node) {
            Ok(place) => self.findings[place].agrees >= Some(disputed),
            Err(_) => node == cx.setup.me,
        };
        Some(cx.voters.is_quorum(backs))
    }

    fn differing(&self, cx: &Context) -> Vec<NodeId> {
        let peers = cx.peers.iter().zip(&self.findings);
        let differing = peers.filter(|(_, finding)| finding.differs.is_some());
        differing.map(|(peer, _)| *peer).collect()
    }
}

fn message(Digest { ordinal, hash }: Digest, is_last_word: bool) -> Data {
    Data::Hash {
        ordinal,
        hash,
        is_last_word,
    }
}
