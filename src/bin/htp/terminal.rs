//! Stdout for data, and stderr for notes and progress.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::exit::StdoutClosed;

/// Like `eprintln!`, but a closed stderr does not stop the program.
macro_rules! note {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let line = format!($($argument)*) + "\n";
        let _ = std::io::stderr().write_all(line.as_bytes());
    }};
}
pub(crate) use note;

/// Writes `data` to stdout, all of it and now.
pub fn output(data: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout
        .write_all(data.as_ref())
        .and_then(|()| stdout.flush())
    {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(StdoutClosed.into()),
        Err(error) => Err(anyhow::Error::new(error).context("cannot write to stdout")),
    }
}

/// A count of records on stderr, if that is a terminal. It is erased when dropped.
///
/// With stdout on the terminal too, the data shows the progress, and a count would garble it.
pub fn record_counter(verb: &str) -> ProgressBar {
    if io::stdout().is_terminal() {
        return ProgressBar::hidden();
    }
    progress(&format!(
        "{{spinner}} {verb} {{human_pos}} records {{msg}} ({{per_sec:0}}, {{elapsed}})"
    ))
}

/// A sign of life on stderr, if that is a terminal. It is erased when dropped.
pub fn spinner(message: String) -> ProgressBar {
    let spinner = progress("{spinner} {msg} ({elapsed})").with_message(message);
    if !spinner.is_hidden() {
        spinner.enable_steady_tick(Duration::from_millis(100));
    }
    spinner
}

fn progress(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates above are valid");
    ProgressBar::new_spinner()
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

/// A header and rows, as lines whose columns are aligned.
pub fn columns<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows = Vec::from_iter([header.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).fold(0, usize::max));
    let line = |row: &[String; N]| {
        let cells = (row.iter().zip(widths)).map(|(cell, width)| format!("{cell:width$}"));
        format!("{}\n", Vec::from_iter(cells).join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// "1 node", "3 nodes".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
