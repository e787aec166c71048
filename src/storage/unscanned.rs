//! The segments that the scan at start could not read in full.
//!
//! Frames written after the last checkpoint are found only by that scan. If a read error hides some,
//! they may be the only copies of acknowledged records, and the error may pass. So nothing more is
//! written to such a segment, it is scanned again once it can be read, and checkpoints go on naming
//! the old start of the scan, so that a restart tries again too.

use super::frame::{self, Found, Place};
use super::{Disk, FileId, Geometry, Owner, View};
use crate::wire::Format;

#[derive(Default)]
pub struct Unscanned {
    /// For each such segment, where its scan began.
    starts: Vec<Place>,
    /// Where the last frame ends that has been found so far, in any segment.
    frames_end: Option<Place>,
    /// The size of the first segment, if it has been scanned here.
    pub first_bytes: u64,
}

impl Unscanned {
    pub fn add(&mut self, start: Place) {
        self.starts.push(start);
    }

    pub fn note_frames_end(&mut self, end: Place) {
        self.frames_end = self.frames_end.max(Some(end));
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    /// The first place after all these segments.
    pub fn end(&self) -> Option<Place> {
        let generation = self.starts.last()?.generation.saturating_add(1);
        Some(Place {
            generation,
            offset: 0,
        })
    }

    /// Scans the segments that can be read by now, and reports all their frames. If that completes
    /// the scan, tells where the frames end.
    pub fn retry(
        &mut self,
        disk: &mut dyn Disk,
        owner: Owner,
        geometry: &Geometry,
        format: Format,
        mut found: impl FnMut(Found),
    ) -> Option<Place> {
        let last = *self.starts.last()?;
        self.starts.retain(|&start| {
            let file = FileId::Segment(start.generation.into());
            let size = match start.generation {
                1 => size_of_first_segment(disk, geometry, format),
                _ => Some(geometry.segment_bytes),
            };
            let Some(size) = size.filter(|size| *size >= start.offset.into()) else {
                return true;
            };
            let View::Ready(bytes) = disk.view(file, start.offset.into()..size) else {
                return true;
            };
            if start.generation == 1 {
                self.first_bytes = size;
            }
            frame::scan(&bytes, owner, geometry, start, |frame| {
                self.frames_end = self.frames_end.max(Some(frame.end(geometry)));
                found(frame);
            });
            false
        });
        self.frames_end
            .max(Some(last))
            .filter(|_| self.starts.is_empty())
    }
}

/// The size that the first segment has grown to, unless it is missing or must be waited for.
fn size_of_first_segment(disk: &mut dyn Disk, geometry: &Geometry, format: Format) -> Option<u64> {
    let mut reached = None;
    for size in geometry.segment_sizes(format) {
        match disk.view(FileId::Segment(1), size..size) {
            View::Ready(_) => reached = Some(size),
            View::Cold => return None,
            View::Missing => break,
        }
    }
    reached
}
