//! Finds the pointers to locks that may change while threads run. Two threads that load one may then get different locks.

use fixedbitset::FixedBitSet;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::{Access, HeldLock, Identity};
use crate::IndexSet;
use crate::locksets::summary::{AccessKind, Accessor};
use crate::locksets::threads::ThreadGraph;
use crate::memory::{LocationSet, PointsToSet, Reach, locations};

/// Takes back each [`Identity::Through`] whose pointer may be written, unless by a thread that is alone and holds no lock.
/// The end of the object's life is no such write: it races with the accesses themselves.
pub(super) fn drop_moved_locks(
    db: &dyn Db,
    program: Program<'_>,
    accesses: &[(Access, FixedBitSet)],
    graph: &ThreadGraph,
    locksets: &mut [Vec<HeldLock>],
) {
    let sources = IndexSet::from_iter(locksets.iter().flatten().flat_map(|lock| lock.source.clone()));
    if sources.is_empty() {
        return;
    }
    let is_harmless = |access: &Access, threads: &FixedBitSet| {
        access.kind != AccessKind::Write
            || matches!(access.by, Accessor::Scope | Accessor::Unwinding)
            || (threads.ones().eq([0])
                && locksets[access.locks as usize].iter().all(HeldLock::is_once)
                && graph.parallel(threads, access.progress).possible.is_clear())
    };
    let writes = accesses.iter().filter(|(access, threads)| !is_harmless(access, threads));
    let writes = IndexSet::from_iter(writes.map(|(access, _)| (&access.targets, access.reach())));
    let any_source = PointsToSet::from_iter(sources.iter().flat_map(|source| source.iter().copied()));
    let handed_out = writes.iter().filter(|(_, reach)| *reach == Reach::Beyond);
    let handed_out = PointsToSet::from_iter(handed_out.flat_map(|(targets, _)| targets.iter().copied()));
    let direct =
        writes.iter().filter(|(targets, reach)| *reach != Reach::Beyond && targets.may_share_object(&any_source));
    let written = direct.copied().chain([(&handed_out, Reach::Beyond)]);
    let written = LocationSet::from_iter(written.flat_map(|(targets, reach)| locations(db, program, targets, reach)));

    let pointer = Reach::At(Some(racelens_ir::program::program_target(db, program).pointer));
    let may_change =
        |source| locations(db, program, source, pointer).iter().any(|own| written.meets(db, program, *own));
    let changes = FxHashMap::from_iter(sources.iter().map(|source| (source, may_change(source))));
    for lock in locksets.iter_mut().flatten().filter(|lock| lock.source.as_ref().is_some_and(|own| changes[own])) {
        lock.identities.retain(|identity| !matches!(identity, Identity::Through(..)));
    }
}
