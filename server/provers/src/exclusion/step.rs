//! One step of a state's first thread: an access that others can see, or all that it does under the lock's mutex, with the local
//! work around that. This file has all but the arithmetic and the accesses.

use racelens_domains::numeric::Domain;
use racelens_ir::LockMode;
use smallvec::SmallVec;

use super::state::{Control, State, Successors, Term, Value, Variable};
use super::{Outcome, Prover, Stop};
use crate::flat::{Argument, Constant, Instruction, Line};

/// A step on one of its paths.
#[derive(Clone)]
pub(super) struct Run {
    pub state: State,
    /// It has done the one thing that others can see.
    pub has_acted: bool,
    pub has_written: bool,
    pub holds_mutex: bool,
    loop_heads: SmallVec<[usize; 2]>,
    temporaries: u16,
}

impl Run {
    pub fn own(&mut self) -> &mut Control {
        &mut self.state.threads[0]
    }

    pub fn value(&self, argument: Argument) -> Value {
        match argument {
            Argument::Register(register) => self.state.threads[0].registers.get(register),
            Argument::Constant(Constant::Int(number)) if number.unsigned_abs() <= u64::MAX.into() => {
                Value::constant(number)
            }
            Argument::Constant(Constant::Static(object)) => Value::Pointer((object, 0)),
            Argument::Constant(Constant::Foreign) => Value::Elsewhere,
            Argument::Constant(_) => Value::Unknown,
        }
    }

    /// A new variable, which may have any value.
    pub fn temporary(&mut self) -> Variable {
        self.temporaries += 1;
        Variable::Temporary(self.temporaries)
    }

    /// A new variable with the value that a term has now.
    pub fn copy(&mut self, term: Term) -> Variable {
        let copy = self.temporary();
        self.state.facts.numbers.assign(copy, &term.linear());
        copy
    }

    /// Goes on to the next line.
    pub fn finished(mut self, line: &Line, result: Value) -> Self {
        if let Some(register) = line.result {
            self.own().registers.set(register, result);
        }
        self.own().line += 1;
        self
    }
}

impl Prover<'_> {
    /// The ends of the paths of one step.
    pub(super) fn step(&mut self, state: State) -> Outcome<Vec<Run>> {
        let (has_acted, has_written, holds_mutex, loop_heads, temporaries) = Default::default();
        let mut pending = vec![Run { state, has_acted, has_written, holds_mutex, loop_heads, temporaries }];
        let mut done = Vec::new();
        while let Some(mut run) = pending.pop() {
            self.spend(1)?;
            let at = run.own().line;
            let line = &self.code.lines[at];
            let is_end = matches!(line.instruction, Instruction::End | Instruction::Fail | Instruction::Passed);
            let is_visible = self.is_visible(&run, line);
            if !(is_end || (is_visible && run.has_acted) || run.loop_heads.contains(&at)) {
                run.has_acted |= is_visible;
                run.loop_heads.extend(self.code.loop_heads[at].then_some(at));
                self.execute(run, line, &mut pending)?;
            } else if !run.holds_mutex {
                done.push(self.settle(run)?);
            } else if !is_end || matches!(line.instruction, Instruction::Passed) {
                // Only what a thread does before it dies with the mutex is never seen.
                return Err(Stop::NoProof);
            }
        }
        Ok(done)
    }

    /// Gives each live number a variable of its own, but for the truth values. Those tell views apart.
    fn settle(&mut self, mut run: Run) -> Outcome<Run> {
        let line = run.own().line;
        if let Instruction::Passed = self.code.lines[line].instruction {
            if let Some(cell) = run.own().debts.iter().position(|debt| *debt != 0) {
                let counts_passages = run.state.threads.len() == 1 && run.own().debts[cell] == 1;
                return Err(if counts_passages { self.cells.make_ticket(cell) } else { self.cells.demote(cell) });
            }
            run.own().seen = 0;
        }
        let mut registers = std::mem::take(&mut run.own().registers);
        registers.entries.retain(|entry| self.code.live[line][entry.0.into()]);
        registers.entries.sort_unstable_by_key(|entry| entry.0);
        let mut names = Vec::new();
        for (register, value) in &mut registers.entries {
            match value {
                Value::Number(Term { variable: None, offset: 0 | 1 }) => {}
                Value::Number(term) | Value::Ticket(term, _) => {
                    let own = Variable::Register(0, *register);
                    names.push((run.copy(*term), own));
                    *term = Term::of(own);
                }
                _ => {}
            }
        }
        run.own().registers = registers;
        run.state.facts.numbers = run.state.facts.numbers.renamed(|variable| match variable {
            Variable::Temporary(_) => names.iter().find(|name| name.0 == variable).map(|name| name.1),
            Variable::Register(0, _) => None,
            _ => Some(variable),
        });
        Ok(run)
    }

    fn execute(&mut self, mut run: Run, line: &Line, next: &mut Vec<Run>) -> Outcome<()> {
        let results = match line.instruction {
            Instruction::Move(a) | Instruction::Retype(a, _) => vec![(run.value(a), run)],
            Instruction::Cast(a, from, to) => run.cast(a, from, to),
            Instruction::Binary(op, scalar, a, b) => run.binary(op, scalar, a, b),
            Instruction::Offset(a, bytes) => {
                let moved = match (run.value(a), bytes) {
                    (Value::Pointer((object, at)), Some(bytes)) => Value::Pointer((object, at.saturating_add(bytes))),
                    (Value::Elsewhere, _) => Value::Elsewhere,
                    _ => Value::Unknown,
                };
                vec![(moved, run)]
            }
            Instruction::Pack(..) | Instruction::PointerOf(..) | Instruction::CountOf(..) => {
                vec![(Value::Unknown, run)]
            }
            Instruction::Allocate { .. } => vec![(Value::Elsewhere, run)],
            Instruction::Access(place, access) => self.access(run, place, access)?,
            Instruction::Fence(order) => {
                self.fence(&mut run, order);
                vec![(Value::Unknown, run)]
            }
            Instruction::Branch(test, then, otherwise) => {
                let test = run.value(test);
                for (is_zero, mut run) in run.test_equality(test, Value::constant(0)) {
                    run.own().line = self.code.labels[if is_zero { otherwise } else { then }];
                    next.push(run);
                }
                return Ok(());
            }
            Instruction::Section(mode) => {
                enter_section(&mut run, mode)?;
                vec![(Value::Unknown, run)]
            }
            _ => return Err(Stop::NoProof),
        };
        next.extend(results.into_iter().map(|(result, run)| run.finished(line, result)));
        Ok(())
    }
}

/// Checks what is to be proved: each earlier section that conflicts with this one happens before it.
fn enter_section(run: &mut Run, mode: LockMode) -> Outcome<()> {
    let State { threads, facts } = &mut run.state;
    let conflicts = |other: LockMode| mode == LockMode::Exclusive || other == LockMode::Exclusive;
    let mut others = threads.iter().zip(facts.successors).skip(1);
    if others.any(|(other, successors)| other.section.is_some_and(conflicts) && successors.threads & 1 == 0) {
        return Err(Stop::NoProof);
    }
    threads[0].section = Some(mode);
    facts.successors[0] = Successors { threads: 1, ..Successors::default() };
    Ok(())
}
