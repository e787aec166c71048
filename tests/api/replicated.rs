//! State-machine replication.

use std::pin::Pin;
use std::sync::{Arc, Barrier, mpsc};
use std::task::{Context, Wake};
use std::time::Duration;

use ht_paxos::{Client, Error, Log, Options, Position, Record, Replicated, StateMachine};

use crate::cluster::{Cluster, eventually, numbers};

/// Remembers its commands, and answers each with the command and its position.
#[derive(Default)]
struct History {
    start: u64,
    applied: Vec<String>,
    committed: usize,
}

impl StateMachine for History {
    type Output = (String, Position);
    type Error = &'static str;

    fn position(&self) -> Position {
        Position(self.start)
    }

    fn apply(&mut self, record: &Record) -> Result<Self::Output, Self::Error> {
        let command = String::from_utf8(record.to_vec()).unwrap();
        assert_ne!(command, "panic");
        if command == "fail" {
            return Err("the disk is gone");
        }
        self.applied.push(command.clone());
        Ok((command, record.position()))
    }

    fn commit(&mut self, next: Position) -> Result<(), Self::Error> {
        assert_eq!(next.0, self.start + self.applied.len() as u64);
        self.committed = self.applied.len();
        Ok(())
    }
}

fn committed(replica: &Replicated<History>) -> Vec<String> {
    let read = |history: &History| history.applied[..history.committed].to_vec();
    replica.query(read).wait().unwrap()
}

#[test]
fn each_caller_gets_the_output_of_its_own_command() {
    let cluster = Cluster::new(3);
    let logs = [
        cluster.embedded("a"),
        cluster.embedded("b"),
        cluster.remote("c"),
    ];
    let replicas = logs.map(|log| Replicated::start(log, History::default()).unwrap());
    let commands = numbers(30_000);
    let replies: Vec<_> = (commands.iter().zip(replicas.iter().cycle()))
        .map(|(command, replica)| replica.execute(command.as_bytes()))
        .collect();
    let mut order = vec![String::new(); commands.len()];
    for (command, reply) in commands.iter().zip(replies) {
        let (echo, position) = reply.wait().unwrap();
        assert_eq!(echo, *command);
        order[position.0 as usize] = echo;
    }
    assert!(replicas.iter().all(|replica| committed(replica) == order));
}

#[test]
fn a_query_sees_what_returned_at_another_replica() {
    let cluster = Cluster::new(3);
    let [a, b] = ["a", "b"].map(|n| Replicated::start(cluster.embedded(n), History::default()));
    let (a, b) = (a.unwrap(), b.unwrap());
    for command in numbers(50) {
        pollster::block_on(a.execute(command.as_bytes())).unwrap();
        assert_eq!(committed(&b).last(), Some(&command));
    }
}

#[test]
fn a_machine_resumes_at_its_stored_position() {
    let cluster = Cluster::new(1);
    let log = cluster.embedded("a");
    log.append_all(numbers(5)).wait().unwrap();
    let at = |start| {
        let history = History {
            start,
            ..History::default()
        };
        Replicated::start(log.clone(), history).unwrap()
    };
    let replica = at(3);
    assert_eq!(committed(&replica), ["3", "4"]);
    assert_eq!(replica.position(), Position(5));

    let ahead = at(9).query(|_| ()).wait();
    assert!(matches!(ahead, Err(Error::Halted { .. })));
    let first = log.trim(Position(2)).wait().unwrap();
    assert_eq!(at(1).query(|_| ()).wait(), Err(Error::Trimmed { first }));
}

#[test]
fn a_failure_or_a_panic_halts_the_replica_and_fails_its_calls() {
    for (command, cause) in [("fail", "the disk is gone"), ("panic", "it panicked")] {
        let cluster = Cluster::new(1);
        let replica = Replicated::start(cluster.embedded("a"), History::default()).unwrap();
        let error = replica.execute(command.as_bytes()).wait().unwrap_err();
        assert!(error.outcome_unknown());
        eventually("it halts", || replica.failure().is_some());
        let cause = cause.to_owned();
        let halted = replica.execute(b"x").wait();
        assert!(matches!(halted, Err(Error::Halted { cause: found, .. }) if found == cause));
    }
}

#[test]
fn a_waker_may_call_the_replica_whose_call_woke_it() {
    struct Call<F>(F);

    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }

    /// Runs `call` once a request on `log` has timed out.
    fn at_timeout(log: &Log, call: impl Fn() + Send + Sync + 'static) {
        let waker = Arc::new(Call(call)).into();
        while Pin::new(&mut log.tail())
            .poll(&mut Context::from_waker(&waker))
            .is_ready()
        {}
    }

    let mut cluster = Cluster::new(1);
    cluster.stop("a");
    let options = Options::new().timeout(Duration::from_millis(50));
    let client = Client::connect_with(&cluster.config, options).unwrap();
    let [log, other] = [(); 2].map(|()| client.log("default").unwrap());
    let replica = Replicated::start(log.clone(), History::default()).unwrap();

    // With the client's own thread held up, only a call on the replica can notice a timeout.
    let held = Arc::new(Barrier::new(2));
    let hold = held.clone();
    at_timeout(&other, move || {
        hold.wait();
        hold.wait();
    });
    held.wait();
    let (inner, (tell, told)) = (replica.clone(), mpsc::channel());
    at_timeout(&log, move || tell.send(inner.position()).unwrap());
    eventually("the waker has run", || {
        drop(replica.query(|_| ()));
        told.try_recv() == Ok(Position(0))
    });
    held.wait();
}
