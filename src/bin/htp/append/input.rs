//! Cuts input into lines, in bounded memory however long a line is.

use std::io::{self, Read};
use std::mem;

use ht_paxos::MAX_RECORD_BYTES;

const READ_BYTES: usize = 128 << 10;

/// One or more whole lines, each with its newline.
pub struct Chunk(Vec<u8>);

impl Chunk {
    /// The lines, without their newlines.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.0)
            .map(move |end| &self.0[mem::replace(&mut start, end + 1)..end])
    }
}

/// Why the line after the last chunk cannot be had.
#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error("is longer than the limit for a record, 4 MiB ({MAX_RECORD_BYTES} bytes)")]
    TooLong,
    #[error("cannot be read: {0}")]
    Io(io::Error),
}

/// Yields lines as soon as they have arrived. The last one needs no newline.
pub struct Chunks<R> {
    input: R,
    buffer: Vec<u8>,
    /// The start of a line whose end has not arrived.
    partial: Vec<u8>,
    ended: bool,
}

impl<R: Read> Chunks<R> {
    pub fn new(input: R) -> Self {
        Chunks {
            input,
            buffer: vec![0; READ_BYTES],
            partial: Vec::new(),
            ended: false,
        }
    }

    fn read_chunk(&mut self) -> Result<Option<Chunk>, InputError> {
        while !self.ended {
            let fresh = match self.input.read(&mut self.buffer) {
                Ok(0) if self.partial.is_empty() => break,
                Ok(0) => {
                    self.ended = true;
                    b"\n".as_slice()
                }
                Ok(count) => &self.buffer[..count],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(InputError::Io(error)),
            };
            // A read is shorter than the limit, so only its first line can be over it.
            let first_line = memchr::memchr(b'\n', fresh).unwrap_or(fresh.len());
            if self.partial.len() + first_line > MAX_RECORD_BYTES {
                return Err(InputError::TooLong);
            }
            let Some(last) = memchr::memrchr(b'\n', fresh) else {
                self.partial.extend_from_slice(fresh);
                continue;
            };
            let (whole, rest) = fresh.split_at(last + 1);
            self.partial.extend_from_slice(whole);
            return Ok(Some(Chunk(mem::replace(&mut self.partial, rest.to_vec()))));
        }
        Ok(None)
    }
}

impl<R: Read> Iterator for Chunks<R> {
    type Item = Result<Chunk, InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read_chunk().transpose();
        self.ended |= !matches!(next, Some(Ok(_)));
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(input: impl Read) -> Vec<Vec<u8>> {
        let owned = |chunk: Chunk| chunk.lines().map(<[u8]>::to_vec).collect::<Vec<_>>();
        Chunks::new(input)
            .map(Result::unwrap)
            .flat_map(owned)
            .collect()
    }

    #[test]
    fn lines_are_the_same_wherever_a_read_ends() {
        let input = b"one\r\n\n\xff\0\nlast";
        for cut in 0..=input.len() {
            let lines = lines(input[..cut].chain(&input[cut..]));
            assert_eq!(
                lines,
                [&b"one\r"[..], b"", b"\xff\0", b"last"],
                "cut at {cut}"
            );
        }
        assert!(lines(io::empty()).is_empty());
    }

    #[test]
    fn the_limit_is_exact_and_an_endless_line_ends_the_input() {
        let line = |length: usize| io::repeat(b'x').take(length as u64).chain(&b"\n"[..]);
        assert_eq!(lines(line(MAX_RECORD_BYTES))[0].len(), MAX_RECORD_BYTES);
        let too_long = Chunks::new(line(MAX_RECORD_BYTES + 1)).next();
        assert!(matches!(too_long, Some(Err(InputError::TooLong))));

        let results: Vec<_> = Chunks::new(b"kept\n".chain(io::repeat(b'x'))).collect();
        assert!(matches!(results[..], [Ok(_), Err(InputError::TooLong)]));
    }
}
