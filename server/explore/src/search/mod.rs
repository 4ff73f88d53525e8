//! The search over schedules and inputs. It is deterministic, and its budget counts steps.
//!
//! First come [`hunt`]s, single runs that steer towards the open findings. Then the [`systematic`] search tries to cover
//! every execution. If the hunts have shown that it can't, it covers those with few preemptions instead. Last come
//! hunts that reorder accesses, for the assertions that are still open.

mod histories;
mod hunt;
mod systematic;

pub use histories::history;
use racelens_analysis::Site;
use racelens_ir::options::MemoryModel;
use racelens_ir::{Program, Symbol};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use crate::code::Code;
use crate::machine::{Chooser, Findings};
use crate::{Exploration, Fault, Method, Plan, Watcher, Witness};

/// So many hunts come before the systematic search.
const FIRST_HUNTS: u64 = 6;
/// The hunts end after so many in a row that show nothing new. There are more while a finding is open.
const PATIENCE: [u64; 2] = [12, 150];
const MAX_PREEMPTIONS: u32 = 2;

struct Search<'a, 'db> {
    code: Code<'db>,
    findings: Findings,
    chooser: Chooser,
    plan: &'a Plan,
    callers: &'a [Symbol],
    /// The steps that are left.
    steps: u64,
    incomplete: bool,
    /// A run has used an atomic that is not sequentially consistent.
    is_weak: bool,
    hunts: u64,
}

pub fn explore<'db>(db: &'db dyn Db, program: Program<'db>, plan: &Plan, watcher: Option<Watcher<'db>>) -> Exploration {
    let (mut code, findings, chooser) = (Code::new(db, program), Findings::default(), Chooser::default());
    code.watcher = watcher;
    let mut search =
        Search { code, findings, chooser, plan, callers: &[], steps: 0, incomplete: false, is_weak: false, hunts: 0 };
    let (mut left, mut covered) = (plan.steps, false);
    for (callers, rank) in plan.harnesses.iter().zip(0..).filter(|_| plan.steps > 0) {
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
    let needs_order = search.reorder();
    Exploration {
        faults: search.findings.faults.into_iter().map(|(fault, (witness, ..))| (fault, witness)).collect(),
        exhaustive: covered,
        needs_order,
        status: search.findings.status,
    }
}

impl Search<'_, '_> {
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

    /// Tries to fail the open assertions by reordering accesses. Gives those that fail in no other way.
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
        let mut failing = Vec::from_iter(open.into_iter().filter(|site| self.witness(*site).is_some()));
        if !failing.is_empty() {
            let found = std::mem::replace(&mut self.findings, Findings { racy: visible, ..Findings::default() });
            self.incomplete = false;
            let covered = self.cover(None, MemoryModel::Sc);
            failing.retain(|site| covered && !self.findings.faults.contains_key(&Fault::Assertion(*site)));
            self.findings = found;
        }
        failing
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
