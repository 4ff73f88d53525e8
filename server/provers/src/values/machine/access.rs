//! Loads and stores, under the interference of other threads.

use racelens_domains::numeric::{Domain, Interval, Linear};
use racelens_ir::options::Stage;
use racelens_ir::types::Scalar;
use racelens_ir::{Base, BinOp, Modify, Operand, Place, Program, Type, Var, fold};
use racelens_syntax::Db;

use super::arithmetic::{Overflow, convert};
use super::notes::AccessKind;
use super::places::{ByteRange, ByteRanges};
use super::{Machine, Task, sections};
use crate::values::cells::{self, bounds, overlap};
use crate::values::contract::{Interference, Precision, Widenable, WriteKey, Written};
use crate::values::environment::Direction;
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Environment, Focus, Slot, Trend, Value, scope};
use racelens_analysis::memory::{Object, Origin, UNBOUNDED};

/// A slot that an access may overlap.
#[derive(Clone, Copy)]
pub(super) struct Overlapped {
    pub slot: Slot,
    /// A store to it is sure to replace all that it stands for.
    pub is_single: bool,
}

/// The cells of an object before the program starts. An allocation that has many instances may have none yet, which
/// any value stands for.
#[salsa::tracked]
pub(in crate::values) fn initial_values<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    focus: Focus,
    object: Object,
) -> Environment {
    let mut state = State::default();
    let tracking = scope::tracking(db, program, focus, object);
    let is_zeroed = |tracking: &&scope::Tracking| matches!(object.origin, Origin::Global(_)) || !tracking.is_single;
    for slot in tracking.filter(is_zeroed).into_iter().flat_map(|tracking| &tracking.slots) {
        state.environment.set(Dim::Cell(slot.cell(object)), Interval::exactly(0).into());
    }
    let Origin::Global(function) = object.origin else { return state.environment };
    let task = Task::alone(focus, Precision::Rough, function);
    let mut machine = Machine { initialises: Some(object), records: false, ..Machine::new(db, program, &task) };
    if machine.push(function).is_none() {
        return state.environment;
    }
    let is_sound = !machine.frame().body.damaged && machine.frame().body.gaps.is_empty();
    match &machine.run_function(vec![state])[..] {
        [end] if is_sound && machine.has_budget() => end.environment.exported(|dim| matches!(dim, Dim::Cell(_))),
        _ => Environment::default(),
    }
}

