//! The values of terms in a scenario.

use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Symbol, fold};

use super::scenario::{Arrival, Choice, Run, Scenario};
use crate::unfolding::graph::{Event, Expr, Graph, Stored, Term, Write};

/// A value that takes more steps is not known. That also ends a cycle of reads.
const MAX_STEPS: u32 = 400;

/// An object or a thread, in the round of the loop that makes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Instance {
    /// Its index in the graph.
    pub index: usize,
    pub round: usize,
}

/// The value of a term in a scenario.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Value {
    Int(i128),
    Unknown,
    Function(Symbol),
    /// With the offset, if it is known.
    Address(Instance, Option<i64>),
    Thread(Instance),
}

/// Bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Bytes {
    pub object: Instance,
    pub offset: i64,
    pub size: u64,
}

impl Bytes {
    fn end(self) -> i64 {
        self.offset.saturating_add_unsigned(self.size)
    }

    pub fn covers(self, other: Self) -> bool {
        self.object == other.object && self.offset <= other.offset && other.end() <= self.end()
    }
}

/// What an access is to, as far as that is known.
#[derive(Clone, Copy, Default)]
pub(super) struct Target {
    pub object: Option<Instance>,
    pub bytes: Option<Bytes>,
}

/// An evaluator of terms in one scenario, with a bound on its steps.
pub(super) struct Evaluator<'a> {
    graph: &'a Graph,
    scenario: &'a Scenario,
    fuel: u32,
}

/// A result, or the choice that the scenario must make before there is one.
type Evaluation<T> = Result<T, Choice>;

fn converted(value: Value, to: Scalar) -> Value {
    match (value, to) {
        (Value::Int(value), Scalar::Int { bits, signed }) => Value::Int(fold::wrap(value, bits, signed)),
        (_, Scalar::Int { bits: 32.., .. }) => value,
        _ => Value::Unknown,
    }
}

impl<'a> Evaluator<'a> {
    pub fn new(graph: &'a Graph, scenario: &'a Scenario) -> Self {
        Self { graph, scenario, fuel: MAX_STEPS }
    }

    /// How many terms it has worked out.
    pub fn steps(&self) -> usize {
        (MAX_STEPS - self.fuel) as usize
    }

    pub fn truth(&mut self, test: Term, round: usize) -> Evaluation<Option<bool>> {
        let value = self.value(test, round)?;
        Ok(self.equal(value, Value::Int(0)).map(|is_zero| !is_zero))
    }

    fn equal(&self, a: Value, b: Value) -> Option<bool> {
        let is_lasting = |object: Instance| !self.graph.objects[object.index].is_fleeting;
        match (a, b) {
            (Value::Int(a), Value::Int(b)) => Some(a == b),
            (Value::Function(a), Value::Function(b)) => Some(a == b),
            (Value::Function(_), Value::Int(0)) | (Value::Int(0), Value::Function(_)) => Some(false),
            (Value::Address(object, _), Value::Int(0)) | (Value::Int(0), Value::Address(object, _)) => {
                is_lasting(object).then_some(false)
            }
            (Value::Address(a, Some(at)), Value::Address(b, Some(from))) if a == b && a.index > 0 => Some(at == from),
            (Value::Address(a, Some(0)), Value::Address(b, Some(0))) => {
                (is_lasting(a) && is_lasting(b) && a.round == 0 && b.round == 0).then_some(false)
            }
            _ => None,
        }
    }

    pub fn value(&mut self, term: Term, round: usize) -> Evaluation<Value> {
        let graph = self.graph;
        let scenario = self.scenario;
        let Some(fuel) = self.fuel.checked_sub(1) else { return Ok(Value::Unknown) };
        self.fuel = fuel;
        Ok(match term {
            Term::Int(value) => Value::Int(value),
            Term::Unknown => Value::Unknown,
            Term::Function(function) => Value::Function(function),
            Term::Address(object, offset) => {
                let round = scenario.resolve(graph, graph.objects[object].loop_id, round)?;
                Value::Address(Instance { index: object, round }, Some(offset))
            }
            Term::Thread(thread) => {
                let round = scenario.locate(graph, graph.threads[thread].start, round)?.round;
                Value::Thread(Instance { index: thread, round })
            }
            Term::Read(node) => self.read(scenario.locate(graph, node, round)?)?,
            Term::Joined(node) => {
                let (run, Event::Join(handle)) = (scenario.locate(graph, node, round)?, graph.nodes[node].event) else {
                    return Ok(Value::Unknown);
                };
                match self.value(handle, run.round)? {
                    Value::Thread(thread) if let Some(end) = graph.threads[thread.index].end => {
                        self.value(end.result, thread.round)?
                    }
                    _ => Value::Unknown,
                }
            }
            Term::Phi(phi) => {
                let phi = &graph.phis[phi];
                let run = scenario.locate(graph, phi.node, round)?;
                match scenario.ways.get(&run) {
                    Some(&Arrival { way, from }) => self.value(phi.inputs[way], from.round)?,
                    // Going back round by round never comes to the start of a count.
                    None if graph.is_head(phi.node) && self.counts(phi.inputs[1], term) => Value::Unknown,
                    None => return Err(Choice::Way(run)),
                }
            }
            Term::Expr(expr) => self.expr(graph.exprs[expr], round)?,
        })
    }

