//! What is wrong with a cluster file, and where.

use std::fmt;
use std::path::{Path, PathBuf};

/// A cluster file cannot be read, is wrong, or lacks a name that was asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    file: Option<PathBuf>,
    line: Option<usize>,
    cause: String,
}

impl ConfigError {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        ConfigError {
            file: None,
            line: None,
            cause: cause.into(),
        }
    }

    /// The cluster, or else its file, has no node or log called `name`, but only these `names`.
    pub(crate) fn no_such<'a>(
        is_of_cluster: bool,
        kind: &str,
        name: &str,
        names: impl Iterator<Item = &'a str>,
    ) -> Self {
        const LISTED: usize = 12;
        let mut names = Vec::from_iter(names);
        names.sort_unstable();
        if names.len() > LISTED {
            names.splice(LISTED.., ["..."]);
        }
        let owner = if is_of_cluster {
            "cluster"
        } else {
            "cluster file"
        };
        let rest = match names.is_empty() {
            true => format!("it has no {kind}s"),
            false => format!("its {kind}s are {}", names.join(", ")),
        };
        Self::new(format!("the {owner} has no {kind} named {name:?}; {rest}"))
    }

    /// Adds that the cluster could not be asked for a name, which it may have been given since.
    pub(crate) fn unconfirmed(mut self, why_unanswered: &str) -> Self {
        self.cause += &format!(
            ". The cluster may have added it since, but cannot be reached: {why_unanswered}"
        );
        self
    }

    /// An error about what stands at byte `offset` of `text`.
    pub(super) fn at(text: &str, offset: usize, cause: impl Into<String>) -> Self {
        ConfigError {
            line: Some(line_at(text, offset)),
            ..ConfigError::new(cause)
        }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        ConfigError {
            file: Some(path.to_owned()),
            ..self
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.cause)
    }
}

impl std::error::Error for ConfigError {}

/// The number of the line that holds byte `offset` of `text`.
pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
}
