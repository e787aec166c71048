//! A `stateright` model of ordering across changes of membership, explored exhaustively at small sizes.
//!
//! **Real** are `Acceptor` with its `Unreported` marks and its journal records, `Campaign`, `Leader` with
//! `ending::settle`, `Membership::after`, `Voters`, `Post` and the messages. A fault in them is a fault
//! in the model.
//!
//! **Modelled** is what calls them. [`step`] mirrors `Sequencer::handle_paxos`, `Sequencer::handle_answer`
//! and `changes.rs` without their clocks, and must be kept in line with them. A disk is a copy of the
//! node's state at its last flush. The network is the set of all messages that were sent: any of them
//! may arrive at any time, any number of times, or never.
//!
//! **Left out** are format 1, lost journals, reports from disseminators (so every decided mark must be
//! kept), promises of several pages, and snapshots that age on their way. Pre-votes, heartbeats and
//! rejections are replaced by campaigns that may begin at any time.
//!
//! Three reductions keep the states few:
//!
//! - A candidate or a leader takes the answers of a quorum in one step. Fewer answers change nothing that
//!   another node could see.
//! - A node that cannot crash flushes at once. Its slow flush would look like a slow network.
//! - A message is dropped once it is obsolete: see [`node::Node::has_use_for`].

mod bounds;
mod history;
mod node;
mod post;
mod shared;
mod step;
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use stateright::{Model, Property};

use crate::wire::NodeId;
use crate::wire::message::Control;
use bounds::{Bounds, Bug};
use history::{Event, History};
use node::{Memory, Node, Packet, Role};
use shared::Shared;
use step::{Outcome, Step};

#[derive(Clone, Debug, Hash, PartialEq)]
struct State {
    nodes: Vec<Shared<Node>>,
    network: BTreeSet<Shared<Packet>>,
    history: History,
    /// What was notable about the step that led here.
    events: Vec<Event>,
}

/// What makes a node take a step.
#[derive(Clone, Debug, Hash, PartialEq, Eq)]
enum Input {
    /// It begins phase 1 for the term with this index in [`Bounds::terms`].
    Campaign(usize),
    /// As leader, it proposes the next value of its term.
    Propose,
    /// A `Prepare`, an `Accept` or a `Decided` arrives.
    Receive(Shared<Packet>),
    /// Promises arrive, or acceptances of one instance.
    Count(Vec<Shared<Packet>>),
    /// It fetches a snapshot from a node in this state.
    Fetch(Shared<Memory>),
    /// It raises its floor over all that it knows to be decided.
    Forget,
    Flush,
    /// It loses all that is not flushed, and starts again.
    Crash,
}

type Action = (NodeId, Input);
/// The steps that have been computed. Nothing stands for one that changes nothing.
type Steps = HashMap<(Shared<Node>, Input), Option<Arc<Outcome>>>;

struct OrderingModel {
    bounds: Bounds,
    bug: Option<Bug>,
    properties: Vec<Property<Self>>,
    /// Many states share a node's state, so the real code runs once for each state and input of a node.
    steps: Mutex<Steps>,
}

impl OrderingModel {
    fn new(bounds: Bounds, bug: Option<Bug>, properties: Vec<Property<Self>>) -> Self {
        Self {
            bounds,
            bug,
            properties,
            steps: Mutex::default(),
        }
    }

