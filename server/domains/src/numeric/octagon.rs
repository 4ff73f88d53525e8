//! Constraints of the form `±x ±y <= c` on a few variables, from Miné's "The Octagon Abstract Domain".
//!
//! The matrix is kept closed. A new constraint costs a quadratic pass, as in Chawdhary, Robbins and King's "Incrementally
//! Closing Octagons".

use super::{Dimension, Domain, INFINITY, Interval, Linear};

/// Two variables, each with its sign, and an upper bound of their sum.
type Constraint<D> = ((D, i64), (D, i64), i128);

/// No bound. A finite one is within a quarter of the range, so that sums of three fit.
const NONE: i64 = i64::MAX;
const LIMIT: i64 = 1 << 60;

/// The node `2k` stands for the `k`th variable, and `2k + 1` for its negation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Octagon<D> {
    /// In order.
    variables: Vec<D>,
    /// Row `i` and column `j` bound `node(j) - node(i)`.
    matrix: Vec<i64>,
}

impl<D> Default for Octagon<D> {
    fn default() -> Self {
        Self { variables: Vec::new(), matrix: Vec::new() }
    }
}

fn sum(a: i64, b: i64) -> i64 {
    if a == NONE || b == NONE || a + b >= LIMIT { NONE } else { (a + b).max(-LIMIT) }
}

fn entry(bound: i128) -> i64 {
    if bound >= LIMIT.into() { NONE } else { bound.max((-LIMIT).into()) as i64 }
}

fn upper(entry: i64) -> i128 {
    if entry == NONE { INFINITY } else { entry.into() }
}

impl<D: Dimension> Octagon<D> {
    pub fn variables(&self) -> &[D] {
        &self.variables
    }

    fn size(&self) -> usize {
        2 * self.variables.len()
    }

    fn at(&self, from: usize, to: usize) -> i64 {
        self.matrix[from * self.size() + to]
    }

    fn node(&self, (variable, sign): (D, i64)) -> Option<usize> {
        Some(2 * self.variables.binary_search(&variable).ok()? + usize::from(sign < 0))
    }

