//! Sorts the accesses by what a programmer takes them for.
//!
//! A *datum* is a field of the innermost struct that has a lock of its own. With none around it, it is a part of a variable, or a
//! field of the outermost struct that is known.

use std::collections::BTreeMap;

use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::detect::races::Races;
use crate::locksets::contexts::{Access, Activity};
use crate::locksets::summary::AccessKind;
use crate::locksets::threads::Start;
use crate::memory::{Holder, Slot};

/// An access to a datum.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub index: u32,
    pub access: &'a Access,
    pub threads: &'a FixedBitSet,
    /// It may race somewhere.
    pub may_race: bool,
    /// It is to more than the datum, as a copy of the whole struct is.
    pub is_wider: bool,
    /// It is to these very bytes of one object.
    pub is_exact: bool,
    /// It is behind a guess, and its site has accesses that are not.
    pub is_second_best: bool,
}

impl Member<'_> {
    pub fn writes(&self) -> bool {
        self.access.kind != AccessKind::Read
    }
}

pub(super) struct Datum<'a> {
    pub slot: Slot,
    pub members: Vec<Member<'a>>,
}

impl Datum<'_> {
    /// It goes by a variable's name if all its accesses do.
    pub fn shown(&self) -> Slot {
        let mut slots = self
            .members
            .iter()
            .filter(|member| !member.is_wider && !member.is_second_best)
            .filter_map(|own| own.access.clues.slot);
        match slots.next() {
            Some(first) if first.variable().is_some() && slots.all(|other| other == first) => *first,
            _ => self.slot,
        }
    }
}

/// What unknown code may have put into the pointer does not count.
fn is_exact(access: &Access) -> bool {
    let mut known = access.targets.iter().filter(|target| !target.object.is_outside());
    let Some(first) = known.next() else { return false };
    let offset = first.position.offsets().exact();
    offset.is_some() && known.all(|other| other.object == first.object && other.position.offsets().exact() == offset)
}

/// The accesses that the program's real threads make, by their slots.
fn by_slot<'a>(activity: &'a Activity, races: &Races) -> BTreeMap<Slot, Vec<Member<'a>>> {
    let mut racing = FixedBitSet::with_capacity(races.groups.len());
    racing.extend(races.contended.iter().flat_map(|contended| contended.racing_groups()));
    let all = activity.accesses.iter().map(|(access, _)| access);
    let near_sites = FxHashSet::from_iter(all.clone().filter(|access| !access.is_remote).map(|access| access.site));
    // The first round of a loop has an index that is known, and stands for them all.
    let indexed = all.filter_map(|access| Some((access.site, access.clues.slot?)));
    let indexed = indexed.filter(|(_, slot)| slot.offsets.exact().is_none());
    let indexed = FxHashMap::from_iter(indexed.map(|(site, slot)| ((site, slot.holder), *slot)));
    let inexact = activity.accesses.iter().filter(|(access, _)| access.targets.len() == 1 && !is_exact(access));
    let inexact = FxHashSet::from_iter(inexact.map(|(access, _)| (access.site, access.targets[0].object)));
    let mut slots = FxHashMap::<Slot, Vec<Member<'a>>>::default();
    for ((access, threads), index) in activity.accesses.iter().zip(0..) {
        let Some(slot) = access.clues.slot else { continue };
        let is_exported = |thread: usize| activity.threads.threads[thread].start == Start::Exported;
        // A library's user has no pointer into the structs that the library's own calls of the function pass.
        let is_misplaced = access.clues.is_named_by_targets && threads.ones().all(is_exported);
        if is_misplaced || (access.is_remote && threads.is_disjoint(&activity.near_threads)) {
            continue;
        }
        let general = indexed.get(&(access.site, slot.holder)).filter(|general| general.overlaps(*slot));
        slots.entry(general.copied().unwrap_or(*slot)).or_default().push(Member {
            index,
            access,
            threads,
            may_race: racing[races.group_of[index as usize] as usize],
            is_wider: false,
            is_second_best: access.is_remote && near_sites.contains(&access.site),
            is_exact: is_exact(access) && !inexact.contains(&(access.site, access.targets[0].object)),
        });
    }
    BTreeMap::from_iter(slots)
}

/// Whether the accesses to one slot also count at another.
fn covers(wide: Slot, narrow: Slot) -> bool {
    let rank = |slot: Slot| (slot.size, slot.offsets.exact().is_none(), slot.offsets);
    rank(wide) > rank(narrow) && wide.overlaps(narrow)
}

/// The narrowest first.
pub(super) fn data<'a>(activity: &'a Activity, races: &Races) -> Vec<Datum<'a>> {
    let held = activity.locksets.iter().flatten().filter(|lock| !lock.is_once());
    let paths = FxHashSet::from_iter(held.map(|lock| lock.path));
    let owners: FxHashSet<Holder> = paths.into_iter().flat_map(|path| path.owners()).collect();
    let slots = Vec::from_iter(by_slot(activity, races));
    let mut data = BTreeMap::<Slot, Vec<Member<'a>>>::new();
    for alike in slots.chunk_by(|a, b| a.0.holder == b.0.holder) {
        for (slot, own) in alike {
            let owned = slot.in_structs().into_iter().rfind(|inner| owners.contains(&inner.holder));
            let members = data.entry(owned.unwrap_or(*slot)).or_default();
            members.extend(own);
            for (wide, others) in alike.iter().filter(|(wide, _)| covers(*wide, *slot)) {
                members.extend(
                    others
                        .iter()
                        .filter(|member| !member.is_second_best)
                        .map(|member| Member { is_wider: wide.size > slot.size, ..*member }),
                );
            }
        }
    }
    let mut data = Vec::from_iter(data.into_iter().map(|(slot, members)| Datum { slot, members }));
    data.retain(|datum| datum.members.iter().any(Member::writes));
    data.sort_by_key(|datum| datum.slot.size);
    data
}
