//! Adds a mutex, and holds it around all the accesses.

use racelens_ir::{Program, Symbol, program};
use racelens_syntax::{Db, Name, Span, lexer, preprocess, unit};

use super::sections::{self, Spelling};
use super::text::{Edits, Text};
use super::{Fix, FixKind};
use crate::findings::Touch;
use crate::location::defining_item;
use crate::{Finding, Location, mentions};

/// Declares the mutex in the file of a function, above that function: after the variable if it is there.
fn declare(
    db: &dyn Db,
    program: Program<'_>,
    finding: &Finding,
    function: Symbol,
    declaration: &str,
    edits: &mut Edits,
) -> Option<()> {
    let (index, entry) = defining_item(db, program, function)?;
    let start = Location::of_span(db, index, entry, Span::at(0))?;
    let (text, newline) = (Text::new(db, start.file), Text::new(db, start.file).newline());
    let variable = finding
        .evidence
        .names
        .first()
        .into_iter()
        .flat_map(|&(named, owner)| mentions::declarations(db, program, named, owner));
    let ends = variable.filter(|(item, _)| item.entry.item.words.last().is_some_and(|last| last.text == ";"));
    let ends = ends.filter_map(|(item, _)| item.locate(db, Span::at(item.entry.origins.len() as u32 - 1)));
    let after_variable =
        ends.filter(|end| end.file == start.file && end.end < start.start).find_map(|end| text.end_if_last(end.end));
    let previous = Some(text.previous_end(start.start)).filter(|end| *end > 0).and_then(|end| text.end_if_last(end));
    let (offset, line) = match (after_variable, previous) {
        (Some(end), _) => (end, format!("{newline}{declaration}")),
        (None, Some(end)) => (end, format!("{newline}{newline}{declaration}")),
        (None, None) => (start.start, format!("{declaration}{newline}{newline}")),
    };
    // A header that comes further down is of no use here, and including one twice does no harm.
    let lexed = lexer::lexed(db, start.file);
    let leading = preprocess::leading_directives(&lexed.lexemes)
        .checked_sub(1)
        .map(|last| lexed.ranges[last].end)
        .filter(|end| *end <= offset);
    let is_above = |declared: &racelens_syntax::items::Entry| {
        let variable_entries = index.entries().take_while(|other| {
            let origin = other.origins[0];
            index.files[origin.file as usize].file != start.file || lexed.ranges[origin.first as usize].start < offset
        });
        variable_entries.into_iter().any(|other| std::ptr::eq(other, declared))
    };
    if !index.declarations(Name::new("pthread_mutex_lock")).any(|(declared, _)| is_above(declared)) {
        match leading {
            Some(end) => {
                edits.insert(start.file, text.line_end(end), format!("{newline}#include <pthread.h>"), i64::MIN)
            }
            None if offset == start.start => {
                edits.insert(start.file, offset, format!("#include <pthread.h>{newline}{newline}"), i64::MIN)
            }
            None => edits.insert(
                start.file,
                text.line_start(lexed.ranges.first()?.start),
                format!("#include <pthread.h>{newline}{newline}"),
                i64::MIN,
            ),
        }
    }
    edits.insert(start.file, offset, line, i64::MIN + 1);
    Some(())
}

pub(super) fn fixes(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    let touches: Vec<&Touch> = finding.evidence.touches.iter().collect();
    let mut firsts = sections::by_function(db, &touches);
    firsts.dedup_by_key(|(_, touches)| touches[0].location.file);
    let words = finding.subject.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let words: Vec<&str> = words
        .filter(|word| word.starts_with(|c: char| !c.is_ascii_digit()) && Name::new(word).class().is_none())
        .take(3)
        .collect();
    let is_declared = |name: &str| {
        program::units(db, program).iter().any(|unit| unit::index(db, *unit).definition(Name::new(name)).is_some())
    };
    let name =
        Text::new(db, finding.location().file).fresh_name(&[&words[..], &["lock"]].concat().join("_"), is_declared);
    let spelling = Spelling::Pair(format!("pthread_mutex_lock(&{name})"), format!("pthread_mutex_unlock(&{name})"));
    let fix = |whole| {
        let mut edits = sections::guard_all(db, program, &touches, whole, |_| Some(spelling.clone()))?;
        for (position, (function, _)) in firsts.iter().enumerate() {
            let declaration = match (position, firsts.len()) {
                (0, 1) => format!("static pthread_mutex_t {name} = PTHREAD_MUTEX_INITIALIZER;"),
                (0, _) => format!("pthread_mutex_t {name} = PTHREAD_MUTEX_INITIALIZER;"),
                _ => format!("extern pthread_mutex_t {name};"),
            };
            declare(db, program, finding, *function, &declaration, &mut edits)?;
        }
        edits.into_fix(db, FixKind::NewMutex, format!("Guard `{}` with a new mutex, `{name}`", finding.subject))
    };
    [true, false].into_iter().filter_map(fix).collect()
}
