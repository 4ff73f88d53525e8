//! The invariants of *monitors*: structs that hold the lock for their own fields, and of which there may be any number.
//!
//! The value analysis has one cell for all the instances of an allocation, so it can relate no two fields of one. This proves, after
//! Hoare's "Monitors: An Operating System Structuring Concept", what holds of each instance whenever its lock is free. It is true when
//! the instance is first shared, and every critical section that finds it true leaves it so.
//!
//! Only the functions that allocate an instance or write its fields are analysed, each [alone](super::machine), so the size of the
//! program does not matter. A field is part of the invariant only if every write to it is seen to be in a section of its own
//! instance's lock, or to an instance that no other code can reach yet. No read matters, and no verdict on races is used.

mod cover;
mod survey;

use std::collections::BTreeSet;

use cover::{Cover, Reach};
use racelens_analysis::Site;
use racelens_analysis::locksets::lock_classes::is_lock_type;
use racelens_analysis::memory::{Object, ObjectData};
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger};
use racelens_ir::options::Stage;
use racelens_ir::{Base, Op, Program, Symbol, Type};
use racelens_syntax::Db;
pub(super) use survey::Survey;

use super::cells::{self, Slot};
use super::environment::Merge;
use super::scope::Tracking;
use super::{Environment, control, machine};
use crate::{IndexMap, IndexSet};

/// Past this, an invariant that still grows is given up.
const MAX_ROUNDS: u32 = 16;
/// So many changes to it come before it is widened.
const MAX_JOINS: u32 = 3;
const MAX_NARROWINGS: usize = 2;
/// For one monitor, in the steps of the value analysis.
const MAX_COST: u64 = 2_000_000;
/// A struct with more parts than this is not searched for locks.
const MAX_PARTS: usize = 512;

/// A struct, and the offset of a lock in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Monitor {
    pub ty: Type,
    pub lock: u32,
}

/// Some fields of a monitor, by their offsets.
pub(super) type Fields = BTreeSet<u32>;

impl Monitor {
    /// One for each lock in a struct, and for whatever else looks like one.
    pub fn all_of(ty: Type) -> Vec<Self> {
        let is_struct = ty.record().is_some_and(|record| !record.is_union) && !ty.has_unknown() && !is_lock_type(ty);
        let parts = if is_struct { ty.parts(MAX_PARTS, &is_lock_type).unwrap_or_default() } else { Vec::new() };
        let offsets =
            parts.into_iter().filter(|part| part.arrays.is_empty()).filter_map(|part| part.offset.try_into().ok());
        offsets.map(|lock| Self { ty: ty.unqualified(), lock }).collect()
    }

    /// The objects that stand for the instances which a thread is at. The invariant is in terms of the first.
    pub fn instances(self) -> [Object; 2] {
        [0, 1].map(|rank| ObjectData::instance(self.ty, rank))
    }

    /// Its numbers, but for those in arrays and in locks.
    pub(super) fn slots(self) -> Vec<Slot> {
        let locks = self.ty.parts(MAX_PARTS, &|ty| is_lock_type(ty) || ty.is_array()).unwrap_or_default();
        let is_apart = |slot: &Slot, part: &racelens_ir::types::Part| {
            let size = part.ty.size().unwrap_or(u64::MAX >> 8);
            !cells::overlap(
                (slot.offsets, slot.size()),
                (cells::hull(racelens_analysis::memory::offsets_of(part)), size),
            )
        };
        cells::layout(self.instances()[0], |slot| slot.ty.is_integer() && locks.iter().all(|part| is_apart(slot, part)))
    }
}

/// What the analysis of one function assumes of a monitor.
#[derive(Clone)]
pub(super) struct MonitorRely<'db> {
    pub monitor: Monitor,
    pub instances: [Object; 2],
    pub survey: &'db Survey,
    /// Of the fields that are still part of the invariant.
    pub tracking: Tracking,
    /// With none, no instance has been shared yet.
    pub invariant: Option<Environment>,
    pub cover: Cover,
}

/// What one function does to a monitor.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct MonitorGuarantee {
    /// The states in which it releases an instance's lock, or shares a new instance.
    pub released: Option<Environment>,
    /// The states of the new instances that it returns.
    pub returned: Option<Environment>,
    /// What it writes in critical sections.
    pub changed: Fields,
    /// What it writes with no sign that the instance is locked or new.
    pub strays: Fields,
    /// It does something with an instance that is not followed.
    pub is_lost: bool,
    /// That is because it has used up its budget.
    pub is_cut_short: bool,
}

impl MonitorRely<'_> {
    fn fields(&self) -> Fields {
        self.tracking.slots.iter().map(|slot| slot.cell(self.instances[0]).offset).collect()
    }
}

