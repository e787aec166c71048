//! Finds the peers' addresses. Names are looked up on a thread of their own, again and again, so
//! that neither a start nor a core ever waits for DNS. A cluster without names has no such thread.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::disk::Helpers;
use crate::config::Address;

/// The pause between rounds while some name is unknown, and once all are known.
const RETRY: Duration = Duration::from_secs(1);
const REFRESH: Duration = Duration::from_secs(30);

/// The names that are wanted, and where they lead. Its lock is never held during a look-up.
#[derive(Default)]
struct Names {
    /// By host, with one of its addresses.
    hosts: Mutex<HashMap<String, (Address, Option<IpAddr>)>>,
    /// How often a name was found to lead somewhere new.
    findings: AtomicU64,
}

/// The thread ends when the last clone of this is dropped.
#[derive(Clone)]
pub struct Resolver {
    names: Arc<Names>,
    helpers: Helpers,
    /// Asks the thread for a round, once there is a thread.
    prompt: Arc<Mutex<Option<Sender<()>>>>,
}

impl Resolver {
    pub fn new(helpers: Helpers) -> Self {
        Self {
            names: Arc::default(),
            helpers,
            prompt: Arc::default(),
        }
    }

    /// Keeps the names in these addresses resolved from now on, and no others.
    pub fn want<'a>(&self, addresses: impl Iterator<Item = &'a Address>) {
        let mut hosts = lock(&self.names.hosts);
        let (known, mut has_new) = (std::mem::take(&mut *hosts), false);
        for address in addresses.filter(|address| literal(address).is_none()) {
            let earlier = known.get(&address.host());
            has_new |= earlier.is_none();
            let ip = earlier.and_then(|(_, ip)| *ip);
            hosts.insert(address.host(), (address.clone(), ip));
        }
        drop(hosts);
        if has_new {
            self.prompt();
        }
    }

    /// Where an address leads, as far as is known.
    pub fn find(&self, address: &Address) -> Option<SocketAddr> {
        literal(address).or_else(|| {
            let (_, ip) = *lock(&self.names.hosts).get(&address.host())?;
            Some(SocketAddr::new(ip?, address.port()))
        })
    }

    /// A number that changes whenever [`Resolver::find`] has a new answer.
    pub fn findings(&self) -> u64 {
        self.names.findings.load(Ordering::Acquire)
    }

    fn prompt(&self) {
        let mut prompt = lock(&self.prompt);
        if prompt.as_ref().is_some_and(|it| it.send(()).is_ok()) {
            return;
        }
        let ((sender, prompts), names) = (mpsc::channel(), self.names.clone());
        *prompt = Some(sender);
        // A core starts no thread, and a new one would be pinned to the core's CPU.
        self.helpers.run(move || {
            let thread = std::thread::Builder::new().name("htp-resolver".into());
            if let Err(error) = thread.spawn(move || names.keep_resolved(&prompts)) {
                tracing::warn!("cannot start a thread to look up the peers' names: {error}");
            }
        });
    }
}

impl Names {
    fn keep_resolved(&self, prompts: &Receiver<()>) {
        let mut told = HashSet::new();
        while prompts.recv_timeout(self.round(&mut told)) != Err(RecvTimeoutError::Disconnected) {}
    }

    /// Looks every name up, and returns how long to pause. `told` has the failures that were logged.
    fn round(&self, told: &mut HashSet<String>) -> Duration {
        let addresses = Vec::from_iter(lock(&self.hosts).values().map(|(it, _)| it.clone()));
        for address in addresses {
            match address.resolve() {
                Ok(found) => {
                    if let Some((_, ip)) = lock(&self.hosts).get_mut(&address.host())
                        && ip.replace(found.ip()) != Some(found.ip())
                    {
                        self.findings.fetch_add(1, Ordering::Release);
                    }
                }
                Err(error) if told.insert(error.to_string()) => {
                    tracing::warn!("{error}; the node goes on, and keeps trying");
                }
                Err(_) => {}
            }
        }
        match lock(&self.hosts).values().all(|(_, ip)| ip.is_some()) {
            true => REFRESH,
            false => RETRY,
        }
    }
}

fn literal(address: &Address) -> Option<SocketAddr> {
    address.to_string().parse().ok()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
