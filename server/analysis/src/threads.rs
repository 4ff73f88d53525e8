//! Which threads may run at the same time.
//!
//! Two running threads have a nearest common ancestor. Either one of them is that ancestor, and the other descends from
//! a thread that it has started and not yet joined; or the ancestor started the one's line while the other's was still
//! alive. Both cases are read off the ancestor's [`Progress`], so no thread needs to be counted: one that is started
//! while it is still running is simply parallel with itself.

use fixedbitset::FixedBitSet;
use racelens_ir::Symbol;
use rustc_hash::FxHashMap;

use crate::summary::spawns::{SpawnId, Spawns};
use crate::{IndexSet, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Start {
    First,
    Spawned(SpawnId),
    /// A library's export or a declared entry point.
    Exported,
    /// Registered by a model, as a signal handler is.
    Handler,
    /// Given to unknown code.
    Callback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread {
    pub function: Symbol,
    pub start: Start,
    pub site: Option<Site>,
}

/// How far a thread has got with starting and joining others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Progress {
    /// With whether it may have been joined.
    running: Vec<(SpawnId, bool)>,
    finished: Vec<SpawnId>,
    registered: Vec<Symbol>,
    anything_runs: bool,
}

impl Progress {
    pub(crate) fn new(spawns: &Spawns, anything_runs: bool) -> Self {
        let running = spawns.running.iter().map(|running| (running.id, running.maybe_joined)).collect();
        Self { running, finished: spawns.finished.clone(), registered: spawns.registered.clone(), anything_runs }
    }
}

/// A set of threads, and the part of it that no unresolved join casts doubt on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Company {
    pub possible: FixedBitSet,
    pub likely: FixedBitSet,
}

impl Company {
    fn none(count: usize) -> Self {
        Self { possible: FixedBitSet::with_capacity(count), likely: FixedBitSet::with_capacity(count) }
    }

    fn add(&mut self, threads: &FixedBitSet, likely: bool) {
        self.possible.union_with(threads);
        if likely {
            self.likely.union_with(threads);
        }
    }

    fn merge(&mut self, other: &Self) {
        self.possible.union_with(&other.possible);
        self.likely.union_with(&other.likely);
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct ThreadGraph {
    pub threads: Vec<Thread>,
    /// The threads that start each one.
    pub parents: Vec<Vec<usize>>,
    /// For each state of progress, the descendants that may be alive.
    progress: Vec<Company>,
    /// For each thread, those that may run beside it whatever its own progress.
    siblings: Vec<Company>,
}

impl ThreadGraph {
    /// A start is the parent, its progress, and the child. An exit is a thread and its progress.
    pub(crate) fn new(
        threads: Vec<Thread>,
        progress: Vec<Progress>,
        starts: &IndexSet<(usize, u32, usize)>,
        exits: &IndexSet<(usize, u32)>,
        cancels: bool,
    ) -> Self {
        let count = threads.len();
        let (mut parents, mut children) = (vec![Vec::new(); count], vec![Vec::new(); count]);
        for (parent, child) in starts.iter().map(|start| (start.0, start.2)).collect::<IndexSet<_>>() {
            parents[child].push(parent);
            children[parent].push(child);
        }
        let descendants: Vec<FixedBitSet> =
            (0..count).map(|thread| reachable(&children, children[thread].clone())).collect();
        let line = |thread: usize| {
            let mut line = descendants[thread].clone();
            line.insert(thread);
            line
        };
        let lines: Vec<FixedBitSet> = (0..count).map(line).collect();
        let (mut spawned, mut registered) = (FxHashMap::<SpawnId, Vec<usize>>::default(), FxHashMap::default());
        for (index, thread) in threads.iter().enumerate().skip(1) {
            match thread.start {
                Start::Spawned(id) => spawned.entry(id).or_default().push(index),
                _ => _ = registered.insert(thread.function, index),
            }
        }
        let of = |id: &SpawnId| spawned.get(id).into_iter().flatten().copied();
        let alive = |progress: &Progress, leaks: &[Company]| {
            let mut alive = Company::none(count);
            for (id, maybe_joined) in &progress.running {
                of(id).for_each(|thread| alive.add(&lines[thread], !maybe_joined));
            }
            progress.finished.iter().flat_map(of).for_each(|thread| alive.merge(&leaks[thread]));
            progress
                .registered
                .iter()
                .filter_map(|function| registered.get(function))
                .for_each(|thread| alive.add(&lines[*thread], true));
            if progress.anything_runs {
                alive.add(&descendants[0], false);
            }
            alive
        };
        // What outlives each thread. One that is cancelled may leave behind anything that it started.
        let mut leaks = vec![Company::none(count); count];
        leaks
            .iter_mut()
            .zip(&descendants)
            .filter(|_| cancels)
            .for_each(|(leak, descendants)| leak.add(descendants, false));
        loop {
            let before = leaks.clone();
            exits.iter().for_each(|&(thread, at)| leaks[thread].merge(&alive(&progress[at as usize], &before)));
            if leaks == before {
                break;
            }
        }
        let progress: Vec<Company> = progress.iter().map(|progress| alive(progress, &leaks)).collect();
        let mut siblings = vec![Company::none(count); count];
        let mut callbacks = Company::none(count);
        registered.values().for_each(|thread| callbacks.add(&lines[*thread], true));
        let mut meet = |line: &FixedBitSet, others: &Company| {
            line.ones().for_each(|thread| siblings[thread].merge(others));
            others.possible.ones().for_each(|other| siblings[other].add(line, others.likely[other]));
        };
        meet(&callbacks.possible, &callbacks);
        for (at, child) in starts.iter().map(|start| (start.1, start.2)).collect::<IndexSet<_>>() {
            meet(&lines[child], &progress[at as usize]);
        }
        Self { threads, parents, progress, siblings }
    }

    /// The threads that may run while one of these has made this progress, as far as it can tell. Two accesses may be
    /// parallel if either one's thread is in the other's company.
    pub fn company(&self, threads: &FixedBitSet, progress: u32) -> Company {
        let mut company = self.progress[progress as usize].clone();
        threads.ones().for_each(|thread| company.merge(&self.siblings[thread]));
        company
    }
}

fn reachable(children: &[Vec<usize>], mut pending: Vec<usize>) -> FixedBitSet {
    let mut seen = FixedBitSet::with_capacity(children.len());
    while let Some(thread) = pending.pop() {
        if !seen.put(thread) {
            pending.extend(&children[thread]);
        }
    }
    seen
}
