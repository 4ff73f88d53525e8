//! Loads and stores, under the interference of other threads.

use racelens_domains::numeric::{Domain, INFINITY, Interval, Linear};
use racelens_ir::options::Stage;
use racelens_ir::types::Scalar;
use racelens_ir::{Base, BinOp, Extent, Modify, Op, Operand, Place, Program, Type, Var, fold};
use racelens_syntax::Db;

use super::arithmetic::{Overflow, convert};
use super::places::{Spot, Spots};
use super::{Machine, Task};
use crate::values::cells::{self, bounds, overlap};
use crate::values::contract::{Effort, Grows, WriteKey, Written};
use crate::values::environment::Direction;
use crate::values::state::{Expr, State};
use crate::values::{Cell, Dim, Focus, Memory, Pointer, Slot, Trend, Value, scope};
use racelens_analysis::memory::{Object, Origin, UNBOUNDED};

/// A slot that an access may overlap.
#[derive(Clone, Copy)]
pub(super) struct Overlapped {
    pub slot: Slot,
    /// A store to it is sure to replace all that it stands for.
    pub is_single: bool,
}

/// The bytes of an access to raw memory.
struct RawAccess {
    spots: Spots,
    /// The access is sure to cover their whole size.
    is_exact: bool,
}

/// The cells of an object before the program starts. An allocation that has many instances may have none yet, which
/// any value stands for.
#[salsa::tracked]
pub(in crate::values) fn initial_values<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    focus: Focus,
    object: Object,
) -> Memory {
    let mut state = State::default();
    let tracking = scope::tracking(db, program, focus, object);
    let is_zeroed = |tracking: &&scope::Tracking| matches!(object.origin, Origin::Global(_)) || !tracking.is_single;
    for slot in tracking.filter(is_zeroed).into_iter().flat_map(|tracking| &tracking.slots) {
        state.memory.set(Dim::Cell(slot.cell(object)), Interval::exactly(0).into());
    }
    let Origin::Global(function) = object.origin else { return state.memory };
    let task = Task::alone(focus, Effort::Rough, function);
    let mut machine = Machine { initialises: Some(object), records: false, ..Machine::new(db, program, &task) };
    if machine.push(function).is_none() {
        return state.memory;
    }
    let is_sound = !machine.frame().body.damaged && machine.frame().body.gaps.is_empty();
    match &machine.run_function(vec![state])[..] {
        [end] if is_sound && machine.has_budget() => end.memory.exported(|dim| matches!(dim, Dim::Cell(_))),
        _ => Memory::default(),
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
        let seen =
            writes.iter().filter(|write| live.sees(write.when) && !write.locks.iter().any(|lock| state.holds(*lock)));
        let (value, trend) =
            seen.map(|write| (write.value, write.trend)).reduce(|a, b| (a.0.join(b.0), a.1.join(b.1)))?;
        let trend = if self.options.runs(Stage::Monotonic) && value.pointer.is_none() { trend } else { Trend::ANY };
        Some(Written { value, trend })
    }

    /// The slots that a spot may overlap.
    pub(super) fn slots(&mut self, spot: &Spot) -> impl Iterator<Item = Overlapped> + use<'_> {
        let tracking = self.tracking(spot.object);
        let bytes = (spot.offsets, spot.size);
        let slots = tracking.into_iter().flat_map(|tracking| {
            tracking.slots.iter().map(|slot| Overlapped {
                slot: *slot,
                is_single: tracking.is_single && slot.offsets.constant().is_some(),
            })
        });
        slots.filter(move |Overlapped { slot, .. }| overlap((slot.offsets, slot.size()), bytes))
    }

    /// The cells that some spots may overlap.
    pub(super) fn cells_at(&mut self, spots: &[Spot]) -> Vec<Cell> {
        let mut cells = Vec::new();
        for spot in spots {
            cells.extend(self.slots(spot).map(|overlapped| overlapped.slot.cell(spot.object)));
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
                    state.memory.drift(Dim::Cell(cell), direction, value.number);
                }
                view
            }
            Some(Written { value, .. }) => state.value(&view).join(value).into(),
        }
    }

    fn read(&mut self, state: &mut State, spots: &Spots, ty: Type) -> Expr {
        let mut values = Vec::new();
        for spot in spots {
            let slots: Vec<_> =
                self.slots(spot).filter(|Overlapped { slot, .. }| slot.lines_up(spot.offsets, spot.size)).collect();
            let step = spot.offsets.congruence().0.max(1) as usize;
            let is_covered = |offset| {
                !spot.offsets.contains(offset)
                    || slots.iter().any(|Overlapped { slot, .. }| slot.offsets.contains(offset))
            };
            let is_few = spot.offsets.most() - spot.offsets.least() < 64 * step as i128;
            let is_tracked = slots.iter().any(|Overlapped { slot, .. }| slot.offsets.includes(spot.offsets))
                || is_few && (spot.offsets.least()..=spot.offsets.most()).step_by(step).all(is_covered);
            if !is_tracked {
                return Interval::ALL.into();
            }
            for Overlapped { slot, is_single } in slots {
                let value = self.read_cell(state, spot.object, slot, is_single);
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
        let dim = Dim::Cell(cell);
        let new = state.value(value);
        if cell.object.shared && self.initialises.is_none() {
            if trend.is_none() || !is_sure {
                let is_exact = is_sure && state.memory.pointer(dim).is_none() && self.pending(state, cell).is_none();
                self.take_ticket(state, cell, value, is_exact.then(|| Linear::of(dim)));
            }
            let trend = trend.unwrap_or_else(|| match state.parts(value) {
                (None, number)
                    if is_sure && state.memory.pointer(dim).is_none() && self.pending(state, cell).is_none() =>
                {
                    let change = state.memory.numbers.bound(&number.minus(&Linear::of(dim)));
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
                    written.add_to(&mut self.out.effects.writes, WriteKey { cell, locks, live: state.live() });
                }
                if let Some(site) = self.site() {
                    written.add_to(&mut self.out.write_sites, (cell, site));
                }
            }
        }
        state.assign(dim, &if is_sure { value.clone() } else { state.memory.get(dim).join(new).into() });
        self.count_write(state, cell, is_sure);
    }

    /// With no value, anything is written.
    pub(super) fn write(&mut self, state: &mut State, spots: &[Spot], value: Option<&Expr>, trend: Option<Trend>) {
        // Changing one cell must not change the value for the next.
        let fixed: Option<Expr> = value.map(|value| state.value(value).into());
        let everywhere =
            |object: &Object| Spot { object: *object, offsets: Interval::exactly(0), size: UNBOUNDED, form: None };
        let exposed = if spots.iter().any(|spot| spot.object.is_outside()) {
            &scope::exposed(self.db, self.program, self.task.focus)[..]
        } else {
            &[]
        };
        for spot in spots.iter().cloned().chain(exposed.iter().map(everywhere)) {
            self.overwrite_listed(state, &spot);
            self.note_last(state, &spot, if spots.len() == 1 { value } else { None });
            if self.initialises.is_none() && self.tracking(spot.object).is_some_and(|tracking| tracking.is_constant) {
                continue;
            }
            let slots: Vec<_> = self.slots(&spot).collect();
            for &Overlapped { slot, is_single } in &slots {
                let is_sure = is_single && spots.len() == 1 && spot.offsets.constant().is_some();
                let value = if slots.len() == 1 && is_sure { value } else { fixed.as_ref() };
                let new = match value {
                    Some(value) if slot.lines_up(spot.offsets, spot.size) => convert(state, value, slot.ty.scalar()),
                    _ => Interval::ALL.into(),
                };
                let trend = if new == Interval::ALL.into() { None } else { trend };
                self.write_cell(state, slot.cell(spot.object), &new, is_sure, trend);
                self.note_cell(state, slot.cell(spot.object), is_single, true);
            }
        }
    }

    /// Remembers the last pointer that is written to a thread's own table, such as that of its keys.
    fn note_last(&self, state: &mut State, spot: &Spot, value: Option<&Expr>) {
        if spot.object.per_thread && !spot.object.shared && matches!(spot.object.origin, Origin::Global(_)) {
            let is_pointer = spot.size == racelens_ir::program::program_target(self.db, self.program).pointer;
            let (offset, value) = match (&spot.form, value) {
                (Some(form), Some(value)) if is_pointer && spot.offsets.constant().is_none() => {
                    (form.clone(), state.value(value))
                }
                _ => (Interval::ALL.into(), Value::ANY),
            };
            state.assign(Dim::LastOffset(spot.object), &Expr::Number(offset));
            state.assign(Dim::LastValue(spot.object), &value.into());
        }
    }

    fn last_at(&self, state: &State, spot: &Spot, ty: Type) -> Option<Value> {
        let value = state.memory.get(Dim::LastValue(spot.object));
        if value == Value::ANY || ty.pointee().is_none() {
            return None;
        }
        let distance = spot.form.as_ref()?.minus(&Linear::of(Dim::LastOffset(spot.object)));
        (state.memory.numbers.bound(&distance).constant() == Some(0)).then_some(value)
    }

    pub(super) fn load(&mut self, state: &mut State, dst: Var, place: &Place) -> Expr {
        let listed = self.listed_handle(state, place);
        let spots = self.spots(state, place, place.size());
        self.note_access(state, Some(&spots), false);
        if self.records && self.task.focus == Focus::Races && self.frame().control.steering.contains(dst.index()) {
            let cells = self.cells_at(&spots);
            self.out.survey.steering.extend(cells);
        }
        let is_handle =
            |spot: &Spot| spot.object.handles.iter().any(|handles| cells::hull(*handles).includes(spot.offsets));
        let value = match (place.bits, place.ty.scalar(), &spots[..]) {
            (Some(bits), Scalar::Int { signed, .. }, _) if bits.width <= 64 => {
                let (least, most) = fold::bounds(bits.width as u8, signed);
                Interval::between(least, most).into()
            }
            (None, _, [spot])
                if is_handle(spot)
                    && let Some(handle) = self.handle_at(state, listed.as_ref().unwrap_or(spot)) =>
            {
                handle
            }
            (None, _, [spot]) if let Some(last) = self.last_at(state, spot, place.ty) => last.into(),
            (None, _, _) if let Some(pointer) = self.through(&spots, Operand::Var(dst)) => pointer,
            (None, _, _) if cells::is_tracked(place.ty) && !matches!(place.base, Base::Literal(_)) => {
                self.read(state, &spots, place.ty)
            }
            _ => Interval::ALL.into(),
        };
        self.note_value(state, &value, &spots);
        value
    }

    pub(super) fn store(&mut self, state: &mut State, place: &Place, operand: Operand) {
        let value = self.operand(state, operand);
        let spots = self.spots(state, place, place.size());
        self.note_access(state, Some(&spots), true);
        self.note_value(state, &value, &[]);
        self.drop_dead_forms(state);
        let is_tracked = place.bits.is_none() && cells::is_tracked(place.ty);
        self.write(state, &spots, is_tracked.then_some(&value), None);
        if let (Operand::Var(var), Some(pointer)) = (operand, self.through(&spots, operand)) {
            state.assign(self.register(var), &pointer);
        }
    }

    /// Reads the old value of an atomic into its register, which keeps it as it is.
    fn begin_update(&mut self, state: &mut State, dst: Var, place: &Place) -> (Spots, Expr) {
        let spots = self.spots(state, place, place.size());
        self.note_access(state, Some(&spots), true);
        let old = if cells::is_tracked(place.ty) { self.read(state, &spots, place.ty) } else { Interval::ALL.into() };
        let old = convert(state, &old, place.ty.scalar());
        // A change to the cell would change the forms.
        let spots = spots.into_iter().map(|spot| Spot { form: None, ..spot }).collect();
        state.assign(self.register(dst), &old);
        (spots, state.read(self.register(dst), bounds(place.ty.scalar())))
    }

    pub(super) fn update(&mut self, state: &mut State, dst: Var, place: &Place, modify: Modify, value: Operand) {
        let (spots, old) = self.begin_update(state, dst, place);
        let value = self.operand(state, value);
        let new = match modify {
            Modify::Exchange => value,
            Modify::Apply(op) => self.binary(state, op, place.ty.scalar(), [&old, &value], Overflow::Wraps),
            Modify::Nand => Interval::ALL.into(),
        };
        self.finish_update(state, &spots, place, &old, &new);
    }

    fn finish_update(&mut self, state: &mut State, spots: &Spots, place: &Place, old: &Expr, new: &Expr) {
        let change = state.memory.numbers.bound(&state.number(new).minus(&state.number(old)));
        let same_type = |this: &mut Self, spot| {
            this.slots(spot).all(|Overlapped { slot, .. }| slot.ty.scalar() == place.ty.scalar())
        };
        let is_plain = spots.iter().all(|spot| same_type(self, spot));
        let trend = if is_plain { Trend { up: change.most() > 0, down: change.least() < 0 } } else { Trend::ANY };
        for spot in spots {
            for Overlapped { slot, is_single } in Vec::from_iter(self.slots(spot)) {
                let is_exact = is_plain && is_single && spots.len() == 1 && spot.offsets == slot.offsets;
                self.take_ticket(state, slot.cell(spot.object), new, is_exact.then(|| state.number(old)));
            }
        }
        self.write(state, spots, cells::is_tracked(place.ty).then_some(new), Some(trend));
    }

    pub(super) fn compare_swap(
        &mut self,
        mut state: State,
        dst: Var,
        place: &Place,
        operands: [Operand; 2],
        outcomes: &mut Vec<State>,
    ) {
        let (spots, old) = self.begin_update(&mut state, dst, place);
        let expected = self.operand(&mut state, operands[0]);
        let equal = self.binary(&mut state, BinOp::Eq, place.ty.scalar(), [&old, &expected], Overflow::Wraps);
        let mut failed = state.clone();
        if failed.assume(&equal, false) {
            outcomes.push(failed);
        }
        if state.assume(&equal, true) {
            let desired = self.operand(&mut state, operands[1]);
            self.finish_update(&mut state, &spots, place, &old, &desired);
            outcomes.push(state);
        }
    }

    fn extent(&mut self, state: &mut State, place: &Place, extent: Extent) -> RawAccess {
        let range = match extent {
            Extent::Typed => place.size().map_or(Interval::ALL, |size| Interval::exactly(size.into())),
            Extent::Bytes(size) => {
                let size = self.operand(state, size);
                state.value(&size).raw()
            }
            Extent::Rest | Extent::Text(_) => Interval::ALL,
            Extent::Object => Interval::exactly(1),
        };
        let size = u64::try_from(range.most()).ok().filter(|size| *size < UNBOUNDED && range.least() >= 0);
        let spots = if size == Some(0) { Spots::new() } else { self.spots(state, place, size) };
        RawAccess { spots, is_exact: size.is_some() && range.constant().is_some() }
    }

    pub(super) fn raw_access(&mut self, state: &mut State, op: &Op) {
        match *op {
            Op::Read(ref place, extent) => {
                let spots = self.extent(state, place, extent).spots;
                self.note_access(state, Some(&spots), false);
            }
            Op::Fill(ref place, Extent::Object, _) => {
                let spots = self.extent(state, place, Extent::Object).spots;
                self.note_access(state, Some(&spots), true);
            }
            Op::Expire(ref place) => {
                let spots = self.extent(state, place, Extent::Typed).spots;
                self.note_access(state, Some(&spots), true);
            }
            Op::Fill(ref place, extent, byte) => {
                let byte = self.operand(state, byte);
                let RawAccess { spots, is_exact } = self.extent(state, place, extent);
                self.note_access(state, Some(&spots), true);
                if state.value(&byte).raw().constant() == Some(0) {
                    self.zero(state, &spots, is_exact)
                } else {
                    self.write(state, &spots, None, None)
                }
            }
            Op::Copy { ref to, ref from, extent } => {
                let size = if extent == Extent::Typed {
                    to.size().map_or(Extent::Rest, |size| Extent::Bytes(Operand::Int(size.into())))
                } else {
                    extent
                };
                let sources = self.extent(state, from, size).spots;
                let RawAccess { spots: targets, is_exact } = self.extent(state, to, size);
                self.note_access(state, Some(&sources), false);
                self.note_access(state, Some(&targets), true);
                let source = if is_exact && sources.len() == 1 { sources.first() } else { None };
                self.copy(state, &targets, source);
            }
            _ => self.note_access(state, None, true),
        }
    }

    fn copy(&mut self, state: &mut State, targets: &Spots, source: Option<&Spot>) {
        if let ([target], Some(source)) = (&targets[..], source)
            && let Some(start) = target.offsets.constant()
            && !target.object.is_outside()
        {
            self.copy_slots(state, target, start, source);
        } else {
            self.write(state, targets, None, None);
        }
    }

    /// Copies slot by slot to a target that is at the offset `start`.
    fn copy_slots(&mut self, state: &mut State, target: &Spot, start: i128, source: &Spot) {
        let mut values = Vec::new();
        self.overwrite_listed(state, target);
        self.note_last(state, target, None);
        for Overlapped { slot, .. } in Vec::from_iter(self.slots(target)) {
            let part = |spot: &Spot, offsets| Spot { offsets, size: slot.size(), form: None, object: spot.object };
            let inner = slot.offsets.plus(Interval::exactly(-start));
            let is_inside =
                inner.constant().is_some() && inner.is_within(0, i128::from(target.size) - i128::from(slot.size()));
            let value =
                is_inside.then(|| self.read(state, &[part(source, source.offsets.plus(inner))].into(), slot.ty));
            values.push((part(target, slot.offsets), value.map(|value| Expr::from(state.value(&value)))));
        }
        for (spot, value) in values {
            self.write(state, &[spot], value.as_ref(), None);
        }
    }

    fn zero(&mut self, state: &mut State, spots: &[Spot], is_exact: bool) {
        for spot in spots {
            self.overwrite_listed(state, spot);
            self.note_last(state, spot, None);
            if spot.object.is_outside() {
                self.write(state, std::slice::from_ref(spot), None, None);
            }
            let Some(&scope::Tracking { is_single, is_constant, .. }) = self.tracking(spot.object) else { continue };
            if is_constant && self.initialises.is_none() {
                continue;
            }
            for Overlapped { slot, .. } in Vec::from_iter(self.slots(spot)) {
                let size = i128::from(slot.size());
                let end = if spot.size >= UNBOUNDED && is_exact {
                    INFINITY
                } else {
                    spot.offsets.least() + i128::from(spot.size) - size
                };
                let is_inside = is_exact
                    && spot.offsets.constant().is_some()
                    && spot.offsets.least() <= slot.offsets.least()
                    && slot.offsets.most() <= end;
                // A member of which only a part is cleared has a new value.
                let is_whole = is_inside
                    || size == 1
                    || (is_exact
                        && [spot.offsets, spot.offsets.plus(Interval::exactly(spot.size.into()))].iter().all(|edge| {
                            !overlap((*edge, 1), (slot.offsets.plus(Interval::exactly(1)), slot.size() - 1))
                        }));
                self.take_ticket(state, slot.cell(spot.object), &Expr::constant(0), None);
                let value = if is_whole { Expr::constant(0) } else { Interval::ALL.into() };
                self.write_cell(
                    state,
                    slot.cell(spot.object),
                    &value,
                    is_inside && is_single && spots.len() == 1,
                    Some(Trend::ANY),
                );
            }
        }
    }

    pub(super) fn allocate(&mut self, state: &mut State, dst: Var, size: Operand, zeroed: bool) -> Expr {
        let targets = self.frame().facts.targets(dst);
        let size = self.operand(state, size);
        let whole = |target: &racelens_analysis::memory::Target| Spot {
            object: target.object,
            offsets: Interval::exactly(0),
            size: UNBOUNDED,
            form: None,
        };
        let spots: Vec<Spot> =
            targets.iter().filter(|target| matches!(target.object.origin, Origin::Heap(_))).map(whole).collect();

        // No thread can know anything of an object that was not there.
        let is_new = matches!(&spots[..], [only] if only.object.unique);
        if zeroed {
            self.zero(state, &spots, true);
        } else if !is_new {
            self.write(state, &spots, None, None);
        }
        let [Spot { object, .. }] = spots[..] else { return Interval::ALL.into() };
        if object.unique && object.shared {
            state.unpublished.push(object);
        }
        if object.unique && object.size.is_none() && self.options.checks_any() {
            state.assign(Dim::Size(object), &Expr::Number(state.number(&size)));
        }
        Expr::Pointer(Pointer::Into { object, may_be_null: true }, Linear::constant(0))
    }
}
