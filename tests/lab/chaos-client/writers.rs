//! Sessions that make bursts of pipelined requests of every kind.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use ht_paxos::{Error, Log, Options, Pending, Position};

use crate::scene::Scene;
use crate::sim::history::{Append, Call, Moment, Operation, Reply, digest};

/// The most records that a trim leaves.
const KEPT_RECORDS: u64 = 4000;

/// A request on its way.
enum Answer {
    Position(Pending<Position>, fn(u64) -> Reply),
    Durable(Pending<()>),
    Fence(Pending<ht_paxos::Writer>),
}

impl Answer {
    fn is_ready(&self) -> bool {
        match self {
            Self::Position(pending, _) => pending.is_ready(),
            Self::Durable(pending) => pending.is_ready(),
            Self::Fence(pending) => pending.is_ready(),
        }
    }
}

pub struct Writer<'a> {
    scene: &'a Scene,
    session: u64,
    log: Log,
    rng: fastrand::Rng,
    /// From this session's latest fence.
    fenced: Option<ht_paxos::Writer>,
    records_made: u64,
    open: Vec<(Call, Moment, Answer)>,
}

impl<'a> Writer<'a> {
    /// Session 0 is impatient, so that some outcomes stay unknown.
    pub fn new(scene: &'a Scene, session: u64, seed: u64) -> Result<Self> {
        let nodes = scene.holders();
        let options = Options::new()
            .prefer(&nodes[session as usize % nodes.len()])
            .timeout(Duration::from_secs(if session == 0 { 1 } else { 30 }));
        Ok(Self {
            scene,
            session,
            log: scene.connect(options)?,
            rng: fastrand::Rng::with_seed(seed ^ (session << 56)),
            fenced: None,
            records_made: 0,
            open: Vec::new(),
        })
    }

    /// Makes a burst on about every third beat, until the load ends.
    pub fn run(mut self) -> Result<()> {
        while self.scene.wait_for_beat() {
            match self.rng.u8(..30) {
                0..8 => (0..self.rng.u8(1..=12)).for_each(|_| self.ask_anything()),
                8..10 => self.append_conditionally()?,
                _ => {}
            }
            self.collect()?;
        }
        Ok(())
    }

    /// Waits until the log stands still, and tells which positions it keeps.
    pub fn wait_for_rest(mut self) -> Result<Range<u64>> {
        let mut earlier = None;
        for _ in 0..10 {
            self.trim(0);
            self.tail();
            let kept = match self.collect()?[..] {
                [Reply::Trimmed(first), Reply::Tail(tail)] => first..tail,
                _ => bail!("the healed cluster does not answer"),
            };
            if earlier.replace(kept.clone()).as_ref() == Some(&kept) {
                return Ok(kept);
            }
            thread::sleep(Duration::from_secs(1));
        }
        bail!("the log keeps changing though nobody writes")
    }

    fn ask_anything(&mut self) {
        match self.rng.u16(..1000) {
            0..2 => {
                let read = self.scene.read_up_to.load(Relaxed);
                let before = read.saturating_sub(self.rng.u64(..KEPT_RECORDS));
                self.trim(before);
            }
            2..12 => self.ask(Call::Fence, |log| Answer::Fence(log.fence())),
            12..100 => self.tail(),
            100..400 => self.append_durable(),
            400..550 => self.append(2..7, None),
            _ => self.append(1..2, None),
        }
    }

    fn tail(&mut self) {
        self.ask(Call::Tail, |log| Answer::Position(log.tail(), Reply::Tail));
    }

    fn trim(&mut self, before: u64) {
        self.ask(Call::Trim(before), |log| {
            Answer::Position(log.trim(Position(before)), Reply::Trimmed)
        });
    }

    fn append_durable(&mut self) {
        let record = self.make_record();
        let terms = Append {
            records: vec![digest(&record)],
            durable: true,
            ..Append::default()
        };
        self.ask(Call::Append(terms), |log| {
            Answer::Durable(log.append_durable(&record))
        });
    }

