//! The shapes of linked structures under any number of threads, after Berdine, Lev-Ami, Manevich, Ramalingam and Sagiv's "Thread
//! Quantification for Concurrent Shape Analysis".
//!
//! [`heap`] and [`meet`] are the base domain, [`step`] and [`access`] its transformer over [flat code](crate::flat),
//! and [`quantify`] lifts them to all threads. [`words`] adds pointers with a tag or a count, [`reuse`] nodes that are used again, and [`points`] and [`specification`] add linearizability. It takes every access to be
//! sequentially consistent, and [`orders`] says whether weaker ones allow more. It takes no freed node to be used, so that
//! none comes back as another, and gives up where it sees otherwise.

mod access;
mod counts;
mod facts;
mod heap;
mod layout;
mod meet;
mod orders;
mod points;
mod quantify;
mod reuse;
mod specification;
mod step;
mod tags;
mod words;

pub use facts::{Facts, List};
use quantify::Task;
use racelens_ir::options::{Check, MemoryModel, Stage};
use racelens_ir::structures::Structure;
use racelens_ir::{Linkage, Program};
use racelens_syntax::Db;

use racelens_analysis::{Site, memory};

use crate::flat::{Subject, flatten};
use crate::ledger_before;
use racelens_analysis::locksets::contexts::flow;
use racelens_analysis::locksets::threads::Start;
use racelens_analysis::questions::{Answer, Answers, Bound, Ledger, Prover, Question};

/// In lines that are run.
const MAX_PROGRAM_COST: usize = 1_000_000;
const MAX_STRUCTURE_COST: usize = 30_000_000;
/// In instructions.
const MAX_PROGRAM_SIZE: usize = 2500;

/// Why there is no proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// With every choice of linearization points, some view contradicts the specification.
    Violation,
    /// A node may be used or compared here after it is freed.
    Frees(Option<Site>),
    /// The proof holds under sequential consistency, and this access has a weaker order.
    Weak(Site),
    Races(Site),
    Unsupported(Option<Site>, &'static str),
    Budget,
}

/// A result, or why there is none.
type Outcome<T, E = Obstacle> = Result<T, E>;

/// The parts of the method that are used. Each can be left out, to see what it is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Method {
    pub is_refined: bool,
    pub decomposes: bool,
}

impl Method {
    pub const FULL: Self = Self { is_refined: true, decomposes: true };
}

/// The proof that a declared object is linearizable. `marks` are the sites at which the source says that operations take effect.
#[salsa::tracked]
pub fn linearizability<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    structure: Structure,
    marks: Vec<Site>,
    method: Method,
) -> Outcome<Facts> {
    // Code that never looks into its values is right for nodes too, and has far smaller views with plain values.
    match linearize(db, program, Structure { node: None, ..structure }, &marks, method) {
        Err(Obstacle::Unsupported(..)) if structure.node.is_some() => linearize(db, program, structure, &marks, method),
        outcome => outcome,
    }
}

fn linearize(
    db: &dyn Db,
    program: Program<'_>,
    structure: Structure,
    marks: &[Site],
    method: Method,
) -> Outcome<Facts> {
    let code = flatten(db, program, Subject::Structure(structure)).ok_or(Obstacle::Budget)?;
    let model = program.options(db).memory_model;
    let pointer_size = racelens_ir::program::program_target(db, program).pointer;
    let mut budget = MAX_STRUCTURE_COST;
    let writes =
        || (0..code.lines.len()).filter(|line| points::is_candidate(code.lines[*line].instruction, pointer_size));
    let marked =
        Vec::from_iter(writes().filter(|line| code.lines[*line].site.is_some_and(|site| marks.contains(&site))));
    let all = Vec::from_iter(writes().filter(|line| code.removal.contains(line)));
    let mut guesses = Vec::new();
    if !marked.is_empty() {
        guesses.push(marked);
    }
    guesses.extend(all.iter().map(|line| vec![*line]));
    if all.len() != 1 {
        guesses.push(all);
    }
    let may_race: Option<&dyn Fn(Site) -> bool> = if model == MemoryModel::Sc { None } else { Some(&|_| true) };
    let mut obstacle = Obstacle::Violation;
    for points in guesses {
        let task = Task { structure: Some(structure), points: &points, method, may_race };
        match quantify::solve(db, program, &code, &task, &mut budget) {
            Ok(facts) => {
                let doubt = facts.fatal_race.map(Obstacle::Races).or(facts.orders.doubt(model).map(Obstacle::Weak));
                return doubt.map_or(Ok(facts), Err);
            }
            Err(Obstacle::Violation) => {}
            Err(other @ Obstacle::Unsupported(..)) => obstacle = other,
            Err(other) => return Err(other),
        }
    }
    Err(obstacle)
}