    /// What some octagons and ranges say of some variables, which are in order.
    pub(super) fn gathered<'a>(
        variables: Vec<D>,
        parts: impl Iterator<Item = &'a Self>,
        range: impl Fn(D) -> Interval,
    ) -> Option<Self>
    where
        D: 'a,
    {
        let size = 2 * variables.len();
        let mut new = Self { variables, matrix: vec![NONE; size * size] };
        (0..size).for_each(|node| new.matrix[node * size + node] = 0);
        for part in parts {
            let shared = part
                .variables
                .iter()
                .enumerate()
                .filter_map(|(old, variable)| Some((2 * old, new.node((*variable, 1))?)));
            let nodes: Vec<(usize, usize)> = shared.flat_map(|(old, own)| [(old, own), (old + 1, own + 1)]).collect();
            for (&(from, row), &(to, column)) in nodes.iter().flat_map(|from| nodes.iter().map(move |to| (from, to))) {
                new.matrix[row * size + column] = new.matrix[row * size + column].min(part.at(from, to));
            }
        }
        for (position, range) in new.variables.iter().map(|variable| range(*variable)).enumerate() {
            for (node, bound) in [(2 * position, range.most()), (2 * position + 1, -range.least())] {
                let cell = &mut new.matrix[(node ^ 1) * size + node];
                *cell = entry(2 * bound).min(*cell);
            }
        }
        new.strengthen().then_some(new)
    }

    fn extend(&mut self, more: impl Iterator<Item = D> + Clone) {
        if more.clone().any(|variable| self.variables.binary_search(&variable).is_err()) {
            let mut variables: Vec<D> = self.variables.iter().copied().chain(more).collect();
            variables.sort();
            variables.dedup();
            *self = self.restricted(variables);
        }
    }

    pub(super) fn restricted(&self, variables: Vec<D>) -> Self {
        Self::gathered(variables, [self].into_iter(), |_| Interval::ALL).unwrap_or_default()
    }

    /// What it says of the variables that get a name, under that name. No two may get the same.
    pub fn renamed(&self, name: impl Fn(D) -> Option<D>) -> Self {
        let named = self.variables.iter().enumerate().filter_map(|(old, variable)| Some((name(*variable)?, old)));
        let mut named = Vec::from_iter(named);
        named.sort();
        let nodes = || named.iter().flat_map(|&(_, old)| [2 * old, 2 * old + 1]);
        let matrix = nodes().flat_map(|from| nodes().map(move |to| self.at(from, to))).collect();
        Self { variables: named.iter().map(|named| named.0).collect(), matrix }
    }

    /// Rounds the bounds on single variables, and passes them on to the pairs.
    fn strengthen(&mut self) -> bool {
        let size = self.size();
        let halves: Vec<i64> = (0..size)
            .map(|node| self.at(node ^ 1, node))
            .map(|twice| if twice == NONE { NONE } else { twice.div_euclid(2) })
            .collect();
        for (from, row) in self.matrix.chunks_mut(size.max(1)).enumerate().filter(|(from, _)| halves[from ^ 1] != NONE)
        {
            row.iter_mut().zip(&halves).for_each(|(cell, half)| *cell = sum(halves[from ^ 1], *half).min(*cell));
        }
        (0..size).all(|node| self.at(node, node) >= 0)
    }

    pub(super) fn close(&mut self) -> bool {
        let size = self.size();
        for (middle, from) in (0..size).flat_map(|middle| (0..size).map(move |from| (middle, from))) {
            let first = self.at(from, middle);
            for to in (0..size).filter(|_| first != NONE) {
                self.matrix[from * size + to] = sum(first, self.at(middle, to)).min(self.at(from, to));
            }
        }
        self.strengthen()
    }

    /// The upper bound of a sum of two signed variables. They may be the same.
    pub(super) fn pair(&self, a: (D, i64), b: (D, i64)) -> i128 {
        self.node(a).zip(self.node(b)).map_or(INFINITY, |(a, b)| upper(self.at(b ^ 1, a)))
    }

    pub(super) fn range(&self, variable: D) -> Interval {
        let half = |sign| {
            Some(self.pair((variable, sign), (variable, sign)))
                .filter(|twice| *twice < INFINITY)
                .map_or(INFINITY, |twice| twice.div_euclid(2))
        };
        Interval::between(-half(-1), half(1).max(-half(-1)))
    }

    /// Adds `a + b <= bound`.
    pub(super) fn constrain(&mut self, a: (D, i64), b: (D, i64), bound: i128) -> bool {
        self.extend([a.0, b.0].into_iter());
        let (Some(to), Some(negated), bound, size) = (self.node(a), self.node(b), entry(bound), self.size()) else {
            return true;
        };
        let from = negated ^ 1;
        if bound >= self.at(from, to) {
            return true;
        }
        // The constraint is the edge from `from` to `to`, and its mirror. A shortest path takes each at most once.
        let row = |node: usize| self.matrix[node * size..][..size].to_vec();
        let (after, after_mirror) = (row(to), row(from ^ 1));
        let (across, back) = (sum(self.at(to, to ^ 1), bound), sum(self.at(from ^ 1, from), bound));
        for row in self.matrix.chunks_mut(size) {
            let (direct, mirrored) = (sum(row[from], bound), sum(row[to ^ 1], bound));
            let (direct, mirrored) = (direct.min(sum(mirrored, back)), mirrored.min(sum(direct, across)));
            for (column, cell) in row.iter_mut().enumerate().filter(|_| direct.min(mirrored) != NONE) {
                *cell = sum(direct, after[column]).min(sum(mirrored, after_mirror[column])).min(*cell);
            }
        }
        self.strengthen()
    }

    pub(super) fn restrict(&mut self, variable: D, range: Interval) -> bool {
        self.constrain((variable, 1), (variable, 1), 2 * range.most())
            && self.constrain((variable, -1), (variable, -1), -2 * range.least())
    }

    /// Adds a member of an interval to a variable.
    pub(super) fn shift(&mut self, variable: D, by: Interval) {
        let (Some(node), size) = (self.node((variable, 1)), self.size()) else { return };
        let growth = |other: usize| {
            if other == node {
                entry(by.most())
            } else if other == node ^ 1 {
                entry(-by.least())
            } else {
                0
            }
        };
        for (index, cell) in self.matrix.iter_mut().enumerate().filter(|(index, _)| index / size != index % size) {
            *cell = sum(sum(*cell, growth(index % size)), growth((index / size) ^ 1));
        }
    }

    /// The constraints on two variables that say more than some ranges do.
    pub(super) fn relations(&self, range: impl Fn(D) -> Interval) -> Vec<Constraint<D>> {
        let signed = |node: usize| (self.variables[node / 2], 1 - 2 * (node % 2) as i64);
        let ranges: Vec<Interval> = self.variables.iter().map(|variable| range(*variable)).collect();
        let most =
            |node: usize| if node.is_multiple_of(2) { ranges[node / 2].most() } else { -ranges[node / 2].least() };
        let pairs = (0..self.size()).flat_map(|a| ((a | 1) + 1..self.size()).map(move |b| (a, b)));
        let is_news = |&(a, b): &(usize, usize)| {
            let bound = self.at(b ^ 1, a);
            bound != NONE && (most(a).max(most(b)) >= INFINITY || i128::from(bound) < most(a) + most(b))
        };
        pairs.filter(is_news).map(|(a, b)| (signed(a), signed(b), self.at(b ^ 1, a).into())).collect()
    }

    /// For two octagons with the same variables.
    pub(super) fn combine(&mut self, other: &Self, widens: bool) {
        for (own, &theirs) in self.matrix.iter_mut().zip(&other.matrix).filter(|(own, theirs)| **own < **theirs) {
            *own = if !widens || (-1..=1).contains(&theirs) {
                theirs
            } else if theirs < 0 {
                -1
            } else {
                NONE
            };
        }
    }
}

