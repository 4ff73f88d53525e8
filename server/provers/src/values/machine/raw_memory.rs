//! Operations on raw memory: copies, fills and allocations.

use racelens_domains::numeric::{INFINITY, Interval, Linear};
use racelens_ir::{Extent, Op, Operand, Place, Var};

use super::Machine;
use super::access::Overlapped;
use super::notes::AccessKind;
use super::places::{ByteRange, ByteRanges};
use crate::values::cells::overlap;
use crate::values::state::{Expr, State};
use crate::values::{Dim, Pointer, Trend, scope};
use racelens_analysis::memory::UNBOUNDED;

/// The bytes of an access to raw memory.
struct RawAccess {
    byte_ranges: ByteRanges,
    /// The access is sure to cover their whole size.
    is_exact: bool,
}

impl Machine<'_> {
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
        let byte_ranges = if size == Some(0) { ByteRanges::new() } else { self.byte_ranges(state, place, size) };
        RawAccess { byte_ranges, is_exact: size.is_some() && range.constant().is_some() }
    }

    pub(super) fn raw_access(&mut self, state: &mut State, op: &Op) {
        match *op {
            Op::Read(ref place, extent) => {
                let byte_ranges = self.extent(state, place, extent).byte_ranges;
                self.note_access(state, Some(&byte_ranges), AccessKind::Read);
            }
            Op::Fill(ref place, Extent::Object, _) => {
                let byte_ranges = self.extent(state, place, Extent::Object).byte_ranges;
                self.note_access(state, Some(&byte_ranges), AccessKind::Write);
            }
            Op::Expire(ref place) => {
                let byte_ranges = self.extent(state, place, Extent::Typed).byte_ranges;
                self.note_access(state, Some(&byte_ranges), AccessKind::Write);
            }
            Op::Fill(ref place, extent, byte) => {
                let byte = self.operand(state, byte);
                let RawAccess { byte_ranges, is_exact } = self.extent(state, place, extent);
                self.note_access(state, Some(&byte_ranges), AccessKind::Write);
                if state.value(&byte).raw().constant() == Some(0) {
                    self.zero(state, &byte_ranges, is_exact)
                } else {
                    self.write(state, &byte_ranges, None, None)
                }
            }
            Op::Copy { ref to, ref from, extent } => {
                let size = if extent == Extent::Typed {
                    to.size().map_or(Extent::Rest, |size| Extent::Bytes(Operand::Int(size.into())))
                } else {
                    extent
                };
                let sources = self.extent(state, from, size).byte_ranges;
                let RawAccess { byte_ranges: targets, is_exact } = self.extent(state, to, size);
                self.note_access(state, Some(&sources), AccessKind::Read);
                self.note_access(state, Some(&targets), AccessKind::Write);
                let source = if is_exact && sources.len() == 1 { sources.first() } else { None };
                self.copy(state, &targets, source);
            }
            _ => self.note_access(state, None, AccessKind::Write),
        }
    }

    fn copy(&mut self, state: &mut State, targets: &ByteRanges, source: Option<&ByteRange>) {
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
    fn copy_slots(&mut self, state: &mut State, target: &ByteRange, start: i128, source: &ByteRange) {
        let mut values = Vec::new();
        self.overwrite_listed(state, target);
        self.note_last(state, target, None);
        for Overlapped { slot, .. } in Vec::from_iter(self.slots(target)) {
            let part = |byte_range: &ByteRange, offsets| ByteRange {
                offsets,
                size: slot.size(),
                form: None,
                object: byte_range.object,
            };
            let inner = slot.offsets.plus(Interval::exactly(-start));
            let is_inside =
                inner.constant().is_some() && inner.is_within(0, i128::from(target.size) - i128::from(slot.size()));
            let value =
                is_inside.then(|| self.read(state, &[part(source, source.offsets.plus(inner))].into(), slot.ty));
            values.push((part(target, slot.offsets), value.map(|value| Expr::from(state.value(&value)))));
        }
        for (byte_range, value) in values {
            self.write(state, &[byte_range], value.as_ref(), None);
        }
    }

    fn zero(&mut self, state: &mut State, byte_ranges: &[ByteRange], is_exact: bool) {
        for byte_range in byte_ranges {
            self.overwrite_listed(state, byte_range);
            self.note_last(state, byte_range, None);
            if byte_range.object.is_outside() {
                self.write(state, std::slice::from_ref(byte_range), None, None);
            }
            let Some(&scope::Tracking { is_single, is_constant, .. }) = self.tracking(byte_range.object) else {
                continue;
            };
            if is_constant && self.initialises.is_none() {
                continue;
            }
            for Overlapped { slot, .. } in Vec::from_iter(self.slots(byte_range)) {
                let size = i128::from(slot.size());
                let end = if byte_range.size >= UNBOUNDED && is_exact {
                    INFINITY
                } else {
                    byte_range.offsets.least() + i128::from(byte_range.size) - size
                };
                let is_inside = is_exact
                    && byte_range.offsets.constant().is_some()
                    && byte_range.offsets.least() <= slot.offsets.least()
                    && slot.offsets.most() <= end;
                // A member of which only a part is cleared has a new value.
                let is_whole = is_inside
                    || size == 1
                    || (is_exact
                        && [byte_range.offsets, byte_range.offsets.plus(Interval::exactly(byte_range.size.into()))]
                            .iter()
                            .all(|edge| {
                                !overlap((*edge, 1), (slot.offsets.plus(Interval::exactly(1)), slot.size() - 1))
                            }));
                self.take_ticket(state, slot.cell(byte_range.object), &Expr::constant(0), None);
                let value = if is_whole { Expr::constant(0) } else { Interval::ALL.into() };
                self.write_cell(
                    state,
                    slot.cell(byte_range.object),
                    &value,
                    is_inside && is_single && byte_ranges.len() == 1,
                    Some(Trend::ANY),
                );
            }
        }
    }

    pub(super) fn allocate(&mut self, state: &mut State, dst: Var, size: Operand, zeroed: bool) -> Expr {
        let targets = self.frame().facts.targets(dst);
        let size = self.operand(state, size);
        let whole = |target: &racelens_analysis::memory::Target| ByteRange {
            object: target.object,
            offsets: Interval::exactly(0),
            size: UNBOUNDED,
            form: None,
        };
        let byte_ranges: Vec<ByteRange> = targets.iter().filter(|target| target.object.is_heap()).map(whole).collect();

        // No thread can know anything of an object that was not there.
        let is_new = matches!(&byte_ranges[..], [only] if only.object.unique);
        if zeroed {
            self.zero(state, &byte_ranges, true);
        } else if !is_new {
            self.write(state, &byte_ranges, None, None);
        }
        let [ByteRange { object, .. }] = byte_ranges[..] else { return Interval::ALL.into() };
        if object.unique && object.shared {
            state.unpublished.push(object);
        }
        if object.unique && object.size.is_none() && self.options.checks_any() {
            state.assign(Dim::Size(object), &Expr::Number(state.number(&size)));
        }
        Expr::Pointer(Pointer::Into { object, may_be_null: true }, Linear::constant(0))
    }
}
