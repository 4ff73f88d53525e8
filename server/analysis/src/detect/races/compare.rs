//! Compares the extents of one object.
//!
//! A race is put down to the narrower of its two extents, which is what a user would call its location. The exception
//! is an access that is scattered over many locations: its races are put down to itself, or each of those locations
//! would list it. The accesses that go through the pool of pointers are compared once, with all that its objects get.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use racelens_domains::Strided;
use rustc_hash::{FxHashMap, FxHashSet};

use super::classes::{Classes, Precision, is_same_lock};
use super::evidence::has_discipline;
use super::{Cause, Contended, Verdict};
use crate::locksets::contexts::{Access, Activity, HeldLock};
use crate::memory::{MemoryLocation, Object, PointsToSet, UNBOUNDED};
use crate::{IndexMap, IndexSet};

/// To compare with so many is cheaper than to look the result up.
const FEW_CLASSES: usize = 4;

/// Bytes of one object. They are `scattered` if their accesses may go to many other locations too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ByteRange {
    pub scattered: bool,
    pub offsets: Strided,
    pub size: u64,
}

impl ByteRange {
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

/// Some classes with whether they write, and those that do first. The vague ones are apart.
type Rivals = [Vec<(u32, bool)>; 2];

/// Compares the accesses, one object after another.
pub(super) struct Comparer<'w> {
    activity: &'w Activity,
    classes: Classes<'w>,
    /// The accesses of each group.
    groups: &'w [Vec<u32>],
    bundles: Vec<Bundle>,
    /// The groups of a list of bundles, by class. Objects that the same pointers reach share these.
    mixes: IndexMap<Vec<u32>, Vec<(u32, Vec<u32>)>>,
    /// Of each mix.
    rivals: Vec<Rivals>,
    /// The worst verdict on a class against a mix, by what is enough to know.
    worsts: FxHashMap<(u32, u32, Verdict), Verdict>,
    /// The pairs of mixes whose scattered races have been listed. Once is enough, since they have the same cause.
    listed: FxHashSet<(usize, usize)>,
    /// The mix of the accesses that go through the pool.
    pooled: usize,
    /// The classes in the pool's objects that race with those, and one of the objects.
    pool_rivals: IndexSet<u32>,
    pool_member: Option<Object>,
    /// Whether they race with one another.
    pool_races: bool,
}

/// The groups that have a part in something, and the locksets of their classes.
#[derive(Default)]
struct Tally {
    groups: Vec<(u32, Verdict)>,
    locksets: IndexSet<u32>,
}

fn rivals(classes: &Classes<'_>, members: impl Iterator<Item = u32>) -> Rivals {
    let mut rivals = Rivals::default();
    for (index, class) in members.map(|index| (index, &classes.all[index as usize])) {
        rivals[usize::from(class.precision == Precision::Vague)].push((index, class.writes));
    }
    for some in rivals.iter_mut() {
        some.sort_by_key(|(_, writes)| !writes);
    }
    rivals
}

/// The worst verdict on a class against some others. It looks no further once that is `enough`.
fn worst(classes: &mut Classes<'_>, class: u32, rivals: &Rivals, enough: Verdict) -> Verdict {
    let own = classes.all[class as usize];
    let mut worst = Verdict::Independent;
    for (rivals, most) in rivals
        .iter()
        .zip([if own.precision == Precision::Vague { Verdict::Possible } else { enough }, Verdict::Possible])
    {
        for &(other, _) in rivals.iter().take_while(|(_, writes)| own.writes || *writes) {
            worst = if worst < most { worst.max(classes.verdict(class, other)) } else { break };
        }
    }
    worst
}

impl<'w> Comparer<'w> {
    /// `pooled` are the classes and groups of the accesses that go through the pool.
    pub fn new(
        activity: &'w Activity,
        classes: Classes<'w>,
        groups: &'w [Vec<u32>],
        mut bundles: Vec<Bundle>,
        pooled: Vec<(u32, u32)>,
    ) -> Self {
        bundles.push(Bundle { groups: pooled, spread: usize::MAX });
        let mut comparer = Self {
            activity,
            classes,
            groups,
            bundles,
            mixes: IndexMap::default(),
            rivals: Vec::new(),
            worsts: FxHashMap::default(),
            listed: FxHashSet::default(),
            pooled: 0,
            pool_rivals: IndexSet::default(),
            pool_member: None,
            pool_races: false,
        };
        comparer.pooled = comparer.mix(vec![comparer.bundles.len() as u32 - 1]);
        comparer.pool_races =
            comparer.worst_of_all(comparer.pooled, comparer.pooled, Verdict::Possible) > Verdict::Guarded;
        comparer
    }

