//! Deadlocks and misuse of locks, read off the [lock events](crate::locksets::contexts::LockEvent).

mod deadlocks;
mod forks;
mod hangs;
mod interrupts;
mod misuse;

pub use deadlocks::{Cycle, Wait, cycles};
pub use hangs::{Hang, hangs};
pub use interrupts::{InterruptHazard, interrupt_hazards};
pub use misuse::{Misuse, MisusedLock, misuses};
use racelens_ir::Program;
use racelens_syntax::Db;

use crate::Site;
use crate::locksets::summary::lock_calls::{LockStep, lock_calls};
use crate::memory::PointsToSet;

/// Of a call on a lock and the calls that lead to it, the outermost that does nothing else to locks: a wrapper's caller.
fn outermost(db: &dyn Db, program: Program<'_>, route: &[Site]) -> Option<Site> {
    let is_wrapper =
        |site: &&Site| lock_calls(db, program, site.function).iter().any(|call| call.span == site.span && call.wrapped);
    route.iter().skip(1).take_while(is_wrapper).last().or(route.first()).copied()
}

/// The call that has most likely taken a lock which is held along a route.
fn taking(db: &dyn Db, program: Program<'_>, route: &[Site], lock: &PointsToSet) -> Option<Site> {
    route.iter().find_map(|site| {
        let calls = lock_calls(db, program, site.function).iter();
        let takes = calls.filter(|call| {
            call.step != LockStep::Release && call.span.last < site.span.last && call.lock.may_alias(lock)
        });
        takes.map(|call| call.span).max().map(|span| Site { span, ..*site })
    })
}
