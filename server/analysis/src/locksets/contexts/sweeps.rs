//! Accesses to an array whose index has nothing to do with which thread makes them, as in `counts[getchar()]++`.

use fixedbitset::FixedBitSet;
use racelens_ir::{Base, BinOp, Body, Op, Operand, Place, Rvalue, Step, Var};
use racelens_syntax::Span;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::memory::Facts;

/// The variables whose values may tell one thread from another: what it is given, what it finds in shared memory or gets from a
/// call, and what it compares with those.
fn telling(body: &Body) -> FixedBitSet {
    let mut all = FixedBitSet::with_capacity(body.locals.len());
    all.insert_range(..body.parameters);
    let local = |place: &Place| if let Base::Local(var) = place.base { Some(var) } else { None };
    let addresses = FxHashMap::from_iter(body.instrs().filter_map(|instr| match instr.op {
        Op::Assign(pointer, Rvalue::Address(ref place)) => Some((pointer, local(place)?)),
        _ => None,
    }));
    let mut known = 0;
    loop {
        for instr in body.instrs() {
            let is_fed = instr.uses.iter().any(|var| all[var.index()]);
            match instr.op {
                Op::Assign(_, Rvalue::Input { .. } | Rvalue::Outcome { .. }) | Op::Allocate { .. } => {}
                Op::Assign(dst, Rvalue::Binary(BinOp::Eq | BinOp::Ne, _, Operand::Var(a), Operand::Var(b)))
                    if is_fed =>
                {
                    all.extend([dst, a, b].map(Var::index));
                }
                Op::Assign(dst, _) => all.extend(is_fed.then_some(dst.index())),
                Op::Load { dst, ref place, .. } if let Some(var) = local(place) => {
                    all.extend((is_fed || all[var.index()]).then_some(dst.index()));
                }
                Op::Store { ref place, .. } if is_fed => all.extend(local(place).map(Var::index)),
                Op::Copy { ref to, .. } => all.extend(local(to).map(Var::index)),
                Op::Call { dst, ref arguments, .. } => {
                    // The callee may write to the variables whose addresses it gets.
                    let lent = arguments.iter().filter_map(|argument| addresses.get(&argument.value.var()?).copied());
                    all.extend(lent.chain(dst).map(Var::index));
                }
                ref op => all.extend(op.defines().map(Var::index)),
            }
        }
        if std::mem::replace(&mut known, all.count_ones(..)) == known {
            return all;
        }
    }
}

/// The indices of a place that are not constant, if it is in an array of which there is only one.
fn indices(place: &Place, facts: &Facts) -> Vec<Var> {
    let is_one_array = match place.base {
        Base::Global(_) => true,
        Base::Pointer(pointer, _) => facts.of_operand(pointer).sole().is_some(),
        Base::Local(_) | Base::Literal(_) => false,
    };
    let indices = place.steps.iter().filter_map(|step| match step {
        Step::Element { index, .. } | Step::Advance { index, .. } => index.var(),
        Step::Shift(_) => None,
    });
    if is_one_array { indices.collect() } else { Vec::new() }
}

pub(super) fn sweeps(body: &Body, facts: &Facts) -> FxHashSet<Span> {
    let indexed = body.instrs().filter_map(|instr| match &instr.op {
        Op::Load { place, .. } | Op::Store { place, .. } => Some((instr.span, indices(place, facts))),
        _ => None,
    });
    let indexed = Vec::from_iter(indexed.filter(|(_, indices)| !indices.is_empty()));
    if indexed.is_empty() {
        return FxHashSet::default();
    }
    let telling = telling(body);
    let is_common = |indices: &[Var]| indices.iter().all(|index| !telling[index.index()]);
    indexed.into_iter().filter(|(_, indices)| is_common(indices)).map(|(span, _)| span).collect()
}
