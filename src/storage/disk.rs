//! What storage needs of a directory. The runtime provides it on io_uring and mappings, and the
//! simulator in memory.

use std::ops::Range;
use std::{fmt, io};

use bytes::Bytes;

/// A file in a log's directory, or in the node's own for a journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileId {
    /// Batches in order of arrival, by generation.
    Segment(u64),
    /// A stretch of the order.
    Index(u64),
    /// The state of delivery at a place where the log can be cut.
    Base(u64),
    /// One of the two copies of the checkpoint.
    Checkpoint(u64),
    /// One of the two files that the acceptor log takes turns in.
    Journal(u64),
}

impl FileId {
    /// The number in its name.
    pub fn number(self) -> u64 {
        let (Self::Segment(number)
        | Self::Index(number)
        | Self::Base(number)
        | Self::Checkpoint(number)
        | Self::Journal(number)) = self;
        number
    }

    /// The reverse of [`Display`](fmt::Display).
    pub fn parse(name: &str) -> Option<Self> {
        let number = name.split_once('.')?.0.parse().ok()?;
        [
            Self::Segment,
            Self::Index,
            Self::Base,
            Self::Checkpoint,
            Self::Journal,
        ]
        .into_iter()
        .map(|kind| kind(number))
        .find(|file| file.to_string() == name)
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Segment(number) => write!(f, "{number:010}.segment"),
            Self::Index(number) => write!(f, "{number:010}.index"),
            Self::Base(number) => write!(f, "{number:010}.base"),
            Self::Checkpoint(number) => write!(f, "{number}.checkpoint"),
            Self::Journal(number) => write!(f, "{number}.journal"),
        }
    }
}

/// A line of operations. Each has at most one under way. None waits for another, except that an
/// allocation may have its file to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// The writes that votes and promises wait for.
    Main,
    /// The index, bases and checkpoints.
    Checkpoint,
    /// Making, recycling and removing files.
    Files,
}

/// A change to the directory. Its success means that it is flushed, the file's name included.
#[derive(Clone, Copy, Debug)]
pub enum Op<'a> {
    /// Makes the file exist with at least this many bytes allocated. What it holds stays; what is
    /// added reads as zeros. If that fails, the file takes no more room than before.
    Allocate(FileId, u64),
    /// Gives the first file the name of the second, replacing any file of that name.
    Rename(FileId, FileId),
    /// Removes the file, if it is there. Views of it stay as they are.
    Remove(FileId),
    /// Writes at most 1,024 parts, one after another, at an offset of an existing file. If someone
    /// else has moved or removed the file, the write may wait for it, or make it again. A write to a
    /// checkpoint or a base may be padded with zeros to a whole block, so that it heals a bad one.
    Write(FileId, u64, &'a [Bytes]),
}

/// A look at a file.
#[derive(Clone, Debug)]
pub enum View {
    /// A slice of the mapping, whose pages are in memory.
    Ready(Bytes),
    /// On its way from the disk. The core is polled again when it is worth asking again.
    Cold,
    /// The file is missing, too short or unreadable. That may pass, so a look a second later
    /// tries the disk again.
    Missing,
}

/// Part of a file, as far as the disk can read it.
#[derive(Clone, Debug, Default)]
pub struct LoadedFile {
    /// Its bytes, with zeros in place of the unreadable ones.
    pub bytes: Bytes,
    /// The stretches that gave a read error, in order, as offsets in the file.
    pub unreadable: Vec<Range<u64>>,
}

impl LoadedFile {
    /// Whether any byte in the range gave a read error.
    pub fn has_unreadable(&self, range: Range<u64>) -> bool {
        let overlaps = |bad: &Range<u64>| bad.start < range.end && range.start < bad.end;
        self.unreadable.iter().any(overlaps)
    }
}

/// One directory. Only [`Disk::list`], [`Disk::load`] and [`Disk::allocated_bytes`] block, and only
/// start-up calls them.
pub trait Disk {
    /// The files that are there. The directory is flushed first.
    fn list(&mut self) -> io::Result<Vec<FileId>>;

    /// The part of a range that lies within a file, as the disk holds it: the file is flushed first,
    /// and not read from a cache that a failed flush may have left ahead of the disk. Blocks that
    /// give a read error are listed in the result. A file that is there but cannot be opened is an
    /// error.
    fn load(&mut self, file: FileId, range: Range<u64>) -> io::Result<Option<LoadedFile>>;

    /// The length of a file that has blocks for all of it. It is 0 for a file that is missing, has
    /// holes, or cannot be examined.
    fn allocated_bytes(&mut self, file: FileId) -> u64;

    /// Part of a file. It shows every write that has completed. An empty range reads nothing, and so
    /// only tells whether the file reaches that far.
    fn view(&mut self, file: FileId, range: Range<u64>) -> View;

    /// Whether a view of the file is still held anywhere.
    fn is_lent(&mut self, file: FileId) -> bool;

    /// Starts an operation on an idle lane.
    fn submit(&mut self, lane: Lane, op: Op<'_>);

    /// The result of the lane's operation, once it has one. A lack of space is
    /// [`io::ErrorKind::StorageFull`].
    fn poll(&mut self, lane: Lane) -> Option<io::Result<()>>;
}
