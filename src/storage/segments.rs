//! The run of segments: batches are appended at its head, and one flush covers all that waits.
//!
//! There is always meant to be a spare segment behind the head. While there is none, the end of
//! the head is held back, so that a full disk still takes the commands that free it.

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

    /// Moves the head back to the end of the previous segment's frames, if a full disk has had no room
    /// for the new segment. The room that is held back for trims lies there.
    pub fn return_to(&mut self, end: Place) {
        if self.allocated < self.head.generation && self.allocated == end.generation {
            (self.head, self.flushed, self.written) = (end, end, end);
        }
    }

    pub fn has_spare(&self) -> bool {
        self.allocated > self.head.generation
    }

    pub fn has_room(&self, format: Format, batch_len: usize, need: Need) -> bool {
        let size = self.geometry.segment_bytes;
        let start = self.geometry.frame_start(format, self.head.offset);
        let bytes = self.geometry.frame_bytes(format, batch_len) as u64;
        let reserve = match need {
            Need::Records => size / 8,
            Need::Commands => size / 16,
            Need::Trim => 0,
        };
        let fits_head = u64::from(start) + bytes + reserve <= size;
        (self.has_spare() && bytes <= size) || (self.allocated == self.head.generation && fits_head)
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
            self.head.generation <= self.allocated,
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
            let left = self.geometry.segment_bytes - u64::from(end.offset);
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
