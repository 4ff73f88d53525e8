//! Expressions: names, literals, places, loads and stores.

use racelens_syntax::ast::{Expr, ExprKind, Initializer, Stmt, StmtKind, TypeName};
use racelens_syntax::literal::{self, Number};
use racelens_syntax::{GapKind, Id, Name, Span};

use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::file_scope::{self, Binding};
use crate::types::{Field, Kind, Length, Rank, Scalar, Type};
use crate::{Symbol, aliases, fold, program};

/// The positions that lead to a member, through any anonymous structs and unions.
pub(super) fn field_path(ty: Type, name: Name) -> Option<Vec<usize>> {
    ty.record()?.fields.iter().enumerate().find_map(|(index, field)| {
        let mut path = match field.name {
            Some(own) => (own == name).then(Vec::new)?,
            None => field_path(field.ty, name)?,
        };
        path.insert(0, index);
        Some(path)
    })
}

pub(super) fn shifted(mut place: Place, bytes: i64, ty: Type) -> Place {
    match place.steps.last_mut() {
        _ if bytes == 0 => {}
        Some(Step::Shift(earlier)) => *earlier = earlier.saturating_add(bytes),
        _ => place.steps.push(Step::Shift(bytes)),
    }
    Place { ty, bits: None, ..place }
}

pub(super) fn field_place(outer: Place, field: &Field) -> Place {
    let mut ty = field.ty.with(outer.ty.qualifiers);
    // Code indexes a last member of length 0 or 1 as far as it has allocated.
    let is_last = outer.ty.record().is_some_and(|record| !record.is_union && record.fields.last() == Some(field));
    if let (Kind::Array(element, Length::Fixed(0 | 1)), true) = (ty.kind(), is_last) {
        ty = Type::new(Kind::Array(*element, Length::Open), ty.size(), ty.align()).with(ty.qualifiers);
    }
    Place { bits: field.bits, ..shifted(outer, field.offset as i64, ty) }
}

/// Whether a place at the start of `whole` is only a member of it.
fn is_first_member(place: &Place, whole: Type) -> bool {
    whole.record().is_some() && !whole.unqualified().is_compatible(place.ty.unqualified())
}

