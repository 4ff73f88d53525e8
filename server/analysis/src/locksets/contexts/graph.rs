//! Finds the contexts and the threads, from the program's start. It only puts their [expansions](super::expansion) together.

use std::sync::LazyLock;

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::LockEvent;
use super::bounds::{Contexts, Request};
use super::context::{Argument, Context};
use super::expansion::{Fan, Manner, Step, expansion, fanned};
use super::life_cycle::Dormant;
use super::lock_events::Clearing;
use super::pair_proofs::Disturbance;
use super::reach::PathKind;
use crate::locksets::lock_classes::LockPlace;
use crate::locksets::lock_objects;
use crate::locksets::summary::spawns::SpawnId;
use crate::locksets::summary::value::Value;
use crate::locksets::threads::{Progress, Registration, Thread, ThreadEnd};
use crate::memory::{Functions, Object, PointsToSet};
use crate::{IndexMap, IndexSet, Shared, Site, memory};

/// What stands in the place of a function in a hub.
const HUB: &str = "<hub>";

/// What tells threads with the same function apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ThreadKey {
    Start(SpawnId),
    /// One thread stands for all further starts, once the program has too many.
    AnyStart,
    Registered,
}

/// A context, with the threads that get to it, and those that do so by a way that is no guess.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ReachedContext {
    pub context: Shared<Context>,
    pub threads: FixedBitSet,
    pub near: FixedBitSet,
    /// What is being set up or torn down at every call of it.
    pub dormant: Dormant,
    /// Some call that leads to it lies in a [section](super::sections).
    pub is_in_section: bool,
}

/// A context, and how far its thread has got with starting and joining others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ContextPoint {
    pub context: usize,
    pub progress: u32,
}

/// Where one of the [`ContextGraph::groups`] of threads is started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct GroupStart {
    pub at: ContextPoint,
    pub group: usize,
}

/// A thread, and the contexts in which it begins.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct ThreadEntry {
    pub thread: Thread,
    pub contexts: IndexSet<usize>,
}

/// A call of one context by another. It has no site in code that has no source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Caller {
    pub context: usize,
    pub site: Option<Site>,
}

/// A call, among those of one context.
#[derive(Clone, Copy)]
pub(super) struct CallEdge<'db> {
    pub callee: usize,
    pub manner: &'db Manner,
}

/// All contexts and threads of a program, and what they do to locks and to one another.
#[derive(Debug, Default)]
pub(super) struct ContextGraph {
    pub all: Vec<ReachedContext>,
    /// The positions there of each function's contexts.
    pub positions: IndexMap<Symbol, Vec<u32>>,
    pub progress: IndexSet<Shared<Progress>>,
    pub threads: IndexMap<(ThreadKey, Symbol), ThreadEntry>,
    pub spawned: FxHashMap<SpawnId, IndexSet<usize>>,
    /// Threads that are started together.
    pub groups: IndexSet<Vec<usize>>,
    pub starts: IndexSet<GroupStart>,
    /// Where a thread ends by a call such as `pthread_exit`.
    pub exits: IndexSet<ContextPoint>,
    /// Where a thread's function returns.
    pub returns: IndexSet<ThreadEnd>,
    pub registrations: FxHashMap<Symbol, Registration>,
    pub cancels: bool,
    pub masks_signals: bool,
    pub lock_events: Vec<LockEvent>,
    pub callers: Vec<Option<Caller>>,
    /// As in [`Regions`](crate::locksets::region_classes::Regions), where a thread's function does it to its argument or its result.
    pub copied: FxHashSet<Object>,
    pub left: FxHashSet<Object>,
    /// Semaphores that are posted by a thread that does not hold them.
    pub signals: IndexSet<PointsToSet>,
    pub clearings: Vec<(Clearing, ContextPoint)>,
    pub disturbances: Vec<(Disturbance, ContextPoint)>,
    pub expected: FxHashMap<Symbol, Vec<LockPlace>>,
}

/// Makes the [`ContextGraph`], one context after another.
pub(super) struct ContextBuilder<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub out: ContextGraph,
    pub contexts: Contexts,
    /// Those of each context.
    pub calls: Vec<Vec<CallEdge<'db>>>,
    /// For each fan, the context that stands for it. That only leads on to its functions.
    hubs: FxHashMap<Shared<Fan>, usize>,
    /// For functions that have been registered together, their group and how that was first done.
    pub registered: FxHashMap<Functions, (usize, Registration)>,
    /// The contexts that have an event for their thread's end.
    pub ended: FxHashSet<usize>,
}

/// That of the calls which a hub makes.
static FROM_HUB: LazyLock<Manner> =
    LazyLock::new(|| Manner { way: PathKind::Guessed, site: None, stage: Default::default(), is_in_section: false });

