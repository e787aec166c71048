//! The index: for each ordinal, which batch it is, where this node has it, and what it added.
//!
//! ```text
//! 0        8     16           20       24    28    32      40          48      56      60
//! | stream | seq | generation | offset | len | low | first | delivered | bytes | count | crc |
//! ```
//!
//! An entry is written when its batch is decided, and filled in as the batch is stored and applied.
//! It never spans a sector and each version of it is true, so a torn page does no harm. Changed
//! pages stay in a bounded cache until a checkpoint writes them.

use std::collections::BTreeMap;

use bytes::Bytes;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::frame::{Location, Place};
use super::{Disk, FileId, Geometry, Owner, Read, View};
use crate::wire::message::Applied;
use crate::wire::{BatchId, Ordinal, Position, StreamId};

pub const PAGE_BYTES: usize = 4096;
pub const ENTRY_BYTES: usize = size_of::<Raw>();
pub const PAGE_ENTRIES: u64 = (PAGE_BYTES / ENTRY_BYTES) as u64;
const NOT_APPLIED: u32 = u32::MAX;

/// What is known of one ordinal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its batch.
    pub batch: BatchId,
    /// Where that is stored, if it is.
    pub location: Option<Location>,
    /// Neither this entry nor a later one points into a segment below this generation.
    pub low: u32,
    /// What delivery made of it.
    pub applied: Option<Applied>,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    stream: U64,
    seq: U64,
    generation: U32,
    offset: U32,
    len: U32,
    low: U32,
    first: U64,
    delivered: U64,
    bytes_before: U64,
    count: U32,
    crc: U32,
}

impl Entry {
    fn encode(&self, owner: Owner, ordinal: Ordinal) -> Raw {
        let nowhere = Location {
            place: Place {
                generation: 0,
                offset: 0,
            },
            len: 0,
        };
        let location = self.location.unwrap_or(nowhere);
        let applied = self.applied.unwrap_or(Applied {
            count: NOT_APPLIED,
            ..Applied::default()
        });
        let mut raw = Raw {
            stream: self.batch.stream.0.into(),
            seq: self.batch.seq.into(),
            generation: location.place.generation.into(),
            offset: location.place.offset.into(),
            len: location.len.into(),
            low: self.low.into(),
            first: applied.first.0.into(),
            delivered: applied.delivered.into(),
            bytes_before: applied.bytes_before.into(),
            count: applied.count.into(),
            crc: 0.into(),
        };
        raw.crc = owner
            .checksum(ordinal, &raw.as_bytes()[..ENTRY_BYTES - 4], &[])
            .into();
        raw
    }

    pub(super) fn decode(bytes: &[u8], owner: Owner, ordinal: Ordinal) -> Option<Self> {
        let (raw, _) = Raw::ref_from_prefix(bytes).ok()?;
        let crc = owner.checksum(ordinal, &bytes[..ENTRY_BYTES - 4], &[]);
        let place = Place {
            generation: raw.generation.get(),
            offset: raw.offset.get(),
        };
        (raw.crc.get() == crc && raw.seq.get() > 0).then(|| Self {
            batch: BatchId {
                stream: StreamId(raw.stream.get()),
                seq: raw.seq.get(),
            },
            location: (place.generation > 0).then(|| Location {
                place,
                len: raw.len.get(),
            }),
            low: raw.low.get(),
            applied: (raw.count.get() != NOT_APPLIED).then(|| Applied {
                first: Position(raw.first.get()),
                count: raw.count.get(),
                delivered: raw.delivered.get(),
                bytes_before: raw.bytes_before.get(),
            }),
        })
    }
}

struct Page {
    bytes: Box<[u8; PAGE_BYTES]>,
    /// Changed since a checkpoint last took it.
    dirty: bool,
    /// Taken by a checkpoint that is not complete, so the file may be behind.
    writing: bool,
    /// Its file was missing or too short.
    homeless: bool,
    used: u64,
}

/// Neighbouring pages of one file, to be written together.
pub struct Run {
    pub file: FileId,
    pub offset: u64,
    pub pages: Vec<Bytes>,
    /// The file must be made first.
    pub homeless: bool,
}

pub struct Index {
    owner: Owner,
    geometry: Geometry,
    pages: BTreeMap<u64, Page>,
    /// Pages from this one on hold nothing of use, and need not be read.
    blank_from: u64,
    /// Pages that must stay in memory: dirty, writing or both.
    pinned: usize,
    clock: u64,
}

impl Index {
    pub fn new(owner: Owner, geometry: Geometry, blank_from: Ordinal) -> Self {
        let blank_from = blank_from.div_ceil(PAGE_ENTRIES);
        Self {
            owner,
            geometry,
            pages: BTreeMap::new(),
            blank_from,
            pinned: 0,
            clock: 0,
        }
    }

    #[cfg(any(test, feature = "sim"))]
    pub fn cached_pages(&self) -> usize {
        self.pages.len()
    }

    pub fn wants_checkpoint(&self) -> bool {
        self.pinned >= self.geometry.cached_pages / 4
    }

