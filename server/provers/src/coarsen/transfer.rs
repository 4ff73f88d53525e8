//! What an action does to the values of the variables.

use racelens_domains::numeric::{Domain, Interval, Linear, Numbers};
use racelens_ir::BinOp;
use racelens_ir::types::Scalar;

use super::net::{Action, Assignment, Load, Net, Variable};
use crate::unfolding::graph::{BranchCondition, Expr, Graph, Term};

/// The abstract values of the variables, and their relations.
pub(super) type State = Numbers<Variable>;
/// A linear expression over the variables.
type Value = Linear<Variable>;

/// Below so many operations, a term is any value.
const MAX_DEPTH: u32 = 8;

pub(super) fn range_of(scalar: Scalar) -> Interval {
    let (least, most) = crate::values::cells::bounds(scalar);
    Interval::between(least, most)
}

/// As a conversion does.
fn wrapped(state: &State, value: Value, scalar: Scalar) -> Value {
    let range = range_of(scalar);
    let bound = state.bound(&value);
    if range.includes(bound) {
        return value;
    }
    match scalar {
        Scalar::Int { bits: ..=64, .. } => bound.wrapped(range.least(), range.most()).into(),
        _ => Interval::ALL.into(),
    }
}

/// An evaluator of terms in one abstract state.
struct Evaluator<'a> {
    graph: &'a Graph,
    state: &'a State,
}

impl Evaluator<'_> {
    /// Only so many of its low bits need be right.
    fn low(&self, term: Term, width: u8, depth: u32) -> Value {
        let Term::Expr(expr) = term else { return self.value(term, depth) };
        match self.graph.exprs[expr] {
            Expr::Binary(op @ (BinOp::Add | BinOp::Sub), Scalar::Int { bits, signed: false }, a, b)
                if bits >= width && depth > 0 =>
            {
                self.low(a, width, depth - 1).add(if op == BinOp::Add { 1 } else { -1 }, &self.low(b, width, depth - 1))
            }
            Expr::Cast(value, Scalar::Int { bits, .. }) if bits >= width && depth > 0 => {
                self.low(value, width, depth - 1)
            }
            _ => self.value(term, depth),
        }
    }

    fn converted(&self, term: Term, scalar: Scalar, depth: u32) -> Value {
        let Scalar::Int { bits, .. } = scalar else { return Interval::ALL.into() };
        wrapped(self.state, self.low(term, bits, depth), scalar)
    }

    fn value(&self, term: Term, depth: u32) -> Value {
        match term {
            Term::Int(value) => Linear::constant(value),
            Term::Read(node) => Linear::of(Variable::Read(node)),
            Term::Phi(phi) => Linear::of(Variable::Phi(phi)),
            Term::Expr(expr) if depth > 0 => match self.graph.exprs[expr] {
                Expr::Cast(value, scalar) => self.converted(value, scalar, depth - 1),
                Expr::Binary(op, scalar, a, b) => self.binary(op, scalar, a, b, depth - 1),
                Expr::Index(..) => Interval::ALL.into(),
            },
            _ => Interval::ALL.into(),
        }
    }

    fn binary(&self, op: BinOp, scalar: Scalar, a: Term, b: Term, depth: u32) -> Value {
        let a = self.converted(a, scalar, depth);
        let b = self.converted(b, scalar, depth);
        let left = self.state.bound(&a);
        let right = self.state.bound(&b);
        if op.compares() {
            let may = |op| compare(&mut self.state.clone(), op, &a, &b);
            return Interval::between((!may(op.negated())).into(), (may(op) || !may(op.negated())).into()).into();
        }
        let exact = match (op, right.constant()) {
            (BinOp::Add, _) => a.add(1, &b),
            (BinOp::Sub, _) => a.minus(&b),
            (BinOp::Mul, Some(factor)) => a.scaled(factor),
            (BinOp::Mul, None) => left.times(right).into(),
            (BinOp::Div, _) if !right.contains(0) => left.divided(right).into(),
            (BinOp::Rem, _) if !right.contains(0) => left.remainder(right).into(),
            (BinOp::And, _) => left.and(right).into(),
            (BinOp::Or | BinOp::Xor, _) => left.or(right, op == BinOp::Xor).into(),
            _ => return range_of(scalar).into(),
        };
        let is_signed = !matches!(scalar, Scalar::Int { signed: false, .. });
        // No proof may rest on what a signed overflow gives.
        if is_signed && !range_of(scalar).includes(self.state.bound(&exact)) {
            range_of(scalar).into()
        } else {
            wrapped(self.state, exact, scalar)
        }
    }
}

