//! Cells that the program uses as locks, whatever values and wrappers it does so through.
//!
//! A thread takes a *word* by changing it from zero in one step: by an update that acquires, or by a store under a lock that all
//! its writers hold. If only its holder ever makes it zero, in such a store or with a release, then no two threads hold it, and each
//! holder follows the one before. The fine analysis assumes that of the words that the rough one proposes, and notes those for
//! which it fails. It holds for any number of threads.

use racelens_ir::{LockMode, Op, Order, Place};

use super::Machine;
use super::access::Overlapped;
use super::places::ByteRange;
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Lock};

/// How a write is ordered with the other writes to its cell.
#[derive(Clone, Copy)]
struct Ordering {
    acquires: bool,
    releases: bool,
}

/// The cases in which a value is zero and is not, each with which it is.
fn by_zero(state: State, value: &Expr) -> impl Iterator<Item = (State, bool)> {
    [(state.clone(), true), (state, false)]
        .into_iter()
        .filter_map(|(mut state, is_zero)| state.assume(value, !is_zero).then_some((state, is_zero)))
}

impl Machine<'_> {
    /// The cell that an access is to, if it is surely to all of one integer that threads share.
    fn sole_cell(&mut self, byte_ranges: &[ByteRange], place: &Place) -> Option<Cell> {
        let [bytes] = byte_ranges else { return None };
        let may_be_word =
            self.task.thread.is_some() && bytes.object.shared && place.ty.is_integer() && place.bits.is_none();
        let slots = Vec::from_iter(self.slots(bytes).filter(|_| may_be_word));
        let [Overlapped { slot, is_single: true }] = slots[..] else { return None };
        (slot.offsets == bytes.offsets && slot.size() == bytes.size).then(|| slot.cell(bytes.object))
    }

    fn ordering(&self, state: &State, cell: Cell) -> Ordering {
        let frame = self.frame();
        let is_exclusive = self.pending(state, cell).is_none();
        match frame.body.blocks[frame.block.index()].instrs[frame.position].op {
            Op::Update { order, .. } | Op::CompareSwap { order, .. } => {
                Ordering { acquires: order.acquires(), releases: order.releases() }
            }
            Op::Store { order, .. } => Ordering {
                acquires: is_exclusive && order.is_none(),
                releases: order.map_or(is_exclusive, Order::releases),
            },
            _ => Ordering { acquires: false, releases: false },
        }
    }

    /// Carries out the write of a store or an update, and what that does to a word. An update has the `old` value.
    pub(super) fn write_word(
        &mut self,
        mut state: State,
        (byte_ranges, place): (&[ByteRange], &Place),
        (old, new): (Option<&Expr>, &Expr),
        outcomes: &mut Vec<State>,
        write: impl Fn(&mut Self, &mut State),
    ) {
        let cell = self.sole_cell(byte_ranges, place);
        let Some(cell) = cell.filter(|cell| self.task.plan.words.contains(cell) || (self.records && !self.is_fine()))
        else {
            write(self, &mut state);
            return outcomes.push(state);
        };
        let ordering = self.ordering(&state, cell);
        let is_known = self.pending(&state, cell).is_none() && state.environment.pointer(Dim::Cell(cell)).is_none();
        let old = old.cloned().or_else(|| is_known.then(|| state.environment.get(Dim::Cell(cell)).into()));
        if !self.task.plan.words.contains(&cell) {
            self.survey_word(&state, cell, ordering, old.as_ref(), new);
            write(self, &mut state);
            return outcomes.push(state);
        }
        let lock = Lock::of_word(cell);
        let cases = match &old {
            Some(old) => Vec::from_iter(by_zero(state, old)),
            None => vec![(state, false)],
        };
        for (state, was_zero) in cases {
            for (state, is_zero) in by_zero(state, new) {
                let (takes, clears) = (was_zero && !is_zero && ordering.acquires, is_zero && !was_zero);
                let is_held = state.holds(lock);
                let Some(mut state) =
                    self.acquire(state, Some(lock).filter(|_| takes && !is_held), LockMode::Exclusive)
                else {
                    continue;
                };
                if clears && !(is_held && ordering.releases) {
                    self.spoil_word(cell);
                }
                self.word = Some(cell);
                write(self, &mut state);
                self.word = None;
                if clears {
                    self.release(&mut state, lock);
                }
                outcomes.push(state);
            }
        }
    }

    fn survey_word(&mut self, state: &State, cell: Cell, ordering: Ordering, old: Option<&Expr>, new: &Expr) {
        let (old, new) = (old.map(|old| state.value(old).raw()), state.value(new).raw());
        let is_update = !matches!(
            self.frame().body.blocks[self.frame().block.index()].instrs[self.frame().position].op,
            Op::Store { .. }
        );
        let may_take = old.is_some_and(|old| if is_update { old.contains(0) } else { old.constant() == Some(0) });
        if !self.is_alone(state) && may_take && ordering.acquires && new.constant().is_some_and(|new| new != 0) {
            self.out.survey.taken.insert(cell);
        } else if new.contains(0) && ordering.releases {
            self.out.survey.cleared.insert(cell);
        }
    }

    fn spoil_word(&mut self, cell: Cell) {
        self.out.survey.spoilt.extend(self.records.then_some(cell));
    }

    /// For any write to a cell. One that is not followed above must leave a word as it is, or not zero.
    pub(super) fn check_word(&mut self, state: &State, cell: Cell, new: &Expr) {
        if self.word != Some(cell) && self.task.plan.words.contains(&cell) && state.value(new).raw().contains(0) {
            let is_zero = state.environment.get(Dim::Cell(cell)).raw().constant() == Some(0);
            if !(is_zero && self.is_alone(state)) {
                self.spoil_word(cell);
            }
        }
    }
}
