//! Compares the extents of one object.
//!
//! A race is put down to the narrower of its two extents, which is what a user would call its location. The exception
//! is an access that is scattered over many locations: its races are put down to itself, or each of those locations
//! would list it.

use std::collections::BTreeMap;
use std::rc::Rc;

use racelens_domains::Strided;
use rustc_hash::{FxHashMap, FxHashSet};

use super::classes::{Aim, Classes, is_same_lock};
use super::{Contended, Location, Verdict};
use crate::objects::{Object, Targets};
use crate::summary::Agent;
use crate::walk::{HeldLock, Walk};
use crate::{IndexMap, IndexSet, Site};

/// In per cent. A lock that is held at fewer of the accesses to a location is most likely held for something else.
const LEAST_GUARDED: usize = 33;
/// The same for what outside code hands in, which it has often not shared at all.
const LEAST_GUARDED_OUTSIDE: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Extent {
    pub scattered: bool,
    pub offsets: Strided,
    pub size: u64,
}

impl Extent {
    /// Of two extents, the lesser one answers for their races.
    fn rank(self) -> impl Ord {
        (!self.scattered, self.size, self.offsets.exact().is_some(), self.offsets)
    }
}

/// Accesses with the same targets.
pub(super) struct Bundle {
    /// Each class, with its group.
    pub groups: Vec<(u32, u32)>,
    /// How many locations they may go to.
    pub spread: usize,
}

/// For each class of two mixes, its worst verdict against the other mix.
type Outcome = Rc<[Vec<Verdict>; 2]>;

pub(super) struct Comparer<'w> {
    walk: &'w Walk,
    classes: Classes<'w>,
    /// The accesses of each group.
    groups: &'w [Vec<u32>],
    bundles: Vec<Bundle>,
    /// The groups of a list of bundles, by class. Objects that the same pointers reach share these.
    mixes: IndexMap<Vec<u32>, Vec<(u32, Vec<u32>)>>,
    /// The classes of each mix with whether they write, and those that do first. The vague ones are apart.
    rivals: Vec<[Vec<(u32, bool)>; 2]>,
    worsts: FxHashMap<(u32, u32, Verdict), Verdict>,
    outcomes: FxHashMap<(usize, usize, Verdict), Outcome>,
    /// The pairs of mixes whose scattered races have been listed. Once is enough, since they have the same cause.
    listed: FxHashSet<(usize, usize)>,
}

/// The groups that have a part in something, and the locksets of their classes.
#[derive(Default)]
struct Tally {
    groups: BTreeMap<u32, Verdict>,
    locksets: IndexSet<u32>,
}

impl<'w> Comparer<'w> {
    pub fn new(walk: &'w Walk, classes: Classes<'w>, groups: &'w [Vec<u32>], bundles: Vec<Bundle>) -> Self {
        Self {
            walk,
            classes,
            groups,
            bundles,
            mixes: IndexMap::default(),
            rivals: Vec::new(),
            worsts: FxHashMap::default(),
            outcomes: FxHashMap::default(),
            listed: FxHashSet::default(),
        }
    }

    fn mix(&mut self, bundles: Vec<u32>) -> usize {
        let entry = self.mixes.entry(bundles);
        let index = entry.index();
        entry.or_insert_with_key(|bundles| {
            let mut by_class: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
            let groups = bundles.iter().flat_map(|bundle| &self.bundles[*bundle as usize].groups);
            groups.for_each(|&(class, group)| by_class.entry(class).or_default().push(group));
            let mut rivals = [Vec::new(), Vec::new()];
            for (&index, class) in by_class.keys().map(|index| (index, &self.classes.all[*index as usize])) {
                rivals[usize::from(class.aim == Aim::Vague)].push((index, class.writes));
            }
            rivals.iter_mut().for_each(|some| some.sort_by_key(|(_, writes)| !writes));
            self.rivals.push(rivals);
            Vec::from_iter(by_class)
        });
        index
    }

    /// The worst verdict on a class against a mix. It looks no further once that is `enough`.
    fn worst(&mut self, class: u32, mix: usize, enough: Verdict) -> Verdict {
        let own = self.classes.all[class as usize];
        let enough = if own.aim == Aim::Vague { Verdict::Possible } else { enough };
        let search = || {
            let mut worst = Verdict::Independent;
            for (rivals, most) in self.rivals[mix].iter().zip([enough, Verdict::Possible]) {
                for &(other, _) in rivals.iter().take_while(|(_, writes)| own.writes || *writes) {
                    if worst >= most {
                        break;
                    }
                    worst = worst.max(self.classes.verdict(class, other));
                }
            }
            worst
        };
        *self.worsts.entry((class, mix as u32, enough)).or_insert_with(search)
    }

    fn outcome(&mut self, own: usize, other: usize, enough: Verdict) -> Outcome {
        if let Some(known) = self.outcomes.get(&(own, other, enough)) {
            return known.clone();
        }
        let outcome = Rc::new([(own, other), (other, own)].map(|(side, against)| {
            (0..self.mixes[side].len()).map(|at| self.worst(self.mixes[side][at].0, against, enough)).collect()
        }));
        self.outcomes.entry((own, other, enough)).or_insert(outcome).clone()
    }

