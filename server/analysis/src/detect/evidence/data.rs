//! Sorts the accesses by what a programmer takes them for.
//!
//! A *datum* is a field of the innermost struct that has a lock of its own. With none around it, it is a part of a variable, or a
//! field of the outermost struct that is known.

use std::collections::BTreeMap;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::parts::{Entry, Part, parts};
use crate::IndexMap;
use crate::locksets::contexts::{Access, AccessId, Activity, Gatherer, functions};
use crate::locksets::summary::AccessKind;
use crate::memory::{Holder, Slot};

/// An access to a datum.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    /// Among those of its datum.
    pub index: u32,
    pub access: &'a Access,
    pub threads: &'a FixedBitSet,
    /// It is to more than the datum, as a copy of the whole struct is.
    pub is_wider: bool,
    /// As in [`Entry`].
    pub is_exact: bool,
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

/// How a slot stands to a datum that its accesses count at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cover {
    Own,
    /// It has more elements, but is of the same size.
    General,
    Wider,
}

/// The accesses to a datum, by slot and then by function.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Sources(Vec<(Cover, Arc<Vec<Arc<Part>>>)>);

impl Sources {
    fn entries(&self) -> impl Iterator<Item = (Cover, &Part, Entry)> {
        let parts = self.0.iter().flat_map(|(cover, parts)| parts.iter().map(|part| (*cover, &**part)));
        let all = parts.flat_map(|(cover, part)| part.entries.iter().map(move |entry| (cover, part, *entry)));
        all.filter(|(cover, _, entry)| *cover == Cover::Own || !entry.is_second_best)
    }

    /// In the order of the members.
    pub fn ids(&self) -> Vec<AccessId> {
        self.entries().map(|(_, part, entry)| AccessId { function: part.function, position: entry.position }).collect()
    }

    pub fn activity(&self, db: &dyn Db, program: Program<'_>) -> Activity {
        let mut gatherer = Gatherer::new(db, program);
        self.entries().for_each(|(_, part, entry)| gatherer.add(&part.listing, entry.position));
        gatherer.finish()
    }

    /// `activity` is its own.
    pub fn datum<'a>(&self, slot: Slot, activity: &'a Activity) -> Datum<'a> {
        let all = self.entries().zip(&activity.accesses).zip(0..);
        let members = all.map(|(((cover, _, Entry { is_exact, is_second_best, .. }), (access, threads)), index)| {
            Member { index, access, threads, is_wider: cover == Cover::Wider, is_exact, is_second_best }
        });
        Datum { slot, members: members.collect() }
    }
}

/// Whether the accesses to one slot also count at another.
fn covers(wide: Slot, narrow: Slot) -> bool {
    let rank = |slot: Slot| (slot.size, slot.offsets.exact().is_none(), slot.offsets);
    rank(wide) > rank(narrow) && wide.overlaps(narrow)
}

/// Those that are written, the narrowest first.
#[salsa::tracked(no_eq)]
pub(super) fn data<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexMap<Slot, Sources> {
    let mut owners = FxHashSet::<Holder>::default();
    let mut slots = FxHashMap::<Slot, Vec<Arc<Part>>>::default();
    for own in functions(db, program).iter().map(|function| parts(db, program, *function)) {
        owners.extend(&own.owners);
        own.by_slot.iter().for_each(|(slot, part)| slots.entry(*slot).or_default().push(part.clone()));
    }
    let mut slots = Vec::from_iter(slots.into_iter().map(|(slot, parts)| (slot, Arc::new(parts))));
    slots.sort_unstable_by_key(|(slot, _)| *slot);
    let mut data = BTreeMap::<Slot, Sources>::new();
    for alike in slots.chunk_by(|a, b| a.0.holder == b.0.holder) {
        for (slot, own) in alike {
            let owned = slot.in_structs().into_iter().rfind(|inner| owners.contains(&inner.holder));
            let Sources(sources) = data.entry(owned.unwrap_or(*slot)).or_default();
            sources.push((Cover::Own, own.clone()));
            for (wide, others) in alike.iter().filter(|(wide, _)| covers(*wide, *slot)) {
                sources.push((if wide.size > slot.size { Cover::Wider } else { Cover::General }, others.clone()));
            }
        }
    }
    data.retain(|_, Sources(sources)| sources.iter().any(|(_, parts)| parts.iter().any(|part| part.writes)));
    let mut data = IndexMap::from_iter(data);
    data.sort_by_cached_key(|slot, _| slot.size);
    data
}

/// An edit leaves them alone unless it changes one of them.
#[salsa::tracked]
pub(super) fn sources<'db>(db: &'db dyn Db, program: Program<'db>, datum: Slot) -> Sources {
    data(db, program).get(&datum).cloned().unwrap_or_default()
}
