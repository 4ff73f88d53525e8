//! Puts the summaries into their calling contexts, from the start of each thread down, and collects the accesses.
//!
//! A context is a function with the locks held, the threads started, and the arguments in its footprint. It says nothing
//! of which thread runs it, so threads share the work. A function that has too many contexts gets coarser ones.

mod callbacks;
mod contexts;
mod fields;
mod guards;
mod latches;
mod lock_events;
mod runs;

use std::collections::VecDeque;

use contexts::{Argument, Call, Context};
use fixedbitset::FixedBitSet;
use guards::Moment;
pub use guards::{HeldLock, Identity, Tenure};
pub use lock_events::{Doing, Holding, Likeness, LockEvent};
use racelens_domains::lockset::{Held, Status};
use racelens_ir::options::Stage;
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Span};
use runs::Way;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::objects::{Object, Path, Targets};
use crate::regions::{Regions, regions};
use crate::summary::rights::Grip;
use crate::summary::spawns::{SpawnId, extended};
use crate::summary::state::Sync;
use crate::summary::value::{Address, Atom, LockKind, LockName, Root, Value};
use crate::summary::{self, AccessKind, Action, Agent};
use crate::threads::{Progress, Registration, Start, Starting, Thread, ThreadGraph};
use crate::{IndexMap, IndexSet, Site, lock_objects, pointers};

const MOST_CALLEES: usize = 32;
const MOST_THREADS: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub site: Site,
    pub targets: Targets,
    pub size: Option<u64>,
    pub kind: AccessKind,
    pub atomic: bool,
    pub by: Agent,
    /// To the thread's own copy of a local or thread-local variable.
    pub own: bool,
    /// Indices into [`Walk::locksets`] and [`ThreadGraph::progress`].
    pub locks: u32,
    pub progress: u32,
    pub tenure: Tenure,
    /// Its threads get here only by a way that is a guess: see [`runs`].
    pub is_remote: bool,
}

/// Every access to shared memory in a program.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Walk {
    /// With the threads that make it.
    pub accesses: Vec<(Access, FixedBitSet)>,
    pub locksets: Vec<Vec<HeldLock>>,
    pub threads: ThreadGraph,
    /// With the threads that do it.
    pub lock_events: Vec<(LockEvent, FixedBitSet)>,
    /// Some thread changes which signals it blocks.
    pub masks_signals: bool,
    /// The allocations whose tokens a thread's function does not respect.
    pub(crate) copied: FxHashSet<Object>,
    /// The contexts that some thread gets to by a way that is no guess.
    pub(crate) near: FixedBitSet,
    /// For each context, one that calls it, and where.
    first_calls: Vec<Option<(usize, Option<Site>)>>,
    /// For a function that has events, the locks that every call of it holds.
    pub expected: FxHashMap<Symbol, Vec<Targets>>,
}

impl Walk {
    /// The site of an event, and then the calls that lead to it on one way there.
    pub fn route(&self, event: &LockEvent) -> Vec<Site> {
        let calls = std::iter::successors(self.first_calls[event.context], |call| self.first_calls[call.0]);
        event.site.into_iter().chain(calls.filter_map(|call| call.1)).collect()
    }
}

/// What tells threads with the same function apart.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum ThreadKey {
    Start(SpawnId),
    /// One thread stands for all further starts, once the program has too many.
    AnyStart,
    Registered,
}

