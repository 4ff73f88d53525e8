//! Compares the accesses to each location.
//!
//! Two accesses race if they may touch the same bytes, one of them writes, they are not both atomic, their threads may
//! be parallel there, and no lock is surely held by both. Accesses are grouped by extent and then by class, so the cost
//! is in the number of classes, which is small, and not in the number of pairs of accesses.

mod classes;
mod compare;

mod guarded_regions;
mod mixes;
mod scattered;
mod timings;

use std::collections::BTreeMap;

use racelens_domains::Strided;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::locksets::contexts::{Access, Activity, unplaced_activity};
use crate::locksets::lock_classes::LockPlace;
use crate::locksets::summary::ownership::Ownership;

use crate::memory::{MemoryLocation, Object, PointsToSet, Reach, aliases_by_type, locations};
use crate::{IndexMap, IndexSet, memory};
pub(super) use classes::Classes;
pub use classes::Verdict;
use compare::{Bundle, ByteRange, Comparer};
pub use guarded_regions::region_guards;
pub(super) use timings::Overlap;

/// An access that may go to more different fields than this is *scattered*: it says little about any one of them.
const MAX_FIELDS: usize = 24;

/// So is one of a range whose accesses would be listed more often than this under the narrower ranges in it.
const MAX_REPEATS: usize = 128;
/// A larger group is split by function, so that a finding can have a few of its accesses.
const MAX_GROUP: usize = 16;

/// Accesses that may each go to many locations, or anywhere in one object, and that answer for their own races.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cause {
    /// It tells them from others.
    pub index: u32,
    /// They may go to unrelated objects, so the one that they are listed under does not name them.
    pub is_mixed: bool,
    /// One of their groups. Some of the others that are listed with them are their rivals.
    pub group: u32,
}

/// What keeps the reads and writes of a location apart. The end of its object's life does not count.
#[derive(Debug, PartialEq, Eq)]
pub enum Guarding {
    /// No two of them can meet.
    Unneeded,
    /// Any two that may meet exclude each other, and all of them hold these locks.
    Locks(Vec<LockPlace>),
    Missing,
}

/// A location that parallel threads use, one of them writing.
#[derive(Debug, PartialEq, Eq)]
pub struct Contended {
    pub location: MemoryLocation,
    /// The worst verdict on any two of its accesses.
    pub verdict: Verdict,
    /// Indices into [`Races::groups`], each with the worst verdict that it has a part in.
    pub groups: Vec<(u32, Verdict)>,
    /// The groups leave out some of the scattered accesses that it races with. Each of those has a cause of its own.
    pub is_partial: bool,
    pub guarding: Guarding,
    /// Set if the races here come from accesses that may go almost anywhere.
    pub cause: Option<Cause>,
    /// It races only with accesses to more of its object, such as a `free` or a copy of the whole.
    pub is_collateral: bool,
}

impl Contended {
    /// The locks that all its reads and writes hold.
    pub fn guards(&self) -> &[LockPlace] {
        if let Guarding::Locks(locks) = &self.guarding { locks } else { &[] }
    }

    /// The groups that the first stages can't keep from racing here.
    pub fn racing_groups(&self) -> impl Iterator<Item = usize> + Clone {
        self.groups.iter().filter(|(_, verdict)| *verdict > Verdict::Guarded).map(|(group, _)| *group as usize)
    }

    pub fn is_racing(&self, group: u32) -> bool {
        self.groups.binary_search_by_key(&group, |entry| entry.0).is_ok_and(|at| self.groups[at].1 > Verdict::Guarded)
    }
}

/// Every location of a program that threads contend for, with the verdicts on its accesses.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Races {
    /// Accesses with the same targets and the same class, as indices into [`Activity::accesses`]. One stands for all that its threads
    /// make at its site.
    pub groups: Vec<Vec<u32>>,
    /// For each access, the group that has it or stands for it.
    pub group_of: Vec<u32>,
    pub contended: Vec<Contended>,
    /// Allocations whose tokens prove nothing, since a pointer to them may race.
    distrusted: FxHashSet<Object>,
}

/// The bundles of accesses to each extent of an object.
type ByteRanges = BTreeMap<ByteRange, Vec<u32>>;

/// What a widened object leads to. Pointers to it nearly always race, and to assume so saves a round of comparing.
#[salsa::tracked]
pub(super) fn suspect_allocations<'db>(db: &'db dyn Db, program: Program<'db>) -> FxHashSet<Object> {
    let solution = memory::solution(db, program);
    solution.reach_from(solution.widened_objects()).collect()
}

