//! Where a monitor's instances are, and which instructions may make or change one.

use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::locksets::lock_objects::is_plain_mutex;
use racelens_analysis::locksets::summary::{AccessKind, Accessor};
use racelens_analysis::memory::{
    self, Containment, HeapRole, LocationSet, MemoryLocation, Object, Origin, Party, Points, PointsToSet, Position,
    Target,
};
use racelens_domains::Strided;
use racelens_ir::features::{self, Feature};
use racelens_ir::{Callee, Op, Program, Symbol, SyncOp, Type};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Fields, Monitor};
use crate::touches::{Extent, Spot, Touch, spots, touches};
use crate::{IndexMap, IndexSet};

/// What a program does to one monitor, as far as its pointers show.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::values) struct Survey {
    /// The allocations that have one instance each.
    holders: Vec<Object>,
    /// The offset of the instance in each.
    pub start: i64,
    /// An allocation of this size may be an array of holders.
    pub array_size: Option<u64>,
    /// The outside code whose pointers to the struct can only be to those instances.
    parties: Vec<Party>,
    locks: PointsToSet,
    /// The fields that unknown code may write.
    pub exposed: Fields,
    pub writes: IndexMap<Spot, Fields>,
    /// The instructions that may allocate a holder.
    pub allocations: IndexSet<Spot>,
    /// Those that may set up its lock.
    pub set_ups: IndexSet<Spot>,
    /// The calls whose unknown callee can only be a replacement for an allocator.
    pub heap_calls: FxHashMap<Spot, HeapRole>,
    /// The functions that may wait on a condition with the lock, themselves or in what they call.
    pub waiters: FxHashSet<Symbol>,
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

    pub fn is_holder(&self, object: Object) -> bool {
        self.holders.contains(&object)
    }

    /// Whether a pointer may lead into a holder.
    pub fn may_reach(&self, targets: &PointsToSet) -> bool {
        targets.iter().any(|target| self.is_holder(target.object))
    }

    /// Whether there is an instance so many bytes on from wherever a pointer leads.
    pub fn has_instance_at(&self, targets: &PointsToSet, distance: i64) -> bool {
        let has_one = |target: &Target| match target.object.origin {
            Origin::Outside(_, party) => self.parties.contains(&party),
            _ => self.is_holder(target.object) && target.position.offsets().exact() == Some(self.start - distance),
        };
        !targets.is_empty() && targets.iter().all(has_one)
    }

    pub fn may_be_lock(&self, targets: &PointsToSet) -> bool {
        targets.may_alias(&self.locks)
    }

    /// Whether a function may get a pointer into a holder as the result of a call of another.
    pub fn may_get_instance(&self, db: &dyn Db, program: Program<'_>, caller: Symbol, callee: Symbol) -> bool {
        let facts = memory::facts(db, program, caller);
        racelens_ir::body(db, program, caller).into_iter().flat_map(|body| body.instrs()).any(|instr| {
            matches!(instr.op, Op::Call { dst: Some(dst), callee: Callee::Value(own), .. }
                if self.may_reach(&facts.targets(dst)) && facts.callees(own).functions.contains(&callee))
        })
    }

    /// There is none unless the struct is allocated, always at one offset, in memory that is not used for anything else.
    fn of_holders(db: &dyn Db, program: Program<'_>, monitor: Monitor) -> Option<Self> {
        let mut holders = Vec::new();
        let mut starts = IndexSet::default();
        let mut has_others = false;
        for object in memory::solution(db, program).objects().filter(|object| !object.is_outside()) {
            match memory::containment(&object, monitor.ty) {
                Containment::None => {}
                Containment::One(start)
                    if matches!(object.origin, Origin::Heap(_) | Origin::Merged(_)) && !object.is_reused =>
                {
                    holders.push(object);
                    starts.insert(start);
                }
                _ => has_others |= object.nameable || object.lent,
            }
        }
        let [start] = Vec::from_iter(starts)[..] else { return None };
        let mut parties = Vec::new();
        if !has_others
            && holders.iter().any(|holder| holder.nameable)
            && racelens_ir::is_opaque(db, program, monitor.ty)
        {
            parties.push(Party::Unknown);
        }
        if !has_others && holders.iter().any(|holder| holder.lent) && monitor.ty.is_own_record() {
            parties.push(Party::Library);
        }
        let lock_of = |object: &Object| Target {
            object: *object,
            position: Position::from(Strided::at(start + i64::from(monitor.lock))),
        };
        // One that ends in an array is larger than its type for that reason.
        let has_tail =
            |ty: Type| ty.record().and_then(|record| record.fields.last()).is_some_and(|last| last.ty.is_array());
        let sizes = holders.iter().filter(|holder| !has_tail(holder.ty)).filter_map(|holder| holder.ty.size());
        Some(Self {
            locks: holders.iter().map(lock_of).collect(),
            array_size: sizes.min().map(|size| 2 * size),
            holders,
            start,
            parties,
            exposed: Fields::new(),
            writes: IndexMap::default(),
            allocations: IndexSet::default(),
            set_ups: IndexSet::default(),
            heap_calls: FxHashMap::default(),
            waiters: FxHashSet::default(),
        })
    }

    /// Each field in each holder.
    fn locations(&self, monitor: Monitor) -> Vec<(u32, MemoryLocation)> {
        let mut all = Vec::new();
        for slot in monitor.slots() {
            let field = slot.cell(monitor.instances()[0]).offset;
            let offsets = Strided::at(self.start + i64::from(field));
            all.extend(
                self.holders.iter().map(|&object| (field, MemoryLocation { object, offsets, size: slot.size() })),
            );
        }
        all
    }
}

