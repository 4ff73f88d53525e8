//! Which functions are analysed, and which objects are tracked.
//!
//! Any choice of objects is sound, as long as every function that may write one is analysed. A small program is taken
//! whole. In a large one, the objects that the goals read are taken in turn while the code that writes them stays small.
//! Each function and each object gets its share of the answer through a query of its own.

mod call_graph;
mod usage;

use std::collections::VecDeque;

use call_graph::{CallGraph, Follow};
use racelens_domains::numeric::Interval;
use racelens_ir::*;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};
use usage::Load;

use super::cells::{self, Slot};
use super::monitors::Monitor;
use crate::{IndexMap, IndexSet};
use racelens_analysis::memory;
use racelens_analysis::memory::{Object, Origin};

/// In instructions.
pub(crate) const MAX_SMALL_PROGRAM: usize = 2500;
const MAX_ANALYSED: usize = 6000;
/// A function is analysed at each call if it is no larger than this, with all that it calls.
const MAX_INLINED: usize = 80;
/// In a small program, the fine analysis does so up to this size.
const MAX_INLINED_IF_SMALL: usize = 1500;
const MAX_CELLS: usize = 160;

/// What a run of the value analysis is for, which decides what it analyses and tracks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Focus {
    /// The assertions and the checks.
    Findings,
    /// The open races of a small program.
    Races,
    /// One function, or all.
    Function(Option<Symbol>),
    /// The numbers that one lock guards. It has no scope, and finds its own functions.
    Monitor(Monitor),
}

/// How the values in an object are tracked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Tracking {
    pub slots: Vec<Slot>,
    /// A thread can reach only one instance of it at a time.
    pub is_single: bool,
    /// Nothing writes it, so it is in no state.
    pub is_constant: bool,
}

/// How the calls of a function are analysed.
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
pub(super) struct CallSummary {
    pub treatment: Treatment,
    /// Those that are tracked, in order.
    pub writes: Vec<Object>,
    pub locks: Vec<Object>,
    pub unlocks_anything: bool,
    pub starts: bool,
}

/// The tracked objects that a function may use.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Footprint {
    /// Those that it and its callees may use.
    pub own: Vec<Object>,
    /// Those, and the ones that the threads which it starts may use.
    pub with_children: Vec<Object>,
}

/// The functions that are analysed and the objects that are tracked, under one focus.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Scope {
    pub goals: IndexSet<Symbol>,
    pub is_small: bool,
    /// The threads can be analysed together. Otherwise each goal is analysed alone.
    pub is_whole: bool,
    pub tracked: IndexMap<Object, Tracking>,
    pub summaries: FxHashMap<Symbol, CallSummary>,
    pub footprints: FxHashMap<Symbol, Footprint>,
}

/// Those that may run.
fn functions<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<(Symbol, &'db Body)> {
    let bodies = memory::solution(db, program)
        .reachable
        .iter()
        .filter_map(|function| Some((*function, racelens_ir::body(db, program, *function)?)));
    // The initialiser of a variable is no function.
    bodies.filter(|(function, _)| !racelens_ir::program::is_variable(db, program, *function)).collect()
}

/// Whether the value analysis takes on all of a program.
pub fn is_small(db: &dyn Db, program: Program<'_>) -> bool {
    functions(db, program).iter().map(|(_, body)| body.size()).sum::<usize>() <= MAX_SMALL_PROGRAM
}

