//! Intervals, with a congruence and a few excluded values.

use smallvec::SmallVec;

use super::{Dimension, Domain, Linear, gcd};

/// A bound this far out is no bound.
pub const INFINITY: i128 = 1 << 100;
/// A modulus is smaller, so that products of two fit.
const MAX_MODULUS: i128 = 1 << 31;

/// Never empty. Its finite bounds are members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interval {
    least: i128,
    most: i128,
    /// Every member leaves this residue. The modulus of a constant is 1.
    modulus: u32,
    residue: u32,
    /// In order, and strictly between the bounds.
    holes: [Option<i32>; 2],
}

fn times(a: i128, b: i128) -> i128 {
    a.saturating_mul(b).clamp(-INFINITY, INFINITY)
}

impl Interval {
    pub const ALL: Self = Self { least: -INFINITY, most: INFINITY, modulus: 1, residue: 0, holes: [None; 2] };

    /// `least` must not be above `most`.
    pub fn between(least: i128, most: i128) -> Self {
        Self { least: least.clamp(-INFINITY, INFINITY - 1), most: most.clamp(1 - INFINITY, INFINITY), ..Self::ALL }
    }

    pub fn exactly(value: i128) -> Self {
        Self::between(value, value)
    }

    pub fn least(self) -> i128 {
        self.least
    }

    pub fn most(self) -> i128 {
        self.most
    }

    pub fn constant(self) -> Option<i128> {
        (self.least == self.most).then_some(self.least)
    }

    pub fn holes(self) -> impl Iterator<Item = i128> + Clone {
        self.holes.into_iter().flatten().map(i128::from)
    }

    /// The modulus and the residue. A constant has the modulus 0.
    pub fn congruence(self) -> (i128, i128) {
        self.constant().map_or((self.modulus.into(), self.residue.into()), |value| (0, value))
    }

    pub fn contains(self, value: i128) -> bool {
        let is_within =
            (self.least <= value || self.least == -INFINITY) && (value <= self.most || self.most == INFINITY);
        is_within && self.fits_congruence(value) && self.holes().all(|hole| hole != value)
    }

    fn fits_congruence(self, value: i128) -> bool {
        self.modulus == 1 || value.rem_euclid(self.modulus.into()) == self.residue.into()
    }

    pub fn is_within(self, least: i128, most: i128) -> bool {
        least <= self.least && self.most <= most && -INFINITY < self.least && self.most < INFINITY
    }

    /// The members of a range with a congruence, less some values.
    fn reduced(
        least: i128,
        most: i128,
        (modulus, residue): (i128, i128),
        holes: impl Iterator<Item = i128>,
    ) -> Option<Self> {
        if least > most {
            return None;
        }
        let holes = SmallVec::<[i128; 4]>::from_iter(holes);
        let holes = holes.iter().copied();
        let mut new = Self::between(least, most);
        if modulus == 0 {
            return (new.contains(residue) && holes.clone().all(|hole| hole != residue))
                .then(|| Self::exactly(residue));
        }
        if (2..MAX_MODULUS).contains(&modulus) {
            (new.modulus, new.residue) = (modulus as u32, residue.rem_euclid(modulus) as u32);
            new.least += if new.least > -INFINITY { (residue - new.least).rem_euclid(modulus) } else { 0 };
            new.most -= if new.most < INFINITY { (new.most - residue).rem_euclid(modulus) } else { 0 };
        }
        while holes.clone().any(|hole| hole == new.least) {
            new.least += i128::from(new.modulus);
        }
        while holes.clone().any(|hole| hole == new.most) {
            new.most -= i128::from(new.modulus);
        }
        if new.least >= new.most {
            return (new.least == new.most).then(|| Self::exactly(new.least));
        }
        // Code goes on to test for zero more than for anything else.
        let inner = holes.filter(|hole| new.least < *hole && *hole < new.most && new.fits_congruence(*hole));
        let inner = inner.filter_map(|hole| i32::try_from(hole).ok());
        let first = inner.clone().min_by_key(|hole| (hole.unsigned_abs(), *hole));
        new.holes = [first, inner.filter(|hole| Some(*hole) != first).min_by_key(|hole| (hole.unsigned_abs(), *hole))];
        Some(new)
    }

