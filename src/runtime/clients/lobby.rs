//! The connections of one core that have proven nothing yet, and the limits on what they cost.
//!
//! They take none of the seats of proven clients. When the lobby is full, a newcomer displaces the oldest
//! connection of the host that has the most. Handshakes get a bounded share of the core's time, and
//! the hosts take turns at it. So a crowd mostly delays itself.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::protocol::{ConnId, Time};

const MAX_STRANGERS: usize = 512;
/// Handshakes get one part in this many of the core's time.
const TIME_PARTS: u32 = 4;
/// How far handshakes may run ahead of that share, so that a few clients never wait for it.
const CREDIT: Duration = Duration::from_millis(40);
/// A step that took longer was preempted, and is charged only this.
const LONGEST_STEP: Duration = Duration::from_millis(2);

struct Stranger {
    address: SocketAddr,
    /// While its bytes wait for a step of the handshake, their place in the order of arrival.
    ticket: Option<u64>,
    has_had_step: bool,
}

#[derive(Default)]
pub struct Lobby {
    /// Oldest first, since ids rise.
    strangers: BTreeMap<ConnId, Stranger>,
    /// How many of them each host has.
    crowds: BTreeMap<IpAddr, usize>,
    /// The number of each host's last step. It outlives the connections, or a host could come first
    /// again and again by opening new ones.
    last_steps: BTreeMap<IpAddr, u64>,
    steps: u64,
    /// How many of the strangers have a ticket.
    waiting: usize,
    last_ticket: u64,
    /// When the steps so far will have been paid for by the share.
    paid_at: Time,
}

impl Lobby {
    /// Whether it has as many as it can hold, or as its share of the process's `descriptors`.
    pub fn is_full(&self, descriptors: usize) -> bool {
        self.strangers.len() >= MAX_STRANGERS.min(descriptors)
    }

    pub fn enter(&mut self, id: ConnId, address: SocketAddr) {
        *self.crowds.entry(address.ip()).or_default() += 1;
        let stranger = Stranger {
            address,
            ticket: None,
            has_had_step: false,
        };
        self.strangers.insert(id, stranger);
    }

    /// Does nothing for a connection that is not in the lobby.
    pub fn leave(&mut self, id: ConnId) {
        let Some(stranger) = self.strangers.remove(&id) else {
            return;
        };
        self.waiting -= usize::from(stranger.ticket.is_some());
        let host = stranger.address.ip();
        match self.crowds[&host] - 1 {
            0 => self.crowds.remove(&host),
            rest => self.crowds.insert(host, rest),
        };
    }

    pub fn address(&self, id: ConnId) -> Option<SocketAddr> {
        Some(self.strangers.get(&id)?.address)
    }

    /// The connection to close when room is needed.
    pub fn first_to_go(&self) -> Option<ConnId> {
        let all = self.strangers.iter();
        let found = all.min_by_key(|(_, it)| Reverse(self.crowds[&it.address.ip()]));
        found.map(|(id, _)| *id)
    }

    /// Bytes of a handshake have come.
    pub fn ask_for_step(&mut self, id: ConnId) {
        if let Some(stranger) = self.strangers.get_mut(&id)
            && stranger.ticket.is_none()
        {
            self.last_ticket += 1;
            self.waiting += 1;
            stranger.ticket = Some(self.last_ticket);
        }
    }

    /// When [`Lobby::next_step`] will give a connection.
    pub fn deadline(&self) -> Time {
        match self.waiting {
            0 => Time::NEVER,
            _ => Time(self.paid_at.0.saturating_sub(CREDIT.as_nanos() as u64)),
        }
    }

    /// The connection whose handshake may take a step now. Of one host, a handshake that has begun
    /// goes first, and then the latest: under overload the clients of the earliest have given up.
    pub fn next_step(&mut self, now: Time) -> Option<ConnId> {
        if now < self.deadline() {
            return None;
        }
        let waiting = (self.strangers.iter_mut()).filter(|(_, it)| it.ticket.is_some());
        let (id, stranger) = waiting.max_by_key(|(_, it)| {
            let host = it.address.ip();
            let turn = Reverse((self.last_steps.get(&host), self.crowds[&host]));
            (turn, it.has_had_step, it.ticket)
        })?;
        self.steps += 1;
        self.last_steps.insert(stranger.address.ip(), self.steps);
        if self.last_steps.len() > 2 * MAX_STRANGERS {
            (self.last_steps).retain(|_, step| self.steps - *step < MAX_STRANGERS as u64);
        }
        (stranger.ticket, stranger.has_had_step) = (None, true);
        self.waiting -= 1;
        Some(*id)
    }

    /// A step that began at `now` has taken this long.
    pub fn charge(&mut self, now: Time, spent: Duration) {
        self.paid_at = self.paid_at.max(now) + spent.min(LONGEST_STEP) * TIME_PARTS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Connection 0 is the only one of its host, and all the others come from one more host.
    fn crowded() -> Lobby {
        let mut lobby = Lobby::default();
        for id in 0..MAX_STRANGERS as u64 {
            let host = [192, 0, 2, u8::from(id > 0)];
            lobby.enter(ConnId(id), (host, 1).into());
            lobby.ask_for_step(ConnId(id));
        }
        lobby
    }

    #[test]
    fn a_crowd_displaces_its_own_oldest_and_waits_behind_other_hosts() {
        let mut lobby = crowded();
        assert!(lobby.is_full(usize::MAX));
        assert_eq!(lobby.first_to_go(), Some(ConnId(1)));
        lobby.leave(ConnId(1));
        assert!(!lobby.is_full(usize::MAX));

        assert_eq!(lobby.next_step(Time(0)), Some(ConnId(0)));
        let latest = ConnId(MAX_STRANGERS as u64 - 1);
        assert_eq!(lobby.next_step(Time(0)), Some(latest));
        // Its second step goes before the first step of a later connection.
        lobby.ask_for_step(latest);
        lobby.enter(ConnId(1000), ([192, 0, 2, 1], 1).into());
        lobby.ask_for_step(ConnId(1000));
        assert_eq!(lobby.next_step(Time(0)), Some(latest));
    }

    #[test]
    fn a_host_that_keeps_connecting_anew_gets_only_its_turn() {
        let mut lobby = Lobby::default();
        let arrive = |lobby: &mut Lobby, id, host| {
            lobby.enter(ConnId(id), ([192, 0, 2, host], 1).into());
            lobby.ask_for_step(ConnId(id));
        };
        (0..2).for_each(|id| arrive(&mut lobby, id, 1));
        let mut served = Vec::new();
        for id in 10..14 {
            arrive(&mut lobby, id, 2);
            served.extend(lobby.next_step(Time(0)));
            lobby.leave(ConnId(id));
        }
        assert_eq!(served, [10, 1, 12, 0].map(ConnId));
    }

    #[test]
    fn handshakes_take_a_quarter_of_the_time() {
        let (mut lobby, mut now, step) = (crowded(), Time(0), Duration::from_millis(1));
        while lobby.deadline() != Time::NEVER {
            assert!(now >= lobby.deadline() || lobby.next_step(now).is_none());
            now = now.max(lobby.deadline());
            lobby.next_step(now).unwrap();
            lobby.charge(now, step);
            now = now + step;
        }
        let share = (step * MAX_STRANGERS as u32).div_duration_f64(now - Time(0));
        assert!((0.25..0.26).contains(&share), "{share}");
    }
}