/// A monitor's invariant.
#[derive(Debug, PartialEq, Eq)]
pub struct Invariant {
    /// What holds of the cells of [`Monitor::instances`].
    pub environment: Environment,
    /// The fields that a critical section writes.
    pub changing: BTreeSet<u32>,
    fields: Fields,
    cover: Cover,
}

/// Runs the analyses of one monitor, and counts their cost.
struct Solver<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    rely: MonitorRely<'db>,
    changing: Fields,
    cost: u64,
}

impl<'db> Solver<'db> {
    fn new(db: &'db dyn Db, program: Program<'db>, monitor: Monitor) -> Option<Self> {
        let rely = MonitorRely {
            monitor,
            instances: monitor.instances(),
            survey: survey::survey(db, program, monitor)?,
            tracking: Tracking { slots: monitor.slots(), is_single: true, is_constant: false },
            invariant: Some(Environment::default()),
            cover: Cover::default(),
        };
        Some(Self { db, program, rely, changing: Fields::new(), cost: 0 })
    }

    fn keep_only(&mut self, is_kept: impl Fn(u32) -> bool) {
        let first = self.rely.instances[0];
        self.rely.tracking.slots.retain(|slot| is_kept(slot.cell(first).offset));
    }

    /// There is no result once the budget is spent.
    fn run(&mut self, function: Symbol) -> Option<super::contract::Guarantee> {
        let guarantee = machine::run_in_monitor(self.db, self.program, &self.rely, function);
        let MonitorGuarantee { strays, is_lost, .. } = &guarantee.monitor;
        tracing::trace!(function = %function.name(), guarantee.cost, ?strays, is_lost);
        self.cost += guarantee.cost;
        (self.cost <= MAX_COST).then_some(guarantee)
    }

    /// Drops the fields that have stray writes, and finds the functions that cover all the writes to the others.
    fn choose_fields(&mut self) -> Option<()> {
        let survey = self.rely.survey;
        self.keep_only(|field| !survey.exposed.contains(&field));
        loop {
            let fields = self.rely.fields();
            fields.first()?;
            let mut purposes = survey.functions(&fields);
            self.rely.cover = Cover::new(purposes.keys().copied());
            let mut lost = Fields::new();
            while let Some(function) = self.rely.cover.next_pending() {
                let own = self.run(function)?.monitor;
                let unseen = if own.is_lost { purposes.get(&function).unwrap_or(&fields).clone() } else { own.strays };
                if !unseen.is_subset(&lost) {
                    let callers = if own.is_cut_short { None } else { self.climb(function, Reach::AllCalls) };
                    for caller in callers.iter().flatten() {
                        purposes.entry(*caller).or_default().extend(&unseen);
                    }
                    lost.extend(unseen.iter().filter(|_| callers.is_none()));
                } else if unseen.is_empty() && own.returned.is_some() {
                    for caller in self.climb(function, Reach::Allocations).unwrap_or_default() {
                        purposes.insert(caller, fields.clone());
                    }
                }
            }
            if lost.is_empty() {
                return Some(());
            }
            self.keep_only(|field| !lost.contains(&field));
        }
    }

    fn climb(&mut self, function: Symbol, reach: Reach) -> Option<Vec<Symbol>> {
        self.rely.cover.climb(self.db, self.program, self.rely.survey, function, reach)
    }

    /// All the states that instances are left in, if they are found as the rely has it. It is the outer `None` that means failure.
    fn round(&mut self) -> Option<Option<Environment>> {
        let mut all = None;
        for function in self.rely.cover.roots() {
            let own = self.run(function)?.monitor;
            if own.is_lost || !own.strays.is_empty() {
                return None;
            }
            self.changing.extend(&own.changed);
            let returned = own.returned.filter(|_| !self.rely.cover.is_allocator(function));
            for environment in own.released.iter().chain(&returned) {
                Environment::join_into(&mut all, environment);
            }
        }
        Some(all)
    }

    fn solve(&mut self) -> Option<Environment> {
        let roots = self.rely.cover.roots();
        let facts = roots.iter().filter_map(|function| control::control_facts(self.db, self.program, *function));
        let thresholds = control::thresholds(facts.flat_map(|control| control.thresholds.get().0.iter().copied()));
        self.rely.invariant = None;
        for changes in 0..MAX_ROUNDS {
            let new = self.round()??;
            tracing::trace!(facts=?new.numbers.ranges().iter().map(|x| (if let super::Dim::Cell(c)=x.0 {c.offset} else {0},x.1.least(),x.1.most())).collect::<Vec<_>>(), n=new.numbers.inequalities().len()); // TEMP
            let Some(known) = &mut self.rely.invariant else {
                self.rely.invariant = Some(new);
                continue;
            };
            if !known.merge(&new, Merge::after(changes, MAX_JOINS, thresholds)) {
                return Some(self.narrowed(new));
            }
        }
        None
    }

