//! Sorts one function's accesses by their slots.

use std::sync::Arc;

use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::IndexMap;
use crate::locksets::contexts::{Access, Listing, listing, threads};
use crate::locksets::summary::AccessKind;
use crate::locksets::threads::Start;
use crate::memory::{Holder, Slot};

/// One access of a [`Part`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    /// In its function's listing.
    pub position: u32,
    /// It is to these very bytes of one object.
    pub is_exact: bool,
    /// It is behind a guess, and its site has accesses that are not.
    pub is_second_best: bool,
}

/// The accesses that one function makes to one slot, in the program's real threads.
#[derive(Debug)]
pub(super) struct Part {
    pub function: Symbol,
    pub listing: Arc<Listing>,
    pub entries: Vec<Entry>,
    pub writes: bool,
}

/// Where the accesses are in their listing does not count, since any edit to the function shifts that.
impl PartialEq for Part {
    fn eq(&self, other: &Self) -> bool {
        let is_same = |(own, theirs): (&Entry, &Entry)| {
            (own.is_exact, own.is_second_best) == (theirs.is_exact, theirs.is_second_best)
                && self.listing.is_same(own.position, &other.listing, theirs.position)
        };
        self.entries.len() == other.entries.len() && self.entries.iter().zip(&other.entries).all(is_same)
    }
}

impl Eq for Part {}

pub(super) struct Parts {
    pub by_slot: Vec<(Slot, Arc<Part>)>,
    /// The structs that have one of the function's held locks, or point to one.
    pub owners: FxHashSet<Holder>,
}

/// What unknown code may have put into the pointer does not count.
fn is_exact(access: &Access) -> bool {
    let mut known = access.targets.iter().filter(|target| !target.object.is_outside());
    let Some(first) = known.next() else { return false };
    let offset = first.position.offsets().exact();
    offset.is_some() && known.all(|other| other.object == first.object && other.position.offsets().exact() == offset)
}

#[salsa::tracked(no_eq)]
pub(super) fn parts<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Parts {
    let (listing, graph) = (listing(db, program, function), &threads(db, program).graph);
    let all = listing.accesses.iter().map(|(access, _)| access);
    let near_sites = FxHashSet::from_iter(all.clone().filter(|access| !access.is_remote).map(|access| access.site));
    // The first round of a loop has an index that is known, and stands for them all.
    let indexed = all.clone().filter_map(|access| Some((access.site, access.clues.slot?)));
    let indexed = indexed.filter(|(_, slot)| slot.offsets.exact().is_none());
    let indexed = FxHashMap::from_iter(indexed.map(|(site, slot)| ((site, slot.holder), *slot)));
    let inexact = all.filter(|access| access.targets.len() == 1 && !is_exact(access));
    let inexact = FxHashSet::from_iter(inexact.map(|access| (access.site, access.targets[0].object)));
    let mut slots = IndexMap::<Slot, Vec<Entry>>::default();
    for ((access, threads), position) in listing.accesses.iter().zip(0..) {
        let Some(slot) = access.clues.slot else { continue };
        let is_exported = |thread: usize| graph.threads[thread].start == Start::Exported;
        // A library's user has no pointer into the structs that the library's own calls of the function pass.
        let is_misplaced = access.clues.is_named_by_targets && threads.ones().all(is_exported);
        if is_misplaced || (access.is_remote && threads.is_disjoint(&graph.near)) {
            continue;
        }
        let general = indexed.get(&(access.site, slot.holder)).filter(|general| general.overlaps(*slot));
        slots.entry(general.copied().unwrap_or(*slot)).or_default().push(Entry {
            position,
            is_second_best: access.is_remote && near_sites.contains(&access.site),
            is_exact: is_exact(access) && !inexact.contains(&(access.site, access.targets[0].object)),
        });
    }
    let part = |entries: Vec<Entry>| {
        let writes = entries.iter().any(|entry| listing.accesses[entry.position as usize].0.kind != AccessKind::Read);
        Arc::new(Part { function, listing: listing.clone(), entries, writes })
    };
    let held = listing.locksets.iter().flat_map(|locks| locks.iter()).filter(|lock| !lock.is_implicit());
    let paths = FxHashSet::from_iter(held.map(|lock| lock.path));
    Parts {
        by_slot: slots.into_iter().map(|(slot, entries)| (slot, part(entries))).collect(),
        owners: paths.into_iter().flat_map(|path| path.owners()).collect(),
    }
}