/// Keeps the valuations in which a comparison may hold. Says whether there are any.
fn compare(state: &mut State, op: BinOp, a: &Value, b: &Value) -> bool {
    match op {
        BinOp::Eq => state.equate(&a.minus(b)),
        BinOp::Ne => state.distinguish(&a.minus(b)),
        BinOp::Le => state.guard(&a.minus(b)),
        BinOp::Lt => state.guard(&a.minus(b).offset(1)),
        _ => compare(state, op.mirrored(), b, a),
    }
}

/// A comparison of two terms.
pub(super) struct Comparison {
    pub op: BinOp,
    /// The type that both are converted to, if any.
    pub scalar: Option<Scalar>,
    pub left: Term,
    pub right: Term,
}

/// The comparison that a term is, if it is one, or that says that it is not zero.
pub(super) fn comparison(graph: &Graph, mut term: Term, mut holds: bool) -> Comparison {
    let expr = |term| if let Term::Expr(expr) = term { Some(graph.exprs[expr]) } else { None };
    let is_truth = |mut term| loop {
        match expr(term) {
            Some(Expr::Cast(inner, Scalar::Int { .. })) => term = inner,
            other => return matches!(other, Some(Expr::Binary(op, ..)) if op.compares()),
        }
    };
    loop {
        match expr(term) {
            Some(Expr::Cast(inner, Scalar::Int { .. })) if is_truth(inner) => term = inner,
            Some(Expr::Binary(op @ (BinOp::Eq | BinOp::Ne), _, inner, Term::Int(0))) if is_truth(inner) => {
                term = inner;
                holds = holds == (op == BinOp::Ne);
            }
            Some(Expr::Binary(op, scalar @ Scalar::Int { .. }, a, b)) if op.compares() => {
                let op = if holds { op } else { op.negated() };
                return Comparison { op, scalar: Some(scalar), left: a, right: b };
            }
            _ => {
                let op = if holds { BinOp::Ne } else { BinOp::Eq };
                return Comparison { op, scalar: None, left: term, right: Term::Int(0) };
            }
        }
    }
}

/// Carries out an action's load, its copies and its tests. Says whether it may go on.
pub(super) fn enable(graph: &Graph, action: &Action, state: &mut State) -> bool {
    if let Some(Load { node, global }) = action.load {
        let scalar = graph.access(node).and_then(|access| access.loads).unwrap_or(Scalar::Untracked);
        let value = global
            .map_or(range_of(scalar).into(), |global| wrapped(state, Linear::of(Variable::Global(global)), scalar));
        state.assign(Variable::Read(node), &value);
    }
    for &Assignment { target: phi, value } in &action.copies {
        let value = Evaluator { graph, state }.value(value, MAX_DEPTH);
        state.assign(Variable::Phi(phi), &value);
    }
    for &BranchCondition { test, holds } in &action.tests {
        let Comparison { op, scalar, left, right } = comparison(graph, test, holds);
        let evaluator = Evaluator { graph, state };
        let [a, b] = [left, right].map(|term| {
            scalar
                .map_or_else(|| evaluator.value(term, MAX_DEPTH), |scalar| evaluator.converted(term, scalar, MAX_DEPTH))
        });
        if !compare(state, op, &a, &b) {
            return false;
        }
    }
    true
}

/// Carries out the rest.
pub(super) fn complete(graph: &Graph, net: &Net, action: &Action, state: &mut State) {
    if let Some(Assignment { target: global, value }) = action.store {
        let value = Evaluator { graph, state }.converted(value, net.globals[global].scalar, MAX_DEPTH);
        state.assign(Variable::Global(global), &value);
    }
    for &Assignment { target: phi, value } in &action.renewals {
        let value = Evaluator { graph, state }.value(value, MAX_DEPTH);
        state.assign(Variable::Next(phi), &value);
    }
    for &Assignment { target: phi, .. } in &action.renewals {
        state.assign(Variable::Phi(phi), &Linear::of(Variable::Next(phi)));
    }
}
