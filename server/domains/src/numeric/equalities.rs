//! Affine equalities, from Karr's "Affine Relationships Among Variables of a Program".

use super::{Dimension, Domain, Interval, Linear, gcd};

/// Forgetting an equality is sound.
const MAX_ROWS: usize = 24;

/// Each row is zero. Its last variable is in no other row, and has a positive factor.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Equalities<D>(Vec<Linear<D>>);

impl<D> Default for Equalities<D> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// A positive multiple of `value`, less a multiple of `row`, that does not have the variable. Also gives that multiple.
pub(super) fn eliminated<D: Dimension>(value: &Linear<D>, row: &Linear<D>, variable: D) -> (Linear<D>, i128) {
    let (own, theirs) = (i128::from(value.factor(variable)), i128::from(row.factor(variable)));
    let common = gcd(own, theirs).max(1) * theirs.signum();
    (value.scaled(theirs / common).add(-own / common, row), theirs / common)
}

fn pivot<D: Dimension>(row: &Linear<D>) -> Option<D> {
    row.variables().last()
}

/// With no common divisor. There is none if it is not exact, or has no solution.
fn primitive<D: Dimension>(row: &Linear<D>) -> Option<Linear<D>> {
    let (constant, last) = (row.rest.constant()?, row.terms().last()?);
    let divisor = row.terms().iter().fold(0, |divisor, term| gcd(divisor, term.1.into())) * i128::from(last.1.signum());
    let terms =
        row.terms().iter().map(|&(variable, factor)| Linear::term(variable, (i128::from(factor) / divisor) as i64));
    (constant % divisor == 0).then(|| terms.fold(Linear::constant(constant / divisor), |sum, term| sum.add(1, &term)))
}

impl<D: Dimension> Equalities<D> {
    pub fn rows(&self) -> &[Linear<D>] {
        &self.0
    }

    /// A multiple of the value that has no row's last variable, and the multiple.
    pub(super) fn reduced(&self, value: &Linear<D>) -> (Linear<D>, i128) {
        self.0.iter().fold((value.clone(), 1), |(value, scale), row| {
            match pivot(row).filter(|variable| value.factor(*variable) != 0) {
                Some(variable) => {
                    let (value, more) = eliminated(&value, row, variable);
                    (value, scale.saturating_mul(more))
                }
                None => (value, scale),
            }
        })
    }

    /// Adds `value == 0`.
    #[must_use]
    pub fn equate(&mut self, value: &Linear<D>) -> bool {
        let reduced = self.reduced(value).0;
        let (Some(row), Some(variable)) = (primitive(&reduced), pivot(&reduced)) else {
            return !reduced.is_exact() || (reduced.terms().is_empty() && reduced.rest.contains(0));
        };
        if self.0.len() < MAX_ROWS {
            let rewrite = |old: Linear<D>| {
                if old.factor(variable) == 0 { Some(old) } else { primitive(&eliminated(&old, &row, variable).0) }
            };
            self.0 = std::mem::take(&mut self.0).into_iter().filter_map(rewrite).collect();
            self.0.push(row);
            self.0.sort_by_key(pivot);
        }
        true
    }

    /// Replaces the rows that have a variable by what `change` makes of them.
    fn rewrite(&mut self, variable: D, change: impl Fn(&Linear<D>) -> Linear<D>) -> bool {
        let changed: Vec<_> = self.0.extract_if(.., |row| row.factor(variable) != 0).collect();
        changed.iter().all(|row| self.equate(&change(row)))
    }

    #[must_use]
    pub(super) fn substitute(&mut self, variable: D, value: i128) -> bool {
        self.rewrite(variable, |row| row.without(variable).add(row.factor(variable).into(), &Linear::constant(value)))
    }

    /// Takes out the rows that give a variable one value.
    pub(super) fn take_constants(&mut self) -> Vec<(D, i128)> {
        let single = self.0.extract_if(.., |row| row.terms().len() == 1);
        single.filter_map(|row| Some((pivot(&row)?, -row.rest.constant()?))).collect()
    }
}

impl<D: Dimension> Domain<D> for Equalities<D> {
    fn bound(&self, value: &Linear<D>) -> Interval {
        match self.reduced(value) {
            (reduced, 1) if reduced.terms().is_empty() => reduced.rest,
            (reduced, scale) if reduced.terms().is_empty() => reduced.rest.divided(Interval::exactly(scale)),
            _ => Interval::ALL,
        }
    }

    fn assign(&mut self, variable: D, value: &Linear<D>) {
        let (own, others) = (i128::from(value.factor(variable)), value.without(variable));
        if own != 0 && value.is_exact() {
            // The old value is `(new - others) / own`.
            let old = Linear::of(variable).minus(&others);
            self.rewrite(variable, |row| row.without(variable).scaled(own).add(row.factor(variable).into(), &old));
        } else {
            self.forget(variable);
            _ = own != 0 || self.equate(&Linear::of(variable).minus(value));
        }
    }

    fn guard(&mut self, value: &Linear<D>) -> bool {
        self.bound(value).least() <= 0
    }

    fn forget(&mut self, variable: D) {
        if let Some(position) = self.0.iter().position(|row| row.factor(variable) != 0) {
            let row = self.0.remove(position);
            self.rewrite(variable, |other| eliminated(other, &row, variable).0);
        }
    }

    /// Keeps the combinations of our rows that are also combinations of theirs, as in Zassenhaus's algorithm.
    fn join(&mut self, other: &Self) {
        if self == other {
            return;
        }
        // Each of our rows, with what is left of it once theirs are taken off.
        let mut pairs: Vec<(Linear<D>, Linear<D>)> = (std::mem::take(&mut self.0).into_iter())
            .map(|row| {
                let (left, scale) = other.reduced(&row);
                (row.scaled(scale), left)
            })
            .collect();
        while let Some((row, left)) = pairs.pop() {
            // Cancelling the variables comes first, and the constant last.
            let part = |left: &Linear<D>, of: Option<D>| {
                of.map_or(left.rest.constant().unwrap_or(0), |variable| left.factor(variable).into())
            };
            let lead = pivot(&left);
            if !row.is_exact() || !left.is_exact() {
                continue;
            } else if part(&left, lead) == 0 {
                _ = self.equate(&row);
                continue;
            }
            for (other_row, other_left) in pairs.iter_mut().filter(|pair| part(&pair.1, lead) != 0) {
                let (own, theirs) = (part(&left, lead), part(other_left, lead));
                let (own, theirs) = (own / gcd(own, theirs), theirs / gcd(own, theirs));
                (*other_row, *other_left) =
                    (other_row.scaled(own).add(-theirs, &row), other_left.scaled(own).add(-theirs, &left));
            }
        }
    }

    fn meet(&mut self, other: &Self) -> bool {
        other.0.iter().all(|row| self.equate(row))
    }

    /// Each join that changes anything loses a row, so chains are short.
    fn widen(&mut self, other: &Self, _: &[i128]) {
        self.join(other);
    }

    fn includes(&self, other: &Self) -> bool {
        self.0.iter().all(|row| other.bound(row).constant() == Some(0))
    }
}
