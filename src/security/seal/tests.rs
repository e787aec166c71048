//! Sealers joined by hand, with an outsider on the wire.

use std::sync::Arc;
use std::time::Instant;

use super::peers::{MAX_TRUSTED, MAX_UNTRUSTED};
use super::*;
use crate::protocol::Dest;
use crate::security::{ClusterKey, Keyring};

const BODY: &[u8] = b"a datagram, with a secret record in it";
const GROUP: SocketAddr = SocketAddr::new(
    std::net::IpAddr::V4(std::net::Ipv4Addr::new(239, 0, 0, 1)),
    7,
);

fn address(host: usize) -> SocketAddr {
    SocketAddr::from(([127, 0, (host >> 8) as u8, host as u8], 7000))
}

fn keyring(key: u8, other_key: Option<u8>, plain: Plain) -> Arc<Keyring> {
    let make = |byte| ClusterKey::from_bytes([byte; 32]);
    Arc::new(Keyring {
        key: make(key),
        other_key: other_key.map(make),
        plain,
    })
}

fn endpoint(host: usize) -> Endpoint {
    Endpoint {
        keys: keyring(1, None, Plain::Refuse),
        cluster: "test".into(),
        address: address(host),
        groups: vec![GROUP],
        generation_bits: 3,
    }
}

fn start(host: usize) -> Sealer {
    Sealer::new(endpoint(host)).unwrap()
}

impl Sealer {
    fn address(&self) -> SocketAddr {
        self.own.endpoint.address
    }

    /// The body, if it is accepted at once.
    fn take(&mut self, source: SocketAddr, datagram: &[u8]) -> Result<Option<Vec<u8>>, Refusal> {
        match self.open(Time(0), source, &mut datagram.to_vec()) {
            Opened::Sealed(body) | Opened::Clear(body) => Ok(Some(body.to_vec())),
            Opened::Nothing => Ok(None),
            Opened::Refused(refusal) => Err(refusal),
        }
    }

    fn released(&mut self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| Some(self.pop_released()?.1)).collect()
    }

    fn refused(&self, refusal: Refusal) -> u64 {
        self.counts().refused[refusal as usize]
    }
}

/// Carries handshakes both ways until there are none. Returns those that `a` has sent.
fn shake(a: &mut Sealer, b: &mut Sealer) -> Vec<Bytes> {
    let mut of_a = Vec::new();
    loop {
        if let Some((_, handshake)) = a.pop_handshake() {
            let _ = b.take(a.address(), &handshake);
            of_a.push(handshake);
        } else if let Some((_, handshake)) = b.pop_handshake() {
            let _ = a.take(b.address(), &handshake);
        } else {
            return of_a;
        }
    }
}

fn connect(a: &mut Sealer, b: &mut Sealer) -> Vec<Bytes> {
    a.greet(Time(0), b.address());
    shake(a, b)
}

fn pair() -> (Sealer, Sealer) {
    let (mut a, mut b) = (start(1), start(2));
    connect(&mut a, &mut b);
    (a, b)
}

fn passes(from: &mut Sealer, to: &mut Sealer) -> bool {
    let sealed = from.seal(to.address(), BODY);
    to.take(from.address(), &sealed) == Ok(Some(BODY.into()))
}

#[test]
fn the_first_datagram_of_a_start_waits_for_one_challenge_and_is_not_lost() {
    let (mut a, mut b) = (start(1), start(2));
    let sealed = a.seal(b.address(), BODY);
    assert_eq!(sealed.len(), BODY.len() + SEAL_BYTES);
    assert!(!sealed.windows(6).any(|bytes| bytes == b"secret"));
    assert_eq!(b.take(a.address(), &sealed), Ok(None));
    assert_eq!(b.take(a.address(), &sealed), Ok(None));
    assert!(b.released().is_empty());
    assert_eq!((b.handshakes.len(), b.counts().challenges), (1, 1));
    shake(&mut a, &mut b);
    assert_eq!(b.released(), [BODY]);
    assert!(passes(&mut a, &mut b) && passes(&mut b, &mut a));
}

#[test]
fn no_bit_can_be_changed_and_no_byte_cut_off() {
    let (mut a, mut b) = pair();
    let sealed = a.seal(b.address(), BODY);
    for bit in 0..sealed.len() * 8 {
        let mut altered = sealed.to_vec();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(b.take(a.address(), &altered).is_err(), "bit {bit}");
        assert!(b.take(a.address(), &sealed[..bit / 8]).is_err());
    }
    assert!(b.pop_handshake().is_none());
    assert_eq!(b.take(a.address(), &sealed), Ok(Some(BODY.into())));
}

