//! Proves that a pair of functions is a lock for any number of threads: of two critical sections that are not both for reading,
//! one happens before the other. It is for locks whose whole state is a few integers.
//!
//! The invariant is a set of [`views`] of two threads, after Abdulla, Haziza and Holík's "All for the Price of Few". Each thread
//! goes through the lock once. That covers one that comes back, which only knows more than a new one. [`step`] and [`arithmetic`]
//! are the transformer, [`access`] is its memory model, and [`cells`] says how each integer is followed.
//!
//! It takes no more than [`CROWD`] threads to be at one lock at once, and no ticket to come round while a thread waits.

mod access;
mod arithmetic;
mod cells;
mod state;
mod step;
mod views;

use racelens_analysis::locksets::lock_pairs::{Design, Setting};
use racelens_ir::Program;
use racelens_ir::options::MemoryModel;
use racelens_syntax::Db;

use crate::flat::{Code, Subject, flatten};
use cells::Cells;

const CROWD: i128 = 1024;
/// In lines that are run.
const MAX_COST: usize = 600_000;

/// Why a search for an invariant ends without one.
enum Stop {
    /// Something new is known of the cells.
    Restart,
    NoProof,
}

type Outcome<T> = Result<T, Stop>;

struct Prover<'a> {
    db: &'a dyn Db,
    code: &'a Code,
    cells: Cells<'a>,
    /// The model makes every atomic access sequentially consistent.
    ignores_orders: bool,
    /// Every execution is an interleaving.
    is_sequential: bool,
    budget: usize,
}

impl Prover<'_> {
    fn spend(&mut self, cost: usize) -> Outcome<()> {
        self.budget = self.budget.checked_sub(cost).ok_or(Stop::NoProof)?;
        Ok(())
    }

    fn prove(&mut self) -> Outcome<()> {
        let starts = self.cells.starts()?;
        starts.iter().try_for_each(|start| self.run_alone(start))?;
        starts.iter().try_for_each(|start| self.find_invariant(start))
    }
}

/// Whether a design is a lock in whatever state its settings may leave it.
#[salsa::tracked(returns(copy))]
pub fn is_lock<'db>(db: &'db dyn Db, program: Program<'db>, design: Design, settings: Vec<Setting>) -> bool {
    let Some(code) = flatten(db, program, Subject::Lock(&design)) else { return false };
    let ignores_orders = program.options(db).memory_model == MemoryModel::Sc;
    let is_sequential = ignores_orders || !code.lines.iter().any(|line| line.instruction.is_weak());
    let cells = Cells::new(&code, &design, &settings);
    let mut prover = Prover { db, code: &code, cells, ignores_orders, is_sequential, budget: MAX_COST };
    loop {
        match prover.prove() {
            Err(Stop::Restart) => {}
            outcome => return outcome.is_ok(),
        }
    }
}
