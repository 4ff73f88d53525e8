//! The `__atomic`, `__sync` and `__c11_atomic` builtins, on which `<stdatomic.h>` rests.

use racelens_syntax::Span;
use racelens_syntax::ast::Expr;

use super::{Lowerer, Typed, Value};
use crate::code::*;
use crate::types::Rank;

/// As GCC numbers them.
const ACQUIRE: i128 = 2;
const RELEASE: i128 = 3;
const SEQ_CST: i128 = 5;

fn order_numbered(number: i128) -> Order {
    match number & 0xFFFF {
        0 => Order::Relaxed,
        1 | ACQUIRE => Order::Acquire,
        RELEASE => Order::Release,
        4 => Order::AcqRel,
        _ => Order::SeqCst,
    }
}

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
    /// The value of an operand that gives a memory order.
    fn order(&mut self, order: Option<&&Expr>) -> Typed {
        match order {
            Some(order) => self.scalar(order),
            None => self.int(SEQ_CST),
        }
    }

    /// Lowers an operation for its order, or for each order if that is not a constant: inlining may make it one.
    fn with_order(&mut self, order: Typed, span: Span, lower: &dyn Fn(&mut Self, Order) -> Typed) -> Typed {
        if let Some(number) = order.op.int() {
            return lower(self, order_numbered(number));
        }
        let (head, done) = (self.code.current, self.code.block());
        let (mut cases, mut result) = (Vec::new(), None);
        for (least, most) in [(0, 0), (1, 2), (3, 3), (4, 4), (SEQ_CST, SEQ_CST)] {
            self.code.current = self.code.block();
            cases.push((least, most, self.code.current));
            let value = lower(self, order_numbered(least));
            let (merged, _) = *result.get_or_insert_with(|| (self.code.temp(value.ty), value.ty));
            self.code.emit(Op::Assign(merged, Rvalue::Use(value.op)), span);
            self.code.enter(done, span);
        }
        let default = cases.pop().map_or(done, |case| case.2);
        self.code.current = head;
        self.code.jump_then(Jump::Switch { value: order.op, cases, default }, done, span);
        result.map_or(self.void(), |(merged, ty)| Typed { op: Operand::Var(merged), ty })
    }

    fn ordered_store(&mut self, place: &Place, value: Operand, order: Typed, span: Span) -> Typed {
        self.with_order(order, span, &|this, order| {
            this.code.emit(Op::Store { place: Box::new(place.clone()), value, order: Some(order) }, span);
            this.void()
        })
    }

    fn ordered_update(&mut self, place: &Place, modify: Modify, value: Operand, order: Typed, span: Span) -> Typed {
        self.with_order(order, span, &|this, order| this.update(place.clone(), modify, value, order, span))
    }

    pub(super) fn update(&mut self, place: Place, modify: Modify, value: Operand, order: Order, span: Span) -> Typed {
        let ty = place.ty.unqualified();
        Typed {
            op: self.code.define(ty, span, |dst| Op::Update { dst, place: Box::new(place), modify, value, order }),
            ty,
        }
    }

    fn compare_swap(&mut self, place: Place, expected: Typed, desired: Typed, orders: [Order; 2], span: Span) -> Typed {
        let (ty, [order, on_failure]) = (place.ty.unqualified(), orders);
        let (expected, desired) = (self.convert(expected, ty, span), self.convert(desired, ty, span).op);
        let swap =
            |dst| Op::CompareSwap { dst, place: Box::new(place), expected: expected.op, desired, order, on_failure };
        Typed { op: self.code.define(ty, span, swap), ty }
    }

    fn has_swapped(&mut self, found: Typed, expected: Typed, span: Span) -> Typed {
        let expected = self.convert(expected, found.ty, span);
        self.arithmetic(BinOp::Eq, found, expected, span)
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
                self.with_order(order, span, &|this, order| {
                    this.code.emit(Op::Fence(order), span);
                    this.void()
                })
            }
            ("signal_fence", _) => self.void(),
            ("is_lock_free" | "always_lock_free", _) => Typed { op: Operand::Unknown, ty: self.target.int() },
            ("load", [object, rest @ ..]) => {
                let (place, order) = (self.word(object), self.order(rest.last()));
                let ty = place.ty.unqualified();
                let value = self.with_order(order, span, &|this, order| {
                    let load = |dst| Op::Load { dst, place: Box::new(place.clone()), order: Some(order) };
                    Typed { op: this.code.define(ty, span, load), ty }
                });
                self.atomic_result(value, rest.first().filter(|_| indirect), span)
            }
            ("init", [object, value, ..]) => {
                let place = self.word(object);
                let value = self.atomic_operand(value, indirect, &place).op;
                self.code.emit(Op::Store { place: Box::new(place), value, order: None }, span);
                self.void()
            }
            ("store", [object, value, rest @ ..]) => {
                let place = self.word(object);
                let value = self.atomic_operand(value, indirect, &place).op;
                let order = self.order(rest.first());
                self.ordered_store(&place, value, order, span)
            }
            ("clear" | "lock_release", [object, rest @ ..]) => {
                let place = self.word(object);
                let order = if legacy { self.int(RELEASE) } else { self.order(rest.first()) };
                self.ordered_store(&place, Operand::Int(0), order, span)
            }
            ("test_and_set", [object, rest @ ..]) => {
                let (place, order) = (self.word(object), self.order(rest.first()));
                let old = self.ordered_update(&place, Modify::Exchange, Operand::Int(1), order, span);
                self.convert(old, self.target.integer(Rank::Bool, false), span)
            }
            ("exchange" | "lock_test_and_set" | "swap", [object, value, rest @ ..]) => {
                let place = self.word(object);
                let value = self.atomic_operand(value, indirect, &place).op;
                let order = if operation == "lock_test_and_set" { self.int(ACQUIRE) } else { self.order(rest.last()) };
                let old = self.ordered_update(&place, Modify::Exchange, value, order, span);
                self.atomic_result(old, rest.first().filter(|_| indirect), span)
            }
            ("bool_compare_and_swap" | "val_compare_and_swap", [object, expected, desired, ..]) => {
                let (place, expected, desired) = (self.word(object), self.scalar(expected), self.scalar(desired));
                let old = self.compare_swap(place, expected, desired, [Order::SeqCst; 2], span);
                let swapped = self.has_swapped(old, expected, span);
                if operation.starts_with("bool") { swapped } else { old }
            }
            (_, [object, expected, desired, weak @ .., success, failure])
                if operation.starts_with("compare_exchange") =>
            {
                let (place, slot) = (self.word(object), self.word(expected));
                let desired = self.atomic_operand(desired, indirect, &place);
                let (success, failure) = (self.order(Some(success)), self.order(Some(failure)));
                let expected = self.load(slot.clone(), span);
                let is_weak = operation.ends_with("weak") || weak.iter().any(|weak| self.constant(weak) != Some(0));
                let (result, int) = (self.code.temp(self.target.int()), self.target.int());
                let [tries, refreshes, stores, fails, done] = [(); 5].map(|()| self.code.block());
                let old = self.code.temp(place.ty.unqualified());
                // A weak one may fail though the values are equal, and is then only a load.
                let lapses = match is_weak {
                    true => self.code.assign(int, Rvalue::Outcome { usual: Operand::Int(0), least: 0, most: 1 }, span),
                    false => Operand::Int(0),
                };
                self.code.branch(lapses, refreshes, tries, span);
                self.with_order(failure, span, &|this, order| {
                    this.code.emit(Op::Load { dst: old, place: Box::new(place.clone()), order: Some(order) }, span);
                    this.void()
                });
                self.code.jump_then(Jump::Goto(fails), tries, span);
                let found = self.with_order(success, span, &|this, order| {
                    this.with_order(failure, span, &|this, on_failure| {
                        this.compare_swap(place.clone(), expected, desired, [order, on_failure], span)
                    })
                });
                let swapped = self.has_swapped(found, expected, span);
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
                let order = if legacy { self.int(SEQ_CST) } else { self.order(rest.first()) };
                let old = self.ordered_update(&place, modify, value.op, order, span);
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
