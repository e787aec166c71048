//! Linearizability, and each session's order.
//!
//! A log's state is three numbers that only grow: the tail, the epoch and the trim point. A reply
//! tells the span of each in which its operation took effect, as the clock and the order of calls
//! do. Of two operations whose spans do not overlap on some axis, the lower came first. One order
//! satisfies all axes exactly if these constraints have no cycle, so there is nothing to search.

use std::collections::BTreeMap;

use super::sequence::Sequence;
use super::{Call, History, Operation, Reply, Violation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Axis {
    Clock,
    Tail,
    Epoch,
    TrimPoint,
    Session(u64),
}

/// Operations are the first vertices, and the levels of the axes follow.
struct Graph {
    edges: Vec<(usize, usize)>,
    levels: BTreeMap<(Axis, u64), usize>,
    operations: usize,
}

pub(super) fn check(history: &History, sequence: &Sequence) -> Result<(), Violation> {
    let mut graph = Graph {
        edges: Vec::new(),
        levels: BTreeMap::new(),
        operations: history.operations.len(),
    };
    for (index, operation) in history.operations.iter().enumerate() {
        graph.add(index, operation, history, sequence);
    }
    let steps = [(false, "linearizability"), (true, "a session's order")];
    for (sessions, rule) in steps {
        graph.chain_levels(sessions);
        let Some(cycle) = graph.find_cycle() else {
            continue;
        };
        let mut detail = "each must precede the next, in a ring:".to_owned();
        for index in cycle.into_iter().filter(|index| *index < graph.operations) {
            let (operation, place) = (&history.operations[index], sequence.places[index]);
            detail += &format!("\n  {operation:?} at {place:?}");
        }
        return Err(Violation { rule, detail });
    }
    Ok(())
}

impl Graph {
    fn add(&mut self, index: usize, operation: &Operation, history: &History, sequence: &Sequence) {
        let place = sequence.places[index];
        let answered = !matches!(
            operation.reply,
            Reply::Unknown | Reply::NotDone | Reply::Durable
        );
        if !answered && place.is_none() {
            return;
        }
        // Without an answer, all that bounds it is that somebody saw its records.
        let done = place.map_or(operation.completed, |place| sequence.known_at(place));
        self.after(index, Axis::Clock, operation.invoked);
        self.before(index, Axis::Clock, done + 1);
        // Past an eviction, nothing stops a late copy of a `durable` append. Its first copy is in
        // order all the same, unless the client gave up on it or it stands where nobody looked.
        let durable = matches!(&operation.call, Call::Append(append) if append.durable);
        let first_copy = operation.reply == Reply::Durable
            && place.is_some_and(|place| sequence.is_whole_below(place));
        if !durable || first_copy || !history.may_have_evicted(done) {
            self.sees(index, Axis::Session(operation.session), index as u64);
        }
        if let (Call::Append(append), Some(place)) = (&operation.call, place) {
            self.raises(index, Axis::Tail, place + 1);
            append
                .epoch
                .inspect(|epoch| self.sees(index, Axis::Epoch, *epoch));
        }
        match (&operation.call, operation.reply) {
            (_, Reply::Tail(tail) | Reply::Conflict(tail) | Reply::BeyondTail(tail)) => {
                self.sees(index, Axis::Tail, tail);
            }
            (_, Reply::Epoch(epoch)) => self.raises(index, Axis::Epoch, epoch),
            (_, Reply::Trimmed(first)) => {
                self.sees(index, Axis::TrimPoint, first);
                self.after(index, Axis::Tail, 2 * first);
            }
            (Call::Append(append), Reply::Fenced) => {
                append
                    .epoch
                    .inspect(|epoch| self.after(index, Axis::Epoch, 2 * (epoch + 1)));
            }
            _ => {}
        }
    }

    /// The number has `value` from level `2 * value` to the next, and then is being raised.
    fn sees(&mut self, operation: usize, axis: Axis, value: u64) {
        self.after(operation, axis, 2 * value);
        self.before(operation, axis, 2 * value + 1);
    }

    fn raises(&mut self, operation: usize, axis: Axis, to: u64) {
        self.after(operation, axis, (2 * to).saturating_sub(1));
        self.before(operation, axis, 2 * to);
    }

    fn after(&mut self, operation: usize, axis: Axis, level: u64) {
        let level = self.level(axis, level);
        self.edges.push((level, operation));
    }

    fn before(&mut self, operation: usize, axis: Axis, level: u64) {
        let level = self.level(axis, level);
        self.edges.push((operation, level));
    }

    fn level(&mut self, axis: Axis, level: u64) -> usize {
        let fresh = self.operations + self.levels.len();
        *self.levels.entry((axis, level)).or_insert(fresh)
    }

    /// Puts the levels of each axis in order: those of the sessions, or all others.
    fn chain_levels(&mut self, sessions: bool) {
        for (lower, higher) in self.levels.iter().zip(self.levels.iter().skip(1)) {
            if lower.0.0 == higher.0.0 && matches!(lower.0.0, Axis::Session(_)) == sessions {
                self.edges.push((*lower.1, *higher.1));
            }
        }
    }

    /// Peels off vertices that nothing precedes. Any that remain lead back into a cycle.
    fn find_cycle(&mut self) -> Option<Vec<usize>> {
        let vertices = self.operations + self.levels.len();
        self.edges.sort_unstable();
        let mut waiting = vec![0_u32; vertices];
        for (_, to) in &self.edges {
            waiting[*to] += 1;
        }
        let mut free: Vec<_> = (0..vertices)
            .filter(|vertex| waiting[*vertex] == 0)
            .collect();
        while let Some(vertex) = free.pop() {
            let start = self.edges.partition_point(|(from, _)| *from < vertex);
            for (_, to) in self.edges[start..]
                .iter()
                .take_while(|(from, _)| *from == vertex)
            {
                waiting[*to] -= 1;
                if waiting[*to] == 0 {
                    free.push(*to);
                }
            }
        }
        let mut vertex = waiting.iter().position(|count| *count > 0)?;
        let remaining = self.edges.iter().filter(|(from, _)| waiting[*from] > 0);
        let mut earlier: BTreeMap<_, _> = remaining.map(|&(from, to)| (to, from)).collect();
        let mut path = Vec::new();
        while let Some(next) = earlier.remove(&vertex) {
            path.push(vertex);
            vertex = next;
        }
        let start = path.iter().position(|step| *step == vertex)?;
        Some(path.drain(start..).rev().collect())
    }
}
