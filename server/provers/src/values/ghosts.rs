//! Ghost counters, which let the values order accesses.
//!
//! For a cell that steers the program and that one lock guards, a ghost counts a single thread's writes to it, or how many
//! instances of a thread have written it once, and twice. The lock's invariant then relates the cell to the ghosts, as in
//! `alive == once - twice`. A thread that has tested the cell knows which of those writes are past, and so is everything that
//! came before them. That covers flags, threads that are counted in and out, and reference counts.
//!
//! A semaphore is a lock around a count of its tokens, and a cell that is only accessed with acquire and release is its own lock.

use std::collections::{BTreeMap, BTreeSet};

use racelens_ir::Symbol;
use racelens_syntax::Id;

use super::contract::{Effects, WriteKey, Written};
use super::timing::{ThreadTree, first_thread};
use super::{Cell, Lock, ThreadId, Trend};
use crate::{IndexMap, IndexSet};
use racelens_analysis::memory::{Object, ObjectData, Origin, PointsToSet};

const MAX_GHOSTS: usize = 12;
const MAX_TICKETS: usize = 3;
const MAX_WORDS: usize = 8;

/// What a ghost counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Counting {
    /// The tokens of the semaphore that is its lock.
    Tokens,
    /// The writes to a cell by a thread that has one instance at a time.
    Writes(Cell, ThreadId),
    /// The instances that have written a cell at least so many times.
    Instances(Cell, ThreadId, u8),
}

/// A counter that only the analysis has, and the lock that guards it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Ghost {
    pub cell: Cell,
    pub lock: Lock,
    pub counting: Counting,
}

/// A barrier, with all the threads that wait at it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Barrier {
    pub lock: Lock,
    pub waiters: Vec<ThreadId>,
}

/// What a fine analysis keeps track of, beyond the program's own values. Only that of the races has more than words and latches.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct GhostPlan {
    /// Cells that are assumed to be locks.
    pub words: Vec<Cell>,
    /// Cells that steer the program, and that no thread makes zero. Each has a lock that all its writers hold.
    pub latches: Vec<(Cell, Lock)>,
    pub ghosts: Vec<Ghost>,
    /// The first thread's children whose starts are counted.
    pub counted: Vec<ThreadId>,
    pub barriers: Vec<Barrier>,
    /// Cells that only move one way, so that each write takes a range of numbers of its own.
    pub tickets: Vec<Cell>,
}

/// A semaphore or a barrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct SyncObject {
    pub lock: Lock,
    pub is_barrier: bool,
}

/// What the rough analysis sees of one thread, for the plan.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Survey {
    /// Cells whose values decide a branch.
    pub steering: IndexSet<Cell>,
    /// Cells that are accessed atomically, each with whether that always acquires and releases.
    pub atomics: IndexMap<Cell, bool>,
    /// The semaphores and barriers that it uses.
    pub used: IndexSet<SyncObject>,
    /// Those that could not be told exactly.
    pub blurred: IndexSet<PointsToSet>,
    /// Callbacks, whose starts can't be counted.
    pub endless: IndexSet<ThreadId>,
    /// Cells that it seems to take as a lock, and cells that it clears as one.
    pub taken: IndexSet<Cell>,
    pub cleared: IndexSet<Cell>,
    /// Words that it uses as no lock is used.
    pub spoilt: IndexSet<Cell>,
}

/// What all the writes to a cell have in common.
struct CellWrites {
    /// The locks that are held at each of them.
    locks: Vec<Lock>,
    threads: BTreeSet<ThreadId>,
    trend: Trend,
    may_clear: bool,
}

/// The object that all ghosts are cells of.
pub(super) fn ghost_object() -> Object {
    let origin = Origin::Global(Symbol::library("<ghosts>"));
    let mut object = ObjectData::shared(origin);
    object.unique = true;
    Id::new(object)
}

impl Lock {
    pub(super) fn of_cell(cell: Cell) -> Self {
        Self { object: cell.object, offset: cell.offset.into() }
    }

    /// It is not the lock that an atomic access to the cell takes for the while.
    pub(super) fn of_word(cell: Cell) -> Self {
        Self { object: cell.object, offset: !i64::from(cell.offset) }
    }

    pub(super) fn is_word(self) -> bool {
        self.offset < 0
    }

    pub(super) fn may_be(self, targets: &PointsToSet) -> bool {
        let is_it = |target: &racelens_analysis::memory::Target| {
            target.object == self.object
                && target.position.offsets().overlaps(1, racelens_domains::Strided::at(self.offset), 1)
        };
        targets.is_empty() || (targets.any_outside() && self.object.nameable) || targets.iter().any(is_it)
    }
}

