//! The pairs of functions that a program uses as a lock, however they are built.
//!
//! A pair is two small functions that some function calls one after the other, of which the first may wait and the second may end
//! a wait. It counts as a lock if a [`Checker`] finds that it keeps a few callers apart in every execution. That says nothing of
//! more callers, or of what else the program does to the lock. So it clears no race unless its [`Design`] is proved too.

mod design;
mod finder;
mod survey;

pub use design::{Design, Setting, Written};
pub(crate) use design::{Locks, Place, designs, may_be_in_lock};
pub use finder::trials;
use racelens_ir::{LockMode, Program, Symbol, Type};
use racelens_syntax::Db;

use crate::IndexMap;
use crate::memory::{self, Object, Origin};

/// The results with which a function has taken a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Success {
    Any,
    Zero,
    NotZero,
}

/// One way to go through a critical section.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Passage {
    pub acquire: Symbol,
    pub success: Success,
    pub mode: LockMode,
    pub release: Symbol,
}

/// What the functions' first parameter points to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handle {
    /// They have no such parameter, and work on this variable.
    Implied(Symbol),
    /// It is at this offset in a variable, which may have an initialiser.
    Within(Symbol, i64),
    Zeroes,
}

/// Some threads that share one lock. Any other pointer that a thread passes is to zeroes of its own, and any number is its index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Trial {
    pub handle: Handle,
    pub set_up: Option<Symbol>,
    /// The first is exclusive, and always succeeds.
    pub threads: Vec<Passage>,
}

/// What later stages say of a pair, since it takes an interpreter and a prover. A database with none knows no pairs.
#[salsa::input(singleton)]
pub struct Checker {
    #[returns(copy)]
    pub checks: Checks,
}

#[derive(Clone, Copy)]
pub struct Checks {
    /// Whether a trial's threads keep out of one another's sections, and leave the lock free, if every atomic is sequentially consistent.
    pub passes: for<'db> fn(&'db dyn Db, Program<'db>, Trial) -> bool,
    /// Whether a design is a lock for any number of threads under the program's memory model, after some settings.
    pub is_proved: for<'db> fn(&'db dyn Db, Program<'db>, Design, Vec<Setting>) -> bool,
}

/// The ways of holding a lock that a function can end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Modes {
    exclusive: bool,
    shared: bool,
}

impl Modes {
    pub fn has(self, mode: LockMode) -> bool {
        if mode == LockMode::Shared { self.shared } else { self.exclusive }
    }

    fn add(&mut self, mode: LockMode) {
        *if mode == LockMode::Shared { &mut self.shared } else { &mut self.exclusive } = true;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    Take(LockMode, Success),
    Release(Modes),
}

/// What a call does to a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    /// The function that takes the lock exclusively, which stands for its kind.
    pub kind: Symbol,
    /// Of the lock, or 1 if that is not known.
    pub size: u16,
    /// With none, the lock is what the first argument points to.
    pub variable: Option<Object>,
    pub duty: Duty,
}

fn parameter(db: &dyn Db, program: Program<'_>, function: Symbol, position: usize) -> Option<Type> {
    let body = racelens_ir::body(db, program, function)?;
    body.locals[..body.parameters].get(position).map(|parameter| parameter.ty)
}

/// What a function's first parameter points to.
#[salsa::tracked(returns(copy))]
fn object_type<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Type> {
    parameter(db, program, function, 0)?.pointee().map(Type::unqualified)
}

/// The size of what a function's first parameter points to.
fn lock_size(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<u64> {
    let ty = racelens_ir::program::completed(db, program, function, object_type(db, program, function)?);
    ty.size().filter(|_| !ty.is_void())
}

fn object_of(db: &dyn Db, program: Program<'_>, variable: Symbol) -> Object {
    let ty = racelens_ir::variable(db, program, variable).ty;
    memory::solution(db, program).object(db, program, Origin::Global(variable), ty)
}

#[salsa::tracked]
fn parts<'db>(db: &'db dyn Db, program: Program<'db>) -> IndexMap<Symbol, Part> {
    let mut parts = IndexMap::<Symbol, Part>::default();
    for trial in trials(db, program) {
        // Two ways to take a lock have one way to release it.
        let first = trial.threads[0];
        let kind = parts.get(&first.release).or(parts.get(&first.acquire)).map_or(first.acquire, |part| part.kind);
        let variable = match trial.handle {
            Handle::Implied(variable) => Some(object_of(db, program, variable)),
            _ => None,
        };
        let size = lock_size(db, program, kind).and_then(|size| size.try_into().ok());
        let part = |duty| Part { kind, size: size.unwrap_or(1).max(1), variable, duty };
        for passage in &trial.threads {
            parts.entry(passage.acquire).or_insert(part(Duty::Take(passage.mode, passage.success)));
            let release = parts.entry(passage.release).or_insert(part(Duty::Release(Modes::default())));
            if let Duty::Release(modes) = &mut release.duty {
                modes.add(passage.mode);
            }
        }
    }
    parts
}

#[salsa::tracked(returns(copy))]
pub(crate) fn has_pairs<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    !parts(db, program).is_empty()
}

#[salsa::tracked(returns(copy))]
fn known_part<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<Part> {
    parts(db, program).get(&function).copied()
}

/// What a direct call of a function does to a lock, if that is one of a pair.
pub(crate) fn part(db: &dyn Db, program: Program<'_>, function: Symbol) -> Option<Part> {
    has_pairs(db, program).then(|| known_part(db, program, function))?
}

impl Trial {
    /// What its lock has as its [`LockKind::Pair`](super::summary::value::LockKind::Pair).
    pub fn kind(&self, db: &dyn Db, program: Program<'_>) -> Option<Symbol> {
        Some(part(db, program, self.threads[0].acquire)?.kind)
    }
}
