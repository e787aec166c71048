//! Handshakes and sealed bytes between two tunnels in memory.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes, BytesMut};

use super::*;
use crate::security::{ClusterKey, Connector, Credential, MAX_GRANT_LOGS, Rights};
use crate::wire::rights::Mistrust;

fn key(number: u8) -> ClusterKey {
    ClusterKey::from_bytes([number; 32])
}

fn acceptor(first: u8, other: Option<u8>) -> Acceptor {
    Acceptor::new(Arc::new(Keyring {
        key: key(first),
        other_key: other.map(key),
        plain: Plain::Refuse,
    }))
}

fn credential(key_number: u8) -> Credential {
    let grant = Grant::new("billing", Rights::READ).on_logs(["orders"]);
    key(key_number).grant(&grant).unwrap()
}

fn output(tunnel: &mut Tunnel) -> BytesMut {
    let mut wire = BytesMut::new().writer();
    while tunnel.has_output() {
        tunnel.write_to(&mut wire).unwrap();
    }
    wire.into_inner()
}

struct Pair {
    client: Tunnel,
    node: Tunnel,
    /// All that has crossed, in both directions.
    wire: Vec<u8>,
}

/// The error is the one that the client sees.
fn connect(credential: &Credential, acceptor: &Acceptor) -> Result<Pair, Broken> {
    let mut client = Connector::new(credential)?.connect()?;
    let (mut node, mut wire) = (acceptor.accept()?, Vec::new());
    for _flight in 0..2 {
        let mut asked = output(&mut client);
        wire.extend_from_slice(&asked);
        let is_refused = node.shake_hands(&mut asked).is_err();
        assert!(!is_refused || acceptor.pass_of(&node).is_none());
        let mut answered = output(&mut node);
        wire.extend_from_slice(&answered);
        client.open(&mut answered, &mut BytesMut::new(), 1)?;
    }
    Ok(Pair { client, node, wire })
}

fn mistrust(credential: &Credential, acceptor: &Acceptor) -> Option<Mistrust> {
    connect(credential, acceptor).err()?.mistrust()
}

fn shows(wire: &[u8], text: &str) -> bool {
    wire.windows(text.len()).any(|it| it == text.as_bytes())
}

#[test]
fn both_ends_are_proven_and_no_name_or_record_is_in_the_clear() {
    let (credential, acceptor) = (credential(1), acceptor(1, None));
    let mut pair = connect(&credential, &acceptor).unwrap();
    let pass = acceptor.pass_of(&pair.node).unwrap();
    assert_eq!(pass.to_string(), r#"client "billing""#);

    let sent = Bytes::from("a record of orders; ".repeat(20_000));
    let (mut unsent, mut received) = (VecDeque::from([sent.clone()]), BytesMut::new());
    while pair.client.seal(&mut unsent).unwrap() > 0 {
        let mut wire = output(&mut pair.client);
        pair.wire.extend_from_slice(&wire);
        // A small buffer takes a record in several pieces.
        let mut before = usize::MAX;
        while std::mem::replace(&mut before, received.len()) != received.len() {
            pair.node.open(&mut wire, &mut received, 5000).unwrap();
            assert!(received.len() - before <= 5000);
        }
    }
    assert!(received == sent);
    for secret in ["billing", "orders", "ht-paxos-grant"] {
        assert!(!shows(&pair.wire, secret), "{secret}");
    }
}

#[test]
fn a_changed_byte_breaks_the_tunnel() {
    let mut pair = connect(&credential(1), &acceptor(1, None)).unwrap();
    pair.client.seal(&mut [Bytes::from("a")].into()).unwrap();
    let (mut wire, mut received) = (output(&mut pair.client), BytesMut::new());
    wire[5] ^= 1;
    assert!(pair.node.open(&mut wire, &mut received, 100).is_err());
    assert!(received.is_empty());
}

#[test]
fn a_node_proves_itself_under_either_of_its_keys_and_under_no_other() {
    let acceptor = acceptor(1, Some(2));
    for number in [1, 2] {
        let pair = connect(&credential(number), &acceptor).unwrap();
        assert!(acceptor.pass_of(&pair.node).is_some());
    }
    let stranger = credential(3);
    assert_eq!(mistrust(&stranger, &acceptor), Some(Mistrust::OtherKey));
}

#[test]
fn a_grant_that_another_key_has_signed_is_refused() {
    let (real, mut forged) = (credential(1), credential(2));
    let parts = Arc::get_mut(&mut forged.0).unwrap();
    (parts.key, parts.node_authority) = (real.0.key, real.0.node_authority.clone());
    let refusal = mistrust(&forged, &acceptor(1, None));
    assert_eq!(refusal, Some(Mistrust::OtherKey));
}

#[test]
fn neither_another_key_nor_the_authority_of_clients_can_certify_a_node() {
    let (real, seed) = (key(1), key(9).derive("seed", &[]));
    for authority in [Authority::for_nodes(&key(2)), Authority::for_clients(&real)] {
        let chain = vec![authority.certify_node(real.id(), &seed)];
        let proof = CertifiedKey::from_der(chain, private_key(&seed), &provider());
        let (mut roots, mut proofs) = (RootCertStore::empty(), ResolvesServerCertUsingSni::new());
        proofs.add(&server_name(real.id()), proof.unwrap()).unwrap();
        roots.add(Authority::for_clients(&real).root()).unwrap();
        let mut impostor = acceptor(1, None);
        impostor.config = server_config(roots, proofs);
        let refusal = mistrust(&credential(1), &impostor);
        assert_eq!(refusal, Some(Mistrust::Impostor));
    }
}

#[test]
fn the_largest_grant_fits_a_handshake_and_an_endless_hello_does_not() {
    let logs = (0..MAX_GRANT_LOGS).map(|number| format!("{number:064}"));
    let grant = Grant::new("n".repeat(64), Rights::ALL).on_logs(logs);
    let acceptor = acceptor(1, None);
    let pair = connect(&key(1).grant(&grant).unwrap(), &acceptor).unwrap();
    assert!(acceptor.pass_of(&pair.node).is_some());

    // Records of 4 KiB, the first of which declares a hello of 60 KiB.
    let record = [&[22, 3, 1, 16, 0, 1, 0, 240, 0][..], &[0; 4092]].concat();
    let mut wire = BytesMut::from(&record.repeat(5)[..]);
    let refusal = acceptor.accept().unwrap().shake_hands(&mut wire);
    assert!(matches!(refusal, Err(Broken::LongHandshake)), "{refusal:?}");
}
