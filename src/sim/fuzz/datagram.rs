//! Datagrams: the parser, and three nodes whose traffic is lost, changed and added to.

use std::fmt::Debug;
use std::time::Duration;

use bytes::BytesMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::rig::{Flight, LOG, Rig};
use super::script::{Script, replace_varint};
use crate::wire::batch::{self, Batch};
use crate::wire::client::ToNode;
use crate::wire::datagram::{Datagram, Fragment, Sender, Stage};
use crate::wire::message::{Control, Data};
use crate::wire::{self, BatchId, Position, StreamId};

const NODES: usize = 3;

/// The target for what arrives on either LAN.
pub fn datagram(input: &[u8]) {
    parse::<Data>(input);
    parse::<Control>(input);
    super::allowing_contradictions(|| drop(play(input)));
}

/// Whatever decodes must encode to something that means the same.
fn parse<M: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) {
    let Ok(datagram) = Datagram::<M>::decode(bytes) else {
        return;
    };
    if let Some(Ok((_, batch))) = datagram.fragment.map(|piece| Batch::verify(piece.bytes)) {
        assert!(batch.requests().count() <= batch::MAX_REQUESTS);
    }
    for message in datagram.messages.flatten() {
        let mut again = BytesMut::new();
        wire::put(&mut again, &message);
        assert_eq!(wire::take(&mut &again[..]), Ok(message));
    }
}

/// A change to the next few messages of one kind, whoever sends them.
struct Forgery {
    on_data_lan: bool,
    /// The first byte of their encoding. On LAN 1, [`FRAGMENTS`] stands for a fragment's header.
    kind: u8,
    at: usize,
    number: u64,
    left: usize,
}

const FRAGMENTS: u8 = 9;
const CONTROL_KINDS: usize = 38;

struct Play {
    rig: Rig,
    forgeries: Vec<Forgery>,
    /// Bit i: node i hears nothing.
    deaf: u8,
}

pub(super) fn play(input: &[u8]) -> Rig {
    let mut script = Script::new(input);
    let mut rig = Rig::new(NODES as u16, script.flag());
    (0..NODES).for_each(|node| rig.start(node));
    let mut play = Play {
        rig,
        forgeries: Vec::new(),
        deaf: 0,
    };
    while let Some(step) = script.step(12) {
        play.step(step, &mut script);
    }
    play.deaf = 0;
    (0..12).for_each(|_| play.round(Duration::from_millis(50)));
    play.rig
}

impl Play {
    fn step(&mut self, step: usize, script: &mut Script<'_>) {
        let node = script.below(NODES);
        match step {
            0..3 => {
                let span = Duration::from_millis([1, 20, 100][step]);
                (0..=script.below(8)).for_each(|_| self.round(span));
            }
            3 => {
                let command = script.command();
                for _ in 0..=script.below(8) {
                    self.rig.ask(node, command.clone());
                    self.round(Duration::from_millis(5));
                }
            }
            4 => {
                let (conn, from) = (self.rig.connect(node), Position(script.number()));
                self.rig.send(node, conn, ToNode::Read(from));
            }
            5 => self.deaf ^= 1 << node,
            6 if script.flag() => self.rig.recover(node),
            6 => self.rig.start(node),
            7 => self.add_messages(node, script),
            8 => self.add_batch(node, script),
            _ => {
                let on_data_lan = step == 9;
                let kinds = if on_data_lan {
                    usize::from(FRAGMENTS) + 1
                } else {
                    CONTROL_KINDS
                };
                self.forgeries.push(Forgery {
                    on_data_lan,
                    kind: script.below(kinds) as u8,
                    at: script.byte().into(),
                    number: script.number(),
                    left: 1 + script.below(8),
                });
            }
        }
    }

