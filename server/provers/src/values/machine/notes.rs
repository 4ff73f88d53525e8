//! What the last pass keeps for others: accesses for the race analysis, and notes for hovers.

use racelens_domains::numeric::{Domain, Linear};
use racelens_ir::{Base, Op, Operand, Place, Step, Var};

use super::Machine;
use super::places::Spot;
use crate::values::contract::Written;
use crate::values::environment::Direction;
use crate::values::refine::{Access, ArgumentDistances, Reach, TicketDistances};
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Focus, Memory, Note, TicketEdge, Trend};

impl Machine<'_> {
    /// With no spots, it may be anywhere.
    pub(super) fn note_access(&mut self, state: &State, spots: Option<&[Spot]>, writes: bool) {
        if !self.records
            || self.task.focus != Focus::Races
            || self.task.thread.is_none()
            || self.is_alone(state)
            || spots.is_some_and(|spots| spots.iter().all(|spot| !spot.object.shared))
        {
            return;
        }
        let Some(site) = self.site() else {
            self.out.is_unplaced |= self.task.function != racelens_ir::Symbol::start();
            return;
        };
        let numbers = &state.memory.numbers;
        let reach = |spot: &Spot| {
            // The factors by which an argument may have been scaled on its way here.
            let scales = |form: &Linear<Dim>| {
                Vec::from_iter(form.terms().iter().map(|term| i128::from(term.1)).chain([
                    1,
                    spot.offsets.congruence().0,
                    spot.object.ty.size().unwrap_or(1).into(),
                ]))
            };
            let relative = |anchor: Dim| {
                let distances = spot.form.iter().flat_map(|form| {
                    scales(form)
                        .into_iter()
                        .map(move |scale| (scale, numbers.bound(&form.add(-scale, &Linear::of(anchor)))))
                });
                let mut distances: Vec<_> = distances.filter(|(scale, _)| *scale > 0).collect();
                distances.sort_by_key(|(scale, _)| *scale);
                distances.dedup();
                distances
            };
            let spaced = state.children.iter().filter(|child| child.spacing != Some(0) && !child.is_joined);
            Reach {
                object: spot.object,
                offsets: spot.offsets,
                size: spot.size,
                from_own_argument: if self.task.is_called
                    || self.task.thread.is_some_and(|thread| thread.parent.is_none())
                {
                    Vec::new()
                } else {
                    relative(Dim::Argument)
                },
                from_tickets: (self.task.plan.tickets.iter())
                    .filter(|cell| {
                        numbers.range(Dim::Ticket(**cell, TicketEdge::Before))
                            != racelens_domains::numeric::Interval::ALL
                    })
                    .map(|cell| TicketDistances {
                        counter: *cell,
                        from_start: relative(Dim::Ticket(*cell, TicketEdge::Before)),
                        from_end: relative(Dim::Ticket(*cell, TicketEdge::After)),
                    })
                    .collect(),
                from_last_argument: spaced
                    .map(|child| ArgumentDistances {
                        child: child.id,
                        direction: child.spacing.unwrap_or(0),
                        distances: relative(Dim::LastArgument(child.id)),
                    })
                    .collect(),
            }
        };
        let reach = spots
            .filter(|spots| {
                spots.iter().all(|spot| !spot.object.is_outside() && spot.object != super::places::elsewhere())
            })
            .map(|spots| spots.iter().map(reach).collect());
        self.out.cost += 8;
        let held = state.held.clone();
        let live = state.live();
        let standing = self.standing(state);
        self.out.accesses.insert(Access { site, writes, held, live, standing, reach });
    }

    fn takes_notes(&self) -> bool {
        self.records && self.noted == Some(self.frame().function)
    }

    fn add_note(&mut self, subject: Dim, is_new: bool, memory: Memory, cells: Vec<Cell>) {
        let frame = self.frame();
        Note {
            span: frame.span,
            block: frame.block,
            position: frame.position + usize::from(is_new),
            subject,
            is_new,
            memory,
            cells,
        }
        .add_to(&mut self.out.notes);
    }

    /// What holds of the function's named registers and of memory itself, with the registers at depth 0.
    fn visible(&mut self, state: &State) -> Memory {
        let mut state = state.clone();
        let body = self.frame().body;
        let depth = self.frames.len() as u8 - 1;
        let is_named = |var: Var| body.locals.get(var.index()).is_some_and(|local| local.name.is_some());
        state.forget_all(|dim| {
            !matches!(dim, Dim::Cell(_)) && !matches!(dim, Dim::Register(own, var) if own == depth && is_named(var))
        });
        for var in
            (0..body.locals.len() as u32).map(Var).filter(|var| is_named(*var) && !body.locals[var.index()].in_memory)
        {
            if depth > 0 || state.form(Dim::Register(0, var)).is_some() {
                let value = state.read(Dim::Register(depth, var), (i128::MIN, i128::MAX));
                state.assign(Dim::Register(0, var), &value);
                state.forget_all(|dim| depth > 0 && dim == Dim::Register(depth, var));
            }
        }
        let cells = state
            .memory
            .numbers
            .ranges()
            .iter()
            .map(|entry| entry.0)
            .chain(state.memory.pointers.iter().map(|entry| entry.0));
        let related = state.memory.numbers.equalities().iter().cloned().chain(state.memory.numbers.inequalities());
        let mut dims: Vec<Dim> = cells.chain(related.flat_map(|value| Vec::from_iter(value.variables()))).collect();
        dims.sort();
        dims.dedup();
        for dim in dims {
            let Dim::Cell(cell) = dim else { continue };
            let is_single = self.tracking(cell.object).is_some_and(|tracking| {
                tracking.is_single
                    && tracking.slots.iter().any(|slot| slot.offsets.constant() == Some(cell.offset.into()))
            });
            let view = state.memory.get(dim);
            match self.pending(&state, cell) {
                None | Some(Written { trend: Trend { up: false, down: false }, .. }) if is_single => {}
                Some(Written { value, trend: Trend { up, down } })
                    if is_single && up != down && view.pointer.is_none() =>
                {
                    state.memory.drift(dim, if up { Direction::Up } else { Direction::Down }, value.number)
                }
                pending => state.memory.set(dim, pending.map_or(view, |written| view.join(written.value))),
            }
        }
        state.memory
    }

    pub(super) fn note_register(&mut self, state: &State, var: Var, is_new: bool) {
        if self.takes_notes() && self.frame().body.locals[var.index()].name.is_some() {
            let memory = self.visible(state);
            self.add_note(Dim::Register(0, var), is_new, memory, Vec::new());
        }
    }

    pub(super) fn note_uses(&mut self, state: &State, uses: &[Var]) {
        for var in uses.iter() {
            self.note_register(state, *var, false);
        }
    }

    pub(super) fn note_cell(&mut self, state: &State, cell: Cell, is_single: bool, is_new: bool) {
        let frame = self.frame();
        // Only a place that names its cell is to that cell in every context.
        let is_named = |place: &Place| {
            let is_fixed = |step: &Step| matches!(step, Step::Shift(_) | Step::Element { index: Operand::Int(_), .. });
            !matches!(place.base, Base::Pointer(..)) && place.steps.iter().all(is_fixed)
        };
        let op = frame.body.blocks[frame.block.index()].instrs.get(frame.position).map(|instr| &instr.op);
        if self.takes_notes()
            && is_single
            && matches!(op, Some(Op::Load { place, .. } | Op::Store { place, .. }) if is_named(place))
        {
            let mut memory = self.visible(state);
            // A store may have other cells of the object still to change.
            memory.retain(|dim| {
                !is_new || dim == Dim::Cell(cell) || !matches!(dim, Dim::Cell(other) if other.object == cell.object)
            });
            self.add_note(Dim::Cell(cell), is_new, memory, Vec::new());
        }
    }

    /// What the current instruction loads or stores.
    pub(super) fn note_value(&mut self, state: &State, value: &Expr, from: &[Spot]) {
        if self.takes_notes() {
            let mut memory = Memory::default();
            memory.set(Dim::Result, state.value(value));
            let mut cells = self.cells_at(from);
            cells.sort();
            self.add_note(Dim::Result, true, memory, cells);
        }
    }
}