    fn with(least: i128, most: i128, congruence: (i128, i128)) -> Self {
        Self::reduced(least, most, congruence, std::iter::empty()).unwrap_or(Self::ALL)
    }

    pub fn without(self, value: i128) -> Option<Self> {
        Self::reduced(self.least, self.most, self.congruence(), self.holes().chain([value]))
    }

    pub fn clamped(self, least: i128, most: i128) -> Option<Self> {
        if least <= self.least && self.most <= most {
            return Some(self);
        }
        Self::reduced(self.least.max(least), self.most.min(most), self.congruence(), self.holes())
    }

    pub fn meet(self, other: Self) -> Option<Self> {
        if let Some((value, rest)) =
            self.constant().map(|value| (value, other)).or(other.constant().map(|value| (value, self)))
        {
            return rest.contains(value).then(|| Self::exactly(value));
        }
        let (a, b) = (self.congruence(), other.congruence());
        if a.0 > 1 && b.0 > 1 && (a.1 - b.1) % gcd(a.0, b.0) != 0 {
            return None;
        }
        Self::reduced(
            self.least.max(other.least),
            self.most.min(other.most),
            a.max(b),
            self.holes().chain(other.holes()),
        )
    }

    pub fn join(self, other: Self) -> Self {
        if self == other {
            return self;
        }
        let (a, b) = (self.congruence(), other.congruence());
        let gap = self.most.min(other.most) + 1;
        let missing = self
            .holes()
            .chain(other.holes())
            .chain([0, gap])
            .filter(|hole| !self.contains(*hole) && !other.contains(*hole));
        let missing = missing.filter(|hole| {
            *hole != gap
                || gap == 0
                || gap + 1 == self.least.max(other.least)
                || self.holes().chain(other.holes()).any(|old| old == gap)
        });
        let congruence = (gcd(gcd(a.0, b.0), a.1 - b.1), a.1);
        Self::reduced(self.least.min(other.least), self.most.max(other.most), congruence, missing).unwrap_or(Self::ALL)
    }

    pub fn widen(self, other: Self, thresholds: &[i128]) -> Self {
        let joined = self.join(other);
        let below = || thresholds.iter().rev().copied().find(|bound| *bound <= joined.least).unwrap_or(-INFINITY);
        let above = || thresholds.iter().copied().find(|bound| *bound >= joined.most).unwrap_or(INFINITY);
        let least = if joined.least < self.least { below() } else { joined.least };
        let most = if joined.most > self.most { above() } else { joined.most };
        let kept = joined.holes().filter(|hole| *hole == 0 || self.holes().any(|old| old == *hole));
        Self::reduced(least, most, joined.congruence(), kept).unwrap_or(Self::ALL)
    }

    pub fn includes(self, other: Self) -> bool {
        let (modulus, residue) = other.congruence();
        let fits = self.modulus == 1 || (modulus % i128::from(self.modulus) == 0 && self.fits_congruence(residue));
        self.least <= other.least && other.most <= self.most && fits && self.holes().all(|hole| !other.contains(hole))
    }

    /// A sum of the two has no congruence to keep.
    fn is_plain_with(self, other: Self) -> bool {
        self.modulus == 1 && other.modulus == 1
    }

    pub fn plus(self, other: Self) -> Self {
        let least = if self.least.min(other.least) == -INFINITY { -INFINITY } else { self.least + other.least };
        let most = if self.most.max(other.most) == INFINITY { INFINITY } else { self.most + other.most };
        if other.constant() == Some(0) {
            return self;
        } else if self.constant() == Some(0) {
            return other;
        } else if self.holes[0].or(other.holes[0]).is_none() && self.is_plain_with(other) {
            return Self::between(least, most);
        }
        let (a, b) = (self.congruence(), other.congruence());
        let shifted = |range: Self, by: Self| {
            by.constant().into_iter().flat_map(move |by| range.holes().map(move |hole| hole + by))
        };
        Self::reduced(least, most, (gcd(a.0, b.0), a.1 + b.1), shifted(self, other).chain(shifted(other, self)))
            .unwrap_or(Self::ALL)
    }

