//! Cells that say, under a lock, that something has been set up.
//!
//! A *latch* is written only under its lock, and never with zero while threads run. So a section that finds it zero comes before any
//! that has left it set. A thread that has been through the second kind has learnt all that the first kind does, and is ordered after it.

use super::Machine;
use crate::values::state::{State, insert};
use crate::values::{Cell, Dim, Lock};

impl Machine<'_> {
    /// Those that are zero, and whose lock the thread holds for writing.
    pub(super) fn unset_latches(&self, state: &State) -> Vec<Cell> {
        let is_unset = |(cell, lock): &&(Cell, Lock)| {
            state.held.iter().any(|held| held.lock == *lock && !held.is_shared)
                && state.environment.get(Dim::Cell(*cell)).raw().constant() == Some(0)
        };
        self.task.plan.latches.iter().filter(is_unset).map(|(cell, _)| *cell).collect()
    }

    /// To be called while a lock is still held.
    pub(super) fn note_set_latches(&self, state: &mut State, lock: Lock) {
        for &(cell, _) in self.task.plan.latches.iter().filter(|latch| latch.1 == lock) {
            if state.holds(lock) && !state.environment.get(Dim::Cell(cell)).raw().contains(0) {
                insert(&mut state.set_latches, cell);
            }
        }
    }
}
