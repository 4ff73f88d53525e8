//! What follows from the order of single accesses, under a memory model. It is after Kusano and Wang's "Thread-Modular Static
//! Analysis for Relaxed Memory Models".
//!
//! The earlier stages join all that other threads may write. Here each store stays apart, and [`search`] tries the
//! combinations of stores that the loads on the way to an open finding may read. [`rules`] refute those that the model
//! forbids. If none is left, the assertion is proved, or the accesses don't race.
//!
//! It goes beyond the paper in three ways. A store that is read brings along the tests that lead to it, and so the loads of
//! its own thread, which gives order across any number of threads. A join brings along the joined thread. And the paper's rules,
//! which hold for a store that runs once, are applied to single rounds of a loop, and so to single threads of a pool.

mod blame;
mod evaluate;
mod events;
pub(crate) mod graph;
mod rules;
mod scenario;
mod search;
mod unfold;

use std::collections::{BTreeMap, BTreeSet};

use graph::{Event, Graph};
use racelens_ir::options::{MemoryModel, Stage};
use racelens_ir::{Order, Program, Symbol};
use racelens_syntax::Db;
use search::{Outcome, Search};

use crate::races::{Verdict, races};
use crate::threads::Start;
use crate::values::{Focus, cleared as cleared_by_values, values};
use crate::walk::walk;
use crate::{Site, pointers};

/// For one goal, and for all of a program's assertions or races. See [`Search::budget`].
const GOAL_BUDGET: usize = 60_000;
const BUDGET: usize = 120_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Placement {
    After,
    Before,
}

/// A full fence next to a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fence {
    pub statement: Site,
    pub placement: Placement,
}

/// Changes to a program that are thought of, but not made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Repair {
    pub fences: Vec<Fence>,
    /// By the site, and whether it is the order for a compare-and-swap that fails.
    pub orders: BTreeMap<(Site, bool), Order>,
}

impl Repair {
    fn order_at(&self, site: Site, on_failure: bool) -> Option<Order> {
        self.orders.get(&(site, on_failure)).copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Made {
    pub site: Site,
    pub writes: bool,
    pub thread: Symbol,
}

/// Two accesses of a thread, of which the second may take effect first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Swap {
    pub first: Made,
    pub second: Made,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Holds,
    /// It holds under sequential consistency, but is not proved under the program's model.
    NeedsOrder(Option<Swap>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Goal {
    Assertion(Site),
    /// No access at any of these races.
    Races(Vec<Site>),
}

fn unfolded(db: &dyn Db, program: Program<'_>, repair: &Repair) -> Option<Graph> {
    let is_wanted = pointers::solution(db, program).starts_threads;
    let is_ours = |start| !matches!(start, Start::Exported | Start::Callback);
    (is_wanted && walk(db, program).threads.threads.iter().all(|thread| is_ours(thread.start)))
        .then(|| unfold::unfold(db, program, repair))?
}

#[salsa::tracked(returns(as_ref))]
pub(crate) fn shared_unfolding<'db>(db: &'db dyn Db, program: Program<'db>) -> Option<Graph> {
    unfolded(db, program, &Repair::default())
}

fn unfolding<'db>(db: &'db dyn Db, program: Program<'db>) -> Option<&'db Graph> {
    program.options(db).runs(Stage::Ordering).then(|| shared_unfolding(db, program))?
}

impl Search<'_> {
    /// The first outcome that is no refutation.
    fn reach_any(&mut self, goals: impl IntoIterator<Item = Vec<usize>>) -> Outcome {
        let spare = self.budget.saturating_sub(GOAL_BUDGET);
        self.budget -= spare;
        let outcome =
            goals.into_iter().map(|goal| self.reach(&goal)).find(|outcome| !matches!(outcome, Outcome::Refuted));
        self.budget += spare;
        outcome.unwrap_or(Outcome::Refuted)
    }

    fn fail(&mut self, site: Site, model: MemoryModel) -> Outcome {
        self.model = model;
        self.reach_any(self.graph.failures.iter().filter(|failure| failure.0 == site).map(|failure| vec![failure.1]))
    }
}

/// The assertions that the values leave open.
pub fn open_assertions<'db>(db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = Site> {
    let values = values(db, program, Focus::Findings);
    let sites = pointers::solution(db, program).reachable.iter().flat_map(move |&function| {
        let body = racelens_ir::body(db, program, function).filter(|body| !body.synthetic);
        body.into_iter().flat_map(|body| &body.assertions).map(move |span| Site { function, span: *span })
    });
    sites.filter(|site| values.may_fail(*site))
}

