//! Promise 6: each queue and table of a core stays within a bound that follows from the limits.
//!
//! A bound may grow with the number of restarts and of open connections, and with nothing else.

use crate::protocol::Limits;
use crate::sim::events::CoreId;
use crate::sim::history::{Violation, ensure};
use crate::sim::node::name;
use crate::sim::world::World;
use crate::wire::batch::MAX_REQUESTS;

/// Entries in a page of the index.
const PAGE_ENTRIES: usize = 64;

/// What bounds may depend on beside the limits.
struct Scale {
    logs: usize,
    /// How many streams a log may have had: one for each start of a disseminator.
    streams: usize,
    connections: usize,
    /// The batches that the start found written after the checkpoint.
    recovered: usize,
}

fn bound(table: &str, limits: &Limits, scale: &Scale) -> Option<usize> {
    let Scale {
        logs,
        streams,
        connections,
        recovered,
    } = *scale;
    // Any limit on bytes may be passed by one batch.
    let batch = limits.geometry.segment_bytes as usize / 8 + 512;
    // There is always room for the batch that a stream, delivery or a reader waits for.
    let needed = streams + 1 + connections;
    let instances = limits.instances as usize;
    Some(match table {
        "origin_bytes" => 2 * limits.backlog_bytes + 2 * batch,
        "open_requests" => (limits.backlog_batches + 1) * MAX_REQUESTS,
        "assembly_batches" => limits.assembly_batches + needed,
        "assembly_bytes" => limits.assembly_bytes + needed * batch,
        "held_batches" => {
            // The index stops the log until a checkpoint has taken its changed pages.
            let unsaved = limits.geometry.cached_pages * PAGE_ENTRIES;
            (limits.held_batches + streams * limits.backlog_batches) + recovered.min(unsaved)
        }
        "open_streams" => streams,
        "unflushed_bytes" => limits.unflushed_bytes + batch,
        "cache_bytes" => limits.cache_bytes + batch,
        "index_pages" => limits.geometry.cached_pages,
        "sessions" => limits.sessions + limits.spare_sessions(),
        "waiting_requests" => connections,
        "parked" => 256,
        "cuts" => (logs + 1) * instances,
        "unreported_marks" => 12 * instances + logs * limits.pipeline * 128,
        "slots" => 3 * instances,
        "tallied_streams" => logs * streams,
        "held_replies" => 1024,
        // The last record may pass the limit, and may be a snapshot of the membership and the marks.
        "journal_bytes" => {
            limits.geometry.journal_bytes as usize
                + limits.datagram_bytes
                + 24 * bound("unreported_marks", limits, scale)?.min(1024)
        }
        _ => return None,
    })
}

impl World {
    pub(in crate::sim) fn watch_memory(&self, id: CoreId) -> Result<(), Violation> {
        let node = &self.nodes[id.node.index()];
        let core = &node.cores[usize::from(id.index)];
        let scale = Scale {
            logs: self.histories.len(),
            streams: self.watch.streams,
            connections: core.connections.len(),
            // After a read error the scan is finished later, and finds what the start would have.
            recovered: if node.misread {
                usize::MAX
            } else {
                core.recovered
            },
        };
        for (table, size) in core.machine.iter().flat_map(|machine| machine.footprint()) {
            let bound = bound(table, &self.cluster.limits, &scale);
            let within = bound.is_some_and(|bound| size <= bound);
            ensure!(
                within,
                "bounded memory",
                "{table} of {} is {size}, and its bound {bound:?}",
                name(id.node, core.log)
            );
        }
        Ok(())
    }
}
