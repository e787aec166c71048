//! `htp-bench model`: the paper's analysis, evaluated and drawn. Nothing here is timed.

mod census;
mod figures;
mod formulas;

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::value_parser;
use serde::Serialize;

use crate::units::grouped;
use census::Census;
use formulas::{Parameters, Site};

#[derive(clap::Args)]
pub struct Args {
    /// Requests per unit of time, from all clients (the paper's n)
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    requests: u64,
    /// Disseminators, or replicas of the other protocols (m)
    #[arg(long, value_name = "M", default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
    disseminators: u32,
    /// Dedicated sequencers (s)
    #[arg(long, value_name = "S", default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    sequencers: u32,
    /// Bytes of data in a request
    #[arg(long, value_name = "B", default_value_t = 1024)]
    size: u64,
    /// Print one JSON object in place of the table
    #[arg(long)]
    json: bool,
    /// Write model.json and figure-1.svg to figure-7.svg here
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Set the output of `tools/sim --census` beside the formulas, as a table and in two more figures
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    census: Option<PathBuf>,
}

#[derive(Serialize)]
struct Totals {
    #[serde(flatten)]
    parameters: Parameters,
    messages: BTreeMap<Site, f64>,
    bytes: BTreeMap<Site, f64>,
}

pub fn main(args: &Args) -> Result<()> {
    let Args {
        requests,
        disseminators,
        sequencers,
        size,
        ..
    } = *args;
    let parameters = Parameters {
        requests,
        disseminators,
        sequencers,
        size,
    };
    let totals = Totals {
        parameters,
        messages: Site::ALL
            .map(|site| (site, parameters.messages(site)))
            .into(),
        bytes: Site::ALL.map(|site| (site, parameters.bytes(site))).into(),
    };
    if let Some(dir) = &args.out {
        save(&totals, dir).with_context(|| format!("cannot write to {}", dir.display()))?;
        eprintln!("wrote model.json and seven figures to {}", dir.display());
    }

    let mut out = io::stdout().lock();
    if let Some(file) = &args.census {
        return Ok(write!(out, "{}", compare(file, args.out.as_deref())?)?);
    }
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&totals)?)?);
    }
    writeln!(
        out,
        "By formula, in and out, for {} requests of {size} B, {disseminators} disseminators \
         and {sequencers} sequencers:\n\n{:<30}{:>16}{:>20}",
        grouped(requests as f64),
        "node",
        "messages",
        "bytes"
    )?;
    for site in Site::ALL {
        let (messages, bytes) = (
            grouped(totals.messages[&site]),
            grouped(totals.bytes[&site]),
        );
        writeln!(out, "{:<30}{messages:>16}{bytes:>20}", site.label())?;
    }
    Ok(())
}

fn compare(file: &Path, out: Option<&Path>) -> Result<String> {
    let lines =
        fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
    let all = Census::parse(&lines)?;
    if let Some(dir) = out {
        for (name, plot) in census::plots(&all) {
            fs::write(dir.join(name), plot.to_svg()?)?;
        }
    }
    census::table(&all)
}

fn save(totals: &Totals, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)?;
    fs::write(
        dir.join("model.json"),
        serde_json::to_string_pretty(totals)? + "\n",
    )?;
    for (number, figure) in (1..).zip(figures::all(totals.parameters)) {
        fs::write(dir.join(format!("figure-{number}.svg")), figure.to_svg()?)?;
    }
    Ok(())
}
