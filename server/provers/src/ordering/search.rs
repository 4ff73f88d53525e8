//! Looks for a scenario that gets to a goal and that the model allows.
//!
//! It starts from the goal, and asks only what the tests on the way there need: which store a load reads, which way a thread
//! came, and in which round. So each goal has its own slice and its own cluster of loads. A choice's cases cover every
//! execution, and a choice that is too far from the goal stays open, so a goal with no scenario can't be reached.

use std::cmp::Ordering;

use fixedbitset::FixedBitSet;
use racelens_ir::options::MemoryModel;
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::evaluate::{Evaluator, Instance, Value};
use super::events::Events;
use super::rules::{self, PlainAccesses};
use super::scenario::{Arrival, Choice, Obligation, PendingObligation, Run, Scenario};
use crate::unfolding::graph::{Branching, Event, Graph, ThreadEnd};

const MAX_DEPTH: u8 = 7;
/// A scenario with more rounds of loops is taken to be possible.
const MAX_ROUNDS: usize = 12;
const MAX_CASES: usize = 200;
/// Of so many choices, the one with the fewest cases is taken first.
const MAX_COMPARED: usize = 4;
/// To work out so many terms costs as much as one scenario.
const TERMS_FOR_EACH_SCENARIO: usize = 200;

/// The result of a search for a goal.
pub(super) enum Outcome {
    Refuted,
    Possible(Box<Scenario>),
    OverBudget,
}

/// A depth-first search over the scenarios of one graph.
pub(super) struct Search<'a> {
    db: &'a dyn Db,
    pub graph: &'a Graph,
    pub model: MemoryModel,
    /// In scenarios, where one that the rules are run on counts for more.
    pub budget: usize,
    /// The terms that have been worked out, and not yet taken off the budget.
    terms: usize,
    branchings: FxHashMap<usize, Branching>,
}

/// A choice that a scenario has yet to make.
#[derive(Clone, Copy)]
struct OpenChoice {
    /// Its distance from the goal.
    depth: u8,
    choice: Choice,
}

/// A scenario that has met all the obligations that it can, with the choices that the others wait for.
struct Settled {
    scenario: Scenario,
    /// The nearest to the goal come first.
    choices: Vec<OpenChoice>,
}

impl<'a> Search<'a> {
    pub fn new(db: &'a dyn Db, graph: &'a Graph, model: MemoryModel, budget: usize) -> Self {
        Self { db, graph, model, budget, terms: 0, branchings: FxHashMap::default() }
    }

    /// The goal is one node, or two accesses that race.
    pub fn reach(&mut self, goal: &[usize]) -> Outcome {
        let mut starts = vec![(Scenario::new(), Vec::new())];
        for &node in goal {
            let extend = |(scenario, runs): &(Scenario, Vec<Run>)| {
                let rounds = scenario.with_round(self.graph, self.graph.nodes[node].loop_id, 0).into_iter();
                let with = |(mut next, round): (Scenario, usize)| {
                    let run = Run { node, round };
                    next.require(self.graph, run, 0)?;
                    Some((next, [&runs[..], &[run]].concat()))
                };
                Vec::from_iter(rounds.filter_map(with))
            };
            starts = starts.iter().flat_map(extend).collect();
        }
        for (mut scenario, runs) in starts {
            if let [a, b] = runs[..] {
                if scenario.compare(self.graph, a, b).is_some() {
                    continue;
                }
                scenario.oblige(Obligation::Overlaps(a, b), 0);
            }
            let mut stack = Vec::from_iter(self.settle(scenario));
            while let Some(settled) = stack.pop() {
                self.db.unwind_if_revision_cancelled();
                if self.budget == 0 {
                    return Outcome::OverBudget;
                }
                match self.refine(&settled, &runs) {
                    Some(cases) => stack.extend(cases.into_iter().rev()),
                    None => return Outcome::Possible(settled.scenario.into()),
                }
            }
        }
        Outcome::Refuted
    }

