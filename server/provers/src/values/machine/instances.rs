//! The instances of a struct that is a [monitor](crate::values::monitors).
//!
//! A pointer to the struct is made to lead to one of a few made-up instances when it is first used. Two that are
//! [open](super::sections) are different ones, since a plain mutex can't be taken twice. One that is not open may be any. A new
//! instance is open from its allocation until a pointer to it may reach other code.

use racelens_analysis::memory::{self, Object, Origin, PointsToSet};
use racelens_domains::numeric::{Interval, Linear};
use racelens_ir::{Base, Callee, Jump, Op, Operand, Passing, Place, Rvalue, SyncOp, Type, Var};

use super::Machine;
use super::sections::{forget_fields, is_open};
use crate::values::contract::HeldLock;
use crate::values::monitors::MonitorRely;
use crate::values::state::{Expr, State};
use crate::values::{Dim, Environment, Lock, Pointer};

/// The offset of the made-up lock that the thread holds on an instance which it has not shared yet.
pub(super) const UNSHARED: i64 = -1;
/// No object has an address below this.
const FIRST_ADDRESS: i128 = 4096;

pub(super) fn is_instance(object: Object) -> bool {
    matches!(object.origin, Origin::Instance(_))
}

/// The instance that a value leads to, and the offset there.
pub(super) fn instance_of(state: &State, value: &Expr) -> Option<(Object, Interval)> {
    let value = state.value(value);
    let Some(Pointer::Into { object, .. }) = value.pointer else { return None };
    is_instance(object).then_some((object, value.number))
}

/// Whether a value is null, or is known to lead to something that is no instance.
pub(super) fn is_elsewhere(rely: &MonitorRely<'_>, state: &State, value: &Expr) -> bool {
    let value = state.value(value);
    match value.pointer {
        Some(Pointer::Into { object, .. }) => !is_instance(object) && !rely.survey.holders.objects.contains(&object),
        _ => value.raw().is_within(0, FIRST_ADDRESS - 1),
    }
}

fn unshared(instance: Object) -> Lock {
    Lock { object: instance, offset: UNSHARED }
}

