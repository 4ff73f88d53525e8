//! The `__atomic`, `__sync` and `__c11_atomic` builtins, on which `<stdatomic.h>` rests.

use racelens_syntax::Span;
use racelens_syntax::ast::Expr;

use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::types::Rank;

fn modification(name: &str) -> Option<Modify> {
    Some(match name {
        "add" => Modify::Apply(BinOp::Add),
        "sub" => Modify::Apply(BinOp::Sub),
        "and" => Modify::Apply(BinOp::And),
        "or" => Modify::Apply(BinOp::Or),
        "xor" => Modify::Apply(BinOp::Xor),
        "nand" => Modify::Nand,
        _ => return None,
    })
}

impl Lowerer<'_> {
    /// An order that is not a constant is taken as sequentially consistent, as GCC does.
    fn order(&mut self, order: Option<&&Expr>) -> Order {
        match order.and_then(|order| self.scalar(order).op.int()).map(|order| order & 0xFFFF) {
            Some(0) => Order::Relaxed,
            Some(1 | 2) => Order::Acquire,
            Some(3) => Order::Release,
            Some(4) => Order::AcqRel,
            _ => Order::SeqCst,
        }
    }

    pub(super) fn update(&mut self, place: Place, modify: Modify, value: Operand, order: Order, span: Span) -> Typed {
        let ty = place.ty.unqualified();
        Typed {
            op: self.code.define(ty, span, |dst| Op::Update { dst, place: Box::new(place), modify, value, order }),
            ty,
        }
    }

    fn compare_swap(
        &mut self,
        place: Place,
        expected: Typed,
        desired: Typed,
        orders: [Order; 2],
        span: Span,
    ) -> (Typed, Typed) {
        let (ty, [order, on_failure]) = (place.ty.unqualified(), orders);
        let (expected, desired) = (self.convert(expected, ty, span), self.convert(desired, ty, span).op);
        let swap =
            |dst| Op::CompareSwap { dst, place: Box::new(place), expected: expected.op, desired, order, on_failure };
        let old = Typed { op: self.code.define(ty, span, swap), ty };
        (old, self.arithmetic(BinOp::Eq, old, expected, span))
    }

    /// What a pointer operand points to, as one word if it is a struct.
    fn word(&mut self, pointer: &Expr) -> Place {
        let place = self.pointee(pointer);
        match place.ty.is_aggregate() || place.ty.is_void() {
            true => Place { ty: self.target.integer_of_size(place.ty.size().unwrap_or(1), false), ..place },
            false => place,
        }
    }

    /// An operand that is given by value, or through a pointer.
    fn atomic_operand(&mut self, operand: &Expr, indirect: bool, place: &Place) -> Typed {
        let value = match indirect {
            true => {
                let from = self.word(operand);
                self.load(from, operand.span)
            }
            false => self.scalar(operand),
        };
        self.convert(value, place.ty, operand.span)
    }

    /// Gives a result by value, or stores it through a pointer.
    fn atomic_result(&mut self, value: Typed, to: Option<&&Expr>, span: Span) -> Typed {
        let Some(to) = to else { return value };
        let place = self.word(to);
        self.store(&place, value.into(), span);
        self.void()
    }

    pub(super) fn atomic(&mut self, name: &str, operation: &str, arguments: &[&Expr], span: Span) -> Option<Value> {
        let sized = operation.trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches('_');
        // GCC's generic forms pass values through pointers. Those with `_n` or a size, and Clang's, pass them directly.
        let indirect = name.starts_with("__atomic_") && sized == operation && !operation.ends_with("_n");
        let operation = sized.trim_end_matches("_n");
        let legacy = name.starts_with("__sync_");
        let value = match (operation, arguments) {
            ("synchronize" | "thread_fence", _) => {
                let order = self.order(arguments.first());
                self.code.emit(Op::Fence(order), span);
                self.void()
            }
            ("signal_fence", _) => self.void(),
            ("is_lock_free" | "always_lock_free", _) => Typed { op: Operand::Unknown, ty: self.target.int() },
            ("load", [object, rest @ ..]) => {
                let (place, order) = (Box::new(self.word(object)), Some(self.order(rest.last())));
                let ty = place.ty.unqualified();
                let op = self.code.define(ty, span, |dst| Op::Load { dst, place, order });
                self.atomic_result(Typed { op, ty }, rest.first().filter(|_| indirect), span)
            }
            ("store" | "init", [object, value, rest @ ..]) => {
                let place = self.word(object);
                let value = self.atomic_operand(value, indirect, &place).op;
                let order = (operation == "store").then(|| self.order(rest.first()));
                self.code.emit(Op::Store { place: Box::new(place), value, order }, span);
                self.void()
            }
            ("clear" | "lock_release", [object, rest @ ..]) => {
                let place = Box::new(self.word(object));
                let order = Some(if legacy { Order::Release } else { self.order(rest.first()) });
                self.code.emit(Op::Store { place, value: Operand::Int(0), order }, span);
                self.void()
            }
            ("test_and_set", [object, rest @ ..]) => {
                let (place, order) = (self.word(object), self.order(rest.first()));
                let old = self.update(place, Modify::Exchange, Operand::Int(1), order, span);
                self.convert(old, self.target.integer(Rank::Bool, false), span)
            }
            ("exchange" | "lock_test_and_set" | "swap", [object, value, rest @ ..]) => {
                let place = self.word(object);
                let value = self.atomic_operand(value, indirect, &place).op;
                let order = if operation == "lock_test_and_set" { Order::Acquire } else { self.order(rest.last()) };
                let old = self.update(place, Modify::Exchange, value, order, span);
                self.atomic_result(old, rest.first().filter(|_| indirect), span)
            }
            ("bool_compare_and_swap" | "val_compare_and_swap", [object, expected, desired, ..]) => {
                let (place, expected, desired) = (self.word(object), self.scalar(expected), self.scalar(desired));
                let (old, swapped) = self.compare_swap(place, expected, desired, [Order::SeqCst; 2], span);
                if operation.starts_with("bool") { swapped } else { old }
            }
            (_, [object, expected, desired, weak @ .., success, failure])
                if operation.starts_with("compare_exchange") =>
            {
                let (place, slot) = (self.word(object), self.word(expected));
                let desired = self.atomic_operand(desired, indirect, &place);
                let orders = [self.order(Some(success)), self.order(Some(failure))];
                let expected = self.load(slot.clone(), span);
                let is_weak = operation.ends_with("weak") || weak.iter().any(|weak| self.constant(weak) != Some(0));
                let (result, int) = (self.code.temp(self.target.int()), self.target.int());
                let [tries, refreshes, stores, fails, done] = [(); 5].map(|()| self.code.block());
                let old = self.code.temp(place.ty.unqualified());
                // A weak one may fail though the values are equal, and is then only a load.
                let lapses = match is_weak {
                    true => self.code.assign(int, Rvalue::Outcome { usual: 0, least: 0, most: 1 }, span),
                    false => Operand::Int(0),
                };
                self.code.branch(lapses, refreshes, tries, span);
                self.code.emit(Op::Load { dst: old, place: Box::new(place.clone()), order: Some(orders[1]) }, span);
                self.code.jump_then(Jump::Goto(fails), tries, span);
                let (found, swapped) = self.compare_swap(place, expected, desired, orders, span);
                self.code.emit(Op::Assign(old, Rvalue::Use(found.op)), span);
                self.code.jump_then(Jump::Branch(swapped.op, stores, fails), fails, span);
                self.store(&slot, Typed { op: Operand::Var(old), ..found }.into(), span);
                self.code.emit(Op::Assign(result, Rvalue::Use(Operand::Int(0))), span);
                self.code.jump_then(Jump::Goto(done), stores, span);
                self.code.emit(Op::Assign(result, Rvalue::Use(Operand::Int(1))), span);
                self.code.enter(done, span);
                Typed { op: Operand::Var(result), ty: int }
            }
            (_, [object, value, rest @ ..]) => {
                let before = operation.strip_prefix("fetch_and_").or_else(|| operation.strip_prefix("fetch_"));
                let after = operation.strip_suffix("_and_fetch").or_else(|| operation.strip_suffix("_fetch"));
                let modify = modification(before.or(after)?)?;
                let place = self.word(object);
                // The operand counts bytes, even for a pointer.
                let number =
                    if place.ty.pointee().is_some() { self.target.size_type() } else { place.ty.unqualified() };
                let value = self.scalar(value);
                let value = self.convert(value, number, span);
                let order = if legacy { Order::SeqCst } else { self.order(rest.first()) };
                let old = self.update(place, modify, value.op, order, span);
                if before.is_some() {
                    return Some(old.into());
                }
                let op = if let Modify::Apply(op) = modify { op } else { BinOp::And };
                let mut new = self.arithmetic(op, Typed { ty: number, ..old }, value, span);
                if modify == Modify::Nand {
                    new = self.arithmetic(BinOp::Xor, new, self.int(-1), span);
                }
                self.convert(new, old.ty, span)
            }
            _ => return None,
        };
        Some(value.into())
    }
}
