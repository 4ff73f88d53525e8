//! Adds a mutex, and holds it around all the accesses.

use racelens_ir::{Program, program};
use racelens_syntax::{Db, File, Name, Span, lexer, preprocess, unit};

use super::access::{self, Access};
use super::configurations::{self, Conditions};
use super::obstacle::{Attempt, Obstacle};
use super::source::Source;
use super::spelling::Spelling;
use super::text::{Edits, Text};
use super::{FixKind, Proposal, Race, lock_choice, names, sections};
use crate::location::defining_item;
use crate::{Finding, Location, mentions};

/// The functions of one file that take the mutex, in order, each with its accesses.
type Users<'a, 'db> = &'a [(Source<'db>, Vec<Access<'db>>)];

/// Declares the mutex above the functions that take it, and in all their configurations: after the variable if it is there.
fn declare(finding: &Finding, users: Users<'_, '_>, declaration: &str, edits: &mut Edits) -> Option<()> {
    let Source { db, program, function, .. } = users[0].0;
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
    let serves_all = |offset: &u32| {
        let here = Conditions::at(db, Location { start: *offset, end: *offset, ..start });
        users.iter().all(|(source, accesses)| accesses.iter().all(|own| source.conditions(own.node).imply(&here)))
    };
    let ends = ends.filter(|end| end.file == start.file && end.end < start.start);
    let after_variable = ends.filter_map(|end| text.end_if_last(end.end)).find(serves_all);
    let previous = Some(text.previous_end(start.start)).filter(|end| *end > 0).and_then(|end| text.end_if_last(end));
    let (offset, line) = match (after_variable, previous) {
        (Some(end), _) => (end, format!("{newline}{declaration}")),
        (None, Some(end)) => (end, format!("{newline}{newline}{declaration}")),
        (None, None) => (start.start, format!("{declaration}{newline}{newline}")),
    };
    // A file that includes the header under an `#if` is also built where there is none.
    let here = Conditions::at(db, Location { start: offset, end: offset, ..start });
    let inclusions = configurations::inclusions(db, start.file, "<pthread.h>");
    let has_header = inclusions.is_empty() || inclusions.iter().any(|own| here.imply(&Conditions::at(db, *own)));
    // One that declares the library itself, as a preprocessed file does, lacks its macros and would clash with the header.
    let declares_library = index.declarations(Name::new("pthread_create")).next().is_some()
        && !index.files.iter().any(|source| source.file.path(db).ends_with("pthread.h"));
    if !serves_all(&offset) || !has_header || declares_library {
        return None;
    }
    // A header that comes further down is of no use here, and including one twice does no harm.
    let lexed = lexer::lexed(db, start.file);
    let leading = preprocess::leading_directives(&lexed.lexemes)
        .checked_sub(1)
        .map(|last| lexed.ranges[last].end)
        .filter(|end| *end <= offset && here.imply(&Conditions::at(db, Location { start: *end, end: *end, ..start })));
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

/// Whether every program that compiles one of some files links with the first, which is to define the mutex. In a header
/// it would be one mutex for each file that includes it.
fn link_together(db: &dyn Db, program: Program<'_>, files: &[File]) -> bool {
    let has = |program, file: File| program::units(db, program).iter().any(|unit| unit.file(db) == file);
    let all = program::programs(db, program.project(db));
    files.iter().all(|file| has(program, *file))
        && all.into_iter().all(|other| has(other, files[0]) || !files.iter().any(|file| has(other, *file)))
}

/// After the last names in the subject, which say most: `job_next_lock` for `struct job.next`. An index says nothing.
fn name_for(db: &dyn Db, program: Program<'_>, finding: &Finding, files: &[File]) -> String {
    // The new name is all ASCII.
    let words = names::words(&finding.subject).flat_map(|word| word.split(|c: char| !c.is_ascii()));
    let is_name = |word: &&str| word.starts_with(|c: char| !c.is_ascii_digit()) && Name::new(word).class().is_none();
    let mut words = Vec::from_iter(words.filter(is_name));
    words.push(if words.last().is_some_and(|last| last.ends_with("lock")) { "mutex" } else { "lock" });
    let is_taken = |name: &str| {
        program::units(db, program).iter().any(|unit| unit::index(db, *unit).definition(Name::new(name)).is_some())
            || files.iter().any(|file| lexer::lexed(db, *file).lexemes.iter().any(|lexeme| lexeme.text == name))
    };
    let wanted = words[words.len().saturating_sub(3)..].join("_");
    let mut names = std::iter::once(wanted.clone()).chain((2..).map(|number| format!("{wanted}{number}")));
    names.find(|name| !is_taken(name)).unwrap_or_default()
}

/// Its sections hold no other locking and no wait, so it can't be part of a deadlock.
pub(super) fn proposal(race: &Race<'_>) -> Proposal {
    let &Race { db, program, finding, .. } = race;
    let functions = access::by_function(db, program, &race.touches)?;
    let by_file = Vec::from_iter(functions.chunk_by(|a, b| a.0.text.file == b.0.text.file));
    let files = Vec::from_iter(by_file.iter().map(|users| users[0].0.text.file));
    let may_name_it = functions.iter().all(|(source, _)| source.may_name_statics());
    if program::is_kernel(db, program) || files.is_empty() || !may_name_it || !link_together(db, program, &files) {
        return Err(Obstacle::NoSpelling);
    }
    let name = name_for(db, program, finding, &files);
    let spell = |source, access: Access<'_>| -> Attempt<_> {
        lock_choice::check_context(source, access.touch.site)?;
        Ok(Spelling::plain("pthread_mutex", &format!("&{name}")))
    };
    race.grouped(|grouping| {
        let mut edits = sections::guard_all(&functions, grouping, &spell)?;
        edits.claim(&name);
        for (position, users) in by_file.iter().enumerate() {
            let declaration = match (position, by_file.len()) {
                (0, 1) => format!("static pthread_mutex_t {name} = PTHREAD_MUTEX_INITIALIZER;"),
                (0, _) => format!("pthread_mutex_t {name} = PTHREAD_MUTEX_INITIALIZER;"),
                _ => format!("extern pthread_mutex_t {name};"),
            };
            declare(finding, users, &declaration, &mut edits).ok_or(Obstacle::Configurations)?;
        }
        edits.into_fix(db, FixKind::NewMutex, format!("Guard `{}` with a new mutex, `{name}`", finding.subject))
    })
}
