//! The ways out of a function other than its returns: `longjmp`, and the end of its thread.
//!
//! A thread that ends early goes back to its innermost clean-up handler, with just the locks that it holds then. Handlers
//! nest as the code does, so each `SetJump` that guards one gets the states that arise within its scope. A `longjmp` may
//! go to any `SetJump`, from anywhere, so what arrives there is sure of no lock. It carries a few named locks along, as
//! doubtful ones. Any other lock that it may leave held counts as leaked on the spot.

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Released, Status};
use racelens_ir::{Body, Op, Place, Var};

use super::machine::Summariser;
use super::state::{State, SyncState};
use super::value::{LockKind, LockName, Root, Substitution, Value};
use super::{Accessor, Effect, Leak};
use crate::memory::{Point, PointsToSet};

/// Each of them multiplies the contexts of all that runs after the `SetJump`.
const MAX_CARRIED: usize = 8;

/// The variables whose lifetimes end somewhere in a function, each once.
pub(super) fn expiring(body: &Body) -> Vec<&Place> {
    let mut locals = Vec::new();
    for instr in body.instrs() {
        if let Op::Expire(local) = &instr.op
            && !locals.contains(&&**local)
        {
            locals.push(&**local);
        }
    }
    locals
}

impl Effect {
    pub(super) fn may_jump(&mut self, held: impl Iterator<Item = PointsToSet>) {
        let carried = self.jumps.get_or_insert_default();
        for lock in held.filter(|lock| lock.sole().is_some()) {
            if carried.len() < MAX_CARRIED {
                carried.insert(lock);
            }
        }
    }
}

impl Summariser<'_> {
    /// The locks and threads of a state, in terms that outlast the function's own variables.
    fn escaping(&self, sync: &SyncState) -> State {
        let mut state = State::default();
        *state.sync() = SyncState { comparisons: Vec::new(), ..sync.clone() };
        state.forget(&|atom| self.parameter(atom).is_none());
        state
    }

    /// Ends the lifetimes of the function's variables, where control leaves it and does not return.
    pub(super) fn abandon_frame(&mut self, state: &State) {
        if !self.is_recording() {
            return;
        }
        let mut state = state.clone();
        for local in self.expiring.clone() {
            self.expire(&mut state, local, Accessor::Unwinding);
        }
    }

    /// The thread is to end, and goes to the innermost of some handlers.
    pub(super) fn unwind(&mut self, sync: &SyncState, cleanups: &[Var]) {
        let state = self.escaping(sync);
        match cleanups.last() {
            Some(handler) => self.has_new_escapes |= self.landings.entry(*handler).or_default().add(state, true),
            None if self.is_recording() => _ = self.effect.unwinds.add(state, false),
            None => {}
        }
    }

    pub(super) fn long_jump(&mut self, state: &State, carried: impl Iterator<Item = PointsToSet>) {
        if !self.catches_jumps {
            self.abandon_frame(state);
        }
        let held = state.sync.locks.held.iter();
        let held = held.filter(|held| held.key.kind == LockKind::Mutex && held.status != Status::Failed);
        let held = Vec::from_iter(held.map(|held| held.key.address.targets()));
        let before = self.effect.jumps.as_ref().map_or(0, |locks| locks.len());
        self.effect.may_jump(held.iter().cloned().chain(carried));
        let Some(carried) = &self.effect.jumps else { return };
        self.has_new_escapes |= self.catches_jumps && carried.len() > before;
        if self.is_recording() {
            let kind = LockKind::Mutex;
            let exit = self.span;
            let leak = |lock| Leak {
                lock,
                path: Default::default(),
                kind,
                exit,
                is_by_jump: true,
                is_sure: false,
                is_told: false,
                is_failure: false,
            };
            self.left_by_jumps.extend(held.into_iter().filter(|lock| !carried.contains(lock)).map(leak));
        }
    }

    /// Follows a callee that does not return.
    pub(super) fn escape_through(
        &mut self,
        state: &State,
        callee: &Effect,
        substitution: &impl Substitution,
        call: Point,
    ) {
        self.effect.may_exit |= callee.may_exit;
        if callee.may_exit && state.cleanups.is_empty() {
            self.abandon_frame(state);
        }
        for unwind in &callee.unwinds.states {
            let mut sync = (*state.sync).clone();
            sync.then(&unwind.sync, substitution, &[call]);
            self.unwind(&sync, &state.cleanups);
        }
        if let Some(carried) = &callee.jumps {
            self.long_jump(state, carried.iter().cloned());
        }
    }

    /// The states in which a `SetJump` gives something other than 0.
    pub(super) fn second_returns(&self, state: &State, dst: Var, is_cleanup: bool) -> Vec<State> {
        let mut states = Vec::new();
        for landing in self.landings.get(&dst).into_iter().flat_map(|paths| &paths.states) {
            let mut later = state.registers_only();
            later.sync = landing.sync.clone();
            states.push(later);
        }
        if !is_cleanup {
            states.push(self.jumped_back(state));
        }
        for later in states.iter_mut() {
            later.set(dst, Some(Value::Number(Range::except(0))));
        }
        states
    }

    /// After a `longjmp`, the function may have got anywhere, and into anything that it calls.
    fn jumped_back(&self, state: &State) -> State {
        let mut later = self.escaping(&state.sync);
        later.cleanups = state.cleanups.clone();
        let SyncState { locks, spawns, .. } = later.sync();
        locks.release(Released { key: None, weak: true });
        for lock in self.effect.jumps.iter().flatten() {
            if locks.held.iter().all(|held| held.key.address.targets() != *lock) {
                let key = LockName::new(Root::Loose(lock.clone()).into(), LockKind::Mutex);
                locks.acquire(Held { key, shared: false, status: Status::Doubtful });
            }
        }
        spawns.overwrite(None);
        if self.effect.may_start {
            spawns.lose_track();
        }
        spawns.registered.merge(&self.effect.may_register);
        spawns.withdrawn.clear();
        spawns.is_alone = false;
        later
    }
}
