//! Andersen's analysis, field-sensitive and flow-insensitive.
//!
//! Each function gives constraints (`collect`), which most edits leave as they were. `solver` solves them for the code that
//! the program can reach, finding the call graph on the way, and `conclusions` says what follows for each object.
//!
//! The solver's parts are `objects` and `cells` for memory, `calls` and `cloning` for functions, `typing` for what a pointer's type lets
//! it reach, `signatures` for the same of functions, `outside` for code that we can't see, and `widening` for large sets.

mod calls;
mod cells;
mod clones;
mod cloning;
pub(super) mod collect;
mod conclusions;
pub(super) mod constraints;
mod dead_ends;
mod graph;
pub(super) mod lock_wrappers;
mod objects;
mod outside;
mod reachability;
mod sets;
mod signatures;
mod solver;
mod transfers;
mod typing;
mod widening;

pub use clones::{CloneId, Clones};
pub use conclusions::Solution;
use racelens_ir::Program;
use racelens_syntax::Db;

#[salsa::tracked]
pub fn solution<'db>(db: &'db dyn Db, program: Program<'db>) -> Solution {
    Solution::new(db, program, solver::solve(db, program))
}
