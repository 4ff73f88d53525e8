//! The classes of accesses at one location, indexed by their locks.
//!
//! A location may have thousands of classes, but they differ mostly in their locksets. So the classes with one profile lie side
//! by side, and each lock has the set of the classes that hold it. A class is then compared with a whole profile at once.

use std::collections::BTreeMap;
use std::ops::Range;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::classes::{Class, Classes, Hold, Locking, Verdict};
use crate::IndexMap;
use crate::locksets::contexts::HeldLock;
use crate::locksets::summary::value::LockKind;
use crate::memory::PointsToSet;

/// The worst verdicts on a class against a mix.
#[derive(Clone, Copy)]
pub(super) struct Worst {
    pub of_all: Verdict,
    /// Of the pairs in which neither access ends the object's life.
    pub of_live: Verdict,
}

/// A held lock, by what it may be.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PossibleLock<'w> {
    targets: &'w PointsToSet,
    kind: LockKind,
    shared: bool,
}

impl<'w> PossibleLock<'w> {
    fn of(lock: &'w HeldLock) -> Self {
        Self { targets: &lock.targets, kind: lock.kind, shared: lock.shared }
    }

    fn may_exclude(self, other: Self) -> bool {
        self.kind == other.kind && !(self.shared && other.shared) && self.targets.may_alias(other.targets)
    }
}

/// The accesses to one range of bytes. Its sets are of positions in `members`.
pub(super) struct Mix<'w> {
    /// Each class, with its groups.
    pub members: Vec<(u32, Vec<u32>)>,
    profiles: Vec<(Class, Range<usize>)>,
    holders: FxHashMap<Hold, FixedBitSet>,
    possible_holders: FxHashMap<PossibleLock<'w>, FixedBitSet>,
}

impl<'w> Mix<'w> {
    /// `groups` come with their classes.
    pub fn new(classes: &Classes<'w>, groups: impl Iterator<Item = (u32, u32)>) -> Self {
        let mut by_profile: IndexMap<Class, BTreeMap<u32, Vec<u32>>> = IndexMap::default();
        for (class, group) in groups {
            by_profile.entry(classes.all[class as usize].profile()).or_default().entry(class).or_default().push(group);
        }
        let (members, profiles, holders, possible_holders) = Default::default();
        let mut mix = Self { members, profiles, holders, possible_holders };
        for (profile, members) in by_profile {
            mix.profiles.push((profile, mix.members.len()..mix.members.len() + members.len()));
            mix.members.extend(members);
        }
        for (position, &(class, _)) in mix.members.iter().enumerate() {
            for hold in classes.holds(class) {
                mix.holders.entry(hold).or_default().grow_and_insert(position);
            }
            for lock in classes.lockset(class) {
                mix.possible_holders.entry(PossibleLock::of(lock)).or_default().grow_and_insert(position);
            }
        }
        mix
    }

    /// The worst verdicts on each of its classes against another mix.
    pub fn against(&self, classes: &mut Classes<'w>, other: &Self) -> Vec<Worst> {
        let mut maybe_excluded_by: FxHashMap<PossibleLock<'w>, FixedBitSet> = FxHashMap::default();
        let mut excluded = FixedBitSet::with_capacity(other.members.len());
        let mut maybe_excluded = excluded.clone();
        let mut worsts = Vec::with_capacity(self.members.len());
        for &(class, _) in &self.members {
            excluded.clear();
            for holders in classes.holds(class).flat_map(Hold::excluded).filter_map(|hold| other.holders.get(&hold)) {
                excluded.union_with(holders);
            }
            maybe_excluded.clone_from(&excluded);
            for lock in classes.lockset(class).iter().map(PossibleLock::of) {
                maybe_excluded
                    .union_with(maybe_excluded_by.entry(lock).or_insert_with(|| other.maybe_excluded_by(lock)));
            }
            let own = classes.all[class as usize];
            let mut worst = Worst { of_all: Verdict::Independent, of_live: Verdict::Independent };
            for (profile, positions) in &other.profiles {
                // The weakest locking in a profile gives its worst verdict.
                let locking = if !maybe_excluded.contains_all_in_range(positions.clone()) {
                    Locking::Disjoint
                } else if !excluded.contains_all_in_range(positions.clone()) {
                    Locking::Unclear
                } else {
                    Locking::Excludes
                };
                let verdict = classes.verdict_given(own, *profile, locking);
                worst.of_all = worst.of_all.max(verdict);
                if !own.ends_life && !profile.ends_life {
                    worst.of_live = worst.of_live.max(verdict);
                }
            }
            worsts.push(worst);
        }
        worsts
    }

    fn maybe_excluded_by(&self, lock: PossibleLock<'w>) -> FixedBitSet {
        let mut all = FixedBitSet::new();
        for (_, holders) in self.possible_holders.iter().filter(|(other, _)| lock.may_exclude(**other)) {
            all.union_with(holders);
        }
        all
    }
}
