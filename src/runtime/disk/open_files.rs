//! The files that are open for writing, and the watch on their names.
//!
//! Someone may move, remove or replace such a file. A second file of the same name is not made at
//! once, since the return of the first would destroy it. Instead a helper compares the names with
//! the descriptors each second. A file that was replaced, or is absent for [`PATIENCE`], is then
//! restored from its descriptor, while no operation uses it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use super::files::{self, Writable};
use super::restore::{Whereabouts, locate, restore};
use super::retry::{Retry, is_shortage};
use super::{Answer, Errands};
use crate::protocol::Time;
use crate::storage::FileId;

const MAX_OPEN_FILES: usize = 8;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// How long a file that was moved away is given to come back.
pub const PATIENCE: Duration = Duration::from_secs(10);

enum State {
    InPlace,
    /// Since this time. It is used as if it were in place.
    Away(Time),
    /// Since this time. Writes wait, since a crash would lose them.
    Removed(Time),
    /// It takes no new operation, and is restored once those under way have ended.
    Lost,
    Restoring,
    /// It could not be restored. The next operation on it fails with this error.
    Failed(io::Error),
}

pub struct OpenFile {
    id: FileId,
    file: Writable,
    /// What has been written since it was opened. Ranges that touch are mostly joined.
    written: Vec<Range<u64>>,
    state: State,
    retry: Option<Retry>,
}

pub struct OpenFiles {
    errands: Errands,
    /// The most recently used comes last.
    files: Vec<OpenFile>,
    /// [`Time::NEVER`] while a check is under way.
    next_check: Time,
    /// The files that a helper is closing. It may hand some back, so none is opened again meanwhile.
    closing: Vec<FileId>,
}

impl OpenFiles {
    pub fn new(errands: Errands) -> Self {
        Self {
            errands,
            files: Vec::new(),
            next_check: Time::default(),
            closing: Vec::new(),
        }
    }

    /// The file, if it is open. This counts as a use.
    pub fn get(&mut self, id: FileId) -> Option<&Writable> {
        let index = self.files.iter().position(|open| open.id == id)?;
        self.files[index..].rotate_left(1);
        self.files.last().map(|open| &open.file)
    }

    /// Keeps a file open, in place of any earlier descriptor for it.
    pub fn insert(&mut self, id: FileId, file: Writable) {
        if let Some(open) = self.find(id) {
            if open.file.inode != file.inode {
                (open.state, open.retry) = (State::InPlace, None);
            }
            let earlier = std::mem::replace(&mut open.file, file);
            return self.errands.helpers.dispose(earlier);
        }
        if self.files.len() >= MAX_OPEN_FILES {
            // The spare segment is unused for long, but must stay under watch. So must a file that
            // is not in place.
            let unneeded = self.files.iter().filter(|open| open.is_in_place());
            let oldest = unneeded.min_by_key(|open| matches!(open.id, FileId::Segment(_)));
            if let Some(id) = oldest.map(|open| open.id) {
                self.close(id);
            }
        }
        self.files.push(OpenFile {
            id,
            file,
            written: Vec::new(),
            state: State::InPlace,
            retry: None,
        });
    }

    pub fn close(&mut self, id: FileId) {
        if let Some(index) = self.files.iter().position(|open| open.id == id) {
            self.errands.helpers.dispose(self.files.remove(index));
        }
    }

    /// Closes a file that will not be written again, unless it is still to be restored.
    pub fn close_if_in_place(&mut self, id: FileId) {
        if self.find(id).is_some_and(|open| open.is_in_place()) {
            self.close(id);
        }
    }

    /// Whether every open file was under its name at the last check.
    pub fn are_in_place(&self) -> bool {
        self.files.iter().all(OpenFile::is_in_place)
    }

    /// Has a helper close the files that are in place and not in use. It looks at each name first,
    /// since a file that was removed after the last check would take its writes with it.
    pub fn close_unused(&mut self, is_in_use: impl Fn(FileId) -> bool) {
        let is_unused = |open: &mut OpenFile| open.is_in_place() && !is_in_use(open.id);
        let mut files: Vec<_> = self.files.extract_if(.., is_unused).collect();
        if files.is_empty() {
            return;
        }
        // An earlier call may not have its answer yet, so each answer names its own files.
        let ids: Vec<_> = files.iter().map(|open| open.id).collect();
        self.closing.extend(&ids);
        self.errands.run(move |Errands { dir, .. }| {
            files.retain(|open| {
                locate(dir, open.id, &open.file).is_ok_and(|it| it != Whereabouts::InPlace)
            });
            Answer::Closed(ids, files)
        });
    }

    /// Takes back the files that [`OpenFiles::close_unused`] did not find under their names.
    pub fn closed(&mut self, ids: &[FileId], kept: Vec<OpenFile>, now: Time) {
        self.closing.retain(|id| !ids.contains(id));
        for open in kept {
            // Writes wait until the next check has told where the file is.
            let state = State::Removed(now);
            self.files.push(OpenFile { state, ..open });
        }
    }

    pub fn is_closing(&self, id: FileId) -> bool {
        self.closing.contains(&id)
    }

    pub fn note_write(&mut self, id: FileId, range: Range<u64>) {
        let Some(OpenFile { written, .. }) = self.find(id) else {
            return;
        };
        let touches = |it: &&mut Range<u64>| it.start <= range.end && range.start <= it.end;
        match written.iter_mut().find(touches) {
            Some(it) => *it = it.start.min(range.start)..it.end.max(range.end),
            None => written.push(range),
        }
    }

