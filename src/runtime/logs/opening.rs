//! Gets the directories of replicas ready on helpers, so that opening one does not wait for a flush.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::protocol::Time;
use crate::runtime::context::{Context, PortIndex};
use crate::runtime::disk::{RingDisk, files, is_shortage};
use crate::runtime::mail::{Mailbox, NewReplica, ToLogs};
use crate::runtime::{NodeError, directory};
use crate::wire::LogId;

/// How many directories are prepared at once. Flushes that overlap share the device's.
const AT_ONCE: usize = 16;
/// The pause after a directory could not be made.
const RETRY: Duration = Duration::from_millis(500);

/// Whether the directory is flushed with all its files, so that loading them need flush nothing.
pub type Prepared = io::Result<bool>;

struct Opening {
    new: NewReplica,
    dir: Arc<Path>,
    has_failed: bool,
}

pub struct Openings {
    context: Arc<Context>,
    mailbox: Mailbox<ToLogs>,
    all: BTreeMap<LogId, Opening>,
    /// Each log is in one of these three, or with a helper.
    due: VecDeque<LogId>,
    failed: Vec<(LogId, Time)>,
    ready: VecDeque<(LogId, bool)>,
    with_helpers: usize,
}

impl Openings {
    pub fn new(context: Arc<Context>, mailbox: Mailbox<ToLogs>) -> Self {
        Self {
            context,
            mailbox,
            all: BTreeMap::new(),
            due: VecDeque::new(),
            failed: Vec::new(),
            ready: VecDeque::new(),
            with_helpers: 0,
        }
    }

    /// Whether any is under way, leaving out those that wait for another try.
    pub fn is_busy(&self) -> bool {
        self.all.len() > self.failed.len()
    }

    pub fn add(&mut self, new: NewReplica) {
        let (log, spec) = (new.assignment.log, &new.assignment.placement.spec);
        let opening = Opening {
            dir: directory::log(&self.context.dir, log, spec).into(),
            new,
            has_failed: false,
        };
        self.all.insert(log, opening);
        self.due.push_back(log);
        self.start();
    }

    /// Gives an opening up. Tells its ports, and its directory for as long as a helper is at work there.
    pub fn cancel(&mut self, log: LogId) -> Option<(PortIndex, Weak<Path>)> {
        let Opening { new, dir, .. } = self.all.remove(&log)?;
        self.due.retain(|it| *it != log);
        self.failed.retain(|(it, _)| *it != log);
        self.ready.retain(|(it, _)| *it != log);
        self.context.boards.set_unopened(log, None);
        let index = PortIndex::of(log, &new.assignment.placement.spec);
        Some((index, Arc::downgrade(&dir)))
    }

    /// Takes in a helper's result. A full disk or a shortage holds up only this log.
    pub fn prepared(&mut self, log: LogId, result: Prepared, now: Time) -> Result<(), NodeError> {
        self.with_helpers -= 1;
        self.start();
        let Some(opening) = self.all.get_mut(&log) else {
            return Ok(());
        };
        let failure = match result {
            Ok(is_flushed) => {
                self.ready.push_back((log, is_flushed));
                None
            }
            Err(error) if may_pass(&error) => {
                opening.has_failed = true;
                self.failed.push((log, now + RETRY));
                Some(NodeError::on_path("create", &opening.dir)(error))
            }
            Err(error) => return Err(NodeError::on_path("prepare", &opening.dir)(error)),
        };
        self.context.boards.set_unopened(log, failure);
        Ok(())
    }

    /// Tries those again whose pause is over.
    pub fn retry(&mut self, now: Time) {
        let over = self.failed.extract_if(.., |(_, until)| now >= *until);
        self.due.extend(over.map(|(log, _)| log));
        self.start();
    }

    /// The next replica whose directory is ready.
    pub fn pop_ready(&mut self) -> Option<(NewReplica, RingDisk)> {
        let (log, is_flushed) = self.ready.pop_front()?;
        let Opening { new, dir, .. } = self.all.remove(&log)?;
        let disk = RingDisk::new(&dir, self.context.helpers.clone(), new.alarm.clone().into());
        disk.set_flushed(is_flushed);
        Some((new, disk))
    }

    fn start(&mut self) {
        while self.with_helpers < AT_ONCE
            && let Some(log) = self.due.pop_front()
        {
            self.with_helpers += 1;
            let (opening, mailbox) = (&self.all[&log], self.mailbox.clone());
            let (dir, has_failed) = (opening.dir.clone(), opening.has_failed);
            let spec = &opening.new.assignment.placement.spec;
            let is_known = self.context.setup.cluster.first.log_named(&spec.name);
            let label = (spec.is_founding() && is_known.is_none()).then(|| spec.name.clone());
            // Founding logs are few, and flush what they load as they load it.
            let flushes = !spec.is_founding();
            self.context.helpers.run(move || {
                let prepared = make(&dir, log, label.as_deref(), has_failed)
                    .and_then(|()| Ok(flushes && files::flush_all(&dir)?));
                mailbox.send(ToLogs::Prepared(log, prepared));
            });
        }
    }
}

/// A directory that is gone, or new to this node, starts empty and is filled from the peers.
fn make(dir: &Path, log: LogId, label: Option<&str>, has_failed: bool) -> io::Result<()> {
    directory::make_dirs(dir)?;
    if let Some(parent) = dir.parent().filter(|_| has_failed) {
        // The last try may have made the directory, and failed to flush its name.
        files::flush_dir(parent)?;
    }
    label.map_or(Ok(()), |name| directory::label(dir, name, log))
}

/// An error from a flush has no number, and never counts.
fn may_pass(error: &io::Error) -> bool {
    let kind = error.raw_os_error().map(|_| error.kind());
    is_shortage(error)
        || matches!(
            kind,
            Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        )
}
