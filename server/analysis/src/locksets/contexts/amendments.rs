//! Takes back the locks and the ownership that a function counts on, and that other code does not respect.

use racelens_ir::{Program, Symbol, models};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::graph::graph;
use super::lock_events::Clearing;
use super::lock_use::lock_status;
use super::pair_proofs::proved_locks;
use super::thread_graph::threads;
use super::{HeldLock, Identity, Isolation, Lockset};
use crate::locksets::lock_pairs::designs;
use crate::locksets::region_classes::regions;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::value::LockKind;
use crate::memory::{Object, PointsToSet, Target};
use crate::{IndexSet, Shared, Site};

/// What the whole program does that spoils a function's own claims. Few edits change it.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Amendments {
    /// As in [`Regions`](crate::locksets::region_classes::Regions), with what the threads' functions do.
    pub copied: FxHashSet<Object>,
    left: FxHashSet<Object>,
    /// Semaphores that are posted by a thread that does not hold them.
    signals: IndexSet<PointsToSet>,
    /// Those that are made while threads run.
    clearings: Vec<Clearing>,
    broken: IndexSet<PointsToSet>,
    /// The locks of pairs that are proved, each with its kind.
    proved: IndexSet<(Symbol, Target)>,
    /// The kinds of pair that can be held for reading.
    with_readers: Vec<Symbol>,
}

#[salsa::tracked]
pub(super) fn amendments<'db>(db: &'db dyn Db, program: Program<'db>) -> Amendments {
    let graph = graph(db, program);
    if graph.all.is_empty() {
        return Amendments::default();
    }
    let (regions, threads) = (regions(db, program), &threads(db, program).graph);
    // To close a file and to open it again is taken to order memory.
    let is_open_file = |thread: usize| threads.threads[thread].function.name() == models::OPEN_FILE;
    let clearings = graph.clearings.iter().filter(|(clearing, at)| {
        let own = &graph.all[at.context].threads;
        let is_ordered = clearing.weak_release.is_some() && own.ones().all(is_open_file);
        !is_ordered && !threads.is_before_all(own, at.progress)
    });
    Amendments {
        copied: regions.copied.iter().chain(&graph.copied).copied().collect(),
        left: regions.left.iter().chain(&graph.left).copied().collect(),
        signals: graph.signals.clone(),
        clearings: IndexSet::from_iter(clearings.map(|(clearing, _)| clearing)).into_iter().cloned().collect(),
        broken: lock_status(db, program).broken.clone(),
        proved: proved_locks(db, program).clone(),
        with_readers: designs(db, program)
            .iter()
            .filter(|(_, locks)| locks.has_readers())
            .map(|(kind, _)| *kind)
            .collect(),
    }
}

/// Which rules of ownership the whole program keeps to, for all that threads share of some targets.
#[derive(Clone, Copy)]
pub(super) struct OwnershipRules {
    /// A pointer is only ever lent to one new thread.
    is_lent: bool,
    /// Its token goes with it wherever it is stored.
    has_token: bool,
}

impl OwnershipRules {
    /// What is left of a function's own claims.
    pub fn check(self, claimed: Isolation) -> Isolation {
        Isolation {
            ownership: if self.has_token { claimed.ownership.min(Ownership::OwnsShell) } else { Ownership::None },
            is_unlent: claimed.is_unlent && self.is_lent,
            seems_own: claimed.ownership > Ownership::Borrows || claimed.is_unlent,
            ..claimed
        }
    }
}

impl Amendments {
    pub fn ownership(&self, targets: &PointsToSet) -> OwnershipRules {
        let mut rules = OwnershipRules { is_lent: true, has_token: true };
        for object in targets.iter().map(|target| target.object).filter(|object| object.shared) {
            if !object.is_heap() || self.left.contains(&object) {
                return OwnershipRules { is_lent: false, has_token: false };
            }
            rules.has_token &= !self.copied.contains(&object);
        }
        rules
    }

    /// The clearings that make a word no lock.
    fn spoilers<'a>(&'a self, lock: &'a HeldLock) -> impl Iterator<Item = &'a Clearing> {
        let is_kind =
            |kind| kind == lock.kind || (kind == LockKind::Bit(None) && matches!(lock.kind, LockKind::Bit(_)));
        self.clearings.iter().filter(move |clearing| is_kind(clearing.kind) && clearing.word.may_alias(&lock.targets))
    }

    fn is_proved(&self, kind: Symbol, lock: &PointsToSet) -> bool {
        let covers = |known: &Target, own: &Target| {
            known.object == own.object
                && [Some(own.position), own.position.in_any_element()].contains(&Some(known.position))
        };
        let is_proved = |own: &Target| self.proved.iter().any(|known| known.0 == kind && covers(&known.1, own));
        !lock.is_empty() && lock.iter().all(is_proved)
    }

    /// Whether a lock keeps nobody out for sure. A post that could not be followed may still be its holder's.
    fn is_void(&self, lock: &HeldLock) -> bool {
        (lock.kind == LockKind::Semaphore && self.signals.iter().any(|signal| signal.may_alias(&lock.targets)))
            || matches!(lock.kind, LockKind::Pair(kind, _) if !self.is_proved(kind, &lock.targets))
            || self.broken.contains(&lock.targets)
    }

    /// What is left of some held locks. Also gives the stores that spoil a spinlock only by being no release. `moved` has the
    /// pointers to them that may change while threads run.
    pub fn locks(&self, claimed: &Lockset, moved: &FxHashSet<&PointsToSet>) -> (Lockset, Vec<Site>) {
        let has_moved = |lock: &HeldLock| lock.source.as_ref().is_some_and(|source| moved.contains(source));
        let mut weak_releases = Vec::new();
        let is_sound =
            |lock: &HeldLock| !self.is_void(lock) && !has_moved(lock) && self.spoilers(lock).next().is_none();
        if claimed.iter().all(|lock| is_sound(lock) && !lock.kind.is_pair()) {
            return (claimed.clone(), weak_releases);
        }
        let mut locks = Vec::clone(claimed);
        // A pair that lets in one thread at a time is no more than its word, if that is a lock or would be one with a release.
        let is_word = |word: &HeldLock| self.spoilers(word).all(|clearing| clearing.weak_release.is_some());
        let has_readers =
            |pair: &HeldLock| matches!(pair.kind, LockKind::Pair(kind, _) if self.with_readers.contains(&kind));
        locks.retain(|pair| has_readers(pair) || !claimed.iter().any(|word| pair.is_built_on(word) && is_word(word)));
        locks.retain_mut(|lock| {
            let (is_void, has_moved) = (self.is_void(lock), has_moved(lock));
            lock.identities.retain(|identity| !(is_void || (has_moved && matches!(identity, Identity::Through(..)))));
            let spoilers = IndexSet::from_iter(self.spoilers(lock).map(|clearing| clearing.weak_release));
            if lock.is_sure && !spoilers.contains(&None) {
                weak_releases.extend(spoilers.iter().flatten());
            }
            let is_lock = spoilers.is_empty();
            // A word goes by the name of its pair.
            if let Some(pair) = claimed.iter().find(|pair| pair.is_built_on(lock)) {
                (lock.targets, lock.path) = (pair.targets.clone(), pair.path);
            }
            is_lock
        });
        (Shared::new(locks), weak_releases)
    }
}
