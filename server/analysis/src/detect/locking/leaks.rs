//! Locks that a function or a thread leaves held by mistake.
//!
//! A lock that is held on one way out of a function and not on another is a leak, unless the callers can tell the two apart and
//! do release it.

use fixedbitset::FixedBitSet;
use racelens_domains::lockset::Status;
use racelens_ir::features::{self, Feature};
use racelens_ir::{Jump, Op, Program, Symbol};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashSet;

use super::misuse::{Misuse, MisusedLock};
use super::outside::Outside;
use super::{dominates, is_firm, stays_held, taking};
use crate::locksets::contexts::{Ending, Flow, LockAction, LockEvent};
use crate::locksets::lock_classes::LockPath;
use crate::locksets::summary::lock_calls::{LockStep, lock_calls};
use crate::locksets::summary::value::LockKind;
use crate::locksets::summary::{self, LockOp};
use crate::locksets::threads::Start;
use crate::memory::PointsToSet;
use crate::{IndexMap, Site, memory};

/// Whether a function may release a lock that its caller holds.
fn releases(db: &dyn Db, program: Program<'_>, function: Symbol, lock: &PointsToSet) -> bool {
    summary::effect(db, program, function)
        .is_some_and(|effect| effect.net_locks().1.iter().any(|own| own.address.targets().may_alias(lock)))
}

/// Whether a function has an `if` that does nothing but release a lock. Its test most likely says whether that is held.
fn has_optional_release(db: &dyn Db, program: Program<'_>, function: Symbol, lock: &PointsToSet) -> bool {
    let Some(body) = racelens_ir::body(db, program, function) else { return false };
    let releases = |span: Span| {
        lock_calls(db, program, function)
            .iter()
            .any(|call| call.span == span && call.step == LockStep::Release && call.lock.may_alias(lock))
    };
    body.blocks.iter().any(|block| {
        let Jump::Branch(_, then, otherwise) = block.jump else { return false };
        [(then, otherwise), (otherwise, then)].into_iter().any(|(arm, rest)| {
            let arm = &body.blocks[arm.index()];
            arm.jump == Jump::Goto(rest) && arm.instrs.last().is_some_and(|last| releases(last.span))
        })
    })
}

/// Whether a function releases a lock after a call of another one, and before it takes the lock itself.
fn releases_after(db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Symbol, lock: &PointsToSet) -> bool {
    let Some(body) = racelens_ir::body(db, program, caller) else { return false };
    let facts = memory::facts(db, program, caller);
    let calls = |op: &Op, test: &dyn Fn(Symbol) -> bool| match *op {
        Op::Call { callee: racelens_ir::Callee::Value(function), .. } => {
            facts.callees(function).functions.into_iter().any(test)
        }
        _ => false,
    };
    let own =
        Vec::from_iter(body.instrs().filter(|instr| calls(&instr.op, &|own| own == callee)).map(|instr| instr.span));
    let on_it =
        || lock_calls(db, program, caller).iter().filter(|call| call.lock.may_alias(lock) && !own.contains(&call.span));
    own.iter().any(|call| {
        let is_later = |span: Span| span.last > call.last;
        let next_take =
            on_it().filter(|own| own.step != LockStep::Release && is_later(own.span)).map(|own| own.span.last).min();
        let is_before_take = |span: Span| is_later(span) && next_take.is_none_or(|take| span.last < take);
        on_it().any(|own| own.step == LockStep::Release && is_before_take(own.span))
            || body
                .instrs()
                .any(|instr| is_before_take(instr.span) && calls(&instr.op, &|own| releases(db, program, own, lock)))
    })
}

/// Whether some caller releases a lock that a function returns with, or hands it on to one that does.
fn is_released_by_callers(db: &dyn Db, program: Program<'_>, function: Symbol, lock: &PointsToSet) -> bool {
    let keeps = |function: Symbol| {
        let exits = summary::effect(db, program, function).into_iter().flat_map(|effect| &effect.exits.states);
        let mut held = exits.flat_map(|exit| &exit.sync.locks.held);
        held.any(|held| held.status != Status::Failed && held.key.address.targets().may_alias(lock))
    };
    let mut seen = FxHashSet::from_iter([function]);
    let mut pending = vec![function];
    while let Some(callee) = pending.pop() {
        for &caller in memory::call_graph(db, program).callers.get(&callee).into_iter().flatten() {
            if releases_after(db, program, caller, callee, lock) {
                return true;
            }
            if keeps(caller) && seen.insert(caller) {
                pending.push(caller);
            }
        }
    }
    false
}

/// Each lock that some threads may end with, with the events.
fn endings<'w>(
    db: &dyn Db,
    program: Program<'_>,
    flow: &'w Flow,
    outside: &Outside,
) -> IndexMap<(&'w PointsToSet, &'w FixedBitSet), Vec<&'w LockEvent>> {
    let mut endings = IndexMap::<_, Vec<_>>::default();
    // Only its own handle lets the first thread be cancelled.
    let can_be_cancelled = |thread: usize| match flow.threads.threads[thread].start {
        Start::Spawned(_) => true,
        _ => features::uses(db, program, Feature::OwnHandle),
    };
    for (event, threads) in flow.lock_events.iter().filter(|(event, _)| !event.held.is_empty()) {
        let LockAction::End(ending) = event.action else { continue };
        if ending == Ending::Cancelled && !threads.ones().any(can_be_cancelled) {
            continue;
        }
        let returns_outside =
            event.site.is_none() && !threads.ones().any(|own| flow.threads.threads[own].start.is_own());
        for held in event.held.iter().filter(|held| held.kind != LockKind::Once) {
            if !(returns_outside && outside.may_release(&held.targets)) {
                endings.entry((&held.targets, threads)).or_default().push(event);
            }
        }
    }
    endings
}