    /// Scenarios that say more, and together cover this one. There is no result if no more can be said.
    fn refine(&mut self, Settled { scenario, choices }: &Settled, goal: &[Run]) -> Option<Vec<Settled>> {
        let graph = self.graph;
        for &OpenChoice { depth, choice } in choices.iter().filter(|open| is_forced(graph, scenario, open.choice)) {
            if let Some(cases) = self.cases(scenario, choice, depth).filter(|cases| cases.len() < 2) {
                return Some(cases.into_iter().filter_map(|case| self.settle(case)).collect());
            }
        }
        let events = Events::new(graph, scenario, goal)?;
        self.budget = self.budget.saturating_sub(4 + events.steps.len().pow(2) / 40);
        let orders = match (goal, self.model) {
            (&[a, b], _) => rules::c11(&events, PlainAccesses::NonAtomic).filter(|orders| {
                let (Some(a), Some(b)) = (events.find(a), events.find(b)) else { return true };
                !orders.is_before(a, b) && !orders.is_before(b, a)
            }),
            (_, MemoryModel::C11) => rules::c11(&events, PlainAccesses::Relaxed),
            (_, model) => rules::processor(&events, model, &[]),
        };
        let Some(orders) = orders else { return Some(Vec::new()) };
        if scenario.rounds.len() > MAX_ROUNDS {
            return None;
        }
        let mut best: Option<(u8, Vec<Settled>)> = None;
        for &OpenChoice { depth, choice } in choices.iter().take(MAX_COMPARED) {
            let Some(cases) = self.cases(scenario, choice, depth) else { continue };
            let cases = Vec::from_iter(cases.into_iter().filter_map(|case| self.settle(case)));
            if cases.is_empty() || (cases.len() == 1 && depth <= 2) {
                return Some(cases);
            } else if best.as_ref().is_none_or(|best| (depth, cases.len()) < (best.0, best.1.len())) {
                best = Some((depth, cases));
            }
        }
        if let Some((_, cases)) = best {
            return Some(cases);
        }
        let is_open = |&(a, b): &(usize, usize)| {
            !orders.stores.contains(&(a, b))
                && !orders.stores.contains(&(b, a))
                && events.is_whole(a)
                && events.is_whole(b)
        };
        let (a, b) = events.rivals().filter(is_open).find_map(|(a, b)| events.steps[a].run.zip(events.steps[b].run))?;
        let with = |pair| {
            let mut next = scenario.clone();
            next.store_order.push(pair);
            Settled { scenario: next, choices: choices.clone() }
        };
        Some(vec![with((a, b)), with((b, a))])
    }

    /// Meets the obligations that it can. There is no result if one can't be met.
    fn settle(&mut self, mut scenario: Scenario) -> Option<Settled> {
        self.budget = self.budget.saturating_sub(1 + scenario.runs.len() / 64);
        let mut waiting = Vec::new();
        let mut choices = Vec::new();
        while let Some(pending) = scenario.obligations.pop() {
            match self.perform(&mut scenario, pending.obligation, pending.depth) {
                Ok(true) => {}
                Ok(false) => return None,
                Err(choice) => waiting.push((pending, choice)),
            }
        }
        let read = scenario.sources.keys().filter_map(|load| self.graph.access(load.node)?.object).collect();
        for &(PendingObligation { obligation, depth }, choice) in waiting.iter().rev() {
            let depth = match (obligation, choice) {
                (Obligation::HasWay(run), _) if let Some(distance) = self.bearing(run.node, &read) => depth + distance,
                (Obligation::HasWay(_), _) => continue,
                (_, Choice::Source(run) | Choice::Way(run)) => scenario.runs.get(&run).copied().unwrap_or(depth),
                _ => depth,
            };
            if depth <= MAX_DEPTH && choices.iter().all(|known: &OpenChoice| known.choice != choice) {
                choices.push(OpenChoice { depth, choice });
            }
        }
        choices.sort_by_key(|open| open.depth);
        scenario.obligations = waiting.into_iter().rev().map(|(pending, _)| pending).collect();
        Some(Settled { scenario, choices })
    }

    /// How soon the way to a node should be asked for, if it can make a difference to loads of some objects.
    fn bearing(&mut self, merge: usize, read: &FixedBitSet) -> Option<u8> {
        let branching = self.branchings.entry(merge).or_insert_with(|| self.graph.branching(merge));
        if branching.filters || !branching.written.is_disjoint(read) { Some(1) } else { branching.orders.then_some(2) }
    }

