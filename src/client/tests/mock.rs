//! Nodes on loopback that share one membership and one copy of each log, in place of a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use bytes::{Bytes, BytesMut};

use super::{batch, ms, records};
use crate::Config;
use crate::membership::{Change, Membership};
use crate::wire::admin::{MAX_CHANGE_BYTES, Outlook, Overview, Proposal};
use crate::wire::client::{Frame, ReadEnd, Refusal, ToClient, ToNode};
use crate::wire::request::{Outcome, Records, Request};
use crate::wire::{self, ClusterId, DiskId, LogId, NodeId, Ordinal, Position, SessionId};

const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

#[derive(Default)]
pub struct State {
    pub membership: Membership,
    /// Nodes that answer nothing, and never join.
    pub dead: BTreeSet<&'static str>,
    /// Nodes that are cut off, each with the membership that it is left with.
    pub stale: BTreeMap<&'static str, Membership>,
    /// Two nodes that have exchanged their ports.
    pub swapped: Option<[&'static str; 2]>,
    /// Whether moves stay where they are.
    pub is_stalled: bool,
    pub is_at_format_1: bool,
    /// The highest number that a question for news has named.
    pub watched: Option<u32>,
    pub consulting_connections: usize,
    /// The node that took the last append, and whether that came from within the process.
    pub last_append: (String, bool),
    logs: BTreeMap<LogId, Vec<String>>,
    delivered: BTreeMap<(SessionId, u64), Position>,
}

impl State {
    pub fn decide(&mut self, change: &Change) {
        let now = &self.membership;
        now.changed(change, now.since() + 1).unwrap();
        self.membership = now.after(Some(change), now.since() + 1, ClusterId(1));
    }

    /// Makes one of the leader's own changes.
    fn lead(&mut self) {
        let now = &self.membership;
        let joined = now.nodes(|it| !it.has_arrived() && !self.dead.contains(&*it.name));
        let mut moving = now.logs().iter().filter(|(_, log)| log.moving.is_some());
        if let Some(node) = joined.first() {
            self.decide(&Change::Admit(*node, DiskId(1)));
        } else if let Some((log, _)) = moving.next().filter(|_| !self.is_stalled) {
            self.decide(&Change::Advance(vec![*log]));
        }
    }

    fn consult(&mut self, proposal: Option<Box<Proposal>>) -> Outlook {
        let now = &self.membership;
        let outlook = Outlook {
            number: now.number(),
            down: now.nodes(|member| self.dead.contains(&*member.name)),
            ..Outlook::default()
        };
        match proposal {
            Some(proposal) if proposal.number == now.number() => self.decide(&proposal.change),
            _ => self.lead(),
        }
        outlook
    }

