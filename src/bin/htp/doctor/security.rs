//! Whether the cluster keeps strangers out, and whether this host can read its key.

use std::net::IpAddr;
use std::sync::Arc;

use ht_paxos::Config;
use ht_paxos::config::{Address, Plain};
use ht_paxos::security::Keyring;

use super::Report;

const TOPIC: &str = "security";

/// What the cluster file alone shows.
pub(super) fn check_file(report: &mut Report, config: &Config) {
    match config.security().map(|security| security.plain) {
        Some(Plain::Refuse) => {}
        Some(plain) => {
            let finding = format!("plain = \"{plain}\" keeps nobody out yet");
            let fix = "go on to the next stage; the last is to take `plain` out of [security]";
            report.warn(TOPIC, finding, fix);
        }
        None => {
            let mut addresses = config.nodes().iter().flat_map(|node| {
                let optional = [&node.data, &node.client].into_iter().flatten();
                optional.chain([&node.control])
            });
            if let Some(open) = addresses.find(|it| !is_loopback(it)) {
                let finding = format!(
                    "there is no key, so anyone who can reach {open} can read, append and vote"
                );
                let fix = "make a key with `htp key new`, and name it under [security]";
                report.warn(TOPIC, finding, fix);
            }
        }
    }
}

/// Reads the key files. Only a node's host must have them.
pub(super) fn check_keys(
    report: &mut Report,
    config: &Config,
    has_node_here: bool,
) -> Option<Arc<Keyring>> {
    let error = match Keyring::load(config.security()?) {
        Ok(keys) => {
            let other = keys.other_key.as_ref();
            let other = other.map_or(String::new(), |it| format!(", and {} is accepted", it.id()));
            report.ok(TOPIC, format!("the key's id is {}{other}", keys.key.id()));
            return Some(Arc::new(keys));
        }
        Err(error) => error,
    };
    if has_node_here {
        let fix = "copy the cluster's key there, with mode 0600 and the node's user as its owner";
        report.fail(TOPIC, error, fix);
    } else {
        report.warn(TOPIC, error, "to check the LANs, run this where the key is");
    }
    None
}

/// A name is not looked up: any but `localhost` is taken to lead further.
fn is_loopback(address: &Address) -> bool {
    match address.host().parse::<IpAddr>() {
        Ok(ip) => ip.to_canonical().is_loopback(),
        Err(_) => address.host().eq_ignore_ascii_case("localhost"),
    }
}
