//! Which threads may run at the same time.
//!
//! Two running threads have a nearest common ancestor. Either one of them is that ancestor, and the other descends from
//! a thread that it has started and not yet joined; or the ancestor started the one's line while the other's was still
//! alive. Both cases are read off the ancestor's [`Progress`], so no thread needs to be counted: one that is started
//! while it is still running is simply parallel with itself.

use fixedbitset::FixedBitSet;
use racelens_ir::{Interrupt, Role, Symbol};
use racelens_syntax::Id;
use rustc_hash::FxHashMap;

use crate::locksets::summary::spawns::{Registered, SpawnId, SpawnPath, Spawns};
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

impl Start {
    /// Whether the program itself starts the thread.
    pub fn is_own(self) -> bool {
        matches!(self, Self::First | Self::Spawned(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread {
    pub function: Symbol,
    pub start: Start,
    pub site: Option<Site>,
}

/// The one place that a callback is registered through.
pub(crate) type Key = (crate::memory::Object, i64);

/// How a function is registered. It has a key only if that is always the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registration {
    pub role: Role,
    pub(crate) key: Option<Key>,
}

/// How far a thread has got with starting and joining others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Progress {
    /// With whether it may have been joined.
    running: Vec<(SpawnId, bool)>,
    finished: Vec<SpawnId>,
    registered: Registered,
    withdrawn: Vec<Key>,
    anything_runs: bool,
    is_alone: bool,
}

impl Progress {
    pub(crate) fn new(spawns: &Spawns) -> Self {
        let running = spawns.running.iter().map(|running| (running.id, running.maybe_joined)).collect();
        Self {
            running,
            finished: spawns.finished.clone(),
            registered: spawns.registered.clone(),
            withdrawn: spawns.withdrawn.iter().filter_map(|key| key.targets().sole()).collect(),
            anything_runs: spawns.anything_runs,
            is_alone: spawns.is_alone,
        }
    }
}

/// A set of threads, and the part of it that no unresolved join casts doubt on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ParallelThreads {
    pub possible: FixedBitSet,
    pub likely: FixedBitSet,
}

impl ParallelThreads {
    fn none(count: usize) -> Self {
        Self { possible: FixedBitSet::with_capacity(count), likely: FixedBitSet::with_capacity(count) }
    }

    fn add(&mut self, threads: &FixedBitSet, likely: bool) {
        self.possible.union_with(threads);
        if likely {
            self.likely.union_with(threads);
        }
    }

    /// Takes out the callbacks with a key, and those that run within them, unless what is left may register them again.
    fn stop(&mut self, key: Key, registrations: &[Option<Registration>], children: &[FixedBitSet]) {
        let having = |test: &dyn Fn(Registration) -> bool| {
            FixedBitSet::from_iter((0..registrations.len()).filter(|thread| registrations[*thread].is_some_and(test)))
        };
        let (mut stopped, within) = (having(&|own| own.key == Some(key)), having(&|own| own.role == Role::Within));
        stopped.clone().ones().for_each(|thread| stopped.extend(children[thread].intersection(&within)));
        loop {
            let left = Vec::from_iter(self.possible.difference(&stopped));
            let Some(&parent) = left.iter().find(|thread| !children[**thread].is_disjoint(&stopped)) else { break };
            stopped.difference_with(&children[parent]);
        }
        self.possible.difference_with(&stopped);
        self.likely.difference_with(&stopped);
    }