    fn round(&mut self, span: Duration) {
        self.rig
            .flights
            .retain(|flight| self.deaf & (1 << flight.to) == 0);
        self.forgeries.retain(|forgery| forgery.left > 0);
        for flight in &mut self.rig.flights {
            let on_data_lan = flight.on_data_lan;
            for forgery in self
                .forgeries
                .iter_mut()
                .filter(|it| it.on_data_lan == on_data_lan)
            {
                let forged = match on_data_lan {
                    true => forgery.apply::<Data>(&flight.bytes),
                    false => forgery.apply::<Control>(&flight.bytes),
                };
                if let Some(bytes) = forged {
                    flight.bytes = bytes;
                }
            }
        }
        self.rig.round(span);
    }

    /// One of the other two nodes.
    fn peer(&self, of: usize, on_data_lan: bool, script: &mut Script<'_>) -> Sender {
        let setup = &self.rig.nodes[(of + 1 + script.below(NODES - 1)) % NODES].setup;
        Sender {
            cluster: setup.cluster.id(),
            layout: setup.cluster.first.layout(),
            configuration: 0,
            node: setup.me,
            speaker: setup.speaker(setup.format),
            stage: Stage::Able,
            log: on_data_lan.then_some(LOG),
            to_group: script.flag(),
        }
    }

    fn add_messages(&mut self, to: usize, script: &mut Script<'_>) {
        let on_data_lan = script.flag();
        let bytes = seal(&self.peer(to, on_data_lan, script), None, script.bytes());
        match on_data_lan {
            true => parse::<Data>(&bytes),
            false => parse::<Control>(&bytes),
        }
        self.rig.flights.push(Flight {
            to,
            on_data_lan,
            bytes,
        });
    }

    /// A batch of any content, for one node or for all, which may then decide and apply it.
    fn add_batch(&mut self, node: usize, script: &mut Script<'_>) {
        let id = BatchId {
            stream: StreamId(script.number()),
            seq: script.number(),
        };
        let mut batch = [&[0; batch::HEADER_BYTES], script.bytes()].concat();
        batch::seal(&mut batch, id);
        let fragment = Fragment {
            batch: id,
            len: batch.len() as u32,
            offset: 0,
            decided: script.number(),
            resent: script.flag(),
            bytes: &batch,
        };
        let bytes = seal(&self.peer(node, true, script), Some(fragment), &[]);
        parse::<Data>(&bytes);
        for to in if script.flag() {
            0..NODES
        } else {
            node..node + 1
        } {
            self.rig.flights.push(Flight {
                to,
                on_data_lan: true,
                bytes: bytes.clone(),
            });
        }
    }
}

impl Forgery {
    /// The datagram as changed, if there is anything in it to change.
    fn apply<M: Serialize + DeserializeOwned>(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let Datagram {
            sender,
            mut fragment,
            messages,
        } = Datagram::<M>::decode(bytes).ok()?;
        let before = self.left;
        if let Some(fragment) = &mut fragment
            && self.claims(FRAGMENTS)
        {
            match self.at % 5 {
                0 => fragment.batch.stream.0 = self.number,
                1 => fragment.batch.seq = self.number,
                2 => fragment.len = self.number as u32,
                3 => fragment.offset = self.number as u32,
                _ => fragment.decided = self.number,
            }
        }
        let mut forged = Vec::new();
        for message in messages.flatten() {
            let mut encoded = postcard::to_stdvec(&message).ok()?;
            if self.claims(encoded[0]) {
                replace_varint(&mut encoded, self.at, self.number);
            }
            forged.append(&mut encoded);
        }
        (self.left < before).then(|| seal(&sender, fragment, &forged))
    }

    fn claims(&mut self, kind: u8) -> bool {
        let claimed = kind == self.kind && self.left > 0;
        self.left -= usize::from(claimed);
        claimed
    }
}

fn seal(sender: &Sender, fragment: Option<Fragment<'_>>, messages: &[u8]) -> Vec<u8> {
    match fragment {
        Some(piece) => [
            &sender.fragment_header(&piece, messages),
            piece.bytes,
            messages,
        ]
        .concat(),
        None => [&sender.header(messages), messages].concat(),
    }
}
