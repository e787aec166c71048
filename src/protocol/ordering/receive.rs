//! Decides whom the ordering core listens to, and hands each message to the part that it concerns.

use std::net::SocketAddr;

use super::{LEADER_SILENCE, Ordering};
use crate::counters::Counter;
use crate::protocol::gate::{check_control, drop_counter};
use crate::protocol::time::OVERWRITE_DELAY;
use crate::protocol::{Heard, Time};
use crate::wire::NodeId;
use crate::wire::datagram::{Datagram, Sender, Stage};
use crate::wire::message::Control;

impl Ordering {
    /// Takes a datagram from LAN 2.
    pub fn handle_datagram(&mut self, now: Time, source: SocketAddr, bytes: &[u8]) -> Heard {
        let Some(Datagram {
            sender, messages, ..
        }) = self.post.gate.admit(bytes, &mut self.post.counters)
        else {
            return Heard::Stranger;
        };
        let is_outsider = self.is_outsider(&sender);
        let mut is_trusted = !is_outsider && self.peers.listens_to(now, &sender, &mut self.post);
        let (mut is_introduced, mut is_answer) = (false, false);
        for message in messages {
            let (membership, limits) = (&self.post.membership, &self.post.setup.cluster.limits);
            match message.and_then(|it| check_control(it, sender.configuration, membership, limits))
            {
                Ok(Control::WantSnapshot {
                    cluster,
                    with_marks,
                    crc,
                    offset,
                }) if is_trusted || membership.number() > 0 => {
                    self.serve_snapshot(now, source, cluster, with_marks, (crc, offset));
                }
                Ok(Control::Snapshot {
                    len,
                    crc,
                    offset,
                    bytes,
                }) => {
                    is_answer = true;
                    let done = self
                        .fetcher
                        .handle_piece(now, source, (len, crc), offset, &bytes);
                    if let Some((snapshot, source, asked_for_marks)) = done {
                        self.handle_snapshot(now, snapshot, source, asked_for_marks);
                    }
                }
                Ok(_) if is_outsider || !membership.has(sender.node) => {}
                Ok(message) if !is_trusted && self.spares_journal => {
                    self.look_for_leader(now, sender.node, &message);
                    is_introduced |= self.handle_anyones(now, &sender, source, &message);
                }
                Ok(message) if self.handle_anyones(now, &sender, source, &message) => {
                    is_trusted = self.peers.listens_to(now, &sender, &mut self.post);
                    is_introduced = true;
                }
                Ok(message) if is_trusted => {
                    self.post.counters.bump(Counter::MessagesReceived);
                    if sender.to_group && matches!(message, Control::Heartbeat(_)) {
                        self.learner.heard_group = now;
                    }
                    self.handle(now, sender.node, sender.configuration, message);
                }
                Ok(_) => {}
                Err(error) => self.post.counters.bump(drop_counter(error)),
            }
            self.forget_replaced();
        }
        if sender.configuration != self.post.membership.number() && !is_answer {
            self.compare_memberships(now, &sender, source, is_trusted);
        }
        if self.is_outsider(&sender) {
            self.post.counters.bump(Counter::DropOutsider);
            return Heard::Stranger;
        } else if !is_trusted {
            if !is_introduced {
                self.peers
                    .note_stranger(now, &sender, source, &mut self.post);
            }
            return Heard::Stranger;
        }
        if let Some(upgrade) = &mut self.upgrade {
            upgrade.hear(now, sender.node, sender.stage);
        }
        self.post.addresses.hear(sender.node, source, now)
    }

    /// Handles a message if it is one that counts whoever sends it, and tells whether it was.
    fn handle_anyones(
        &mut self,
        now: Time,
        sender: &Sender,
        source: SocketAddr,
        message: &Control,
    ) -> bool {
        match message {
            Control::Refused { disk } if *disk == self.post.setup.disk => {
                self.peers.handle_refusal(now, sender);
            }
            Control::Intro(intro) => {
                self.post.counters.bump(Counter::MessagesReceived);
                let has_leader = self.learner.leader(now, 2 * LEADER_SILENCE).is_some();
                self.peers
                    .handle_intro(now, (sender, source), intro, has_leader, &mut self.post);
            }
            _ => return false,
        }
        true
    }

    /// A peer that has come back may have lost what it had voted for and reported. If it has not, it
    /// says so again.
    fn forget_replaced(&mut self) {
        while let Some(node) = self.peers.pop_replaced() {
            if let Some(sequencer) = &mut self.sequencer {
                sequencer.forget(node);
            }
        }
    }

    /// Lets the unreadable journal be overwritten once the other sequencers have kept a leader for a
    /// while. One heartbeat would not do: a leader outlives its quorum by a moment. Of two
    /// sequencers neither can lead alone, so it is enough that the other shows it has a journal.
    fn look_for_leader(&mut self, now: Time, from: NodeId, message: &Control) {
        let is_sequencer = self.post.sequencers.contains(from);
        let is_pair = self.post.sequencers.are_all_needed();
        let is_able = match message {
            Control::Heartbeat(_) => true,
            Control::Canvass { .. } => is_pair,
            Control::Intro(intro) => is_pair && intro.start.is_some() && is_sequencer,
            _ => false,
        };
        if is_able {
            self.spares_journal =
                now - *self.others_able_since.get_or_insert(now) < OVERWRITE_DELAY;
        }
    }

    /// `configuration` is the number of the sender's membership.
    fn handle(&mut self, now: Time, from: NodeId, configuration: u32, message: Control) {
        let is_same = configuration == self.post.membership.number();
        match message {
            Control::Hello { ask: true } => self.post.send(from, Control::Hello { ask: false }),
            Control::Hello { .. } if is_same && self.heir == Some(from) => {
                self.post.send(from, Control::Succeed)
            }
            Control::Confirmed { nonce } if is_same => {
                self.doubt
                    .take_if(|it| it.handle_confirmed(from, nonce, &self.post));
            }
            Control::Outlook { nonce, outlook } => {
                return self.consultations.handle_answer(nonce, *outlook);
            }
            Control::MarkFormat => self.peers.ask_for_mark(),
            Control::Switch => self.is_switch_asked = true,
            // A node that was recovered in the middle of an upgrade has missed its mark.
            Control::Accept { ref cut, .. } | Control::Decided { ref cut, .. }
                if self.peers.stage() < Stage::Marked
                    && cut.iter().any(|mark| mark.founds().is_some()) =>
            {
                return self.peers.ask_for_mark();
            }
            _ => {}
        }
        self.learner.handle(now, from, &message, &mut self.post);
        if let Some(sequencer) = &mut self.sequencer
            && (is_same || message.outlives_its_membership())
        {
            sequencer.handle(now, from, message, &mut self.post);
            self.follow_decisions(now);
        }
    }

    /// Handles what this node has sent to itself.
    pub(super) fn deliver_own(&mut self, now: Time) {
        while let Some(message) = self.post.pop_own() {
            self.handle(
                now,
                self.post.setup.me,
                self.post.membership.number(),
                message,
            );
        }
    }
}
