//! What a replica shows of itself: to operators, and to the simulator's checks.

use std::time::Duration;

use super::own_stream::OwnStream;
use super::{Replica, health, retention};
use crate::counters::Counters;
use crate::protocol::dissemination::Origin;
use crate::protocol::{ReplicaStatus, Time, Trouble, Warning};
use crate::wire::Format;

impl Replica {
    /// What has been counted since the start.
    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    /// How long own batches took from being made to being applied, since the last call.
    pub fn drain_latencies(&mut self) -> impl Iterator<Item = Duration> {
        self.own.iter_mut().flat_map(OwnStream::drain_latencies)
    }

    /// How the log is doing here.
    pub fn status(&self, now: Time) -> ReplicaStatus {
        ReplicaStatus {
            first: self.log.first_kept(),
            tail: self.log.delivery().tail(),
            instance: self.order.next(),
            lag_batches: self.log.lag_batches(),
            disk_bytes: self.log.store().disk_bytes(),
            disk_full: self.log.store().is_full(),
            recovering: self.repair.is_recovering(),
            multicast_lost: self.origin().is_some_and(|it| it.is_multicast_lost(now)),
            format: self.log.delivery().format(),
            troubles: self.troubles(now),
            warnings: self.warnings(),
        }
    }

    pub(super) fn troubles(&self, now: Time) -> Vec<Trouble> {
        let difference = self.comparison.trouble(&self.cx);
        if self.comparison.has_diverged() {
            return Vec::from_iter(difference);
        }
        let (log, origin, health) = (&self.log, self.origin(), &self.health);
        let disk = health.disk_trouble(now, &self.checkpoints, log);
        let lag = health.lag_trouble(
            now,
            disk.is_some(),
            &self.order,
            &self.repair,
            log,
            &self.cx,
        );
        let troubles = [
            difference,
            disk,
            origin.and_then(|origin| origin.trouble(now)),
            origin.and_then(|origin| health::overdue_trouble(now, origin, log)),
            lag,
            log.gaps().lost().map(Trouble::RecordsLost),
        ];
        let mut troubles = Vec::from_iter(troubles.into_iter().flatten());
        troubles.dedup();
        troubles
    }

    fn warnings(&self) -> Vec<Warning> {
        let (log, cx) = (&self.log, &self.cx);
        let refuses_newcomers = self.own.is_some()
            && log.format() == Format::Two
            && log.delivery().sessions().is_full(&cx.limits);
        let warnings = [
            retention::warning(log, cx),
            refuses_newcomers.then_some(Warning::SessionsFull(cx.limits.sessions)),
            self.comparison.warning(cx),
        ];
        warnings.into_iter().flatten().collect()
    }

    /// The size of each queue and table, for checking that it is bounded.
    #[cfg(any(test, feature = "sim"))]
    pub fn footprint(&self) -> Vec<(&'static str, usize)> {
        let origin = self.origin();
        let sizes = [
            ("origin_bytes", origin.map_or(0, Origin::kept_bytes)),
            ("open_requests", origin.map_or(0, Origin::open_requests)),
            ("waiting_requests", self.clients.waiting_requests()),
            ("parked", self.server.parked()),
        ];
        sizes.into_iter().chain(self.log.footprint()).collect()
    }

    /// The epoch of the log, as far as this replica knows.
    #[cfg(any(test, feature = "sim"))]
    pub fn epoch(&self) -> u32 {
        self.cx.spec().epoch
    }

    pub(super) fn origin(&self) -> Option<&Origin> {
        self.own.as_ref().map(OwnStream::origin)
    }
}
