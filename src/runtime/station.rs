//! What a replica and the ordering core have alike: a state machine with its LAN and its disk.

use std::net::SocketAddr;
use std::sync::Arc;

use super::NodeError;
use super::disk::RingDisk;
use super::lan::Lan;
use super::stats::{Board, ClientStats, Snapshot};
use super::token::{Done, Port, What};
use super::transport::Udp;
use crate::counters::Counters;
use crate::protocol::{
    AddressBook, Fatal, Heard, Ordering, OrderingStatus, Replica, ReplicaStatus, Time, Transmit,
};

/// The part of the protocol's interface that both state machines offer.
pub trait Machine {
    type Status: Clone;

    fn handle_datagram(&mut self, now: Time, source: SocketAddr, bytes: &[u8]) -> Heard;
    fn addresses(&mut self) -> &mut AddressBook;
    fn poll(&mut self, now: Time) -> Result<bool, Fatal>;
    fn pop_transmit(&mut self) -> Option<Transmit>;
    fn counters(&self) -> &Counters;
    fn status(&self, now: Time) -> Self::Status;
}

macro_rules! machine {
    ($machine:ty, $status:ty) => {
        impl Machine for $machine {
            type Status = $status;

            fn handle_datagram(&mut self, now: Time, source: SocketAddr, bytes: &[u8]) -> Heard {
                self.handle_datagram(now, source, bytes)
            }

            fn addresses(&mut self) -> &mut AddressBook {
                self.addresses()
            }

            fn poll(&mut self, now: Time) -> Result<bool, Fatal> {
                self.poll(now)
            }

            fn pop_transmit(&mut self) -> Option<Transmit> {
                self.pop_transmit()
            }

            fn counters(&self) -> &Counters {
                self.counters()
            }

            fn status(&self, now: Time) -> $status {
                self.status(now)
            }
        }
    };
}

machine!(Replica, ReplicaStatus);
machine!(Ordering, OrderingStatus);

pub struct Station<M: Machine> {
    pub machine: M,
    pub lan: Lan<Udp>,
    pub disk: RingDisk,
    pub board: Arc<Board<M::Status>>,
}

impl<M: Machine> Station<M> {
    /// Takes in a completion of the LAN or the disk.
    pub fn complete(&mut self, what: What, done: Done, port: &mut Port<'_>, now: Time) {
        match (what, done) {
            (What::Datagrams, done) => self.lan.complete(done, &mut self.machine, port, now),
            (What::Lane(lane), Done::Written(parts, result)) => {
                self.disk.written(lane, parts, result, now);
            }
            (What::PageIn(ticket), Done::PagedIn(result)) => {
                self.disk.paged_in(ticket, result, now)
            }
            _ => unreachable!("{what:?} has no such completion"),
        }
    }

    /// Whether there is more to do.
    pub fn poll(&mut self, now: Time) -> Result<bool, NodeError> {
        self.disk.collect(now);
        self.machine
            .poll(now)
            .map_err(|fatal| self.disk.explain(fatal))
    }

    pub fn transmit(&mut self, port: &mut Port<'_>, now: Time) {
        while let Some(transmit) = self.machine.pop_transmit() {
            self.lan.send(transmit, self.machine.addresses(), port, now);
        }
    }

    pub fn tidy(&mut self, port: &mut Port<'_>, now: Time) {
        self.lan.tidy(self.machine.addresses(), port, now);
        self.disk.tidy(now);
    }

    pub fn post(&self, clients: ClientStats, now: Time) {
        self.board.post(Snapshot {
            taken: now,
            status: self.machine.status(now),
            counters: self.machine.counters().clone(),
            damage_found: None,
            lan: self.lan.stats(),
            disk: self.disk.stats(now),
            clients,
        });
    }
}
