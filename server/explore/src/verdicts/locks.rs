//! Which of the suspected deadlocks and misuses of locks an execution shows, and which all executions rule out.

use racelens_analysis::detect::locking::{self, Cycle};
use racelens_analysis::locksets::contexts::lock_status;
use racelens_analysis::memory::PointsToSet;
use racelens_ir::Program;
use racelens_syntax::Db;

use crate::{Exploration, Fault};

impl Fault {
    pub fn shows_cycle(&self, cycle: &Cycle) -> bool {
        let Self::Deadlock(sites) = self else { return false };
        sites.iter().all(|site| cycle.waits.iter().any(|wait| wait.alike.contains(site)))
    }

    pub fn shows_misuse(&self, suspected: &locking::MisusedLock) -> bool {
        let Self::Misuse(misuse, site) = self else { return false };
        *misuse == suspected.misuse && (suspected.site == *site || suspected.inner.contains(site))
    }
}

impl Exploration {
    /// Whether it has covered every execution, and would have seen a lock misused or waited for in vain.
    fn covers_lock(&self, db: &dyn Db, program: Program<'_>, lock: &PointsToSet) -> bool {
        self.exhaustive && !lock_status(db, program).is_makeshift(lock)
    }

    pub fn rules_out_cycle(&self, db: &dyn Db, program: Program<'_>, cycle: &Cycle) -> bool {
        let mut locks = cycle.waits.iter().flat_map(|wait| wait.held.iter().chain(&wait.wanted));
        self.exhaustive
            && !cycle.is_after_fork
            && locks.all(|lock| self.covers_lock(db, program, &lock.targets))
            && !self.faults.keys().any(|fault| fault.shows_cycle(cycle))
    }

    pub fn rules_out_misuse(&self, db: &dyn Db, program: Program<'_>, suspected: &locking::MisusedLock) -> bool {
        self.covers_lock(db, program, &suspected.lock) && !self.faults.keys().any(|fault| fault.shows_misuse(suspected))
    }
}
