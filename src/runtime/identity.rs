//! The file that says whose directory this is. It is text, so that a person can read it too:
//!
//! ```text
//! ht-paxos format 2
//! cluster orders
//! node a
//! disk 5be0c1a97d3f2e48
//! segment_size 67108864
//! member a as disseminator and sequencer
//! log default
//! checksum 8f1d03b6
//! ```
//!
//! The checksum is the CRC-32C of all the lines before it. A release refuses a format that it does
//! not know, so marking a directory with format 2 is what ends the way back to the first release.

use std::fmt::Write;

use crate::config::Config;
use crate::wire::{DiskId, Format, checksum};

const FIRST_WORDS: &str = "ht-paxos format ";

/// Why a file is not an identity.
#[derive(Debug, PartialEq, Eq)]
pub enum Unreadable {
    Version(u64),
    Damaged,
}

/// A directory's owner, and the layout of the cluster that its files were written for.
#[derive(Debug, PartialEq, Eq)]
pub struct Identity {
    pub format: Format,
    pub cluster: String,
    pub node: String,
    pub disk: DiskId,
    /// One line for each fact that all nodes must agree on.
    layout: Vec<String>,
}

impl Identity {
    pub fn new(config: &Config, node: &str, disk: DiskId, format: Format) -> Self {
        let mut layout = vec![format!("segment_size {}", config.tuning().segment_size)];
        for member in config.nodes() {
            layout.push(format!(
                "member {} as {}",
                member.name,
                Vec::from_iter(member.roles().iter().map(ToString::to_string)).join(" and ")
            ));
        }
        layout.extend(config.logs().iter().map(|log| format!("log {}", log.name)));
        Self {
            format,
            cluster: config.cluster().into(),
            node: node.into(),
            disk,
            layout,
        }
    }

    pub fn encode(&self) -> String {
        let version = self.format.number();
        let Self {
            format: _,
            cluster,
            node,
            disk: DiskId(disk),
            layout,
        } = self;
        let layout = layout.join("\n");
        let mut text = format!(
            "{FIRST_WORDS}{version}\ncluster {cluster}\nnode {node}\ndisk {disk:016x}\n{layout}\n"
        );
        let _ = writeln!(text, "checksum {:08x}", checksum(&[text.as_bytes()]));
        text
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let text = String::from_utf8_lossy(bytes);
        let version = text
            .lines()
            .next()
            .and_then(|line| line.strip_prefix(FIRST_WORDS));
        let version = version.and_then(|version| version.parse().ok());
        let version = version.ok_or(Unreadable::Damaged)?;
        let format = Format::numbered(version).ok_or(Unreadable::Version(version))?;
        Self::parse(&text, format)
            .filter(|it| it.encode() == text)
            .ok_or(Unreadable::Damaged)
    }

    fn parse(text: &str, format: Format) -> Option<Self> {
        let mut lines = text.lines().skip(1);
        let mut value = |key| lines.next()?.strip_prefix(key);
        let (cluster, node) = (value("cluster ")?.into(), value("node ")?.into());
        let disk = DiskId(u64::from_str_radix(value("disk ")?, 16).ok()?);
        let mut layout: Vec<_> = lines.map(String::from).collect();
        layout.pop();
        Some(Self {
            format,
            cluster,
            node,
            disk,
            layout,
        })
    }

    /// How the layout of `wanted`, from the cluster file, differs from this one, in words.
    pub fn difference(&self, wanted: &Self) -> Option<String> {
        let only_in = |one: &Self, other: &Self, place: &str| {
            let lines = one
                .layout
                .iter()
                .filter(|line| !other.layout.contains(line));
            let lines: Vec<_> = lines.take(4).map(|line| format!("`{line}`")).collect();
            (!lines.is_empty()).then(|| format!("only the {place} has {}", lines.join(", ")))
        };
        let sides = [
            only_in(self, wanted, "directory"),
            only_in(wanted, self, "cluster file"),
        ];
        let sides: Vec<_> = sides.into_iter().flatten().collect();
        (!sides.is_empty()).then(|| sides.join(", and "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_changed_or_missing_byte_goes_unnoticed() {
        let text = crate::config::local_cluster(3, "x".as_ref()).unwrap();
        let identity = Identity::new(
            &Config::parse(&text, "x".as_ref()).unwrap(),
            "b",
            DiskId(7),
            Format::Two,
        );
        let bytes = identity.encode().into_bytes();
        assert_eq!(Identity::decode(&bytes), Ok(identity));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(Identity::decode(&changed).is_err(), "byte {at}");
            assert_eq!(Identity::decode(&bytes[..at]), Err(Unreadable::Damaged));
        }
    }
}
