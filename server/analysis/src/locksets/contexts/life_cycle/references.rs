//! Where a thread finds that it has dropped the last reference to an object.

use racelens_ir::{BinOp, Block, BlockId, Jump, Modify, Op, Operand, Rvalue, Var};
use rustc_hash::FxHashMap;

/// Where a block goes if a register has some value, and the instructions from a position on only compare it.
fn successor(block: &Block, from: usize, count: Var, old: i128) -> Option<BlockId> {
    let mut known = FxHashMap::from_iter([(count, old)]);
    let value =
        |known: &FxHashMap<Var, i128>, operand: Operand| operand.int().or_else(|| known.get(&operand.var()?).copied());
    for instr in &block.instrs[from..] {
        let result = match instr.op {
            Op::Assign(_, Rvalue::Binary(op, _, a, b)) => {
                value(&known, a).zip(value(&known, b)).and_then(|(a, b)| match op {
                    BinOp::Add => a.checked_add(b),
                    BinOp::Sub => a.checked_sub(b),
                    BinOp::Eq => Some((a == b).into()),
                    BinOp::Ne => Some((a != b).into()),
                    _ => None,
                })
            }
            Op::Assign(_, ref copy) => copy.source().and_then(|source| value(&known, source)),
            _ => None,
        };
        match (instr.op.defines(), result) {
            (Some(dst), Some(result)) => _ = known.insert(dst, result),
            (Some(dst), None) => _ = known.remove(&dst),
            (None, _) => {}
        }
    }
    let Jump::Branch(test, then, otherwise) = block.jump else { return None };
    Some(if value(&known, test)? != 0 { then } else { otherwise })
}

/// If an instruction takes 1 from an atomic count with a release, the block that runs only where that has left 0.
pub(super) fn if_last(block: &Block, position: usize) -> Option<BlockId> {
    let Op::Update { dst, modify: Modify::Apply(op), value, order, .. } = block.instrs[position].op else {
        return None;
    };
    let is_drop = matches!((op, value.int()?), (BinOp::Add, -1) | (BinOp::Sub, 1)) && order.releases();
    let [last, earlier] = [1, 2].map(|old| successor(block, position + 1, dst, old));
    if is_drop && last? != earlier? { last } else { None }
}
