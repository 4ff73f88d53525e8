//! What a stage has worked out, as text for contributors.

mod questions;

use racelens_analysis::locksets::summary;
use racelens_analysis::memory;
use racelens_ir::Program;
use racelens_syntax::Db;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dump {
    /// Each function's control-flow graph
    Ir,
    /// What each pointer may point to, and which objects are shared
    PointsTo,
    /// What each function does to locks and threads, and what it accesses meanwhile
    Summary,
    /// What the first stages leave open, and what each later one says of it
    Questions,
}

impl Dump {
    /// It must run in [`pool`](crate::pool).
    pub fn of(self, db: &dyn Db, program: Program<'_>) -> String {
        match self {
            Self::Ir => racelens_ir::dump::dump(db, program),
            Self::PointsTo => memory::dump(db, program),
            Self::Summary => summary::dump(db, program),
            Self::Questions => questions::dump(db, program),
        }
    }
}
