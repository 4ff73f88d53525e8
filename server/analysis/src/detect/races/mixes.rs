//! The classes of accesses at one location, indexed by their locks.
//!
//! A location may have thousands of classes, but they differ mostly in their locksets. So the classes with one profile lie side
//! by side, and each lock has the set of the classes that hold it. A class is then compared with a whole profile at once.

use std::collections::BTreeMap;
use std::ops::Range;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::classes::{Class, Classes, Hold, Verdict};
use crate::IndexMap;

/// The worst verdicts on a class against a mix.
#[derive(Clone, Copy)]
pub(super) struct Worst {
    pub of_all: Verdict,
    /// Of the pairs in which neither access ends the object's life.
    pub of_live: Verdict,
}

/// The accesses to one range of bytes. Its sets are of positions in `members`.
pub(super) struct Mix {
    /// Each class, with its groups.
    pub members: Vec<(u32, Vec<u32>)>,
    profiles: Vec<(Class, Range<usize>)>,
    holders: FxHashMap<Hold, FixedBitSet>,
}

impl Mix {
    /// `groups` come with their classes.
    pub fn new(classes: &Classes<'_>, groups: impl Iterator<Item = (u32, u32)>) -> Self {
        let mut by_profile: IndexMap<Class, BTreeMap<u32, Vec<u32>>> = IndexMap::default();
        for (class, group) in groups {
            by_profile.entry(classes.all[class as usize].profile()).or_default().entry(class).or_default().push(group);
        }
        let (members, profiles, holders) = Default::default();
        let mut mix = Self { members, profiles, holders };
        for (profile, members) in by_profile {
            mix.profiles.push((profile, mix.members.len()..mix.members.len() + members.len()));
            mix.members.extend(members);
        }
        for (position, &(class, _)) in mix.members.iter().enumerate() {
            for hold in classes.holds(class) {
                mix.holders.entry(hold).or_default().grow_and_insert(position);
            }
        }
        mix
    }

    /// The worst verdicts on each of its classes against another mix.
    pub fn against(&self, classes: &mut Classes<'_>, other: &Self) -> Vec<Worst> {
        let mut excluded = FixedBitSet::with_capacity(other.members.len());

        let mut worsts = Vec::with_capacity(self.members.len());
        for &(class, _) in &self.members {
            excluded.clear();
            for holders in classes.holds(class).flat_map(Hold::excluded).filter_map(|hold| other.holders.get(&hold)) {
                excluded.union_with(holders);
            }
            let own = classes.all[class as usize];
            let mut worst = Worst { of_all: Verdict::Independent, of_live: Verdict::Independent };
            for (profile, positions) in &other.profiles {
                if !classes.may_meet(own, *profile) {
                    continue;
                }
                let verdict =
                    if excluded.contains_all_in_range(positions.clone()) { Verdict::Guarded } else { Verdict::Racy };
                worst.of_all = worst.of_all.max(verdict);
                if !own.ends_life && !profile.ends_life {
                    worst.of_live = worst.of_live.max(verdict);
                }
            }
            worsts.push(worst);
        }
        worsts
    }
}
