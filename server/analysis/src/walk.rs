//! Puts the summaries into their calling contexts, from the start of each thread down, and collects the accesses.
//!
//! A context is a function with the locks held, the threads started, and the arguments in its footprint. It says nothing
//! of which thread runs it, so threads share the work. A function that has too many contexts gets coarser ones.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};

use fixedbitset::FixedBitSet;
use racelens_domains::lockset::{Held, Status};
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashMap;

use crate::objects::{Move, Object, Path, Point, Targets};
use crate::summary::spawns::{Registered, SPAWN_DEPTH, SpawnId, extended};
use crate::summary::state::Sync;
use crate::summary::value::{Address, Atom, LockName, Root, Value};
use crate::summary::{self, AccessKind, Action, Agent, Privacy, Scene, parameter_bit};
use crate::threads::{Progress, Start, Starting, Thread, ThreadGraph};
use crate::{IndexMap, IndexSet, Site, pointers};

/// The numbers of contexts at which a function loses its arguments, then its callers' locks, then their threads.
const LIMITS: [usize; 3] = [24, 64, 256];

/// They apply once the program has a great many contexts.
const TIGHT_LIMITS: [usize; 3] = [2, 4, 6];
const MANY_CONTEXTS: usize = 8000;
const MOST_CALLEES: usize = 32;
const MOST_THREADS: usize = 512;

/// A reason why two accesses to the same bytes hold the same lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Identity {
    /// There is only one such lock.
    Fixed(Object, i64),
    /// It is at this offset in the very object that is accessed.
    Member(i64),
    /// It is so many bytes from an aligned access of this size, as in an array of structs.
    Beside(i64, u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeldLock {
    /// Empty if the lock is in doubt, or could be one of several.
    pub identities: Vec<Identity>,
    pub targets: Targets,
    pub shared: bool,
    pub once: bool,
}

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
}

/// A thread waits, or ends, while it holds a lock.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Blocking {
    pub held: Targets,
    /// The lock that it waits for, if it is one.
    pub wanted: Option<Targets>,
}

/// Every access to shared memory in a program.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Walk {
    /// With the threads that make it.
    pub accesses: Vec<(Access, FixedBitSet)>,
    pub locksets: Vec<Vec<HeldLock>>,
    pub threads: ThreadGraph,
    pub blockings: Vec<Blocking>,
    /// For a function that has events, the locks that every call of it holds.
    pub expected: FxHashMap<Symbol, Vec<Targets>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Context {
    function: Symbol,
    arguments: Vec<(Option<Value>, bool)>,
    sync: Sync,
    /// The innermost calls that lead here, if the function may start a thread.
    callers: Vec<Point>,
    /// Where to place the accesses of a function that has no source.
    blame: Option<Site>,
}

impl Context {
    fn entry(function: Symbol, argument: Option<Value>) -> Self {
        Self { function, arguments: vec![(argument, false)], sync: Sync::default(), callers: Vec::new(), blame: None }
    }

    /// A parameter whose argument is not known stays as it is, with the targets of all its calls.
    fn meaning(&self, atom: Atom, targets: &Targets) -> Option<Value> {
        let argument = if let Atom::Var(var) = atom {
            self.arguments.get(var.index()).and_then(|argument| argument.0.clone())
        } else {
            None
        };
        argument.or_else(|| Some(Value::of(atom, targets)))
    }

    fn is_private(&self, privacy: Privacy) -> bool {
        match privacy {
            Privacy::Like(position) => self.arguments.get(position as usize).is_some_and(|argument| argument.1),
            _ => privacy == Privacy::Yes,
        }
    }

    fn allows(&self, scene: &Scene) -> bool {
        scene.parameters.iter().all(|(position, range)| {
            let argument = self.arguments.get(*position as usize).and_then(|argument| argument.0.as_ref());
            argument.is_none_or(|value| value.range(|_| racelens_domains::Range::ALL).meet(*range).is_some())
        })
    }
}

#[derive(Clone, Copy)]
struct Call<'a> {
    /// Each with whether its object is private.
    arguments: &'a [(Option<Value>, bool)],
    /// Absent if the call is not to tell the threads that it starts from others.
    point: Option<Point>,
    site: Option<Site>,
    direct: bool,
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
    counts: FxHashMap<Symbol, usize>,
    calls: Vec<Vec<usize>>,
    fans: FxHashMap<(pointers::Functions, usize, Sync), usize>,
    accesses: IndexMap<Access, Vec<usize>>,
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
    cancels: bool,
    blockings: IndexSet<Blocking>,
    expected: FxHashMap<Symbol, Vec<Targets>>,
    moved: FxHashMap<(Targets, Path), Targets>,
}

