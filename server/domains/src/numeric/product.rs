//! The reduced product of intervals, octagons over packs, and affine equalities.

use super::equalities::eliminated;
use super::octagon::{after_assignment, consequences, upper_bound};
use super::packs::Packs;
use super::{Dimension, Domain, Equalities, INFINITY, Interval, Intervals, Linear};

/// A join looks for equalities among at most so many variables that were constants.
const MAX_CONSTANTS: usize = 8;
/// An assignment is related to at most so many variables.
const MAX_PARTNERS: usize = 8;

const MAX_REWRITINGS: usize = 40;

/// A variable that has one value is in no equality.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Numbers<D> {
    ranges: Intervals<D>,
    packs: Packs<D>,
    equalities: Equalities<D>,
    is_relational: bool,
}

impl<D> Default for Numbers<D> {
    fn default() -> Self {
        Self {
            ranges: Intervals::default(),
            packs: Packs::default(),
            equalities: Equalities::default(),
            is_relational: true,
        }
    }
}

impl<D: Dimension> Numbers<D> {
    /// From now on it keeps only intervals.
    pub fn drop_relations(&mut self) {
        (self.packs, self.equalities, self.is_relational) = (Packs::default(), Equalities::default(), false);
    }

    pub fn set_relational(&mut self, is_relational: bool) {
        self.is_relational = is_relational;
    }

    pub fn range(&self, variable: D) -> Interval {
        self.ranges.get(variable)
    }

    pub fn ranges(&self) -> &[(D, Interval)] {
        self.ranges.entries()
    }

    /// A measure of what an operation on it costs.
    pub fn size(&self) -> usize {
        self.ranges().len()
            + self.packs.iter().map(|pack| pack.variables().len().pow(2)).sum::<usize>()
            + 4 * self.equalities.rows().len()
    }

    /// Each of these is zero.
    pub fn equalities(&self) -> &[Linear<D>] {
        self.equalities.rows()
    }

    /// Each of these is at most zero, and says more than the ranges do.
    pub fn inequalities(&self) -> Vec<Linear<D>> {
        let relations = self.packs.iter().flat_map(|pack| pack.relations(|variable| self.range(variable)));
        relations.map(|(a, b, bound)| Linear::term(a.0, a.1).add(1, &Linear::term(b.0, b.1)).offset(-bound)).collect()
    }

    pub fn set(&mut self, variable: D, range: Interval) {
        self.forget(variable);
        self.ranges.set(variable, range);
    }

    pub fn retain(&mut self, keep: impl Fn(D) -> bool) {
        while let Some(gone) =
            { self.equalities.rows().iter().flat_map(Linear::variables).find(|variable| !keep(*variable)) }
        {
            self.equalities.forget(gone);
        }
        self.ranges.retain(&keep);
        self.packs.retain(&keep);
    }

    /// Keeps the valuations in which a variable is in a range.
    #[must_use]
    pub fn restrict(&mut self, variable: D, range: Interval) -> bool {
        let old = self.range(variable);
        let Some(new) = old.meet(range) else { return false };
        new == old
            || (self.record(variable, new)
                && self.packs.update(variable, |pack| pack.restrict(variable, new)) != Some(false)
                && self.learn(variable))
    }

    fn record(&mut self, variable: D, range: Interval) -> bool {
        self.ranges.set(variable, range);
        range.constant().is_none_or(|value| self.equalities.substitute(variable, value) && self.learn_constants())
    }

    fn learn_constants(&mut self) -> bool {
        self.equalities
            .take_constants()
            .into_iter()
            .all(|(variable, value)| self.restrict(variable, Interval::exactly(value)))
    }

    /// Takes over the ranges in a variable's pack.
    fn learn(&mut self, variable: D) -> bool {
        let pack = self
            .packs
            .of(variable)
            .into_iter()
            .flat_map(|pack| pack.variables().iter().map(|other| (*other, pack.range(*other))));
        Vec::from_iter(pack).into_iter().all(|(other, range)| {
            let old = self.range(other);
            old.clamped(range.least(), range.most()).is_some_and(|new| new == old || self.record(other, new))
        })
    }

