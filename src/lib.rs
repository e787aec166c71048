//! A durable, totally ordered, replicated log.

mod client;
pub mod config;
mod error;

pub use client::{
    Client, Log, Next, Options, Pending, Read, Reader, Record, Replicated, Reply, StateMachine,
    Writer,
};
pub use config::{Config, ConfigError};
pub use error::{Error, Result};
#[cfg(feature = "node")]
#[doc(hidden)]
pub use runtime::probe_io_uring;
#[cfg(feature = "node")]
pub use runtime::{LogStatus, Node, NodeError, Status};
pub use wire::Position;
pub use wire::request::MAX_RECORD_BYTES;
#[cfg(feature = "node")]
mod counters;
#[cfg(feature = "node")]
mod io;
#[cfg(feature = "node")]
mod protocol;
#[cfg(feature = "node")]
mod runtime;
#[cfg(all(feature = "node", any(test, feature = "sim")))]
#[doc(hidden)]
pub mod sim;
#[cfg(feature = "node")]
mod storage;
mod wire;
