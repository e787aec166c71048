//! Why a datagram is dropped before the protocol sees it.

/// The cause of a drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It is in the clear, and this node refuses that.
    Clear,
    /// It is sealed, and this node has no key.
    NoKey,
    /// It names a key that this node does not have.
    OtherKey,
    /// Its tag does not hold. It was made up, altered, sent from or to another address than it was
    /// sealed for, or sealed for a cluster of another name.
    Forged,
    /// This very socket has sealed it.
    Reflected,
    /// It was accepted before, or is too old to tell.
    Replayed,
    /// It is sound, but no answer to a challenge has shown it to be new.
    Unproven,
}

impl Refusal {
    /// Every cause in the order of declaration, with its label in metrics.
    pub const ALL: [(Self, &str); 7] = [
        (Self::Clear, "clear"),
        (Self::NoKey, "no_key"),
        (Self::OtherKey, "other_key"),
        (Self::Forged, "forged"),
        (Self::Reflected, "reflected"),
        (Self::Replayed, "replayed"),
        (Self::Unproven, "unproven"),
    ];
}

/// What a [`Sealer`](super::Sealer) has counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct SealCounts {
    /// By [`Refusal`].
    pub refused: [u64; Refusal::ALL.len()],
    /// Challenges sent, repeats included.
    pub challenges: u64,
}
