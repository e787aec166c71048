//! A deterministic simulator. `docs/testing.md` has the fault model and the checks.
//!
//! A [`World`] runs the real protocol, codec, storage and client code over a simulated network,
//! disk and clock, while checkers watch the wire and the disks. A test scripts one by hand; [`run`]
//! draws the cluster, the workload and the faults from a seed. Not part of the stable API.
//!
//! ```text
//! seed ─ shape, workload, nemesis, finale ─ World ─┬─ node, run ─ disk, file     watch
//!                                  a script ┘      ├─ net, sealing, tcp          history
//!                                                  └─ client ─ writer, reader
//! ```

mod census;
mod changes;
mod client;
mod copies;
pub(crate) mod disk;
mod events;
mod faults;
mod file;
mod finale;
pub mod fuzz;
pub mod history;
mod nemesis;
mod net;
mod node;
mod reader;
mod run;
#[cfg(test)]
mod scenarios;
mod sealing;
mod seed;
mod shape;
mod tally;
mod tcp;
#[cfg(test)]
mod tests;
mod trace;
mod upgrade;
mod watch;
mod workload;
mod world;
mod writer;

pub use census::Census;
pub use client::{ClientId, Via};
pub use copies::Backup;
pub use disk::Outage;
pub use faults::Harm;
pub use net::{Fate, Lan, Message, Packet, Weather};
pub use node::Pace;
pub use sealing::Rollout;
pub use seed::{Report, run, run_all};
pub use shape::{Cluster, Shape};
pub use tally::{Tallies, Tally};
pub use trace::Narrator;
pub use watch::Cue;
pub use world::World;
pub use writer::{Ask, CallId};

pub use crate::client::cursor::CursorLimits;
pub use crate::client::session::SessionLimits;
pub use crate::counters::Counter;
pub use crate::membership::{Change, LogSpec, Member, Membership, Voters};
pub use crate::protocol::{Limits, Trouble};
pub use crate::storage::FileId;
pub use crate::wire::message::{Control, Data};
pub use crate::wire::{Format, LogId, NodeId};
