//! Where connections are counted, and whose budget their input buffers come from.
//!
//! Each log has a budget of its own, so the paused connections of a stalled log take no buffer from
//! another's. A budget exists only while it is in use. Statistics are kept by pair of ports.

use std::collections::BTreeMap;

use super::input::Budget;
use crate::protocol::ConnId;
use crate::runtime::context::PortIndex;
use crate::runtime::stats::ClientStats;
use crate::wire::LogId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Account {
    pub ports: PortIndex,
    pub log: LogId,
}

impl Account {
    /// That of a connection which has not named its log yet.
    pub fn of_ports(ports: PortIndex) -> Self {
        let log = ports.founding_log();
        Self { ports, log }
    }
}

#[derive(Default)]
pub struct Accounts {
    /// By pair of ports.
    stats: Vec<ClientStats>,
    budgets: BTreeMap<Account, Budget>,
    logs: usize,
}

impl Accounts {
    /// Budgets that are made from now on are shares among this many logs.
    pub fn share_among(&mut self, logs: usize) {
        self.logs = logs;
    }

    pub fn stats(&mut self, account: Account) -> &mut ClientStats {
        let index = usize::from(account.ports.0);
        if self.stats.len() <= index {
            self.stats.resize_with(index + 1, ClientStats::default);
        }
        &mut self.stats[index]
    }

    pub fn budget(&mut self, account: Account) -> &mut Budget {
        (self.budgets.entry(account)).or_insert_with(|| Budget::new(self.logs.max(1)))
    }

    /// Whether some connection waits for the account's budget.
    pub fn is_short(&self, account: Account) -> bool {
        self.budgets.get(&account).is_some_and(Budget::is_short)
    }

    /// A connection whose turn for a large buffer has come.
    pub fn next_served(&self) -> Option<ConnId> {
        self.budgets.values().find_map(Budget::next_served)
    }

    /// Moves a connection to another account, with the bytes by which its buffer has grown.
    pub fn transfer(&mut self, from: Account, to: Account, grown_bytes: usize) {
        self.stats(from).open -= 1;
        self.stats(to).open += 1;
        if grown_bytes > 0 {
            self.budget(from).disown(grown_bytes);
            self.budget(to).adopt(grown_bytes);
        }
    }

    pub fn forget_expiries(&mut self) {
        (self.stats.iter_mut()).for_each(|stats| stats.soonest_expiry = None);
    }

    pub fn drop_unused_budgets(&mut self) {
        (self.budgets).retain(|_, budget| budget.used() > 0 || budget.is_short());
    }

    pub fn report(&self, ports: PortIndex) -> ClientStats {
        let budgets = self.budgets.iter().filter(|(it, _)| it.ports == ports);
        let stats = self.stats.get(usize::from(ports.0)).copied();
        ClientStats {
            buffer_bytes: budgets.map(|(_, budget)| budget.used() as u64).sum(),
            ..stats.unwrap_or_default()
        }
    }
}
