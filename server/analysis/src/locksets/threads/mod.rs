//! Which threads may run at the same time.
//!
//! Two running threads have a nearest common ancestor. Either one of them is that ancestor, and the other descends from
//! a thread that it has started and not yet joined; or the ancestor started the one's line while the other's was still
//! alive. Both cases are read off the ancestor's [`Progress`], so no thread needs to be counted: one that is started
//! while it is still running is simply parallel with itself.

mod spawn_tree;

use fixedbitset::FixedBitSet;
use racelens_ir::{Interrupt, Role, Symbol};
use rustc_hash::FxHashMap;
use spawn_tree::SpawnTree;

use crate::locksets::summary::spawns::{Registered, SpawnId, Spawns, Stop};
use crate::{IndexSet, Site};

/// How a thread comes to run.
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

/// An abstract thread, which stands for all the instances of one start or one registered function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Thread {
    pub function: Symbol,
    /// What it runs, if its function is a start stub that runs other functions in other threads.
    pub task: Option<Symbol>,
    pub start: Start,
    pub site: Option<Site>,
}

impl Thread {
    /// The function that a programmer knows it by.
    pub fn known_as(&self) -> Symbol {
        self.task.unwrap_or(self.function)
    }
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
    withdrawn: Vec<(Key, Stop)>,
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
            withdrawn: spawns.withdrawn.iter().filter_map(|(key, stop)| Some((key.targets().sole()?, *stop))).collect(),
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
    fn stop(&mut self, (key, how): (Key, Stop), registrations: &[Option<Registration>], children: &[FixedBitSet]) {
        let having = |test: &dyn Fn(Registration) -> bool| {
            FixedBitSet::from_iter((0..registrations.len()).filter(|thread| registrations[*thread].is_some_and(test)))
        };
        let mut stopped = having(&|own| own.key == Some(key));
        let within = having(&|own| own.role == Role::Within);
        for thread in stopped.clone().ones() {
            stopped.extend(children[thread].intersection(&within));
        }
        loop {
            let left =
                Vec::from_iter(self.possible.ones().filter(|own| how == Stop::Flushed || !stopped.contains(*own)));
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

/// A program's threads, and which may happen in parallel. A thread goes by its index, and the first is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ThreadGraph {
    pub threads: Vec<Thread>,
    /// The first thread loads and unloads a Linux module.
    pub is_module: bool,
    /// The threads that run even if unknown code never calls back. In a Linux module it surely does.
    pub without_callbacks: FixedBitSet,
    /// The threads that run by a way that is no guess.
    pub near: FixedBitSet,
    /// The groups of threads that are started or registered in such a way, each with the threads that do so.
    pub(crate) near_starts: Vec<(Vec<usize>, FixedBitSet)>,
    registrations: Vec<Option<Registration>>,
    /// The threads that each one starts.
    pub children: Vec<FixedBitSet>,
    /// For each state of progress, the descendants that may be alive.
    progress: Vec<ParallelThreads>,
    /// For each state of progress, those of them that it has started itself and not surely joined.
    started: Vec<FixedBitSet>,
    /// The same, with their descendants.
    unjoined: Vec<FixedBitSet>,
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

/// A thread may end, having made this progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ThreadEnd {
    pub thread: usize,
    pub progress: u32,
}

impl ThreadGraph {
    pub(crate) fn new(
        threads: Vec<Thread>,
        progress: Vec<Progress>,
        starts: &[Starting<'_>],
        ends: &IndexSet<ThreadEnd>,
        spawned: &FxHashMap<SpawnId, IndexSet<usize>>,
        registrations: &FxHashMap<Symbol, Registration>,
        cancels: bool,
    ) -> Self {
        let tree = SpawnTree::new(&threads, starts, spawned, registrations);
        let survivors = tree.survivors(&progress, ends, cancels);
        let alive = Vec::from_iter(progress.iter().map(|progress| tree.alive(progress, &survivors)));
        let mut siblings = tree.siblings(starts, &alive);
        // That outside code may run a thread's parent twice at once is no evidence that the thread has several instances.
        let restarted = tree.restarted(starts, &progress);
        for thread in tree.callbacks.possible.ones() {
            if matches!(threads[thread].start, Start::Spawned(_)) && !restarted[thread] {
                siblings[thread].likely.remove(thread);
            }
        }
        let untouched = progress.iter().map(|progress| *progress == Progress::new(&Spawns::default())).collect();
        let alone = progress.iter().map(|progress| progress.is_alone).collect();
        let started = progress.iter().map(|progress| tree.started(progress)).collect();
        let unjoined = progress.iter().map(|progress| tree.unjoined(progress)).collect();
        let SpawnTree { registrations, children, .. } = tree;
        Self {
            threads,
            is_module: false,
            without_callbacks: FixedBitSet::new(),
            near: FixedBitSet::new(),
            near_starts: Vec::new(),
            registrations,
            children,
            progress: alive,
            started,
            unjoined,
            untouched,
            alone,
            siblings,
        }
    }

    /// Says what kind of program it is, which completes it.
    pub(crate) fn of_module(mut self, is_module: bool) -> Self {
        self.is_module = is_module;
        Self { without_callbacks: self.find_without_callbacks(), ..self }
    }

    /// Whether only the first thread is here, and it has started no other yet.
    pub fn is_before_all(&self, threads: &FixedBitSet, progress: u32) -> bool {
        threads.ones().eq([0]) && self.untouched[progress as usize]
    }

    /// Whether a thread is the only one in its process, as after `fork`. The threads beside it are then in another process.
    pub fn is_alone(&self, progress: u32) -> bool {
        self.alone[progress as usize]
    }

    /// The threads that a thread has started and not surely joined, once it has made some progress.
    pub fn started(&self, progress: u32) -> &FixedBitSet {
        &self.started[progress as usize]
    }

    /// The same, with their descendants.
    pub fn unjoined(&self, progress: u32) -> &FixedBitSet {
        &self.unjoined[progress as usize]
    }

    fn find_without_callbacks(&self) -> FixedBitSet {
        let mut seen = FixedBitSet::with_capacity(self.threads.len());
        let mut pending = Vec::from_iter((0..self.threads.len()).take(1));
        while let Some(thread) = pending.pop() {
            if (self.is_module || self.threads[thread].start != Start::Callback || self.has_library_thread(thread))
                && !seen.put(thread)
            {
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

    /// Whether a model says that a library runs it in a thread of the library's own, as a timer or a job.
    pub fn has_library_thread(&self, thread: usize) -> bool {
        let is_job = |own: Registration| own.role == Role::Serial;
        !self.is_module && self.registrations[thread].is_some_and(is_job)
    }

    /// Whether several instances of a thread may run at once.
    pub fn is_many(&self, thread: usize) -> bool {
        self.siblings[thread].possible[thread]
    }

    /// The threads that may run while one of these has made this progress, as far as it can tell. Two accesses may be
    /// parallel if either one's thread is among those that may run beside the other.
    pub fn parallel(&self, threads: &FixedBitSet, progress: u32) -> ParallelThreads {
        let mut parallel = self.progress[progress as usize].clone();
        for thread in threads.ones() {
            parallel.merge(&self.siblings[thread]);
        }
        parallel
    }
}
