//! The search over schedules and inputs. It is deterministic, and its budget counts steps.
//!
//! First come [`hunt`]s, single runs that steer towards the open findings. Then the [`systematic`] search tries to cover
//! every execution. If the hunts have shown that it can't, it covers those with few preemptions instead. Next come
//! hunts that reorder accesses, for the assertions that are still open. What is in doubt even then gets the search by
//! [`states`], which costs most.

mod histories;
mod hunt;
mod states;
mod systematic;
mod trials;

pub use histories::history;
use racelens_analysis::Site;
use racelens_analysis::locksets::lock_pairs::Trial;
use racelens_ir::options::MemoryModel;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;
use states::Executions;
pub use trials::{Raises, install_checker, missing_orders};

use crate::code::Code;
use crate::machine::{Chooser, Findings, Orders, SeqCst};
use crate::{Exploration, Fault, Method, Plan, Watcher, Witness};

/// So many hunts come before the systematic search.
const FIRST_HUNTS: u64 = 6;
/// The hunts end after so many in a row that show nothing new. There are more while a finding is open.
const PATIENCE: [u64; 2] = [12, 150];
const MAX_PREEMPTIONS: u32 = 2;
/// Once a fault is confirmed, the program is going to change. So the search by states then gets only one in so many of its steps.
const AFTER_A_FAULT: u64 = 10;

struct Search<'a, 'db> {
    code: Code<'db>,
    findings: Findings,
    chooser: Chooser,
    plan: &'a Plan,
    callers: &'a [Symbol],
    /// It runs in place of the program.
    trial: Option<&'a Trial>,
    orders: Orders<'a>,
    /// The steps that are left.
    steps: u64,
    incomplete: bool,
    /// A run has used an atomic that is not sequentially consistent.
    is_weak: bool,
    hunts: u64,
}

pub fn explore<'db>(db: &'db dyn Db, program: Program<'db>, plan: &Plan, watcher: Option<Watcher<'db>>) -> Exploration {
    let mut search = Search::new(db, program, plan);
    search.code.watcher = watcher;
    let (mut left, mut covered) = (plan.steps, false);
    for (callers, rank) in plan.harnesses.iter().zip(0..).filter(|_| plan.steps > 0 && plan.method != Method::States) {
        let share = if callers.is_empty() && plan.harnesses.len() > 1 {
            left / 2
        } else {
            left / (plan.harnesses.len() as u64 - rank).min(12)
        };
        (search.callers, search.steps) = (callers, share);
        covered = search.run();
        left -= share - search.steps;
    }
    (search.callers, search.steps) = (&[], plan.steps);
    let mut needs_order = search.reorder();
    if plan.method == Method::States || (plan.method == Method::All && !covered && search.has_doubts()) {
        search.steps = search.steps_for_states();
        covered = search.cover_all_states();
    }
    search.keep_those_that_need_order(&mut needs_order);
    Exploration {
        faults: search.findings.faults.into_iter().map(|(fault, (witness, ..))| (fault, witness)).collect(),
        exhaustive: covered,
        covered: Default::default(),
        needs_order,
        status: search.findings.status,
    }
}

/// Moves a list of choices, each with its number of options, on to the next that is left to try. Says whether there is one.
fn next_choices(script: &mut Vec<(usize, usize)>) -> bool {
    while let Some((taken, options)) = script.pop() {
        if taken + 1 < options {
            script.push((taken + 1, options));
            return true;
        }
    }
    false
}

impl<'a, 'db> Search<'a, 'db> {
    fn new(db: &'db dyn Db, program: Program<'db>, plan: &'a Plan) -> Self {
        Self {
            code: Code::new(db, program),
            findings: Findings::default(),
            chooser: Chooser::default(),
            plan,
            callers: &[],
            trial: None,
            orders: Orders::Written,
            steps: 0,
            incomplete: false,
            is_weak: false,
            hunts: 0,
        }
    }

    fn spend(&mut self, steps: u64) {
        self.code.db.unwind_if_revision_cancelled();
        self.steps = self.steps.saturating_sub(steps);
    }

    fn unconfirmed(&self) -> impl Iterator<Item = &Site> {
        self.plan.open.iter().filter(|site| !self.findings.racy.contains(site))
    }

    /// Runs `search` with no more than some of the steps that are left.
    fn with_share<T>(&mut self, share: u64, search: impl FnOnce(&mut Self) -> T) -> T {
        let rest = self.steps - share;
        self.steps = share;
        let outcome = search(self);
        self.steps += rest;
        outcome
    }

    fn witness(&self, assertion: Site) -> Option<&Witness> {
        self.findings.faults.get(&Fault::Assertion(assertion))?.0.as_ref()
    }