#[salsa::tracked]
pub(super) fn scope<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Scope {
    let bodies = functions(db, program);
    let is_small = is_small(db, program);
    let is_goal = |(function, body): &&(Symbol, &Body)| match focus {
        Focus::Findings => {
            !body.synthetic
                && (program.options(db).checks_any() || body.blocks.iter().any(|block| block.jump == Jump::Fail))
        }
        Focus::Races => is_small,
        Focus::Monitor(_) => false,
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
    let usages = bodies.iter().map(|(function, _)| (*function, usage::usage(db, program, *function))).collect();
    let mut graph = CallGraph { usages, callers: FxHashMap::default(), starters: FxHashMap::default() };
    for (function, usage) in &graph.usages {
        for callee in &usage.callees {
            graph.callers.entry(*callee).or_default().push(*function);
        }
        for callee in &usage.started {
            graph.starters.entry(*callee).or_default().push(*function);
        }
    }
    let mut relevant = FxHashSet::default();
    graph.climb(
        scope.goals.iter().copied().chain(graph.above(|usage| usage.starts || usage.escapes, Follow::CallsAndStarts)),
        Follow::CallsAndStarts,
        &mut relevant,
    );
    scope.is_whole = graph.size(relevant.iter().copied()) <= MAX_ANALYSED;
    choose_objects(db, program, &graph, &mut scope, &mut relevant);
    summarise_calls(db, program, &graph, &mut scope, &relevant);
    scope
}

fn choose_objects(
    db: &dyn Db,
    program: Program<'_>,
    graph: &CallGraph<'_>,
    scope: &mut Scope,
    relevant: &mut FxHashSet<Symbol>,
) {
    let mut writers = FxHashMap::<Object, Vec<Symbol>>::default();
    for (function, usage) in &graph.usages {
        for object in &usage.writes {
            writers.entry(*object).or_default().push(*function);
        }
    }
    let mut loads = FxHashMap::<Object, FxHashSet<(Interval, u64)>>::default();
    let distinct = FxHashSet::from_iter(graph.usages.values().flat_map(|usage| &usage.loads));
    for (object, extent) in distinct.into_iter().flat_map(Load::extents) {
        loads.entry(object).or_default().insert(extent);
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
    let mut pending = VecDeque::from_iter(scope.goals.iter().copied());
    let mut seen = FxHashSet::default();
    let mut cells = 0;
    let mut size = graph.size(relevant.iter().copied());
    let mut queued = FxHashSet::from_iter(scope.goals.iter().copied());
    while let Some(usage) = pending.pop_front().map(|function| graph.usages[&function]) {
        for callee in &usage.callees {
            if graph.usages.get(callee).is_some_and(|usage| usage.size <= MAX_INLINED) && queued.insert(*callee) {
                pending.push_back(*callee);
            }
        }
        for object in usage.loads.iter().flat_map(Load::objects) {
            if !seen.insert(object) {
                continue;
            }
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
                // A write to such memory may go by another object.
                _ if object.is_summary() || object.is_reused => continue,
                Origin::Heap(_) => object.unique,
                _ if object.unique || !object.shared => true,
                _ => continue,
            };
            let slots = cells::layout(object, |slot| {
                loads[&object].iter().any(|load| cells::overlap(*load, (slot.offsets, slot.size())))
            });
            let outsiders = if object.nameable { &outsiders[..] } else { &[] };
            let own_writers = writers.get(&object).into_iter().flatten().chain(outsiders).copied();
            let is_constant =
                matches!(object.origin, Origin::Global(_)) && (is_fixed || own_writers.clone().next().is_none());
            if !is_constant && !slots.is_empty() {
                let is_private = !object.shared && matches!(object.origin, Origin::Local { .. });
                let new = if scope.is_whole {
                    graph.climb(own_writers.clone(), Follow::CallsAndStarts, relevant)
                } else {
                    Vec::new()
                };
                let more = graph.size(new.iter().copied());
                if !(scope.is_whole || is_private)
                    || (scope.is_whole && size + more > MAX_ANALYSED)
                    || cells + slots.len() > MAX_CELLS
                {
                    for function in &new {
                        relevant.remove(function);
                    }
                    continue;
                }
                cells += slots.len();
                size += more;
                for writer in own_writers {
                    if scope.is_whole && queued.insert(writer) {
                        pending.push_back(writer);
                    }
                }
            }
            if !slots.is_empty() {
                scope.tracked.insert(object, Tracking { slots, is_single, is_constant });
            }
        }
    }
}

/// The functions that themselves access an object.
#[derive(Default)]
struct Users {
    writers: Vec<Symbol>,
    readers: Vec<Symbol>,
}

fn summarise_calls(
    db: &dyn Db,
    program: Program<'_>,
    graph: &CallGraph<'_>,
    scope: &mut Scope,
    relevant: &FxHashSet<Symbol>,
) {
    let most = if scope.is_small { MAX_INLINED_IF_SMALL } else { MAX_INLINED };
    let sizes = graph.expanded_sizes(db, program, most);
    for function in graph.usages.keys() {
        let is_synthetic = racelens_ir::body(db, program, *function).is_some_and(|body| body.synthetic);
        let treatment = match sizes.get(function) {
            Some(size) if *size <= MAX_INLINED || is_synthetic => Treatment::Inline,
            Some(size) if *size <= most => Treatment::Either,
            _ if relevant.contains(function) => Treatment::Defer,
            _ => Treatment::Skip,
        };
        scope.summaries.insert(*function, CallSummary { treatment, ..CallSummary::default() });
    }
    let mut mark = |functions: Vec<Symbol>, change: &dyn Fn(&mut CallSummary)| {
        for function in functions {
            change(scope.summaries.entry(function).or_default());
        }
    };
    mark(graph.above(|usage| usage.starts, Follow::Calls), &|summary| summary.starts = true);
    mark(graph.above(|usage| usage.unlocks_anything, Follow::Calls), &|summary| summary.unlocks_anything = true);
    let locks: std::collections::BTreeSet<Object> = graph
        .usages
        .values()
        .flat_map(|usage| &usage.locks)
        .copied()
        .filter(|lock| lock.unique && scope.is_whole)
        .collect();
    for lock in locks {
        mark(graph.above(|usage| usage.locks.contains(&lock), Follow::Calls), &|summary| summary.locks.push(lock));
    }
    let mut changing: Vec<Object> =
        scope.tracked.iter().filter(|(_, tracking)| !tracking.is_constant).map(|(object, _)| *object).collect();
    changing.sort();
    let mut users: FxHashMap<Object, Users> = changing.iter().map(|object| (*object, Default::default())).collect();
    for (function, usage) in &graph.usages {
        let written =
            usage.writes.iter().chain(changing.iter().filter(|object| usage.writes_outside && object.nameable));
        for object in written {
            if let Some(users) = users.get_mut(object) {
                users.writers.push(*function);
            }
        }
        for object in usage.loads.iter().flat_map(Load::objects) {
            if let Some(users) = users.get_mut(&object) {
                users.readers.push(*function);
            }
        }
    }
    for object in changing {
        let Users { writers, readers } = &users[&object];
        mark(graph.climb(writers.iter().copied(), Follow::Calls, &mut FxHashSet::default()), &|summary| {
            summary.writes.push(object)
        });
        let all = || writers.iter().chain(readers).copied();
        for function in graph.climb(all(), Follow::Calls, &mut FxHashSet::default()) {
            scope.footprints.entry(function).or_default().own.push(object);
        }
        for function in graph.climb(all(), Follow::CallsAndStarts, &mut FxHashSet::default()) {
            scope.footprints.entry(function).or_default().with_children.push(object);
        }
    }
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn tracking<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus, object: Object) -> Option<Tracking> {
    let Focus::Monitor(_) = focus else { return scope(db, program, focus).tracked.get(&object).cloned() };
    // The analysis of a monitor follows only the constants among these, and its own fields.
    let is_known = match object.origin {
        Origin::Global(symbol) => !object.is_hidden() && variable(db, program, symbol).defined,
        ref origin => matches!(origin, Origin::Instance(_)),
    };
    is_known.then(|| Tracking {
        slots: cells::layout(object, |_| true),
        is_single: true,
        is_constant: object.is_constant(),
    })
}

#[salsa::tracked]
pub(super) fn call_summary<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus, function: Symbol) -> CallSummary {
    scope(db, program, focus).summaries.get(&function).cloned().unwrap_or_default()
}

