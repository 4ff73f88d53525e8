//! Under which `#if`s a place stands. This reads the directives alone, so it is right even where they cut a statement in two.

use std::collections::BTreeSet;
use std::ops::Range;

use racelens_syntax::lexer::{self, Lexeme};
use racelens_syntax::{Db, File};

use crate::Location;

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

/// Where a file includes a system header.
pub(super) fn inclusions(db: &dyn Db, file: File, header: &str) -> Vec<Location> {
    let lexed = lexer::lexed(db, file);
    let includes = |own: &&Range<usize>| lexed.lexemes[own.start..own.end].iter().any(|word| word.text == header);
    let starts = directives(db, file).iter().filter(includes).map(|own| lexed.ranges[own.start].start);
    starts.map(|start| Location { file, start, end: start }).collect()
}
