//! Puts the functions' accesses together, and takes back the locks and ownership that other code does not respect.

use fixedbitset::FixedBitSet;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::accesses::listing;
use super::graph::{Clearing, ContextGraph, ContextPoint, GroupStart, graph};
use super::moved_locks::drop_moved_locks;
use super::{Access, Activity, HeldLock, Isolation, LockStatus};
use crate::locksets::region_classes::{Regions, regions};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::value::LockKind;
use crate::locksets::threads::{Progress, Starting, ThreadEnd, ThreadGraph};
use crate::memory::{PointsToSet, is_wide};
use crate::{IndexMap, IndexSet, Site};

/// Which rules of ownership the whole program keeps to, for all that threads share of some targets.
#[derive(Clone, Copy)]
struct OwnershipRules {
    /// A pointer is only ever lent to one new thread.
    is_lent: bool,
    /// Its token goes with it wherever it is stored.
    has_token: bool,
}

impl OwnershipRules {
    fn of(graph: &ContextGraph, regions: &Regions, targets: &PointsToSet) -> Self {
        let mut rules = Self { is_lent: true, has_token: true };
        for object in targets.iter().map(|target| target.object).filter(|object| object.shared) {
            if !object.is_heap() || regions.left.contains(&object) || graph.left.contains(&object) {
                return Self { is_lent: false, has_token: false };
            }
            rules.has_token &= !regions.copied.contains(&object) && !graph.copied.contains(&object);
        }
        rules
    }

    /// What is left of a function's own claims.
    fn check(self, claimed: Isolation) -> Isolation {
        Isolation {
            ownership: if self.has_token { claimed.ownership.min(Ownership::OwnsShell) } else { Ownership::None },
            is_unlent: claimed.is_unlent && self.is_lent,
            seems_own: claimed.ownership > Ownership::Borrows || claimed.is_unlent,
            ..claimed
        }
    }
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

/// Gives the [weak releases](Activity::weak_releases).
fn drop_false_locks(graph: &ContextGraph, threads: &ThreadGraph, locksets: &mut [Vec<HeldLock>]) -> Vec<(u32, Site)> {
    let signals = |lock: &HeldLock| {
        lock.kind == LockKind::Semaphore && graph.signals.iter().any(|signal| signal.may_alias(&lock.targets))
    };
    // A post that could not be followed may still be its holder's.
    for lock in locksets.iter_mut().flatten().filter(|lock| signals(lock)) {
        lock.identities.clear();
    }
    let clearings = graph.clearings.iter();
    let clearings = Vec::from_iter(
        clearings.filter(|Clearing { at, .. }| !threads.is_before_all(&graph.all[at.context].threads, at.progress)),
    );
    let spoilers = |lock: &HeldLock| {
        let is_kind =
            |kind| kind == lock.kind || (kind == LockKind::Bit(None) && matches!(lock.kind, LockKind::Bit(_)));
        let own = clearings.iter().filter(|clearing| is_kind(clearing.kind) && clearing.word.may_alias(&lock.targets));
        IndexSet::from_iter(own.map(|clearing| clearing.weak_release))
    };
    let mut weak_releases = Vec::new();
    for (locks, index) in locksets.iter_mut().zip(0..) {
        locks.retain(|lock| {
            let spoilers = spoilers(lock);
            if lock.is_sure && !spoilers.contains(&None) {
                weak_releases.extend(spoilers.iter().flatten().map(|site| (index, *site)));
            }
            spoilers.is_empty()
        });
    }
    weak_releases
}

fn near_starts(graph: &ContextGraph) -> Vec<(Vec<usize>, FixedBitSet)> {
    let mut parents = IndexMap::<usize, FixedBitSet>::default();
    for start in graph.starts.iter().filter(|start| !is_wide(graph.groups[start.group].len())) {
        parents.entry(start.group).or_default().union_with(&graph.all[start.at.context].near);
    }
    parents.into_iter().map(|(group, parents)| (graph.groups[group].clone(), parents)).collect()
}

fn same_locks(locksets: &[Vec<HeldLock>]) -> Vec<u32> {
    let mut firsts = FxHashMap::default();
    let unnamed = |lock: &HeldLock| HeldLock { path: Default::default(), footing: Default::default(), ..lock.clone() };
    let first = |(locks, index): (&Vec<HeldLock>, u32)| {
        *firsts.entry(Vec::from_iter(locks.iter().map(unnamed))).or_insert(index)
    };
    locksets.iter().zip(0..).map(first).collect()
}

/// The [`activity`](super::activity), with sites that only tell one place from another.
#[salsa::tracked]
pub(crate) fn unplaced_activity<'db>(db: &'db dyn Db, program: Program<'db>) -> Activity {
    let graph = graph(db, program);
    if graph.all.is_empty() {
        return Activity::default();
    }
    let regions = regions(db, program);
    let mut respected = FxHashMap::default();
    let mut accesses = Vec::new();
    let mut contexts = Vec::new();
    let mut locksets = IndexSet::default();
    let mut states = IndexSet::from_iter(&graph.progress);
    for &function in graph.runs.keys() {
        let own = listing(db, program, function);
        let locks = Vec::from_iter(own.locksets.iter().map(|locks| locksets.insert_full(locks).0 as u32));
        let progress = Vec::from_iter(own.progress.iter().map(|state| states.insert_full(state).0 as u32));
        contexts.extend(own.contexts.iter().map(|position| graph.positions[&function][*position as usize]));
        accesses.extend(own.accesses.iter().map(|(access, threads)| {
            let Access { ref targets, mut isolation, .. } = *access;
            if isolation.ownership != Ownership::None || isolation.is_unlent {
                let rules = respected.entry(targets).or_insert_with(|| OwnershipRules::of(graph, regions, targets));
                isolation = rules.check(isolation);
            }
            let locks = locks[access.locks as usize];
            let progress = progress[access.progress as usize];
            (Access { locks, progress, isolation, ..access.clone() }, threads.clone())
        }));
    }
    let mut threads = thread_graph(graph, states.into_iter().cloned().collect());
    threads.is_module = racelens_ir::program::is_kernel(db, program);
    let mut locksets = Vec::from_iter(locksets.into_iter().cloned());
    let weak_releases = drop_false_locks(graph, &threads, &mut locksets);
    drop_moved_locks(db, program, &accesses, &threads, &mut locksets);
    let lock_status = LockStatus::new(db, program, graph, &threads);
    let broken = locksets.iter_mut().flatten().filter(|lock| lock_status.is_broken(&lock.targets));
    for lock in broken {
        lock.identities.clear();
    }
    let mut near_threads = FixedBitSet::new();
    for run in &graph.all {
        near_threads.union_with(&run.near);
    }
    Activity {
        accesses,
        contexts,
        same_locks: same_locks(&locksets),
        locksets,
        weak_releases,
        threads,
        near_threads,
        near_starts: near_starts(graph),
        lock_events: graph
            .lock_events
            .iter()
            .filter_map(|event| Some((lock_status.checked(event)?, graph.all[event.context].threads.clone())))
            .collect(),
        lock_status,
        masks_signals: graph.masks_signals,
        copied: graph.copied.clone(),
        near: (0..graph.all.len()).filter(|context| !graph.all[*context].near.is_clear()).collect(),
        in_sections: (0..graph.all.len()).filter(|context| graph.all[*context].is_in_section).collect(),
        callers: graph.callers.clone(),
        expected: graph.expected.clone(),
    }
}
