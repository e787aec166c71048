//! The blocking operations on a directory, for helper threads and for start-up.
//!
//! Each gets all its descriptors before it changes anything, so one that fails for lack of them can
//! simply be repeated.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise, posix_fallocate};

use crate::io::SharedFile;
use crate::storage::FileId;

/// The unit of [`MetadataExt::blocks`].
const STAT_BLOCK_BYTES: u64 = 512;
/// A start loads only the last few files of a log, so flushing all pays only if there are few.
const SMALL_DIRECTORY: usize = 8;

/// What tells one file from another, whatever their names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Inode {
    device: u64,
    number: u64,
}

impl Inode {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            number: metadata.ino(),
        }
    }
}

/// A file that is open for writing.
#[derive(Clone)]
pub struct Writable {
    pub cached: Arc<File>,
    /// For a segment or a journal, the same with `O_DIRECT`, where the file system has that.
    pub direct: Option<SharedFile>,
    pub inode: Inode,
    /// The directory that it was opened in.
    pub dir: Inode,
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
    pub fn new(dir: &Path, id: FileId, file: File) -> io::Result<Self> {
        let inode = Inode::of(&file.metadata()?);
        let mut options = File::options();
        options.write(true).custom_flags(libc::O_DIRECT);
        let direct = matches!(id, FileId::Segment(_) | FileId::Journal(_))
            .then(|| options.open(dir.join(id.to_string())));
        let direct = direct
            .and_then(Result::ok)
            .filter(|direct| direct.metadata().is_ok_and(|it| Inode::of(&it) == inode))
            .filter(|direct| uninterrupted(|| direct.lock_shared()).is_ok())
            .map(|direct| Arc::new(Locked(direct)) as _);
        Ok(Self {
            cached: Arc::new(file),
            direct,
            inode,
            dir: Inode::of(&fs::metadata(dir)?),
        })
    }
}

pub fn list(dir: &Path) -> io::Result<Vec<FileId>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        files.extend(entry?.file_name().to_str().and_then(FileId::parse));
    }
    files.sort();
    Ok(files)
}

/// Flushes a file or a directory. A second try after a failure would prove nothing, so the error
/// loses its number, and can never pass for a shortage.
pub fn flush(file: &File) -> io::Result<()> {
    file.sync_all()
        .map_err(|error| io::Error::new(error.kind(), error))
}

pub fn flush_dir(dir: &Path) -> io::Result<()> {
    flush(&File::open(dir)?)
}

pub fn open_to_read(dir: &Path, file: FileId) -> io::Result<File> {
    File::open(dir.join(file.to_string()))
}

pub fn open_to_write(dir: &Path, file: FileId) -> io::Result<File> {
    let path = dir.join(file.to_string());
    File::options().read(true).write(true).open(path)
}

pub fn open_if_there(dir: &Path, file: FileId) -> io::Result<Option<File>> {
    match open_to_read(dir, file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Opens a file so that reads show what the disk holds: flushed, and with nothing cached.
pub fn open_uncached(dir: &Path, file: FileId) -> io::Result<Option<File>> {
    let file = open_if_there(dir, file)?;
    file.iter().try_for_each(flush_and_forget)?;
    Ok(file)
}

/// Does ahead of time what [`open_uncached`] would do for each file of a small directory. Tells
/// whether it did. If not, nothing has failed that a later try would hide.
pub fn flush_all(dir: &Path) -> io::Result<bool> {
    let Some(ids) = list(dir).ok().filter(|ids| ids.len() <= SMALL_DIRECTORY) else {
        return Ok(false);
    };
    flush_dir(dir)?;
    for id in ids {
        let Ok(file) = open_to_read(dir, id) else {
            return Ok(false);
        };
        flush_and_forget(&file)?;
    }
    Ok(true)
}

fn flush_and_forget(file: &File) -> io::Result<()> {
    // Waits for the last process's direct writes. Where there are no locks, it made none.
    let _ = uninterrupted(|| file.lock()).and_then(|()| file.unlock());
    flush(file)?;
    Ok(posix_fadvise(
        file,
        0,
        0,
        PosixFadviseAdvice::POSIX_FADV_DONTNEED,
    )?)
}

/// Makes a file exist with blocks for `bytes`, and returns it open for writing.
pub fn allocate(dir: &Path, id: FileId, bytes: u64) -> io::Result<File> {
    let (path, parent) = (dir.join(id.to_string()), File::open(dir)?);
    let existed = path.try_exists()?;
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    let file = options.open(&path)?;
    if let Err(error) = reserve(&file, bytes) {
        if !existed {
            fs::remove_file(&path)?;
        }
        return Err(error);
    }
    flush(&file)?;
    flush(&parent)?;
    Ok(file)
}

/// The length of a file that has blocks for all of it, and otherwise 0.
pub fn allocated_bytes(dir: &Path, file: FileId) -> u64 {
    let metadata = fs::metadata(dir.join(file.to_string())).ok();
    let whole = metadata.filter(|it| it.is_file() && it.blocks() * STAT_BLOCK_BYTES >= it.len());
    whole.map_or(0, |it| it.len())
}

/// Gives a file blocks for its first `bytes`. If that fails, the file keeps its length.
pub fn reserve(file: &File, bytes: u64) -> io::Result<()> {
    if bytes == 0 {
        return Ok(());
    }
    let old_len = file.metadata()?.len();
    let Err(error) = uninterrupted(|| Ok(posix_fallocate(file, 0, bytes as libc::off_t)?)) else {
        return Ok(());
    };
    // A failed call keeps the blocks that it did get, which would fill the disk to the brim.
    file.set_len(old_len)?;
    // XFS wants free space for the whole range, even where the file has all its blocks already.
    let has_all_blocks =
        old_len >= bytes && file.metadata()?.blocks() * STAT_BLOCK_BYTES >= old_len;
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded if has_all_blocks => Ok(()),
        _ => Err(error),
    }
}

pub fn rename(dir: &Path, from: FileId, to: FileId) -> io::Result<()> {
    let parent = File::open(dir)?;
    fs::rename(dir.join(from.to_string()), dir.join(to.to_string()))?;
    flush(&parent)
}

pub fn remove(dir: &Path, file: FileId) -> io::Result<()> {
    let parent = File::open(dir)?;
    match fs::remove_file(dir.join(file.to_string())) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => flush(&parent),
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
