//! `// racelens: allow(CODE) REASON`.

use racelens_ir::{Named, Program, Symbol, program};
use racelens_syntax::{Db, File, lexer, unit};

use crate::{Code, Location, mentions};

/// One code of one comment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Allow {
    pub location: Location,
    pub code: String,
    /// It has silenced something.
    pub used: bool,
}

#[salsa::tracked]
fn allow_comments(db: &dyn Db, file: File) -> Vec<Allow> {
    let mut allows = Vec::new();
    for range in &lexer::lexed(db, file).comments {
        let location = Location { file, start: range.start, end: range.end };
        let asked = location
            .text(db)
            .trim_start_matches(['/', '*', '!', ' ', '\t'])
            .strip_prefix("racelens:")
            .map(str::trim_start);
        let codes =
            asked.and_then(|asked| asked.strip_prefix("allow")?.trim_start().strip_prefix('(')?.split_once(')'));
        allows.extend(codes.into_iter().flat_map(|(codes, _)| codes.split(',')).map(|code| Allow {
            location,
            code: code.trim().into(),
            used: false,
        }));
    }
    allows
}

/// The comments of one program.
pub(crate) struct Allows<'db> {
    db: &'db dyn Db,
    program: Program<'db>,
    pub all: Vec<Allow>,
}

impl<'db> Allows<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>) -> Self {
        let sources = program::units(db, program).iter().flat_map(|unit| &unit::index(db, *unit).files);
        let mut seen = rustc_hash::FxHashSet::default();
        let files = sources.map(|source| source.file).filter(|file| seen.insert(*file));
        Self { db, program, all: files.flat_map(|file| allow_comments(db, file)).cloned().collect() }
    }

    pub fn has_any(&self, code: Code) -> bool {
        self.all.iter().any(|allow| allow.code == code.name())
    }

    /// Which of some places are silenced. A comment takes its own line if a place is on it, and otherwise the next one.
    pub fn silence(&mut self, code: Code, places: &[Location]) -> Vec<bool> {
        let (db, mut silenced) = (self.db, vec![false; places.len()]);
        for allow in self.all.iter_mut().filter(|allow| allow.code == code.name()) {
            let on = |line: usize| {
                (0..places.len())
                    .filter(|at| places[*at].file == allow.location.file && places[*at].line(db) == line)
                    .collect::<Vec<_>>()
            };
            let last = Location { start: allow.location.end, ..allow.location }.line(db);
            let covered =
                Some(on(allow.location.line(db))).filter(|own| !own.is_empty()).unwrap_or_else(|| on(last + 1));
            covered.iter().for_each(|at| silenced[*at] = true);
            allow.used |= !covered.is_empty();
        }
        silenced
    }

    /// Whether a comment stands at the declaration of one of these variables and fields.
    pub fn silences_declaration(&mut self, code: Code, names: &[(Named, Option<Symbol>)]) -> bool {
        let (db, program) = (self.db, self.program);
        if self.all.is_empty() {
            return false;
        }
        let declarations = names.iter().flat_map(|&(named, owner)| mentions::declarations(db, program, named, owner));
        let places: Vec<Location> =
            declarations.filter_map(|(item, at)| item.locate(db, racelens_syntax::Span::at(at))).collect();
        // A comment at the end of one declaration says nothing of the one below it.
        let stands_alone =
            |allow: &Allow| crate::fixes::Text::new(db, allow.location.file).starts_line(allow.location.start);
        let covers = |allow: &Allow, place: &Location| {
            let last = Location { start: allow.location.end, ..allow.location }.line(db);
            place.file == allow.location.file
                && (place.line(db) == allow.location.line(db) || (place.line(db) == last + 1 && stands_alone(allow)))
        };
        let covering = self
            .all
            .iter_mut()
            .filter(|allow| allow.code == code.name() && places.iter().any(|place| covers(allow, place)));
        covering.map(|allow| allow.used = true).count() > 0
    }
}
