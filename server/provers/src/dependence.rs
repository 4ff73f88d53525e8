//! What depends on what within one function.

use petgraph::algo::dominators;
use petgraph::graphmap::DiGraphMap;
use racelens_ir::{BlockId, Body, Op, Program, Symbol, SyncOp, Var};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use crate::touches::{Spot, spots};

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Dependences {
    /// The instructions that set each register.
    pub definitions: FxHashMap<Var, Vec<Spot>>,
    /// For each block, those whose tests decide whether it runs. It depends on the tests of the loops before it too, since such a
    /// loop may be what waits for another thread. Nothing is lost but precision where one is missing.
    pub controllers: Vec<Vec<BlockId>>,
    /// The fences, and the operations on locks and threads.
    pub synchronising: Vec<Spot>,
    /// It has one of those other than a lock's, or an atomic access.
    pub may_wait: bool,
}

/// Ferrante, Ottenstein and Warren's control dependence, in a graph in which every loop may also go on for ever.
fn controllers(body: &Body) -> Vec<Vec<BlockId>> {
    let end = body.blocks.len();
    let mut reversed = DiGraphMap::<usize, ()>::new();
    for (index, block) in body.blocks.iter().enumerate() {
        let successors = block.jump.successors();
        if successors.is_empty() {
            reversed.add_edge(end, index, ());
        }
        for next in successors {
            reversed.add_edge(if next.index() <= index { end } else { next.index() }, index, ());
        }
    }
    let after = dominators::simple_fast(&reversed, end);
    let mut controllers = vec![Vec::new(); end];
    for (index, block) in body.blocks.iter().enumerate().filter(|(_, block)| block.jump.successors().len() > 1) {
        let meeting = after.immediate_dominator(index);
        for next in block.jump.successors() {
            let way = std::iter::successors(Some(next.index()), |own| after.immediate_dominator(*own));
            for own in way.take_while(|own| Some(*own) != meeting && *own != end) {
                controllers[own].push(BlockId(index as u32));
            }
        }
    }
    controllers
}

#[salsa::tracked]
pub(crate) fn dependences<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Dependences {
    let Some(body) = racelens_ir::body(db, program, function) else { return Dependences::default() };
    let mut own = Dependences { controllers: controllers(body), ..Dependences::default() };
    for (spot, op) in spots(function, body) {
        if let Some(var) = op.defines() {
            own.definitions.entry(var).or_default().push(spot);
        }
        match op {
            Op::Lock { .. } | Op::Unlock(_) | Op::SetJump { .. } => own.synchronising.push(spot),
            Op::Fence(_)
            | Op::Membar(..)
            | Op::Wait { .. }
            | Op::Join { .. }
            | Op::OnceBegin { .. }
            | Op::OnceEnd(_)
            | Op::Sync { op: SyncOp::SemaphoreWait | SyncOp::BarrierWait, .. } => {
                own.synchronising.push(spot);
                own.may_wait = true;
            }
            Op::Sync { .. } => own.synchronising.push(spot),
            Op::Load { order: Some(_), .. } | Op::Update { .. } | Op::CompareSwap { .. } => own.may_wait = true,
            _ => {}
        }
    }
    own
}
