//! Functions that are handed over to be called later, and the interrupts that run some of them.

use racelens_domains::lockset::{Held, Released, Status};
use racelens_ir::{Interrupt, Operand, Role};

use super::Action;
use super::machine::Summariser;
use super::spawns::Stop;
use super::state::State;
use super::value::{Address, LockKind, LockName};
use crate::memory::{Functions, function_set};

impl Summariser<'_> {
    pub(super) fn register(
        &mut self,
        state: &mut State,
        functions: Functions,
        role: Option<Role>,
        key: Option<Address>,
    ) {
        if !functions.0.is_empty() {
            self.effect.may_register.add(&functions.0);
            let atoms = Vec::from_iter(key.iter().flat_map(Address::atoms));
            self.record(state, Action::Register { functions, role, key }, atoms);
            state.sync().unsettle_sources(|_| true);
            let spawns = &mut state.sync().spawns;
            spawns.registered.add(&functions.0);
            spawns.withdrawn.clear();
            spawns.is_alone = false;
            self.release_memory(state);
        }
    }

    pub(super) fn hand_over(
        &mut self,
        state: &mut State,
        function: Operand,
        arguments: &[Operand],
        role: Role,
        key: Operand,
    ) {
        for argument in arguments.iter().chain(&[function]) {
            self.publish(state, *argument);
        }
        self.release_memory(state);
        let functions = if role == Role::Table {
            self.copied(self.facts.of_operand(function));
            self.facts.callbacks(function).unwrap_or_else(|| function_set([]))
        } else {
            function_set(self.pointer(state, function).callees().functions)
        };
        let key = key.var().map(|_| self.pointer(state, key));
        self.register(state, functions, Some(role), key);
    }

    pub(super) fn withdraw(&mut self, state: &mut State, key: Operand, stop: Stop) {
        let key = self.pointer(state, key);
        state.known.clear();
        state.sync().spawns.withdraw((key, stop));
    }

    pub(super) fn mask(&mut self, state: &mut State, object: Operand, kind: Interrupt) {
        // Which signals are blocked is not followed.
        if kind == Interrupt::Signal {
            self.record(state, Action::MaskSignals, []);
            return;
        }
        let key = LockName::new(self.pointer(state, object), LockKind::Mask(kind));
        state.sync().locks.acquire(Held { shared: !key.is_processor(), key, status: Status::Sure });
    }

    pub(super) fn unmask(&mut self, state: &mut State, object: Operand, kind: Interrupt) {
        let key = LockName::new(self.pointer(state, object), LockKind::Mask(kind));
        if key.is_processor() {
            self.release_memory(state);
        }
        state.sync().locks.release(Released { key: Some(key), weak: false });
    }

    /// Undoes every masking, also those of callers.
    pub(super) fn unmask_all(&mut self, state: &mut State, object: Operand, kind: Interrupt) {
        self.unmask(state, object, kind);
        let key = LockName::new(self.pointer(state, object), LockKind::Mask(kind));
        state.sync().locks.release(Released { key: Some(key), weak: true });
    }
}
