//! Sets of byte offsets of the form `base + i·s + j·t`, as indexing into nested arrays gives.

/// A count with no end.
const ENDLESS: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Dimension {
    /// Zero if the dimension is unused.
    stride: u32,
    count: u32,
}

impl Dimension {
    fn new(stride: u64, count: Option<u64>) -> Self {
        match u32::try_from(stride.max(1)) {
            Ok(stride) => Self { stride, count: count.and_then(|count| count.try_into().ok()).unwrap_or(ENDLESS) },
            Err(_) => Self { stride: 1, count: ENDLESS },
        }
    }

    /// The distance from its first offset to its last.
    fn length(self) -> i128 {
        if self.count == ENDLESS { 1 << 80 } else { i128::from(self.stride) * i128::from(self.count.saturating_sub(1)) }
    }

    fn merge(self, other: Self) -> Self {
        let stride = gcd(self.stride.into(), other.stride.into());
        Self::new(stride, u64::try_from((self.length() + other.length()) / i128::from(stride) + 1).ok())
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Strided {
    base: i64,
    /// The larger stride first.
    dimensions: [Dimension; 2],
}

impl Strided {
    pub const ANYWHERE: Self =
        Self { base: 0, dimensions: [Dimension { stride: 1, count: ENDLESS }, Dimension { stride: 0, count: 0 }] };

    pub fn at(base: i64) -> Self {
        Self { base, dimensions: Default::default() }
    }

    /// The least offset.
    pub fn base(self) -> i64 {
        self.base
    }

    pub fn exact(self) -> Option<i64> {
        (self.dimensions[0].stride == 0).then_some(self.base)
    }

    /// Each stride, with its count if that has an end.
    pub fn dimensions(self) -> impl Iterator<Item = (u64, Option<u64>)> {
        let used = self.dimensions.into_iter().filter(|dimension| dimension.stride > 0);
        used.map(|Dimension { stride, count }| (stride.into(), (count != ENDLESS).then_some(count.into())))
    }

    pub fn strides(self) -> impl Iterator<Item = u64> {
        self.dimensions.into_iter().map(|dimension| dimension.stride.into()).filter(|stride| *stride > 0)
    }

    pub fn shift(self, bytes: i64) -> Self {
        Self { base: self.base.saturating_add(bytes).clamp(-(1 << 60), 1 << 60), ..self }
    }

    /// Adds `i·stride`, for every `i` from 0 up to `count`.
    pub fn spread(self, stride: u64, count: Option<u64>) -> Self {
        if count.is_some_and(|count| count <= 1) {
            return self;
        }
        let ([outer, inner], new) = (self.dimensions, Dimension::new(stride, count));
        let mut dimensions = match () {
            _ if outer.stride == new.stride => [outer.merge(new), inner],
            _ if inner.stride == 0 => [outer, new],
            _ if new.stride > outer.stride => [new, outer.merge(inner)],
            _ => [outer, inner.merge(new)],
        };
        dimensions.sort_by(|a, b| b.cmp(a));
        Self { dimensions, ..self }
    }

    /// Adds any multiple of `stride`, of either sign, that does not lead below zero.
    pub fn any_multiple(self, stride: u64) -> Self {
        let dimension = Dimension::new(self.strides().fold(stride.max(1), gcd), None);
        Self { base: self.base.rem_euclid(dimension.stride.into()), dimensions: [dimension, Dimension::default()] }
    }

    /// Whether `size` bytes at one of these offsets may meet `other_size` bytes at one of the others.
    pub fn overlaps(self, size: u64, other: Self, other_size: u64) -> bool {
        if let (Some(a), Some(b)) = (self.exact(), other.exact()) {
            return if a <= b { a.abs_diff(b) < size } else { a.abs_diff(b) < other_size };
        }
        let gap = other.base.saturating_sub(self.base);
        if gap >= self.reach(size, |_| true) || gap.saturating_neg() >= other.reach(other_size, |_| true) {
            return false;
        }
        let is_apart_modulo = |modulus: u32| {
            let remains = |stride: u32| stride != modulus && (stride < modulus || !stride.is_multiple_of(modulus));
            let (own, theirs) = (self.reach(size, remains), other.reach(other_size, remains));
            own.saturating_add(theirs) <= modulus.into() && {
                let gap = gap.rem_euclid(modulus.into());
                gap >= own && i64::from(modulus) - gap >= theirs
            }
        };
        let ([a, b], [c, d]) = (self.dimensions, other.dimensions);
        ![a, b, c, d].iter().any(|dimension| dimension.stride > 1 && is_apart_modulo(dimension.stride))
    }

    /// How many bytes accesses of some size cover from the base on, if only some strides count.
    #[inline]
    fn reach(self, size: u64, counts: impl Fn(u32) -> bool) -> i64 {
        let length = |Dimension { stride, count }| match count {
            _ if stride == 0 || !counts(stride) => 0,
            ENDLESS => u64::MAX,
            _ => u64::from(stride) * u64::from(count.saturating_sub(1)),
        };
        let [outer, inner] = self.dimensions;
        length(outer).saturating_add(length(inner)).saturating_add(size).try_into().unwrap_or(i64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Strided;

    /// A set, and its members.
    fn set() -> impl Strategy<Value = (Strided, Vec<i64>)> {
        (0i64..30, prop::collection::vec((1u64..25, 1u64..4), 0..4)).prop_map(|(base, dimensions)| {
            dimensions.into_iter().fold((Strided::at(base), vec![base]), |(set, members), (stride, count)| {
                let members =
                    members.iter().flat_map(|at| (0..count).map(move |index| at + (index * stride) as i64)).collect();
                (set.spread(stride, Some(count)), members)
            })
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_overlap_is_missed((a, xs) in set(), (b, ys) in set(), m in 1i64..6, n in 1i64..6, stride in 1u64..9) {
            if xs.iter().any(|x| ys.iter().any(|y| *x < y + n && *y < x + m)) {
                prop_assert!(a.overlaps(m as u64, b, n as u64));
                prop_assert!(a.any_multiple(stride).overlaps(m as u64, b, n as u64));
            }
        }
    }

    #[test]
    fn a_buffer_in_an_array_of_structs_stays_apart_from_its_neighbour() {
        let element = Strided::at(0).spread(40, None);
        assert!(!element.shift(8).spread(1, Some(32)).overlaps(1, element, 8));
        assert!(element.shift(8).spread(1, Some(33)).overlaps(1, element, 8));
    }
}
