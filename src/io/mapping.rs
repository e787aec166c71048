//! A read-only shared mapping of a whole file, and which of its pages are in memory.

use std::fs::File;
use std::io;
use std::ops::Range;

use memmap2::Mmap;

use super::sys;

/// A mapped file. It needs no file descriptor.
pub struct Mapping {
    /// `None` only while it is dropped.
    map: Option<Mmap>,
    dispose: Box<dyn Fn(Mmap) + Send + Sync>,
}

impl Mapping {
    /// Maps a file of a locked node directory. Unmapping can take milliseconds, so whichever
    /// thread drops the mapping hands it to `dispose`.
    pub fn new(file: &File, dispose: impl Fn(Mmap) + Send + Sync + 'static) -> io::Result<Self> {
        // SAFETY: the directory's lock keeps other nodes out. Storage reads only bytes whose write
        // has completed, checks them before use, and recycles no file that is lent out.
        let map = unsafe { Mmap::map(file) }?;
        Ok(Self {
            map: Some(map),
            dispose: Box::new(dispose),
        })
    }

    /// The length of the file when it was mapped.
    pub fn size(&self) -> usize {
        self.as_ref().len()
    }

    /// How far from its start `range` can be read without waiting for the disk.
    pub fn resident_until(&self, range: Range<usize>) -> usize {
        let page = sys::page_bytes();
        let mut flags = [0; 512];
        let mut reached = range.start - range.start % page;
        for chunk in self.pages(range.clone()).chunks(flags.len() * page) {
            let (start, count) = (chunk.as_ptr().cast_mut().cast(), chunk.len().div_ceil(page));
            // SAFETY: the chunk is mapped and starts on a page, and `flags` has a byte per page.
            if unsafe { libc::mincore(start, chunk.len(), flags.as_mut_ptr()) } != 0 {
                break;
            }
            let resident = flags[..count]
                .iter()
                .take_while(|flag| *flag & 1 != 0)
                .count();
            reached += resident * page;
            if resident < count {
                break;
            }
        }
        reached.clamp(range.start, range.end)
    }

    /// `range`, from the start of its first page.
    pub(super) fn pages(&self, range: Range<usize>) -> &[u8] {
        &self.as_ref()[range.start - range.start % sys::page_bytes()..range.end]
    }
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        self.map.as_deref().unwrap_or_default()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Some(map) = self.map.take() {
            (self.dispose)(map);
        }
    }
}
