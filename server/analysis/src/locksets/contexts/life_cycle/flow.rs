//! Which objects are surely new, or surely about to end, at each instruction. The sets are bits that the caller gives to roots.

use racelens_ir::{BinOp, Block, BlockId, Body, Jump, Op, Operand, Rvalue};

use super::steps::{Root, Step, Steps};

pub(super) type Bits = u128;

/// The objects that a function goes on to destroy.
pub(super) struct Dying {
    /// By block and position.
    pub before: Vec<Vec<Bits>>,
    pub on_entry: Bits,
}

/// If a block ends in a test of whether a pointer is null, where it goes if that is not.
fn if_not_null(body: &Body, block: &Block) -> Option<BlockId> {
    let Jump::Branch(Operand::Var(mut var), mut set, mut clear) = block.jump else { return None };
    for instr in block.instrs.iter().rev() {
        match instr.op {
            _ if instr.op.defines() != Some(var) => {}
            Op::Assign(_, Rvalue::Binary(op @ (BinOp::Eq | BinOp::Ne), _, Operand::Var(tested), Operand::Int(0))) => {
                var = tested;
                if op == BinOp::Eq {
                    std::mem::swap(&mut set, &mut clear);
                }
            }
            Op::Assign(_, Rvalue::Use(Operand::Var(tested)) | Rvalue::Cast { value: Operand::Var(tested), .. }) => {
                var = tested
            }
            _ => break,
        }
    }
    body.locals[var.index()].ty.pointee().map(|_| set)
}

/// How far back from its end an object counts as dying.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Until {
    /// To the last join, or the last use of its lock.
    Used,
    /// As far as the end is sure.
    Destroyed,
}

/// An object is dying if it is destroyed on every way on where it is not null.
pub(super) fn dying(steps: &Steps<'_>, bits: &dyn Fn(Root) -> Bits, until: Until) -> Dying {
    let blocks = &steps.body.blocks;
    let mut before = Vec::from_iter(blocks.iter().map(|block| vec![0; block.instrs.len()]));
    if !steps.all().any(|step| matches!(step, Step::Destroys(root) if bits(root) != 0)) {
        return Dying { before, on_entry: 0 };
    }
    // What holds on every way, and what does on some way. A way that never returns counts for the first only.
    let mut surely = vec![Bits::MAX; blocks.len()];
    let mut possibly = vec![0; blocks.len()];
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (index, block) in blocks.iter().enumerate().rev() {
            let next = block.jump.successors();
            let onward = next.iter().map(|next| surely[next.index()]);
            let mut sure = match block.jump {
                Jump::Return(_) | Jump::ExitThread(_) | Jump::LongJump => 0,
                // A loop that walks a list ends where its pointer is null.
                _ if !block.repeats
                    && let Some(next) = if_not_null(steps.body, block) =>
                {
                    surely[next.index()]
                }
                _ => onward.fold(Bits::MAX, |all, own| all & own),
            };
            let mut possible = next.iter().fold(0, |all, next| all | possibly[next.index()]);
            for (position, own) in steps.steps[index].iter().enumerate().rev() {
                for step in own.iter().rev() {
                    for set in [&mut sure, &mut possible] {
                        match *step {
                            Step::Destroys(root) => *set |= bits(root),
                            Step::Locks(_) | Step::Joins(_) if until == Until::Destroyed => {}
                            Step::Locks(root) | Step::Allocates(root) => *set &= !bits(root),
                            Step::Joins(_) | Step::Starts(_) => *set = 0,
                            Step::Initialises(_) | Step::Resets(_) | Step::Strips(_) | Step::Drops(..) => {}
                        }
                    }
                }
                before[index][position] = sure & possible;
            }
            has_changed |= (surely[index], possibly[index]) != (sure, possible);
            surely[index] = sure;
            possibly[index] = possible;
        }
    }
    Dying { before, on_entry: surely[0] & possibly[0] }
}

/// Before each instruction, the objects that have had a step that `begins` on every way there, with no thread started and no use
/// of their locks since. `published` gives those that an instruction lets other threads find. Jumps back are left out.
pub(super) fn since(
    steps: &Steps<'_>,
    begins: &dyn Fn(Step) -> Bits,
    bits: &dyn Fn(Root) -> Bits,
    published: &dyn Fn(&racelens_ir::Instr) -> Bits,
) -> Vec<Vec<Bits>> {
    let blocks = &steps.body.blocks;
    let mut at_start = vec![Bits::MAX; blocks.len()];
    at_start[0] = 0;
    let mut before = Vec::new();
    for (index, block) in blocks.iter().enumerate() {
        let mut set = at_start[index];
        let mut own = Vec::with_capacity(block.instrs.len());
        for (instr, instr_steps) in block.instrs.iter().zip(&steps.steps[index]) {
            own.push(set);
            set &= !published(instr);
            for &step in instr_steps {
                match step {
                    Step::Starts(_) => set = 0,
                    Step::Locks(root) => set &= !bits(root),
                    step => set |= begins(step),
                }
            }
        }
        before.push(own);
        for next in block.jump.successors().into_iter().filter(|next| next.index() > index) {
            at_start[next.index()] &= set;
        }
    }
    before
}