/// The races that some accesses have with one another.
pub(super) fn races_among(db: &dyn Db, program: Program<'_>, activity: &Activity) -> Races {
    compare_all(db, program, activity, suspect_allocations(db, program).clone())
}

#[salsa::tracked]
pub fn races<'db>(db: &'db dyn Db, program: Program<'db>) -> Races {
    let activity = unplaced_activity(db, program);
    let solution = memory::solution(db, program);
    let suspects = suspect_allocations(db, program);
    let first = races_among(db, program, activity);
    // Two threads may take one token from a place that races, and with it all that the object leads to.
    let pointer = racelens_ir::program::program_target(db, program).pointer;
    let racy = first
        .contended
        .iter()
        .filter(|contended| contended.verdict > Verdict::Guarded && contended.location.size >= pointer);
    let mut distrusted = FxHashSet::from_iter(solution.reach_from(racy.map(|contended| contended.location.object)));
    distrusted.extend(suspects);
    let matters = |access: &Access| {
        let is_in = |objects: &FxHashSet<Object>| access.targets.iter().any(|target| objects.contains(&target.object));
        access.isolation.ownership > Ownership::Borrows && is_in(&distrusted) && !is_in(suspects)
    };
    if !activity.accesses.iter().any(|(access, _)| matters(access)) {
        return first;
    }
    drop(first);
    compare_all(db, program, activity, distrusted)
}

fn compare_all(db: &dyn Db, program: Program<'_>, activity: &Activity, distrusted: FxHashSet<Object>) -> Races {
    let mut classes = Classes::new(activity, &distrusted, activity.accesses.iter());
    let mut sorted: IndexMap<(&PointsToSet, Reach), IndexMap<u32, Vec<u32>>> = IndexMap::default();
    for ((access, threads), index) in activity.accesses.iter().zip(0..) {
        sorted
            .entry((&access.targets, access.reach()))
            .or_default()
            .entry(classes.of(access, threads))
            .or_default()
            .push(index);
    }
    let mut races = Races { group_of: vec![0; activity.accesses.len()], ..Races::default() };
    let mut bundles = Vec::new();
    let mut objects: BTreeMap<Object, ByteRanges> = BTreeMap::new();
    for ((targets, reach), by_class) in sorted {
        let locations = locations(db, program, targets, reach);
        let is_by_field = by_class.values().flatten().all(|index| activity.accesses[*index as usize].0.is_by_field);
        let is_scattered = reach == Reach::Beyond || distinct_fields(&locations) > MAX_FIELDS;
        for &location in &locations {
            let is_lost = location.offsets == Strided::ANYWHERE && location.object.ty.record().is_some();
            let range = ByteRange {
                scattered: is_scattered || is_lost,
                offsets: location.offsets,
                size: location.size_in_object(),
            };
            objects.entry(location.object).or_default().entry(range).or_default().push(bundles.len() as u32);
        }
        let mut groups = Vec::new();
        for (class, mut accesses) in by_class {
            // Those that the same threads make at one site differ only in what their class has made no use of.
            let key = |index: &u32| {
                let (Access { site, kind, by, .. }, ref threads) = activity.accesses[*index as usize];
                (site, kind, by, threads)
            };
            accesses.sort_by_key(key);
            let alike = Vec::from_iter(accesses.chunk_by(|a, b| key(a) == key(b)));
            let function = |same: &[u32]| activity.accesses[same[0] as usize].0.site.function;
            for group in alike.chunk_by(|a, b| alike.len() <= MAX_GROUP || function(a) == function(b)) {
                for &access in group.iter().copied().flatten() {
                    races.group_of[access as usize] = races.groups.len() as u32;
                }
                groups.push((class, races.groups.len() as u32));
                races.groups.push(group.iter().map(|same| same[0]).collect());
            }
        }
        bundles.push(Bundle {
            groups,
            frees: reach == Reach::Freed,
            is_mixed: is_scattered && !is_by_field,
            is_by_field,
        });
    }
    let size = |bundle: &Bundle| bundle.groups.iter().map(|(_, group)| races.groups[*group as usize].len()).sum();
    let sizes = Vec::from_iter(bundles.iter().map(size));
    for (&object, ranges) in &mut objects {
        scatter_wide_ranges(object, ranges, &sizes);
    }
    add_aliases_by_type(db, program, &mut objects, &mut bundles, &mut classes);
    let mut comparer = Comparer::new(activity, classes, &races.groups, &bundles, &objects);
    for (object, ranges) in objects {
        db.unwind_if_revision_cancelled();
        races.contended.extend(comparer.object(object, &ranges));
    }
    races.contended.extend(comparer.scattered());
    Races { distrusted, ..races }
}

