//! The invariants of *monitors*: locks, each with the numbers that are written only under it.
//!
//! It proves, after Hoare's "Monitors: An Operating System Structuring Concept", what holds whenever the lock is free. That is true at
//! first, and every critical section that finds it true leaves it so. A monitor is a lock with some variables, or a struct that holds
//! the lock for its own fields. The invariant of a struct is about each of its instances, however many there are.
//!
//! Only the functions that allocate an instance or write a field are analysed, each [alone](super::machine), so neither the size of the
//! program nor its threads matter. A field is part of the invariant only if every write to it is seen to be in a section of its own
//! lock, or to an instance that no other code can reach yet, or to a variable before any thread starts. No read matters.

mod candidates;
mod cover;
mod holders;
mod survey;

use std::collections::BTreeSet;

pub use candidates::guarding;
use cover::{Cover, Reach};
use racelens_analysis::Site;
use racelens_analysis::locksets::lock_classes::is_lock_type;
use racelens_analysis::memory::{Object, ObjectData};
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger};
use racelens_ir::options::Stage;
use racelens_ir::{Program, Symbol, Type};
use racelens_syntax::Db;
use survey::Survey;

use super::environment::Merge;
use super::scope::Tracking;
use super::{Cell, Dim, Environment, Focus, Lock, control, machine};
use crate::{IndexMap, IndexSet};

/// Past this, an invariant that still grows is given up.
const MAX_ROUNDS: u32 = 16;
/// So many changes to it come before it is widened.
const MAX_JOINS: u32 = 3;
const MAX_NARROWINGS: usize = 2;
/// For one monitor, in the steps of the value analysis.
const MAX_COST: u64 = 1_000_000;
/// A thread is followed in so many instances of a struct at once.
const MAX_INSTANCES: u8 = 2;
/// A struct with more parts than this is not searched for locks.
const MAX_PARTS: usize = 512;

/// A lock, as the guard of some numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Monitor {
    /// The lock at an offset in each instance of a struct, for that instance's fields.
    Struct { ty: Type, lock: u32 },
    /// For variables.
    Global(Lock),
}

/// Some of a monitor's numbers. Those of a struct go by the cells of its first instance.
pub type Fields = BTreeSet<Cell>;

impl Monitor {
    /// One for each lock in a struct, and for whatever else looks like one.
    pub fn all_of(ty: Type) -> Vec<Self> {
        let is_struct = ty.record().is_some_and(|record| !record.is_union) && !ty.has_unknown() && !is_lock_type(ty);
        let parts = if is_struct { ty.parts(MAX_PARTS, &is_lock_type).unwrap_or_default() } else { Vec::new() };
        let offsets =
            parts.into_iter().filter(|part| part.arrays.is_empty()).filter_map(|part| part.offset.try_into().ok());
        offsets.map(|lock| Self::Struct { ty: ty.unqualified(), lock }).collect()
    }

    /// The objects that its locks are in. Those of a struct are made up, and stand for the instances that a thread is at.
    pub(super) fn owners(self) -> Vec<Object> {
        match self {
            Self::Struct { ty, .. } => (0..MAX_INSTANCES).map(|rank| ObjectData::instance(ty, rank)).collect(),
            Self::Global(lock) => vec![lock.object],
        }
    }

    /// Its lock, or that of its first instance.
    pub fn lock(self) -> Lock {
        match self {
            Self::Struct { ty, lock } => Lock { object: ObjectData::instance(ty, 0), offset: lock.into() },
            Self::Global(lock) => lock,
        }
    }
}

/// What the analysis of one function assumes of a monitor.
pub(super) struct MonitorRely<'db> {
    pub monitor: Monitor,
    pub lock: Lock,
    pub owners: Vec<Object>,
    pub survey: &'db Survey,
    /// Those that are still part of the invariant, and the objects that they are in.
    pub fields: Fields,
    pub tracked: IndexMap<Object, Tracking>,
    /// With none, no instance has been shared yet.
    pub invariant: Option<Environment>,
    pub cover: Cover,
}

