//! What a piece of code does besides its accesses, which decides whether a fix may put it under a lock or move it.
//!
//! No finding depends on any of this. Most answers err towards refusing the fix: paths are seldom told apart, and neither
//! are the calls of a function. But they are no proofs, since they assume, among other things, that:
//!
//! - a loop that sets up a lock in each round covers its whole array;
//! - a function that returns a null pointer has handed out nothing that it has allocated;
//! - a read does not race if the race is merely possible, and on an object that the pointer analysis has widened;
//! - a lock from outside code is none of the program's own.

mod effects;
mod footprint;
mod holders;
mod loops;
mod set_up;
mod wrappers;

pub use effects::{Repetition, SideEffects, effects_in};
pub use footprint::{Footprint, footprint, places_in};
pub use holders::{Surroundings, is_held_while_waiting, surroundings};
use racelens_ir::{Body, Callee, Instr, Op, Program, Symbol};
use racelens_syntax::{Db, Span};
use rustc_hash::FxHashSet;
pub use set_up::{are_own_locks_set_up, is_lock_set_up, is_pointer_set};
pub use wrappers::{PlainLocking, plain_locking};

use crate::memory::{CallGraph, Facts, Solution};
use crate::{Site, memory};

/// A function's code, with what its pointers may point to.
#[derive(Clone, Copy)]
struct Function<'db> {
    symbol: Symbol,
    body: &'db Body,
    facts: &'db Facts,
    solution: &'db Solution,
    calls: &'db CallGraph,
}

impl<'db> Function<'db> {
    fn new(db: &'db dyn Db, program: Program<'db>, symbol: Symbol) -> Option<Self> {
        let body = racelens_ir::body(db, program, symbol)?;
        let (solution, calls) = (memory::solution(db, program), memory::call_graph(db, program));
        Some(Self { symbol, body, facts: memory::facts(db, program, symbol), solution, calls })
    }

    fn all(db: &'db dyn Db, program: Program<'db>) -> impl Iterator<Item = Self> {
        memory::solution(db, program).reachable.iter().filter_map(move |symbol| Self::new(db, program, *symbol))
    }

    fn instrs_in(self, span: Span) -> impl Iterator<Item = &'db Instr> {
        self.body.instrs().filter(move |instr| span.contains(instr.span))
    }

    /// The functions that an operation may call. They need not have bodies.
    fn callees(self, op: &Op) -> Vec<Symbol> {
        let Op::Call { callee: Callee::Value(value), .. } = *op else { return Vec::new() };
        let mut callees = self.facts.callees(value).functions;
        if value.var().is_some() {
            callees.retain(|callee| self.calls.callers.get(callee).is_none_or(|all| all.contains(&self.symbol)));
        }
        callees
    }
}

/// A function, and all that may call it, however indirectly.
pub fn callers_of(db: &dyn Db, program: Program<'_>, function: Symbol) -> FxHashSet<Symbol> {
    memory::call_graph(db, program).with_callers([function])
}

/// The call of a function, if the program has just one.
pub fn only_call(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<Site> {
    let [caller] = memory::call_graph(db, program).callers.get(&function)?[..] else { return None };
    let code = Function::new(db, program, caller)?;
    let calls = Vec::from_iter(code.body.instrs().filter(|instr| code.callees(&instr.op).contains(&function)));
    let [call] = calls[..] else { return None };
    Some(Site { function: caller, span: call.span })
}
