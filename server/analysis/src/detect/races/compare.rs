//! Compares the byte ranges of one object.
//!
//! A race is put down to the narrower of its two ranges, which is what a user would call its location. A
//! [scattered](super::scattered) access is wider than any other.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use racelens_domains::Strided;
use rustc_hash::FxHashMap;

use super::classes::{Classes, Precision, is_same_lock};
use super::evidence::has_discipline;
use super::scattered::Scattered;
use super::{ByteRanges, Contended, Guarding, Verdict};
use crate::locksets::contexts::{Access, Activity, HeldLock};
use crate::memory::{MemoryLocation, Object, PointsToSet};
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
    /// Of two ranges, the lesser one answers for their races.
    pub fn rank(self) -> impl Ord {
        (self.size, self.offsets.exact().is_some(), self.offsets)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.offsets.overlaps(self.size, other.offsets, other.size)
    }
}

/// Accesses with the same targets.
pub(super) struct Bundle {
    /// Each class, with its group.
    pub groups: Vec<(u32, u32)>,
    pub frees: bool,
    /// They may go to unrelated objects.
    pub is_mixed: bool,
    /// They all name one member of a struct.
    pub is_by_field: bool,
}

/// Some classes with whether they write, and those that do first. The vague ones are apart.
type Rivals = [Vec<(u32, bool)>; 2];

/// Compares the accesses, one object after another.
pub(super) struct Comparer<'w> {
    activity: &'w Activity,
    classes: Classes<'w>,
    /// The accesses of each group.
    groups: &'w [Vec<u32>],
    bundles: &'w [Bundle],
    /// The groups of a list of bundles, by class. Objects that the same pointers reach share these.
    mixes: IndexMap<Vec<u32>, Vec<(u32, Vec<u32>)>>,
    /// Of each mix.
    rivals: Vec<Rivals>,
    /// The worst verdict on a class against a mix, by what is enough to know.
    worsts: FxHashMap<(u32, u32, Verdict), Verdict>,
    scattered: Scattered<'w>,
}

/// The groups that have a part in something at a location, with their verdicts.
#[derive(Default)]
struct Tally {
    groups: Vec<(u32, Verdict)>,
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
    pub fn new(
        activity: &'w Activity,
        mut classes: Classes<'w>,
        groups: &'w [Vec<u32>],
        bundles: &'w [Bundle],
        objects: &BTreeMap<Object, ByteRanges>,
    ) -> Self {
        let scattered = Scattered::new(&mut classes, bundles, objects);
        let (mixes, rivals, worsts) = Default::default();
        Self { activity, classes, groups, bundles, mixes, rivals, worsts, scattered }
    }

