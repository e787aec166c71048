//! Keeps a client's directory fresh, with one connection for all of its logs.
//!
//! The watcher always has a question open, which a node answers as soon as the membership changes.
//! So even an idle client hears of the new nodes before the old ones are gone. A node that is cut off
//! would say "no change" for ever, so the watcher moves to another every few seconds, and sooner when
//! a handle has lost its node and no news explains why.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::channel::{Endpoint, Handle, Service, Wakers};
use super::directory::Directory;
use super::driver::Driver;
use super::route::{Action, Machine, Miss};
use crate::wire::WireError;
use crate::wire::client::{Refusal, ToClient, ToNode};

/// How long a node gets to answer. It needs a quarter of a second if nothing changes.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long the watcher stays with one node.
const STAY: Duration = Duration::from_secs(3);
/// How long the current node gets to bring the news after a handle has lost its connection.
const NEWS_DELAY: Duration = Duration::from_millis(20);
/// How long a node that failed is passed over, while another works.
const AVOID: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Nodes of the first release count each question as malformed, so they are seldom asked.
const PAUSE_FOR_OLD_NODES: Duration = Duration::from_secs(5);
/// Each denial costs a node a handshake and a log line, and is seldom taken back.
const PAUSE_WHEN_DENIED: Duration = Duration::from_secs(5);

/// A running watcher. It ends when this is dropped.
pub struct Watch {
    pub directory: Arc<Directory>,
    is_doubted: Arc<AtomicBool>,
    watcher: Handle<Watcher>,
}

impl Watch {
    pub fn start(driver: &Driver, directory: Arc<Directory>) -> Self {
        let is_doubted = Arc::new(AtomicBool::new(false));
        let watcher = Watcher {
            directory: directory.clone(),
            is_doubted: is_doubted.clone(),
            visit: None,
            untried: VecDeque::new(),
            failed: Vec::new(),
            actions: VecDeque::new(),
            connect_at: Duration::ZERO,
            pause: FIRST_PAUSE,
            has_met_old_node: false,
        };
        let watcher = Handle::new(driver, directory.dialer(), watcher);
        watcher.wake();
        Self {
            directory,
            is_doubted,
            watcher,
        }
    }

    /// Tells the watcher that the directory may be out of date. This takes no lock.
    pub fn doubt(&self) {
        if !self.is_doubted.swap(true, Ordering::AcqRel) {
            self.watcher.wake();
        }
    }
}

/// The stay with one node.
struct Visit {
    endpoint: Endpoint,
    /// When the open question was asked.
    asked_at: Option<Duration>,
    has_answered: bool,
    leave_at: Duration,
    /// The version of the directory, and when to leave if it is still that.
    doubt: Option<(u64, Duration)>,
}

impl Visit {
    /// A node is not left before its first answer, or a distant one would never get to give it.
    fn ends_at(&self) -> Option<Duration> {
        let doubt = self.doubt.map_or(Duration::MAX, |(_, at)| at);
        self.has_answered.then_some(self.leave_at.min(doubt))
    }
}

struct Watcher {
    directory: Arc<Directory>,
    is_doubted: Arc<AtomicBool>,
    visit: Option<Visit>,
    /// The rest of a round of all contacts.
    untried: VecDeque<Endpoint>,
    /// The nodes that have failed, and when.
    failed: Vec<(Endpoint, Duration)>,
    actions: VecDeque<Action>,
    connect_at: Duration,
    pause: Duration,
    /// Whether a node in this round has not understood the question.
    has_met_old_node: bool,
}

impl Watcher {
    fn visit(&mut self, now: Duration, endpoint: Endpoint) {
        self.actions.push_back(Action::Connect(0));
        self.visit = Some(Visit {
            endpoint,
            asked_at: None,
            has_answered: false,
            leave_at: now + STAY,
            doubt: None,
        });
    }

    fn visit_next(&mut self, now: Duration) {
        if self.untried.is_empty() {
            self.untried = self.directory.contacts().into();
        }
        match self.untried.pop_front() {
            Some(endpoint) => self.visit(now, endpoint),
            None => self.connect_at = now + LONGEST_PAUSE,
        }
    }

    /// Leaves a node that works, if there is another. An embedded node is left only in doubt.
    fn move_on(&mut self, now: Duration) {
        self.failed.retain(|(_, at)| now < *at + AVOID);
        let Some(visit) = &mut self.visit else { return };
        let is_doubted = visit.doubt.take().is_some();
        visit.leave_at = now + STAY;
        let own = self.directory.own_endpoint().filter(|_| !is_doubted);
        let others = self.directory.members().into_iter();
        let mut choices = (own.into_iter()).chain(others.filter(|it| *it != visit.endpoint));
        let next = choices.find(|it| self.failed.iter().all(|(failed, _)| failed != it));
        if let Some(next) = next.filter(|next| *next != visit.endpoint) {
            self.actions.push_back(Action::Disconnect);
            self.visit(now, next);
        }
    }

