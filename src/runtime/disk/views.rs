//! The read path: a bounded cache of mappings, which lends only pages that are in memory.
//!
//! A core never touches a page that could make it wait or raise `SIGBUS`. What `mincore` does not
//! vouch for is brought in through the ring first, and if that fails it counts as missing.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;

use super::{Answer, Errands, files};
use crate::io::Mapping;
use crate::protocol::Time;
use crate::runtime::token::{Port, What};
use crate::storage::{FileId, View};

const MAX_MAPPINGS: usize = 32;
/// A mapping is not pushed out sooner after its last use, so whoever waited for it gets to read.
const GRACE: Duration = Duration::from_millis(20);
/// An unused mapping goes after this long.
const IDLE: Duration = Duration::from_secs(5);
/// A file counts as being read for this long after a view.
const READING: Duration = Duration::from_secs(1);
/// What could not be read is tried again after this long.
const RETRY: Duration = Duration::from_secs(1);
/// One `mincore` looks this far ahead, and one page-in for a reader that jumps about.
const NEARBY_BYTES: usize = 256 << 10;
/// One page-in for a sequential reader.
const READ_AHEAD_BYTES: usize = 4 << 20;

/// Lets [`Bytes`] keep a mapping alive.
struct Loan(Arc<Mapping>);

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        (*self.0).as_ref()
    }
}

struct Entry {
    file: FileId,
    /// Tells an answer for this entry from one for an earlier entry of the file.
    ticket: u64,
    used: Time,
    state: State,
}

enum State {
    /// A helper maps the file. Meanwhile writes have completed up to this offset.
    Opening(usize),
    Missing(Time),
    Mapped(Mapped),
}

struct Mapped {
    mapping: Arc<Mapping>,
    /// All of the mapping. Views are slices of it.
    whole: Option<Bytes>,
    /// Known to be in memory, for this turn.
    resident: Range<usize>,
    /// Where the last view ended.
    cursor: usize,
    /// Where the read-ahead of a sequential reader has reached.
    ahead: Option<usize>,
    page_in: Option<PageIn>,
    unreadable: Vec<(Range<usize>, Time)>,
}

struct PageIn {
    /// What a reader waits for. Empty for mere read-ahead.
    needed: Range<usize>,
    /// Where it ends, with read-ahead.
    end: usize,
    started: bool,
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
        let Some(entry) = self.entries.iter_mut().find(|entry| entry.file == file) else {
            self.open(file);
            return View::Cold;
        };
        entry.used = self.now;
        match &mut entry.state {
            State::Opening(_) => View::Cold,
            State::Missing(_) => View::Missing,
            State::Mapped(mapped) => mapped.view(range),
        }
    }

    /// Whether a view of the file has lately been asked for.
    pub fn is_being_read(&self, file: FileId) -> bool {
        self.entries
            .iter()
            .any(|entry| entry.file == file && self.now - entry.used < READING)
    }

    /// Lends a mapping that stays out of the cache.
    pub fn lend_whole(&mut self, file: FileId, mapping: Mapping) -> Bytes {
        let mapping = Arc::new(mapping);
        self.retire(file, &mapping);
        Bytes::from_owner(Loan(mapping))
    }

    pub fn is_lent(&mut self, file: FileId) -> bool {
        let entry = self.entries.iter_mut().find(|entry| entry.file == file);
        if let Some(Entry {
            state: State::Mapped(mapped),
            ..
        }) = entry
        {
            // Slices share one loan, so the count tells only once the cache's own slice is gone.
            mapped.whole = None;
            if Arc::strong_count(&mapped.mapping) > 1 {
                return true;
            }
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
            self.retire(file, &mapped.mapping);
        }
    }

    /// Makes the views of a file follow it to its new name.
    pub fn renamed(&mut self, from: FileId, to: FileId) {
        self.retired
            .iter_mut()
            .filter(|(id, _)| *id == from)
            .for_each(|(id, _)| *id = to);
    }

    /// Notes that a write has completed up to `end`, which may have made the file longer.
    pub fn written(&mut self, file: FileId, end: usize) {
        match self
            .entries
            .iter_mut()
            .find(|entry| entry.file == file)
            .map(|it| &mut it.state)
        {
            Some(State::Opening(written)) => *written = end.max(*written),
            Some(State::Mapped(mapped)) if end <= mapped.mapping.size() => {
                mapped.unreadable.clear()
            }
            Some(_) => self.forget(file),
            None => {}
        }
    }

    /// Takes a helper's mapping in. Returns the file if it turned out not to exist.
    pub fn mapped(
        &mut self,
        ticket: u64,
        result: io::Result<Mapping>,
        now: Time,
    ) -> Option<FileId> {
        let entry = self
            .entries
            .iter_mut()
            .find(|entry| entry.ticket == ticket)?;
        let (file, State::Opening(written)) = (entry.file, &entry.state) else {
            return None;
        };
        entry.used = now;
        match result {
            Ok(mapping) if mapping.size() < *written => self.forget(file),
            Ok(mapping) => entry.state = State::Mapped(Mapped::new(mapping)),
            Err(error) if is_shortage(&error) => self.forget(file),
            Err(error) => {
                entry.state = State::Missing(now);
                return (error.kind() == ErrorKind::NotFound).then_some(file);
            }
        }
        None
    }

    pub fn start(&mut self, port: &mut Port<'_>, now: Time) {
        self.now = now;
        for entry in &mut self.entries {
            let State::Mapped(mapped) = &mut entry.state else {
                continue;
            };
            mapped.resident = 0..0;
            if let Some(page_in) = mapped.page_in.as_mut().filter(|page_in| !page_in.started) {
                page_in.started = true;
                self.page_ins += 1;
                let token = port.token(What::PageIn(entry.ticket));
                port.ring.page_in(
                    token,
                    mapped.mapping.clone(),
                    page_in.needed.start..page_in.end,
                );
            }
        }
    }

    pub fn paged_in(&mut self, ticket: u64, result: io::Result<()>, now: Time) {
        let entry = self.entries.iter_mut().find(|entry| entry.ticket == ticket);
        if let Some(Entry {
            state: State::Mapped(mapped),
            used,
            ..
        }) = entry
        {
            *used = now;
            mapped.paged_in(result, now);
        }
    }

    pub fn tidy(&mut self, now: Time) {
        for index in (0..self.entries.len()).rev() {
            let entry = &mut self.entries[index];
            if let State::Mapped(mapped) = &mut entry.state {
                mapped.unreadable.retain(|(_, since)| now - *since < RETRY);
            }
            let over = match entry.state {
                State::Missing(since) => now - since >= RETRY,
                _ => entry.is_unused_for(IDLE, now),
            };
            if over {
                self.forget(self.entries[index].file);
            }
        }
    }

    /// Asks for a mapping, unless the cache is full of busy ones. The core asks again by itself.
    fn open(&mut self, file: FileId) {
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
        let ticket = self.tickets;
        self.entries.push(Entry {
            file,
            ticket,
            used: self.now,
            state: State::Opening(0),
        });
        self.errands.run(move |errands| {
            let opened = files::open_to_read(&errands.dir, file);
            Answer::Mapped(ticket, opened.and_then(|opened| errands.map(&opened)))
        });
    }

    fn retire(&mut self, file: FileId, mapping: &Arc<Mapping>) {
        self.retired
            .retain(|(_, mapping)| mapping.strong_count() > 0);
        self.retired.push((file, Arc::downgrade(mapping)));
    }
}

