//! Moving a cluster to the newest format. One node does the work for as long as it is asked to.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use bytes::BytesMut;

use crate::Config;
use crate::config::NodeConfig;
use crate::wire::NodeId;
use crate::wire::client::{Frame, Refusal, ToClient, ToNode, UpgradeState};

/// How long a node gets to accept a connection, or to answer.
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
pub fn run(config: &Config, timeout: Duration) -> Result<(), UpgradeError> {
    let names = |nodes: &[NodeId]| {
        let known = nodes
            .iter()
            .filter_map(|id| config.nodes().get(usize::from(id.0)));
        Vec::from_iter(known.map(|node| node.name.clone()))
    };
    let (mut last, mut changed_at) = (None, Instant::now());
    let mut connection = None;
    loop {
        let state = ask(config, &mut connection);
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
fn ask(config: &Config, connection: &mut Option<Connection>) -> UpgradeState {
    if let Some(Ok(Some(state))) = connection.as_mut().map(Connection::ask) {
        return state;
    }
    let mut unfit = UpgradeState::default();
    let nodes = (0..).map(NodeId).zip(config.nodes());
    for (id, node) in nodes.filter(|(_, node)| node.is_disseminator()) {
        *connection = Connection::open(config, node).ok();
        match connection.as_mut().map(Connection::ask) {
            Some(Ok(Some(state))) => return state,
            Some(Ok(None)) => unfit.unable.push(id),
            _ => unfit.silent.push(id),
        }
    }
    *connection = None;
    unfit
}

struct Connection {
    stream: TcpStream,
    input: BytesMut,
}

impl Connection {
    /// Connects to a disseminator's first log.
    fn open(config: &Config, node: &NodeConfig) -> io::Result<Self> {
        let address = node.client.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let address = address.resolve().map_err(io::Error::other)?;
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        let input = BytesMut::new();
        let mut this = Self { stream, input };
        let (cluster, log) = (config.cluster().into(), config.logs()[0].name.clone());
        this.send(ToNode::Hello { cluster, log })?;
        Ok(this)
    }

    /// None if the node does not understand the question.
    fn ask(&mut self) -> io::Result<Option<UpgradeState>> {
        self.send(ToNode::Upgrade)?;
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            match ToClient::decode(&mut self.input).map_err(io::Error::other)? {
                Some(ToClient::Upgrade(state)) => return Ok(Some(*state)),
                Some(ToClient::Refused {
                    cause: Refusal::Malformed,
                    ..
                }) => return Ok(None),
                Some(ToClient::Refused { .. }) => break,
                Some(_) => {}
                None => {
                    let mut bytes = [0; 1024];
                    match self.stream.read(&mut bytes)? {
                        0 => break,
                        count => self.input.extend_from_slice(&bytes[..count]),
                    }
                }
            }
        }
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    fn send(&mut self, message: ToNode) -> io::Result<()> {
        let mut frame = BytesMut::new();
        message.encode(&mut frame);
        self.stream.write_all(&frame)
    }
}
