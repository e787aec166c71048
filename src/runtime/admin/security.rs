//! What is wrong with a node's keys and those of its peers, in words for its operator.
//!
//! All of it is a warning. A refused datagram proves nothing, and must not make a node unhealthy.

use super::problems::Findings;
use super::status::SecurityStatus;
use crate::config::Plain;
use crate::runtime::lan::Mismatch;
use crate::runtime::stats::LanStats;
use crate::security::seal::Refusal;

/// The most senders that are named for one LAN of one log.
const LISTED: usize = 8;

/// Warns while the cluster file leaves the node open to strangers, or to a second key.
pub fn check_stage(findings: &mut Findings<'_>, security: &SecurityStatus) {
    let next = match security.plain {
        Plain::Send => Some("once every node has it, set plain = \"accept\""),
        Plain::Accept => {
            Some("once every node has it and every client a credential, take `plain` out")
        }
        Plain::Refuse => None,
    };
    if let Some(next) = next {
        let text = format!(
            "plain = \"{}\" keeps nobody out yet; {next}",
            security.plain
        );
        findings.warning("plain", &text);
    }
    if let Some(other) = &security.other_key {
        let text = format!(
            "a second key, {other}, is accepted; take `other_key` out once the key is replaced"
        );
        findings.warning("other key", &text);
    }
}

/// Names the senders whose datagrams do not fit this node's `[security]`.
pub fn check_lan(findings: &mut Findings<'_>, lan: &LanStats, security: Option<&SecurityStatus>) {
    let is_refusing = security.is_some_and(|it| it.plain == Plain::Refuse);
    for mismatch in lan.mismatches.iter().take(LISTED) {
        let Mismatch { node, source, .. } = mismatch;
        let sender = match node {
            Some(name) => format!("node {name} at {source}"),
            None => source.to_string(),
        };
        let dropped = |why| format!("dropped datagrams from {sender}, since {why}");
        let text = match mismatch.refusal {
            Refusal::Clear if !is_refusing => format!(
                "{sender} still sends in the clear; restart it with plain = \"accept\" before any \
                 node refuses that"
            ),
            Refusal::Clear => dropped(
                "they are in the clear; if it is a node, give it this cluster's [security] and key",
            ),
            Refusal::NoKey => dropped(
                "they are sealed and this node has no key; give it the cluster's [security] and key",
            ),
            Refusal::OtherKey => dropped(
                "they are sealed with another key; compare the keys' ids in `htp status`, and give \
                 every node the same key file",
            ),
            Refusal::Forged | Refusal::Reflected | Refusal::Replayed | Refusal::Unproven => {
                dropped(
                    "their seal does not hold; they are forged, or of another cluster with the same key, \
                 or an address is translated on the way (NAT)",
                )
            }
        };
        let topic = format!("seal {}", node.as_deref().unwrap_or_default());
        findings.warning(&topic, &text);
    }
    if let Some(more @ 1..) = lan.mismatches.len().checked_sub(LISTED) {
        let text =
            format!("{more} more nodes differ from this one in [security]; run `htp status`");
        findings.warning("seals", &text);
    }
}
