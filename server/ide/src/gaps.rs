//! Everything that weakens the promise of a clean report.

use std::collections::{BTreeMap, BTreeSet};

use racelens_analysis::pointers;
use racelens_ir::{Callee, Interrupt, Named, Op, Operand, Program, Symbol, program};
use racelens_syntax::items::Entry;
use racelens_syntax::unit::Index;
use racelens_syntax::{Contents, Db, GapKind, Span, parse, unit};

use crate::location::defining_item;
use crate::{Gap, Location};

struct Collector<'db> {
    db: &'db dyn Db,
    gaps: Vec<Gap>,
    /// A message that many places share is given once, at the first of them.
    by_message: BTreeMap<String, Gap>,
}

impl Collector<'_> {
    fn once(&mut self, index: &Index, entry: &Entry, kind: GapKind, span: Span, message: String) {
        let Some(location) = Location::of_span(self.db, index, entry, span) else { return };
        let gap = self.by_message.entry(message.clone()).or_insert(Gap { kind, location, message });
        if location.order(self.db) < gap.location.order(self.db) {
            gap.location = location;
        }
    }

    fn syntax(&mut self, index: &Index, entry: &Entry) {
        for &(kind, span) in &parse::parsed(self.db, &entry.item).errors {
            let message = if kind == GapKind::Budget {
                "this is nested too deeply, and is left out"
            } else {
                "can't parse this, so it is left out"
            };
            self.gaps.extend(Location::of_span(self.db, index, entry, span).map(|location| Gap {
                kind,
                location,
                message: message.into(),
            }));
        }
    }

    fn body(&mut self, program: Program<'_>, function: Symbol) {
        let db = self.db;
        let body = racelens_ir::body(db, program, function).filter(|body| !body.made_up);
        let Some((body, (index, entry))) = body.zip(defining_item(db, program, function)) else { return };
        self.syntax(index, entry);
        body.gaps.iter().for_each(|gap| self.once(index, entry, gap.kind, gap.span, gap.message.clone()));
        for instr in body.instrs() {
            let (Op::Call { callee: Callee::Value(callee), .. } | Op::Spawn { function: callee, .. }) = instr.op else {
                continue;
            };
            let callees = match callee {
                Operand::Function(callee) => vec![callee],
                Operand::Var(var) => {
                    let targets = pointers::facts(db, program, function).targets(var);
                    if targets.any_outside() {
                        let message = format!(
                            "`{}` calls a function pointer that comes from outside the program",
                            function.name()
                        );
                        self.once(index, entry, GapKind::UnknownFunction, instr.span, message);
                    }
                    targets.iter().filter_map(|target| target.object.function()).collect()
                }
                _ => Vec::new(),
            };
            for callee in callees.into_iter().filter(|callee| pointers::arity(db, program, *callee).is_none()) {
                self.once(
                    index,
                    entry,
                    GapKind::UnknownFunction,
                    instr.span,
                    format!("`{}` has no body and no model", callee.name()),
                );
            }
        }
    }
}

/// A signal handler is analysed as a thread, which has its own copy of a thread-local variable.
fn thread_locals(collector: &mut Collector<'_>, program: Program<'_>) {
    let db = collector.db;
    let (graph, solution) = (&racelens_analysis::walk::walk(db, program).threads, pointers::solution(db, program));
    let handlers = (0..graph.threads.len()).filter(|thread| graph.interrupt(*thread) == Some(Interrupt::Signal));
    let handlers = Vec::from_iter(handlers.map(|thread| graph.threads[thread].function));
    let is_in_handler = |function: Symbol| {
        let (mut seen, mut pending) = (BTreeSet::new(), vec![function]);
        while let Some(next) = pending.pop() {
            pending.extend(solution.callers.get(&next).into_iter().flatten().filter(|caller| seen.insert(**caller)));
        }
        handlers.iter().any(|handler| *handler == function || seen.contains(handler))
    };
    for &function in solution.reachable.iter().filter(|_| !handlers.is_empty()) {
        for mention in racelens_ir::body(db, program, function).into_iter().flat_map(|body| &body.mentions) {
            if let Named::Global(variable) = mention.named
                && racelens_ir::variable(db, program, variable).thread_local
                && is_in_handler(function)
                && let Some((index, entry)) = defining_item(db, program, function)
            {
                let message =
                    format!("a signal handler's use of the thread-local `{}` is not followed", variable.name());
                collector.once(index, entry, GapKind::Unsupported, Span::at(mention.at), message);
            }
        }
    }
}

pub(crate) fn gaps(db: &dyn Db, program: Program<'_>) -> Vec<Gap> {
    let mut collector = Collector { db, gaps: Vec::new(), by_message: BTreeMap::new() };
    for &unit in program::units(db, program) {
        let (index, file) = (unit::index(db, unit), unit.file(db));
        let unreadable = match file.contents(db) {
            Contents::Text(_) => None,
            Contents::Missing => Some("it does not exist"),
            Contents::Refused(reason) => Some(reason.as_str()),
        };
        let message = unreadable.map(|reason| format!("can't read this file: {reason}"));
        collector.gaps.extend(message.map(|message| Gap {
            kind: GapKind::Unparsed,
            location: Location::start_of(file),
            message,
        }));
        for problem in &index.problems {
            collector.gaps.push(Gap {
                kind: problem.kind,
                location: Location::of_origin(db, index, problem.origin),
                message: problem.message.clone(),
            });
        }
        for entry in index.own_entries() {
            collector.syntax(index, entry);
            for gap in racelens_ir::declaration_gaps(db, unit, &entry.item) {
                collector.once(index, entry, gap.kind, gap.span, gap.message.clone());
            }
        }
    }
    pointers::solution(db, program).reachable.iter().for_each(|function| collector.body(program, *function));
    thread_locals(&mut collector, program);
    collector.gaps.into_iter().chain(collector.by_message.into_values()).collect()
}
