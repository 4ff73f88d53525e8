//! What the static stages leave for the search to look at, and how long it may take.

use std::collections::BTreeSet;

use fixedbitset::FixedBitSet;
use racelens_analysis::detect::evidence::{Reason, evidence};
use racelens_analysis::detect::locking;
use racelens_analysis::detect::races::races;
use racelens_analysis::locksets::contexts::activity;
use racelens_analysis::locksets::threads::{Start, ThreadGraph};
use racelens_analysis::questions::{Depth, Question, Race};
use racelens_analysis::{Site, memory};
use racelens_ir::options::MemoryModel;
use racelens_ir::{Jump, Op, Order, Program, Symbol, SyncOp, program};
use racelens_syntax::Db;

/// The budget in steps grows with the program, as the time of the other stages does.
const MIN_STEPS: u64 = 150_000;
const STEPS_FOR_AN_INSTRUCTION: u64 = 12;
const MAX_STEPS: u64 = 3_000_000;
/// For the search by states, which only a whole program gets whose every step we can carry out.
const STATE_STEPS: u64 = 20_000_000;
const MAX_HARNESSES: usize = 96;

/// The parts of the search can run alone, so that each can be checked against the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    All,
    Hunts,
    Systematic,
    States,
}

/// What a program does anywhere. Where it does not, a search need not tell so many states apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// It can tell that another thread holds a lock, by an attempt that fails, or by setting up a lock that may be in use.
    pub sees_held_locks: bool,
    pub has_fences: bool,
    pub has_seq_cst: bool,
}

