//! Reads what follows a file's leading includes. After an edit it reads only the items that the edit is in, or those from there on.
//!
//! Items are kept only where reading them again would surely give the same, so the result depends on the text alone. The macros at
//! the edit come from running the directives before it, which costs far less than to expand and split the text between them.

use std::ops::Range;
use std::sync::Arc;

use crate::items::{self, Entry};
use crate::lexer::{self, Lexed, Lexeme};
use crate::preprocess::{Dependencies, Output, Preprocessor, Problem, Source};
use crate::unit::{Prelude, Run};
use crate::{Db, Unit, limits};

/// One reading of a file, and what it takes to tell how much of it an edit leaves alone.
#[derive(Debug)]
pub(crate) struct Reading {
    pub run: Arc<Run>,
    pub files: Vec<Source>,
    pub problems: Vec<Problem>,
    pub has_visibility_pragma: bool,
    lexed: Arc<Lexed>,
    dependencies: Dependencies,
    /// No less than what reading all of it would count.
    work: usize,
}

/// The lexemes that differ between two texts.
struct Change {
    start: usize,
    old_end: usize,
    new_end: usize,
}

impl Change {
    fn between(old: &[Lexeme], new: &[Lexeme]) -> Self {
        let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
        let same = old[start..].iter().rev().zip(new[start..].iter().rev()).take_while(|(a, b)| a == b).count();
        Self { start, old_end: old.len() - same, new_end: new.len() - same }
    }

    /// Where a position in the old text is in the new one, unless it is inside the change.
    fn moved(&self, at: usize) -> usize {
        if at < self.old_end { at } else { at - self.old_end + self.new_end }
    }

    fn may_touch_directive(&self, old: &[Lexeme], new: &[Lexeme]) -> bool {
        let line = old[..self.start].iter().rposition(|lexeme| lexeme.starts_line).unwrap_or(0);
        old[line..self.old_end].iter().chain(&new[line..self.new_end]).any(Lexeme::starts_directive)
    }

    /// An entry that comes after the change.
    fn moved_entry(&self, entry: &Entry) -> Entry {
        let mut entry = entry.clone();
        for origin in entry.origins.iter_mut().filter(|origin| origin.file == 0) {
            origin.first = self.moved(origin.first as usize) as u32;
            origin.last = self.moved(origin.last as usize) as u32;
        }
        entry
    }
}

/// A place between two entries where no macro is open, so that reading can begin or stop there.
#[derive(Clone, Copy)]
struct Seam {
    /// How many entries come before it, and how many lexemes of the main file.
    entries: usize,
    lexemes: usize,
}

/// The position after an entry's `;` or `}`, if the main file spells that.
fn end_of(entry: &Entry) -> Option<usize> {
    let last = entry.origins.last().filter(|last| last.file == 0 && !last.in_macro)?;
    Some(last.last as usize + 1)
}

/// Those before the first malformed entry. Where that one ends depends on all that follows it.
fn seams(entries: &[Entry]) -> impl Iterator<Item = Seam> {
    let sound = entries.iter().take_while(|entry| !entry.malformed);
    sound.zip(1..).filter_map(|(entry, entries)| Some(Seam { entries, lexemes: end_of(entry)? }))
}

/// Whether two runs of entries leave the same scope behind.
fn declare_alike(a: &[Entry], b: &[Entry]) -> bool {
    let [a, b] = [a, b].map(|entries| entries.iter().flat_map(|entry| &entry.declares));
    a.map(|own| (own.name, own.role, own.is_type)).eq(b.map(|own| (own.name, own.role, own.is_type)))
}

/// Reads a unit's main file as it is now.
pub(crate) struct Reader<'a> {
    db: &'a dyn Db,
    unit: Unit,
    prelude: &'a Prelude,
    lexed: &'a Arc<Lexed>,
    /// Where the prelude ends.
    first: Seam,
}

impl<'a> Reader<'a> {
    pub fn new(db: &'a dyn Db, unit: Unit, prelude: &'a Prelude, leading: usize) -> Self {
        let lexed = lexer::shared_lexed(db, unit.file(db));
        Self { db, unit, prelude, lexed, first: Seam { entries: 0, lexemes: leading } }
    }

    pub fn all(&self) -> Reading {
        let (output, entries) = self.read(&[], 0..usize::MAX);
        self.reading(output, entries)
    }

