//! What threads do to locks, and what they hold meanwhile.

use racelens_domains::lockset::{Key, Status};

use super::graph::Walker;
use crate::Site;
use crate::objects::Targets;
use crate::summary::LockOp;
use crate::summary::order::Rank;
use crate::summary::spawns::SpawnId;
use crate::summary::state::Sync;
use crate::summary::value::{LockKind, LockName};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Doing {
    Lock(LockOp, Targets),
    /// With the starts whose threads it may be, if they are known.
    Join(Vec<SpawnId>),
    /// It waits for a semaphore or a barrier.
    Block,
    End,
}

/// How a held lock stands to the one that is being taken or released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Likeness {
    Other,
    Maybe,
    Same,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Holding {
    pub targets: Targets,
    pub shared: bool,
    pub is_sure: bool,
    pub likeness: Likeness,
    pub rank: Option<Rank>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockEvent {
    pub doing: Doing,
    /// Absent where a thread's function returns.
    pub site: Option<Site>,
    pub context: usize,
    pub progress: u32,
    /// The mutexes, in the order in which they were taken.
    pub held: Vec<Holding>,
    /// The most that the thread has surely held off.
    pub masked: Option<racelens_ir::Interrupt>,
}

impl Walker<'_> {
    /// `lock` is absent unless it is `doing` something to one.
    pub(super) fn lock_event(&mut self, mut event: LockEvent, lock: Option<&LockName>, sync: &Sync) {
        let same = |held: &LockName| lock.is_some_and(|lock| held.is_same(lock));
        let is_held = sync.locks.held.iter().any(|held| same(&held.key) && held.status.is_sure() && !held.shared);
        if let (Doing::Lock(op, targets), Some(kind @ (LockKind::Spin | LockKind::Bit(_)))) =
            (&event.doing, lock.map(|lock| lock.kind))
        {
            let is_orderly = *op == LockOp::Reset || (*op == LockOp::Release && is_held);
            return self
                .out
                .clearings
                .extend((!is_orderly).then(|| (targets.clone(), kind, event.context, event.progress)));
        }
        if let (Doing::Lock(op, targets), Some(LockKind::Semaphore)) = (&event.doing, lock.map(|lock| lock.kind)) {
            self.out.signals.extend((*op == LockOp::Release && !is_held).then(|| targets.clone()));
            if *op == LockOp::Release {
                return;
            }
            event.doing = Doing::Block;
        }
        for held in
            sync.locks.held.iter().filter(|held| held.key.kind == LockKind::Mutex && held.status != Status::Failed)
        {
            let rank = lock.and_then(|lock| {
                sync.comparisons.iter().find_map(|known| known.rank(&held.key.address, &lock.address))
            });
            let likeness = match lock {
                _ if same(&held.key) => Likeness::Same,
                Some(lock) if held.key.may_alias(lock) && !rank.is_some_and(|rank| rank.is_strict) => Likeness::Maybe,
                _ => Likeness::Other,
            };
            let (targets, is_sure) = (held.key.address.targets(), held.status.is_sure());
            event.held.push(Holding { targets, shared: held.shared, is_sure, likeness, rank });
        }
        let masks = sync.locks.held.iter().filter(|held| held.status.is_sure());
        event.masked =
            masks.filter_map(|held| if let LockKind::Mask(kind) = held.key.kind { Some(kind) } else { None }).max();
        self.out.lock_events.insert(event);
    }
}
