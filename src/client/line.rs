//! A blocking connection to whichever node answers, for questions about the membership.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::channel::Endpoint;
use super::directory::Directory;
use super::local::ClientEnd;
use super::route::Miss;
use super::wait::unparker;
use crate::wire::WireError;
use crate::wire::admin::{Outlook, Proposal};
use crate::wire::client::{Frame, Refusal, ToClient, ToNode};

/// How long a node gets to accept a connection, or to answer.
const PATIENCE: Duration = Duration::from_secs(1);
/// The longest that a caller who can do without the membership searches for it.
pub const BRIEF_SEARCH: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(20);
/// How many nodes an error tells about.
const NODES_NAMED: usize = 7;

/// Why no node gave an answer: what each did, in the last round.
#[derive(Debug, Default)]
pub struct Misses(Vec<(Endpoint, Miss)>);

impl Misses {
    /// A node that refused in this way, if all that could be reached did.
    fn unanimous(&self, test: impl Fn(&Refusal) -> bool) -> Option<&(Endpoint, Miss)> {
        let is_reached = |miss: &Miss| !matches!(miss, Miss::Unreachable(_) | Miss::Silent);
        let mut reached = self.0.iter().filter(|(_, miss)| is_reached(miss));
        let first = reached.clone().next();
        first.filter(|_| reached.all(|(_, miss)| matches!(miss, Miss::Refused(it) if test(it))))
    }

    /// A node that runs the first release, if all do.
    pub fn old_node(&self) -> Option<&Endpoint> {
        let old = self.unanimous(|refusal| *refusal == Refusal::Malformed);
        old.map(|(endpoint, _)| endpoint)
    }

    /// Whether all nodes belong to another cluster.
    pub fn are_strangers(&self) -> bool {
        (self.unanimous(|refusal| matches!(refusal, Refusal::OtherCluster(_)))).is_some()
    }

    /// Whether no node that answers is a member: each has yet to join, or has been removed.
    pub fn are_outsiders(&self) -> bool {
        (self.unanimous(|refusal| *refusal == Refusal::Unavailable)).is_some()
    }

    /// Whether a node runs that cannot tell the membership yet.
    pub fn has_starting_node(&self) -> bool {
        (self.0.iter()).any(|(_, miss)| matches!(miss, Miss::Refused(Refusal::Unavailable)))
    }

    /// What the first few nodes did, in words.
    pub fn describe(&self) -> String {
        let seen = self
            .0
            .iter()
            .take(NODES_NAMED)
            .map(|(at, miss)| match miss {
                Miss::Stalled => {
                    format!("{at} hears no leader, which needs a majority of sequencers")
                }
                miss => format!("{at} {miss}"),
            });
        Vec::from_iter(seen).join("; ")
    }
}

/// Stays with one node for as long as that answers. All that it hears goes into the directory.
pub struct Line {
    directory: Arc<Directory>,
    connection: Option<Connection>,
}

