//! Finding and opening headers.

use std::path::{Path, PathBuf};

use super::{Frame, Origin, Preprocessor, Source, Token, spell};
use crate::lexer::{self, Kind};
use crate::{Contents, Db, File, GapKind, Name, limits};

/// The work that opening a file counts for.
const OPENING_COST: usize = 500;

pub(super) struct Header {
    name: String,
    quoted: bool,
}

pub(super) struct Found {
    file: File,
    path: PathBuf,
    next_folder: usize,
}

/// The value of `__FILE__`. It names no folder, so that the program is the same wherever it lies.
pub(super) fn portable_name(path: &Path) -> String {
    format!("./{}", path.file_name().unwrap_or_default().to_string_lossy())
}

/// The macro of an `#ifndef` that spans the whole file.
#[salsa::tracked(returns(copy))]
fn include_guard(db: &dyn Db, file: File) -> Option<Name> {
    let mut lines = lexer::lexed(db, file).lexemes.chunk_by(|_, next| !next.starts_line);
    let guard = match lines.next()? {
        [hash, test, guard] if hash.starts_directive() && test.text == "ifndef" => guard.text,
        _ => return None,
    };
    let mut depth = 1;
    while depth > 0 {
        match lines.next()? {
            [hash, name, ..] if hash.starts_directive() => match name.text.as_str() {
                "if" | "ifdef" | "ifndef" => depth += 1,
                "endif" => depth -= 1,
                "else" | "elif" | "elifdef" | "elifndef" if depth == 1 => return None,
                _ => {}
            },
            _ => {}
        }
    }
    lines.next().is_none().then_some(guard)
}

impl Preprocessor<'_> {
    pub(super) fn header_name(&mut self, tokens: Vec<Token>) -> Option<Header> {
        let is_computed = tokens.first()?.lexeme.kind == Kind::Word;
        let tokens = if is_computed { self.expand_alone(tokens) } else { tokens };
        let text = spell(&tokens);
        let quoted = text.starts_with('"');
        let (name, _) = text.strip_prefix(['"', '<'])?.split_once(if quoted { '"' } else { '>' })?;
        // `#include __BASE_FILE__` may stand in a header in another folder.
        let main = self.state.files[0].file.path(self.db);
        if is_computed && name == portable_name(main) && main.is_absolute() {
            return Some(Header { name: main.to_string_lossy().into_owned(), quoted });
        }
        Some(Header { name: name.to_owned(), quoted })
    }

    pub(super) fn find_header(&mut self, header: &Header, next: bool) -> Option<Found> {
        let frame = self.frames.last()?;
        let quote_folders = &self.flags.quote_folders;
        let start = match (next && frame.next_folder > 0, header.quoted) {
            (true, _) => frame.next_folder,
            (false, true) => 0,
            (false, false) => quote_folders.len(),
        };
        let beside = frame.path.parent().filter(|_| header.quoted && !next).map(|folder| (folder, 0));
        let searched = quote_folders.iter().chain(&self.flags.folders).map(PathBuf::as_path).zip(1..).skip(start);
        let absolute = Path::new(&header.name).is_absolute().then_some((Path::new(""), 0));
        absolute.into_iter().chain(beside).chain(searched).find_map(|(folder, next_folder)| {
            let path = folder.join(&header.name);
            let file = self.db.file(&path);
            let contents = file.contents(self.db);
            self.dependencies.headers.insert(file, contents.clone());
            (*contents != Contents::Missing).then_some(Found { file, path, next_folder })
        })
    }

    pub(super) fn include(&mut self, tokens: Vec<Token>, directive: &str, origin: Origin) {
        self.state.work += OPENING_COST;
        let Some(header) = self.header_name(tokens) else {
            return self.problem(GapKind::Unparsed, origin, "this `#include` names no file".into());
        };
        let Some(Found { file, path, next_folder }) = self.find_header(&header, directive == "include_next") else {
            return self.problem(GapKind::MissingInclude, origin, format!("can't find `{}`", header.name));
        };
        if let Contents::Refused(reason) = file.contents(self.db) {
            return self.problem(GapKind::MissingInclude, origin, format!("can't include `{}`: {reason}", header.name));
        }
        let guarded = include_guard(self.db, file).is_some_and(|guard| self.state.macros.contains_key(&guard));
        if guarded || self.state.included_once.contains(&file) {
            return;
        }
        if self.frames.len() >= limits::INCLUDE_DEPTH {
            // Leave the whole nest: a file that includes itself twice would otherwise take 2^depth steps.
            self.frames.truncate(1);
            return self.problem(GapKind::Budget, origin, "includes are nested too deeply here".into());
        }
        if directive == "import" {
            self.state.included_once.insert(file);
        }
        let files = &mut self.state.files;
        let by_flag = self.frames.last().is_some_and(|frame| frame.synthetic);
        let own = header.quoted && !by_flag && files[origin.file as usize].own;
        let index = files.iter().position(|source| source.file == file).unwrap_or_else(|| {
            files.push(Source { file, own });
            files.len() - 1
        });
        self.frames.push(Frame { next_folder, ..Frame::new(&lexer::lexed(self.db, file).lexemes, index as u32, path) });
    }
}
