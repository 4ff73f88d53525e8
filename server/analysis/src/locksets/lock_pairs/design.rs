//! What a proof of one kind of lock is about: its functions, and what other code writes into it.

use std::ops::Range;

use racelens_ir::{LockMode, Operand, Program, Symbol, Var};
use racelens_syntax::Db;

use super::survey::conduct;
use super::{Duty, Part, Passage, lock_size, object_of, parts};
use crate::memory::{self, LocationSet, PointsToSet, Reach, locations};
use crate::{IndexMap, IndexSet};

/// The code of one kind of lock.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Design {
    /// Each function that takes the lock, with each that may then release it.
    pub passages: Vec<Passage>,
    /// Those that the lock is made of. With none, it is what the functions' first argument points to.
    pub variables: Vec<Symbol>,
    /// The size of that, if it is known.
    pub size: Option<u64>,
    /// The other variables that the functions name, if no such lock lies in them.
    pub bystanders: Vec<Symbol>,
}

/// What code other than a lock's own writes into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Written {
    /// By its variable's initialiser, in place of zero.
    First(i128),
    /// Before a second thread can reach it.
    Early(i128),
    Unknown,
}

/// A write into a lock by code other than its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Setting {
    /// Which of [`Design::variables`] it is to.
    pub variable: Option<Symbol>,
    pub bytes: Range<i64>,
    pub written: Written,
}

/// A design, and where the program has such locks.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Locks {
    pub design: Design,
    /// What the locksets know them by.
    pub targets: PointsToSet,
}

impl Locks {
    fn new(db: &dyn Db, program: Program<'_>, kind: Symbol, parts: &[(Symbol, Part)]) -> Self {
        let mut passages = Vec::new();
        for (&(acquire, taking), &(release, releasing)) in parts.iter().flat_map(|a| parts.iter().map(move |b| (a, b)))
        {
            if let (Duty::Take(mode, success), Duty::Release(modes)) = (taking.duty, releasing.duty) {
                passages.extend(modes.has(mode).then_some(Passage { acquire, success, mode, release }));
            }
        }
        let (mut named, mut targets) = (IndexSet::<Symbol>::default(), PointsToSet::default());
        for &(function, part) in parts {
            let given = || memory::facts(db, program, function).of_operand(Operand::Var(Var(0)));
            targets = targets.union(&part.variable.map_or_else(given, PointsToSet::of));
            named.extend(conduct(db, program, function).into_iter().flat_map(|conduct| &conduct.variables));
        }
        let is_apart =
            |variable: &Symbol| !targets.may_share_object(&PointsToSet::of(object_of(db, program, *variable)));
        let (variables, bystanders) = match parts.iter().all(|(_, part)| part.variable.is_some()) {
            true => (Vec::from_iter(named), Vec::new()),
            false => (Vec::new(), named.into_iter().filter(is_apart).collect()),
        };
        let size = lock_size(db, program, kind);
        Self { design: Design { passages, variables, size, bystanders }, targets }
    }

    pub fn has_readers(&self) -> bool {
        self.design.passages.iter().any(|passage| passage.mode == LockMode::Shared)
    }

    /// The places that are part of some lock with these targets, each with its variable and its size.
    pub fn places(&self, db: &dyn Db, program: Program<'_>, lock: &PointsToSet) -> Vec<Place> {
        if self.design.variables.is_empty() {
            return vec![Place { variable: None, start: lock.clone(), size: self.design.size }];
        }
        let place = |&variable: &Symbol| {
            let size = racelens_ir::variable(db, program, variable).ty.size();
            Place { variable: Some(variable), start: PointsToSet::of(object_of(db, program, variable)), size }
        };
        self.design.variables.iter().map(place).collect()
    }
}

/// A lock, or one of the variables that it is made of.
pub(crate) struct Place {
    pub variable: Option<Symbol>,
    pub start: PointsToSet,
    pub size: Option<u64>,
}

/// By [kind](Part::kind).
#[salsa::tracked]
pub(crate) fn designs<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexMap<Symbol, Locks> {
    let mut by_kind = IndexMap::<Symbol, Vec<_>>::default();
    for (&function, &part) in parts(db, program) {
        by_kind.entry(part.kind).or_default().push((function, part));
    }
    by_kind.into_iter().map(|(kind, parts)| (kind, Locks::new(db, program, kind, &parts))).collect()
}

/// The bytes of the locks of all pairs.
#[salsa::tracked(no_eq)]
fn lock_bytes<'db>(db: &'db dyn Db, program: Program<'db>) -> LocationSet {
    let places = designs(db, program).values().flat_map(|locks| locks.places(db, program, &locks.targets));
    places.flat_map(|own| locations(db, program, &own.start, Reach::At(own.size))).collect()
}

/// Whether an access may reach the lock of some pair.
#[salsa::tracked(returns(copy))]
pub(crate) fn may_be_in_lock<'db>(db: &'db dyn Db, program: Program<'db>, targets: PointsToSet, reach: Reach) -> bool {
    let locks = lock_bytes(db, program);
    locations(db, program, &targets, reach).into_iter().any(|own| locks.meets(db, program, own))
}
