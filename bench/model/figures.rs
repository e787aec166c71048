//! The paper's seven figures: load against the number of requests.

use super::formulas::{Parameters, Site};
use crate::plot::{Plot, Scale, Series};

const POINTS: u64 = 50;

/// What a figure has on its vertical axis.
#[derive(Clone, Copy)]
enum Measure {
    Messages,
    Bytes { size: u64 },
}

/// Figures 1 to 7, up to `parameters.requests`. As in the paper, 6 and 7 halve the request size.
pub fn all(parameters: Parameters) -> Vec<Plot> {
    use Scale::{Linear, Log};
    use Site::{ClassicalPaxos, ColocatedLeader, Disseminator, Leader, RingPaxos, SPaxos};

    let messages = Measure::Messages;
    let full = Measure::Bytes {
        size: parameters.size,
    };
    let halved = Measure::Bytes {
        size: parameters.size / 2,
    };
    let figures: [(Measure, Scale, &[Site]); 7] = [
        (
            messages,
            Log,
            &[Disseminator, SPaxos, RingPaxos, ClassicalPaxos],
        ),
        (messages, Linear, &[Disseminator, Leader]),
        (
            messages,
            Log,
            &[ColocatedLeader, SPaxos, RingPaxos, ClassicalPaxos],
        ),
        (
            full,
            Log,
            &[Disseminator, SPaxos, RingPaxos, Leader, ClassicalPaxos],
        ),
        (full, Linear, &[Disseminator, SPaxos, RingPaxos, Leader]),
        (halved, Linear, &[Disseminator, SPaxos, RingPaxos, Leader]),
        (halved, Linear, &[ColocatedLeader, SPaxos, RingPaxos]),
    ];
    let plot = |(number, (measure, scale, sites)): (u32, (Measure, Scale, &[Site]))| {
        let (subject, unit) = match measure {
            Measure::Messages => ("messages".to_owned(), "messages in and out"),
            Measure::Bytes { size } => {
                (format!("bytes with {size} B requests"), "bytes in and out")
            }
        };
        let m = parameters.disseminators;
        let s = if sites.contains(&ColocatedLeader) {
            "co-located sequencers".to_owned()
        } else {
            format!("s = {}", parameters.sequencers)
        };
        Plot {
            title: format!("Figure {number} (formula): {subject}, m = {m}, {s}"),
            x: ("requests per unit of time, n", Linear),
            y: (unit, scale),
            series: sites
                .iter()
                .map(|site| curve(parameters, measure, *site))
                .collect(),
        }
    };
    (1..).zip(figures).map(plot).collect()
}

fn curve(parameters: Parameters, measure: Measure, site: Site) -> Series {
    let point = |step: u64| {
        let requests = (parameters.requests as f64 * step as f64 / POINTS as f64).ceil() as u64;
        let at = Parameters {
            requests,
            ..parameters
        };
        let load = match measure {
            Measure::Messages => at.messages(site),
            Measure::Bytes { size } => Parameters { size, ..at }.bytes(site),
        };
        (requests as f64, load)
    };
    Series {
        label: site.label().to_owned(),
        points: (1..=POINTS).map(point).collect(),
    }
}
