//! The outer fixpoint over what the threads do to one another.
//!
//! It always starts from nothing, so that its result does not depend on earlier revisions. Each round analyses every root
//! against the effects so far, and most of those analyses are memoised.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use racelens_ir::options::Stage;
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Id};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::contract::*;
use super::environment::{Merge, Thresholds};
use super::ghosts::{GhostPlan, ghost_object, proposed_words};
use super::machine::initial_values;
use super::refine::Accesses;
use super::scope::{Scope, scope};
use super::state::State;
use super::timing::{ThreadTree, ancestry, first_thread};
use super::{Cell, Dim, Environment, Focus, ThreadId, Values, Write, control};
use crate::IndexMap;
use racelens_analysis::memory::{Object, Origin};

/// Past any of these, each goal is analysed alone instead.
const MAX_ROUNDS: usize = 60;
const MAX_THREADS: usize = 64;
const MAX_ROUGH_COST: u64 = 800_000;
/// The fine analysis costs several times the rough one, so it is tried only if that was this cheap.
const MAX_COST_TO_REFINE: u64 = 120_000;
const MAX_FINE_COST: u64 = 800_000;
/// So many changes to an effect come before it is widened.
const MAX_JOINS: u32 = 2;
const MAX_NARROWINGS: usize = 2;

/// The effects of each thread so far.
type EffectsByThread = IndexMap<ThreadId, Effects>;
/// One analysis of every root, each with its result.
type Round<'db> = Vec<(Arc<Task>, &'db Guarantee)>;

/// Whether the effects that keep growing are widened.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Widening {
    On,
    Off,
}

/// The state of the outer fixpoint, at one precision.
struct Solver<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    focus: Focus,
    precision: Precision,
    /// The rough analysis makes the plan that the fine one follows.
    plan: Arc<GhostPlan>,
    scope: &'db Scope,
    thresholds: FxHashMap<Symbol, Id<Thresholds>>,
    /// How often each effect has changed, by a hash of its key. A collision only widening sooner.
    changes: FxHashMap<u64, u32>,
    paid: FxHashSet<Arc<Task>>,
    cost: u64,
}

pub(super) fn solve<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Values {
    let scope = scope(db, program, focus);
    let solver = |precision, plan: GhostPlan| Solver {
        db,
        program,
        focus,
        precision,
        plan: plan.into(),
        scope,
        thresholds: FxHashMap::default(),
        changes: FxHashMap::default(),
        paid: FxHashSet::default(),
        cost: 0,
    };
    let mut rough = solver(Precision::Rough, GhostPlan::default());
    let first = if scope.is_whole && !scope.goals.is_empty() { rough.together() } else { None };
    // Whoever asks for checks will wait longer for their proofs.
    let worth = MAX_COST_TO_REFINE << u8::from(focus == Focus::Findings && program.options(db).checks_any());
    let should_refine = rough.cost <= worth && program.options(db).runs(Stage::Relational);
    let fine = |plan| solver(Precision::Fine, plan).together();
    let second = first
        .as_ref()
        .filter(|_| should_refine)
        .and_then(|first| with_words(first, fine).or_else(|| fine(first.plan.clone())));
    tracing::debug!(?focus, rough.cost, is_whole = first.is_some(), is_fine = second.is_some());
    match second.or(first) {
        Some(solution) => solution.values,
        None if focus == Focus::Races => Values::default(),
        None => solver(Precision::Fine, GhostPlan::default()).alone(),
    }
}

/// The fine solution in which the proposed words are locks, as far as they turn out to be.
fn with_words(rough: &Solution, fine: impl Fn(GhostPlan) -> Option<Solution>) -> Option<Solution> {
    let mut words = rough.proposed.clone();
    while !words.is_empty() {
        let solution = fine(GhostPlan { words: words.clone(), ..GhostPlan::default() })?;
        if solution.spoilt.is_empty() {
            // Only now is it known what the words guard, and so which ghosts there can be.
            let has_more = solution.plan != GhostPlan { words, ..GhostPlan::default() };
            let better = has_more.then(|| fine(solution.plan.clone())).flatten();
            return Some(better.filter(|better| better.spoilt.is_empty()).unwrap_or(solution));
        }
        words.retain(|word| !solution.spoilt.contains(word));
    }
    None
}

/// A fixpoint, and what it suggests for the next analysis.
struct Solution {
    values: Values,
    plan: GhostPlan,
    proposed: Vec<Cell>,
    /// If there are any, the values don't hold.
    spoilt: Vec<Cell>,
}