    /// Notes the classes of a mix whose verdict is at least `least`.
    fn note(&self, tally: &mut Tally, mix: usize, verdicts: &[Verdict], least: Verdict, most: Verdict) {
        for ((class, groups), verdict) in self.mixes[mix].iter().zip(verdicts).filter(|(_, verdict)| **verdict >= least)
        {
            tally.locksets.insert(self.classes.all[*class as usize].locks);
            let verdict = most.min(*verdict);
            groups.iter().for_each(|group| {
                _ = tally.groups.entry(*group).and_modify(|worst| *worst = verdict.max(*worst)).or_insert(verdict)
            });
        }
    }

    pub fn object(&mut self, object: Object, extents: BTreeMap<Extent, Vec<u32>>) -> Vec<Contended> {
        let extents: Vec<(Extent, usize)> =
            extents.into_iter().map(|(extent, bundles)| (extent, self.mix(bundles))).collect();
        let mut contended = Vec::new();
        for &(extent, mix) in &extents {
            let (mut tally, mut own, mut spoiled) =
                (Tally::default(), vec![Verdict::Independent; self.mixes[mix].len()], false);
            // What is scattered is never more than possible, and nobody asks what guards it.
            let (least, most) = if extent.scattered {
                (Verdict::Possible, Verdict::Possible)
            } else {
                (Verdict::Guarded, Verdict::Likely)
            };
            for &(other, other_mix) in
                extents.iter().filter(|(other, _)| other.offsets.overlaps(other.size, extent.offsets, extent.size))
            {
                if other.rank() >= extent.rank() {
                    if extent.scattered && !self.listed.insert((mix, other_mix)) {
                        continue;
                    }
                    let outcome = self.outcome(mix, other_mix, most);
                    own.iter_mut().zip(&outcome[0]).for_each(|(worst, verdict)| *worst = (*verdict).max(*worst));
                    self.note(&mut tally, other_mix, &outcome[1], least, most);
                } else if !extent.scattered && !spoiled {
                    spoiled = self.outcome(other_mix, mix, Verdict::Possible)[1].iter().any(|verdict| *verdict > Verdict::Guarded);
                }
            }
            self.note(&mut tally, mix, &own, least, most);
            if tally.groups.values().any(|verdict| *verdict == Verdict::Uneven) {
                let settled =
                    if self.has_discipline(object, &tally, mix) { Verdict::Likely } else { Verdict::Possible };
                tally
                    .groups
                    .values_mut()
                    .filter(|verdict| **verdict == Verdict::Uneven)
                    .for_each(|verdict| *verdict = settled);
            }
            let Some(verdict) = tally.groups.values().copied().max() else { continue };
            let guards = if verdict == Verdict::Guarded && !spoiled { self.guards(&tally) } else { Vec::new() };
            let widest = self.mixes.get_index(mix).and_then(|(bundles, _)| {
                bundles.iter().copied().min_by_key(|bundle| std::cmp::Reverse(self.bundles[*bundle as usize].spread))
            });
            let location = Location { object, offsets: extent.offsets, size: extent.size };
            let is_racy = |verdict: &Verdict| *verdict > Verdict::Guarded;
            let is_collateral = !extent.scattered && is_racy(&verdict) && {
                let alone = self.outcome(mix, mix, most)[0].iter().copied().max().unwrap_or(Verdict::Independent);
                !is_racy(&alone) || (alone == Verdict::Possible && verdict == Verdict::Likely)
            };
            contended.push(Contended {
                is_collateral,
                location,
                verdict,
                groups: Vec::from_iter(tally.groups),
                guards,
                cause: widest.filter(|_| extent.scattered),
            });
        }
        contended
    }

    /// Whether a good part of the places that access a location hold one lock, or are atomic.
    fn has_discipline(&self, object: Object, tally: &Tally, mix: usize) -> bool {
        let (mut all, mut guarded) = (FxHashSet::default(), FxHashMap::<Option<&Targets>, FxHashSet<Site>>::default());
        // A copy of the whole object says little of any one field.
        let own =
            self.mixes[mix].iter().flat_map(|(_, groups)| groups).filter(|group| tally.groups.contains_key(group));
        let accesses = own.flat_map(|group| &self.groups[*group as usize]);
        for (access, _) in
            accesses.map(|index| &self.walk.accesses[*index as usize]).filter(|(access, _)| access.by < Agent::Unknown)
        {
            let locks = self.walk.locksets[access.locks as usize].iter().filter(|lock| lock.is_sure && !lock.is_once());
            all.insert(access.site);
            for guard in locks.map(|lock| Some(&lock.targets)).chain(access.atomic.then_some(None)) {
                guarded.entry(guard).or_default().insert(access.site);
            }
        }
        let least = if object.is_outside() { LEAST_GUARDED_OUTSIDE } else { LEAST_GUARDED };
        guarded.values().any(|sites| 100 * sites.len() >= least * all.len())
    }

    fn guards(&self, tally: &Tally) -> Vec<Targets> {
        let mut locksets = tally.locksets.iter().map(|locks| &self.walk.locksets[*locks as usize]);
        let first = locksets.next().into_iter().flatten();
        let is_common = |lock: &&HeldLock| {
            !lock.is_once() && locksets.clone().all(|set| set.iter().any(|other| is_same_lock(lock, other, false)))
        };
        Vec::from_iter(first.filter(is_common).map(|lock| lock.targets.clone()).collect::<IndexSet<_>>())
    }
}
