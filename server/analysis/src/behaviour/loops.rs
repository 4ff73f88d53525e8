//! The loops of a function, and whether each ends by itself.

use std::collections::BTreeSet;

use racelens_ir::{Base, BinOp, Body, Instr, Jump, Op, Operand, Rvalue, Var};

/// How many copies and conversions a value is followed through.
const MAX_COPIES: usize = 8;

/// A natural loop, by the indices of its blocks.
pub(super) struct Loop<'db> {
    body: &'db Body,
    pub head: usize,
    pub blocks: BTreeSet<usize>,
}

/// An operation in a loop that sets a register.
struct Definition<'db> {
    block: usize,
    op: &'db Op,
}

/// The loops that can go round without leaving the blocks that are `inside`.
pub(super) fn loops<'db>(body: &'db Body, inside: &dyn Fn(usize) -> bool) -> Vec<Loop<'db>> {
    let all = body.natural_loops(&|index| body.blocks[index].repeats && inside(index));
    let closed = all.into_iter().filter(|found| found.blocks.contains(&found.head));
    closed.map(|found| Loop { body, head: found.head, blocks: found.blocks }).collect()
}

impl<'db> Loop<'db> {
    pub fn instrs(&self) -> impl Iterator<Item = &'db Instr> {
        self.blocks.iter().flat_map(|block| &self.body.blocks[*block].instrs)
    }

    /// The blocks outside the loop that one of its own may go to.
    pub fn exits_of(&self, block: usize) -> impl Iterator<Item = usize> {
        let successors = self.body.blocks[block].jump.successors().into_iter();
        successors.map(|next| next.index()).filter(|next| !self.blocks.contains(next))
    }

    /// Whether each round tests a counter or a pointer that each round moves on. Any other loop may be waiting.
    pub fn is_bounded(&self) -> bool {
        self.blocks.iter().any(|&block| {
            let Jump::Branch(test, ..) = self.body.blocks[block].jump else { return false };
            self.exits_of(block).next().is_some() && self.is_in_every_round(block) && self.tests_induction(test)
        })
    }

    fn is_in_every_round(&self, block: usize) -> bool {
        let others = |other: usize| other != block && self.blocks.contains(&other);
        loops(self.body, &others).iter().all(|rest| rest.head != self.head)
    }

    /// The one operation in the loop that sets a register.
    fn definition(&self, var: Var) -> Option<Definition<'db>> {
        let mut all = self.blocks.iter().flat_map(|&block| {
            let instrs = self.body.blocks[block].instrs.iter();
            instrs.filter(|instr| instr.op.defines() == Some(var)).map(move |instr| Definition { block, op: &instr.op })
        });
        let first = all.next()?;
        if all.next().is_none() { Some(first) } else { None }
    }

    /// A register, and then those that the loop copies it from.
    fn copies(&self, value: Operand) -> impl Iterator<Item = Var> {
        let source = |var: &Var| match self.definition(*var)?.op {
            Op::Assign(_, value) => value.source()?.var(),
            _ => None,
        };
        std::iter::successors(value.var(), source).take(MAX_COPIES)
    }

    fn tests_induction(&self, test: Operand) -> bool {
        let mut compared = vec![test];
        for var in self.copies(test) {
            if let Some(definition) = self.definition(var)
                && let Op::Assign(_, Rvalue::Binary(operator, _, left, right)) = *definition.op
                && operator.compares()
            {
                compared.extend([left, right]);
            }
        }
        compared.into_iter().flat_map(|value| self.copies(value)).any(|var| self.is_induction(var))
    }

    /// Whether each round adds a constant to a register, or moves it along a list or an array.
    fn is_induction(&self, var: Var) -> bool {
        let Some(Definition { block, .. }) = self.definition(var) else { return false };
        let is_old_value = |value: Operand| self.copies(value).any(|source| source == var);
        let steps = |source: Var| match self.definition(source).map(|definition| definition.op) {
            Some(&Op::Assign(_, Rvalue::Binary(BinOp::Add | BinOp::Sub, _, old, Operand::Int(step)))) => {
                step != 0 && is_old_value(old)
            }
            Some(Op::Load { place, order: None, .. } | Op::Assign(_, Rvalue::Address(place))) => {
                matches!(place.base, Base::Pointer(pointer, _) if is_old_value(pointer))
            }
            _ => false,
        };
        self.copies(Operand::Var(var)).any(steps) && self.is_in_every_round(block)
    }
}
