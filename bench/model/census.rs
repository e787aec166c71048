//! Counts from the simulator, `tools/sim --census`, beside the formulas.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::formulas::{OVERHEAD, Parameters, Site};
use crate::plot::{Plot, Scale, Series};
use crate::units::grouped;

const ROLES: [(&str, Site); 4] = [
    ("disseminator", Site::Disseminator),
    ("leader", Site::Leader),
    ("sequencer", Site::Sequencer),
    ("learner", Site::Learner),
];

#[derive(Clone, Copy, Default, Deserialize)]
struct Load {
    messages: f64,
    datagrams: f64,
    bytes: f64,
    flushes: f64,
}

impl Load {
    /// With the paper's overhead for each datagram.
    fn wire_bytes(self) -> f64 {
        self.bytes + self.datagrams * OVERHEAD
    }
}

/// One cluster, in which each disseminator makes one batch of one request in a round.
#[derive(Deserialize)]
pub struct Census {
    disseminators: u32,
    sequencers: u32,
    size: u64,
    instances: f64,
    roles: BTreeMap<String, Load>,
}

impl Census {
    pub fn parse(lines: &str) -> Result<Vec<Self>> {
        let census = serde_json::Deserializer::from_str(lines).into_iter();
        census
            .collect::<Result<_, _>>()
            .context("expected the output of `tools/sim --census`")
    }

    fn parameters(&self) -> Parameters {
        let Self {
            disseminators,
            sequencers,
            size,
            ..
        } = *self;
        Parameters {
            requests: disseminators.into(),
            disseminators,
            sequencers,
            size,
        }
    }

    fn load(&self, role: &str) -> Load {
        self.roles.get(role).copied().unwrap_or_default()
    }
}

/// A Markdown table.
pub fn table(all: &[Census]) -> Result<String> {
    let mut text = String::from(
        "| m | Instances | Role | Flushes | Messages, formula | Messages, simulated | Datagrams, simulated \
         | Bytes, formula | Bytes, simulated |\n|--:|--:|---|--:|--:|--:|--:|--:|--:|\n",
    );
    for census in all {
        for (role, site) in ROLES {
            let (load, formula) = (census.load(role), census.parameters());
            let counts = [
                formula.messages(site),
                load.messages,
                load.datagrams,
                formula.bytes(site),
                load.wire_bytes(),
            ];
            let (m, instances, flushes) = (census.disseminators, census.instances, load.flushes);
            let counts = counts.map(grouped).join(" | ");
            writeln!(
                text,
                "| {m} | {instances:.1} | {role} | {flushes:.1} | {counts} |"
            )?;
        }
    }
    Ok(text)
}

/// Each plot with the name of its file.
pub fn plots(all: &[Census]) -> [(&'static str, Plot); 2] {
    [
        (
            "census-messages.svg",
            plot(all, "messages per round", Parameters::messages, |load| {
                load.messages
            }),
        ),
        (
            "census-bytes.svg",
            plot(all, "bytes per round", Parameters::bytes, Load::wire_bytes),
        ),
    ]
}

fn plot(
    all: &[Census],
    unit: &'static str,
    formula: fn(Parameters, Site) -> f64,
    counted: fn(Load) -> f64,
) -> Plot {
    let series = |label: String, value: &dyn Fn(&Census) -> f64| Series {
        label,
        points: all
            .iter()
            .map(|census| (census.disseminators.into(), value(census)))
            .collect(),
    };
    let by_formula = |site: Site| {
        series(format!("{}, formula", site.label()), &|it| {
            formula(it.parameters(), site)
        })
    };
    let ours = ROLES[..2].iter().flat_map(|&(role, site)| {
        [
            by_formula(site),
            series(format!("{}, simulated", site.label()), &|it| {
                counted(it.load(role))
            }),
        ]
    });
    Plot {
        title: format!("One node's {unit}, in and out"),
        x: ("disseminators", Scale::Log),
        y: (unit, Scale::Log),
        series: ours.chain([by_formula(Site::SPaxos)]).collect(),
    }
}
