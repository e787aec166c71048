//! From the bytes that an editor saved to the plain text that the TOML parser expects.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::ConfigError;
use super::size::MIB;

/// Far above a file of [`MAX_NODES`](super::MAX_NODES) nodes, so a wrong path costs little.
const MAX_FILE_BYTES: u64 = 16 * MIB;

/// Reads and decodes the file at `path`.
pub(super) fn read(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(ConfigError::new(
            "this is over 16 MiB, so it is not a cluster file",
        ));
    }
    Ok(decode(&bytes))
}

pub(super) fn unreadable(error: io::Error) -> ConfigError {
    ConfigError::new(format!("cannot read the cluster file: {error}"))
}

/// Tells the encoding from the byte-order mark, or else from the zeros in the first character.
///
/// What cannot be decoded becomes U+FFFD. That is harmless in a comment, and no value accepts it.
fn decode(bytes: &[u8]) -> String {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let decode = |&bytes| char::from_u32(unit(bytes)).unwrap_or(char::REPLACEMENT_CHARACTER);
    bytes.as_chunks().0.iter().map(decode).collect()
}

/// Drops byte-order marks and a DOS end-of-file mark, and ends every line with `\n`.
pub(super) fn normalize(text: &str) -> String {
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
