//! Clients and nodes that lack the key.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use ht_paxos::admin::AdminError;
use ht_paxos::security::{Grant, Rights};
use ht_paxos::{Client, Error, Options, Position};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::cluster::{OLD_KEY, Secure, assert_denied};

#[test]
fn a_client_without_the_key_is_told_so_and_learns_nothing() {
    let cluster = Secure::start(1);
    let seeds = || [cluster.address().to_string()];
    let plain = Client::connect(&cluster.file("")).unwrap();
    let words = "only clients with a credential";
    assert_denied(plain.log("default").unwrap().append(b"x").wait(), words);
    assert_denied(Client::connect_to(seeds(), Options::new()), words);
    let members = plain.admin().members();
    assert!(matches!(members, Err(AdminError::Denied { .. })));

    let foreign = cluster.sign("new.key", &Grant::new("app", Rights::ALL));
    let client = cluster.client_with(foreign.clone(), Options::new());
    let words = "comes from another cluster key";
    assert_denied(client.log("default").unwrap().append(b"x").wait(), words);
    let options = Options::new().credential(foreign);
    assert_denied(Client::connect_to(seeds(), options), words);

    let keyless = Client::connect(&cluster.file("key = 'absent.key'"));
    assert!(matches!(keyless, Err(Error::Denied { cause, .. }) if cause.contains("--credential")));

    // The first release takes this for `Refused(OtherCluster(..), 0)`, and reports it at once.
    let mut stream = TcpStream::connect(cluster.address()).unwrap();
    stream.write_all(&[1]).unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    let name = b"(one that serves only clients with a credential)";
    let message = [&[5, 0, name.len() as u8], &name[..], &[0]].concat();
    assert_eq!(answer[11..], message);

    cluster.await_metric("htp_connections_dropped_total", "no_credential", 4);
    cluster.await_metric("htp_connections_dropped_total", "bad_handshake", 2);
    let log = cluster.operator().log("default").unwrap();
    assert_eq!(log.tail().wait(), Ok(Position(0)));
}

#[test]
fn a_client_with_a_credential_gives_nothing_to_a_node_without_the_key() {
    let impostor = Secure::with(1, "", "");
    let log = impostor.log("app", Rights::ALL);
    assert_denied(log.append(b"secret").wait(), "node a has no cluster key");
    let copy = impostor.nodes["a"].log("default").unwrap();
    assert_eq!(copy.tail().wait(), Ok(Position(0)));
}

#[test]
fn a_crowd_that_never_finishes_a_handshake_takes_no_seat_and_keeps_nobody_out() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let cluster = Secure::with(1, OLD_KEY, "max_connections = 4");
    let embedded = cluster.nodes["a"].log("default").unwrap();
    embedded.append(b"ready").wait().unwrap();

    let stranger = |number| {
        let mut stream = TcpStream::connect(cluster.address()).unwrap();
        // Every other one begins a TLS record of 512 bytes.
        let start: &[u8] = if number % 2 == 0 {
            &[]
        } else {
            &[22, 3, 1, 2, 0, 1]
        };
        stream.write_all(start).unwrap();
        stream
    };
    let crowd = Vec::from_iter((0..1000).map(stranger));
    cluster.await_metric("htp_connections_dropped_total", "displaced", 1000 - 512);

    // The crowd's connections last twice as long, so this one gets in beside them.
    let credential = cluster.sign("old.key", &Grant::new("app", Rights::APPEND));
    let client = cluster.client_with(credential, Options::new().timeout(Duration::from_secs(5)));
    let appended = client.log("default").unwrap().append(b"x").wait();
    assert_eq!(appended, Ok(Position(1)));
    let oldest = crowd.first().unwrap().read(&mut [0]);
    assert!(matches!(oldest, Ok(0)), "{oldest:?}");
}
