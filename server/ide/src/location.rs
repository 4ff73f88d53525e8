//! From a run of an item's tokens to a place in a file. Nothing below this crate knows one.

use std::path::Path;

use racelens_analysis::Site;
use racelens_ir::{Linkage, Program, Symbol, program};
use racelens_syntax::items::Entry;
use racelens_syntax::preprocess::Origin;
use racelens_syntax::unit::{self, Index};
use racelens_syntax::{Db, File, Span, lexer};

/// Bytes of a file's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub file: File,
    pub start: u32,
    pub end: u32,
}

impl Location {
    pub fn start_of(file: File) -> Self {
        Self { file, start: 0, end: 0 }
    }

    pub(crate) fn of_origin(db: &dyn Db, index: &Index, origin: Origin) -> Self {
        let file = index.files[origin.file as usize].file;
        let ranges = &lexer::lexed(db, file).ranges;
        let (first, last) = (ranges.get(origin.first as usize), ranges.get(origin.last as usize));
        first.zip(last).map_or(Self::start_of(file), |(first, last)| Self { file, start: first.start, end: last.end })
    }

    /// Tokens from a macro's body count as the whole use of the macro.
    pub(crate) fn of_span(db: &dyn Db, index: &Index, entry: &Entry, span: Span) -> Option<Self> {
        let (first, last) = (*entry.origins.get(span.first as usize)?, *entry.origins.get(span.last as usize)?);
        let whole = Origin { first: first.first.min(last.first), last: first.last.max(last.last), ..first };
        Some(Self::of_origin(db, index, if first.file == last.file { whole } else { first }))
    }

    pub fn of_site(db: &dyn Db, program: Program<'_>, site: Site) -> Option<Self> {
        let (index, entry) = defining_item(db, program, site.function)?;
        Self::of_span(db, index, entry, site.span)
    }

    /// Where a function or variable is named in its definition.
    pub(crate) fn of_symbol(db: &dyn Db, program: Program<'_>, symbol: Symbol) -> Option<Self> {
        let span = match symbol.linkage() {
            Linkage::Within(owner, position) => {
                racelens_ir::body(db, program, owner)?.statics.get(position as usize)?.span
            }
            _ => Span::at(unit::index(db, program::home(db, program, symbol)?.1).definition(symbol.name())?.1.at),
        };
        Self::of_site(db, program, Site { function: symbol, span })
    }

    pub(crate) fn holds(self, file: File, offset: u32) -> bool {
        self.file == file && (self.start..=self.end).contains(&offset)
    }

    pub fn path(self, db: &dyn Db) -> &Path {
        self.file.path(db)
    }

    pub fn text(self, db: &dyn Db) -> &str {
        &self.file.text(db)[self.start as usize..self.end as usize]
    }

    /// Counted from 1.
    pub fn line(self, db: &dyn Db) -> usize {
        lexer::lines(db, self.file).line_of(self.start as usize) + 1
    }

    /// In characters, counted from 1.
    pub fn column(self, db: &dyn Db) -> usize {
        let line_start = lexer::lines(db, self.file).start(self.line(db) - 1).unwrap_or(0);
        self.file.text(db)[line_start..self.start as usize].chars().count() + 1
    }

    /// For sorting in the same way on every run, and wherever the project lies: its own files come first.
    pub fn order(self, db: &dyn Db) -> (bool, &std::ffi::OsStr, u32, u32) {
        (self.file.is_outside(db), self.path(db).as_os_str(), self.start, self.end)
    }
}

/// The item that the spans of a symbol's body refer to.
pub(crate) fn defining_item<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    symbol: Symbol,
) -> Option<(&'db Index, &'db Entry)> {
    if let Linkage::Within(owner, _) = symbol.linkage() {
        return defining_item(db, program, owner);
    }
    let index = unit::index(db, program::home(db, program, symbol)?.1);
    Some((index, index.definition(symbol.name())?.0))
}