struct Walker<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    contexts: IndexSet<Context>,
    pending: VecDeque<usize>,
    counts: FxHashMap<(Symbol, Option<Site>), usize>,
    /// The callees of each context, each with how far the call is a guess.
    calls: Vec<Vec<(usize, Way)>>,
    fans: FxHashMap<(pointers::Functions, usize, Sync), usize>,
    accesses: IndexMap<Access, Vec<(usize, Way)>>,
    locksets: IndexSet<Vec<HeldLock>>,
    progress: IndexSet<Progress>,
    /// With the contexts in which each begins.
    threads: IndexMap<(ThreadKey, Symbol), (Thread, IndexSet<usize>)>,
    spawned: FxHashMap<SpawnId, IndexSet<usize>>,
    /// Threads that are started together.
    groups: IndexSet<Vec<usize>>,
    registered: FxHashMap<pointers::Functions, usize>,
    /// The context, the progress there, and the group that it starts.
    starts: IndexSet<(usize, u32, usize)>,
    exits: IndexSet<(usize, u32)>,
    returns: IndexSet<(usize, u32)>,
    registrations: FxHashMap<Symbol, Registration>,
    cancels: bool,
    masks_signals: bool,
    lock_events: IndexSet<LockEvent>,
    first_calls: Vec<Option<(usize, Option<Site>)>>,
    /// The call that is being followed.
    caller: Option<(usize, Option<Site>)>,
    has_regions: bool,
    regions: &'db Regions,
    /// As in [`Regions`], where a thread's function does it to its argument or its result.
    copied: FxHashSet<Object>,
    left: FxHashSet<Object>,
    /// Semaphores that are posted by a thread that does not hold them.
    signals: IndexSet<Targets>,
    /// Words that are cleared in a way that no spinlock is, each with the context and the progress.
    clearings: IndexSet<(Targets, LockKind, usize, u32)>,
    expected: FxHashMap<Symbol, Vec<Targets>>,
    moved: FxHashMap<(Targets, Path), Targets>,
    stand_ins: FxHashMap<racelens_ir::Type, Targets>,
}

#[salsa::tracked]
pub fn walk<'db>(db: &'db dyn Db, program: Program<'db>) -> Walk {
    if !pointers::solution(db, program).starts_threads && !lock_objects::has_locks(db, program) {
        return Walk::default();
    }
    let mut walker = Walker {
        db,
        program,
        contexts: IndexSet::default(),
        pending: VecDeque::new(),
        counts: FxHashMap::default(),
        calls: Vec::new(),
        fans: FxHashMap::default(),
        accesses: IndexMap::default(),
        locksets: IndexSet::default(),
        progress: IndexSet::default(),
        threads: IndexMap::default(),
        spawned: FxHashMap::default(),
        groups: IndexSet::default(),
        registered: FxHashMap::default(),
        starts: IndexSet::default(),
        exits: IndexSet::default(),
        returns: IndexSet::default(),
        registrations: FxHashMap::default(),
        cancels: false,
        masks_signals: false,
        lock_events: IndexSet::default(),
        first_calls: Vec::new(),
        caller: None,
        has_regions: program.options(db).runs(Stage::Regions),
        regions: regions(db, program),
        copied: FxHashSet::default(),
        left: FxHashSet::default(),
        signals: IndexSet::default(),
        clearings: IndexSet::default(),
        expected: FxHashMap::default(),
        moved: FxHashMap::default(),
        stand_ins: FxHashMap::default(),
    };
    walker.begin(
        Thread { function: Symbol::start(), start: Start::First, site: None },
        Argument::default(),
        &Targets::default(),
        &[],
    );
    while let Some(context) = walker.pending.pop_front() {
        db.unwind_if_revision_cancelled();
        walker.visit(context);
    }
    walker.finish()
}

