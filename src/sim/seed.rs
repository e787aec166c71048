//! One seed's run from start to end, and many of them on several threads.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use fastrand::Rng;

use super::events::{between, pick, us};
use super::finale::Finale;
use super::history::{Violation, digest};
use super::nemesis::Nemesis;
use super::shape::draw_cluster;
use super::trace::{Narrator, tell};
use super::workload::Workload;
use super::world::World;
use crate::wire::Format;

/// What came of a seed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The seed.
    pub seed: u64,
    /// The first thing that went wrong. A panic is one too.
    pub violation: Option<Violation>,
    /// A hash of all that happened.
    pub trace_hash: u64,
    /// What the nodes and the simulator counted, by name.
    pub counts: BTreeMap<&'static str, u64>,
}

/// Runs the cluster, the workload and the faults that a seed stands for.
pub fn run(seed: u64, narrator: Option<Narrator>) -> Report {
    let mut rng = Rng::with_seed(digest(&seed.to_le_bytes()));
    let format = pick(&[Format::One, Format::Two, Format::Two], &mut rng);
    let mut world = World::unstarted(
        draw_cluster(format == Format::Two, &mut rng),
        format,
        rng.u64(..),
    );
    world.trace.narrator = narrator;
    world.draw_keys(Rng::with_seed(digest(&(!seed).to_le_bytes())));
    let result = catch_unwind(AssertUnwindSafe(|| play(&mut world, rng))).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Violation {
            rule: "no panic",
            detail: text.unwrap_or_default().to_owned(),
        })
    });
    Report {
        seed,
        violation: result.err(),
        trace_hash: world.trace_hash(),
        counts: world.tallies().with(&world.total_counters()),
    }
}

fn play(world: &mut World, mut rng: Rng) -> Result<(), Violation> {
    describe(world);
    let span = between(us(1_000_000), us(6_000_000), &mut rng);
    let mut nemesis = Nemesis::new(world, rng.fork());
    let mut workload = Workload::new(world, span, rng.fork());
    world
        .node_ids()
        .into_iter()
        .for_each(|node| world.start(node));
    let end = world.now() + span;
    while world.now() < end {
        let wait = end.min(nemesis.due()).min(workload.due()) - world.now();
        world.run_until(wait, |world| world.is_cued() || workload.is_answered(world))?;
        nemesis.act(world);
        workload.act(world);
    }
    let finale = Finale {
        world,
        nemesis,
        workload,
        rng,
    }
    .run();
    // If the log is wrong, that is the better explanation of a wait in vain.
    world.check_histories().and(finale)
}

fn describe(world: &mut World) {
    let cluster = world.cluster.clone();
    for member in cluster.members() {
        tell!(world, "{member:?}");
    }
    tell!(
        world,
        "{:?}, multicast: {}",
        cluster.logs(),
        cluster.multicast
    );
    tell!(world, "{:?}", cluster.limits);
}

/// Runs seeds on `jobs` threads, and hands over the reports in order until told to stop.
pub fn run_all(seeds: Range<u64>, jobs: usize, mut each: impl FnMut(Report) -> ControlFlow<()>) {
    let next = AtomicU64::new(seeds.start);
    let (sender, reports) = mpsc::channel();
    thread::scope(|scope| {
        for _ in 0..jobs.max(1) {
            let (sender, next) = (sender.clone(), &next);
            scope.spawn(move || {
                let mine = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                mine.take_while(|seed| *seed < seeds.end)
                    .try_for_each(|seed| sender.send(run(seed, None)).ok())
            });
        }
        drop(sender);
        let (mut early, mut due) = (BTreeMap::new(), seeds.start);
        for report in reports {
            early.insert(report.seed, report);
            while let Some(report) = early.remove(&due) {
                due += 1;
                if each(report).is_break() {
                    return;
                }
            }
        }
    });
}
