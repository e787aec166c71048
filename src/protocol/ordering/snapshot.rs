//! Copying the membership, and an acceptor's unreported marks, from a node that is further.
//!
//! Both are decided facts, so any node of the cluster may supply them, and taking them is always safe.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::post::Post;
use super::unreported::Unreported;
use crate::membership::Membership;
use crate::protocol::time::{backoff, ms};
use crate::protocol::{Dest, Time};
use crate::wire::message::Control;
use crate::wire::{self, ClusterId, checksum};

const FETCH_TIMEOUT: Duration = ms(10);
/// A source that has left this many requests in a row unanswered makes way for another.
const MAX_TRIES: u32 = 4;
/// A source that was silent or had no marks is not asked again for this long.
const SHUN: Duration = ms(500);
const MAX_SHUNNED: usize = 256;
/// How many datagrams answer one request.
const BURST: usize = 32;
/// A snapshot is made anew for a newcomer once it is this old, unless another is being sent it.
const FRESH: Duration = ms(20);
const IN_USE: Duration = ms(100);
/// A snapshot that nobody has asked for in this long is dropped.
const UNUSED: Duration = ms(2000);
/// More than the limits on nodes, logs and marks allow.
const MAX_BYTES: u32 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub membership: Arc<Membership>,
    pub unreported: Option<Unreported>,
}

impl Snapshot {
    fn is_sound(&self) -> bool {
        let fits =
            |marks: &Unreported| marks.is_sound() && marks.through() >= self.membership.since();
        self.membership.is_sound() && self.unreported.as_ref().is_none_or(fits)
    }
}

struct Encoded {
    bytes: Bytes,
    crc: u32,
    number: u32,
    made: Time,
    /// When a further piece of it was last asked for.
    resumed: Option<Time>,
}

/// Keeps the snapshots that are being sent: one without marks, and one with.
#[derive(Default)]
pub struct Donor([Option<Encoded>; 2]);

impl Donor {
    /// Answers [`Control::WantSnapshot`].
    pub fn serve(
        &mut self,
        now: Time,
        to: SocketAddr,
        (crc, offset): (u32, u32),
        marks: Option<&Unreported>,
        post: &mut Post,
    ) {
        let (slot, number) = (
            &mut self.0[usize::from(marks.is_some())],
            post.membership.number(),
        );
        let is_resumed = offset > 0 && slot.as_ref().is_some_and(|it| it.crc == crc);
        slot.take_if(|it| {
            let is_in_use = it.resumed.is_some_and(|at| now - at < IN_USE);
            !is_resumed
                && (it.number < number || now - it.made >= if is_in_use { UNUSED } else { FRESH })
        });
        let encoded = slot.get_or_insert_with(|| {
            let mut bytes = BytesMut::new();
            wire::put(&mut bytes, &(&post.membership, marks));
            Encoded {
                crc: checksum(&[&bytes]),
                bytes: bytes.freeze(),
                number,
                made: now,
                resumed: None,
            }
        });
        let start = if is_resumed { offset } else { 0 };
        encoded.resumed = is_resumed.then_some(now).or(encoded.resumed);
        let (len, crc, step) = (encoded.bytes.len() as u32, encoded.crc, post.list_bytes());
        let rest = encoded.bytes.get(start as usize..).unwrap_or_default();
        for (piece, offset) in rest
            .chunks(step)
            .zip((start..len).step_by(step))
            .take(BURST)
        {
            let bytes = piece.to_vec();
            post.send_to(
                Dest::Address(to),
                &Control::Snapshot {
                    len,
                    crc,
                    offset,
                    bytes,
                },
            );
        }
    }

    pub fn tick(&mut self, now: Time) {
        for slot in &mut self.0 {
            slot.take_if(|it| now - it.resumed.unwrap_or(it.made) >= UNUSED);
        }
    }
}

/// Where a snapshot is asked for.
#[derive(Clone, Copy, PartialEq)]
pub struct Source {
    pub address: SocketAddr,
    /// It claims the id of a member that this node knows, and is not the trusted copy of that member.
    pub is_suspect: bool,
}

struct Transfer {
    source: Source,
    with_marks: bool,
    /// The length and the checksum that its pieces name, and as much of it as has come.
    expected: (u32, u32),
    content: Vec<u8>,
    ask_at: Time,
    tries: u32,
}

/// Fetches one snapshot at a time.
#[derive(Default)]
pub struct Fetcher {
    transfer: Option<Transfer>,
    /// The sources that have lately failed, and until when they make way for others.
    shunned: VecDeque<(SocketAddr, Time)>,
}

impl Fetcher {
    pub fn deadline(&self) -> Time {
        self.transfer.as_ref().map_or(Time::NEVER, |it| it.ask_at)
    }

    /// Does nothing while another transfer is under way.
    pub fn begin(&mut self, now: Time, source: Source, with_marks: bool) {
        self.shunned.retain(|(_, until)| now < *until);
        if self.shunned.iter().any(|(it, _)| *it == source.address) {
            return;
        }
        self.transfer.get_or_insert(Transfer {
            source,
            with_marks,
            expected: (0, 0),
            content: Vec::new(),
            ask_at: now,
            tries: 0,
        });
    }

    pub fn shun(&mut self, now: Time, source: Source) {
        self.shunned.truncate(MAX_SHUNNED);
        self.shunned.push_front((source.address, now + SHUN));
    }

    /// Begins afresh, for a new membership.
    pub fn cancel(&mut self) {
        *self = Self::default();
    }

    pub fn poll(&mut self, now: Time, cluster: Option<ClusterId>, post: &mut Post) {
        if let Some(failed) = self
            .transfer
            .take_if(|it| it.ask_at <= now && it.tries >= MAX_TRIES)
        {
            self.shun(now, failed.source);
        }
        if let Some(transfer) = self.transfer.as_mut().filter(|it| it.ask_at <= now) {
            let request = Control::WantSnapshot {
                cluster,
                with_marks: transfer.with_marks,
                crc: transfer.expected.1,
                offset: transfer.content.len() as u32,
            };
            post.send_to(Dest::Address(transfer.source.address), &request);
            transfer.ask_at = now + backoff(FETCH_TIMEOUT, transfer.tries, &mut post.rng);
            transfer.tries += 1;
        }
    }

    /// Gives the snapshot, its source, and whether marks were asked for, if this piece completes it.
    pub fn handle_piece(
        &mut self,
        now: Time,
        from: SocketAddr,
        (len, crc): (u32, u32),
        offset: u32,
        bytes: &[u8],
    ) -> Option<(Snapshot, Source, bool)> {
        let transfer = self
            .transfer
            .as_mut()
            .filter(|it| it.source.address == from && len <= MAX_BYTES)?;
        if offset == 0 && std::mem::replace(&mut transfer.expected, (len, crc)) != (len, crc) {
            transfer.content.clear();
        }
        if transfer.expected != (len, crc) || offset as usize != transfer.content.len() {
            return None;
        }
        transfer.content.extend_from_slice(bytes);
        // The rest of the burst is right behind this piece.
        (transfer.tries, transfer.ask_at) = (0, now + ms(1));
        let done = self
            .transfer
            .take_if(|it| it.content.len() >= len as usize)?;
        let snapshot: Snapshot = wire::take(&mut &done.content[..]).ok()?;
        (checksum(&[&done.content]) == crc && snapshot.is_sound()).then_some((
            snapshot,
            done.source,
            done.with_marks,
        ))
    }
}