/// The tracked objects that outside code can name.
#[salsa::tracked]
pub(super) fn exposed<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Vec<Object> {
    let tracked = scope(db, program, focus).tracked.iter();
    tracked.filter(|(object, tracking)| object.nameable && !tracking.is_constant).map(|(object, _)| *object).collect()
}

/// What may happen to a program at any time.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Surroundings {
    /// The functions that unknown code may call.
    pub callbacks: Vec<Symbol>,
    /// A thread may be cancelled.
    pub cancels: bool,
}

#[salsa::tracked]
pub(super) fn surroundings<'db>(db: &'db dyn Db, program: Program<'db>) -> Surroundings {
    let solution = memory::solution(db, program);
    let mut instrs = solution
        .reachable
        .iter()
        .filter_map(|function| racelens_ir::body(db, program, *function))
        .flat_map(Body::instrs);
    let cancels = instrs.any(|instr| matches!(instr.op, Op::Sync { op: SyncOp::Cancel, .. }));
    let graph = &racelens_analysis::locksets::contexts::flow(db, program).threads;
    let is_unseen = |(index, thread): &(usize, &racelens_analysis::locksets::threads::Thread)| {
        thread.start == racelens_analysis::locksets::threads::Start::Callback
            || graph.role(*index) == Some(racelens_ir::Role::Table)
    };
    let callbacks = graph.threads.iter().enumerate().filter(is_unseen).map(|(_, thread)| thread.function).collect();
    Surroundings { callbacks, cancels }
}

/// Whether a function may be run by a thread that the program has not started in it.
#[salsa::tracked(returns(copy))]
pub(super) fn is_callback<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    let threads = &racelens_analysis::locksets::contexts::flow(db, program).threads.threads;
    threads.iter().any(|thread| thread.function == function && !thread.start.is_own())
}