impl Features {
    fn note(&mut self, op: &Op, may_race: bool) {
        let order = match *op {
            Op::Load { order, .. } | Op::Store { order, .. } => order,
            Op::Update { order, .. } | Op::CompareSwap { order, .. } | Op::Fence(order) => Some(order),
            _ => None,
        };
        self.sees_held_locks |= matches!(op, Op::Lock { busy: Some(_), .. })
            || (may_race && matches!(op, Op::Sync { op: SyncOp::Reset, .. }));
        self.has_fences |= matches!(op, Op::Fence(_) | Op::Membar(..));
        self.has_seq_cst |= order == Some(Order::SeqCst);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub method: Method,
    /// The accesses of the races that are open.
    pub open: BTreeSet<Site>,
    /// The assertions that are.
    pub assertions: BTreeSet<Site>,
    /// Each is a list of functions that outside code calls at the same time.
    pub harnesses: Vec<Vec<Symbol>>,
    /// A deadlock or the misuse of a lock is suspected.
    pub doubts_locks: bool,
    pub features: Features,
    pub steps: u64,
    pub state_steps: u64,
    pub memory_model: MemoryModel,
}

#[salsa::tracked]
pub fn plan<'db>(db: &'db dyn Db, program: Program<'db>) -> Plan {
    let (activity, races, solution) = (activity(db, program), races(db, program), memory::solution(db, program));
    let bodies = || solution.reachable.iter().filter_map(|function| racelens_ir::body(db, program, *function));
    let size: usize = bodies().map(|body| body.size()).sum();
    let may_go_wrong = |block: &racelens_ir::Block| {
        block.jump == Jump::Fail
            || block.instrs.iter().any(|instr| matches!(instr.op, Op::Lock { .. } | Op::Unlock(_) | Op::Wait { .. }))
    };
    let (mut plan, mut open) = (Plan::default(), FixedBitSet::with_capacity(races.groups.len()));
    let accesses = |group: usize| races.groups[group].iter().map(|index| &activity.accesses[*index as usize]);
    let has_callers = !program::entries(db, program).concurrent.is_empty();
    let mut later = Vec::new();
    let ledger = racelens_provers::ledger(db, program, Depth::Full);
    for (location, contended) in races.contended.iter().enumerate() {
        let is_open = |access: &u32| ledger.is_open(Question::Race(Race { location, access: *access }));
        open.extend(contended.racing_groups().filter(|group| races.groups[*group].iter().any(is_open)));
    }
    // That two made-up callers may make the first call together is all that a run of them would show.
    for suspicion in evidence(db, program).suspicions.iter().filter(|own| own.reason != Reason::FirstUse) {
        if has_callers && plan.harnesses.len() < MAX_HARNESSES {
            let (mut writers, mut all) = (FixedBitSet::new(), FixedBitSet::new());
            for index in suspicion.blamed.iter().chain(&suspicion.rivals) {
                let (access, threads) = &activity.accesses[*index as usize];
                all.union_with(threads);
                if access.kind != racelens_analysis::locksets::summary::AccessKind::Read {
                    writers.union_with(threads);
                }
            }
            let mut lists = lists_of_callers(&callers(&activity.threads, writers), &callers(&activity.threads, all));
            later.extend(lists.split_off(lists.len().min(4)));
            plan.harnesses.extend(lists);
        }
    }
    let waiting =
        locking::cycles(db, program).iter().map(|cycle| Vec::from_iter(cycle.waits.iter().map(|wait| &wait.threads)));
    let doubles = locking::misuses(db, program).iter().filter(|fault| fault.misuse == locking::Misuse::DoubleLock);
    for threads in waiting.chain(doubles.map(|fault| vec![&fault.threads])).filter(|_| has_callers) {
        let all = callers(&activity.threads, threads.into_iter().flat_map(FixedBitSet::ones).collect());
        later.extend(lists_of_callers(&all, &all));
    }
    // A function that sets up a lock is not called on an object that is in use.
    let sets_up = |function: &Symbol| {
        let mut instrs = racelens_ir::body(db, program, *function).into_iter().flat_map(|body| body.instrs());
        instrs.any(|instr| matches!(instr.op, Op::Sync { op: SyncOp::Reset, .. }))
    };
    let mut seen = BTreeSet::new();
    plan.harnesses.extend(later);
    plan.harnesses.retain(|callers| !callers.iter().any(sets_up));
    plan.harnesses.retain(|callers| seen.insert(callers.clone()) && seen.len() <= MAX_HARNESSES);
    if program::entries(db, program).main.is_some() {
        plan.harnesses.insert(0, Vec::new());
    }
    plan.open = open.ones().flat_map(accesses).map(|(access, _)| access.site).collect();
    let options = program.options(db);
    plan.open.retain(|site| !ledger.is_proved_everywhere(*site));
    plan.assertions = ledger.open_assertions().into_iter().collect();
    if !plan.open.is_empty() || options.checks_any() || bodies().flat_map(|body| &body.blocks).any(may_go_wrong) {
        plan.steps = (MIN_STEPS + STEPS_FOR_AN_INSTRUCTION * size as u64).min(MAX_STEPS);
        plan.state_steps = STATE_STEPS;
    }
    plan.doubts_locks = !locking::cycles(db, program).is_empty() || !locking::misuses(db, program).is_empty();
    for &function in &solution.reachable {
        for instr in racelens_ir::body(db, program, function).into_iter().flat_map(|body| body.instrs()) {
            plan.features.note(&instr.op, plan.open.contains(&Site { function, span: instr.span }));
        }
    }
    Plan { memory_model: options.memory_model, ..plan }
}

/// The exported functions that are some of these threads, or start them.
fn callers(graph: &ThreadGraph, threads: FixedBitSet) -> Vec<Symbol> {
    let exported = graph.threads.iter().enumerate().filter(|(_, thread)| thread.start == Start::Exported);
    let leading =
        exported.filter(|(index, _)| threads.contains(*index) || !graph.children[*index].is_disjoint(&threads));
    leading.map(|(_, thread)| thread.function).collect()
}

/// Pairs, and then a few triples, whose third may be what sets the scene for the other two.
fn lists_of_callers(firsts: &[Symbol], others: &[Symbol]) -> Vec<Vec<Symbol>> {
    let pairs = firsts.iter().flat_map(|first| others.iter().map(move |other| vec![*first, *other]));
    let mut lists: Vec<Vec<Symbol>> = pairs.take(MAX_HARNESSES).collect();
    lists.sort_by_key(|pair| pair[0] == pair[1]);
    let triples = lists.iter().flat_map(|pair| firsts.iter().map(move |third| [&pair[..], &[*third]].concat()));
    let triples: Vec<_> = triples.take(8).collect();
    lists.extend(triples);
    lists.iter_mut().for_each(|list| list.sort_by_key(|function| function.name().as_str()));
    lists
}
