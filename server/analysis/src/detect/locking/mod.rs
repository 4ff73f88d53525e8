//! Deadlocks and misuse of locks, read off the [lock events](crate::locksets::contexts::LockEvent).

mod deadlocks;
mod forks;
mod hangs;
mod interrupts;
mod leaks;
mod misuse;
mod outside;

pub use deadlocks::{Cycle, Wait, cycles, likely_cycles};
pub use hangs::{Hang, hangs};
pub use interrupts::{InterruptHazard, interrupt_hazards};
pub use misuse::{Misuse, MisusedLock, misuses};
use racelens_ir::{Block, Body, Program};
use racelens_syntax::{Db, Span};

use crate::Site;
use crate::locksets::contexts::{Flow, Footing, HeldAtEvent, LockEvent};
use crate::locksets::summary::lock_calls::{LockStep, lock_calls};
use crate::locksets::summary::value::LockKind;
use crate::memory::PointsToSet;

/// Of a call on a lock and the calls that lead to it, the outermost that does nothing else to locks: a wrapper's caller.
fn outermost(db: &dyn Db, program: Program<'_>, route: &[Site]) -> Option<Site> {
    let is_wrapper = |pair: &&[Site]| {
        let steps = || lock_calls(db, program, pair[0].function).iter().map(|call| call.step == LockStep::Release);
        let does_both = steps().any(|releases| releases) && steps().any(|releases| !releases);
        !does_both
            && lock_calls(db, program, pair[1].function).iter().any(|call| call.span == pair[1].span && call.wrapped)
    };
    route.windows(2).take_while(is_wrapper).last().map(|pair| pair[1]).or(route.first().copied())
}

/// Whether the text has a critical section that accounts for a lock which is held at an event.
fn is_in_section(flow: &Flow, event: &LockEvent, lock: &HeldAtEvent) -> bool {
    match lock.footing {
        Footing::Stray | Footing::StrayInCaller => false,
        Footing::Inherited => lock.kind != LockKind::Mutex || flow.in_sections.contains(event.context),
        Footing::TakenHere => true,
    }
}

/// The call that has most likely taken a lock which is held along a route.
fn taking(db: &dyn Db, program: Program<'_>, route: &[Site], lock: &PointsToSet) -> Option<Site> {
    route.iter().find_map(|site| {
        let calls = lock_calls(db, program, site.function).iter();
        let takes = calls.filter(|call| {
            call.step != LockStep::Release && call.span.last < site.span.last && call.lock.may_alias(lock)
        });
        takes.max_by_key(|call| (call.is_firm(), call.span)).map(|call| Site { span: call.span, ..*site })
    })
}

/// Whether a site is a [firm](crate::locksets::summary::lock_calls::LockCall::is_firm) call on a lock.
fn is_firm(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    lock_calls(db, program, site.function).iter().any(|call| call.span == site.span && call.is_firm())
}

/// Whether there is a way through a function from an instruction, or from its entry, to an instruction or a jump, that passes
/// none that `blocks` it.
fn has_way(body: &Body, from: Option<Span>, to: Span, blocks: &dyn Fn(Span) -> bool) -> bool {
    let start = |(index, block): (usize, &Block)| {
        Some((index, block.instrs.iter().rposition(|instr| Some(instr.span) == from)? + 1))
    };
    let mut pending =
        if from.is_some() { body.blocks.iter().enumerate().filter_map(start).collect() } else { vec![(0, 0)] };
    let mut seen = vec![false; body.blocks.len()];
    while let Some((index, position)) = pending.pop() {
        let block = &body.blocks[index];
        let mut spans = block.instrs[position..].iter().map(|instr| instr.span).chain([block.jump_span]);
        match spans.find(|span| *span == to || blocks(*span)) {
            Some(span) if span == to => return true,
            Some(_) => {}
            None => {
                let next = block.jump.successors().into_iter().map(|next| next.index());
                pending.extend(next.filter(|next| !std::mem::replace(&mut seen[*next], true)).map(|next| (next, 0)));
            }
        }
    }
    false
}

/// Whether every way to a jump or an instruction of a function goes through a site.
fn dominates(db: &dyn Db, program: Program<'_>, site: Site, later: Span) -> bool {
    racelens_ir::body(db, program, site.function)
        .is_some_and(|body| !has_way(body, None, later, &|span| span == site.span))
}

/// Whether a function's text has a way from a site to a jump or an instruction with no call that may release a lock.
fn stays_held(db: &dyn Db, program: Program<'_>, site: Site, later: Span, lock: &PointsToSet) -> bool {
    let calls = lock_calls(db, program, site.function);
    let releases = |span| {
        calls.iter().any(|call| call.span == span && call.step == LockStep::Release && call.lock.may_alias(lock))
    };
    racelens_ir::body(db, program, site.function).is_some_and(|body| has_way(body, Some(site.span), later, &releases))
}