    /// The blocking call that allocates a file. An open one is not made anew if its name is gone.
    pub fn allocation(
        &mut self,
        id: FileId,
        bytes: u64,
    ) -> impl FnOnce(&Errands) -> io::Result<Writable> + use<> {
        let open = self
            .find(id)
            .map(|it| (it.file.clone(), it.written.clone()));
        move |Errands { dir, .. }| {
            let Some((mut file, written)) = open else {
                return Writable::new(dir, id, files::allocate(dir, id, bytes)?);
            };
            // The journal is about to wipe its other file, so this one cannot wait for a check.
            if matches!(id, FileId::Journal(_)) && locate(dir, id, &file)?.is_lost() {
                file = restore(dir, id, &file, &written)?;
            }
            files::reserve(&file.cached, bytes)?;
            files::flush(&file.cached)?;
            Ok(file)
        }
    }

    /// Whether a write to the file, or its allocation, must wait until it is restored.
    pub fn awaits_restoring(&mut self, id: FileId) -> bool {
        self.find(id).is_some_and(|open| {
            matches!(
                open.state,
                State::Removed(_) | State::Lost | State::Restoring
            )
        })
    }

    /// Whether a helper is restoring the file right now.
    pub fn is_restoring(&mut self, id: FileId) -> bool {
        self.find(id)
            .is_some_and(|open| matches!(open.state, State::Restoring))
    }

    /// Why the file could not be restored, if so.
    pub fn failure(&mut self, id: FileId) -> Option<io::Error> {
        match &self.find(id)?.state {
            State::Failed(error) => Some(io::Error::other(format!(
                "it was removed or replaced, and cannot be put back: {error}"
            ))),
            _ => None,
        }
    }

    pub fn retries(&self) -> impl Iterator<Item = Retry> {
        self.files.iter().filter_map(|open| open.retry)
    }

    /// Has a helper look where the files are, if that is due.
    pub fn check(&mut self, now: Time) {
        if now < self.next_check || self.files.is_empty() {
            return;
        }
        self.next_check = Time::NEVER;
        let files = self.files.iter().map(|open| (open.id, open.file.clone()));
        let files: Vec<_> = files.collect();
        self.errands.run(move |Errands { dir, .. }| {
            let locate =
                |(id, file): &(_, Writable)| Some((file.inode, locate(dir, *id, file).ok()?));
            Answer::Located(files.iter().filter_map(locate).collect())
        });
    }

    pub fn located(&mut self, found: &[(files::Inode, Whereabouts)], now: Time) {
        self.next_check = now + CHECK_INTERVAL;
        for open in &mut self.files {
            let Some((_, whereabouts)) = found.iter().find(|(it, _)| *it == open.file.inode) else {
                continue;
            };
            let since = match open.state {
                State::InPlace => now,
                State::Away(since) | State::Removed(since) => since,
                State::Lost | State::Restoring | State::Failed(_) => continue,
            };
            open.state = match whereabouts {
                Whereabouts::InPlace => State::InPlace,
                Whereabouts::Away if now - since < PATIENCE => State::Away(since),
                Whereabouts::Removed if now - since < PATIENCE => State::Removed(since),
                _ => State::Lost,
            };
            if matches!(open.state, State::Removed(_)) {
                let absent = io::Error::from_raw_os_error(libc::ENOENT);
                Retry::note(&mut open.retry, "find", open.id, &absent, now);
            }
        }
    }

    /// Has helpers restore the lost files that no operation is using.
    pub fn start_restoring(&mut self, is_in_use: impl Fn(FileId) -> bool, now: Time) {
        for open in &mut self.files {
            if matches!(open.state, State::Lost)
                && !is_in_use(open.id)
                && !Retry::is_pausing(&open.retry, now)
            {
                open.state = State::Restoring;
                let (id, file, written) = (open.id, open.file.clone(), open.written.clone());
                self.errands
                    .run(move |it| Answer::Restored(id, restore(&it.dir, id, &file, &written)));
            }
        }
    }

    pub fn restored(&mut self, id: FileId, result: io::Result<Writable>, now: Time) {
        let open = self
            .find(id)
            .expect("a file stays open until it is restored");
        match result {
            Ok(file) => {
                (open.state, open.retry) = (State::InPlace, None);
                self.insert(id, file);
            }
            Err(error) if is_shortage(&error) || is_lack_of_space(&error) => {
                Retry::note(&mut open.retry, "put back", id, &error, now);
                open.state = State::Lost;
            }
            Err(error) => (open.state, open.retry) = (State::Failed(error), None),
        }
    }

    fn find(&mut self, id: FileId) -> Option<&mut OpenFile> {
        self.files.iter_mut().find(|open| open.id == id)
    }
}

impl OpenFile {
    fn is_in_place(&self) -> bool {
        matches!(self.state, State::InPlace)
    }
}

impl Drop for OpenFiles {
    /// A file that was lost since the last check would take its writes with it when it is closed.
    fn drop(&mut self) {
        for open in self.files.drain(..) {
            if matches!(open.state, State::Restoring | State::Failed(_)) {
                continue;
            }
            let dir = self.errands.dir.clone();
            self.errands.helpers.run(move || {
                if locate(&dir, open.id, &open.file).is_ok_and(Whereabouts::is_lost) {
                    // If this fails, the next start finds damage, and repairs it from the peers.
                    let _ = restore(&dir, open.id, &open.file, &open.written);
                }
            });
        }
    }
}

/// Whether an allocation found no space. An error from a flush has no number, and does not count.
fn is_lack_of_space(error: &io::Error) -> bool {
    let kind = error.raw_os_error().map(|_| error.kind());
    matches!(
        kind,
        Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
    )
}
