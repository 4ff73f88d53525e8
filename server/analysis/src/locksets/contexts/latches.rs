//! Code that a function runs only the first time, as in `if (!ready) { …; ready = 1; }`.

use petgraph::algo::dominators;
use petgraph::graphmap::DiGraphMap;
use racelens_ir::{Base, BinOp, Block, BlockId, Body, Jump, Op, Operand, Place, Rvalue};
use racelens_syntax::Span;
use rustc_hash::FxHashSet;

/// The place that a block ends by testing, and where it goes if that is zero.
fn tested(block: &Block) -> Option<(&Place, BlockId)> {
    let Jump::Branch(Operand::Var(mut var), mut set, mut clear) = block.jump else { return None };
    for instr in block.instrs.iter().rev() {
        match instr.op {
            _ if instr.op.defines() != Some(var) => {}
            Op::Load { ref place, .. } => return Some((place, clear)),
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

/// The instructions of a function that run only the first time.
#[derive(Default)]
pub(super) struct Latches {
    /// Those that run only where a variable is zero, in a stretch that sets it.
    pub behind_variable: FxHashSet<Span>,
    /// Those that set a field, where it has been found to be zero.
    pub setting_field: FxHashSet<Span>,
}

fn is_setting(op: &Op, latch: &Place) -> bool {
    matches!(op, Op::Store { place, value, .. } if **place == *latch && *value != Operand::Int(0))
}

pub(super) fn latches(Body { blocks, .. }: &Body) -> Latches {
    let sets = |block: &Block, latch: &Place| block.instrs.iter().any(|instr| is_setting(&instr.op, latch));
    let is_set = |(latch, _): &(&Place, BlockId)| blocks.iter().any(|block| sets(block, latch));
    let tests = Vec::from_iter(blocks.iter().filter_map(tested).filter(is_set));
    let mut latches = Latches::default();
    if tests.is_empty() {
        return latches;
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
        let instrs = inside.iter().flat_map(|block| &block.instrs);
        let mut setting = instrs.clone().filter(|instr| is_setting(&instr.op, latch));
        match latch.base {
            Base::Global(_) if setting.next().is_some() => {
                latches.behind_variable.extend(instrs.map(|instr| instr.span))
            }
            Base::Pointer(..) => latches.setting_field.extend(
                setting
                    .filter(|instr| matches!(instr.op, Op::Store { value: Operand::Int(_), .. }))
                    .map(|instr| instr.span),
            ),
            _ => {}
        }
    }
    latches
}
