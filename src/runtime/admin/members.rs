//! The membership in words: a node's roles, the changes under way, and how the cluster file differs.

use crate::config::Role;
use crate::membership::{LogSpec, Member, Membership, Standing, Voters};

/// The most changes that are named, and the most differences.
const LISTED_CHANGES: usize = 16;
const LISTED_DIFFERENCES: usize = 4;

/// A node that is still awaited has none.
pub fn roles(member: &Member) -> &'static [Role] {
    match (member.disseminator, member.sequencer) {
        _ if !member.has_arrived() => &[],
        (true, true) => &[Role::Disseminator, Role::Sequencer],
        (true, false) => &[Role::Disseminator],
        (false, true) => &[Role::Sequencer],
        (false, false) => &[Role::Learner],
    }
}

/// How many nodes are awaited, and logs are moving.
pub fn count_changes(membership: &Membership) -> usize {
    let moving = membership.logs().values().filter(|it| it.moving.is_some());
    awaited(membership).count() + moving.count()
}

/// The first of those, in words.
pub fn describe_changes(membership: &Membership) -> Vec<String> {
    let nodes = awaited(membership).map(|Member { name, .. }| {
        format!("node {name} has been added, and is awaited; run `htp join` and `htp serve` there")
    });
    let logs = membership.logs().values().filter_map(|log| {
        let moving = log.moving.as_ref()?;
        let stage = match moving.is_joint {
            true => "both sets vote",
            false => "it is being copied",
        };
        let (from, to) = (
            names(membership, &log.voters),
            names(membership, &moving.to),
        );
        Some(format!(
            "log {} is moving from {from} to {to}; {stage}",
            log.name
        ))
    });
    let mut changes = Vec::from_iter(nodes.chain(logs).take(LISTED_CHANGES));
    if let more @ 1.. = count_changes(membership) - changes.len() {
        changes.push(format!("{more} more changes are under way"));
    }
    changes
}

/// How the cluster file differs from the cluster, if it does. A log that was created while the cluster
/// ran need not be in the file.
pub fn difference(file: &Membership, cluster: &Membership) -> Option<String> {
    let mut found = Vec::new();
    for listed @ Member { name, .. } in file.members() {
        match cluster.node_named(name).map(|node| cluster.member(node)) {
            None => found.push(format!("only the file has node {name}")),
            Some(member) => found.extend(member_difference(listed, member)),
        }
    }
    let present = cluster.members().iter().filter(|it| it.is_present());
    let unlisted = present.filter(|it| file.node_named(&it.name).is_none());
    found.extend(unlisted.map(|it| format!("only the cluster has node {}", it.name)));
    for listed @ LogSpec { name, .. } in file.logs().values() {
        let place = |membership, log: &LogSpec| match log.is_pinned {
            true => names(membership, log.goal()),
            false => "all disseminators".into(),
        };
        let listed = place(file, listed);
        match cluster.log_named(name).map(|(_, log)| place(cluster, log)) {
            None => found.push(format!("only the file has log {name}")),
            Some(actual) if actual != listed => found.push(format!(
                "log {name} is on {listed} in the file, and on {actual} in the cluster"
            )),
            Some(_) => {}
        }
    }
    let founding = cluster.logs().values().filter(|it| it.is_founding());
    let unlisted = founding.filter(|it| file.log_named(&it.name).is_none());
    found.extend(unlisted.map(|it| format!("only the cluster has log {}", it.name)));
    if let Some(more @ 1..) = found.len().checked_sub(LISTED_DIFFERENCES) {
        found.truncate(LISTED_DIFFERENCES);
        found.push(format!("{more} more things differ"));
    }
    (!found.is_empty()).then(|| found.join("; "))
}

fn member_difference(listed: &Member, member: &Member) -> Option<String> {
    let words = |member| Vec::from_iter(roles(member).iter().map(Role::to_string)).join(" and ");
    let name = &member.name;
    if member.has_arrived() && roles(listed) != roles(member) {
        let (listed, actual) = (words(listed), words(member));
        return Some(format!(
            "node {name} is {listed} in the file, and {actual} in the cluster"
        ));
    }
    (member.is_profile_agreed && listed.profile != member.profile)
        .then(|| format!("node {name} has other addresses or subscriptions in the file"))
}

fn awaited(membership: &Membership) -> impl Iterator<Item = &Member> {
    (membership.members().iter()).filter(|member| member.standing == Standing::Awaited)
}

fn names(membership: &Membership, voters: &Voters) -> String {
    let names = voters.ids().iter().map(|it| &*membership.member(*it).name);
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    names.join(", ")
}
