//! The accesses of one function, in all its contexts.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::options::Stage;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashMap;

use super::graph::{ReachedContext, graph};
use super::outline::{ContextEvent, EventKind, outline};
use super::protection::AccessPoint;
use super::reach::PathKind;
use super::{Access, HeldLock};
use crate::locksets::region_classes::{Regions, regions};
use crate::locksets::summary::Action;
use crate::locksets::summary::value::{Address, Root};
use crate::locksets::threads::Progress;
use crate::memory::{Object, Path, PointsToSet};
use crate::{IndexMap, IndexSet};

/// One function's accesses to shared memory. Their indices are into its own lists.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Listing {
    pub accesses: Vec<(Access, FixedBitSet)>,
    pub locksets: Vec<Vec<HeldLock>>,
    pub progress: Vec<Progress>,
}

/// Makes the [`Listing`] of one function.
pub(super) struct AccessCollector<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub has_regions: bool,
    pub sets_up: bool,
    pub regions: &'db Regions,
    /// With the threads that make each, and those that do so by a way that is no guess.
    accesses: IndexMap<Access, [FixedBitSet; 2]>,
    pub locksets: IndexSet<Vec<HeldLock>>,
    named: FxHashMap<(Object, Path), PointsToSet>,
}

impl AccessCollector<'_> {
    pub fn targets(&mut self, address: &Address) -> PointsToSet {
        let Root::Object(object) = address.root else { return address.targets() };
        self.named.entry((object, address.known_moves().collect())).or_insert_with(|| address.targets()).clone()
    }

    pub fn add(&mut self, access: Access, run: &ReachedContext, way: PathKind) {
        let [all, near] = self.accesses.entry(access).or_default();
        all.union_with(&run.threads);
        near.union_with(&way.passes(&run.near));
    }
}

#[salsa::tracked]
fn runs<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<Arc<ReachedContext>> {
    graph(db, program).runs.get(&function).cloned().unwrap_or_default()
}

#[salsa::tracked]
pub(super) fn listing<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Listing {
    let Some(outline) = outline(db, program, function, EventKind::Accesses) else { return Listing::default() };
    let mut collector = AccessCollector {
        db,
        program,
        has_regions: program.options(db).runs(Stage::Regions),
        sets_up: outline.sets_up,
        regions: regions(db, program),
        accesses: IndexMap::default(),
        locksets: IndexSet::default(),
        named: FxHashMap::default(),
    };
    let mut states = IndexSet::default();
    for run in runs(db, program, function) {
        outline.visit(&run.context, |sync, steps| {
            let progress = states.insert_full(Progress::new(&sync.spawns)).0 as u32;
            for &ContextEvent { site, way, handoff, action } in steps {
                let (Action::Access(access), Some(site)) = (action, site) else { continue };
                let pointer = run.context.resolve(None, &access.provenance);
                if !pointer.is_private {
                    collector.access(AccessPoint { run, site, progress, way, handoff }, access, pointer, sync);
                }
            }
        });
    }
    let mut accesses = Vec::with_capacity(collector.accesses.len());
    for (access, [mut guessed, mut near]) in collector.accesses {
        near.grow(guessed.len());
        guessed.difference_with(&near);
        if !guessed.is_clear() {
            accesses.push((Access { is_remote: true, ..access.clone() }, guessed));
        }
        if !near.is_clear() {
            accesses.push((access, near));
        }
    }
    Listing { accesses, locksets: Vec::from_iter(collector.locksets), progress: Vec::from_iter(states) }
}
