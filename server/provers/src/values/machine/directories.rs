//! Handles that are kept in a struct for each thread, behind an array of pointers.
//!
//! If each of those structs has one owner, different elements lead to different handles. The handle at some shift from the
//! pointer at some offset is then treated as one in the array itself, at `offset * SPREAD + shift`.

use racelens_domains::Strided;
use racelens_domains::numeric::{Domain, Interval};
use racelens_ir::{Base, Operand, Place, Program, Step};
use racelens_syntax::Db;

use super::Machine;
use super::places::ByteRange;
use crate::values::state::{Expr, HandleArray, State};
use crate::values::{Focus, Pointer};
use racelens_analysis::locksets::contexts;
use racelens_analysis::locksets::summary::AccessKind;
use racelens_analysis::memory;
use racelens_analysis::memory::Object;

const SPREAD: i128 = 4096;

/// The objects with handles that an array leads to, if only the first thread writes it and they each have one owner.
#[salsa::tracked]
fn listed<'db>(db: &'db dyn Db, program: Program<'db>, array: Object) -> Vec<Object> {
    let has_handles = |object: &Object| object.is_heap() && !object.unique && !object.handles.is_empty();
    let all = Vec::from_iter(memory::solution(db, program).reach_from([array]).filter(has_handles));
    let is_foreign = |(access, threads): &(contexts::Access, fixedbitset::FixedBitSet)| {
        let reaches = access.targets.iter().any(|target| target.object == array)
            || (array.nameable && access.targets.any_outside());
        access.kind == AccessKind::Write && reaches && !threads.ones().eq([0])
    };
    let is_owned = |object: &Object| object.shared && !contexts::is_copied(db, program, *object);
    let has_regions = program.options(db).runs(racelens_ir::options::Stage::Regions);
    let is_sound =
        has_regions && all.iter().all(is_owned) && !contexts::activity(db, program).accesses.iter().any(is_foreign);
    if is_sound { all } else { Vec::new() }
}

impl<'a> Machine<'a> {
    fn listed(&self, array: Object) -> &'a [Object] {
        let is_first = self.task.thread.is_some_and(|thread| thread.parent.is_none());
        let may_be = self.task.focus == Focus::Races
            && is_first
            && array.unique
            && array.handles.is_empty()
            && array.ty.has_pointers();
        if may_be { listed(self.db, self.program, array) } else { &[] }
    }

    fn pointer_size(&self) -> u64 {
        racelens_ir::program::program_target(self.db, self.program).pointer
    }

    /// The pointer that is at a byte range, as a value that remembers where it is from. `register` is the one that gets it.
    pub(super) fn through(&self, byte_ranges: &[ByteRange], register: Operand) -> Option<Expr> {
        let [byte_range] = byte_ranges else { return None };
        let targets = self.frame().facts.pointees(register);
        let is_listed =
            |target: &racelens_analysis::memory::Target| self.listed(byte_range.object).contains(&target.object);
        let is_whole = byte_range.size == self.pointer_size()
            && targets.any_handles()
            && targets.offset() == Some(0)
            && targets.iter().all(is_listed);
        if !is_whole {
            return None;
        }
        Some(Expr::Pointer(Pointer::Through(byte_range.object, 0), byte_range.form.clone()?))
    }

    /// Where a handle counts as being, if a place is reached through such a pointer.
    pub(super) fn listed_handle(&mut self, state: &mut State, place: &Place) -> Option<ByteRange> {
        let Base::Pointer(pointer, _) = place.base else { return None };
        let pointer = self.operand(state, pointer);
        let (Some(Pointer::Through(object, shift)), offset) = state.parts(&pointer) else { return None };
        let shift = i128::from(shift + constant_distance(place)?);
        let form = offset.scaled(SPREAD).offset(shift);
        let size = self.pointer_size();
        (0..SPREAD).contains(&shift).then(|| ByteRange {
            object,
            offsets: state.environment.numbers.bound(&form),
            size,
            form: Some(form),
        })
    }

    /// The array of handles that such a byte range is in.
    pub(super) fn listed_array(&self, byte_range: &ByteRange) -> Option<HandleArray> {
        let stride = self.pointer_size() * SPREAD as u64;
        let (modulus, residue) = byte_range.offsets.congruence();
        let is_even = modulus % i128::from(stride) == 0 && !self.listed(byte_range.object).is_empty();
        if !is_even {
            return None;
        }
        Some(HandleArray {
            object: byte_range.object,
            offsets: Strided::at(residue.rem_euclid(stride.into()) as i64).spread(stride, None),
        })
    }

    /// A handle is stored at some byte ranges. Unless it is known by its array, it may be that of any element.
    pub(super) fn forget_listed_handles(
        &self,
        state: &mut State,
        byte_ranges: &[ByteRange],
        known: Option<&ByteRange>,
    ) {
        let may_lead = |array: Object| {
            known.is_none_or(|known| known.object != array)
                && byte_ranges.iter().any(|byte_range| self.listed(array).contains(&byte_range.object))
        };
        for child in &mut state.children {
            if child.handles.is_some_and(|handles| may_lead(handles.object)) {
                child.handles = None;
            }
        }
        state.forget_handles(|pointer| matches!(pointer, Pointer::HandleIn(array) if may_lead(array)));
    }

    /// To be called for a write, which may replace a pointer in such an array.
    pub(super) fn overwrite_listed(&self, state: &mut State, byte_range: &ByteRange) {
        if self.listed(byte_range.object).is_empty() {
            return;
        }
        state.forget_handles(
            |pointer| matches!(pointer, Pointer::Through(array, _) | Pointer::HandleIn(array) if array == byte_range.object),
        );
        for at in 0..state.children.len() {
            let Some(HandleArray { offsets: array, .. }) =
                state.children[at].handles.filter(|handles| handles.object == byte_range.object)
            else {
                continue;
            };
            let form = match &byte_range.form {
                Some(form) if byte_range.size == self.pointer_size() => {
                    Some(form.scaled(SPREAD).offset(array.base().into()))
                }
                _ => None,
            };
            Self::overwrite_handles(state, at, &[ByteRange { offsets: Interval::ALL, form, ..*byte_range }].into());
        }
    }
}

pub(super) fn constant_distance(place: &Place) -> Option<i64> {
    place.steps.iter().map(|step| if let Step::Shift(bytes) = *step { Some(bytes) } else { None }).sum()
}
