//! Octagons over packs of related variables.
//!
//! Packs are found on the way: a constraint merges the packs of its variables, and a join keeps together only those that it
//! finds related. A constraint that would make a pack too large is dropped.

use std::sync::Arc;

use super::{Dimension, Domain, INFINITY, Interval, Intervals, Octagon};

const MAX_VARIABLES: usize = 10;

/// No two share a variable, and each has at least two. They are in the order of their first variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Packs<D>(Vec<Arc<Octagon<D>>>);

impl<D> Default for Packs<D> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// Merges the groups that have one of two variables, unless that makes one too large.
fn link<D: Dimension>(groups: &mut Vec<Vec<D>>, a: D, b: D) {
    let size = |variable| groups.iter().find(|group| group.contains(&variable)).map_or(1, Vec::len);
    if groups.iter().any(|group| group.contains(&a) && group.contains(&b))
        || a == b
        || size(a) + size(b) > MAX_VARIABLES
    {
        return;
    }
    let mut merged: Vec<D> =
        groups.extract_if(.., |group| group.contains(&a) || group.contains(&b)).flatten().chain([a, b]).collect();
    merged.sort();
    merged.dedup();
    groups.push(merged);
}

impl<D: Dimension> Packs<D> {
    pub fn iter(&self) -> impl Iterator<Item = &Octagon<D>> + Clone {
        self.0.iter().map(|pack| &**pack)
    }

    fn position(&self, variable: D) -> Option<usize> {
        self.iter().position(|pack| pack.variables().contains(&variable))
    }

    pub fn of(&self, variable: D) -> Option<&Octagon<D>> {
        self.position(variable).map(|position| &*self.0[position])
    }

    pub fn pair(&self, a: (D, i64), b: (D, i64)) -> i128 {
        self.of(a.0).map_or(INFINITY, |pack| pack.pair(a, b))
    }

    /// Changes the pack of a variable, if it has one.
    pub fn update<T>(&mut self, variable: D, change: impl FnOnce(&mut Octagon<D>) -> T) -> Option<T> {
        self.position(variable).map(|position| change(Arc::make_mut(&mut self.0[position])))
    }

    fn tidy(&mut self) {
        self.0.retain(|pack| pack.variables().len() > 1);
        self.0.sort_by_key(|pack| pack.variables()[0]);
    }

    pub fn constrain(&mut self, a: (D, i64), b: (D, i64), bound: i128, ranges: &Intervals<D>) -> bool {
        let positions = [a, b].map(|term| self.position(term.0));
        if positions[0].is_none() || positions[0] != positions[1] {
            let mut variables: Vec<D> = [a.0, b.0]
                .into_iter()
                .flat_map(|own| self.of(own).map_or(vec![own], |pack| pack.variables().to_vec()))
                .collect();
            if variables.len() > MAX_VARIABLES {
                return true;
            }
            variables.sort();
            let Some(merged) = Octagon::gathered(variables, self.iter(), |variable| ranges.get(variable)) else {
                return false;
            };
            self.0.retain(|pack| !merged.variables().contains(&pack.variables()[0]));
            self.0.push(merged.into());
            self.tidy();
        }
        self.update(a.0, |pack| pack.constrain(a, b, bound)) != Some(false)
    }

    pub fn retain(&mut self, keep: impl Fn(D) -> bool) {
        for pack in self.0.iter_mut().filter(|pack| !pack.variables().iter().all(|variable| keep(*variable))) {
            *pack =
                pack.restricted(pack.variables().iter().copied().filter(|variable| keep(*variable)).collect()).into();
        }
        self.tidy();
    }

    /// Joins or widens. `ranges` are those of the two sides, and of the result.
    pub fn combine(&mut self, other: &Self, ranges: [&Intervals<D>; 3], widens: bool) {
        let [own_ranges, other_ranges, joined] = ranges;
        let differs = |entry: &&(D, Interval)| {
            let (own, other) = (own_ranges.get(entry.0), other_ranges.get(entry.0));
            (own.least(), own.most()) != (other.least(), other.most())
        };
        // Two variables that have both moved may be related in the result, though neither side says so.
        let moved: Vec<D> = joined.entries().iter().filter(differs).map(|entry| entry.0).collect();
        if moved.len() < 2 && self == other && moved.iter().all(|variable| self.of(*variable).is_none()) {
            return;
        }
        let mut groups = Vec::new();
        for variables in self.iter().chain(other.iter()).map(Octagon::variables).chain([&moved[..]]) {
            variables.windows(2).for_each(|pair| link(&mut groups, pair[0], pair[1]));
        }
        let mut packs = Vec::new();
        for group in groups {
            let side = |packs: &Self, ranges: &Intervals<D>| {
                Octagon::gathered(group.clone(), packs.iter(), |variable| ranges.get(variable))
            };
            let (Some(mut own), Some(theirs)) = (side(self, own_ranges), side(other, other_ranges)) else { continue };
            if widens {
                own.combine(&theirs, true);
            } else {
                own.join(&theirs);
            }
            let mut related = Vec::new();
            own.relations(|variable| joined.get(variable))
                .into_iter()
                .for_each(|(a, b, _)| link(&mut related, a.0, b.0));
            let parts = related.into_iter().filter_map(|variables| {
                Octagon::gathered(variables, [&own].into_iter(), |variable| joined.get(variable))
            });
            packs.extend(parts.filter_map(|mut part| (!widens || part.close()).then(|| Arc::new(part))));
        }
        self.0 = packs;
        self.tidy();
    }
}
