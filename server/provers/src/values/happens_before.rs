//! Whether one access surely happens before another, by ghosts, barriers, or a lock that a parent holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use racelens_domains::numeric::{Domain, Interval, Linear};

use super::ghosts::{Barrier, Counting, GhostPlan};
use super::refine::Access;
use super::timing::{ThreadTree, ancestry};
use super::{Cell, Dim, Environment, Lock, ThreadId, Trend};

/// The lower bounds that a thread knows of a ghost.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct GhostBounds {
    pub least: i128,
    /// It has counted every instance that this thread has started.
    pub has_all: bool,
    /// It is at least each of these.
    pub covers: Vec<Dim>,
}

/// How far a thread has got at an access, and how far it knows the others to have got.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Progress {
    /// The ghosts that its own writes will raise. One that counts writes comes with a value that it has yet to reach.
    pub before: Vec<(Cell, i128)>,
    /// In the order of the plan's ghosts, and of its barriers.
    pub known: Vec<GhostBounds>,
    pub rounds: Vec<Interval>,
    /// The latches that it holds the lock of and that are still zero, and those that it has seen set.
    pub unset: Vec<Cell>,
    pub set: Vec<Cell>,
    /// Values that it has itself changed a cell to.
    pub drawn: Vec<(Cell, i128)>,
    /// The locks that it has surely taken at some time.
    pub passed: Vec<Lock>,
    /// The locks that it has held ever since it started a child.
    pub holds_since: Vec<(ThreadId, Lock)>,
}

/// The time for which a child runs or, once it is joined, for which its own children may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ChildPeriod {
    pub child: ThreadId,
    pub is_joined: bool,
}

/// The facts about barriers and locks that hold throughout a thread's life.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct SyncFacts {
    /// Barriers that may let a round through without one of their threads.
    pub crowded: BTreeSet<Lock>,
    /// The locks that a parent holds all the while that a child runs, or that a joined child's own children do.
    pub covers: BTreeMap<ChildPeriod, Vec<Lock>>,
    /// The locks that a parent has surely taken before it starts a child.
    pub passed: BTreeMap<ThreadId, Vec<Lock>>,
}

impl SyncFacts {
    pub fn add(&mut self, other: &Self) {
        fn meet<K: Ord + Copy>(own: &mut BTreeMap<K, Vec<Lock>>, other: &BTreeMap<K, Vec<Lock>>) {
            for (key, locks) in other {
                own.entry(*key).or_insert_with(|| locks.clone()).retain(|lock| locks.contains(lock));
            }
        }
        self.crowded.extend(&other.crowded);
        meet(&mut self.covers, &other.covers);
        meet(&mut self.passed, &other.passed);
    }
}

/// The facts about a whole program that decide whether one access happens before another.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct HappensBefore {
    pub plan: Arc<GhostPlan>,
    pub sync_facts: SyncFacts,
    /// The state at the starts of each thread that is counted.
    pub starts: BTreeMap<ThreadId, Environment>,
    /// The cells that are written while other threads run, and which ways.
    pub written: BTreeMap<Cell, Trend>,
}

/// An access, and the thread that makes it.
#[derive(Clone, Copy)]
pub(super) struct ThreadAccess<'a> {
    pub thread: ThreadId,
    pub access: &'a Access,
}

impl HappensBefore {
    /// Whether the second thread knows of a write that the first has yet to make.
    fn is_counted_before(&self, first: ThreadAccess<'_>, second: ThreadAccess<'_>) -> bool {
        let ThreadAccess { thread: own, access: a } = first;
        let b = second.access;
        a.progress.before.iter().any(|&(ghost, value)| {
            let known = &b.progress.known[ghost.offset as usize];
            if let Counting::Writes(..) = self.plan.ghosts[ghost.offset as usize].counting {
                return known.least >= value;
            }
            let is_enough = |start: &Environment, bound: Linear<Dim>| {
                start.numbers.bound(&Linear::of(Dim::Started(own)).minus(&bound)).most() <= 0
            };
            let fixed =
                known.covers.iter().filter(|dim| matches!(dim, Dim::Cell(cell) if !self.written.contains_key(cell)));
            let mut bounds = fixed.map(|dim| Linear::of(*dim)).chain([Linear::constant(known.least)]);
            known.has_all || self.starts.get(&own).is_some_and(|start| bounds.any(|bound| is_enough(start, bound)))
        })
    }