/// The cells that one thread both takes and clears.
pub(super) fn proposed_words(surveys: &[(ThreadId, &Survey)]) -> Vec<Cell> {
    let is_cleared = |thread, cell| surveys.iter().any(|(own, survey)| *own == thread && survey.cleared.contains(cell));
    let taken = surveys.iter().flat_map(|(thread, survey)| survey.taken.iter().map(move |cell| (*thread, cell)));
    let words = BTreeSet::from_iter(taken.filter(|(thread, cell)| is_cleared(*thread, *cell)).map(|(_, cell)| *cell));
    words.into_iter().filter(|cell| cell.object.unique).take(MAX_WORDS).collect()
}

impl GhostPlan {
    pub fn new(
        all_effects: &IndexMap<ThreadId, Effects>,
        thread_tree: &ThreadTree,
        surveys: &[(ThreadId, &Survey)],
        words: &[Cell],
    ) -> Self {
        let is_countable = |thread: &ThreadId| {
            thread.parent == Some(first_thread())
                && thread_tree.is_tracked(*thread)
                && surveys.iter().all(|(_, survey)| !survey.endless.contains(thread))
        };
        let mut plan = Self { words: words.to_vec(), ..Self::default() };
        let mut users = BTreeMap::<SyncObject, BTreeSet<ThreadId>>::new();
        for (thread, survey) in surveys {
            for used in &survey.used {
                users.entry(*used).or_default().insert(*thread);
            }
        }
        users.retain(|SyncObject { lock, .. }, _| {
            !surveys.iter().flat_map(|(_, survey)| &survey.blurred).any(|targets| lock.may_be(targets))
        });
        for (SyncObject { lock, is_barrier }, threads) in users {
            if is_barrier && threads.iter().all(|thread| thread.parent.is_none() || is_countable(thread)) {
                plan.barriers.push(Barrier { lock, waiters: Vec::from_iter(threads) });
            } else if !is_barrier && plan.ghosts.len() < MAX_GHOSTS {
                let tokens = plan.add(lock, Counting::Tokens);
                plan.watch(tokens, lock, threads, thread_tree);
            }
        }
        let mut writes = BTreeMap::<Cell, CellWrites>::new();
        for (&thread, effects) in all_effects {
            for (WriteKey { cell, locks, .. }, &Written { trend, value }) in &effects.writes {
                let all = writes.entry(*cell).or_insert_with(|| CellWrites {
                    locks: locks.clone(),
                    threads: BTreeSet::new(),
                    trend,
                    may_clear: false,
                });
                all.may_clear |= value.raw().contains(0);
                all.locks.retain(|lock| locks.contains(lock));
                all.threads.insert(thread);
                all.trend = all.trend.join(trend);
            }
        }
        for (cell, CellWrites { locks, threads, trend, may_clear }) in
            writes.into_iter().filter(|(cell, _)| cell.object.unique && !words.contains(cell))
        {
            let mut orders = surveys.iter().filter_map(|(_, survey)| survey.atomics.get(&cell)).peekable();
            let is_atomic = orders.peek().is_some();
            let is_ordering = orders.all(|is_strong| *is_strong);
            let lock = locks.first().copied().or((is_atomic && is_ordering).then(|| Lock::of_cell(cell)));
            let steers = is_atomic || surveys.iter().any(|(_, survey)| survey.steering.contains(&cell));
            if steers && !may_clear {
                plan.latches.extend(locks.first().map(|lock| (cell, *lock)));
            }
            if steers && let Some(lock) = lock {
                plan.watch(cell, lock, threads, thread_tree);
            }
            if (trend != Trend::ANY || is_atomic) && plan.tickets.len() < MAX_TICKETS {
                plan.tickets.push(cell);
            }
        }
        let many = plan.ghosts.iter().filter_map(|ghost| {
            if let Counting::Instances(_, thread, _) = ghost.counting { Some(thread) } else { None }
        });
        let waiters = plan.barriers.iter().flat_map(|barrier| barrier.waiters.iter().copied());
        plan.counted = Vec::from_iter(many.chain(waiters).filter(is_countable).collect::<BTreeSet<_>>());
        plan
    }

    fn add(&mut self, lock: Lock, counting: Counting) -> Cell {
        let cell = Cell { object: ghost_object(), offset: self.ghosts.len() as u32 };
        self.ghosts.push(Ghost { cell, lock, counting });
        cell
    }

    fn watch(&mut self, cell: Cell, lock: Lock, writers: BTreeSet<ThreadId>, thread_tree: &ThreadTree) {
        let mut countings = Vec::new();
        for thread in writers {
            if super::timing::ancestry(thread).any(|above| thread_tree.is_many(above)) {
                countings.extend([Counting::Instances(cell, thread, 1), Counting::Instances(cell, thread, 2)]);
            } else {
                countings.push(Counting::Writes(cell, thread));
            }
        }
        if self.ghosts.len() + countings.len() <= MAX_GHOSTS {
            for counting in countings {
                self.add(lock, counting);
            }
        }
    }

    pub fn has_lock(&self, lock: Lock) -> bool {
        lock.is_word() || self.ghosts.iter().any(|ghost| ghost.lock == lock)
    }
}
