//! The queries that take a translation unit to its items.

use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::items::{self, Declared, Entry, Item, Role, Scope};
use crate::lexer::{self, Lexeme};
use crate::preprocess::{self, Output, Preprocessor, Problem, Source, State, Token};
use crate::reading::{Reader, Reading};
use crate::{Db, Name, Unit, parse, trimmed};

/// Consecutive items, indexed by the names that they declare.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Run {
    pub entries: Vec<Entry>,
    /// The entry, and the position in its `declares`.
    by_name: FxHashMap<Name, SmallVec<[(u32, u32); 2]>>,
}

impl Run {
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries.shrink_to_fit();
        let mut by_name: FxHashMap<_, SmallVec<_>> = FxHashMap::default();
        for (entry, index) in entries.iter().zip(0..) {
            for (declared, position) in entry.declares.iter().zip(0..) {
                by_name.entry(declared.name).or_default().push((index, position));
            }
        }
        Self { entries, by_name }
    }
}

/// The work on a file's leading `#include`s, which typing further down does not repeat.
#[derive(Debug)]
pub(crate) struct Prelude {
    pub state: State,
    pub scope: Scope,
    run: Arc<Run>,
    /// The tokens, instead of items, if the headers end in the middle of one.
    pub unsplit: Vec<Token>,
    /// What was last read after it. That saves time, and changes no result.
    last: Mutex<Option<Arc<Reading>>>,
}

#[salsa::tracked]
fn leading_lexemes(db: &dyn Db, unit: Unit) -> Vec<Lexeme> {
    let lexemes = &lexer::lexed(db, unit.file(db)).lexemes;
    // Comments and blank lines between the directives must make no difference.
    let evened = |lexeme: &Lexeme| Lexeme {
        after_space: lexeme.after_space && !lexeme.starts_line,
        at_margin: false,
        ..*lexeme
    };
    lexemes[..preprocess::leading_directives(lexemes)].iter().map(evened).collect()
}

#[salsa::tracked(no_eq)]
fn prelude(db: &dyn Db, unit: Unit) -> Prelude {
    let flags = unit.flags(db);
    let preamble = lexer::lex(&flags.preamble).lexemes;
    let mut preprocessor = Preprocessor::new(db, flags, State::new(unit.file(db)));
    preprocessor.read_preamble(&preamble);
    preprocessor.read_main(leading_lexemes(db, unit), 0);
    let Output { state, tokens, .. } = preprocessor.finish();
    let mut scope = Scope::default();
    let mut entries = items::split(&tokens, &mut scope);
    if entries.last().is_some_and(|entry| entry.malformed) {
        return Prelude {
            state,
            scope: Scope::default(),
            run: Arc::default(),
            unsplit: tokens,
            last: Mutex::default(),
        };
    }
    for entry in &mut entries {
        entry.item = parse::shared(db, &entry.item);
    }
    Prelude { state, scope, run: Arc::new(Run::new(entries)), unsplit: Vec::new(), last: Mutex::default() }
}

/// All the items of a translation unit.
#[derive(Debug, PartialEq, Eq)]
pub struct Index {
    runs: [Arc<Run>; 2],
    pub files: Vec<Source>,
    pub problems: Vec<Problem>,
    /// What no attribute marks is surely hidden.
    pub hides_symbols: bool,
}

impl Index {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.runs.iter().flat_map(|run| &run.entries)
    }

    /// The items in the main file and in the project's own headers.
    pub fn own_entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries().filter(|entry| self.files[entry.origins[0].file as usize].own)
    }

    /// Every declaration of a name at file scope, in order. Tags are included.
    pub fn declarations(&self, name: Name) -> impl Iterator<Item = (&Entry, &Declared)> {
        self.runs.iter().flat_map(move |run| {
            run.by_name.get(&name).into_iter().flatten().map(|&(entry, position)| {
                let entry = &run.entries[entry as usize];
                (entry, &entry.declares[position as usize])
            })
        })
    }

    /// The first of the firmest declarations of an identifier.
    pub fn definition(&self, name: Name) -> Option<(&Entry, &Declared)> {
        let ordinary = self.declarations(name).filter(|(_, declared)| declared.role != Role::Tag);
        ordinary.min_by_key(|(_, declared)| std::cmp::Reverse(declared.strength))
    }
}

#[salsa::tracked(no_eq)]
pub fn index(db: &dyn Db, unit: Unit) -> Index {
    let prelude = prelude(db, unit);
    let last = || prelude.last.lock().unwrap_or_else(PoisonError::into_inner);
    let (reader, before) = (Reader::new(db, unit, prelude, leading_lexemes(db, unit).len()), last().clone());
    let reading = Arc::new(before.and_then(|before| reader.after(&before)).unwrap_or_else(|| reader.all()));
    *last() = Some(reading.clone());
    Index {
        runs: [prelude.run.clone(), reading.run.clone()],
        files: reading.files.clone(),
        problems: reading.problems.clone(),
        hides_symbols: unit.flags(db).hides_symbols && !reading.has_visibility_pragma,
    }
}

/// The items that declare a name. This stops an edit to one item from reaching the users of another.
#[salsa::tracked]
pub fn declarations(db: &dyn Db, unit: Unit, name: Name) -> Vec<(Arc<Item>, Declared)> {
    trimmed(index(db, unit).declarations(name).map(|(entry, declared)| (entry.item.clone(), *declared)).collect())
}

/// Whether a system header declares a name, so that it belongs to another library.
#[salsa::tracked(returns(copy))]
pub fn is_from_system(db: &dyn Db, unit: Unit, name: Name) -> bool {
    let index = index(db, unit);
    index.declarations(name).any(|(entry, _)| {
        let source = index.files[entry.origins[0].file as usize];
        source.file != unit.file(db)
            && unit.flags(db).system_folders.iter().any(|folder| source.file.path(db).starts_with(folder))
    })
}

/// The value of a macro after the leading includes, if it is a plain number. The target is described that way.
pub fn macro_number(db: &dyn Db, unit: Unit, name: &str) -> Option<u64> {
    prelude(db, unit).state.value_of(name)?.parse().ok()
}

/// The value of `__STDC_VERSION__`, which is 0 for C89.
pub fn standard(db: &dyn Db, unit: Unit) -> u64 {
    let version = prelude(db, unit).state.value_of("__STDC_VERSION__");
    version.and_then(|version| version.trim_end_matches('L').parse().ok()).unwrap_or(0)
}

/// The whole unit's tokens after preprocessing, as `cc -E` would give them.
pub fn preprocessed(db: &dyn Db, unit: Unit) -> (Vec<Token>, Vec<Problem>) {
    let flags = unit.flags(db);
    let preamble = lexer::lex(&flags.preamble).lexemes;
    let mut preprocessor = Preprocessor::new(db, flags, State::new(unit.file(db)));
    preprocessor.read_preamble(&preamble);
    preprocessor.read_main(&lexer::lexed(db, unit.file(db)).lexemes, 0);
    let Output { state, tokens, .. } = preprocessor.finish();
    (tokens, state.problems)
}
