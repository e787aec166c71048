//! What became of each input line, for the message of an append that stopped early.

use std::fmt;
use std::ops::RangeInclusive;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Acknowledged,
    Unknown,
    NotWritten,
}

/// The fates of lines 1, 2, 3 and so on, as runs of equal ones.
#[derive(Default)]
pub struct Ledger {
    runs: Vec<(Fate, RangeInclusive<u64>)>,
}

impl Ledger {
    /// How many lines have a fate.
    pub fn lines(&self) -> u64 {
        self.runs.last().map_or(0, |(_, lines)| *lines.end())
    }

    /// Notes the fate of the next line.
    pub fn record(&mut self, fate: Fate) {
        let line = self.lines() + 1;
        match self.runs.last_mut() {
            Some((last, lines)) if *last == fate => *lines = *lines.start()..=line,
            _ => self.runs.push((fate, line..=line)),
        }
    }
}

/// One row for each run. Lines that have no fate were never sent.
impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (runs, unsent) = match self.runs.split_last() {
            Some(((Fate::NotWritten, last), before)) => (before, *last.start()),
            _ => (self.runs.as_slice(), self.lines() + 1),
        };
        for (fate, lines) in runs {
            match (lines.start(), lines.end()) {
                (first, last) if first == last => write!(f, "  line {first}: ")?,
                (first, last) => write!(f, "  lines {first}-{last}: ")?,
            }
            f.write_str(match fate {
                Fate::Acknowledged => "acknowledged\n",
                Fate::Unknown => "outcome unknown; read the log before sending them again\n",
                Fate::NotWritten => "not written\n",
            })?;
        }
        write!(f, "  any lines from {unsent} on: not written")
    }
}

#[cfg(test)]
mod tests {
    use super::Fate::*;
    use super::*;

    #[test]
    fn every_line_is_accounted_for() {
        let mut ledger = Ledger::default();
        assert_eq!(ledger.to_string(), "  any lines from 1 on: not written");
        for fate in [
            Acknowledged,
            Acknowledged,
            NotWritten,
            Unknown,
            Unknown,
            NotWritten,
        ] {
            ledger.record(fate);
        }
        let expected = [
            "  lines 1-2: acknowledged",
            "  line 3: not written",
            "  lines 4-5: outcome unknown; read the log before sending them again",
            "  any lines from 6 on: not written",
        ];
        assert_eq!(ledger.to_string(), expected.join("\n"));
    }
}
