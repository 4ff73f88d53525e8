//! Calls of the [pairs of functions](crate::locksets::lock_pairs) that are locks.

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Key, Status};
use racelens_ir::{Callee, LockMode, Operand, Passing, Var};

use super::machine::Summariser;
use super::state::State;
use super::value::{LockKind, LockName, Root, Value};
use crate::locksets::lock_pairs::{Success, has_pairs, part};

impl Summariser<'_> {
    /// The lock that a call works on, and how it takes it, unless it releases it.
    pub(super) fn part_in_pair(
        &self,
        state: &mut State,
        callee: Callee,
        arguments: &[Passing],
    ) -> Option<(LockName, Option<(LockMode, Success)>)> {
        let Callee::Value(Operand::Function(function)) = callee else { return None };
        let part = has_pairs(self.db, self.program).then(|| part(self.db, self.program, function))??;
        let address = match part.variable {
            Some(variable) => Root::Object(variable).into(),
            None => self.pointer(state, arguments.first()?.value),
        };
        Some((LockName::new(address, LockKind::Pair(part.kind, part.size)), part.takes))
    }

    /// A function may take a lock by a pair's call, and clear its word itself.
    pub(super) fn release_pairs_with(&self, state: &mut State, word: &LockName) {
        if has_pairs(self.db, self.program) {
            let is_it = |key: &LockName| matches!(key.kind, LockKind::Pair(..)) && key.address.may_alias(&word.address);
            state.sync().locks.held.retain(|held| !is_it(&held.key));
        }
    }

    /// `state` is one in which the call has returned.
    pub(super) fn take_by_pair(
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
}
