//! The directory that `--out` writes and `report` reads.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::serialization::interval_log::{
    IntervalLogIterator, IntervalLogWriterBuilder, LogEntry,
};
use hdrhistogram::serialization::{Deserializer, V2DeflateSerializer};

use super::{html, plots};
use crate::measurement::{self, Interval, Measurement, Summary};

pub const REPORT: &str = "report.html";
const RESULTS: &str = "results.json";

fn log_path(dir: &Path, index: usize) -> PathBuf {
    dir.join(format!("run-{}.hlog", index + 1))
}

pub fn save(runs: &[Measurement], dir: &Path) -> Result<()> {
    let summaries: Vec<_> = runs.iter().map(|run| &run.summary).collect();
    fs::write(
        dir.join(RESULTS),
        serde_json::to_string_pretty(&summaries)? + "\n",
    )?;
    for (index, run) in runs.iter().enumerate() {
        fs::write(log_path(dir, index), encode_log(run)?)?;
    }
    let mut drawings = Vec::new();
    for (name, plot) in plots::all(runs)? {
        let svg = plot.to_svg()?;
        fs::write(dir.join(format!("{name}.svg")), &svg)?;
        drawings.push(svg);
    }
    Ok(fs::write(dir.join(REPORT), html::page(runs, &drawings))?)
}

pub fn load(dir: &Path) -> Result<Vec<Measurement>> {
    let results = fs::read(dir.join(RESULTS)).context(RESULTS)?;
    let summaries: Vec<Summary> = serde_json::from_slice(&results).context(RESULTS)?;
    let load_run = |(index, summary): (usize, Summary)| {
        let path = log_path(dir, index);
        let name = || path.display().to_string();
        let intervals = decode_log(&fs::read(&path).with_context(name)?).with_context(name)?;
        let (found, expected) = (measurement::total(&intervals)?.len(), summary.records);
        ensure!(
            found == expected,
            "{} has {found} latencies for {expected} records",
            name()
        );
        Ok(Measurement { summary, intervals })
    };
    summaries.into_iter().enumerate().map(load_run).collect()
}

/// HdrHistogram's interval log, with absolute times so that the logs of several hosts line up.
fn encode_log(run: &Measurement) -> Result<Vec<u8>> {
    let (mut text, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment(&format!(
            "htp-bench: {}; latencies in nanoseconds",
            run.summary.workload
        ))
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut text, &mut serializer)?;
    for interval in &run.intervals {
        log.write_histogram(&interval.latencies(), interval.start, interval.length, None)?;
    }
    Ok(text)
}

fn decode_log(text: &[u8]) -> Result<Vec<Interval>> {
    let mut intervals = Vec::new();
    for entry in IntervalLogIterator::new(text) {
        let entry = entry.map_err(|error| anyhow!("not an HdrHistogram log: {error:?}"))?;
        if let LogEntry::Interval(line) = entry {
            let encoded = BASE64_STANDARD.decode(line.encoded_histogram())?;
            let latencies = Deserializer::new().deserialize(&mut &encoded[..])?;
            intervals.push(Interval::new(
                line.start_timestamp(),
                line.duration(),
                &latencies,
            ));
        }
    }
    Ok(intervals)
}
