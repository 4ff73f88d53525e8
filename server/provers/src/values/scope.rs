//! Which functions are analysed, and which objects are tracked.
//!
//! Any choice of objects is sound, as long as every function that may write one is analysed. A small program is taken
//! whole. In a large one, the objects that the goals read are taken in turn while the code that writes them stays small.
//! Each function and each object gets its share of the answer through a query of its own.

use std::collections::VecDeque;

use racelens_domains::numeric::Interval;
use racelens_ir::*;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::{self, Slot};
use crate::{IndexMap, IndexSet};
use racelens_analysis::memory;
use racelens_analysis::memory::{Callees, Object, Origin, PointsToSet, UNBOUNDED};

/// In instructions.
const SMALL_PROGRAM: usize = 2500;
const MAX_ANALYSED: usize = 6000;
/// A function is analysed at each call if it is no larger than this, with all that it calls: in a small program, and in a
/// large one.
const MAX_INLINED: [usize; 2] = [1500, 80];
const MAX_CELLS: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Focus {
    /// The assertions and the checks.
    Findings,
    /// The open races of a small program.
    Races,
    /// One function, or all.
    Function(Option<Symbol>),
}

/// What a function does by itself.
#[derive(Debug, Default, PartialEq, Eq)]
struct Usage {
    size: usize,
    loads: Vec<(Object, Interval, u64)>,
    writes: Vec<Object>,
    locks: Vec<Object>,
    /// It may write whatever outside code can name, and may release any lock.
    writes_outside: bool,
    unlocks_anything: bool,
    callees: Vec<Symbol>,
    started: Vec<Symbol>,
    /// It starts a thread, or leaves its caller otherwise than by returning.
    starts: bool,
    escapes: bool,
    asserts: bool,
}