/// The threads, guarded cells and lock invariants that follow from the effects so far.
struct Overview<'a> {
    all_effects: &'a EffectsByThread,
    thread_tree: ThreadTree,
    starts: IndexMap<ThreadId, Start>,
    guarded: BTreeMap<Lock, Vec<Cell>>,
    invariants: BTreeMap<Lock, Environment>,
}

impl<'db> Solver<'db> {
    fn alone(&self) -> Values {
        let goals = self.scope.goals.iter().filter(|function| **function != Symbol::start());
        let mut values = Values { is_done: true, ..Values::default() };
        for &function in goals {
            let mut tasks = [Precision::Fine, Precision::Rough].into_iter().map(|precision| {
                let task = Arc::new(Task::alone(self.focus, precision, function));
                (guarantee(self.db, self.program, task.clone()), task)
            });
            let Some((guarantee, task)) = tasks.find(|(guarantee, task)| guarantee.cost <= task.budget()) else {
                values.undecided.insert(function);
                continue;
            };
            // A callee is a goal of its own, for all its callers.
            values.verdicts.extend(
                guarantee
                    .verdicts
                    .iter()
                    .filter(|((site, _), _)| site.function == function)
                    .map(|(key, verdict)| (*key, *verdict)),
            );
            values.tasks.push(task);
        }
        values
    }