    pub fn negated(self) -> Self {
        if self.modulus == 1 && self.holes[0].is_none() {
            return Self::between(-self.most, -self.least);
        }
        let (modulus, residue) = self.congruence();
        Self::reduced(-self.most, -self.least, (modulus, -residue), self.holes().map(|hole| -hole)).unwrap_or(Self::ALL)
    }

    pub fn times(self, other: Self) -> Self {
        match other.constant() {
            Some(1) => return self,
            Some(-1) => return self.negated(),
            Some(factor) if let Some(own) = self.constant() => return Self::exactly(times(own, factor)),
            _ => {}
        }
        let corners = [self.least, self.most].into_iter().flat_map(|a| [other.least, other.most].map(|b| times(a, b)));
        let (a, b) = (self.congruence(), other.congruence());
        let parts = [times(a.0, b.0), times(a.0, b.1), times(a.1, b.0), times(a.1, b.1)];
        let is_exact = parts.iter().all(|part| part.abs() < INFINITY);
        let congruence = if is_exact { (gcd(gcd(parts[0], parts[1]), parts[2]), parts[3]) } else { (1, 0) };
        let zero = (!self.contains(0) && !other.contains(0)).then_some(0);
        let (least, most) = (corners.clone().min().unwrap_or(-INFINITY), corners.max().unwrap_or(INFINITY));
        Self::reduced(least, most, congruence, zero.into_iter()).unwrap_or(Self::ALL)
    }

    fn is_bounded(self) -> bool {
        self.is_within(-INFINITY, INFINITY)
    }

    /// Rounding towards zero. Dividing by zero gives nothing.
    pub fn divided(self, other: Self) -> Self {
        let halves = [other.clamped(-INFINITY, -1), other.clamped(1, INFINITY)].into_iter().flatten();
        let corners = halves.flat_map(|half| [half.least, half.most]).flat_map(|b| [self.least / b, self.most / b]);
        corners
            .clone()
            .min()
            .zip(corners.max())
            .filter(|_| self.is_bounded())
            .map_or(Self::ALL, |(least, most)| Self::between(least, most))
    }

    /// It has the sign of the dividend.
    pub fn remainder(self, other: Self) -> Self {
        let largest = if other.is_bounded() { other.least.abs().max(other.most.abs()).max(1) - 1 } else { INFINITY };
        let (modulus, residue) = self.congruence();
        match other.constant().filter(|divisor| *divisor != 0) {
            Some(divisor) if modulus == 0 => Self::exactly(residue % divisor),
            Some(_) if self.is_within(-largest, largest) => self,
            divisor => {
                let congruence = divisor.map_or((1, 0), |divisor| (gcd(modulus, divisor), residue));
                Self::with(self.least.clamp(-largest, 0), self.most.clamp(0, largest), congruence)
            }
        }
    }

    /// Rounding down, by an amount from 0 to 127.
    pub fn shifted_right(self, amount: Self) -> Self {
        let corners =
            [self.least, self.most].into_iter().flat_map(|a| [amount.least, amount.most].map(|b| a >> b.clamp(0, 127)));
        corners
            .clone()
            .min()
            .zip(corners.max())
            .filter(|_| self.is_bounded())
            .map_or(Self::ALL, |(least, most)| Self::between(least, most))
    }

    pub fn and(self, other: Self) -> Self {
        let limits = [self, other].into_iter().filter(|side| side.least >= 0).map(|side| side.most);
        match (self.constant().zip(other.constant()), limits.min()) {
            (Some((a, b)), _) => Self::exactly(a & b),
            (_, Some(most)) => Self::between(0, most),
            _ => Self::ALL,
        }
    }

