//! Computing with values, some of which are inputs that are not settled yet.

use racelens_ir::options::Check;
use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Operand, Type, fold};
use smallvec::SmallVec;

use super::{Machine, Outcome, Stop};
use crate::inputs::{Input, MAX_DEPTH, Source, Term, Value};
use crate::trace::{Assumption, Deed, Event};

fn constant(value: Value) -> Operand {
    match value {
        Value::Int(number) => Operand::Int(number),
        Value::Float(number) => Operand::Float(number.to_bits()),
        _ => Operand::Unknown,
    }
}

fn folded(operand: Option<Operand>) -> Value {
    match operand {
        Some(Operand::Int(number)) => Value::Int(number),
        Some(Operand::Float(bits)) => Value::Float(f64::from_bits(bits)),
        _ => Value::Opaque,
    }
}

impl Machine<'_, '_> {
    fn term(&mut self, term: Term) -> Value {
        self.terms.push(term);
        Value::Lazy(self.terms.len() as u32 - 1)
    }

    pub(super) fn new_input(&self, least: i128, most: i128, usual: Option<i128>, source: Source) -> Input {
        let (site, thread, excluded) = (self.site(), self.current, SmallVec::new());
        Input { least, most, excluded, usual, source, site, thread, traced: false }
    }

    pub(super) fn input(&mut self, least: i128, most: i128, usual: Option<i128>, source: Source) -> Value {
        self.term(Term::Input(self.new_input(least, most, usual, source)))
    }

    /// Any value of a type, if that is an integer.
    pub(super) fn any_of(&mut self, ty: Type, source: Source) -> Value {
        match ty.scalar() {
            _ if ty.is_bool() => self.input(0, 1, None, source),
            Scalar::Int { bits, signed } if ty.is_integer() => {
                let (least, most) = fold::bounds(bits, signed);
                self.input(least, most, None, source)
            }
            _ => Value::Opaque,
        }
    }

    /// A value with what is known of it by now.
    pub(super) fn known(&self, value: Value) -> Value {
        let Value::Lazy(index) = value else { return value };
        match self.terms[index as usize] {
            Term::Settled(value) => self.known(value),
            Term::Input(Input { least, most, .. }) if least == most => Value::Int(least),
            _ => value,
        }
    }

    fn depth(&self, value: Value) -> u8 {
        if let Value::Lazy(index) = value { self.terms[index as usize].depth() } else { 0 }
    }

    pub(super) fn cast(&mut self, value: Value, to: Scalar) -> Outcome<Value> {
        Ok(match (self.known(value), to) {
            (Value::Int(number), Scalar::Int { bits, signed }) => {
                let wrapped = fold::wrap(number, bits, signed);
                self.incomplete |= wrapped != number && self.memory.pointer(number).is_some();
                Value::Int(wrapped)
            }
            (Value::Lazy(index), Scalar::Int { bits, signed }) => {
                let (own, room) = (self.terms[index as usize].bounds(), fold::bounds(bits, signed));
                match self.depth(value) {
                    _ if room.0 <= own.0 && own.1 <= room.1 => value,
                    depth @ ..MAX_DEPTH => self.term(Term::Cast { value, to, depth: depth + 1 }),
                    _ => folded(fold::cast(constant(self.settle(value, &[])?), to)),
                }
            }
            (value, Scalar::Untracked) => value,
            (value, _) => folded(fold::cast(constant(self.settle(value, &[])?), to)),
        })
    }

