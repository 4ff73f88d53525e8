//! Editing text in a file's own style.

use racelens_syntax::{Db, File, lexer};

use super::obstacle::{Attempt, Obstacle};
use super::{Edit, Fix, FixKind};
use crate::{Certainty, Location};

#[derive(Clone, Copy)]
pub(crate) struct Text<'db> {
    db: &'db dyn Db,
    pub file: File,
    pub text: &'db str,
}

impl<'db> Text<'db> {
    pub fn new(db: &'db dyn Db, file: File) -> Self {
        Self { db, file, text: file.text(db) }
    }

    pub fn newline(self) -> &'static str {
        match self.text.find(['\n', '\r']).map(|at| &self.text[at..]) {
            Some(rest) if rest.starts_with("\r\n") => "\r\n",
            Some(rest) if rest.starts_with('\r') => "\r",
            _ => "\n",
        }
    }

    pub fn line_start(self, offset: u32) -> u32 {
        self.text[..offset as usize].rfind(['\n', '\r']).map_or(0, |at| at as u32 + 1)
    }

    pub fn line_end(self, offset: u32) -> u32 {
        self.text[offset as usize..].find(['\n', '\r']).map_or(self.text.len() as u32, |at| offset + at as u32)
    }

    /// The start of the line after.
    pub fn next_line(self, offset: u32) -> u32 {
        let end = self.line_end(offset);
        (end + if self.text[end as usize..].starts_with("\r\n") { 2 } else { 1 }).min(self.text.len() as u32)
    }

    pub fn indentation(self, offset: u32) -> &'db str {
        let line = &self.text[self.line_start(offset) as usize..];
        &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
    }

    pub fn starts_line(self, offset: u32) -> bool {
        self.text[self.line_start(offset) as usize..offset as usize].trim().is_empty()
    }

    /// The end of the line, if nothing but comments that end on it follows.
    pub fn end_if_last(self, offset: u32) -> Option<u32> {
        let (lexed, end) = (lexer::lexed(self.db, self.file), self.line_end(offset));
        let next = lexed.ranges.get(lexed.ranges.partition_point(|range| range.start < offset));
        let runs_on = lexed.comments.iter().any(|comment| comment.start < end && comment.end > end);
        (next.is_none_or(|next| next.start >= end) && !runs_on).then_some(end)
    }

    /// The end of the token before a place.
    pub fn previous_end(self, offset: u32) -> u32 {
        let ranges = &lexer::lexed(self.db, self.file).ranges;
        ranges[..ranges.partition_point(|range| range.start < offset)].last().map_or(0, |range| range.end)
    }
}

/// Edits that are made in any order.
#[derive(Clone, Default)]
pub(super) struct Edits {
    ranked: Vec<(Edit, i64)>,
    claims: Vec<String>,
    /// The bytes in the largest section that they make.
    pub widest: usize,
}

impl Edits {
    /// Insertions at one place come out by `rank`, and then in the order in which they were made.
    pub fn insert(&mut self, file: File, offset: u32, text: String, rank: i64) {
        self.ranked.push((Edit { location: Location { file, start: offset, end: offset }, text }, rank));
    }

    pub fn replace(&mut self, location: Location, text: String) {
        self.ranked.push((Edit { location, text }, 0));
    }

    /// Notes the name of a function that is edited, or of a variable that is added.
    pub fn claim(&mut self, name: &str) {
        self.claims.push(name.to_owned());
    }

    /// There is no fix if two edits overlap.
    pub fn into_fix(mut self, db: &dyn Db, kind: FixKind, title: String) -> Attempt<Fix> {
        self.ranked.sort_by_cached_key(|(edit, rank)| (edit.location.order(db), *rank));
        let mut edits: Vec<Edit> = Vec::new();
        for (edit, _) in self.ranked {
            match edits
                .last_mut()
                .filter(|last| last.location.file == edit.location.file && last.location.end >= edit.location.start)
            {
                Some(last) if last.location.end > edit.location.start => return Err(Obstacle::Layout),
                Some(last) => {
                    last.location.end = edit.location.end;
                    last.text += &edit.text;
                }
                None => edits.push(edit),
            }
        }
        Ok(Fix {
            kind,
            title,
            edits,
            claims: self.claims,
            widest: self.widest,
            doubt: None,
            mends: Certainty::Possible,
        })
    }
}
