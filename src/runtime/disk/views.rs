//! The read path: a bounded cache of mappings, which lends only pages that are in memory.
//!
//! A core never touches a page that could make it wait or raise `SIGBUS`. What `mincore` does not
//! vouch for is fetched first. What cannot be fetched is missing, but only for [`RETRY`]: the next
//! look tries the disk again. During a shortage it stays cold, since the file is not at fault.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::mapped::{Mapped, Method, RETRY};
use super::retry::{Retry, is_shortage};
use super::{Answer, Errands, files, read};
use crate::io::Mapping;
use crate::protocol::Time;
use crate::runtime::token::{Port, What};
use crate::storage::{FileId, LoadedFile, View};

const MAX_MAPPINGS: usize = 32;
/// A mapping is not pushed out sooner after its last use, so whoever waited for it gets to read.
const GRACE: Duration = Duration::from_millis(20);
/// An unused mapping goes after this long.
const IDLE: Duration = Duration::from_secs(5);
/// A file counts as being read for this long after a view.
const READING: Duration = Duration::from_secs(1);

struct Entry {
    file: FileId,
    /// Tells an answer for this entry from one for an earlier entry of the file.
    ticket: u64,
    used: Time,
    state: State,
    retry: Option<Retry>,
}

enum State {
    /// A helper is asked to map the file at the end of the turn, or after a shortage's pause.
    Wanted,
    /// A helper maps the file. Meanwhile writes have completed up to this offset.
    Opening(usize),
    Missing(Time),
    Mapped(Mapped),
}

pub struct Views {
    errands: Errands,
    entries: Vec<Entry>,
    /// Mappings that are not in the cache, but may be lent out.
    retired: Vec<(FileId, Weak<Mapping>)>,
    tickets: u64,
    now: Time,
    pub page_ins: u64,
}

impl Views {
    pub fn new(errands: Errands) -> Self {
        let (entries, retired, now) = Default::default();
        Self {
            errands,
            entries,
            retired,
            tickets: 0,
            now,
            page_ins: 0,
        }
    }

    pub fn view(&mut self, file: FileId, range: Range<usize>) -> View {
        let now = self.now;
        let Some(entry) = self.entry(file) else {
            self.add(file);
            return View::Cold;
        };
        entry.used = now;
        match &mut entry.state {
            State::Wanted | State::Opening(_) => View::Cold,
            State::Missing(_) => View::Missing,
            State::Mapped(mapped) => mapped.view(range, now),
        }
    }

    /// Whether a view of the file has lately been asked for.
    pub fn is_being_read(&self, file: FileId) -> bool {
        self.entries
            .iter()
            .any(|entry| entry.file == file && self.now - entry.used < READING)
    }

    pub fn is_lent(&mut self, file: FileId) -> bool {
        if let Some(State::Mapped(mapped)) = self.entry(file).map(|entry| &mut entry.state)
            && mapped.is_lent()
        {
            return true;
        }
        self.retired
            .iter()
            .any(|(id, mapping)| *id == file && mapping.strong_count() > 0)
    }

    /// Drops what is known of a file. Views of it stay as they are.
    pub fn forget(&mut self, file: FileId) {
        if let Some(index) = self.entries.iter().position(|entry| entry.file == file)
            && let State::Mapped(mapped) = self.entries.swap_remove(index).state
        {
            self.retired
                .retain(|(_, mapping)| mapping.strong_count() > 0);
            self.retired.push((file, Arc::downgrade(&mapped.mapping)));
        }
    }

    /// Makes the views of a file follow it to its new name.
    pub fn renamed(&mut self, from: FileId, to: FileId) {
        self.retired
            .iter_mut()
            .filter(|(id, _)| *id == from)
            .for_each(|(id, _)| *id = to);
    }

    /// Notes that a write has completed, which may have made the file longer.
    pub fn written(&mut self, file: FileId, range: Range<usize>) {
        match self.entry(file).map(|entry| &mut entry.state) {
            None | Some(State::Wanted) => {}
            Some(State::Opening(written)) => *written = range.end.max(*written),
            Some(State::Mapped(mapped)) if range.end <= mapped.mapping.size() => {
                mapped.written(&range);
            }
            Some(_) => self.forget(file),
        }
    }

