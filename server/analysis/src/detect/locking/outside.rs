//! What outside code may do to the program's locks.

use racelens_ir::Program;
use racelens_syntax::Db;

use crate::locksets::contexts::Flow;
use crate::locksets::summary;
use crate::locksets::threads::Start;
use crate::memory::PointsToSet;

/// The code that outside code calls.
pub(super) struct Outside {
    /// The locks that it may return with, and those of its caller that it may release.
    kept: Vec<PointsToSet>,
    released: Vec<PointsToSet>,
    /// Those of the latter that a function which it is meant to call releases.
    offered: Vec<PointsToSet>,
    is_library: bool,
}

impl Outside {
    pub fn new(db: &dyn Db, program: Program<'_>, flow: &Flow) -> Self {
        let mut kept = Vec::new();
        let mut released = Vec::new();
        let mut offered = Vec::new();
        for (index, thread) in flow.threads.threads.iter().enumerate().filter(|(_, thread)| !thread.start.is_own()) {
            let exits =
                summary::effect(db, program, thread.function).into_iter().flat_map(|effect| &effect.exits.states);
            for locks in exits.map(|exit| &exit.sync.locks) {
                kept.extend(locks.held.iter().filter(|held| held.key.is_lock()).map(|held| held.key.address.targets()));
                let keys = locks.released.iter().map(|released| released.key.as_ref());
                released.extend(keys.map(|key| key.map(|key| key.address.targets()).unwrap_or_default()));
                if flow.threads.near.contains(index) {
                    let keys =
                        locks.released.iter().filter(|released| !released.weak).flat_map(|released| &released.key);
                    offered.extend(keys.map(|key| key.address.targets()));
                }
            }
        }
        Self {
            kept,
            released,
            offered,
            is_library: flow.threads.threads.iter().any(|thread| thread.start == Start::Exported),
        }
    }

    fn can_name(&self, lock: &PointsToSet) -> bool {
        lock.is_empty() || lock.any_outside() || (self.is_library && lock.iter().any(|target| target.object.nameable))
    }

    pub fn may_hold(&self, lock: &PointsToSet) -> bool {
        self.can_name(lock) || self.kept.iter().any(|kept| kept.may_alias(lock))
    }

    /// Whether the program has a function for outside code to release a lock with.
    pub fn is_offered_release(&self, lock: &PointsToSet) -> bool {
        self.offered.iter().any(|offered| offered.may_alias(lock))
    }

    pub fn may_release(&self, lock: &PointsToSet) -> bool {
        self.can_name(lock) || self.released.iter().any(|released| released.may_alias(lock))
    }
}
