//! What is wrong with a node, in words for its operator.

use std::time::Duration;

use super::monitor::Report;
use super::network;
use crate::counters::Counter;
use crate::protocol::{Time, Trouble};
use crate::runtime::NodeError;
use crate::runtime::stats::{ClientStats, LanStats, STRANGERS, Snapshot};

/// A core that has posted nothing for this long is stuck, and so is a flush that takes as long.
const STUCK: Duration = Duration::from_secs(5);
/// How long a stranger's datagram stays among the problems.
const MEMORY: Duration = Duration::from_secs(30);
/// A disk operation that is repeated for this long is reported.
const RETRYING: Duration = Duration::from_secs(2);

pub struct Problem {
    pub text: String,
    /// What to limit its log lines by. Without one it is not logged.
    pub topic: Option<String>,
    pub unhealthy: bool,
}

pub fn find(report: &Report<'_>, failure: Option<NodeError>) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut findings = Findings {
        problems: &mut problems,
        subject: "ordering",
    };
    if let Some(failure) = failure {
        // The host is told, and it is for the host to log.
        findings.passing(format!("stopped: {failure}"));
        return problems;
    }
    if report.is_recovering() {
        findings.passing(Trouble::Recovering.describe(&[]));
    }
    findings.check_troubles(&report.ordering.status.troubles, report.members);
    findings.check_multicast(report.ordering.status.multicast_lost);
    findings.check_station(&report.ordering, report.now);
    findings.check_strangers(&report.ordering.lan, &STRANGERS, report.now);
    network::check_lan(&mut findings, &report.ordering.lan, report);
    findings.subject = "network";
    network::check_interfaces(&mut findings, report);
    // A replica also distrusts a good peer, until the ordering core has flushed its disk id.
    let [on_lan_1 @ .., _untrusted] = &STRANGERS;
    for (name, snapshot) in &report.logs {
        let mut findings = Findings {
            problems: &mut problems,
            subject: &format!("log {name}"),
        };
        findings.check_troubles(&snapshot.status.troubles, report.members);
        for warning in &snapshot.status.warnings {
            let topic = format!("warning {:?}", std::mem::discriminant(warning));
            findings.warning(&topic, &warning.describe(report.members));
        }
        findings.check_multicast(snapshot.status.multicast_lost);
        findings.check_station(snapshot, report.now);
        findings.check_strangers(&snapshot.lan, on_lan_1, report.now);
        network::check_lan(&mut findings, &snapshot.lan, report);
        findings.check_clients(&snapshot.clients, report.now);
    }
    problems
}

/// Collects the problems of one subject.
pub struct Findings<'a> {
    problems: &'a mut Vec<Problem>,
    subject: &'a str,
}

impl Findings<'_> {
    /// The node is unhealthy, but that is to be expected now and then.
    fn passing(&mut self, text: String) {
        self.problems.push(Problem {
            text,
            topic: None,
            unhealthy: true,
        });
    }

    /// The node is unhealthy, and needs attention.
    fn fault(&mut self, topic: &str, text: &str) {
        self.add(topic, text, true);
    }

    /// The node works, but something needs attention.
    pub fn warning(&mut self, topic: &str, text: &str) {
        self.add(topic, text, false);
    }

    pub fn add(&mut self, topic: &str, text: &str, unhealthy: bool) {
        let (text, topic) = (
            format!("{}: {text}", self.subject),
            format!("{} {topic}", self.subject),
        );
        self.problems.push(Problem {
            text,
            topic: Some(topic),
            unhealthy,
        });
    }

    fn check_station<S>(&mut self, snapshot: &Snapshot<S>, now: Time) {
        if now - snapshot.taken >= STUCK {
            self.fault(
                "stuck",
                "its core has not run for seconds; check its CPU, and for swapping",
            );
        }
        if let Some(retry) = snapshot.disk.retry.filter(|it| now - it.since >= RETRYING) {
            self.fault("retry", &retry.to_string());
        } else if snapshot.disk.longest_wait >= STUCK {
            let seconds = snapshot.disk.longest_wait.as_secs();
            self.fault(
                "flush",
                &format!("a flush has hung for {seconds} s; check the disk"),
            );
        }
        if snapshot
            .damage_found
            .is_some_and(|when| now - when < MEMORY)
        {
            let count = snapshot.counters.get(Counter::Damage);
            let text = format!(
                "found damaged or missing data ({count} so far), and turns to the peers for it; \
                 check the disk"
            );
            self.warning("damage", &text);
        }
    }

    fn check_strangers(&mut self, lan: &LanStats, kinds: &[(Counter, &str)], now: Time) {
        for (stranger, (_, cause)) in lan.strangers.iter().zip(kinds) {
            if let Some((source, _)) = stranger.filter(|(_, when)| now - *when < MEMORY) {
                self.warning(
                    cause,
                    &format!("dropped datagrams from {source}, since {cause}"),
                );
            }
        }
    }

    fn check_clients(&mut self, clients: &ClientStats, now: Time) {
        let short = clients.short_of_descriptors;
        if short.is_some_and(|when| now - when < MEMORY) {
            self.warning(
                "descriptors",
                "clients were turned away, since the process is near its limit on open files; \
                 raise that limit (ulimit -n, or LimitNOFILE in the systemd unit)",
            );
        }
    }

    fn check_multicast(&mut self, lost: bool) {
        if lost {
            self.warning(
                "multicast",
                "multicast is lost, and unicast stands in; run `htp doctor`",
            );
        }
    }

    fn check_troubles(&mut self, troubles: &[Trouble], members: &[String]) {
        // A recovery is told once, for the whole node.
        for trouble in troubles.iter().filter(|it| **it != Trouble::Recovering) {
            let text = trouble.describe(members);
            match trouble.is_routine() {
                true => self.passing(format!("{}: {text}", self.subject)),
                false => self.fault(&format!("{:?}", std::mem::discriminant(trouble)), &text),
            }
        }
    }
}
