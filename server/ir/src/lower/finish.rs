//! Tidies a body: drops unreachable blocks, puts locals into registers, and works out liveness and loops.

use rustc_hash::{FxHashMap, FxHashSet};

use super::builder::{Builder, Failure};
use crate::code::*;

pub(super) fn finish(builder: Builder) -> Body {
    let Builder { mut locals, parameters, varargs, blocks, failures, casts, .. } = builder;
    let mut blocks = in_reverse_post_order(blocks);
    drop_private_lifetimes(locals.len(), &mut blocks);
    promote(&mut locals, &mut blocks);
    if !failures.is_empty() {
        drop_untested_failures(locals.len(), &failures, &mut blocks);
        blocks = in_reverse_post_order(blocks);
    }
    propagate_copies(&locals, &mut blocks);
    pair_cleanups(&mut blocks);
    mark_flow(locals.len(), &mut blocks);
    Body { locals, parameters, varargs, blocks, casts, ..Body::default() }
}

/// Orders some blocks, and works out their liveness and loops.
pub(crate) fn retidy(registers: usize, blocks: Vec<Block>) -> Vec<Block> {
    let mut blocks = in_reverse_post_order(blocks);
    mark_flow(registers, &mut blocks);
    blocks
}

fn mark_flow(registers: usize, blocks: &mut [Block]) {
    let predecessors = predecessors(blocks);
    mark_live(registers, blocks, &predecessors);
    mark_cycles(blocks, &predecessors);
}

fn in_reverse_post_order(mut blocks: Vec<Block>) -> Vec<Block> {
    // Jumps go straight past blocks that do nothing.
    for index in (0..blocks.len()).rev() {
        let mut jump = std::mem::replace(&mut blocks[index].jump, Jump::Unreachable);
        for target in jump.targets() {
            for _ in 0..8 {
                match &blocks[target.index()] {
                    Block { instrs, jump: Jump::Goto(next), .. } if instrs.is_empty() => *target = *next,
                    _ => break,
                }
            }
        }
        blocks[index].jump = jump;
    }
    let (mut seen, mut order) = (vec![false; blocks.len()], Vec::new());
    let mut stack = vec![(0, blocks[0].jump.successors())];
    seen[0] = true;
    while let Some((block, successors)) = stack.last_mut() {
        match successors.pop() {
            Some(next) if std::mem::replace(&mut seen[next.index()], true) => {}
            Some(next) => stack.push((next.index(), blocks[next.index()].jump.successors())),
            None => {
                order.push(*block);
                stack.pop();
            }
        }
    }
    let mut renumbered = vec![BlockId::ENTRY; blocks.len()];
    for (&old, new) in order.iter().rev().zip(0..) {
        renumbered[old] = BlockId(new);
    }
    let mut blocks: Vec<_> = blocks.into_iter().map(Some).collect();
    let kept = order.iter().rev().filter_map(|&old| blocks[old].take());
    kept.map(|mut block| {
        block.jump.targets().into_iter().for_each(|target| *target = renumbered[target.index()]);
        block
    })
    .collect()
}

/// The end of a variable's lifetime matters only if its address is taken.
fn drop_private_lifetimes(locals: usize, blocks: &mut [Block]) {
    let mut is_addressed = vec![false; locals];
    for instr in blocks.iter().flat_map(|block| &block.instrs) {
        if let Op::Assign(_, Rvalue::Address(place)) = &instr.op
            && let Base::Local(var) = place.base
        {
            is_addressed[var.index()] = true;
        }
    }
    for block in blocks {
        block.instrs.retain(|instr| match &instr.op {
            Op::Expire(place) => !matches!(place.base, Base::Local(var) if !is_addressed[var.index()]),
            _ => true,
        });
    }
}

