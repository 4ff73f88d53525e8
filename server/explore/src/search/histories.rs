//! The search for a history of a declared stack or queue that no sequential order explains.
//!
//! Each run makes a few calls, the fewest first. Most run through at once. The others are stopped at a random access, and go on later.

use fastrand::Rng;
use racelens_analysis::Site;
use racelens_ir::Program;
use racelens_ir::structures::{Discipline, Structure};
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::code::Code;
use crate::inputs::Value;
use crate::machine::{Chooser, Findings, Invocation, Machine, Setup, Status};
use crate::{Response, Witness};

const STEPS: u64 = 12_000_000;
const STEPS_FOR_A_RUN: u64 = 6000;
/// So many runs with each number of calls, but for the last.
const RUNS: u64 = 400;
const MAX_CALLS: u64 = 7;
/// After a history is found, so many more runs look for a shorter one.
const MORE_RUNS: u64 = 300;
/// The values that are inserted count up from here, so that they are not taken for flags.
const FIRST_VALUE: i128 = 11;

/// What each operation returns when it runs alone on an empty object.
#[derive(Clone, Copy, Default)]
struct Statuses {
    nothing: Option<i128>,
    inserted: Option<i128>,
}

#[derive(Clone, Copy)]
struct Call {
    invocation: Invocation,
    value: Option<i128>,
    /// How many calls had ended when it began.
    after: usize,
}

/// Whether the calls that are `left` can come in some order that keeps those apart that were. They are in the order of their ends.
fn is_explained(discipline: Discipline, ended: &[(Call, Response)], left: u32, contents: &[i128]) -> bool {
    let may_be_next = |at: &usize| left >> at & 1 != 0 && left.trailing_zeros() as usize >= ended[*at].0.after;
    let is_next = |at: usize| {
        let then = |after: &[i128]| is_explained(discipline, ended, left & !(1 << at), after);
        match (ended[at].1, ended[at].0.value, discipline, contents) {
            (Response::Other(_), ..) if then(contents) => true,
            (_, Some(value), ..) => then(&[contents, &[value]].concat()),
            (Response::FoundNothing, .., []) => then(contents),
            (Response::Removed(value), _, Discipline::Stack, [rest @ .., next])
            | (Response::Removed(value), _, Discipline::Queue, [next, rest @ ..]) => value == *next && then(rest),
            _ => false,
        }
    };
    left == 0 || (0..ended.len()).filter(may_be_next).any(is_next)
}

struct Run<'m, 'a, 'db> {
    machine: &'m mut Machine<'a, 'db>,
    structure: Structure,
    alone: Statuses,
    handle: Vec<Value>,
    running: Vec<Call>,
    ended: Vec<(Call, Response)>,
    inserts: i128,
    /// Where the values are nodes: the value that each now stands for, and those that removals have given back.
    nodes: FxHashMap<i128, i128>,
    spare: Vec<i128>,
}

