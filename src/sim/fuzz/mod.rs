//! What the fuzz targets in `tools/fuzz` do with an input. `docs/fuzzing.md` tells how to run them.
//!
//! Each target parses its input as it is, and then reads it as a script that feeds running nodes.
//! Whatever a script forges gets a good checksum, so that it reaches the code behind the check.

mod client;
mod credential;
mod datagram;
mod files;
mod rig;
mod script;
mod sealed;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::panic::{self, UnwindSafe};

pub use client::client_frame;
pub use credential::credential;
pub use datagram::datagram;
pub use files::segment;
pub use sealed::sealed;

/// The assertions that stop a node when it has been told two things that cannot both be true.
const CONTRADICTIONS: [&str; 3] = [
    "was decided twice",
    "a stream is applied in order",
    "a batch is kept until it is applied",
];

/// Whether a panic is a node's right answer to forgery. Peers and disks are trusted not to lie.
pub fn is_contradiction(panic: &(dyn Any + Send)) -> bool {
    let message = panic.downcast_ref::<String>();
    message.is_some_and(|message| CONTRADICTIONS.iter().any(|known| message.contains(known)))
}

fn allowing_contradictions(run: impl FnOnce() + UnwindSafe) {
    match panic::catch_unwind(run) {
        Err(panic) if !is_contradiction(&*panic) => panic::resume_unwind(panic),
        _ => {}
    }
}
