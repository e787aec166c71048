//! An input read as a run of choices. Every input is a valid script: past its end, all is zero.

use bytes::{Bytes, BytesMut};

use crate::wire::request::{Ack, Append, Command, Condition, put_record};
use crate::wire::{self, Position};

/// Longer scripts are cut, so that one input takes milliseconds.
const MAX_STEPS: usize = 64;

pub struct Script<'a> {
    rest: &'a [u8],
    steps: usize,
}

impl<'a> Script<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self {
            rest: input,
            steps: 0,
        }
    }

    /// Which of so many kinds the next step is, if there is one.
    pub fn step(&mut self, kinds: usize) -> Option<usize> {
        self.steps += 1;
        (self.steps <= MAX_STEPS && !self.rest.is_empty()).then(|| self.below(kinds))
    }

    pub fn byte(&mut self) -> u8 {
        self.rest.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    pub fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    /// A small number, or one next to a power of two, where arithmetic tends to go wrong.
    pub fn number(&mut self) -> u64 {
        const POWERS: [u32; 8] = [8, 16, 24, 32, 48, 62, 63, 64];
        match self.byte() {
            small @ ..128 => u64::from(small % 16),
            large => {
                let power = 1u64.unbounded_shl(POWERS[usize::from(large % 8)]);
                power.wrapping_sub(u64::from(large / 8 % 4))
            }
        }
    }

    pub fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.rest.len());
        self.rest.split_off(..len).unwrap_or_default()
    }

    /// A command that is valid but for its terms, and its records.
    pub fn command(&mut self) -> (Command, Bytes) {
        let mut body = BytesMut::new();
        let command = match self.below(8) {
            0 => Command::Tail,
            1 => Command::Fence,
            2 => Command::Trim(Position(self.number())),
            kind => {
                let (count, len) = (self.below(4), self.byte());
                (0..count).for_each(|_| put_record(&mut body, &vec![len; len.into()]));
                Command::Append(Append {
                    count: count as u32,
                    len: body.len() as u32,
                    ack: if kind == 3 {
                        Ack::Durable
                    } else {
                        Ack::Ordered
                    },
                    condition: (kind == 4).then(|| Condition {
                        tail: Position(self.number()),
                        after: self.flag().then(|| self.number()),
                    }),
                    epoch: (kind == 5).then(|| self.number()),
                })
            }
        };
        (command, body.freeze())
    }
}

/// Puts a number in the place of the varint at an offset, which is taken round the length.
pub fn replace_varint(bytes: &mut Vec<u8>, at: usize, number: u64) {
    let start = at % bytes.len().max(1);
    let last = bytes[start..].iter().position(|byte| *byte < 0x80);
    let mut varint = BytesMut::new();
    wire::put(&mut varint, &number);
    bytes.splice(
        start..last.map_or(bytes.len(), |last| start + last + 1),
        varint,
    );
}
