//! Medians over the rounds and ratios between the systems, as Markdown tables.

use crate::plan::{Entry, System, Workload};
use crate::trial::{REPLICAS, Sample};

pub fn print(workload: Workload, entries: &[Entry]) {
    let rows = best_of_each(workload, entries);
    let compared = if workload == Workload::One {
        "p50, µs"
    } else {
        "records/s"
    };
    println!("\n### {}\n", workload.title());
    println!(
        "| System | Setting | records/s | MB/s | p50, µs | p99, µs | Range of {compared} (runs) |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|");
    for row in &rows {
        let figures = sorted(row, |sample| figure(workload, sample));
        println!(
            "| {} | {} | {:.0} | {:.1} | {:.0} | {:.0} | {:.0}-{:.0} ({}) |",
            row.name(),
            row.setting(),
            median(row, |sample| sample.records_per_sec),
            median(row, |sample| sample.bytes_per_sec) / 1e6,
            median(row, |sample| sample.latency_us.p50),
            median(row, |sample| sample.latency_us.p99),
            figures[0],
            figures[figures.len() - 1],
            figures.len(),
        );
    }
    println!();

    let (ours, others): (Vec<_>, Vec<_>) = rows
        .into_iter()
        .partition(|row| matches!(row.system, System::Htp { .. }));
    for ours in ours {
        for other in &others {
            println!("- {}: {}", ours.name(), comparison(workload, ours, other));
        }
    }
}

fn comparison(workload: Workload, ours: &Entry, other: &Entry) -> String {
    let ratio = |of: fn(&Sample) -> f64| median(ours, of) / median(other, of);
    let (latency, rate) = (ratio(|s| s.latency_us.p50), ratio(|s| s.bytes_per_sec));
    match (workload, other.system) {
        (Workload::One, _) => format!("{latency:.2} times the p50 of {}", other.name()),
        (_, System::Disk(_)) => {
            let percent = 100.0 * REPLICAS as f64 * rate;
            format!("all replicas together write {percent:.0}% of the disk's rate")
        }
        _ => format!("{rate:.2} times the throughput of {}", other.name()),
    }
}

/// What a workload is judged by.
fn figure(workload: Workload, sample: &Sample) -> f64 {
    if workload == Workload::One {
        sample.latency_us.p50
    } else {
        sample.records_per_sec
    }
}

/// For each name, the setting with the best median.
fn best_of_each(workload: Workload, entries: &[Entry]) -> Vec<&Entry> {
    let sign = if workload == Workload::One { -1.0 } else { 1.0 };
    let score = |entry: &Entry| sign * median(entry, |sample| figure(workload, sample));
    let mut best: Vec<&Entry> = Vec::new();
    for entry in entries
        .iter()
        .filter(|e| e.workload == workload && !e.samples.is_empty())
    {
        match best.iter_mut().find(|rival| rival.name() == entry.name()) {
            Some(rival) if score(entry) > score(rival) => *rival = entry,
            Some(_) => {}
            None => best.push(entry),
        }
    }
    best
}

fn sorted(entry: &Entry, of: impl Fn(&Sample) -> f64) -> Vec<f64> {
    let mut values: Vec<_> = entry.samples.iter().map(of).collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(entry: &Entry, of: impl Fn(&Sample) -> f64) -> f64 {
    let values = sorted(entry, of);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