    fn counts(&self, next: Term, own: Term) -> bool {
        let Term::Expr(expr) = next else { return next == Term::Unknown };
        let (Expr::Cast(first, _) | Expr::Binary(_, _, first, _) | Expr::Index(first, ..)) = self.graph.exprs[expr];
        first == own || self.counts(first, own)
    }

    fn expr(&mut self, expr: Expr, round: usize) -> Evaluation<Value> {
        Ok(match expr {
            Expr::Cast(value, to) => match self.value(value, round)? {
                value @ Value::Int(_) => converted(value, to),
                value if matches!(to, Scalar::Int { bits: 64.., .. }) => value,
                _ => Value::Unknown,
            },
            Expr::Binary(op, Scalar::Int { bits, signed }, a, b) => {
                match [self.value(a, round)?, self.value(b, round)?] {
                    [Value::Int(a), Value::Int(b)] => {
                        let [a, b] = [
                            fold::wrap(a, bits, signed),
                            if matches!(op, BinOp::Shl | BinOp::Shr) { b } else { fold::wrap(b, bits, signed) },
                        ];
                        let result = fold::integer(op, bits, signed, a, b);
                        // Signed overflow may give any value.
                        let is_exact = !signed || op == BinOp::Shl || result == fold::integer(op, 128, true, a, b);
                        match result {
                            Some(result) if is_exact => Value::Int(result),
                            _ => Value::Unknown,
                        }
                    }
                    [a, b] if let (BinOp::Eq | BinOp::Ne, Some(equal)) = (op, self.equal(a, b)) => {
                        Value::Int((equal == (op == BinOp::Eq)).into())
                    }
                    _ => Value::Unknown,
                }
            }
            Expr::Binary(..) => Value::Unknown,
            Expr::Index(base, index, stride) => {
                let Value::Address(object, offset) = self.value(base, round)? else { return Ok(Value::Unknown) };
                let index = if let Value::Int(index) = self.value(index, round)? { Some(index as i64) } else { None };
                Value::Address(
                    object,
                    offset.zip(index).map(|(at, by)| at.wrapping_add(by.wrapping_mul(stride as i64))),
                )
            }
        })
    }

    /// The object that an access is to, and its bytes, as far as they are known.
    pub fn place(&mut self, run: Run) -> Evaluation<Target> {
        let Some(access) = self.graph.access(run.node) else { return Ok(Target::default()) };
        let Value::Address(object, offset) = self.value(access.address, run.round)? else {
            return Ok(Target::default());
        };
        let bytes = offset.zip(access.size).map(|(offset, size)| Bytes { object, offset, size });
        Ok(Target { object: Some(object), bytes })
    }

    pub fn may_overlap(&mut self, a: Run, b: Run) -> Evaluation<bool> {
        Ok(match (self.place(a)?, self.place(b)?) {
            (Target { bytes: Some(a), .. }, Target { bytes: Some(b), .. }) => {
                a.object == b.object && a.offset < b.end() && b.offset < a.end()
            }
            (Target { object: Some(a), .. }, Target { object: Some(b), .. }) => a == b,
            _ => true,
        })
    }

    fn read(&mut self, load: Run) -> Evaluation<Value> {
        let Some(bytes) = self.place(load)?.bytes else { return Ok(Value::Unknown) };
        let Some(scalar) = self.graph.access(load.node).and_then(|access| access.loads) else {
            return Ok(Value::Unknown);
        };
        let value = match *self.scenario.sources.get(&load).ok_or(Choice::Source(load))? {
            Some(store) => {
                match (self.graph.access(store.node).and_then(|access| access.write), self.place(store)?.bytes) {
                    (Some(Write::Value(value)), written) if written == Some(bytes) => self.value(value, store.round)?,
                    (Some(Write::Bytes(Term::Int(0))), Some(written)) if written.covers(bytes) => Value::Int(0),
                    _ => Value::Unknown,
                }
            }
            None => match self.graph.objects[bytes.object.index]
                .initial
                .as_ref()
                .map(|cells| cells.range(..bytes.end()).next_back())
            {
                Some(Some((at, &Stored { size, value }))) if (*at, size) == (bytes.offset, bytes.size) => {
                    self.value(value, 0)?
                }
                Some(last) if last.is_none_or(|(at, cell)| at + cell.size as i64 <= bytes.offset) => Value::Int(0),
                _ => Value::Unknown,
            },
        };
        Ok(converted(value, scalar))
    }
}
