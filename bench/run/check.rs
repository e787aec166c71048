//! Judges one replica's copy of the log against what the clients were told. It does no I/O.

use anyhow::{Result, ensure};

use super::record::{Ledger, Pattern, TAG_BYTES, Tag};

/// Is shown the log in order, and fails at the first record that is wrong.
pub struct Checker<'a> {
    pattern: &'a Pattern,
    clients: Vec<Progress<'a>>,
    /// Records of this run that were seen.
    found: u64,
    /// The replica has let go of the records below this position.
    trimmed_below: Option<u64>,
}

/// How far one client's records have been seen.
struct Progress<'a> {
    ledger: &'a Ledger,
    next: u64,
    /// Unknown from a trim until the next mark.
    position_sum: Option<u64>,
    /// A trim has passed since the last record, so the next may be any later one.
    may_skip: bool,
}

impl<'a> Checker<'a> {
    pub fn new(pattern: &'a Pattern, ledgers: &'a [Ledger]) -> Self {
        let start = |ledger| Progress {
            ledger,
            next: 0,
            position_sum: Some(0),
            may_skip: false,
        };
        Self {
            pattern,
            clients: ledgers.iter().map(start).collect(),
            found: 0,
            trimmed_below: None,
        }
    }

    /// Reading goes on at `first`, since what came before it is gone.
    pub fn trimmed(&mut self, first: u64) {
        self.trimmed_below = Some(first);
        for client in &mut self.clients {
            client.may_skip = true;
        }
    }

    pub fn record(&mut self, position: u64, record: &[u8]) -> Result<()> {
        if !self.pattern.is_tagged() {
            self.found += u64::from(self.pattern.matches(record));
            return Ok(());
        }
        let Some(Tag { client, sequence }) = self.pattern.tag_of(record) else {
            return Ok(());
        };
        ensure!(
            self.pattern.matches(record),
            "the record at position {position} has changed"
        );
        let progress = &mut self.clients[client];
        let ahead = u64::from(sequence.wrapping_sub(progress.next as u32));
        ensure!(
            progress.next + ahead < progress.ledger.acknowledged
                && progress.skip(ahead, self.trimmed_below),
            "position {position} holds record {sequence} of client {client}, where its record {} was due",
            progress.next
        );
        ensure!(
            progress.advance(position),
            "records of client {client} up to position {position} are not where they were acknowledged"
        );
        self.found += 1;
        Ok(())
    }

    /// Ends the check, and returns how many acknowledged records were trimmed and not seen.
    pub fn finish(mut self) -> Result<u64> {
        let found = self.found;
        let acknowledged: u64 = self
            .clients
            .iter()
            .map(|client| client.ledger.acknowledged)
            .sum();
        if self.pattern.is_tagged() {
            for (client, progress) in self.clients.iter_mut().enumerate() {
                let missing = progress.ledger.acknowledged - progress.next;
                ensure!(
                    progress.skip(missing, self.trimmed_below),
                    "the last {missing} records of client {client} are missing"
                );
            }
        } else {
            ensure!(
                found == acknowledged || (found < acknowledged && self.trimmed_below.is_some()),
                "found {found} records for {acknowledged} acknowledged (records under {TAG_BYTES} B \
                 have no tag, so another writer's can be taken for them)"
            );
        }
        ensure!(
            found > 0 || acknowledged == 0,
            "every record was trimmed before it could be read"
        );
        Ok(acknowledged - found)
    }
}

