//! Keeps the calls of lock wrappers out of the whole program's constraints.
//!
//! A *lock wrapper* is a small function that only takes locks or only releases them, and whose parameters are
//! [dead ends](super::dead_ends). What it is given flows nowhere else, so that is worked out afterwards, from its callers' facts.
//! The solver takes it to be called any number of times, by any thread. So to add or remove a call of one leaves the solution alone.

use std::sync::Arc;

use racelens_ir::program::thread_entry;
use racelens_ir::{Op, Operand, Program, Role, Symbol};
use racelens_syntax::Db;

use super::collect::collect;
use crate::IndexSet;

/// A wrapper is at most so many calls away from the operation on the lock.
const MAX_HEIGHT: u8 = 4;
/// In instructions.
const MAX_SIZE: usize = 120;

/// What some code does to locks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct LockSteps {
    takes: bool,
    releases: bool,
}

/// Those of a small function that makes no object or thread, within some levels of calls of its like.
#[salsa::tracked(returns(copy))]
fn lock_steps<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol, levels: u8) -> LockSteps {
    let body =
        racelens_ir::body(db, program, function).filter(|body| body.size() <= MAX_SIZE && body.varargs.is_none());
    let mut steps = LockSteps::default();
    for instr in body.into_iter().flat_map(|body| body.instrs()) {
        match instr.op {
            Op::Lock { .. } => steps.takes = true,
            Op::Unlock(_) => steps.releases = true,
            Op::Allocate { .. } | Op::Spawn { .. } | Op::Register { .. } => return LockSteps::default(),
            ref op if let Some(callee) = op.direct_callee().filter(|_| levels > 0) => {
                let inner = lock_steps(db, program, callee, levels - 1);
                if inner.takes != inner.releases {
                    steps = LockSteps { takes: steps.takes || inner.takes, releases: steps.releases || inner.releases };
                }
            }
            _ => {}
        }
    }
    steps
}

/// How many calls a function is away from its operations on locks, if they are all of one kind.
#[salsa::tracked(returns(copy))]
fn height<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<u8> {
    let all = lock_steps(db, program, function, MAX_HEIGHT);
    (0..=MAX_HEIGHT).find(|levels| all.takes != all.releases && lock_steps(db, program, function, *levels) == all)
}

/// Whether a callee is a wrapper that is nearer to the lock than its caller may be. So no wrapper's facts depend on themselves.
fn is_wrapper_below(db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Symbol) -> bool {
    height(db, program, callee).is_some_and(|own| height(db, program, caller).is_none_or(|above| own < above))
        && is_wrapper(db, program, callee)
}

#[salsa::tracked(returns(copy))]
fn is_wrapper<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    height(db, program, function).is_some()
        && collect(db, program, function, &|callee| is_wrapper_below(db, program, function, callee))
            .is_some_and(|own| !Arc::unwrap_or_clone(own.constraints).uses_parameters())
}

/// The functions that one calls, starts or registers by name.
#[salsa::tracked]
fn named_callees<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> IndexSet<Symbol> {
    let named = |op: &Op| match *op {
        Op::Spawn { function: Operand::Function(callee), .. } => Some(thread_entry(db, program, callee)),
        Op::Register { function: Operand::Function(callee), role, .. } if role != Role::Table => Some(callee),
        _ => op.direct_callee(),
    };
    let instrs = racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs());
    instrs.filter_map(|instr| named(&instr.op)).collect()
}

/// The wrappers that the program reaches without any call through a pointer, in order. The solver starts from them too.
#[salsa::tracked]
pub(super) fn lock_wrappers<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Symbol> {
    let mut reached = IndexSet::from_iter([Symbol::start()]);
    let mut next = 0;
    while let Some(&function) = reached.get_index(next) {
        reached.extend(named_callees(db, program, function));
        next += 1;
    }
    let mut wrappers = Vec::from_iter(reached.into_iter().filter(|function| is_wrapper(db, program, *function)));
    wrappers.sort();
    wrappers
}

#[salsa::tracked(returns(copy))]
pub(in crate::memory) fn is_lock_wrapper<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> bool {
    is_wrapper(db, program, function) && lock_wrappers(db, program).binary_search(&function).is_ok()
}

/// Whether one function's calls of another are left out of its constraints.
pub(super) fn is_set_aside(db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Symbol) -> bool {
    is_lock_wrapper(db, program, callee) && is_wrapper_below(db, program, caller, callee)
}