/// What this stage adds to the verdicts on the open assertions.
#[salsa::tracked]
pub fn proofs<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeMap<Site, Proof> {
    let (model, open) = (program.options(db).memory_model, Vec::from_iter(open_assertions(db, program)));
    let Some(graph) = (!open.is_empty()).then(|| unfolding(db, program)).flatten() else { return BTreeMap::new() };
    let mut search = Search::new(db, graph, model, BUDGET);
    let prove = |site: Site| {
        matches!(search.fail(site, MemoryModel::Sc), Outcome::Refuted).then_some(())?;
        let proof = match (model != MemoryModel::Sc).then(|| search.fail(site, model)) {
            None | Some(Outcome::Refuted) => Proof::Holds,
            Some(Outcome::Possible(scenario)) => Proof::NeedsOrder(blame::swap(graph, &scenario, model)),
            Some(Outcome::OverBudget) => Proof::NeedsOrder(None),
        };
        Some((site, proof))
    };
    open.into_iter().filter_map(prove).collect()
}

/// The sites whose accesses the earlier stages have all cleared, and those that they have not.
#[salsa::tracked]
pub(crate) fn race_sites<'db>(db: &'db dyn Db, program: Program<'db>) -> (BTreeSet<Site>, BTreeSet<Site>) {
    let (walk, races, cleared) = (walk(db, program), races(db, program), cleared_by_values(db, program));
    let mut open = BTreeSet::new();
    for (position, contended) in races.contended.iter().enumerate() {
        let racing = contended.groups.iter().filter(|group| group.1 > Verdict::Guarded);
        let accesses = racing.flat_map(|group| &races.groups[group.0 as usize]);
        let accesses = accesses.filter(|access| !cleared.contains(&(position, **access)));
        open.extend(accesses.map(|access| walk.accesses[*access as usize].0.site));
    }
    (walk.accesses.iter().map(|(access, _)| access.site).filter(|site| !open.contains(site)).collect(), open)
}

/// It is far cheaper to ask than [`race_sites`], which is for programs that are known to be small.
pub(crate) fn may_race(db: &dyn Db, program: Program<'_>) -> bool {
    races(db, program).contended.iter().any(|contended| contended.verdict > Verdict::Guarded)
}

/// The pairs of nodes that may race, and of which the first is at a site.
pub(crate) fn conflicts(graph: &Graph, site: Site, closed: &BTreeSet<Site>) -> Option<Vec<Vec<usize>>> {
    let site_of = |node: usize| graph.route(node).next();
    let nodes = || (0..graph.nodes.len()).filter_map(|node| Some((node, graph.access(node)?)));
    let own = Vec::from_iter(nodes().filter(|(node, _)| site_of(*node) == Some(site)));
    let mut pairs = Vec::new();
    for (node, a) in &own {
        for (other, b) in nodes().filter(|(other, _)| site_of(*other).is_none_or(|site| !closed.contains(&site))) {
            let thread = graph.nodes[*node].thread;
            let is_single = graph.nodes[graph.threads[thread].start].region == 0;
            let may_meet = (thread != graph.nodes[other].thread || !is_single) && graph.may_overlap(a, b);
            let conflict = (a.write.is_some() || b.write.is_some()) && (a.order.is_none() || b.order.is_none());
            pairs.extend((may_meet && conflict).then(|| vec![*node, other]));
        }
    }
    (!own.is_empty()).then_some(pairs)
}

/// Whether some atomic access is ordered in a way that the stage could use.
fn has_atomics(db: &dyn Db, program: Program<'_>) -> bool {
    let is_named = |targets: &crate::objects::Targets| targets.iter().any(|target| !target.object.is_hidden());
    walk(db, program).accesses.iter().any(|(access, _)| access.atomic && is_named(&access.targets))
}

fn clear(db: &dyn Db, graph: &Graph, sites: &BTreeSet<Site>, mut closed: BTreeSet<Site>) -> BTreeSet<Site> {
    let mut search = Search::new(db, graph, MemoryModel::C11, BUDGET);
    for &site in sites {
        if conflicts(graph, site, &closed).is_some_and(|pairs| matches!(search.reach_any(pairs), Outcome::Refuted)) {
            closed.insert(site);
        }
    }
    sites & &closed
}

