//! The run of segments: batches are appended at its head, and one flush covers all that waits.
//!
//! There is meant to be a spare segment behind the head. While there is none, the end of the head is
//! held back, so that a full disk still takes the commands that free it. A young log has no spare:
//! its first segment grows instead, and the end of what it has so far is held back.

use std::cell::Cell;
use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::frame::{self, Location, Parsed, Place, frame_bytes};
use super::{Disk, FileId, Geometry, Lane, Op, Owner, Read, StorageError, zeros};
use crate::wire::{BatchId, Format};

/// A frame is three parts, and a write takes 1,024.
const FRAMES_PER_WRITE: usize = 340;
/// Writes below this size wait for the disk's latency, not its bandwidth.
const SMALL_WRITE_BYTES: u32 = 16 << 10;

/// What a batch holds that a nearly full disk must still take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// Records.
    Records,
    /// Commands, but no records.
    Commands,
    /// A trim, and no records.
    Trim,
}

struct Queued {
    place: Place,
    /// Where its padding ends.
    end: u32,
    header: [u8; frame::HEADER_BYTES],
    batch: Bytes,
}

pub struct Segments {
    owner: Owner,
    geometry: Geometry,
    /// Where the next frame goes.
    pub head: Place,
    /// Every frame before this place is flushed.
    pub flushed: Place,
    /// The segments from the head up to this one have their full size.
    pub allocated: u32,
    /// How much of the first segment is allocated.
    pub first_bytes: u64,
    /// The furthest that a batch would have reached in the first segment, of those that found no room.
    refused_end: Cell<u64>,
    /// The last segment that was recycled, and so has all its blocks written.
    pub recycled: u32,
    pub unflushed_bytes: usize,
    /// Up to here the blocks have been written, with frames or with zeros.
    written: Place,
    /// A moving average of the writes' sizes.
    typical_write_bytes: u32,
    queue: VecDeque<Queued>,
    /// The end and the size of the write under way.
    writing: Option<(Place, usize)>,
    headers: BytesMut,
    parts: Vec<Bytes>,
}

impl Segments {
    pub fn new(owner: Owner, geometry: Geometry, head: Place) -> Self {
        Self {
            owner,
            geometry,
            head,
            flushed: head,
            allocated: head.generation - 1,
            first_bytes: 0,
            refused_end: Cell::new(0),
            recycled: 0,
            unflushed_bytes: 0,
            written: head,
            typical_write_bytes: 0,
            queue: VecDeque::new(),
            writing: None,
            headers: BytesMut::new(),
            parts: Vec::new(),
        }
    }

    /// Takes note of the room that the files have already, so that a start allocates nothing again.
    /// This blocks.
    pub fn find_room(&mut self, disk: &mut dyn Disk) {
        let first_len = disk.allocated_bytes(FileId::Segment(1));
        self.first_bytes = self.geometry.segment_size_within(first_len);
        for generation in self.head.generation..=self.head.generation.saturating_add(1) {
            let len = disk.allocated_bytes(FileId::Segment(generation.into()));
            if len < self.geometry.segment_bytes {
                break;
            }
            self.allocated = generation;
        }
    }

    /// A segment has been allocated to this size.
    pub fn note_allocated(&mut self, generation: u64, bytes: u64) {
        if generation == 1 {
            self.first_bytes = self.first_bytes.max(bytes);
        }
        if bytes == self.geometry.segment_bytes && generation == u64::from(self.allocated) + 1 {
            self.allocated += 1;
        }
    }

    /// Moves the head back to the end of the previous segment's frames, if a full disk has had no room
    /// for the new segment. The room that is held back for trims lies there.
    pub fn return_to(&mut self, end: Place) {
        if self.allocated < self.head.generation && self.allocated == end.generation {
            (self.head, self.flushed, self.written) = (end, end, end);
            if end.generation == 1 && self.first_bytes < self.geometry.segment_bytes {
                self.allocated = 0;
            }
        }
    }

    pub fn has_spare(&self) -> bool {
        self.allocated > self.head.generation
    }

    /// How much of the head segment is allocated.
    pub fn head_bytes(&self) -> u64 {
        match self.head.generation {
            generation if generation <= self.allocated => self.geometry.segment_bytes,
            1 => self.first_bytes,
            _ => 0,
        }
    }

    /// How large the head segment should be. It is 0 until a batch has asked for room.
    pub fn wanted_head_bytes(&self, format: Format) -> u64 {
        match self.wanted_bytes(format) {
            0 => 0,
            bytes => self.geometry.segment_size_for(bytes),
        }
    }

    /// Whether the log is large enough to need a spare segment.
    pub fn wants_spare(&self, format: Format) -> bool {
        self.wanted_bytes(format) > self.geometry.segment_bytes
    }

    /// The room that the log should have, counted from the start of its first segment: twice what it
    /// uses. A writer that has had to wait is fast, and gets twice as much again.
    fn wanted_bytes(&self, format: Format) -> u64 {
        match (format, self.head.generation) {
            (Format::Two, 1) => (2 * u64::from(self.head.offset)).max(4 * self.refused_end.get()),
            _ => u64::MAX,
        }
    }

    pub fn has_room(&self, format: Format, batch_len: usize, need: Need) -> bool {
        let (size, end) = (self.head_bytes(), self.end_of_next(format, batch_len));
        let bytes = self.geometry.frame_bytes(format, batch_len) as u64;
        (self.has_spare() && bytes <= self.geometry.segment_bytes)
            || end + self.geometry.held_back_bytes(size, need) <= size
    }