    fn constrain(&mut self, a: (D, i64), b: (D, i64), bound: i128) -> bool {
        let implied =
            upper_bound(&[(a.0, a.1.signum()), (b.0, b.1.signum())], &|variable| self.range(variable), &|a, b| {
                self.packs.pair(a, b)
            });
        bound >= implied || (self.packs.constrain(a, b, bound, &self.ranges) && self.learn(a.0))
    }

    /// Keeps the valuations in which the value can be zero.
    #[must_use]
    pub fn equate(&mut self, value: &Linear<D>) -> bool {
        let exact = |this: &Self| Some(value.folded(|variable| this.range(variable))).filter(|_| this.is_relational);
        self.bound(value).contains(0)
            && self.guard(value)
            && self.guard(&value.scaled(-1))
            && exact(self).is_none_or(|value| self.equalities.equate(&value) && self.learn_constants())
    }

    /// Keeps the valuations in which the value can be other than zero.
    #[must_use]
    pub fn distinguish(&mut self, value: &Linear<D>) -> bool {
        let (range, folded) = (self.bound(value), value.folded(|variable| self.range(variable)));
        match (folded.terms(), folded.rest.constant()) {
            _ if range.least() == 0 => self.guard(&value.scaled(-1).offset(1)),
            _ if range.most() == 0 => self.guard(&value.clone().offset(1)),
            (&[(variable, factor @ (1 | -1))], Some(rest)) => self
                .range(variable)
                .without(-rest * i128::from(factor))
                .is_some_and(|range| self.restrict(variable, range)),
            _ => true,
        }
    }

    /// Whether the value is never negative. It tries harder than `bound`, by taking off several equalities in turn.
    pub fn is_never_negative(&self, value: &Linear<D>) -> bool {
        let mut forms = vec![value.folded(|variable| self.range(variable))];
        (0..MAX_REWRITINGS).any(|at| {
            let Some(form) = forms.get(at).cloned() else { return false };
            for row in self.equalities.rows() {
                let new = form.variables().filter(|own| row.factor(*own) != 0).map(|own| eliminated(&form, row, own).0);
                forms.extend(Vec::from_iter(new.filter(|new| !forms.contains(new))));
            }
            self.bound_directly(&form).least() >= 0
        })
    }

    /// Leaves the equalities aside.
    fn bound_directly(&self, value: &Linear<D>) -> Interval {
        let plain = self.ranges.bound(value);
        if value.terms().len() < 2 || self.packs.iter().next().is_none() {
            return plain;
        }
        let most = |value: &Linear<D>| {
            upper_bound(value.terms(), &|variable| self.range(variable), &|a, b| self.packs.pair(a, b))
        };
        let least = -most(&value.scaled(-1));
        plain.meet(Interval::between(least, most(value).max(least)).plus(value.rest)).unwrap_or(plain)
    }

    fn combine(&mut self, other: &Self, thresholds: Option<&[i128]>) {
        let own = self.ranges.clone();
        match thresholds {
            Some(thresholds) => self.ranges.widen(&other.ranges, thresholds),
            None => self.ranges.join(&other.ranges),
        }
        if !self.is_relational || !other.is_relational {
            return self.drop_relations();
        }
        self.packs.combine(&other.packs, [&own, &other.ranges, &self.ranges], thresholds.is_some());
        // A constant is an equality too, where the other side may have something in common with it.
        let with_constants = |ranges: &Intervals<D>,
                              equalities: &Equalities<D>,
                              other_ranges: &Intervals<D>,
                              other_rows: &Equalities<D>| {
            let is_related = |variable: D| other_rows.rows().iter().any(|row| row.factor(variable) != 0);
            let constants =
                ranges.entries().iter().filter_map(|&(variable, range)| Some((variable, range.constant()?)));
            let (related, loose): (Vec<_>, Vec<_>) = constants.partition(|constant| is_related(constant.0));
            let moved = loose
                .into_iter()
                .filter(|&(variable, value)| other_ranges.get(variable).constant().is_some_and(|other| other != value));
            let mut all = equalities.clone();
            related
                .into_iter()
                .chain(moved.take(MAX_CONSTANTS))
                .for_each(|(variable, value)| _ = all.equate(&Linear::of(variable).offset(-value)));
            all
        };
        let theirs = with_constants(&other.ranges, &other.equalities, &own, &self.equalities);
        self.equalities = with_constants(&own, &self.equalities, &other.ranges, &other.equalities);
        self.equalities.join(&theirs);
        self.equalities.take_constants();
    }
}

