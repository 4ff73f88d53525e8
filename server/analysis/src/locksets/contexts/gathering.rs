//! Puts accesses of several functions into one table: all of a program's, or just those that some question is about.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::accesses::{Listing, listing};
use super::amendments::{Amendments, OwnershipRules, amendments};
use super::graph::graph;
use super::moved_locks::has_moved;
use super::outline::place;
use super::program_flow::{Callers, flow};
use super::thread_graph::{Threads, threads};
use super::{Access, HeldLock, Lockset, functions};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::threads::ThreadGraph;
use crate::memory::PointsToSet;
use crate::{IndexSet, Site};

/// An access, by its position among those of the function that makes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AccessId {
    pub function: Symbol,
    pub position: u32,
}

/// Accesses to shared memory, with the locks and the threads that they refer to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// With the threads that make it.
    pub accesses: Vec<(Access, FixedBitSet)>,
    pub locksets: Vec<Lockset>,
    /// For each lockset, the first that differs from it only in how the locks are reached and where they are taken.
    pub(crate) same_locks: Vec<u32>,
    /// The locksets that have lost a spinlock only because its holder clears it with no release, each with such a store.
    weak_releases: Vec<(u32, Site)>,
    pub threads: Arc<ThreadGraph>,
    /// For each access, a context that makes it. They come with the [places](Self::placed).
    contexts: Vec<u32>,
    callers: Callers,
}

impl Activity {
    /// The site of an access, and then the calls that lead to it on one way there.
    pub fn route_of_access(&self, access: u32) -> Vec<Site> {
        let calls = self.callers.calls_to(self.contexts[access as usize] as usize);
        std::iter::once(self.accesses[access as usize].0.site).chain(calls).collect()
    }

    /// The stores that spoil a spinlock which an access holds, only by being no release.
    pub fn weak_releases(&self, access: &Access) -> impl Iterator<Item = Site> + use<'_> {
        let locks = access.locks;
        self.weak_releases.iter().filter(move |own| own.0 == locks).map(|own| own.1)
    }

    /// Gives its sites their spans, and its accesses their routes. `ids` are those of its accesses.
    pub(crate) fn placed(mut self, db: &dyn Db, program: Program<'_>, ids: impl Iterator<Item = AccessId>) -> Self {
        let sites = self.accesses.iter_mut().map(|(access, _)| &mut access.site);
        place(db, program, sites.chain(self.weak_releases.iter_mut().map(|(_, site)| site)));
        let (graph, flow, mut listings) = (graph(db, program), flow(db, program), Listings::new(db, program));
        let context = |id: AccessId| {
            graph.positions[&id.function][listings.of(id.function).contexts[id.position as usize] as usize]
        };
        Self {
            contexts: ids.map(context).collect(),
            callers: flow.callers.clone(),
            threads: flow.threads.clone(),
            ..self
        }
    }
}

/// Looks up the listings of functions, each of them once.
pub(crate) struct Listings<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    known: FxHashMap<Symbol, &'db Listing>,
}

impl<'db> Listings<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>) -> Self {
        Self { db, program, known: FxHashMap::default() }
    }

    pub fn of(&mut self, function: Symbol) -> &'db Listing {
        self.known.entry(function).or_insert_with(|| listing(self.db, self.program, function))
    }

    /// As its function claims it to be.
    pub fn access(&mut self, id: AccessId) -> &'db Access {
        &self.of(id.function).accesses[id.position as usize].0
    }
}

/// Makes an [`Activity`], whose sites only tell one place from another.
pub(crate) struct Gatherer<'a> {
    db: &'a dyn Db,
    program: Program<'a>,
    amendments: &'a Amendments,
    threads: &'a Threads,
    ownership: FxHashMap<&'a PointsToSet, OwnershipRules>,
    locksets: IndexSet<&'a Lockset>,
    accesses: Vec<(Access, FixedBitSet)>,
}

impl<'a> Gatherer<'a> {
    pub fn new(db: &'a dyn Db, program: Program<'a>) -> Self {
        let (ownership, locksets, accesses) = Default::default();
        let (amendments, threads) = (amendments(db, program), threads(db, program));
        Self { db, program, amendments, threads, ownership, locksets, accesses }
    }

    pub fn add(&mut self, listing: &'a Listing, position: u32) {
        let (access, threads) = &listing.accesses[position as usize];
        let Access { ref targets, mut isolation, .. } = *access;
        if isolation.ownership != Ownership::None || isolation.is_unlent {
            isolation =
                self.ownership.entry(targets).or_insert_with(|| self.amendments.ownership(targets)).check(isolation);
        }
        let locks = self.locksets.insert_full(&listing.locksets[access.locks as usize]).0 as u32;
        let progress = self.threads.states.get_index_of(&listing.progress[access.progress as usize]);
        let progress = progress.expect("the threads have the progress of every listing") as u32;
        self.accesses.push((Access { locks, progress, isolation, ..access.clone() }, threads.clone()));
    }

    pub fn finish(mut self) -> Activity {
        let held = self.locksets.iter().flat_map(|locks| locks.iter());
        let sources = IndexSet::from_iter(held.filter_map(|lock| lock.source.as_ref()));
        let moved = sources.into_iter().filter(|source| has_moved(self.db, self.program, (*source).clone())).collect();
        let (mut locksets, mut weak_releases) = (Vec::new(), Vec::new());
        for (claimed, index) in self.locksets.iter().zip(0..) {
            let (locks, stores) = self.amendments.locks(claimed, &moved);
            locksets.push(locks);
            weak_releases.extend(stores.into_iter().map(|store| (index, store)));
        }
        self.accesses.shrink_to_fit();
        Activity {
            accesses: self.accesses,
            same_locks: same_locks(&locksets),
            locksets,
            weak_releases,
            threads: self.threads.graph.clone(),
            ..Activity::default()
        }
    }
}

fn same_locks(locksets: &[Lockset]) -> Vec<u32> {
    fn unnamed(lock: &HeldLock) -> impl std::hash::Hash + Eq {
        let HeldLock { identities, targets, source, shared, is_sure, kind, path: _, footing: _ } = lock;
        (identities, targets, source, shared, is_sure, kind)
    }
    let mut firsts = FxHashMap::default();
    let keys = locksets.iter().map(|locks| Vec::from_iter(locks.iter().map(unnamed)));
    keys.zip(0..).map(|(key, index)| *firsts.entry(key).or_insert(index)).collect()
}

/// Every access of a program, in the order of its [`activity`].
pub(crate) fn all_accesses<'db>(db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = AccessId> {
    functions(db, program).iter().flat_map(move |&function| {
        (0..listing(db, program, function).accesses.len() as u32).map(move |position| AccessId { function, position })
    })
}

/// Some accesses, with sites that only tell one place from another.
pub(crate) fn gathered(db: &dyn Db, program: Program<'_>, ids: impl Iterator<Item = AccessId>) -> Activity {
    let (mut gatherer, mut listings) = (Gatherer::new(db, program), Listings::new(db, program));
    ids.for_each(|id| gatherer.add(listings.of(id.function), id.position));
    gatherer.finish()
}

/// The [`activity`], with sites that only tell one place from another.
#[salsa::tracked]
pub(crate) fn unplaced_activity<'db>(db: &'db dyn Db, program: Program<'db>) -> Activity {
    gathered(db, program, all_accesses(db, program))
}

/// Every access of a program.
#[salsa::tracked(no_eq)]
pub fn activity<'db>(db: &'db dyn Db, program: Program<'db>) -> Activity {
    unplaced_activity(db, program).clone().placed(db, program, all_accesses(db, program))
}