    fn are_in_different_rounds(&self, first: ThreadAccess<'_>, second: ThreadAccess<'_>) -> bool {
        let ThreadAccess { thread: own, access: a } = first;
        let ThreadAccess { thread: other, access: b } = second;
        self.plan.barriers.iter().zip(a.progress.rounds.iter().zip(&b.progress.rounds)).any(
            |(Barrier { lock: barrier, waiters }, (a, b))| {
                !self.sync_facts.crowded.contains(barrier)
                    && waiters.contains(&own)
                    && waiters.contains(&other)
                    && a.meet(*b).is_none()
            },
        )
    }

    /// Whether a parent has held a lock since it started a thread's line, and that line has taken the lock.
    fn is_held_before(&self, thread_tree: &ThreadTree, first: ThreadAccess<'_>, second: ThreadAccess<'_>) -> bool {
        let ThreadAccess { thread: own, access: a } = first;
        let ThreadAccess { thread: other, access: b } = second;
        let line = ancestry(other).take_while(|above| above.parent != Some(own));
        let has_passed = |lock: &Lock| {
            b.progress.passed.contains(lock)
                || line
                    .clone()
                    .any(|above| self.sync_facts.passed.get(&above).is_some_and(|locks| locks.contains(lock)))
        };
        let is_plain = !a.live.anything && ancestry(own).all(|above| !thread_tree.is_many(above));
        let is_first = |(child, lock): &(ThreadId, Lock)| {
            child.parent == Some(own) && ancestry(other).any(|above| above == *child) && has_passed(lock)
        };
        is_plain
            && ancestry(other).all(|above| thread_tree.is_tracked(above))
            && a.progress.holds_since.iter().any(is_first)
    }

    /// The locks that are held for the whole life of a thread, each with its holder.
    fn covering<'a>(
        &'a self,
        thread_tree: &'a ThreadTree,
        thread: ThreadId,
    ) -> impl Iterator<Item = (Lock, ThreadId)> + Clone + 'a {
        ancestry(thread).take_while(|child| thread_tree.is_tracked(*child)).flat_map(move |child| {
            let later = if child == thread {
                None
            } else {
                self.sync_facts.covers.get(&ChildPeriod { child, is_joined: true })
            };
            let locks = self.sync_facts.covers.get(&ChildPeriod { child, is_joined: false }).into_iter().flatten();
            locks
                .filter(move |lock| later.is_none_or(|later| later.contains(lock)))
                .filter_map(move |lock| Some((*lock, child.parent?)))
        })
    }

    /// Whether the first thread runs under a parent's lock, which another thread holds for the second.
    fn is_covered(&self, thread_tree: &ThreadTree, first: ThreadAccess<'_>, second: ThreadAccess<'_>) -> bool {
        let own = first.thread;
        let ThreadAccess { thread: other, access: b } = second;
        let theirs = self.covering(thread_tree, other).chain(b.held.iter().map(|held| (held.lock, other)));
        let is_distinct = |thread| ancestry(thread).all(|above| thread_tree.is_tracked(above));
        self.covering(thread_tree, own).any(|(lock, holder)| {
            is_distinct(holder) && theirs.clone().any(|(held, by)| held == lock && by != holder && is_distinct(by))
        })
    }

    /// Whether only one thread can get to either, as only one takes a count down to zero.
    fn are_exclusive(&self, first: ThreadAccess<'_>, second: ThreadAccess<'_>) -> bool {
        let a = first.access;
        let b = second.access;
        let is_monotonic = |cell| self.written.get(cell).is_some_and(|trend| !(trend.up && trend.down));
        a.progress.drawn.iter().any(|drawn| is_monotonic(&drawn.0) && b.progress.drawn.contains(drawn))
    }

    pub fn orders(&self, thread_tree: &ThreadTree, a: ThreadAccess<'_>, b: ThreadAccess<'_>) -> bool {
        let precedes = |a: ThreadAccess<'_>, b: ThreadAccess<'_>| {
            a.access.progress.unset.iter().any(|latch| b.access.progress.set.contains(latch))
                || self.is_counted_before(a, b)
                || self.is_held_before(thread_tree, a, b)
                || self.is_covered(thread_tree, a, b)
        };
        precedes(a, b) || precedes(b, a) || self.are_in_different_rounds(a, b) || self.are_exclusive(a, b)
    }
}