    fn merge(&mut self, other: &Self) {
        self.possible.union_with(&other.possible);
        self.likely.union_with(&other.likely);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadGraph {
    pub threads: Vec<Thread>,
    /// The first thread loads and unloads a Linux module.
    pub is_module: bool,
    registrations: Vec<Option<Registration>>,
    /// The threads that each one starts.
    pub children: Vec<FixedBitSet>,
    /// For each state of progress, the descendants that may be alive.
    progress: Vec<ParallelThreads>,
    /// For each state of progress, whether nothing has been started.
    untouched: Vec<bool>,
    /// For each state of progress, whether the thread is the only one in its process.
    alone: Vec<bool>,
    /// For each thread, those that may run beside it whatever its own progress.
    siblings: Vec<ParallelThreads>,
}

/// Each of the parents may start each of the children, having made this progress.
pub(crate) struct Starting<'a> {
    pub parents: FixedBitSet,
    pub progress: u32,
    pub children: &'a [usize],
}

impl ThreadGraph {
    /// An exit is a thread and its progress.
    pub(crate) fn new(
        threads: Vec<Thread>,
        progress: Vec<Progress>,
        starts: &[Starting<'_>],
        exits: &IndexSet<(usize, u32)>,
        spawned: &FxHashMap<SpawnId, IndexSet<usize>>,
        registrations: &FxHashMap<Symbol, Registration>,
        cancels: bool,
    ) -> Self {
        let count = threads.len();
        let mut children = vec![FixedBitSet::with_capacity(count); count];
        for start in starts {
            let started: FixedBitSet = start.children.iter().copied().collect();
            start.parents.ones().for_each(|parent| children[parent].union_with(&started));
        }
        // Warshall's transitive closure.
        let mut descendants = children.clone();
        for middle in (0..count).filter(|middle| !children[*middle].is_clear()) {
            let further = descendants[middle].clone();
            descendants.iter_mut().filter(|own| own[middle]).for_each(|own| own.union_with(&further));
        }
        let line = |thread: usize| {
            let mut line = descendants[thread].clone();
            line.insert(thread);
            line
        };
        let lines: Vec<FixedBitSet> = (0..count).map(line).collect();
        let others = threads.iter().zip(0..).filter(|(thread, _)| !thread.start.is_own());
        let registered: FxHashMap<Symbol, usize> = others.map(|(thread, index)| (thread.function, index)).collect();
        let registration = |(index, thread): (usize, &Thread)| {
            registrations.get(&thread.function).copied().filter(|_| registered.get(&thread.function) == Some(&index))
        };
        let registrations = Vec::from_iter(threads.iter().enumerate().map(registration));
        let mut callbacks = ParallelThreads::none(count);
        registered.values().for_each(|thread| callbacks.add(&lines[*thread], true));
        // A start in a merged context goes by fewer of the calls around it.
        let of = |id: &SpawnId| {
            let path = &id.get().0;
            (1..=path.len())
                .filter_map(move |length| spawned.get(&Id::new(SpawnPath(path[..length].to_vec()))))
                .flatten()
                .copied()
        };
        let alive = |progress: &Progress, leaks: &[ParallelThreads]| {
            let mut alive = ParallelThreads::none(count);
            for (id, maybe_joined) in &progress.running {
                of(id).for_each(|thread| alive.add(&lines[thread], !maybe_joined));
            }
            progress.finished.iter().flat_map(of).for_each(|thread| alive.merge(&leaks[thread]));
            match &progress.registered {
                Registered::These(functions) => functions
                    .iter()
                    .filter_map(|function| registered.get(function))
                    .for_each(|thread| alive.add(&lines[*thread], true)),
                Registered::All => alive.merge(&callbacks),
            }
            if progress.anything_runs {
                alive.add(&descendants[0], false);
            }
            progress.withdrawn.iter().for_each(|key| alive.stop(*key, &registrations, &children));
            alive
        };
        // What outlives each thread. One that is cancelled may leave behind anything that it started.
        let mut leaks = vec![ParallelThreads::none(count); count];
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
        let untouched = progress.iter().map(|progress| *progress == Progress::new(&Spawns::default())).collect();
        let alone = progress.iter().map(|progress| progress.is_alone).collect();
        let running = |progress: &Progress| progress.running.iter().flat_map(|(id, _)| of(id)).collect();
        let restarted: Vec<FixedBitSet> = progress.iter().map(running).collect();
        let progress: Vec<ParallelThreads> = progress.iter().map(|progress| alive(progress, &leaks)).collect();
        let mut siblings = vec![ParallelThreads::none(count); count];

        let mut meet = |line: &FixedBitSet, others: &ParallelThreads| {
            line.ones().for_each(|thread| siblings[thread].merge(others));
            others.possible.ones().for_each(|other| siblings[other].add(line, others.likely[other]));
        };
        meet(&callbacks.possible, &callbacks);
        for start in starts {
            let mut line = FixedBitSet::with_capacity(count);
            start.children.iter().for_each(|child| line.union_with(&lines[*child]));
            meet(&line, &progress[start.progress as usize]);
        }
        // That outside code may run a thread's parent twice at once is no evidence that the thread has several instances.
        let spawns = starts
            .iter()
            .filter(|start| start.children.iter().all(|child| matches!(threads[*child].start, Start::Spawned(_))));
        let repeated = spawns.flat_map(|start| {
            start.children.iter().filter(|child| restarted[start.progress as usize].contains(**child))
        });
        let mut many = FixedBitSet::with_capacity(count);
        repeated.for_each(|thread| many.union_with(&lines[*thread]));
        for thread in callbacks
            .possible
            .ones()
            .filter(|thread| matches!(threads[*thread].start, Start::Spawned(_)) && !many[*thread])
        {
            siblings[thread].likely.remove(thread);
        }
        Self { threads, is_module: false, registrations, children, progress, untouched, alone, siblings }
    }

    /// Whether only the first thread is here, and it has started no other yet.
    pub fn is_before_all(&self, threads: &FixedBitSet, progress: u32) -> bool {
        threads.ones().eq([0]) && self.untouched[progress as usize]
    }

    /// Whether a thread is the only one in its process, as after `fork`. Its company is then that of another process.
    pub fn is_alone(&self, progress: u32) -> bool {
        self.alone[progress as usize]
    }

    /// The threads that run even if unknown code never calls back. In a Linux module it surely does.
    pub fn without_callbacks(&self) -> FixedBitSet {
        let (mut seen, mut pending) =
            (FixedBitSet::with_capacity(self.threads.len()), Vec::from_iter((0..self.threads.len()).take(1)));
        while let Some(thread) = pending.pop() {
            if (self.is_module || self.threads[thread].start != Start::Callback) && !seen.put(thread) {
                pending.extend(self.children[thread].ones());
            }
        }
        seen
    }

    /// The threads that a join may wait for, given the starts whose handle it has.
    pub fn joinable(&self, starts: &[SpawnId]) -> FixedBitSet {
        let known = starts.iter().map(|start| {
            let is_it = |thread: &usize| self.threads[*thread].start == Start::Spawned(*start);
            Some((0..self.threads.len()).filter(is_it).collect::<FixedBitSet>()).filter(|threads| !threads.is_clear())
        });
        let known = known.reduce(|a, b| Some(&a? | &b?)).flatten();
        known.unwrap_or_else(|| (1..self.threads.len()).collect())
    }

    pub fn role(&self, thread: usize) -> Option<Role> {
        self.registrations[thread].map(|registration| registration.role)
    }

    /// What kind of interrupt runs a thread's function, if any does.
    pub fn interrupt(&self, thread: usize) -> Option<Interrupt> {
        if let Some(Role::Handler(kind)) = self.role(thread) { Some(kind) } else { None }
    }

    /// Whether it may run many times, but only once at a time.
    pub fn is_serial(&self, thread: usize) -> bool {
        self.registrations[thread]
            .is_some_and(|registration| registration.role >= Role::Serial && registration.key.is_some())
    }

    /// Whether several instances of a thread may run at once.
    pub fn is_many(&self, thread: usize) -> bool {
        self.siblings[thread].possible[thread]
    }

    /// The threads that may run while one of these has made this progress, as far as it can tell. Two accesses may be
    /// parallel if either one's thread is in the other's company.
    pub fn parallel(&self, threads: &FixedBitSet, progress: u32) -> ParallelThreads {
        let mut parallel = self.progress[progress as usize].clone();
        threads.ones().for_each(|thread| parallel.merge(&self.siblings[thread]));
        parallel
    }
}
