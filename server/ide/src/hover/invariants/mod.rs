//! The inferred invariants, as lines of a hover or of a message.

mod formulas;

pub(crate) use formulas::in_words;
use std::collections::{BTreeMap, BTreeSet};

pub(super) use formulas::Writer;
use racelens_analysis::Site;
use racelens_ir::{Named, Op, Program, Symbol};
use racelens_provers::values::{self, Cell, Dim, Focus, Lock, Note, ThreadId, Trend, Value, Values, Write};
use racelens_syntax::{Db, Span};

use crate::{Location, naming};

const MAX_WRITES: usize = 4;
/// A register's use is looked for so many tokens from its name, since a copy of it has no instruction of its own.
const NEARBY: u32 = 12;

pub(crate) struct Invariants<'db> {
    writer: Writer<'db>,
    values: &'db Values,
}

fn thread_name(thread: ThreadId) -> &'static str {
    if thread.parent.is_none() { "main" } else { thread.function.name().as_str() }
}

pub(super) fn quoted(facts: &[String]) -> String {
    facts.iter().map(|fact| format!("`{fact}`")).collect::<Vec<_>>().join(", ")
}

fn total<'a>(writes: impl Iterator<Item = &'a Write>) -> Option<(Value, Trend)> {
    writes.map(|write| (write.value, write.trend)).reduce(|a, b| (a.0.join(b.0), a.1.join(b.1)))
}

impl<'db> Invariants<'db> {
    /// As they are seen from a function, or from none in particular.
    pub fn new(db: &'db dyn Db, program: Program<'db>, function: Option<Symbol>) -> Self {
        let function = function.filter(|function| !racelens_ir::program::is_variable(db, program, *function));
        let focus = values::focus_on(db, program, function.unwrap_or(Symbol::external("main")));
        let body = function.and_then(|function| racelens_ir::body(db, program, function));
        Self { writer: Writer { db, program, focus, body }, values: values::values(db, program, focus) }
    }

