//! The preprocessor. It follows GCC wherever the standard leaves a choice.
//!
//! It never fails: what it can't do becomes a [`Problem`], and it carries on.

mod condition;
mod directives;
mod expand;
mod features;
mod include;
mod macros;
mod platforms;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::lexer::{self, Kind, Lexeme};
use crate::{Contents, Db, File, Flags, GapKind, Name, limits};
use expand::Expansion;
use macros::Macro;

/// Where a token stands, as a run of a file's lexemes. For what a macro's body produces, it is the use of the macro.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// An index into [`State::files`].
    pub file: u32,
    pub first: u32,
    pub last: u32,
    /// The token comes from a macro's body, so the file does not spell it.
    pub generated: bool,
    /// The token went through a macro, in its body or in an argument.
    pub in_macro: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    pub lexeme: Lexeme,
    pub origin: Origin,
    /// It named a macro that was being expanded, so it is never expanded again.
    painted: bool,
    /// It is the value of `__LINE__`.
    pub is_line: bool,
    /// The `#pragma pack` in force, or 0.
    pub pack: u8,
}

impl Token {
    fn new(lexeme: Lexeme, origin: Origin) -> Self {
        Self { lexeme, origin, painted: false, is_line: false, pack: 0 }
    }

    pub fn text(&self) -> Name {
        self.lexeme.text
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub kind: GapKind,
    pub origin: Origin,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub file: File,
    /// The main file, or one that it reaches by `#include "…"` alone.
    pub own: bool,
}

/// All that carries over from one part of a translation unit to the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// The main file comes first.
    pub files: Vec<Source>,
    pub problems: Vec<Problem>,
    /// There is a `#pragma GCC visibility`, which is not followed.
    pub has_visibility_pragma: bool,
    macros: FxHashMap<Name, Arc<Macro>>,
    pushed_macros: Vec<(Name, Option<Arc<Macro>>)>,
    included_once: FxHashSet<File>,
    packing: Vec<u8>,
    counter: u32,
    work: usize,
}

impl State {
    pub fn new(main: File) -> Self {
        Self {
            files: vec![Source { file: main, own: true }],
            problems: Vec::new(),
            has_visibility_pragma: false,
            macros: macros::builtins().collect(),
            pushed_macros: Vec::new(),
            included_once: FxHashSet::default(),
            packing: vec![0],
            counter: 0,
            work: 0,
        }
    }

    /// The tokens that have been handled so far.
    pub(crate) fn work(&self) -> usize {
        self.work
    }

    /// The text of a macro whose body is one token, with or without parentheses.
    pub fn value_of(&self, name: &str) -> Option<Name> {
        self.macros.get(&Name::new(name))?.single_token()
    }
}

/// All that a reading has depended on besides its lexemes and the state that it began with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Dependencies {
    /// The headers that were looked for.
    pub headers: FxHashMap<File, Contents>,
    /// The lexemes of the main file whose lines were asked for, with those lines.
    pub lines: Vec<(usize, usize)>,
    /// Something other than a directive has changed the state, as `__COUNTER__` and `_Pragma` do.
    pub has_stateful_text: bool,
}

/// What a preprocessor has made of all that it has read.
pub(crate) struct Output {
    pub state: State,
    pub tokens: Vec<Token>,
    pub dependencies: Dependencies,
}

/// An `#if` whose `#endif` is still to come.
struct Conditional {
    taken: bool,
    origin: Origin,
}

/// A file that is being read.
struct Frame<'a> {
    lexemes: &'a [Lexeme],
    at: usize,
    file: u32,
    path: PathBuf,
    /// Where `#include_next` goes on in the search path.
    next_folder: usize,
    conditionals: Vec<Conditional>,
    /// What `#line` has done to `__LINE__` and `__FILE__`.
    line_shift: i64,
    presumed_name: Option<Name>,
    /// The lexemes are the preamble's, which is in no file.
    synthetic: bool,
}

impl<'a> Frame<'a> {
    fn new(lexemes: &'a [Lexeme], file: u32, path: PathBuf) -> Self {
        let conditionals = Vec::new();
        Self {
            lexemes,
            at: 0,
            file,
            path,
            next_folder: 0,
            conditionals,
            line_shift: 0,
            presumed_name: None,
            synthetic: false,
        }
    }

    fn token(&self, at: usize) -> Token {
        let index = if self.synthetic { 0 } else { at as u32 };
        Token::new(
            self.lexemes[at],
            Origin { file: self.file, first: index, last: index, generated: false, in_macro: false },
        )
    }

    fn line_end(&self) -> usize {
        self.at + 1 + self.lexemes[self.at + 1..].iter().take_while(|lexeme| !lexeme.starts_line).count()
    }
}