    pub(super) fn binary(&mut self, op: BinOp, scalar: Scalar, operands: [Value; 2]) -> Outcome<Value> {
        let operands = operands.map(|value| self.known(value));
        let Scalar::Int { bits, signed } = scalar else {
            return Ok(folded(fold::binary(op, scalar, constant(operands[0]), constant(operands[1]))));
        };
        let (a, b) = match operands {
            [Value::Int(a), Value::Int(b)] => (a, b),
            [Value::Int(_) | Value::Lazy(_), Value::Int(_) | Value::Lazy(_)] => {
                let depth = self.depth(operands[0]).max(self.depth(operands[1])) + 1;
                // An error must not be put off, or a value that is never used would hide it.
                let may_fail = matches!(op, BinOp::Div | BinOp::Rem) && matches!(operands[1], Value::Lazy(_));
                let is_checked = signed && !op.compares() && self.code.checks(Check::Overflow);
                if depth <= MAX_DEPTH && !may_fail && !is_checked {
                    return Ok(self.term(Term::Binary { op, scalar, operands, depth }));
                }
                let (least, most) = fold::bounds(bits, signed);
                let hints: &[i128] = if is_checked { &[1, most, least] } else { &[] };
                let operands = [self.settle(operands[0], hints)?, self.settle(operands[1], hints)?];
                return self.binary(op, scalar, operands);
            }
            _ => return Ok(Value::Opaque),
        };
        // Another run may have its objects at other addresses.
        if !matches!(op, BinOp::Add | BinOp::Eq | BinOp::Ne) && a.max(b) > u16::MAX.into() {
            let [own, other] = [a, b].map(|number| self.memory.pointer(number).map(|pointer| pointer.object));
            // No object lies in the first page.
            let is_ordered = own == other || (0..4096).contains(&a.min(b));
            let keeps_meaning =
                if op == BinOp::Sub { other.is_none_or(|_| own == other) } else { op.compares() && is_ordered };
            self.incomplete |= own.or(other).is_some() && !keeps_meaning;
        }
        let exact = match op {
            BinOp::Add => a.checked_add(b),
            BinOp::Sub => a.checked_sub(b),
            BinOp::Mul => a.checked_mul(b),
            BinOp::Div | BinOp::Rem if b == 0 => return self.error(Check::Division),
            BinOp::Div | BinOp::Rem => a.checked_div(b),
            _ => Some(0),
        };
        if signed && exact.is_none_or(|exact| fold::wrap(exact, bits, true) != exact) {
            return self.error(Check::Overflow);
        }
        fold::integer(op, bits, signed, a, b).map(Value::Int).ok_or(Stop::Stuck)
    }

    /// Whether a value is not zero.
    pub(super) fn truth(&mut self, value: Value) -> Outcome<bool> {
        self.holds(BinOp::Ne, value, 0)
    }

    /// Decides `value op constant`, settling as little as it can.
    fn holds(&mut self, op: BinOp, value: Value, constant: i128) -> Outcome<bool> {
        let compare = |number| fold::integer(op, 128, true, number, constant) == Some(1);
        let index = match self.known(value) {
            Value::Int(number) => return Ok(compare(number)),
            Value::Float(number) => return Ok(compare((number != 0.0).into())),
            Value::Lazy(index) => index as usize,
            Value::Opaque | Value::Unset => return Ok(self.choose(0, 2, 0)? == 0),
        };
        match self.terms[index].clone() {
            Term::Input(input) => return self.split(index, &input, op, constant),
            Term::Binary { op: inner, operands: [a, b], .. } if inner.compares() => {
                let outcome = match (self.known(a), self.known(b)) {
                    (Value::Int(a), b) => self.holds(inner.mirrored(), b, a)?,
                    (Value::Lazy(a), Value::Lazy(b)) if a == b => matches!(inner, BinOp::Eq | BinOp::Le | BinOp::Ge),
                    (Value::Lazy(a), Value::Lazy(b))
                        if matches!(inner, BinOp::Eq | BinOp::Ne)
                            && let Some(equal) = self.are_equal([a, b])? =>
                    {
                        equal == (inner == BinOp::Eq)
                    }
                    (a, b) => match self.settle(b, &[])? {
                        Value::Int(b) => self.holds(inner, a, b)?,
                        _ => self.truth(Value::Opaque)?,
                    },
                };
                self.terms[index] = Term::Settled(Value::Int(outcome.into()));
                return Ok(compare(outcome.into()));
            }
            // Widening keeps zero apart from all else, whatever it does to the sign.
            Term::Cast { value: inner @ Value::Lazy(from), to: Scalar::Int { bits, .. }, .. }
                if constant == 0 && matches!(op, BinOp::Eq | BinOp::Ne) && self.is_narrower(from, bits) =>
            {
                return self.holds(op, inner, 0);
            }
            _ if self.abstract_term(index) => return self.holds(op, value, constant),
            _ => {}
        }
        let settled = self.settle(value, &[constant, constant.saturating_add(1), constant.saturating_sub(1)])?;
        self.holds(op, settled, constant)
    }

    /// Makes two inputs one, or takes them to differ. That they differ is not kept, so what follows may not be real. It is only for
    /// covering everything: a search for a real run picks values instead.
    fn are_equal(&mut self, [a, b]: [u32; 2]) -> Outcome<Option<bool>> {
        let (Term::Input(own), Term::Input(other)) = (&self.terms[a as usize], &self.terms[b as usize]) else {
            return Ok(None);
        };
        let is_wide = |input: &Input| input.usual.is_none() && input.is_wide();
        if !(self.chooser.doubts && is_wide(own) && is_wide(other)) {
            return Ok(None);
        }
        let bounds = [(BinOp::Ge, other.least), (BinOp::Le, other.most)];
        let mut limits = bounds.into_iter().chain(other.excluded.iter().map(|value| (BinOp::Ne, *value)));
        let Some(both) = limits.try_fold(own.clone(), |input, (op, limit)| input.restricted(op, limit)) else {
            return Ok(Some(false));
        };
        let equal = self.choose(0, 2, 0)? == 0;
        if equal {
            (self.terms[a as usize], self.terms[b as usize]) = (Term::Input(both), Term::Settled(Value::Lazy(a)));
        }
        Ok(Some(equal))
    }

