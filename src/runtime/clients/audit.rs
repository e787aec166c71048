//! The log lines about who was refused and who changed the cluster.
//!
//! Each topic has a bounded rate of its own, so strangers cannot drown out an administrator. A helper
//! writes the lines, since a slow reader of the log must not block a core.

use std::sync::Arc;
use std::time::Duration;

use crate::protocol::{Allowance, Time};
use crate::runtime::disk::Helpers;

/// How many lines of one topic may come at once.
const BURST: u32 = 32;
/// How many lines wait for the helper at most.
const MAX_WAITING: usize = 256;
const MAX_LINE_CHARS: usize = 400;

#[derive(Clone, Copy)]
pub enum Topic {
    /// A connection that proved nothing was turned away.
    Stranger,
    /// A proven client was denied.
    Denial,
    /// A client asked for a change of the cluster.
    Change,
}

impl Topic {
    /// The time between its lines in the long run.
    fn period(self) -> Duration {
        match self {
            Self::Stranger | Self::Denial => Duration::from_secs(1),
            Self::Change => Duration::from_millis(20),
        }
    }
}

#[derive(Default)]
pub struct Audit {
    /// By [`Topic`], each with how many lines were left out since its last one.
    allowances: [(Allowance, u64); 3],
    waiting: Vec<String>,
    /// Shared with a helper while that writes.
    writing: Arc<()>,
}

impl Audit {
    /// Adds a line, if the topic's rate allows it. The line may hold anything that a client has sent.
    pub fn note(&mut self, topic: Topic, now: Time, line: impl FnOnce() -> String) {
        let (allowance, skipped) = &mut self.allowances[topic as usize];
        if self.waiting.len() >= MAX_WAITING || !allowance.take(now, topic.period(), BURST) {
            *skipped += 1;
            return;
        }
        let mut line = printable(&line());
        if *skipped > 0 {
            line += &format!(" ({} such lines were left out)", std::mem::take(skipped));
        }
        self.waiting.push(line);
    }

    /// Hands the lines to a helper, unless one is still writing.
    pub fn flush(&mut self, node: &str, helpers: &Helpers) {
        if self.waiting.is_empty() || Arc::strong_count(&self.writing) > 1 {
            return;
        }
        let (lines, node) = (std::mem::take(&mut self.waiting), node.to_owned());
        let writing = self.writing.clone();
        helpers.run(move || {
            for line in lines {
                tracing::warn!("node {node} {line}");
            }
            drop(writing);
        });
    }
}

/// One bounded line of printable ASCII.
fn printable(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        match character {
            _ if line.len() >= MAX_LINE_CHARS => return line + "...",
            ' '..='~' => line.push(character),
            _ => line.extend(character.escape_default()),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_counted_and_hides_no_other_topic() {
        let mut audit = Audit::default();
        for _ in 0..1000 {
            audit.note(Topic::Stranger, Time(0), || "stranger".into());
        }
        assert_eq!(audit.waiting.len(), BURST as usize);
        audit.note(Topic::Change, Time(0), || "change".into());
        let later = Time(0) + Topic::Stranger.period();
        audit.note(Topic::Stranger, later, || "again".into());
        let expected = ["change", "again (968 such lines were left out)"];
        assert_eq!(audit.waiting[BURST as usize..], expected);
    }

    #[test]
    fn what_a_client_sends_stays_one_short_line_of_text() {
        assert_eq!(printable("a\n\x1b[2J\u{202e}"), r"a\n\u{1b}[2J\u{202e}");
        assert_eq!(printable(&"x".repeat(5000)).len(), MAX_LINE_CHARS + 3);
    }
}
