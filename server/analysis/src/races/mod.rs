//! Compares the accesses to each location.
//!
//! Two accesses race if they may touch the same bytes, one of them writes, they are not both atomic, their threads may
//! be parallel there, and no lock is surely held by both. Accesses are grouped by extent and then by class, so the cost
//! is in the number of classes, which is small, and not in the number of pairs of accesses.

mod classes;

use std::collections::BTreeMap;

use racelens_domains::Strided;
use racelens_ir::{Program, Type};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use crate::objects::{self, Object, Origin, Targets, UNBOUNDED};
use crate::summary::{AccessKind, Agent};
use crate::walk::{Access, HeldLock, Walk, walk};
use crate::{IndexMap, IndexSet, pointers};
pub use classes::Verdict;
use classes::{Aim, Classes};

/// Bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    pub object: Object,
    pub offsets: Strided,
    pub size: u64,
}

/// A location that parallel threads use, one of them writing.
#[derive(Debug, PartialEq, Eq)]
pub struct Contended {
    pub location: Location,
    /// The worst verdict on any two of its accesses.
    pub verdict: Verdict,
    /// Indices into [`Races::groups`], each with the worst verdict that it has a part in.
    pub groups: Vec<(u32, Verdict)>,
    /// If it is guarded, the locks that all those accesses hold.
    pub guards: Vec<Targets>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Races {
    /// Accesses with the same targets and the same class, as indices into [`Walk::accesses`].
    pub groups: Vec<Vec<u32>>,
    pub contended: Vec<Contended>,
}

/// For each extent of an object, its groups by class.
type Extents = BTreeMap<(Strided, u64), BTreeMap<u32, Vec<u32>>>;

/// How surely a pointer with these targets reaches any one of them. What unknown code may have put there does not count.
fn aim(targets: &Targets, kind: AccessKind) -> Aim {
    let known = || targets.iter().filter(|target| !target.object.is_outside());
    let Some(first) = known().next().or(targets.first()) else { return Aim::Vague };
    let alike = |target: &objects::Target| {
        target.object.ty.record().is_some() && target.object.ty.is_compatible(first.object.ty)
    };
    let same_part = |target: &objects::Target| {
        kind == AccessKind::Free || target.position.offsets().base() == first.position.offsets().base()
    };
    match () {
        _ if first.object.is_outside() => {
            if targets.iter().all(|target| alike(target) && same_part(target)) {
                Aim::Alike
            } else {
                Aim::Vague
            }
        }
        _ if known().any(|target| target.object != first.object) => {
            if known().all(|target| alike(target) && same_part(target)) {
                Aim::Alike
            } else {
                Aim::Vague
            }
        }
        _ if known().any(|target| target.position.offsets() == Strided::ANYWHERE)
            && first.object.ty.record().is_some() =>
        {
            Aim::Vague
        }
        _ if first.object.unique
            && known().all(|target| target.position.offsets().exact() == Some(first.position.offsets().base())) =>
        {
            Aim::Exact
        }
        _ => Aim::Object,
    }
}

#[salsa::tracked]
pub fn races<'db>(db: &'db dyn Db, program: Program<'db>) -> Races {
    let walk = walk(db, program);
    let mut classes = Classes::new(walk);
    let mut aims = FxHashMap::default();
    let mut groups: IndexMap<(&Targets, Option<u64>, bool, bool), IndexMap<u32, Vec<u32>>> = IndexMap::default();
    for ((access, threads), index) in walk.accesses.iter().zip(0..) {
        let Access { ref targets, size, kind, by, .. } = *access;
        let aim = *aims.entry((targets, kind == AccessKind::Free)).or_insert_with(|| aim(targets, kind));
        let class = classes.of(access, threads, aim);
        groups
            .entry((targets, size, kind == AccessKind::Free, by == Agent::UnknownBeyond))
            .or_default()
            .entry(class)
            .or_default()
            .push(index);
    }
    let mut races = Races::default();
    let mut objects: BTreeMap<Object, Extents> = BTreeMap::new();
    for ((targets, size, frees, beyond), by_class) in groups {
        let whole = |object| Location { object, offsets: Strided::at(0), size: UNBOUNDED };
        let locations: IndexSet<Location> = match beyond {
            true => pointers::solution(db, program)
                .reach(targets)
                .filter(|object| !object.is_outside())
                .map(whole)
                .collect(),
            false => {
                let freeable = |object: Object| matches!(object.origin, Origin::Heap(_) | Origin::Outside(_));
                let located = targets.iter().filter(|target| !frees || freeable(target.object)).map(|target| {
                    let (offsets, size) = target.position.extent(size);
                    if frees { whole(target.object) } else { Location { object: target.object, offsets, size } }
                });
                located.collect()
            }
        };
        let first = races.groups.len() as u32;
        for location in
            locations.into_iter().filter(|location| location.object.shared && !is_constant(location.object.ty))
        {
            let extent =
                objects.entry(location.object).or_default().entry((location.offsets, clamped(location))).or_default();
            by_class.keys().zip(first..).for_each(|(class, group)| extent.entry(*class).or_default().push(group));
        }
        races.groups.extend(by_class.into_values());
    }
    add_aliases_by_type(&mut objects, &mut classes);
    for (object, extents) in &objects {
        db.unwind_if_revision_cancelled();
        races
            .contended
            .extend(extents.keys().filter_map(|extent| compare(*object, *extent, extents, &mut classes, walk)));
    }
    races
}

