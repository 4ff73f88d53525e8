//! An interval of integers, less at most one value.

/// Never empty. `i64::MIN` and `i64::MAX` stand for no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Range {
    least: i64,
    most: i64,
    /// Strictly between the bounds.
    hole: Option<i64>,
}

fn is_finite(value: i64) -> bool {
    value != i64::MIN && value != i64::MAX
}

impl Range {
    pub const ALL: Self = Self { least: i64::MIN, most: i64::MAX, hole: None };

    /// A bound beyond 64 bits is given up.
    pub fn between(least: i128, most: i128) -> Self {
        let least = least.clamp(i64::MIN.into(), (i64::MAX - 1).into()) as i64;
        Self { least, most: (most.clamp((i64::MIN + 1).into(), i64::MAX.into()) as i64).max(least), hole: None }
    }

    pub fn exactly(value: i128) -> Self {
        Self::between(value, value)
    }

    pub fn except(value: i128) -> Self {
        Self { hole: i64::try_from(value).ok().filter(|value| is_finite(*value)), ..Self::ALL }
    }

    pub fn constant(self) -> Option<i64> {
        (self.least == self.most).then_some(self.least)
    }

    pub fn contains(self, value: i64) -> bool {
        self.least <= value && value <= self.most && self.hole != Some(value)
    }

    pub fn is_within(self, least: i128, most: i128) -> bool {
        is_finite(self.least) && is_finite(self.most) && least <= self.least.into() && most >= self.most.into()
    }

    pub fn plus(self, amount: i64) -> Self {
        let moved =
            |bound: i64, open: i128| if is_finite(bound) { i128::from(bound) + i128::from(amount) } else { open };
        let shifted = Self::between(moved(self.least, i128::MIN), moved(self.most, i128::MAX));
        self.hole.and_then(|hole| shifted.meet(Self::except(moved(hole, 0)))).unwrap_or(shifted)
    }

    pub fn meet(self, other: Self) -> Option<Self> {
        let (mut least, mut most) = (self.least.max(other.least), self.most.min(other.most));
        let holes = [self.hole, other.hole];
        while holes.contains(&Some(least)) {
            least += 1;
        }
        while holes.contains(&Some(most)) {
            most -= 1;
        }
        // Of two holes, zero is the one that code goes on to test.
        let hole =
            holes.into_iter().flatten().filter(|hole| least < *hole && *hole < most).min_by_key(|hole| *hole != 0);
        (least <= most).then_some(Self { least, most, hole })
    }

    pub fn join(self, other: Self) -> Self {
        let (least, most) = (self.least.min(other.least), self.most.max(other.most));
        let missing = |hole: &i64| least < *hole && *hole < most && !self.contains(*hole) && !other.contains(*hole);
        Self { least, most, hole: [self.hole, other.hole, Some(0)].into_iter().flatten().find(missing) }
    }

    /// A join that gives up each bound that moves, so that chains of it are short.
    pub fn widen(self, other: Self) -> Self {
        let joined = self.join(other);
        Self {
            least: if joined.least < self.least { i64::MIN } else { self.least },
            most: if joined.most > self.most { i64::MAX } else { self.most },
            hole: joined.hole.filter(|hole| !self.contains(*hole)),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Range;

    fn range() -> impl Strategy<Value = Range> {
        (-5i128..5, 0i128..6, -6i128..6).prop_map(|(least, length, hole)| {
            let whole = Range::between(least, least + length);
            whole.meet(Range::except(hole)).unwrap_or(whole)
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn operations_keep_every_value(a in range(), b in range(), value in -8i64..12, amount in -3i64..3) {
            if a.contains(value) || b.contains(value) {
                prop_assert!(a.join(b).contains(value) && a.widen(b).contains(value));
            }
            if a.contains(value) && b.contains(value) {
                prop_assert!(a.meet(b).is_some_and(|both| both.contains(value)));
            }
            prop_assert_eq!(a.plus(amount).contains(value + amount), a.contains(value));
            prop_assert_eq!(a.join(a), a);
        }
    }

    #[test]
    fn a_value_beyond_64_bits_is_no_constant() {
        assert_eq!(Range::exactly(u64::MAX.into()).constant(), None);
        assert_eq!(Range::exactly(i64::MIN.into()).constant(), None);
    }
}
