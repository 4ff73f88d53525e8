//! The shapes of linked structures under any number of threads, after Berdine, Lev-Ami, Manevich, Ramalingam and Sagiv's "Thread
//! Quantification for Concurrent Shape Analysis".
//!
//! [`heap`] and [`meet`] are the base domain, [`step`] and [`access`] its transformer over the [`code`] that [`flatten`] makes,
//! and [`quantify`] lifts them to all threads. [`points`] and [`specification`] add linearizability. It takes every access to be
//! sequentially consistent, and no shared node to be freed, and gives up where it sees otherwise.

mod access;
mod code;
mod facts;
mod flatten;
mod heap;
mod layout;
mod meet;
mod points;
mod quantify;
mod specification;
mod step;

pub use facts::{Facts, List};
use quantify::Task;
use racelens_ir::options::{Check, MemoryModel, Stage};
use racelens_ir::structures::Structure;
use racelens_ir::{Linkage, Program};
use racelens_syntax::Db;

use crate::walk::walk;
use crate::{Site, coarsen, ordering, pointers};

/// In lines that are run.
const PROGRAM_BUDGET: usize = 1_000_000;
const STRUCTURE_BUDGET: usize = 30_000_000;
/// In instructions.
const LARGEST_PROGRAM: usize = 2500;

/// Why there is no proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// With every choice of linearization points, some view contradicts the specification.
    Violation,
    Frees(Option<Site>),
    /// An atomic access is less than sequentially consistent.
    Weak(Option<Site>),
    Races(Site),
    Unsupported(Option<Site>, &'static str),
    Budget,
}

type Outcome<T, E = Obstacle> = Result<T, E>;

/// The parts of the method can be left out, to see what each is worth.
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
    let (code, mut budget) =
        (flatten::flatten(db, program, Some(structure)).ok_or(Obstacle::Budget)?, STRUCTURE_BUDGET);
    let writes = || (0..code.lines.len()).filter(|line| points::is_candidate(code.lines[*line].instruction));
    let marked =
        Vec::from_iter(writes().filter(|line| code.lines[*line].site.is_some_and(|site| marks.contains(&site))));
    let all = Vec::from_iter(writes().filter(|line| code.removal.contains(line)));
    let guesses = all.iter().map(|line| vec![*line]).chain((all.len() != 1).then(|| all.clone()));
    let may_race: Option<&dyn Fn(Site) -> bool> =
        (program.options(db).memory_model != MemoryModel::Sc).then_some(&|_| true);
    let mut obstacle = Obstacle::Violation;
    for points in (!marked.is_empty()).then_some(marked).into_iter().chain(guesses) {
        let task = Task { structure: Some(structure), points: &points, method, needs_strong_orders: true, may_race };
        match quantify::solve(db, program, &code, &task, &mut budget) {
            Ok(facts) => return facts.fatal_race.map_or(Ok(facts), |site| Err(Obstacle::Races(site))),
            Err(Obstacle::Violation) => {}
            Err(other @ Obstacle::Unsupported(..)) => obstacle = other,
            Err(other) => return Err(other),
        }
    }
    Err(obstacle)
}

/// Whether a small program shares nodes that are linked, or that are reached through an atomic pointer.
#[salsa::tracked(returns(copy))]
fn has_structure<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    let (solution, mut size, mut kinds) = (pointers::solution(db, program), 0, layout::Kinds::new());
    let mut bodies =
        solution.reachable.iter().filter_map(|function| Some((*function, racelens_ir::body(db, program, *function)?)));
    if !solution.starts_threads
        || bodies.clone().any(|(_, body)| (size += body.instrs().count(), size > LARGEST_PROGRAM).1)
    {
        return false;
    }
    bodies.any(|(function, body)| {
        body.instrs().any(|instr| {
            let (value, is_atomic) = match instr.op {
                racelens_ir::Op::Store { value, order, .. } => (value, order.is_some()),
                racelens_ir::Op::Update { value, .. } | racelens_ir::Op::CompareSwap { desired: value, .. } => {
                    (value, true)
                }
                _ => return false,
            };
            let targets =
                value.var().map(|var| pointers::facts(db, program, function).targets(var)).unwrap_or_default();
            let mut nodes =
                targets.iter().map(|target| target.object).filter(|object| object.is_heap() && object.shared);
            nodes.any(|node| is_atomic || (kinds.of(node.ty), &kinds).1.all[&node.ty.unqualified()].link.is_some())
        })
    })
}

/// The invariant of a whole program, if it has a linked structure, and the assumptions hold.
#[salsa::tracked(returns(as_ref))]
pub fn invariant<'db>(db: &'db dyn Db, program: Program<'db>, method: Method) -> Option<Facts> {
    (program.options(db).runs(Stage::Shape) && has_structure(db, program)).then_some(())?;
    let (code, is_sequential) =
        (flatten::flatten(db, program, None)?, program.options(db).memory_model == MemoryModel::Sc);
    // Outside code may write the variables that it can name, and may run threads that we don't see.
    let is_ours = |thread: &crate::threads::Thread| thread.start != crate::threads::Start::Callback;
    let is_named = code.is_open && code.variables.iter().any(|variable| variable.linkage() == Linkage::External);
    (!is_named && walk(db, program).threads.threads.iter().all(is_ours)).then_some(())?;
    let open = &ordering::race_sites(db, program).1;
    let may_race = |site| open.contains(&site);
    let task =
        Task { structure: None, points: &[], method, needs_strong_orders: !is_sequential, may_race: Some(&may_race) };
    let mut facts = quantify::solve(db, program, &code, &task, &mut { PROGRAM_BUDGET }).ok()?;
    // What is in order only in every interleaving may still race, unless what makes that order is itself free of races.
    let is_weak = |line: &code::Line| matches!(line.instruction, code::Instruction::Access(code::Place { order: Some(order), .. }, _) if order != racelens_ir::Order::SeqCst);
    if facts.fatal_race.is_some() || (is_sequential && code.lines.iter().any(is_weak)) {
        facts.racy.extend(facts.accessed.clone());
    }
    (is_sequential || facts.fatal_race.is_none()).then_some(facts)
}

/// Whether the other stages have left something for it to settle.
#[salsa::tracked(returns(copy))]
fn is_wanted<'db>(db: &'db dyn Db, program: Program<'db>) -> bool {
    let is_open =
        |site: &Site| !ordering::cleared(db, program).contains(site) && !coarsen::cleared(db, program).contains(site);
    program.options(db).checks(Check::Null)
        || ordering::open_assertions(db, program).next().is_some()
        || ordering::race_sites(db, program).1.iter().any(is_open)
}

pub fn facts<'db>(db: &'db dyn Db, program: Program<'db>) -> Option<&'db Facts> {
    (has_structure(db, program) && is_wanted(db, program)).then(|| invariant(db, program, Method::FULL))?
}
