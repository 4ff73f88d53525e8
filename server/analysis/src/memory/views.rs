//! What a pointer reaches when it is used as one to some type.
//!
//! A C program keeps to its types (C11 6.5p7), and shows it where it does not. So `p->f`, with `p` a `struct S *`, reaches
//! only places where an `S` can live: a part of that type, or an object that the program is seen to take for one.
//!
//! Allocated memory has no declared type, so an access to it is never dropped. If the allocation was made as something
//! else, the access goes to [`Origin::Reused`], where it meets all the others that use such memory as an `S`.
//! A pointer to anything but a struct or a union reaches whatever it points to.

use std::cell::RefCell;
use std::rc::Rc;

use racelens_domains::Strided;
use racelens_ir::types::{Length, Record};
use racelens_ir::{Kind, Type};
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::objects::ends_openly;
use super::{Move, ObjectData, Origin, Party, Position, UNBOUNDED, occurrences};

const MAX_NUMBER_SIZE: u64 = 8;

/// Where one move leads from a position in an object.
pub(super) enum Step {
    /// To any of these positions in the same object. There is none if the move is undefined there.
    Within(SmallVec<[Position; 1]>),
    /// To the start of another outside object.
    Outside(Type, Party),
    /// To the start of a struct of this type in reused memory.
    Reused(Type),
}

/// Whether a pointer to this type reaches only places where one can live.
///
/// A packed struct or a union that only wraps a number is how programs read any memory as that number.
pub fn is_filter(ty: Type) -> bool {
    let wraps_number = |record: &Record| {
        (record.is_union || ty.align() == 1) && ty.size() <= Some(MAX_NUMBER_SIZE) && !ty.has_pointers()
    };
    ty.record().is_some_and(|record| !wraps_number(record)) && !ty.has_unknown()
}

/// The same few pairs of types are asked about for each pointer.
pub(super) fn cached_occurrences(outer: Type, inner: Type) -> Rc<[Strided]> {
    /// By the outer type and the inner one.
    type Cache = FxHashMap<(Type, Type), Rc<[Strided]>>;
    thread_local!(static CACHE: RefCell<Cache> = RefCell::default());
    CACHE.with_borrow_mut(|cache| {
        cache.entry((outer, inner)).or_insert_with(|| occurrences(outer, inner).into()).clone()
    })
}

/// The type of an object, or of its elements.
pub(super) fn element_type(mut ty: Type) -> Type {
    while let Kind::Array(element, _) = *ty.kind() {
        ty = element;
    }
    ty
}

/// Whether a position is in memory that has no struct type: a buffer, or what is allocated behind a struct.
pub(super) fn is_untyped(object: &ObjectData, position: Position) -> bool {
    let is_buffer =
        element_type(object.ty).record().is_none() && (object.is_heap() || object.ty.is_array() || object.ty.is_void());
    object.function().is_none() && is_buffer
        || (position.is_in_bytes() && is_in_plain_array(object.ty, position.offsets().base().max(0) as u64))
}

/// Whether an offset in a type is in an array whose elements hold no pointers.
fn is_in_plain_array(mut ty: Type, mut offset: u64) -> bool {
    loop {
        match *ty.kind() {
            Kind::Array(element, _) if !element.has_pointers() => return true,
            Kind::Array(element, _) => (ty, offset) = (element, offset % element.size().unwrap_or(1).max(1)),
            Kind::Record(ref record) if record.is_union => return true,
            Kind::Record(ref record) => {
                let Some(field) = record.fields.iter().rfind(|field| field.offset <= offset) else { return true };
                (ty, offset) = (field.ty, offset - field.offset);
            }
            _ => return false,
        }
    }
}

/// Whether arithmetic on bytes has led to a position, so that it says nothing of where a struct starts.
pub(super) fn is_lost(position: Position, ty: Type) -> bool {
    position.offsets().strides().any(|stride| stride < ty.align().max(2))
}

/// Whether an allocation may have room behind its struct.
pub(super) fn is_larger(object: &ObjectData) -> bool {
    object.is_heap() && object.size.is_none_or(|size| Some(size) > object.ty.size())
}

/// Where the parts of an object start that have a struct type, or are taken for one.
pub(super) fn all_parts(object: &ObjectData, ty: Type) -> SmallVec<[Strided; 4]> {
    let declared = cached_occurrences(object.ty, ty);
    let mut all = SmallVec::<[Strided; 4]>::from_iter(declared.iter().map(|first| object.in_each_element(*first)));
    for pun in &object.puns {
        for part in cached_occurrences(pun.ty, ty).iter() {
            let dimensions = part.dimensions();
            all.push(dimensions.fold(pun.offsets.shift(part.base()), |all, (stride, count)| all.spread(stride, count)));
        }
    }
    all
}

/// How many parts of some type an object has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Containment {
    None,
    /// Its own type has one, at this offset.
    One(i64),
    Other,
}

pub fn containment(object: &ObjectData, ty: Type) -> Containment {
    match (all_parts(object, ty).len(), only_occurrence(object.ty, ty)) {
        (0, _) => Containment::None,
        (1, Some(offset)) => Containment::One(offset),
        _ => Containment::Other,
    }
}