pub struct Preprocessor<'a> {
    db: &'a dyn Db,
    flags: &'a Flags,
    state: State,
    frames: Vec<Frame<'a>>,
    expansions: Vec<Expansion>,
    /// The work at which the outermost open macro has run away.
    macro_deadline: usize,
    /// A macro that expanded to nothing leaves its spacing to the next token.
    inherited: Option<Lexeme>,
    in_condition: bool,
    /// Before these lexemes of the main file only the directives are read, and after them nothing is.
    window: Range<usize>,
    output: Vec<Token>,
    dependencies: Dependencies,
}

impl<'a> Preprocessor<'a> {
    pub fn new(db: &'a dyn Db, flags: &'a Flags, state: State) -> Self {
        Self {
            db,
            flags,
            state,
            frames: Vec::new(),
            expansions: Vec::new(),
            macro_deadline: 0,
            inherited: None,
            in_condition: false,
            window: 0..usize::MAX,
            output: Vec::new(),
            dependencies: Dependencies::default(),
        }
    }

    /// Has it give the tokens of only some lexemes of the main file, and of the headers that those include.
    pub(crate) fn within(self, window: Range<usize>) -> Self {
        Self { window, ..self }
    }

    /// Reads the lexemes of the flags' preamble.
    pub fn read_preamble(&mut self, lexemes: &'a [Lexeme]) {
        self.read(Frame { synthetic: true, ..Frame::new(lexemes, 0, self.flags.directory.join("<command line>")) });
    }

    /// Reads the main file's lexemes, from the one at `start`.
    pub fn read_main(&mut self, lexemes: &'a [Lexeme], start: usize) {
        let path = self.state.files[0].file.path(self.db);
        let path = match &self.flags.link_folder {
            Some(folder) => folder.join(path.file_name().unwrap_or_default()),
            None => path.to_owned(),
        };
        self.read(Frame { at: start, ..Frame::new(lexemes, 0, path) });
    }

    pub(crate) fn finish(self) -> Output {
        Output { state: self.state, tokens: self.output, dependencies: self.dependencies }
    }

    fn read(&mut self, frame: Frame<'a>) {
        self.frames.push(frame);
        while !self.frames.is_empty() {
            while let Some(mut token) = self.next_expanded() {
                if token.lexeme.kind == Kind::Stray && token.text() == lexer::OPEN_COMMENT {
                    self.problem(GapKind::Unparsed, token.origin, "this comment has no end".into());
                    continue;
                }
                token.pack = self.state.packing.last().copied().unwrap_or(0);
                self.output.push(token);
                if self.output.len() > limits::UNIT_TOKENS {
                    self.state.work = limits::UNIT_WORK + 1;
                }
            }
            if let Some(open) = self.frames.pop().and_then(|mut frame| frame.conditionals.pop()) {
                self.problem(GapKind::Unparsed, open.origin, "this `#if` has no `#endif`".into());
            }
        }
    }

    /// The next token of the current file, after any directives. There is none at the file's end.
    fn next_in_file(&mut self) -> Option<Token> {
        loop {
            let in_main = self.frames.first()?.at;
            if in_main >= self.window.end {
                self.frames.clear();
                return None;
            }
            let frame = self.frames.last_mut()?;
            let lexeme = frame.lexemes.get(frame.at)?;
            if self.state.work > limits::UNIT_WORK {
                let origin = frame.token(frame.at).origin;
                self.frames.clear();
                let message = "the rest is not read: the file is too large with its headers and macros".into();
                self.state.problems.push(Problem { kind: GapKind::Budget, origin, message });
                return None;
            }
            if lexeme.starts_directive() {
                self.directive();
                continue;
            }
            self.state.work += 1;
            frame.at += 1;
            if in_main >= self.window.start {
                return Some(frame.token(frame.at - 1));
            }
        }
    }

    fn problem(&mut self, kind: GapKind, origin: Origin, message: String) {
        let problem = Problem { kind, origin, message };
        if self.state.problems.len() < limits::PROBLEMS && !self.state.problems.contains(&problem) {
            self.state.problems.push(problem);
        }
    }
}

/// How many of a file's first lexemes are whole directives, up to its last leading `#include`.
pub fn leading_directives(lexemes: &[Lexeme]) -> usize {
    let (mut at, mut depth, mut end, mut included) = (0, 0usize, 0, false);
    for line in lexemes.chunk_by(|_, next| !next.starts_line) {
        let name = line.get(1).map_or("", |lexeme| lexeme.text.as_str());
        let uses_lines = name == "line" || line.iter().any(|lexeme| lexeme.text == "__LINE__");
        if !line[0].starts_directive() || uses_lines {
            break;
        }
        match name {
            "if" | "ifdef" | "ifndef" => depth += 1,
            "endif" => depth = depth.saturating_sub(1),
            "include" => included = true,
            _ => {}
        }
        at += line.len();
        if depth == 0 && std::mem::take(&mut included) {
            end = at;
        }
    }
    end
}

/// Tokens as text, with a space wherever the source had one.
fn spell(tokens: &[Token]) -> String {
    let mut text = String::new();
    for token in tokens {
        if token.lexeme.after_space && !text.is_empty() {
            text.push(' ');
        }
        text.push_str(&token.text());
    }
    text
}