impl Machine<'_> {
    /// What other threads may have written to a cell since this one last synchronised.
    pub(super) fn pending(&self, state: &State, cell: Cell) -> Option<Written> {
        if state.unpublished.contains(&cell.object) {
            return None;
        }
        let writes = self.task.rely.writes.get(&cell)?;
        let live = state.live();
        let is_learnt = |write: &Interference| {
            write.locks.iter().any(|lock| state.holds(*lock))
                || write.unset.iter().any(|latch| state.set_latches.contains(latch))
        };
        let seen = writes.iter().filter(|write| live.sees(write.when) && !is_learnt(write));
        let (value, trend) =
            seen.map(|write| (write.value, write.trend)).reduce(|a, b| (a.0.join(b.0), a.1.join(b.1)))?;
        let trend = if self.options.runs(Stage::Monotonic) && value.pointer.is_none() { trend } else { Trend::ANY };
        Some(Written { value, trend })
    }

    /// The slots that a byte range may overlap.
    pub(super) fn slots(&mut self, byte_range: &ByteRange) -> impl Iterator<Item = Overlapped> + use<'_> {
        let tracking = self.tracking(byte_range.object);
        let bytes = (byte_range.offsets, byte_range.size);
        let slots = tracking.into_iter().flat_map(|tracking| {
            tracking.slots.iter().map(|slot| Overlapped {
                slot: *slot,
                is_single: tracking.is_single && slot.offsets.constant().is_some(),
            })
        });
        slots.filter(move |Overlapped { slot, .. }| overlap((slot.offsets, slot.size()), bytes))
    }

    /// The cells that some byte ranges may overlap.
    pub(super) fn cells_at(&mut self, byte_ranges: &[ByteRange]) -> Vec<Cell> {
        let mut cells = Vec::new();
        for byte_range in byte_ranges {
            cells.extend(self.slots(byte_range).map(|overlapped| overlapped.slot.cell(byte_range.object)));
        }
        cells
    }

    fn read_cell(&mut self, state: &mut State, object: Object, slot: Slot, is_single: bool) -> Expr {
        let cell = slot.cell(object);
        let range = bounds(slot.ty.scalar());
        if self.initialises.is_none() && self.tracking(object).is_some_and(|tracking| tracking.is_constant) {
            let value = initial_values(self.db, self.program, self.task.focus, object).get(Dim::Cell(cell));
            return value.into();
        }
        if self.monitor.and_then(|rely| rely.owner_of(object)).is_some_and(|owner| !sections::is_open(state, owner)) {
            return Interval::between(range.0, range.1).into();
        }
        if self.records && object.shared {
            self.out.read.insert(cell);
        }
        let view = state.read(Dim::Cell(cell), range);
        let pending = self.pending(state, cell);
        self.note_cell(state, cell, is_single, false);
        match pending {
            None if is_single => view,
            None => state.value(&view).into(),
            Some(Written { value, trend: Trend { up, down } })
                if is_single && !(up && down) && matches!(view, Expr::Number(_)) =>
            {
                if up || down {
                    state.detach(|dim| dim == Dim::Cell(cell));
                    let direction = if up { Direction::Up } else { Direction::Down };
                    state.environment.drift(Dim::Cell(cell), direction, value.number);
                }
                view
            }
            Some(Written { value, .. }) => state.value(&view).join(value).into(),
        }
    }

    pub(super) fn read(&mut self, state: &mut State, byte_ranges: &ByteRanges, ty: Type) -> Expr {
        let mut values = Vec::new();
        for byte_range in byte_ranges {
            let slots: Vec<_> = self
                .slots(byte_range)
                .filter(|Overlapped { slot, .. }| slot.lines_up(byte_range.offsets, byte_range.size))
                .collect();
            let step = byte_range.offsets.congruence().0.max(1) as usize;
            let is_covered = |offset| {
                !byte_range.offsets.contains(offset)
                    || slots.iter().any(|Overlapped { slot, .. }| slot.offsets.contains(offset))
            };
            let is_few = byte_range.offsets.most() - byte_range.offsets.least() < 64 * step as i128;
            let is_tracked = slots.iter().any(|Overlapped { slot, .. }| slot.offsets.includes(byte_range.offsets))
                || is_few && (byte_range.offsets.least()..=byte_range.offsets.most()).step_by(step).all(is_covered);
            if !is_tracked {
                return Interval::ALL.into();
            }
            for Overlapped { slot, is_single } in slots {
                let value = self.read_cell(state, byte_range.object, slot, is_single);
                values.push(convert(state, &value, ty.scalar()));
            }
        }
        match &values[..] {
            [only] => only.clone(),
            _ => values.iter().map(|value| state.value(value)).reduce(Value::join).unwrap_or(Value::ANY).into(),
        }
    }

    /// `trend` is given for an atomic update. Otherwise it is worked out, if no other write can have come in between.
    pub(super) fn write_cell(
        &mut self,
        state: &mut State,
        cell: Cell,
        value: &Expr,
        is_sure: bool,
        trend: Option<Trend>,
    ) {
        if self.is_stray(state, cell) {
            return;
        }
        self.check_word(state, cell, value);
        let dim = Dim::Cell(cell);
        let new = state.value(value);
        // The first thread may reset a latch while it is alone.
        state.set_latches.retain(|latch| *latch != cell || !new.raw().contains(0));
        if cell.object.shared && self.initialises.is_none() {
            if trend.is_none() || !is_sure {
                let is_exact =
                    is_sure && state.environment.pointer(dim).is_none() && self.pending(state, cell).is_none();
                self.take_ticket(state, cell, value, is_exact.then(|| Linear::of(dim)));
            }
            let trend = trend.unwrap_or_else(|| match state.parts(value) {
                (None, number)
                    if is_sure && state.environment.pointer(dim).is_none() && self.pending(state, cell).is_none() =>
                {
                    let change = state.environment.numbers.bound(&number.minus(&Linear::of(dim)));
                    Trend { up: change.most() > 0, down: change.least() < 0 }
                }
                _ => Trend::ANY,
            });
            let locks = state.note_write(cell);
            self.out.cost += 2 + state.children.len() as u64;
            if self.records && !self.is_alone(state) {
                let written = Written { value: new.exported(), trend };
                // Only the end of an atomic section shows what it has written.
                if !locks.iter().any(|lock| lock.is_atomic_section()) {
                    let key = WriteKey { cell, locks, unset: self.unset_latches(state), live: state.live() };
                    written.add_to(&mut self.out.effects.writes, key);
                }
                if let Some(site) = self.site() {
                    written.add_to(&mut self.out.write_sites, (cell, site));
                }
            }
        }
        state.assign(dim, &if is_sure { value.clone() } else { state.environment.get(dim).join(new).into() });
        self.count_write(state, cell, is_sure);
    }

    /// With no value, anything is written.
    pub(super) fn write(
        &mut self,
        state: &mut State,
        byte_ranges: &[ByteRange],
        value: Option<&Expr>,
        trend: Option<Trend>,
    ) {
        // Changing one cell must not change the value for the next.
        let fixed: Option<Expr> = value.map(|value| state.value(value).into());
        let everywhere =
            |object: &Object| ByteRange { object: *object, offsets: Interval::exactly(0), size: UNBOUNDED, form: None };
        let exposed = if byte_ranges.iter().any(|byte_range| byte_range.object.is_outside()) {
            &scope::exposed(self.db, self.program, self.task.focus)[..]
        } else {
            &[]
        };
        for byte_range in byte_ranges.iter().cloned().chain(exposed.iter().map(everywhere)) {
            self.overwrite_listed(state, &byte_range);
            self.note_last(state, &byte_range, if byte_ranges.len() == 1 { value } else { None });
            if self.initialises.is_none()
                && self.tracking(byte_range.object).is_some_and(|tracking| tracking.is_constant)
            {
                continue;
            }
            let slots: Vec<_> = self.slots(&byte_range).collect();
            for &Overlapped { slot, is_single } in &slots {
                let is_sure = is_single && byte_ranges.len() == 1 && byte_range.offsets.constant().is_some();
                let value = if slots.len() == 1 && is_sure { value } else { fixed.as_ref() };
                let new = match value {
                    Some(value) if slot.lines_up(byte_range.offsets, byte_range.size) => {
                        convert(state, value, slot.ty.scalar())
                    }
                    _ => Interval::ALL.into(),
                };
                let trend = if new == Interval::ALL.into() { None } else { trend };
                self.write_cell(state, slot.cell(byte_range.object), &new, is_sure, trend);
                self.note_cell(state, slot.cell(byte_range.object), is_single, true);
            }
        }
    }

    /// Remembers the last pointer that is written to a thread's own table, such as that of its keys.
    pub(super) fn note_last(&self, state: &mut State, byte_range: &ByteRange, value: Option<&Expr>) {
        if byte_range.object.per_thread
            && !byte_range.object.shared
            && matches!(byte_range.object.origin, Origin::Global(_))
        {
            let is_pointer = byte_range.size == racelens_ir::program::program_target(self.db, self.program).pointer;
            let (offset, value) = match (&byte_range.form, value) {
                (Some(form), Some(value)) if is_pointer && byte_range.offsets.constant().is_none() => {
                    (form.clone(), state.value(value))
                }
                _ => (Interval::ALL.into(), Value::ANY),
            };
            state.assign(Dim::LastOffset(byte_range.object), &Expr::Number(offset));
            state.assign(Dim::LastValue(byte_range.object), &value.into());
        }
    }

    fn last_at(&self, state: &State, byte_range: &ByteRange, ty: Type) -> Option<Value> {
        let value = state.environment.get(Dim::LastValue(byte_range.object));
        if value == Value::ANY || ty.pointee().is_none() {
            return None;
        }
        let distance = byte_range.form.as_ref()?.minus(&Linear::of(Dim::LastOffset(byte_range.object)));
        (state.environment.numbers.bound(&distance).constant() == Some(0)).then_some(value)
    }

    pub(super) fn load(&mut self, state: &mut State, dst: Var, place: &Place) -> Expr {
        let listed = self.listed_handle(state, place);
        let byte_ranges = self.byte_ranges(state, place, place.size());
        self.note_access(state, Some(&byte_ranges), AccessKind::Read);
        if self.records && self.task.thread.is_some() && self.frame().control.steering.contains(dst.index()) {
            let cells = self.cells_at(&byte_ranges);
            self.out.survey.steering.extend(cells);
        }
        let is_handle = |byte_range: &ByteRange| {
            byte_range.object.handles.iter().any(|handles| cells::hull(*handles).includes(byte_range.offsets))
        };
        let value = match (place.bits, place.ty.scalar(), &byte_ranges[..]) {
            (Some(bits), Scalar::Int { signed, .. }, _) if bits.width <= 64 => {
                let (least, most) = fold::bounds(bits.width as u8, signed);
                Interval::between(least, most).into()
            }
            (None, _, [byte_range])
                if is_handle(byte_range)
                    && let Some(handle) = self.handle_at(state, listed.as_ref().unwrap_or(byte_range)) =>
            {
                handle
            }
            (None, _, [byte_range]) if let Some(last) = self.last_at(state, byte_range, place.ty) => last.into(),
            (None, _, _) if let Some(pointer) = self.through(&byte_ranges, Operand::Var(dst)) => pointer,
            (None, _, _) if cells::is_tracked(place.ty) && !matches!(place.base, Base::Literal(_)) => {
                self.read(state, &byte_ranges, place.ty)
            }
            _ => Interval::ALL.into(),
        };
        self.note_value(state, &value, &byte_ranges);
        value
    }

    pub(super) fn store(&mut self, mut state: State, place: &Place, operand: Operand, outcomes: &mut Vec<State>) {
        let value = self.operand(&mut state, operand);
        let byte_ranges = self.byte_ranges(&mut state, place, place.size());
        self.note_value(&state, &value, &[]);
        self.drop_dead_forms(&mut state);
        let is_tracked = place.bits.is_none() && cells::is_tracked(place.ty);
        self.write_word(state, (&byte_ranges, place), (None, &value), outcomes, |this, state| {
            this.note_access(state, Some(&byte_ranges), AccessKind::Write);
            this.write(state, &byte_ranges, is_tracked.then_some(&value), None);
            if let (Operand::Var(var), Some(pointer)) = (operand, this.through(&byte_ranges, operand)) {
                state.assign(this.register(var), &pointer);
            }
        });
    }

    /// Reads the old value of an atomic into its register, which keeps it as it is.
    fn begin_update(&mut self, state: &mut State, dst: Var, place: &Place) -> (ByteRanges, Expr) {
        let byte_ranges = self.byte_ranges(state, place, place.size());
        self.note_access(state, Some(&byte_ranges), AccessKind::Write);
        let old =
            if cells::is_tracked(place.ty) { self.read(state, &byte_ranges, place.ty) } else { Interval::ALL.into() };
        let old = convert(state, &old, place.ty.scalar());
        // A change to the cell would change the forms.
        let byte_ranges = byte_ranges.into_iter().map(|byte_range| ByteRange { form: None, ..byte_range }).collect();
        state.assign(self.register(dst), &old);
        (byte_ranges, state.read(self.register(dst), bounds(place.ty.scalar())))
    }

    pub(super) fn update(
        &mut self,
        mut state: State,
        dst: Var,
        place: &Place,
        (modify, value): (Modify, Operand),
        outcomes: &mut Vec<State>,
    ) {
        let (byte_ranges, old) = self.begin_update(&mut state, dst, place);
        let value = self.operand(&mut state, value);
        let new = match modify {
            Modify::Exchange => value,
            Modify::Apply(op) => self.binary(&mut state, op, place.ty.scalar(), [&old, &value], Overflow::Wraps),
            Modify::Nand => Interval::ALL.into(),
        };
        self.write_word(state, (&byte_ranges, place), (Some(&old), &new), outcomes, |this, state| {
            this.finish_update(state, &byte_ranges, place, &old, &new)
        });
    }

    fn finish_update(&mut self, state: &mut State, byte_ranges: &ByteRanges, place: &Place, old: &Expr, new: &Expr) {
        let change = state.environment.numbers.bound(&state.number(new).minus(&state.number(old)));
        let same_type = |this: &mut Self, byte_range| {
            this.slots(byte_range).all(|Overlapped { slot, .. }| slot.ty.scalar() == place.ty.scalar())
        };
        let is_plain = byte_ranges.iter().all(|byte_range| same_type(self, byte_range));
        let trend = if is_plain { Trend { up: change.most() > 0, down: change.least() < 0 } } else { Trend::ANY };
        for byte_range in byte_ranges {
            for Overlapped { slot, is_single } in Vec::from_iter(self.slots(byte_range)) {
                let is_exact = is_plain && is_single && byte_ranges.len() == 1 && byte_range.offsets == slot.offsets;
                self.take_ticket(state, slot.cell(byte_range.object), new, is_exact.then(|| state.number(old)));
            }
        }
        self.write(state, byte_ranges, cells::is_tracked(place.ty).then_some(new), Some(trend));
    }

    pub(super) fn compare_swap(
        &mut self,
        mut state: State,
        dst: Var,
        place: &Place,
        operands: [Operand; 2],
        outcomes: &mut Vec<State>,
    ) {
        let (byte_ranges, old) = self.begin_update(&mut state, dst, place);
        let expected = self.operand(&mut state, operands[0]);
        let equal = self.binary(&mut state, BinOp::Eq, place.ty.scalar(), [&old, &expected], Overflow::Wraps);
        let mut failed = state.clone();
        if failed.assume(&equal, false) {
            outcomes.push(failed);
        }
        if state.assume(&equal, true) {
            let desired = self.operand(&mut state, operands[1]);
            self.write_word(state, (&byte_ranges, place), (Some(&old), &desired), outcomes, |this, state| {
                this.finish_update(state, &byte_ranges, place, &old, &desired)
            });
        }
    }
}
