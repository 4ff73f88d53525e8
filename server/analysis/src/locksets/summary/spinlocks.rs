//! Locks that a program builds from an atomic exchange or a compare-and-swap.
//!
//! A thread holds a word from when it changes it from zero to something else, with an acquire. As long as only the holder
//! stores what may be zero, and does so with a release, no other thread gets it meanwhile, and the next one that does
//! synchronises with this one. The pass over the contexts checks that, for each word. Clearing it with a plain store counts too, since that
//! either races, and is reported, or is ordered.

use racelens_domains::Range;
use racelens_domains::lockset::{Held, Key, Released, Status};
use racelens_ir::{BinOp, BlockId, Callee, Instr, Modify, Op, Operand, Order, Rvalue, Var};

use super::machine::Summariser;
use super::state::State;
use super::value::{LockKind, LockName, Value};
use super::{Action, LockOp, Persistence, Privacy};
use crate::locksets::lock_objects::{has_spin_words, is_spin_word};

/// Whether some instructions have a fence that makes a release of the atomic update at their end.
pub(super) fn follows_fence(before: &[Instr]) -> bool {
    let is_own = |instr: &&Instr| matches!(instr.op, Op::Assign(..) | Op::Update { .. });
    matches!(before.iter().rfind(|instr| !is_own(instr)), Some(Instr { op: Op::Fence(order), .. }) if order.releases())
}

impl Summariser<'_> {
    pub(super) fn range_of(&self, state: &mut State, operand: Operand) -> Range {
        self.value(state, operand).map_or(Range::ALL, |value| state.range(&value))
    }

    fn bit(&self, state: &mut State, word: Operand, number: Operand) -> LockName {
        let number = self.range_of(state, number).constant().and_then(|number| number.try_into().ok());
        LockName::new(self.pointer(state, word), LockKind::Bit(number))
    }

    pub(super) fn take_bit(
        &mut self,
        mut state: State,
        dst: Var,
        word: Operand,
        number: Operand,
        outcomes: &mut Vec<State>,
    ) {
        let key = self.bit(&mut state, word, number);
        self.set_result(&mut state, dst, Some(Value::number(1)));
        outcomes.push(state.clone());
        state.set(dst, Some(Value::number(0)));
        state.known.clear();
        if key.kind != LockKind::Bit(None) {
            let locks = &mut state.sync().locks;
            locks.held.retain(|held| !held.key.is_same(&key));
            locks.acquire(Held { key, shared: false, status: Status::Sure });
        }
        outcomes.push(state);
    }

    pub(super) fn clear_bit(&mut self, state: &mut State, word: Operand, number: Operand, op: LockOp) {
        let key = self.bit(state, word, number);
        self.record(state, Action::Lock(op, key.clone()), key.address.atoms());
        state.sync().locks.release(Released { key: Some(key), weak: false });
        self.release_memory(state);
    }

    /// Whether a block is on a loop that does nothing but try again: it counts no rounds, and releases nothing.
    pub(super) fn is_endless_retry(&self, attempt: BlockId) -> bool {
        let gives_up = |instr: &Instr| match instr.op {
            Op::Assign(_, Rvalue::Binary(BinOp::Add | BinOp::Sub, ..)) | Op::Unlock(_) | Op::Wait { .. } => true,
            Op::Store { order, .. } => order.is_some(),
            Op::Call { callee: Callee::Value(Operand::Function(callee)), .. } => {
                self.assumed.is_member(callee)
                    || super::effect(self.db, self.program, callee).is_none_or(|effect| effect.releases)
            }
            Op::Call { .. } => true,
            _ => false,
        };
        let blocks = &self.body.blocks;
        let mut seen = vec![false; blocks.len()];
        let mut pending = vec![attempt];
        while let Some(block) = pending.pop().map(|id| &blocks[id.index()]) {
            if block.repeats && !block.instrs.iter().any(gives_up) {
                let successors = block.jump.successors().into_iter();
                pending.extend(successors.filter(|next| !std::mem::replace(&mut seen[next.index()], true)));
            }
        }
        seen[attempt.index()]
    }

    /// Carries out a store or an update, and what it does to a spinlock.
    pub(super) fn modify(&mut self, mut state: State, block: BlockId, op: &Op, outcomes: &mut Vec<State>) {
        let (place, value, order, expected) = match *op {
            Op::Store { ref place, value, order } => (place, value, order, None),
            Op::Update { ref place, value, order, .. } => (place, value, Some(order), None),
            Op::CompareSwap { ref place, desired, order, expected, .. } => {
                (place, desired, Some(order), Some(expected))
            }
            _ => {
                outcomes.push(state);
                return;
            }
        };
        let may_be_lock = has_spin_words(self.db, self.program) && place.ty.is_integer();
        let address = if may_be_lock { Some(self.address(&mut state, place)) } else { None };
        let address = address.filter(|address| is_spin_word(self.db, self.program, address.targets()));
        let Some(key) = address.map(|address| LockName::new(address, LockKind::Spin)) else {
            self.write(&mut state, op, place, value);
            if let Some(dst) = op.defines() {
                self.set_result(&mut state, dst, None);
            }
            outcomes.push(state);
            return;
        };
        let is_kept =
            !matches!(op, Op::Update { modify, .. } if !matches!(modify, Modify::Exchange | Modify::Apply(BinOp::Or)));
        let sets = is_kept && !self.range_of(&mut state, value).contains(0);
        let wants_zero = expected.is_none_or(|expected| self.range_of(&mut state, expected).constant() == Some(0));
        let is_private = self.privacy(&state, &key.address) == Privacy::Yes;
        self.write(&mut state, op, place, value);
        // Putting zero in place of zero changes nothing.
        if !(sets || is_private || (expected.is_some() && wants_zero)) {
            let op =
                order.map_or(LockOp::Reset, |order| if order.releases() { LockOp::Release } else { LockOp::Clear });
            self.record(&state, Action::Lock(op, key.clone()), key.address.atoms());
            state.sync().locks.release(Released { key: Some(key.clone()), weak: false });
            self.release_pairs_with(&mut state, &key);
        }
        if let Some(dst) = op.defines() {
            self.set_result(&mut state, dst, None);
            if sets && wants_zero && order.is_some_and(Order::acquires) {
                let persistence =
                    if self.is_endless_retry(block) { Persistence::Endless } else { Persistence::Unknown };
                self.record(&state, Action::Lock(LockOp::Retry(persistence), key.clone()), key.address.atoms());
                let mut taken = state.clone();
                taken.set(dst, Some(Value::number(0)));
                let locks = &mut taken.sync().locks;
                locks.held.retain(|held| !held.key.is_same(&key));
                locks.acquire(Held { key, shared: false, status: Status::Sure });
                outcomes.push(taken);
                state.set(dst, Some(Value::Number(Range::except(0))));
            }
        }
        outcomes.push(state);
    }
}
