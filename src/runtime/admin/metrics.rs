//! A node's metrics, in Prometheus' text format.
//!
//! A replica's series carry its `role` and its `log`; the ordering core's carry only a `role`.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::monitor::Monitor;
use super::status::{MulticastStatus, Status};
use crate::config::Role;
use crate::counters::Counter;
use crate::protocol::ReplicaStatus;
use crate::runtime::stats::{ClientStats, Histogram, Snapshot};
use crate::runtime::transport::SendCause;

const LANES: [&str; 3] = ["main", "checkpoint", "files"];

/// The text of each family, by name, since a family's samples must stand together.
#[derive(Default)]
struct Page(BTreeMap<String, String>);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) -> &mut String {
        let header = || format!("# HELP htp_{name} {help}\n# TYPE htp_{name} {kind}\n");
        self.0.entry(name.into()).or_insert_with(header)
    }

    fn gauge(&mut self, name: &str, help: &str, labels: &str, value: impl Display) {
        sample(self.family(name, "gauge", help), name, labels, value);
    }

    fn counter(&mut self, name: &str, help: &str, labels: &str, value: u64) {
        let name = format!("{name}_total");
        sample(self.family(&name, "counter", help), &name, labels, value);
    }

    fn dropped(&mut self, cause: &str, labels: &str, value: u64) {
        let help = "Datagrams, fragments or notes dropped, by cause.";
        self.counter("drops", help, &format!("{labels},cause=\"{cause}\""), value);
    }

    fn histogram(&mut self, name: &str, help: &str, labels: &str, histogram: &Histogram) {
        let out = self.family(name, "histogram", help);
        let mut total = 0;
        for (bucket, count) in histogram.counts.iter().enumerate() {
            total += count;
            let bound = match bucket {
                Histogram::BOUNDS => "+Inf".into(),
                _ => (Histogram::bound(bucket).as_micros() as f64 / 1e6).to_string(),
            };
            sample(
                out,
                &format!("{name}_bucket"),
                &format!("{labels},le=\"{bound}\""),
                total,
            );
        }
        sample(
            out,
            &format!("{name}_sum"),
            labels,
            histogram.sum.as_secs_f64(),
        );
        sample(out, &format!("{name}_count"), labels, total);
    }

    fn node(&mut self, status: &Status, decided: u64) {
        let (cluster, node) = (escape(&status.cluster), escape(&status.node));
        let version = env!("CARGO_PKG_VERSION");
        let labels = format!("cluster=\"{cluster}\",node=\"{node}\",version=\"{version}\"");
        self.gauge("node_info", "Which node this is.", &labels, 1);
        let leads = status.leader.as_ref() == Some(&status.node);
        for (name, help, value) in [
            (
                "healthy",
                "Whether /health answers 200.",
                u64::from(status.healthy),
            ),
            (
                "has_leader",
                "Whether the node knows a leader.",
                status.leader.is_some().into(),
            ),
            ("is_leader", "Whether the node is the leader.", leads.into()),
            (
                "recovering",
                "Whether the node is rebuilding lost state.",
                status.recovering.into(),
            ),
            (
                "multicast_lost",
                "Whether unicast stands in.",
                (status.multicast == MulticastStatus::Lost).into(),
            ),
            (
                "decided_instances",
                "Paxos instances known to be decided.",
                decided,
            ),
            (
                "disk_free_bytes",
                "Room left under the node's directory.",
                status.disk_free_bytes,
            ),
        ] {
            self.gauge(name, help, "", value);
        }
    }

    fn station<S>(&mut self, labels: &str, snapshot: &Snapshot<S>) {
        let Snapshot {
            counters,
            lan,
            disk,
            ..
        } = snapshot;
        for (counter, name, help) in Counter::ALL {
            match name.strip_prefix("drop_") {
                Some(cause) => self.dropped(cause, labels, counters.get(*counter)),
                None => self.counter(name, help, labels, counters.get(*counter)),
            }
        }
        self.dropped("unsent", labels, lan.unsent);
        self.dropped("truncated", labels, lan.transport.truncated);
        for (cause, name) in SendCause::ALL {
            let help = "Sends on a LAN that the kernel refused, by cause.";
            let (labels, count) = (
                format!("{labels},cause=\"{name}\""),
                lan.send_errors[cause as usize],
            );
            self.counter("send_errors", help, &labels, count);
        }
        let faulty = lan.paths.as_ref().map_or(0, |paths| paths.faults.len());
        let help = "Peers that cannot be sent to, or whose path drops full-size packets.";
        self.gauge("faulty_paths", help, labels, faulty);
        for (name, help, value) in [
            (
                "segmented_sends",
                "Sends of several datagrams by GSO.",
                lan.transport.segmented_sends,
            ),
            (
                "zero_copy_sends",
                "Sends by SENDMSG_ZC.",
                lan.transport.zero_copy_sends,
            ),
            (
                "send_fallbacks",
                "Sends repeated without GSO or zero copy.",
                lan.transport.fallbacks,
            ),
            (
                "receive_errors",
                "Receives on a LAN that ended with an error, and were started again.",
                lan.transport.receive_errors,
            ),
            (
                "disk_written_bytes",
                "Bytes written and flushed.",
                disk.bytes_written,
            ),
            (
                "page_ins",
                "Reads of cold pages from the disk.",
                disk.page_ins,
            ),
        ] {
            self.counter(name, help, labels, value);
        }
        for (lane, latency) in LANES.iter().zip(&disk.latency) {
            let help = "Time from the start of a disk operation until it is flushed.";
            self.histogram(
                "flush_seconds",
                help,
                &format!("{labels},lane=\"{lane}\""),
                latency,
            );
        }
    }

    fn replica(&mut self, labels: &str, status: &ReplicaStatus) {
        for (name, help, value) in [
            (
                "first_position",
                "The first position that is kept.",
                status.first.0,
            ),
            (
                "tail_position",
                "The next position, as applied here.",
                status.tail.0,
            ),
            (
                "lag_batches",
                "Decided batches not yet applied here.",
                status.lag_batches,
            ),
            (
                "disk_used_bytes",
                "The size of the log's segments.",
                status.disk_bytes,
            ),
            (
                "disk_full",
                "Whether there is no room for a segment.",
                status.disk_full.into(),
            ),
        ] {
            self.gauge(name, help, labels, value);
        }
    }

    fn clients(&mut self, labels: &str, clients: &ClientStats) {
        self.gauge(
            "connections",
            "Open client connections.",
            labels,
            clients.open,
        );
        self.gauge(
            "client_buffer_bytes",
            "Grown input buffers.",
            labels,
            clients.buffer_bytes,
        );
        for (name, help, value) in [
            (
                "connections_accepted",
                "Client connections accepted.",
                clients.accepted,
            ),
            (
                "client_received_bytes",
                "Bytes received from clients on TCP.",
                clients.bytes_received,
            ),
            (
                "client_sent_bytes",
                "Bytes sent to clients on TCP.",
                clients.bytes_sent,
            ),
            (
                "descriptor_shortages",
                "Clients refused or closed, and accepts failed, for lack of descriptors.",
                clients.descriptor_shortages,
            ),
        ] {
            self.counter(name, help, labels, value);
        }
        for (cause, value) in [
            ("over_limit", clients.over_limit),
            ("malformed", clients.malformed),
            ("stalled", clients.stalled),
            ("timed_out", clients.timed_out),
        ] {
            let help = "Client connections refused or ended for breaking a limit, by cause.";
            self.counter(
                "connections_dropped",
                help,
                &format!("{labels},cause=\"{cause}\""),
                value,
            );
        }
        let help = "Time from the making of a batch here until it is applied.";
        self.histogram("append_seconds", help, labels, &clients.append_latency);
    }
}

pub fn render(monitor: &Monitor) -> String {
    let (report, mut page) = (monitor.report(), Page::default());
    page.node(
        &monitor.summarize(&report),
        report.ordering.status.decided.0,
    );
    let role = if monitor.roles.contains(&Role::Sequencer) {
        "sequencer"
    } else {
        "ordering"
    };
    page.station(&format!("role=\"{role}\""), &report.ordering);
    for (name, snapshot) in &report.logs {
        let labels = format!("role=\"{}\",log=\"{}\"", monitor.roles[0], escape(name));
        page.station(&labels, snapshot);
        page.replica(&labels, &snapshot.status);
        page.clients(&labels, &snapshot.clients);
    }
    page.0.into_values().collect()
}

fn sample(out: &mut String, name: &str, labels: &str, value: impl Display) {
    let (open, close) = if labels.is_empty() {
        ("", "")
    } else {
        ("{", "}")
    };
    writeln!(out, "htp_{name}{open}{labels}{close} {value}").expect("a string takes any text");
}

fn escape(value: &str) -> String {
    value
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('\n', "\\n")
}
