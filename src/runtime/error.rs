//! Why a node did not start, or stopped.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::Path;

use crate::ConfigError;

/// Why a node could not be prepared or started, or why it stopped by itself.
///
/// Its text names the thing, the cause and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct NodeError {
    message: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Failed,
    Config,
    Removed,
}

impl NodeError {
    /// Whether the configuration is at fault, so that trying again cannot help.
    pub fn is_config(&self) -> bool {
        self.kind == Kind::Config
    }

    /// Whether the node has stopped because the cluster has removed it.
    pub fn is_removed(&self) -> bool {
        self.kind == Kind::Removed
    }

    pub(super) fn failed(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            kind: Kind::Failed,
        }
    }

    pub(super) fn config(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            kind: Kind::Config,
        }
    }

    pub(super) fn removed(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            kind: Kind::Removed,
        }
    }

    /// For `map_err`: the system did not let the node do `what`.
    pub(super) fn cannot(what: impl Display) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::failed(format!("cannot {what}: {error}"))
    }

    /// For `map_err`: the same, with a file or a directory.
    pub(super) fn on_path(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        Self::cannot(format!("{verb} {}", path.display()))
    }

    /// For `map_err`: a socket could not be bound.
    pub(super) fn no_port(protocol: &str, address: SocketAddr) -> impl FnOnce(io::Error) -> Self {
        move |error| {
            let advice = match error.kind() {
                io::ErrorKind::AddrInUse => "stop whatever uses it, or choose another port",
                io::ErrorKind::AddrNotAvailable => "run the node on the host that has this address",
                _ => "check the node's addresses in the cluster file",
            };
            Self::failed(format!(
                "cannot listen on {protocol} {address}: {error}; {advice}"
            ))
        }
    }

    /// Explains why a ring could not be set up.
    pub(super) fn no_ring(error: io::Error) -> Self {
        let advice = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => {
                "it is blocked. On a host, set the sysctl kernel.io_uring_disabled to 0; in a \
                 container, use a seccomp profile that allows io_uring_setup, io_uring_enter and \
                 io_uring_register"
            }
            Some(libc::ENOSYS) => {
                "the kernel lacks it, or a seccomp profile hides it. A node needs Linux 6.0 or \
                 later, with io_uring_setup, io_uring_enter and io_uring_register allowed"
            }
            Some(libc::EINVAL | libc::EOPNOTSUPP) => {
                "the kernel is too old. A node needs Linux 6.0 or later"
            }
            Some(libc::ENOMEM) => "memory is short. Raise the limit on locked memory (ulimit -l)",
            _ => "check the process's limits on open files and threads",
        };
        Self::failed(format!("cannot use io_uring ({error}): {advice}"))
    }
}

impl From<ConfigError> for NodeError {
    fn from(error: ConfigError) -> Self {
        Self::config(error)
    }
}
