//! Carries out the ordering core's duties, in their order: opening and closing replicas, and sweeps.
//!
//! An opening or a sweep waits until every earlier closing has ended, and until an earlier sweep has
//! moved its directories aside. So no directory is deleted or opened again under a write in flight, and
//! no sweep takes the files of a replica that was opened after it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::context::{Context, PortIndex};
use super::disk::RingDisk;
use super::mail::{Alarm, Mailbox, NewReplica, ToLogs, ToOrdering};
use super::{directory, sweep};
use crate::protocol::{Assignment, Duty, Ordering, Replica, Time};
use crate::wire::LogId;

/// A sweep that has failed is repeated after this long.
const SWEEP_RETRY: Duration = Duration::from_secs(60);

enum Step {
    /// With its core and its parts, unless the node has no addresses to run a replica at.
    Open(LogId, String, Option<(usize, Box<NewReplica>)>),
    Close(LogId),
    Sweep,
}

pub struct Dispatcher {
    context: Arc<Context>,
    cores: Vec<Mailbox<ToLogs>>,
    /// The ordering core's.
    mailbox: Mailbox<ToOrdering>,
    waker: Waker,
    steps: VecDeque<Step>,
    /// The name of each open log's directory, and its core.
    open: BTreeMap<LogId, (String, Option<usize>)>,
    closings: usize,
    is_sweeping: bool,
    sweep_again: Time,
}

impl Dispatcher {
    pub fn new(
        context: Arc<Context>,
        cores: Vec<Mailbox<ToLogs>>,
        mailbox: Mailbox<ToOrdering>,
        waker: Waker,
    ) -> Self {
        Self {
            context,
            cores,
            mailbox,
            waker,
            steps: VecDeque::new(),
            open: BTreeMap::new(),
            closings: 0,
            is_sweeping: false,
            sweep_again: Time::NEVER,
        }
    }

    /// Sends to every core that runs replicas.
    pub fn tell_all(&self, mail: impl Fn() -> ToLogs) {
        self.cores.iter().for_each(|core| core.send(mail()));
    }

    pub fn note_closed(&mut self) {
        self.closings -= 1;
    }

    pub fn note_swept(&mut self, is_complete: bool, now: Time) {
        self.is_sweeping = false;
        self.sweep_again = match is_complete {
            true => Time::NEVER,
            false => now + SWEEP_RETRY,
        };
    }

    /// Takes the ordering core's duties and answers, and does what need not wait.
    pub fn poll(&mut self, ordering: &mut Ordering, now: Time) {
        while let Some((nonce, outlook)) = ordering.pop_outlook() {
            if let Some(core) = nonce.checked_rem(self.cores.len() as u64) {
                self.cores[core as usize].send(ToLogs::Outlook(nonce, outlook));
            }
        }
        while let Some(duty) = ordering.pop_duty() {
            self.steps.push_back(match duty {
                Duty::Open(assignment) => self.link(*assignment, ordering),
                Duty::Close(log) => Step::Close(log),
                Duty::Sweep => Step::Sweep,
            });
        }
        if now >= self.sweep_again {
            self.sweep_again = Time::NEVER;
            self.steps.push_back(Step::Sweep);
        }
        while let Some(step) = self.steps.pop_front() {
            if !matches!(step, Step::Close(_)) && (self.closings > 0 || self.is_sweeping) {
                return self.steps.push_front(step);
            }
            self.take(step);
        }
    }

    fn link(&self, assignment: Assignment, ordering: &mut Ordering) -> Step {
        let (log, spec) = (assignment.log, &assignment.placement.spec);
        let name = directory::log_name(log, spec);
        if self.cores.is_empty() {
            // The status tells the operator. The log's files, if it has any, stay.
            drop(ordering.link(log, Waker::noop(), &self.waker));
            return Step::Open(log, name, None);
        }
        let core = PortIndex::of(log, spec).core(self.cores.len());
        let alarm = Alarm::new(log, self.cores[core].clone());
        let replica = NewReplica {
            link: ordering.link(log, &alarm.clone().into(), &self.waker),
            assignment,
            alarm,
        };
        Step::Open(log, name, Some((core, Box::new(replica))))
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Open(log, name, replica) => {
                let core = replica.as_ref().map(|(core, _)| *core);
                self.open.insert(log, (name, core));
                if let Some((core, replica)) = replica {
                    self.cores[core].send(ToLogs::Open(replica));
                }
            }
            Step::Close(log) => {
                if let Some((_, Some(core))) = self.open.remove(&log) {
                    self.closings += 1;
                    self.cores[core].send(ToLogs::Close(log));
                }
            }
            Step::Sweep => self.sweep(),
        }
    }

    fn sweep(&mut self) {
        self.is_sweeping = true;
        let keep = self.open.values().map(|(name, _)| name.clone()).collect();
        let (context, mailbox) = (self.context.clone(), self.mailbox.clone());
        self.context.helpers.run(move || {
            let logs = directory::logs(&context.dir);
            let first = &context.setup.cluster.first;
            let moved = sweep::move_aside(&logs, &keep, first, |place, log| {
                let mut disk = RingDisk::new(place, context.helpers.clone(), Waker::noop().clone());
                Replica::is_worth_keeping(&mut disk, context.setup.owner(Some(log)))
                    .map_err(io::Error::other)
            });
            let is_complete = moved.is_ok();
            mailbox.send(ToOrdering::Swept { is_complete });
            if let Err(error) = moved.and(sweep::delete_moved(&logs)) {
                tracing::warn!(
                    "cannot delete the logs in {} that this node no longer holds: {error}",
                    logs.display()
                );
            }
        });
    }
}