    fn fail(&mut self, now: Duration, miss: &Miss) {
        let Some(visit) = self.visit.take() else {
            return;
        };
        self.actions.push_back(Action::Disconnect);
        self.failed.retain(|(failed, _)| *failed != visit.endpoint);
        self.has_met_old_node |= *miss == Miss::Refused(Refusal::Malformed);
        if visit.has_answered {
            self.untried = self.directory.contacts().into();
            self.untried.retain(|other| *other != visit.endpoint);
        }
        self.failed.push((visit.endpoint, now));
        if !self.untried.is_empty() {
            return;
        }
        self.connect_at = now + self.pause;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        if miss.is_denial() {
            (self.connect_at, self.pause) = (now + PAUSE_WHEN_DENIED, LONGEST_PAUSE);
        }
        if std::mem::take(&mut self.has_met_old_node) && self.directory.number().is_none() {
            self.directory.learn_that_nodes_are_old();
            (self.connect_at, self.pause) = (now + PAUSE_FOR_OLD_NODES, LONGEST_PAUSE);
        }
    }

    fn weigh_doubt(&mut self, now: Duration) {
        let (is_doubted, version) = (
            self.is_doubted.swap(false, Ordering::AcqRel),
            self.directory.version(),
        );
        match &mut self.visit {
            Some(visit) => {
                visit.doubt.take_if(|(doubted, _)| *doubted != version);
                visit.doubt = visit
                    .doubt
                    .or(is_doubted.then_some((version, now + NEWS_DELAY)));
            }
            None if is_doubted => self.connect_at = self.connect_at.min(now + self.pause / 4),
            None => {}
        }
    }
}

impl Machine for Watcher {
    fn poll(&mut self, now: Duration) -> Option<Action> {
        if let Some(action) = self.actions.pop_front() {
            return Some(action);
        }
        self.weigh_doubt(now);
        match &self.visit {
            Some(visit) if visit.asked_at.is_some_and(|at| now >= at + PATIENCE) => {
                self.fail(now, &Miss::Silent);
            }
            Some(visit) if visit.ends_at().is_some_and(|at| now >= at) => self.move_on(now),
            None if now >= self.connect_at => self.visit_next(now),
            _ => {}
        }
        self.actions.pop_front().or_else(|| {
            let visit = self.visit.as_mut().filter(|it| it.asked_at.is_none())?;
            visit.asked_at = Some(now);
            let after = self.directory.number();
            Some(Action::Send(ToNode::Members { after }))
        })
    }

    fn handle_message(&mut self, now: Duration, message: ToClient) {
        let Some(visit) = &mut self.visit else { return };
        let learned = match message {
            ToClient::Members(body) => self.directory.learn(&visit.endpoint, &body),
            ToClient::Refused { cause, .. } => Err(cause.into()),
            _ => Err(Miss::Garbled(WireError::Malformed)),
        };
        match learned {
            Ok(()) => {
                (visit.asked_at, visit.has_answered) = (None, true);
                (self.pause, self.has_met_old_node) = (FIRST_PAUSE, false);
                self.untried.clear();
            }
            Err(miss) => self.fail(now, &miss),
        }
    }

    fn handle_disconnect(&mut self, now: Duration, miss: Miss) {
        self.fail(now, &miss);
    }

    fn handle_transfer(&mut self, now: Duration) {
        if let Some(visit) = &mut self.visit {
            visit.asked_at = visit.asked_at.map(|_| now);
        }
    }

    fn deadline(&self) -> Option<Duration> {
        let Some(visit) = &self.visit else {
            return Some(self.connect_at);
        };
        let overdue_at = visit.asked_at.map(|at| at + PATIENCE);
        overdue_at.into_iter().chain(visit.ends_at()).min()
    }
}

impl Service for Watcher {
    type Machine = Self;

    fn machine(&mut self) -> &mut Self {
        self
    }

    fn endpoint(&self, _: usize) -> &Endpoint {
        let visit = self.visit.as_ref();
        &visit.expect("only a visit connects").endpoint
    }

    fn settle(&mut self, _: &mut Wakers) {}

    fn is_owed(&self) -> bool {
        false
    }
}
