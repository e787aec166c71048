//! Moving a cluster to the newest format. One node does the work for as long as it is asked to.

use std::time::{Duration, Instant};

use super::directory::{Directory, View};
use super::line::Connection;
use super::route::Miss;
use crate::wire::client::{Refusal, ToClient, ToNode, UpgradeState};
use crate::wire::{LogId, NodeId};

/// How long a node gets to answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long the members get to answer before those that are silent are named.
const ROLL_CALL: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

/// Why a cluster was not upgraded. It works on as it is, and the upgrade can be tried again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UpgradeError {
    /// Some members do not show that they have the newest format.
    #[error("{}", describe_unready(older, silent))]
    #[non_exhaustive]
    NotReady {
        /// The members that run an older release.
        older: Vec<String>,
        /// The members that do not answer.
        silent: Vec<String>,
    },
    /// The switch has begun, and has made no progress within the timeout.
    #[error(
        "the upgrade has begun, but {} did not finish it in time; see `htp status`, and run the \
         upgrade again",
        pending.join(", ")
    )]
    #[non_exhaustive]
    Unfinished {
        /// The members that have not switched.
        pending: Vec<String>,
    },
    /// The client's credential does not allow an upgrade, or the cluster does not accept it.
    #[error("denied: {cause}")]
    #[non_exhaustive]
    Denied {
        /// What is lacking, and the way out.
        cause: String,
    },
}

fn describe_unready(older: &[String], silent: &[String]) -> String {
    let groups = [
        (older, "an older release runs on"),
        (silent, "no answer comes from"),
    ];
    let groups = groups.iter().filter(|(names, _)| !names.is_empty());
    let causes =
        Vec::from_iter(groups.map(|(names, cause)| format!("{cause} {}", names.join(", "))));
    format!(
        "the cluster is not ready for the newest format: {}; start every node with this release, \
         one at a time, and try again",
        causes.join(", and ")
    )
}

/// See [`Client::upgrade`](super::Client::upgrade).
pub fn run(directory: &Directory, timeout: Duration) -> Result<(), UpgradeError> {
    let view = directory.view();
    // Only a cluster at format 2 can have changed.
    if view.membership.number() > 0 {
        return Ok(());
    }
    let names = |nodes: &[NodeId]| {
        let known = nodes.iter().copied().filter(|id| view.membership.has(*id));
        view.membership.names(known)
    };
    let (mut last, mut changed_at) = (None, Instant::now());
    let mut connection = None;
    loop {
        let state = ask_any(directory, &view, &mut connection)?;
        if last.as_ref() != Some(&state) {
            (last, changed_at) = (Some(state.clone()), Instant::now());
        }
        let waited = changed_at.elapsed();
        if state == UpgradeState::default() {
            return Ok(());
        }
        let is_roll_call_over = state.silent.is_empty() || waited >= ROLL_CALL.min(timeout);
        if is_roll_call_over && !(state.unable.is_empty() && state.silent.is_empty()) {
            let (older, silent) = (names(&state.unable), names(&state.silent));
            return Err(UpgradeError::NotReady { older, silent });
        } else if waited >= timeout {
            let pending = names(&state.pending);
            return Err(UpgradeError::Unfinished { pending });
        }
        std::thread::sleep(PAUSE);
    }
}

/// Asks the node that answered last, or else each in turn. If none can do the work, tells why not.
fn ask_any(
    directory: &Directory,
    view: &View,
    connection: &mut Option<Connection>,
) -> Result<UpgradeState, UpgradeError> {
    if let Some(Ok(state)) = connection.as_mut().map(ask) {
        return Ok(state);
    }
    *connection = None;
    let mut unfit = UpgradeState::default();
    let Some(first_log) = view.membership.log(LogId(0)) else {
        return Ok(unfit);
    };
    for &node in first_log.voters.ids() {
        let attempt = || {
            let endpoint = directory.endpoint(view.membership.member(node), 0);
            let mut opened = Connection::open(&endpoint.ok_or(Miss::Silent)?, directory.dialer())?;
            let (cluster, log) = (view.cluster.clone(), first_log.name.clone());
            opened.send(ToNode::Hello { cluster, log })?;
            Ok((ask(&mut opened)?, opened))
        };
        match attempt() {
            Ok((state, opened)) => {
                *connection = Some(opened);
                return Ok(state);
            }
            Err(Miss::Refused(Refusal::Denied(denial))) => {
                let cause = denial.explain(None);
                return Err(UpgradeError::Denied { cause });
            }
            Err(Miss::Refused(Refusal::Malformed)) => unfit.unable.push(node),
            Err(_) => unfit.silent.push(node),
        }
    }
    Ok(unfit)
}

fn ask(connection: &mut Connection) -> Result<UpgradeState, Miss> {
    connection.send(ToNode::Upgrade)?;
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        match connection.receive() {
            Ok(ToClient::Upgrade(state)) => return Ok(*state),
            Ok(_) | Err(Miss::Silent) => {}
            Err(miss) => return Err(miss),
        }
    }
    Err(Miss::Silent)
}