/// Whether the program shares nodes that are linked, or that are reached through an atomic pointer.
fn has_structure(db: &dyn Db, program: Program<'_>) -> Result<bool, Bound> {
    let solution = memory::solution(db, program);
    let mut kinds = layout::Kinds::new();
    let mut bodies =
        solution.reachable.iter().filter_map(|function| Some((*function, racelens_ir::body(db, program, *function)?)));
    if !solution.starts_threads {
        return Err(Bound::NoThreads);
    }
    if bodies.clone().flat_map(|(_, body)| body.instrs()).nth(MAX_PROGRAM_SIZE).is_some() {
        return Err(Bound::Program);
    }
    Ok(bodies.any(|(function, body)| {
        body.instrs().any(|instr| {
            let (value, is_atomic) = match instr.op {
                racelens_ir::Op::Store { value, order, .. } => (value, order.is_some()),
                racelens_ir::Op::Update { value, .. } | racelens_ir::Op::CompareSwap { desired: value, .. } => {
                    (value, true)
                }
                _ => return false,
            };
            let targets = memory::facts(db, program, function).of_operand(value);
            let mut nodes =
                targets.iter().map(|target| target.object).filter(|object| object.is_heap() && object.shared);
            nodes.any(|node| {
                if is_atomic {
                    return true;
                }
                let kind = kinds.of(node.ty);
                kinds.link(kind).is_some()
            })
        })
    }))
}

/// The invariant of a whole program, if it has a linked structure, and the assumptions hold.
pub fn invariant<'db>(db: &'db dyn Db, program: Program<'db>, method: Method) -> Option<&'db Facts> {
    solve(db, program, method).as_ref().ok()?.as_ref()
}

#[salsa::tracked]
fn solve<'db>(db: &'db dyn Db, program: Program<'db>, method: Method) -> Result<Option<Facts>, Bound> {
    if !program.options(db).runs(Stage::Shape) {
        return Err(Bound::LeftOut);
    }
    if !has_structure(db, program)? {
        return Ok(None);
    }
    let code = flatten(db, program, Subject::Program).ok_or(Bound::Program)?;
    let is_sequential = program.options(db).memory_model == MemoryModel::Sc;
    // Outside code may write the variables that it can name, and may run threads that we don't see.
    let is_named = code.is_open && code.variables.iter().any(|variable| variable.linkage() == Linkage::External);
    if is_named || flow(db, program).threads.threads.iter().any(|thread| thread.start == Start::Callback) {
        return Err(Bound::OutsideThreads);
    }
    let ledger = ledger_before(db, program, Prover::Shape);
    let open = &ledger.race_sites().open;
    let may_race = |site| open.contains(&site);
    let task = Task { structure: None, points: &[], method, may_race: Some(&may_race) };
    let mut budget = MAX_PROGRAM_COST;
    let mut facts = match quantify::solve(db, program, &code, &task, &mut budget) {
        Ok(facts) if is_sequential || facts.orders.weak.is_none() => facts,
        Err(Obstacle::Budget) => return Err(Bound::Steps),
        _ => return Err(Bound::Program),
    };
    // What is in order only in every interleaving may still race, unless what makes that order is itself free of races.
    if facts.fatal_race.is_some() || (is_sequential && code.lines.iter().any(|line| line.instruction.is_weak())) {
        facts.racy.extend(facts.accessed.clone());
    }
    Ok((is_sequential || facts.fatal_race.is_none()).then_some(facts))
}

pub(crate) fn prove(db: &dyn Db, program: Program<'_>, open: &Ledger<'_>) -> Answers {
    let is_open_null =
        |&(site, check): &(Site, Check)| check == Check::Null && open.is_open(Question::Check(site, check));
    let assertions = open.open_assertions();
    let nulls = Vec::from_iter(open.checks().filter(is_open_null));
    let mut answers = Answers::default();
    if assertions.is_empty() && nulls.is_empty() && !open.has_open_races() {
        return answers;
    }
    let facts = match solve(db, program, Method::FULL) {
        Ok(Some(facts)) => facts,
        Ok(None) => return answers,
        Err(bound) => return Answers::skipped(*bound),
    };
    let holding = assertions.into_iter().filter(|site| !facts.failing.contains(site));
    answers.assertions.extend(holding.map(|site| (site, Answer::Proved)));
    answers.race_sites.extend(facts.accessed.difference(&facts.racy).map(|site| (*site, Answer::Proved)));
    let never_null = nulls.into_iter().filter(|(site, _)| facts.accessed.contains(site) && !facts.null.contains(site));
    answers.checks.extend(never_null.map(|question| (question, Answer::Proved)));
    answers
}
