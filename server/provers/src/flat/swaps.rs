//! Finds the tests of whether a compare-and-swap has swapped. The IR has them as comparisons of what it found with what it
//! expected, which an abstraction of the two values may not decide.

use racelens_ir::{Op, Operand, Rvalue, Var};

use super::Argument;

/// What is known at one point of a block.
#[derive(Default)]
pub(super) struct Swaps {
    /// Registers, each with an earlier one that has the same value.
    copies: Vec<(Var, Var)>,
    /// What the last one found and expected, and what says that the two are equal.
    last: Option<([Operand; 2], Argument)>,
}

impl Swaps {
    fn original(&self, operand: Operand) -> Operand {
        let copy = self.copies.iter().find(|copy| Operand::Var(copy.0) == operand);
        copy.map_or(operand, |copy| Operand::Var(copy.1))
    }

    pub fn note(&mut self, op: &Op) {
        let Some(dst) = op.defines() else { return };
        let source = if let Op::Assign(_, Rvalue::Use(source)) = *op { self.original(source).var() } else { None };
        self.copies.retain(|&(copy, original)| copy != dst && original != dst);
        self.last.take_if(|(operands, _)| operands.contains(&Operand::Var(dst)));
        self.copies.extend(source.map(|source| (dst, source)));
    }

    pub fn note_swap(&mut self, found: Var, expected: Operand, flag: Argument) {
        let is_known = expected != Operand::Unknown && expected != Operand::Var(found);
        self.last = is_known.then(|| ([Operand::Var(found), self.original(expected)], flag));
    }

    /// What is 1 if two operands are equal, and else 0.
    pub fn flag(&self, a: Operand, b: Operand) -> Option<Argument> {
        let (a, b) = (self.original(a), self.original(b));
        self.last.filter(|(operands, _)| *operands == [a, b] || *operands == [b, a]).map(|(_, flag)| flag)
    }
}
