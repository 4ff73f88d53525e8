//! Finds the contexts and the threads, from the program's start.

use std::collections::VecDeque;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_domains::lockset::{Held, Status};
use racelens_ir::program::thread_entry;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::context::{Argument, Budget, CallSite, Callee, Context};
use super::life_cycle::{Dormant, Stage};
use super::outline::{ContextEvent, EventKind, outline};
use super::reach::PathKind;
use super::{LockAction, LockEvent};
use crate::locksets::lock_classes::LockPath;
use crate::locksets::lock_objects;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::spawns::{SpawnId, extended};
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Atom, LockKind, LockName, Value};
use crate::locksets::summary::{self, Action, Provenance};
use crate::locksets::threads::{Progress, Registration, Start, Thread, ThreadEnd};
use crate::memory::{CloneId, Clones, Guesses, Object, PointsToSet, guesses};
use crate::{IndexMap, IndexSet, Site, memory};

const MAX_THREADS: usize = 512;

/// What tells threads with the same function apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum ThreadKey {
    Start(SpawnId),
    /// One thread stands for all further starts, once the program has too many.
    AnyStart,
    Registered,
}

/// A context, with the threads that get to it, and those that do so by a way that is no guess.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct ReachedContext {
    pub context: Context,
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

/// Where a word is cleared in a way that no spinlock is.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Clearing {
    pub word: PointsToSet,
    pub kind: LockKind,
    pub at: ContextPoint,
    /// Its site, if all that is wrong with it is that it is no release.
    pub weak_release: Option<Site>,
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
pub(super) struct CallEdge {
    pub callee: usize,
    pub way: PathKind,
    pub site: Option<Site>,
    pub stage: Stage,
    pub is_in_section: bool,
}

/// All contexts and threads of a program, and what they do to locks and to one another.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct ContextGraph {
    pub runs: IndexMap<Symbol, Vec<Arc<ReachedContext>>>,
    /// The same, in the order of the contexts.
    pub all: Vec<Arc<ReachedContext>>,
    /// The positions there of each function's contexts.
    pub positions: FxHashMap<Symbol, Vec<u32>>,
    pub progress: IndexSet<Progress>,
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
    pub lock_events: IndexSet<LockEvent>,
    pub callers: Vec<Option<Caller>>,
    /// As in [`Regions`](crate::locksets::region_classes::Regions), where a thread's function does it to its argument or its result.
    pub copied: FxHashSet<Object>,
    pub left: FxHashSet<Object>,
    /// Semaphores that are posted by a thread that does not hold them.
    pub signals: IndexSet<PointsToSet>,
    pub clearings: IndexSet<Clearing>,
    pub expected: FxHashMap<Symbol, Vec<PointsToSet>>,
}

/// Makes the [`ContextGraph`], one context after another.
pub(super) struct ContextBuilder<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub guesses: &'db Guesses,
    pub clones: &'db Clones,
    pub out: ContextGraph,
    pub contexts: IndexSet<Context>,
    pub pending: VecDeque<usize>,
    pub counts: FxHashMap<Budget, usize>,
    /// For a function that is past its last limit, the locks that all its calls have held since.
    pub common_locks: FxHashMap<Budget, Vec<Held<LockName, Atom>>>,
    pub calls: Vec<Vec<CallEdge>>,
    pub fans: FxHashMap<(memory::Functions, usize, SyncState), usize>,
    pub registered: FxHashMap<memory::Functions, usize>,

    pub callees: FxHashMap<Symbol, Option<Callee<'db>>>,
    pub lock_paths: FxHashMap<LockName, LockPath>,
}

#[salsa::tracked(no_eq)]
pub(super) fn graph<'db>(db: &'db dyn Db, program: Program<'db>) -> ContextGraph {
    if !memory::starts_threads(db, program) && !lock_objects::has_locks(db, program) {
        return ContextGraph::default();
    }
    let mut builder = ContextBuilder {
        db,
        program,
        guesses: guesses(db, program),
        clones: memory::clones(db, program),
        out: ContextGraph::default(),
        contexts: IndexSet::default(),
        pending: VecDeque::new(),
        counts: FxHashMap::default(),
        common_locks: FxHashMap::default(),
        calls: Vec::new(),
        fans: FxHashMap::default(),
        registered: FxHashMap::default(),
        callees: FxHashMap::default(),
        lock_paths: FxHashMap::default(),
    };
    let first = Thread { function: Symbol::start(), task: None, start: Start::First, site: None };
    builder.begin(first, None, Argument::default(), &PointsToSet::default(), &[]);
    while let Some(context) = builder.pending.pop_front() {
        db.unwind_if_revision_cancelled();
        builder.visit(context);
    }
    let threads = builder.runs();
    let near = builder.near_runs();
    let dormant = builder.dormant(&near);
    let in_sections = builder.in_sections(&near);
    let callers = builder.best_callers(&near);
    let mut graph = ContextGraph { callers, ..builder.out };
    for (position, ((context, threads), near)) in builder.contexts.into_iter().zip(threads).zip(near).enumerate() {
        let run = Arc::new(ReachedContext {
            context,
            threads,
            near,
            dormant: dormant[position],
            is_in_section: in_sections[position],
        });
        graph.positions.entry(run.context.function).or_default().push(position as u32);
        graph.runs.entry(run.context.function).or_default().push(run.clone());
        graph.all.push(run);
    }
    graph
}

