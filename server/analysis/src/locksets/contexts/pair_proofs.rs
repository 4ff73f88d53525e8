//! Which locks of the program's [pairs](crate::locksets::lock_pairs) are proved.
//!
//! The proof of a design is about callers that do nothing else to the lock. So only a holder may release it, and all that other code
//! writes into it is given to the prover. That code is taken to set a lock up as a whole, before it is first used.

use racelens_domains::Strided;
use racelens_domains::lockset::Key;
use racelens_ir::{LockMode, Op, Operand, Program, Symbol};
use racelens_syntax::Db;

use super::context::Context;
use super::graph::graph;
use super::thread_graph::threads;
use crate::IndexSet;
use crate::locksets::lock_pairs::{Checker, Locks, Place, Setting, Written, designs};
use crate::locksets::summary::pair_calls::PairAction;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::LockKind;
use crate::memory::{self, LocationSet, MemoryLocation, Origin, PointsToSet, Reach, Target, locations};

/// A write that may be at more places in a lock may be anywhere in it.
const MAX_PLACES: usize = 4;
/// A pair that may be given more locks than this has pointers that say too little for a proof.
const MAX_LOCKS: usize = 64;

/// What code does to a lock, other than to go through it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Disturbance {
    /// By a thread that may not hold it, or not in that way.
    Release(Symbol, PointsToSet),
    Write {
        targets: PointsToSet,
        reach: Reach,
        /// There is none either if the thread may hold a lock there.
        value: Option<i128>,
        is_private: bool,
        /// The kind of lock whose own code it is.
        by: Option<Symbol>,
    },
}

impl Disturbance {
    /// The action is in the context's terms.
    pub fn of(action: &PairAction, context: &Context, sync: &SyncState) -> Option<Self> {
        let mut held = sync.locks.held.iter();
        match *action {
            PairAction::Release(ref lock, modes) => {
                let LockKind::Pair(kind, _) = lock.kind else { return None };
                let may_end = |shared| modes.has(if shared { LockMode::Shared } else { LockMode::Exclusive });
                let is_held = held.any(|held| held.key.is_same(lock) && held.status.is_sure() && may_end(held.shared));
                (!is_held && context.pair != Some(kind)).then(|| Self::Release(kind, lock.address.targets()))
            }
            PairAction::Write { ref address, reach, ref value, privacy } => {
                let targets = address.targets();
                let is_in_use =
                    held.any(|held| held.key.kind.is_pair() && held.key.address.targets().may_share_object(&targets));
                let value = value.as_ref().and_then(|value| value.constant()).filter(|_| !is_in_use).map(i128::from);
                Some(Self::Write { targets, reach, value, is_private: context.is_private(privacy), by: context.pair })
            }
        }
    }
}

/// A write into some lock, by code other than its own.
#[derive(PartialEq, Eq, Hash)]
struct Write<'a> {
    targets: &'a PointsToSet,
    reach: Reach,
    written: Written,
}

/// The offsets from the start of a lock at which a write that meets it may be, if there are few.
fn offsets_in(lock: MemoryLocation, write: MemoryLocation) -> Option<Vec<i64>> {
    let (size, lock_size) = (i64::try_from(write.size).ok()?, i64::try_from(lock.size).ok()?);
    let distance = write.offsets.base() - lock.offsets.base();
    let strides = [lock, write].into_iter().flat_map(|own| own.offsets.strides());
    let offsets = match strides.fold(Strided::at(0), Strided::any_multiple).strides().next() {
        None => vec![distance],
        Some(stride) => {
            let least = 1 - size + (distance - 1 + size).rem_euclid(stride as i64);
            (least..lock_size).step_by(stride as usize).take(MAX_PLACES + 1).collect()
        }
    };
    (lock.object == write.object && offsets.len() <= MAX_PLACES).then_some(offsets)
}

struct Surveyor<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    settings: IndexSet<Setting>,
}

