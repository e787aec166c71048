//! Messages and their encoding. `docs/formats.md` draws the layouts.
//!
//! Fixed headers are little-endian. Everything else is [postcard], so the order of an enum's
//! variants and of a struct's fields is part of the format. No decoder here panics or allocates
//! more than its input's length justifies.

pub mod admin;
pub mod batch;
pub mod client;
#[cfg(feature = "node")]
pub mod datagram;
mod ids;
#[cfg(feature = "node")]
pub mod intro;
#[cfg(feature = "node")]
pub mod message;
pub mod request;
pub mod rights;
#[cfg(all(test, feature = "node"))]
pub mod tests;

use bytes::{BufMut, BytesMut};
use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

pub use ids::*;

/// The version of the frames between clients and nodes, and of datagrams in format 1.
pub const VERSION: u8 = 1;

/// No sequence, instance, ordinal or round ever gets this far. Input that says so is refused, which
/// leaves arithmetic on the rest room to spare.
pub const MAX_COUNT: u64 = 1 << 62;

/// Why bytes from outside were not understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// Cut short, too long, or not of the format at all.
    #[error("malformed message")]
    Malformed,
    /// Changed on the way.
    #[error("checksum mismatch")]
    Checksum,
    /// Of a format that this build does not know.
    #[error("wire format version {0}, but this build speaks version {VERSION}")]
    Version(u8),
}

/// CRC-32C of the parts, one after another.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    for part in parts {
        digest.update(part);
    }
    digest.finalize() as u32
}

/// Appends the encoding of `value`.
pub fn put(out: &mut BytesMut, value: &impl Serialize) {
    postcard::to_io(value, out.writer()).expect("a growing buffer takes every message");
}

/// Decodes a value from the front of `bytes`, and moves past it.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, WireError> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|_| WireError::Malformed)?;
    *bytes = rest;
    Ok(value)
}

/// How many bytes [`put`] would append.
pub fn encoded_len(value: &impl Serialize) -> usize {
    postcard::experimental::serialized_size(value).expect("every message has an encoding")
}