    fn inputs(&self, state: &State, node: &Node) -> Vec<Input> {
        let mut inputs = Vec::from_iter((0..self.bounds.terms.len()).map(Input::Campaign));
        inputs.extend([Input::Propose, Input::Forget, Input::Flush, Input::Crash]);
        inputs.retain(|input| node.is_ready_for(input, &self.bounds));
        let (mut promises, mut acceptances) = (Vec::new(), Vec::new());
        for packet in state.network.iter().filter(|it| it.to == node.me) {
            match packet.message {
                _ if packet.configuration != node.memory.membership.number() => {}
                Control::Promise(_) => promises.push(packet.clone()),
                Control::Accepted { instance, .. } => acceptances.push((instance, packet)),
                _ => inputs.push(Input::Receive(packet.clone())),
            }
        }
        // Which promises come first decides what the leader finds. Its own comes before all others.
        for set in 1..1_u32 << promises.len() {
            let is_in = |place: &usize| set >> place & 1 == 1;
            let places = (0..promises.len()).filter(is_in);
            let mut some = Vec::from_iter(places.map(|place| promises[place].clone()));
            some.sort_by_key(|it| it.from != node.me);
            inputs.extend((some[0].from == node.me).then_some(Input::Count(some)));
        }
        acceptances.sort_by_key(|(instance, packet)| (*instance, packet.from));
        for same in acceptances.chunk_by(|a, b| a.0 == b.0) {
            let packets = same.iter().map(|(_, packet)| (*packet).clone());
            inputs.push(Input::Count(packets.collect()));
        }
        let donors = state.nodes.iter().filter(|donor| {
            self.bounds.are_linked(node.me, donor.me) && donor.memory.is_ahead_of(&node.memory)
        });
        inputs.extend(donors.map(|donor| Input::Fetch(donor.memory.clone())));
        inputs
    }

    fn step(&self, node: &Shared<Node>, input: Input) -> Option<Arc<Outcome>> {
        let mut steps = self.steps.lock().unwrap();
        let outcome = steps.entry((node.clone(), input));
        let run = |(node, input): &(Shared<Node>, Input)| {
            Step::run(node, input, &self.bounds, self.bug).map(Arc::new)
        };
        outcome.or_insert_with_key(run).clone()
    }

    /// Elects the leader of the first term, and has every sequencer learn and flush its first decision.
    fn warm_up(mut state: State, bounds: &Bounds) -> State {
        let faultless = Bounds {
            severed: &[],
            learns: true,
            ..bounds.clone()
        };
        let model = Self::new(faultless, None, Vec::new());
        loop {
            let mut actions = Vec::new();
            model.actions(&state, &mut actions);
            actions.retain(|(_, input)| {
                use Input::{Campaign, Count, Flush, Receive};
                matches!(input, Campaign(0) | Receive(_) | Count(_) | Flush)
            });
            let mut successors =
                (actions.into_iter()).filter_map(|it| model.next_state(&state, it));
            match successors.find(|next| *next != state) {
                Some(next) => state = next,
                None => break,
            }
        }
        let first = &state.nodes[bounds.terms[0].node.index()];
        assert!(matches!(first.role, Role::Leading(..)));
        assert_eq!(first.memory.acceptor.decided.0, 1);
        state.network.clear();
        state
    }
}

impl Model for OrderingModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let nodes = self.bounds.ids().map(|me| Node::new(me, &self.bounds));
        let state = State {
            nodes: nodes.map(Shared::new).collect(),
            network: BTreeSet::new(),
            history: History::default(),
            events: Vec::new(),
        };
        vec![match self.bounds.starts_led {
            true => Self::warm_up(state, &self.bounds),
            false => state,
        }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for node in &state.nodes {
            let inputs = self.inputs(state, node).into_iter();
            actions.extend(inputs.map(|input| (node.me, input)));
        }
    }

    fn next_state(&self, state: &State, (me, input): Action) -> Option<State> {
        let node = &state.nodes[me.index()];
        let outcome = self.step(node, input)?;
        let is_useful = |nodes: &[Shared<Node>], packet: &Packet| {
            let (from, to) = (&nodes[packet.from.index()], &nodes[packet.to.index()]);
            to.has_use_for(packet, from, self.bug)
        };
        let is_old = |packet| state.network.contains(packet) || !is_useful(&state.nodes, packet);
        if outcome.node == *node && outcome.sent.iter().all(is_old) {
            return None;
        }
        let mut next = state.clone();
        next.nodes[me.index()] = outcome.node.clone();
        next.network.extend(outcome.sent.iter().cloned());
        next.network.retain(|packet| is_useful(&next.nodes, packet));
        next.events.clone_from(&outcome.events);
        for fact in &outcome.facts {
            next.history.note(fact);
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        self.properties.clone()
    }
}
