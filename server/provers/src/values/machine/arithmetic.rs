//! C's machine arithmetic, on expressions over mathematical integers.

use racelens_domains::numeric::{Domain, Interval, Linear};
use racelens_ir::options::Check;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Computation, Op, Rvalue, Var};

use super::Machine;
use super::instances::is_instance;
use crate::values::cells::bounds;
use crate::values::state::{Expr, State};
use crate::values::{Dim, Focus, Pointer};
use racelens_analysis::memory;
use racelens_analysis::memory::{Object, Origin};

/// What a signed overflow does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Overflow {
    IsError,
    /// It wraps, as in an atomic operation.
    Wraps,
}

fn any(scalar: Scalar) -> Expr {
    let (least, most) = bounds(scalar);
    Interval::between(least, most).into()
}

/// An exact result, brought into a type. It stays an expression if all its values wrap alike.
fn wrap(state: &State, exact: Linear<Dim>, scalar: Scalar) -> Expr {
    let range = state.environment.numbers.bound(&exact);
    let (least, most) = bounds(scalar);
    match scalar {
        Scalar::Int { .. } if range.is_within(least, most) && (most < 1 << 64 || range.least() >= 0) => {
            Expr::Number(exact)
        }
        Scalar::Int { bits: ..=64, .. } => {
            let wrapped = range.wrapped(least, most);
            let shift = wrapped.least() - range.least();
            if range.plus(Interval::exactly(shift)) == wrapped && shift % (most - least + 1) == 0 {
                Expr::Number(exact.offset(shift))
            } else {
                wrapped.into()
            }
        }
        Scalar::Int { signed: true, bits: 128 } if range.is_within(least, most) => Expr::Number(exact),
        _ => Interval::ALL.into(),
    }
}

pub(super) fn convert(state: &State, value: &Expr, to: Scalar) -> Expr {
    match (value, to) {
        (Expr::Test(..) | Expr::IsNull(..), Scalar::Int { bits: 2.., .. }) => value.clone(),
        (Expr::Pointer(..) | Expr::Alias(_), Scalar::Int { bits: 64, .. }) if state.parts(value).0.is_some() => {
            value.clone()
        }
        (Expr::Pointer(..) | Expr::Alias(_), Scalar::Int { bits: 32, signed: false })
            if state.has_narrow_pointers && state.parts(value).0.is_some() =>
        {
            value.clone()
        }
        _ => wrap(state, state.number(value), to),
    }
}

fn is_within(object: Object, offset: Interval) -> bool {
    offset.constant() == Some(0) || object.size.is_some_and(|size| offset.is_within(0, i128::from(size) - 1))
}

/// `is_one` says whether all of this thread's valid pointers into an object are into the same instance of it.
fn compare(state: &State, op: BinOp, a: &Expr, b: &Expr, is_one: &dyn Fn(Object) -> bool) -> Expr {
    let is_equality = matches!(op, BinOp::Eq | BinOp::Ne);
    let (own, x) = state.parts(a);
    let (theirs, y) = state.parts(b);
    let constant = if theirs.is_none() { state.environment.numbers.bound(&y).constant() } else { None };
    let holds = |value| racelens_ir::fold::integer(op, 128, true, value, constant.unwrap_or(0)) == Some(1);
    match (a, own, theirs) {
        (Expr::Test(..) | Expr::IsNull(..), ..) if constant.is_some() => match (a, holds(0), holds(1)) {
            (_, zero, one) if zero == one => Expr::constant(zero.into()),
            (Expr::Test(inner, value), true, _) => Expr::Test(inner.negated(), value.clone()),
            (Expr::IsNull(dim, is_null), true, _) => Expr::IsNull(*dim, !is_null),
            _ => a.clone(),
        },
        (&Expr::Alias(dim), Some(Pointer::Into { .. }), _) if is_equality && constant == Some(0) => {
            Expr::IsNull(dim, op == BinOp::Eq)
        }
        (_, None, Some(_)) if is_equality => compare(state, op, b, a, is_one),
        (
            _,
            Some(Pointer::Into { object, may_be_null: false }),
            Some(Pointer::Into { object: other, may_be_null: false }),
        ) if object == other || !(is_instance(object) || is_instance(other)) => {
            let is_inside = |object, offset| is_within(object, state.environment.numbers.bound(offset));
            if object == other && (is_one(object) || !is_equality) {
                Expr::Test(op, x.minus(&y))
            } else if object != other && is_equality && is_inside(object, &x) && is_inside(other, &y) {
                Expr::constant((op == BinOp::Ne).into())
            } else {
                Interval::between(0, 1).into()
            }
        }
        _ => Expr::Test(op, state.number(a).minus(&state.number(b))),
    }
}

