//! Puts the summaries into their calling contexts, from the start of each thread down, and collects the accesses.
//!
//! A context is a function with the locks held, the threads started, and the arguments in its footprint. It says nothing
//! of which thread runs it, so threads share the work. A function that has too many contexts gets coarser ones.

use std::cell::RefCell;
use std::collections::VecDeque;

use fixedbitset::FixedBitSet;
use racelens_domains::lockset::{Held, Status};
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashMap;

use crate::objects::{Move, Object, Point, Targets};
use crate::summary::spawns::{SPAWN_DEPTH, extended};
use crate::summary::state::Sync;
use crate::summary::value::{Address, Atom, LockName, Root, Value};
use crate::summary::{self, AccessKind, Action, Agent, Privacy, Scene, parameter_bit};
use crate::threads::{Progress, Start, Thread, ThreadGraph};
use crate::{IndexMap, IndexSet, Site, pointers};

/// The numbers of contexts at which a function loses its arguments, then its callers' locks, then their threads.
const LIMITS: [usize; 3] = [24, 64, 256];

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

/// Every access to shared memory in a program.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Walk {
    /// With the threads that make it.
    pub accesses: Vec<(Access, FixedBitSet)>,
    pub locksets: Vec<Vec<HeldLock>>,
    pub threads: ThreadGraph,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Context {
    function: Symbol,
    arguments: Vec<(Option<Value>, bool)>,
    sync: Sync,
    /// Every thread of the program may be running.
    anything_runs: bool,
    /// The innermost calls that lead here, if the function may start a thread.
    callers: Vec<Point>,
    /// Where to place the accesses of a function that has no source.
    blame: Option<Site>,
}

impl Context {
    fn entry(function: Symbol, argument: Option<Value>) -> Self {
        Self {
            function,
            arguments: vec![(argument, false)],
            sync: Sync::default(),
            anything_runs: false,
            callers: Vec::new(),
            blame: None,
        }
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

struct Walker<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    contexts: IndexSet<Context>,
    pending: VecDeque<usize>,
    counts: FxHashMap<Symbol, usize>,
    calls: Vec<Vec<usize>>,
    accesses: IndexMap<Access, Vec<usize>>,
    locksets: IndexSet<Vec<HeldLock>>,
    progress: IndexSet<Progress>,
    /// With the contexts in which each begins.
    threads: IndexMap<(Option<summary::spawns::SpawnId>, Symbol), (Thread, IndexSet<usize>)>,
    /// The context, the progress there, and the thread that it starts.
    starts: IndexSet<(usize, u32, usize)>,
    exits: IndexSet<(usize, u32)>,
    returns: IndexSet<(usize, u32)>,
    cancels: bool,
    moved: FxHashMap<(Targets, Vec<Move<Option<i64>>>), Targets>,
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
        accesses: IndexMap::default(),
        locksets: IndexSet::default(),
        progress: IndexSet::default(),
        threads: IndexMap::default(),
        starts: IndexSet::default(),
        exits: IndexSet::default(),
        returns: IndexSet::default(),
        cancels: false,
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
        let count = self.counts.entry(context.function).or_default();
        for (level, limit) in LIMITS.into_iter().enumerate() {
            if *count < limit || self.contexts.contains(&context) {
                break;
            }
            let Sync { locks, spawns } = &mut context.sync;
            match level {
                0 => {
                    context.arguments.clear();
                    context.sync.rewrite(&|_, _: &Targets| None);
                }
                1 if locks.held.is_empty() => {}
                1 => {
                    let key = LockName { address: Root::Loose(Targets::default()).into(), once: false };
                    locks.held = vec![Held { key, shared: false, status: Status::Doubtful }];
                }
                _ => (*spawns, context.anything_runs) = (Default::default(), true),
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
        let id = if let Start::Spawned(id) = thread.start { Some(id) } else { None };
        let entry = self.threads.entry((id, thread.function));
        let index = entry.index();
        entry.or_insert((thread, IndexSet::default())).1.insert(context);
        for exit in &summary.effect.exits.states {
            let progress = self.progress.insert_full(Progress::new(&exit.sync.spawns, false)).0;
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
        let meaning = |atom, targets: &Targets| context.meaning(atom, targets);
        let site = |span: Span| {
            if summary.synthetic { context.blame } else { Some(Site { function: context.function, span }) }
        };
        let import = |value: &Option<Value>| context.sync.spawns.import(value.as_ref()?, &meaning, &context.callers);
        for (scene, actions) in summary.events.iter().filter(|(scene, _)| context.allows(scene)) {
            let mut sync = context.sync.clone();
            sync.then(&scene.sync, &meaning, &context.callers);
            let progress = self.progress.insert_full(Progress::new(&sync.spawns, context.anything_runs)).0 as u32;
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
                        for function in functions(&callee.rewrite(&meaning)) {
                            if *direct || pointers::accepts(self.db, self.program, function, arguments.len()) {
                                let callee = self.callee(&context, function, &arguments, &sync, *point, site(*span));
                                let callee = callee.map(|callee| self.enter(callee));
                                self.calls[index].extend(callee);
                            }
                        }
                    }
                    Action::Start { id, function, argument } => {
                        // The new thread does not share this one's names, nor its own copies of variables.
                        let argument = import(argument).and_then(|value| match value.as_address() {
                            Some(address) if value.constant().is_none() => {
                                Some(Value::of(Atom::Outer(0), &self.targets(&address)))
                            }
                            _ => value.constant().map(|_| value),
                        });
                        for function in functions(&function.rewrite(&meaning)) {
                            let thread = Thread {
                                function,
                                start: Start::Spawned(extended(*id, &context.callers)),
                                site: site(*span),
                            };
                            let thread = self.begin(thread, argument.clone());
                            self.starts.extend(thread.map(|thread| (index, progress, thread)));
                        }
                    }
                    &Action::Register { function, unknown } => {
                        let start = if unknown {
                            Start::Callback
                        } else if summary.synthetic && site(*span).is_none() {
                            Start::Exported
                        } else {
                            Start::Handler
                        };
                        let thread = self.begin(Thread { function, start, site: site(*span) }, None);
                        self.starts.extend(thread.map(|thread| (index, progress, thread)));
                    }
                    Action::ExitThread => _ = self.exits.insert((index, progress)),
                    Action::Cancel => self.cancels = true,
                }
            }
        }
    }