    /// Runs rounds until the effects stop growing, and gives the last one.
    fn stabilise(&mut self, all_effects: &mut EffectsByThread) -> Option<Round<'db>> {
        for _ in 0..MAX_ROUNDS {
            let round = self.round(all_effects)?;
            if !self.absorb(all_effects, &round, Widening::On) {
                return Some(round);
            }
        }
        None
    }

    fn together(&mut self) -> Option<Solution> {
        let mut all_effects: EffectsByThread = [(first_thread(), Effects::default())].into_iter().collect();
        let mut round = self.stabilise(&mut all_effects)?;
        // What the threads do under sound assumptions is itself a sound assumption.
        for _ in 0..MAX_NARROWINGS {
            let mut narrowed = EffectsByThread::default();
            self.absorb(&mut narrowed, &round, Widening::Off);
            let Some(better) = self.round(&narrowed) else { break };
            all_effects = narrowed;
            round = better;
        }
        let surveys =
            Vec::from_iter(round.iter().filter_map(|(task, guarantee)| Some((task.thread?, &guarantee.survey))));
        let words = &self.plan.words;
        let mut plan = GhostPlan::new(&all_effects, &self.overview(&all_effects).thread_tree, &surveys, words);
        if self.focus != Focus::Races {
            plan = GhostPlan { words: plan.words, latches: plan.latches, ..GhostPlan::default() };
        }
        let spoilt = surveys.iter().flat_map(|(_, survey)| &survey.spoilt).copied().collect();
        let (proposed, values) = (proposed_words(&surveys), self.conclude(&all_effects, round));
        (self.focus != Focus::Races || values.accesses.is_some()).then_some(Solution { values, plan, proposed, spoilt })
    }

    fn round(&mut self, all_effects: &EffectsByThread) -> Option<Round<'db>> {
        let overview = self.overview(all_effects);
        let mut round = Vec::new();
        for thread in [first_thread()].into_iter().chain(overview.starts.keys().copied()) {
            let calls = all_effects
                .get(&thread)
                .into_iter()
                .flat_map(|effects| &effects.calls)
                .map(|((function, _), entry)| (*function, true, entry.clone()));
            for (function, is_called, entry) in
                [(thread.function, false, self.entry(&overview, thread))].into_iter().chain(calls)
            {
                let task = Arc::new(self.task(&overview, thread, function, is_called, entry));
                let guarantee = guarantee(self.db, self.program, task.clone());
                self.cost += 200 + if self.paid.insert(task.clone()) { guarantee.cost } else { 0 };
                let budget = if self.precision == Precision::Fine { MAX_FINE_COST } else { MAX_ROUGH_COST };
                if guarantee.cost > task.budget() || self.cost > budget || overview.starts.len() > MAX_THREADS {
                    return None;
                }
                // Unknown code in a thread of its own may write whatever it can name, at any time.
                if guarantee.starts_unknown && !super::scope::exposed(self.db, self.program, self.focus).is_empty() {
                    return None;
                }
                round.push((task, guarantee));
            }
        }
        Some(round)
    }

    /// Says whether anything has changed.
    fn absorb(&mut self, all_effects: &mut EffectsByThread, round: &Round<'db>, widening: Widening) -> bool {
        let mut changed = false;
        for (thread, new) in round.iter().filter_map(|(task, guarantee)| Some((task.thread?, &guarantee.effects))) {
            let old = all_effects.entry(thread).or_default();
            changed |= self.grow(thread, &mut old.writes, &new.writes, widening);
            changed |= self.grow(thread, &mut old.releases, &new.releases, widening);
            changed |= self.grow(thread, &mut old.starts, &new.starts, widening);
            changed |= self.grow(thread, &mut old.ending, &new.ending, widening);
            changed |= self.grow(thread, &mut old.calls, &new.calls, widening);
        }
        changed
    }

    fn grow<K: Hash + Eq + Clone, V: Widenable>(
        &mut self,
        thread: ThreadId,
        old: &mut IndexMap<K, V>,
        new: &IndexMap<K, V>,
        widening: Widening,
    ) -> bool {
        let thresholds = self.thresholds(thread.function);
        let mut has_changed = false;
        for (key, value) in new {
            let changes = self.changes.entry(FxBuildHasher.hash_one((thread, key))).or_default();
            let merge =
                if widening == Widening::On { Merge::after(*changes, MAX_JOINS, thresholds) } else { Merge::Grow };
            match old.get_mut(key) {
                Some(known) => {
                    if known.grow(value, merge) {
                        *changes += 1;
                        has_changed = true;
                    }
                }
                None => {
                    old.insert(key.clone(), value.clone());
                    has_changed = true;
                }
            }
        }
        has_changed
    }

    /// The constants of the functions that share an object with one. No other function's edits change how it is widened.
    fn thresholds(&mut self, function: Symbol) -> Id<Thresholds> {
        if let Some(known) = self.thresholds.get(&function) {
            return *known;
        }
        let own = self.footprint(function);
        let shares = |other: &&Symbol| self.footprint(**other).iter().any(|object| own.contains(object));
        let near = self.scope.goals.iter().filter(shares).chain([&function]);
        let facts = near.filter_map(|function| control::control_facts(self.db, self.program, *function));
        let thresholds = control::thresholds(facts.flat_map(|control| control.thresholds.get().0.iter().copied()));
        *self.thresholds.entry(function).or_insert(thresholds)
    }

    fn cells(&self, object: Object) -> impl Iterator<Item = Cell> {
        self.scope
            .tracked
            .get(&object)
            .into_iter()
            .flat_map(move |tracking| tracking.slots.iter().map(move |slot| slot.cell(object)))
    }

    fn footprint(&self, function: Symbol) -> &'db [Object] {
        self.scope.footprints.get(&function).map_or(&[], |footprint| &footprint.own)
    }

    fn footprint_with_children(&self, function: Symbol) -> &'db [Object] {
        self.scope.footprints.get(&function).map_or(&[], |footprint| &footprint.with_children)
    }

    fn takes(&self, function: Symbol, lock: Lock) -> bool {
        self.plan.has_lock(lock)
            || self.scope.summaries.get(&function).is_some_and(|summary| summary.locks.contains(&lock.object))
    }

    fn overview<'a>(&self, all_effects: &'a EffectsByThread) -> Overview<'a> {
        let mut starts = IndexMap::default();
        for (thread, start) in all_effects.values().flat_map(|effects| &effects.starts) {
            start.clone().add_to(&mut starts, *thread);
        }
        let mut protectors: BTreeMap<Cell, Vec<Lock>> = BTreeMap::new();
        for WriteKey { cell, locks, .. } in all_effects.values().flat_map(|effects| effects.writes.keys()) {
            protectors.entry(*cell).or_insert_with(|| locks.clone()).retain(|lock| locks.contains(lock));
        }
        let releases = || {
            all_effects
                .values()
                .flat_map(|effects| &effects.releases)
                .map(|((release, _), environment)| (release.lock, environment))
        };
        let mut guarded = BTreeMap::new();
        let mut invariants = BTreeMap::new();
        for lock in releases().map(|(lock, _)| lock).collect::<BTreeSet<_>>() {
            let takers = starts
                .keys()
                .map(|thread: &ThreadId| thread.function)
                .chain([Symbol::start()])
                .filter(|function| self.takes(*function, lock));
            let near = takers
                .flat_map(|function| self.footprint(function))
                .filter(|object| object.shared)
                .flat_map(|object| self.cells(*object))
                .chain(self.plan.ghosts.iter().filter(|ghost| ghost.lock == lock).map(|ghost| ghost.cell));
            let own = protectors.iter().filter(|(_, locks)| locks.contains(&lock)).map(|(cell, _)| *cell);
            let cells =
                Vec::from_iter(near.filter(|cell| !protectors.contains_key(cell)).chain(own).collect::<BTreeSet<_>>());
            // While the first thread is alone it publishes nothing, so the start of another stands for a release.
            let first = all_effects
                .get(&first_thread())
                .into_iter()
                .flat_map(|effects| effects.starts.values())
                .filter(|start| start.may_be_first)
                .map(|start| &start.environment);
            let states = releases().filter(|release| release.0 == lock).map(|release| release.1).chain(first);
            let states = states
                .map(|environment| environment.exported(|dim| matches!(dim, Dim::Cell(cell) if cells.contains(&cell))));
            let invariant = states.reduce(|mut all, next| {
                all.merge(&next, Merge::Join);
                all
            });
            if let Some(invariant) = invariant {
                invariants.insert(lock, invariant);
            }
            guarded.insert(lock, cells);
        }
        let thread_tree = ThreadTree(
            starts.iter().map(|(thread, start): (&ThreadId, &Start)| (*thread, start.live.clone())).collect(),
        );
        Overview { all_effects, thread_tree, starts, guarded, invariants }
    }

    fn entry(&self, overview: &Overview<'_>, thread: ThreadId) -> State {
        let start = overview.starts.get(&thread);
        let mut environment = start.map(|start| start.environment.clone()).unwrap_or_default();
        // A callback runs in a thread that may have run anything before, so its thread-local variables may hold anything.
        let is_borrowed = super::scope::is_callback(self.db, self.program, thread.function);
        let is_own =
            |object: &&Object| start.is_none() || (!object.shared && !matches!(object.origin, Origin::Local { .. }));
        for object in self
            .scope
            .tracked
            .iter()
            .filter(|(_, tracking)| !tracking.is_constant)
            .map(|(object, _)| object)
            .filter(is_own)
            .filter(|object| !(is_borrowed && object.per_thread))
        {
            let initial = initial_values(self.db, self.program, self.focus, *object);
            for cell in self.cells(*object) {
                environment.set(Dim::Cell(cell), initial.get(Dim::Cell(cell)));
            }
        }
        State::new(environment)
    }

    fn task(
        &self,
        overview: &Overview<'_>,
        thread: ThreadId,
        function: Symbol,
        is_called: bool,
        mut entry: State,
    ) -> Task {
        let mut rely = Rely::default();
        let Overview { all_effects, thread_tree, .. } = overview;
        let mut objects: FxHashSet<Object> = self.footprint_with_children(function).iter().copied().collect();
        objects.insert(ghost_object());
        // A thread that it starts needs all that its locks guard.
        let starts = self.scope.summaries.get(&function).is_some_and(|summary| summary.starts);
        let locks = overview.guarded.iter().filter(|(lock, _)| self.takes(function, **lock));
        objects.extend(locks.clone().flat_map(|(_, cells)| cells).map(|cell| cell.object));
        let is_near = |cell: &Cell| starts || objects.contains(&cell.object);
        let is_kept = |dim| !matches!(dim, Dim::Cell(cell) if !is_near(&cell));
        entry.environment.retain(is_kept);
        for (&writer, effects) in *all_effects {
            for (WriteKey { cell, locks, unset, live }, &Written { value, trend }) in &effects.writes {
                if !is_near(cell) {
                    continue;
                }
                let Some(when) = thread_tree.when(writer, live, thread) else { continue };
                let known = rely.writes.entry(*cell).or_default();
                match known
                    .iter_mut()
                    .find(|known| known.when == when && known.locks == *locks && known.unset == *unset)
                {
                    Some(known) => {
                        known.value = known.value.join(value);
                        known.trend = known.trend.join(trend);
                    }
                    None => known.push(Interference { when, locks: locks.clone(), unset: unset.clone(), value, trend }),
                }
            }
        }
        for (&lock, guarded) in locks {
            let mut releases = IndexMap::default();
            for (&writer, effects) in *all_effects {
                for ((release, live), environment) in
                    effects.releases.iter().filter(|((release, _), _)| release.lock == lock)
                {
                    let written: Vec<Cell> = release.written.iter().copied().filter(is_near).collect();
                    if written.is_empty() {
                        continue;
                    }
                    let Some(when) = thread_tree.when(writer, live, thread) else { continue };
                    let environment = environment.exported(
                        |dim| matches!(dim, Dim::Cell(cell) if guarded.contains(&cell) || written.contains(&cell)),
                    );
                    environment.add_to(&mut releases, (when, Release { written, ..release.clone() }));
                }
            }
            releases.sort_keys();
            let releases = releases
                .into_iter()
                .map(|((when, release), environment)| SeenRelease { when, release, environment })
                .collect();
            rely.locks.insert(
                lock,
                LockRely { guarded: guarded.clone(), invariant: overview.invariants.get(&lock).cloned(), releases },
            );
        }
        for (&child, ending) in all_effects
            .iter()
            .filter(|(child, _)| child.parent == Some(thread))
            .filter_map(|(child, effects)| Some((child, effects.ending.get(&())?)))
        {
            let line = all_effects.iter().filter(|(writer, _)| ancestry(**writer).any(|above| above == child));
            let written: BTreeSet<Cell> =
                line.flat_map(|(_, effects)| effects.writes.keys()).map(|key| key.cell).filter(is_near).collect();
            let environment = ending
                .environment
                .exported(|dim| dim == Dim::Result || matches!(dim, Dim::Cell(cell) if written.contains(&cell)));
            let ending = Ending { environment, ..*ending };
            rely.endings.insert(child, ChildEnding { ending, written: Vec::from_iter(written) });
        }
        let mut plan = self.plan.clone();
        if !plan.latches.iter().all(|(cell, _)| is_near(cell)) {
            Arc::make_mut(&mut plan).latches.retain(|(cell, _)| is_near(cell));
        }
        Task {
            focus: self.focus,
            precision: self.precision,
            plan,
            thread: Some(thread),
            function,
            is_called,
            entry,
            rely,
        }
    }

    fn conclude(&self, all_effects: &EffectsByThread, round: Round<'db>) -> Values {
        let overview = self.overview(all_effects);
        let mut values = Values { is_done: true, ..Values::default() };
        let mut accesses = Accesses::default();
        for (task, guarantee) in &round {
            let Some(thread) = task.thread else { continue };
            for function in &guarantee.reached {
                values.runners.entry(*function).or_default().push(thread);
            }
            for (key, verdict) in &guarantee.verdicts {
                let known = values.verdicts.entry(*key).or_default();
                *known = Verdict {
                    may_fail: known.may_fail || verdict.may_fail,
                    fails_somewhere: known.fails_somewhere || verdict.fails_somewhere,
                    may_hold: known.may_hold || verdict.may_hold,
                };
            }
            for (&(cell, site), &Written { value, trend }) in &guarantee.write_sites {
                values.writes.push(Write { cell, thread, site, value, trend });
            }
            for &cell in &guarantee.read {
                let may_see = |(writer, effects): &(&ThreadId, &Effects)| {
                    effects
                        .writes
                        .keys()
                        .any(|key| key.cell == cell && overview.thread_tree.when(**writer, &key.live, thread).is_some())
                };
                values
                    .rivals
                    .entry(thread)
                    .or_default()
                    .insert(cell, all_effects.iter().filter(may_see).map(|(writer, _)| *writer).collect());
            }
            accesses.happens_before.sync_facts.add(&guarantee.sync_facts);
            for access in &guarantee.accesses {
                accesses.by_site.entry(access.site).or_default().push((thread, access.clone()));
            }
        }
        let is_complete = self.focus == Focus::Races
            && !round.iter().any(|(_, guarantee)| guarantee.is_unplaced || guarantee.starts_unknown);
        accesses.spacings = overview.starts.iter().map(|(thread, start)| (*thread, start.spacing)).collect();
        accesses.happens_before.plan = self.plan.clone();
        let counted = overview.starts.iter().filter(|(thread, _)| self.plan.counted.contains(thread));
        accesses.happens_before.starts = counted.map(|(thread, start)| (*thread, start.environment.clone())).collect();
        for (WriteKey { cell, .. }, Written { trend, .. }) in
            round.iter().flat_map(|(_, guarantee)| &guarantee.effects.writes)
        {
            accesses.happens_before.written.entry(*cell).and_modify(|all| *all = all.join(*trend)).or_insert(*trend);
        }
        let tasks = round.into_iter().map(|(task, _)| task).collect();
        Values {
            invariants: overview.invariants.into_iter().filter(|(lock, _)| !lock.is_word()).collect(),
            accesses: is_complete.then_some(Accesses { thread_tree: overview.thread_tree, ..accesses }),
            tasks,
            ..values
        }
    }
}
