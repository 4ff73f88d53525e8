//! What the whole program's use of each lock says of it: whether it is a lock at all, and whether it keeps others out.
//!
//! A semaphore, an atomic word or a pair is a lock if some thread that has taken it releases it. If others release it too, it may
//! just as well be a signal or a flag, so what is found about it is only possible.

use racelens_ir::Program;
use racelens_syntax::Db;

use super::graph::{ContextGraph, graph};
use super::thread_graph::threads;
use super::{Aliasing, HeldAtEvent, LockAction, LockEvent};
use crate::IndexSet;
use crate::locksets::lock_objects::{is_unchecked, kinds};
use crate::locksets::summary::value::LockKind;
use crate::locksets::summary::{LockOp, Persistence};
use crate::locksets::threads::ThreadGraph;
use crate::memory::PointsToSet;

/// The locks that are not plain mutexes which work.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LockStatus {
    /// The semaphores, words and pairs that serve as locks, and the mutexes that are taken by trying again and again.
    makeshift: IndexSet<PointsToSet>,
    /// Those of them for which a thread may not really wait.
    doubted: IndexSet<PointsToSet>,
    /// Mutexes that are set up while in use, or that report a second taking to a caller who goes on regardless.
    pub(super) broken: IndexSet<PointsToSet>,
}

fn is_among(locks: &IndexSet<PointsToSet>, lock: &PointsToSet) -> bool {
    locks.iter().any(|other| other == lock || (!lock.is_empty() && other.may_alias(lock)))
}

#[salsa::tracked]
pub fn lock_status<'db>(db: &'db dyn Db, program: Program<'db>) -> LockStatus {
    LockStatus::new(db, program, graph(db, program), &threads(db, program).graph)
}

impl LockStatus {
    fn new(db: &dyn Db, program: Program<'_>, graph: &ContextGraph, threads: &ThreadGraph) -> Self {
        let mut status = Self::default();
        for event in graph.lock_events.iter().filter(|event| event.kind.is_built()) {
            let LockAction::Lock(LockOp::Release, lock) = &event.action else { continue };
            if event.held.iter().any(|held| held.aliasing == Aliasing::Same && held.is_sure) {
                status.makeshift.insert(lock.clone());
            } else if !threads.is_before_all(&graph.all[event.context].threads, event.progress) {
                status.doubted.insert(lock.clone());
            }
        }
        for event in &graph.lock_events {
            let LockAction::Lock(op, lock) = &event.action else { continue };
            match (event.kind, op) {
                (LockKind::Mutex, LockOp::Retry(_)) => _ = status.makeshift.insert(lock.clone()),
                (_, LockOp::Retry(Persistence::Unknown)) => _ = status.doubted.insert(lock.clone()),
                (LockKind::Spin, LockOp::Reset)
                    if !threads.is_before_all(&graph.all[event.context].threads, event.progress) =>
                {
                    status.doubted.insert(lock.clone());
                }
                (LockKind::Mutex, LockOp::Reset) if is_reset_in_use(graph, threads, event, lock) => {
                    status.broken.insert(lock.clone());
                }
                (LockKind::Mutex, LockOp::Take(_))
                    if event.held.iter().any(|held| held.aliasing == Aliasing::Same && held.is_sure)
                        && kinds(db, program, lock.clone()).error_checking
                        && is_unchecked(db, program, lock.clone()) =>
                {
                    status.broken.insert(lock.clone());
                }
                _ => {}
            }
        }
        status
    }

    pub fn is_lock(&self, lock: &PointsToSet, kind: LockKind) -> bool {
        !kind.is_built() || self.is_makeshift(lock)
    }

    /// The explorer sees no deadlock or misuse of such a lock, so it rules out none.
    pub fn is_makeshift(&self, lock: &PointsToSet) -> bool {
        is_among(&self.makeshift, lock)
    }

    pub fn is_doubted(&self, lock: &PointsToSet) -> bool {
        self.is_makeshift(lock) && is_among(&self.doubted, lock)
    }

    pub fn is_broken(&self, lock: &PointsToSet) -> bool {
        self.broken.contains(lock)
    }

    /// An event as the checks of deadlock and misuse see it. A retry waits as a taking does, and what is no lock is left out.
    pub(super) fn checked(&self, event: &LockEvent) -> Option<LockEvent> {
        let action = match &event.action {
            LockAction::Lock(LockOp::Take(_), lock) if !self.is_lock(lock, event.kind) => LockAction::Block,
            LockAction::Lock(_, lock) if !self.is_lock(lock, event.kind) => return None,
            LockAction::Lock(LockOp::Retry(_), lock) => LockAction::Lock(LockOp::Take(false), lock.clone()),
            action => action.clone(),
        };
        let is_lock = |held: &&HeldAtEvent| self.is_lock(&held.targets, held.kind);
        let held = match event.held.iter().all(|held| is_lock(&held)) {
            true => event.held.clone(),
            false => event.held.iter().filter(is_lock).cloned().collect(),
        };
        Some(LockEvent { action, held, ..*event })
    }
}

/// Whether one of the program's own threads sets up a mutex, under no lock, while another may be taking it.
fn is_reset_in_use(graph: &ContextGraph, threads: &ThreadGraph, reset: &LockEvent, lock: &PointsToSet) -> bool {
    let own = &graph.all[reset.context].threads;
    let is_started = |thread: usize| threads.threads[thread].start.is_own();
    if lock.sole().is_none()
        || !reset.held.is_empty()
        || !own.ones().any(is_started)
        || threads.is_alone(reset.progress)
    {
        return false;
    }
    let parallel = threads.parallel(own, reset.progress).likely;
    graph.lock_events.iter().any(|event| {
        matches!(&event.action, LockAction::Lock(LockOp::Take(_), taken) if taken == lock)
            && graph.all[event.context].threads.intersection(&parallel).any(is_started)
    })
}