impl Surveyor<'_> {
    fn add(&mut self, place: &Place, write: &Write<'_>) {
        let Self { db, program, .. } = *self;
        for lock in locations(db, program, &place.start, Reach::At(place.size)) {
            let own = LocationSet::from_iter([lock]);
            for at in
                locations(db, program, write.targets, write.reach).into_iter().filter(|at| own.meets(db, program, *at))
            {
                let written = match write.written {
                    // The initialiser of one lock says nothing of the others in its array.
                    Written::First(value) if lock.offsets.exact().and(at.offsets.exact()).is_none() => {
                        Written::Early(value)
                    }
                    written => written,
                };
                let setting = |bytes, written| Setting { variable: place.variable, bytes, written };
                match offsets_in(lock, at) {
                    Some(offsets) => self
                        .settings
                        .extend(offsets.into_iter().map(|offset| setting(offset..offset + at.size as i64, written))),
                    None => {
                        let written = if written == Written::Early(0) { written } else { Written::Unknown };
                        self.settings.insert(setting(i64::MIN..i64::MAX, written));
                    }
                }
            }
        }
    }

    /// Whether some other locks may lie across a part of one. Their calls would write it as no caller of its own does.
    fn is_straddled(&self, lock: &Place, others: &PointsToSet) -> bool {
        let Self { db, program, .. } = *self;
        let [own, others] = [&lock.start, others].map(|start| locations(db, program, start, Reach::At(lock.size)));
        own.into_iter().any(|own| {
            let set = LocationSet::from_iter([own]);
            others.iter().any(|other| set.meets(db, program, *other) && offsets_in(own, *other) != Some(vec![0]))
        })
    }

    /// Says whether it is known what a place holds when the program starts, or when it is allocated.
    fn add_initialiser(&mut self, place: &Place) -> bool {
        let Some(object) = place.start.first().map(|target| target.object) else { return false };
        let Origin::Global(variable) = object.origin else { return !object.is_outside() };
        let facts = memory::facts(self.db, self.program, variable);
        let initialiser = racelens_ir::body(self.db, self.program, variable);
        for instr in initialiser.into_iter().flat_map(|body| body.instrs()) {
            let (to, written) = match &instr.op {
                Op::Fill(.., Operand::Int(0)) => continue,
                Op::Store { place, value: Operand::Int(value), .. } if place.bits.is_none() => {
                    (place, Written::First(*value))
                }
                Op::Store { place, .. } | Op::Fill(place, ..) | Op::Copy { to: place, .. } => (place, Written::Unknown),
                _ => continue,
            };
            self.add(place, &Write { targets: &facts.of_place(to), reach: Reach::At(to.size()), written });
        }
        racelens_ir::variable(self.db, self.program, variable).defined
    }
}

fn is_proved(
    db: &dyn Db,
    program: Program<'_>,
    locks: &Locks,
    lock: &PointsToSet,
    writes: &IndexSet<Write<'_>>,
) -> bool {
    let mut surveyor = Surveyor { db, program, settings: IndexSet::default() };
    for place in locks.places(db, program, lock) {
        if place.size.is_none() || surveyor.is_straddled(&place, &locks.targets) || !surveyor.add_initialiser(&place) {
            return false;
        }
        writes.iter().for_each(|write| surveyor.add(&place, write));
    }
    let prove = Checker::get(db).checks(db).is_proved;
    prove(db, program, locks.design.clone(), Vec::from_iter(surveyor.settings))
}

/// Each with its kind.
#[salsa::tracked]
pub(super) fn proved_locks<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexSet<(Symbol, Target)> {
    let (graph, threads, mut proved) = (graph(db, program), &threads(db, program).graph, IndexSet::default());
    for (&kind, locks) in designs(db, program).iter().filter(|(_, locks)| locks.targets.len() <= MAX_LOCKS) {
        let (mut released, mut writes) = (IndexSet::default(), IndexSet::default());
        for (disturbance, at) in &graph.disturbances {
            match *disturbance {
                Disturbance::Release(own, ref targets) => released.extend((own == kind).then_some(targets)),
                Disturbance::Write { by, .. } if by == Some(kind) => {}
                Disturbance::Write { ref targets, reach, value, is_private, .. } => {
                    let is_early = is_private || threads.is_before_all(&graph.all[at.context].threads, at.progress);
                    let written = value.filter(|_| is_early).map_or(Written::Unknown, Written::Early);
                    writes.insert(Write { targets, reach, written });
                }
            }
        }
        let holds = |target: &&Target| {
            let lock = PointsToSet::from_iter([**target]);
            let is_released = |targets: &&PointsToSet| !locks.design.variables.is_empty() || targets.may_alias(&lock);
            !released.iter().any(is_released) && is_proved(db, program, locks, &lock, &writes)
        };
        proved.extend(locks.targets.iter().filter(holds).map(|target| (kind, *target)));
    }
    proved
}