impl Line {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self {
            directory,
            connection: None,
        }
    }

    /// Gets the membership of any node, which may be behind. Each is tried once.
    pub fn glance(&mut self, deadline: Instant) -> Result<(), Misses> {
        self.connection = None;
        self.round(deadline, |_, _| Ok(()))
    }

    /// Gets the leader's membership, or without a leader the latest that a node has. Each is tried once.
    pub fn survey(&mut self, deadline: Instant) -> Result<(), Misses> {
        let mut has_heard = false;
        let result = self.round(deadline, |connection, directory| {
            if has_heard {
                // The search for a leader is slow, so the other nodes only tell what they have.
                return Err(Miss::Stalled);
            } else if !directory.view().is_changeable() {
                return connection.members(directory, None);
            }
            let consulted = connection.consult(directory, None).map(drop);
            has_heard = matches!(consulted, Err(Miss::Stalled | Miss::Behind));
            consulted
        });
        result.or_else(|misses| has_heard.then_some(()).ok_or(misses))
    }

    /// Gets the leader's outlook, and a membership that is at least as new. Each node is tried once.
    pub fn consult(
        &mut self,
        proposal: Option<&Proposal>,
        deadline: Instant,
    ) -> Result<Outlook, Misses> {
        self.round(deadline, |connection, directory| {
            connection.consult(directory, proposal)
        })
    }

    /// Waits until the membership has a number above `number`, but for no more than a moment.
    pub fn await_change(&mut self, number: u32) {
        let Some(connection) = &mut self.connection else {
            return thread::sleep(PAUSE);
        };
        if self.directory.number() <= Some(number)
            && connection.members(&self.directory, Some(number)).is_err()
        {
            self.connection = None;
        }
    }

    /// Repeats one of the above until it succeeds, the deadline passes, or waiting cannot help.
    pub fn insist<T>(
        &mut self,
        deadline: Instant,
        mut attempt: impl FnMut(&mut Self, Instant) -> Result<T, Misses>,
    ) -> Result<T, Misses> {
        loop {
            match attempt(self, deadline) {
                Err(misses) if misses.old_node().is_some() || misses.are_strangers() => {
                    return Err(misses);
                }
                Err(_) if Instant::now() + PAUSE < deadline => thread::sleep(PAUSE),
                result => return result,
            }
        }
    }

    /// Does `work` on the open connection, or else on a new one to each contact in turn.
    fn round<T>(
        &mut self,
        deadline: Instant,
        mut work: impl FnMut(&mut Connection, &Directory) -> Result<T, Miss>,
    ) -> Result<T, Misses> {
        let directory = &*self.directory;
        let mut untried = VecDeque::new();
        if let Some(mut connection) = self.connection.take() {
            if let Ok(done) = work(&mut connection, directory) {
                self.connection = Some(connection);
                return Ok(done);
            }
            // It is tried again, since a node closes idle connections, but last.
            untried.push_back(connection.endpoint);
        }
        for contact in directory.contacts().into_iter().rev() {
            if untried.back() != Some(&contact) {
                untried.push_front(contact);
            }
        }
        let mut misses = Misses::default();
        for endpoint in untried {
            let attempt = Connection::open(&endpoint).and_then(|mut connection| {
                // The whole overview shows which cluster the node belongs to.
                connection.members(directory, None)?;
                Ok((work(&mut connection, directory)?, connection))
            });
            match attempt {
                Ok((done, connection)) => {
                    self.connection = Some(connection);
                    return Ok(done);
                }
                Err(miss) => misses.0.push((endpoint, miss)),
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(misses)
    }
}

enum Transport {
    Remote(TcpStream, BytesMut),
    Local(ClientEnd),
}

/// A connection that is used from the thread that opened it.
pub struct Connection {
    endpoint: Endpoint,
    transport: Transport,
}

impl Connection {
    pub fn open(endpoint: &Endpoint) -> Result<Self, Miss> {
        let transport = match endpoint {
            Endpoint::Remote(address) => {
                let connect = || {
                    let stream = TcpStream::connect_timeout(&address.resolve()?, PATIENCE)?;
                    stream.set_read_timeout(Some(PATIENCE))?;
                    stream.set_nodelay(true).map(|()| stream)
                };
                Transport::Remote(connect().map_err(miss_of)?, BytesMut::new())
            }
            Endpoint::Local(_, port) => {
                Transport::Local(port.connect(unparker()).ok_or(Miss::Stopped)?)
            }
        };
        Ok(Self {
            endpoint: endpoint.clone(),
            transport,
        })
    }

    fn members(&mut self, directory: &Directory, after: Option<u32>) -> Result<(), Miss> {
        self.send(ToNode::Members { after })?;
        match self.receive()? {
            ToClient::Members(body) if after.is_some() || !body.is_empty() => {
                directory.learn(&self.endpoint, &body)
            }
            _ => Err(Miss::Garbled(WireError::Malformed)),
        }
    }

    fn consult(
        &mut self,
        directory: &Directory,
        proposal: Option<&Proposal>,
    ) -> Result<Outlook, Miss> {
        self.send(ToNode::Consult(proposal.cloned().map(Box::new)))?;
        let ToClient::Outlook(outlook) = self.receive()? else {
            return Err(Miss::Garbled(WireError::Malformed));
        };
        let outlook = outlook.ok_or(Miss::Stalled)?;
        while let Some(known) = directory.number().filter(|it| *it < outlook.number) {
            self.members(directory, Some(known))?;
            if directory.number() == Some(known) {
                return Err(Miss::Behind);
            }
        }
        Ok(*outlook)
    }

    pub fn send(&mut self, message: ToNode) -> Result<(), Miss> {
        match &mut self.transport {
            Transport::Remote(stream, _) => {
                let mut frame = BytesMut::new();
                message.encode(&mut frame);
                stream.write_all(&frame).map_err(miss_of)
            }
            Transport::Local(end) => {
                end.send(message);
                Ok(())
            }
        }
    }

    /// The next message. A refusal is an error.
    pub fn receive(&mut self) -> Result<ToClient, Miss> {
        let message = match &mut self.transport {
            Transport::Remote(stream, input) => receive_remote(stream, input)?,
            Transport::Local(end) => receive_local(end)?,
        };
        match message {
            ToClient::Refused { cause, .. } => Err(Miss::Refused(cause)),
            message => Ok(message),
        }
    }
}

fn receive_remote(stream: &mut TcpStream, input: &mut BytesMut) -> Result<ToClient, Miss> {
    let mut bytes = [0; 16 << 10];
    loop {
        if let Some(message) = ToClient::decode(input).map_err(Miss::Garbled)? {
            return Ok(message);
        }
        match stream.read(&mut bytes) {
            Ok(0) => return Err(Miss::closed()),
            Ok(count) => input.extend_from_slice(&bytes[..count]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(miss_of(error)),
        }
    }
}

fn receive_local(end: &ClientEnd) -> Result<ToClient, Miss> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let is_closed = end.is_closed();
        match end.recv() {
            Some(message) => return Ok(message),
            None if is_closed => return Err(Miss::closed()),
            None => {
                let left = deadline.checked_duration_since(Instant::now());
                thread::park_timeout(left.ok_or(Miss::Silent)?);
            }
        }
    }
}

fn miss_of(error: io::Error) -> Miss {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => Miss::Silent,
        _ => Miss::Unreachable(error.to_string()),
    }
}

/// The time `timeout` from now, or a distant one if that cannot be told.
pub fn deadline_after(timeout: Duration) -> Instant {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    Instant::now() + timeout.min(CENTURY)
}
