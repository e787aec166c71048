//! Keeps out whoever lacks a key. `docs/security.md` says what that protects, and from whom.
//!
//! Everything derives from one [`ClusterKey`], which only nodes and operators have.

mod key;
#[cfg(feature = "node")]
pub(crate) mod seal;
mod secret_file;

pub use key::ClusterKey;
#[doc(hidden)]
pub use key::{KeyId, Keyring};
#[cfg(feature = "node")]
#[doc(hidden)]
pub use seal::Visitor;
