//! Messages and bytes at one node in one unit of time, by section 5 of the HT-Paxos paper.
//!
//! The message totals are the paper's, as printed. It gives no byte totals; `docs/model.md`
//! derives the ones here.

use serde::Serialize;

/// What the network adds to every message, in bytes.
pub const OVERHEAD: f64 = 64.0;
/// The size of a request id, batch id, round number or instance number.
const ID: f64 = 4.0;

/// The paper's variables.
#[derive(Clone, Copy, Serialize)]
pub struct Parameters {
    /// n: requests per unit of time, from all clients.
    pub requests: u64,
    /// m: disseminators, and so batches per unit of time. The other protocols have m replicas.
    pub disseminators: u32,
    /// s: dedicated sequencers.
    pub sequencers: u32,
    /// The bytes of data in one request.
    pub size: u64,
}

/// A node whose load the paper counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Site {
    Disseminator,
    Leader,
    Sequencer,
    Learner,
    /// The leader's site when every disseminator is a sequencer too.
    ColocatedLeader,
    /// Any other site in that placement.
    ColocatedSequencer,
    RingPaxos,
    SPaxos,
    ClassicalPaxos,
}

impl Site {
    pub const ALL: [Self; 9] = [
        Self::Disseminator,
        Self::Leader,
        Self::Sequencer,
        Self::Learner,
        Self::ColocatedLeader,
        Self::ColocatedSequencer,
        Self::RingPaxos,
        Self::SPaxos,
        Self::ClassicalPaxos,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Disseminator => "HT-Paxos disseminator",
            Self::Leader => "HT-Paxos leader",
            Self::Sequencer => "HT-Paxos sequencer",
            Self::Learner => "HT-Paxos learner",
            Self::ColocatedLeader => "HT-Paxos co-located leader",
            Self::ColocatedSequencer => "HT-Paxos co-located sequencer",
            Self::RingPaxos => "Ring Paxos leader",
            Self::SPaxos => "S-Paxos leader",
            Self::ClassicalPaxos => "Classical Paxos leader",
        }
    }
}

impl Parameters {
    /// Messages in and out (5.1). A multicast counts once at its sender.
    pub fn messages(self, site: Site) -> f64 {
        let (n, m, s) = self.variables();
        match site {
            Site::Disseminator => 3.0 * m + n / m + 3.0,
            Site::Leader => m + half(s) + 2.0,
            Site::Sequencer => m + 3.0,
            Site::Learner => m + 1.0,
            Site::ColocatedLeader => self.colocated(Site::Leader, Self::messages),
            Site::ColocatedSequencer => self.colocated(Site::Sequencer, Self::messages),
            Site::RingPaxos => 2.0 * (n + m) + 1.0,
            Site::SPaxos => m * m + 2.0 * (n / m) + 2.0 * m + half(m) + 4.0,
            Site::ClassicalPaxos => 2.0 * (n + m) + m * half(m),
        }
    }

    /// Bytes in and out (5.2): each message that 5.1 lists, times its size.
    pub fn bytes(self, site: Site) -> f64 {
        let (n, m, s) = self.variables();
        let per_batch = n / m;

        let id = OVERHEAD + ID;
        let request = id + self.size as f64;
        let batch_body = ID + per_batch * (ID + self.size as f64);
        let batch = OVERHEAD + batch_body;
        // Phases 2a and 2b hold a round, an instance and the value. A decision has no round.
        let phase_2 = |value| OVERHEAD + 2.0 * ID + value;
        let decision = |value| OVERHEAD + ID + value;
        let ids = m * ID;

        match site {
            Site::Disseminator => {
                let reply = OVERHEAD + per_batch * ID;
                let incoming = per_batch * request + m * batch + m * id + decision(ids);
                incoming + batch + m * id + id + reply
            }
            Site::Leader => m * id + (half(s) + 1.0) * phase_2(ids) + decision(ids),
            Site::Sequencer => m * id + 2.0 * phase_2(ids) + decision(ids),
            Site::Learner => m * batch + decision(ids),
            Site::ColocatedLeader => self.colocated(Site::Leader, Self::bytes),
            Site::ColocatedSequencer => self.colocated(Site::Sequencer, Self::bytes),
            Site::RingPaxos => {
                n * (request + id) + m * (phase_2(batch_body) + phase_2(ID)) + decision(ids)
            }
            Site::SPaxos => {
                let dissemination = (m + 1.0) * batch + (m * m + m) * id;
                let ordering = (half(m) + 1.0) * phase_2(ids) + 2.0 * decision(ids);
                per_batch * (request + id) + dissemination + ordering
            }
            Site::ClassicalPaxos => {
                let instance = (half(m) + 1.0) * phase_2(batch_body) + decision(batch_body);
                n * (request + id) + m * instance
            }
        }
    }

    /// The load of a disseminator plus that of `role` among m sequencers.
    fn colocated(self, role: Site, load: fn(Self, Site) -> f64) -> f64 {
        let everywhere = Self {
            sequencers: self.disseminators,
            ..self
        };
        load(everywhere, Site::Disseminator) + load(everywhere, role)
    }

    fn variables(self) -> (f64, f64, f64) {
        (
            self.requests as f64,
            self.disseminators.into(),
            self.sequencers.into(),
        )
    }
}

/// The other acceptors that make a majority with the leader.
fn half(acceptors: f64) -> f64 {
    (acceptors / 2.0).floor()
}
