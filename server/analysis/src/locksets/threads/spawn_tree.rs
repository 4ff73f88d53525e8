//! Which threads start which, and so which are alive at each point of their ancestors.

use fixedbitset::FixedBitSet;
use racelens_ir::Symbol;
use racelens_syntax::Id;
use rustc_hash::FxHashMap;

use super::{ParallelThreads, Progress, Registration, Start, Starting, Thread, ThreadEnd};
use crate::IndexSet;
use crate::locksets::summary::spawns::{Registered, SpawnId, SpawnPath};

/// The relation between parents and children. A thread may have several parents, and may be its own descendant.
pub(super) struct SpawnTree<'a> {
    threads: &'a [Thread],
    spawned: &'a FxHashMap<SpawnId, IndexSet<usize>>,
    /// The threads that the program does not start itself, by their functions.
    registered: FxHashMap<Symbol, usize>,
    /// Those, with their descendants.
    pub callbacks: ParallelThreads,
    /// The rest have one entry for each thread.
    pub registrations: Vec<Option<Registration>>,
    pub children: Vec<FixedBitSet>,
    descendants: Vec<FixedBitSet>,
    /// The thread itself and its descendants.
    subtrees: Vec<FixedBitSet>,
}

/// Warshall's algorithm.
fn transitive_closure(children: &[FixedBitSet]) -> Vec<FixedBitSet> {
    let mut descendants = children.to_vec();
    for middle in (0..children.len()).filter(|middle| !children[*middle].is_clear()) {
        let further = descendants[middle].clone();
        for own in descendants.iter_mut().filter(|own| own[middle]) {
            own.union_with(&further);
        }
    }
    descendants
}

impl<'a> SpawnTree<'a> {
    pub fn new(
        threads: &'a [Thread],
        starts: &[Starting<'_>],
        spawned: &'a FxHashMap<SpawnId, IndexSet<usize>>,
        by_function: &FxHashMap<Symbol, Registration>,
    ) -> Self {
        let count = threads.len();
        let mut children = vec![FixedBitSet::with_capacity(count); count];
        for start in starts {
            let started = FixedBitSet::from_iter(start.children.iter().copied());
            for parent in start.parents.ones() {
                children[parent].union_with(&started);
            }
        }
        let descendants = transitive_closure(&children);
        let mut subtrees = descendants.clone();
        for (thread, subtree) in subtrees.iter_mut().enumerate() {
            subtree.insert(thread);
        }
        let others = threads.iter().enumerate().filter(|(_, thread)| !thread.start.is_own());
        let registered = FxHashMap::from_iter(others.map(|(index, thread)| (thread.function, index)));
        let mut registrations = vec![None; count];
        let mut callbacks = ParallelThreads::none(count);
        for (function, &thread) in &registered {
            registrations[thread] = by_function.get(function).copied();
            callbacks.add(&subtrees[thread], true);
        }
        Self { threads, spawned, registered, callbacks, registrations, children, descendants, subtrees }
    }

    /// The threads that a start makes. One in a merged context goes by fewer of the calls around it.
    fn started_by(&self, id: SpawnId) -> impl Iterator<Item = usize> {
        let path = &id.get().0;
        let prefixes = (1..=path.len()).map(|length| Id::new(SpawnPath(path[..length].to_vec())));
        prefixes.filter_map(|prefix| self.spawned.get(&prefix)).flatten().copied()
    }

    /// The threads that a thread has started itself and not surely joined.
    pub fn started(&self, progress: &Progress) -> FixedBitSet {
        progress.running.iter().flat_map(|(id, _)| self.started_by(*id)).collect()
    }

    /// The same, with their descendants.
    pub fn unjoined(&self, progress: &Progress) -> FixedBitSet {
        self.started(progress).ones().flat_map(|thread| self.subtrees[thread].ones()).collect()
    }

    /// The descendants that may be alive once a thread has made some progress.
    pub fn alive(&self, progress: &Progress, survivors: &[ParallelThreads]) -> ParallelThreads {
        let mut alive = ParallelThreads::none(self.threads.len());
        for &(id, maybe_joined) in &progress.running {
            for thread in self.started_by(id) {
                alive.add(&self.subtrees[thread], !maybe_joined);
            }
        }
        for thread in progress.finished.iter().flat_map(|id| self.started_by(*id)) {
            alive.merge(&survivors[thread]);
        }
        let mut registered = FixedBitSet::with_capacity(self.threads.len());
        match &progress.registered {
            Registered::These(functions) => {
                for thread in functions.iter().filter_map(|function| self.registered.get(function)) {
                    registered.union_with(&self.subtrees[*thread]);
                }
            }
            Registered::All => registered.union_with(&self.callbacks.possible),
        }
        // That a callback could start a thread is no evidence that the thread runs yet.
        alive.add(&registered, false);
        alive.add(&registered.ones().filter(|thread| !self.threads[*thread].start.is_own()).collect(), true);
        if progress.anything_runs {
            alive.add(&self.descendants[0], false);
        }
        for key in &progress.withdrawn {
            alive.stop(*key, &self.registrations, &self.children);
        }
        alive
    }

    /// What may outlive each thread. One that is cancelled may leave behind anything that it has started.
    pub fn survivors(&self, progress: &[Progress], ends: &IndexSet<ThreadEnd>, cancels: bool) -> Vec<ParallelThreads> {
        let mut survivors = vec![ParallelThreads::none(self.threads.len()); self.threads.len()];
        if cancels {
            for (own, descendants) in survivors.iter_mut().zip(&self.descendants) {
                own.add(descendants, false);
            }
        }
        loop {
            let before = survivors.clone();
            for end in ends {
                survivors[end.thread].merge(&self.alive(&progress[end.progress as usize], &before));
            }
            if survivors == before {
                return survivors;
            }
        }
    }

    /// For each thread, those that may run beside it whatever its own progress. `alive` is by progress.
    pub fn siblings(&self, starts: &[Starting<'_>], alive: &[ParallelThreads]) -> Vec<ParallelThreads> {
        let count = self.threads.len();
        let mut siblings = vec![ParallelThreads::none(count); count];
        let mut meet = |started: &FixedBitSet, others: &ParallelThreads| {
            for thread in started.ones() {
                siblings[thread].merge(others);
            }
            for other in others.possible.ones() {
                siblings[other].add(started, others.likely[other]);
            }
        };
        meet(&self.callbacks.possible, &self.callbacks);
        for start in starts {
            let mut started = FixedBitSet::with_capacity(count);
            for child in start.children {
                started.union_with(&self.subtrees[*child]);
            }
            meet(&started, &alive[start.progress as usize]);
        }
        siblings
    }

    /// The threads that the program starts again while they run, with their descendants.
    pub fn restarted(&self, starts: &[Starting<'_>], progress: &[Progress]) -> FixedBitSet {
        let is_spawned = |child: &usize| matches!(self.threads[*child].start, Start::Spawned(_));
        let mut restarted = FixedBitSet::with_capacity(self.threads.len());
        for start in starts.iter().filter(|start| start.children.iter().all(is_spawned)) {
            let running = progress[start.progress as usize].running.iter();
            for thread in running.flat_map(|(id, _)| self.started_by(*id)) {
                if start.children.contains(&thread) {
                    restarted.union_with(&self.subtrees[thread]);
                }
            }
        }
        restarted
    }
}
