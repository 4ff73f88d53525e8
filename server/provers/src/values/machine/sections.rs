//! The critical sections of a [monitor](crate::values::monitors).
//!
//! Its fields are known only while their owner is *open*: while this thread holds the lock, or has a new [instance](super::instances) to
//! itself. A write at any other time is a *stray* one.

use racelens_analysis::memory::Object;
use racelens_domains::numeric::{Domain, Linear};
use racelens_ir::{Base, LockMode, Op, Operand, Passing, Symbol, Var};

use super::Machine;
use super::calls::Need;
use super::instances::{UNSHARED, instance_of, is_elsewhere};
use crate::touches::{Spot, consequences};
use crate::values::contract::HeldLock;
use crate::values::monitors::MonitorRely;
use crate::values::state::State;
use crate::values::{Cell, Dim, Environment, Lock, Pointer};

/// A function that may matter to a section is analysed in place if it has no more instructions than this.
const MAX_HELPER: usize = 80;

pub(super) fn is_open(state: &State, owner: Object) -> bool {
    state.held.iter().any(|held| held.lock.object == owner)
}

fn is_field_of(rely: &MonitorRely<'_>, dim: Dim, owner: Object) -> bool {
    matches!(dim, Dim::Cell(cell) if rely.owner_of(cell.object) == Some(owner))
}

pub(super) fn forget_fields(rely: &MonitorRely<'_>, state: &mut State, owner: Object) {
    state.forget_all(|dim| is_field_of(rely, dim, owner));
}

/// What an environment says of the fields of one owner, as said of another's.
fn moved(rely: &MonitorRely<'_>, environment: &Environment, from: Object, to: Object) -> Environment {
    let mut own = environment.exported(|dim| is_field_of(rely, dim, from) && environment.pointer(dim).is_none());
    for &field in rely.fields.iter().filter(|_| from != to) {
        let [old, new] = [from, to].map(|owner| Dim::Cell(rely.under(owner, field)));
        own.numbers.assign(new, &Linear::of(old));
        own.numbers.forget(old);
    }
    own
}

