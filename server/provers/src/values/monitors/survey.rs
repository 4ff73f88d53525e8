//! Which numbers a monitor's lock may guard, and which instructions may make or change them.

use racelens_analysis::Site;
use racelens_analysis::locksets::contexts::{Access, activity, lock_status};
use racelens_analysis::locksets::lock_classes::is_lock_type;
use racelens_analysis::locksets::lock_objects::is_plain_mutex;
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::memory::{
    self, HeapRole, LocationSet, MemoryLocation, Object, Origin, Points, PointsToSet, Target,
};
use racelens_domains::Strided;
use racelens_ir::features::{self, Feature};
use racelens_ir::types::Part;
use racelens_ir::{Body, Op, Program, Symbol, SyncOp, program};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::holders::Holders;
use super::{Fields, Monitor};
use crate::touches::{Extent, Spot, Touch, is_trackable, spots, touches};
use crate::values::cells::{self, Slot};
use crate::values::{Cell, Lock};
use crate::{IndexMap, IndexSet};

/// An invariant is about so many variables at most.
const MAX_FIELDS: usize = 24;

/// What a program does to one monitor, as far as its pointers show.
#[derive(Debug, Default, PartialEq, Eq)]
pub(in crate::values) struct Survey {
    /// The numbers that unknown code can't write.
    pub fields: IndexMap<Cell, Slot>,
    pub holders: Holders,
    locks: PointsToSet,
    pub writes: IndexMap<Spot, Fields>,
    /// Those of the writes that come before any thread is started.
    pub early_writes: FxHashSet<Spot>,
    /// The instructions that may allocate a holder.
    pub allocations: IndexSet<Spot>,
    /// Those that may set up the lock in one.
    pub set_ups: IndexSet<Spot>,
    /// The calls whose unknown callee can only be a replacement for an allocator.
    pub heap_calls: FxHashMap<Spot, HeapRole>,
    /// The functions during which the fields may change though their caller has the lock: they wait with it, or write early.
    pub interrupters: FxHashSet<Symbol>,
}

/// The numbers in an object, but for those in locks, and in arrays that have one slot for all their elements.
pub(in crate::values) fn numbers(object: Object) -> Vec<Slot> {
    let locks = object.ty.parts(super::MAX_PARTS, &is_lock_type).unwrap_or_default();
    let is_in = |slot: &Slot, lock: &Part| {
        let bytes = (cells::hull(memory::offsets_of(lock)), lock.ty.size().unwrap_or(1));
        cells::overlap((slot.offsets, slot.size()), bytes)
    };
    let is_plain = |slot: &Slot| slot.ty.is_integer() && slot.offsets.constant().is_some();
    cells::layout(object, |slot| is_plain(slot) && !locks.iter().any(|lock| is_in(slot, lock)))
}

fn byte(object: Object, offset: i64) -> MemoryLocation {
    MemoryLocation { object, offsets: Strided::at(offset), size: 1 }
}

/// The numbers in variables that are used with a lock held, those that are written first. There are none if the lock is broken.
fn used_under(db: &dyn Db, program: Program<'_>, lock: Lock) -> IndexMap<Cell, Slot> {
    let activity = activity(db, program);
    let is_it = |targets: &PointsToSet| targets.sole() == Some((lock.object, lock.offset));
    let has_it = Vec::from_iter(activity.locksets.iter().map(|locks| locks.iter().any(|own| is_it(&own.targets))));
    let mut held = activity.locksets.iter().flat_map(|locks| locks.iter());
    if held.any(|own| is_it(&own.targets) && lock_status(db, program).is_broken(&own.targets)) {
        return IndexMap::default();
    }
    let accesses = activity.accesses.iter().map(|(access, _)| access);
    let mut accesses = Vec::from_iter(accesses.filter(|access| has_it[access.locks as usize]));
    accesses.sort_by_key(|access| access.kind == AccessKind::Read);
    let places =
        accesses.iter().filter(|access| access.by == Accessor::Code).filter_map(|access| access.targets.sole());
    let mut fields = IndexMap::default();
    for (object, offset) in IndexSet::from_iter(places) {
        let is_closed = !(object.nameable && memory::solution(db, program).calls_unseen_code);
        if matches!(object.origin, Origin::Global(_))
            && is_closed
            && !object.is_hidden()
            && is_trackable(db, program, object)
        {
            let slot = numbers(object).into_iter().find(|slot| slot.offsets.constant() == Some(offset.into()));
            fields.extend(slot.map(|slot| (slot.cell(object), slot)));
        }
    }
    fields
}

