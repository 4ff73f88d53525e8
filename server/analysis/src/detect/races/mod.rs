//! Compares the accesses to each location.
//!
//! Two accesses race if they may touch the same bytes, one of them writes, they are not both atomic, their threads may
//! be parallel there, and no lock is surely held by both. Accesses are grouped by extent and then by class, so the cost
//! is in the number of classes, which is small, and not in the number of pairs of accesses.

mod classes;
mod compare;
mod evidence;
mod guarded_regions;

use std::collections::BTreeMap;

use racelens_domains::Strided;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::locksets::contexts::{Access, Activity, unplaced_activity};
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::{AccessKind, Accessor};
use crate::memory::{MemoryLocation, Object, Origin, PointsToSet, Reach, UNBOUNDED, is_private_list, locations};
use crate::{IndexMap, memory};
pub use classes::Verdict;
use classes::{Classes, Precision};
use compare::{Bundle, ByteRange, Comparer};
pub use guarded_regions::region_guards;

/// An access that may go to more locations than this says little about any one of them.
const MAX_LOCATIONS: usize = 24;

/// The imprecise accesses that the races at a location are put down to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// The accesses of one bundle.
    Bundle(u32),
    /// All that go through a [widened](crate::memory::Widened) set. They are listed under one of its objects, and not with their rivals.
    Widened,
}

/// A location that parallel threads use, one of them writing.
#[derive(Debug, PartialEq, Eq)]
pub struct Contended {
    pub location: MemoryLocation,
    /// The worst verdict on any two of its accesses.
    pub verdict: Verdict,
    /// Indices into [`Races::groups`], each with the worst verdict that it has a part in.
    pub groups: Vec<(u32, Verdict)>,
    /// If it is guarded, the locks that all those accesses hold.
    pub guards: Vec<PointsToSet>,
    /// Set if the races here come from accesses that may go almost anywhere.
    pub cause: Option<Cause>,
    /// It races only with accesses to more of its object, such as a `free` or a copy of the whole.
    pub is_collateral: bool,
}

impl Contended {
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
    /// Accesses with the same targets and the same class, as indices into [`Activity::accesses`]. One stands for all at its site.
    pub groups: Vec<Vec<u32>>,
    pub contended: Vec<Contended>,
    /// Allocations whose tokens prove nothing, since a pointer to them may race.
    distrusted: FxHashSet<Object>,
}

/// The bundles of accesses to each extent of an object.
type ByteRanges = BTreeMap<ByteRange, Vec<u32>>;

#[salsa::tracked]
pub fn races<'db>(db: &'db dyn Db, program: Program<'db>) -> Races {
    // What the pool leads to nearly always races, and to assume so saves a round.
    let activity = unplaced_activity(db, program);
    let solution = memory::solution(db, program);
    let suspects = FxHashSet::from_iter(solution.reach_from(solution.widened.objects()));
    let first = compare_all(db, program, &suspects);
    // Two threads may take one token from a place that races, and with it all that the object leads to.
    let pointer = racelens_ir::program::program_target(db, program).pointer;
    let racy = first
        .contended
        .iter()
        .filter(|contended| contended.verdict > Verdict::Guarded && contended.location.size >= pointer);
    let mut distrusted = FxHashSet::from_iter(solution.reach_from(racy.map(|contended| contended.location.object)));
    distrusted.extend(&suspects);
    let matters = |access: &Access| {
        let is_in = |objects: &FxHashSet<Object>| access.targets.iter().any(|target| objects.contains(&target.object));
        access.isolation.ownership > Ownership::Borrows && is_in(&distrusted) && !is_in(&suspects)
    };
    if !activity.accesses.iter().any(|(access, _)| matters(access)) {
        return Races { distrusted: suspects, ..first };
    }
    let second = compare_all(db, program, &distrusted);
    Races { distrusted, ..second }
}

