//! Every invariant that a hover could show holds in every state of every run.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use racelens_analysis::memory::Origin;
use racelens_analysis::{Site, memory};
use racelens_domains::numeric::{Interval, Linear};
use racelens_explore::{Plan, Probe, explore};
use racelens_ide::{Database, Program};
use racelens_ir::options::MemoryModel;
use racelens_ir::{Op, Symbol};
use racelens_provers::values::{self, Cell, Dim, Environment, Note};

use super::{analyse, check_all, seeds, short_plan};

struct Checker<'db> {
    db: &'db Database,
    program: Program<'db>,
    focus: values::Focus,
    facts: usize,
    /// The written cells as they were at the last step, and where that was.
    last: (HashMap<Cell, i128>, Option<Site>),
}

impl Checker<'_> {
    fn value(&self, probe: &dyn Probe, dim: Dim) -> Option<i128> {
        match dim {
            Dim::Register(0, var) => probe.register(var),
            Dim::Cell(cell) if let Origin::Global(variable) = cell.object.origin => {
                probe.global(variable, cell.offset.into(), values::describe(self.db, self.program, self.focus, cell)?.0)
            }
            _ => None,
        }
    }

    fn broken(&mut self, probe: &dyn Probe, environment: &Environment) -> Option<String> {
        let numbers = &environment.numbers;
        let ranges = numbers.ranges().iter().map(|&(dim, range)| (Linear::of(dim), range));
        let equalities = numbers.equalities().iter().map(|row| (row.clone(), Interval::exactly(0)));
        let inequalities = numbers.inequalities().into_iter().map(|value| (value, Interval::between(i128::MIN, 0)));
        for (value, range) in ranges.chain(equalities).chain(inequalities) {
            if value.variables().all(|dim| environment.pointer(dim).is_none() && self.value(probe, dim).is_some()) {
                self.facts += 1;
                let actual = value.evaluate(|dim| Interval::exactly(self.value(probe, dim).unwrap()));
                if !range.includes(actual) {
                    return Some(format!("{value:?} is {actual:?}, not in {range:?}"));
                }
            }
        }
        None
    }

    fn check_note(&mut self, probe: &dyn Probe, function: Symbol, note: &Note) -> Option<String> {
        if note.subject != Dim::Result {
            return self.broken(probe, &note.environment);
        }
        let body = racelens_ir::body(self.db, self.program, function)?;
        let Op::Load { dst, .. } = body.blocks[note.block.index()].instrs[note.position - 1].op else { return None };
        let (loaded, claimed) = (probe.register(dst)?, note.environment.get(Dim::Result).raw());
        (!claimed.contains(loaded)).then(|| format!("it loads {loaded}, not {claimed:?}"))
    }

    fn check_locks(&mut self, probe: &dyn Probe) -> Option<String> {
        let invariants =
            values::values(self.db, self.program, self.focus).invariants.iter().filter(|_| probe.has_company());
        let mut free = invariants.filter(
            |(lock, _)| matches!(lock.object.origin, Origin::Global(name) if probe.is_free(name, lock.offset as u64)),
        );
        free.find_map(|(lock, environment)| {
            Some(format!("while {:?} is free, {}", lock.object.origin, self.broken(probe, environment)?))
        })
    }

    /// A step that changes a cell keeps to what its thread guarantees.
    fn check_writes(&mut self, probe: &dyn Probe, site: Option<Site>) -> Option<String> {
        let writes = &values::values(self.db, self.program, self.focus).writes;
        let now = writes
            .iter()
            .filter_map(|write| Some((write.cell, self.value(probe, Dim::Cell(write.cell))?)))
            .filter(|_| probe.has_company());
        let now: HashMap<Cell, i128> = now.collect();
        let (before, site) = std::mem::replace(&mut self.last, (now.clone(), site));
        let mut changes =
            now.into_iter().filter_map(|(cell, new)| Some((cell, *before.get(&cell).filter(|old| **old != new)?, new)));
        changes.find_map(|(cell, old, new)| {
            let allows = |write: &values::Write| {
                write.cell == cell
                    && write.value.raw().contains(new)
                    && if new > old { write.trend.up } else { write.trend.down }
            };
            (!writes.iter().any(allows))
                .then(|| format!("{:?} goes from {old} to {new} at {site:?}", cell.object.origin))
        })
    }
}

#[test]
fn every_invariant_holds_in_every_explored_state() {
    let (seeds, facts) = (seeds(60), AtomicUsize::new(0));
    check_all(seeds.clone(), |text, _| {
        analyse(text, MemoryModel::Sc, |db, program| {
            let focus = values::focus_on(db, program, Symbol::external("main"));
            let (mut checker, mut problem, mut notes) =
                (Checker { db, program, focus, facts: 0, last: Default::default() }, None, HashMap::<_, Vec<_>>::new());
            for &function in memory::solution(db, program)
                .reachable
                .iter()
                .filter(|function| !racelens_ir::program::is_variable(db, program, **function))
            {
                values::notes(db, program, function)
                    .iter()
                    .for_each(|note| notes.entry((function, note.block, note.position)).or_default().push(note));
            }
            let mut watch = |probe: &dyn Probe| {
                let (function, block, position) = probe.place();
                let instr = racelens_ir::body(db, program, function)
                    .and_then(|body| body.blocks[block.index()].instrs.get(position));
                let site = instr.map(|instr| Site { function, span: instr.span });
                let wrong = notes
                    .get(&probe.place())
                    .into_iter()
                    .flatten()
                    .find_map(|note| checker.check_note(probe, function, note));
                let wrong = wrong.or_else(|| checker.check_locks(probe)).or_else(|| checker.check_writes(probe, site));
                let line =
                    || site.and_then(|site| racelens_ide::Location::of_site(db, program, site)).map(|at| at.line(db));
                problem = problem.take().or_else(|| Some(format!("{} in {function:?}, line {:?}", wrong?, line())));
            };
            // The checker compares each state with the last, and a search by states jumps between runs.
            explore(db, program, &Plan { state_steps: 0, ..short_plan(db, program, 20_000) }, Some(&mut watch));
            facts.fetch_add(checker.facts, Ordering::Relaxed);
            problem
        })
    });
    let facts = facts.into_inner();
    println!("{} programs: {facts} checks of a fact in a state", seeds.clone().count());
    assert!(facts > 100 * seeds.count());
}
