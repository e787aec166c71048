//! Keeps out whoever lacks a key. `docs/security.md` says what that protects, and from whom.
//!
//! Everything derives from one [`ClusterKey`], which only nodes and operators have.
//! Each client gets a [`Credential`], which is a [`Grant`] of [`Rights`] that the key has signed.

#[cfg(feature = "node")]
mod acceptor;
mod certificates;
mod credential;
mod grant;
mod key;
#[cfg(feature = "node")]
mod pass;
#[cfg(feature = "node")]
pub(crate) mod seal;
mod secret_file;
mod tunnel;

#[cfg(feature = "node")]
pub(crate) use acceptor::{Acceptor, TLS_FIRST_BYTE};
pub use credential::Credential;
#[cfg(feature = "node")]
pub(crate) use grant::UnixMillis;
pub use grant::{Grant, MAX_GRANT_LOGS};
pub use key::ClusterKey;
#[doc(hidden)]
pub use key::{KeyId, Keyring};
#[cfg(feature = "node")]
pub(crate) use pass::Pass;
#[cfg(feature = "node")]
#[doc(hidden)]
pub use seal::Visitor;
pub(crate) use tunnel::{Broken, Connector, Tunnel};

pub use crate::wire::rights::Rights;
