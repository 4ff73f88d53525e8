//! Code that a function runs only the first time, as in `if (!ready) { …; ready = 1; }`.

use petgraph::algo::dominators;
use petgraph::graphmap::DiGraphMap;
use racelens_ir::{Base, BinOp, Block, BlockId, Body, Jump, Op, Operand, Place, Rvalue};
use racelens_syntax::Span;
use rustc_hash::FxHashSet;

/// The variable that a block ends by testing, and where it goes if that is zero.
fn tested(block: &Block) -> Option<(&Place, BlockId)> {
    let Jump::Branch(Operand::Var(mut var), mut set, mut clear) = block.jump else { return None };
    for instr in block.instrs.iter().rev() {
        match instr.op {
            _ if instr.op.defines() != Some(var) => {}
            Op::Load { ref place, .. } => return matches!(place.base, Base::Global(_)).then_some((place, clear)),
            Op::Assign(_, ref value) if let Some(source) = value.source() => var = source.var()?,
            Op::Assign(_, Rvalue::Binary(op @ (BinOp::Eq | BinOp::Ne), _, value, Operand::Int(0))) => {
                (set, clear) = if op == BinOp::Eq { (clear, set) } else { (set, clear) };
                var = value.var()?;
            }
            _ => return None,
        }
    }
    None
}

/// The instructions that run only where a variable is zero, in a stretch that sets it.
pub(super) fn latched(Body { blocks, .. }: &Body) -> FxHashSet<Span> {
    let sets = |block: &Block, latch: &Place| {
        let is_it =
            |op: &Op| matches!(op, Op::Store { place, value, .. } if **place == *latch && *value != Operand::Int(0));
        block.instrs.iter().any(|instr| is_it(&instr.op))
    };
    let is_set = |(latch, _): &(&Place, BlockId)| blocks.iter().any(|block| sets(block, latch));
    let tests = Vec::from_iter(blocks.iter().filter_map(tested).filter(is_set));
    let mut spans = FxHashSet::default();
    if tests.is_empty() {
        return spans;
    }
    let ids = || (0..).map(BlockId).zip(blocks);
    let edges = ids().flat_map(|(id, block)| block.jump.successors().into_iter().map(move |next| (id, next)));
    let graph = DiGraphMap::<BlockId, ()>::from_edges(edges);
    let dominators = dominators::simple_fast(&graph, BlockId::ENTRY);
    for (latch, first) in
        tests.into_iter().filter(|test| graph.neighbors_directed(test.1, petgraph::Incoming).count() == 1)
    {
        let inside =
            ids().filter(|(id, _)| dominators.dominators(*id).into_iter().flatten().any(|above| above == first));
        let inside = Vec::from_iter(inside.map(|(_, block)| block));
        if inside.iter().any(|block| sets(block, latch)) {
            spans.extend(inside.iter().flat_map(|block| &block.instrs).map(|instr| instr.span));
        }
    }
    spans
}
