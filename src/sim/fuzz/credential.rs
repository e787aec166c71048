//! Credential files, grants, and the start of a handshake: what is parsed before anything is proven.

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use bytes::{BufMut, BytesMut};

use crate::config::Plain;
use crate::security::{Acceptor, ClusterKey, Connector, Credential, Grant, Keyring, Rights};

static KEY: LazyLock<ClusterKey> = LazyLock::new(|| ClusterKey::from_bytes([1; 32]));
static SOUND: LazyLock<Credential> = LazyLock::new(|| {
    let grant = Grant::new("app", Rights::READ).on_logs(["orders"]);
    KEY.grant(&grant).expect("the grant is valid")
});
static NODE: LazyLock<Acceptor> = LazyLock::new(|| {
    Acceptor::new(Arc::new(Keyring {
        key: KEY.clone(),
        other_key: None,
        plain: Plain::Refuse,
    }))
});

/// Gives each parser the input as it is, and a sound value of its own that the input has changed.
pub fn credential(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    drop((Credential::parse(&text), text.parse::<Rights>()));

    for uri in variants(&SOUND.grant().to_uri(), ':', &BASE64_URL_SAFE_NO_PAD, input) {
        if let Some(grant) = Grant::from_uri(&uri) {
            assert!(grant.name().len() <= 64 && grant.name().is_ascii());
            drop((grant.expires(), grant.logs()));
        }
    }
    for file in variants(SOUND.encode().trim(), ' ', &BASE64_STANDARD, input) {
        if let Ok(credential) = Credential::parse(&file) {
            let again = Credential::parse(&credential.encode()).expect("it was just parsed");
            assert_eq!(again.grant(), credential.grant());
        }
    }
    for start in [input.to_vec(), changed(hello(), input)] {
        let mut tunnel = NODE.accept().expect("a node takes a connection");
        drop(tunnel.shake_hands(&mut BytesMut::from(&start[..])));
        assert!(NODE.pass_of(&tunnel).is_none());
    }
}

/// `sound` is a tag, a separator and base64. The variants have the input, and the changed bytes, in that.
fn variants(sound: &str, separator: char, base64: &impl Engine, input: &[u8]) -> [String; 2] {
    let (tag, encoded) = sound.split_once(separator).expect("it has a tag");
    let bytes = base64.decode(encoded).expect("it is sound");
    [input.to_vec(), changed(bytes, input)]
        .map(|it| format!("{tag}{separator}{}", base64.encode(it)))
}

/// The input's first byte says how many bytes to replace. Each takes a place of two bytes, and a value.
fn changed(mut bytes: Vec<u8>, input: &[u8]) -> Vec<u8> {
    let (count, edits) = input.split_first().unwrap_or((&0, &[]));
    for edit in edits.chunks_exact(3).take(usize::from(count % 8)) {
        let place = usize::from(u16::from_le_bytes([edit[0], edit[1]])) % bytes.len();
        bytes[place] = edit[2];
    }
    bytes
}

/// The first bytes that a real client sends.
fn hello() -> Vec<u8> {
    let tunnel = Connector::new(&SOUND).and_then(|connector| connector.connect());
    let (mut tunnel, mut wire) = (tunnel.expect("it is sound"), Vec::new().writer());
    tunnel.write_to(&mut wire).expect("a vector takes it all");
    wire.into_inner()
}

#[test]
fn random_inputs_cause_no_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        credential(&Vec::from_iter((0..rng.usize(..40)).map(|_| rng.u8(..))));
    }
}