/// The fields that unknown code is given, or can find from what it is given.
fn exposed(db: &dyn Db, program: Program<'_>, locations: &[(u32, MemoryLocation)]) -> Fields {
    let accesses = activity(db, program).accesses.iter().map(|(access, _)| access);
    let unknown = accesses.filter(|access| access.by >= Accessor::Unknown && access.kind == AccessKind::Write);
    let distinct = IndexSet::from_iter(unknown.map(|access| (&access.targets, access.reach())));
    let written = distinct.into_iter().flat_map(|(targets, reach)| memory::locations(db, program, targets, reach));
    let written = LocationSet::from_iter(written);
    locations.iter().filter(|(_, own)| written.meets(db, program, *own)).map(|(field, _)| *field).collect()
}

#[salsa::tracked(returns(as_ref))]
pub(super) fn survey<'db>(db: &'db dyn Db, program: Program<'db>, monitor: Monitor) -> Option<Survey> {
    let solution = memory::solution(db, program);
    // The accesses of unknown code are known only in a program with threads.
    if !solution.starts_threads || features::uses(db, program, Feature::Cancellation) {
        return None;
    }
    let mut survey = Survey::of_holders(db, program, monitor)?;
    if !is_plain_mutex(db, program, survey.locks.clone()) {
        return None;
    }
    tracing::trace!(?survey.parties, n=survey.holders.len()); // TEMP
    let locations = survey.locations(monitor);
    let mut fields_of = FxHashMap::<Extent, Fields>::default();
    let mut waiters = Vec::new();
    let mut is_taken = false;
    for &function in &solution.reachable {
        let Some(body) = racelens_ir::body(db, program, function) else { continue };
        let facts = memory::facts(db, program, function);
        let mut points = Points::new(function);
        for (spot, op) in spots(function, body) {
            let role = points.next(op).and_then(|point| facts.replacements.get(&point));
            survey.heap_calls.extend(role.map(|role| (spot, *role)));
            let allocates = matches!(op, Op::Allocate { .. }) || role.is_some_and(|role| role.allocates);
            if allocates && op.defines().is_some_and(|dst| survey.may_reach(&facts.targets(dst))) {
                survey.allocations.insert(spot);
            }
            match *op {
                Op::Lock { lock, .. } => is_taken = is_taken || survey.may_be_lock(&facts.pointees(lock)),
                Op::Wait { lock, .. } if survey.may_be_lock(&facts.pointees(lock)) => waiters.push(function),
                Op::Sync { op: SyncOp::Reset, object, .. } => {
                    let extent = Extent { targets: facts.pointees(object), size: Some(1) };
                    let mut locks = survey.locks.iter();
                    let location =
                        |own: &Target| MemoryLocation { object: own.object, offsets: own.position.offsets(), size: 1 };
                    if locks.any(|own| extent.meets(db, program, location(own))) {
                        survey.set_ups.insert(spot);
                    }
                }
                // Nothing may read what is freed.
                Op::Free(_) | Op::Expire(_) => continue,
                _ => {}
            }
            for (_, extent) in touches(db, program, facts, op).into_iter().filter(|(touch, _)| *touch == Touch::Write) {
                let fields = fields_of.entry(extent).or_insert_with_key(|extent| {
                    locations
                        .iter()
                        .filter(|(_, own)| extent.meets(db, program, *own))
                        .map(|(field, _)| *field)
                        .collect()
                });
                if !fields.is_empty() {
                    survey.writes.entry(spot).or_default().extend(&*fields);
                }
            }
        }
    }
    survey.waiters = solution.with_callers(waiters);
    survey.exposed = exposed(db, program, &locations);
    let is_whole =
        solution.reachable.iter().all(|own| racelens_ir::body(db, program, *own).is_none_or(|body| !body.damaged));
    (is_taken && is_whole).then_some(survey)
}
