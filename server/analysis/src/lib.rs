//! The first stages, which over-approximate every fault. This API is internal to racelens.
//!
//! They run in this order, and each uses only those before it:
//!
//! 1. [`memory`]: what each pointer may point to, and whom each call may call.
//! 2. [`locksets`]: each thread's accesses, with the locks that it holds and the threads that may run meanwhile.
//! 3. [`detect`]: the races, deadlocks and misuses of locks that those allow.
//! 4. [`questions`]: what is left for the provers, and the ledger of their answers.
//!
//! Beside them, [`behaviour`] says whether a fix may put some code under a lock or move it, and [`names`] gives the
//! program's own names for what they find.

pub mod behaviour;
pub mod detect;
pub mod interpret;
pub mod locksets;
pub mod memory;
pub mod names;
pub mod questions;

use racelens_ir::Symbol;
use racelens_syntax::Span;

/// A place in the code: a run of tokens in the item that defines a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Site {
    pub function: Symbol,
    pub span: Span,
}

/// A handle to the one copy of a value, which is freed with its last handle. It is compared and hashed by its address, so a
/// table with such keys must not be iterated, unless it keeps the order of insertion.
pub type Shared<T> = internment::ArcIntern<T>;

/// A set that keeps the order of insertion, so that no result depends on a hash.
pub type IndexSet<T> = indexmap::IndexSet<T, rustc_hash::FxBuildHasher>;
/// The same for a map.
pub type IndexMap<K, V> = indexmap::IndexMap<K, V, rustc_hash::FxBuildHasher>;
