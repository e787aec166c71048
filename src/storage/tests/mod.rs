//! Recovery, from a power cut during every operation and from damage, on the simulator's disk.

mod compare;
mod growth;
mod journal;
mod lookups;
mod sectors;
mod store;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;

use super::*;
use crate::sim::disk::{AMPLE, Change, Directory, Mount, Space};

const SECTOR: usize = 512;
const GEOMETRY: Geometry = Geometry {
    segment_bytes: 8 << 10,
    first_segment_bytes: 2 << 10,
    sector_bytes: 2048,
    index_pages: 1,
    cached_pages: 8,
    checkpoint_bytes: 2 << 10,
    journal_bytes: 48 << 10,
    zero_ahead_bytes: 1 << 10,
};

/// A directory with the power off.
#[derive(Clone)]
struct Image(BTreeMap<FileId, Vec<u8>>);

impl Image {
    fn new(owner: Owner) -> Self {
        Self::initial(owner, &GEOMETRY, Format::One)
    }

    /// What `init` makes.
    fn initial(owner: Owner, geometry: &Geometry, format: Format) -> Self {
        let file = |(name, content, len): (FileId, Bytes, u64)| {
            let mut bytes = content.to_vec();
            bytes.resize(len as usize, 0);
            (name, bytes)
        };
        Self(
            initial_files(owner, geometry, format)
                .into_iter()
                .map(file)
                .collect(),
        )
    }

    fn file(&mut self, name: FileId) -> &mut Vec<u8> {
        self.0.get_mut(&name).unwrap()
    }

    /// Adds the pieces of an operation that `survives` picks by number: the sectors of a write, or
    /// the whole of anything else.
    fn add(&mut self, change: &Change, mut survives: impl FnMut(usize) -> bool) {
        match *change {
            Change::Write(name, offset, ref bytes) => {
                let Some(file) = self.0.get_mut(&name) else {
                    return;
                };
                for (piece, sector) in bytes.chunks(SECTOR).enumerate() {
                    if survives(piece) {
                        file[offset + piece * SECTOR..][..sector.len()].copy_from_slice(sector);
                    }
                }
            }
            _ if !survives(0) => {}
            Change::Allocate(name, len) => {
                let file = self.0.entry(name).or_default();
                file.resize(file.len().max(len), 0);
            }
            Change::Rename(from, to) => {
                let moved = self.0.remove(&from);
                self.0.extend(moved.map(|bytes| (to, bytes)));
            }
            Change::Remove(name) => drop(self.0.remove(&name)),
        }
    }

    /// Turns a sector to noise or zeros, as far as its file reaches.
    fn ruin(&mut self, (name, sector): &(FileId, Range<usize>), rng: &mut Rng) {
        let is_noise = rng.bool();
        for byte in self
            .file(*name)
            .iter_mut()
            .take(sector.end)
            .skip(sector.start)
        {
            *byte = if is_noise { rng.u8(..) } else { 0 };
        }
    }

    fn power_on(&self) -> Drive {
        let space = Rc::new(Cell::new(AMPLE));
        let mut directory = Directory::new(space.clone(), 0);
        directory.start_in(Format::One, GEOMETRY.sector_bytes);
        for (name, bytes) in &self.0 {
            directory.create(*name, bytes, bytes.len());
        }
        Drive {
            directory: Rc::new(RefCell::new(directory)),
            flushed: self.clone(),
            space,
        }
    }

    fn verify(&self, owner: Owner) -> Vec<String> {
        verify(&mut *self.power_on().mount(), owner, &GEOMETRY).unwrap()
    }
}

/// A directory in use, whose operations complete only when the test says so.
struct Drive {
    directory: Rc<RefCell<Directory>>,
    flushed: Image,
    space: Space,
}

impl Drive {
    fn mount(&self) -> Box<dyn Disk> {
        Box::new(Mount(self.directory.clone()))
    }

    /// Says which format the process starts in, and so whether a power cut may ruin sectors.
    fn start_in(&self, format: Format) {
        let mut directory = self.directory.borrow_mut();
        directory.start_in(format, GEOMETRY.sector_bytes);
    }

    /// The sectors that a power cut may ruin now.
    fn endangered(&self) -> Vec<(FileId, Range<usize>)> {
        let (directory, mut sectors) = (self.directory.borrow(), Vec::new());
        for (lane, change) in &directory.submitted {
            if let Change::Write(name, offset, bytes) = change
                && let Some(size) = directory.ruinable_sector(*lane, *name)
            {
                let touched = offset / size..(offset + bytes.len()).div_ceil(size);
                sectors.extend(touched.map(|sector| (*name, sector * size..(sector + 1) * size)));
            }
        }
        sectors
    }

    /// Completes one of the operations under way, and tells whether there was any.
    fn complete_one(&mut self, rng: &mut Rng) -> bool {
        let mut directory = self.directory.borrow_mut();
        let Some(index) = rng.choice(0..directory.submitted.len()) else {
            return false;
        };
        let (lane, change) = directory.submitted.remove(index);
        let succeeded = directory.complete(lane);
        self.flushed.add(&change, |_| succeeded);
        true
    }

    /// What a power cut leaves if each piece of what is under way survives, or is ruined, by chance.
    fn cut_power(&self, rng: &mut Rng) -> Image {
        let mut image = self.flushed.clone();
        for (_, change) in &self.directory.borrow().submitted {
            let chance = [0.0, 0.5, 0.9, 1.0][rng.usize(..4)];
            image.add(change, |_| rng.f64() < chance);
        }
        for sector in self.endangered() {
            if rng.bool() {
                image.ruin(&sector, rng);
            }
        }
        image
    }

    /// What a power cut may leave now. Of each operation under way: every subset of up to four
    /// pieces, or else none, all, and some at random. Then all operations together at random.
    /// In format 2 also each sector under a write ruined by itself, and all of them at once.
    fn power_cuts(&self, rng: &mut Rng) -> Vec<Image> {
        let mut images = vec![self.cut_power(rng), self.cut_power(rng)];
        for (_, change) in &self.directory.borrow().submitted {
            let pieces = match change {
                Change::Write(.., bytes) => bytes.len().div_ceil(SECTOR),
                _ => 1,
            };
            let subsets: Vec<u64> = match pieces {
                ..=4 => (0..1 << pieces).collect(),
                _ => (0..6).map(|_| rng.u64(..)).chain([0, !0, !1, 1]).collect(),
            };
            for subset in subsets {
                let mut image = self.flushed.clone();
                image.add(change, |piece| subset >> (piece % 64) & 1 == 1);
                images.push(image);
            }
        }
        let mut all_ruined = self.flushed.clone();
        for sector in self.endangered() {
            let mut image = self.flushed.clone();
            for (_, change) in &self.directory.borrow().submitted {
                image.add(change, |_| true);
            }
            image.ruin(&sector, rng);
            images.push(image);
            all_ruined.ruin(&sector, rng);
        }
        images.push(all_ruined);
        images
    }
}