impl Walker<'_> {
    /// `passed` are the `once` controls that the thread's parent has got past.
    fn begin(
        &mut self,
        thread: Thread,
        argument: Argument,
        targets: &Targets,
        passed: &[Held<LockName, Atom>],
    ) -> Option<usize> {
        let summary = summary::summary(self.db, self.program, thread.function)?;
        let mut entry =
            Context { blame: thread.site.filter(|_| summary.synthetic), ..Context::entry(thread.function, argument) };
        let objects = |targets: &Targets| Vec::from_iter(targets.iter().map(|target| target.object));
        if entry.arguments[0].grip != Grip::Owns && summary.effect.gifts.iter().any(|gift| gift.is_stored) {
            let parameters = summary.effect.gifts.iter().map(|gift| racelens_ir::Var(gift.parameter));
            let facts = pointers::facts(self.db, self.program, thread.function);
            let all = parameters.flat_map(|parameter| objects(&facts.targets(parameter)));
            self.copied.extend(if matches!(thread.start, Start::Spawned(_)) {
                objects(targets)
            } else {
                all.collect()
            });
        }
        for (targets, provenance) in summary.results.iter().filter(|_| matches!(thread.start, Start::Spawned(_))) {
            let result = entry.resolve(None, provenance);
            self.copied.extend(objects(targets).into_iter().filter(|_| result.grip != Grip::Owns));
            self.left.extend(objects(targets).into_iter().filter(|_| !result.is_unlent));
        }
        if summary.effect.footprint & 1 == 0 {
            entry.arguments[0] = Argument::default();
        }
        entry.sync.locks.held = passed.to_vec();
        self.caller = None;
        let context = self.enter(entry);
        let key = match thread.start {
            Start::Spawned(id)
                if self.threads.len() < MOST_THREADS
                    || self.threads.contains_key(&(ThreadKey::Start(id), thread.function)) =>
            {
                ThreadKey::Start(id)
            }
            Start::Spawned(_) => ThreadKey::AnyStart,
            _ => ThreadKey::Registered,
        };
        let entry = self.threads.entry((key, thread.function));
        let index = entry.index();
        entry.or_insert((thread, IndexSet::default())).1.insert(context);
        for exit in &summary.effect.exits.states {
            let progress = self.progress.insert_full(Progress::new(&exit.sync.spawns)).0;
            self.returns.insert((index, progress as u32));
            if matches!(thread.start, Start::Spawned(_)) {
                let event = LockEvent {
                    doing: Doing::End,
                    site: None,
                    context,
                    progress: progress as u32,
                    held: Vec::new(),
                    masked: None,
                };
                self.lock_event(event, None, &exit.sync);
            }
        }
        Some(index)
    }

    fn targets(&mut self, address: &Address) -> Targets {
        self.moved
            .entry((address.root_targets(), address.known_moves().collect()))
            .or_insert_with(|| address.targets())
            .clone()
    }

    fn visit(&mut self, index: usize) {
        let context = self.contexts[index].clone();
        let Some(summary) = summary::summary(self.db, self.program, context.function) else { return };
        let held = self.sure_locks(&context.sync);
        self.expected
            .entry(context.function)
            .and_modify(|common| common.retain(|lock| held.contains(lock)))
            .or_insert_with(|| held.clone());
        let meaning = |atom, targets: &Targets| context.meaning(atom, targets);
        let site = |span: Span| {
            if summary.synthetic { context.blame } else { Some(Site { function: context.function, span }) }
        };
        let import = |value: &Option<Value>| context.sync.spawns.import(value.as_ref()?, &meaning, &context.callers);
        let events = Vec::from_iter(summary.events.iter().filter(|(scene, _)| context.allows(scene)));
        let most_locks = self.most_locks(context.function, &events);
        let latched = latches::latched(self.db, self.program, context.function);
        let members = pointers::component(self.db, self.program, context.function).as_deref();
        let tangle = members.filter(|members| members.len() > summary::MANY_MEMBERS).unwrap_or_default();
        for (scene, actions) in events {
            let mut sync = context.sync.clone();
            sync.then(&scene.sync, &meaning, &context.callers);
            let progress = self.progress.insert_full(Progress::new(&sync.spawns)).0 as u32;
            let locks = runs::locks(scene);
            for (span, action) in actions {
                let way = match most_locks.get(span) {
                    Some(most) if *most > locks => Way::Guessed,
                    _ if latched.contains(span) => Way::Latched,
                    _ => Way::Plain,
                };
                let event = |doing| LockEvent {
                    doing,
                    site: site(*span),
                    context: index,
                    progress,
                    held: Vec::new(),
                    masked: None,
                };
                match action {
                    Action::Access(access) => {
                        let pointer = context.resolve(None, &access.provenance);
                        if let Some(site) = site(*span).filter(|_| !pointer.is_private) {
                            self.access(Moment { context: index, site, progress, way }, access, pointer, &sync);
                        }
                    }
                    Action::Call { point, callee, direct, arguments } => {
                        let arguments: Vec<_> = arguments
                            .iter()
                            .map(|(value, provenance)| context.resolve(import(value), provenance))
                            .collect();
                        self.caller = Some((index, site(*span).filter(|_| !summary.synthetic)));
                        let functions = functions(&callee.rewrite(&meaning));
                        let call =
                            Call { arguments: &arguments, point: Some(*point), site: site(*span), direct: *direct };
                        let is_wide = functions.len() > MOST_CALLEES;
                        let is_blind = (functions.len() > 1 && context.has_lost(callee)) || self.is_by_type(&functions);
                        let callees = if is_wide {
                            vec![self.fan_out(functions, &context, &sync, call)]
                        } else {
                            self.call(&functions, &context, &sync, call)
                        };
                        for callee in callees {
                            let is_tangled = tangle.binary_search(&self.contexts[callee].function).is_ok();
                            self.calls[index]
                                .push((callee, if is_wide || is_blind || is_tangled { Way::Guessed } else { way }));
                        }
                    }
                    Action::Start { id, function, argument, provenance, targets } => {
                        // The new thread does not share this one's names, nor its own copies of variables.
                        let argument = import(argument).and_then(|value| match value.as_address() {
                            Some(address) if value.constant().is_none() => {
                                Some(Value::of(Atom::Outer(0), &self.targets(&address)))
                            }
                            _ => value.constant().map(|_| value),
                        });
                        let mut argument = context.resolve(argument, provenance);
                        argument.grip = if argument.grip == Grip::Owns { Grip::Owns } else { Grip::None };
                        let is_passed =
                            |held: &&Held<LockName, Atom>| held.key.is_once() && held.shared && is_lasting(held);
                        let passed = Vec::from_iter(sync.locks.held.iter().filter(is_passed).cloned());
                        let id = extended(*id, &context.callers);
                        let thread = |function| Thread { function, start: Start::Spawned(id), site: site(*span) };
                        let entries = functions(&function.rewrite(&meaning)).into_iter();
                        let threads: Vec<usize> = entries
                            .filter_map(|function| self.begin(thread(function), argument.clone(), targets, &passed))
                            .collect();
                        self.spawned.entry(id).or_default().extend(&threads);
                        self.starts.insert((index, progress, self.groups.insert_full(threads).0));
                    }
                    Action::Register { functions, role, key } => {
                        let key = key.as_ref().and_then(|key| self.targets(&key.rewrite(&meaning)).sole());
                        let group = self.register(*functions, *role, key, site(*span), &sync);
                        self.starts.insert((index, progress, group));
                    }
                    Action::MaskSignals => self.masks_signals = true,
                    Action::Lock(op, lock) => {
                        let lock = LockName { address: lock.address.rewrite(&meaning), ..*lock };
                        let doing = Doing::Lock(*op, self.targets(&lock.address));
                        self.lock_event(event(doing), Some(&lock), &sync);
                    }
                    Action::Join(handle) => {
                        let starts =
                            if let Some(Value::Thread(ids)) = import(handle) { ids.to_vec() } else { Vec::new() };
                        self.lock_event(event(Doing::Join(starts)), None, &sync)
                    }
                    Action::Block => self.lock_event(event(Doing::Block), None, &sync),
                    Action::ExitThread => {
                        self.exits.insert((index, progress));
                        self.lock_event(event(Doing::End), None, &sync);
                    }
                    Action::Cancel => self.cancels = true,
                }
            }
        }
    }

    fn sure_locks(&mut self, sync: &Sync) -> Vec<Targets> {
        let sure = sync.locks.held.iter().filter(|held| held.key.is_lock() && held.status.is_sure());
        sure.map(|held| self.targets(&held.key.address)).collect()
    }

    fn finish(mut self) -> Walk {
        let (runs, near) = (self.runs(), self.near_runs());
        let mut accesses = IndexMap::<Access, FixedBitSet>::default();
        let nobody = FixedBitSet::with_capacity(self.threads.len());
        for (access, contexts) in std::mem::take(&mut self.accesses) {
            let (mut sure, mut guessed) = (nobody.clone(), nobody.clone());
            for (context, way) in contexts {
                guessed.union_with(&runs[context]);
                sure.union_with(&way.passes(&near[context]));
            }
            guessed.difference_with(&sure);
            let tenure = self.checked(&access.targets, access.tenure);
            if access.targets[0].object.is_stand_in() {
                guessed.clear();
            }
            for (threads, is_remote) in [(sure, false), (guessed, true)].into_iter().filter(|part| !part.0.is_clear()) {
                accesses.entry(Access { tenure, is_remote, ..access.clone() }).or_default().union_with(&threads);
            }
        }
        let mut locksets = Vec::from_iter(std::mem::take(&mut self.locksets));
        let signals = |lock: &HeldLock| {
            lock.kind == LockKind::Semaphore && self.signals.iter().any(|signal| signal.may_alias(&lock.targets))
        };
        // A post that could not be followed may still be its holder's.
        locksets.iter_mut().flatten().filter(|lock| signals(lock)).for_each(|lock| lock.identities.clear());
        let mut starts: IndexMap<(u32, usize), Starting<'_>> = IndexMap::default();
        for &(context, progress, group) in &self.starts {
            let new = || Starting { parents: FixedBitSet::new(), progress, children: &self.groups[group] };
            starts.entry((progress, group)).or_insert_with(new).parents.union_with(&runs[context]);
        }
        let exits = self
            .exits
            .iter()
            .flat_map(|&(context, progress)| runs[context].ones().map(move |thread| (thread, progress)));
        let mut threads = ThreadGraph::new(
            self.threads.into_values().map(|(thread, _)| thread).collect(),
            Vec::from_iter(self.progress),
            &Vec::from_iter(starts.into_values()),
            &exits.chain(self.returns).collect(),
            &self.spawned,
            &self.registrations,
            self.cancels,
        );
        threads.is_module = racelens_ir::program::is_kernel(self.db, self.program);
        self.clearings.retain(|(.., context, progress)| !threads.is_before_all(&runs[*context], *progress));
        let is_no_lock = |lock: &HeldLock| {
            let is_kind =
                |kind| kind == lock.kind || (kind == LockKind::Bit(None) && matches!(lock.kind, LockKind::Bit(_)));
            self.clearings.iter().any(|clearing| is_kind(clearing.1) && clearing.0.may_alias(&lock.targets))
        };
        locksets.iter_mut().for_each(|locks| locks.retain(|lock| !is_no_lock(lock)));
        Walk {
            accesses: Vec::from_iter(accesses),
            near: (0..near.len()).filter(|context| !near[*context].is_clear()).collect(),
            locksets,
            threads,
            lock_events: self
                .lock_events
                .into_iter()
                .map(|event| (runs[event.context].clone(), event))
                .map(|(threads, event)| (event, threads))
                .collect(),
            masks_signals: self.masks_signals,
            copied: self.copied,
            first_calls: self.first_calls,
            expected: self.expected,
        }
    }
}

/// Whether a lock is surely held, and has a name that means the same in every thread.
fn is_lasting(held: &Held<LockName, Atom>) -> bool {
    held.status == Status::Sure
        && held.key.address.atoms().next().is_none()
        && held.key.address.targets().sole().is_some()
}

fn functions(address: &Address) -> Vec<Symbol> {
    match &address.root {
        Root::Object(object) => Vec::from_iter(object.function()),
        Root::Atom(_, targets) | Root::Loose(targets) => {
            targets.iter().filter_map(|target| target.object.function()).collect()
        }
    }
}