/// The sites that the earlier stages leave open, and at which no access races.
#[salsa::tracked]
pub fn cleared<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    let graph = (may_race(db, program) && has_atomics(db, program)).then(|| unfolding(db, program)).flatten();
    let of = |graph| clear(db, graph, &race_sites(db, program).1, race_sites(db, program).0.clone());
    graph.map(of).unwrap_or_default()
}

/// The sites that race, but would not if every atomic access were sequentially consistent.
#[salsa::tracked]
pub fn racing_for_want_of_order<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    let Some(graph) = has_atomics(db, program).then(|| unfolding(db, program)).flatten() else {
        return BTreeSet::new();
    };
    let (mut closed, open) = race_sites(db, program).clone();
    let open = &open - cleared(db, program);
    let orders: BTreeMap<_, _> =
        weak_orders(graph, 0..graph.nodes.len()).map(|(key, _)| (key, Order::SeqCst)).collect();
    closed.extend(cleared(db, program));
    let stronger = (!orders.is_empty() && !open.is_empty())
        .then(|| unfolded(db, program, &Repair { orders, fences: Vec::new() }))
        .flatten();
    stronger.map(|graph| clear(db, &graph, &open, closed)).unwrap_or_default()
}

/// The orders at some nodes that could be raised, by their keys in a [`Repair`].
fn weak_orders(graph: &Graph, nodes: impl Iterator<Item = usize>) -> impl Iterator<Item = ((Site, bool), Weak)> {
    nodes.filter_map(|node| {
        let (order, loads, stores) = match graph.nodes[node].event {
            Event::Access(access) => (access.order?, access.loads.is_some(), access.write.is_some()),
            Event::Fence(order) => (order, true, true),
            _ => return None,
        };
        let on_failure = graph.nodes[node].guard.is_some_and(|(_, holds)| !holds);
        (order != Order::SeqCst).then_some(((graph.route(node).next()?, on_failure), Weak { order, loads, stores }))
    })
}

/// An atomic access or a fence that is less than sequentially consistent. A fence counts as both a load and a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weak {
    pub order: Order,
    pub loads: bool,
    pub stores: bool,
}

/// What takes part in a scenario that gets to a goal. A repair must change some of it.
#[derive(Debug, Default)]
pub struct Obstacle {
    /// For each access, its site and then the calls that lead to it.
    pub accesses: Vec<Vec<Site>>,
    pub orders: BTreeMap<(Site, bool), Weak>,
}

/// Tries to rule a goal out in a repaired program, and takes the cost off `budget`.
pub fn examine(
    db: &dyn Db,
    program: Program<'_>,
    goal: &Goal,
    repair: &Repair,
    budget: &mut usize,
) -> Result<(), Obstacle> {
    let graph = &(*budget > 0 && program.options(db).runs(Stage::Ordering))
        .then(|| unfolded(db, program, repair))
        .flatten()
        .ok_or_else(Obstacle::default)?;
    let model = program.options(db).memory_model;
    let mut search = Search::new(db, graph, model, budget.saturating_sub(graph.nodes.len()));
    let outcome = match goal {
        Goal::Assertion(site) => search.fail(*site, model),
        Goal::Races(sites) => {
            let closed = &race_sites(db, program).0;
            let pairs: Option<Vec<_>> = sites.iter().map(|site| conflicts(graph, *site, closed)).collect();
            search.reach_any(pairs.ok_or_else(Obstacle::default)?.concat())
        }
    };
    *budget = search.budget;
    let scenario = match outcome {
        Outcome::Refuted => return Ok(()),
        Outcome::OverBudget => return Err(Obstacle::default()),
        Outcome::Possible(scenario) => scenario,
    };
    let nodes = BTreeSet::from_iter(scenario.runs.keys().map(|run| run.node));
    let read = Vec::from_iter(scenario.sources.keys().filter_map(|load| graph.access(load.node)));
    let is_involved =
        |node: &&usize| graph.access(**node).is_some_and(|own| read.iter().any(|load| graph.may_overlap(own, load)));
    let accesses = nodes.iter().filter(is_involved).map(|node| graph.route(*node).collect()).collect();
    Err(Obstacle { accesses, orders: weak_orders(graph, nodes.into_iter()).collect() })
}