impl Machine<'_> {
    pub(super) fn rvalue(&mut self, state: &mut State, value: &Rvalue) -> Expr {
        match *value {
            Rvalue::Use(operand) | Rvalue::Retype(operand, _) => self.operand(state, operand),
            Rvalue::Cast { value, from: from @ Scalar::Int { .. }, to } => {
                let value = self.operand(state, value);
                convert(state, &convert(state, &value, from), to)
            }
            Rvalue::Binary(op, scalar @ Scalar::Int { .. }, a, b) => {
                let a = self.operand(state, a);
                let b = self.operand(state, b);
                self.binary(state, op, scalar, [&a, &b], Overflow::IsError)
            }
            Rvalue::Binary(op, ..) if op.compares() => Interval::between(0, 1).into(),
            Rvalue::Distance(a, b) => {
                match [a, b].map(|pointer| self.operand(state, pointer)).map(|pointer| state.parts(&pointer)) {
                    [(Some(Pointer::Into { object, .. }), a), (Some(Pointer::Into { object: other, .. }), b)]
                        if object == other =>
                    {
                        Expr::Number(a.minus(&b))
                    }
                    _ => Interval::ALL.into(),
                }
            }
            Rvalue::Address(ref place) => self.address(state, place),
            Rvalue::Input { least, most } | Rvalue::Outcome { least, most, .. } => {
                Interval::between(least, most).into()
            }
            Rvalue::Compute(Computation::Length, _) => Interval::between(0, i64::MAX.into()).into(),
            Rvalue::Compute(Computation::FirstBit, _) => Interval::between(0, 64).into(),
            Rvalue::Cast { .. } | Rvalue::Binary(..) | Rvalue::Compute(..) | Rvalue::Outside => Interval::ALL.into(),
        }
    }

    /// If an instruction takes a remainder by a variable that is surely positive, that variable.
    pub(super) fn positive_divisor(&self, state: &mut State, op: &Op) -> Option<Dim> {
        let Op::Assign(dst, Rvalue::Binary(BinOp::Rem, scalar @ Scalar::Int { .. }, _, divisor)) = *op else {
            return None;
        };
        let divisor = self.operand(state, divisor);
        let divisor = state.number(&convert(state, &divisor, scalar));
        let dim = divisor.variables().find(|dim| divisor == Linear::of(*dim) && *dim != self.register(dst))?;
        (state.environment.numbers.range(dim).least() > 0).then_some(dim)
    }

    /// A remainder is less than its divisor.
    pub(super) fn bound_remainder(&self, state: &mut State, remainder: Var, divisor: Dim) {
        let remainder = self.operand(state, racelens_ir::Operand::Var(remainder));
        // The divisor is positive, so this leaves something.
        _ = state.compare(BinOp::Lt, &state.number(&remainder).minus(&Linear::of(divisor)));
    }

    pub(super) fn binary(
        &mut self,
        state: &mut State,
        op: BinOp,
        scalar: Scalar,
        [a, b]: [&Expr; 2],
        overflow: Overflow,
    ) -> Expr {
        let Scalar::Int { bits, signed } = scalar else { return Interval::ALL.into() };
        let shifts = matches!(op, BinOp::Shl | BinOp::Shr);
        let a = convert(state, a, scalar);
        let b = if shifts { b.clone() } else { convert(state, b, scalar) };
        if op.compares() {
            let is_one = |object: Object| match object.origin {
                Origin::Local { function, .. } if !object.shared => {
                    memory::component(self.db, self.program, function).is_none()
                }
                Origin::Global(_) if !object.shared => true,
                _ => object.unique || object.function().is_some(),
            };
            return if bits > 64 && !signed {
                Interval::between(0, 1).into()
            } else {
                compare(state, op, &a, &b, &is_one)
            };
        }
        let x = state.number(&a);
        let y = state.number(&b);
        let left = state.environment.numbers.bound(&x);
        let right = state.environment.numbers.bound(&y);
        let exact: Linear<Dim> = match (op, left.constant(), right.constant()) {
            (BinOp::Add, ..) => x.add(1, &y),
            (BinOp::Sub, ..) => x.minus(&y),
            (BinOp::Mul, _, Some(factor)) if factor.abs() < 1 << 30 => x.scaled(factor),
            (BinOp::Mul, Some(factor), _) if factor.abs() < 1 << 30 => y.scaled(factor),
            (BinOp::Mul, ..) => left.times(right).into(),
            (BinOp::Div | BinOp::Rem, ..) => {
                self.verdict(Some(Check::Division), right.contains(0), right.constant() != Some(0));
                if op == BinOp::Div { left.divided(right) } else { left.remainder(right) }.into()
            }
            _ if shifts && !right.is_within(0, i128::from(bits.min(64)) - 1) => return any(scalar),
            (BinOp::Shl, _, Some(amount @ ..30)) => x.scaled(1 << amount),
            (BinOp::Shl, ..) => left.times(Interval::between(1 << right.least(), 1 << right.most())).into(),
            (BinOp::Shr, ..) => left.shifted_right(right).into(),
            (BinOp::And, ..) => left.and(right).into(),
            (BinOp::Xor, _, Some(-1)) => x.scaled(-1).offset(-1),
            _ => left.or(right, op == BinOp::Xor).into(),
        };
        if signed
            && overflow == Overflow::IsError
            && bits <= 64
            && matches!(op, BinOp::Add | BinOp::Sub | BinOp::Mul | BinOp::Div | BinOp::Rem)
        {
            let (least, most) = bounds(scalar);
            let range = if op == BinOp::Rem { left.divided(right) } else { state.environment.numbers.bound(&exact) };
            let fits = range.is_within(least, most);
            self.verdict(Some(Check::Overflow), !fits, range.clamped(least, most).is_some());
            if !fits && self.task.focus == Focus::Races && matches!(op, BinOp::Add | BinOp::Sub) && exact.is_exact() {
                let mut within = state.clone();
                if within.compare(BinOp::Ge, &exact.clone().offset(-least))
                    && within.compare(BinOp::Le, &exact.clone().offset(-most))
                {
                    *state = within;
                    return Expr::Number(exact);
                }
                return any(scalar);
            } else if !fits {
                return any(scalar);
            }
        }
        wrap(state, exact, scalar)
    }
}