    /// Tries to fail the open assertions by reordering accesses. Gives those that it has failed.
    fn reorder(&mut self) -> Vec<Site> {
        let (plan, mut visible) = (self.plan, self.findings.racy.clone());
        let open = Vec::from_iter(plan.assertions.iter().copied().filter(|site| self.witness(*site).is_none()));
        let has_leeway = self.is_weak || (plan.memory_model != MemoryModel::C11 && !visible.is_empty());
        if plan.memory_model == MemoryModel::Sc || plan.method == Method::Systematic || !has_leeway {
            return Vec::new();
        }
        let is_plain =
            |search: &Self, site: &Site| search.witness(*site).is_some_and(|witness| witness.reorderings <= 1);
        while self.steps > plan.steps / 3 && !open.iter().all(|site| is_plain(self, site)) {
            self.hunt(&mut visible, Some(plan.memory_model));
        }
        open.into_iter().filter(|site| self.witness(*site).is_some()).collect()
    }

    /// Keeps the assertions that fail in no interleaving.
    fn keep_those_that_need_order(&mut self, failing: &mut Vec<Site>) {
        if !failing.is_empty() {
            let racy = self.findings.racy.clone();
            let found = std::mem::replace(&mut self.findings, Findings { racy, ..Findings::default() });
            self.steps = self.steps_for_states() / AFTER_A_FAULT + self.plan.steps;
            let covered = self.cover_states(Executions::Interleavings);
            failing.retain(|site| covered && !self.findings.faults.contains_key(&Fault::Assertion(*site)));
            self.findings = found;
        }
    }

    /// Whether the program is whole, and has a finding that is neither confirmed nor ruled out.
    fn has_doubts(&self) -> bool {
        self.plan.harnesses == [[]]
            && (self.unconfirmed().next().is_some()
                || self.plan.assertions.iter().any(|site| self.witness(*site).is_none())
                || (self.plan.doubts_locks && self.findings.faults.is_empty()))
    }

    fn steps_for_states(&self) -> u64 {
        let has_fault = self.findings.faults.values().any(|(witness, ..)| witness.is_some());
        self.plan.state_steps / if has_fault { AFTER_A_FAULT } else { 1 }
    }

    /// Says whether it has covered every execution that the memory model allows.
    fn cover_all_states(&mut self) -> bool {
        if self.plan.memory_model == MemoryModel::Sc {
            return self.cover_states(Executions::Interleavings);
        }
        let faults = self.findings.faults.len();
        let mut covered = !self.is_weak && self.cover_states(Executions::Blurred);
        if self.is_weak && self.findings.racy.is_empty() {
            covered = self.cover_weak_states();
        }
        // Only interleavings confirm a fault.
        if !covered || self.findings.faults.len() > faults {
            self.cover_states(Executions::Interleavings);
        }
        covered
    }

    fn cover_weak_states(&mut self) -> bool {
        let certain = self.findings.clone();
        let weakened = self.cover_states(Executions::Weak(SeqCst::Weakened));
        if (weakened && self.findings.faults.len() == certain.faults.len()) || !self.plan.features.has_seq_cst {
            return weakened;
        }
        let rough = std::mem::replace(&mut self.findings, certain);
        let total = self.cover_states(Executions::Weak(SeqCst::Total));
        if !total {
            self.findings = rough;
        }
        total || weakened
    }

    /// Says whether it has covered every execution.
    fn run(&mut self) -> bool {
        let mut visible: FxHashSet<Site> = self.plan.open.iter().copied().collect();
        (0..FIRST_HUNTS).filter(|_| self.plan.method != Method::Systematic).for_each(|_| self.hunt(&mut visible, None));
        let covered = !self.incomplete
            && self.plan.method != Method::Hunts
            && self.with_share(self.steps / 3 * 2, |search| search.cover(None, search.plan.memory_model));
        let is_settled = covered && self.findings.faults.values().all(|(witness, ..)| witness.is_some());
        if is_settled || !self.callers.is_empty() || self.plan.method == Method::Systematic {
            return covered;
        }
        self.with_share(self.steps / 4 * 3, |search| {
            let mut fruitless = 0;
            while search.steps > 0 && fruitless < PATIENCE[usize::from(search.unconfirmed().next().is_some())] {
                let progress = |search: &Self| (search.code.covered, search.findings.faults.len());
                let before = progress(search);
                search.hunt(&mut visible, None);
                fruitless = if progress(search) == before { fruitless + 1 } else { 0 };
            }
        });
        self.with_share(self.steps.min(self.plan.steps / 4), |search| {
            search.cover(Some(MAX_PREEMPTIONS), MemoryModel::Sc)
        });
        covered
    }
}
