//! Compares the byte ranges of one object.
//!
//! A race is put down to the narrower of its two ranges, which is what a user would call its location. A
//! [scattered](super::scattered) access is wider than any other.

use std::collections::BTreeMap;
use std::rc::Rc;

use racelens_domains::Strided;
use rustc_hash::FxHashMap;

use super::classes::{Classes, is_same_lock};

use super::mixes::{Mix, Worst};
use super::scattered::Scattered;
use super::{ByteRanges, Contended, Guarding, Verdict};
use crate::locksets::contexts::{Activity, HeldLock};
use crate::locksets::lock_classes::LockPlace;
use crate::memory::{MemoryLocation, Object, PointsToSet};
use crate::{IndexMap, IndexSet};

/// So many mixes are kept for later objects. That bounds the memory, and changes no result.
const MAX_MIXES: usize = 8192;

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

/// Compares the accesses, one object after another.
pub(super) struct Comparer<'w> {
    activity: &'w Activity,
    classes: Classes<'w>,
    /// The accesses of each group.
    groups: &'w [Vec<u32>],
    bundles: &'w [Bundle],
    /// The groups of a list of bundles, by class. Objects that the same pointers reach share these.
    mixes: IndexMap<Vec<u32>, Mix>,
    /// The worst verdicts on the classes of one mix against another.
    worsts: FxHashMap<(usize, usize), Rc<[Worst]>>,
    scattered: Scattered<'w>,
}

/// The groups that have a part in something at a location, with their verdicts.
#[derive(Default)]
struct Tally {
    groups: Vec<(u32, Verdict)>,
}

impl Tally {
    /// Keeps the worst verdict on each group.
    fn keep_worst(&mut self) {
        self.groups.sort_unstable_by_key(|&(group, verdict)| (group, std::cmp::Reverse(verdict)));
        self.groups.dedup_by_key(|entry| entry.0);
        self.groups.shrink_to_fit();
    }
}

impl<'w> Comparer<'w> {
    pub fn new(
        activity: &'w Activity,
        classes: Classes<'w>,
        groups: &'w [Vec<u32>],
        bundles: &'w [Bundle],
        objects: &BTreeMap<Object, ByteRanges>,
    ) -> Self {
        let scattered = Scattered::new(&classes, bundles, objects);
        let (mixes, worsts) = Default::default();
        Self { activity, classes, groups, bundles, mixes, worsts, scattered }
    }

    /// The races of scattered accesses that no location lists. To be called after all the objects.
    pub fn scattered(self) -> Vec<Contended> {
        self.scattered.finish(|group| self.activity.accesses[self.groups[group as usize][0] as usize].0.site.function)
    }

    fn mix(&mut self, bundles: Vec<u32>) -> usize {
        let entry = self.mixes.entry(bundles);
        let index = entry.index();
        entry.or_insert_with_key(|bundles| {
            Mix::new(&self.classes, bundles.iter().flat_map(|bundle| &self.bundles[*bundle as usize].groups).copied())
        });
        index
    }

    fn worsts(&mut self, own: usize, other: usize) -> Rc<[Worst]> {
        let compare = || self.mixes[own].against(&mut self.classes, &self.mixes[other]).into();
        self.worsts.entry((own, other)).or_insert_with(compare).clone()
    }

    /// Notes the groups of a mix that are not independent.
    fn note(&self, tally: &mut Tally, mix: usize, verdicts: impl Iterator<Item = Verdict>) {
        for ((_, groups), verdict) in self.mixes[mix].members.iter().zip(verdicts) {
            if verdict >= Verdict::Guarded {
                tally.groups.extend(groups.iter().map(|group| (*group, verdict)));
            }
        }
    }

