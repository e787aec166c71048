//! A durable, totally ordered, replicated log.

pub mod config;

pub use config::{Config, ConfigError};
mod wire;
