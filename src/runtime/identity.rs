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
//! log pinned on a
//! checksum 8f1d03b6
//! ```
//!
//! The `member` and `log` lines are the cluster's first membership. A node that was added later has the
//! line `joins` in their place.
//!
//! The checksum is the CRC-32C of all the lines before it. A release refuses a format that it does
//! not know, so marking a directory with format 2 is what ends the way back to the first release.

use std::fmt::Write;

use crate::config::Config;
use crate::membership::{Follows, LogSpec, Member, Membership};
use crate::wire::{DiskId, Format, NodeId, checksum};

const FIRST_WORDS: &str = "ht-paxos format ";
const JOINS: &str = "joins";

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
        layout.extend(config.logs().iter().map(|log| match &log.replicas {
            Some(replicas) => format!("log {} on {}", log.name, replicas.join(" ")),
            None => format!("log {}", log.name),
        }));
        Self {
            format,
            cluster: config.cluster().into(),
            node: node.into(),
            disk,
            layout,
        }
    }

    /// The same for a node that is to be added to a running cluster.
    pub fn joining(mut self) -> Self {
        self.layout.truncate(1);
        self.layout.push(JOINS.into());
        self
    }

    /// The membership that the directory was made for. Addresses, subscriptions and `retain` are not
    /// recorded here, so they are those of the present cluster `file`, where that has the name.
    pub fn first_membership(&self, file: &Membership) -> Membership {
        let lines = |key| (self.layout.iter()).filter_map(move |line| line.strip_prefix(key));
        let members = lines("member ").filter_map(|line| line.split_once(" as "));
        let members = Vec::from_iter(members.map(|(name, roles)| member(name, roles, file)));
        if members.is_empty() {
            return Membership::default();
        }
        let id = |name| members.iter().position(|member| member.name == name);
        let logs = lines("log ").map(|line| {
            let (name, replicas) = match line.split_once(" on ") {
                Some((name, replicas)) => (name, Some(replicas.split(' ').filter_map(id))),
                None => (line, None),
            };
            let replicas = replicas.map(|ids| ids.map(|id| NodeId(id as u16)).collect());
            let retain = file.log_named(name).and_then(|(_, log)| log.retain);
            LogSpec::declared(name.into(), retain, replicas)
        });
        let logs = logs.collect();
        Membership::first(members, logs, file.segment_bytes())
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
        self.difference_in(wanted, "")
    }

    /// The same for `segment_size` alone.
    pub fn segment_difference(&self, wanted: &Self) -> Option<String> {
        self.difference_in(wanted, "segment_size ")
    }

    fn difference_in(&self, wanted: &Self, key: &str) -> Option<String> {
        let only_in = |one: &Self, other: &Self, place: &str| {
            let lines = one
                .layout
                .iter()
                .filter(|line| line.starts_with(key) && !other.layout.contains(line));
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

fn member(name: &str, roles: &str, file: &Membership) -> Member {
    let has = |role| roles.split(" and ").any(|it| it == role);
    let listed = file.node_named(name).map(|node| file.member(node));
    let mut profile = listed.map(|it| it.profile.clone()).unwrap_or_default();
    // The file may give the node another role by now, and that must not change what it holds.
    if !has("learner") {
        profile.follows = Follows::Nothing;
    } else if profile.follows == Follows::Nothing {
        profile.follows = Follows::All;
    }
    Member {
        name: name.into(),
        disseminator: has("disseminator"),
        sequencer: has("sequencer"),
        profile,
        ..Member::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_membership_outlasts_a_change_of_the_file() {
        let logs = "[[log]]\nname = \"on\"\n[[log]]\nname = \"p\"\nreplicas = [\"c\", \"a\"]\n";
        let config = |nodes, logs| {
            let text = crate::config::local_cluster(nodes, "x".as_ref()).unwrap() + logs;
            Config::parse(&text, "x".as_ref()).unwrap()
        };
        let (before, after) = (config(3, logs), config(2, "").membership());
        let identity = Identity::new(&before, "b", DiskId(7), Format::Two);
        let before = before.membership();
        assert_eq!(identity.first_membership(&before), before);
        assert_eq!(identity.first_membership(&after).layout(), before.layout());
        let joining = Identity::decode(identity.joining().encode().as_bytes()).unwrap();
        assert_eq!(joining.first_membership(&before), Membership::default());
    }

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
