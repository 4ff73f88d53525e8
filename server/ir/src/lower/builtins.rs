//! The compiler's builtins that are not ordinary functions.

use racelens_syntax::ast::{Argument, Expr, ExprKind};
use racelens_syntax::{Name, Span};

use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::models;
use crate::types::{Kind, Rank, Type};

pub(super) fn expr_of(argument: &Argument) -> Option<&Expr> {
    if let Argument::Expr(expr) = argument { Some(expr) } else { None }
}

impl Lowerer<'_> {
    pub(super) fn builtin(&mut self, name: Name, arguments: &[Argument], span: Span) -> Option<Value> {
        if let Some(operation) =
            ["__atomic_", "__sync_", "__c11_atomic_"].iter().find_map(|prefix| name.strip_prefix(prefix))
        {
            let exprs = arguments.iter().map(expr_of).collect::<Option<Vec<_>>>()?;
            return self.atomic(&name, operation, &exprs, span);
        }
        let name = name.as_str().strip_prefix("__builtin_")?;
        let expr = |position: usize| arguments.get(position).and_then(expr_of);
        let size_type = self.target.size_type();
        let value = match (name, arguments) {
            ("choose_expr", [_, _, _]) => {
                let chosen = if self.required_constant(expr(0)?) == Some(0) { 2 } else { 1 };
                return Some(self.expr(expr(chosen)?));
            }
            ("read_once", [_]) => return Some(self.read_once(expr(0)?, span)),
            ("write_once", [_, _]) => return Some(self.write_once(expr(0)?, expr(1)?, span)),
            ("data_race", [_]) => {
                self.tolerated.push(span);
                return Some(self.rvalue(expr(0)?));
            }
            ("va_arg", [_, Argument::Type(name)]) => {
                let ty = self.type_name(name);
                return Some(self.next_vararg(expr(0)?, self.complete(ty), span));
            }
            (
                "expect" | "expect_with_probability" | "assume_aligned" | "launder" | "speculation_safe_value",
                [_, ..],
            ) => self.scalar(expr(0)?),
            ("constant_p", [_]) => {
                let operand = expr(0)?;
                let value = self.unevaluated(|this| this.rvalue(operand));
                self.int(matches!(value, Value::Scalar(Typed { op: Operand::Int(_) | Operand::Float(_), .. })).into())
            }
            ("types_compatible_p", [a, b]) => {
                let (a, b) = (self.type_of(a), self.type_of(b));
                self.int(a.is_compatible(b).into())
            }
            ("classify_type", [a]) => {
                let ty = self.type_of(a);
                self.int(type_class(self.complete(ty)))
            }
            ("has_attribute", _) => self.int(0),
            ("offsetof", [record, Argument::Expr(member)]) => {
                let ty = self.type_of(record);
                let ty = self.complete(ty);
                let place = self.designated(Place::new(Base::Pointer(Operand::Int(0), ty), ty), member)?;
                Typed { ty: size_type, ..self.address(place, span) }
            }
            ("object_size" | "dynamic_object_size", [_, _]) => {
                let wants_least = self.constant(expr(1)?).is_some_and(|kind| kind & 2 != 0);
                self.convert(self.int(if wants_least { 0 } else { -1 }), size_type, span)
            }
            ("va_start" | "c23_va_start" | "stdarg_start" | "ms_va_start", [_, ..]) => {
                let (cursor, area) = (self.vararg_cursor(expr(0)?), self.code.varargs?);
                let first = self.decay(self.local_place(area), span);
                self.store(&cursor, first.into(), span);
                self.void()
            }
            ("va_copy", [_, _]) => {
                let (to, from) = (self.vararg_cursor(expr(0)?), self.vararg_cursor(expr(1)?));
                let next = self.load(from, span);
                self.store(&to, next.into(), span);
                self.void()
            }
            ("va_end" | "assume", _) => self.void(),
            (_, [_, _, _]) if let Some(op) = checked_operator(name) => {
                let (a, b) = (self.scalar(expr(0)?), self.scalar(expr(1)?));
                let wide = self.target.integer(Rank::Wide, true);
                let a = self.convert(a, wide, span);
                let exact = self.arithmetic(op, a, b, span);
                let result = if name.ends_with("_p") { self.scalar(expr(2)?).ty } else { Type::void() };
                let kept = match result.is_void() {
                    true => {
                        let place = self.pointee(expr(2)?);
                        let stored = self.store(&place, exact.into(), span);
                        self.as_scalar(stored, span)
                    }
                    false => self.convert(exact, result, span),
                };
                self.arithmetic(BinOp::Ne, exact, kept, span)
            }
            ("strlen", [Argument::Expr(text @ Expr { kind: ExprKind::Strings(_), .. })]) => {
                let Base::Literal(literal) = self.place(text).base else { return None };
                Typed {
                    op: Operand::Int(literal.units.iter().take_while(|unit| **unit != 0).count() as i128),
                    ty: size_type,
                }
            }
            _ if name.starts_with("ffs") && expr(0).is_some_and(|bits| self.constant(bits).is_some()) => {
                self.other_builtin(name, arguments, span)
            }
            _ if models::built_in(name).is_some() => return None,
            ("trap" | "unreachable" | "alloca_with_align", _) => return None,
            _ => self.other_builtin(name, arguments, span),
        };
        Some(value.into())
    }

    /// Any other builtin computes a value from its arguments, and may use the memory that they point to. Those on bits are
    /// folded, since constants use them.
    fn other_builtin(&mut self, name: &str, arguments: &[Argument], span: Span) -> Typed {
        let values: Vec<Typed> = arguments.iter().filter_map(expr_of).map(|expr| self.scalar(expr)).collect();
        let is_hint = name == "prefetch" || name.contains("clear_cache") || name.ends_with("_addr");
        if !is_hint && values.iter().any(|value| value.ty.pointee().is_some()) {
            let arguments = self.arguments(values.iter().copied());
            self.code.emit(Op::Call { dst: None, callee: Callee::Opaque, arguments }, span);
        }
        let stem = name.trim_end_matches(|c: char| c == 'l' || c.is_ascii_digit());
        let bits = match &name[stem.len()..] {
            "" => 32,
            "l" => self.target.integer(Rank::Long, false).size().unwrap_or(8) as u32 * 8,
            "ll" => 64,
            digits => digits.parse().unwrap_or(32).clamp(8, 128),
        };
        let known = values.first().and_then(|value| value.op.int()).map(|value| (value as u128) << (128 - bits));
        let (count, ty): (fn(u128, u32) -> u128, Type) = match stem {
            "clz" => (|top, _| top.leading_zeros().into(), self.target.int()),
            "ctz" => (|top, bits| (top.trailing_zeros() + bits - 128).into(), self.target.int()),
            "ffs" => {
                (|top, bits| if top == 0 { 0 } else { (top.trailing_zeros() + bits - 127).into() }, self.target.int())
            }
            "popcount" => (|top, _| top.count_ones().into(), self.target.int()),
            "parity" => (|top, _| (top.count_ones() % 2).into(), self.target.int()),
            "bswap" => (|top, _| top.swap_bytes(), self.target.integer_of_size((bits / 8).into(), false)),
            _ if name.ends_with("_address") => return Typed { op: Operand::Unknown, ty: self.target.void_pointer() },
            _ if ["huge_val", "inf", "nan"].iter().any(|float| name.starts_with(float)) => {
                return Typed { op: Operand::Unknown, ty: self.target.float(8) };
            }
            _ => return self.unknown(),
        };
        Typed { op: known.map_or(Operand::Unknown, |top| Operand::Int(count(top, bits) as i128)), ty }
    }

    /// Follows the member designator of an `offsetof`.
    fn designated(&mut self, record: Place, member: &Expr) -> Option<Place> {
        Some(match &member.kind {
            ExprKind::Name(name) => self.member(record, *name, member.span),
            ExprKind::Member { base, field, .. } => {
                let outer = self.designated(record, base)?;
                self.member(outer, *field, member.span)
            }
            ExprKind::Index(base, index) => {
                let (array, index) = (self.designated(record, base)?, self.scalar(index));
                self.element(array, index.op, member.span)
            }
            _ => return None,
        })
    }

    /// The pointer inside a `va_list`.
    fn vararg_cursor(&mut self, list: &Expr) -> Place {
        let slot = self.target.integer_of_size(VARARG_SLOT, false);
        Place { ty: self.target.pointer_to(slot), ..self.pointee(list) }
    }

    fn next_vararg(&mut self, list: &Expr, ty: Type, span: Span) -> Value {
        let cursor = self.vararg_cursor(list);
        let slot = self.load(cursor.clone(), span);
        let next = self.arithmetic(BinOp::Add, slot, self.int(1), span);
        self.store(&cursor, next.into(), span);
        let held = if ty.is_aggregate() { self.target.pointer_to(ty) } else { ty };
        let value = self.load(Place { ty: held, ..self.through(slot) }, span);
        if ty.is_aggregate() { Value::Place(self.through(value)) } else { value.into() }
    }
}

/// The operation of `add_overflow`, `umull_overflow` and their kin.
fn checked_operator(name: &str) -> Option<BinOp> {
    let stem = name.trim_end_matches("_p").strip_suffix("_overflow")?;
    [("add", BinOp::Add), ("sub", BinOp::Sub), ("mul", BinOp::Mul)]
        .into_iter()
        .find(|(text, _)| stem.contains(text))
        .map(|(_, op)| op)
}

/// GCC's numbering.
fn type_class(ty: Type) -> i128 {
    match ty.kind() {
        Kind::Void => 0,
        Kind::Int { .. } | Kind::Unknown => 1,
        Kind::Pointer(_) | Kind::Array(..) | Kind::Function(_) => 5,
        Kind::Float => 8,
        Kind::Packed(_) => 9,
        Kind::Record(record) if record.is_union => 13,
        Kind::Record(_) | Kind::Tag(_) => 12,
    }
}