    /// The notes on the variable whose name is at a token.
    fn notes_at(&self, function: Symbol, named: Named, at: u32) -> Vec<&'db Note> {
        let notes = values::notes(self.writer.db, self.writer.program, function);
        let is_register =
            |var: racelens_ir::Var| self.writer.body.is_some_and(|body| !body.locals[var.index()].in_memory);
        let distance =
            |span: Span| (span.first.saturating_sub(at) + at.saturating_sub(span.last), span.last - span.first);
        match named {
            Named::Local(var) if is_register(var) => {
                // A register is set where the instruction ends at its name, and is used anywhere else.
                let own = notes
                    .iter()
                    .filter(|note| note.subject == Dim::Register(0, var) && (!note.is_new || note.span.last == at));
                Vec::from_iter(
                    own.filter(|note| distance(note.span).0 <= NEARBY)
                        .min_by_key(|note| (distance(note.span), !note.is_new)),
                )
            }
            _ => {
                let here = notes.iter().filter(|note| {
                    !matches!(note.subject, Dim::Register(..)) && (note.span.first == at || note.span.last == at)
                });
                let first = here
                    .clone()
                    .filter(|note| note.span.last == at || self.is_element(note))
                    .min_by_key(|note| (distance(note.span), note.block, note.position - usize::from(note.is_new)));
                let instruction = |note: &Note| (note.block, note.position - usize::from(note.is_new));
                here.filter(|note| first.is_some_and(|first| instruction(first) == instruction(note))).collect()
            }
        }
    }

    fn place_of(&self, note: &Note) -> Option<&'db racelens_ir::Place> {
        match &self.writer.body?.blocks[note.block.index()].instrs.get(note.position - usize::from(note.is_new))?.op {
            Op::Load { place, .. } | Op::Store { place, .. } => Some(place),
            _ => None,
        }
    }

    fn is_element(&self, note: &Note) -> bool {
        self.place_of(note).is_some_and(|place| matches!(place.steps.last(), Some(racelens_ir::Step::Element { .. })))
    }

    /// A variable's range and relations at a place, and whether that is where it is set.
    pub fn here(&self, function: Symbol, named: Named, at: u32) -> (Vec<String>, bool) {
        let (notes, mut facts) = (self.notes_at(function, named, at), Vec::new());
        let is_set = |note: &&Note| note.is_new && note.subject != Dim::Result;
        let is_store = |note: &&Note| {
            matches!(
                self.writer.body.map(|body| &body.blocks[note.block.index()].instrs[note.position - 1].op),
                Some(Op::Store { .. })
            )
        };
        for note in notes.iter().filter(|note| note.subject == Dim::Result) {
            let text = Location::of_site(self.writer.db, self.writer.program, Site { function, span: note.span })
                .map(|location| naming::shortened(location.text(self.writer.db)));
            facts.extend(
                text.zip(self.place_of(note))
                    .and_then(|(text, place)| formulas::of_value(&text, place.ty, note.environment.get(Dim::Result))),
            );
        }
        for note in notes.iter().filter(|note| note.subject != Dim::Result) {
            if let (Dim::Register(..), Some((name, ty))) = (note.subject, self.writer.variable(note.subject)) {
                facts.extend(formulas::of_value(&name, ty, note.environment.get(note.subject)));
            }
            facts.extend(self.writer.facts(&note.environment, |dim| dim == note.subject, false));
        }
        (facts, notes.iter().any(is_set) || notes.iter().filter(|note| note.is_new).any(is_store))
    }

    /// The lines for a variable or field. `covers` says whether a cell is part of it.
    pub fn of_variable(&self, place: Option<(Symbol, Named, u32)>, covers: impl Fn(Cell) -> bool) -> Vec<String> {
        let (facts, is_set) = place.map(|(function, named, at)| self.here(function, named, at)).unwrap_or_default();
        let mut lines = Vec::from_iter(
            (!facts.is_empty()).then(|| format!("{} {}", if is_set { "After this," } else { "Here," }, quoted(&facts))),
        );
        let writes: Vec<&Write> = self.values.writes.iter().filter(|write| covers(write.cell)).collect();
        let Some((_, ty)) = writes
            .first()
            .filter(|first| writes.iter().all(|write| write.cell == first.cell))
            .and_then(|first| self.writer.cell(first.cell))
        else {
            return lines;
        };
        lines.extend(match total(writes.iter().copied()) {
            Some((_, Trend { up: true, down: false })) => Some("While threads run, it only grows".into()),
            Some((_, Trend { up: false, down: true })) => Some("While threads run, it only shrinks".into()),
            _ => None,
        });
        for name in
            writes.iter().map(|write| thread_name(write.thread)).collect::<BTreeSet<_>>().into_iter().take(MAX_WRITES)
        {
            let value = total(writes.iter().copied().filter(|write| thread_name(write.thread) == name));
            let value = value.map(|(value, _)| value).filter(|value| formulas::of_value("", ty, *value).is_some());
            lines.extend(value.map(|value| format!("`{name}` may write {}", formulas::in_words(ty, value))));
        }
        lines
    }

    /// Whether the threads' writes to any of some cells are known, each to one instance.
    pub fn follows(&self, covers: impl Fn(Cell) -> bool) -> bool {
        self.values.writes.iter().any(|write| covers(write.cell) && write.cell.object.unique)
    }

    /// What holds of the cells that are written under the locks that `is_it` picks.
    pub fn of_lock(&self, is_it: impl Fn(Lock) -> bool) -> Option<String> {
        let mut invariants = self.values.invariants.iter().filter(|(lock, _)| is_it(**lock));
        let (_, memory) = invariants.next().filter(|_| invariants.next().is_none())?;
        let facts =
            self.writer.facts(memory, |dim| self.values.writes.iter().any(|write| Dim::Cell(write.cell) == dim), true);
        (!facts.is_empty()).then(|| format!("Whenever it is free, {}", quoted(&facts)))
    }

    /// What some writes leave true of each cell, in the order of their names.
    fn promises<'a>(&self, writes: impl Iterator<Item = &'a Write>) -> Vec<String> {
        let mut by_cell: BTreeMap<Cell, Vec<&Write>> = BTreeMap::new();
        writes.for_each(|write| by_cell.entry(write.cell).or_default().push(write));
        let promise = |(cell, writes): (Cell, Vec<&Write>)| {
            let ((name, ty), (value, trend)) = (self.writer.cell(cell)?, total(writes.into_iter())?);
            let way = [None, Some("only shrinks"), Some("only grows"), None]
                [2 * usize::from(trend.up) + usize::from(trend.down)];
            Some(match (way, formulas::in_words(ty, value)) {
                (Some(way), words) => format!("`{name}` {way} ({words})"),
                (None, words) => format!("`{name}` is set to {words}"),
            })
        };
        let mut promises: Vec<String> = by_cell.into_iter().filter_map(promise).collect();
        promises.sort();
        let more = promises.len().saturating_sub(MAX_WRITES);
        promises.truncate(MAX_WRITES);
        promises.extend((more > 0).then(|| format!("and {more} more")));
        promises
    }

    /// For a thread's function: what it relies on others to do at most, and what it does at most.
    pub fn of_thread(&self, function: Symbol) -> Vec<String> {
        let is_it = |thread: &ThreadId| {
            thread.function == function || (thread.parent.is_none() && function == Symbol::external("main"))
        };
        let rivals = self.values.rivals.iter().filter(|(thread, _)| is_it(thread)).flat_map(|(_, cells)| cells);
        let is_relied_on = |write: &&Write| {
            rivals.clone().any(|(cell, threads)| *cell == write.cell && threads.contains(&write.thread))
        };
        let relies = self.promises(self.values.writes.iter().filter(is_relied_on));
        let guarantees = self.promises(self.values.writes.iter().filter(|write| is_it(&write.thread)));
        let line = |start: &str, promises: Vec<String>| {
            (!promises.is_empty()).then(|| format!("{start} {}", promises.join("; ")))
        };
        line("Relies on the other threads:", relies)
            .into_iter()
            .chain(line("Guarantees to them:", guarantees))
            .collect()
    }
}