    /// Starts what readers have asked for in this turn.
    pub fn start(&mut self, port: &mut Port<'_>, now: Time) {
        self.now = now;
        for entry in &mut self.entries {
            let (file, ticket) = (entry.file, entry.ticket);
            let is_pausing = Retry::is_pausing(&entry.retry, now);
            match &mut entry.state {
                State::Wanted if !is_pausing => {
                    entry.state = State::Opening(0);
                    self.errands.run(move |errands| {
                        let opened = files::open_to_read(&errands.dir, file);
                        Answer::Mapped(ticket, opened.and_then(|opened| errands.map(&opened)))
                    });
                }
                State::Mapped(mapped) => {
                    mapped.end_turn();
                    match (!is_pausing).then(|| mapped.start_fetch()).flatten() {
                        Some(Method::PageIn(range)) => {
                            self.page_ins += 1;
                            let token = port.token(What::PageIn(ticket));
                            port.ring.page_in(token, mapped.mapping.clone(), range);
                        }
                        Some(Method::Reread(blocks)) => self.errands.run(move |errands| {
                            let blocks = blocks.start as u64..blocks.end as u64;
                            let opened = files::open_to_read(&errands.dir, file);
                            Answer::Reread(ticket, opened.and_then(|it| read::load(&it, blocks)))
                        }),
                        None => {}
                    }
                }
                _ => {}
            }
        }
    }

    /// Takes a helper's mapping in.
    pub fn mapped(&mut self, ticket: u64, result: io::Result<Mapping>, now: Time) {
        let Some(entry) = self.answered(ticket, &result, now) else {
            return;
        };
        let State::Opening(written) = entry.state else {
            unreachable!("{} is not being mapped", entry.file);
        };
        entry.state = match result {
            Ok(mapping) if mapping.size() < written => State::Wanted,
            Ok(mapping) => State::Mapped(Mapped::new(mapping)),
            Err(_) => State::Missing(now),
        };
    }

    pub fn paged_in(&mut self, ticket: u64, result: io::Result<()>, now: Time) {
        let entry = self.answered(ticket, &result, now);
        if let Some(State::Mapped(mapped)) = entry.map(|entry| &mut entry.state) {
            mapped.paged_in(result, now);
        }
    }

    pub fn reread(&mut self, ticket: u64, result: io::Result<LoadedFile>, now: Time) {
        let entry = self.answered(ticket, &result, now);
        if let Some(State::Mapped(mapped)) = entry.map(|entry| &mut entry.state) {
            // A file that cannot be opened has no bytes to give.
            mapped.reread(result.unwrap_or_default(), now);
        }
    }

    pub fn tidy(&mut self, now: Time) {
        for index in (0..self.entries.len()).rev() {
            let entry = &mut self.entries[index];
            let has_expired = match &mut entry.state {
                State::Missing(since) => now - *since >= RETRY,
                State::Mapped(mapped) => mapped.expire(now),
                State::Wanted | State::Opening(_) => false,
            };
            if has_expired || entry.is_unused_for(IDLE, now) {
                self.forget(self.entries[index].file);
            }
        }
    }

    /// Whether no file is being mapped or fetched.
    pub fn is_idle(&self) -> bool {
        !self.entries.iter().any(Entry::is_busy)
    }

    /// Drops the mappings that nothing is being fetched for. Views of them stay as they are.
    pub fn rest(&mut self) {
        while let Some(entry) = self.entries.iter().find(|entry| !entry.is_busy()) {
            self.forget(entry.file);
        }
        self.entries.shrink_to_fit();
    }

    pub fn retries(&self) -> impl Iterator<Item = Retry> {
        self.entries.iter().filter_map(|entry| entry.retry)
    }

    fn entry(&mut self, file: FileId) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.file == file)
    }

    /// The entry that is to take a result in. After a shortage there is none: it asks again.
    fn answered<T>(
        &mut self,
        ticket: u64,
        result: &io::Result<T>,
        now: Time,
    ) -> Option<&mut Entry> {
        let entry = self.entries.iter_mut().find(|it| it.ticket == ticket)?;
        entry.used = now;
        let Some(shortage) = result.as_ref().err().filter(|error| is_shortage(error)) else {
            entry.retry = None;
            return Some(entry);
        };
        Retry::note(&mut entry.retry, "read", entry.file, shortage, now);
        match &mut entry.state {
            State::Mapped(mapped) => mapped.repeat_fetch(),
            state => *state = State::Wanted,
        }
        None
    }

    /// Asks for a mapping, unless the cache is full of busy ones. The core asks again by itself.
    fn add(&mut self, file: FileId) {
        if self.entries.len() == MAX_MAPPINGS {
            let unused = self
                .entries
                .iter()
                .filter(|entry| entry.is_unused_for(GRACE, self.now));
            let Some(oldest) = unused.min_by_key(|entry| entry.used) else {
                return;
            };
            self.forget(oldest.file);
        }
        self.tickets += 1;
        self.entries.push(Entry {
            file,
            ticket: self.tickets,
            used: self.now,
            state: State::Wanted,
            retry: None,
        });
    }
}

impl Entry {
    fn is_unused_for(&self, span: Duration, now: Time) -> bool {
        !self.is_busy() && now - self.used >= span
    }

    fn is_busy(&self) -> bool {
        match &self.state {
            State::Wanted | State::Opening(_) => true,
            State::Mapped(mapped) => mapped.is_fetching(),
            State::Missing(_) => false,
        }
    }
}
