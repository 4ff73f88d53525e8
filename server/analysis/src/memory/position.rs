//! Where in its object a pointer is, and how it moves there.
//!
//! A position is a set of byte offsets, so unions, casts and `container_of` need no special care. A pointer into an array
//! also knows the array's bounds, and arithmetic keeps it within them. That is sound for a program with no out-of-bounds
//! access.

use racelens_domains::Strided;
use racelens_ir::Type;

use super::ObjectData;

/// The size of an access that has no known end.
pub const UNBOUNDED: u64 = 1 << 50;

/// One step from a pointer to a place. `I` is what is known of an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Move<I> {
    /// The pointer is used as one to this type.
    View(Type),
    Shift(i64),
    Element {
        index: I,
        stride: u64,
        count: Option<u64>,
    },
    Advance {
        index: I,
        stride: u64,
    },
}

/// Moves whose indices are constants, or not known.
pub type Path = Vec<Move<Option<i64>>>;

impl<I> Move<I> {
    pub fn map<J>(self, convert: impl FnOnce(I) -> J) -> Move<J> {
        match self {
            Self::View(ty) => Move::View(ty),
            Self::Shift(bytes) => Move::Shift(bytes),
            Self::Element { index, stride, count } => Move::Element { index: convert(index), stride, count },
            Self::Advance { index, stride } => Move::Advance { index: convert(index), stride },
        }
    }
}

/// The moves from a place's base to the place.
pub fn moves(place: &racelens_ir::Place) -> impl Iterator<Item = Move<racelens_ir::Operand>> {
    use racelens_ir::{Base, Step};
    let view = if let Base::Pointer(_, view) = place.base { Some(Move::View(view.unqualified())) } else { None };
    view.into_iter().chain(place.steps.iter().map(|step| match *step {
        Step::Shift(bytes) => Move::Shift(bytes),
        Step::Element { index, stride, count } => Move::Element { index, stride, count },
        Step::Advance { index, stride } => Move::Advance { index, stride },
    }))
}

/// The array that a pointer is in, and its index if that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct InArray {
    stride: u64,
    count: Option<u32>,
    index: Option<u32>,
}

/// Where in its object a pointer may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Position {
    /// Of the pointer, or of the first element of its array.
    start: Strided,
    array: Option<InArray>,
}

impl From<Strided> for Position {
    fn from(start: Strided) -> Self {
        Self { start, array: None }
    }
}

impl Position {
    pub fn start() -> Self {
        Strided::at(0).into()
    }

    pub fn offsets(self) -> Strided {
        match self.array {
            None => self.start,
            Some(InArray { stride, index: Some(index), .. }) => self.start.shift(scale(index.into(), stride)),
            Some(InArray { stride, count, index: None }) => self.start.spread(stride, count.map(u64::from)),
        }
    }

    /// Anywhere in the same array, if it is in one.
    pub(crate) fn in_any_element(self) -> Option<Self> {
        Some(Self { array: Some(InArray { index: None, ..self.array? }), ..self })
    }

    /// Whether it is in an array of bytes.
    pub(super) fn is_in_bytes(self) -> bool {
        self.array.is_some_and(|array| array.stride == 1)
    }

    /// The offsets and the size of an access here. With no size, it may run to the end of the array or the object.
    pub fn extent(self, size: Option<u64>) -> (Strided, u64) {
        match (self.array, size) {
            (Some(InArray { stride, count: Some(count), index }), _)
                if size.is_none_or(|size| index.is_none() && size > stride) =>
            {
                let skipped = index.unwrap_or(0).min(count);
                let rest = stride.saturating_mul((count - skipped).into());
                (self.start.shift(scale(skipped.into(), stride)), rest.max(size.unwrap_or(0)).min(UNBOUNDED))
            }
            _ => (self.offsets(), size.unwrap_or(UNBOUNDED).min(UNBOUNDED)),
        }
    }

    fn in_array(start: Strided, stride: u64, count: Option<u32>, index: Option<i64>) -> Self {
        match index.map(|index| (index, u32::try_from(index))) {
            Some((_, Ok(index))) if count.is_none_or(|count| index <= count) => {
                Self { start, array: Some(InArray { stride, count, index: Some(index) }) }
            }
            // A step back may lead to the struct around the array. One past its end is undefined.
            Some((index, _)) if index < 0 => start.shift(scale(index, stride)).into(),
            _ => Self { start, array: Some(InArray { stride, count, index: None }) },
        }
    }

    /// `Advance` by an index that is not known covers every index.
    pub fn after(self, step: Move<Option<i64>>) -> Self {
        match (step, self.array) {
            (Move::View(_), _) => self,
            _ if self.start == Strided::ANYWHERE => Strided::ANYWHERE.into(),
            (Move::Shift(bytes), _) => self.offsets().shift(bytes).into(),
            (Move::Element { index, stride, count }, _) => {
                Self::in_array(self.offsets(), stride.max(1), count.and_then(|count| count.try_into().ok()), index)
            }
            (Move::Advance { index, stride }, Some(array)) if stride == array.stride => {
                let moved = array.index.zip(index).map(|(old, by)| by.saturating_add(old.into()));
                Self::in_array(self.start, stride, array.count, moved)
            }
            (Move::Advance { index: Some(index), stride }, _) => self.offsets().shift(scale(index, stride)).into(),
            (Move::Advance { index: None, .. }, Some(InArray { stride, count, .. })) => Self::in_array(
                self.start,
                1,
                count.and_then(|count| u32::try_from(stride.checked_mul(count.into())?).ok()),
                None,
            ),
            (Move::Advance { index: None, stride }, None) => self.start.any_multiple(stride).into(),
        }
    }
}

fn scale(index: i64, stride: u64) -> i64 {
    index.saturating_mul(stride.min(UNBOUNDED) as i64)
}

/// A pointer may stand just past its object, but no further.
pub(super) fn is_in_bounds(object: &ObjectData, position: Position) -> bool {
    let offsets = position.offsets();
    let below = offsets.exact().is_some_and(|offset| offset < 0);
    object.is_outside() || (!below && object.size.is_none_or(|size| offsets.base() <= size as i64))
}
