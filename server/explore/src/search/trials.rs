//! The [`Trial`] of a pair of functions: whether they are a lock, and whether their memory orders are enough for that.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::Site;
use racelens_analysis::locksets::lock_pairs::{Checker, Checks, Trial};
use racelens_ir::{Op, Order, Program, Symbol};
use racelens_provers::ordering::Weak;
use racelens_syntax::Db;

use super::Search;
use super::states::Executions;
use crate::machine::{Orders, SeqCst};
use crate::{Features, Plan};

/// For the interleavings of one trial, for its weak executions, and for all the tries to mend its orders.
const INTERLEAVING_STEPS: u64 = 600_000;
const WEAK_STEPS: u64 = 2_000_000;
const MENDING_STEPS: u64 = 12_000_000;

/// New memory orders, by the site and by whether each is the one for a failure.
pub type Raises = BTreeMap<(Site, bool), Order>;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Holds,
    Fails,
    Undecided,
}

/// Lets the first stages try and prove the pairs that they find. It must come before any analysis.
pub fn install_checker(db: &dyn Db) {
    let checks = Checks { passes: is_lock, is_proved: racelens_provers::exclusion::is_lock };
    let _ = Checker::builder(checks).durability(salsa::Durability::HIGH).new(db);
}

fn plan() -> Plan {
    Plan { features: Features { sees_held_locks: true, has_fences: true, has_seq_cst: true }, ..Plan::default() }
}

/// The same trial with only its first two threads, which have far fewer states.
fn for_two(trial: &Trial) -> Trial {
    Trial { threads: trial.threads[..2].to_vec(), ..trial.clone() }
}

fn interleavings(db: &dyn Db, program: Program<'_>, trial: &Trial) -> Outcome {
    let (plan, orders) = (plan(), Orders::Strongest);
    let mut search =
        Search { trial: Some(trial), orders, steps: INTERLEAVING_STEPS, ..Search::new(db, program, &plan) };
    let is_covered = search.cover_states(Executions::Interleavings);
    let lets_all_in =
        search.findings.is_left_free && search.findings.entered.count_ones() as usize == trial.threads.len();
    match is_covered {
        true if lets_all_in => Outcome::Holds,
        false if search.steps == 0 && !search.findings.has_any() => Outcome::Undecided,
        _ => Outcome::Fails,
    }
}

/// Two threads must be covered whole, and all as far as the budget goes.
#[salsa::tracked(returns(copy))]
fn is_lock<'db>(db: &'db dyn Db, program: Program<'db>, trial: Trial) -> bool {
    interleavings(db, program, &for_two(&trial)) == Outcome::Holds
        && (trial.threads.len() == 2 || interleavings(db, program, &trial) != Outcome::Fails)
}

/// Tries one lock with different orders.
struct Mender<'a, 'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    trial: &'a Trial,
    steps: u64,
    /// Those that the runs have called.
    functions: BTreeSet<Symbol>,
}

impl Mender<'_, '_> {
    fn run(&mut self, orders: Orders<'_>, seq_cst: SeqCst) -> Outcome {
        let (plan, steps) = (plan(), self.steps.min(WEAK_STEPS));
        let mut search = Search { trial: Some(self.trial), orders, steps, ..Search::new(self.db, self.program, &plan) };
        let is_covered = search.cover_states(Executions::Weak(seq_cst));
        self.steps -= steps - search.steps;
        self.functions.extend(search.code.functions.iter().map(|function| function.symbol));
        match (is_covered, search.findings.has_any()) {
            (true, _) => Outcome::Holds,
            (_, true) => Outcome::Fails,
            _ => Outcome::Undecided,
        }
    }

    fn outcome(&mut self, orders: Orders<'_>) -> Outcome {
        match self.run(orders, SeqCst::Weakened) {
            Outcome::Fails => self.run(orders, SeqCst::Total),
            outcome => outcome,
        }
    }

    fn weak_orders(&self) -> BTreeMap<(Site, bool), Weak> {
        let mut all = BTreeMap::new();
        for &function in &self.functions {
            let body = racelens_ir::body(self.db, self.program, function).filter(|body| !body.synthetic);
            for instr in body.into_iter().flat_map(|body| body.instrs()) {
                let mut add = |on_failure, order, loads, stores| {
                    let key = (Site { function, span: instr.span }, on_failure);
                    all.extend((order != Order::SeqCst).then_some((key, Weak { order, loads, stores })));
                };
                match instr.op {
                    Op::Load { order: Some(order), .. } => add(false, order, true, false),
                    Op::Store { order: Some(order), .. } => add(false, order, false, true),
                    Op::Update { order, .. } | Op::Fence(order) => add(false, order, true, true),
                    Op::CompareSwap { order, on_failure, .. } => {
                        add(false, order, true, true);
                        add(true, on_failure, true, false);
                    }
                    _ => {}
                }
            }
        }
        all
    }

    /// Starts from the strongest orders, gives back those that are not needed, and lowers the rest.
    fn mend(&mut self) -> Option<Raises> {
        (self.outcome(Orders::Strongest) != Outcome::Fails).then_some(())?;
        let weak = self.weak_orders();
        let mut raises = Raises::from_iter(weak.keys().map(|key| (*key, Order::SeqCst)));
        let mut tries = |raises: &mut Raises, key, order| {
            let before = raises.insert(key, order);
            let holds = self.outcome(Orders::Raised(raises)) != Outcome::Fails && self.steps > 0;
            raises.extend(before.filter(|_| !holds).map(|before| (key, before)));
            holds
        };
        let needed = Vec::from_iter(weak.iter().filter(|(key, own)| !tries(&mut raises, **key, own.order)));
        for (key, own) in needed {
            own.choices().filter(|order| *order != own.order).find(|order| tries(&mut raises, *key, *order));
        }
        let changes = weak.iter().map(|(key, own)| (*key, Weak::settled(&raises, *key), own.order));
        Some(changes.filter(|(_, new, old)| new != old).map(|(key, new, _)| (key, new)).collect())
    }
}

/// The orders that a lock lacks, if some execution that C11 allows goes wrong, and none is found to with these.
#[salsa::tracked(returns(as_ref))]
pub fn missing_orders<'db>(db: &'db dyn Db, program: Program<'db>, trial: Trial) -> Option<Raises> {
    let mut mender = Mender { db, program, trial: &for_two(&trial), steps: MENDING_STEPS, functions: BTreeSet::new() };
    let mut raises = Raises::new();
    if mender.outcome(Orders::Written) == Outcome::Fails {
        raises = mender.mend()?;
    }
    mender.trial = &trial;
    if trial.threads.len() > 2 && mender.outcome(Orders::Raised(&raises)) == Outcome::Fails {
        raises = mender.mend()?;
    }
    Some(raises).filter(|raises| !raises.is_empty())
}
