//! Who calls whom.

use std::sync::Arc;

use petgraph::graphmap::DiGraphMap;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::solution;
use super::solve::collect::numbered;
use crate::IndexSet;

/// Of the functions that can run. A thread's start is no call.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct CallGraph {
    /// The functions that call each one.
    pub callers: FxHashMap<Symbol, Vec<Symbol>>,
    /// For each [lock wrapper](super::solve::lock_wrappers), those whose calls of it the solver has not seen.
    pub(super) unsolved_callers: FxHashMap<Symbol, Vec<Symbol>>,
    components: FxHashMap<Symbol, Arc<[Symbol]>>,
}

#[salsa::tracked]
fn called_wrappers<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> IndexSet<Symbol> {
    numbered(db, program, function)
        .into_iter()
        .flat_map(|own| &own.wrapper_calls)
        .map(|(wrapper, _)| *wrapper)
        .collect()
}

#[salsa::tracked]
pub fn call_graph<'db>(db: &'db dyn Db, program: Program<'db>) -> CallGraph {
    let solution = solution(db, program);
    let mut out = CallGraph::default();
    let mut graph = DiGraphMap::<Symbol, ()>::with_capacity(solution.reachable.len(), solution.calls.len());
    solution.reachable.iter().for_each(|function| _ = graph.add_node(*function));
    graph.extend(solution.calls.iter().copied());
    for &caller in &solution.reachable {
        for &wrapper in called_wrappers(db, program, caller) {
            graph.add_edge(caller, wrapper, ());
            out.unsolved_callers.entry(wrapper).or_default().push(caller);
        }
    }
    out.callers.extend(graph.nodes().map(|own| (own, graph.neighbors_directed(own, petgraph::Incoming).collect())));
    for mut members in petgraph::algo::kosaraju_scc(&graph) {
        if members.len() > 1 || graph.contains_edge(members[0], members[0]) {
            members.sort();
            let members: Arc<[Symbol]> = members.into();
            out.components.extend(members.iter().map(|member| (*member, members.clone())));
        }
    }
    out
}

/// The functions that call one another with this one, itself included. They are in order.
#[salsa::tracked]
pub fn component<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Arc<[Symbol]>> {
    call_graph(db, program).components.get(&function).cloned()
}

impl CallGraph {
    /// Some functions, and all that may call them, however indirectly.
    pub fn with_callers(&self, functions: impl IntoIterator<Item = Symbol>) -> FxHashSet<Symbol> {
        self.with_callers_below(functions, &[])
    }

    /// The same, without going on to the callers of `tops`.
    pub fn with_callers_below(
        &self,
        functions: impl IntoIterator<Item = Symbol>,
        tops: &[Symbol],
    ) -> FxHashSet<Symbol> {
        let mut seen = FxHashSet::default();
        let mut pending = Vec::from_iter(functions);
        while let Some(function) = pending.pop() {
            if seen.insert(function) && !tops.contains(&function) {
                pending.extend(self.callers.get(&function).into_iter().flatten());
            }
        }
        seen
    }
}