#[salsa::tracked(no_eq)]
pub(super) fn graph<'db>(db: &'db dyn Db, program: Program<'db>) -> ContextGraph {
    if !memory::starts_threads(db, program) && !lock_objects::has_locks(db, program) {
        return ContextGraph::default();
    }
    let (out, contexts, calls, hubs, registered, ended) = Default::default();
    let mut builder = ContextBuilder { db, program, out, contexts, calls, hubs, registered, ended };
    builder.begin_first();
    let hub = Symbol::library(HUB);
    let mut next = 0;
    while let Some(context) = builder.contexts.all.get_index(next) {
        if context.function != hub {
            builder.visit(next);
        }
        next += 1;
    }
    builder.finish()
}

impl<'db> ContextBuilder<'db> {
    pub(super) fn enter(&mut self, request: &Request) -> usize {
        let index = self.contexts.grant(self.db, self.program, request);
        self.calls.resize_with(self.contexts.all.len(), Vec::new);
        index
    }

    pub(super) fn progress(&mut self, progress: &Shared<Progress>) -> u32 {
        let known = self.out.progress.get_index_of(progress);
        known.unwrap_or_else(|| self.out.progress.insert_full(progress.clone()).0) as u32
    }

    fn hub(&mut self, fan: &Shared<Fan>, blame: Option<Site>) -> usize {
        if let Some(&known) = self.hubs.get(fan) {
            return known;
        }
        let number = Argument { value: Some(Value::number(self.hubs.len() as i128)), ..Argument::default() };
        let index = self.contexts.all.insert_full(Shared::new(Context::entry(Symbol::library(HUB), number))).0;
        self.calls.push(Vec::new());
        let requests = fanned(self.db, self.program, fan.clone(), blame).iter();
        self.calls[index] =
            requests.map(|request| CallEdge { callee: self.enter(request), manner: &FROM_HUB }).collect();
        self.hubs.insert(fan.clone(), index);
        index
    }

    fn visit(&mut self, index: usize) {
        let context = self.contexts.all[index].clone();
        let function = context.function;
        let Some(expansion) = expansion(self.db, self.program, context) else { return };
        self.out
            .expected
            .entry(function)
            .and_modify(|common| common.retain(|lock| expansion.given.contains(lock)))
            .or_insert_with(|| expansion.given.clone());
        let mut granted = vec![None; expansion.requests.len()];
        let mut calls = Vec::with_capacity(expansion.requests.len());
        for (progress, steps) in &expansion.steps {
            let at = ContextPoint { context: index, progress: self.progress(progress) };
            let here = |event: &LockEvent| LockEvent { context: index, progress: at.progress, ..event.clone() };
            for step in steps {
                match step {
                    Step::Call { request, manner, take } => {
                        let request = *request as usize;
                        let callee = *granted[request].get_or_insert_with(|| self.enter(&expansion.requests[request]));
                        let take = take.as_deref().filter(|_| self.contexts.all[callee].is_merged);
                        self.out.lock_events.extend(take.map(here));
                        calls.push(CallEdge { callee, manner });
                    }
                    Step::Fan(fan, manner, blame) => calls.push(CallEdge { callee: self.hub(fan, *blame), manner }),
                    Step::Start(launch) => {
                        let group = self.launch(launch);
                        self.out.starts.insert(GroupStart { at, group });
                    }
                    Step::Register(enrolment) => {
                        let group = self.register(enrolment);
                        self.out.starts.insert(GroupStart { at, group });
                    }
                    Step::Lock(event) => self.out.lock_events.push(here(event)),
                    Step::Clear(clearing) => self.out.clearings.push((Clearing::clone(clearing), at)),
                    Step::Disturb(own) => self.out.disturbances.push((Disturbance::clone(own), at)),
                    Step::Signal(semaphore) => _ = self.out.signals.insert(semaphore.clone()),
                    Step::ExitThread => _ = self.out.exits.insert(at),
                    Step::MaskSignals => self.out.masks_signals = true,
                    Step::Cancel => self.out.cancels = true,
                }
            }
        }
        self.calls[index] = calls;
    }

    fn finish(self) -> ContextGraph {
        let threads = self.runs();
        let near = self.near_runs();
        let dormant = self.dormant(&near);
        let in_sections = self.in_sections(&near);
        let callers = self.best_callers(&near);
        let mut graph = ContextGraph { callers, ..self.out };
        for (position, ((context, threads), near)) in self.contexts.all.into_iter().zip(threads).zip(near).enumerate() {
            let (dormant, is_in_section) = (dormant[position], in_sections[position]);
            graph.positions.entry(context.function).or_default().push(position as u32);
            graph.all.push(ReachedContext { context, threads, near, dormant, is_in_section });
        }
        graph
    }
}