    fn evaluate<T>(&mut self, scenario: &Scenario, ask: impl FnOnce(&mut Evaluator<'_>) -> T) -> T {
        let mut evaluator = Evaluator::new(self.graph, scenario);
        let result = ask(&mut evaluator);
        self.terms += evaluator.steps();
        self.budget = self.budget.saturating_sub(self.terms / TERMS_FOR_EACH_SCENARIO);
        self.terms %= TERMS_FOR_EACH_SCENARIO;
        result
    }

    fn perform(&mut self, scenario: &mut Scenario, obligation: Obligation, depth: u8) -> Result<bool, Choice> {
        let graph = self.graph;
        Ok(match obligation {
            Obligation::Holds(condition, round) => {
                self.evaluate(scenario, |own| own.truth(condition.test, round))? != Some(!condition.holds)
            }
            Obligation::Overlaps(a, b) => self.evaluate(scenario, |own| own.may_overlap(a, b))?,
            Obligation::Reaches(node, round) => {
                scenario.require(graph, scenario.locate(graph, node, round)?, depth).is_some()
            }
            Obligation::Joins(join) => {
                let Event::Join(handle) = graph.nodes[join.node].event else { return Ok(true) };
                let Value::Thread(Instance { index: thread, round }) =
                    self.evaluate(scenario, |own| own.value(handle, join.round))?
                else {
                    return Ok(true);
                };
                let Some(ThreadEnd { node, .. }) = graph.threads[thread].end else { return Ok(false) };
                scenario.joins.push((Run { node, round }, join));
                scenario.require(graph, Run { node, round }, depth + 1).is_some()
            }
            Obligation::HasSource(run)
                if !scenario.sources.contains_key(&run)
                    && self.evaluate(scenario, |own| own.place(run))?.bytes.is_some() =>
            {
                return Err(Choice::Source(run));
            }
            Obligation::HasWay(run) if !scenario.ways.contains_key(&run) => return Err(Choice::Way(run)),
            Obligation::HasSource(_) | Obligation::HasWay(_) => true,
        })
    }

    /// There is no result if there are too many.
    fn cases(&mut self, scenario: &Scenario, choice: Choice, depth: u8) -> Option<Vec<Scenario>> {
        let graph = self.graph;
        let mut cases = Vec::new();
        let mut attempt = |change: &dyn Fn(&mut Scenario) -> Option<()>| {
            let mut next = scenario.clone();
            if change(&mut next).is_some() {
                cases.push(next);
            }
        };
        match choice {
            Choice::Source(load) => return self.sources(scenario, load, depth),
            Choice::LastRound(key) => {
                let known = scenario.series.get(&key).map_or(0, |series| series.rounds.len());
                let close = |next: &mut Scenario| {
                    next.series.get_mut(&key)?.has_last = true;
                    Some(())
                };
                attempt(&close);
                attempt(&|next| next.insert_round(graph, key, known, depth).and_then(|_| close(next)));
            }
            Choice::Way(run) if graph.is_head(run.node) => {
                let key = scenario.rounds[run.round];
                let series = &scenario.series[&key];
                let repeated = &graph.loops[key.loop_id];
                let position = series.rounds.iter().position(|round| *round == run.round)?;
                attempt(&|next| {
                    if position != 0 {
                        return None;
                    }
                    next.series[&key].has_first = true;
                    // The way in may come from a loop that has been left.
                    let node = graph.nodes[run.node].before[0];
                    next.ways.insert(run, Arrival { way: 0, from: Run { node, round: key.outer_round } });
                    Some(())
                });
                let after = |next: &mut Scenario, round: usize| {
                    next.series[&key].adjacent.push(run.round);
                    next.step(graph, Run { node: repeated.latch?, round }, 1, run, depth + 1)
                };
                attempt(&|next| after(next, series.rounds[position.checked_sub(1)?]));
                attempt(&|next| next.insert_round(graph, key, position, depth).and_then(|round| after(next, round)));
            }
            Choice::Way(run) => {
                for (way, node) in graph.nodes[run.node].before.iter().enumerate() {
                    let mut pending = vec![scenario.clone()];
                    while let Some(mut next) = pending.pop() {
                        match next.locate(graph, *node, run.round) {
                            Ok(from) => {
                                if next.step(graph, from, way, run, depth).is_some() {
                                    cases.push(next);
                                }
                            }
                            Err(first) => pending.extend(self.cases(&next, first, depth)?),
                        }
                    }
                }
            }
        }
        Some(cases)
    }

    fn sources(&mut self, scenario: &Scenario, load: Run, depth: u8) -> Option<Vec<Scenario>> {
        let graph = self.graph;
        let mut cases = vec![scenario.clone()];
        let read = graph.access(load.node)?;
        cases[0].sources.insert(load, None);
        for &node in &graph.writes {
            let Some(write) = graph.access(node).filter(|write| graph.may_overlap(read, write)) else { continue };
            for (mut next, round) in scenario.with_round(graph, graph.nodes[node].loop_id, depth) {
                let store = Run { node, round };
                if next.compare(graph, store, load).is_none_or(Ordering::is_lt)
                    && next.require(graph, store, depth + 1).is_some()
                {
                    next.sources.insert(load, Some(store));
                    next.oblige(Obligation::Overlaps(load, store), depth);
                    if write.loads.is_some() {
                        next.oblige(Obligation::HasSource(store), depth + 1);
                    }
                    cases.push(next);
                }
            }
            if cases.len() > MAX_CASES {
                self.budget = self.budget.saturating_sub(MAX_CASES);
                return None;
            }
        }
        Some(cases)
    }
}

/// Whether the runs so far seem to leave only one case.
fn is_forced(graph: &Graph, scenario: &Scenario, choice: Choice) -> bool {
    let Choice::Way(run) = choice else { return false };
    let is_excluded =
        |node: &&usize| scenario.locate(graph, **node, run.round).is_ok_and(|from| scenario.is_beside(graph, from));
    let is_skipped = |node: &&usize| {
        let from = scenario.locate(graph, **node, run.round);
        from.is_ok_and(|from| scenario.runs.keys().any(|other| scenario.is_between(graph, *other, (from, run))))
    };
    let ways = &graph.nodes[run.node].before;
    !graph.is_head(run.node) && ways.iter().filter(|node| !is_excluded(node) && !is_skipped(node)).count() < 2
}
