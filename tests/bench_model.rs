//! `htp-bench model` against totals worked out separately from the paper and `docs/model.md`.
#![cfg(feature = "cli")]

use std::process::{Command, Output};

use serde_json::Value;

fn htp_bench_model(args: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_htp-bench"));
    command.arg("model").args(args).output().unwrap()
}

fn model(n: u64, m: u32, s: u32, size: u32) -> Value {
    let args = format!("--json --requests {n} --disseminators {m} --sequencers {s} --size {size}");
    let output = htp_bench_model(&args.split(' ').collect::<Vec<_>>());
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

fn assert_totals(totals: &Value, expected: &[(&str, u64)]) {
    for (site, total) in expected {
        assert_eq!(totals[site].as_f64(), Some(*total as f64), "{site}");
    }
}

#[test]
fn messages_are_the_totals_printed_in_section_5_1() {
    assert_totals(
        &model(1_000_000, 1000, 20, 1024)["messages"],
        &[
            ("disseminator", 4003),
            ("leader", 1012),
            ("sequencer", 1003),
            ("learner", 1001),
            ("colocated_leader", 5505),
            ("colocated_sequencer", 5006),
            ("ring_paxos", 2_002_001),
            ("s_paxos", 1_004_504),
            ("classical_paxos", 2_502_000),
        ],
    );
}

#[test]
fn majorities_round_down_and_batch_sizes_do_not() {
    let messages = &model(12, 5, 3, 0)["messages"];
    assert_totals(messages, &[("leader", 8), ("classical_paxos", 44)]);
    assert_eq!(messages["disseminator"].as_f64(), Some(20.4));
}

#[test]
fn bytes_follow_the_derivation() {
    // Ten requests of 100 B in a batch. On the wire: a request is 168 B, an id 68, a batch 1108;
    // over ids, phase 2 is 92 and a decision 88; over a batch, 1116 and 1112.
    let disseminator = 10 * 168 + 6 * 1108 + 11 * 68 + 88 + 104;
    assert_totals(
        &model(50, 5, 3, 100)["bytes"],
        &[
            ("disseminator", disseminator),
            ("leader", 5 * 68 + 2 * 92 + 88),
            ("sequencer", 5 * 68 + 2 * 92 + 88),
            ("learner", 5 * 1108 + 88),
            ("colocated_leader", disseminator + 5 * 68 + 3 * 92 + 88),
            ("colocated_sequencer", disseminator + 5 * 68 + 2 * 92 + 88),
            ("ring_paxos", 50 * (168 + 68) + 5 * (1116 + 76) + 88),
            (
                "s_paxos",
                10 * (168 + 68) + 6 * 1108 + 30 * 68 + 3 * 92 + 2 * 88,
            ),
            ("classical_paxos", 50 * (168 + 68) + 15 * 1116 + 5 * 1112),
        ],
    );
}

#[test]
fn s_paxos_overtakes_ring_paxos_later_with_smaller_requests() {
    let s_paxos_is_lighter = |n, size| {
        let bytes = &model(n, 1000, 20, size)["bytes"];
        bytes["s_paxos"].as_f64().unwrap() < bytes["ring_paxos"].as_f64().unwrap()
    };
    assert!(!s_paxos_is_lighter(60_000, 1024) && s_paxos_is_lighter(61_000, 1024));
    assert!(!s_paxos_is_lighter(108_000, 512) && s_paxos_is_lighter(109_000, 512));
}

#[test]
fn seven_figures_are_drawn() {
    let dir = tempfile::tempdir().unwrap();
    assert!(
        htp_bench_model(&["--out", dir.path().to_str().unwrap()])
            .status
            .success()
    );
    for number in 1..=7 {
        let svg = std::fs::read_to_string(dir.path().join(format!("figure-{number}.svg"))).unwrap();
        assert!(svg.contains(&format!("Figure {number}")) && svg.contains("HT-Paxos"));
        assert!(svg.trim_end().ends_with("</svg>"));
    }
}

#[test]
fn a_cluster_without_disseminators_is_a_usage_error() {
    assert_eq!(
        htp_bench_model(&["--disseminators", "0"]).status.code(),
        Some(2)
    );
}
