//! Invariants for any number of threads, after Farzan and Kincaid's "Verification of Parameterized Concurrent Programs By
//! Modular Reasoning about Data and Control".
//!
//! [`net`] cuts the unfolded program into atomic actions. [`data`] interprets the graph of the data flows between them, and
//! [`interference`] deduces from its invariants which further flows there are, with two threads at a time. Each feeds the
//! other until no flow is new.
//!
//! It differs from the paper in three ways, because a statement of C is not atomic. A load and the tests of its value make one
//! action. Such a test refines a variable only for its own thread, and is no write to the others. And a block of the partition
//! may have both local and global variables, of which only the global ones flow between threads.

mod data;
mod interference;
mod locks;
mod net;
mod partition;
mod transfer;

use std::collections::{BTreeMap, BTreeSet};

use fixedbitset::FixedBitSet;
use net::{Net, Trust};
use partition::Partition;
use racelens_domains::numeric::Interval;
use racelens_ir::options::{MemoryModel, Stage};
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::Site;
use crate::ordering::graph::Graph;
use crate::ordering::{self, Proof};

/// In tuples that the rules may derive, and in values that are joined.
const BUDGET: usize = 400_000;

/// What holds of a net for any number of threads.
struct Annotation {
    reached: FixedBitSet,
    coreachable: FxHashSet<(usize, usize)>,
    /// Of each global variable, at all times.
    ranges: Vec<Interval>,
}

/// The paper's Algorithm 1.
fn coarsen(db: &dyn Db, graph: &Graph, net: &Net, partition: &Partition) -> Option<Annotation> {
    let (mut flows, mut budget) = (data::Flows::sequential(graph, net, partition), BUDGET);
    let conditions = interference::conditions(graph, net);
    loop {
        db.unwind_if_revision_cancelled();
        flows.interpret(&mut budget)?;
        let found = interference::deduce(net, partition, flows.modified(), &flows.observe(&conditions), &mut budget)?;
        if !flows.add(found.flows) {
            return Some(Annotation {
                reached: flows.reached(),
                coreachable: found.coreachable,
                ranges: flows.ranges(),
            });
        }
    }
}

/// Takes what intervals settle out of `open`, and then what relations do. Neither is always the better.
fn settle(
    db: &dyn Db,
    program: Program<'_>,
    graph: &Graph,
    net: &Net,
    open: &mut BTreeSet<Site>,
    is_settled: impl Fn(&Annotation, Site) -> bool,
) {
    let related = Partition::related(graph, net).filter(|_| program.options(db).runs(Stage::Relational));
    for partition in [Some(Partition::finest(graph, net)), related].into_iter().flatten() {
        let Some(annotation) = (!open.is_empty()).then(|| coarsen(db, graph, net, &partition)).flatten() else {
            return;
        };
        open.retain(|site| !is_settled(&annotation, *site));
    }
}

fn graph<'db>(db: &'db dyn Db, program: Program<'db>) -> Option<&'db Graph> {
    program.options(db).runs(Stage::Coarsen).then(|| ordering::shared_unfolding(db, program))?
}

/// The sites whose accesses are known not to race.
fn closed_sites(db: &dyn Db, program: Program<'_>) -> BTreeSet<Site> {
    &ordering::race_sites(db, program).0 | ordering::cleared(db, program)
}

/// The net under the program's own memory model.
fn faithful_net(db: &dyn Db, program: Program<'_>, graph: &Graph) -> Option<Net> {
    match program.options(db).memory_model {
        MemoryModel::Sc => Net::new(graph, Trust::Everything),
        _ => Net::new(graph, Trust::RaceFree { closed: &closed_sites(db, program), sections: true }),
    }
}

/// The open assertions that hold for any number of threads.
#[salsa::tracked]
pub fn proved<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    let is_open = |site: &Site| ordering::proofs(db, program).get(site) != Some(&Proof::Holds);
    let all = BTreeSet::from_iter(ordering::open_assertions(db, program).filter(is_open));
    let Some(graph) = (!all.is_empty()).then(|| graph(db, program)).flatten() else { return BTreeSet::new() };
    let Some(net) = faithful_net(db, program, graph) else { return BTreeSet::new() };
    let mut open = all.clone();
    settle(db, program, graph, &net, &mut open, |annotation, site| {
        graph.failures.iter().all(|(own, node)| *own != site || !annotation.reached[net.after[node]])
    });
    &all - &open
}

/// The open sites whose accesses are coreachable with none that they conflict with.
#[salsa::tracked]
pub fn cleared<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    let Some(graph) = ordering::may_race(db, program).then(|| graph(db, program)).flatten() else {
        return BTreeSet::new();
    };
    let all = &ordering::race_sites(db, program).1 - ordering::cleared(db, program);
    let closed = closed_sites(db, program);
    let Some(net) = Net::new(graph, Trust::RaceFree { closed: &closed, sections: false }) else {
        return BTreeSet::new();
    };
    let mut open = all.clone();
    settle(db, program, graph, &net, &mut open, |annotation, site| {
        let place = |node: usize| net.after.get(graph.nodes[node].before.first()?).copied();
        let is_apart = |pair: &Vec<usize>| {
            place(pair[0]).zip(place(pair[1])).is_some_and(|pair| !annotation.coreachable.contains(&pair))
        };
        ordering::conflicts(graph, site, &closed).is_some_and(|pairs| pairs.iter().all(is_apart))
    });
    &all - &open
}

/// Whether the stage takes some thread to be started any number of times.
pub fn is_parameterised(db: &dyn Db, program: Program<'_>) -> bool {
    graph(db, program).is_some_and(|graph| graph.threads.iter().any(|thread| graph.nodes[thread.start].region > 0))
}

/// The values that variables stay within, by their offsets, in a program that may start any number of threads.
#[salsa::tracked]
pub fn ranges<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeMap<(Symbol, i64), Interval> {
    let of = |graph: &Graph| {
        is_parameterised(db, program).then_some(())?;
        let net = faithful_net(db, program, graph)?;
        let annotation = coarsen(db, graph, &net, &Partition::finest(graph, &net))?;
        let named = net.globals.iter().zip(annotation.ranges).filter_map(|(global, range)| {
            let (symbol, _) = graph.variables.iter().find(|variable| variable.1 == global.object)?;
            (!range.includes(transfer::range_of(global.scalar))).then_some(((*symbol, global.offset), range))
        });
        Some(named.collect())
    };
    graph(db, program).and_then(of).unwrap_or_default()
}