#[test]
fn each_drop_has_its_cause() {
    let (mut a, mut b) = pair();
    let (sealed, at_a) = (a.seal(b.address(), BODY), a.address());
    assert_eq!(b.take(address(3), &sealed), Err(Refusal::Forged));
    assert_eq!(start(3).take(at_a, &sealed), Err(Refusal::Forged));
    assert_eq!(a.take(b.address(), &sealed), Err(Refusal::Reflected));
    assert_eq!(start(1).take(b.address(), &sealed), Err(Refusal::Forged));
    assert_eq!(b.take(at_a, BODY), Err(Refusal::Clear));
    assert_eq!(b.take(at_a, &sealed), Ok(Some(BODY.into())));
    assert_eq!(b.take(at_a, &sealed), Err(Refusal::Replayed));

    let (mut other_key, mut other_cluster) = (endpoint(1), endpoint(1));
    other_key.keys = keyring(2, Some(1), Plain::Refuse);
    other_cluster.cluster = "other".into();
    for (sender, cause) in [
        (other_key, Refusal::OtherKey),
        (other_cluster, Refusal::Forged),
    ] {
        let sealed = Sealer::new(sender).unwrap().seal(b.address(), BODY);
        assert_eq!(b.take(at_a, &sealed), Err(cause));
    }
    assert_eq!(b.counts().refused, [1, 0, 1, 2, 0, 1, 0]);
    assert!(b.pop_handshake().is_none() && b.peers.len() == 1);
}

#[test]
fn a_receiver_that_restarts_accepts_nothing_that_it_had_before() {
    let (mut a, mut b) = (start(1), start(2));
    let mut captured = connect(&mut a, &mut b);
    captured.extend([a.seal(b.address(), BODY), a.seal(GROUP, BODY)]);
    let mut b = start(2);
    for _ in 0..2 {
        for datagram in &captured {
            assert!(!matches!(b.take(a.address(), datagram), Ok(Some(_))));
        }
        shake(&mut a, &mut b);
        assert!(b.released().is_empty());
        assert!(passes(&mut a, &mut b));
    }
}

#[test]
fn an_earlier_start_of_a_sender_can_neither_come_back_nor_reset_the_window() {
    let (mut old, mut b) = (start(1), start(2));
    let mut captured = connect(&mut old, &mut b);
    captured.push(old.seal(b.address(), BODY));
    let mut a = start(1);
    connect(&mut a, &mut b);
    let (seen, late) = (a.seal(b.address(), BODY), a.seal(b.address(), BODY));
    assert_eq!(b.take(a.address(), &seen), Ok(Some(BODY.into())));
    for datagram in &captured {
        assert!(!matches!(b.take(a.address(), datagram), Ok(Some(_))));
    }
    shake(&mut a, &mut b);
    assert!(b.released().is_empty());
    assert_eq!(b.refused(Refusal::Unproven), 2);
    assert_eq!(b.take(a.address(), &seen), Err(Refusal::Replayed));
    assert_eq!(b.take(a.address(), &late), Ok(Some(BODY.into())));
}

#[test]
fn a_group_is_sealed_for_once_and_keys_change_without_a_challenge() {
    let ((mut a, mut b), mut c) = (pair(), start(3));
    connect(&mut a, &mut c);
    let mut sealed = Vec::from_iter((0..40).map(|_| a.seal(GROUP, BODY)));
    fastrand::Rng::with_seed(1).shuffle(&mut sealed);
    for datagram in &sealed {
        assert_eq!(b.take(a.address(), datagram), Ok(Some(BODY.into())));
        assert_eq!(c.take(a.address(), datagram), Ok(Some(BODY.into())));
        assert_eq!(a.take(a.address(), datagram), Ok(None));
    }
    assert!(b.pop_handshake().is_none());

    let mut unchanging = endpoint(2);
    unchanging.generation_bits = GENERATION_BITS;
    let mut b = Sealer::new(unchanging).unwrap();
    let is_sound = |datagram: &&Bytes| b.take(a.address(), datagram).is_ok();
    assert_eq!(sealed.iter().filter(is_sound).count(), 8);
}

#[test]
fn a_burst_keeps_segments_of_one_size() {
    let (mut a, mut b) = pair();
    let bytes = Bytes::from_iter((0..250).map(|it| it as u8));
    let burst = Transmit::from_segments(Dest::Replicas, bytes.clone(), 100);
    let sealed = a.seal_transmit(GROUP, &burst);
    let datagrams = Vec::from_iter(sealed.datagrams().map(|parts| parts.concat()));
    let lens = Vec::from_iter(datagrams.iter().map(|it| it.len() - SEAL_BYTES));
    assert_eq!(
        (lens, sealed.segment_len()),
        (vec![100, 100, 50], 100 + SEAL_BYTES)
    );
    let open = |datagram: &Vec<u8>| b.take(a.address(), datagram).unwrap().unwrap();
    assert_eq!(Vec::from_iter(datagrams.iter().flat_map(open)), bytes);
}

