//! The accesses of one function, in all its contexts.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use racelens_ir::options::Stage;
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Id, trimmed};
use rustc_hash::FxHashMap;

use super::clues::OwnPhases;
use super::graph::{ReachedContext, graph};
use super::outline::{ContextEvent, EventKind, outline};
use super::protection::AccessPoint;
use super::reach::PathKind;
use super::{Access, Clues, Dormant, HeldLock, Lockset};
use crate::locksets::lock_classes::LockPath;
use crate::locksets::region_classes::{Regions, regions};
use crate::locksets::summary::Action;
use crate::locksets::summary::value::{Address, LockName, Root};
use crate::locksets::threads::Progress;
use crate::memory::{Object, Path, PointsToSet, Slot};
use crate::{IndexMap, IndexSet, Shared};

/// One function's accesses to shared memory. Their indices are into its own lists.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Listing {
    pub accesses: Vec<(Access, FixedBitSet)>,
    /// For each access, one of the function's contexts that makes it.
    pub contexts: Vec<u32>,
    pub locksets: Vec<Lockset>,
    pub progress: Vec<Shared<Progress>>,
}

impl Listing {
    /// Whether one of its accesses is just like one of another listing's.
    pub fn is_same(&self, position: u32, other: &Self, other_position: u32) -> bool {
        let (own, threads) = &self.accesses[position as usize];
        let (theirs, their_threads) = &other.accesses[other_position as usize];
        self.locksets[own.locks as usize] == other.locksets[theirs.locks as usize]
            && self.progress[own.progress as usize] == other.progress[theirs.progress as usize]
            && threads == their_threads
            && *own == Access { locks: own.locks, progress: own.progress, ..theirs.clone() }
    }
}

/// Who makes an access.
struct Makers {
    threads: FixedBitSet,
    /// Those that do so by a way that is no guess.
    near: FixedBitSet,
    /// The first context that makes it, and the first that does so by such a way.
    context: u32,
    near_context: u32,
}

/// Makes the [`Listing`] of one function.
pub(super) struct AccessCollector<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub has_regions: bool,

    pub regions: &'db Regions,
    /// The position of the context at hand among the function's.
    context: u32,
    accesses: IndexMap<Access, Makers>,
    slots: FxHashMap<(PointsToSet, Path, Option<u64>), Option<Id<Slot>>>,
    phases: FxHashMap<(Id<Slot>, Dormant), OwnPhases>,
    paths: FxHashMap<LockName, LockPath>,
    pub locksets: IndexSet<Vec<HeldLock>>,
    named: FxHashMap<(Object, Path), PointsToSet>,
}

impl AccessCollector<'_> {
    pub fn targets(&mut self, address: &Address) -> PointsToSet {
        let Root::Object(object) = address.root else { return address.targets() };
        self.named.entry((object, address.known_moves().collect())).or_insert_with(|| address.targets()).clone()
    }

    pub fn slot(&mut self, address: &Address, targets: &PointsToSet, size: Option<u64>) -> Option<Id<Slot>> {
        let key = (targets.clone(), address.known_moves().collect(), size);
        *self.slots.entry(key).or_insert_with(|| Slot::of(targets, address.known_moves(), size).map(Id::new))
    }

    pub fn own_phases(&mut self, slot: Id<Slot>, dormant: Dormant) -> OwnPhases {
        if dormant.is_empty() {
            return OwnPhases::default();
        }
        *self.phases.entry((slot, dormant)).or_insert_with(|| OwnPhases::new(*slot, dormant))
    }

    pub fn lock_path(&mut self, lock: &LockName) -> LockPath {
        if let Some(path) = self.paths.get(lock) {
            return *path;
        }
        let path = LockPath::of(lock, |address| self.targets(address));
        self.paths.insert(lock.clone(), path);
        path
    }

    pub fn add(&mut self, access: Access, run: &ReachedContext, way: PathKind) {
        let context = self.context;
        let new = || Makers { threads: FixedBitSet::new(), near: FixedBitSet::new(), context, near_context: context };
        let makers = self.accesses.entry(access).or_insert_with(new);
        if makers.near.is_clear() {
            makers.near_context = context;
        }
        makers.threads.union_with(&run.threads);
        makers.near.union_with(&way.passes(&run.near));
    }
}

#[salsa::tracked]
fn runs<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<ReachedContext> {
    let graph = graph(db, program);
    graph.positions.get(&function).into_iter().flatten().map(|position| graph.all[*position as usize].clone()).collect()
}

#[salsa::tracked]
pub(crate) fn listing<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Arc<Listing> {
    let Some(outline) = outline(db, program, function, EventKind::Accesses) else { return Arc::default() };
    let mut collector = AccessCollector {
        db,
        program,
        has_regions: program.options(db).runs(Stage::Regions),
        context: 0,
        slots: FxHashMap::default(),
        phases: FxHashMap::default(),
        paths: FxHashMap::default(),
        regions: regions(db, program),
        accesses: IndexMap::default(),
        locksets: IndexSet::default(),
        named: FxHashMap::default(),
    };
    let mut states = IndexSet::default();
    for (run, position) in runs(db, program, function).iter().zip(0..) {
        collector.context = position;
        outline.visit(&run.context, |sync, steps| {
            let progress = states.insert_full(Progress::new(&sync.spawns)).0 as u32;
            for &ContextEvent { site, way, handoff, idiom, stage, sections, action } in steps {
                let (Action::Access(access), Some(site)) = (action, site) else { continue };
                let pointer = run.context.resolve(None, &access.provenance);
                if !pointer.is_private {
                    let clues = Clues { dormant: stage.after(run.dormant), handoff, idiom, ..Clues::default() };
                    collector.access(AccessPoint { run, site, progress, way, clues, sections }, access, pointer, sync);
                }
            }
        });
    }
    let mut accesses = Vec::with_capacity(collector.accesses.len());
    let mut contexts = Vec::with_capacity(collector.accesses.len());
    for (access, Makers { threads: mut guessed, mut near, context, near_context }) in collector.accesses {
        near.grow(guessed.len());
        guessed.difference_with(&near);
        if !guessed.is_clear() {
            accesses.push((Access { is_remote: true, ..access.clone() }, guessed));
            contexts.push(context);
        }
        if !near.is_clear() {
            accesses.push((access, near));
            contexts.push(near_context);
        }
    }
    let locksets = collector.locksets.into_iter().map(trimmed).map(Shared::new).collect();
    Arc::new(Listing { accesses, contexts, locksets, progress: states.into_iter().map(Shared::new).collect() })
}
