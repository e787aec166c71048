//! The client's rules, tested without a cluster.

mod cursor;
mod membership;
mod mock;
mod session;
mod transport;

use std::time::Duration;

use bytes::{Bytes, BytesMut};

use super::route::{Action, Machine, Target};
use crate::wire::Ordinal;
use crate::wire::batch::{HEADER_BYTES, seal};
use crate::wire::client::ToClient;
use crate::wire::request::{Ack, Append, Command, Request, put_record};
use crate::wire::{BatchId, Position, SessionId, put};

fn target(nodes: usize) -> Target {
    Target {
        cluster: "test".into(),
        log: "default".into(),
        nodes: (b'a'..).take(nodes).map(|c| char::from(c).into()).collect(),
        first: Some(0),
    }
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn actions(machine: &mut impl Machine, now: Duration) -> Vec<Action> {
    std::iter::from_fn(|| machine.poll(now)).collect()
}

/// A batch with one append for each list of records.
fn batch(requests: &[&[&str]]) -> Bytes {
    let mut bytes = BytesMut::zeroed(HEADER_BYTES);
    for (seq, records) in (1..).zip(requests) {
        let mut body = BytesMut::new();
        for record in *records {
            put_record(&mut body, record.as_bytes());
        }
        let append = Append {
            count: records.len() as u32,
            len: body.len() as u32,
            ack: Ack::Ordered,
            condition: None,
            epoch: None,
        };
        let request = Request {
            session: SessionId(1),
            seq,
            first_open: 1,
            stamp: Ordinal(0),
            command: Command::Append(append),
        };
        put(&mut bytes, &request);
        bytes.extend_from_slice(&body);
    }
    seal(&mut bytes, BatchId::default());
    bytes.freeze()
}

fn records(first: u64, delivered: u64, batch: Bytes) -> ToClient {
    ToClient::Records {
        first: Position(first),
        delivered,
        batch,
    }
}