    fn in_pool(object: Object, mut groups: Vec<(u32, Verdict)>) -> Contended {
        groups.sort_unstable();
        groups.dedup();
        Contended {
            location: MemoryLocation { object, offsets: Strided::at(0), size: UNBOUNDED },
            verdict: Verdict::Possible,
            groups,
            guards: Vec::new(),
            cause: Some(Cause::Widened),
            is_collateral: false,
        }
    }

    /// What races with the pool's accesses, in one of its objects.
    fn against_pool(&mut self, object: Object, mixes: impl Iterator<Item = usize>) -> Option<Contended> {
        let mut groups = Vec::new();
        let mut races = self.pool_races;
        for mix in mixes {
            let is_new = self.listed.insert((self.pooled, mix));
            for at in 0..self.mixes[mix].len() {
                let class = self.mixes[mix][at].0;
                if self.worst(class, self.pooled, Verdict::Possible) > Verdict::Guarded {
                    races = true;
                    self.pool_rivals.insert(class);
                    groups.extend(
                        self.mixes[mix][at].1.iter().filter(|_| is_new).map(|group| (*group, Verdict::Possible)),
                    );
                }
            }
        }
        self.pool_member = self.pool_member.or(races.then_some(object));
        races.then(|| Self::in_pool(object, groups))
    }

    /// The pool's own accesses that race. To be called after all the objects.
    pub fn pool(mut self) -> Option<Contended> {
        let object = self.pool_member?;
        let own = &self.mixes[self.pooled];
        self.pool_rivals.extend(own.iter().map(|entry| entry.0));
        let all = rivals(&self.classes, self.pool_rivals.iter().copied());
        let racing =
            own.iter().filter(|entry| worst(&mut self.classes, entry.0, &all, Verdict::Possible) > Verdict::Guarded);
        Some(Self::in_pool(
            object,
            racing.flat_map(|entry| &entry.1).map(|group| (*group, Verdict::Possible)).collect(),
        ))
    }

    fn mix(&mut self, bundles: Vec<u32>) -> usize {
        let entry = self.mixes.entry(bundles);
        let index = entry.index();
        entry.or_insert_with_key(|bundles| {
            let mut by_class: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
            let groups = bundles.iter().flat_map(|bundle| &self.bundles[*bundle as usize].groups);
            for &(class, group) in groups {
                by_class.entry(class).or_default().push(group);
            }
            self.rivals.push(rivals(&self.classes, by_class.keys().copied()));
            Vec::from_iter(by_class)
        });
        index
    }

    fn worst(&mut self, class: u32, mix: usize, enough: Verdict) -> Verdict {
        let mut search = || worst(&mut self.classes, class, &self.rivals[mix], enough);
        if self.mixes[mix].len() <= FEW_CLASSES {
            search()
        } else {
            *self.worsts.entry((class, mix as u32, enough)).or_insert_with(search)
        }
    }

    /// The worst verdict on any class of a mix against another.
    fn worst_of_all(&mut self, own: usize, other: usize, enough: Verdict) -> Verdict {
        let mut verdict = Verdict::Independent;
        for at in 0..self.mixes[own].len() {
            verdict =
                if verdict < enough { verdict.max(self.worst(self.mixes[own][at].0, other, enough)) } else { break };
        }
        verdict
    }

    /// Notes the classes of a mix whose verdict is at least `least`.
    fn note(&self, tally: &mut Tally, mix: usize, verdicts: &[Verdict], least: Verdict, most: Verdict) {
        for ((class, groups), verdict) in self.mixes[mix].iter().zip(verdicts).filter(|(_, verdict)| **verdict >= least)
        {
            tally.locksets.insert(self.classes.all[*class as usize].locks);
            tally.groups.extend(groups.iter().map(|group| (*group, most.min(*verdict))));
        }
    }