impl Lowerer<'_> {
    /// Evaluates an expression, but does not read it if it is an lvalue.
    pub(super) fn expr(&mut self, expr: &Expr) -> Value {
        let span = expr.span;
        match &expr.kind {
            ExprKind::Name(name) => self.name(*name, span),
            ExprKind::Number(text) => self.number(text, span).into(),
            ExprKind::Char(text) => self.int(literal::character(text, self.target.char_is_signed)).into(),
            ExprKind::Strings(parts) => Value::Place(self.string(parts)),
            ExprKind::Line => Typed { op: Operand::Unknown, ty: self.target.int() }.into(),
            ExprKind::Statements(block) => self.statement_value(block),
            ExprKind::Generic(control, choices) => {
                let ty = self.type_of(control);
                let ty = self.as_parameter(ty);
                let chosen = choices.iter().find(|(name, _)| {
                    let named = name.as_ref().map(|name| self.type_name(name));
                    named.is_some_and(|named| named == named.unqualified() && named.is_compatible(ty))
                });
                match chosen.or_else(|| choices.iter().find(|(name, _)| name.is_none())) {
                    Some((_, chosen)) => self.expr(chosen),
                    None => self.invalid(span, "no choice of this `_Generic` fits".into()).into(),
                }
            }
            ExprKind::Call(callee, arguments) => self.call(callee, arguments, span),
            ExprKind::Index(base, index) => Value::Place(self.index(base, index, span)),
            ExprKind::Member { base, field, arrow } => {
                let outer = if *arrow { self.pointee(base) } else { self.place(base) };
                Value::Place(self.member(outer, *field, span))
            }
            ExprKind::Prefix(operator, operand) => self.prefix(operator, operand, span),
            ExprKind::Postfix(operator, operand) => self.step(operator, operand, true).into(),
            ExprKind::Measure(operator, name) => {
                let ty = self.type_name(name);
                self.measure(operator, ty, span).into()
            }
            ExprKind::Compound(name, initializer) => Value::Place(self.compound_literal(name, initializer, span)),
            ExprKind::Cast(name, operand) => self.cast(name, operand, span),
            ExprKind::LabelAddress(label) => {
                Typed { op: self.label_address(*label), ty: self.target.void_pointer() }.into()
            }
            ExprKind::Binary(operator, left, right) => self.binary(operator, left, right, span),
            ExprKind::Assign(operator, left, right) => self.assignment(operator, left, right),
            ExprKind::Conditional(test, then, otherwise) => self.conditional(test, then.as_deref(), otherwise, span),
        }
    }

    /// Evaluates an expression for its value. Only a struct or a union stays a place.
    pub(super) fn rvalue(&mut self, expr: &Expr) -> Value {
        if let Some(value) = self.read_again(expr) {
            return value.into();
        }
        match self.expr(expr) {
            Value::Place(Place { base: Base::Global(_), ty, .. }) if let Some(value) = self.fixed_value(expr) => {
                Typed { op: Operand::Int(value), ty: ty.unqualified() }.into()
            }
            Value::Place(place) if place.ty.is_array() => self.decay(place, expr.span).into(),
            Value::Place(place) if place.ty.is_function() => self.address(place, expr.span).into(),
            Value::Place(place) if place.ty.is_void() => self.void().into(),
            Value::Place(place) if !place.ty.is_aggregate() => self.load(place, expr.span).into(),
            Value::Scalar(Typed { op, ty }) if ty.is_function() => Typed { op, ty: self.target.pointer_to(ty) }.into(),
            value => value,
        }
    }

    fn fixed_value(&self, expr: &Expr) -> Option<i128> {
        let ExprKind::Name(name) = expr.kind else { return None };
        if let Some(Binding::Global { value, .. }) = self.lookup(name) { value } else { None }
    }

    pub(super) fn scalar(&mut self, expr: &Expr) -> Typed {
        let value = self.rvalue(expr);
        self.as_scalar(value, expr.span)
    }

    /// A struct where a scalar belongs is read, and has no known value.
    pub(super) fn as_scalar(&mut self, value: Value, span: Span) -> Typed {
        match value {
            Value::Scalar(typed) => typed,
            Value::Place(place) => self.load(Place { ty: self.target.unknown(), ..place }, span),
        }
    }

    pub(super) fn place(&mut self, expr: &Expr) -> Place {
        match self.expr(expr) {
            Value::Place(place) => place,
            value => self.spill(value, expr.span),
        }
    }

    pub(super) fn temporary(&mut self, ty: Type, span: Span) -> Place {
        let var = self.code.local(None, ty.unqualified(), span);
        self.local_place(var)
    }

    /// Copies a value into a new temporary.
    pub(super) fn spill(&mut self, value: Value, span: Span) -> Place {
        let place = self.temporary(value.ty(), span);
        self.store(&place, value, span);
        place
    }

    fn may_be_absent(&self, symbol: Symbol) -> bool {
        self.owner.is_some_and(|(program, _)| {
            !program::is_kernel(self.db, program) && aliases::may_be_absent(self.db, program, self.unit, symbol)
        })
    }

    fn name(&mut self, name: Name, span: Span) -> Value {
        let place = |base, ty| Value::Place(Place::new(base, ty));
        let binding = self.lookup(name);
        binding.into_iter().for_each(|binding| self.mention(binding, span, false));
        match (binding, name.as_str()) {
            (Some(Binding::Constant(value, ty)), _) => Typed { op: Operand::Int(value), ty }.into(),
            (Some(Binding::Local(var)), _) => Value::Place(self.local_place(var)),
            (Some(Binding::Allocated(address, ty)), _) => place(Base::Pointer(Operand::Var(address), ty), ty),
            (Some(Binding::Global { symbol, ty, .. }), _) => {
                let symbol = self.owner.map_or(symbol, |(program, _)| aliases::resolve(self.db, program, symbol));
                if self.may_be_absent(symbol) {
                    self.gap(GapKind::Unsupported, span, format!("the weak variable `{name}` is taken to exist"));
                }
                place(Base::Global(symbol), self.complete(ty))
            }
            (Some(Binding::Function { symbol, ty, .. }), _) if self.may_be_absent(symbol) => {
                let address = self.code.temp(self.target.void_pointer());
                self.code.emit(Op::Assign(address, Rvalue::Use(Operand::Int(0))), span);
                self.only_if(Operand::Unknown, span, |this| {
                    this.code.emit(Op::Assign(address, Rvalue::Use(Operand::Function(symbol))), span)
                });
                Typed { op: Operand::Var(address), ty }.into()
            }
            (Some(Binding::Function { symbol, ty, .. }), _) => Typed { op: Operand::Function(symbol), ty }.into(),
            (None, "true" | "false") => {
                Typed { op: Operand::Int((name == "true").into()), ty: self.target.integer(Rank::Bool, false) }.into()
            }
            (None, "nullptr") => Typed { op: Operand::Int(0), ty: self.target.void_pointer() }.into(),
            (None, "__func__" | "__FUNCTION__" | "__PRETTY_FUNCTION__") => {
                let function = self.owner.map_or("", |(_, owner)| owner.name().as_str());
                Value::Place(self.string(&[Name::new(&format!("\"{function}\""))]))
            }
            _ => {
                let ty = self.invalid(span, format!("`{name}` is not declared")).ty;
                place(Base::Global(file_scope::symbol_of(self.db, self.unit, name)), ty)
            }
        }
    }

    fn number(&mut self, text: &str, span: Span) -> Typed {
        let target = self.target;
        match literal::number(text) {
            Some(Number::Int { value, unsigned, longs, decimal }) => {
                let ranks = [Rank::Int, Rank::Long, Rank::LongLong, Rank::Wide].into_iter().skip(longs.into());
                let types = ranks.flat_map(|rank| [(rank, true), (rank, false)]);
                let allowed =
                    types.filter(
                        |&(rank, signed)| {
                            if signed { !unsigned } else { unsigned || !decimal || rank >= Rank::LongLong }
                        },
                    );
                let fits = |ty: &Type| matches!(ty.scalar(), Scalar::Int { bits, signed } if value <= fold::bounds(bits, signed).1 as u128);
                let ty = allowed.map(|(rank, signed)| target.integer(rank, signed)).find(fits);
                Typed { op: Operand::Int(value as i128), ty: ty.unwrap_or(target.integer(Rank::Wide, false)) }
            }
            Some(Number::Float { value, suffix, imaginary }) => {
                let ty = if suffix == b'l' {
                    target.long_double()
                } else {
                    target.float(if suffix == b'f' { 4 } else { 8 })
                };
                match imaginary {
                    true => Typed {
                        op: Operand::Unknown,
                        ty: Type::new(Kind::Packed(ty), ty.size().map(|size| size * 2), ty.align()),
                    },
                    false => Typed {
                        op: fold::cast(Operand::Float(value.to_bits()), ty.scalar()).unwrap_or(Operand::Unknown),
                        ty,
                    },
                }
            }
            None => self.invalid(span, format!("`{text}` is not a number")),
        }
    }

    fn string(&self, parts: &[Name]) -> Place {
        let element = match parts.iter().map(|part| literal::prefix(part)).find(|prefix| !prefix.is_empty()) {
            Some("L") => self.target.wide_char(),
            Some("u") => self.target.integer_of_size(2, false),
            Some("U") => self.target.integer_of_size(4, false),
            _ => self.target.char(),
        };
        let unit_size = element.size().unwrap_or(1) as u8;
        let units: Vec<u32> = parts.iter().flat_map(|part| literal::units(part, unit_size > 1)).chain([0]).collect();
        let ty = Type::array(element, Length::Fixed(units.len() as u64));
        Place::new(Base::Literal(Id::new(Literal { units, unit_size })), ty)
    }

    fn statement_value(&mut self, block: &Stmt) -> Value {
        let StmtKind::Block(statements) = &block.kind else { return self.void().into() };
        self.in_block(block.span, |this| match statements.split_last() {
            Some((Stmt { kind: StmtKind::Expr(last), .. }, before)) => {
                before.iter().for_each(|statement| this.statement(statement));
                match this.rvalue(last) {
                    value @ Value::Place(_) => Value::Place(this.spill(value, last.span)),
                    value => value,
                }
            }
            _ => {
                statements.iter().for_each(|statement| this.statement(statement));
                this.void().into()
            }
        })
    }

    fn compound_literal(&mut self, name: &TypeName, initializer: &Initializer, span: Span) -> Place {
        let ty = self.type_name(name);
        let ty = self.sized_by(self.complete(ty), initializer);
        if self.in_static {
            let symbol =
                self.add_static(Name::new("(literal)"), Variable { ty, thread_local: false, defined: true }, span);
            let place = Place::new(Base::Global(symbol), ty);
            self.initialize(&place, initializer, span);
            return place;
        }
        let place = self.temporary(ty, span);
        if let (Some(_), Base::Local(var)) = (self.owner, place.base) {
            self.initialize(&place, initializer, span);
            self.limit_lifetime(var);
        }
        place
    }

    pub(super) fn member(&mut self, outer: Place, name: Name, span: Span) -> Place {
        if let Some(path) = field_path(outer.ty, name) {
            return path.into_iter().fold(outer, |outer, index| match outer.ty.record() {
                Some(record) => {
                    let named = Named::Field(outer.ty.unqualified(), index);
                    self.mentions.extend(record.fields[index].name.map(|_| Mention {
                        at: span.last,
                        named,
                        declares: false,
                    }));
                    self.note_overlay(record, index);
                    field_place(outer, &record.fields[index])
                }
                None => outer,
            });
        }
        if *outer.ty.kind() != Kind::Unknown {
            self.gap(GapKind::Unparsed, span, format!("`{}` has no known member `{name}`", outer.ty));
        }
        // With no layout to go by, each name gets an offset of its own.
        let slot = name.bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())) % 4093;
        shifted(outer, i64::from(slot) * 8, self.target.unknown())
    }

    /// What an expression points to. `*&x` is `x`, even through casts, so that `x` can stay in a register.
    pub(super) fn pointee(&mut self, pointer: &Expr) -> Place {
        match &pointer.kind {
            ExprKind::Prefix(operator, operand) if *operator == "&" => match self.expr(operand) {
                Value::Place(place) => place,
                Value::Scalar(function) => Place::new(Base::Pointer(function.op, function.ty), function.ty),
            },
            _ => match self.expr_or_array(pointer) {
                Ok(array) => self.element(array, Operand::Int(0), pointer.span),
                Err(value) => self.through(value),
            },
        }
    }

    /// An array as its place, or any other value.
    fn expr_or_array(&mut self, expr: &Expr) -> Result<Place, Typed> {
        if let Some(value) = self.read_again(expr) {
            return Err(value);
        }
        match self.expr(expr) {
            Value::Place(place) if matches!(place.ty.kind(), Kind::Array(..) | Kind::Packed(_)) => Ok(place),
            Value::Place(place) if place.ty.is_function() => Err(self.address(place, expr.span)),
            Value::Place(place) if !place.ty.is_aggregate() => Err(self.load(place, expr.span)),
            Value::Scalar(Typed { op, ty }) if ty.is_function() => Err(Typed { op, ty: self.target.pointer_to(ty) }),
            value @ Value::Scalar(Typed { ty, .. }) if matches!(ty.kind(), Kind::Packed(_)) => {
                Ok(self.spill(value, expr.span))
            }
            value => Err(self.as_scalar(value, expr.span)),
        }
    }

    /// The place that a pointer points to.
    pub(super) fn through(&self, pointer: Typed) -> Place {
        let ty = pointer.ty.pointee().map_or(self.target.unknown(), |ty| self.complete(ty));
        let tag =
            ty.record().and_then(|record| record.tag).filter(|_| self.knows_instances && pointer.op.var().is_some());
        let sole = tag
            .zip(self.owner)
            .and_then(|(tag, (program, _))| crate::kernel::sole_instance(self.db, program, self.unit, tag));
        Place::new(sole.map_or(Base::Pointer(pointer.op, ty), Base::Global), ty)
    }

    fn index(&mut self, base: &Expr, index: &Expr, span: Span) -> Place {
        let (base, index) = match (self.expr_or_array(base), self.expr_or_array(index)) {
            (Err(index), base) if index.ty.is_integer() => (base, index),
            (base, Err(index)) => (base, index),
            (base, Ok(_)) => (base, self.unknown()),
        };
        let index = self.as_index(index, span);
        match base {
            Ok(array) => self.element(array, index, span),
            Err(pointer) => self.advanced(self.through(pointer), index, span),
        }
    }

    /// An index keeps its own type unless it may be too large to be signed.
    pub(super) fn as_index(&mut self, index: Typed, span: Span) -> Operand {
        match index.op {
            Operand::Int(_) => self.convert(index, self.target.difference_type(), span).op,
            other => other,
        }
    }

    /// An index and a stride. An element of variable size is counted in bytes.
    fn scaled(&mut self, index: Operand, element: Type, span: Span) -> (Operand, u64) {
        if !element.is_variable_length() {
            return (index, element.size().unwrap_or(1));
        }
        let (size, ty) = (self.size_of(element, span), self.target.difference_type());
        (self.arithmetic(BinOp::Mul, Typed { op: index, ty }, Typed { ty, ..size }, span).op, 1)
    }

    pub(super) fn element(&mut self, mut array: Place, index: Operand, span: Span) -> Place {
        let (element, count) = match *array.ty.kind() {
            Kind::Array(element, Length::Fixed(count)) if count > 0 && !element.is_variable_length() => {
                (element, Some(count))
            }
            Kind::Array(element, _) => (element, None),
            Kind::Packed(element) => {
                (element, array.ty.size().zip(element.size()).and_then(|(all, one)| all.checked_div(one)))
            }
            _ => return array,
        };
        let (index, stride) = self.scaled(index, element, span);
        array.steps.push(Step::Element { index, stride, count });
        Place { ty: element.with(array.ty.qualifiers), bits: None, ..array }
    }

    pub(super) fn advanced(&mut self, mut place: Place, index: Operand, span: Span) -> Place {
        if index != Operand::Int(0) {
            let (index, stride) = self.scaled(index, place.ty, span);
            place.steps.push(Step::Advance { index, stride });
        }
        place
    }

    pub(super) fn decay(&mut self, array: Place, span: Span) -> Typed {
        let first = self.element(array, Operand::Int(0), span);
        self.address(first, span)
    }

    pub(super) fn address(&mut self, place: Place, span: Span) -> Typed {
        let ty = self.target.pointer_to(place.ty);
        let fixed = |sum: i128, step: &Step| match *step {
            Step::Shift(bytes) => Some(sum.wrapping_add(bytes.into())),
            Step::Element { index, stride, .. } | Step::Advance { index, stride } => {
                Some(sum.wrapping_add(index.int()?.wrapping_mul(stride.into())))
            }
        };
        let op = match place.base {
            Base::Pointer(pointer @ Operand::Var(_), whole)
                if place.steps.is_empty() && is_first_member(&place, whole) =>
            {
                self.code.assign(ty, Rvalue::Retype(pointer, whole.unqualified()), span)
            }
            Base::Pointer(pointer, _) if place.steps.is_empty() => pointer,
            // This is how `offsetof` is spelled without a builtin.
            Base::Pointer(Operand::Int(start), _) if let Some(sum) = place.steps.iter().try_fold(start, fixed) => {
                fold::cast(Operand::Int(sum), ty.scalar()).unwrap_or(Operand::Unknown)
            }
            _ => self.code.assign(ty, Rvalue::Address(Box::new(place)), span),
        };
        Typed { op, ty }
    }

    pub(super) fn load(&mut self, place: Place, span: Span) -> Typed {
        let order = place.ty.qualifiers.atomic.then_some(Order::SeqCst);
        let narrow = place.bits.is_some_and(|bits| u64::from(bits.width) < self.target.int().size().unwrap_or(4) * 8);
        let ty = if narrow { self.target.int() } else { place.ty.unqualified() };
        let register = self.with_complete_pointee(ty);
        Typed { op: self.code.define(register, span, |dst| Op::Load { dst, place: Box::new(place), order }), ty }
    }

    /// Gives the value that the place then has.
    pub(super) fn store(&mut self, place: &Place, value: Value, span: Span) -> Value {
        let to = Box::new(place.clone());
        match value {
            Value::Place(from) if place.ty.is_aggregate() => {
                self.code.emit(Op::Copy { to, from: Box::new(from), extent: Extent::Typed }, span);
                Value::Place(place.clone())
            }
            // A cast to a union, an argument for a transparent union, or a struct from undeclared code.
            Value::Scalar(value) if place.ty.is_aggregate() => {
                self.code.emit(Op::Fill(to, Extent::Typed, Operand::Unknown), span);
                if !value.ty.is_void() && !value.ty.is_aggregate() {
                    self.store(&Place { ty: value.ty, ..place.clone() }, value.into(), span);
                }
                Value::Place(place.clone())
            }
            value => {
                let value = self.as_scalar(value, span);
                let mut value = self.convert(value, place.ty, span);
                // What was left out may have changed the variable, so its constant must not rule out a branch.
                if self.damaged && value.op.int().is_some() && matches!(place.base, Base::Local(_)) {
                    value.op = Operand::Unknown;
                }
                self.code.emit(
                    Op::Store {
                        place: to,
                        value: value.op,
                        order: place.ty.qualifiers.atomic.then_some(Order::SeqCst),
                    },
                    span,
                );
                match (place.bits, value.ty.scalar()) {
                    (Some(bits), from @ Scalar::Int { signed, .. }) => Typed {
                        op: self.cast_scalar(
                            value.op,
                            from,
                            Scalar::Int { bits: bits.width as u8, signed },
                            value.ty,
                            span,
                        ),
                        ..value
                    }
                    .into(),
                    _ => value.into(),
                }
            }
        }
    }

    pub(super) fn size_of(&mut self, ty: Type, span: Span) -> Typed {
        let size_type = self.target.size_type();
        let op = match *ty.kind() {
            Kind::Array(element, length) if ty.is_variable_length() => {
                let count = match length {
                    Length::Variable(var) if var.index() < self.code.locals.len() => Operand::Var(var),
                    Length::Fixed(count) => Operand::Int(count.into()),
                    _ => Operand::Unknown,
                };
                let one = self.size_of(element, span);
                self.arithmetic(BinOp::Mul, Typed { op: count, ty: size_type }, one, span).op
            }
            Kind::Void | Kind::Function(_) => Operand::Int(1),
            _ => self.complete(ty).size().map_or(Operand::Unknown, |size| Operand::Int(size.into())),
        };
        Typed { op, ty: size_type }
    }

    pub(super) fn measure(&mut self, operator: &str, ty: Type, span: Span) -> Typed {
        match operator {
            "sizeof" => self.size_of(ty, span),
            _ => Typed { op: Operand::Int(self.complete(ty).align().into()), ty: self.target.size_type() },
        }
    }
}
