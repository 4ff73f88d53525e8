//! Findings in a user's terms: names, files and lines. This API is internal to racelens.

mod assertions;
mod database;
mod findings;
mod gaps;
mod location;
mod naming;
mod report;
mod workers;

pub use database::{Database, FileSystem};
pub use location::Location;
pub use racelens_ir::{Program, Project, program::programs};
pub use report::*;
pub use workers::pool;
