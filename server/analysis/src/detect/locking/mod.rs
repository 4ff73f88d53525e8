//! Deadlocks and misuse of locks, read off the [lock events](crate::locksets::contexts::LockEvent).

mod deadlocks;
mod forks;
mod hangs;
mod interrupts;
mod leaks;
mod misuse;
mod outside;

pub use deadlocks::{Cycle, Wait, cycles};
pub use hangs::{Hang, hangs};
pub use interrupts::{InterruptHazard, interrupt_hazards};
pub use misuse::{Misuse, MisusedLock, misuses};
use racelens_ir::Program;
use racelens_syntax::{Db, Span};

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

/// Whether every way to a jump or an instruction of a function goes through a site.
fn dominates(db: &dyn Db, program: Program<'_>, site: Site, later: Span) -> bool {
    let Some(body) = racelens_ir::body(db, program, site.function) else { return false };
    let mut seen = vec![false; body.blocks.len()];
    let mut pending = vec![0];
    while let Some(index) = pending.pop() {
        let block = &body.blocks[index];
        let mut spans = block.instrs.iter().map(|instr| instr.span).chain([block.jump_span]);
        match spans.find(|span| *span == site.span || *span == later) {
            Some(span) if span == later => return false,
            Some(_) => {}
            None => pending.extend(
                block
                    .jump
                    .successors()
                    .iter()
                    .map(|next| next.index())
                    .filter(|next| !std::mem::replace(&mut seen[*next], true)),
            ),
        }
    }
    true
}