    pub fn object(
        &mut self,
        object: Object,
        extents: BTreeMap<ByteRange, Vec<u32>>,
        is_pooled: bool,
    ) -> Vec<Contended> {
        let extents: Vec<(ByteRange, usize)> =
            extents.into_iter().map(|(extent, bundles)| (extent, self.mix(bundles))).collect();
        let mut contended = Vec::new();
        if is_pooled {
            contended.extend(self.against_pool(object, extents.iter().map(|entry| entry.1)));
        }
        for &(extent, mix) in &extents {
            // What is scattered is never more than possible, and nobody asks what guards it.
            let (least, most) = if extent.scattered {
                (Verdict::Possible, Verdict::Possible)
            } else {
                (Verdict::Guarded, Verdict::Likely)
            };
            let overlapping =
                extents.iter().filter(|(other, _)| other.offsets.overlaps(other.size, extent.offsets, extent.size));
            let (ours, theirs): (Vec<&(ByteRange, usize)>, Vec<_>) =
                overlapping.partition(|(other, _)| other.rank() >= extent.rank());
            let others =
                ours.iter().map(|other| other.1).filter(|other| !extent.scattered || self.listed.insert((mix, *other)));
            let others = IndexSet::from_iter(others);
            let mut tally = Tally::default();
            let mut all = FixedBitSet::with_capacity(self.classes.all.len());
            for &other in &others {
                let verdicts = Vec::from_iter(
                    (0..self.mixes[other].len()).map(|at| self.worst(self.mixes[other][at].0, mix, most)),
                );
                let has_part = self.mixes[other].iter().zip(&verdicts).filter(|(_, verdict)| **verdict >= least);
                all.extend(has_part.map(|(entry, _)| entry.0 as usize));
                self.note(&mut tally, other, &verdicts, least, most);
            }
            if all.is_clear() {
                continue;
            }
            let all = rivals(&self.classes, all.ones().map(|class| class as u32));
            let own =
                Vec::from_iter(self.mixes[mix].iter().map(|(class, _)| worst(&mut self.classes, *class, &all, most)));
            self.note(&mut tally, mix, &own, least, most);
            tally.groups.sort_unstable_by_key(|&(group, verdict)| (group, std::cmp::Reverse(verdict)));
            tally.groups.dedup_by_key(|entry| entry.0);
            tally.groups.shrink_to_fit();
            if tally.groups.iter().any(|entry| entry.1 == Verdict::Uneven) {
                let settled = if has_discipline(self.activity, object, self.own_accesses(&tally, mix)) {
                    Verdict::Likely
                } else {
                    Verdict::Possible
                };
                for entry in tally.groups.iter_mut().filter(|entry| entry.1 == Verdict::Uneven) {
                    entry.1 = settled;
                }
            }
            let Some(verdict) = tally.groups.iter().map(|entry| entry.1).max() else { continue };
            let mut wider = theirs.iter().map(|other| other.1).chain(is_pooled.then_some(self.pooled));
            let is_guarded = verdict == Verdict::Guarded
                && wider.all(|other| self.worst_of_all(mix, other, Verdict::Possible) <= Verdict::Guarded);
            let guards = if is_guarded { self.guards(&tally) } else { Vec::new() };
            let widest = self.mixes.get_index(mix).and_then(|(bundles, _)| {
                bundles.iter().copied().min_by_key(|bundle| std::cmp::Reverse(self.bundles[*bundle as usize].spread))
            });
            let location = MemoryLocation { object, offsets: extent.offsets, size: extent.size };
            let is_racy = |verdict: &Verdict| *verdict > Verdict::Guarded;
            let is_collateral = !extent.scattered && is_racy(&verdict) && {
                let alone = self.worst_of_all(mix, mix, most);
                !is_racy(&alone) || (alone == Verdict::Possible && verdict == Verdict::Likely)
            };
            contended.push(Contended {
                is_collateral,
                location,
                verdict,
                groups: tally.groups,
                guards,
                cause: widest.filter(|_| extent.scattered).map(Cause::Bundle),
            });
        }
        contended
    }

    /// Of the accesses that have a part in something at a location, those to no more than that location.
    fn own_accesses(&self, tally: &Tally, mix: usize) -> impl Iterator<Item = &'w Access> {
        let groups = self.mixes[mix].iter().flat_map(|(_, groups)| groups);
        let own = groups.filter(|group| tally.groups.binary_search_by_key(*group, |entry| entry.0).is_ok());
        own.flat_map(|group| &self.groups[*group as usize]).map(|index| &self.activity.accesses[*index as usize].0)
    }

    fn guards(&self, tally: &Tally) -> Vec<PointsToSet> {
        let mut locksets = tally.locksets.iter().map(|locks| &self.activity.locksets[*locks as usize]);
        let first = locksets.next().into_iter().flatten();
        let is_common = |lock: &&HeldLock| {
            !lock.is_once() && locksets.clone().all(|set| set.iter().any(|other| is_same_lock(lock, other, false)))
        };
        Vec::from_iter(first.filter(is_common).map(|lock| lock.targets.clone()).collect::<IndexSet<_>>())
    }
}
