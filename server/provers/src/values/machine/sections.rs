//! The critical sections of a [monitor](crate::values::monitors).
//!
//! A pointer to the struct is made to lead to one of a few made-up *instances* when it is first used. An instance's cells are known only
//! while it is *open*: while this thread holds its lock, or has allocated it and shown it to nobody. Two that are open are different
//! ones, since a plain mutex can't be taken twice. One that is not open may be any, so to write it is a *stray* write.

use racelens_analysis::memory::{self, Object, Origin, PointsToSet};
use racelens_domains::numeric::{Domain, Interval, Linear};
use racelens_ir::{Base, Callee, LockMode, Op, Operand, Passing, Place, Rvalue, Symbol, Type, Var};

use super::Machine;
use super::calls::Need;
use crate::touches::{Spot, consequences};
use crate::values::contract::HeldLock;
use crate::values::monitors::MonitorRely;
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Environment, Lock, Pointer};

/// A function that is given an instance is analysed in place if it has no more instructions than this.
const MAX_HELPER: usize = 80;
/// The offset of the made-up lock that the thread holds on an instance which it has not shared yet.
const UNSHARED: i64 = -1;
/// No object has an address below this.
const FIRST_ADDRESS: i128 = 4096;

pub(super) fn is_instance(object: Object) -> bool {
    matches!(object.origin, Origin::Instance(_))
}

/// The instance that a value leads to, and the offset there.
fn instance_of(state: &State, value: &Expr) -> Option<(Object, Interval)> {
    let value = state.value(value);
    let Some(Pointer::Into { object, .. }) = value.pointer else { return None };
    is_instance(object).then_some((object, value.number))
}

/// Whether a value is null, or is known to lead to something that is no instance.
fn is_elsewhere(rely: &MonitorRely<'_>, state: &State, value: &Expr) -> bool {
    let value = state.value(value);
    match value.pointer {
        Some(Pointer::Into { object, .. }) => !is_instance(object) && !rely.survey.is_holder(object),
        _ => value.raw().is_within(0, FIRST_ADDRESS - 1),
    }
}

/// Whether the thread may write an instance.
pub(super) fn owns(state: &State, instance: Object) -> bool {
    state.held.iter().any(|held| held.lock.object == instance && !held.is_shared)
}

pub(super) fn is_open(state: &State, instance: Object) -> bool {
    state.held.iter().any(|held| held.lock.object == instance)
}

fn unshared(instance: Object) -> Lock {
    Lock { object: instance, offset: UNSHARED }
}

fn is_cell_of(dim: Dim, instance: Object) -> bool {
    matches!(dim, Dim::Cell(cell) if cell.object == instance)
}

/// What an environment says of one instance, as said of another.
fn moved(rely: &MonitorRely<'_>, environment: &Environment, from: Object, to: Object) -> Environment {
    let mut own = environment.exported(|dim| is_cell_of(dim, from) && environment.pointer(dim).is_none());
    if from != to {
        for slot in &rely.tracking.slots {
            own.numbers.assign(Dim::Cell(slot.cell(to)), &Linear::of(Dim::Cell(slot.cell(from))));
            own.numbers.forget(Dim::Cell(slot.cell(from)));
        }
    }
    own
}

impl<'a> Machine<'a> {
    fn spot(&self) -> Spot {
        let frame = self.frame();
        Spot { function: frame.function, block: frame.block, position: frame.position }
    }

    pub(super) fn lose_monitor(&mut self) {
        self.out.monitor.is_lost |= self.records;
    }

    pub(super) fn note_stray(&mut self, cell: Cell) {
        self.out.monitor.strays.extend(self.records.then_some(cell.offset));
    }

    /// An instance that is not open, and that no pointer leads to any more.
    fn fresh_instance(&self, rely: &MonitorRely<'_>, state: &mut State) -> Option<Object> {
        let leads_to = |pointer, instance| matches!(pointer, Pointer::Into { object, .. } if object == instance);
        let is_used =
            |instance: &Object| state.environment.pointers.iter().any(|(_, pointer)| leads_to(*pointer, *instance));
        let is_busy = |instance: &Object| {
            is_open(state, *instance) || state.dirty.iter().any(|(lock, _)| lock.object == *instance)
        };
        let instance = rely.instances.into_iter().filter(|instance| !is_busy(instance)).min_by_key(is_used)?;
        state.forget_handles(|pointer| leads_to(pointer, instance));
        state.forget_all(|dim| is_cell_of(dim, instance) || dim == Dim::Size(instance));
        Some(instance)
    }

