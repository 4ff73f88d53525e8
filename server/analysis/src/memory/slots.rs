//! What a programmer takes an address for: a part of a variable, or a field of any struct of some type.
//!
//! It is read off the way that the address is written, so it is known even where the pointer may lead almost anywhere. It only
//! serves as evidence, and proves nothing.

use racelens_domains::Strided;
use racelens_ir::{Kind, Type};
use racelens_syntax::{Id, internable};

use super::objects::ends_openly;
use super::views::cached_occurrences;
use super::{MemoryLocation, Move, Object, ObjectData, Origin, PointsToSet, Position, is_filter};

/// What a [`Slot`] is a part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Holder {
    /// A variable, or an allocation that is no struct. A local struct of which there are many goes by its type.
    Object(Object),
    Struct(Type),
}

/// Some bytes of a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot {
    pub holder: Holder,
    pub offsets: Strided,
    pub size: u64,
}

internable!(Slot);

/// Offsets in an array, as offsets in one element of it.
fn in_element(offsets: Strided, stride: u64) -> Strided {
    let inner = offsets.dimensions().filter(|(own, _)| *own < stride);
    inner.fold(Strided::at(offsets.base().rem_euclid(stride.max(1) as i64)), |all, (own, count)| all.spread(own, count))
}

impl Holder {
    pub fn ty(self) -> Type {
        match self {
            Self::Object(object) => object.ty,
            Self::Struct(ty) => ty,
        }
    }
}

impl Slot {
    /// Of an address with these targets, which is reached by these moves. With no size, it runs to the end of its array.
    pub fn of(
        targets: &PointsToSet,
        moves: impl Iterator<Item = Move<Option<i64>>>,
        size: Option<u64>,
    ) -> Option<Self> {
        match (Self::by_targets(targets, size), Self::by_moves(moves, size)) {
            (Some(own @ Self { holder: Holder::Object(object), .. }), _) if !object.is_heap() => Some(own),
            (Some(own), Some(written)) if own.holder.ty().size() > written.holder.ty().size() => Some(own),
            (own, written) => written.or(own),
        }
    }

    /// There is none if the place within a struct has been lost.
    pub fn of_location(MemoryLocation { object, offsets, size }: MemoryLocation) -> Option<Self> {
        let is_struct = object.ty.record().is_some();
        let is_one_of_many = matches!(object.origin, Origin::Local { .. }) && !object.unique;
        if is_struct && (object.is_heap() || object.is_outside() || is_one_of_many) {
            return Self::in_struct(object.ty, offsets, size);
        }
        let is_lost = object.is_outside() || object.is_summary() || (is_struct && offsets == Strided::ANYWHERE);
        (!is_lost).then_some(Self { holder: Holder::Object(object), offsets, size })
    }

    fn in_struct(ty: Type, offsets: Strided, size: u64) -> Option<Self> {
        let whole = ty.size()?;
        if offsets == Strided::ANYWHERE || offsets.base() < 0 {
            return None;
        }
        let holder = Holder::Struct(ty.unqualified());
        if ends_openly(ty) {
            return Some(Self { holder, offsets, size });
        }
        let offsets = in_element(offsets, whole);
        Some(Self { holder, offsets, size: size.min(whole.saturating_sub(offsets.base() as u64)) })
    }

    /// What unknown code may have put into the pointer does not count.
    fn by_targets(targets: &PointsToSet, size: Option<u64>) -> Option<Self> {
        if !targets.is_few() {
            return None;
        }
        let has_known = targets.iter().any(|target| !target.object.is_outside());
        let mut slots = Vec::new();
        for target in targets.iter().filter(|target| !has_known || !target.object.is_outside()) {
            let (offsets, size) = target.position.extent(size);
            slots.push(Self::of_location(MemoryLocation { object: target.object, offsets, size })?);
        }
        let widest = *slots.iter().max_by_key(|slot| (slot.offsets.exact().is_none(), slot.size))?;
        slots.iter().all(|slot| slot.overlaps(widest)).then_some(widest)
    }

    /// It is in the outermost struct that the moves pass through.
    fn by_moves(moves: impl Iterator<Item = Move<Option<i64>>>, size: Option<u64>) -> Option<Self> {
        let mut known: Option<(Type, Position)> = None;
        for step in moves {
            let is_part = |part: Type| {
                known.is_some_and(|(ty, at)| {
                    cached_occurrences(ty, part).iter().any(|start| start.overlaps(1, at.offsets(), 1))
                })
            };
            match step {
                Move::View(ty) if is_filter(ty) && !is_part(ty) => known = Some((ty, Position::start())),
                Move::Advance { stride, .. } if known.is_some_and(|(ty, _)| ty.size() == Some(stride)) => {}
                _ => known = known.map(|(ty, at)| (ty, at.after(step))),
            }
        }
        let (ty, at) = known?;
        let (offsets, size) = at.extent(size);
        let is_inside = ends_openly(ty) || u64::try_from(offsets.base()).ok() < ty.size();
        Self::in_struct(ty, offsets, size).filter(|_| is_inside)
    }

    pub fn location(self) -> MemoryLocation {
        let object = match self.holder {
            Holder::Object(object) => object,
            Holder::Struct(ty) => Id::new(ObjectData::reused(ty)),
        };
        MemoryLocation { object, offsets: self.offsets, size: self.size }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.holder == other.holder && self.offsets.overlaps(self.size, other.offsets, other.size)
    }

    /// The variable that it is in, if it is in one.
    pub fn variable(self) -> Option<Object> {
        match self.holder {
            Holder::Object(object) if !object.is_heap() => Some(object),
            _ => None,
        }
    }

    /// The same bytes as a part of each named struct around them, the outermost first.
    pub fn in_structs(self) -> Vec<Self> {
        let mut all = Vec::new();
        let mut ty = self.holder.ty();
        let mut offsets = self.offsets;
        while offsets != Strided::ANYWHERE && offsets.base() >= 0 {
            match *ty.kind() {
                Kind::Array(element, _) if element.size() >= Some(self.size) => {
                    offsets = in_element(offsets, element.size().unwrap_or(1));
                    ty = element;
                }
                Kind::Record(ref record) => {
                    if record.tag.or(record.alias).is_some() {
                        all.push(Self { holder: Holder::Struct(ty.unqualified()), offsets, size: self.size });
                    }
                    let start = offsets.base() as u64;
                    let field = record.fields.iter().find(|field| {
                        field.offset <= start
                            && field.size().is_some_and(|room| start + self.size <= field.offset + room)
                    });
                    let Some(field) = field else { break };
                    offsets = offsets.shift(-(field.offset as i64));
                    ty = field.ty;
                }
                _ => break,
            }
        }
        all
    }
}