/// A call whose result is at most copied from register to register is taken to succeed.
fn drop_untested_failures(registers: usize, failures: &[Failure], blocks: &mut [Block]) {
    let (mut sources, mut pending) = (FxHashMap::<Var, Vec<Var>>::default(), Vec::new());
    for block in blocks.iter_mut() {
        for instr in &mut block.instrs {
            match instr.op {
                Op::Assign(dst, Rvalue::Use(source) | Rvalue::Cast { value: source, .. }) => {
                    sources.entry(dst).or_default().extend(source.var())
                }
                _ => instr.op.operands(|operand| pending.extend(operand.var())),
            }
        }
        pending.extend(block.jump.value().and_then(Operand::var));
    }
    let mut is_used = vec![false; registers];
    while let Some(var) = pending.pop() {
        if !std::mem::replace(&mut is_used[var.index()], true) {
            pending.extend(sources.get(&var).into_iter().flatten());
        }
    }
    let untested = failures.iter().filter(|failure| !is_used[failure.result.index()]);
    let untested = FxHashSet::from_iter(untested.map(|failure| failure.test));
    for block in blocks {
        if let Jump::Branch(Operand::Var(test), success, _) = block.jump
            && untested.contains(&test)
        {
            block.jump = Jump::Goto(success);
        }
    }
}

/// Makes a register of each scalar that is only ever loaded and stored whole.
fn promote(locals: &mut [Local], blocks: &mut [Block]) {
    let mut pinned: Vec<bool> = locals.iter().map(|local| local.ty.is_aggregate()).collect();
    for instr in blocks.iter().flat_map(|block| &block.instrs) {
        let plain = matches!(instr.op, Op::Load { .. } | Op::Store { .. });
        instr.op.each_place(|place| {
            if let Base::Local(var) = place.base {
                pinned[var.index()] |=
                    !plain || !place.steps.is_empty() || place.ty.scalar() != locals[var.index()].ty.scalar();
            }
        });
    }
    locals.iter_mut().zip(&pinned).for_each(|(local, pinned)| local.in_memory &= pinned);
    let register = |place: &Place| match place.base {
        Base::Local(var) if !pinned[var.index()] => Some(var),
        _ => None,
    };
    for instr in blocks.iter_mut().flat_map(|block| &mut block.instrs) {
        let copy = match &instr.op {
            Op::Load { dst, place, .. } => register(place).map(|var| (*dst, Operand::Var(var))),
            Op::Store { place, value, .. } => register(place).map(|var| (var, *value)),
            _ => None,
        };
        if let Some((dst, value)) = copy {
            instr.op = Op::Assign(dst, Rvalue::Use(value));
        }
    }
}

fn visit_operands(block: &mut Block, mut visit: impl FnMut(&mut Operand)) {
    block.instrs.iter_mut().for_each(|instr| instr.op.operands(&mut visit));
    block.jump.operand().into_iter().for_each(visit);
}

/// Replaces a temporary by the register that it copies, within a block, and drops the temporaries that go unused.
fn propagate_copies(locals: &[Local], blocks: &mut [Block]) {
    let mut used = vec![false; locals.len()];
    let mut copies: FxHashMap<Var, Var> = FxHashMap::default();
    for block in blocks.iter_mut() {
        copies.clear();
        let replace = |copies: &FxHashMap<Var, Var>, operand: &mut Operand| {
            if let Some(source) = operand.var().and_then(|var| copies.get(&var)) {
                *operand = Operand::Var(*source);
            }
        };
        for instr in &mut block.instrs {
            instr.op.operands(|operand| replace(&copies, operand));
            let Some(dst) = instr.op.defines() else { continue };
            copies.retain(|copy, source| *copy != dst && *source != dst);
            if let Op::Assign(_, Rvalue::Use(Operand::Var(source))) = instr.op
                && locals[dst.index()].name.is_none()
                && source != dst
            {
                copies.insert(dst, source);
            }
        }
        block.jump.operand().into_iter().for_each(|operand| replace(&copies, operand));
        visit_operands(block, |operand| operand.var().into_iter().for_each(|var| used[var.index()] = true));
    }
    for block in blocks {
        let unused = |var: &Var| !used[var.index()] && locals[var.index()].name.is_none();
        block.instrs.retain(
            |instr| !matches!(&instr.op, Op::Assign(dst, Rvalue::Use(_) | Rvalue::Input { .. } | Rvalue::Outcome { .. }) if unused(dst)),
        );
    }
}

