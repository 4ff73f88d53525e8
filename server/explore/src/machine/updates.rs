//! Atomic updates and fences.

use racelens_ir::types::Scalar;
use racelens_ir::{BinOp, Modify, Operand, Order, Place, Side};

use super::access::Usage;
use super::{Machine, Outcome, Stop, Touch};
use crate::inputs::Value;

impl Machine<'_, '_> {
    pub(super) fn update(&mut self, place: &Place, modify: Modify, value: Operand, order: Order) -> Outcome<Value> {
        let (value, touch) =
            (self.value(value)?, self.begin_scalar(place, Usage::Update, Some(order))?.ok_or(Stop::Stuck)?);
        let ((old, source), own) = (self.old_value(touch, place, order)?, place.ty.scalar());
        // Atomic arithmetic wraps, even where it is signed.
        let scalar = match (own, modify) {
            (Scalar::Int { bits, .. }, Modify::Apply(BinOp::Add | BinOp::Sub | BinOp::Mul)) => {
                Scalar::Int { bits, signed: false }
            }
            _ => own,
        };
        let new = match modify {
            Modify::Exchange => value,
            Modify::Apply(op) => self.binary(op, scalar, [old, value])?,
            Modify::Nand => {
                let both = self.binary(BinOp::And, scalar, [old, value])?;
                self.binary(BinOp::Xor, scalar, [both, Value::Int(-1)])?
            }
        };
        let new = self.cast(new, own)?;
        self.finish_update(touch, place, (old, source), Some(new), order)
    }

    /// What an update reads, and in a weak run the position of the store that it reads from.
    fn old_value(&mut self, touch: Touch, place: &Place, order: Order) -> Outcome<(Value, Option<usize>)> {
        if self.is_weak_run() {
            let source = self.pick_source(touch, place, order)?;
            return Ok((self.stored_value(touch, place, source)?, Some(source)));
        }
        self.before_update(touch);
        Ok((self.get(touch.start, place)?, None))
    }

    /// A compare-and-swap that fails has no `new` value.
    fn finish_update(
        &mut self,
        touch: Touch,
        place: &Place,
        (old, source): (Value, Option<usize>),
        new: Option<Value>,
        order: Order,
    ) -> Outcome<Value> {
        match source {
            Some(source) => self.read_from(touch, place, source, order)?,
            None => self.finish_read(touch, place, (old, None), Some(order))?,
        };
        match (new, source) {
            (Some(new), Some(source)) => self.store_after(touch, source, new, order, true)?,
            (Some(new), None) => self.finish_write(touch, place, new, Some(order), true)?,
            (None, _) => {}
        }
        Ok(old)
    }

    pub(super) fn compare_swap(&mut self, place: &Place, operands: [Operand; 2], orders: [Order; 2]) -> Outcome<Value> {
        let (expected, desired) = (self.value(operands[0])?, self.value(operands[1])?);
        let touch = self.begin_scalar(place, Usage::Update, Some(orders[0]))?.ok_or(Stop::Stuck)?;
        // It is not known yet which of its orders counts, so it may read what the weaker one allows.
        let weaker = if orders[0] == Order::SeqCst { orders[1] } else { orders[0] };
        let (old, source) = self.old_value(touch, place, weaker)?;
        let settled = [self.settle(old, &[])?, self.settle(expected, &[])?];
        let Value::Int(equal) = self.binary(BinOp::Eq, place.ty.scalar(), settled)? else { return Err(Stop::Stuck) };
        let order = orders[usize::from(equal == 0)];
        self.weak |= order != Order::SeqCst;
        self.finish_update(touch, place, (old, source), (equal != 0).then_some(desired), order)
    }

    pub(super) fn fence(&mut self, order: Order) -> Outcome<Value> {
        if self.is_weak_run() {
            self.fence_weakly(order)?;
        }
        let thread = self.thread();
        if order.acquires() {
            thread.clock.join(&thread.unfenced);
        }
        if order.releases() {
            thread.fenced = thread.clock.clone();
            self.tick();
        }
        Ok(Value::Opaque)
    }

    /// It counts as the fence that orders at least as much, so that no race is confirmed which it may rule out.
    pub(super) fn membar(&mut self, before: Side, after: Side) -> Outcome<Value> {
        self.incomplete = true;
        match (before, after) {
            (Side::Loads, Side::Loads | Side::All) => self.fence(Order::Acquire),
            (Side::Stores | Side::All, Side::Stores) => self.fence(Order::Release),
            _ => self.fence(Order::AcqRel),
        }
    }
}
