//! What a valid cluster file declares, and what in it is unwise.

use std::collections::HashMap;

use ht_paxos::Config;
use ht_paxos::config::Role;
use indicatif::HumanBytes;

use super::Report;
use crate::terminal::counted;

pub(super) fn check(report: &mut Report, config: &Config) {
    let nodes = counted(config.nodes().len(), "node");
    let fan_out = if config.multicast().is_some() {
        "multicast"
    } else {
        "unicast"
    };
    report.ok(
        "cluster file",
        format!("cluster {}: {nodes}, {fan_out}", config.cluster()),
    );
    for log in config.logs() {
        let kept = log
            .retain
            .map_or("everything until a trim".into(), |bytes| {
                HumanBytes(bytes).to_string()
            });
        report.ok("log", format!("{} keeps {kept}", log.name));
    }
    for role in [Role::Disseminator, Role::Sequencer] {
        check_quorum(report, config, role);
    }
    check_directories(report, config);
    let unseen = config.nodes().iter().filter(|node| node.admin.is_none());
    let unseen: Vec<_> = unseen.map(|node| node.name.as_str()).collect();
    if !unseen.is_empty() {
        let fix = "give each an `admin` address, for `htp status`, metrics and health checks";
        report.warn(
            "admin",
            format!("no endpoint on {}", unseen.join(", ")),
            fix,
        );
    }
}

fn check_quorum(report: &mut Report, config: &Config, role: Role) {
    let members = config
        .nodes()
        .iter()
        .filter(|node| node.roles().contains(&role))
        .count();
    let finding = format!(
        "{}, of which {} may fail",
        counted(members, &role.to_string()),
        (members - 1) / 2
    );
    if members < 3 {
        report.warn("quorum", finding, "use 3 to outlast the loss of one");
    } else if members % 2 == 0 {
        report.warn(
            "quorum",
            finding,
            format!("use an odd number: {} outlast as much", members - 1),
        );
    } else {
        report.ok("quorum", finding);
    }
}

fn check_directories(report: &mut Report, config: &Config) {
    let mut owners = HashMap::new();
    for node in config.nodes() {
        if let Some(other) = owners.insert((node.control.host(), &node.dir), &node.name) {
            let dir = node.dir.display();
            let finding = format!("nodes {other} and {} share {dir} on one host", node.name);
            report.fail("directories", finding, "give each its own `dir`");
        }
    }
}