impl Survey {
    /// Those that make an instance or may write one of some fields, each with those of the fields that it has a part in.
    pub fn functions(&self, fields: &Fields) -> IndexMap<Symbol, Fields> {
        let makers = self.allocations.iter().chain(&self.set_ups);
        let mut all = IndexMap::from_iter(makers.map(|spot| (spot.function, fields.clone())));
        for (spot, own) in self.writes.iter().filter(|(_, own)| !own.is_disjoint(fields)) {
            all.entry(spot.function).or_default().extend(own & fields);
        }
        all
    }

    pub fn may_be_lock(&self, targets: &PointsToSet) -> bool {
        targets.may_alias(&self.locks)
    }

    /// With all that is known before any instruction is looked at.
    fn new(db: &dyn Db, program: Program<'_>, monitor: Monitor) -> Option<Self> {
        let at = |object, offset| Target { object, position: Strided::at(offset).into() };
        let mut survey = Self::default();
        match monitor {
            Monitor::Struct { ty, lock } => {
                let first = monitor.owners()[0];
                survey.holders = Holders::of(db, program, ty)?;
                survey.fields.extend(numbers(first).into_iter().map(|slot| (slot.cell(first), slot)));
                let offset = survey.holders.start + i64::from(lock);
                survey.locks = survey.holders.objects.iter().map(|object| at(*object, offset)).collect();
            }
            Monitor::Global(lock) => {
                survey.fields = used_under(db, program, lock);
                survey.locks = PointsToSet::from_iter([at(lock.object, lock.offset)]);
            }
        }
        survey.fields.truncate(MAX_FIELDS);
        Some(survey)
    }

    /// Where each field may be.
    fn locations(&self) -> Vec<(Cell, MemoryLocation)> {
        let mut all = Vec::new();
        for (&cell, slot) in &self.fields {
            let own = [cell.object];
            let objects = if self.holders.objects.is_empty() { &own[..] } else { &self.holders.objects };
            let offset = self.holders.start + i64::from(cell.offset);
            all.extend(
                objects.iter().map(|&object| (cell, MemoryLocation { size: slot.size(), ..byte(object, offset) })),
            );
        }
        all
    }

    /// Drops the fields that unknown code is given, or can find from what it is given.
    fn drop_exposed(&mut self, db: &dyn Db, program: Program<'_>) {
        let accesses = activity(db, program).accesses.iter().map(|(access, _)| access);
        let unknown = accesses.filter(|access| access.by >= Accessor::Unknown && access.kind == AccessKind::Write);
        let distinct = IndexSet::from_iter(unknown.map(|access| (&access.targets, access.reach())));
        let written = distinct.into_iter().flat_map(|(targets, reach)| memory::locations(db, program, targets, reach));
        let written = LocationSet::from_iter(written);
        for (cell, _) in self.locations().into_iter().filter(|(_, own)| written.meets(db, program, *own)) {
            self.fields.shift_remove(&cell);
        }
    }
}

/// Fills in a survey, function by function.
struct Surveyor<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    survey: Survey,
    locations: Vec<(Cell, MemoryLocation)>,
    fields_of: FxHashMap<Extent, Fields>,
    /// The functions that may take the lock, and those that may wait with it.
    takers: usize,
    waiters: Vec<Symbol>,
}

