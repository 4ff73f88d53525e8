//! Whether one more taking of a lock could wait for ever: what its holders do, and where the new taker runs.

use std::collections::BTreeMap;

use racelens_ir::{BlockingCall, Instr, Interrupt, Op, Program, Symbol};
use racelens_syntax::Db;

use super::effects::{SideEffects, of_blocking, table};
use super::loops::loops;
use super::{Function, callers_of};
use crate::locksets::contexts::{Aliasing, LockAction, activity, flow};
use crate::locksets::summary::LockOp;
use crate::locksets::summary::lock_calls::{LockCall, LockStep, lock_calls};
use crate::locksets::threads::Start;
use crate::memory::PointsToSet;
use crate::{IndexSet, Site};

/// A lock from outside code is not taken to be one of the program's own.
fn may_be_same(a: &PointsToSet, b: &PointsToSet) -> bool {
    a.meets(b) || (a.any_outside() && b.any_outside())
}

/// What a function may do while it holds a lock that it has taken, itself or through a wrapper.
fn effects_under(db: &dyn Db, program: Program<'_>, code: Function<'_>, lock: &PointsToSet) -> SideEffects {
    let calls: Vec<&LockCall> =
        lock_calls(db, program, code.symbol).iter().filter(|call| may_be_same(&call.lock, lock)).collect();
    let mut effects = SideEffects::empty();
    if calls.is_empty() {
        return effects;
    }
    let step = |instr: &Instr| match instr.op {
        Op::Lock { .. } | Op::Unlock(_) | Op::Call { .. } | Op::Sync { .. } => {
            calls.iter().find(|call| call.span == instr.span).map(|call| call.step)
        }
        _ => None,
    };
    let table = table(db, program);
    let blocks = &code.body.blocks;
    let mut held_on_entry = vec![false; blocks.len()];
    let mut held_throughout = vec![false; blocks.len()];
    let mut is_held_at = BTreeMap::<u32, bool>::new();
    let mut pending = Vec::from_iter(0..blocks.len());
    while let Some(index) = pending.pop() {
        let mut held = held_on_entry[index];
        held_throughout[index] = held;
        for instr in &blocks[index].instrs {
            *is_held_at.entry(instr.span.first).or_default() |= held;
            match step(instr) {
                Some(LockStep::Release) => {
                    held = false;
                    held_throughout[index] = false;
                }
                Some(_) => held = true,
                None if held => effects |= table.of_instr(code, instr),
                None => {}
            }
        }
        *is_held_at.entry(blocks[index].jump_span.first).or_default() |= held;
        for next in blocks[index].jump.successors() {
            if held && !held_on_entry[next.index()] {
                held_on_entry[next.index()] = true;
                pending.push(next.index());
            }
        }
    }
    // A call that leaves no instruction is held as the code after it is.
    let is_under = |call: &&BlockingCall| is_held_at.range(call.span.first..).next().is_none_or(|(_, held)| *held);
    effects.extend(code.body.blocking_calls.iter().filter(is_under).map(|call| of_blocking(code.body, call)));
    for round in loops(code.body, &|index| held_throughout[index]) {
        effects |= table.of_loop(code, &round);
        // A counted loop that a racing flag can cut short is a wait with a time limit.
        let exits = round.blocks.iter().filter(|block| round.exits_of(**block).next().is_some());
        if exits.count() > 1 && round.instrs().any(|instr| table.of_instr(code, instr) == SideEffects::RACING_READ) {
            effects |= SideEffects::POLLS;
        }
    }
    effects
}

/// What may keep the holder of a lock from releasing it: its own waits, and those of the holders of the locks that it takes.
/// To end with the lock counts as a wait.
#[salsa::tracked(returns(copy))]
fn delays<'db>(db: &'db dyn Db, program: Program<'db>, lock: PointsToSet) -> SideEffects {
    let mut effects = SideEffects::empty();
    let mut locks = IndexSet::from_iter([lock]);
    let mut next = 0;
    while let Some(lock) = locks.get_index(next).cloned() {
        next += 1;
        for (event, _) in &flow(db, program).lock_events {
            let mut holdings = event.held.iter().filter(|held| held.is_sure && may_be_same(&held.targets, &lock));
            let Some(held) = holdings.next() else { continue };
            match &event.action {
                LockAction::Join(_) | LockAction::Block | LockAction::End(_) => effects |= SideEffects::WAITS,
                LockAction::Lock(LockOp::Wait, _) if held.aliasing == Aliasing::Other => effects |= SideEffects::WAITS,
                LockAction::Lock(LockOp::Take(_) | LockOp::Retry(_), inner) => {
                    locks.insert(inner.clone());
                }
                LockAction::Lock(..) | LockAction::Fork => {}
            }
        }
        // Only the events know whether a wait lets go of this very lock.
        for code in Function::all(db, program) {
            effects |= effects_under(db, program, code, &lock) - SideEffects::WAITS;
        }
    }
    effects
}

/// Whether a thread may keep a lock while it sleeps, or waits for the code that is to take it too: in another thread, or as a
/// callback of the unknown code that it calls.
pub fn is_held_while_waiting(db: &dyn Db, program: Program<'_>, lock: PointsToSet, taker: Symbol) -> bool {
    let callers = callers_of(db, program, taker);
    let mut hazards = SideEffects::WAITS | SideEffects::POLLS | SideEffects::SLEEPS;
    for thread in flow(db, program).threads.threads.iter().filter(|thread| callers.contains(&thread.function)) {
        match thread.start {
            Start::Callback => hazards |= SideEffects::CALLS_LIBRARY,
            Start::Exported => hazards |= SideEffects::CALLS_OUT,
            Start::First | Start::Spawned(_) | Start::Handler => {}
        }
    }
    delays(db, program, lock).intersects(hazards)
}

/// Where an access may run, over all the ways to it.
#[derive(Default, PartialEq, Eq)]
pub struct Surroundings {
    /// The kinds of handler that may call it.
    pub handlers: Vec<Interrupt>,
    /// It may run in the child of a `fork`, where a lock that another thread held is never released.
    pub is_in_child: bool,
    /// The locks that it holds on some of the ways. A mask on interrupts counts as one.
    pub held: Vec<PointsToSet>,
}

impl Surroundings {
    pub fn may_hold(&self, lock: &PointsToSet) -> bool {
        self.held.iter().any(|held| held.meets(lock))
    }
}

/// It reads all of the program's accesses, and each check of each fix asks for it, so it is a query.
#[salsa::tracked]
pub fn surroundings<'db>(db: &'db dyn Db, program: Program<'db>, access: Site) -> Surroundings {
    let activity = activity(db, program);
    let mut found = Surroundings::default();
    let callers = callers_of(db, program, access.function);
    for (index, thread) in activity.threads.threads.iter().enumerate() {
        if callers.contains(&thread.function) {
            found.handlers.extend(activity.threads.interrupt(index));
        }
    }
    for (own, _) in activity.accesses.iter().filter(|(own, _)| own.site == access) {
        found.is_in_child |= activity.threads.is_alone(own.progress);
        let held = activity.locksets[own.locks as usize].iter().filter(|held| !held.is_implicit());
        found.held.extend(held.map(|held| held.targets.clone()));
    }
    found
}
