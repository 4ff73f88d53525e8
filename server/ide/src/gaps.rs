//! Everything that weakens the promise of a clean report.

use std::collections::BTreeMap;
use std::sync::Arc;

use racelens_analysis::{Site, memory};
use racelens_ir::{Callee, Interrupt, Named, Op, Program, Project, Symbol, program};
use racelens_syntax::items::{Entry, Item};
use racelens_syntax::unit::Index;
use racelens_syntax::{Contents, Db, GapKind, Span, Unit, parse, unit};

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
        self.keep_first(Gap { kind, location, message });
    }

    fn keep_first(&mut self, gap: Gap) {
        let location = gap.location;
        let first = self.by_message.entry(gap.message.clone()).or_insert(gap);
        if location.order(self.db) < first.location.order(self.db) {
            first.location = location;
        }
    }

    fn syntax(&mut self, index: &Index, entry: &Entry) {
        for (kind, span, message) in syntax_errors(self.db, &entry.item) {
            self.gaps.extend(Location::of_span(self.db, index, entry, span).map(|location| Gap {
                kind,
                location,
                message,
            }));
        }
    }
}

fn syntax_errors(db: &dyn Db, item: &Arc<Item>) -> Vec<(GapKind, Span, String)> {
    let message = |kind| match kind {
        GapKind::Budget => "this is nested too deeply, and is left out",
        _ => "can't parse this, so it is left out",
    };
    parse::parsed(db, item).errors.iter().map(|&(kind, span)| (kind, span, message(kind).into())).collect()
}

/// Each with whether other places may share its message.
#[salsa::tracked]
fn of_body<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Vec<(GapKind, Span, String, bool)> {
    let Some(body) = racelens_ir::body(db, program, function).filter(|body| !body.made_up) else { return Vec::new() };
    let item = body.damaged.then(|| defining_item(db, program, function)).flatten();
    let errors = item.into_iter().flat_map(|(_, entry)| syntax_errors(db, &entry.item));
    let mut gaps = Vec::from_iter(errors.map(|(kind, span, message)| (kind, span, message, false)));
    gaps.extend(body.gaps.iter().map(|gap| (gap.kind, gap.span, gap.message.clone(), true)));
    for instr in body.instrs() {
        let (Op::Call { callee: Callee::Value(callee), .. } | Op::Spawn { function: callee, .. }) = instr.op else {
            continue;
        };
        let mut unknown = |message| gaps.push((GapKind::UnknownFunction, instr.span, message, true));
        let callees = memory::facts(db, program, function).callees(callee);
        if callees.is_from_outside {
            unknown(format!("`{}` calls a function pointer that comes from outside the program", function.name()));
        }
        let lacking = callees.functions.into_iter().filter(|callee| !memory::has_body(db, program, *callee));
        lacking.for_each(|callee| unknown(format!("`{}` has no body and no model", callee.name())));
    }
    gaps
}

/// A signal handler is analysed as a thread, which has its own copy of a thread-local variable.
fn thread_locals(collector: &mut Collector<'_>, program: Program<'_>) {
    let db = collector.db;
    let (graph, solution) =
        (&racelens_analysis::locksets::contexts::flow(db, program).threads, memory::solution(db, program));
    let handlers = (0..graph.threads.len()).filter(|thread| graph.interrupt(*thread) == Some(Interrupt::Signal));
    let handlers = Vec::from_iter(handlers.map(|thread| graph.threads[thread].function));
    let is_in_handler = |function: Symbol| {
        let callers = memory::call_graph(db, program).with_callers([function]);
        handlers.iter().any(|handler| callers.contains(handler))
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

/// Those in its text and its declarations. An edit to another unit leaves them alone.
#[salsa::tracked]
fn of_unit(db: &dyn Db, unit: Unit) -> (Vec<Gap>, Vec<Gap>) {
    let mut collector = Collector { db, gaps: Vec::new(), by_message: BTreeMap::new() };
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
    for message in unit.flags(db).gaps.iter().cloned() {
        collector.keep_first(Gap { kind: GapKind::Unsupported, location: Location::start_of(file), message });
    }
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
    (collector.gaps, collector.by_message.into_values().collect())
}

/// That the build has code in other languages.
pub(crate) fn of_project(db: &dyn Db, project: Project) -> Option<Gap> {
    let (&first, others) = project.foreign_files(db).split_first()?;
    let files = match others.len() {
        0 => "this file is".to_owned(),
        more => format!("this file and {more} more are"),
    };
    let message = format!("{files} not compiled as C, and not analysed; such code may start threads and call the C");
    Some(Gap { kind: GapKind::Unsupported, location: Location::start_of(first), message })
}

pub(crate) fn gaps(db: &dyn Db, program: Program<'_>) -> Vec<Gap> {
    let mut collector = Collector { db, gaps: Vec::new(), by_message: BTreeMap::new() };
    for (all, firsts) in program::units(db, program).iter().map(|unit| of_unit(db, *unit)) {
        collector.gaps.extend_from_slice(all);
        firsts.iter().for_each(|gap| collector.keep_first(gap.clone()));
    }
    for &function in &memory::solution(db, program).reachable {
        for (kind, span, message, is_shared) in of_body(db, program, function) {
            let Some(location) = Location::of_site(db, program, Site { function, span: *span }) else { continue };
            let gap = Gap { kind: *kind, location, message: message.clone() };
            if *is_shared { collector.keep_first(gap) } else { collector.gaps.push(gap) }
        }
    }
    thread_locals(&mut collector, program);
    collector.gaps.into_iter().chain(collector.by_message.into_values()).collect()
}
