//! The state machine: a redb database that knows how much of the log it reflects.
//!
//! The position is written in the same transaction as the values. So after a crash the database
//! is at some point of the log exactly, and each command is applied once.

use std::path::Path;

use ht_paxos::{Position, Record, StateMachine};
use redb::{Database, Error, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

const VALUES: TableDefinition<&str, &str> = TableDefinition::new("values");
const POSITION: TableDefinition<(), u64> = TableDefinition::new("position");

pub struct Store {
    /// Holds the group of records that is being applied.
    transaction: Option<WriteTransaction>,
    database: Database,
    position: Position,
}

impl Store {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let database = Database::create(path)?;
        let transaction = database.begin_write()?;
        transaction.open_table(VALUES)?;
        let position = (transaction.open_table(POSITION)?.get(())?).map_or(0, |next| next.value());
        transaction.commit()?;
        Ok(Self {
            transaction: None,
            database,
            position: Position(position),
        })
    }

    pub fn get(&self, key: &str) -> Result<Option<String>, Error> {
        let values = self.database.begin_read()?.open_table(VALUES)?;
        Ok(values.get(key)?.map(|value| value.value().to_owned()))
    }

    fn take_transaction(&mut self) -> Result<WriteTransaction, Error> {
        match self.transaction.take() {
            Some(transaction) => Ok(transaction),
            None => Ok(self.database.begin_write()?),
        }
    }
}

impl StateMachine for Store {
    /// Whether the command wrote its value.
    type Output = bool;
    type Error = Error;

    fn position(&self) -> Position {
        self.position
    }

    fn apply(&mut self, record: &Record) -> Result<bool, Error> {
        let command = String::from_utf8_lossy(record);
        let (key, expected, value) = match command.split_whitespace().collect::<Vec<_>>()[..] {
            ["set", key, value] => (key, None, value),
            ["cas", key, old, new] => (key, Some(old), new),
            // Anyone may append anything, and an error here would halt every replica.
            _ => return Ok(false),
        };
        let transaction = self.take_transaction()?;
        let mut values = self.transaction.insert(transaction).open_table(VALUES)?;
        if expected.is_some() && values.get(key)?.as_ref().map(|old| old.value()) != expected {
            return Ok(false);
        }
        values.insert(key, value)?;
        Ok(true)
    }

    fn commit(&mut self, next: Position) -> Result<(), Error> {
        let transaction = self.take_transaction()?;
        transaction.open_table(POSITION)?.insert((), next.0)?;
        transaction.commit()?;
        self.position = next;
        Ok(())
    }
}
