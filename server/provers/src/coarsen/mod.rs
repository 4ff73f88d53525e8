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

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use net::{Interleaved, Net};
use partition::Partition;
use racelens_domains::numeric::Interval;
use racelens_ir::options::{MemoryModel, Stage};
use racelens_ir::{Order, Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::unfolding::graph::Graph;
use crate::{ledger_before, unfolding};
use racelens_analysis::Site;
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger, Prover, RaceSites};

/// In tuples that the rules may derive, and in values that are joined.
const MAX_COST: usize = 400_000;

/// What holds of a net for any number of threads.
struct Annotation {
    reached: FixedBitSet,
    coreachable: FxHashSet<(usize, usize)>,
    /// Of each global variable, at all times.
    ranges: Vec<Interval>,
}

/// The paper's Algorithm 1.
fn coarsen(db: &dyn Db, graph: &Graph, net: &Net, partition: &Partition) -> Option<Annotation> {
    let mut flows = data::DataFlowGraph::sequential(graph, net, partition);
    let mut budget = MAX_COST;
    let predicates = interference::predicates(graph, net);
    loop {
        db.unwind_if_revision_cancelled();
        flows.interpret(&mut budget)?;
        let found = interference::deduce(net, partition, flows.modified(), &flows.observe(&predicates), &mut budget)?;
        if !flows.add(found.flows) {
            return Some(Annotation {
                reached: flows.reached(),
                coreachable: found.coreachable,
                ranges: flows.ranges(),
            });
        }
    }
}

/// Answers what intervals settle, and then what relations do. Neither is always the better.
fn settle(
    db: &dyn Db,
    program: Program<'_>,
    graph: &Graph,
    net: Option<Net>,
    open: impl IntoIterator<Item = Site>,
    is_settled: impl Fn(&Net, &Annotation, Site) -> bool,
) -> BTreeMap<Site, Answer> {
    let Some(net) = net else { return open.into_iter().map(|site| (site, Answer::Skipped(Bound::Program))).collect() };
    let mut answers = BTreeMap::from_iter(open.into_iter().map(|site| (site, Answer::Open)));
    let related = if program.options(db).runs(Stage::Relational) { Partition::related(graph, &net) } else { None };
    for partition in [Some(Partition::finest(graph, &net)), related].into_iter().flatten() {
        if answers.values().all(|answer| *answer != Answer::Open) {
            break;
        }
        let annotation = coarsen(db, graph, &net, &partition);
        for (site, answer) in answers.iter_mut().filter(|(_, answer)| **answer == Answer::Open) {
            match &annotation {
                None => *answer = Answer::Skipped(Bound::Steps),
                Some(annotation) if is_settled(&net, annotation, *site) => *answer = Answer::Proved,
                Some(_) => {}
            }
        }
    }
    answers
}

fn graph<'db>(db: &'db dyn Db, program: Program<'db>) -> Result<&'db Graph, Bound> {
    unfolding::unfolding(db, program, Stage::Coarsen)
}

/// The net under the program's own memory model.
fn faithful_net(db: &dyn Db, program: Program<'_>, graph: &Graph, open: &Ledger<'_>) -> Option<Net> {
    match program.options(db).memory_model {
        MemoryModel::Sc => Net::new(graph, Interleaved::Everything),
        _ => Net::new(graph, Interleaved::RaceFree { closed: &open.race_sites().closed, sections: true }),
    }
}

/// An assertion holds if its failure is not reached. One that holds only if every access keeps its order needs a fence.
fn prove_assertions(
    db: &dyn Db,
    program: Program<'_>,
    graph: &Graph,
    open: &Ledger<'_>,
    sites: Vec<Site>,
) -> BTreeMap<Site, Answer> {
    let holds = |net: &Net, annotation: &Annotation, site: Site| {
        graph.failures.iter().all(|failure| failure.site != site || !annotation.reached[net.after[&failure.node]])
    };
    let mut answers = settle(db, program, graph, faithful_net(db, program, graph, open), sites, holds);
    let is_unexplained =
        |(site, answer): &(&Site, &Answer)| !answer.closes() && open.assertion(**site).answer == Answer::Open;
    let rest = Vec::from_iter(answers.iter().filter(is_unexplained).map(|(site, _)| *site));
    if program.options(db).memory_model != MemoryModel::Sc && !rest.is_empty() && has_unordered_accesses(graph, open) {
        let in_order = settle(db, program, graph, Net::new(graph, Interleaved::Everything), rest, holds);
        answers.extend(
            in_order
                .into_iter()
                .filter(|(_, answer)| answer.closes())
                .map(|(site, _)| (site, Answer::NeedsOrder(None))),
        );
    }
    answers
}

/// Whether any access may race, or is atomic and less than sequentially consistent.
fn has_unordered_accesses(graph: &Graph, open: &Ledger<'_>) -> bool {
    let mut orders = (0..graph.nodes.len()).filter_map(|node| graph.access(node)?.order);
    open.has_open_races() || orders.any(|order| order != Order::SeqCst)
}

/// A site does not race if its accesses are coreachable with none that
/// they conflict with.
pub(crate) fn prove(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Answers {
    let assertions = open.open_assertions();
    let mut answers = Answers::default();
    if assertions.is_empty() && !open.has_open_races() {
        return answers;
    }
    let graph = match graph(db, program) {
        Ok(graph) => graph,
        Err(bound) => return Answers::skipped(bound),
    };
    if !assertions.is_empty() {
        answers.assertions = prove_assertions(db, program, graph, open, assertions);
    }
    if open.has_open_races() {
        let RaceSites { open, closed } = open.race_sites();
        let net = Net::new(graph, Interleaved::RaceFree { closed, sections: false });
        answers.race_sites = settle(db, program, graph, net, open.iter().copied(), |net, annotation, site| {
            let place = |node: usize| net.after.get(graph.nodes[node].before.first()?).copied();
            let is_apart = |pair: &Vec<usize>| {
                place(pair[0]).zip(place(pair[1])).is_some_and(|pair| !annotation.coreachable.contains(&pair))
            };
            unfolding::conflicts(graph, site, closed).is_some_and(|pairs| pairs.iter().all(is_apart))
        });
    }
    answers
}

/// Whether the stage takes some thread to be started any number of times.
pub fn is_parameterised(db: &dyn Db, program: Program<'_>) -> bool {
    graph(db, program).is_ok_and(|graph| graph.threads.iter().any(|thread| graph.nodes[thread.start].loop_id > 0))
}

/// The values that variables stay within, by their offsets, in a program that may start any number of threads.
#[salsa::tracked]
pub fn ranges<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeMap<(Symbol, i64), Interval> {
    let of = |graph: &Graph| {
        if !is_parameterised(db, program) {
            return None;
        }
        let net = faithful_net(db, program, graph, &ledger_before(db, program, Prover::Coarsen))?;
        let annotation = coarsen(db, graph, &net, &Partition::finest(graph, &net))?;
        let named = net.globals.iter().zip(annotation.ranges).filter_map(|(global, range)| {
            let symbol = graph.variables.iter().find(|variable| variable.object == global.object)?.symbol;
            (!range.includes(transfer::range_of(global.scalar))).then_some(((symbol, global.offset), range))
        });
        Some(named.collect())
    };
    graph(db, program).ok().and_then(of).unwrap_or_default()
}
