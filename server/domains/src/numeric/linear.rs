//! Linear expressions.

use smallvec::SmallVec;

use super::{Dimension, INFINITY, Interval};

/// Factors stay below this, so that arithmetic on them can't overflow.
pub(super) const MAX_FACTOR: i128 = 1 << 31;

/// A sum of multiples of variables, plus any one member of an interval.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Linear<D> {
    /// In the order of the variables. No factor is zero.
    terms: SmallVec<[(D, i64); 2]>,
    pub rest: Interval,
}

impl<D> From<Interval> for Linear<D> {
    fn from(rest: Interval) -> Self {
        Self { terms: SmallVec::new(), rest }
    }
}

impl<D: Dimension> Linear<D> {
    pub fn constant(value: i128) -> Self {
        Interval::exactly(value).into()
    }

    pub fn of(variable: D) -> Self {
        Self::term(variable, 1)
    }

    pub(super) fn term(variable: D, factor: i64) -> Self {
        Self { terms: smallvec::smallvec![(variable, factor)], rest: Interval::exactly(0) }
    }

    pub fn terms(&self) -> &[(D, i64)] {
        &self.terms
    }

    pub fn variables(&self) -> impl Iterator<Item = D> + Clone {
        self.terms.iter().map(|term| term.0)
    }

    pub fn factor(&self, variable: D) -> i64 {
        self.terms.iter().find(|term| term.0 == variable).map_or(0, |term| term.1)
    }

    /// The variables determine its value.
    pub fn is_exact(&self) -> bool {
        self.rest.constant().is_some()
    }

    pub fn without(&self, variable: D) -> Self {
        Self { terms: self.terms.iter().copied().filter(|term| term.0 != variable).collect(), rest: self.rest }
    }

    pub fn offset(mut self, amount: i128) -> Self {
        self.rest = self.rest.plus(Interval::exactly(amount));
        self
    }

    /// `self + factor * other`. It is any number if a factor gets too large.
    pub fn add(&self, factor: i128, other: &Self) -> Self {
        let mut terms = self.terms.clone();
        for &(variable, own) in &other.terms {
            let position = terms.binary_search_by_key(&variable, |term| term.0);
            let sum = factor
                .saturating_mul(own.into())
                .saturating_add(position.map_or(0, |position| terms[position].1.into()));
            match (position, sum) {
                _ if sum.unsigned_abs() >= MAX_FACTOR as u128 => return Interval::ALL.into(),
                (Ok(position), 0) => _ = terms.remove(position),
                (Ok(position), _) => terms[position].1 = sum as i64,
                (Err(_), 0) => {}
                (Err(position), _) => terms.insert(position, (variable, sum as i64)),
            }
        }
        Self { terms, rest: self.rest.plus(other.rest.times(Interval::exactly(factor))) }
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.add(-1, other)
    }

    pub fn scaled(&self, factor: i128) -> Self {
        Self::constant(0).add(factor, self)
    }

    pub fn evaluate(&self, range: impl Fn(D) -> Interval) -> Interval {
        match (&self.terms[..], self.rest.constant()) {
            (&[(variable, 1)], Some(0)) => range(variable),
            _ => self.terms.iter().fold(self.rest, |sum, &(variable, factor)| {
                sum.plus(range(variable).times(Interval::exactly(factor.into())))
            }),
        }
    }

    /// With each variable that has one value replaced by it.
    pub fn folded(&self, range: impl Fn(D) -> Interval) -> Self {
        let mut folded = self.clone();
        folded.terms.retain(|&mut (variable, factor)| {
            let value = range(variable);
            folded.rest = value
                .constant()
                .map_or(folded.rest, |_| folded.rest.plus(value.times(Interval::exactly(factor.into()))));
            value.constant().is_none()
        });
        folded
    }

    /// The bounds on `x` that follow from `factor * x + least <= 0`.
    pub(super) fn solve(factor: i64, least: i128) -> (i128, i128) {
        match i128::from(factor) {
            _ if least <= -INFINITY => (-INFINITY, INFINITY),
            factor @ 1.. => (-INFINITY, (-least).div_euclid(factor)),
            factor => (-(-least).div_euclid(-factor), INFINITY),
        }
    }
}