/// Writing to an object that is defined `const` is undefined.
fn is_constant(ty: Type) -> bool {
    match *ty.kind() {
        racelens_ir::Kind::Array(element, _) => ty.qualifiers.constant || is_constant(element),
        _ => ty.qualifiers.constant,
    }
}

fn clamped(Location { object, offsets, size }: Location) -> u64 {
    let end = object.size.filter(|_| !object.is_outside() || object.ty.record().is_some());
    end.map_or(size, |end| size.min(end.saturating_sub(offsets.base().max(0) as u64).max(1)))
}

/// Lists each access to an outside object under every nameable object that has a part of its type.
fn add_aliases_by_type(objects: &mut BTreeMap<Object, Extents>, classes: &mut Classes<'_>) {
    let outside: Vec<(Type, Extents)> = objects
        .iter()
        .filter(|(object, _)| object.is_outside())
        .map(|(object, extents)| (object.ty, extents.clone()))
        .collect();
    let mut known = FxHashMap::default();
    for (object, extents) in objects.iter_mut().filter(|(object, _)| object.nameable) {
        for (ty, aliases) in outside.iter().filter(|(ty, _)| object.origin != Origin::Outside(*ty)) {
            let places = known.entry((object.ty, *ty)).or_insert_with(|| match object.ty.is_void() {
                true => vec![Strided::ANYWHERE],
                false => objects::occurrences(object.ty, *ty),
            });
            let is_array = matches!(object.origin, Origin::Heap(_)) && object.size != object.ty.size();
            for (&place, (&(offsets, size), by_class)) in
                places.iter().flat_map(|place| aliases.iter().map(move |alias| (place, alias)))
            {
                let place = if is_array { place.spread(object.ty.size().unwrap_or(1), None) } else { place };
                let (offsets, size) = match offsets.exact() {
                    Some(offset) if size < UNBOUNDED => (place.shift(offset), size),
                    _ => (place, ty.size().unwrap_or(UNBOUNDED)),
                };
                let extent = extents.entry((offsets, size)).or_default();
                by_class
                    .iter()
                    .for_each(|(class, groups)| extent.entry(classes.by_type(*class)).or_default().extend(groups));
            }
        }
    }
}

/// Compares the accesses with one extent against one another, and against the wider ones that overlap it.
fn compare(
    object: Object,
    (offsets, size): (Strided, u64),
    extents: &Extents,
    classes: &mut Classes<'_>,
    walk: &Walk,
) -> Option<Contended> {
    let width = |offsets: Strided, size: u64| (offsets == Strided::ANYWHERE, size, offsets.exact().is_some(), offsets);
    let own = &extents[&(offsets, size)];
    let others = extents.iter().filter(|((other, other_size), _)| {
        width(*other, *other_size) >= width(offsets, size) && other.overlaps(*other_size, offsets, size)
    });
    let others: Vec<_> = others.map(|(_, by_class)| by_class).collect();
    let mut worst_own: BTreeMap<u32, Verdict> = own.keys().map(|class| (*class, Verdict::Independent)).collect();
    let mut worst_other: BTreeMap<u32, Verdict> =
        others.iter().flat_map(|by_class| by_class.keys()).map(|class| (*class, Verdict::Independent)).collect();
    for (a, worst_a) in &mut worst_own {
        for (b, worst_b) in &mut worst_other {
            let most = |class: &u32| {
                if classes.all[*class as usize].aim == Aim::Vague { Verdict::Possible } else { Verdict::Likely }
            };
            if (*worst_a).min(*worst_b) < most(a).min(most(b)) {
                let verdict = classes.verdict(*a, *b);
                (*worst_a, *worst_b) = (verdict.max(*worst_a), verdict.max(*worst_b));
            }
        }
    }
    let verdict = worst_own.values().copied().max().filter(|verdict| *verdict > Verdict::Independent)?;
    let involved = [(own, &worst_own)].into_iter().chain(others.iter().map(|by_class| (*by_class, &worst_other)));
    let (mut groups, mut locksets) = (BTreeMap::new(), IndexSet::default());
    for (by_class, worst) in involved {
        for (class, members) in by_class.iter().filter(|(class, _)| worst[class] > Verdict::Independent) {
            locksets.insert(classes.all[*class as usize].locks);
            for group in members {
                let known = groups.entry(*group).or_insert(worst[class]);
                *known = worst[class].max(*known);
            }
        }
    }
    let locksets = || locksets.iter().map(|locks| &walk.locksets[*locks as usize]);
    let common = |lock: &&HeldLock| {
        verdict == Verdict::Guarded
            && !lock.once
            && locksets().all(|set| set.iter().any(|other| classes::is_same_lock(lock, other, false)))
    };
    let guards: IndexSet<Targets> = locksets().next()?.iter().filter(common).map(|lock| lock.targets.clone()).collect();
    Some(Contended {
        location: Location { object, offsets, size },
        verdict,
        groups: Vec::from_iter(groups),
        guards: Vec::from_iter(guards),
    })
}