/// The upper bound of a linear expression, from those of single terms and of the sums of two signed variables.
pub(super) fn upper_bound<D: Dimension>(
    terms: &[(D, i64)],
    range: &impl Fn(D) -> Interval,
    pair: &impl Fn((D, i64), (D, i64)) -> i128,
) -> i128 {
    let add = |a: i128, b: i128| if a.max(b) >= INFINITY { INFINITY } else { (a + b).min(INFINITY) };
    let scale = |bound: i128, factor: i64| {
        if bound >= INFINITY {
            INFINITY
        } else {
            bound.saturating_mul(factor.abs().into()).clamp(1 - INFINITY, INFINITY)
        }
    };
    let Some((&(variable, factor), rest)) = terms.split_first() else { return 0 };
    let alone = scale(if factor > 0 { range(variable).most() } else { -range(variable).least() }, factor);
    let paired = rest.iter().enumerate().filter(|(_, other)| other.1.abs() == factor.abs() && terms.len() <= 4).map(
        |(position, other)| match pair((variable, factor), *other) {
            INFINITY.. => INFINITY,
            both => {
                add(scale(both, factor), upper_bound(&[&rest[..position], &rest[position + 1..]].concat(), range, pair))
            }
        },
    );
    paired.fold(add(alone, upper_bound(rest, range, pair)), i128::min)
}

/// The constraints on two variables that follow from `value <= 0`, given a way to bound the rest of it.
pub(super) fn consequences<D: Dimension>(
    value: &Linear<D>,
    bound: impl Fn(&Linear<D>) -> Interval,
) -> Vec<Constraint<D>> {
    let terms = if value.terms().len() <= 3 { value.terms() } else { &[] };
    let pairs = terms.iter().enumerate().flat_map(|(position, a)| terms[position + 1..].iter().map(move |b| (*a, *b)));
    let limit =
        |a: (D, i64), b: (D, i64)| Linear::<D>::solve(a.1.abs(), bound(&value.without(a.0).without(b.0)).least()).1;
    pairs.filter(|(a, b)| a.1.abs() == b.1.abs()).map(|(a, b)| (a, b, limit(a, b))).collect()
}

/// What holds between the new value of a variable and each of some others after an assignment.
pub(super) fn after_assignment<D: Dimension>(
    variable: D,
    value: &Linear<D>,
    others: impl Iterator<Item = D>,
    bound: impl Fn(&Linear<D>) -> Interval,
) -> Vec<Constraint<D>> {
    let signed = others.filter(|other| *other != variable).flat_map(|other| [(other, 1), (other, -1)]);
    let both_ways = signed.flat_map(|(other, sign)| {
        let range = bound(&value.add(sign.into(), &Linear::of(other)));
        [((variable, 1), (other, sign), range.most()), ((variable, -1), (other, -sign), -range.least())]
    });
    both_ways.filter(|constraint| constraint.2 < INFINITY).collect()
}

impl<D: Dimension> Domain<D> for Octagon<D> {
    fn bound(&self, value: &Linear<D>) -> Interval {
        let most =
            |value: &Linear<D>| upper_bound(value.terms(), &|variable| self.range(variable), &|a, b| self.pair(a, b));
        let least = -most(&value.scaled(-1));
        Interval::between(least, most(value).max(least)).plus(value.rest)
    }

    fn assign(&mut self, variable: D, value: &Linear<D>) {
        if value.terms() == [(variable, 1)] {
            return self.shift(variable, value.rest);
        }
        self.extend(value.variables().chain([variable]));
        let range = self.bound(value);
        let constraints = after_assignment(variable, value, self.variables.iter().copied(), |value| self.bound(value));
        self.forget(variable);
        // An assignment leaves no set empty.
        _ = self.restrict(variable, range) && constraints.into_iter().all(|(a, b, bound)| self.constrain(a, b, bound));
    }

    fn guard(&mut self, value: &Linear<D>) -> bool {
        let single =
            |this: &Self, (variable, factor)| Linear::<D>::solve(factor, this.bound(&value.without(variable)).least());
        self.bound(value).least() <= 0
            && value.terms().iter().all(|&term| {
                Some(single(self, term))
                    .is_some_and(|(least, most)| self.restrict(term.0, Interval::between(least, most)))
            })
            && consequences(value, |rest| self.bound(rest)).into_iter().all(|(a, b, bound)| self.constrain(a, b, bound))
    }

    fn forget(&mut self, variable: D) {
        *self = self.restricted(self.variables.iter().copied().filter(|other| *other != variable).collect());
    }

    fn join(&mut self, other: &Self) {
        self.combine(&other.restricted(self.variables.clone()), false);
    }

    fn meet(&mut self, other: &Self) -> bool {
        self.extend(other.variables.iter().copied());
        let both = Self::gathered(self.variables.clone(), [&*self, other].into_iter(), |_| Interval::ALL);
        both.is_some_and(|both| {
            *self = both;
            self.close()
        })
    }

    fn widen(&mut self, other: &Self, _: &[i128]) {
        self.combine(&other.restricted(self.variables.clone()), true);
    }

    fn includes(&self, other: &Self) -> bool {
        self.matrix.iter().zip(&other.restricted(self.variables.clone()).matrix).all(|(own, theirs)| own >= theirs)
    }
}
