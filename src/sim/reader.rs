//! A client with a cursor: follows a log, and writes what it gets into the history.

use super::client::{ClientId, Role, Via};
use super::history::{Read, Seen, digest};
use super::tally::Tally;
use super::trace::tell;
use super::world::World;
use crate::Error;
use crate::client::cursor::{Cursor, CursorLimits};
use crate::wire::{LogId, NodeId, Position};

pub(super) struct Reader {
    pub cursor: Cursor,
    /// Its place among the reads of its log's history.
    read: usize,
    /// The node that its last records came from.
    source: Option<NodeId>,
}

impl World {
    /// Adds a reader that follows a log from a position, or from the first record that is kept. It
    /// tries again after every error, until it finds itself below the trim point.
    pub fn reader(&mut self, log: LogId, via: Via, from: Option<u64>) -> ClientId {
        self.reader_with(log, via, from, CursorLimits::default())
    }

    /// The same, with other limits than the library's.
    pub fn reader_with(
        &mut self,
        log: LogId,
        via: Via,
        from: Option<u64>,
        limits: CursorLimits,
    ) -> ClientId {
        let reads = &mut self.histories[log.index()].reads;
        let read = reads.len();
        reads.push(Read {
            from,
            ..Read::default()
        });
        let able = self.cluster.holders(log);
        let client = self.add_client(log, able, via, |target, seed| {
            let cursor = Cursor::new(target, from.map(Position), limits, seed);
            Role::Reader(Box::new(Reader {
                cursor,
                read,
                source: None,
            }))
        });
        tell!(
            self,
            "c{} READS {log:?} from {from:?} via {via:?}",
            client.0
        );
        self.wake_client(client.0, self.events.now);
        client
    }

    /// The next position that a reader wants, once it knows. None too after it has ended.
    pub fn reader_position(&self, client: ClientId) -> Option<u64> {
        match &self.clients[client.0].role {
            Role::Reader(reader) => reader.cursor.position().map(|position| position.0),
            _ => None,
        }
    }

    /// Whether a client was dismissed, or has ended below the trim point.
    pub fn is_gone(&self, client: ClientId) -> bool {
        matches!(self.clients[client.0].role, Role::Gone)
    }

    /// Empties a reader's cursor, and tells whether there was anything in it.
    pub(super) fn take_records(&mut self, index: usize) -> bool {
        let client = &mut self.clients[index];
        let Role::Reader(reader) = &mut client.role else {
            return false;
        };
        let read = &mut self.histories[client.log.index()].reads[reader.read];
        let (at, ready) = (self.events.now.0, reader.cursor.is_ready());
        loop {
            match reader.cursor.pop() {
                Ok(None) => return ready,
                Ok(Some(run)) => {
                    let before = read.records.len();
                    read.records.extend(run.map(|record| Seen {
                        position: record.position().0,
                        record: digest(&record),
                        at,
                    }));
                    self.tally
                        .add(Tally::RecordsRead, (read.records.len() - before) as u64);
                    let source = client
                        .connection
                        .map(|conn| self.connections[conn.0 as usize].core.node);
                    let earlier = std::mem::replace(&mut reader.source, source);
                    self.tally.add(
                        Tally::ReaderFailovers,
                        earlier
                            .is_some_and(|earlier| Some(earlier) != source)
                            .into(),
                    );
                }
                Err(Error::Trimmed { first }) => {
                    read.trimmed = Some((first.0, at));
                    self.tally.bump(Tally::ReadsTrimmed);
                    self.dismiss(ClientId(index), true);
                    return false;
                }
                Err(error @ (Error::Timeout { .. } | Error::Damaged { .. })) => {
                    tell!(self, "c{index} tries again: {error}")
                }
                Err(error) => panic!("nothing in this world causes the error: {error}"),
            }
        }
    }
}
