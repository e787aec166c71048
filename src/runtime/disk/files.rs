//! The blocking operations on a directory, for helper threads and for start-up.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise, posix_fallocate};

use crate::io::SharedFile;
use crate::storage::FileId;

/// How often, and how far apart, to try again while the process has no descriptor to spare.
const OPEN_TRIES: u32 = 200;
const OPEN_PAUSE: Duration = Duration::from_millis(25);

/// A file that is open for writing.
pub struct Writable {
    pub cached: SharedFile,
    /// For a segment or a journal, the same with `O_DIRECT`, where the file system has that.
    pub direct: Option<SharedFile>,
}

/// A direct write can outlive a killed process, and holds this lock for as long as it does.
struct Locked(File);

impl AsRawFd for Locked {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl Drop for Locked {
    /// Closing is not enough if the host has forked.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl Writable {
    pub fn new(dir: &Path, id: FileId, file: File) -> Self {
        let mut options = File::options();
        options.write(true).custom_flags(libc::O_DIRECT);
        let direct = matches!(id, FileId::Segment(_) | FileId::Journal(_))
            .then(|| options.open(dir.join(id.to_string())));
        let direct = direct
            .and_then(Result::ok)
            .filter(|direct| uninterrupted(|| direct.lock_shared()).is_ok())
            .map(|direct| Arc::new(Locked(direct)) as _);
        Self {
            cached: Arc::new(file),
            direct,
        }
    }
}

pub fn list(dir: &Path) -> io::Result<Vec<FileId>> {
    flush_dir(dir)?;
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        files.extend(entry?.file_name().to_str().and_then(FileId::parse));
    }
    files.sort();
    Ok(files)
}

pub fn flush_dir(dir: &Path) -> io::Result<()> {
    patiently(|| File::open(dir))?.sync_all()
}

pub fn open_to_read(dir: &Path, file: FileId) -> io::Result<File> {
    patiently(|| File::open(dir.join(file.to_string())))
}

/// A segment that has vanished is made again, since the batches that replace its own go there.
pub fn open_to_write(dir: &Path, file: FileId) -> io::Result<File> {
    let opened = patiently(|| File::options().write(true).open(dir.join(file.to_string())));
    match (opened, file) {
        (Err(error), FileId::Segment(_)) if error.kind() == ErrorKind::NotFound => {
            allocate(dir, file, 0)
        }
        (opened, _) => opened,
    }
}

/// Opens a file so that reads show what the disk holds: flushed, and with nothing cached.
pub fn open_uncached(dir: &Path, file: FileId) -> io::Result<Option<File>> {
    let file = match open_to_read(dir, file) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        result => result?,
    };
    // Waits for the last process's direct writes. Where there are no locks, it made none.
    let _ = uninterrupted(|| file.lock()).and_then(|()| file.unlock());
    file.sync_all()?;
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    Ok(Some(file))
}

/// Makes a file exist with blocks for `bytes`, and returns it open for writing.
pub fn allocate(dir: &Path, id: FileId, bytes: u64) -> io::Result<File> {
    let path = dir.join(id.to_string());
    let existed = path.try_exists()?;
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    let file = patiently(|| options.open(&path))?;
    let old_len = file.metadata()?.len();
    let reserve = || Ok(posix_fallocate(&file, 0, bytes as libc::off_t)?);
    if bytes > 0
        && let Err(error) = uninterrupted(reserve)
    {
        // A failed call keeps the blocks that it did get, which would fill the disk to the brim.
        file.set_len(old_len)?;
        if !existed {
            fs::remove_file(&path)?;
        }
        return Err(error);
    }
    file.sync_all()?;
    flush_dir(dir)?;
    Ok(file)
}

pub fn rename(dir: &Path, from: FileId, to: FileId) -> io::Result<()> {
    fs::rename(dir.join(from.to_string()), dir.join(to.to_string()))?;
    flush_dir(dir)
}

pub fn remove(dir: &Path, file: FileId) -> io::Result<()> {
    match fs::remove_file(dir.join(file.to_string())) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => flush_dir(dir),
    }
}

/// The host's signal handlers may cut a wait short.
fn uninterrupted(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// A moment without descriptors, which the host process may cause, is no failure of the disk.
fn patiently(open: impl Fn() -> io::Result<File>) -> io::Result<File> {
    for _ in 1..OPEN_TRIES {
        match open() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                std::thread::sleep(OPEN_PAUSE);
            }
            result => return result,
        }
    }
    open()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_ends_with_its_writer_even_if_a_fork_still_has_the_file_open() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (locked, next) = (Locked(file.reopen().unwrap()), file.as_file());
        locked.0.lock_shared().unwrap();
        let _inherited = locked.0.try_clone().unwrap();
        assert!(next.try_lock().is_err());
        drop(locked);
        assert!(next.try_lock().is_ok());
    }
}