impl Machine<'_> {
    pub(super) fn spot(&self) -> Spot {
        let frame = self.frame();
        Spot { function: frame.function, block: frame.block, position: frame.position }
    }

    pub(super) fn lose_monitor(&mut self) {
        self.out.monitor.is_lost |= self.records;
    }

    /// Notes a write to a cell, if it is a stray one.
    pub(super) fn is_stray(&mut self, state: &State, cell: Cell) -> bool {
        let Some((rely, owner)) = self.monitor.and_then(|rely| Some((rely, rely.owner_of(cell.object)?))) else {
            return false;
        };
        let is_stray = !state.held.iter().any(|held| held.lock.object == owner && !held.is_shared);
        self.out.monitor.strays.extend((is_stray && self.records).then(|| rely.under(rely.lock.object, cell)));
        is_stray
    }

    /// Notes the fields that an instruction may write in a way that does not show in their cells.
    pub(super) fn check_write(&mut self, rely: &MonitorRely<'_>, state: &mut State, op: &Op) {
        if !rely.survey.writes.contains_key(&self.spot()) {
            return;
        }
        let is_followed = match op.accesses().into_iter().find(|access| access.writes).map(|access| access.place.base) {
            Some(Base::Pointer(pointer, _)) => {
                let value = self.operand(state, pointer);
                let is_to_variables = rely.ty().is_none() && !self.frame().facts.pointees(pointer).any_outside();
                is_to_variables || instance_of(state, &value).is_some() || is_elsewhere(rely, state, &value)
            }
            base => base.is_some(),
        };
        if !is_followed {
            self.note_unfollowed_write();
        }
    }

    /// All the fields that the current instruction may write are strays.
    pub(super) fn note_unfollowed_write(&mut self) {
        if let Some(rely) = self.monitor.filter(|_| self.records)
            && let Some(fields) = rely.survey.writes.get(&self.spot())
        {
            self.out.monitor.strays.extend(fields & &rely.fields);
        }
    }

    /// A write before any thread starts is a section of its own.
    pub(super) fn lock_for_early_write(&self, state: &State) -> Option<Lock> {
        let rely = self.monitor.filter(|rely| rely.survey.early_writes.contains(&self.spot()))?;
        (!state.holds(rely.lock)).then_some(rely.lock)
    }

    /// The state of an owner's fields, for others to find.
    pub(super) fn snapshot(&mut self, rely: &MonitorRely<'_>, state: &State, lock: Lock) -> Environment {
        let size = state.environment.get(Dim::Size(lock.object)).number;
        if lock.offset == UNSHARED && rely.survey.holders.array_size.is_some_and(|array| size.most() >= array.into()) {
            return Environment::default();
        }
        self.out.cost += 2 * state.size();
        moved(rely, &state.environment, lock.object, rely.lock.object)
    }

    /// To be called when a lock has been given up.
    pub(super) fn leave_section(&mut self, rely: &MonitorRely<'_>, state: &mut State, lock: Lock, written: &[Cell]) {
        if self.records && !written.is_empty() {
            let is_set_up = lock.offset == UNSHARED || rely.survey.early_writes.contains(&self.spot());
            let changed = written.iter().filter(|cell| rely.owner_of(cell.object) == Some(lock.object) && !is_set_up);
            self.out.monitor.changed.extend(changed.map(|cell| rely.under(rely.lock.object, *cell)));
            let left = self.snapshot(rely, state, lock);
            Environment::join_into(&mut self.out.monitor.released, &left);
        }
        if !is_open(state, lock.object) {
            forget_fields(rely, state, lock.object);
        }
    }

    /// To be called before the lock in an owner is taken. Says whether the path is possible.
    #[must_use]
    pub(super) fn enter_section(&mut self, rely: &MonitorRely<'_>, state: &mut State, owner: Object) -> bool {
        if is_open(state, owner) {
            return true;
        }
        // A pointer that was loaded from a new instance may lead back to it.
        self.release_all(state, |lock| lock.object == owner || lock.offset == UNSHARED);
        forget_fields(rely, state, owner);
        self.out.cost += 2 * state.size();
        rely.invariant.as_ref().is_some_and(|all| state.environment.meet(&moved(rely, all, rely.lock.object, owner)))
    }

    /// Whether a lock that is not known to be held may be the monitor's.
    pub(super) fn may_be_monitor_lock(&self, rely: &MonitorRely<'_>, state: &mut State, lock: Operand) -> bool {
        let value = self.operand(state, lock);
        let known = state.value(&value);
        match known.pointer {
            Some(Pointer::Into { object, .. }) if rely.owners.contains(&object) => {
                known.number.contains(rely.lock.offset.into())
            }
            _ => !is_elsewhere(rely, state, &value) && rely.survey.may_be_lock(&self.frame().facts.pointees(lock)),
        }
    }

    /// Ends all sections. Gives the locks that were held.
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
        let gives_instance =
            dst.is_some_and(|dst| rely.survey.holders.may_be_reached(&self.frame().facts.targets(dst)));
        if rely.cover.is_allocator(function) {
            return if gives_instance { Need::Required } else { Need::Skip };
        }
        let Some(body) = racelens_ir::body(self.db, self.program, function) else { return Need::Skip };
        let is_given_one = arguments.iter().any(|argument| {
            let value = self.operand(state, argument.value);
            matches!(state.value(&value).pointer, Some(Pointer::Into { object, .. }) if rely.tracked.contains_key(&object))
        });
        let is_getter =
            dst.is_some() && body.instrs().all(|instr| matches!(instr.op, Op::Assign(..) | Op::Load { .. }));
        let may_lock = || {
            let locks = consequences(self.db, self.program, function).locks;
            locks.iter().any(|lock| rely.survey.may_be_lock(&lock.targets))
        };
        let is_helper = body.size() <= MAX_HELPER && (is_given_one || is_getter || may_lock());
        if is_helper { Need::Helpful } else { Need::Skip }
    }

    /// A call of any one of some functions that are not analysed here. Each writes only in sections of its own.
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
        } else if functions.iter().any(|function| rely.survey.interrupters.contains(function)) {
            return self.pause_sections(state);
        } else if effects.iter().any(|own| own.escapes) {
            self.leave_sections(&mut state.clone());
        }
        Some(state)
    }

    /// Keeps the paths apart on which a field that is known is zero, and those on which it is not.
    pub(super) fn flag_fields(rely: &MonitorRely<'_>, state: &mut State) {
        for owner in Vec::from_iter(rely.owners.iter().filter(|owner| is_open(state, **owner))) {
            for dim in rely.fields.iter().map(|field| Dim::Cell(rely.under(*owner, *field))) {
                let range = state.environment.get(dim).raw();
                let truth = if range.constant() == Some(0) { Some(0) } else { (!range.contains(0)).then_some(1) };
                state.flags.push((dim, truth));
            }
        }
    }
}
