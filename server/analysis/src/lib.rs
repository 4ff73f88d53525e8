//! Pointers, locks, threads, races and values. This API is internal to racelens.
//!
//! [`pointers`] solves the whole program and hands each function its share. [`summary`] describes each function on its
//! own, from the bottom up. [`walk`] puts the summaries into their calling contexts, [`threads`] works out what runs in
//! parallel, and [`races`] compares the accesses, with what [`regions`] says of the heap. [`locking`] finds deadlocks and
//! misuse. What they leave open are the [`questions`], which four provers get in turn: [`values`], then [`ordering`] for
//! what depends on the order of single accesses, [`coarsen`] for what depends on data and control at once, and [`shape`]
//! for linked structures. [`behaviour`] says whether code may be put under a lock, or moved.

pub mod behaviour;
pub mod coarsen;
mod interpret;
mod lock_objects;
pub mod locking;
pub mod memory;
pub mod names;
pub mod ordering;
pub mod questions;
pub mod races;
pub mod regions;
pub mod shape;
pub mod summary;
pub mod threads;
pub mod values;
pub mod walk;

use racelens_ir::Symbol;
use racelens_syntax::Span;

/// A place in the code: a run of tokens in the item that defines a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Site {
    pub function: Symbol,
    pub span: Span,
}

type IndexSet<T> = indexmap::IndexSet<T, rustc_hash::FxBuildHasher>;
type IndexMap<K, V> = indexmap::IndexMap<K, V, rustc_hash::FxBuildHasher>;
