//! Notices a thread that has gone round a loop to no effect.
//!
//! Such a round can be cut out of any execution, and what is left is an execution with the same faults. So a search that
//! stops the thread there still covers everything, and waiting in a loop does not make it endless. The round must change
//! nothing that others can see, end with the registers and private variables that it began with, and keep the locks that
//! it began with all the way.

use std::hash::{BuildHasher, Hash, Hasher};

use racelens_ir::{Var, models};
use rustc_hash::{FxBuildHasher, FxHasher};
use smallvec::SmallVec;

use super::{Intent, Machine, Outcome, Status, Stop};
use crate::inputs::Value;
use crate::memory::{Content, Pointer};

const MAX_STATES: usize = 24;

#[derive(Clone, Default)]
pub(super) struct History {
    /// Hashes of the thread's states since its last effect, each with its step.
    states: SmallVec<[(u64, u64); 4]>,
    /// A hash of the changes to its private variables.
    pub drift: u64,
}

impl History {
    pub fn forget_since(&mut self, step: u64) {
        self.states.retain(|state| state.1 < step);
    }
}

/// The finaliser of SplitMix64. These hashes are combined by exclusive or, so each must be well mixed.
fn mixed(hash: u64) -> u64 {
    let hash = (hash ^ (hash >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let hash = (hash ^ (hash >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    hash ^ (hash >> 31)
}

impl Machine<'_, '_> {
    fn print(&self, value: Value) -> (u8, i128) {
        match self.known(value) {
            Value::Int(number) => (0, number),
            Value::Float(number) => (1, number.to_bits().into()),
            Value::Lazy(index) => (2, index.into()),
            // Two values that we don't know may differ.
            Value::Opaque => (3, self.steps.into()),
            Value::Unset => (4, 0),
        }
    }

    pub(super) fn had_effect(&mut self) {
        self.effects += 1;
        self.threads.get_mut(self.current).into_iter().for_each(|thread| thread.history.states.clear());
    }

    /// `old` is absent if it was not one piece.
    pub(super) fn note_change(&mut self, at: Pointer, old: Option<Content>, new: Content) {
        let of_content = |content| match content {
            Content::Value(value) => self.print(value),
            Content::Bytes(0) => (0, 0),
            Content::Bytes(byte) => (5, byte.into()),
            Content::Uninitialised => (4, 0),
            Content::Opaque => (3, self.steps.into()),
        };
        // Each read of such a place gives any value, so to write it again changes nothing that a run can tell.
        if old == Some(Content::Opaque) && new == Content::Opaque && self.is_hidden_object(at.object, models::ERRNO) {
            return;
        }
        let (old, new) = (old.map_or((6, self.steps.into()), of_content), of_content(new));
        if self.initialising || (old == new && new.0 != 3) {
            return;
        }
        if self.memory.objects[at.object].private_to != Some(self.current) {
            return self.had_effect();
        }
        let change = mixed(FxBuildHasher.hash_one((at, old)))
            ^ mixed(FxBuildHasher.hash_one((at, new)).wrapping_add(u64::from(new.0 == 3)));
        self.memory.objects[at.object].drift ^= change;
        self.thread().history.drift ^= change;
    }

    /// Before an operation that may wait. It is run again when its turn comes, which is no new round.
    pub(super) fn check_before_waiting(&mut self) -> Outcome<()> {
        if self.granted { Ok(()) } else { self.check_for_spinning() }
    }

    pub(super) fn check_for_spinning(&mut self) -> Outcome<()> {
        if self.initialising {
            return Ok(());
        }
        let (thread, mut hasher, mut cost) = (&self.threads[self.current], FxHasher::default(), 0);
        (thread.history.drift, thread.phase).hash(&mut hasher);
        thread.held.iter().for_each(|held| held.lock.hash(&mut hasher));
        for frame in &thread.frames {
            (frame.function, frame.block, frame.position).hash(&mut hasher);
            let block = &frame.body.blocks[frame.block.index()];
            let set = block.instrs[..frame.position].iter().filter_map(|instr| instr.op.defines());
            let is_needed = |var: &Var| frame.body.is_live_at(frame.block, frame.position, *var);
            for var in block.live.iter().copied().chain(set).filter(|var| frame.position == 0 || is_needed(var)) {
                self.print(thread.registers[frame.base + var.index()]).hash(&mut hasher);
                cost += 1;
            }
        }
        self.steps += cost / 2;
        let (state, step, thread) = (hasher.finish(), self.steps, self.thread());
        let states = &mut thread.history.states;
        if states.iter().any(|earlier| earlier.0 == state) {
            // If it is let go on, it starts afresh.
            states.clear();
            thread.intent = Intent::default();
            return Err(Stop::Status(Status::Spinning));
        }
        if states.len() == MAX_STATES {
            states.remove(0);
        }
        states.push((state, step));
        Ok(())
    }
}
