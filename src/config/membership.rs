//! The cluster file as a membership.

use super::{Address, Config, NodeConfig};
use crate::membership::{Follows, LogSpec, Member, Membership, Profile};
use crate::wire::NodeId;

impl Config {
    /// The first membership of a cluster that is made from this file.
    pub(crate) fn membership(&self) -> Membership {
        let members = self.nodes.iter().map(|node| Member {
            name: node.name.clone(),
            disseminator: node.is_disseminator(),
            sequencer: node.is_sequencer(),
            profile: node.profile(),
            ..Member::default()
        });
        let rank = |name: &String| NodeId(self.nodes.partition_point(|it| it.name < *name) as u16);
        let logs = self.logs.iter().map(|log| {
            let replicas = log
                .replicas
                .as_ref()
                .map(|names| names.iter().map(rank).collect());
            LogSpec::declared(log.name.clone(), log.retain, replicas)
        });
        Membership::first(members.collect(), logs.collect(), self.tuning.segment_size)
    }
}

impl NodeConfig {
    /// The node's addresses and subscriptions.
    pub(crate) fn profile(&self) -> Profile {
        let text = |address: &Option<Address>| address.as_ref().map(Address::to_string);
        Profile {
            control: self.control.to_string(),
            data: text(&self.data),
            client: text(&self.client),
            admin: text(&self.admin),
            follows: match &self.logs {
                Some(names) => Follows::Only(names.clone()),
                None if self.is_learner_only() => Follows::All,
                None => Follows::Nothing,
            },
        }
    }
}
