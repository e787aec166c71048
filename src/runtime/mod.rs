//! Runs the protocol on real cores, sockets and disks. `docs/architecture.md` has the picture.

mod admin;
mod clients;
mod compare;
mod core;
mod descriptors;
mod directory;
mod disk;
mod error;
mod identity;
mod interfaces;
mod lan;
mod linger;
mod marker;
mod node;
mod plan;
mod resolver;
mod shared;
mod start;
mod station;
mod stats;
mod token;
mod transport;

pub use admin::{LogStatus, MulticastStatus, Status};
pub use compare::Comparison;
pub use error::NodeError;
pub use node::{Finding, Node, probe_io_uring};
