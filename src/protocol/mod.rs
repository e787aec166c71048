//! HT-Paxos, free of I/O. `docs/protocol.md` explains it.
//!
//! A node is one [`Replica`] for each log that it keeps, and one [`Ordering`] core. Each is given
//! datagrams and the time, and is then polled; it leaves datagrams to be sent, and talks to its
//! [`Disk`](crate::storage::Disk) and, over queues, to the other. The runtime and the simulator
//! drive the same code.

mod address_book;
mod cluster;
mod delivery;
mod dissemination;
mod gate;
mod membership;
mod ordering;
mod outbox;
mod queues;
mod replica;
mod status;
mod time;
mod trouble;

pub use address_book::{AddressBook, Heard};
pub use cluster::{Cluster, Limits, Setup};
pub use membership::{LogSpec, Member, Membership, Voters};
pub use ordering::Ordering;
pub use outbox::{Dest, Transmit};
pub use queues::{OrderingLink, ReplicaLink, link};
pub use replica::{ConnId, Flow, Replica};
pub use status::{Fatal, OrderingStatus, ReplicaStatus};
pub use time::Time;
pub use trouble::{Trouble, Warning};