    /// Makes a pointer to a type lead to an instance, if the type has one and nothing else is known of the pointer.
    fn materialise(&mut self, rely: &MonitorRely<'_>, state: &mut State, pointer: Operand, ty: Type) {
        let Some(var) = pointer.var() else { return };
        let Some(distance) = memory::only_occurrence(ty, rely.monitor.ty) else { return };
        let value = self.operand(state, pointer);
        let Expr::Number(number) = &value else { return };
        let targets = self.frame().facts.of_place(&Place::new(Base::Pointer(pointer, ty), ty));
        if is_elsewhere(rely, state, &value) || !rely.survey.has_instance_at(&targets, distance) {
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
        if pointee.is_some_and(|ty| ty.is_compatible(rely.monitor.ty)) {
            self.materialise(rely, state, pointer, rely.monitor.ty);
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
                self.abandon(state, &pointer);
            }
            Op::Sync { op: racelens_ir::SyncOp::Reset, object, .. } if rely.survey.set_ups.contains(&self.spot()) => {
                let lock = self.operand(state, object);
                // An instance is being made in memory that is not known to be new.
                if Self::instance_lock(rely, state, &lock).is_some_and(|own| !state.holds(unshared(own.object))) {
                    self.lose_monitor();
                }
            }
            // The bytes may be a pointer into the instance itself.
            Op::Copy { ref from, .. } if let Base::Pointer(pointer, _) = from.base => self.share(rely, state, pointer),
            _ => {}
        }
        false
    }

    /// Notes the fields that an instruction may write through a pointer that leads to no instance here.
    fn check_write(&mut self, rely: &MonitorRely<'_>, state: &mut State, op: &Op) {
        let Some(fields) = rely.survey.writes.get(&self.spot()).filter(|_| self.records) else { return };
        let base = op.accesses().into_iter().find(|access| access.writes).map(|access| access.place.base);
        if let Some(Base::Pointer(pointer, _)) = base {
            let value = self.operand(state, pointer);
            if instance_of(state, &value).is_some() || is_elsewhere(rely, state, &value) {
                return;
            }
        }
        let kept = rely.tracking.slots.iter().map(|slot| slot.cell(rely.instances[0]).offset);
        self.out.monitor.strays.extend(kept.filter(|field| fields.contains(field)));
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
        for slot in &rely.tracking.slots {
            state.note_write(slot.cell(object));
            if zeroed {
                state.assign(Dim::Cell(slot.cell(object)), &Expr::constant(0));
            }
        }
        let start = Linear::constant((-rely.survey.start).into());
        self.set(&mut state, dst, &Expr::Pointer(Pointer::Into { object, may_be_null: false }, start));
        outcomes.push(state);
    }

    /// An instance that is freed before it is shared has no part in the invariant.
    fn abandon(&self, state: &mut State, pointer: &Expr) {
        if let Some((instance, _)) = instance_of(state, pointer).filter(|(own, _)| state.holds(unshared(*own))) {
            state.held.retain(|held| held.lock.object != instance);
            state.dirty.retain(|(lock, _)| lock.object != instance);
            state.covers.retain(|lock, _| lock.object != instance);
            state.forget_all(|dim| is_cell_of(dim, instance));
        }
    }