impl Run<'_, '_, '_> {
    fn begin(&mut self, inserts: bool) -> Option<usize> {
        let value = inserts.then_some(FIRST_VALUE + self.inserts);
        self.inserts += i128::from(inserts);
        let node = self
            .structure
            .node
            .filter(|_| inserts)
            .and_then(|ty| self.spare.pop().or_else(|| self.machine.new_node(ty)));
        self.nodes.extend(node.zip(value));
        let invocation = self.machine.invoke(self.structure, &self.handle, value, node)?;
        self.running.push(Call { invocation, value, after: self.ended.len() });
        Some(self.running.len() - 1)
    }

    /// Runs a call for some transitions, or until it ends or waits. There is no result if the run is of no more use.
    fn advance(&mut self, position: usize, transitions: usize) -> Option<()> {
        let (call, thread) = (self.running[position], self.running[position].invocation.thread);
        if self.machine.threads[thread].status == Status::Spinning {
            self.machine.threads[thread].status = Status::Ready;
        }
        for _ in 0..transitions {
            if !self.machine.is_enabled(thread) || self.machine.is_drowsy(thread) && transitions > 1 {
                break;
            }
            self.machine.advance(thread);
            if self.machine.steps >= STEPS_FOR_A_RUN {
                return None;
            }
        }
        match self.machine.threads[thread].status {
            Status::Ready | Status::Spinning => return Some(()),
            Status::Stopped => return None,
            Status::Ended(_) => {}
        }
        let response = match self.response(call)? {
            Response::Removed(node) if let Some(&value) = self.nodes.get(&node) => {
                self.spare.extend((!self.spare.contains(&node)).then_some(node));
                Response::Removed(value)
            }
            other => other,
        };
        self.machine.respond(call.invocation, response);
        self.ended.push((self.running.remove(position), response));
        Some(())
    }

    fn response(&self, call: Call) -> Option<Response> {
        let ([result, written], Statuses { nothing, inserted }) = (self.machine.results(call.invocation), self.alone);
        Some(match (call.value, self.structure.flag) {
            (Some(_), _) if inserted.is_some() && result != inserted => Response::Other(result?),
            (Some(_), _) => Response::Inserted,
            (None, _) if result.is_some() && result == nothing => Response::FoundNothing,
            (None, None) => Response::Removed(result?),
            (None, Some(_)) if (result? == 0) == (nothing? == 0) => Response::Other(result?),
            (None, Some(_)) => Response::Removed(written?),
        })
    }

    /// What a call returns if it runs to its end now.
    fn result_of_one(&mut self, inserts: bool) -> Option<i128> {
        let position = self.begin(inserts)?;
        let invocation = self.running[position].invocation;
        self.advance(position, usize::MAX);
        self.machine.results(invocation)[0]
    }

    fn is_wrong(&self) -> bool {
        self.running.is_empty()
            && !is_explained(self.structure.discipline, &self.ended, (1 << self.ended.len()) - 1, &[])
    }

    fn play(&mut self, calls: u64, random: &mut Rng) -> Option<Witness> {
        let some_way = |random: &mut Rng| if random.u8(..3) == 0 { random.usize(1..12) } else { usize::MAX };
        let filling = random.u64(..calls.min(4));
        for call in 0..calls {
            let position = self.begin(call < filling || random.bool())?;
            self.advance(position, if call < filling { usize::MAX } else { some_way(random) })?;
            while !self.running.is_empty() && random.u8(..4) == 0 {
                self.advance(random.usize(..self.running.len()), some_way(random))?;
            }
            if self.is_wrong() {
                return self.machine.history();
            }
        }
        for _ in 0..4 * calls {
            if !self.running.is_empty() {
                self.advance(random.usize(..self.running.len()), some_way(random))?;
            }
        }
        // What is lost or doubled shows when all is taken out.
        for _ in 0..=self.inserts {
            if self.is_wrong() || !self.running.is_empty() {
                break;
            }
            let position = self.begin(false)?;
            self.advance(position, usize::MAX)?;
        }
        self.is_wrong().then(|| self.machine.history())?
    }
}

/// Every site in the operations, and in what they call.
fn sites(db: &dyn Db, program: Program<'_>, structure: Structure) -> FxHashSet<Site> {
    let (mut pending, mut seen, mut sites) =
        (vec![structure.insert, structure.remove], FxHashSet::default(), FxHashSet::default());
    while let Some(function) = pending.pop() {
        for instr in racelens_ir::body(db, program, function)
            .filter(|_| seen.insert(function))
            .into_iter()
            .flat_map(|body| body.instrs())
        {
            sites.insert(Site { function, span: instr.span });
            if let Some(callee) = instr.op.direct_callee() {
                pending.push(callee);
            }
        }
    }
    sites
}

#[salsa::tracked(returns(as_ref))]
pub fn history<'db>(db: &'db dyn Db, program: Program<'db>, structure: Structure) -> Option<Witness> {
    let (mut code, mut chooser, visible) = (Code::new(db, program), Chooser::default(), sites(db, program, structure));
    let (mut best, mut alone, mut steps, mut last) = (None::<Witness>, Statuses::default(), 0, u64::MAX);
    for seed in 0.. {
        db.unwind_if_revision_cancelled();
        if steps > STEPS || seed > last {
            break;
        }
        let (mut random, mut findings) = (Rng::with_seed(seed), Findings::default());
        chooser.random = Some(random.fork());
        let setup = Setup::new(&visible);
        let machine = &mut Machine::new(&mut code, &mut findings, &mut chooser, setup);
        let handle = machine.set_up(structure, STEPS_FOR_A_RUN)?;
        let (running, ended, nodes, spare) = Default::default();
        let mut run = Run { machine, structure, alone, handle, running, ended, inserts: 0, nodes, spare };
        if seed == 0 {
            let is_bool = structure.flag.is_some_and(|flag| flag.is_bool());
            alone.nothing = if is_bool { Some(0) } else { run.result_of_one(false) };
            // With no flag to go by, a value can't be told from none.
            if alone.nothing.is_none() && structure.flag.is_some() {
                return None;
            }
            alone.inserted = run.result_of_one(true).filter(|_| structure.insert_has_status);
        } else if let Some(new) = run.play((2 + seed / RUNS).min(MAX_CALLS), &mut random) {
            last = last.min(seed + MORE_RUNS);
            best = best.filter(|old| old.steps.len() <= new.steps.len()).or(Some(new));
        }
        steps += run.machine.steps;
    }
    best
}