impl MonitorRely<'_> {
    /// The struct, unless the monitor is one of variables.
    pub fn ty(&self) -> Option<Type> {
        if let Monitor::Struct { ty, .. } = self.monitor { Some(ty) } else { None }
    }

    /// The object whose lock guards the cells of another, if it has any.
    pub fn owner_of(&self, object: Object) -> Option<Object> {
        self.tracked.contains_key(&object).then(|| if self.ty().is_some() { object } else { self.lock.object })
    }

    /// The same number under another owner.
    pub fn under(&self, owner: Object, cell: Cell) -> Cell {
        if self.ty().is_some() { Cell { object: owner, ..cell } } else { cell }
    }

    fn set_fields(&mut self, fields: Fields) {
        self.tracked.clear();
        for (&owner, (&cell, &slot)) in
            self.owners.iter().flat_map(|owner| self.survey.fields.iter().map(move |own| (owner, own)))
        {
            let new = || Tracking { slots: Vec::new(), is_single: true, is_constant: false };
            if fields.contains(&cell) {
                self.tracked.entry(self.under(owner, cell).object).or_insert_with(new).slots.push(slot);
            }
        }
        self.fields = fields;
    }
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

/// A monitor's invariant.
#[derive(Debug, PartialEq, Eq)]
pub struct Invariant {
    /// What holds of the cells of its fields.
    pub environment: Environment,
    /// The fields that a critical section writes.
    pub changing: Fields,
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
            lock: monitor.lock(),
            owners: monitor.owners(),
            survey: survey::survey(db, program, monitor)?,
            fields: Fields::new(),
            tracked: IndexMap::default(),
            invariant: Some(Environment::default()),
            cover: Cover::default(),
        };
        Some(Self { db, program, rely, changing: Fields::new(), cost: 0 })
    }

    /// The variables before the program starts. There is no instance of a struct then.
    fn initial(&self) -> Option<Environment> {
        let Monitor::Global(_) = self.rely.monitor else { return None };
        let mut environment = Environment::default();
        for &cell in &self.rely.fields {
            let initial =
                machine::initial_values(self.db, self.program, Focus::Monitor(self.rely.monitor), cell.object);
            environment.set(Dim::Cell(cell), initial.get(Dim::Cell(cell)).raw().into());
        }
        Some(environment)
    }

    /// There is no result once the budget is spent.
    fn run(&mut self, function: Symbol) -> Option<super::contract::Guarantee> {
        let guarantee = machine::run_in_monitor(self.db, self.program, &self.rely, function);
        let MonitorGuarantee { strays, is_lost, .. } = &guarantee.monitor;
        tracing::trace!(function = %function.name(), guarantee.cost, strays = ?Vec::from_iter(strays.iter().map(|cell| cell.offset)), is_lost);
        self.cost += guarantee.cost;
        (self.cost <= MAX_COST).then_some(guarantee)
    }

    /// Drops the fields that have stray writes, and finds the functions that cover all the writes to the others.
    fn choose_fields(&mut self) -> Option<()> {
        let survey = self.rely.survey;
        let mut fields = Fields::from_iter(survey.fields.keys().copied());
        loop {
            fields.first()?;
            self.rely.set_fields(fields.clone());
            let mut purposes = survey.functions(&fields);
            self.rely.cover = Cover::new(purposes.keys().copied());
            let mut lost = Fields::new();
            while let Some(function) = self.rely.cover.next_pending().filter(|_| lost != fields) {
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
            fields = &fields - &lost;
        }
    }

    fn climb(&mut self, function: Symbol, reach: Reach) -> Option<Vec<Symbol>> {
        self.rely.cover.climb(self.db, self.program, self.rely.survey, function, reach)
    }

    /// All the states that instances are left in, if they are found as the rely has it. It is the outer `None` that means failure.
    fn round(&mut self) -> Option<Option<Environment>> {
        let mut all = self.initial();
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
        self.rely.invariant = self.initial();
        for changes in 0..MAX_ROUNDS {
            let new = self.round()??;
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
    tracing::debug!(lock = %monitor.lock().object.ty, solver.cost, fields = solver.rely.fields.len(), is_solved = environment.is_some());
    Some(Invariant {
        environment: environment?,
        fields: solver.rely.fields,
        changing: solver.changing,
        cover: solver.rely.cover,
    })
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
    solver.rely.set_fields(fields.clone());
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
        for monitor in candidates::read_by(db, program, function, &sites) {
            let proved = proved_by(db, program, monitor, function, &sites).unwrap_or_default();
            answers.assertions.extend(proved.into_iter().map(|site| (site, Answer::Proved)));
        }
    }
    answers
}
