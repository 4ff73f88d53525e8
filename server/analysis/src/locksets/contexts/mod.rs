//! Puts the summaries into their calling contexts, from the start of each thread down, and collects the accesses.
//!
//! A context is a function with the locks held, the threads started, and the arguments in its footprint. It says nothing
//! of which thread runs it, so threads share the work. A function that has too many contexts gets coarser ones.
//!
//! `graph` finds the contexts and the threads, and reads no access. `accesses` then lists each function's on their own. So a new
//! access costs the listing of one function. Both read only an `outline` of a summary, which has no spans, so an edit that just
//! moves events about costs neither, nor a new comparison of the accesses.

mod accesses;
mod callbacks;
mod clues;
mod context;
mod graph;
mod handoffs;
mod idioms;
mod latches;
mod life_cycle;
mod lock_events;
mod lock_status;
mod merge;
mod moved_locks;
mod outline;
mod protection;
mod reach;
mod sections;
mod sweeps;

pub use clues::Clues;
use fixedbitset::FixedBitSet;
use graph::Caller;
pub use handoffs::Handoff;
pub use idioms::Idiom;
pub use life_cycle::{Dormant, Phase, Subject};
pub use lock_events::{Aliasing, Ending, HeldAtEvent, LockAction, LockEvent};
pub use lock_status::LockStatus;
pub(crate) use merge::unplaced_activity;
pub use protection::{HeldLock, Identity, Isolation, Placement};
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};
pub use sections::Footing;

use crate::Site;
use crate::locksets::summary::{AccessKind, Accessor};
use crate::locksets::threads::ThreadGraph;
use crate::memory::{Object, PointsToSet, Reach};

/// An access to shared memory in one calling context, with all that protects it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub site: Site,
    pub targets: PointsToSet,
    pub size: Option<u64>,
    pub kind: AccessKind,
    pub atomic: bool,
    pub by: Accessor,
    /// To the thread's own copy of a local or thread-local variable.
    pub own: bool,
    /// Indices into [`Activity::locksets`] and [`ThreadGraph::progress`].
    pub locks: u32,
    pub progress: u32,
    pub isolation: Isolation,
    pub clues: Clues,
    /// It names a member of a struct.
    pub is_by_field: bool,

    /// Its threads get here only by a way that is a guess: see `reach`.
    pub is_remote: bool,
}

impl Access {
    pub fn reach(&self) -> Reach {
        match (self.by, self.kind) {
            (Accessor::UnknownBeyond, _) => Reach::Beyond,
            (_, AccessKind::Free) => Reach::Freed,
            _ => Reach::At(self.size),
        }
    }
}

/// What a program's threads do: every access to shared memory, and every event on a lock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// With the threads that make it.
    pub accesses: Vec<(Access, FixedBitSet)>,
    /// For each access, a context that makes it.
    contexts: Vec<u32>,
    pub locksets: Vec<Vec<HeldLock>>,
    /// For each lockset, the first that differs from it only in how the locks are reached and where they are taken.
    pub(crate) same_locks: Vec<u32>,
    /// The locksets that have lost a spinlock only because its holder clears it with no release, each with such a store.
    pub weak_releases: Vec<(u32, Site)>,
    pub threads: ThreadGraph,
    /// With the threads that do it.
    pub lock_events: Vec<(LockEvent, FixedBitSet)>,
    pub lock_status: LockStatus,
    /// Some thread changes which signals it blocks.
    pub masks_signals: bool,
    /// The allocations whose tokens a thread's function does not respect.
    pub copied: FxHashSet<Object>,
    /// The contexts that some thread gets to by a way that is no guess.
    pub(crate) near: FixedBitSet,
    /// The contexts that are called from a [section](sections).
    pub(crate) in_sections: FixedBitSet,
    /// The threads that run by a way that is no guess.
    pub near_threads: FixedBitSet,
    /// The groups of threads that are started or registered in such a way, each with the threads that do so.
    pub(crate) near_starts: Vec<(Vec<usize>, FixedBitSet)>,
    /// For each context, its caller on the most plausible way there.
    callers: Vec<Option<Caller>>,
    /// For a function that has events, the locks that every call of it holds.
    pub expected: FxHashMap<Symbol, Vec<PointsToSet>>,
}

impl Activity {
    /// Whether an access holds a lock that does not keep others out. The later stages take every lock at its word, so
    /// they may not clear it.
    pub fn holds_broken_lock(&self, access: &Access) -> bool {
        self.locksets[access.locks as usize].iter().any(|lock| self.lock_status.is_broken(&lock.targets))
    }

    /// The site of an event, and then the calls that lead to it on one way there.
    pub fn route(&self, event: &LockEvent) -> Vec<Site> {
        event.site.into_iter().chain(self.calls_to(event.context)).collect()
    }

    /// The same for an access.
    pub fn route_of_access(&self, access: u32) -> Vec<Site> {
        let calls = self.calls_to(self.contexts[access as usize] as usize);
        std::iter::once(self.accesses[access as usize].0.site).chain(calls).collect()
    }

    fn calls_to(&self, context: usize) -> impl Iterator<Item = Site> {
        std::iter::successors(self.callers[context], |call| self.callers[call.context]).filter_map(|call| call.site)
    }
}

#[salsa::tracked(no_eq)]
pub fn activity<'db>(db: &'db dyn Db, program: Program<'db>) -> Activity {
    let mut activity = unplaced_activity(db, program).clone();
    let mut tables = FxHashMap::default();
    let sites = activity.accesses.iter_mut().map(|(access, _)| &mut access.site);
    let sites = sites
        .chain(activity.lock_events.iter_mut().flat_map(|(event, _)| &mut event.site))
        .chain(activity.weak_releases.iter_mut().map(|(_, site)| site))
        .chain(activity.threads.threads.iter_mut().flat_map(|thread| &mut thread.site))
        .chain(activity.callers.iter_mut().flatten().flat_map(|call| &mut call.site));
    for site in sites {
        site.span =
            tables.entry(site.function).or_insert_with(|| outline::spans(db, program, site.function)).of(site.span);
    }
    activity
}

/// The functions that have a context. It is for work that is done ahead, with [`list_accesses`].
pub fn functions(db: &dyn Db, program: Program<'_>) -> Vec<Symbol> {
    graph::graph(db, program).runs.keys().copied().collect()
}

pub fn list_accesses(db: &dyn Db, program: Program<'_>, function: Symbol) {
    accesses::listing(db, program, function);
}
