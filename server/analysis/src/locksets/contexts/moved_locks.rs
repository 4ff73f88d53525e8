//! Finds the pointers to locks that may change while threads run. Two threads that load one may then get different locks.

use fixedbitset::FixedBitSet;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::accesses::listing;
use super::thread_graph::threads;
use super::{Access, HeldLock, functions};
use crate::IndexSet;
use crate::locksets::summary::{AccessKind, Accessor};
use crate::memory::{LocationSet, PointsToSet, Reach, locations};

/// Where the pointers to all held locks may be.
#[salsa::tracked]
fn sources<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexSet<PointsToSet> {
    let locksets = functions(db, program).iter().flat_map(|function| &listing(db, program, *function).locksets);
    let locksets = IndexSet::from_iter(locksets);
    locksets.into_iter().flat_map(|locks| locks.iter()).filter_map(|lock| lock.source.clone()).collect()
}

/// What a function writes, unless as a thread that is alone and holds no lock. The end of an object's life is no such write: it
/// races with the accesses themselves.
#[salsa::tracked]
fn writes<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> IndexSet<(PointsToSet, Reach)> {
    let (listing, all) = (listing(db, program, function), threads(db, program));
    let is_alone = |access: &Access, threads: &FixedBitSet| {
        let progress = all.states.get_index_of(&listing.progress[access.progress as usize]);
        progress.is_some_and(|progress| all.graph.parallel(threads, progress as u32).possible.is_clear())
    };
    let is_harmless = |access: &Access, threads: &FixedBitSet| {
        access.kind != AccessKind::Write
            || matches!(access.by, Accessor::Scope | Accessor::Unwinding)
            || (threads.ones().eq([0])
                && listing.locksets[access.locks as usize].iter().all(HeldLock::is_implicit)
                && is_alone(access, threads))
    };
    let writes = listing.accesses.iter().filter(|(access, threads)| !is_harmless(access, threads));
    writes.map(|(access, _)| (access.targets.clone(), access.reach())).collect()
}

/// The [sources](HeldLock::source) that may be written.
#[salsa::tracked]
fn moved_sources<'db>(db: &'db dyn Db, program: Program<'db>) -> FxHashSet<PointsToSet> {
    let sources = sources(db, program);
    if sources.is_empty() {
        return FxHashSet::default();
    }
    let writes = IndexSet::from_iter(functions(db, program).iter().flat_map(|function| writes(db, program, *function)));
    let any_source = PointsToSet::from_iter(sources.iter().flat_map(|source| source.iter().copied()));
    let handed_out = writes.iter().filter(|(_, reach)| *reach == Reach::Beyond);
    let handed_out = PointsToSet::from_iter(handed_out.flat_map(|(targets, _)| targets.iter().copied()));
    let direct =
        writes.iter().filter(|(targets, reach)| *reach != Reach::Beyond && targets.may_share_object(&any_source));
    let written = direct.map(|(targets, reach)| (targets, *reach)).chain([(&handed_out, Reach::Beyond)]);
    let written = LocationSet::from_iter(written.flat_map(|(targets, reach)| locations(db, program, targets, reach)));

    let pointer = Reach::At(Some(racelens_ir::program::program_target(db, program).pointer));
    let may_change = |source: &&PointsToSet| {
        locations(db, program, source, pointer).iter().any(|own| written.meets(db, program, *own))
    };
    sources.iter().filter(may_change).cloned().collect()
}

/// It is a query of its own, so that a new lock disturbs nothing that does not hold it.
#[salsa::tracked(returns(copy))]
pub(super) fn has_moved<'db>(db: &'db dyn Db, program: Program<'db>, source: PointsToSet) -> bool {
    moved_sources(db, program).contains(&source)
}
