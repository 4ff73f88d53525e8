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
mod rules;
mod scenario;
mod search;

use std::collections::{BTreeMap, BTreeSet};

use crate::unfolding::graph::{Event, Graph};
use racelens_ir::options::{MemoryModel, Stage};
use racelens_ir::{Order, Program};
use racelens_syntax::Db;
use search::{Outcome, Search};

pub use crate::unfolding::{Fence, Placement, Repair};
use crate::unfolding::{conflicts, unfolded, unfolding};
use crate::{ledger_after, ledger_before, slices};

use racelens_analysis::Site;
use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger, Prover, RaceSites};

/// For one goal, and for all of a program's assertions or races. See [`Search::budget`].
const MAX_GOAL_COST: usize = 60_000;
const MAX_COST: usize = 120_000;

/// A fault that a repair is to rule out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Goal {
    Assertion(Site),
    /// No access at any of these races.
    Races(Vec<Site>),
}

impl Search<'_> {
    /// The first outcome that is no refutation.
    fn reach_any(&mut self, goals: impl IntoIterator<Item = Vec<usize>>) -> Outcome {
        let spare = self.budget.saturating_sub(MAX_GOAL_COST);
        self.budget -= spare;
        let outcome =
            goals.into_iter().map(|goal| self.reach(&goal)).find(|outcome| !matches!(outcome, Outcome::Refuted));
        self.budget += spare;
        outcome.unwrap_or(Outcome::Refuted)
    }

    fn fail(&mut self, site: Site, model: MemoryModel) -> Outcome {
        self.model = model;
        self.reach_any(
            self.graph.failures.iter().filter(|failure| failure.site == site).map(|failure| vec![failure.node]),
        )
    }
}

fn prove_assertions(db: &dyn Db, graph: &Graph, model: MemoryModel, open: &[Site]) -> BTreeMap<Site, Answer> {
    let mut search = Search::new(db, graph, model, MAX_COST);
    let mut prove = |site: Site| match search.fail(site, MemoryModel::Sc) {
        Outcome::Possible(_) => Answer::Open,
        Outcome::OverBudget => Answer::Skipped(Bound::Steps),
        Outcome::Refuted if model == MemoryModel::Sc => Answer::Proved,
        Outcome::Refuted => match search.fail(site, model) {
            Outcome::Refuted => Answer::Proved,
            Outcome::Possible(scenario) => Answer::NeedsOrder(blame::swap(graph, &scenario, model)),
            Outcome::OverBudget => Answer::NeedsOrder(None),
        },
    };
    open.iter().map(|site| (*site, prove(*site))).collect()
}

pub(crate) fn prove(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Answers {
    let assertions = open.open_assertions();
    let asks_races = open.has_open_races() && has_atomics(db, program);
    let mut answers = Answers::default();
    if assertions.is_empty() && !asks_races {
        return answers;
    }
    let graph = match unfolding(db, program, Stage::Ordering) {
        Ok(graph) => graph,
        Err(bound) => return Answers::skipped(bound),
    };
    if !assertions.is_empty() {
        answers.assertions = prove_assertions(db, graph, program.options(db).memory_model, &assertions);
    }
    if asks_races {
        answers.race_sites = clear_races(db, graph, open.race_sites());
    }
    answers
}

/// Whether some atomic access is ordered in a way that the stage could use.
fn has_atomics(db: &dyn Db, program: Program<'_>) -> bool {
    let is_named =
        |targets: &racelens_analysis::memory::PointsToSet| targets.iter().any(|target| !target.object.is_hidden());
    activity(db, program).accesses.iter().any(|(access, _)| access.atomic && is_named(&access.targets))
}

/// A site that is cleared is no rival of those after it.
fn clear_races(db: &dyn Db, graph: &Graph, sites: &RaceSites) -> BTreeMap<Site, Answer> {
    let mut search = Search::new(db, graph, MemoryModel::C11, MAX_COST);
    let mut closed = sites.closed.clone();
    let mut answers = BTreeMap::new();
    for &site in &sites.open {
        let answer = match conflicts(graph, site, &closed).map(|pairs| search.reach_any(pairs)) {
            Some(Outcome::Refuted) => Answer::Proved,
            Some(Outcome::OverBudget) => Answer::Skipped(Bound::Steps),
            Some(Outcome::Possible(_)) | None => Answer::Open,
        };
        if answer.closes() {
            closed.insert(site);
        }
        answers.insert(site, answer);
    }
    answers
}

/// The sites that race, but would not if every atomic access were sequentially consistent.
#[salsa::tracked]
pub fn racing_for_want_of_order<'db>(db: &'db dyn Db, program: Program<'db>) -> BTreeSet<Site> {
    if !has_atomics(db, program) {
        return BTreeSet::new();
    }
    let Ok(graph) = unfolding(db, program, Stage::Ordering) else {
        let of_slice = |(slice, sites): (Program<'db>, Vec<Site>)| {
            sites.into_iter().filter(move |site| racing_for_want_of_order(db, slice).contains(site))
        };
        return slices::slices(db, program).open(db, program).flat_map(of_slice).collect();
    };
    let ledger = ledger_after(db, program, Prover::Ordering);
    let sites = ledger.race_sites();
    let orders = BTreeMap::from_iter(weak_orders(graph, 0..graph.nodes.len()).map(|(key, _)| (key, Order::SeqCst)));
    if orders.is_empty() || sites.open.is_empty() {
        return BTreeSet::new();
    }
    let Ok(stronger) = unfolded(db, program, &Repair { orders, fences: Vec::new() }) else { return BTreeSet::new() };
    clear_races(db, &stronger, sites).into_iter().filter(|(_, answer)| answer.closes()).map(|(site, _)| site).collect()
}