/// The offset of `inner` in `outer`, if it occurs there just once.
pub fn only_occurrence(outer: Type, inner: Type) -> Option<i64> {
    let [only] = cached_occurrences(outer, inner)[..] else { return None };
    only.exact()
}

/// Those of them that a position may be at.
pub(super) fn parts_at(object: &ObjectData, position: Position, ty: Type) -> SmallVec<[Position; 1]> {
    let (offsets, all) = (position.offsets(), all_parts(object, ty));
    if !is_lost(position, ty) {
        return if all.iter().any(|part| part.overlaps(1, offsets, 1)) { smallvec![position] } else { SmallVec::new() };
    }
    // Of all that arithmetic on bytes may have led to, only the starts of these parts are valid results.
    let size = if ends_openly(ty) { UNBOUNDED } else { ty.size().unwrap_or(1) };
    all.into_iter().filter(|part| part.overlaps(size, offsets, 1)).map(Position::from).collect()
}

/// Whether an object's own type says too little to rule out a struct at a position.
fn has_room_for(object: &ObjectData, position: Position, ty: Type) -> bool {
    let is_start = position.offsets() == Strided::at(0);
    match object.origin {
        Origin::Reused(_) => false,
        _ if object.ty.has_unknown() && !object.is_heap() => true,
        _ if object.ty.is_void() && !object.is_heap() => !is_lost(position, ty),
        _ if object.ty.is_void() || object.ty.has_unknown() => is_start && object.size == ty.size(),
        // An allocation has the type of its first use, which may be that of a first member.
        _ => {
            let is_first_member = || cached_occurrences(ty, object.ty).iter().any(|part| part.base() == 0);
            is_start && is_larger(object) && object.ty.record().is_some() && is_first_member()
        }
    }
}

fn view(object: &ObjectData, position: Position, ty: Type) -> Step {
    if position.offsets() == Strided::at(0) && object.ty.is_compatible(ty) {
        return Step::Within(smallvec![position]);
    }
    let parts = parts_at(object, position, ty);
    if !parts.is_empty() {
        Step::Within(parts)
    } else if has_room_for(object, position, ty) {
        Step::Within(smallvec![position])
    } else if object.is_heap() || is_untyped(object, position) {
        Step::Reused(ty)
    } else {
        Step::Within(SmallVec::new())
    }
}

/// Outside objects go by type alone, so a move in one may lead to one of another type.
fn step_outside(ty: Type, party: Party, position: Position, step: Move<Option<i64>>) -> Step {
    let stay = Step::Within(smallvec![position]);
    match step {
        Move::View(view) if is_filter(view) && is_lost(position, view) => Step::Outside(view, party),
        Move::View(view) if view.is_void() || view.is_function() || view.is_compatible(ty) => stay,
        Move::View(view) => {
            let here = |offsets: &Strided| offsets.overlaps(1, position.offsets(), 1);
            let fits = !ty.is_void() && (view.is_character() || cached_occurrences(ty, view).iter().any(here));
            if fits { stay } else { Step::Outside(view, party) }
        }
        Move::Advance { stride, .. } if ty.size().is_none_or(|size| size == stride) => stay,
        _ => match position.after(step) {
            moved if ty.is_void() || moved.offsets().base() < 0 => Step::Outside(Type::void(), party),
            moved => Step::Within(smallvec![moved]),
        },
    }
}

/// The length of the array at an offset in a type, if that is all of a struct which other members follow. Such a wrapper, as round
/// a set of bits, is no header of a longer allocation.
fn wrapped_length(mut ty: Type, mut offset: u64) -> Option<u64> {
    let mut is_followed = false;
    loop {
        let fields = &ty.record().filter(|record| !record.is_union)?.fields;
        if let ([only], true, 0) = (&fields[..], is_followed, offset)
            && let Kind::Array(_, Length::Fixed(length @ 1..)) = *only.ty.kind()
        {
            return Some(length);
        }
        let position = fields.iter().rposition(|field| field.offset <= offset)?;
        is_followed |= position + 1 < fields.len();
        (ty, offset) = (fields[position].ty, offset - fields[position].offset);
    }
}

pub(super) fn step(object: &ObjectData, position: Position, mut step: Move<Option<i64>>) -> Step {
    if let Move::Element { count: count @ None, .. } = &mut step
        && object.puns.is_empty()
    {
        *count = position.offsets().exact().and_then(|offset| wrapped_length(object.ty, offset.try_into().ok()?));
    }
    match (&object.origin, step) {
        (&Origin::Outside(ty, party), _) => step_outside(ty, party, position, step),
        (_, Move::View(ty)) if is_filter(ty) => view(object, position, ty),
        (_, Move::Advance { index: None, .. }) => Step::Within(smallvec![enter_array(object, position).after(step)]),
        _ => Step::Within(smallvec![position.after(step)]),
    }
}

/// A pointer that has been made as `&s->data`, for an array that has no end, is in that array.
fn enter_array(object: &ObjectData, position: Position) -> Position {
    let last = object.ty.record().and_then(|record| record.fields.last()).filter(|_| ends_openly(object.ty));
    match last {
        Some(last) if last.offset > 0 && position == Strided::at(last.offset as i64).into() => {
            let stride = element_type(last.ty).size().unwrap_or(1);
            position.after(Move::Element { index: Some(0), stride, count: None })
        }
        _ => position,
    }
}