    /// The context of a call, with its atoms renamed in order so that equal contexts look equal.
    fn callee(
        &self,
        caller: &Context,
        function: Symbol,
        arguments: &[(Option<Value>, bool)],
        sync: &Sync,
        point: Point,
        site: Option<Site>,
    ) -> Option<Context> {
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
        let mut sync = sync.clone();
        let Sync { locks, spawns } = &mut sync;
        locks.released.clear();
        locks
            .held
            .iter_mut()
            .filter(|held| held.status != Status::Doubtful)
            .for_each(|held| held.status = Status::Sure);
        (spawns.joined, spawns.overwritten, spawns.joined_any) = (Vec::new(), Vec::new(), false);
        spawns.running.iter_mut().filter(|_| !effect.may_join).for_each(|running| running.handle = None);
        sync.rewrite(&|atom, targets: &Targets| {
            Some(Value::of(Atom::Outer(names.borrow().get_index_of(&Ok(atom))? as u32), targets))
        });
        let callers = [point].into_iter().chain(caller.callers.iter().copied()).take(if effect.may_start.is_empty() {
            0
        } else {
            SPAWN_DEPTH - 1
        });
        Some(Context {
            function,
            arguments,
            sync,
            anything_runs: caller.anything_runs,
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
        for (thread, (_, entries)) in self.threads.values().enumerate() {
            let mut pending = Vec::from_iter(entries.iter().copied());
            while let Some(context) = pending.pop() {
                if !runs[context].put(thread) {
                    pending.extend(&self.calls[context]);
                }
            }
        }
        let starts = self
            .starts
            .iter()
            .flat_map(|&(context, progress, child)| runs[context].ones().map(move |parent| (parent, progress, child)));
        let exits = self
            .exits
            .iter()
            .flat_map(|&(context, progress)| runs[context].ones().map(move |thread| (thread, progress)));
        let threads = ThreadGraph::new(
            self.threads.into_values().map(|(thread, _)| thread).collect(),
            Vec::from_iter(self.progress),
            &starts.collect(),
            &exits.chain(self.returns).collect(),
            self.cancels,
        );
        let accesses = self.accesses.into_iter().map(|(access, contexts)| {
            let mut threads = FixedBitSet::with_capacity(count);
            contexts.into_iter().for_each(|context| threads.union_with(&runs[context]));
            (access, threads)
        });
        Walk { accesses: accesses.collect(), locksets: Vec::from_iter(self.locksets), threads }
    }
}

fn functions(address: &Address) -> Vec<Symbol> {
    match &address.root {
        Root::Object(object) => Vec::from_iter(object.function()),
        Root::Atom(_, targets) | Root::Loose(targets) => {
            targets.iter().filter_map(|target| target.object.function()).collect()
        }
    }
}
