//! Credentials, as clients and strangers meet them.

mod cluster;
mod rights;
mod rollout;
mod strangers;
