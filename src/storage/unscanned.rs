//! The segments that the scan at start could not read in full.
//!
//! Frames written after the last checkpoint are found only by that scan. If a read error hides some,
//! they may be the only copies of acknowledged records, and the error may pass. So nothing more is
//! written to such a segment, it is scanned again once it can be read, and checkpoints go on naming
//! the old start of the scan, so that a restart tries again too.

use super::frame::{self, Found, Place};
use super::{Disk, FileId, Geometry, Owner, View};

#[derive(Default)]
pub struct Unscanned {
    /// For each such segment, where its scan began.
    starts: Vec<Place>,
    /// Where the last frame ends that has been found so far, in any segment.
    frames_end: Option<Place>,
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
        mut found: impl FnMut(Found),
    ) -> Option<Place> {
        let last = *self.starts.last()?;
        self.starts.retain(|&start| {
            let file = FileId::Segment(start.generation.into());
            let rest = u64::from(start.offset)..geometry.segment_bytes;
            let View::Ready(bytes) = disk.view(file, rest) else {
                return true;
            };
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
