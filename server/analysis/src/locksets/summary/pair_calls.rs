//! Calls of the [pairs of functions](crate::locksets::lock_pairs) that are locks, and writes into such locks.

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Key, Released, Status};
use racelens_ir::{Callee, LockMode, Operand, Passing, Var};

use super::accesses::AccessMode;
use super::machine::Summariser;
use super::state::State;
use super::value::{Address, Atom, LockKind, LockName, Root, Substitution, Value};
use super::{Accessor, Action, LockOp, Privacy};
use crate::locksets::lock_pairs::{Duty, Modes, Success, has_pairs, may_be_in_lock, part};
use crate::memory::{Point, Reach};

/// What a proof of a pair's lock has to know of.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PairAction {
    Release(LockName, Modes),
    /// It may be to a lock.
    Write {
        address: Address,
        reach: Reach,
        value: Option<Value>,
        privacy: Privacy,
    },
}

impl PairAction {
    pub fn rewrite(&self, substitution: &impl Substitution) -> Self {
        match self {
            Self::Release(lock, modes) => Self::Release(lock.rewrite(substitution), *modes),
            &Self::Write { ref address, reach, ref value, privacy } => {
                let value = value.as_ref().and_then(|value| value.rewrite(substitution));
                Self::Write { address: address.rewrite(substitution), reach, value, privacy }
            }
        }
    }
}

impl LockName {
    /// Whether it is a pair's lock, and the other is a word in it. The pair then stands for both in deadlocks and misuse.
    pub(crate) fn is_built_on(&self, word: &Self) -> bool {
        word.kind == LockKind::Spin
            && self.kind.is_pair()
            && self.kind.covers(&self.address.targets(), &word.address.targets())
    }
}

pub(crate) fn is_word_of_pair(word: &LockName, held: &[Held<LockName, Atom>]) -> bool {
    word.kind == LockKind::Spin && held.iter().any(|held| held.key.is_built_on(word))
}

impl Summariser<'_> {
    /// Carries out a call, and what it does to a lock if it is one of a pair.
    pub(super) fn call_with_pairs(
        &mut self,
        mut state: State,
        point: Point,
        (dst, callee, arguments): (Option<Var>, Callee, &[Passing]),
        outcomes: &mut Vec<State>,
    ) {
        let part = point.callee.and_then(|function| part(self.db, self.program, function));
        let Some(part) = part else { return self.call(state, point, dst, callee, arguments, outcomes) };
        let address = match part.variable {
            Some(variable) => Root::Object(variable).into(),
            None => self.pointer(&mut state, arguments.first().map_or(Operand::Unknown, |first| first.value)),
        };
        let key = LockName::new(address, LockKind::Pair(part.kind, part.size));
        match part.duty {
            Duty::Release(modes) => {
                let action = Action::Pair(PairAction::Release(key.clone(), modes).into());
                self.record(&state, action, key.address.atoms());
                state.sync().locks.release(Released { key: Some(key), weak: false });
                self.call(state, point, dst, callee, arguments, outcomes);
            }
            Duty::Take(mode, success) => {
                if success == Success::Any {
                    self.record_lock(&state, LockOp::Take(mode == LockMode::Shared), &key);
                }
                let mut returned = Vec::new();
                self.call(state, point, dst, callee, arguments, &mut returned);
                returned.into_iter().for_each(|state| self.take_by_pair(state, &key, (mode, success), dst, outcomes));
            }
        }
    }

    /// A function may take a lock by a pair's call, and clear its word itself.
    pub(super) fn release_pairs_with(&self, state: &mut State, word: &LockName) {
        if has_pairs(self.db, self.program) {
            state.sync().locks.held.retain(|held| !held.key.is_built_on(word));
        }
    }

    /// `state` is one in which the call has returned.
    fn take_by_pair(
        &self,
        mut state: State,
        key: &LockName,
        (mode, success): (LockMode, Success),
        dst: Option<Var>,
        outcomes: &mut Vec<State>,
    ) {
        let mut add = |mut state: State, has_lock: bool| {
            if has_lock {
                let locks = &mut state.sync().locks;
                locks.held.retain(|held| !held.key.is_same(key));
                locks.acquire(Held { key: key.clone(), shared: mode == LockMode::Shared, status: Status::Sure });
            }
            outcomes.push(state);
        };
        let Some(dst) = dst.filter(|_| success != Success::Any) else { return add(state, success == Success::Any) };
        let result = self.range_of(&mut state, Operand::Var(dst));
        for (range, meaning) in [(Range::exactly(0), Success::Zero), (Range::except(0), Success::NotZero)] {
            if let Some(range) = result.meet(range) {
                let mut state = state.clone();
                state.set(dst, Some(Value::Number(range)));
                add(state, meaning == success);
            }
        }
    }

    pub(super) fn note_write_to_lock(&mut self, state: &State, address: &Address, mode: AccessMode, privacy: Privacy) {
        let reach = match mode.by {
            Accessor::Code | Accessor::Bytes | Accessor::Unknown => Reach::At(mode.size),
            Accessor::UnknownBeyond => Reach::Beyond,
            Accessor::Object | Accessor::Scope | Accessor::Unwinding => return,
        };
        if has_pairs(self.db, self.program) && may_be_in_lock(self.db, self.program, address.targets(), reach) {
            let is_given = |value: &Value| value.atoms().into_iter().all(|atom| self.parameter(atom).is_some());
            let value = self.value(&mut state.clone(), mode.written).filter(is_given);
            let atoms = Vec::from_iter(address.atoms().chain(value.iter().flat_map(Value::atoms)));
            let write = PairAction::Write { address: address.clone(), reach, value, privacy };
            self.record(state, Action::Pair(write.into()), atoms);
        }
    }
}