    fn append(&mut self, count: Range<usize>, expect: Option<u64>) {
        let count = self.rng.usize(count);
        let records: Vec<_> = (0..count).map(|_| self.make_record()).collect();
        let fenced = self.fenced.clone().filter(|_| self.rng.u8(..4) == 0);
        let terms = Append {
            records: records.iter().map(|record| digest(record)).collect(),
            expect,
            epoch: fenced.as_ref().map(ht_paxos::Writer::epoch),
            ..Append::default()
        };
        self.ask(Call::Append(terms), |log| {
            let pending = match (fenced, expect.map(Position), &records[..]) {
                (None, None, [record]) => log.append(record),
                (None, None, _) => log.append_all(&records),
                (None, Some(at), _) => log.append_at(at, &records),
                (Some(writer), None, [record]) => writer.append(record),
                (Some(writer), None, _) => writer.append_all(&records),
                (Some(writer), Some(at), _) => writer.append_at(at, &records),
            };
            Answer::Position(pending, Reply::Appended)
        });
    }

    /// Asks for the tail, and pipelines appends that each expect to follow the one before.
    fn append_conditionally(&mut self) -> Result<()> {
        self.tail();
        let [Reply::Tail(mut next)] = self.collect()?[..] else {
            return Ok(());
        };
        for link in 0..self.rng.usize(1..=3) {
            let count = self.rng.usize(1..=3);
            self.append(count..count + 1, Some(next));
            next += count as u64;
            // Replies come in order: while the first is open, so are all.
            let pipelined = link > 0 && !self.open[0].2.is_ready();
            if let (Call::Append(terms), ..) = &mut self.open[link] {
                terms.pipelined = pipelined;
            }
        }
        Ok(())
    }

    /// A record like no other. Most are small; a few span many datagrams and fill the segments.
    fn make_record(&mut self) -> Vec<u8> {
        let most = match self.rng.u16(..1000) {
            0..2 => 600_000,
            2..50 => 60_000,
            50..250 => 3000,
            _ => 200,
        };
        let mut record = vec![0; self.rng.usize(8..most)];
        self.rng.fill(&mut record);
        self.records_made += 1;
        record[..8].copy_from_slice(&((self.session << 56) | self.records_made).to_le_bytes());
        record
    }

    fn ask(&mut self, call: Call, send: impl FnOnce(&Log) -> Answer) {
        let invoked = self.scene.now();
        self.open.push((call, invoked, send(&self.log)));
    }

    /// Waits for all that is open, and writes it into the history.
    fn collect(&mut self) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        for (call, invoked, answer) in std::mem::take(&mut self.open) {
            let reply = self.wait(answer).or_else(interpret)?;
            let operation = Operation {
                session: self.session,
                call,
                invoked,
                reply,
                completed: self.scene.now(),
            };
            self.scene.history().operations.push(operation);
            replies.push(reply);
        }
        Ok(replies)
    }

    fn wait(&mut self, answer: Answer) -> Result<Reply, Error> {
        Ok(match answer {
            Answer::Position(pending, reply) => reply(pending.wait()?.0),
            Answer::Durable(pending) => pending.wait().map(|()| Reply::Durable)?,
            Answer::Fence(pending) => Reply::Epoch(self.fenced.insert(pending.wait()?).epoch()),
        })
    }
}

/// The reply that an error stands for, unless none of the faults explains it.
fn interpret(error: Error) -> Result<Reply, Error> {
    match error {
        Error::Conflict { tail } => Ok(Reply::Conflict(tail.0)),
        Error::Fenced => Ok(Reply::Fenced),
        Error::BeyondTail { tail } => Ok(Reply::BeyondTail(tail.0)),
        Error::OutcomeUnknown { .. } => Ok(Reply::Unknown),
        Error::Timeout { .. } => Ok(Reply::NotDone),
        _ => Err(error),
    }
}
