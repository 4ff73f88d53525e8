//! What makes a race likely, and not just possible. Nothing here decides whether there is a finding.

use racelens_domains::Strided;
use rustc_hash::{FxHashMap, FxHashSet};

use super::classes::Precision;
use crate::locksets::contexts::{Access, Activity, HeldLock, Identity, Placement};
use crate::locksets::summary::{AccessKind, Accessor};
use crate::memory::{Object, PointsToSet};
use crate::{IndexSet, Site, memory};

/// In per cent. A lock that is held at fewer of the accesses to a location is most likely held for something else.
const MIN_GUARDED: usize = 33;
/// The same for what outside code hands in, which it has often not shared at all.
const MIN_GUARDED_OUTSIDE: usize = 50;

/// How surely a pointer with these targets reaches any one of them. What unknown code may have put there does not count.
fn precision(targets: &PointsToSet, kind: AccessKind) -> Precision {
    let known = || targets.iter().filter(|target| !target.object.is_outside());
    let Some(first) = known().next().or(targets.first()) else { return Precision::Vague };
    let alike = |target: &memory::Target| {
        target.object.ty.record().is_some() && target.object.ty.is_compatible(first.object.ty)
    };
    let same_part = |target: &memory::Target| {
        kind == AccessKind::Free || target.position.offsets().base() == first.position.offsets().base()
    };
    if first.object.is_outside() {
        let are_alike = targets.iter().all(|target| alike(target) && same_part(target));
        return if are_alike { Precision::Alike } else { Precision::Vague };
    }
    if known().any(|target| target.object != first.object) {
        let are_alike = known().all(|target| alike(target) && same_part(target));
        return if are_alike { Precision::Alike } else { Precision::Vague };
    }
    if first.object.ty.record().is_some() && known().any(|target| target.position.offsets() == Strided::ANYWHERE) {
        return Precision::Vague;
    }
    let is_one_offset =
        known().all(|target| target.position.offsets().exact() == Some(first.position.offsets().base()));
    if first.object.unique && is_one_offset { Precision::Exact } else { Precision::Object }
}

/// For each access of a program.
pub(super) fn precisions(activity: &Activity) -> impl Iterator<Item = Precision> {
    let accesses = activity.accesses.iter().map(|(access, _)| access);
    let mut known = FxHashMap::default();
    let precisions = Vec::from_iter(accesses.clone().map(|Access { targets, kind, .. }| {
        *known.entry((targets, *kind == AccessKind::Free)).or_insert_with(|| precision(targets, *kind))
    }));
    let spot = |access: &Access| (access.site, access.targets[0].object);
    let indexed = accesses.clone().zip(&precisions).filter(|(_, precision)| **precision == Precision::Object);
    let indexed = FxHashSet::from_iter(indexed.map(|(access, _)| spot(access)));
    accesses.zip(precisions).map(move |(access, precision)| match precision {
        // The first round of a loop that hands out elements has an index that is known, and stands for them all.
        Precision::Exact if indexed.contains(&spot(access)) => Precision::Object,
        // An object is freed when nobody else has it any more, which takes no lock.
        Precision::Alike | Precision::Object if access.kind == AccessKind::Free => Precision::Vague,
        // One new struct among many of its type is not the one that other threads have.
        Precision::Vague | Precision::Alike if access.is_set_up => Precision::Vague,
        Precision::Object if access.is_set_up && access.targets.iter().any(|target| target.object.is_summary()) => {
            Precision::Vague
        }
        Precision::Vague if access.is_by_field => Precision::Alike,
        precision => precision,
    })
}

/// A lock, or none for being atomic.
type Guard<'w> = Option<&'w PointsToSet>;

fn is_among(guard: Guard<'_>, others: &[Guard<'_>]) -> bool {
    others.iter().any(|other| guard == *other || guard.zip(*other).is_some_and(|(a, b)| a.may_alias(b)))
}

/// Whether a good part of the places that access a location hold one lock, or are atomic. A lock counts where it is always held,
/// since one that some path has left held is there by chance. One in the accessed object itself counts where it ever is.
pub(super) fn has_discipline<'w>(
    activity: &'w Activity,
    object: Object,
    accesses: impl Iterator<Item = &'w Access>,
) -> bool {
    let mut sites = FxHashMap::<Site, [Vec<Guard<'_>>; 2]>::default();
    for access in accesses.filter(|access| access.by <= Accessor::Bytes && !access.is_remote) {
        let locks = activity.locksets[access.locks as usize].iter();
        let locks = locks.filter(|lock| lock.is_sure && !lock.is_once() && lock.targets.is_few());
        let held = Vec::from_iter(locks.clone().map(|lock| Some(&lock.targets)).chain(access.atomic.then_some(None)));
        let [always, own] = sites.entry(access.site).or_insert_with(|| [held.clone(), Vec::new()]);
        always.retain(|guard| is_among(*guard, &held));
        let is_member = |lock: &&HeldLock| {
            lock.identities
                .iter()
                .any(|identity| matches!(identity, Identity::At(Placement::Member(_) | Placement::Beside(..))))
        };
        own.extend(locks.filter(is_member).map(|lock| Some(&lock.targets)).find(|guard| !own.contains(guard)));
    }
    let least = if object.is_outside() { MIN_GUARDED_OUTSIDE } else { MIN_GUARDED };
    let count = |guard| sites.values().filter(|guards| guards.iter().any(|some| is_among(guard, some))).count();
    let candidates = IndexSet::from_iter(sites.values().flatten().flatten().copied());
    candidates.into_iter().any(|guard| 100 * count(guard) >= least * sites.len())
}
