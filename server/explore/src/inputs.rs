//! Values, and the inputs that a run has not yet settled.
//!
//! An input stays a range for as long as it is only copied. Comparing it with a constant splits the range, so both
//! outcomes are covered and nothing is lost. Any other use picks one value, which makes the search incomplete unless the
//! range is small enough to try whole.

use racelens_analysis::Site;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, fold};
use racelens_syntax::Name;
use smallvec::SmallVec;

/// Arithmetic on inputs is put off up to this depth.
pub(crate) const MAX_DEPTH: u8 = 16;
/// A range with at most so many values is tried whole.
const SMALL: i128 = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Value {
    Int(i128),
    Float(f64),
    /// An index into the run's terms.
    Lazy(u32),
    /// The program determines it, but we don't know how.
    Opaque,
    /// Only in a register.
    Unset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Call,
    /// Whether a timed wait ends for lack of time.
    TimeOut,
    Uninitialised(Option<Name>),
    /// Of `main`, or of a library's function.
    Parameter(Option<Name>),
}

#[derive(Clone, Debug)]
pub(crate) struct Input {
    /// Neither is excluded.
    pub least: i128,
    pub most: i128,
    pub excluded: SmallVec<[i128; 1]>,
    /// If there is one, any other value may not be real.
    pub usual: Option<i128>,
    pub source: Source,
    pub site: Option<Site>,
    pub thread: usize,
    /// The trace has it.
    pub traced: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Term {
    Input(Input),
    Binary {
        op: BinOp,
        scalar: Scalar,
        operands: [Value; 2],
        depth: u8,
    },
    Cast {
        value: Value,
        to: Scalar,
        depth: u8,
    },
    /// It has been given a value, or is an input that has been found equal to another.
    Settled(Value),
}

impl Input {
    pub fn contains(&self, value: i128) -> bool {
        (self.least..=self.most).contains(&value) && !self.excluded.contains(&value)
    }

    /// What is left if `input op constant` holds.
    pub fn restricted(&self, op: BinOp, constant: i128) -> Option<Self> {
        let mut rest = self.clone();
        match op {
            BinOp::Eq if self.contains(constant) => (rest.least, rest.most) = (constant, constant),
            BinOp::Eq => return None,
            BinOp::Ne => rest.excluded.push(constant),
            BinOp::Lt => rest.most = rest.most.min(constant.checked_sub(1)?),
            BinOp::Le => rest.most = rest.most.min(constant),
            BinOp::Gt => rest.least = rest.least.max(constant.checked_add(1)?),
            _ => rest.least = rest.least.max(constant),
        }
        while rest.least <= rest.most && rest.excluded.contains(&rest.least) {
            rest.least = rest.least.checked_add(1)?;
        }
        while rest.least <= rest.most && rest.excluded.contains(&rest.most) {
            rest.most -= 1;
        }
        rest.excluded.retain(|value| (rest.least..=rest.most).contains(value));
        rest.usual = rest.usual.filter(|usual| rest.contains(*usual));
        (rest.least <= rest.most).then_some(rest)
    }

    /// The value to show: the one nearest to zero.
    pub fn example(&self) -> i128 {
        let start = 0.clamp(self.least, self.most);
        (start..=self.most).find(|value| self.contains(*value)).unwrap_or(self.least)
    }

    /// It has too many values to try them all.
    pub fn is_wide(&self) -> bool {
        self.most.checked_sub(self.least).is_none_or(|width| width >= SMALL)
    }

    /// The values to try, the most promising first.
    pub fn candidates(&self, hints: &[i128]) -> SmallVec<[i128; 8]> {
        let near = 0.clamp(self.least, self.most);
        let plain = [2, 1, 0, 3, 4, 5, -1].map(|step| near.saturating_add(if near < 0 { -step } else { step }));
        let rest = (self.least..=self.most).take(if self.is_wide() { 0 } else { usize::MAX });
        let mut values = SmallVec::new();
        for value in hints.iter().copied().chain(plain).chain(rest) {
            if self.contains(value) && !values.contains(&value) {
                values.push(value);
            }
        }
        values
    }
}

impl Term {
    pub fn depth(&self) -> u8 {
        match self {
            Self::Binary { depth, .. } | Self::Cast { depth, .. } => *depth,
            _ => 0,
        }
    }

    pub fn bounds(&self) -> (i128, i128) {
        match *self {
            Self::Input(ref input) => (input.least, input.most),
            Self::Binary { op, .. } if op.compares() => (0, 1),
            Self::Binary { scalar: Scalar::Int { bits, signed }, .. }
            | Self::Cast { to: Scalar::Int { bits, signed }, .. } => fold::bounds(bits, signed),
            Self::Settled(Value::Int(value)) => (value, value),
            _ => (i128::MIN, i128::MAX),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comparison_splits_a_range_exactly() {
        let (excluded, source) = (smallvec::smallvec![0, 1], Source::Call);
        let input = Input { least: -2, most: 3, excluded, usual: None, source, site: None, thread: 0, traced: false };
        for op in [BinOp::Eq, BinOp::Ne, BinOp::Lt, BinOp::Le, BinOp::Gt, BinOp::Ge] {
            for constant in -4..5 {
                let holds = |value: &i128| fold::integer(op, 32, true, *value, constant) == Some(1);
                let expected: Vec<_> = [-2, -1, 2, 3].into_iter().filter(holds).collect();
                let rest = input.restricted(op, constant);
                let (mut left, whole) =
                    rest.map_or((SmallVec::new(), true), |rest| (rest.candidates(&[]), !rest.is_wide()));
                left.sort();
                assert_eq!((&left[..], whole), (&expected[..], true), "{op:?} {constant}");
            }
        }
    }
}