    /// What the sections make of a sound invariant is itself one.
    fn narrowed(&mut self, mut best: Environment) -> Environment {
        for _ in 0..MAX_NARROWINGS {
            self.rely.invariant = Some(best.clone());
            let Some(Some(better)) = self.round() else { break };
            best = better;
        }
        best
    }
}

/// What holds of every instance of a monitor whenever its lock is free.
#[salsa::tracked(returns(as_ref))]
pub fn invariant<'db>(db: &'db dyn Db, program: Program<'db>, monitor: Monitor) -> Option<Invariant> {
    if !program.options(db).runs(Stage::Values) || program.is_slice(db) {
        return None;
    }
    let mut solver = Solver::new(db, program, monitor)?;
    let environment = solver.choose_fields().and_then(|()| solver.solve());
    tracing::debug!(?monitor, solver.cost, fields = ?solver.rely.fields(), is_solved = environment.is_some());
    Some(Invariant {
        environment: environment?,
        fields: solver.rely.fields(),
        changing: solver.changing,
        cover: solver.rely.cover,
    })
}

/// The monitors whose numbers a function reads through a pointer, itself or in a function that it calls.
fn read_by(db: &dyn Db, program: Program<'_>, function: Symbol) -> IndexSet<Monitor> {
    let instrs = |function| racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs());
    let callees = IndexSet::from_iter(instrs(function).filter_map(|instr| instr.op.direct_callee()));
    let mut holders = IndexSet::default();
    for instr in [function].into_iter().chain(callees).flat_map(instrs) {
        if let Op::Load { place, .. } = &instr.op
            && let Base::Pointer(_, ty) = place.base
            && place.ty.is_integer()
        {
            holders.extend(structs_around(ty, place));
        }
    }
    holders.into_iter().flat_map(Monitor::all_of).collect()
}

/// The structs that a place lies in, from the one that its pointer leads to inwards.
fn structs_around(mut ty: Type, place: &racelens_ir::Place) -> Vec<Type> {
    let shift = |step: &racelens_ir::Step| {
        if let racelens_ir::Step::Shift(bytes) = *step { u64::try_from(bytes).ok() } else { None }
    };
    let mut offset: u64 = place.steps.iter().map_while(shift).sum();
    let mut all = Vec::new();
    while let Some(field) = ty.record().and_then(|record| record.fields.iter().rfind(|field| field.offset <= offset)) {
        all.push(ty.unqualified());
        (ty, offset) = (field.ty, offset - field.offset);
    }
    all
}

/// Those of a function's assertions that hold, given a monitor's invariant. It is analysed in its callers if it needs their lock.
fn proved_by(
    db: &dyn Db,
    program: Program<'_>,
    monitor: Monitor,
    function: Symbol,
    sites: &[Site],
) -> Option<Vec<Site>> {
    let Invariant { environment, fields, cover, .. } = invariant(db, program, monitor)?;
    let mut solver = Solver::new(db, program, monitor)?;
    solver.keep_only(|field| fields.contains(&field));
    solver.rely.invariant = Some(environment.clone());
    solver.rely.cover = cover.restarted_at(function);
    let mut open = IndexSet::default();
    while let Some(root) = solver.rely.cover.next_pending() {
        let guarantee = solver.run(root)?;
        let may_fail = |site: &&Site| {
            let own = &guarantee.monitor;
            own.is_lost
                || !own.strays.is_empty()
                || guarantee.verdicts.get(&(**site, None)).is_some_and(|own| own.may_fail)
        };
        let failing = Vec::from_iter(sites.iter().filter(may_fail).filter(|site| !open.contains(*site)).copied());
        if !failing.is_empty() && (guarantee.monitor.is_cut_short || solver.climb(root, Reach::AllCalls).is_none()) {
            open.extend(failing);
        }
    }
    Some(sites.iter().copied().filter(|site| !open.contains(site)).collect())
}

pub(crate) fn prove(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Answers {
    if !program.options(db).runs(Stage::Values) {
        return Answers::skipped(Bound::LeftOut);
    }
    let mut by_function = IndexMap::<Symbol, Vec<Site>>::default();
    for site in open.open_assertions() {
        by_function.entry(site.function).or_default().push(site);
    }
    let mut answers = Answers::default();
    for (function, sites) in by_function {
        for monitor in read_by(db, program, function) {
            let proved = proved_by(db, program, monitor, function, &sites).unwrap_or_default();
            answers.assertions.extend(proved.into_iter().map(|site| (site, Answer::Proved)));
        }
    }
    answers
}
