//! The story of a run: always as a hash, and on request as text.

use std::fmt;

use super::history::{digest, mix};
use crate::protocol::Time;

/// Takes each line of the story.
pub type Narrator = Box<dyn FnMut(fmt::Arguments<'_>)>;

#[derive(Default)]
pub struct Trace {
    pub hash: u64,
    pub narrator: Option<Narrator>,
}

impl Trace {
    pub fn absorb(&mut self, now: Time, word: u64) {
        self.hash = mix(mix(self.hash, now.0), word);
    }

    pub fn absorb_bytes(&mut self, now: Time, bytes: &[u8]) {
        self.absorb(now, digest(bytes));
    }

    pub fn tell(&mut self, now: Time, line: fmt::Arguments<'_>) {
        if let Some(narrator) = &mut self.narrator {
            let micros = now.0 / 1000;
            narrator(format_args!(
                "{:2}.{:06} {line}",
                micros / 1_000_000,
                micros % 1_000_000
            ));
        }
    }
}

/// Adds a line to a world's story. The arguments are evaluated only if it is being told.
macro_rules! tell {
    ($world:expr, $($line:tt)*) => {
        if $world.trace.narrator.is_some() {
            let line = format!($($line)*);
            $world.trace.tell($world.events.now, format_args!("{line}"));
        }
    };
}
pub(super) use tell;
