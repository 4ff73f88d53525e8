//! The locks that guard whole regions.

use racelens_domains::Strided;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::classes::is_same_lock;
use super::{Verdict, races};
use crate::IndexMap;
use crate::locksets::contexts::{HeldLock, unplaced_activity};
use crate::memory::{MemoryLocation, PointsToSet, UNBOUNDED};

/// Each place that owns a region with no race in it, and the locks that are held at every access there while threads run.
#[salsa::tracked]
pub fn region_guards<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<(MemoryLocation, Vec<PointsToSet>)> {
    let activity = unplaced_activity(db, program);
    let races = races(db, program);
    let racy = races.contended.iter().filter(|contended| contended.verdict > Verdict::Guarded);
    let racy: FxHashSet<_> = racy.map(|contended| contended.location.object).collect();
    let mut common = IndexMap::<_, Vec<&HeldLock>>::default();
    for (access, threads) in &activity.accesses {
        let Some(region) = access.isolation.region else {
            continue;
        };
        if activity.threads.is_before_all(threads, access.progress) {
            continue;
        }
        let is_racy = racy.contains(&region.0) || access.targets.iter().any(|target| racy.contains(&target.object));
        let held = &activity.locksets[access.locks as usize];
        let locks = common.entry(region).or_insert_with(|| held.iter().filter(|lock| !lock.is_implicit()).collect());
        locks.retain(|lock| !is_racy && held.iter().any(|other| is_same_lock(lock, other, false)));
    }
    let guarded = common.into_iter().filter(|(_, locks)| !locks.is_empty()).map(|((object, family), locks)| {
        let (offsets, size) = match family {
            Some(family) if family.stride > 0 => (Strided::at(family.start).spread(family.stride, None), family.stride),
            Some(family) => (Strided::at(family.start), 1),
            None => (Strided::at(0), object.size.unwrap_or(UNBOUNDED)),
        };
        (MemoryLocation { object, offsets, size }, locks.into_iter().map(|lock| lock.targets.clone()).collect())
    });
    guarded.collect()
}
