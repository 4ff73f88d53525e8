//! Arithmetic on the registers. A test splits a path, so that its result is a constant on each.

use racelens_domains::numeric::Domain;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, fold};

use super::state::{Term, Ticket, Value};
use super::step::Run;
use crate::flat::Argument;

/// The paths after an operation, each with its result.
pub(super) type Results<T = Value> = Vec<(T, Run)>;

pub(super) fn width(scalar: Scalar) -> u8 {
    if let Scalar::Int { bits, .. } = scalar { bits } else { 0 }
}

/// The terms of two values, if those are equal exactly when the terms are.
pub(super) fn comparable(a: Value, b: Value) -> Option<(Term, Term)> {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => Some((a, b)),
        (Value::Ticket(a, own), Value::Ticket(b, other)) => {
            (own.scalar == other.scalar && !own.overflows && !other.overflows).then_some((a, b))
        }
        _ => None,
    }
}

impl Run {
    /// The path on which `a <= b`, if there is one.
    fn with_at_most(&self, a: Term, b: Term) -> Option<Self> {
        let mut run = self.clone();
        run.state.facts.assume_at_most(a, b).then_some(run)
    }

    pub fn constant(&self, value: Value) -> Option<i128> {
        let Value::Number(term) = value else { return None };
        self.state.facts.numbers.bound(&term.linear()).constant()
    }

    /// The paths on which two values differ.
    pub fn with_different(&self, a: Value, b: Value) -> Vec<Self> {
        match comparable(a, b) {
            Some((a, b)) => [(a, b), (b, a)].into_iter().filter_map(|(a, b)| self.with_at_most(a.plus(1), b)).collect(),
            None => vec![self.clone()],
        }
    }

    pub fn with_equal(mut self, a: Value, b: Value) -> Option<Self> {
        comparable(a, b).is_none_or(|(a, b)| self.state.facts.assume_equal(a, b)).then_some(self)
    }

    pub fn test_equality(self, a: Value, b: Value) -> Results<bool> {
        match (a, b) {
            (Value::Number(a), Value::Number(b)) if a.variable == b.variable => vec![(a == b, self)],
            (Value::Pointer(_), zero) if zero == Value::constant(0) => vec![(false, self)],
            _ => {
                let different = self.with_different(a, b).into_iter().map(|run| (false, run));
                different.chain(self.with_equal(a, b).map(|run| (true, run))).collect()
            }
        }
    }

    fn test_order(self, a: Term, b: Term) -> Results<bool> {
        let cases = [(true, self.with_at_most(a, b)), (false, self.with_at_most(b.plus(1), a))];
        cases.into_iter().filter_map(|(holds, run)| Some((holds, run?))).collect()
    }

    /// A term in a type. It is known to be within `known`, and nothing is known of it where it would wrap.
    fn fit(mut self, term: Term, known: (i128, i128), (least, most): (i128, i128)) -> Results {
        let (lowest, highest) = (Term::constant(least), Term::constant(most));
        let below = (known.0 < least).then(|| self.with_at_most(term.plus(1), lowest));
        let above = (known.1 > most).then(|| self.with_at_most(highest.plus(1), term));
        let fits = (below.is_none() || self.state.facts.assume_at_most(lowest, term))
            && (above.is_none() || self.state.facts.assume_at_most(term, highest));
        let wrapped = [below, above].into_iter().flatten().flatten().map(|run| (Value::Unknown, run));
        wrapped.chain(fits.then_some((Value::Number(term), self))).collect()
    }

    pub fn cast(self, argument: Argument, from: Scalar, to: Scalar) -> Results {
        let (Scalar::Int { bits: old_bits @ ..=64, signed: was_signed }, Scalar::Int { bits: bits @ ..=64, signed }) =
            (from, to)
        else {
            return vec![(Value::Unknown, self)];
        };
        let (known, range) = (fold::bounds(old_bits, was_signed), fold::bounds(bits, signed));
        let value = match self.value(argument) {
            value if let Some(number) = self.constant(value) => Value::constant(fold::wrap(number, bits, signed)),
            Value::Number(term) => return self.fit(term, known, range),
            Value::Ticket(term, ticket) if bits == width(ticket.scalar) => {
                Value::Ticket(term, Ticket { scalar: to, overflows: false, ..ticket })
            }
            value if range.0 <= known.0 && known.1 <= range.1 => value,
            _ => Value::Unknown,
        };
        vec![(value, self)]
    }

    /// Adds a constant, which an unsigned type may have in place of a negative one.
    pub fn add(self, value: Value, amount: i128, scalar: Scalar) -> Results {
        let Scalar::Int { bits: bits @ ..=64, signed } = scalar else { return vec![(Value::Unknown, self)] };
        let (amount, (least, most)) = (fold::wrap(amount, bits, true), fold::bounds(bits, signed));
        match value {
            Value::Number(term) => self.fit(term.plus(amount), (least + amount, most + amount), (least, most)),
            Value::Ticket(term, ticket) if amount == 1 && !ticket.is_advanced => {
                let ticket = Ticket { overflows: scalar != ticket.scalar, is_advanced: true, ..ticket };
                vec![(Value::Ticket(term.plus(1), ticket), self)]
            }
            _ => vec![(Value::Unknown, self)],
        }
    }

    pub fn binary(self, op: BinOp, scalar: Scalar, a: Argument, b: Argument) -> Results {
        let Scalar::Int { bits: bits @ ..=64, signed } = scalar else { return vec![(Value::Unknown, self)] };
        let (a, b) = (self.value(a), self.value(b));
        let truth = |results: Results<bool>, wanted: bool| {
            Vec::from_iter(results.into_iter().map(|(holds, run)| (Value::constant((holds == wanted).into()), run)))
        };
        match (op, (a, self.constant(a)), (b, self.constant(b))) {
            (_, (_, Some(a)), (_, Some(b))) => {
                vec![(fold::integer(op, bits, signed, a, b).map_or(Value::Unknown, Value::constant), self)]
            }
            (BinOp::Eq | BinOp::Ne, ..) => truth(self.test_equality(a, b), op == BinOp::Eq),
            (BinOp::Le | BinOp::Gt, (Value::Number(a), _), (Value::Number(b), _)) => {
                truth(self.test_order(a, b), op == BinOp::Le)
            }
            (BinOp::Ge | BinOp::Lt, (Value::Number(a), _), (Value::Number(b), _)) => {
                truth(self.test_order(b, a), op == BinOp::Ge)
            }
            (BinOp::Add, (value, _), (_, Some(amount))) | (BinOp::Add, (_, Some(amount)), (value, _)) => {
                self.add(value, amount, scalar)
            }
            (BinOp::Sub, (value, _), (_, Some(amount))) => self.add(value, -amount, scalar),
            _ => vec![(Value::Unknown, self)],
        }
    }
}
