//! Operators, conversions and conditions.

use racelens_syntax::Span;
use racelens_syntax::ast::{Argument, Expr, ExprKind, TypeName};

use super::expressions::shifted;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::fold;
use crate::types::{Kind, MAX_SIZE, Rank, Record, Scalar, Type};

fn operator(text: &str) -> Option<BinOp> {
    Some(match text {
        "+" | "++" => BinOp::Add,
        "-" | "--" => BinOp::Sub,
        "*" => BinOp::Mul,
        "/" => BinOp::Div,
        "%" => BinOp::Rem,
        "<<" => BinOp::Shl,
        ">>" => BinOp::Shr,
        "&" => BinOp::And,
        "|" => BinOp::Or,
        "^" => BinOp::Xor,
        "==" => BinOp::Eq,
        "!=" => BinOp::Ne,
        "<" => BinOp::Lt,
        "<=" => BinOp::Le,
        ">" => BinOp::Gt,
        ">=" => BinOp::Ge,
        _ => return None,
    })
}

impl Lowerer<'_> {
    pub(super) fn cast_scalar(&mut self, value: Operand, from: Scalar, to: Scalar, ty: Type, span: Span) -> Operand {
        if from == to || matches!(value, Operand::Unknown | Operand::Function(_)) {
            return value;
        }
        fold::cast(value, to).unwrap_or_else(|| self.code.assign(ty, Rvalue::Cast { value, from, to }, span))
    }

    /// A pointer to the record that its tag names here. Any other type is itself.
    pub(super) fn with_complete_pointee(&self, ty: Type) -> Type {
        match ty.pointee() {
            Some(pointee) if matches!(pointee.kind(), Kind::Tag(_)) => {
                Type::new(Kind::Pointer(self.complete(pointee)), ty.size(), ty.align())
            }
            _ => ty,
        }
    }

    fn note_conversion(&mut self, value: Typed, to: Type) {
        let is_pointer = value.ty.pointee().or(to.pointee()).is_some() && !to.is_void() && !to.is_bool();
        // With no prototype, a type is compatible with many that are not so with each other.
        let is_vague = to.signature().is_some_and(|signature| signature.parameters.is_none());
        let pointees = value.ty.pointee().zip(to.pointee());
        if is_pointer && value.op != Operand::Int(0) && (is_vague || pointees.is_none_or(|(a, b)| !a.is_compatible(b)))
        {
            let function = if let Operand::Function(function) = value.op { Some(function) } else { None };
            let conversion =
                Conversion { from: self.with_complete_pointee(value.ty), to: self.with_complete_pointee(to), function };
            self.conversions.extend((!self.conversions.contains(&conversion)).then_some(conversion));
        }
    }

    /// A union turns a pointer to a function into any of its other members, and back.
    pub(super) fn note_overlay(&mut self, record: &Record, position: usize) {
        let own = record.fields[position].ty;
        for other in record.fields.iter().filter(|_| record.is_union).map(|field| field.ty) {
            for (from, to) in [(own, other), (other, own)]
                .into_iter()
                .filter(|(from, to)| from.signature().or(to.signature()).is_some())
            {
                self.note_conversion(Typed { op: Operand::Unknown, ty: from }, to);
            }
        }
    }

    pub(super) fn convert(&mut self, value: Typed, to: Type, span: Span) -> Typed {
        let ty = to.unqualified();
        self.note_conversion(value, ty);
        let op = match (value.ty.pointee(), ty.pointee()) {
            _ if ty.is_void() => Operand::Unknown,
            _ if ty.is_bool() && !value.ty.is_bool() => self.compare_with_zero(BinOp::Ne, value, span).op,
            (Some(old), Some(new)) if old.is_void() && !new.is_void() && value.op.var().is_some() => {
                self.code.assign(ty, Rvalue::Retype(value.op, self.complete(new).unqualified()), span)
            }
            (old, Some(new)) if value.op.var().is_some() && old.is_none_or(|old| !old.is_compatible(new)) => {
                self.cast_pointer(value, ty, new, span)
            }
            _ => self.cast_scalar(value.op, value.ty.scalar(), ty.scalar(), ty, span),
        };
        Typed { op, ty }
    }

    /// Makes a pointer of a number or of a pointer to something else.
    fn cast_pointer(&mut self, value: Typed, ty: Type, pointee: Type, span: Span) -> Operand {
        let op = self.cast_scalar(value.op, value.ty.scalar(), ty.scalar(), ty, span);
        let pointee = self.complete(pointee).unqualified();
        if pointee.record().is_none() {
            return op;
        }
        let op = self.code.assign(ty, Rvalue::Retype(op, pointee), span);
        let from = value.ty.pointee().map(|from| self.complete(from).unqualified());
        self.code.casts.extend(op.var().map(|result| StructCast { result, from }));
        op
    }

    pub(super) fn promoted(&self, ty: Type) -> Type {
        match *ty.kind() {
            Kind::Int { rank, signed } if rank < Rank::Int => {
                self.target.integer(Rank::Int, signed || ty.size() < self.target.int().size())
            }
            _ => ty.unqualified(),
        }
    }

    /// The usual arithmetic conversions.
    fn common_type(&self, a: Type, b: Type) -> Type {
        let (a, b) = (self.promoted(a), self.promoted(b));
        match (a.kind(), b.kind()) {
            (&Kind::Int { rank: m, signed: s }, &Kind::Int { rank: n, signed: t }) => {
                let signed = if a.size() == b.size() {
                    s && t
                } else if a.size() > b.size() {
                    s
                } else {
                    t
                };
                self.target.integer(m.max(n), signed)
            }
            (Kind::Float, Kind::Float) if a.size() < b.size() => b,
            (Kind::Int { .. }, _) | (Kind::Float, Kind::Packed(_) | Kind::Unknown) => b,
            _ => a,
        }
    }

    fn operate(&mut self, op: BinOp, a: Typed, b: Operand, span: Span) -> Typed {
        let ty = if op.compares() && !matches!(a.ty.kind(), Kind::Packed(_)) { self.target.int() } else { a.ty };
        let scalar = a.ty.scalar();
        let folded = fold::binary(op, scalar, a.op, b);
        Typed { op: folded.unwrap_or_else(|| self.code.assign(ty, Rvalue::Binary(op, scalar, a.op, b), span)), ty }
    }

    pub(super) fn compare_with_zero(&mut self, op: BinOp, value: Typed, span: Span) -> Typed {
        Typed { ty: self.target.int(), ..self.arithmetic(op, value, self.int(0), span) }
    }

    pub(super) fn arithmetic(&mut self, op: BinOp, a: Typed, b: Typed, span: Span) -> Typed {
        match (op, a.ty.pointee(), b.ty.pointee()) {
            (BinOp::Sub, Some(element), Some(_)) => {
                let ty = self.target.difference_type();
                let folded = fold::binary(BinOp::Sub, ty.scalar(), a.op, b.op);
                let bytes = folded.unwrap_or_else(|| self.code.assign(ty, Rvalue::Distance(a.op, b.op), span));
                return match self.size_of(element, span).op {
                    Operand::Int(1) => Typed { op: bytes, ty },
                    size => self.operate(BinOp::Div, Typed { op: bytes, ty }, size, span),
                };
            }
            (BinOp::Add, None, Some(_)) => return self.arithmetic(op, b, a, span),
            (BinOp::Add | BinOp::Sub, Some(_), None) => {
                let mut index = b;
                if op == BinOp::Sub {
                    index = self.convert(index, self.target.difference_type(), span);
                    index = self.operate(BinOp::Sub, Typed { op: Operand::Int(0), ..index }, index.op, span);
                }
                let index = self.as_index(index, span);
                let place = self.advanced(self.through(a), index, span);
                return Typed { ty: a.ty, ..self.address(place, span) };
            }
            _ => {}
        }
        let shifts = matches!(op, BinOp::Shl | BinOp::Shr);
        let ty = if shifts { self.promoted(a.ty) } else { self.common_type(a.ty, b.ty) };
        let to = |this: &mut Self, value: Typed| this.cast_scalar(value.op, value.ty.scalar(), ty.scalar(), ty, span);
        let (a, b) = (Typed { op: to(self, a), ty }, if shifts { b.op } else { to(self, b) });
        self.operate(op, a, b, span)
    }

    pub(super) fn prefix(&mut self, operator: &str, operand: &Expr, span: Span) -> Value {
        match operator {
            "*" => return Value::Place(self.pointee(operand)),
            "&" => {
                return match self.expr(operand) {
                    Value::Place(place) => self.address(place, span).into(),
                    Value::Scalar(Typed { op, ty }) => Typed { op, ty: self.target.pointer_to(ty) }.into(),
                };
            }
            "++" | "--" => return self.step(operator, operand, false).into(),
            "+" | "-" | "~" | "!" => {}
            _ if operator.contains("real") || operator.contains("imag") => {
                let place = self.place(operand);
                return Value::Place(self.element(place, Operand::Int(operator.contains("imag").into()), span));
            }
            _ => {
                let ty = self.unevaluated(|this| this.expr(operand)).ty();
                return self.measure(operator, ty, span).into();
            }
        }
        let value = self.scalar(operand);
        match (operator, value.ty.kind()) {
            ("!", _) => self.compare_with_zero(BinOp::Eq, value, span),
            ("-", Kind::Float) => self.arithmetic(BinOp::Mul, self.int(-1), value, span),
            ("-", _) => self.arithmetic(BinOp::Sub, self.int(0), value, span),
            ("~", _) => self.arithmetic(BinOp::Xor, value, self.int(-1), span),
            _ => self.convert(value, self.promoted(value.ty), span),
        }
        .into()
    }

    pub(super) fn binary(&mut self, text: &str, left: &Expr, right: &Expr, span: Span) -> Value {
        if let Some(op) = operator(text) {
            let read = self.read_early(&[left, right]);
            let (a, b) = if read[0] {
                let b = self.scalar(right);
                (self.scalar(left), b)
            } else {
                (self.scalar(left), self.scalar(right))
            };
            return self.arithmetic(op, a, b, span).into();
        }
        if text == "," {
            self.rvalue(left);
            return self.rvalue(right);
        }
        // The value that `&&` or `||` has when its left side decides.
        let decided = text == "||";
        let first = self.scalar(left);
        let first = self.truth(first, left.span);
        let second = |this: &mut Self| {
            let second = this.scalar(right);
            this.compare_with_zero(BinOp::Ne, second, right.span)
        };
        match first.int() {
            Some(first) if (first != 0) == decided => return self.int(decided.into()).into(),
            Some(_) => return second(self).into(),
            None => {}
        }
        let (result, ty) = (self.code.temp(self.target.int()), self.target.int());
        let (rest, done) = (self.code.block(), self.code.block());
        self.code.emit(Op::Assign(result, Rvalue::Use(Operand::Int(decided.into()))), span);
        self.code.jump_then(
            if decided { Jump::Branch(first, done, rest) } else { Jump::Branch(first, rest, done) },
            rest,
            span,
        );
        let value = second(self).op;
        self.code.emit(Op::Assign(result, Rvalue::Use(value)), span);
        self.code.enter(done, span);
        Typed { op: Operand::Var(result), ty }.into()
    }

    /// An integer that is zero exactly when the value is.
    fn truth(&mut self, value: Typed, span: Span) -> Operand {
        match value.ty.kind() {
            Kind::Float => self.compare_with_zero(BinOp::Ne, value, span).op,
            _ => value.op,
        }
    }

    /// Jumps on a condition, and goes on in `then`.
    pub(super) fn condition(&mut self, test: &Expr, then: BlockId, otherwise: BlockId) {
        match &test.kind {
            ExprKind::Prefix(operator, inner) if *operator == "!" => self.condition(inner, otherwise, then),
            ExprKind::Binary(operator, left, right) if *operator == "&&" || *operator == "||" => {
                let rest = self.code.block();
                if *operator == "&&" {
                    self.condition(left, rest, otherwise)
                } else {
                    self.condition(left, then, rest)
                }
                self.code.current = rest;
                self.condition(right, then, otherwise);
            }
            ExprKind::Call(callee, arguments)
                if let (ExprKind::Name(name), [Argument::Expr(inner), _]) = (&callee.kind, &arguments[..])
                    && *name == "__builtin_expect" =>
            {
                self.condition(inner, then, otherwise);
            }
            _ => {
                let value = self.scalar(test);
                let value = self.truth(value, test.span);
                self.code.branch(value, then, otherwise, test.span);
            }
        }
        self.code.current = then;
    }

    pub(super) fn conditional(&mut self, test: &Expr, then: Option<&Expr>, otherwise: &Expr, span: Span) -> Value {
        let (yes, no, done) = (self.code.block(), self.code.block(), self.code.block());
        let start = self.code.current;
        let first = match then {
            Some(then) => {
                self.condition(test, yes, no);
                self.rvalue(then)
            }
            None => {
                let value = self.scalar(test);
                let truth = self.truth(value, test.span);
                self.code.branch(truth, yes, no, span);
                value.into()
            }
        };
        let end_of_first = std::mem::replace(&mut self.code.current, no);
        let second = self.rvalue(otherwise);
        let ends = [end_of_first, self.code.current];
        let ty = self.merged_type(&first, &second);
        let decided = self.settled_target(start, [yes, no]);
        let result = self.temporary(ty, span);
        let mut outcome = None;
        for ((value, end), arm) in [first, second].into_iter().zip(ends).zip([yes, no]) {
            self.code.current = end;
            match value {
                _ if ty.is_void() => {}
                Value::Scalar(value) if decided == Some(arm) && !ty.is_aggregate() => {
                    outcome = Some(self.convert(value, ty, span))
                }
                value => _ = self.store(&result, value, span),
            }
            self.code.enter(done, span);
        }
        match outcome {
            Some(value) => value.into(),
            None if ty.is_void() => self.void().into(),
            None if ty.is_aggregate() => Value::Place(result),
            None => self.load(result, span).into(),
        }
    }

    /// Which of two blocks a constant condition leads to.
    fn settled_target(&self, mut at: BlockId, targets: [BlockId; 2]) -> Option<BlockId> {
        for _ in 0..self.code.blocks.len() {
            let Jump::Goto(next) = self.code.blocks[at.index()].jump else { break };
            if targets.contains(&next) {
                return Some(next);
            }
            at = next;
        }
        None
    }

    fn merged_type(&self, first: &Value, second: &Value) -> Type {
        let (a, b) = (first.ty().unqualified(), second.ty().unqualified());
        let is_null = |value: &Value| matches!(value, Value::Scalar(Typed { op: Operand::Int(0), ty }) if ty.pointee().is_none_or(Type::is_void));
        match (a.pointee(), b.pointee()) {
            _ if a.is_void() || b.is_void() => Type::void(),
            _ if a.is_aggregate() => a,
            (Some(_), Some(_)) if is_null(first) => b,
            (Some(_), Some(_)) if is_null(second) => a,
            (Some(p), Some(q)) => {
                self.target.pointer_to(if q.is_void() { q.with(p.qualifiers) } else { p.with(q.qualifiers) })
            }
            (Some(_), None) => a,
            (None, Some(_)) => b,
            (None, None) => self.common_type(a, b),
        }
    }

    pub(super) fn cast(&mut self, name: &TypeName, operand: &Expr, span: Span) -> Value {
        let ty = self.type_name(name);
        let ty = self.complete(ty);
        let value = match self.enclosing_object(ty, operand) {
            Some(value) => value,
            None => self.rvalue(operand),
        };
        match value {
            _ if ty.is_void() => self.void().into(),
            Value::Place(place) if ty.is_compatible(place.ty) => Value::Place(place),
            value if ty.is_aggregate() => {
                let place = self.temporary(ty, span);
                self.store(&Place { ty: value.ty(), ..place.clone() }, value, span);
                Value::Place(place)
            }
            value => {
                let value = self.as_scalar(value, span);
                self.convert(value, ty, span).into()
            }
        }
    }

    /// `(struct s *)((char *)p - n)` leaves the member that `p` points to, even if that is an array.
    fn enclosing_object(&mut self, ty: Type, operand: &Expr) -> Option<Value> {
        let ExprKind::Binary(text, left, right) = &operand.kind else { return None };
        if *text != "-" || ty.pointee().is_none_or(Type::is_character) {
            return None;
        }
        let (pointer, distance) = (self.scalar(left), self.scalar(right));
        let in_bytes = pointer.ty.pointee().is_none_or(|pointee| pointee.is_void() || pointee.is_character());
        Some(match distance.op.int().filter(|bytes| (0..MAX_SIZE.into()).contains(bytes)) {
            Some(bytes)
                if in_bytes
                    && pointer.op.var().is_some()
                    && distance.ty.is_integer()
                    && pointer.ty.size() == ty.size() =>
            {
                let member = Place::new(Base::Pointer(pointer.op, Type::void()), Type::void());
                self.address(shifted(member, -(bytes as i64), Type::void()), operand.span).into()
            }
            _ => self.arithmetic(BinOp::Sub, pointer, distance, operand.span).into(),
        })
    }

    pub(super) fn assignment(&mut self, text: &str, left: &Expr, right: &Expr) -> Value {
        // The right side goes first, so that the place is worked out just before it is used.
        self.read_address_early(left, right);
        let value = self.rvalue(right);
        let place = self.place(left);
        match operator(&text[..text.len() - 1]) {
            Some(op) => {
                let value = self.as_scalar(value, right.span);
                self.modify(place, op, value, left.span).1.into()
            }
            None => self.store(&place, value, left.span),
        }
    }

    pub(super) fn step(&mut self, text: &str, operand: &Expr, gives_old: bool) -> Typed {
        let place = self.place(operand);
        let (old, new) = self.modify(place, operator(text).unwrap_or(BinOp::Add), self.int(1), operand.span);
        if gives_old { old } else { new }
    }

    /// A compound assignment. Gives the old value and the new.
    fn modify(&mut self, place: Place, op: BinOp, by: Typed, span: Span) -> (Typed, Typed) {
        let ty = place.ty.unqualified();
        if place.ty.qualifiers.atomic {
            let value = match ty.pointee() {
                Some(element) => {
                    let size = self.size_of(element, span);
                    self.arithmetic(BinOp::Mul, by, size, span).op
                }
                None => self.convert(by, ty, span).op,
            };
            let old = self.update(place, Modify::Apply(op), value, Order::SeqCst, span);
            let new = self.arithmetic(op, old, by, span);
            return (old, self.convert(new, ty, span));
        }
        let old = self.load(place.clone(), span);
        let new = self.arithmetic(op, old, by, span);
        let new = self.store(&place, new.into(), span);
        (old, self.as_scalar(new, span))
    }
}