    /// The new instances that a value may lead to.
    fn unshared_at(&self, rely: &MonitorRely<'_>, state: &State, value: &Expr, targets: &PointsToSet) -> Vec<Object> {
        let known = instance_of(state, value).map(|(instance, _)| instance);
        let may_be_any = known.is_none() && !is_elsewhere(rely, state, value) && rely.survey.may_reach(targets);
        let is_new = |instance: &Object| state.dirty.iter().any(|(lock, _)| *lock == unshared(*instance));
        rely.instances.into_iter().filter(|own| is_new(own) && (may_be_any || known == Some(*own))).collect()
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

    /// The state of an instance, for others to find.
    fn snapshot(&mut self, rely: &MonitorRely<'_>, state: &State, lock: Lock) -> Environment {
        let size = state.environment.get(Dim::Size(lock.object)).number;
        if lock.offset == UNSHARED && rely.survey.array_size.is_some_and(|array| size.most() >= array.into()) {
            return Environment::default();
        }
        self.out.cost += 2 * state.size();
        moved(rely, &state.environment, lock.object, rely.instances[0])
    }

    /// To be called when a lock on an instance has been given up.
    pub(super) fn leave_section(&mut self, rely: &MonitorRely<'_>, state: &mut State, lock: Lock, written: &[Cell]) {
        if self.records && !written.is_empty() {
            let changed = written.iter().filter(|cell| cell.object == lock.object && lock.offset != UNSHARED);
            self.out.monitor.changed.extend(changed.map(|cell| cell.offset));
            let left = self.snapshot(rely, state, lock);
            Environment::join_into(&mut self.out.monitor.released, &left);
        }
        if !is_open(state, lock.object) {
            state.forget_all(|dim| is_cell_of(dim, lock.object));
        }
    }

    /// To be called before an instance's lock is taken. Says whether the path is possible.
    #[must_use]
    pub(super) fn enter_section(&mut self, rely: &MonitorRely<'_>, state: &mut State, instance: Object) -> bool {
        if is_open(state, instance) {
            return true;
        }
        // A pointer that was loaded from a new instance may lead back to it.
        self.release_all(state, |lock| lock.object == instance || lock.offset == UNSHARED);
        state.forget_all(|dim| is_cell_of(dim, instance));
        self.out.cost += 2 * state.size();
        rely.invariant
            .as_ref()
            .is_some_and(|all| state.environment.meet(&moved(rely, all, rely.instances[0], instance)))
    }

    /// The lock of an instance that an operand is.
    pub(super) fn instance_lock(rely: &MonitorRely<'_>, state: &State, value: &Expr) -> Option<Lock> {
        let (object, offset) = instance_of(state, value)?;
        let own = i64::from(rely.monitor.lock);
        (offset.constant() == Some(own.into())).then_some(Lock { object, offset: own })
    }

    /// Whether a lock that is not known to be an instance's may be one.
    pub(super) fn may_be_instance_lock(&self, rely: &MonitorRely<'_>, state: &mut State, lock: Operand) -> bool {
        let value = self.operand(state, lock);
        match instance_of(state, &value) {
            Some((_, offset)) => offset.contains(rely.monitor.lock.into()),
            None => !is_elsewhere(rely, state, &value) && rely.survey.may_be_lock(&self.frame().facts.pointees(lock)),
        }
    }

    /// Ends the sections on all instances. Gives the locks that were held.
    pub(super) fn leave_sections(&mut self, state: &mut State) -> Vec<HeldLock> {
        let held = Vec::from_iter(state.held.iter().copied().filter(|held| held.lock.offset != UNSHARED));
        self.release_all(state, |lock| lock.offset != UNSHARED);
        held
    }

    /// Any of the locks that are held may be released, and is then taken again.
    pub(super) fn pause_sections(&mut self, mut state: State) -> Option<State> {
        for HeldLock { lock, is_shared } in self.leave_sections(&mut state) {
            state = self.acquire(state, Some(lock), if is_shared { LockMode::Shared } else { LockMode::Exclusive })?;
        }
        Some(state)
    }

    pub(super) fn need_in_monitor(
        &self,
        rely: &MonitorRely<'_>,
        state: &mut State,
        function: Symbol,
        dst: Option<Var>,
        arguments: &[Passing],
    ) -> Need {
        if rely.cover.needs_caller(function) {
            return Need::Required;
        }
        let gives_instance = dst.is_some_and(|dst| rely.survey.may_reach(&self.frame().facts.targets(dst)));
        if rely.cover.is_allocator(function) {
            return if gives_instance { Need::Required } else { Need::Skip };
        }
        let Some(body) = racelens_ir::body(self.db, self.program, function) else { return Need::Skip };
        let is_given_one = arguments.iter().any(|argument| {
            let value = self.operand(state, argument.value);
            instance_of(state, &value).is_some()
        });
        let is_leaf = dst.is_some() && body.instrs().all(|instr| matches!(instr.op, Op::Assign(..)));
        let may_unlock = || !state.held.is_empty() && !consequences(self.db, self.program, function).locks.is_empty();
        let is_helper = body.size() <= MAX_HELPER && (is_given_one || is_leaf || may_unlock());
        if is_helper { Need::Helpful } else { Need::Skip }
    }

    /// A call of any one of some functions that are not analysed here. Each writes only the instances that it opens itself.
    pub(super) fn call_past_monitor(
        &mut self,
        rely: &MonitorRely<'_>,
        mut state: State,
        functions: &[Symbol],
    ) -> Option<State> {
        if state.held.is_empty() && state.dirty.is_empty() {
            return Some(state);
        }
        let effects = Vec::from_iter(functions.iter().map(|function| consequences(self.db, self.program, *function)));
        if effects.iter().flat_map(|own| &own.locks).any(|lock| rely.survey.may_be_lock(&lock.targets)) {
            self.leave_sections(&mut state);
        } else if functions.iter().any(|function| rely.survey.waiters.contains(function)) {
            return self.pause_sections(state);
        } else if effects.iter().any(|own| own.escapes) {
            self.leave_sections(&mut state.clone());
        }
        Some(state)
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
            self.abandon(&mut state, freed);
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
            .filter_map(|block| block.jump.value().filter(|_| matches!(block.jump, racelens_ir::Jump::Return(_))));
        let targets = results.flat_map(|value| frame.facts.pointees(value).to_vec()).collect();
        for instance in self.unshared_at(rely, &state, result, &targets) {
            let left = self.snapshot(rely, &state, unshared(instance));
            Environment::join_into(&mut self.out.monitor.returned, &left);
        }
    }

    /// Keeps the paths apart on which a field of an open instance is zero, and those on which it is not.
    pub(super) fn flag_fields(rely: &MonitorRely<'_>, state: &mut State) {
        for instance in rely.instances {
            for slot in rely.tracking.slots.iter().filter(|_| is_open(state, instance)).collect::<Vec<_>>() {
                let dim = Dim::Cell(slot.cell(instance));
                let range = state.environment.get(dim).raw();
                let truth = if range.constant() == Some(0) { Some(0) } else { (!range.contains(0)).then_some(1) };
                state.flags.push((dim, truth));
            }
        }
    }
}