    fn is_narrower(&self, term: u32, bits: u8) -> bool {
        let (least, most) = self.terms[term as usize].bounds();
        bits >= 127 || (-(1 << bits) < least && most < 1 << bits)
    }

    fn split(&mut self, index: usize, input: &Input, op: BinOp, constant: i128) -> Outcome<bool> {
        // An allocation is its address or null, and nothing in between.
        if let Some(address) = input.usual.filter(|usual| self.memory.pointer(*usual).is_some()) {
            let may_fail = constant == 0 && self.choose(1, 2, 0)? == 1;
            self.terms[index] = Term::Settled(Value::Int(if may_fail { 0 } else { address }));
            return self.holds(op, Value::Lazy(index as u32), constant);
        }
        let parts = [(true, op), (false, op.negated())];
        let mut parts: SmallVec<[(bool, Input); 2]> =
            parts.into_iter().filter_map(|(holds, op)| Some((holds, input.restricted(op, constant)?))).collect();
        parts.sort_by_key(|(_, part)| (part.usual.is_none(), part.example().unsigned_abs()));
        let real = if input.usual.is_some() { 1 } else { parts.len() };
        let chosen = if parts.len() > 1 { self.choose(real, 2, constant as u64)? } else { 0 };
        let (holds, part) = parts.swap_remove(chosen);
        self.assume(index, part, !parts.is_empty() && input.usual.is_none());
        Ok(holds)
    }

    fn assume(&mut self, index: usize, mut input: Input, is_news: bool) {
        if is_news && !std::mem::replace(&mut input.traced, true) {
            let what = match input.source {
                Source::Call => Assumption::Result,
                Source::TimeOut => Assumption::TimeOut,
                Source::Uninitialised(name) => Assumption::Uninitialised(name),
                Source::Parameter(name) => Assumption::Parameter(name),
            };
            self.trace.push(Event { thread: input.thread, site: input.site, deed: Deed::Assumes(what, index as i128) });
        }
        self.terms[index] = Term::Input(input);
    }

    /// Picks a value for each input in a value. `hints` are values that the result is compared with.
    pub(super) fn settle(&mut self, value: Value, hints: &[i128]) -> Outcome<Value> {
        let Value::Lazy(index) = self.known(value) else { return Ok(self.known(value)) };
        self.abstract_term(index as usize);
        let settled = match self.terms[index as usize].clone() {
            Term::Input(Input { usual: Some(usual), .. }) => {
                // Using an allocation that has failed is undefined, so nothing is lost there.
                self.incomplete |= self.memory.pointer(usual).is_none();
                Value::Int(usual)
            }
            Term::Input(input) if input.is_wide() && self.abstracts() => return Ok(Value::Opaque),
            Term::Input(input) => {
                let candidates = input.candidates(hints);
                self.incomplete |= input.is_wide();
                let number = candidates[self.pick(&candidates, hints.len())?];
                self.assume(index as usize, Input { least: number, most: number, ..input }, true);
                return Ok(Value::Int(number));
            }
            Term::Binary { op, .. } if op.compares() => Value::Int(self.truth(value)?.into()),
            Term::Binary { op, scalar, operands: [a, b], .. } => {
                let b = self.settle(b, &inverse(op, self.known(a), hints, true))?;
                let a = self.settle(a, &inverse(op, b, hints, false))?;
                self.binary(op, scalar, [a, b])?
            }
            Term::Cast { value, to, .. } => {
                let value = self.settle(value, hints)?;
                self.cast(value, to)?
            }
            Term::Settled(value) => value,
        };
        self.terms[index as usize] = Term::Settled(settled);
        Ok(settled)
    }
}

/// The values of one operand that give some wanted results, if the other is known.
fn inverse(op: BinOp, other: Value, results: &[i128], is_right: bool) -> SmallVec<[i128; 3]> {
    let Value::Int(other) = other else { return SmallVec::new() };
    let operand = |result: &i128| match op {
        BinOp::Add => result.checked_sub(other),
        BinOp::Sub if is_right => other.checked_sub(*result),
        BinOp::Sub => result.checked_add(other),
        BinOp::Mul => result.checked_div(other),
        BinOp::Div => result.checked_mul(other),
        BinOp::Xor => Some(result ^ other),
        BinOp::And if *result == 0 => Some(other),
        _ => Some(*result),
    };
    results.iter().filter_map(operand).collect()
}