    /// Either `|` or `^`.
    pub fn or(self, other: Self, exclusive: bool) -> Self {
        match self.constant().zip(other.constant()) {
            Some((a, b)) => Self::exactly(if exclusive { a ^ b } else { a | b }),
            None if self.least.min(other.least) < 0 => Self::ALL,
            None => {
                let all_ones = (self.most.max(other.most) as u128 + 1).next_power_of_two() as i128 - 1;
                Self::between(if exclusive { 0 } else { self.least.max(other.least) }, all_ones)
            }
        }
    }

    /// Brought into a range whose size is a power of two, as by a conversion in C.
    pub fn wrapped(self, least: i128, most: i128) -> Self {
        if self.is_within(least, most) {
            return self;
        }
        let Some(size) = most.checked_sub(least).filter(|size| *size < INFINITY).map(|size| size + 1) else {
            return Self::ALL;
        };
        let turns = [self.least, self.most].map(|bound| (bound - least).div_euclid(size));
        if self.is_bounded() && turns[0] == turns[1] {
            return self.plus(Self::exactly(-turns[0] * size));
        }
        let (modulus, residue) = self.congruence();
        let zero = (self.is_within(1 - size, size - 1) && !self.contains(0)).then_some(0);
        Self::reduced(least, most, (gcd(modulus, size), residue), zero.into_iter())
            .unwrap_or(Self::between(least, most))
    }
}

/// An interval for each variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Intervals<D>(Vec<(D, Interval)>);

impl<D> Default for Intervals<D> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<D: Dimension> Intervals<D> {
    pub fn get(&self, variable: D) -> Interval {
        self.0.binary_search_by_key(&variable, |entry| entry.0).map_or(Interval::ALL, |position| self.0[position].1)
    }

    pub fn set(&mut self, variable: D, range: Interval) {
        match (self.0.binary_search_by_key(&variable, |entry| entry.0), range == Interval::ALL) {
            (Ok(position), true) => _ = self.0.remove(position),
            (Ok(position), false) => self.0[position].1 = range,
            (Err(position), false) => self.0.insert(position, (variable, range)),
            (Err(_), true) => {}
        }
    }

    /// Those that have a bound, in order.
    pub fn entries(&self) -> &[(D, Interval)] {
        &self.0
    }

    pub fn retain(&mut self, keep: impl Fn(D) -> bool) {
        self.0.retain(|entry| keep(entry.0));
    }

    fn combine(&mut self, other: &Self, combine: impl Fn(Interval, Interval) -> Interval) {
        let mut theirs = other.0.iter().peekable();
        self.0.retain_mut(|(variable, range)| {
            while theirs.next_if(|entry| entry.0 < *variable).is_some() {}
            *range =
                theirs.next_if(|entry| entry.0 == *variable).map_or(Interval::ALL, |entry| combine(*range, entry.1));
            *range != Interval::ALL
        });
    }
}

impl<D: Dimension> Domain<D> for Intervals<D> {
    fn bound(&self, value: &Linear<D>) -> Interval {
        value.evaluate(|variable| self.get(variable))
    }

    fn assign(&mut self, variable: D, value: &Linear<D>) {
        self.set(variable, self.bound(value));
    }

    fn guard(&mut self, value: &Linear<D>) -> bool {
        self.bound(value).least() <= 0
            && value.terms().iter().all(|&(variable, factor)| {
                let (least, most) = Linear::<D>::solve(factor, self.bound(&value.without(variable)).least());
                self.get(variable).clamped(least, most).map(|range| self.set(variable, range)).is_some()
            })
    }

    fn forget(&mut self, variable: D) {
        self.set(variable, Interval::ALL);
    }

    fn join(&mut self, other: &Self) {
        self.combine(other, Interval::join);
    }

    fn meet(&mut self, other: &Self) -> bool {
        other
            .0
            .iter()
            .all(|&(variable, range)| self.get(variable).meet(range).map(|range| self.set(variable, range)).is_some())
    }

    fn widen(&mut self, other: &Self, thresholds: &[i128]) {
        self.combine(other, |own, other| if own.includes(other) { own } else { own.widen(other, thresholds) });
    }

    fn includes(&self, other: &Self) -> bool {
        self.0.iter().all(|&(variable, range)| range.includes(other.get(variable)))
    }
}