    pub fn get(&mut self, disk: &mut dyn Disk, ordinal: Ordinal) -> Read<Entry> {
        let owner = self.owner;
        let Some(page) = self.page(disk, ordinal / PAGE_ENTRIES) else {
            return Read::Cold;
        };
        Entry::decode(&page.bytes[offset_in_page(ordinal)..], owner, ordinal).into()
    }

    /// Whether [`Index::put`] can be called now. If not, a page-in or a checkpoint is needed.
    pub fn is_writable(&mut self, disk: &mut dyn Disk, ordinal: Ordinal) -> bool {
        let may_pin = self.pinned < self.geometry.cached_pages * 3 / 4;
        let page = self.page(disk, ordinal / PAGE_ENTRIES);
        page.is_some_and(|page| page.dirty || page.writing || may_pin)
    }

    pub fn put(&mut self, ordinal: Ordinal, entry: &Entry) {
        let page = self
            .pages
            .get_mut(&(ordinal / PAGE_ENTRIES))
            .expect("the page is writable");
        let raw = entry.encode(self.owner, ordinal);
        page.bytes[offset_in_page(ordinal)..][..ENTRY_BYTES].copy_from_slice(raw.as_bytes());
        self.pinned += usize::from(!page.dirty && !page.writing);
        page.dirty = true;
    }

    /// Copies of the changed pages that hold `from` or later ordinals. The rest are trimmed.
    pub fn take_dirty(&mut self, from: Ordinal) -> Vec<Run> {
        let mut runs: Vec<Run> = Vec::new();
        for (&number, page) in self.pages.iter_mut().filter(|(_, page)| page.dirty) {
            (page.dirty, page.writing) = (false, true);
            if number < from / PAGE_ENTRIES {
                continue;
            }
            let (file, offset) = page_address(&self.geometry, number);
            let follows = |run: &Run| {
                run.file == file && run.offset + (run.pages.len() * PAGE_BYTES) as u64 == offset
            };
            if !runs.last().is_some_and(follows) {
                runs.push(Run {
                    file,
                    offset,
                    pages: Vec::new(),
                    homeless: false,
                });
            }
            let run = runs.last_mut().expect("there is one by now");
            run.pages.push(Bytes::copy_from_slice(&page.bytes[..]));
            run.homeless |= std::mem::take(&mut page.homeless);
        }
        runs
    }

    /// What [`Index::take_dirty`] gave is on disk.
    pub fn written(&mut self) {
        self.pages
            .values_mut()
            .for_each(|page| page.writing = false);
        self.pinned = self.pages.values().filter(|page| page.dirty).count();
    }

    /// Forgets the pages that the disk has too, so that the next look checks the disk.
    pub fn drop_clean(&mut self) {
        self.pages.retain(|_, page| page.dirty || page.writing);
    }

    fn page(&mut self, disk: &mut dyn Disk, number: u64) -> Option<&mut Page> {
        if !self.pages.contains_key(&number) {
            let (file, offset) = page_address(&self.geometry, number);
            let view = (number < self.blank_from)
                .then(|| disk.view(file, offset..offset + PAGE_BYTES as u64));
            if matches!(view, Some(View::Cold)) {
                return None;
            }
            let mut bytes = self.evict().unwrap_or_else(|| Box::new([0; PAGE_BYTES]));
            match &view {
                Some(View::Ready(stored)) => bytes.copy_from_slice(stored),
                _ => bytes.fill(0),
            }
            let homeless = matches!(view, Some(View::Missing));
            self.pages.insert(
                number,
                Page {
                    bytes,
                    dirty: false,
                    writing: false,
                    homeless,
                    used: 0,
                },
            );
            self.blank_from = self.blank_from.max(number + 1);
        }
        self.clock += 1;
        let page = self.pages.get_mut(&number)?;
        page.used = self.clock;
        Some(page)
    }

    /// Makes room for a page, and gives the buffer of the one that had to go.
    fn evict(&mut self) -> Option<Box<[u8; PAGE_BYTES]>> {
        if self.pages.len() < self.geometry.cached_pages {
            return None;
        }
        let clean = self
            .pages
            .iter()
            .filter(|(_, page)| !page.dirty && !page.writing);
        let (&oldest, _) = clean.min_by_key(|(_, page)| page.used)?;
        self.pages.remove(&oldest).map(|page| page.bytes)
    }
}

impl Geometry {
    pub(super) fn index_file_entries(&self) -> u64 {
        self.index_pages * PAGE_ENTRIES
    }

    pub(super) fn index_file_bytes(&self) -> u64 {
        self.index_pages * PAGE_BYTES as u64
    }
}

fn page_address(geometry: &Geometry, page: u64) -> (FileId, u64) {
    let pages = geometry.index_pages;
    (
        FileId::Index(page / pages),
        page % pages * PAGE_BYTES as u64,
    )
}

fn offset_in_page(ordinal: Ordinal) -> usize {
    (ordinal % PAGE_ENTRIES) as usize * ENTRY_BYTES
}
