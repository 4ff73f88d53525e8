//! The program's threads, from the starts and ends in its contexts.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::Program;
use racelens_syntax::Db;

use super::accesses::listing;
use super::graph::{ContextGraph, ContextPoint, GroupStart, graph};
use crate::locksets::threads::{Progress, Starting, ThreadEnd, ThreadGraph};
use crate::memory::is_wide;
use crate::{IndexMap, IndexSet, Shared};

/// An edit to locks or accesses leaves them alone. Their sites only tell one place from another.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Threads {
    pub graph: Arc<ThreadGraph>,
    /// The states of progress that the graph goes by. Those of the context graph come first.
    pub(super) states: IndexSet<Shared<Progress>>,
}

#[salsa::tracked]
pub(crate) fn threads<'db>(db: &'db dyn Db, program: Program<'db>) -> Threads {
    let graph = graph(db, program);
    if graph.all.is_empty() {
        return Threads::default();
    }
    let mut states = graph.progress.clone();
    states.extend(graph.positions.keys().flat_map(|function| &listing(db, program, *function).progress).cloned());
    let progress = states.iter().map(|state| Progress::clone(state)).collect();
    let mut threads = thread_graph(graph, progress).of_module(racelens_ir::program::is_kernel(db, program));
    threads.near_starts = near_starts(graph);
    for run in &graph.all {
        threads.near.union_with(&run.near);
    }
    Threads { graph: Arc::new(threads), states }
}

fn thread_graph(graph: &ContextGraph, progress: Vec<Progress>) -> ThreadGraph {
    let mut starts: IndexMap<(u32, usize), Starting<'_>> = IndexMap::default();
    for &GroupStart { at: ContextPoint { context, progress }, group } in &graph.starts {
        let new = || Starting { parents: FixedBitSet::new(), progress, children: &graph.groups[group] };
        starts.entry((progress, group)).or_insert_with(new).parents.union_with(&graph.all[context].threads);
    }
    let exits = graph.exits.iter();
    let exits = exits.flat_map(|&ContextPoint { context, progress }| {
        graph.all[context].threads.ones().map(move |thread| ThreadEnd { thread, progress })
    });
    ThreadGraph::new(
        graph.threads.values().map(|entry| entry.thread).collect(),
        progress,
        &Vec::from_iter(starts.into_values()),
        &exits.chain(graph.returns.iter().copied()).collect(),
        &graph.spawned,
        &graph.registrations,
        graph.cancels,
    )
}

fn near_starts(graph: &ContextGraph) -> Vec<(Vec<usize>, FixedBitSet)> {
    let mut parents = IndexMap::<usize, FixedBitSet>::default();
    for start in graph.starts.iter().filter(|start| !is_wide(graph.groups[start.group].len())) {
        parents.entry(start.group).or_default().union_with(&graph.all[start.at.context].near);
    }
    parents.into_iter().map(|(group, parents)| (graph.groups[group].clone(), parents)).collect()
}