impl<D: Dimension> Domain<D> for Numbers<D> {
    fn bound(&self, value: &Linear<D>) -> Interval {
        let mut range = self.bound_directly(value);
        if range.constant().is_some() || self.equalities.rows().is_empty() {
            return range;
        }
        // Each way to take an equality off the value is another expression for it.
        let value = value.folded(|variable| self.range(variable));
        let rows = self.equalities.rows().iter();
        let rewritten = rows.flat_map(|row| {
            value
                .variables()
                .filter(|variable| row.factor(*variable) != 0)
                .map(|variable| eliminated(&value, row, variable))
        });
        for (same, scale) in rewritten.chain([self.equalities.reduced(&value)]) {
            let multiple = self.bound_directly(&same);
            let down = |bound: i128| if bound >= INFINITY { INFINITY } else { bound.div_euclid(scale) };
            let better = if scale == 1 {
                range.meet(multiple)
            } else {
                range.clamped(-down(-multiple.least()), down(multiple.most()))
            };
            range = better.unwrap_or(range);
        }
        range
    }

    fn assign(&mut self, variable: D, value: &Linear<D>) {
        let (range, value) = (self.bound(value), value.folded(|other| self.range(other)));
        if !self.is_relational || value.terms().is_empty() || range.constant().is_some() {
            return self.set(variable, range);
        }
        self.equalities.assign(variable, &value);
        let mut constraints = Vec::new();
        if value.terms() == [(variable, 1)] {
            self.packs.update(variable, |pack| pack.shift(variable, value.rest));
        } else {
            // Closure finds the others, if the value is one variable.
            let mates = value
                .variables()
                .filter(|_| value.terms().len() > 1)
                .filter_map(|own| self.packs.of(own))
                .flat_map(|pack| pack.variables());
            let mut partners: Vec<D> = value.variables().collect();
            mates.for_each(|mate| partners.extend((!partners.contains(mate)).then_some(*mate)));
            constraints = after_assignment(variable, &value, partners.into_iter().take(MAX_PARTNERS), |value| {
                self.bound_directly(value)
            });
            self.packs.retain(|other| other != variable);
        }
        self.ranges.set(variable, range);
        // Only a set that was empty before can turn out empty here, and then any result is right.
        self.packs.update(variable, |pack| pack.restrict(variable, range));
        _ = constraints.into_iter().all(|(a, b, bound)| self.constrain(a, b, bound)) && self.learn_constants();
    }

    fn guard(&mut self, value: &Linear<D>) -> bool {
        let range = self.bound(value);
        if range.least() > 0 || range.most() <= 0 {
            return range.least() <= 0;
        }
        let value = value.folded(|variable| self.range(variable));
        let narrows = |&(variable, factor): &(D, i64)| {
            let (least, most) = Linear::<D>::solve(factor, self.bound(&value.without(variable)).least());
            self.restrict(variable, Interval::between(least, most))
        };
        value.terms().iter().all(narrows)
            && (!self.is_relational
                || consequences(&value, |rest| self.bound(rest))
                    .into_iter()
                    .all(|(a, b, bound)| self.constrain(a, b, bound)))
    }

    fn forget(&mut self, variable: D) {
        self.ranges.forget(variable);
        self.equalities.forget(variable);
        if self.packs.of(variable).is_some() {
            self.packs.retain(|other| other != variable);
        }
    }

    fn join(&mut self, other: &Self) {
        self.combine(other, None);
    }

    fn meet(&mut self, other: &Self) -> bool {
        other.ranges().iter().all(|&(variable, range)| self.restrict(variable, range))
            && other.equalities().iter().all(|row| self.equate(row))
            && other.inequalities().iter().all(|value| self.guard(value))
    }

    fn widen(&mut self, other: &Self, thresholds: &[i128]) {
        self.combine(other, Some(thresholds));
    }

    fn includes(&self, other: &Self) -> bool {
        self.ranges.includes(&other.ranges)
            && (self.equalities == other.equalities
                || self.equalities().iter().all(|row| other.bound(row).constant() == Some(0)))
            && (self.packs == other.packs || self.inequalities().iter().all(|value| other.bound(value).most() <= 0))
    }
}
