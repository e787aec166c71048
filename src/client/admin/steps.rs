//! Carries out steps: proposes each change until it shows in the membership, and sits out each wait.
//!
//! Each step is worked out from the latest membership, and proposed for that one alone. So a lost
//! answer needs no care: the next look at the membership shows whether the step is still to be made.

use std::mem::discriminant;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::{Admin, AdminError, Progress};
use crate::client::directory::{Source, View};
use crate::client::line::{Line, Misses, deadline_after};
use crate::membership::Membership;
use crate::membership::plan::{Conditions, Obstacle, Step};
use crate::wire::admin::{Outlook, Proposal};

/// How long nodes may be down before a change that needs them is refused. A leader that has just been
/// elected has not heard every node yet.
const DOWN_GRACE: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(20);

/// Why there is no next step.
pub(super) enum Halt {
    /// It may pass, if it is about nodes that are down.
    Obstacle(Obstacle),
    Error(AdminError),
}

impl From<Obstacle> for Halt {
    fn from(obstacle: Obstacle) -> Self {
        Self::Obstacle(obstacle)
    }
}

impl From<AdminError> for Halt {
    fn from(error: AdminError) -> Self {
        Self::Error(error)
    }
}

impl Admin {
    /// Repeats a question until it is answered.
    pub(super) fn ask<T>(
        &mut self,
        deadline: Instant,
        question: impl FnMut(&mut Line, Instant) -> Result<T, Misses>,
    ) -> Result<T, AdminError> {
        let answer = self.line.insist(deadline, question);
        answer.map_err(|misses| AdminError::unanswered(&misses, self.timeout))
    }

    pub(super) fn view(&self) -> Arc<View> {
        self.watch.directory.view()
    }

    /// Whether the cluster is at format 2. It never goes back, so a yes needs no question.
    pub(super) fn is_changeable(&mut self) -> Result<bool, AdminError> {
        if !self.view().is_changeable() {
            self.ask(deadline_after(self.timeout), Line::glance)?;
        }
        Ok(self.view().is_changeable())
    }

    /// Takes the steps that `next` gives, until it gives none.
    pub(super) fn carry_out(
        &mut self,
        mut next: impl FnMut(&View, &Conditions) -> Result<Option<Step>, Halt>,
        mut report: impl FnMut(Progress<'_>),
    ) -> Result<(), AdminError> {
        if !self.is_changeable()? {
            return Err(AdminError::NeedsUpgrade);
        }
        let mut deadline = deadline_after(self.timeout);
        let mut last: Option<(Step, Outlook)> = None;
        let mut obstructed_since = None;
        loop {
            let outlook = self.ask(deadline, |line, deadline| line.consult(None, deadline))?;
            let view = self.view();
            let (now, conditions) = (&view.membership, conditions(&view, &outlook));
            let vetted = next(&view, &conditions).and_then(|step| {
                if let Some(Step::Change(change)) = &step {
                    conditions.vet(now, change)?;
                }
                Ok(step)
            });
            let step = match vetted {
                Ok(Some(step)) => step,
                Ok(None) => return Ok(()),
                Err(Halt::Error(error)) => return Err(error),
                Err(Halt::Obstacle(obstacle)) => {
                    let since = *obstructed_since.get_or_insert_with(Instant::now);
                    // Once work has begun, a node that restarts is worth the whole timeout.
                    let is_early = last.is_some() || since.elapsed() < DOWN_GRACE;
                    if !(obstacle.is_about_down_nodes() && is_early && Instant::now() < deadline) {
                        return Err(obstacle.into());
                    }
                    thread::sleep(PAUSE);
                    continue;
                }
            };
            if last
                .as_ref()
                .is_none_or(|(before, _)| is_news(before, &step))
                && let Some(line) = step.describe(now)
            {
                report(Progress::Step(&line));
            }
            if (last.as_ref())
                .is_none_or(|(it, before)| *it != step || has_copied(before, &outlook))
            {
                deadline = deadline_after(self.timeout);
            } else if Instant::now() >= deadline {
                let (waited, cause) = (self.timeout, explain_wait(&step, now, &outlook));
                return Err(AdminError::Timeout { waited, cause });
            }
            match &step {
                Step::Change(change) => {
                    let (number, change) = (now.number(), change.clone());
                    self.propose(&Proposal { number, change }, deadline);
                }
                // That a node is up does not show in the membership, so this wait must be short.
                Step::AwaitNodes(nodes) if nodes.iter().all(|it| now.member(*it).has_arrived()) => {
                    thread::sleep(PAUSE);
                }
                Step::AwaitNodes(_) => self.line.await_change(now.number()),
                Step::AwaitMoves(_) => {
                    report(Progress::Copying {
                        copied_batches: outlook.copied_batches,
                        total_batches: outlook.total_batches,
                    });
                    self.line.await_change(now.number());
                }
            }
            last = Some((step, outlook));
        }
    }

    /// Proposes a change once, and gives it a moment to be decided.
    fn propose(&mut self, proposal: &Proposal, deadline: Instant) {
        match self.line.consult(Some(proposal), deadline) {
            Ok(outlook) if !outlook.is_refused => self.line.await_change(proposal.number),
            _ => thread::sleep(PAUSE),
        }
    }
}

pub(super) fn conditions(view: &View, outlook: &Outlook) -> Conditions {
    let change_bytes = match view.source {
        Source::Node { change_bytes, .. } => change_bytes as usize,
        Source::File | Source::FileOfOldNodes => 0,
    };
    Conditions {
        down: outlook.down.clone(),
        change_bytes,
    }
}

/// A wait for fewer nodes or logs than before is still the same step to an operator.
fn is_news(before: &Step, step: &Step) -> bool {
    match step {
        Step::Change(_) => before != step,
        _ => discriminant(before) != discriminant(step),
    }
}

/// Under load, the newcomers that are up copy all the time. Only a gain on the log is progress.
fn has_copied(before: &Outlook, now: &Outlook) -> bool {
    let left = |it: &Outlook| it.total_batches.saturating_sub(it.copied_batches);
    now.copied_batches > before.copied_batches && left(now) < left(before)
}

fn explain_wait(step: &Step, now: &Membership, outlook: &Outlook) -> String {
    let what = (step.describe(now)).unwrap_or_else(|| "record the change".into());
    let down = now.names(outlook.down.iter().copied().filter(|node| now.has(*node)));
    let down = match down.is_empty() {
        true => String::new(),
        false => format!(" (nothing is heard from {})", down.join(", ")),
    };
    let advice = match step {
        Step::Change(_) => "The cluster has not decided it, but may yet; see `htp status`",
        Step::AwaitNodes(_) => {
            "Run `htp join` and `htp serve` for each, and apply again. To withdraw a node, take it \
             out of the cluster file, and apply that with `--remove`"
        }
        Step::AwaitMoves(_) => {
            "The move goes on by itself; see `htp status`. To withdraw it, apply the earlier \
             cluster file, or use `htp log move` with the old replicas"
        }
    };
    format!("the step was to {what}{down}. {advice}")
}
