//! Clients' questions for the leader, from when they are asked until they are answered.
//!
//! Each change of membership is followed by an election, and by the next question of the client that
//! made the change. So a question often finds no leader, and is put again to each new one. A repeat does
//! no harm, since a proposal names the one membership that it is meant for.

use std::collections::VecDeque;
use std::time::Duration;

use super::post::Post;
use crate::protocol::Time;
use crate::protocol::time::ms;
use crate::wire::admin::{Outlook, Proposal};
use crate::wire::message::{Ballot, Control};

/// The most questions, and the most answers, that are kept. Beyond it, clients ask again.
const MAX_KEPT: usize = 256;
/// By then the client has been told that there is no answer.
const PATIENCE: Duration = ms(200);

struct Question {
    nonce: u64,
    proposal: Option<Box<Proposal>>,
    asked_at: Time,
    /// The ballot of the leader that it was last sent to.
    sent_to: Option<Ballot>,
}

#[derive(Default)]
pub struct Consultations {
    open: VecDeque<Question>,
    answers: VecDeque<(u64, Outlook)>,
}

impl Consultations {
    pub fn ask(&mut self, now: Time, nonce: u64, proposal: Option<Box<Proposal>>) {
        self.open.retain(|it| it.nonce != nonce);
        if self.open.len() < MAX_KEPT {
            self.open.push_back(Question {
                nonce,
                proposal,
                asked_at: now,
                sent_to: None,
            });
        }
    }

    /// Sends each open question to the `leader`, unless that has had it.
    pub fn poll(&mut self, now: Time, leader: Option<Ballot>, post: &mut Post) {
        self.open.retain(|it| now - it.asked_at < PATIENCE);
        let Some(leader) = leader else { return };
        for question in &mut self.open {
            if question.sent_to.replace(leader) != Some(leader) {
                let (nonce, proposal) = (question.nonce, question.proposal.clone());
                post.send(leader.node, Control::Consult { nonce, proposal });
            }
        }
    }

    pub fn handle_answer(&mut self, nonce: u64, outlook: Outlook) {
        let place = self.open.iter().position(|it| it.nonce == nonce);
        if place.and_then(|it| self.open.remove(it)).is_some() && self.answers.len() < MAX_KEPT {
            self.answers.push_back((nonce, outlook));
        }
    }

    pub fn pop_answer(&mut self) -> Option<(u64, Outlook)> {
        self.answers.pop_front()
    }
}