    pub fn object(&mut self, object: Object, ranges: &ByteRanges) -> Vec<Contended> {
        if self.mixes.len() > MAX_MIXES {
            self.mixes.clear();
            self.worsts.clear();
        }
        let mut wide = self.scattered.enter(&mut self.classes, object, ranges);
        let narrow = ranges.iter().filter(|(range, _)| !range.scattered);
        let narrow = Vec::from_iter(narrow.map(|(range, bundles)| (*range, self.mix(bundles.clone()))));
        let mut contended = Vec::new();
        for &(range, mix) in &narrow {
            let overlapping = Vec::from_iter(narrow.iter().copied().filter(|(other, _)| other.overlaps(range)));
            let wider = overlapping.iter().filter(|(other, _)| other.rank() >= range.rank());
            let mut tally = self.tally(mix, &IndexSet::from_iter(wider.map(|(_, other)| *other)));
            let hits = self.scattered.against(&mut self.classes, &mut wide, range, &self.mixes[mix].members);
            tally.groups.extend(hits.groups.iter().map(|group| (*group, Verdict::Racy)));
            tally.keep_worst();
            let Some(verdict) = tally.groups.iter().map(|entry| entry.1).max() else { continue };
            let alone = self.worsts(mix, mix).iter().map(|worst| worst.of_all).max().unwrap_or(Verdict::Independent);
            let may_be_guarded = alone <= Verdict::Guarded && !hits.races_while_live;
            contended.push(Contended {
                location: MemoryLocation { object, offsets: range.offsets, size: range.size },
                verdict,
                groups: tally.groups,
                is_partial: hits.is_partial,
                guarding: if may_be_guarded { self.guarding(object, mix, &overlapping) } else { Guarding::Missing },
                cause: None,
                is_collateral: verdict == Verdict::Racy && alone <= Verdict::Guarded,
            });
        }
        self.scattered.leave(wide);
        contended
    }

    /// The verdicts on the accesses of a mix, and on those of some others that they may meet.
    fn tally(&mut self, mix: usize, others: &IndexSet<usize>) -> Tally {
        let mut tally = Tally::default();
        let mut own = vec![Verdict::Independent; self.mixes[mix].members.len()];
        for &other in others {
            for (verdict, worst) in own.iter_mut().zip(&*self.worsts(mix, other)) {
                *verdict = worst.of_all.max(*verdict);
            }
            let theirs = self.worsts(other, mix);
            self.note(&mut tally, other, theirs.iter().map(|worst| worst.of_all));
        }
        self.note(&mut tally, mix, own.into_iter());
        tally
    }

    fn guarding(&mut self, object: Object, mix: usize, overlapping: &[(ByteRange, usize)]) -> Guarding {
        let mut locksets = IndexSet::default();
        for (own, other) in overlapping.iter().flat_map(|&(_, other)| [(mix, other), (other, mix)]) {
            for (worst, (class, _)) in self.worsts(own, other).iter().zip(&self.mixes[own].members) {
                match worst.of_live {
                    Verdict::Independent => {}
                    Verdict::Guarded => _ = locksets.insert(self.classes.all[*class as usize].locks),
                    Verdict::Racy => return Guarding::Missing,
                }
            }
        }
        let mut locksets = locksets.iter().map(|locks| &*self.activity.locksets[*locks as usize]);
        let Some(first) = locksets.next() else { return Guarding::Unneeded };
        let is_common = |lock: &&HeldLock| {
            !lock.is_implicit() && locksets.clone().all(|set| set.iter().any(|other| is_same_lock(lock, other, false)))
        };
        // An access may go to many objects, and holds the lock of the one that it does go to.
        let in_object = |lock: &HeldLock| {
            let same = locksets.clone().chain([first]).flatten().filter(|other| is_same_lock(lock, other, false));
            let mut own = same.map(|lock| {
                PointsToSet::from_iter(lock.targets.iter().copied().filter(|target| target.object == object))
            });
            let targets = own.find(|targets| !targets.is_empty()).unwrap_or_else(|| lock.targets.clone());
            LockPlace { targets, ..lock.place() }
        };
        let common = IndexSet::from_iter(first.iter().filter(is_common).map(in_object));
        Guarding::Locks(Vec::from_iter(common))
    }
}
