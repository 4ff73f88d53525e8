//! Which code runs an event loop, and which runs in its callbacks.
//!
//! A `main` that runs a loop itself has only set-up and tear-down outside it. The loops of its other threads mostly have no work then.

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::data::Member;
use crate::locksets::threads::ThreadGraph;
use crate::memory::call_graph;

#[derive(Debug, Default, PartialEq, Eq)]
struct Loops {
    /// The functions that may call a callback, however indirectly, and those that a callback may call.
    above: FxHashSet<Symbol>,
    below: FxHashSet<Symbol>,
}

#[salsa::tracked]
fn loops<'db>(db: &'db dyn Db, program: Program<'db>) -> Loops {
    let graph = call_graph(db, program);
    let mut pending = Vec::from_iter(graph.callers.keys().copied().filter(|function| function.is_deferred_call()));
    if pending.is_empty() {
        return Loops::default();
    }
    let mut callees = FxHashMap::<Symbol, Vec<Symbol>>::default();
    for (&callee, callers) in &graph.callers {
        callers.iter().for_each(|caller| callees.entry(*caller).or_default().push(callee));
    }
    let mut loops = Loops { above: graph.with_callers(pending.clone()), below: FxHashSet::default() };
    while let Some(function) = pending.pop() {
        if loops.below.insert(function) {
            pending.extend(callees.get(&function).into_iter().flatten());
        }
    }
    loops
}

#[salsa::tracked(returns(copy))]
fn runs_loop<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    loops(db, program).above.contains(&function)
}

#[salsa::tracked(returns(copy))]
fn is_in_callback<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    loops(db, program).below.contains(&function)
}

/// Whether `main` makes one access outside its own loop, and the other is made in a loop, or in a thread that only a callback can
/// have started by then.
pub(super) fn is_beside_idle_loops(
    db: &dyn Db,
    program: Program<'_>,
    graph: &ThreadGraph,
    own: &Member<'_>,
    other: &Member<'_>,
) -> bool {
    let serves = |thread: usize| runs_loop(db, program, graph.threads[thread].function);
    if !own.threads.ones().eq([0]) || !serves(0) || is_in_callback(db, program, own.access.site.function) {
        return false;
    }
    let is_started_on_demand =
        |thread: usize| graph.threads[thread].site.is_some_and(|site| is_in_callback(db, program, site.function));
    // The threads that run before any loop has had work.
    let mut running = FixedBitSet::with_capacity(graph.threads.len());
    let mut pending = Vec::from_iter(graph.started(own.access.progress).ones());
    while let Some(thread) = pending.pop() {
        if !running.put(thread) {
            let children = graph.children[thread].ones();
            pending.extend(children.filter(|child| !serves(thread) || !is_started_on_demand(*child)));
        }
    }
    other
        .threads
        .ones()
        .all(|thread| serves(thread) || (graph.threads[thread].start.is_own() && !running.contains(thread)))
}