/// What is known at an assertion, and the other threads' writes to what it reads.
#[derive(Default)]
pub(crate) struct Obstacles {
    pub known: Vec<String>,
    pub writes: Vec<(Site, String)>,
    /// One of those is of a constant. Others may be in the way only because too little is known of their values.
    pub has_known_write: bool,
}

impl Obstacles {
    pub fn of(db: &dyn Db, program: Program<'_>, site: Site, location: Location) -> Self {
        let Some(body) = racelens_ir::body(db, program, site.function) else { return Self::default() };
        let writer = Writer { db, program, focus: Focus::Findings, body: Some(body) };
        let (invariants, mut obstacles) =
            (Invariants { writer, values: values::values(db, program, Focus::Findings) }, Self::default());
        let is_inside = |span: Span| {
            let own = Location::of_site(db, program, Site { span, ..site });
            own.is_some_and(|own| own.file == location.file && location.start <= own.start && own.end <= location.end)
        };
        let mut seen = Vec::new();
        for mention in body.mentions.iter().filter(|mention| is_inside(Span::at(mention.at))) {
            if !matches!(mention.named, Named::Function(_)) && !seen.contains(&mention.named) {
                let facts = invariants.here(site.function, mention.named, mention.at).0;
                // A macro may repeat the condition where it is not evaluated.
                seen.extend((!facts.is_empty()).then_some(mention.named));
                obstacles
                    .known
                    .extend(Vec::from_iter(facts.into_iter().filter(|fact| !obstacles.known.contains(fact))));
            }
        }
        let read = values::notes(db, program, site.function)
            .iter()
            .filter(|note| is_inside(note.span))
            .flat_map(|note| &note.cells);
        for cell in read.copied().collect::<BTreeSet<Cell>>() {
            let Some((name, ty)) = writer.cell(cell) else { continue };
            let is_rival = |write: &&Write| write.cell == cell && invariants.values.may_see(site.function, write);
            let mut by_site: BTreeMap<(Site, &str), Vec<&Write>> = BTreeMap::new();
            invariants
                .values
                .writes
                .iter()
                .filter(is_rival)
                .for_each(|write| by_site.entry((write.site, thread_name(write.thread))).or_default().push(write));
            obstacles.has_known_write |=
                by_site.values().flatten().any(|write| write.value.number.constant().is_some());
            obstacles.writes.extend(by_site.into_iter().filter_map(|((site, thread), writes)| {
                Some((
                    site,
                    format!(
                        "`{thread}` may write {} to `{name}`",
                        formulas::in_words(ty, total(writes.into_iter())?.0)
                    ),
                ))
            }));
        }
        obstacles
            .writes
            .sort_by_cached_key(|(site, _)| Location::of_site(db, program, *site).map(|location| location.order(db)));
        obstacles.writes.truncate(MAX_WRITES);
        obstacles
    }
}