impl Machine<'_> {
    /// An instance that is not open, and that no pointer leads to any more.
    fn fresh_instance(&self, rely: &MonitorRely<'_>, state: &mut State) -> Option<Object> {
        let leads_to = |pointer, instance| matches!(pointer, Pointer::Into { object, .. } if object == instance);
        let is_used =
            |instance: &Object| state.environment.pointers.iter().any(|(_, pointer)| leads_to(*pointer, *instance));
        let is_busy = |instance: &Object| {
            is_open(state, *instance) || state.dirty.iter().any(|(lock, _)| lock.object == *instance)
        };
        let instance = rely.owners.iter().copied().filter(|instance| !is_busy(instance)).min_by_key(is_used)?;
        state.forget_handles(|pointer| leads_to(pointer, instance));
        state.forget(Dim::Size(instance));
        forget_fields(rely, state, instance);
        Some(instance)
    }

    /// Makes a pointer to a type lead to an instance, if the type has one and nothing else is known of the pointer.
    fn materialise(&mut self, rely: &MonitorRely<'_>, state: &mut State, pointer: Operand, ty: Type) {
        let Some(var) = pointer.var() else { return };
        let Some(distance) = rely.ty().and_then(|own| memory::only_occurrence(ty, own)) else { return };
        let value = self.operand(state, pointer);
        let Expr::Number(number) = &value else { return };
        let targets = self.frame().facts.of_place(&Place::new(Base::Pointer(pointer, ty), ty));
        if is_elsewhere(rely, state, &value) || !rely.survey.holders.have_instance_at(&targets, distance) {
            return;
        }
        let may_be_null = state.value(&value).raw().contains(0);
        let Some(object) = self.fresh_instance(rely, state) else { return };
        let new = Expr::Pointer(Pointer::Into { object, may_be_null }, Linear::constant((-distance).into()));
        // A temporary may stand for the variable that it was copied from.
        let source = number.variables().find(|dim| matches!(dim, Dim::Register(..)) && *number == Linear::of(*dim));
        for dim in source.into_iter().chain([self.register(var)]) {
            state.assign(dim, &new);
        }
    }

    /// The same for a pointer that is not followed here. Its type may name the struct by its tag alone.
    pub(super) fn materialise_typed(
        &mut self,
        rely: &MonitorRely<'_>,
        state: &mut State,
        pointer: Operand,
        pointee: Option<Type>,
    ) {
        if let Some(own) = rely.ty().filter(|own| pointee.is_some_and(|ty| ty.is_compatible(*own))) {
            self.materialise(rely, state, pointer, own);
        }
    }

    /// Gives whether the instruction is done with. Otherwise it is to be run as usual.
    pub(super) fn step_in_monitor(
        &mut self,
        rely: &MonitorRely<'_>,
        state: &mut State,
        op: &Op,
        outcomes: &mut Vec<State>,
    ) -> bool {
        let mut bases = Vec::new();
        op.each_place(|place| bases.push(place.base));
        for base in bases {
            if let Base::Pointer(pointer, ty) = base {
                self.materialise(rely, state, pointer, ty);
            }
        }
        // That is how the address of a first member is made.
        if let Op::Assign(_, Rvalue::Retype(pointer @ Operand::Var(var), _)) = *op {
            self.materialise_typed(rely, state, pointer, self.frame().body.locals[var.index()].ty.pointee());
        }
        self.check_write(rely, state, op);
        match *op {
            Op::Allocate { dst, size, zeroed } if rely.survey.allocations.contains(&self.spot()) => {
                let size = self.operand(state, size);
                self.allocate_instance(rely, state, dst, &size, zeroed, outcomes);
                return true;
            }
            Op::Free(pointer) => {
                let pointer = self.operand(state, pointer);
                self.abandon(rely, state, &pointer);
            }
            Op::Sync { op: SyncOp::Reset, object, .. } if rely.survey.set_ups.contains(&self.spot()) => {
                // An instance is being made in memory that is not known to be new.
                let lock = self.identify(state, object);
                if lock.is_some_and(|own| !state.holds(unshared(own.object))) {
                    self.lose_monitor();
                }
            }
            // The bytes may be a pointer into the instance itself.
            Op::Copy { ref from, .. } if let Base::Pointer(pointer, _) = from.base => self.share(rely, state, pointer),
            _ => {}
        }
        false
    }

    fn allocate_instance(
        &mut self,
        rely: &MonitorRely<'_>,
        state: &State,
        dst: Var,
        size: &Expr,
        zeroed: bool,
        outcomes: &mut Vec<State>,
    ) {
        let mut failed = state.clone();
        self.set(&mut failed, dst, &Expr::constant(0));
        outcomes.push(failed);
        let mut state = state.clone();
        let size = state.value(size).raw();
        let Some(object) = self.fresh_instance(rely, &mut state) else { return self.lose_monitor() };
        state.take(HeldLock { lock: unshared(object), is_shared: false });
        state.assign(Dim::Size(object), &size.into());
        for cell in rely.fields.iter().map(|field| rely.under(object, *field)) {
            state.note_write(cell);
            if zeroed {
                state.assign(Dim::Cell(cell), &Expr::constant(0));
            }
        }
        let start = Linear::constant((-rely.survey.holders.start).into());
        self.set(&mut state, dst, &Expr::Pointer(Pointer::Into { object, may_be_null: false }, start));
        outcomes.push(state);
    }

    /// An instance that is freed before it is shared has no part in the invariant.
    fn abandon(&self, rely: &MonitorRely<'_>, state: &mut State, pointer: &Expr) {
        if let Some((instance, _)) = instance_of(state, pointer).filter(|(own, _)| state.holds(unshared(*own))) {
            state.held.retain(|held| held.lock.object != instance);
            state.dirty.retain(|(lock, _)| lock.object != instance);
            state.covers.retain(|lock, _| lock.object != instance);
            forget_fields(rely, state, instance);
        }
    }

    /// The new instances that a value may lead to.
    fn unshared_at(&self, rely: &MonitorRely<'_>, state: &State, value: &Expr, targets: &PointsToSet) -> Vec<Object> {
        let known = instance_of(state, value).map(|(instance, _)| instance);
        let may_be_any =
            known.is_none() && !is_elsewhere(rely, state, value) && rely.survey.holders.may_be_reached(targets);
        let is_new = |instance: &Object| state.dirty.iter().any(|(lock, _)| *lock == unshared(*instance));
        rely.owners.iter().copied().filter(|own| is_new(own) && (may_be_any || known == Some(*own))).collect()
    }

    /// Other code may get to whatever a pointer leads to.
    pub(super) fn share(&mut self, rely: &MonitorRely<'_>, state: &mut State, pointer: Operand) {
        let value = self.operand(state, pointer);
        for instance in self.unshared_at(rely, state, &value, &self.frame().facts.pointees(pointer)) {
            self.release(state, unshared(instance));
        }
    }

    /// Whether a store puts a pointer to an instance into that same instance, as the head of an empty list does.
    pub(super) fn stays_inside(&self, state: &mut State, place: &Place, value: Operand) -> bool {
        let Base::Pointer(pointer, _) = place.base else { return false };
        let [holder, value] = [pointer, value].map(|own| self.operand(state, own)).map(|own| instance_of(state, &own));
        holder.zip(value).is_some_and(|(holder, value)| holder.0 == value.0)
    }

    /// A call whose callee is not known. Gives whether it is done with, as the replacement of an allocator is.
    pub(super) fn call_unknown_in_monitor(
        &mut self,
        rely: &MonitorRely<'_>,
        state: &mut State,
        dst: Option<Var>,
        callee: Callee,
        arguments: &[Passing],
        outcomes: &mut Vec<State>,
    ) -> bool {
        let values = Vec::from_iter(arguments.iter().map(|argument| self.operand(state, argument.value)));
        let Some(role) = rely.survey.heap_calls.get(&self.spot()).filter(|_| callee != Callee::Opaque) else {
            let is_given = |(argument, value): (&Passing, &Expr)| {
                argument.pointee.is_none_or(|ty| !ty.qualifiers.constant && ty.size().is_none())
                    && instance_of(state, value).is_some()
            };
            if arguments.iter().zip(&values).any(is_given) {
                self.lose_monitor();
            }
            return false;
        };
        let mut state = state.clone();
        if let Some(freed) = role.frees.and_then(|position| values.get(position)) {
            self.abandon(rely, &mut state, freed);
        }
        match dst {
            Some(dst) if rely.survey.allocations.contains(&self.spot()) => {
                let is_size = |(argument, _): &(&Passing, &Expr)| argument.pointee.is_none();
                let sizes = arguments.iter().zip(&values).filter(is_size).map(|(_, value)| state.value(value).raw());
                let size = sizes.reduce(Interval::times).unwrap_or(Interval::ALL);
                self.allocate_instance(rely, &state, dst, &size.into(), false, outcomes);
            }
            _ => {
                dst.into_iter().for_each(|dst| state.forget(self.register(dst)));
                outcomes.push(state);
            }
        }
        true
    }

    /// The root returns.
    pub(super) fn return_from_monitor(&mut self, rely: &MonitorRely<'_>, mut state: State, result: &Expr) {
        self.leave_sections(&mut state);
        let frame = self.frame();
        let results = frame
            .body
            .blocks
            .iter()
            .filter_map(|block| block.jump.value().filter(|_| matches!(block.jump, Jump::Return(_))));
        let targets = results.flat_map(|value| frame.facts.pointees(value).to_vec()).collect();
        for instance in self.unshared_at(rely, &state, result, &targets) {
            let left = self.snapshot(rely, &state, unshared(instance));
            Environment::join_into(&mut self.out.monitor.returned, &left);
        }
    }
}
