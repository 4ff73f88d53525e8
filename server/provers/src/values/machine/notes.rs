//! What the last pass keeps for others: accesses for the race analysis, and notes for hovers.

use racelens_domains::numeric::{Domain, Linear};
use racelens_ir::{Base, Op, Operand, Place, Step, Var};

use super::Machine;
use super::places::ByteRange;
use crate::values::contract::Written;
use crate::values::environment::Direction;
use crate::values::refine::{Access, AccessExtent, ArgumentDistances, TicketDistances};
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Environment, Focus, Note, TicketEdge, Trend};

/// Whether an access only reads, or may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AccessKind {
    Read,
    Write,
}

impl Machine<'_> {
    /// With no byte ranges, it may be anywhere.
    pub(super) fn note_access(&mut self, state: &State, byte_ranges: Option<&[ByteRange]>, kind: AccessKind) {
        if !self.records
            || self.task.focus != Focus::Races
            || self.task.thread.is_none()
            || self.is_alone(state)
            || byte_ranges.is_some_and(|byte_ranges| byte_ranges.iter().all(|byte_range| !byte_range.object.shared))
        {
            return;
        }
        let Some(site) = self.site() else {
            self.out.is_unplaced |= self.task.function != racelens_ir::Symbol::start();
            return;
        };
        let numbers = &state.environment.numbers;
        let extent_of = |byte_range: &ByteRange| {
            // The factors by which an argument may have been scaled on its way here.
            let scales = |form: &Linear<Dim>| {
                Vec::from_iter(form.terms().iter().map(|term| i128::from(term.1)).chain([
                    1,
                    byte_range.offsets.congruence().0,
                    byte_range.object.ty.size().unwrap_or(1).into(),
                ]))
            };
            let relative = |anchor: Dim| {
                let distances = byte_range.form.iter().flat_map(|form| {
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
            AccessExtent {
                object: byte_range.object,
                offsets: byte_range.offsets,
                size: byte_range.size,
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
        let extents = byte_ranges
            .filter(|byte_ranges| {
                byte_ranges.iter().all(|byte_range| {
                    !byte_range.object.is_outside() && byte_range.object != super::places::elsewhere()
                })
            })
            .map(|byte_ranges| byte_ranges.iter().map(extent_of).collect());
        self.out.cost += 8;
        let held = state.held.clone();
        let live = state.live();
        let progress = self.progress(state);
        self.out.accesses.insert(Access { site, writes: kind == AccessKind::Write, held, live, progress, extents });
    }

    fn takes_notes(&self) -> bool {
        self.records && self.noted == Some(self.frame().function)
    }

    fn add_note(&mut self, subject: Dim, is_new: bool, environment: Environment, cells: Vec<Cell>) {
        let frame = self.frame();
        Note {
            span: frame.span,
            block: frame.block,
            position: frame.position + usize::from(is_new),
            subject,
            is_new,
            environment,
            cells,
        }
        .add_to(&mut self.out.notes);
    }

    /// What holds of the function's named registers and of memory itself, with the registers at depth 0.
    fn visible(&mut self, state: &State) -> Environment {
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
            .environment
            .numbers
            .ranges()
            .iter()
            .map(|entry| entry.0)
            .chain(state.environment.pointers.iter().map(|entry| entry.0));
        let related =
            state.environment.numbers.equalities().iter().cloned().chain(state.environment.numbers.inequalities());
        let mut dims: Vec<Dim> = cells.chain(related.flat_map(|value| Vec::from_iter(value.variables()))).collect();
        dims.sort();
        dims.dedup();
        for dim in dims {
            let Dim::Cell(cell) = dim else { continue };
            let is_single = self.tracking(cell.object).is_some_and(|tracking| {
                tracking.is_single
                    && tracking.slots.iter().any(|slot| slot.offsets.constant() == Some(cell.offset.into()))
            });
            let view = state.environment.get(dim);
            match self.pending(&state, cell) {
                None | Some(Written { trend: Trend { up: false, down: false }, .. }) if is_single => {}
                Some(Written { value, trend: Trend { up, down } })
                    if is_single && up != down && view.pointer.is_none() =>
                {
                    state.environment.drift(dim, if up { Direction::Up } else { Direction::Down }, value.number)
                }
                pending => state.environment.set(dim, pending.map_or(view, |written| view.join(written.value))),
            }
        }
        state.environment
    }

    pub(super) fn note_register(&mut self, state: &State, var: Var, is_new: bool) {
        if self.takes_notes() && self.frame().body.locals[var.index()].name.is_some() {
            let environment = self.visible(state);
            self.add_note(Dim::Register(0, var), is_new, environment, Vec::new());
        }
    }

    pub(super) fn note_uses(&mut self, state: &State, uses: &[Var]) {
        for var in uses {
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
            let mut environment = self.visible(state);
            // A store may have other cells of the object still to change.
            environment.retain(|dim| {
                !is_new || dim == Dim::Cell(cell) || !matches!(dim, Dim::Cell(other) if other.object == cell.object)
            });
            self.add_note(Dim::Cell(cell), is_new, environment, Vec::new());
        }
    }

    /// What the current instruction loads or stores.
    pub(super) fn note_value(&mut self, state: &State, value: &Expr, from: &[ByteRange]) {
        if self.takes_notes() {
            let mut environment = Environment::default();
            environment.set(Dim::Result, state.value(value));
            let mut cells = self.cells_at(from);
            cells.sort();
            self.add_note(Dim::Result, true, environment, cells);
        }
    }
}