#[test]
fn neighbouring_stages_talk_to_each_other() {
    let stages = [
        keyring(1, None, Plain::Send),
        keyring(1, None, Plain::Accept),
        keyring(1, None, Plain::Refuse),
        keyring(1, Some(2), Plain::Refuse),
        keyring(2, Some(1), Plain::Refuse),
        keyring(2, None, Plain::Refuse),
    ];
    let at = |host, stage: usize| {
        let keys = stages[stage].clone();
        Sealer::new(Endpoint {
            keys,
            ..endpoint(host)
        })
        .unwrap()
    };
    let reaches = |from, to| {
        let (mut a, mut b) = (at(1, from), at(2, to));
        let datagram = match a.is_sealing() {
            true => a.seal(b.address(), BODY),
            false => BODY.into(),
        };
        let taken = b.take(a.address(), &datagram).ok().flatten();
        shake(&mut a, &mut b);
        taken.or(b.released().pop()) == Some(BODY.into())
    };
    for stage in 1..stages.len() {
        assert!(
            reaches(stage - 1, stage) && reaches(stage, stage - 1),
            "{stage}"
        );
    }
    assert!(!reaches(0, 2) && !reaches(3, 5) && !reaches(4, 2));
}

#[test]
fn replays_from_many_addresses_cost_bounded_memory_and_displace_no_peer() {
    let (mut a, mut b) = pair();
    let mut replied = 0;
    for host in 10..10 + 2 * MAX_UNTRUSTED {
        let sealed = start(host).seal(b.address(), &[0; 4000]);
        assert_eq!(b.take(address(host), &sealed), Ok(None));
        let (to, challenge) = b.pop_handshake().unwrap();
        assert_eq!(to, address(host));
        replied = replied.max(challenge.len());
    }
    assert!(replied <= crate::wire::datagram::HEADER_BYTES + SEAL_BYTES);
    assert_eq!(b.peers.len(), 1 + MAX_UNTRUSTED);
    assert!(b.held.bytes() <= held::MAX_BYTES);
    assert!(passes(&mut a, &mut b));
    b.tidy(Time(0) + Duration::from_secs(1));
    assert_eq!(b.held.bytes(), 0);
    assert_eq!(b.refused(Refusal::Unproven), 2 * MAX_UNTRUSTED as u64);
}

#[test]
fn a_peer_that_was_forgotten_gets_no_counter_twice_and_no_second_first_answer() {
    let (mut a, mut b) = pair();
    let before = a.seal(b.address(), BODY);
    for host in 10..10 + MAX_TRUSTED {
        a.peers.trusted(address(host).into());
    }
    assert_eq!(a.peers.len(), MAX_TRUSTED);
    let after = a.seal(b.address(), BODY);
    let counter = |sealed| Header::decode(sealed).unwrap().counter;
    assert!(counter(&after) > counter(&before));
    assert_eq!(b.take(a.address(), &after), Ok(Some(BODY.into())));

    let mut b = start(2);
    connect(&mut b, &mut a);
    assert_eq!(b.take(a.address(), &after), Err(Refusal::Replayed));
    assert!(passes(&mut a, &mut b) && passes(&mut b, &mut a));
}

/// Nodes of different releases must agree on every byte.
#[test]
fn the_format_is_pinned() {
    let mut a = Sealer::with_start(endpoint(1), [9; 12]);
    a.greet(Time(0), address(2));
    let sealed = [a.pop_handshake().unwrap().1, a.seal(GROUP, b"body")];
    let hex = sealed.map(|it| String::from_iter(it.iter().map(|byte| format!("{byte:02x}"))));
    assert_eq!(
        hex,
        [
            "a5007f0f7e810909090909090909090909090000000000000000467d2af72f03a53b37a46a015dcc4155df0ae8\
             33472621131cdb4a8b821d250928d25de0d4a4f0c190",
            "a5027f0f7e810909090909090909090909090000000000000000acb7c0c35bed41499fa2d38e8d66f7003974a174"
        ]
    );
}

#[test]
#[ignore = "a measurement; docs/security.md has the command"]
fn speed_on_one_core() {
    let real = |host| Endpoint {
        generation_bits: GENERATION_BITS,
        ..endpoint(host)
    };
    let [mut a, mut b] = [1, 2].map(|host| Sealer::new(real(host)).unwrap());
    connect(&mut a, &mut b);
    for len in [100, 1472 - SEAL_BYTES, 8972 - SEAL_BYTES] {
        let count = 60_000 / (len + SEAL_BYTES);
        let burst = Transmit::from_segments(Dest::Replicas, vec![7; count * len].into(), len);
        let (mut sealing, mut opening, mut received) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..5000 {
            let began = Instant::now();
            let sealed = a.seal_transmit(GROUP, &burst);
            sealing.push(began.elapsed());
            received.clear();
            (sealed.datagrams().flatten()).for_each(|part| received.extend_from_slice(part));
            let began = Instant::now();
            for datagram in received.chunks_mut(sealed.segment_len()) {
                let opened = b.open(Time(0), a.address(), datagram);
                assert!(matches!(opened, Opened::Sealed(_)));
            }
            opening.push(began.elapsed());
        }
        for (verb, mut times) in [("seal", sealing), ("open", opening)] {
            times.sort();
            let nanos = times[times.len() / 2].as_nanos() as f64 / count as f64;
            let rate = len as f64 / nanos * 1000.0;
            println!("{verb} {len:4} bytes: {nanos:5.0} ns a datagram, {rate:5.0} MB/s");
        }
    }
}
