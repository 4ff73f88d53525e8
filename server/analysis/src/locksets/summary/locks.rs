//! Locks, condition waits, `once`, and semaphores that are used as locks.

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Key, Released, Status};
use racelens_ir::{LockMode, Operand, Var};

use super::machine::Summariser;
use super::state::State;
use super::value::{Atom, LockKind, LockName, Root, Value};
use super::{Action, LockOp, Privacy};
use crate::IndexMap;
use crate::locksets::lock_objects::starts_at_one;
use crate::memory::PointsToSet;

/// For each kind of lock, one release that puts in doubt all that some releases may be of.
pub(super) fn doubts<'a>(releases: impl IntoIterator<Item = &'a Released<LockName>>) -> Vec<Released<LockName>> {
    let mut by_kind: IndexMap<LockKind, LockName> = IndexMap::default();
    for released in releases {
        let Some(key) = &released.key else { return vec![Released { key: None, weak: true }] };
        let loose = || LockName::new(Root::Loose(key.address.targets()).into(), key.kind);
        by_kind.entry(key.kind).and_modify(|known| known.cover(key)).or_insert_with(loose);
    }
    by_kind.into_values().map(|key| Released { key: Some(key), weak: true }).collect()
}

impl Summariser<'_> {
    fn lock_name(&self, state: &mut State, lock: Operand, kind: LockKind) -> LockName {
        LockName::new(self.pointer(state, lock), kind)
    }

    pub(super) fn record_lock(&mut self, state: &State, op: LockOp, lock: &LockName) {
        self.record(state, Action::Lock(op, lock.clone()), lock.address.atoms());
    }

    /// Records something that is done to a mutex, and that leaves the held locks as they are.
    pub(super) fn note_lock(&mut self, state: &mut State, op: LockOp, lock: Operand) {
        let key = self.lock_name(state, lock, LockKind::Mutex);
        if op != LockOp::Reset || self.privacy(state, &key.address) != Privacy::Yes {
            self.record_lock(state, op, &key);
        }
    }

    /// With `busy`, it may give that instead of waiting.
    fn take(
        &mut self,
        mut state: State,
        dst: Var,
        key: LockName,
        shared: bool,
        busy: Option<i32>,
        outcomes: &mut Vec<State>,
    ) {
        match busy {
            Some(busy) => {
                let mut failed = state.clone();
                failed.set(dst, Some(Value::number(busy.into())));
                outcomes.push(failed);
            }
            None => self.record_lock(&state, LockOp::Take(shared), &key),
        }
        state.name(dst, &PointsToSet::default(), busy.map_or(Range::ALL, |busy| Range::except(busy.into())));
        let locks = &mut state.sync().locks;
        // Neither a semaphore that only signals, nor the tries that have failed, may pile up.
        locks.held.retain(|held| busy.is_none() || held.status != Status::Failed);
        locks.held.retain(|held| key.kind != LockKind::Semaphore || !held.key.is_same(&key));
        locks.acquire(Held { key, shared, status: Status::Unless(Atom::Var(dst)) });
        self.loaded_pointers(&state).trace_locks(&mut state);
        state.keep_known_for_locks();
        outcomes.push(state);
    }

    pub(super) fn lock(
        &mut self,
        mut state: State,
        dst: Var,
        lock: Operand,
        mode: LockMode,
        busy: Option<i32>,
        outcomes: &mut Vec<State>,
    ) {
        let key = self.lock_name(&mut state, lock, LockKind::Mutex);
        self.take(state, dst, key, mode == LockMode::Shared, busy, outcomes);
    }

    pub(super) fn unlock(&mut self, state: &mut State, lock: Operand, kind: LockKind) {
        let key = self.lock_name(state, lock, kind);
        self.record_lock(state, LockOp::Release, &key);
        state.sync().locks.release(Released { key: Some(key), weak: false });
        self.release_memory(state);
    }

    pub(super) fn wait(&mut self, state: &mut State, lock: Operand) {
        let key = self.lock_name(state, lock, LockKind::Mutex);
        self.record_lock(state, LockOp::Wait, &key);
        self.release_memory(state);
    }

    pub(super) fn wait_for_semaphore(
        &mut self,
        mut state: State,
        dst: Var,
        semaphore: Operand,
        tries: bool,
        outcomes: &mut Vec<State>,
    ) {
        if starts_at_one(self.db, self.program, self.facts.of_operand(semaphore)).1 {
            let key = self.lock_name(&mut state, semaphore, LockKind::Semaphore);
            self.take(state, dst, key, false, tries.then_some(-1), outcomes);
            return;
        }
        if !tries {
            self.record(&state, Action::Block, []);
        }
        state.known.clear();
        state.set(dst, None);
        outcomes.push(state);
    }

    pub(super) fn post(&mut self, state: &mut State, semaphore: Operand) {
        if starts_at_one(self.db, self.program, self.facts.of_operand(semaphore)).0 {
            self.unlock(state, semaphore, LockKind::Semaphore);
        }
        self.release_memory(state);
    }

    pub(super) fn begin_once(&mut self, state: &mut State, control: Operand) {
        let key = self.lock_name(state, control, LockKind::Once);
        let has_passed = state.sync.locks.held.iter().any(|held| held.key.is_same(&key) && held.shared);
        if !has_passed && !key.address.targets().iter().any(|target| target.object.is_hidden()) {
            self.record_lock(state, LockOp::Take(false), &key);
        }
        state.sync().locks.acquire(Held { key, shared: false, status: Status::Sure });
        state.known.clear();
    }

    pub(super) fn end_once(&mut self, state: &mut State, control: Operand) {
        let passed = Held { key: self.lock_name(state, control, LockKind::Once), shared: true, status: Status::Sure };
        let locks = &mut state.sync().locks;
        match locks.held.iter().rposition(|held| held.key.may_alias(&passed.key) && !held.shared) {
            Some(position) => _ = locks.held.remove(position),
            // A caller has begun it.
            None => locks.release(Released { key: Some(passed.key.clone()), weak: false }),
        }
        if !locks.held.contains(&passed) {
            locks.acquire(passed);
        }
        self.release_memory(state);
    }
}