#[salsa::tracked]
fn usage<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Usage {
    let Some(body) = racelens_ir::body(db, program, function) else { return Usage::default() };
    let (facts, mut usage) = (memory::facts(db, program, function), Usage::default());
    let mut loads: IndexSet<(PointsToSet, Option<u64>)> = IndexSet::default();
    let [mut written, mut locked]: [IndexSet<PointsToSet>; 2] = Default::default();
    let [mut called, mut started]: [IndexSet<Symbol>; 2] = Default::default();
    for instr in body.instrs() {
        match &instr.op {
            // None of these changes a value, or reads one that is tracked.
            Op::Fill(_, Extent::Object, _) | Op::Expire(_) | Op::Read(..) => {}
            Op::Load { .. }
            | Op::Store { .. }
            | Op::Update { .. }
            | Op::CompareSwap { .. }
            | Op::Fill(..)
            | Op::Copy { .. } => {
                for access in instr.op.accesses() {
                    if access.writes {
                        written.insert(facts.of_place(access.place));
                    } else if access.extent == Extent::Typed {
                        loads.insert((facts.of_place(access.place), access.size()));
                    }
                }
            }
            Op::Allocate { dst, .. } => _ = written.insert(facts.targets(*dst)),
            Op::Lock { lock, .. }
            | Op::Unlock(lock)
            | Op::Wait { lock, .. }
            | Op::OnceBegin { control: lock, .. }
            | Op::OnceEnd(lock) => {
                usage.unlocks_anything |= facts.pointees(*lock).is_empty() || facts.pointees(*lock).any_outside();
                locked.insert(facts.pointees(*lock));
            }
            Op::Spawn { handle, function, .. } => {
                written.insert(facts.pointees(*handle));
                let callees = facts.callees(*function).functions.into_iter();
                started.extend(callees.map(|function| program::thread_entry(db, program, function)));
                usage.starts = true;
            }
            Op::Register { function, .. } => {
                started.extend(facts.callees(*function).functions);
                usage.starts = true;
            }
            Op::Call { callee, arguments, .. } => {
                let callees = if let Callee::Value(callee) = callee {
                    facts.pointees(*callee).callees()
                } else {
                    Callees::default()
                };
                if *callee == Callee::Opaque || callees.may_be_unknown(db, program) {
                    usage.writes_outside |= *callee != Callee::Opaque || !arguments.is_empty();
                    written.extend(arguments.iter().map(|argument| facts.pointees(argument.value)));
                }
                called.extend(callees.functions);
            }
            Op::Assign(..) | Op::Fence(_) | Op::Membar(..) | Op::Free(_) => {}
            Op::Sync { .. } | Op::Join { .. } | Op::SetJump { .. } => {}
        }
    }
    let objects = |sets: &IndexSet<PointsToSet>| {
        Vec::from_iter(sets.iter().flat_map(|set| set.iter().map(|target| target.object)).collect::<IndexSet<_>>())
    };
    let extents = loads
        .iter()
        .filter(|(targets, _)| !targets.has_lost_offsets())
        .flat_map(|(targets, size)| targets.iter().map(|target| (target.object, target.position.extent(*size))));
    Usage {
        size: body.size(),
        loads: Vec::from_iter(
            extents
                .map(|(object, (offsets, size))| (object, cells::hull(offsets), size.min(UNBOUNDED)))
                .collect::<IndexSet<_>>(),
        ),
        writes_outside: usage.writes_outside || written.iter().any(PointsToSet::any_outside),
        writes: objects(&written),
        locks: objects(&locked),
        callees: Vec::from_iter(called),
        started: Vec::from_iter(started),
        escapes: body.blocks.iter().any(|block| matches!(block.jump, Jump::ExitThread(_) | Jump::LongJump)),
        asserts: !body.synthetic && body.blocks.iter().any(|block| block.jump == Jump::Fail),
        ..usage
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Tracking {
    pub slots: Vec<Slot>,
    /// A thread can reach only one instance of it at a time.
    pub is_single: bool,
    /// Nothing writes it, so it is in no state.
    pub is_constant: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Treatment {
    /// Nothing that it does matters, but for its result.
    #[default]
    Skip,
    Inline,
    /// As `Inline` in a fine analysis, and as `Defer` in a rough one.
    Either,
    /// It is a root of its own.
    Defer,
}

/// What a call of a function may do, with all that it calls.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Role {
    pub treatment: Treatment,
    /// Those that are tracked, in order.
    pub writes: Vec<Object>,
    pub locks: Vec<Object>,
    pub unlocks_anything: bool,
    pub starts: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Scope {
    pub goals: IndexSet<Symbol>,
    pub is_small: bool,
    /// The threads can be analysed together. Otherwise each goal is analysed alone.
    pub is_whole: bool,
    pub tracked: IndexMap<Object, Tracking>,
    pub roles: FxHashMap<Symbol, Role>,
    /// For each function, the tracked objects that it may use, and those that the threads which it starts may use too.
    pub footprints: FxHashMap<Symbol, [Vec<Object>; 2]>,
}

struct Graph<'db> {
    usages: IndexMap<Symbol, &'db Usage>,
    /// The functions that call each one, and those that start it.
    callers: FxHashMap<Symbol, Vec<Symbol>>,
    starters: FxHashMap<Symbol, Vec<Symbol>>,
}

impl Graph<'_> {
    /// Adds some functions and all that lead to them, and gives those that are new.
    fn climb(
        &self,
        from: impl IntoIterator<Item = Symbol>,
        through_starts: bool,
        seen: &mut FxHashSet<Symbol>,
    ) -> Vec<Symbol> {
        let (mut pending, mut new) = (Vec::from_iter(from), Vec::new());
        while let Some(function) = pending.pop() {
            if seen.insert(function) {
                new.push(function);
                pending.extend(
                    self.callers
                        .get(&function)
                        .into_iter()
                        .chain(self.starters.get(&function).filter(|_| through_starts))
                        .flatten(),
                );
            }
        }
        new
    }

    fn above(&self, test: impl Fn(&Usage) -> bool, through_starts: bool) -> Vec<Symbol> {
        self.climb(
            self.usages.iter().filter(|(_, usage)| test(usage)).map(|(function, _)| *function),
            through_starts,
            &mut FxHashSet::default(),
        )
    }

    fn size(&self, functions: impl IntoIterator<Item = Symbol>) -> usize {
        functions.into_iter().filter_map(|function| self.usages.get(&function)).map(|usage| usage.size).sum()
    }

    /// The size of each function with a copy of its callee at each call. One that leads to a recursion has that apart.
    fn expanded_sizes(&self, db: &dyn Db, program: Program<'_>, most: usize) -> FxHashMap<Symbol, usize> {
        let is_recursive = |function: Symbol| memory::component(db, program, function).is_some();
        let mut waiting: FxHashMap<Symbol, usize> = (self.usages.iter())
            .map(|(function, usage)| {
                (
                    *function,
                    usage
                        .callees
                        .iter()
                        .filter(|callee| self.usages.contains_key(*callee) && !is_recursive(**callee))
                        .count(),
                )
            })
            .collect();
        let mut ready: Vec<Symbol> = self.usages.keys().copied().filter(|function| waiting[function] == 0).collect();
        let mut sizes = FxHashMap::default();
        while let Some(function) = ready.pop() {
            let (usage, body) = (self.usages[&function], racelens_ir::body(db, program, function));
            if is_recursive(function) {
                continue;
            }
            let instrs = body.into_iter().filter(|_| usage.size <= most).flat_map(Body::instrs);
            let direct = instrs.filter_map(|instr| instr.op.direct_callee());
            let inlined = |callee: Symbol| sizes.get(&callee).copied().filter(|size| *size <= most).unwrap_or(0);
            let size =
                usage.size + direct.map(inlined).sum::<usize>().max(usage.callees.iter().copied().map(inlined).sum());
            sizes.insert(function, size);
            for caller in self.callers.get(&function).into_iter().flatten() {
                waiting.entry(*caller).and_modify(|count| *count -= 1);
                ready.extend((waiting[caller] == 0).then_some(*caller));
            }
        }
        sizes
    }
}

#[salsa::tracked]
pub(super) fn scope<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Scope {
    let bodies = memory::solution(db, program)
        .reachable
        .iter()
        .filter_map(|function| Some((*function, racelens_ir::body(db, program, *function)?)));
    // The initialiser of a variable is no function.
    let bodies: Vec<_> =
        bodies.filter(|(function, _)| !racelens_ir::program::is_variable(db, program, *function)).collect();
    let is_small = bodies.iter().map(|(_, body)| body.size()).sum::<usize>() <= SMALL_PROGRAM;
    let is_goal = |(function, body): &&(Symbol, &Body)| match focus {
        Focus::Findings => {
            !body.synthetic
                && (program.options(db).checks_any() || body.blocks.iter().any(|block| block.jump == Jump::Fail))
        }
        Focus::Races => is_small,
        Focus::Function(only) => only.is_none_or(|only| only == *function),
    };
    let mut scope = Scope {
        goals: bodies.iter().filter(is_goal).map(|(function, _)| *function).collect(),
        is_small,
        ..Scope::default()
    };
    if is_small && !scope.goals.is_empty() {
        scope.goals.extend(bodies.iter().map(|(function, _)| *function));
    }
    if scope.goals.is_empty() {
        return scope;
    }
    let usages = bodies.iter().map(|(function, _)| (*function, usage(db, program, *function))).collect();
    let mut graph = Graph { usages, callers: FxHashMap::default(), starters: FxHashMap::default() };
    for (function, usage) in &graph.usages {
        usage.callees.iter().for_each(|callee| graph.callers.entry(*callee).or_default().push(*function));
        usage.started.iter().for_each(|callee| graph.starters.entry(*callee).or_default().push(*function));
    }
    let mut relevant = FxHashSet::default();
    graph.climb(
        scope.goals.iter().copied().chain(graph.above(|usage| usage.starts || usage.escapes, true)),
        true,
        &mut relevant,
    );
    scope.is_whole = graph.size(relevant.iter().copied()) <= MAX_ANALYSED;
    choose_objects(db, program, &graph, &mut scope, &mut relevant);
    assign_roles(db, program, &graph, &mut scope, &relevant);
    scope
}

fn choose_objects(
    db: &dyn Db,
    program: Program<'_>,
    graph: &Graph<'_>,
    scope: &mut Scope,
    relevant: &mut FxHashSet<Symbol>,
) {
    let (mut writers, mut loads) =
        (FxHashMap::<Object, Vec<Symbol>>::default(), FxHashMap::<Object, Vec<(Interval, u64)>>::default());
    for (function, usage) in &graph.usages {
        usage.writes.iter().for_each(|object| writers.entry(*object).or_default().push(*function));
        usage.loads.iter().for_each(|&(object, offsets, size)| loads.entry(object).or_default().push((offsets, size)));
    }
    let outsiders: Vec<Symbol> =
        graph.usages.iter().filter(|(_, usage)| usage.writes_outside).map(|(function, _)| *function).collect();
    // Code that we can't see runs at any time in a library, or in a thread of its own.
    let is_open = program::entries(db, program).main.is_none()
        || graph.usages.values().any(|usage| {
            usage.starts
                && (usage.started.is_empty()
                    || usage.started.iter().any(|function| !graph.usages.contains_key(function)))
        });
    let (mut pending, mut seen) = (VecDeque::from_iter(scope.goals.iter().copied()), FxHashSet::default());
    let (mut cells, mut size, mut queued) =
        (0, graph.size(relevant.iter().copied()), FxHashSet::from_iter(scope.goals.iter().copied()));
    while let Some(usage) = pending.pop_front().map(|function| graph.usages[&function]) {
        pending.extend(usage.callees.iter().filter(|callee| {
            graph.usages.get(*callee).is_some_and(|usage| usage.size <= MAX_INLINED[1]) && queued.insert(**callee)
        }));
        for object in usage.loads.iter().map(|load| load.0).filter(|object| seen.insert(*object)) {
            let is_fixed = object.is_constant();
            let is_single = match object.origin {
                Origin::Global(symbol)
                    if matches!(symbol.linkage(), Linkage::Library { .. })
                        || !variable(db, program, symbol).defined =>
                {
                    continue;
                }
                Origin::Local { function, .. } if memory::component(db, program, function).is_some() => continue,
                _ if is_open && object.nameable && !is_fixed => continue,
                Origin::Heap(_) => object.unique,
                _ if object.unique || !object.shared => true,
                _ => continue,
            };
            let slots = cells::layout(object, |slot| {
                loads[&object].iter().any(|load| cells::overlap(*load, (slot.offsets, slot.size())))
            });
            let own_writers =
                writers.get(&object).into_iter().flatten().chain(outsiders.iter().filter(|_| object.nameable)).copied();
            let is_constant =
                matches!(object.origin, Origin::Global(_)) && (is_fixed || own_writers.clone().next().is_none());
            if !is_constant && !slots.is_empty() {
                let is_private = !object.shared && matches!(object.origin, Origin::Local { .. });
                let new = if scope.is_whole { graph.climb(own_writers.clone(), true, relevant) } else { Vec::new() };
                let more = graph.size(new.iter().copied());
                if !(scope.is_whole || is_private)
                    || (scope.is_whole && size + more > MAX_ANALYSED)
                    || cells + slots.len() > MAX_CELLS
                {
                    new.iter().for_each(|function| _ = relevant.remove(function));
                    continue;
                }
                (cells, size) = (cells + slots.len(), size + more);
                pending.extend(own_writers.filter(|writer| scope.is_whole && queued.insert(*writer)));
            }
            scope.tracked.extend((!slots.is_empty()).then_some((object, Tracking { slots, is_single, is_constant })));
        }
    }
}

fn assign_roles(db: &dyn Db, program: Program<'_>, graph: &Graph<'_>, scope: &mut Scope, relevant: &FxHashSet<Symbol>) {
    let most = MAX_INLINED[usize::from(!scope.is_small)];
    let sizes = graph.expanded_sizes(db, program, most);
    for function in graph.usages.keys() {
        let is_synthetic = racelens_ir::body(db, program, *function).is_some_and(|body| body.synthetic);
        let treatment = match sizes.get(function) {
            Some(size) if *size <= MAX_INLINED[1] || is_synthetic => Treatment::Inline,
            Some(size) if *size <= most => Treatment::Either,
            _ if relevant.contains(function) => Treatment::Defer,
            _ => Treatment::Skip,
        };
        scope.roles.insert(*function, Role { treatment, ..Role::default() });
    }
    let mut mark = |functions: Vec<Symbol>, change: &dyn Fn(&mut Role)| {
        functions.into_iter().for_each(|function| change(scope.roles.entry(function).or_default()))
    };
    mark(graph.above(|usage| usage.starts, false), &|role| role.starts = true);
    mark(graph.above(|usage| usage.unlocks_anything, false), &|role| role.unlocks_anything = true);
    let locks: std::collections::BTreeSet<Object> = graph
        .usages
        .values()
        .flat_map(|usage| &usage.locks)
        .copied()
        .filter(|lock| lock.unique && scope.is_whole)
        .collect();
    for lock in locks {
        mark(graph.above(|usage| usage.locks.contains(&lock), false), &|role| role.locks.push(lock));
    }
    let mut changing: Vec<Object> =
        scope.tracked.iter().filter(|(_, tracking)| !tracking.is_constant).map(|(object, _)| *object).collect();
    changing.sort();
    let mut users: FxHashMap<Object, [Vec<Symbol>; 2]> =
        changing.iter().map(|object| (*object, Default::default())).collect();
    for (function, usage) in &graph.usages {
        let written =
            usage.writes.iter().chain(changing.iter().filter(|object| usage.writes_outside && object.nameable));
        for (kind, object) in written.map(|object| (0, object)).chain(usage.loads.iter().map(|load| (1, &load.0))) {
            users.get_mut(object).into_iter().for_each(|lists| lists[kind].push(*function));
        }
    }
    for object in changing {
        let [writers, readers] = &users[&object];
        mark(graph.climb(writers.iter().copied(), false, &mut FxHashSet::default()), &|role| role.writes.push(object));
        for through_starts in [false, true] {
            for function in
                graph.climb(writers.iter().chain(readers).copied(), through_starts, &mut FxHashSet::default())
            {
                scope.footprints.entry(function).or_default()[usize::from(through_starts)].push(object);
            }
        }
    }
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn tracking<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus, object: Object) -> Option<Tracking> {
    scope(db, program, focus).tracked.get(&object).cloned()
}

#[salsa::tracked]
pub(super) fn role<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus, function: Symbol) -> Role {
    scope(db, program, focus).roles.get(&function).cloned().unwrap_or_default()
}