impl Entry {
    fn is_unused_for(&self, span: Duration, now: Time) -> bool {
        let busy = matches!(
            self.state,
            State::Opening(_)
                | State::Mapped(Mapped {
                    page_in: Some(_),
                    ..
                })
        );
        !busy && now - self.used >= span
    }
}

impl Mapped {
    fn new(mapping: Mapping) -> Self {
        Self {
            mapping: Arc::new(mapping),
            whole: None,
            resident: 0..0,
            cursor: 0,
            ahead: None,
            page_in: None,
            unreadable: Vec::new(),
        }
    }

    fn view(&mut self, range: Range<usize>) -> View {
        let size = self.mapping.size();
        if range.end > size || self.unreadable.iter().any(|(bad, _)| covers(&range, bad)) {
            return View::Missing;
        }
        if range.is_empty() {
            return View::Ready(Bytes::new());
        }
        if !covers(&self.resident, &range) {
            let nearby = range.start..size.min(range.end.max(range.start + NEARBY_BYTES));
            let resident = range.start..self.mapping.resident_until(nearby);
            if resident.end < range.end {
                self.fetch(range);
                return View::Cold;
            }
            self.resident = resident;
        }
        self.cursor = range.end;
        if let Some(ahead) = self
            .ahead
            .filter(|ahead| *ahead < size && self.page_in.is_none())
            && (range.end..range.end + READ_AHEAD_BYTES / 2).contains(&ahead)
        {
            self.read_ahead(ahead..ahead);
        }
        let whole = self
            .whole
            .get_or_insert_with(|| Bytes::from_owner(Loan(self.mapping.clone())));
        View::Ready(whole.slice(range))
    }

    /// Asks for cold pages. A file has one page-in at a time, and other readers ask again after it.
    fn fetch(&mut self, needed: Range<usize>) {
        if self.page_in.is_some() {
            return;
        }
        if self.cursor > 0 && needed.start.abs_diff(self.cursor) <= NEARBY_BYTES {
            self.read_ahead(needed);
        } else {
            let end = self.mapping.size().min(needed.end + NEARBY_BYTES);
            self.page_in = Some(PageIn {
                needed,
                end,
                started: false,
            });
        }
    }

    fn read_ahead(&mut self, needed: Range<usize>) {
        let end = self.mapping.size().min(needed.end + READ_AHEAD_BYTES);
        self.ahead = Some(end);
        self.page_in = Some(PageIn {
            needed,
            end,
            started: false,
        });
    }

    fn paged_in(&mut self, result: io::Result<()>, now: Time) {
        let Some(PageIn { needed, end, .. }) = self.page_in.take() else {
            return;
        };
        match result {
            Ok(()) => self.resident = needed.start..end,
            Err(error) if is_shortage(&error) || needed.is_empty() => {}
            // The fault may lie in the read-ahead, which is no reason to give up on good bytes.
            Err(_) if end > needed.end => {
                self.page_in = Some(PageIn {
                    end: needed.end,
                    needed,
                    started: false,
                });
            }
            Err(_) => self.unreadable.push((needed, now)),
        }
    }
}

fn covers(outer: &Range<usize>, inner: &Range<usize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// Whether an error tells of the process, and not of the file.
fn is_shortage(error: &io::Error) -> bool {
    use libc::{EAGAIN, EINTR, EMFILE, ENFILE, ENOMEM};
    matches!(
        error.raw_os_error(),
        Some(EAGAIN | EINTR | EMFILE | ENFILE | ENOMEM)
    )
}
