//! `htp-bench`: measures a cluster, merges such measurements, and evaluates the paper's analysis.

mod model;
mod plot;
mod units;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Benchmarks for ht-paxos
#[derive(Parser)]
#[command(name = "htp-bench", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Evaluate the paper's message and byte counts, and draw its figures
    Model(model::Args),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Model(args) => model::main(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("htp-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}
