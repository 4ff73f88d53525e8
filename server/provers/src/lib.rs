//! The provers, which take turns on the questions that the first stages leave open. This API is internal to racelens.
//!
//! [`values`] comes first. [`ordering`] is for what depends on the order of single accesses, [`coarsen`] for what depends
//! on data and control at once, and [`shape`] for linked structures. [`values::monitors`] is for the fields of objects that hold their own lock,
//! and [`rings`] for ring buffers. Each has one function, `prove`, which gets a
//! program and the [`Ledger`] of those before it. None takes its work from another in any other way. What they can't do on a whole
//! program, [`slices`] has them do on parts of it.
//!
//! [`exclusion`] takes no turn. The first stages ask it whether a pair of functions is a lock.

pub mod coarsen;
mod dependence;
pub mod exclusion;
mod flat;
pub mod ordering;
pub mod rings;
pub mod shape;
pub mod slices;
mod touches;
mod unfolding;
pub mod values;

use racelens_analysis::questions::{Answers, Depth, Ledger, Prover};
use racelens_analysis::{IndexMap, IndexSet};
use racelens_ir::Program;
use racelens_syntax::Db;

/// What a prover says of the questions that are open at its turn.
#[salsa::tracked]
pub fn answers<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Answers {
    let prove = match prover {
        Prover::Values => values::prove,
        Prover::Ordering => ordering::prove,
        Prover::Coarsen => coarsen::prove,
        Prover::Shape => shape::prove,
        Prover::Monitors => values::monitors::prove,
        Prover::Rings => rings::prove,
        Prover::Slices => return slices::slices(db, program).answers.clone(),
    };
    let open = ledger_before(db, program, prover);
    let mut answers = prove(db, program, &open);
    open.withhold_unseen(&mut answers);
    answers
}

fn ledger_of<'db>(db: &'db dyn Db, program: Program<'db>, provers: &[Prover]) -> Ledger<'db> {
    Ledger::new(db, program, provers.iter().map(|prover| answers(db, program, *prover)).collect())
}

/// The ledger once all the provers up to some depth have had their turns.
pub fn ledger<'db>(db: &'db dyn Db, program: Program<'db>, depth: Depth) -> Ledger<'db> {
    ledger_of(db, program, depth.provers())
}

pub fn ledger_before<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Ledger<'db> {
    ledger_of(db, program, &Prover::ALL[..prover as usize])
}

fn ledger_after<'db>(db: &'db dyn Db, program: Program<'db>, prover: Prover) -> Ledger<'db> {
    ledger_of(db, program, &Prover::ALL[..=prover as usize])
}
