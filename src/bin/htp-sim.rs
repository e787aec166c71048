//! Runs the simulator. `tools/sim` builds and starts this.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::ops::{ControlFlow, Range};
use std::process::ExitCode;
use std::thread;
use std::time::Instant;

use clap::{ArgGroup, Parser, value_parser};
use ht_paxos::sim::{self, Census, Narrator};

/// Runs a simulated cluster under faults drawn from a seed, and checks its promises.
#[derive(Parser)]
#[command(name = "tools/sim", group = ArgGroup::new("what").required(true))]
struct Arguments {
    /// Run the seeds from A up to, but not including, B
    #[arg(long, group = "what", value_name = "A..B", value_parser = parse_range)]
    seeds: Option<Range<u64>>,
    /// Run one seed, and end with the hash of its trace
    #[arg(long, group = "what", value_name = "N")]
    seed: Option<u64>,
    /// Count messages under the paper's workload for these numbers of disseminators, as JSON lines
    #[arg(long, group = "what", value_name = "M,...", value_delimiter = ',', value_parser = value_parser!(u16).range(1..=2000))]
    census: Vec<u16>,
    /// With --census: how many sequencers
    #[arg(long, default_value_t = 20, value_name = "S", value_parser = value_parser!(u16).range(1..=100))]
    sequencers: u16,
    /// With --census: make each batch only when the last is acknowledged
    #[arg(long, requires = "census")]
    in_turn: bool,
    /// Tell the seed's story
    #[arg(long, requires = "seed")]
    trace: bool,
    /// How many threads run seeds [default: one for each core]
    #[arg(long, requires = "seeds", value_name = "N")]
    jobs: Option<usize>,
    /// Stop after this many failures
    #[arg(long, default_value_t = 1, value_name = "N")]
    failures: usize,
    /// Print what was counted, and in how many seeds
    #[arg(long)]
    counts: bool,
}

fn parse_range(text: &str) -> Result<Range<u64>, String> {
    let bounds = text
        .split_once("..")
        .and_then(|(start, end)| start.parse().ok().zip(end.parse().ok()));
    let range = bounds
        .map(|(start, end)| start..end)
        .filter(|range| !range.is_empty());
    range.ok_or_else(|| "expected A..B with A below B, such as 0..1000".to_owned())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let passed = match (&arguments.seeds, arguments.seed) {
        (Some(seeds), _) => run_range(seeds.clone(), &arguments),
        (_, Some(seed)) => run_one(seed, &arguments),
        _ => census(&arguments)
            .inspect_err(|error| eprintln!("{error}"))
            .is_ok(),
    };
    if passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

fn run_one(seed: u64, arguments: &Arguments) -> bool {
    let mut out = BufWriter::new(io::stdout());
    let narrator: Narrator = Box::new(move |line| {
        // The reader of a pipe has seen enough.
        if writeln!(out, "{line}").is_err() {
            std::process::exit(1);
        }
    });
    let report = sim::run(seed, arguments.trace.then_some(narrator));
    for (name, count) in report.counts.iter().filter(|_| arguments.counts) {
        println!("{name:24} {count:12}");
    }
    report
        .violation
        .as_ref()
        .inspect(|violation| println!("{violation}"));
    let verdict = if report.violation.is_some() {
        "failed"
    } else {
        "passed"
    };
    println!("seed {seed} {verdict}, trace {:016x}", report.trace_hash);
    report.violation.is_none()
}

fn run_range(seeds: Range<u64>, arguments: &Arguments) -> bool {
    let jobs = arguments
        .jobs
        .unwrap_or_else(|| thread::available_parallelism().map_or(1, usize::from));
    let (start, mut passed, mut failed) = (Instant::now(), 0, 0);
    let mut counts = BTreeMap::<_, (u64, u64)>::new();
    sim::run_all(seeds, jobs, |report| {
        for (name, count) in report.counts {
            let (total, seeds) = counts.entry(name).or_default();
            (*total, *seeds) = (*total + count, *seeds + u64::from(count > 0));
        }
        let Some(violation) = report.violation else {
            passed += 1;
            return ControlFlow::Continue(());
        };
        println!(
            "seed {0} failed: {violation}\nreplay it: tools/sim --seed {0} --trace",
            report.seed
        );
        failed += 1;
        if failed < arguments.failures {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    for (name, (total, seeds)) in counts.iter().filter(|_| arguments.counts) {
        println!("{name:24} {total:12} in {seeds} seeds");
    }
    let rate = (passed + failed) as f64 / start.elapsed().as_secs_f64();
    println!("{rate:.0} seeds a second, with --jobs {jobs}\n{passed} passed, {failed} failed");
    failed == 0
}

fn census(arguments: &Arguments) -> Result<(), Box<dyn std::error::Error>> {
    /// Small, since every node stores every record in this one process.
    const RECORD_BYTES: usize = 256;
    for &disseminators in &arguments.census {
        let rounds = (1000 / u32::from(disseminators)).clamp(1, 20);
        let (m, s) = (disseminators.into(), arguments.sequencers.into());
        let census = Census::take(m, s, RECORD_BYTES, rounds, arguments.in_turn)?;
        println!("{}", serde_json::to_string(&census)?);
    }
    Ok(())
}
