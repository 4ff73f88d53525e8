//! The program's threads, from the starts and ends in its contexts.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::accesses::listing;
use super::graph::{ContextGraph, ContextPoint, GroupStart, graph};
use crate::locksets::summary::spawns::SpawnId;
use crate::locksets::threads::{Progress, Registration, Starting, Thread, ThreadEnd, ThreadGraph};
use crate::memory::is_wide;
use crate::{IndexMap, IndexSet, Shared};

/// An edit to locks or accesses leaves them alone. Their sites only tell one place from another.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Threads {
    pub graph: Arc<ThreadGraph>,
    /// The states of progress that the graph goes by. Those of the context graph come first.
    pub(super) states: IndexSet<Shared<Progress>>,
}

/// All of the context graph that bears on the threads. To compare it costs far less than to work out which of them are parallel.
#[derive(Debug, Default, PartialEq, Eq)]
struct Family {
    threads: Vec<Thread>,
    states: Vec<Shared<Progress>>,
    groups: Vec<Vec<usize>>,
    /// The parents, by their progress and the group that they start.
    starts: IndexMap<(u32, usize), FixedBitSet>,
    ends: IndexSet<ThreadEnd>,
    spawned: FxHashMap<SpawnId, IndexSet<usize>>,
    registrations: FxHashMap<Symbol, Registration>,
    cancels: bool,
    near: FixedBitSet,
    near_starts: Vec<(Vec<usize>, FixedBitSet)>,
}

#[salsa::tracked]
fn family<'db>(db: &'db dyn Db, program: Program<'db>) -> Family {
    let graph = graph(db, program);
    let mut states = IndexSet::from_iter(&graph.progress);
    states.extend(graph.positions.keys().flat_map(|function| &listing(db, program, *function).progress));
    let mut starts = IndexMap::<_, FixedBitSet>::default();
    for &GroupStart { at: ContextPoint { context, progress }, group } in &graph.starts {
        starts.entry((progress, group)).or_default().union_with(&graph.all[context].threads);
    }
    let exits = graph.exits.iter().flat_map(|&ContextPoint { context, progress }| {
        graph.all[context].threads.ones().map(move |thread| ThreadEnd { thread, progress })
    });
    let mut near = FixedBitSet::new();
    graph.all.iter().for_each(|run| near.union_with(&run.near));
    Family {
        threads: graph.threads.values().map(|entry| entry.thread).collect(),
        states: states.into_iter().cloned().collect(),
        groups: graph.groups.iter().cloned().collect(),
        starts,
        ends: exits.chain(graph.returns.iter().copied()).collect(),
        spawned: graph.spawned.clone(),
        registrations: graph.registrations.clone(),
        cancels: graph.cancels,
        near,
        near_starts: near_starts(graph),
    }
}

#[salsa::tracked]
pub(crate) fn threads<'db>(db: &'db dyn Db, program: Program<'db>) -> Threads {
    let family = family(db, program);
    if family.threads.is_empty() {
        return Threads::default();
    }
    let starts = family.starts.iter().map(|(&(progress, group), parents)| Starting {
        parents: parents.clone(),
        progress,
        children: &family.groups[group],
    });
    let graph = ThreadGraph::new(
        family.threads.clone(),
        family.states.iter().map(|state| Progress::clone(state)).collect(),
        &Vec::from_iter(starts),
        &family.ends,
        &family.spawned,
        &family.registrations,
        family.cancels,
    );
    let mut graph = graph.of_module(racelens_ir::program::is_kernel(db, program));
    (graph.near, graph.near_starts) = (family.near.clone(), family.near_starts.clone());
    Threads { graph: Arc::new(graph), states: family.states.iter().cloned().collect() }
}

fn near_starts(graph: &ContextGraph) -> Vec<(Vec<usize>, FixedBitSet)> {
    let mut parents = IndexMap::<usize, FixedBitSet>::default();
    for start in graph.starts.iter().filter(|start| !is_wide(graph.groups[start.group].len())) {
        parents.entry(start.group).or_default().union_with(&graph.all[start.at.context].near);
    }
    parents.into_iter().map(|(group, parents)| (graph.groups[group].clone(), parents)).collect()
}