impl Progress<'_> {
    /// Passes over `count` records. False unless a trim explains their absence.
    fn skip(&mut self, count: u64, trimmed_below: Option<u64>) -> bool {
        let may_skip = std::mem::take(&mut self.may_skip);
        if count == 0 {
            return true;
        }
        let mark = self.ledger.mark_within(self.next + count);
        let skipped_mark = mark.filter(|mark| mark.records > self.next);
        if !may_skip || skipped_mark.is_some_and(|mark| Some(mark.position) >= trimmed_below) {
            return false;
        }
        self.next += count;
        self.position_sum = None;
        true
    }

    /// Takes the next record. False if the positions so far differ from the acknowledged ones.
    fn advance(&mut self, position: u64) -> bool {
        self.next += 1;
        self.position_sum = self.position_sum.map(|sum| sum.wrapping_add(position));
        match self.ledger.mark_within(self.next) {
            Some(mark) if mark.records == self.next => {
                let sum = self.position_sum.replace(mark.position_sum);
                mark.position == position && sum.is_none_or(|sum| sum == mark.position_sum)
            }
            _ => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORDS: usize = 20_000;

    /// Two clients take turns, and a record of another run follows each of theirs.
    struct Case {
        pattern: Pattern,
        ledgers: [Ledger; 2],
        log: Vec<Vec<u8>>,
    }

    impl Case {
        fn new(size: usize, ordered: bool) -> Self {
            let mut pattern = Pattern::random(size, 2);
            let mut other = Pattern::random(size.max(TAG_BYTES), 1);
            let (mut ledgers, mut log) = (<[Ledger; 2]>::default(), Vec::new());
            for index in 0..RECORDS {
                let ledger = &mut ledgers[index % 2];
                log.push(pattern.record(index % 2, ledger.acknowledged).to_vec());
                ledger.acknowledge(ordered.then_some(2 * index as u64));
                log.push(other.record(0, index as u64).to_vec());
            }
            Self {
                pattern,
                ledgers,
                log,
            }
        }

        fn check_from(&self, first: usize) -> Result<u64> {
            let mut checker = Checker::new(&self.pattern, &self.ledgers);
            if first > 0 {
                checker.trimmed(first as u64);
            }
            for (position, record) in (0..).zip(&self.log).skip(first) {
                checker.record(position, record)?;
            }
            checker.finish()
        }
    }

    fn complaint(size: usize, ordered: bool, damage: impl Fn(&mut Vec<Vec<u8>>)) -> String {
        let mut case = Case::new(size, ordered);
        damage(&mut case.log);
        case.check_from(0).unwrap_err().to_string()
    }

    #[test]
    fn a_sound_log_passes_whole_or_trimmed() {
        for (size, ordered) in [(0, true), (7, false), (8, true), (32, true), (32, false)] {
            let case = Case::new(size, ordered);
            assert_eq!(case.check_from(0).unwrap(), 0);
            assert_eq!(case.check_from(18_000).unwrap(), 9000);
        }
    }

    #[test]
    fn loss_repeats_and_reordering_are_found() {
        for ordered in [true, false] {
            assert!(complaint(32, ordered, |log| log[400].clear()).contains("100 was due"));
            assert!(complaint(32, ordered, |log| log[401] = log[400].clone()).contains("was due"));
            assert!(complaint(32, ordered, |log| log.push(log[400].clone())).contains("was due"));
            assert!(complaint(32, ordered, |log| log.swap(400, 404)).contains("was due"));
            assert!(complaint(32, ordered, |log| log.truncate(39_998)).contains("missing"));
            assert!(complaint(32, ordered, |log| log[400][31] ^= 1).contains("has changed"));
        }
    }

    #[test]
    fn a_record_away_from_its_acknowledged_position_is_found() {
        assert!(complaint(32, true, |log| log.swap(400, 401)).contains("not where"));
    }

    #[test]
    fn untagged_records_are_counted() {
        assert!(complaint(0, true, |log| log[400].push(1)).contains("found 19999"));
        assert!(complaint(0, true, |log| log.push(Vec::new())).contains("found 20001"));
    }

    #[test]
    fn a_trim_does_not_excuse_a_later_loss() {
        let mut case = Case::new(32, true);
        case.log[100..20_000].fill(Vec::new());
        assert!(case.check_from(100).is_err());
        assert!(
            case.check_from(2 * RECORDS)
                .unwrap_err()
                .to_string()
                .contains("every record")
        );
    }
}
