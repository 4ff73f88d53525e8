//! What other configurations compile. This reads the directives alone, so it is right even where they cut a statement in two.

use std::collections::BTreeSet;
use std::ops::Range;

use racelens_ir::{Program, Symbol, program};
use racelens_syntax::lexer::{self, Lexeme};
use racelens_syntax::unit::{self, Index};
use racelens_syntax::{Db, File, Span};

use crate::Location;
use crate::location::defining_item;

/// The directives of a file, each as a run of its lexemes.
#[salsa::tracked]
fn directives(db: &dyn Db, file: File) -> Vec<Range<usize>> {
    let lexemes = &lexer::lexed(db, file).lexemes;
    let end = |start: usize| (start + 1..lexemes.len()).find(|at| lexemes[*at].starts_line).unwrap_or(lexemes.len());
    (0..lexemes.len()).filter(|at| lexemes[*at].starts_directive()).map(|start| start..end(start)).collect()
}

fn directives_in(db: &dyn Db, place: Location) -> impl Iterator<Item = &Range<usize>> {
    let ranges = &lexer::lexed(db, place.file).ranges;
    directives(db, place.file).iter().filter(move |own| (place.start..place.end).contains(&ranges[own.start].start))
}

pub(super) fn has_directive(db: &dyn Db, place: Location) -> bool {
    directives_in(db, place).next().is_some()
}

/// Whether a directive comes just before a place, or just after it.
pub(super) fn is_beside_directive(db: &dyn Db, place: Location) -> bool {
    let ranges = &lexer::lexed(db, place.file).ranges;
    let [first, next] = [place.start, place.end].map(|offset| ranges.partition_point(|range| range.start < offset));
    directives(db, place.file).iter().any(|own| own.end == first || own.start == next)
}

/// Whether no directive in a function's body stands inside a statement, as after `if (x)` or before `else`.
pub(super) fn stand_between_statements(db: &dyn Db, body: Location) -> bool {
    let (lexemes, all) = (&lexer::lexed(db, body.file).lexemes, directives(db, body.file));
    directives_in(db, body).all(|own| {
        let follows_directive = all.iter().any(|other| other.end == own.start);
        let follows_statement = [";", "{", "}", ":"].contains(&lexemes[own.start - 1].text.as_str());
        (follows_directive || follows_statement) && lexemes.get(own.end).is_none_or(|next| next.text != "else")
    })
}

/// The branches that a place stands in, each by the text of its directive and of those before it in its chain.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Conditions(BTreeSet<String>);

impl Conditions {
    /// A header's include guard is none.
    pub fn at(db: &dyn Db, place: Location) -> Self {
        let lexemes = &lexer::lexed(db, place.file).lexemes;
        let words = |own: &Range<usize>| {
            Vec::from_iter(lexemes[own.start + 1..own.end].iter().map(|own: &Lexeme| own.text.as_str()))
        };
        let has_guard = match &directives(db, place.file)[..] {
            [first, second, ..] if first.start == 0 => {
                matches!((&words(first)[..], &words(second)[..]), (["ifndef", name], ["define", defined, ..]) if name == defined)
            }
            _ => false,
        };
        let mut open: Vec<String> = Vec::new();
        let before = Location { start: 0, end: place.start, ..place };
        for own in directives_in(db, before).skip(usize::from(has_guard)) {
            let words = words(own);
            match (words.first().copied().unwrap_or_default(), open.last_mut()) {
                ("if" | "ifdef" | "ifndef", _) => open.push(words.join(" ")),
                ("elif" | "elifdef" | "elifndef" | "else", Some(chain)) => *chain += &format!("\n{}", words.join(" ")),
                ("endif", _) => _ = open.pop(),
                _ => {}
            }
        }
        Self(open.into_iter().collect())
    }

    /// Whether the other place is compiled whenever this one is.
    pub fn imply(&self, other: &Self) -> bool {
        other.0.is_subset(&self.0)
    }
}

/// Whether some text has a name where this configuration compiles nothing: in another branch of an `#if`, or as the
/// argument of a macro that drops it.
fn skips_name(db: &dyn Db, index: &Index, place: Location, name: &str) -> bool {
    let lexed = lexer::lexed(db, place.file);
    let is_use = |at: &usize| {
        lexed.lexemes[*at].text == name
            && (place.start..place.end).contains(&lexed.ranges[*at].start)
            && !directives(db, place.file).iter().any(|own| own.contains(at))
    };
    let mut uses = BTreeSet::from_iter((0..lexed.lexemes.len()).filter(is_use).map(|at| at as u32));
    let origins = index.own_entries().filter(|_| !uses.is_empty()).flat_map(|entry| &entry.origins);
    let compiled = Vec::from_iter(origins.filter(|origin| index.files[origin.file as usize].file == place.file));
    for origin in compiled {
        uses.retain(|at| !(origin.first..=origin.last).contains(at));
    }
    !uses.is_empty()
}

/// The same, anywhere in a program's own files.
pub(super) fn program_skips_name(db: &dyn Db, program: Program<'_>, name: &str) -> bool {
    program::units(db, program).iter().map(|unit| unit::index(db, *unit)).any(|index| {
        let files = index.files.iter().filter(|source| source.own).map(|source| source.file);
        files.into_iter().any(|file| skips_name(db, index, Location { file, start: 0, end: u32::MAX }, name))
    })
}

/// The same, in a function's definition.
pub(super) fn function_skips_name(db: &dyn Db, program: Program<'_>, function: Symbol, name: &str) -> bool {
    definition(db, program, function).is_some_and(|(index, whole)| skips_name(db, index, whole, name))
}

fn definition<'db>(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Option<(&'db Index, Location)> {
    let (index, entry) = defining_item(db, program, function)?;
    let whole = Span { first: 0, last: entry.origins.len().checked_sub(1)? as u32 };
    Some((index, Location::of_span(db, index, entry, whole)?))
}

/// Whether a function's definition has a directive in it, so that it may do something else in another configuration.
pub(super) fn function_has_directive(db: &dyn Db, program: Program<'_>, function: Symbol) -> bool {
    definition(db, program, function).is_some_and(|(_, whole)| has_directive(db, whole))
}

/// Whether a function is compiled as strict C of a standard before the one with this `__STDC_VERSION__`.
pub(super) fn is_strictly_before(db: &dyn Db, program: Program<'_>, function: Symbol, version: u64) -> bool {
    let Some((_, unit)) = program::home(db, program, function) else { return false };
    unit::macro_number(db, unit, "__STRICT_ANSI__").is_some() && unit::standard(db, unit) < version
}

pub(super) const C99: u64 = 199901;
pub(super) const C11: u64 = 201112;

/// Where a file includes a system header.
pub(super) fn inclusions(db: &dyn Db, file: File, header: &str) -> Vec<Location> {
    let lexed = lexer::lexed(db, file);
    let includes = |own: &&Range<usize>| lexed.lexemes[own.start..own.end].iter().any(|word| word.text == header);
    let starts = directives(db, file).iter().filter(includes).map(|own| lexed.ranges[own.start].start);
    starts.map(|start| Location { file, start, end: start }).collect()
}
