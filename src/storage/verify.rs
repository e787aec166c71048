//! Checking the files of a stopped node.

use std::ops::Range;

use bytes::Bytes;

use super::checkpoints::{self, COPIES, Header};
use super::frame::{self, Parsed};
use super::index::{ENTRY_BYTES, Entry};
use super::journal::Contents;
use super::{Disk, FileId, Geometry, Owner, StorageError, block, list, load};
use crate::wire::Ordinal;

/// Names what is damaged or missing in a log's directory, or in the journal's. What an interrupted
/// write may have left is not damage. This blocks, and writes nothing.
pub fn verify(
    disk: &mut dyn Disk,
    owner: Owner,
    geometry: &Geometry,
) -> Result<Vec<String>, StorageError> {
    if owner.log.is_none() {
        return verify_journal(disk, owner, geometry);
    }
    let copies = checkpoints::read(disk, owner)?;
    let bad = COPIES
        .iter()
        .zip(&copies)
        .filter(|(_, copy)| copy.is_none());
    let mut findings: Vec<_> = bad
        .map(|(file, _)| format!("{file} is damaged or missing"))
        .collect();
    let Some(newest) = copies
        .iter()
        .flatten()
        .max_by_key(|copy| copy.header.serial)
    else {
        return Ok(findings);
    };
    let first_base = newest.header.keep.base;
    let mut bases = list(disk)?;
    bases.retain(|file| matches!(file, FileId::Base(number) if *number > first_base));
    for file in (first_base > 0)
        .then_some(FileId::Base(first_base))
        .into_iter()
        .chain(bases)
    {
        let FileId::Base(number) = file else { continue };
        if block::open(&load(disk, file)?.unwrap_or_default(), owner, number, file)?.is_none() {
            findings.push(format!("{file} is damaged or missing"));
        }
    }
    findings.extend(verify_batches(disk, owner, geometry, &newest.header)?);
    Ok(findings)
}

fn verify_journal(
    disk: &mut dyn Disk,
    owner: Owner,
    geometry: &Geometry,
) -> Result<Vec<String>, StorageError> {
    let (files, current) = Contents::read(disk, owner, geometry)?;
    let (contents, file) = (&files[current], FileId::Journal(current as u64));
    Ok(if contents.epoch.is_none() {
        vec!["the acceptor log is damaged or missing: neither journal file is whole".to_owned()]
    } else if contents.damaged {
        vec![format!("{file}, the acceptor log, is damaged or cut short")]
    } else if contents.single > 0 {
        vec![format!(
            "{file}: {} pages are damaged, but have a good copy",
            contents.single
        )]
    } else {
        Vec::new()
    })
}

/// The last file that was loaded, since neighbouring entries mostly share one.
#[derive(Default)]
struct LastFile(Option<(FileId, Bytes)>);

impl LastFile {
    fn from(&mut self, disk: &mut dyn Disk, file: FileId, at: u64) -> Result<&[u8], StorageError> {
        if self.0.as_ref().is_none_or(|(last, _)| *last != file) {
            self.0 = Some((file, load(disk, file)?.unwrap_or_default()));
        }
        Ok(self
            .0
            .as_ref()
            .and_then(|(_, bytes)| bytes.get(at as usize..))
            .unwrap_or_default())
    }
}

/// Neighbouring batches with the same fault.
struct Stretch {
    file: Option<FileId>,
    ordinals: Range<Ordinal>,
    positions: Option<Range<u64>>,
}

fn verify_batches(
    disk: &mut dyn Disk,
    owner: Owner,
    geometry: &Geometry,
    header: &Header,
) -> Result<Vec<String>, StorageError> {
    let (mut index, mut segment) = (LastFile::default(), LastFile::default());
    let mut stretches: Vec<Stretch> = Vec::new();
    let entries = geometry.index_file_entries();
    let files = list(disk)?;
    let mut next = header.keep.ordinal;
    while next < header.ordered {
        let (ordinal, index_file) = (next, FileId::Index(next / entries));
        // Missing index files are one stretch, however many there are.
        next = match files.get(files.partition_point(|file| *file < index_file)) {
            Some(file) if *file == index_file => ordinal + 1,
            Some(FileId::Index(number)) => number.saturating_mul(entries).min(header.ordered),
            _ => header.ordered,
        };
        let raw = index.from(disk, index_file, ordinal % entries * ENTRY_BYTES as u64)?;
        let entry = Entry::decode(raw, owner, ordinal);
        let file = match entry {
            None => Some(index_file),
            Some(Entry {
                location: None,
                applied: None,
                ..
            }) => continue,
            Some(Entry { location: None, .. }) => None,
            Some(Entry {
                location: Some(location),
                batch,
                ..
            }) => {
                let file = FileId::Segment(location.place.generation.into());
                let bytes = segment.from(disk, file, location.place.offset.into())?;
                match frame::parse(bytes, owner, location.place) {
                    Parsed::Good(found) if found.batch == batch => continue,
                    _ => Some(file),
                }
            }
        };
        let applied = entry.and_then(|entry| entry.applied);
        let positions =
            applied.map(|added| added.first.0..added.first.0.saturating_add(added.count.into()));
        match stretches.last_mut() {
            Some(last) if last.file == file && last.ordinals.end == ordinal => {
                last.ordinals.end = next;
                if let (Some(all), Some(more)) = (&mut last.positions, positions) {
                    all.end = more.end;
                }
            }
            _ => stretches.push(Stretch {
                file,
                ordinals: ordinal..next,
                positions,
            }),
        }
    }
    Ok(stretches.iter().map(Stretch::describe).collect())
}

impl Stretch {
    fn describe(&self) -> String {
        let what = match self
            .positions
            .clone()
            .filter(|positions| !positions.is_empty())
        {
            Some(Range { start, end }) => format!("positions {start} to {}", end - 1),
            None => format!(
                "batches {} to {}",
                self.ordinals.start,
                self.ordinals.end - 1
            ),
        };
        match self.file {
            Some(file) => format!("{file} is damaged or missing: {what}"),
            None => format!("{what} are not stored here, and are still to be fetched"),
        }
    }
}
