//! The parts of an object whose values are tracked.

use racelens_domains::Strided;
use racelens_domains::numeric::{INFINITY, Interval};
use racelens_ir::types::{Length, Part, Scalar};
use racelens_ir::{Type, fold};

use racelens_analysis::memory::{Object, Origin};

/// An array with more elements has one slot for them all.
const MAX_ELEMENTS: u64 = 16;
const MAX_SLOTS: usize = 48;

/// A slot of an object, by its first offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Cell {
    pub object: Object,
    pub offset: u32,
}

/// An integer or a pointer in an object, or the same one in each element of an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot {
    pub offsets: Interval,
    pub ty: Type,
}

/// The least and the greatest value of a type. One that is too wide has none.
pub(crate) fn bounds(scalar: Scalar) -> (i128, i128) {
    match scalar {
        Scalar::Int { bits: bits @ ..=64, signed } => fold::bounds(bits, signed),
        _ => (-INFINITY, INFINITY),
    }
}

pub(super) fn is_tracked(ty: Type) -> bool {
    matches!(ty.scalar(), Scalar::Int { bits: 1..=64, .. })
}

pub(super) fn hull(offsets: Strided) -> Interval {
    offsets
        .dimensions()
        .fold(Interval::exactly(offsets.base().into()), |sum, (stride, count)| sum.plus(multiples(stride, count)))
}

fn multiples(stride: u64, count: Option<u64>) -> Interval {
    Interval::between(0, count.map_or(INFINITY, |count| i128::from(count.max(1)) - 1))
        .times(Interval::exactly(stride.into()))
}

/// Whether some bytes at one of some offsets may be among others.
pub(super) fn overlap((a, a_size): (Interval, u64), (b, b_size): (Interval, u64)) -> bool {
    match a.constant().zip(b.constant()) {
        Some((a, b)) => a < b + i128::from(b_size) && b < a + i128::from(a_size),
        None => a.plus(b.negated()).clamped(1 - i128::from(a_size), i128::from(b_size) - 1).is_some(),
    }
}

impl Slot {
    pub fn size(self) -> u64 {
        self.ty.size().unwrap_or(1)
    }

    pub(super) fn cell(self, object: Object) -> Cell {
        Cell { object, offset: self.offsets.least() as u32 }
    }

    /// An access that overlaps it is to the whole of one of its members.
    pub(super) fn lines_up(self, offsets: Interval, size: u64) -> bool {
        let near = offsets.plus(self.offsets.negated()).clamped(1 - i128::from(size), i128::from(size) - 1);
        size == self.size() && near.and_then(Interval::constant) == Some(0)
    }
}

fn slots_of(part: &Part) -> Vec<Slot> {
    let first = Interval::exactly(part.offset.into());
    let count = part.arrays.iter().try_fold(1u64, |all, (_, count)| all.checked_mul((*count)?));
    let offsets = if count.is_some_and(|count| count <= MAX_ELEMENTS) {
        let spread = |all: Vec<Interval>, &(stride, count): &(u64, Option<u64>)| {
            (0..count.unwrap_or(1))
                .flat_map(|index| all.iter().map(move |offset| offset.plus(Interval::exactly((index * stride).into()))))
                .collect()
        };
        part.arrays.iter().fold(vec![first], spread)
    } else {
        // One interval must say exactly which offsets there are.
        let is_even = part
            .arrays
            .windows(2)
            .all(|pair| pair[1].1.and_then(|count| count.checked_mul(pair[1].0)) == Some(pair[0].0));
        let all = part.arrays.iter().fold(first, |sum, &(stride, count)| sum.plus(multiples(stride, count)));
        let stride = part.arrays.last().map_or(1, |array| array.0);
        if is_even && all.congruence().0 == stride.into() { vec![all] } else { Vec::new() }
    };
    offsets.into_iter().map(|offsets| Slot { offsets, ty: part.ty }).collect()
}

/// The slots of an object that `is_read` picks, in order.
pub(super) fn layout(object: Object, is_read: impl Fn(&Slot) -> bool) -> Vec<Slot> {
    let ty = match (&object.origin, object.size.zip(object.ty.size().filter(|size| *size > 0))) {
        (Origin::Outside(..) | Origin::Function(_), _) => return Vec::new(),
        (Origin::Heap(_), Some((all, one))) if all < 2 * one => object.ty,
        (Origin::Heap(_), sizes) => {
            Type::array(object.ty, sizes.map_or(Length::Open, |(all, one)| Length::Fixed(all / one)))
        }
        _ => object.ty,
    };
    let parts = if ty.has_unknown() { Vec::new() } else { ty.parts(512, &is_tracked).unwrap_or_default() };
    let mut slots: Vec<Slot> =
        parts.iter().flat_map(slots_of).filter(|slot| slot.offsets.least() < 1 << 30 && is_read(slot)).collect();
    slots.sort_by_key(|slot| slot.offsets.least());
    slots.dedup_by_key(|slot| slot.offsets.least());
    slots.truncate(MAX_SLOTS);
    slots
}