    /// What `all` would give, with as much as can be kept of an earlier reading.
    pub fn after(&self, old: &Reading) -> Option<Reading> {
        let is_unchanged = old.dependencies.headers.iter().all(|(file, contents)| file.contents(self.db) == contents);
        if !is_unchanged || !self.is_plain(old) || !self.prelude.unsplit.is_empty() {
            return None;
        }
        let (before, now) = (&old.lexed.lexemes, &self.lexed.lexemes);
        let change = Change::between(before, now);
        let has_moved = |&&(at, line): &&_| lexer::line_of(self.db, self.unit.file(self.db), change.moved(at)) != line;
        let first_moved = old.dependencies.lines.iter().filter(has_moved).map(|(at, _)| *at).min();
        let start = first_moved.map_or(change.start, |moved| moved.min(change.start));
        let from = seams(&old.run.entries).take_while(|seam| seam.lexemes <= start).last().unwrap_or(self.first);
        let is_local = first_moved.is_none() && !change.may_touch_directive(before, now);
        let local = if is_local { self.only_edited(old, from, &change) } else { None };
        local.or_else(|| self.onwards(old, from))
    }

    /// Whether each of its items depends only on its own lexemes, on the directives before it and on the scope.
    fn is_plain(&self, reading: &Reading) -> bool {
        !reading.dependencies.has_stateful_text
            && !reading.dependencies.headers.contains_key(&self.unit.file(self.db))
            && reading.problems.len() == self.prelude.state.problems.len()
            && reading.problems.len() < limits::PROBLEMS
            && reading.work < limits::UNIT_TOKENS
    }

    /// Reads up to the first seam after a change, and keeps what follows if that still means the same.
    fn only_edited(&self, old: &Reading, from: Seam, change: &Change) -> Option<Reading> {
        let to = seams(&old.run.entries).find(|seam| seam.lexemes > change.old_end)?;
        let (kept, end) = (&old.run.entries[..from.entries], change.moved(to.lexemes));
        let (output, edited) = self.read(kept, from.lexemes..end);
        let is_closed = seams(&edited).any(|seam| seam.entries == edited.len() && seam.lexemes == end);
        if !is_closed || !declare_alike(&edited, &old.run.entries[from.entries..to.entries]) {
            return None;
        }
        let later = old.run.entries[to.entries..].iter().map(|entry| change.moved_entry(entry));
        let mut reading = self.joined(old, from, output, edited.into_iter().chain(later))?;
        let later_lines = old.dependencies.lines.iter().filter(|(at, _)| *at >= to.lexemes);
        reading.dependencies.lines.extend(later_lines.map(|&(at, line)| (change.moved(at), line)));
        Some(Reading { files: old.files.clone(), has_visibility_pragma: old.has_visibility_pragma, ..reading })
    }

    fn onwards(&self, old: &Reading, from: Seam) -> Option<Reading> {
        let (output, entries) = self.read(&old.run.entries[..from.entries], from.lexemes..usize::MAX);
        self.joined(old, from, output, entries.into_iter())
    }

    /// The old entries up to a seam, and then the new ones.
    fn joined(&self, old: &Reading, from: Seam, output: Output, new: impl Iterator<Item = Entry>) -> Option<Reading> {
        let mut reading = self.reading(output, old.run.entries[..from.entries].iter().cloned().chain(new).collect());
        let Dependencies { headers, lines, .. } = &mut reading.dependencies;
        headers.extend(old.dependencies.headers.clone());
        // The directives before the seam have been run again.
        lines.retain(|(at, _)| *at >= from.lexemes);
        lines.extend(old.dependencies.lines.iter().filter(|(at, _)| *at < from.lexemes));
        reading.work += old.work - self.prelude.state.work();
        self.is_plain(&reading).then_some(reading)
    }

    /// The entries of some lexemes, given those before them.
    fn read(&self, before: &[Entry], window: Range<usize>) -> (Output, Vec<Entry>) {
        let preprocessor = Preprocessor::new(self.db, self.unit.flags(self.db), self.prelude.state.clone());
        let mut preprocessor = preprocessor.within(window);
        preprocessor.read_main(&self.lexed.lexemes, self.first.lexemes);
        let mut output = preprocessor.finish();
        output.tokens.splice(0..0, self.prelude.unsplit.iter().copied());
        let mut scope = self.prelude.scope.clone();
        for entry in before {
            scope.declare(&entry.declares);
        }
        let entries = items::split(&output.tokens, &mut scope);
        (output, entries)
    }

    fn reading(&self, Output { state, dependencies, .. }: Output, entries: Vec<Entry>) -> Reading {
        Reading {
            run: Arc::new(Run::new(entries)),
            work: state.work(),
            files: state.files,
            problems: state.problems,
            has_visibility_pragma: state.has_visibility_pragma,
            lexed: self.lexed.clone(),
            dependencies,
        }
    }
}
