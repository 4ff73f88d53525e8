//! What each thread accesses, under which locks, and beside which other threads.
//!
//! [`summary`] describes each function on its own, from the bottom up. [`contexts`] applies the summaries from the start of
//! each thread down, and [`threads`] reads off that which threads may happen in parallel. [`region_classes`] and [`lock_objects`]
//! gather what the whole program says of the heap's regions and of each lock, and [`lock_pairs`] finds the locks that it builds itself.
//!
//! It is sound because the locks that are held are under-approximated, and the threads that run over-approximated.

pub mod contexts;
pub mod lock_classes;
pub mod lock_objects;
pub mod lock_pairs;
pub mod region_classes;
pub mod summary;
pub mod threads;
