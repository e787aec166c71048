//! Watches the interfaces that have the node's addresses, and keeps multicast on them.
//!
//! Unicast needs no help: a socket stays bound while its address is gone, and each send looks its
//! route up. Multicast is tied to an interface's index, so it must be set up again when the address
//! turns up on another. That takes a kernel lock that can be held for long, which is why it is done
//! here and not on a core. The thread sleeps until the kernel announces a change.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::eventfd::{EfdFlags, EventFd};

use super::transport::GroupSockets;
use crate::io::interface::{Changes, Interface, Netlink};

/// The pause before another try, after a look or a join has failed.
const RETRY: Duration = Duration::from_millis(500);
/// Changes come in bursts, and a look lists every address of the host.
const SETTLE: Duration = Duration::from_millis(50);

/// What is wrong with the interface of one of the node's addresses.
#[derive(Clone, Debug)]
pub enum Trouble {
    /// No interface has the address any more.
    Gone,
    Down(Interface),
    /// Its MTU is below the cluster file's.
    SmallMtu(Interface),
    CannotJoin(Interface, String),
}

/// The latest troubles, for any thread to read.
#[derive(Clone, Default)]
pub struct Troubles(Arc<Mutex<Vec<(IpAddr, Trouble)>>>);

impl Troubles {
    pub fn read(&self) -> Vec<(IpAddr, Trouble)> {
        let troubles = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        troubles.clone()
    }

    fn post(&self, troubles: Vec<(IpAddr, Trouble)>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = troubles;
    }
}

/// A LAN's address, and its sockets if it has groups.
type Addition = (IpAddr, Option<GroupSockets>);

/// The sockets that were bound since the last look.
#[derive(Clone, Default)]
pub struct Additions(Arc<Mutex<Vec<Addition>>>);

impl Additions {
    /// Has the address watched, and the sockets kept in their groups.
    pub fn add(&self, ip: IpAddr, sockets: Option<GroupSockets>) {
        let mut added = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // A pair of ports that cannot be bound is tried every second, for any length of time.
        added.retain(|(at, it)| *at != ip || it.as_ref().is_some_and(GroupSockets::is_open));
        added.push((ip, sockets));
    }

    fn take(&self) -> Vec<Addition> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// One of the node's addresses.
#[derive(Default)]
struct Watched {
    sockets: Vec<GroupSockets>,
    /// The interface that it was last seen on. An address can work without any, by a local route.
    index: Option<u32>,
    /// Whether the groups are known to be joined there.
    joined: bool,
}

impl Watched {
    fn follow(&mut self, interface: Option<Interface>, mtu: usize) -> Option<Trouble> {
        let Some(interface) = interface else {
            return self.index.map(|_| Trouble::Gone);
        };
        if !self.joined || self.index != Some(interface.index) {
            // All leave before any joins, so that the kernel reports the groups to the switch anew.
            // A switch forgets them when a link flaps, and may not ask again for minutes.
            if let Some(old) = self.index.replace(interface.index) {
                self.sockets.iter().for_each(|sockets| sockets.leave(old));
            }
            let join = |sockets: &GroupSockets| sockets.join(interface.index);
            let result = self.sockets.iter().try_for_each(join);
            self.joined = result.is_ok();
            if let Err(error) = result {
                return Some(Trouble::CannotJoin(interface, error.to_string()));
            }
        }
        if !interface.running {
            Some(Trouble::Down(interface))
        } else {
            (interface.mtu < mtu).then_some(Trouble::SmallMtu(interface))
        }
    }
}

/// The addresses to watch.
pub struct Interfaces {
    mtu: usize,
    addresses: BTreeMap<IpAddr, Watched>,
    additions: Additions,
    troubles: Troubles,
}

impl Interfaces {
    pub fn new(mtu: u16) -> Self {
        Self {
            mtu: mtu.into(),
            addresses: BTreeMap::new(),
            additions: Additions::default(),
            troubles: Troubles::default(),
        }
    }

    pub fn additions(&self) -> Additions {
        self.additions.clone()
    }

    pub fn troubles(&self) -> Troubles {
        self.troubles.clone()
    }

    /// Starts the thread. Where a sandbox forbids netlink, the node says so and runs without it.
    pub fn start(mut self) -> io::Result<Watcher> {
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let (stopped, netlink) = (stop.clone(), Netlink::subscribe());
        let work = move || {
            if let Err(error) = netlink.and_then(|netlink| self.run(&netlink, &stopped)) {
                self.troubles.post(Vec::new());
                tracing::warn!(
                    "cannot watch the network interfaces: {error}; multicast will need a restart \
                     after one is rebuilt, unless this process is allowed AF_NETLINK sockets"
                );
            }
        };
        let thread = thread::Builder::new().name("htp-interfaces".into());
        let thread = Some(thread.spawn(work)?);
        Ok(Watcher { stop, thread })
    }

    fn run(&mut self, netlink: &Netlink, stop: &EventFd) -> io::Result<()> {
        loop {
            // A look fails if an interface goes meanwhile, or the process is out of descriptors.
            let retry = (!self.look(netlink).unwrap_or(false)).then_some(RETRY);
            let Some(changes) = netlink.wait(stop.as_fd(), retry)? else {
                return Ok(());
            };
            self.note(&changes);
            thread::sleep(SETTLE);
        }
    }

    /// The index alone does not show a flap, or an interface that was made anew with its old index.
    fn note(&mut self, changes: &Changes) {
        for watched in self.addresses.values_mut() {
            watched.joined &= !watched.index.is_some_and(|index| changes.concern(index));
        }
    }

    /// Returns whether nothing is left to try again.
    fn look(&mut self, netlink: &Netlink) -> io::Result<bool> {
        for (ip, sockets) in self.additions.take() {
            let watched = self.addresses.entry(ip).or_default();
            watched.sockets.retain(GroupSockets::is_open);
            watched.sockets.extend(sockets);
        }
        let mut troubles = Vec::new();
        for (ip, watched) in &mut self.addresses {
            let trouble = watched.follow(netlink.interface_of(*ip)?, self.mtu);
            troubles.extend(trouble.map(|trouble| (*ip, trouble)));
        }
        let unjoined = |(_, trouble): &(_, Trouble)| matches!(trouble, Trouble::CannotJoin(..));
        let done = !troubles.iter().any(unjoined);
        self.troubles.post(troubles);
        Ok(done)
    }
}

/// The thread, which ends when this is dropped.
pub struct Watcher {
    stop: Arc<EventFd>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Watcher {
    /// Waits for the thread, which may be holding a socket that a stop promises to close.
    fn drop(&mut self) {
        if let (Ok(_), Some(thread)) = (self.stop.write(1), self.thread.take()) {
            // A panic has been printed, and the node is stopping anyway.
            let _ = thread.join();
        }
    }
}
