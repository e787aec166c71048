//! Whether this host can run a node: kernel, io_uring, socket buffers, cores and addresses.

use std::collections::BTreeSet;
use std::fs;

use ht_paxos::config::{NodeConfig, Tuning};
use indicatif::HumanBytes;

use super::{Report, local_ip};
use crate::terminal::counted;

/// The first with multishot `recvmsg`.
const MIN_KERNEL: (u32, u32) = (6, 0);

pub(super) fn check(report: &mut Report, tuning: &Tuning) {
    check_kernel(report);
    match ht_paxos::probe_io_uring() {
        Ok(()) => report.ok("io_uring", "available"),
        Err(error) => report.fail(
            "io_uring",
            "not usable, so only clients can run here",
            error,
        ),
    }
    for key in ["rmem_max", "wmem_max"] {
        check_socket_buffer(report, key, tuning.socket_buffer);
    }
    report.ok(
        "cores",
        format!("{} available", counted(usable_cpus().len(), "CPU")),
    );
}

pub(super) fn check_node(report: &mut Report, node: &NodeConfig) {
    let others = [&node.data, &node.client, &node.admin]
        .into_iter()
        .flatten();
    for address in others.chain([&node.control]) {
        if let Err(error) = local_ip(address) {
            let finding = format!(
                "node {} cannot listen on {address} here: {error}",
                node.name
            );
            let fix =
                "run this on that node's host, or correct the address; `ip address` lists them";
            report.fail("addresses", finding, fix);
        }
    }
    check_cores(report, node);
}

fn sysctl(path: &str) -> Option<String> {
    Some(
        fs::read_to_string(format!("/proc/sys/{path}"))
            .ok()?
            .trim()
            .to_owned(),
    )
}

fn check_kernel(report: &mut Report) {
    let release = sysctl("kernel/osrelease").unwrap_or_default();
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|n| n.parse().ok());
    let fix = format!(
        "a node needs Linux {}.{} or later",
        MIN_KERNEL.0, MIN_KERNEL.1
    );
    match numbers.next().zip(numbers.next()) {
        Some(version) if version >= MIN_KERNEL => report.ok("kernel", format!("Linux {release}")),
        // Some distributions backport io_uring, so the check of that has the last word.
        Some(_) => report.warn("kernel", format!("Linux {release} is old"), fix),
        None => report.warn("kernel", "/proc does not give the version", fix),
    }
}

fn check_socket_buffer(report: &mut Report, key: &str, wanted: u64) {
    let fix = format!("as root on the host, sysctl -w net.core.{key}={wanted}");
    match sysctl(&format!("net/core/{key}")).and_then(|limit| limit.parse().ok()) {
        Some(limit) if limit >= wanted => {
            report.ok(
                "socket buffers",
                format!("net.core.{key} is {}", HumanBytes(limit)),
            );
        }
        Some(limit) => {
            let (limit, wanted) = (HumanBytes(limit), HumanBytes(wanted));
            let finding = format!("net.core.{key} is {limit}, under {wanted}: bursts will be lost");
            report.warn("socket buffers", finding, fix);
        }
        None => report.warn(
            "socket buffers",
            format!("net.core.{key} is hidden here"),
            fix,
        ),
    }
}

fn usable_cpus() -> BTreeSet<usize> {
    core_affinity::get_core_ids()
        .into_iter()
        .flatten()
        .map(|core| core.id)
        .collect()
}

fn check_cores(report: &mut Report, node: &NodeConfig) {
    let Some(cores) = &node.cores else { return };
    let name = &node.name;
    let threads: Vec<_> = cores
        .disseminator
        .iter()
        .copied()
        .chain(cores.ordering)
        .collect();
    let (cpus, usable) = (BTreeSet::from_iter(threads.clone()), usable_cpus());
    // A CPU that is isolated for the node is outside this process's mask, yet can be pinned to.
    let can_pin = |id| {
        let pin = move || core_affinity::set_for_current(core_affinity::CoreId { id });
        usable.contains(&id) || std::thread::spawn(pin).join().unwrap_or(false)
    };
    if let Some(cpu) = cpus.iter().find(|&&cpu| !can_pin(cpu)) {
        let fix = format!(
            "set its `cores` to CPUs among {:?}",
            Vec::from_iter(&usable)
        );
        report.fail(
            "cores",
            format!("node {name} cannot be pinned to CPU {cpu}"),
            fix,
        );
    } else if cpus.len() < threads.len() {
        let fix = "give each its own CPU, or leave out `cores` to use one thread";
        report.warn("cores", format!("threads of node {name} share a CPU"), fix);
    } else {
        report.ok(
            "cores",
            format!("node {name} is pinned to CPUs {threads:?}"),
        );
    }
}