fn compare_all(db: &dyn Db, program: Program<'_>, distrusted: &FxHashSet<Object>) -> Races {
    let activity = unplaced_activity(db, program);
    let mut classes = Classes::new(activity, distrusted);
    let widened = &memory::solution(db, program).widened;
    let mut sorted: IndexMap<(&PointsToSet, Reach), IndexMap<u32, Vec<u32>>> = IndexMap::default();
    for (((access, threads), precision), index) in activity.accesses.iter().zip(evidence::precisions(activity)).zip(0..)
    {
        let Access { ref targets, size, kind, by, .. } = *access;
        let reach = match (by, kind) {
            (Accessor::UnknownBeyond, _) => Reach::Beyond,
            _ if targets.has_lost_offsets() => Reach::Whole,
            (_, AccessKind::Free) => Reach::Freed,
            _ => Reach::At(size),
        };
        sorted
            .entry((targets, reach))
            .or_default()
            .entry(classes.of(access, threads, precision))
            .or_default()
            .push(index);
    }
    let mut races = Races::default();
    let mut bundles = Vec::new();
    let mut objects: BTreeMap<Object, ByteRanges> = BTreeMap::new();
    let mut pooled = Vec::new();
    let mut reaches_outside = false;
    for ((targets, reach), by_class) in sorted {
        let mut locations = locations(db, program, targets, reach);
        let known = |location: &&MemoryLocation| !location.object.is_outside();
        let scattered =
            matches!(reach, Reach::Whole | Reach::Beyond) || locations.iter().filter(known).count() > MAX_LOCATIONS;
        let groups = Vec::from_iter(by_class.keys().copied().zip(races.groups.len() as u32..));
        let taken = widened.take_from(&mut locations);
        if !taken.is_empty() {
            reaches_outside |= taken.iter().any(|location| location.object.is_outside());
            pooled.extend(groups.iter().map(|&(class, group)| (classes.blurred(class), group)));
        }
        for &location in &locations {
            let lost = location.offsets == Strided::ANYWHERE && location.object.ty.record().is_some();
            let extent =
                ByteRange { scattered: scattered || lost, offsets: location.offsets, size: location.size_in_object() };
            objects.entry(location.object).or_default().entry(extent).or_default().push(bundles.len() as u32);
        }
        bundles.push(Bundle { groups, spread: locations.len() });
        races.groups.extend(by_class.into_values().map(|group| one_of_each(activity, group)));
    }
    let in_pool = widened.objects().filter(|object| !pooled.is_empty() && object.shared && !object.is_constant());
    for object in in_pool {
        objects.entry(object).or_default();
    }
    let is_private = |object| is_private_list(db, program, object);
    add_aliases_by_type(&mut objects, &mut bundles, &mut classes, is_private);
    let mut comparer = Comparer::new(activity, classes, &races.groups, bundles, pooled);
    for (object, extents) in objects {
        db.unwind_if_revision_cancelled();
        let is_pooled = widened.contains(object) || (reaches_outside && object.nameable && !is_private(object));
        let found = comparer.object(object, extents, is_pooled).into_iter();
        races.contended.extend(found.filter(|found| !object.is_evidence_only() || found.verdict == Verdict::Likely));
    }
    races.contended.extend(comparer.pool());
    races
}

/// The accesses of a group that are at one site differ only in what their class has made no use of.
fn one_of_each(activity: &Activity, mut group: Vec<u32>) -> Vec<u32> {
    let key = |index: &u32| {
        let Access { site, kind, by, .. } = activity.accesses[*index as usize].0;
        (site, kind, by)
    };
    group.sort_by_key(key);
    group.dedup_by_key(|index| key(index));
    group
}

/// Of some accesses to one location, which still race when all others are left out, and only some pairs `may_race`.
pub fn still_racing(
    activity: &Activity,
    races: &Races,
    accesses: &[u32],
    may_race: &mut dyn FnMut(u32, u32) -> bool,
) -> Vec<bool> {
    let mut classes = Classes::new(activity, &races.distrusted);
    let of: Vec<u32> = accesses
        .iter()
        .map(|index| &activity.accesses[*index as usize])
        .map(|(access, threads)| classes.of(access, threads, Precision::Vague))
        .collect();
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

/// Lists each access to an outside object under every nameable object that has a part of its type.
fn add_aliases_by_type(
    objects: &mut BTreeMap<Object, ByteRanges>,
    bundles: &mut Vec<Bundle>,
    classes: &mut Classes<'_>,
    is_private: impl Fn(Object) -> bool,
) {
    let mut outside = Vec::new();
    let mut twins = FxHashMap::default();
    for (object, extents) in objects.iter().filter(|(object, _)| object.is_outside() && !object.is_evidence_only()) {
        let mut aliases = extents.clone();
        for bundle in aliases.values_mut().flatten() {
            *bundle = *twins.entry(*bundle).or_insert_with(|| {
                let groups = bundles[*bundle as usize]
                    .groups
                    .iter()
                    .map(|&(class, group)| (classes.by_type(class), group))
                    .collect();
                bundles.push(Bundle { groups, spread: usize::MAX });
                bundles.len() as u32 - 1
            });
        }
        outside.push((object.ty, aliases));
    }
    let mut known = FxHashMap::default();
    for (object, extents) in objects.iter_mut().filter(|(object, _)| object.nameable) {
        for (ty, aliases) in outside.iter().filter(|(ty, _)| object.origin != Origin::Outside(*ty)) {
            let untyped = object.ty.is_void() || ty.is_void();
            if untyped && is_private(*object) {
                continue;
            }
            let places = known
                .entry((object.ty, *ty))
                .or_insert_with(|| if untyped { vec![Strided::ANYWHERE] } else { memory::occurrences(object.ty, *ty) });
            let is_array = matches!(object.origin, Origin::Heap(_)) && object.size != object.ty.size();
            for (&place, (alias, members)) in
                places.iter().flat_map(|place| aliases.iter().map(move |alias| (place, alias)))
            {
                let place = if is_array { place.spread(object.ty.size().unwrap_or(1), None) } else { place };
                let (offsets, size) = match alias.offsets.exact() {
                    _ if untyped => (Strided::at(0), UNBOUNDED),
                    Some(offset) if alias.size < UNBOUNDED => (place.shift(offset), alias.size),
                    _ => (place, ty.size().unwrap_or(UNBOUNDED)),
                };
                extents.entry(ByteRange { scattered: true, offsets, size }).or_default().extend(members);
            }
        }
    }
}