/// What a thread's function does with its argument and its result.
#[derive(Debug, PartialEq, Eq)]
struct ThreadTransfers {
    /// What the parameters that it may store lead to.
    stored: Option<Vec<Object>>,
    results: Vec<(PointsToSet, Provenance)>,
}

fn objects(targets: &PointsToSet) -> impl Iterator<Item = Object> {
    targets.iter().map(|target| target.object)
}

#[salsa::tracked(returns(as_ref))]
fn thread_transfers<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<ThreadTransfers> {
    let summary = summary::summary(db, program, function)?;
    let facts = memory::facts(db, program, function);
    let given = Vec::from_iter(
        summary.effect.transfers.iter().map(|transfer| facts.targets(racelens_ir::Var(transfer.parameter))),
    );
    let stored = summary
        .effect
        .transfers
        .iter()
        .any(|transfer| transfer.is_stored)
        .then(|| given.iter().flat_map(objects).collect());
    let results = summary.results.iter().map(|(targets, own)| (targets.clone(), Provenance { region: None, ..*own }));
    Some(ThreadTransfers { stored, results: results.collect() })
}

impl ContextBuilder<'_> {
    /// `passed` are the `once` controls that the thread's parent has got past.
    pub(super) fn begin(
        &mut self,
        thread: Thread,
        clone: Option<CloneId>,
        argument: Argument,
        targets: &PointsToSet,
        passed: &[Held<LockName, Atom>],
    ) -> Option<usize> {
        let is_spawned = matches!(thread.start, Start::Spawned(_));
        let code = if is_spawned { thread_entry(self.db, self.program, thread.function) } else { thread.function };
        let callee = self.facts_of(code)?;
        let thread_transfers = thread_transfers(self.db, self.program, code)?;
        let mut entry = Context { clone, ..Context::entry(code, argument) };
        if callee.synthetic {
            entry.blame = thread.site;
        }
        if let Some(stored) = &thread_transfers.stored
            && entry.arguments[0].ownership != Ownership::Owns
        {
            if is_spawned {
                self.out.copied.extend(objects(targets));
            } else {
                self.out.copied.extend(stored);
            }
        }
        if is_spawned {
            for (targets, provenance) in &thread_transfers.results {
                let result = entry.resolve(None, provenance);
                if result.ownership != Ownership::Owns {
                    self.out.copied.extend(objects(targets));
                }
                if !result.is_unlent {
                    self.out.left.extend(objects(targets));
                }
            }
        }
        if callee.effect.footprint & 1 == 0 {
            entry.arguments[0] = Argument::default();
        }
        entry.sync.locks.held = passed.to_vec();

        let context = self.enter(entry);
        let key = match thread.start {
            Start::Spawned(id)
                if self.out.threads.len() < MAX_THREADS
                    || self.out.threads.contains_key(&(ThreadKey::Start(id), thread.function)) =>
            {
                ThreadKey::Start(id)
            }
            Start::Spawned(_) => ThreadKey::AnyStart,
            _ => ThreadKey::Registered,
        };
        let entry = self.out.threads.entry((key, thread.function));
        let index = entry.index();
        let entry = entry.or_insert(ThreadEntry { thread, contexts: IndexSet::default() });
        entry.thread.task.take_if(|task| Some(*task) != thread.task);
        entry.contexts.insert(context);
        for exit in callee.effect.exits.states.iter().chain(&callee.effect.unwinds.states) {
            let progress = self.out.progress.insert_full(Progress::new(&exit.sync.spawns)).0 as u32;
            self.out.returns.insert(ThreadEnd { thread: index, progress });
            self.lock_event(
                LockEvent::new(LockAction::end(&exit.sync), None, context, progress),
                None,
                &exit.sync,
                &[],
            );
        }
        Some(index)
    }

    fn visit(&mut self, index: usize) {
        let context = self.contexts[index].clone();
        let Some(outline) = outline(self.db, self.program, context.function, EventKind::Flow) else { return };
        let sure = context.sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure());
        let held = Vec::from_iter(sure.map(|held| held.key.address.targets()));
        self.out
            .expected
            .entry(context.function)
            .and_modify(|common| common.retain(|lock| held.contains(lock)))
            .or_insert_with(|| held.clone());
        let members = memory::component(self.db, self.program, context.function).as_deref();
        let tangle = members.filter(|members| members.len() > summary::MANY_MEMBERS).unwrap_or_default();
        let substitution = |atom, targets: &PointsToSet| context.substitution(atom, targets);
        let import =
            |value: &Option<Value>| context.sync.spawns.import(value.as_ref()?, &substitution, &context.callers);
        let clones = self.clones;
        let import_argument = |point, position, value| {
            let value = import(value)?;
            Some(
                clones
                    .argument(context.clone, point, position)
                    .and_then(|targets| value.narrowed(targets))
                    .unwrap_or(value),
            )
        };
        outline.visit(&context, |sync, steps| {
            let progress = self.out.progress.insert_full(Progress::new(&sync.spawns)).0 as u32;
            let at = ContextPoint { context: index, progress };
            for &ContextEvent { site, way, stage, sections, action, .. } in steps {
                let event = |action| LockEvent::new(action, site, index, progress);
                match action {
                    Action::Access(_) => {}
                    Action::Call { point, callee, direct, arguments } => {
                        let arguments: Vec<_> = arguments
                            .iter()
                            .enumerate()
                            .map(|(position, (value, provenance))| {
                                context.resolve(import_argument(*point, position, value), provenance)
                            })
                            .collect();
                        let mut possible = callee.rewrite(&substitution).callees();
                        possible
                            .functions
                            .retain(|function| !clones.entered(context.clone, *point, *function).is_empty());
                        let call = CallSite { arguments: &arguments, point: Some(*point), site, direct: *direct };
                        let is_wide = possible.is_wide();
                        let is_blind = (possible.functions.len() > 1 && context.has_lost(callee))
                            || self.guesses.is_call(&possible);
                        let callees = if is_wide {
                            vec![self.fan_out(possible.functions, &context, sync, call)]
                        } else {
                            self.call(&possible.functions, &context, sync, call)
                        };
                        if *direct
                            && let [callee] = callees[..]
                            && self.contexts[callee].is_merged
                            && !sync.locks.held.is_empty()
                        {
                            self.wrapped_take(event(LockAction::Block), callee, &arguments, sync, sections);
                        }
                        for callee in callees {
                            let is_tangled = tangle.binary_search(&self.contexts[callee].function).is_ok();
                            let way = if is_wide || is_blind || is_tangled { PathKind::Guessed } else { way };
                            let site = if outline.synthetic { None } else { site };
                            self.calls[index].push(CallEdge {
                                callee,
                                way,
                                site,
                                stage,
                                is_in_section: !sections.is_empty(),
                            });
                        }
                    }
                    Action::Start { id, function, argument, provenance, targets } => {
                        // The new thread does not share this one's names, nor its own copies of variables.
                        let argument =
                            import_argument(id.0[0], 0, argument).and_then(|value| match value.as_address() {
                                Some(address) if value.constant().is_none() => {
                                    Some(Value::of(Atom::Outer(0), &address.targets()))
                                }
                                _ => value.constant().map(|_| value),
                            });
                        let mut argument = context.resolve(argument, provenance);
                        argument.ownership =
                            if argument.ownership == Ownership::Owns { Ownership::Owns } else { Ownership::None };
                        let is_passed =
                            |held: &&Held<LockName, Atom>| held.key.is_once() && held.shared && is_lasting(held);
                        let passed = Vec::from_iter(sync.locks.held.iter().filter(is_passed).cloned());
                        let id = extended(*id, &context.callers);
                        let mut threads = IndexSet::default();
                        for function in function.rewrite(&substitution).callees().functions {
                            let code = thread_entry(self.db, self.program, function);
                            for clone in clones.entered(context.clone, id.0[0], code) {
                                let task = clone.and_then(|stub| clones.task(stub));
                                let thread = Thread { function, task, start: Start::Spawned(id), site };
                                threads.extend(self.begin(thread, clone, argument.clone(), targets, &passed));
                            }
                        }
                        self.out.spawned.entry(id).or_default().extend(&threads);
                        let group = self.out.groups.insert_full(Vec::from_iter(threads)).0;
                        self.out.starts.insert(GroupStart { at, group });
                    }
                    Action::Register { functions, role, key } => {
                        let key = key.as_ref().and_then(|key| key.rewrite(&substitution).targets().sole());
                        let group = self.register(*functions, *role, key, site, sync);
                        self.out.starts.insert(GroupStart { at, group });
                    }
                    Action::MaskSignals => self.out.masks_signals = true,
                    Action::Lock(op, lock) => {
                        let lock = lock.rewrite(&substitution);
                        let action = LockAction::Lock(*op, lock.address.targets());
                        self.lock_event(event(action), Some(&lock), sync, sections);
                    }
                    Action::Join(handle) => {
                        let starts =
                            if let Some(Value::Thread(ids)) = import(handle) { ids.to_vec() } else { Vec::new() };
                        self.lock_event(event(LockAction::Join(starts)), None, sync, sections)
                    }
                    Action::Block => self.lock_event(event(LockAction::Block), None, sync, sections),
                    Action::ExitThread => {
                        self.out.exits.insert(at);
                        self.lock_event(event(LockAction::end(sync)), None, sync, sections);
                    }
                    Action::Fork => self.lock_event(event(LockAction::Fork), None, sync, sections),
                    Action::Cancel => self.out.cancels = true,
                }
            }
        });
    }
}

/// Whether a lock is surely held, and has a name that means the same in every thread.
pub(super) fn is_lasting(held: &Held<LockName, Atom>) -> bool {
    held.status == Status::Sure
        && held.key.address.atoms().next().is_none()
        && held.key.address.targets().sole().is_some()
}