/// Ties each `PushCleanup` to the `SetJump` that comes just before it.
fn pair_cleanups(blocks: &mut [Block]) {
    let is_set = |instr: &Instr| matches!(instr.op, Op::SetJump { .. });
    let is_push = |instr: &Instr| matches!(instr.op, Op::Sync { op: SyncOp::PushCleanup, .. });
    for index in 0..blocks.len() {
        let Some(position) = blocks[index].instrs.iter().rposition(is_set) else { continue };
        let Some(dst) = blocks[index].instrs[position].op.defines() else { continue };
        for next in blocks[index].jump.successors() {
            let first = blocks[next.index()].instrs.iter_mut().find(|instr| is_set(instr) || is_push(instr));
            let Some(Instr { op: Op::Sync { value, .. }, .. }) = first else { continue };
            *value = Operand::Var(dst);
            if let Op::SetJump { is_cleanup, .. } = &mut blocks[index].instrs[position].op {
                *is_cleanup = true;
            }
        }
    }
}

fn predecessors(blocks: &[Block]) -> Vec<Vec<usize>> {
    let mut predecessors = vec![Vec::new(); blocks.len()];
    for (index, block) in blocks.iter().enumerate() {
        block.jump.successors().into_iter().for_each(|next| predecessors[next.index()].push(index));
    }
    predecessors
}

/// Walks back from the uses of each register to its definitions, so the cost is the size of the answer.
fn mark_live(registers: usize, blocks: &mut [Block], predecessors: &[Vec<usize>]) {
    let (mut used_in, mut set_in) = (vec![Vec::new(); registers], vec![Vec::new(); registers]);
    for (index, block) in blocks.iter_mut().enumerate() {
        let mut note_use = |set_in: &[Vec<usize>], operand: &mut Operand| {
            if let Some(var) = operand.var().filter(|var| set_in[var.index()].last() != Some(&index)) {
                used_in[var.index()].push(index);
            }
        };
        for instr in &mut block.instrs {
            instr.op.operands(|operand| {
                note_use(&set_in, operand);
                instr.uses.extend(operand.var());
            });
            instr.op.defines().into_iter().for_each(|dst| set_in[dst.index()].push(index));
        }
        block.jump.operand().into_iter().for_each(|operand| note_use(&set_in, operand));
    }
    for ((mut pending, set_in), var) in used_in.into_iter().zip(&set_in).zip((0..).map(Var)) {
        while let Some(index) = pending.pop() {
            if blocks[index].live.last() != Some(&var) {
                blocks[index].live.push(var);
                pending.extend(predecessors[index].iter().filter(|before| set_in.binary_search(before).is_err()));
            }
        }
    }
}

/// The second pass of Kosaraju's algorithm. The order of the blocks is its first.
fn mark_cycles(blocks: &mut [Block], predecessors: &[Vec<usize>]) {
    let mut component = vec![usize::MAX; blocks.len()];
    for head in 0..blocks.len() {
        let mut pending = vec![head];
        while let Some(index) = pending.pop() {
            if component[index] == usize::MAX {
                component[index] = head;
                pending.extend(&predecessors[index]);
            }
        }
    }
    let jumps_back = blocks
        .iter()
        .flat_map(|block| &block.instrs)
        .any(|instr| matches!(instr.op, Op::SetJump { is_cleanup: false, .. }));
    for (index, block) in blocks.iter_mut().enumerate() {
        block.repeats = jumps_back || predecessors[index].iter().any(|&before| component[before] == component[index]);
    }
}