/// How many different things some locations are to a user. One member of one struct type is one, in any object.
fn distinct_fields(locations: &IndexSet<MemoryLocation>) -> usize {
    let field = |&MemoryLocation { object, offsets, .. }: &MemoryLocation| {
        let is_by_type = object.is_heap() || object.ty.record().is_some();
        (object.ty, offsets.base(), if is_by_type { None } else { Some(object) })
    };
    FxHashSet::from_iter(locations.iter().filter(|location| !location.object.is_outside()).map(field)).len()
}

/// Copies and `free`s of a large struct would be in the finding of each of its fields. `sizes` are those of the bundles.
fn scatter_wide_ranges(object: Object, ranges: &mut ByteRanges, sizes: &[usize]) {
    let narrow = Vec::from_iter(ranges.keys().copied().filter(|range| !range.scattered));
    for &range in &narrow {
        let accesses: usize = ranges[&range].iter().map(|bundle| sizes[*bundle as usize]).sum();
        let within = narrow.iter().filter(|other| other.rank() < range.rank() && other.overlaps(range)).count();
        let is_whole = Some(range.size) >= object.ty.size() && object.ty.record().is_some();
        if (within + usize::from(is_whole)) * accesses > MAX_REPEATS {
            let bundles = ranges.remove(&range).unwrap_or_default();
            ranges.entry(ByteRange { scattered: true, ..range }).or_default().extend(bundles);
        }
    }
}

/// Of some accesses to one location, which still race when all others are left out, and only some pairs `may_race`.
pub fn still_racing(
    activity: &Activity,
    races: &Races,
    accesses: &[u32],
    may_race: &mut dyn FnMut(u32, u32) -> bool,
) -> Vec<bool> {
    let listed = accesses.iter().map(|index| &activity.accesses[*index as usize]);
    let mut classes = Classes::new(activity, &races.distrusted, listed.clone());
    let of: Vec<u32> = listed.map(|(access, threads)| classes.of(access, threads)).collect();
    let mut members = vec![Vec::new(); classes.all.len()];
    for (class, access) in of.iter().zip(accesses) {
        members[*class as usize].push(*access);
    }
    let rivals = |class| {
        Vec::from_iter((0..members.len()).filter(|other| classes.verdict(class, *other as u32) > Verdict::Guarded))
    };
    let rivals: Vec<Vec<usize>> = (0..members.len() as u32).map(rivals).collect();
    let races = |(class, access): (&u32, &u32)| {
        rivals[*class as usize].iter().flat_map(|rival| &members[*rival]).any(|other| may_race(*access, *other))
    };
    of.iter().zip(accesses).map(races).collect()
}

/// Lists each access to an outside object under every object that it may be a part of.
fn add_aliases_by_type(
    db: &dyn Db,
    program: Program<'_>,
    objects: &mut BTreeMap<Object, ByteRanges>,
    bundles: &mut Vec<Bundle>,
    classes: &mut Classes<'_>,
) {
    // By the outside object, and whether the accesses free it.
    let mut aliases: IndexMap<(Object, bool), Vec<(ByteRange, u32)>> = IndexMap::default();
    for (&outside, ranges) in objects.iter().filter(|(object, _)| object.is_outside()) {
        for ((&range, own), frees) in ranges.iter().flat_map(|entry| [(entry, false), (entry, true)]) {
            let own = own.iter().map(|bundle| &bundles[*bundle as usize]).filter(|bundle| bundle.frees == frees);
            let groups = own.clone().flat_map(|bundle| &bundle.groups);
            let groups = Vec::from_iter(groups.map(|&(class, group)| (classes.by_type(class), group)));
            if !groups.is_empty() {
                let is_mixed = outside.ty.record().is_none() || own.clone().any(|bundle| bundle.is_mixed);
                aliases.entry((outside, frees)).or_default().push((range, bundles.len() as u32));
                let is_by_field = own.clone().all(|bundle| bundle.is_by_field);
                bundles.push(Bundle { groups, frees, is_mixed, is_by_field });
            }
        }
    }
    for (&object, ranges) in objects.iter_mut().filter(|(object, _)| object.nameable) {
        for (&(outside, frees), own) in &aliases {
            for alias in aliases_by_type(db, program, outside, frees, object) {
                for &(range, bundle) in own {
                    let (offsets, size) =
                        alias.of(MemoryLocation { object: outside, offsets: range.offsets, size: range.size });
                    ranges.entry(ByteRange { scattered: true, offsets, size }).or_default().push(bundle);
                }
            }
        }
    }
}