    /// A batch has found no room, so the first segment must grow, if the head is still there.
    pub fn ask_for_room(&self, format: Format, batch_len: usize) {
        let end = self.end_of_next(format, batch_len);
        self.refused_end.set(self.refused_end.get().max(end));
    }

    /// Where a batch would end if it went into the head segment.
    fn end_of_next(&self, format: Format, batch_len: usize) -> u64 {
        let start = self.geometry.frame_start(format, self.head.offset);
        u64::from(start) + self.geometry.frame_bytes(format, batch_len) as u64
    }

    /// Frees the buffers that only writes need.
    pub fn shed_memory(&mut self) {
        self.queue.shrink_to_fit();
        (self.headers, self.parts) = Default::default();
    }

    /// Queues a batch for which there is room.
    pub fn append(&mut self, format: Format, batch: Bytes, decided: u64) -> Location {
        let bytes = self.geometry.frame_bytes(format, batch.len());
        self.head.offset = self.geometry.frame_start(format, self.head.offset);
        if u64::from(self.head.offset) + bytes as u64 > self.geometry.segment_bytes {
            self.head = Place {
                generation: self.head.generation + 1,
                offset: 0,
            };
        }
        assert!(
            u64::from(self.head.offset) + bytes as u64 <= self.head_bytes(),
            "appended a batch that has no room"
        );
        let location = Location {
            place: self.head,
            len: batch.len() as u32,
        };
        let same_segment = self.flushed.generation == self.head.generation;
        let flushed = if same_segment { self.flushed.offset } else { 0 };
        let header = frame::header(format, self.owner, self.head, flushed, decided, &batch);
        self.queue.push_back(Queued {
            place: self.head,
            end: self.head.offset + bytes as u32,
            header,
            batch,
        });
        self.head.offset += bytes as u32;
        self.unflushed_bytes += bytes;
        location
    }

    /// Whether a flush has completed.
    pub fn reap(&mut self, disk: &mut dyn Disk) -> Result<bool, StorageError> {
        let Some((end, bytes)) = self.writing else {
            return Ok(false);
        };
        let Some(result) = disk.poll(Lane::Main) else {
            return Ok(false);
        };
        result.map_err(StorageError::io(
            "flush",
            FileId::Segment(end.generation.into()),
        ))?;
        self.writing = None;
        self.flushed = end;
        self.unflushed_bytes -= bytes;
        Ok(true)
    }

    /// Starts a flush of the frames that wait and lie back to back, unless one is under way.
    pub fn flush(&mut self, disk: &mut dyn Disk) {
        let (None, Some(start)) = (self.writing, self.queue.front().map(|first| first.place))
        else {
            return;
        };
        let (mut end, mut packed_bytes) = (start, 0);
        self.headers.reserve(FRAMES_PER_WRITE * frame::HEADER_BYTES);
        for _ in 0..FRAMES_PER_WRITE {
            // A write ends with its segment, and at the gap before the first frame of format 2.
            if self.queue.front().is_none_or(|next| next.place != end) {
                break;
            }
            let next = self.queue.pop_front().expect("it has a front");
            let used = next.header.len() + next.batch.len();
            let padding = zeros((next.end - end.offset) as usize - used);
            packed_bytes += frame_bytes(next.batch.len()) as u32;
            self.headers.extend_from_slice(&next.header);
            self.parts
                .extend([self.headers.split().freeze(), next.batch, padding]);
            end.offset = next.end;
        }
        self.zero_ahead(packed_bytes, end);
        self.parts.retain(|part| !part.is_empty());
        let file = FileId::Segment(start.generation.into());
        disk.submit(
            Lane::Main,
            Op::Write(file, start.offset.into(), &self.parts),
        );
        self.parts.clear();
        self.writing = Some((end, (end.offset - start.offset) as usize));
    }

    /// Zeros pay only if many small writes follow. Among large ones they would be written for nothing.
    /// `bytes` leaves out the padding to whole sectors, which would make a few small batches look large.
    fn zero_ahead(&mut self, bytes: u32, end: Place) {
        self.typical_write_bytes = self.typical_write_bytes / 8 * 7 + bytes / 8;
        let small = bytes.max(self.typical_write_bytes) < SMALL_WRITE_BYTES;
        if small && end > self.written && end.generation != self.recycled {
            let left = match self.allocated {
                // A young log gets few zeros, since each start has to read them.
                0 => (self.first_bytes - u64::from(end.offset)).min(self.first_bytes / 8),
                _ => self.geometry.segment_bytes - u64::from(end.offset),
            };
            let padding = zeros(self.geometry.zero_ahead_bytes.min(left) as usize);
            self.written = Place {
                offset: end.offset + padding.len() as u32,
                ..end
            };
            self.parts.push(padding);
        }
    }

    /// A batch as a slice of the mapping, checked. A location is only ever a hint.
    pub fn read(&self, disk: &mut dyn Disk, batch: BatchId, location: Location) -> Read<Bytes> {
        let Location { place, len } = location;
        if place >= self.flushed && place < self.head {
            return Read::Cold;
        }
        let start = u64::from(place.offset);
        let range = start..start + frame::HEADER_BYTES as u64 + u64::from(len);
        let view = Read::from(disk.view(FileId::Segment(place.generation.into()), range));
        view.and_then(
            |bytes: Bytes| match frame::parse(&bytes, self.owner, place) {
                Parsed::Good(found) if (found.batch, found.location) == (batch, location) => {
                    Read::Good(bytes.slice(frame::HEADER_BYTES..))
                }
                _ => Read::Bad,
            },
        )
    }
}
