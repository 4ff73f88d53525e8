//! Macro definitions.

use std::sync::Arc;

use crate::Name;
use crate::class::Class;
use crate::lexer::{Kind, Lexeme};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Builtin {
    Line,
    File,
    FileName,
    BaseFile,
    Counter,
    IncludeLevel,
    /// A time or date. It is fixed, so that the same input gives the same report.
    Fixed(&'static str),
    Pragma,
    HasInclude {
        next: bool,
    },
    /// `__has_attribute` and its kin.
    HasFeature,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Literal(Lexeme),
    Parameter(usize),
    /// `__VA_OPT__(…)`.
    Optional(Vec<Piece>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Piece {
    pub part: Part,
    pub after_space: bool,
    pub stringified: bool,
    /// `##` stands before it.
    pub pasted: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Macro {
    Builtin(Builtin),
    Object(Vec<Piece>),
    Function { parameters: usize, variadic: bool, body: Vec<Piece> },
}

pub(super) fn builtins() -> impl Iterator<Item = (Name, Arc<Macro>)> {
    [
        ("__LINE__", Builtin::Line),
        ("__FILE__", Builtin::File),
        ("__FILE_NAME__", Builtin::FileName),
        ("__BASE_FILE__", Builtin::BaseFile),
        ("__COUNTER__", Builtin::Counter),
        ("__INCLUDE_LEVEL__", Builtin::IncludeLevel),
        ("__DATE__", Builtin::Fixed("\"Jan  1 1970\"")),
        ("__TIME__", Builtin::Fixed("\"00:00:00\"")),
        ("__TIMESTAMP__", Builtin::Fixed("\"Thu Jan  1 00:00:00 1970\"")),
        ("_Pragma", Builtin::Pragma),
        ("__has_include", Builtin::HasInclude { next: false }),
        ("__has_include_next", Builtin::HasInclude { next: true }),
        ("__has_attribute", Builtin::HasFeature),
        ("__has_c_attribute", Builtin::HasFeature),
        ("__has_cpp_attribute", Builtin::HasFeature),
        ("__has_builtin", Builtin::HasFeature),
    ]
    .into_iter()
    .map(|(name, builtin)| (Name::new(name), Arc::new(Macro::Builtin(builtin))))
}

impl Macro {
    /// Reads what follows the name in a `#define`.
    pub fn parse(rest: &[Lexeme]) -> Option<Self> {
        if !rest.first().is_some_and(|open| open.text == "(" && !open.after_space) {
            return Some(Self::Object(pieces(rest, None, false)?));
        }
        let close = rest.iter().position(|lexeme| lexeme.text == ")")?;
        let (mut names, mut variadic) = (Vec::new(), false);
        for parameter in rest[1..close].split(|lexeme| lexeme.text == ",").filter(|_| close > 1) {
            let named = parameter.first().filter(|lexeme| lexeme.kind == Kind::Word).map(|lexeme| lexeme.text);
            let dots = parameter.last()?.text == "...";
            if variadic || parameter.len() != usize::from(named.is_some()) + usize::from(dots) {
                return None;
            }
            variadic = dots;
            names.push(named.unwrap_or_else(|| Name::new("__VA_ARGS__")));
        }
        Some(Self::Function {
            parameters: names.len(),
            variadic,
            body: pieces(&rest[close + 1..], Some(&names), variadic)?,
        })
    }

    pub fn single_token(&self) -> Option<Name> {
        let Self::Object(body) = self else { return None };
        let text = |piece: &Piece| if let Part::Literal(lexeme) = piece.part { Some(lexeme.text) } else { None };
        match &body[..] {
            [only] => text(only),
            [open, only, close] if text(open)? == "(" && text(close)? == ")" => text(only),
            _ => None,
        }
    }
}

fn pieces(mut rest: &[Lexeme], parameters: Option<&[Name]>, variadic: bool) -> Option<Vec<Piece>> {
    let mut out = Vec::with_capacity(rest.len());
    let mut pasted = false;
    while let Some(first) = rest.split_off_first() {
        if first.text.class() == Some(Class::Paste) {
            pasted = true;
            continue;
        }
        let stringified = parameters.is_some() && first.text.class() == Some(Class::Hash) && !rest.is_empty();
        let lexeme = if stringified { rest.split_off_first()? } else { first };
        let part = if let Some(index) = parameters.and_then(|names| names.iter().position(|name| *name == lexeme.text))
        {
            Part::Parameter(index)
        } else if variadic && lexeme.text == "__VA_OPT__" {
            let close = closing_paren(rest)?;
            let inner = pieces(&rest[1..close], parameters, false)?;
            rest = &rest[close + 1..];
            Part::Optional(inner)
        } else {
            Part::Literal(*lexeme)
        };
        out.push(Piece { part, after_space: first.after_space, stringified, pasted: std::mem::take(&mut pasted) });
    }
    Some(out)
}

fn closing_paren(lexemes: &[Lexeme]) -> Option<usize> {
    let mut depth = 0;
    let close = lexemes.iter().position(|lexeme| {
        depth += i32::from(lexeme.text == "(") - i32::from(lexeme.text == ")");
        depth <= 0
    });
    close.filter(|&close| close > 0)
}
