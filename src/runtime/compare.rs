//! Comparing a stopped node's logs with the copies in another node's directory.

use std::fmt;
use std::path::Path;
use std::task::Waker;

use super::disk::{Helpers, RingDisk};
use super::inventory::{Inventory, Listed};
use super::plan::Plan;
use super::{Node, NodeError, directory};
use crate::Config;
use crate::storage::{self, Verdict};
use crate::wire::LogId;

/// What [`Node::compare`] has found for one log. It prints as a line that names the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Comparison {
    /// The log's name.
    pub log: String,
    /// How its two copies compare.
    pub verdict: Verdict,
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "log {}: the copies ", self.log)?;
        match &self.verdict {
            Verdict::Differ { position } => write!(f, "differ from position {position} on"),
            Verdict::NothingInCommon => write!(f, "have no checkpointed batch in common"),
            Verdict::Agree {
                positions,
                unchecked,
            } => {
                match positions.is_empty() {
                    true => write!(f, "agree, but share no records")?,
                    false => {
                        let (first, last) = (positions.start, positions.end.0 - 1);
                        write!(f, "agree from position {first} up to position {last}")?;
                    }
                }
                if *unchecked > 0 {
                    write!(
                        f,
                        " (batches not compared, being damaged or missing: {unchecked})"
                    )?;
                }
                Ok(())
            }
        }
    }
}

impl Node {
    /// Compares each log of a stopped node with its copy in `other`, which is the directory of
    /// another stopped node of the cluster, or a copy of one. It writes nothing.
    ///
    /// Only the batches that both have checkpointed are compared. It is an error if no log has any.
    pub fn compare(
        config: &Config,
        name: &str,
        other: impl AsRef<Path>,
    ) -> Result<Vec<Comparison>, NodeError> {
        let (plan, other) = (Plan::new(config, name)?, other.as_ref());
        let own = &plan.node.dir;
        if let (Ok(own), Ok(other)) = (own.canonicalize(), other.canonicalize())
            && own == other
        {
            return Err(NodeError::failed(format!(
                "{} is node {name}'s own directory; name another to compare it with",
                other.display()
            )));
        }
        let (_our_lock, our_identity) = directory::open(&plan)?;
        let (_their_lock, their_identity) = directory::open_foreign(&plan, other)?;
        let (us, them) = (plan.setup(&our_identity), plan.setup(&their_identity));

        let helpers = Helpers::start(()).map_err(NodeError::cannot("start a thread"))?;
        let compare_log = |log: LogId, copies: [&Listed; 2]| {
            let mut disks =
                copies.map(|it| RingDisk::new(&it.place, helpers.clone(), Waker::noop().clone()));
            let [ours, theirs] = &mut disks;
            let verdict = storage::compare(
                [(ours, us.owner(Some(log))), (theirs, them.owner(Some(log)))],
                &us.cluster.limits.geometry,
            );
            Ok(Comparison {
                log: copies[0].name.clone(),
                verdict: verdict.map_err(|(side, error)| disks[side].explain(error.into()))?,
            })
        };
        let compare_all = || {
            let ours = Inventory::take(own, &us, &helpers)?;
            let theirs = Inventory::take(other, &them, &helpers)?;
            if ours.is_of_another_cluster_than(&theirs) {
                let difference = their_identity.difference(&our_identity);
                return Err(NodeError::failed(format!(
                    "{} belongs to another cluster of the same name: {}; choose another dir",
                    other.display(),
                    difference.unwrap_or("it has another id".into())
                )));
            }
            // Logs may be on some disseminators only, and a dedicated sequencer holds none.
            let shared = ours.logs.iter().filter_map(|(log, ours)| {
                let copies = [ours, theirs.logs.get(log)?];
                (copies.iter().all(|it| it.place.is_dir())).then(|| compare_log(*log, copies))
            });
            shared.collect::<Result<Vec<_>, NodeError>>()
        };
        let comparisons = compare_all();
        helpers.finish();

        let comparisons = comparisons?;
        let is_void = |comparison: &Comparison| comparison.verdict == Verdict::NothingInCommon;
        if comparisons.iter().all(is_void) {
            return Err(NodeError::failed(format!(
                "{} and {} have nothing in common: no log has a batch that both have checkpointed \
                 and still hold; choose a node with the same logs, and let both catch up first",
                own.display(),
                other.display()
            )));
        }
        Ok(comparisons)
    }
}