/// The tracked objects that outside code can name.
#[salsa::tracked]
pub(super) fn exposed<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Vec<Object> {
    let tracked = scope(db, program, focus).tracked.iter();
    tracked.filter(|(object, tracking)| object.nameable && !tracking.is_constant).map(|(object, _)| *object).collect()
}

/// What unknown code may call at any time, and whether a thread may be cancelled.
#[salsa::tracked]
pub(super) fn surroundings<'db>(db: &'db dyn Db, program: Program<'db>) -> (Vec<Symbol>, bool) {
    let solution = memory::solution(db, program);
    let mut instrs = solution
        .reachable
        .iter()
        .filter_map(|function| racelens_ir::body(db, program, *function))
        .flat_map(Body::instrs);
    let cancels = instrs.any(|instr| matches!(instr.op, Op::Sync { op: SyncOp::Cancel, .. }));
    let graph = &racelens_analysis::locksets::contexts::activity(db, program).threads;
    let is_unseen = |(index, thread): &(usize, &racelens_analysis::locksets::threads::Thread)| {
        thread.start == racelens_analysis::locksets::threads::Start::Callback
            || graph.role(*index) == Some(racelens_ir::Role::Table)
    };
    (graph.threads.iter().enumerate().filter(is_unseen).map(|(_, thread)| thread.function).collect(), cancels)
}

/// Whether a function may be run by a thread that the program has not started in it.
#[salsa::tracked(returns(copy))]
pub(super) fn is_callback<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    let threads = &racelens_analysis::locksets::contexts::activity(db, program).threads.threads;
    threads.iter().any(|thread| thread.function == function && !thread.start.is_own())
}