    /// The races of scattered accesses that no location lists. To be called after all the objects.
    pub fn scattered(self) -> Vec<Contended> {
        self.scattered.finish(|group| self.activity.accesses[self.groups[group as usize][0] as usize].0.site.function)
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

    /// Notes the classes of a mix that are not independent.
    fn note(&self, tally: &mut Tally, mix: usize, verdicts: &[Verdict]) {
        for ((_, groups), &verdict) in self.mixes[mix].iter().zip(verdicts) {
            if verdict >= Verdict::Guarded {
                tally.groups.extend(groups.iter().map(|group| (*group, verdict)));
            }
        }
    }

    pub fn object(&mut self, object: Object, ranges: &ByteRanges) -> Vec<Contended> {
        let mut wide = self.scattered.enter(&mut self.classes, object, ranges);
        let narrow = ranges.iter().filter(|(range, _)| !range.scattered);
        let narrow = Vec::from_iter(narrow.map(|(range, bundles)| (*range, self.mix(bundles.clone()))));
        let mut contended = Vec::new();
        for &(range, mix) in &narrow {
            let overlapping = Vec::from_iter(narrow.iter().copied().filter(|(other, _)| other.overlaps(range)));
            let wider = overlapping.iter().filter(|(other, _)| other.rank() >= range.rank());
            let mut tally = self.tally(mix, &IndexSet::from_iter(wider.map(|(_, other)| *other)));
            let hits = self.scattered.against(&mut self.classes, &mut wide, range, &self.mixes[mix]);
            tally.groups.extend(hits.groups.iter().map(|group| (*group, Verdict::Possible)));
            self.settle(&mut tally, object, mix);
            let Some(verdict) = tally.groups.iter().map(|entry| entry.1).max() else { continue };
            let alone = if verdict > Verdict::Guarded { self.worst_of_all(mix, mix, Verdict::Likely) } else { verdict };
            let may_be_guarded = alone <= Verdict::Guarded && !hits.races_while_live;
            contended.push(Contended {
                location: MemoryLocation { object, offsets: range.offsets, size: range.size },
                verdict,
                groups: tally.groups,
                is_partial: hits.is_partial,
                guarding: if may_be_guarded { self.guarding(object, mix, &overlapping) } else { Guarding::Missing },
                cause: None,
                is_collateral: verdict > Verdict::Guarded
                    && (alone <= Verdict::Guarded || (alone == Verdict::Possible && verdict == Verdict::Likely)),
            });
        }
        self.scattered.leave(wide);
        contended
    }

    /// The verdicts on the accesses of a mix, and on those of some others that they may meet.
    fn tally(&mut self, mix: usize, others: &IndexSet<usize>) -> Tally {
        let mut tally = Tally::default();
        let mut involved = FixedBitSet::with_capacity(self.classes.all.len());
        for &other in others {
            let count = self.mixes[other].len();
            let verdicts =
                Vec::from_iter((0..count).map(|at| self.worst(self.mixes[other][at].0, mix, Verdict::Likely)));
            let has_part = self.mixes[other].iter().zip(&verdicts).filter(|(_, verdict)| **verdict >= Verdict::Guarded);
            involved.extend(has_part.map(|(entry, _)| entry.0 as usize));
            self.note(&mut tally, other, &verdicts);
        }
        if !involved.is_clear() {
            let involved = rivals(&self.classes, involved.ones().map(|class| class as u32));
            let own =
                self.mixes[mix].iter().map(|(class, _)| worst(&mut self.classes, *class, &involved, Verdict::Likely));
            let own = Vec::from_iter(own);
            self.note(&mut tally, mix, &own);
        }
        tally
    }

    /// Keeps the worst verdict on each group, and weighs the uneven ones by the location's usual lock.
    fn settle(&self, tally: &mut Tally, object: Object, mix: usize) {
        tally.groups.sort_unstable_by_key(|&(group, verdict)| (group, std::cmp::Reverse(verdict)));
        tally.groups.dedup_by_key(|entry| entry.0);
        tally.groups.shrink_to_fit();
        if tally.groups.iter().any(|entry| entry.1 == Verdict::Uneven) {
            let is_evidence = has_discipline(self.activity, object, self.own_accesses(tally, mix));
            for entry in tally.groups.iter_mut().filter(|entry| entry.1 == Verdict::Uneven) {
                entry.1 = if is_evidence { Verdict::Likely } else { Verdict::Possible };
            }
        }
    }

    /// Of the accesses that have a part in something at a location, those to no more than that location.
    fn own_accesses(&self, tally: &Tally, mix: usize) -> impl Iterator<Item = &'w Access> {
        let groups = self.mixes[mix].iter().flat_map(|(_, groups)| groups);
        let own = groups.filter(|group| tally.groups.binary_search_by_key(*group, |entry| entry.0).is_ok());
        own.flat_map(|group| &self.groups[*group as usize]).map(|index| &self.activity.accesses[*index as usize].0)
    }

    fn guarding(&mut self, object: Object, mix: usize, overlapping: &[(ByteRange, usize)]) -> Guarding {
        let live = |mix: usize| {
            let all = self.mixes[mix].iter().map(|(class, _)| *class);
            all.filter(|class| !self.classes.all[*class as usize].ends_life)
        };
        let own = Vec::from_iter(live(mix));
        let others = IndexSet::from_iter(overlapping.iter().flat_map(|(_, other)| live(*other)));
        let mut locksets = IndexSet::default();
        for (&class, &other) in own.iter().flat_map(|class| others.iter().map(move |other| (class, other))) {
            match self.classes.verdict(class, other) {
                Verdict::Independent => {}
                Verdict::Guarded => locksets.extend([class, other].map(|class| self.classes.all[class as usize].locks)),
                Verdict::Possible | Verdict::Uneven | Verdict::Likely => return Guarding::Missing,
            }
        }
        let mut locksets = locksets.iter().map(|locks| &self.activity.locksets[*locks as usize]);
        let Some(first) = locksets.next() else { return Guarding::Unneeded };
        let is_common = |lock: &&HeldLock| {
            !lock.is_once() && locksets.clone().all(|set| set.iter().any(|other| is_same_lock(lock, other, false)))
        };
        // An access may go to many objects, and holds the lock of the one that it does go to.
        let in_object = |lock: &HeldLock| {
            let same = locksets.clone().chain([first]).flatten().filter(|other| is_same_lock(lock, other, false));
            let mut own = same.map(|lock| {
                PointsToSet::from_iter(lock.targets.iter().copied().filter(|target| target.object == object))
            });
            own.find(|targets| !targets.is_empty()).unwrap_or_else(|| lock.targets.clone())
        };
        let common = IndexSet::from_iter(first.iter().filter(is_common).map(in_object));
        Guarding::Locks(Vec::from_iter(common))
    }
}