/// The calls that take a lock in some threads.
fn takes<'w>(flow: &'w Flow, lock: &'w PointsToSet) -> impl Iterator<Item = &'w (LockEvent, FixedBitSet)> {
    flow.lock_events.iter().filter(
        |(event, _)| matches!(&event.action, LockAction::Lock(LockOp::Take(_) | LockOp::Wait, own) if own.may_alias(lock)),
    )
}

pub(super) fn leaks(db: &dyn Db, program: Program<'_>, flow: &Flow, outside: &Outside, faults: &mut Vec<MisusedLock>) {
    let endings = endings(db, program, flow, outside);
    let first = faults.len();
    let inner = |lock| takes(flow, lock).filter_map(|(event, _)| event.site).collect();
    for &function in &memory::solution(db, program).reachable {
        for leak in summary::summary(db, program, function).into_iter().flat_map(|summary| &summary.leaks) {
            if !flow.lock_status.is_lock(&leak.lock, leak.kind) {
                continue;
            }
            let exit = Site { function, span: leak.exit };
            let calls = lock_calls(db, program, function).iter();
            let mut calls = calls.filter(|call| call.lock.may_alias(&leak.lock));
            let is_released = calls.clone().any(|call| call.step == LockStep::Release);
            let takes_it = calls.any(|call| call.step != LockStep::Release && call.is_firm());
            let is_last = endings.keys().any(|(lock, _)| lock.may_alias(&leak.lock))
                || flow.threads.threads.iter().any(|thread| thread.function == function);
            let Some(site) = taking(db, program, &[exit], &leak.lock) else {
                continue;
            };
            let is_nobodys = || {
                is_firm(db, program, site)
                    && stays_held(db, program, site, leak.exit, &leak.lock)
                    && !outside.is_offered_release(&leak.lock)
                    && !is_released_by_callers(db, program, function, &leak.lock)
            };
            let is_forgotten = || !leak.is_told || (is_released && ((leak.is_failure && is_last) || is_nobodys()));
            if !(takes_it && is_forgotten()) {
                continue;
            }
            let lock = leak.lock.clone();
            // Many ways out may share one `return`. A function that also releases it for its caller works as a switch.
            let is_sure = leak.is_sure
                || (!leak.is_by_jump
                    && dominates(db, program, site, leak.exit)
                    && stays_held(db, program, site, leak.exit, &leak.lock)
                    && !has_optional_release(db, program, function, &leak.lock));
            let is_switch = releases(db, program, function, &leak.lock);
            let is_likely = is_sure
                && is_released
                && !is_switch
                && !is_released_by_callers(db, program, function, &leak.lock)
                && !flow.lock_status.is_doubted(&leak.lock);
            faults.push(MisusedLock {
                misuse: Misuse::LockLeak,
                inner: inner(&leak.lock),
                path: leak.path,
                lock,
                site,
                others: vec![exit],
                threads: FixedBitSet::new(),
                is_likely,
            });
        }
    }
    for ((lock, threads), events) in endings {
        let event = events[0];
        let own = takes(flow, lock).filter(|take| !take.1.is_disjoint(threads));
        let routes = Vec::from_iter(own.flat_map(|take| flow.route(&take.0)));
        // A function that leaks it says better why.
        if faults[first..]
            .iter()
            .any(|fault| fault.lock.may_alias(lock) && fault.threads.is_clear() && routes.contains(&fault.site))
        {
            continue;
        }
        let function = threads.ones().next().map(|thread| flow.threads.threads[thread].function);
        let end = function.map(|function| Site { function, span: racelens_syntax::Span::at(u32::MAX) });
        let any_take = || takes(flow, lock).find(|take| !take.1.is_disjoint(threads)).and_then(|take| take.0.site);
        let route = [flow.route(event), Vec::from_iter(end)].concat();
        let Some(site) = taking(db, program, &route, lock).or_else(any_take).or(event.site) else { continue };
        let has_it = |other: &LockEvent| other.held.iter().any(|held| held.targets == *lock && held.is_sure);
        let is_always = |own: &LockEvent| {
            let mut alike = flow.lock_events.iter().filter(|(other, _)| {
                (&other.action, other.context, other.site) == (&own.action, own.context, own.site)
            });
            // Which threads are cancelled, and when they let that happen, is not followed.
            own.action == LockAction::End(Ending::Finished)
                && !flow.lock_status.is_doubted(lock)
                && alike.all(|(other, _)| has_it(other))
        };
        let others = events.iter().filter_map(|event| event.site).collect();
        let is_likely = events.iter().any(|event| is_always(event));
        faults.push(MisusedLock {
            misuse: Misuse::LockLeak,
            lock: lock.clone(),
            path: event.held.iter().find(|held| held.targets == *lock).map_or_else(LockPath::default, |held| held.path),
            site,
            others,
            inner: inner(lock),
            threads: threads.clone(),
            is_likely,
        });
    }
}
