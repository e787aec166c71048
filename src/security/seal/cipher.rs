//! AES-128-GCM under keys that derive from the cluster key.
//!
//! A key serves one start of one sender, one destination, and one *generation*: a run of counters
//! short enough for the cipher's usage limit. As in TLS 1.3, the nonce is the counter XORed into a
//! value that is derived along with the key.

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::format::{AddressBytes, HEADER_BYTES, Header, TAG_BYTES};
use crate::security::ClusterKey;

const KEY_BYTES: usize = 16;

/// All that a key depends on, besides the header of a datagram.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub key: &'a ClusterKey,
    pub cluster: &'a str,
    pub from: AddressBytes,
    pub to: AddressBytes,
    /// A generation has two to the power of this many counters.
    pub generation_bits: u32,
}

impl Route<'_> {
    pub fn generation(&self, header: &Header) -> u64 {
        header.counter >> self.generation_bits
    }
}

pub struct Cipher {
    pub generation: u64,
    from: AddressBytes,
    key: LessSafeKey,
    iv: [u8; NONCE_LEN],
}

impl Cipher {
    /// The cipher for the datagram with this header, and for the rest of its generation.
    pub fn derive(route: &Route<'_>, header: &Header) -> Self {
        let generation = route.generation(header);
        // Only the last part varies in length, so different parts never give the same bytes.
        let context = [
            &header.start[..],
            &route.from.0,
            &route.to.0,
            &[header.kind.channel() as u8],
            &generation.to_le_bytes(),
            route.cluster.as_bytes(),
        ];
        let secret = (route.key).derive::<{ KEY_BYTES + NONCE_LEN }>("datagram", &context.concat());
        let (key, iv) = secret.split_at(KEY_BYTES);
        let key = UnboundKey::new(&AES_128_GCM, key).expect("the key has the cipher's length");
        Self {
            generation,
            from: route.from,
            key: LessSafeKey::new(key),
            iv: iv.try_into().expect("the rest has a nonce's length"),
        }
    }

    /// Encrypts a body in place, and returns the tag that follows it.
    pub fn seal(&self, header: &Header, body: &mut [u8]) -> [u8; TAG_BYTES] {
        let (nonce, associated) = self.inputs(header);
        let tag = self.key.seal_in_place_separate_tag(nonce, associated, body);
        let tag = tag.expect("a datagram is far below the cipher's limit of length");
        tag.as_ref().try_into().expect("GCM has tags of this size")
    }

    /// Decrypts in place, and tells whether the tag holds. If not, the bytes are left garbled.
    pub fn open(&self, header: &Header, body_and_tag: &mut [u8]) -> bool {
        let (nonce, associated) = self.inputs(header);
        (self.key.open_in_place(nonce, associated, body_and_tag)).is_ok()
    }

    fn inputs(&self, header: &Header) -> (Nonce, Aad<impl AsRef<[u8]>>) {
        let mut nonce = self.iv;
        for (byte, counter) in nonce.iter_mut().zip(header.counter.to_le_bytes()) {
            *byte ^= counter;
        }
        let mut associated = [0; HEADER_BYTES + size_of::<AddressBytes>()];
        associated[..HEADER_BYTES].copy_from_slice(&header.encode());
        associated[HEADER_BYTES..].copy_from_slice(&self.from.0);
        (Nonce::assume_unique_for_key(nonce), Aad::from(associated))
    }
}
