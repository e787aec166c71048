//! Turns the outcome of a command into a message and an exit status.

use std::process::ExitCode;

use ht_paxos::admin::AdminError;
use ht_paxos::{ConfigError, Error, NodeError};

use crate::terminal::note;

/// The command was used wrongly: exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Whatever reads stdout has seen enough, as in `htp read | head`. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("stdout was closed")]
pub struct StdoutClosed;

pub fn report(outcome: anyhow::Result<()>) -> ExitCode {
    match outcome {
        Err(error) if !error.is::<StdoutClosed>() => {
            note!("htp: {error:#}");
            ExitCode::from(if is_usage(&error) { 2 } else { 1 })
        }
        _ => ExitCode::SUCCESS,
    }
}

fn is_usage(error: &anyhow::Error) -> bool {
    error.is::<Usage>()
        || error.is::<ConfigError>()
        || matches!(
            error.downcast_ref(),
            Some(Error::Config(_) | Error::NotHeld { .. })
        )
        || matches!(error.downcast_ref(), Some(AdminError::Invalid { .. }))
        || error.downcast_ref().is_some_and(NodeError::is_config)
}
