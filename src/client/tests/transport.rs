//! The driver, against sockets whose other end the test plays.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use bytes::BytesMut;

use super::{batch, ms, records};
use crate::wire::Ordinal;
use crate::wire::client::{Frame, Refusal, ToClient, ToNode};
use crate::wire::request::Outcome;
use crate::{Client, Config, Error, MAX_RECORD_BYTES, Options, Position};

/// A one-node cluster whose client port the test holds.
fn stage(host: &str, options: Options) -> (TcpListener, Client) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let text = format!(
        "cluster = 'test'\n[[node]]\nname = 'a'\nroles = ['disseminator', 'sequencer']\n\
         dir = 'a'\ndata = '{host}:1'\ncontrol = '{host}:2'\nclient = '{host}:{port}'"
    );
    let config = Config::parse(&text, "/".as_ref()).unwrap();
    (listener, Client::connect_with(&config, options).unwrap())
}

struct Peer(TcpStream, BytesMut);

impl Peer {
    /// The next connection that says hello. Like the first release, it tells nobody the membership.
    fn welcome(listener: &TcpListener) -> Self {
        let mut peer = Self(listener.accept().unwrap().0, BytesMut::new());
        peer.0.set_read_timeout(Some(ms(30_000))).unwrap();
        match peer.next() {
            Some(ToNode::Hello { .. }) => {}
            Some(ToNode::Members { .. }) | None => {
                let (cause, taken) = (Refusal::Malformed, 0);
                let mut frame = BytesMut::new();
                ToClient::Refused { cause, taken }.encode(&mut frame);
                // The watcher may have gone already.
                let _ = peer.0.write_all(&frame);
                return Self::welcome(listener);
            }
            Some(other) => panic!("the client began with {other:?}"),
        }
        let (stamp, window) = (Ordinal(0), 8);
        peer.say(ToClient::Welcome { stamp, window });
        peer
    }

    fn next(&mut self) -> Option<ToNode> {
        let mut chunk = [0; 1 << 16];
        loop {
            if let Some(message) = ToNode::decode(&mut self.1).unwrap() {
                return Some(message);
            }
            match self.0.read(&mut chunk).unwrap() {
                0 => return None,
                read => self.1.extend_from_slice(&chunk[..read]),
            }
        }
    }

    fn say(&mut self, message: ToClient) {
        let mut head = BytesMut::new();
        let body = message.encode(&mut head);
        self.0.write_all(&[&head[..], &body].concat()).unwrap();
    }
}

#[test]
fn a_request_outlives_its_handles_and_then_the_socket_closes() {
    let (listener, client) = stage("localhost", Options::new());
    let record = vec![7; MAX_RECORD_BYTES];
    let pending = client.log("default").unwrap().append(&record);
    drop(client);
    let mut peer = Peer::welcome(&listener);
    let Some(ToNode::Request(request, body)) = peer.next() else {
        panic!("no request came");
    };
    assert!(body.ends_with(&record));
    peer.say(ToClient::Outcome {
        seq: request.seq,
        outcome: Outcome::Appended(Position(3)),
        stamp: Ordinal(1),
    });
    assert_eq!(pending.wait(), Ok(Position(3)));
    assert_eq!(peer.next(), None);
}

#[test]
fn a_large_record_is_read_across_many_reads() {
    let large = "x".repeat(MAX_RECORD_BYTES);
    let answer = records(0, 1, batch(&[&[&large, ""]]));
    let (listener, client) = stage("127.0.0.1", Options::new());
    let mut reader = client.log("default").unwrap().read_from(Position(0));
    assert_eq!(reader.try_next(), Ok(None));
    let mut peer = Peer::welcome(&listener);
    assert_eq!(peer.next(), Some(ToNode::Read(Position(0))));
    peer.say(answer);
    assert!(*reader.next().wait().unwrap() == *large.as_bytes());
    assert!(reader.next().wait().unwrap().is_empty());
    drop(reader);
    assert_eq!(peer.next(), None);
}

#[test]
fn another_wire_version_is_named() {
    let (listener, client) = stage("127.0.0.1", Options::new());
    // Every connection is answered, since the client leaves one that is slow.
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let _ = socket.write_all(&[9]);
            let _ = io::copy(&mut socket, &mut io::sink());
        }
    });
    let pending = client.log("default").unwrap().append(b"x");
    let error = pending.wait().unwrap_err();
    assert!(matches!(&error, Error::Mismatch { cause, .. } if cause.contains("version 9")));
}

#[test]
fn a_node_that_never_answers_is_a_timeout_with_nothing_written() {
    let (_listener, client) = stage("127.0.0.1", Options::new().timeout(ms(50)));
    let log = client.log("default").unwrap();
    for _ in 0..2 {
        let error = log.append(b"x").wait().unwrap_err();
        assert!(
            matches!(&error, Error::Timeout { cause, .. } if cause == "node a does not answer")
        );
    }
    let read = log.read(Position(0)).wait();
    assert!(matches!(read, Err(Error::Timeout { .. })));
}
