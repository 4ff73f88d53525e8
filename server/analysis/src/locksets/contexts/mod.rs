//! Puts the summaries into their calling contexts, from the start of each thread down, and collects the accesses.
//!
//! A context is a function with the locks held, the threads started, and the arguments in its footprint. It says nothing
//! of which thread runs it, so threads share the work. A function that has too many contexts gets coarser ones.
//!
//! Each context has an `expansion`, and `graph` puts those together. It reads no access. `accesses` then lists each function's on
//! their own. So a new access costs the listing of one function, and a lock costs the contexts in its section. Both read only an
//! `outline` of a summary, which has no spans, so an edit that just moves events about costs neither.

mod accesses;
mod amendments;
mod bounds;
mod clues;
mod context;
mod expansion;
mod gathering;
mod graph;
mod handoffs;
mod idioms;
mod latches;
mod life_cycle;
mod lock_events;
mod lock_use;
mod moved_locks;
mod outline;
mod pair_proofs;
mod program_flow;
mod protection;
mod reach;
mod sections;
mod starts;
mod sweeps;
mod thread_graph;

pub(crate) use accesses::{Listing, listing};
pub use clues::Clues;
pub(crate) use gathering::{AccessId, Gatherer, Listings, gathered, unplaced_activity};
pub use gathering::{Activity, activity};
pub use handoffs::Handoff;
pub use idioms::Idiom;
pub use life_cycle::{Dormant, Phase, Subject};
pub use lock_events::{Aliasing, Ending, HeldAtEvent, LockAction, LockEvent};
pub use lock_use::{LockStatus, lock_status};
pub use program_flow::{Flow, flow};
pub use protection::{HeldLock, Identity, Isolation, Placement};
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
pub use sections::Footing;
pub(crate) use thread_graph::threads;

use crate::locksets::summary::{AccessKind, Accessor};
use crate::memory::{Object, PointsToSet, Reach};
use crate::{Shared, Site};

/// The locks that are held at an access, in the order in which they were taken.
pub type Lockset = Shared<Vec<HeldLock>>;

/// An access to shared memory in one calling context, with all that protects it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Access {
    pub site: Site,
    pub targets: PointsToSet,
    pub size: Option<u64>,
    pub kind: AccessKind,
    pub atomic: bool,
    pub by: Accessor,
    /// To the thread's own copy of a local or thread-local variable.
    pub own: bool,
    /// Indices into [`Activity::locksets`] and the threads' states of progress.
    pub locks: u32,
    pub progress: u32,
    pub isolation: Isolation,
    pub clues: Clues,
    /// It names a member of a struct.
    pub is_by_field: bool,

    /// Its threads get here only by a way that is a guess: see `reach`.
    pub is_remote: bool,
}

impl Access {
    pub fn reach(&self) -> Reach {
        match (self.by, self.kind) {
            (Accessor::UnknownBeyond, _) => Reach::Beyond,
            (_, AccessKind::Free) => Reach::Freed,
            _ => Reach::At(self.size),
        }
    }
}

/// The functions that have a context.
#[salsa::tracked]
pub fn functions<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<Symbol> {
    graph::graph(db, program).positions.keys().copied().collect()
}

/// For work that is done ahead.
pub fn list_accesses(db: &dyn Db, program: Program<'_>, function: Symbol) {
    listing(db, program, function);
}

/// Whether some code does not respect the tokens of an allocation.
pub fn is_copied(db: &dyn Db, program: Program<'_>, object: Object) -> bool {
    amendments::amendments(db, program).copied.contains(&object)
}
