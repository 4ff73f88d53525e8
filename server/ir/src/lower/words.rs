//! Atomic words and bits, as models and the Linux kernel's marked accesses use them.

use racelens_syntax::Span;
use racelens_syntax::ast::Expr;

use super::calls::Passed;
use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::models::Verb;

impl Lowerer<'_> {
    pub(super) fn read_once(&mut self, operand: &Expr, span: Span) -> Value {
        let place = self.place(operand);
        if place.ty.is_aggregate() {
            return Value::Place(place);
        }
        let (ty, order) =
            (place.ty.unqualified(), if place.ty.pointee().is_some() { Order::Acquire } else { Order::Relaxed });
        Typed { op: self.code.define(ty, span, |dst| Op::Load { dst, place: Box::new(place), order: Some(order) }), ty }
            .into()
    }

    /// The kernel's own helpers are trusted to publish a pointer only where that is safe.
    pub(super) fn write_once(&mut self, operand: &Expr, value: &Expr, span: Span) -> Value {
        let (value, place) = (self.rvalue(value), self.place(operand));
        if place.ty.is_aggregate() {
            return self.store(&place, value, span);
        }
        let (value, publishes) = (self.as_scalar(value, span), self.in_kernel_header && place.ty.pointee().is_some());
        let (value, order) =
            (self.convert(value, place.ty, span).op, if publishes { Order::Release } else { Order::Relaxed });
        self.code.emit(Op::Store { place: Box::new(place), value, order: Some(order) }, span);
        self.void().into()
    }

    /// There is no result for the verbs of other kinds.
    pub(super) fn word_effect(&mut self, verb: Verb, values: &[Passed], span: Span) -> Option<Typed> {
        let pointer = values.first()?.value;
        let word = |this: &mut Self| match this.through(pointer) {
            place if place.ty.is_integer() => place,
            place => Place {
                ty: this.target.integer_of_size(place.ty.size().filter(|size| *size > 1).unwrap_or(4), true),
                ..place
            },
        };
        let order = |position: usize| match values.get(position).and_then(|order| order.value.op.int()) {
            Some(0) => Order::Relaxed,
            Some(2) => Order::Acquire,
            Some(3) => Order::Release,
            _ => Order::SeqCst,
        };
        Some(match verb {
            Verb::AtomicLoad => {
                let (place, order) = (Box::new(word(self)), Some(order(1)));
                let ty = place.ty.unqualified();
                Typed { op: self.code.define(ty, span, |dst| Op::Load { dst, place, order }), ty }
            }
            Verb::AtomicStore | Verb::AtomicAdd | Verb::AtomicExchange => {
                let place = word(self);
                let value = self.convert(values.get(1)?.value, place.ty, span).op;
                if verb == Verb::AtomicStore {
                    self.code.emit(Op::Store { place: Box::new(place), value, order: Some(order(2)) }, span);
                    return Some(self.void());
                }
                let modify = if verb == Verb::AtomicAdd { Modify::Apply(BinOp::Add) } else { Modify::Exchange };
                self.update(place, modify, value, order(2), span)
            }
            Verb::AtomicCompareSwap => {
                let (place, order) = (Box::new(word(self)), Order::SeqCst);
                let ty = place.ty.unqualified();
                let expected = self.convert(values.get(1)?.value, ty, span).op;
                let desired = self.convert(values.get(2)?.value, ty, span).op;
                let swap = |dst| Op::CompareSwap { dst, place, expected, desired, order, on_failure: order };
                Typed { op: self.code.define(ty, span, swap), ty }
            }
            Verb::TestBit | Verb::SetBit | Verb::TakeBit | Verb::ClearBit => {
                let (number, ty) = (values.get(1)?.value.op, self.target.size_type());
                let bits = i128::from(ty.size().unwrap_or(8)) * 8;
                let index = number.int().map_or(Operand::Unknown, |number| Operand::Int(number / bits));
                let first = Place::new(Base::Pointer(pointer.op, ty), ty);
                let place = if index == Operand::Int(0) { first } else { self.advanced(first, index, span) };
                let (int, op) = (
                    self.target.int(),
                    if verb == Verb::TakeBit { SyncOp::TakeBit } else { SyncOp::ClearBit(order(2)) },
                );
                if verb == Verb::TestBit {
                    self.code.define(ty, span, |dst| Op::Load {
                        dst,
                        place: Box::new(place),
                        order: Some(Order::Relaxed),
                    });
                } else {
                    self.update(place, Modify::Apply(BinOp::Xor), Operand::Unknown, Order::Relaxed, span);
                }
                match verb {
                    Verb::TestBit | Verb::SetBit => Typed { op: Operand::Unknown, ty: int },
                    _ => Typed {
                        op: self.code.define(int, span, |dst| Op::Sync { dst, op, object: pointer.op, value: number }),
                        ty: int,
                    },
                }
            }
            _ => return None,
        })
    }
}
