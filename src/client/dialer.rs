//! How a client secures its connections: with a credential, with the cluster key, or not at all.
//!
//! That is settled when the client is made, and never changes. So no node can talk it into speaking in
//! the clear, and the nodes derive the same id for its session on every connection.

use std::sync::Arc;

use super::Options;
use super::route::Miss;
use crate::config::Plain;
pub(super) use crate::security::Tunnel;
use crate::security::{Broken, ClusterKey, Connector, Grant};
use crate::wire::rights::{Denial, Mistrust};
use crate::{Config, ConfigError, Error};

/// The default speaks in the clear.
#[derive(Clone, Default)]
pub struct Dialer(Option<Arc<(Connector, Grant)>>);

impl Dialer {
    pub fn new(file: Option<&Config>, options: &Options) -> Result<Self, Error> {
        // With `plain = "send"`, some nodes may have no key yet.
        let security = (file.and_then(Config::security)).filter(|it| it.plain != Plain::Send);
        let credential = match (&options.credential, security) {
            (Some(credential), _) => credential.clone(),
            (None, None) => return Ok(Self(None)),
            (None, Some(security)) => match std::fs::File::open(&security.key) {
                Ok(_) => ClusterKey::load(&security.key)?.own_credential(),
                // Most clients are not meant to have the key, so the cluster file is not at fault.
                Err(error) => {
                    let cause = format!(
                        "a client of this cluster needs a credential (`--credential`), or the \
                         cluster key {}, which cannot be read: {error}",
                        security.key.display()
                    );
                    return Err(Error::Denied { cause });
                }
            },
        };
        let connector = Connector::new(&credential)
            .map_err(|error| ConfigError::new(format!("the credential is damaged: {error}")))?;
        Ok(Self(Some(Arc::new((
            connector,
            credential.grant().clone(),
        )))))
    }

    /// The tunnel for a new connection, unless the client speaks in the clear.
    pub fn tunnel(&self) -> Result<Option<Tunnel>, Miss> {
        Ok(self.0.as_ref().map(|it| it.0.connect()).transpose()?)
    }

    /// Nodes hide the logs that a credential is not for. So the client checks this itself, or it would
    /// report such a log as missing.
    pub fn require_log(&self, log: &str) -> Result<(), Denial> {
        self.0.as_ref().map_or(Ok(()), |it| it.1.require_log(log))
    }

    /// The same for work that must see all logs.
    pub fn require_all_logs(&self) -> Result<(), Denial> {
        self.0.as_ref().map_or(Ok(()), |it| it.1.require_all_logs())
    }

    /// The same for work that must see who is revoked.
    pub fn require_cluster_admin(&self) -> Result<(), Denial> {
        (self.0.as_ref()).map_or(Ok(()), |it| it.1.require_cluster_admin())
    }
}

impl From<Broken> for Miss {
    fn from(broken: Broken) -> Self {
        let is_plain = broken.is_not_tls().then_some(Mistrust::NodeHasNoKey);
        let mistrust = broken.mistrust().or(is_plain);
        mistrust.map_or_else(|| Self::Unreachable(broken.to_string()), Self::Mistrust)
    }
}