#[salsa::tracked]
pub fn walk<'db>(db: &'db dyn Db, program: Program<'db>) -> Walk {
    if !pointers::solution(db, program).starts_threads {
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
        cancels: false,
        blockings: IndexSet::default(),
        expected: FxHashMap::default(),
        moved: FxHashMap::default(),
    };
    walker.begin(Thread { function: Symbol::start(), start: Start::First, site: None }, None);
    while let Some(context) = walker.pending.pop_front() {
        db.unwind_if_revision_cancelled();
        walker.visit(context);
    }
    walker.finish()
}

impl Walker<'_> {
    fn enter(&mut self, mut context: Context) -> usize {
        let limits = if self.contexts.len() < MANY_CONTEXTS { LIMITS } else { TIGHT_LIMITS };
        let count = self.counts.entry(context.function).or_default();
        for (level, limit) in limits.into_iter().enumerate() {
            if *count < limit || self.contexts.contains(&context) {
                break;
            }
            let Sync { locks, spawns } = &mut context.sync;
            match level {
                0 => {
                    context.arguments.clear();
                    context.callers.clear();
                    context.sync.rewrite(&|_, _: &Targets| None);
                }
                1 if locks.held.is_empty() => {}
                1 => {
                    let key = LockName { address: Root::Loose(Targets::default()).into(), once: false };
                    locks.held = vec![Held { key, shared: false, status: Status::Doubtful }];
                }
                _ => {
                    spawns.lose_track();
                    spawns.registered = Registered::All;
                }
            }
        }
        let (index, is_new) = self.contexts.insert_full(context);
        if is_new {
            *count += 1;
            self.calls.push(Vec::new());
            self.pending.push_back(index);
        }
        index
    }

    fn begin(&mut self, thread: Thread, argument: Option<Value>) -> Option<usize> {
        let summary = summary::summary(self.db, self.program, thread.function)?;
        let argument = argument.filter(|_| summary.effect.footprint & 1 != 0);
        let context = self.enter(Context {
            blame: thread.site.filter(|_| summary.synthetic),
            ..Context::entry(thread.function, argument)
        });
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
        for (scene, actions) in summary.events.iter().filter(|(scene, _)| context.allows(scene)) {
            let mut sync = context.sync.clone();
            sync.then(&scene.sync, &meaning, &context.callers);
            let progress = self.progress.insert_full(Progress::new(&sync.spawns)).0 as u32;
            for (span, action) in actions {
                match action {
                    Action::Access(access) => {
                        if let Some(site) = site(*span).filter(|_| !context.is_private(access.privacy)) {
                            self.access(index, site, access, access.address.rewrite(&meaning), &sync, progress);
                        }
                    }
                    Action::Call { point, callee, direct, arguments } => {
                        let arguments: Vec<_> = arguments
                            .iter()
                            .map(|(value, privacy)| (import(value), context.is_private(*privacy)))
                            .collect();
                        let functions = functions(&callee.rewrite(&meaning));
                        let call =
                            Call { arguments: &arguments, point: Some(*point), site: site(*span), direct: *direct };
                        let callees = if functions.len() > MOST_CALLEES {
                            vec![self.fan_out(functions, &context, &sync, call)]
                        } else {
                            self.call(&functions, &context, &sync, call)
                        };
                        self.calls[index].extend(callees);
                    }
                    Action::Start { id, function, argument } => {
                        // The new thread does not share this one's names, nor its own copies of variables.
                        let argument = import(argument).and_then(|value| match value.as_address() {
                            Some(address) if value.constant().is_none() => {
                                Some(Value::of(Atom::Outer(0), &self.targets(&address)))
                            }
                            _ => value.constant().map(|_| value),
                        });
                        let id = extended(*id, &context.callers);
                        let thread = |function| Thread { function, start: Start::Spawned(id), site: site(*span) };
                        let entries = functions(&function.rewrite(&meaning)).into_iter();
                        let threads: Vec<usize> =
                            entries.filter_map(|function| self.begin(thread(function), argument.clone())).collect();
                        self.spawned.entry(id).or_default().extend(&threads);
                        self.starts.insert((index, progress, self.groups.insert_full(threads).0));
                    }
                    &Action::Register { functions, unknown } => {
                        let start = match site(*span) {
                            _ if unknown => Start::Callback,
                            Some(_) => Start::Handler,
                            None => Start::Exported,
                        };
                        let group = self.registered.get(&functions).copied().unwrap_or_else(|| {
                            let threads =
                                functions.0.iter().map(|&function| Thread { function, start, site: site(*span) });
                            let threads = threads.filter_map(|thread| self.begin(thread, None)).collect();
                            self.groups.insert_full(threads).0
                        });
                        self.registered.insert(functions, group);
                        self.starts.insert((index, progress, group));
                    }
                    Action::Block(wanted) => {
                        let wanted = wanted.as_ref().map(|lock| self.targets(&lock.rewrite(&meaning)));
                        self.block(&sync, wanted);
                    }
                    Action::ExitThread => {
                        self.exits.insert((index, progress));
                        self.block(&sync, None);
                    }
                    Action::Cancel => self.cancels = true,
                }
            }
        }
    }

    fn call(&mut self, functions: &[Symbol], caller: &Context, sync: &Sync, call: Call<'_>) -> Vec<usize> {
        let (db, program) = (self.db, self.program);
        let accepted = functions
            .iter()
            .filter(|function| call.direct || pointers::accepts(db, program, **function, call.arguments.len()));
        accepted
            .filter_map(|function| self.callee(caller, *function, sync, call).map(|callee| self.enter(callee)))
            .collect()
    }

    /// A call that may go to a great many functions keeps no arguments. All such calls with the same locks and threads
    /// then share one context, which only leads on to those functions.
    fn fan_out(&mut self, functions: Vec<Symbol>, caller: &Context, sync: &Sync, call: Call<'_>) -> usize {
        let mut sync = entry_state(sync, false);
        sync.rewrite(&|_, _: &Targets| None);

        let key = (pointers::function_set(functions), call.arguments.len(), sync);
        if let Some(&known) = self.fans.get(&key) {
            return known;
        }
        let hub = Context::entry(Symbol::library("<hub>"), Some(Value::number(self.fans.len() as i128)));
        let index = self.contexts.insert_full(hub).0;
        self.calls.push(Vec::new());
        self.calls[index] =
            self.call(&key.0.0, caller, &key.2, Call { arguments: &vec![(None, false); key.1], point: None, ..call });
        self.fans.insert(key, index);
        index
    }

    /// The context of a call, with its atoms renamed in order so that equal contexts look equal.
    fn callee(&self, caller: &Context, function: Symbol, sync: &Sync, call: Call<'_>) -> Option<Context> {
        let Call { arguments, point, site, .. } = call;
        let summary = summary::summary(self.db, self.program, function).filter(|summary| summary.effect.eventful)?;
        let (effect, names) = (&summary.effect, RefCell::new(IndexSet::default()));
        let introduce = |atom, targets: &Targets| {
            Some(Value::of(Atom::Outer(names.borrow_mut().insert_full(Ok(atom)).0 as u32), targets))
        };
        let parameters =
            pointers::arity(self.db, self.program, function).filter(|_| !summary.synthetic).unwrap_or(usize::MAX);
        let arguments = arguments.iter().take(parameters).enumerate().map(|(position, (value, private))| {
            let value =
                value.as_ref().filter(|_| effect.footprint & parameter_bit(position) != 0).and_then(
                    |value| match value {
                        Value::Address(address) if let Root::Loose(targets) = &address.root => {
                            let name = names.borrow_mut().insert_full(Err(position)).0 as u32;
                            let moves = address.rewrite(&introduce).moves;
                            Some(Value::Address(
                                Address { root: Root::Atom(Atom::Outer(name), targets.clone()), moves }.into(),
                            ))
                        }
                        Value::Stored(_) | Value::Test(..) => None,
                        value => value.rewrite(&introduce),
                    },
                );
            let private = *private && value.is_some();
            (value, private)
        });
        let arguments = arguments.collect();
        let mut sync = entry_state(sync, effect.may_join);
        sync.rewrite(&|atom, targets: &Targets| {
            Some(Value::of(Atom::Outer(names.borrow().get_index_of(&Ok(atom))? as u32), targets))
        });
        let callers = point
            .into_iter()
            .flat_map(|point| [point].into_iter().chain(caller.callers.iter().copied()))
            .take(if effect.may_start { SPAWN_DEPTH - 1 } else { 0 });
        Some(Context {
            function,
            arguments,
            sync,

            callers: callers.collect(),
            blame: site.filter(|_| summary.synthetic),
        })
    }

    fn access(
        &mut self,
        context: usize,
        site: Site,
        access: &summary::Access,
        address: Address,
        sync: &Sync,
        progress: u32,
    ) {
        let targets = self.targets(&address);
        if !targets.any_shared() {
            return;
        }
        let locks = sync.locks.held.iter().map(|held| self.held_lock(held, access, &address)).collect();
        let own =
            access.by != Agent::UnknownBeyond && matches!(address.root, Root::Object(object) if object.per_thread);
        let summary::Access { size, kind, atomic, by, .. } = *access;
        let locks = self.locksets.insert_full(locks).0 as u32;
        let contexts =
            self.accesses.entry(Access { site, targets, size, kind, atomic, by, own, locks, progress }).or_default();
        if contexts.last() != Some(&context) {
            contexts.push(context);
        }
    }

    fn sure_locks(&mut self, sync: &Sync) -> Vec<Targets> {
        let sure = sync.locks.held.iter().filter(|held| !held.key.once && held.status != Status::Doubtful);
        sure.map(|held| self.targets(&held.key.address)).collect()
    }

    fn block(&mut self, sync: &Sync, wanted: Option<Targets>) {
        let held = self.sure_locks(sync);
        self.blockings.extend(held.into_iter().map(|held| Blocking { held, wanted: wanted.clone() }));
    }

    fn held_lock(&mut self, held: &Held<LockName, Atom>, access: &summary::Access, address: &Address) -> HeldLock {
        let (lock, mut identities) = (&held.key.address, Vec::new());
        let targets = self.targets(lock);
        if held.status != Status::Doubtful {
            identities.extend(targets.sole().map(|(object, offset)| Identity::Fixed(object, offset)));
            let related = lock
                .linear()
                .zip(address.linear())
                .filter(|(lock, place)| lock.root == place.root && access.by != Agent::UnknownBeyond);
            if let Some((at, place)) = related {
                let mut offsets = targets.iter().map(|target| target.position.offsets().exact());
                // The elements of an array of outside objects are all one object to us.
                let strays = |address: &Address| {
                    address.moves.iter().any(|step| matches!(step, Move::Advance { .. } | Move::Shift(..0)))
                };
                if let Some(Some(offset)) = offsets.next().filter(|first| offsets.all(|other| other == *first))
                    && !(targets.any_outside() && (strays(lock) || strays(address)))
                {
                    identities.push(Identity::Member(offset));
                }
                if let Some(size) =
                    access.size.filter(|_| access.by == Agent::Code && at.terms.is_some() && at.terms == place.terms)
                {
                    identities.push(Identity::Beside(at.offset.wrapping_sub(place.offset), size));
                }
            }
        }
        HeldLock { identities, targets, shared: held.shared, once: held.key.once }
    }

    fn finish(self) -> Walk {
        let count = self.threads.len();
        let mut runs = vec![FixedBitSet::with_capacity(count); self.contexts.len()];
        let mut pending = BTreeSet::new();
        for (thread, (_, entries)) in self.threads.values().enumerate() {
            entries.iter().for_each(|context| runs[*context].insert(thread));
            pending.extend(entries.iter().copied());
        }
        let mut next = 0;
        while let Some(&context) = pending.range(next..).next().or(pending.first()) {
            pending.remove(&context);
            next = context + 1;
            let threads = runs[context].clone();
            for &callee in &self.calls[context] {
                if !threads.is_subset(&runs[callee]) {
                    runs[callee].union_with(&threads);
                    pending.insert(callee);
                }
            }
        }
        let mut starts: IndexMap<(u32, usize), Starting<'_>> = IndexMap::default();
        for &(context, progress, group) in &self.starts {
            let new = || Starting { parents: FixedBitSet::new(), progress, children: &self.groups[group] };
            starts.entry((progress, group)).or_insert_with(new).parents.union_with(&runs[context]);
        }
        let exits = self
            .exits
            .iter()
            .flat_map(|&(context, progress)| runs[context].ones().map(move |thread| (thread, progress)));
        let threads = ThreadGraph::new(
            self.threads.into_values().map(|(thread, _)| thread).collect(),
            Vec::from_iter(self.progress),
            &Vec::from_iter(starts.into_values()),
            &exits.chain(self.returns).collect(),
            &self.spawned,
            self.cancels,
        );
        let accesses = self.accesses.into_iter().map(|(access, contexts)| {
            let mut threads = FixedBitSet::with_capacity(count);
            contexts.into_iter().for_each(|context| threads.union_with(&runs[context]));
            (access, threads)
        });
        Walk {
            accesses: accesses.collect(),
            locksets: Vec::from_iter(self.locksets),
            threads,
            blockings: Vec::from_iter(self.blockings),
            expected: self.expected,
        }
    }
}

/// What of a caller's state matters to its callee.
fn entry_state(sync: &Sync, may_join: bool) -> Sync {
    let mut sync = sync.clone();
    let Sync { locks, spawns } = &mut sync;
    locks.released.clear();
    locks.held.iter_mut().filter(|held| held.status != Status::Doubtful).for_each(|held| held.status = Status::Sure);
    (spawns.joined, spawns.overwritten, spawns.joined_any) = (Vec::new(), Vec::new(), false);
    spawns.running.iter_mut().filter(|_| !may_join).for_each(|running| running.handle = None);
    sync
}

fn functions(address: &Address) -> Vec<Symbol> {
    match &address.root {
        Root::Object(object) => Vec::from_iter(object.function()),
        Root::Atom(_, targets) | Root::Loose(targets) => {
            targets.iter().filter_map(|target| target.object.function()).collect()
        }
    }
}