/// The orders at some nodes that could be raised, by their keys in a [`Repair`].
fn weak_orders(graph: &Graph, nodes: impl Iterator<Item = usize>) -> impl Iterator<Item = ((Site, bool), Weak)> {
    nodes.filter_map(|node| {
        let (order, loads, stores) = match graph.nodes[node].event {
            Event::Access(access) => (access.order?, access.loads.is_some(), access.write.is_some()),
            Event::Fence(order) => (order, true, true),
            _ => return None,
        };
        let on_failure = graph.nodes[node].condition.is_some_and(|condition| !condition.holds);
        if order == Order::SeqCst {
            return None;
        }
        Some(((graph.route(node).next()?, on_failure), Weak { order, loads, stores }))
    })
}

/// An atomic access or a fence that is less than sequentially consistent. A fence counts as both a load and a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weak {
    pub order: Order,
    pub loads: bool,
    pub stores: bool,
}

impl Weak {
    /// The orders short of `SeqCst` that it may have instead of its own, the weakest first.
    pub fn choices(self) -> impl Iterator<Item = Order> {
        let fits = move |order: &Order| {
            let keeps = order.acquires() >= self.order.acquires() && order.releases() >= self.order.releases();
            keeps && (self.loads || !order.acquires()) && (self.stores || !order.releases())
        };
        [Order::Relaxed, Order::Release, Order::Acquire, Order::AcqRel].into_iter().filter(fits)
    }

    /// One of some new orders, raised so that the order on failure is not the stronger one.
    pub fn settled(orders: &BTreeMap<(Site, bool), Order>, key: (Site, bool)) -> Order {
        match (orders[&key], orders.get(&(key.0, true)).filter(|_| !key.1)) {
            (_, Some(Order::SeqCst)) => Order::SeqCst,
            (Order::Relaxed, Some(Order::Acquire)) => Order::Acquire,
            (Order::Release, Some(Order::Acquire)) => Order::AcqRel,
            (own, _) => own,
        }
    }
}

/// The accesses and orders that take part in a scenario that gets to a goal. A repair must change some of them.
#[derive(Debug, Default)]
pub struct Counterexample {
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
) -> Result<(), Counterexample> {
    if *budget == 0 || !program.options(db).runs(Stage::Ordering) {
        return Err(Counterexample::default());
    }
    let site = match goal {
        Goal::Assertion(site) => Some(site),
        Goal::Races(sites) => sites.first(),
    };
    let is_beyond = unfolding(db, program, Stage::Ordering).is_err();
    let program = site.filter(|_| is_beyond).map_or(program, |site| slices::slice_of(db, program, *site));
    let graph = &unfolded(db, program, repair).map_err(|_| Counterexample::default())?;
    let model = program.options(db).memory_model;
    let mut search = Search::new(db, graph, model, budget.saturating_sub(graph.nodes.len()));
    let outcome = match goal {
        Goal::Assertion(site) => search.fail(*site, model),
        Goal::Races(sites) => {
            let ledger = ledger_before(db, program, Prover::Ordering);
            let closed = &ledger.race_sites().closed;
            let pairs: Option<Vec<_>> = sites.iter().map(|site| conflicts(graph, *site, closed)).collect();
            search.reach_any(pairs.ok_or_else(Counterexample::default)?.concat())
        }
    };
    *budget = search.budget;
    let scenario = match outcome {
        Outcome::Refuted => return Ok(()),
        Outcome::OverBudget => return Err(Counterexample::default()),
        Outcome::Possible(scenario) => scenario,
    };
    let nodes = BTreeSet::from_iter(scenario.runs.keys().map(|run| run.node));
    let read = Vec::from_iter(scenario.sources.keys().filter_map(|load| graph.access(load.node)));
    let is_involved =
        |node: &&usize| graph.access(**node).is_some_and(|own| read.iter().any(|load| graph.may_overlap(own, load)));
    let accesses = nodes.iter().filter(is_involved).map(|node| graph.route(*node).collect()).collect();
    Err(Counterexample { accesses, orders: weak_orders(graph, nodes.into_iter()).collect() })
}
