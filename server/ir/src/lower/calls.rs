//! Calls.

use racelens_syntax::ast::{Argument, Expr, ExprKind};
use racelens_syntax::{Span, literal};

use super::builtins::expr_of;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::file_scope::{self, Binding};
use crate::program;
use crate::symbol::Symbol;
use crate::types::{Kind, Type};

/// An argument, as it is passed.
#[derive(Clone, Debug)]
pub(super) struct Passed {
    pub value: Typed,
    /// The type of the pointer before any casts, which says more about the object than `void *`.
    pub original: Type,
    /// The text of a string literal.
    pub text: Option<String>,
}

impl From<Typed> for Passed {
    fn from(value: Typed) -> Self {
        Self { value, original: value.ty, text: None }
    }
}

fn without_casts(expr: &Expr) -> &Expr {
    if let ExprKind::Cast(_, inner) = &expr.kind { without_casts(inner) } else { expr }
}

impl Lowerer<'_> {
    pub(super) fn call(&mut self, callee: &Expr, arguments: &[Argument], span: Span) -> Value {
        let mut noreturn = false;
        let function = match callee.kind {
            ExprKind::Name(name) if let Some(value) = self.builtin(name, arguments, span) => return value,
            ExprKind::Name(name) => match self.lookup(name) {
                None => Typed {
                    op: Operand::Function(file_scope::symbol_of(self.db, self.unit, name)),
                    ty: self.target.unknown(),
                },
                Some(binding @ Binding::Function { symbol, ty, noreturn: declared }) => {
                    self.mention(binding, callee.span, false);
                    noreturn = declared;
                    Typed { op: Operand::Function(symbol), ty }
                }
                Some(_) => self.scalar(callee),
            },
            _ => self.scalar(callee),
        };
        let parameters =
            function.ty.signature().and_then(|signature| signature.parameters.as_deref()).unwrap_or_default();
        let exprs = Vec::from_iter(arguments.iter().filter_map(expr_of));
        let read = self.read_early(&exprs);
        let mut order = Vec::from_iter(0..exprs.len());
        if self.target.passes_backwards {
            order.reverse();
        }
        order.sort_by_key(|position| read[*position]);
        let mut passed = Vec::new();
        for position in order {
            let parameter = parameters.get(position).copied();
            passed.push((position, self.pass(exprs[position], parameter, function.op)));
        }
        passed.sort_by_key(|(position, _)| *position);
        let passed = passed.into_iter().map(|(_, passed)| passed).collect();
        self.invoke(function, noreturn, passed, span)
    }

    /// Whether a callee is library code, rather than one whose parameters the program receives.
    fn is_library(&self, callee: Operand) -> bool {
        let (Operand::Function(symbol), Some((program, _))) = (callee, self.owner) else { return false };
        program::model(self.db, program, symbol).is_some() || program::home(self.db, program, symbol).is_none()
    }

    fn pass(&mut self, expr: &Expr, parameter: Option<Type>, callee: Operand) -> Passed {
        let (inner, span) = (without_casts(expr), expr.span);
        let text = match &inner.kind {
            ExprKind::Strings(parts) => {
                Some(parts.iter().flat_map(|part| literal::units(part, true)).filter_map(char::from_u32).collect())
            }
            _ => None,
        };
        let value = self.rvalue(expr);
        // Only a simple operand is lowered a second time, which keeps nested calls linear.
        let simple = |expr: &Expr| {
            matches!(expr.kind, ExprKind::Name(_) | ExprKind::Prefix(..) | ExprKind::Member { .. })
                && expr.span.last - expr.span.first < 16
        };
        let original = match value.ty().pointee() {
            Some(_) if !std::ptr::eq(inner, expr) && simple(inner) => self.unevaluated(|this| this.rvalue(inner)).ty(),
            _ => value.ty(),
        };
        let parameter = parameter.map(|ty| self.complete(ty));
        let value = match (value, parameter) {
            // A transparent union takes any of its members. A model wants the member, and a body the union.
            (Value::Scalar(value), Some(ty)) if ty.is_aggregate() && self.is_library(callee) => value,
            (value @ Value::Scalar(_), Some(ty)) if ty.is_aggregate() => {
                let union = self.temporary(ty, span);
                self.store(&union, value, span);
                self.address(union, span)
            }
            (Value::Scalar(value), Some(ty)) => self.convert(value, ty, span),
            (Value::Scalar(value), None) => {
                let is_float = *value.ty.kind() == Kind::Float && value.ty.size() < Some(8);
                self.convert(value, if is_float { self.target.float(8) } else { self.promoted(value.ty) }, span)
            }
            (value, _) => {
                let copy = self.spill(value, span);
                self.address(copy, span)
            }
        };
        Passed { value, original, text }
    }

    pub(super) fn call_by_name(&mut self, name: &str, span: Span) {
        let function = Typed { op: Operand::Function(Symbol::external(name)), ty: self.target.unknown() };
        self.invoke(function, false, Vec::new(), span);
    }

    pub(super) fn arguments(&self, passed: impl Iterator<Item = Typed>) -> Vec<Passing> {
        passed
            .map(|value| Passing { value: value.op, pointee: value.ty.pointee().map(|pointee| self.complete(pointee)) })
            .collect()
    }

    pub(super) fn invoke(&mut self, function: Typed, noreturn: bool, passed: Vec<Passed>, span: Span) -> Value {
        let result = function
            .ty
            .signature()
            .map_or(self.target.unknown(), |signature| self.complete(signature.result).unqualified());
        let model = match (function.op, self.owner) {
            (Operand::Function(symbol), Some((program, _))) => program::model(self.db, program, symbol).as_ref(),
            _ => None,
        };
        let register = if result.is_aggregate() { self.target.void_pointer() } else { result };
        let value = match model {
            Some(model) => self.apply_model(model, &passed, register, span),
            None => {
                let dst = (!result.is_void()).then(|| self.code.temp(register));
                let arguments = self.arguments(passed.iter().map(|passed| passed.value));
                self.code.emit(Op::Call { dst, callee: Callee::Value(function.op), arguments }, span);
                Typed { op: dst.map_or(Operand::Unknown, Operand::Var), ty: result }
            }
        };
        if noreturn {
            self.code.jump(Jump::Unreachable, span);
        }
        match result.is_aggregate() {
            true if model.is_some() => {
                let place = self.temporary(result, span);
                self.code.emit(Op::Fill(Box::new(place.clone()), Extent::Typed, Operand::Unknown), span);
                Value::Place(place)
            }
            true => Value::Place(self.spill(Value::Place(Place::new(Base::Pointer(value.op, result), result)), span)),
            false => value.into(),
        }
    }
}
