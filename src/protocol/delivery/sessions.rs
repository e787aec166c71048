//! The session table, which makes a request count once however many batches carry it.
//!
//! The table is bounded, and evicts the session that has been quiet longest. A request that an
//! evicted session had applied was stamped no later than that, so the *horizon*, one past the last
//! activity of any evicted session, separates the stamps that can still be trusted from the rest.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::counters::{Counter, Counters};
use crate::protocol::Limits;
use crate::wire::request::{Ack, Command, Outcome, Request};
use crate::wire::{Ordinal, SessionId};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sessions {
    table: BTreeMap<SessionId, Session>,
    horizon: Ordinal,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Session {
    /// The highest request that was applied.
    last: u64,
    /// The last conditional append that succeeded.
    pub last_conditional: u64,
    /// The ordinal of its last request.
    active: Ordinal,
    /// The horizon when it entered the table. It may have had an earlier life, and a `durable`
    /// orphan may have brought it back with a `last` that is too low.
    horizon: Ordinal,
    outcomes: VecDeque<(u64, Outcome)>,
}

pub enum Verdict<'a> {
    /// Execute it, and record its outcome here.
    New(&'a mut Session),
    Repeat(Outcome),
    Expired,
}

impl Sessions {
    #[cfg(any(test, feature = "sim"))]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn admit(
        &mut self,
        request: &Request,
        ordinal: Ordinal,
        limits: &Limits,
        counters: &mut Counters,
    ) -> Verdict<'_> {
        // It may have been acknowledged already, so twice is better than never.
        let durable =
            matches!(request.command, Command::Append(terms) if terms.ack != Ack::Ordered);
        if !self.table.contains_key(&request.session) {
            if request.stamp < self.horizon && !durable {
                return Verdict::Expired;
            }
            let session = Session {
                horizon: self.horizon,
                ..Session::default()
            };
            if self.table.len() >= limits.sessions {
                self.evict();
                counters.bump(Counter::Evictions);
            }
            self.table.insert(request.session, session);
        }
        let session = self
            .table
            .get_mut(&request.session)
            .expect("it is there by now");
        session.active = ordinal;
        if request.seq <= session.last {
            let known = session.outcomes.iter().find(|(seq, _)| *seq == request.seq);
            Verdict::Repeat(known.map_or(Outcome::Expired, |(_, outcome)| *outcome))
        } else if request.stamp < session.horizon && !durable {
            Verdict::Expired
        } else {
            Verdict::New(session)
        }
    }

    fn evict(&mut self) {
        let quietest = self.table.iter().min_by_key(|(_, session)| session.active);
        if let Some((&id, session)) = quietest {
            self.horizon = self.horizon.max(session.active + 1);
            self.table.remove(&id);
        }
    }
}

impl Session {
    pub fn record(&mut self, request: &Request, outcome: Outcome, limits: &Limits) {
        self.last = request.seq;
        if let (Command::Append(terms), Outcome::Appended(_)) = (request.command, outcome)
            && terms.condition.is_some()
        {
            self.last_conditional = request.seq;
        }
        while self
            .outcomes
            .front()
            .is_some_and(|(seq, _)| *seq < request.first_open)
            || self.outcomes.len() >= limits.session_window
        {
            self.outcomes.pop_front();
        }
        self.outcomes.push_back((request.seq, outcome));
    }
}
