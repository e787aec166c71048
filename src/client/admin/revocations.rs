//! Shutting clients out by name, and letting them in again.

use super::{Admin, AdminError};
use crate::client::directory::View;
use crate::membership::Change;
use crate::membership::plan::{Conditions, Step};

impl Admin {
    /// Shuts out every credential with this name, on open connections too. That includes those that are
    /// granted later, until [`Admin::reinstate`].
    ///
    /// It returns once the revocation is decided and each node has had a moment to flush it. The result
    /// names the nodes that have not shown that: each of those shuts the client out once it hears.
    pub fn revoke(&mut self, client: &str) -> Result<Vec<String>, AdminError> {
        self.set_revoked(client, true)
    }

    /// Takes a revocation back, so that **every** credential with this name works again, unless it has
    /// expired or its key has been replaced. The result is that of [`Admin::revoke`].
    pub fn reinstate(&mut self, client: &str) -> Result<Vec<String>, AdminError> {
        self.set_revoked(client, false)
    }

    /// The names that are revoked, sorted.
    pub fn revoked(&mut self) -> Result<Vec<String>, AdminError> {
        self.require_cluster_admin()?;
        Ok(self.cluster()?.revoked)
    }

    fn set_revoked(&mut self, client: &str, is_revoked: bool) -> Result<Vec<String>, AdminError> {
        let change = match is_revoked {
            true => Change::Revoke(client.into()),
            false => Change::Reinstate(client.into()),
        };
        let next = |view: &View, _: &Conditions| {
            let is_done = view.membership.is_revoked(client) == is_revoked;
            Ok((!is_done).then(|| Step::Change(change.clone())))
        };
        self.carry_out(next, |_| {})?;
        // To any other client no name looks revoked, so it has proposed nothing and was not denied.
        self.require_cluster_admin()?;
        Ok(self.line.await_all_members())
    }

    fn require_cluster_admin(&self) -> Result<(), AdminError> {
        let allowed = self.watch.directory.dialer().require_cluster_admin();
        allowed.map_err(|denial| AdminError::denied(denial, None))
    }
}
