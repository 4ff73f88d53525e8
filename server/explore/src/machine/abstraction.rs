//! What a search by states does with inputs that have too many values to try.
//!
//! What is computed from such an input becomes an input of its own, with the range that it may have. That forgets how the two are
//! related, so the run covers every real one and confirms nothing. A program whose order does not depend on its data is covered so.

use racelens_domains::numeric::Interval;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, fold};

use super::Machine;
use crate::inputs::{Source, Term, Value};

/// The values of a term.
#[derive(Clone, Copy)]
struct Spread {
    range: Interval,
    /// One of its inputs has too many values to try.
    is_wide: bool,
}

impl Spread {
    fn converted(self, to: Scalar) -> Option<Self> {
        let Scalar::Int { bits: bits @ ..=64, signed } = to else { return None };
        let (least, most) = fold::bounds(bits, signed);
        Some(Self { range: self.range.wrapped(least, most), ..self })
    }
}

fn combined(op: BinOp, a: Interval, b: Interval) -> Interval {
    match op {
        _ if op.compares() => Interval::between(0, 1),
        BinOp::Add => a.plus(b),
        BinOp::Sub => a.plus(b.negated()),
        BinOp::Mul => a.times(b),
        BinOp::Div => a.divided(b),
        BinOp::Rem => a.remainder(b),
        BinOp::Shr if b.is_within(0, 63) => a.shifted_right(b),
        BinOp::And => a.and(b),
        BinOp::Or | BinOp::Xor => a.or(b, op == BinOp::Xor),
        _ => Interval::ALL,
    }
}

impl Machine<'_, '_> {
    pub(super) fn abstracts(&self) -> bool {
        self.setup.merging.is_some() && self.chooser.doubts
    }

    /// There is none if it depends on an address, or on whether a call fails.
    fn spread(&mut self, value: Value) -> Option<Spread> {
        self.steps += 1;
        let index = match self.known(value) {
            Value::Lazy(index) => index as usize,
            Value::Int(number) if self.memory.pointer(number).is_none() => {
                return Some(Spread { range: Interval::exactly(number), is_wide: false });
            }
            _ => return None,
        };
        match self.terms[index] {
            Term::Input(ref input) if input.usual.is_none() => {
                Some(Spread { range: Interval::between(input.least, input.most), is_wide: input.is_wide() })
            }
            Term::Binary { op, scalar, operands: [a, b], .. } => {
                let (a, b) = (self.spread(a)?.converted(scalar)?, self.spread(b)?.converted(scalar)?);
                Spread { range: combined(op, a.range, b.range), is_wide: a.is_wide || b.is_wide }.converted(scalar)
            }
            Term::Cast { value, to, .. } => self.spread(value)?.converted(to),
            _ => None,
        }
    }

    /// Makes an input of some arithmetic that can't be settled in every way. Says whether it has.
    pub(super) fn abstract_term(&mut self, index: usize) -> bool {
        let is_arithmetic = match self.terms[index] {
            Term::Binary { op, .. } => !op.compares(),
            ref other => matches!(other, Term::Cast { .. }),
        };
        let spread = (is_arithmetic && self.abstracts()).then(|| self.spread(Value::Lazy(index as u32))).flatten();
        let Some(Spread { range, is_wide: true }) = spread else { return false };
        self.terms[index] = Term::Input(self.new_input(range.least(), range.most(), None, Source::Call));
        self.doubts += 1;
        true
    }
}
