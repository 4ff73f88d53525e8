//! Findings, hovers and fixes in a user's terms: names, files and lines. This API is internal to racelens.

mod allow;
mod database;
mod dump;
mod failure;
mod findings;
pub mod fixes;
mod gaps;
mod hover;
mod location;
mod mentions;
mod naming;
pub mod overview;
mod pools;
mod repeats;
mod report;
mod schedule;
mod turns;
mod workers;

pub use allow::Allow;
pub use database::{Database, FileSystem};
pub use dump::Dump;
pub use failure::{Failure, is_cancellation};
pub use findings::linearizable::{Declaration, declarations};
pub use hover::hover;
pub use location::Location;
pub use pools::{background, pool, spare_pool, start_pool};
pub use racelens_ir::program::programs;
pub use racelens_ir::{Program, Project};
pub use report::*;
pub use schedule::{Schedule, ScheduleStep};
pub use workers::is_large;