impl Surveyor<'_> {
    fn visit(&mut self, function: Symbol, body: &Body) {
        let Self { db, program, .. } = *self;
        let facts = memory::facts(db, program, function);
        let survey = &mut self.survey;
        let mut points = Points::new(function);
        for (spot, op) in spots(function, body) {
            let role = points.next(op).and_then(|point| facts.replacements.get(&point));
            survey.heap_calls.extend(role.map(|role| (spot, *role)));
            let allocates = matches!(op, Op::Allocate { .. }) || role.is_some_and(|role| role.allocates);
            if allocates && op.defines().is_some_and(|dst| survey.holders.may_be_reached(&facts.targets(dst))) {
                survey.allocations.insert(spot);
            }
            match *op {
                Op::Lock { lock, .. } if survey.may_be_lock(&facts.pointees(lock)) => self.takers += 1,
                Op::Wait { lock, .. } if survey.may_be_lock(&facts.pointees(lock)) => self.waiters.push(function),
                Op::Sync { op: SyncOp::Reset, object, .. } if !survey.holders.objects.is_empty() => {
                    let extent = Extent { targets: facts.pointees(object), size: Some(1) };
                    let meets =
                        |lock: &Target| extent.meets(db, program, byte(lock.object, lock.position.offsets().base()));
                    survey.set_ups.extend(survey.locks.iter().any(meets).then_some(spot));
                }
                // Nothing may read what is freed, and the others write nothing.
                Op::Free(_) | Op::Expire(_) | Op::Load { .. } | Op::Assign(..) | Op::Call { .. } => continue,
                _ => {}
            }
            for (_, extent) in touches(db, program, facts, op).into_iter().filter(|(touch, _)| *touch == Touch::Write) {
                let fields = self.fields_of.entry(extent).or_insert_with_key(|extent| {
                    let met = self.locations.iter().filter(|(_, own)| extent.meets(db, program, *own));
                    met.map(|(field, _)| *field).collect()
                });
                if !fields.is_empty() {
                    survey.writes.entry(spot).or_default().extend(&*fields);
                }
            }
        }
    }

    /// The writes whose sites are reached only while the first thread is alone.
    fn early_writes(&self) -> FxHashSet<Spot> {
        let activity = activity(self.db, self.program);
        let site = |spot: &Spot| {
            let body = racelens_ir::body(self.db, self.program, spot.function).filter(|body| !body.synthetic)?;
            Some(Site { function: spot.function, span: body.blocks[spot.block.index()].instrs[spot.position].span })
        };
        let mut is_early: FxHashMap<Site, Option<bool>> =
            self.survey.writes.keys().filter_map(site).map(|own| (own, None)).collect();
        for (Access { site, progress, .. }, threads) in &activity.accesses {
            if let Some(known) = is_early.get_mut(site) {
                *known = Some(*known != Some(false) && activity.threads.is_before_all(threads, *progress));
            }
        }
        self.survey
            .writes
            .keys()
            .copied()
            .filter(|spot| site(spot).is_some_and(|own| is_early[&own] == Some(true)))
            .collect()
    }
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn survey<'db>(db: &'db dyn Db, program: Program<'db>, monitor: Monitor) -> Option<Survey> {
    let solution = memory::solution(db, program);
    // The accesses of unknown code are known only in a program with threads.
    if !solution.starts_threads || features::uses(db, program, Feature::Cancellation) {
        return None;
    }
    let mut survey = Survey::new(db, program, monitor)?;
    let is_plain = is_plain_mutex(db, program, survey.locks.clone());
    tracing::trace!(lock = %monitor.lock().object.ty, is_plain, fields = survey.fields.len());
    if !is_plain || survey.fields.is_empty() {
        return None;
    }
    survey.drop_exposed(db, program);
    let locations = survey.locations();
    let mut surveyor =
        Surveyor { db, program, survey, locations, fields_of: FxHashMap::default(), takers: 0, waiters: Vec::new() };
    for &function in solution.reachable.iter().filter(|own| !program::is_variable(db, program, **own)) {
        if let Some(body) = racelens_ir::body(db, program, function) {
            surveyor.visit(function, body);
        }
    }
    let early_writes =
        if matches!(monitor, Monitor::Global(_)) { surveyor.early_writes() } else { FxHashSet::default() };
    let interrupters = memory::call_graph(db, program)
        .with_callers(early_writes.iter().map(|spot| spot.function).chain(surveyor.waiters));
    (surveyor.takers > 0).then_some(Survey { early_writes, interrupters, ..surveyor.survey })
}