    fn append(&mut self, log: LogId, request: &Request, body: &[u8]) -> Position {
        let log = self.logs.entry(log).or_default();
        *(self.delivered.entry((request.session, request.seq))).or_insert_with(|| {
            let first = Position(log.len() as u64);
            let text = |record: &[u8]| String::from_utf8(record.to_vec()).unwrap();
            log.extend(Records::new(body).map(|record| text(record.unwrap())));
            first
        })
    }
}

pub struct Mock {
    state: Mutex<State>,
    changed: Condvar,
    ports: BTreeMap<&'static str, u16>,
}

impl Mock {
    /// Nodes a to f, of which a, b and c are the founders. There is one log, "default".
    pub fn start() -> Arc<Self> {
        let listeners = NAMES.map(|name| (name, TcpListener::bind("127.0.0.1:0").unwrap()));
        let port = |listener: &TcpListener| listener.local_addr().unwrap().port();
        let mock = Arc::new(Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            ports: listeners.iter().map(|it| (it.0, port(&it.1))).collect(),
        });
        mock.state().membership = mock.file("abc", "").membership();
        for (name, listener) in listeners {
            let mock = Arc::downgrade(&mock);
            thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let Some(mock) = mock.upgrade() else { break };
                    thread::spawn(move || mock.serve(name, stream));
                }
            });
        }
        mock
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.changed.notify_all();
        self.state.lock().unwrap()
    }

    pub fn address(&self, node: &str) -> String {
        format!("127.0.0.1:{}", self.ports[node])
    }

    /// A cluster file with the nodes whose names are the letters of `nodes`, and then `rest`.
    pub fn file(&self, nodes: &str, rest: &str) -> Config {
        let table = |name: char| {
            let (client, port) = (self.address(&name.to_string()), 10 * name as u32);
            format!(
                "[[node]]\nname = '{name}'\nroles = ['disseminator', 'sequencer']\ndir = '{name}'\n\
                 client = '{client}'\ndata = '127.0.0.1:{port}'\ncontrol = '127.0.0.1:1{port}'\n"
            )
        };
        let tables = String::from_iter(nodes.chars().map(table));
        Config::parse(&format!("cluster = 'test'\n{tables}{rest}"), "/".as_ref()).unwrap()
    }

    /// A port of the node `name` that takes no socket. It is served for as long as the mock is kept.
    #[cfg(feature = "node")]
    pub fn embed(self: &Arc<Self>, name: &'static str) -> crate::client::local::LocalPort {
        let (port, listener) = crate::client::local::port(std::task::Waker::noop().clone());
        let mock = self.clone();
        thread::spawn(move || {
            let mut connections = Vec::new();
            while Arc::strong_count(&mock) > 1 {
                let talk = || Conversation {
                    is_local: true,
                    ..Conversation::default()
                };
                connections.extend(listener.accept().map(|end| (end, talk())));
                connections.retain(|(end, _)| !end.is_closed());
                for (end, talk) in &mut connections {
                    let replies = end.recv().and_then(|ask| mock.answer(name, talk, ask));
                    replies.into_iter().flatten().for_each(|it| end.send(it));
                }
                thread::sleep(ms(1));
            }
        });
        port
    }

    fn serve(&self, name: &str, mut stream: TcpStream) -> Option<()> {
        stream.set_nodelay(true).unwrap();
        let (mut input, mut chunk) = (BytesMut::new(), [0; 4096]);
        let mut conversation = Conversation::default();
        loop {
            let Some(message) = ToNode::decode(&mut input).unwrap() else {
                let count = stream.read(&mut chunk).ok().filter(|count| *count > 0)?;
                input.extend_from_slice(&chunk[..count]);
                continue;
            };
            for reply in self.answer(name, &mut conversation, message)? {
                let mut head = BytesMut::new();
                let body = reply.encode(&mut head);
                stream.write_all(&[&head[..], &body].concat()).ok()?;
            }
        }
    }

    /// `None` ends the connection.
    fn answer(&self, name: &str, talk: &mut Conversation, ask: ToNode) -> Option<Vec<ToClient>> {
        let mut state = self.state();
        let name = match state.swapped {
            Some([one, other]) if name == one => other,
            Some([one, other]) if name == other => one,
            _ => name,
        };
        let is_idle = |state: &mut State| match &ask {
            ToNode::Members { after } => {
                state.watched = state.watched.max(*after);
                let own = state.stale.get(name).unwrap_or(&state.membership);
                Some(own.number()) <= *after
            }
            ToNode::Read(from) => {
                let log = talk.log.and_then(|log| state.logs.get(&log));
                log.map_or(0, Vec::len) as u64 <= from.0
            }
            _ => false,
        };
        state = (self.changed.wait_timeout_while(state, ms(20), is_idle))
            .unwrap()
            .0;
        let now = state.stale.get(name).unwrap_or(&state.membership).clone();
        let me = now
            .node_named(name)
            .filter(|_| !state.dead.contains(name))?;
        let (stamp, window) = (Ordinal(0), 8);
        match &ask {
            ToNode::Hello { log, .. } => talk.log = now.log_named(log).map(|(id, _)| id),
            ToNode::Open { log, .. } => (talk.log, talk.has_opened) = (Some(*log), true),
            _ => {}
        }
        let reply = match ask {
            ToNode::Members { after } if Some(now.number()) <= after => {
                ToClient::Members(Bytes::new())
            }
            ToNode::Members { .. } => overview(me, now, !state.is_at_format_1),
            ToNode::Consult(_) if state.stale.contains_key(name) => ToClient::Outlook(None),
            ToNode::Consult(proposal) => {
                let is_first = !std::mem::replace(&mut talk.has_consulted, true);
                state.consulting_connections += usize::from(is_first);
                ToClient::Outlook(Some(Box::new(state.consult(proposal))))
            }
            _ if talk.log.is_none_or(|log| !now.holds(me, log)) => talk.refusal(&now),
            ToNode::Request(request, body) => {
                talk.taken = request.seq;
                state.last_append = (name.into(), talk.is_local);
                let (seq, first) = (request.seq, state.append(talk.log?, &request, &body));
                let outcome = Outcome::Appended(first);
                ToClient::Outcome {
                    seq,
                    outcome,
                    stamp,
                }
            }
            ToNode::Read(from) => {
                let log = state.logs.entry(talk.log?).or_default();
                let rest = Vec::from_iter(log.iter().skip(from.0 as usize).map(String::as_str));
                let found = (!rest.is_empty()).then(|| records(from.0, 1, batch(&[&rest])));
                let end = ToClient::ReadEnd(ReadEnd::More(Position(from.0 + rest.len() as u64)));
                return Some(found.into_iter().chain([end]).collect());
            }
            _ => ToClient::Welcome { stamp, window },
        };
        Some(vec![reply])
    }
}

#[derive(Default)]
struct Conversation {
    log: Option<LogId>,
    is_local: bool,
    has_opened: bool,
    has_consulted: bool,
    taken: u64,
}

impl Conversation {
    fn refusal(&self, now: &Membership) -> ToClient {
        let cause = match self.log {
            None => Refusal::OtherLog("default".into()),
            Some(_) if !self.has_opened => Refusal::Unavailable,
            Some(log) if now.has_deleted(log) => Refusal::Deleted,
            Some(_) => Refusal::Elsewhere,
        };
        let taken = self.taken;
        ToClient::Refused { cause, taken }
    }
}

pub fn overview(node: NodeId, membership: Membership, is_changeable: bool) -> ToClient {
    let overview = Overview {
        cluster: "test".into(),
        node,
        is_changeable,
        change_bytes: MAX_CHANGE_BYTES as u32,
        membership,
    };
    let mut body = BytesMut::new();
    wire::put(&mut body, &overview);
    ToClient::Members(body.freeze())
}
