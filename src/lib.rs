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
pub use wire::Position;
pub use wire::request::MAX_RECORD_BYTES;
#[cfg(feature = "node")]
mod counters;
#[cfg(feature = "node")]
mod protocol;
#[cfg(feature = "node")]
mod storage;
mod wire;
