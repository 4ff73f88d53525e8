//! The ways of writing an access that say whether threads are expected to meet there.

use racelens_ir::{Base, BinOp, Body, Instr, Jump, Op, Operand, Rvalue, Var};
use racelens_syntax::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use super::latches::latches;
use super::sweeps::sweeps;
use crate::locksets::summary::lock_calls::{LockCall, LockStep};
use crate::memory::{Facts, Origin};

/// A value is followed back through so many copies.
const MAX_COPIES: usize = 8;

/// How an access is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Idiom {
    #[default]
    None,
    /// It is in [code that runs only the first time](super::latches).
    Lazy,
    /// It sets a field that has just been found to be zero, and the next thing that its function does is to take an object's lock.
    TestAndSet,
    /// Its index is [the same for any thread](super::sweeps).
    Sweep,
    /// It stores a parameter of its function, or the address of a function, in a variable.
    Setter,
    /// It stores a constant other than zero in a variable, as one does to tell a thread something.
    Raise,
    /// It stores a constant in a field.
    Constant,
    /// It sets a pointer in a field to null.
    Clear,
    /// It changes a field by some amount, as `p->count++` does.
    Update,
    /// It reads what a loop with no counter tests, or lies in a loop of a function that waits for a condition.
    Poll,
}

/// Whether an object's lock is taken after an instruction, with no lock before it and no other call in between.
fn comes_before_lock(body: &Body, calls: &[LockCall], span: Span) -> bool {
    let Some(call) = calls.iter().min_by_key(|call| call.span.first) else { return false };
    if call.lock.iter().all(|target| matches!(target.object.origin, Origin::Global(_))) {
        return false;
    }
    let first = call.span;
    // A library function that locks a stream and releases it again has nothing to do with the field.
    if calls.iter().any(|own| own.span == first && own.step == LockStep::Release) {
        return false;
    }
    let is_between = |own: Span| span.last < own.first && own.last < first.first;
    span.last < first.first && !body.instrs().any(|instr| matches!(instr.op, Op::Call { .. }) && is_between(instr.span))
}

/// The loads whose values are tested in a loop, unless they are compared with a counter.
fn loop_tests(body: &Body) -> impl Iterator<Item = Span> {
    let repeated = || body.blocks.iter().filter(|block| block.repeats);
    let stepped = repeated().flat_map(|block| &block.instrs).filter_map(|instr| match instr.op {
        Op::Assign(dst, Rvalue::Binary(BinOp::Add | BinOp::Sub, _, Operand::Var(old), Operand::Int(_))) => {
            Some([dst, old])
        }
        _ => None,
    });
    let counters = FxHashSet::from_iter(stepped.flatten());
    repeated().filter(|block| matches!(block.jump, Jump::Branch(..))).filter_map(move |block| {
        let last = block.instrs.iter().rposition(|instr| !matches!(instr.op, Op::Assign(..)))?;
        let Instr { op: Op::Load { .. }, span, .. } = block.instrs[last] else { return None };
        let is_counted = |instr: &Instr| {
            matches!(instr.op, Op::Assign(_, Rvalue::Binary(op, _, Operand::Var(_), Operand::Var(_))) if op.compares())
                && instr.uses.iter().any(|var| counters.contains(var))
        };
        (!block.instrs[last..].iter().any(is_counted)).then_some(span)
    })
}

/// By the spans of a function's instructions.
pub(super) fn idioms(body: &Body, facts: &Facts, calls: &[LockCall]) -> FxHashMap<Span, Idiom> {
    let sources = FxHashMap::from_iter(body.instrs().filter_map(|instr| match &instr.op {
        Op::Assign(dst, value) => Some((*dst, value.source()?.var()?)),
        _ => None,
    }));
    let is_parameter = |var: Var| {
        let mut copies = std::iter::successors(Some(var), |var| sources.get(var).copied()).take(MAX_COPIES);
        copies.any(|var| var.index() < body.parameters)
    };
    let loads = body.instrs().filter(|instr| matches!(instr.op, Op::Load { .. }));
    let loads = FxHashSet::from_iter(loads.map(|instr| instr.span));
    let mut idioms = FxHashMap::default();
    for instr in body.instrs() {
        match instr.op {
            Op::Store { ref place, value, .. } if matches!(place.base, Base::Global(_)) => match value {
                Operand::Int(1..) => _ = idioms.insert(instr.span, Idiom::Raise),
                Operand::Function(_) => _ = idioms.insert(instr.span, Idiom::Setter),
                Operand::Var(var) if is_parameter(var) => _ = idioms.insert(instr.span, Idiom::Setter),
                _ => {}
            },
            Op::Store { ref place, value: Operand::Int(0), .. } if place.ty.pointee().is_some() => {
                idioms.insert(instr.span, Idiom::Clear);
            }
            Op::Store { value: Operand::Int(_), .. } => _ = idioms.insert(instr.span, Idiom::Constant),
            Op::Store { .. } if loads.contains(&instr.span) => _ = idioms.insert(instr.span, Idiom::Update),
            _ => {}
        }
    }
    if body.instrs().any(|instr| matches!(instr.op, Op::Wait { .. })) {
        let loops = body.blocks.iter().filter(|block| block.repeats).flat_map(|block| &block.instrs);
        for instr in loops.filter(|instr| matches!(instr.op, Op::Load { .. } | Op::Copy { .. })) {
            idioms.entry(instr.span).or_insert(Idiom::Poll);
        }
    }
    for span in loop_tests(body) {
        idioms.entry(span).or_insert(Idiom::Poll);
    }
    let latches = latches(body);
    let tested = latches.setting_field.into_iter().filter(|span| comes_before_lock(body, calls, *span));
    idioms.extend(sweeps(body, facts).into_iter().map(|span| (span, Idiom::Sweep)));
    idioms.extend(tested.map(|span| (span, Idiom::TestAndSet)));
    idioms.extend(latches.behind_variable.into_iter().map(|span| (span, Idiom::Lazy)));
    idioms
}
