//! Whom a call may call, and who may call a function.

use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, Id, internable};
use rustc_hash::FxHashSet;

use super::{Clones, PointsToSet, solution};

/// A prover follows each callee of a call that has no more than this.
const FEW_CALLEES: usize = 8;
/// The first stages treat the callees of a call as one, if it has more than this.
const MAX_DISTINCT_CALLEES: usize = 32;
/// So many callees that have nothing but their type to speak for them are a guess.
const MAX_CALLEES_BY_TYPE: usize = 6;

/// Whom a call may call.
#[derive(Clone, Debug, Default)]
pub struct Callees {
    /// They need not have bodies.
    pub functions: Vec<Symbol>,
    /// The pointer may also be one that outside code has made.
    pub is_from_outside: bool,
}

impl PointsToSet {
    /// Whom a call through this pointer may call.
    pub fn callees(&self) -> Callees {
        let functions = self.iter().filter_map(|target| target.object.function()).collect();
        Callees { functions, is_from_outside: self.any_outside() }
    }
}

impl Callees {
    /// Keeps those that a call through a pointer can be to, with so many arguments.
    pub fn accepting(mut self, db: &dyn Db, program: Program<'_>, arguments: usize) -> Self {
        self.functions.retain(|function| accepts(db, program, *function, arguments));
        self
    }

    /// Whether the call may go to code that we can't see.
    pub fn may_be_unknown(&self, db: &dyn Db, program: Program<'_>) -> bool {
        self.is_from_outside || self.functions.iter().any(|function| !has_body(db, program, *function))
    }

    /// Whether a prover can afford to follow each of the functions.
    pub fn is_few(&self) -> bool {
        self.functions.len() <= FEW_CALLEES
    }

    /// Whether there are too many functions to tell apart.
    pub fn is_wide(&self) -> bool {
        is_wide(self.functions.len())
    }
}

/// Whether so many functions that a call or a start may run are too many to tell apart.
pub fn is_wide(functions: usize) -> bool {
    functions > MAX_DISTINCT_CALLEES
}

/// The edges of the call graph that rest on little. They are followed like any other, but are no evidence for a finding.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Guesses {
    /// The functions that unknown code is not plainly handed. It could find them by following a pointer that leads almost
    /// anywhere, or in one of the program's own structs that it may have made.
    pub(super) far_callbacks: FxHashSet<Symbol>,
    /// The functions whose addresses are lost among data, so that a call finds them by their type.
    pub(super) found_by_type: FxHashSet<Symbol>,
}

impl Guesses {
    /// Whether a call has many callees, for no reason but their type.
    pub fn is_call(&self, callees: &Callees) -> bool {
        callees.functions.len() > MAX_CALLEES_BY_TYPE
            && callees.functions.iter().all(|function| self.found_by_type.contains(function))
    }

    /// Whether unknown code would have to search the heap for a callback.
    pub fn is_callback(&self, function: Symbol) -> bool {
        self.far_callbacks.contains(&function)
    }
}

#[salsa::tracked]
pub fn guesses<'db>(db: &'db dyn Db, program: Program<'db>) -> Guesses {
    solution(db, program).guesses.clone()
}

#[salsa::tracked]
pub fn clones<'db>(db: &'db dyn Db, program: Program<'db>) -> Clones {
    solution(db, program).clones.clone()
}

/// Some functions, in order.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FunctionSet(pub Vec<Symbol>);

internable!(FunctionSet);

/// An interned set of functions.
pub type Functions = Id<FunctionSet>;

pub fn function_set(functions: impl IntoIterator<Item = Symbol>) -> Functions {
    let mut sorted = Vec::from_iter(functions);
    sorted.sort();
    Id::new(FunctionSet(sorted))
}

#[salsa::tracked(returns(copy))]
pub fn starts_threads<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    solution(db, program).starts_threads
}

/// How many arguments a function takes, if it has a body.
#[salsa::tracked(returns(copy))]
pub fn arity<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<usize> {
    racelens_ir::body(db, program, function).map(|body| if body.made_up { 0 } else { body.parameters })
}

pub fn has_body(db: &dyn Db, program: Program<'_>, function: Symbol) -> bool {
    arity(db, program, function).is_some()
}

/// Whether a call through a pointer can be to this function. Passing too few arguments is undefined.
pub(super) fn accepts(db: &dyn Db, program: Program<'_>, function: Symbol, arguments: usize) -> bool {
    arity(db, program, function).is_none_or(|arity| arity <= arguments)
}
