//! What values variables can have, after Miné's "Relational Thread-Modular Static Value Analysis by Abstract
//! Interpretation", sections 3 and 4.
//!
//! Each thread is analysed alone, against what it *relies* on from the others, and gives what it *guarantees* to them.
//! [`solver`] repeats that until nothing changes.
//!
//! A thread's state has its *view* of each shared cell: the last value that it wrote, or learnt by taking a lock or joining
//! a thread. The cell holds either that, or what a parallel thread has written with no lock that this one holds. So a read
//! joins the view with those writes, and taking a lock joins the view with what others have left under that lock. This
//! needs only that each location is coherent and that locks, starts and joins order memory, so it holds in every model.
//!
//! Signed overflow is taken to wrap or to give any value, so that no proof of an assertion rests on it. For races it is
//! assumed not to happen, as in the first stage.

pub(crate) mod cells;
mod contract;
mod control;
mod environment;
mod flow;
mod ghosts;
mod happens_before;
mod machine;
pub mod monitors;
mod refine;
mod scope;
mod solver;
mod state;
mod timing;

use std::collections::BTreeMap;

pub use cells::Cell;
use cells::Slot;
pub use contract::{Lock, Note, Trend, Verdict};
pub use environment::{Dim, Environment, Pointer, TicketEdge, Value};
use racelens_domains::numeric::Interval;
use racelens_ir::options::{Check, Stage};
use racelens_ir::{Program, Symbol, Type};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};
pub use scope::Focus;
pub(crate) use scope::MAX_SMALL_PROGRAM;
pub use scope::is_small;
pub use timing::{Lineage, ThreadId};

use racelens_analysis::Site;
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger};

/// All that one thread writes to a shared cell, at one place, while others may run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write {
    pub cell: Cell,
    pub thread: ThreadId,
    pub site: Site,
    pub value: Value,
    pub trend: Trend,
}

/// The result of the value analysis of a program, under one focus.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Values {
    /// Every function that has a goal was analysed, or can't run.
    pub is_done: bool,
    /// The functions whose analysis was cut short.
    pub undecided: FxHashSet<Symbol>,
    /// What is absent can't be reached. `None` is an assertion.
    pub verdicts: BTreeMap<(Site, Option<Check>), Verdict>,
    pub writes: Vec<Write>,
    /// For each thread, the cells that it reads or guards, with the threads whose writes it may see there.
    pub rivals: BTreeMap<ThreadId, BTreeMap<Cell, Vec<ThreadId>>>,
    /// What holds whenever a lock is free, from the start of the second thread on.
    pub invariants: BTreeMap<Lock, Environment>,
    /// Present if every access of the program is in it.
    accesses: Option<refine::Accesses>,
    /// The threads that run each function.
    runners: FxHashMap<Symbol, Vec<ThreadId>>,
    /// The last analysis of each root.
    tasks: Vec<std::sync::Arc<contract::Task>>,
}

impl Values {
    fn answer(&self, assertion: Site) -> Answer {
        if !self.is_done {
            return Answer::Skipped(Bound::Program);
        }
        if self.undecided.contains(&assertion.function) {
            return Answer::Skipped(Bound::Steps);
        }
        match self.verdicts.get(&(assertion, None)) {
            Some(verdict) if verdict.may_fail => Answer::Open,
            Some(_) => Answer::Proved,
            None => Answer::Unreachable,
        }
    }

    /// Whether a write may be in parallel with a function that reads its cell.
    pub fn may_see(&self, function: Symbol, write: &Write) -> bool {
        let rivals = self
            .runners
            .get(&function)
            .into_iter()
            .flatten()
            .filter_map(|thread| self.rivals.get(thread)?.get(&write.cell));
        rivals.flatten().any(|rival| *rival == write.thread)
    }
}

#[salsa::tracked]
pub fn values<'db>(db: &'db dyn Db, program: Program<'db>, focus: Focus) -> Values {
    if program.options(db).runs(Stage::Values) { solver::solve(db, program, focus) } else { Values::default() }
}

pub(crate) fn prove(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Answers {
    if !program.options(db).runs(Stage::Values) {
        return Answers::skipped(Bound::LeftOut);
    }
    let values = values(db, program, Focus::Findings);
    let mut answers = Answers::default();
    answers.assertions.extend(open.open_assertions().into_iter().map(|site| (site, values.answer(site))));
    for (&(site, check), verdict) in &values.verdicts {
        let answer = if verdict.may_fail { Answer::Open } else { Answer::Proved };
        if let Some(check) = check {
            answers.checks.insert((site, check), answer);
        }
    }
    refine::clear_races(db, program, open, &mut answers);
    answers
}

/// The focus under which a function is analysed. A small program is analysed whole, and only once.
pub fn focus_on(db: &dyn Db, program: Program<'_>, function: Symbol) -> Focus {
    let scope = scope::scope(db, program, Focus::Findings);
    if scope.goals.contains(&function) {
        Focus::Findings
    } else if scope.is_small {
        Focus::Function(None)
    } else {
        Focus::Function(Some(function))
    }
}

/// The type of a cell that the analysis has tracked, and the offsets that it stands for.
pub fn describe(db: &dyn Db, program: Program<'_>, focus: Focus, cell: Cell) -> Option<(Type, Interval)> {
    let slot =
        scope::tracking(db, program, focus, cell.object)?.slots.iter().find(|slot| slot.cell(cell.object) == cell)?;
    Some((slot.ty, slot.offsets))
}

/// What is known at the places in a function that use or set a variable.
#[salsa::tracked]
pub fn notes<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<Note> {
    let mut notes = crate::IndexMap::default();
    for task in &values(db, program, focus_on(db, program, function)).tasks {
        // An analysis of one function alone says nothing of what it calls.
        let speaks_for_it = task.thread.is_some() || task.function == function;
        if speaks_for_it && contract::guarantee(db, program, task.clone()).reached.contains(&function) {
            for note in machine::run(db, program, task, Some(function)).notes.into_values() {
                note.add_to(&mut notes);
            }
        }
    }
    notes.into_values().collect()
}
