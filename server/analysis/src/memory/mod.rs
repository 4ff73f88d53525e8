//! The model of memory, and the one face that the other stages see of it.
//!
//! | Question | Ask |
//! |---|---|
//! | What may a pointer or a place lead to? | [`facts`] of its function, which give [`PointsToSet`] |
//! | Which bytes may an access reach? | [`locations`] |
//! | What would a programmer call those bytes? | [`Slot`] |
//! | May two pointers or accesses overlap? | [`PointsToSet::may_alias`], [`PointsToSet::may_overlap`] |
//! | Whom may a call call? | [`Facts::callees`], [`PointsToSet::callees`] |
//! | Which of them does one thread of a start stub call? | [`clones`] |
//! | How exact is that? | [`PointsToSet::sole`], [`PointsToSet::is_few`], [`Callees::is_few`], [`guesses`] |
//!
//! Every answer is an over-approximation. How the sets are solved for and widened is private to this module.

mod allocators;
mod callers;
mod calls;
mod dump;
mod function_facts;
mod locations;
mod objects;
mod points;
mod points_to;
mod position;
mod recent;
mod slots;
mod solve;
mod views;

pub use allocators::HeapRole;
pub use callers::{CallGraph, call_graph, component};
pub use calls::{
    Callees, FunctionSet, Functions, Guesses, arity, clones, function_set, guesses, has_body, is_wide, starts_threads,
};
pub use dump::dump;
pub use function_facts::{Facts, facts};
pub use locations::{LocationSet, MemoryLocation, Reach, aliases_by_type, locations};
pub use objects::{Arena, Object, ObjectData, Origin, Party, may_hold_pointers, occurrences, offsets_of};
pub use points::{Point, Points};
pub use points_to::{PointsToSet, Target};
pub use position::{Move, Path, Position, UNBOUNDED, moves};
pub use slots::{Holder, Slot};
pub use solve::{CloneId, Clones, Solution, solution};
pub use views::{Containment, containment, is_filter, only_occurrence};
