//! Macro expansion.

use super::include::portable_name;
use super::macros::{Builtin, Macro, Part, Piece};
use super::{Origin, Preprocessor, Token, features, spell};
use crate::class::Class;
use crate::lexer::{self, Kind, Lexeme};
use crate::{GapKind, Name, limits};

/// Tokens that are read before the rest of the file.
pub(super) struct Expansion {
    tokens: std::vec::IntoIter<Token>,
    /// The macro that produced them, which stays disabled until they are read.
    source: Option<Name>,
    /// Reading stops at their end, as for an argument that is expanded on its own.
    sealed: bool,
}

struct Arguments {
    raw: Vec<Vec<Token>>,
    expanded: Vec<Option<Vec<Token>>>,
    variadic: bool,
    /// Not even an empty argument was given for the `...`.
    rest_omitted: bool,
}

impl Arguments {
    fn none() -> Self {
        Self { raw: Vec::new(), expanded: Vec::new(), variadic: false, rest_omitted: false }
    }
}

impl Preprocessor<'_> {
    fn next_raw(&mut self) -> Option<Token> {
        let mut token = loop {
            let Some(expansion) = self.expansions.last_mut() else { break self.next_in_file()? };
            match expansion.tokens.next() {
                Some(token) => break token,
                None if expansion.sealed => return None,
                None => _ = self.expansions.pop(),
            }
        };
        if token.lexeme.kind == Kind::Word && !token.painted {
            token.painted = self.expansions.iter().any(|open| open.source == Some(token.text()));
        }
        Some(token)
    }

    fn unread(&mut self, tokens: Vec<Token>) {
        self.expansions.push(Expansion { tokens: tokens.into_iter(), source: None, sealed: false });
    }

    /// Expands some tokens as if nothing followed them.
    pub(super) fn expand_alone(&mut self, tokens: Vec<Token>) -> Vec<Token> {
        if self.expansions.is_empty() {
            self.macro_deadline = self.state.work + limits::MACRO_TOKENS;
        }
        let inherited = self.inherited.take();
        self.expansions.push(Expansion { tokens: tokens.into_iter(), source: None, sealed: true });
        let out = std::iter::from_fn(|| self.next_expanded()).collect();
        self.expansions.pop();
        self.inherited = inherited;
        out
    }

    pub(super) fn next_expanded(&mut self) -> Option<Token> {
        loop {
            let mut token = self.next_raw()?;
            if let Some(name) = self.inherited.take() {
                token.lexeme.after_space |= name.after_space;
                token.lexeme.starts_line |= name.starts_line;
                token.lexeme.at_margin |= name.at_margin;
            }
            if token.lexeme.kind != Kind::Word || token.painted {
                return Some(token);
            }
            if self.in_condition && token.text() == "defined" {
                return Some(self.defined(token));
            }
            let Some(definition) = self.state.macros.get(&token.text()).cloned() else { return Some(token) };
            if self.expansions.is_empty() {
                self.macro_deadline = self.state.work + limits::MACRO_TOKENS;
            } else if self.ran_away(token.origin) {
                return Some(token);
            }
            let mut origin = Origin { generated: true, in_macro: true, ..token.origin };
            let mut tokens = match &*definition {
                Macro::Builtin(builtin) => self.builtin(*builtin, token, origin).into_iter().collect(),
                Macro::Object(body) => self.substitute(body, &mut Arguments::none(), origin),
                Macro::Function { parameters, variadic, body } => {
                    let Some((mut arguments, close)) = self.arguments(token, *parameters, *variadic) else {
                        return Some(token);
                    };
                    if close.file == origin.file {
                        origin.last = origin.last.max(close.last);
                    }
                    self.substitute(body, &mut arguments, origin)
                }
            };
            if let Some(first) = tokens.first_mut() {
                first.lexeme.after_space = false;
            }
            self.inherited = Some(token.lexeme);
            self.expansions.push(Expansion { tokens: tokens.into_iter(), source: Some(token.text()), sealed: false });
        }
    }

    fn over_budget(&self) -> bool {
        self.state.work > self.macro_deadline.min(limits::UNIT_WORK)
    }

    /// If the open macros have passed a limit, drops what is left of them.
    fn ran_away(&mut self, origin: Origin) -> bool {
        if !self.over_budget() && self.expansions.len() < limits::MACRO_DEPTH {
            return false;
        }
        self.macro_deadline = 0;
        self.expansions.iter_mut().for_each(|open| open.tokens = Vec::new().into_iter());
        let kept = self.output.iter().rposition(|token| token.origin != origin).map_or(0, |last| last + 1);
        self.output.truncate(kept);
        self.problem(GapKind::Budget, origin, "this macro expands too far, and is cut short".into());
        true
    }

    /// The tokens from a `(` to its `)`, if a `(` comes next. Otherwise nothing is consumed.
    fn parenthesised(&mut self, name: Token) -> Option<Vec<Token>> {
        let at_directive =
            self.frames.last().and_then(|frame| frame.lexemes.get(frame.at)).is_some_and(Lexeme::starts_directive);
        if at_directive && self.expansions.iter().all(|open| open.tokens.len() == 0 && !open.sealed) {
            return None;
        }
        let (mut tokens, mut depth) = (Vec::new(), 0);
        while let Some(token) = self.next_raw() {
            depth += match token.text().class() {
                Some(Class::OpenParen) => 1,
                Some(Class::CloseParen) if depth > 0 => -1,
                _ => 0,
            };
            tokens.push(token);
            if depth == 0 {
                break;
            }
        }
        self.state.work += tokens.len();
        if depth > 0 {
            self.problem(GapKind::Unparsed, name.origin, format!("this use of `{}` has no `)`", name.text()));
        } else if tokens.len() > 1 {
            return Some(tokens);
        }
        self.unread(tokens);
        None
    }

    fn arguments(&mut self, name: Token, parameters: usize, variadic: bool) -> Option<(Arguments, Origin)> {
        let tokens = self.parenthesised(name)?;
        let [_, inner @ .., close] = &tokens[..] else { return None };
        let (mut raw, mut depth) = (vec![Vec::new()], 0);
        for mut token in inner.iter().copied() {
            match token.text().class() {
                Some(Class::OpenParen) => depth += 1,
                Some(Class::CloseParen) => depth -= 1,
                Some(Class::Comma) if depth == 0 && !(variadic && raw.len() == parameters) => {
                    raw.push(Vec::new());
                    continue;
                }
                _ => {}
            }
            (token.lexeme.starts_line, token.lexeme.at_margin, token.origin.in_macro) = (false, false, true);
            raw.last_mut()?.push(token);
        }
        let rest_omitted = variadic && (raw.len() + 1 == parameters || (parameters == 1 && inner.is_empty()));
        if raw.len() != parameters && !rest_omitted && !(parameters == 0 && inner.is_empty()) {
            let message = format!("`{}` takes {parameters} arguments, not {}", name.text(), raw.len());
            self.problem(GapKind::Unparsed, name.origin, message);
        }
        raw.resize(parameters, Vec::new());
        Some((Arguments { raw, expanded: vec![None; parameters], variadic, rest_omitted }, close.origin))
    }

    fn expanded_argument<'t>(&mut self, arguments: &'t mut Arguments, index: usize) -> &'t [Token] {
        arguments.expanded[index].get_or_insert_with(|| self.expand_alone(arguments.raw[index].clone()))
    }

    fn substitute(&mut self, body: &[Piece], arguments: &mut Arguments, origin: Origin) -> Vec<Token> {
        let mut out: Vec<Token> = Vec::with_capacity(body.len());
        // Whether the left side of a `##` produced anything, and whether an empty piece left a space behind.
        let (mut has_left, mut spaced) = (false, false);
        for (position, piece) in body.iter().enumerate() {
            let start = out.len();
            let raw = piece.stringified || piece.pasted || body.get(position + 1).is_some_and(|next| next.pasted);
            let mut pasted = piece.pasted && has_left;
            match piece.part {
                Part::Literal(lexeme) => out.push(Token::new(lexeme, origin)),
                Part::Parameter(index) if raw => {
                    // GNU C: `, ## __VA_ARGS__` drops the comma if there are no more arguments.
                    let is_rest = arguments.variadic && index + 1 == arguments.raw.len() && !piece.stringified;
                    if pasted && is_rest && out.last().is_some_and(|last| last.text() == ",") {
                        if arguments.rest_omitted {
                            out.pop();
                            has_left = false;
                        }
                        out.extend_from_slice(&arguments.raw[index]);
                        continue;
                    }
                    out.extend_from_slice(&arguments.raw[index]);
                }
                Part::Parameter(index) => out.extend_from_slice(self.expanded_argument(arguments, index)),
                Part::Optional(ref inner) => {
                    if !self.expanded_argument(arguments, arguments.raw.len() - 1).is_empty() {
                        out.extend(self.substitute(inner, arguments, origin));
                    }
                }
            }
            self.state.work += out.len() - start + 1;
            if piece.stringified {
                let text = stringify(&out.split_off(start));
                self.state.work += text.len();
                out.push(Token::new(Lexeme::new(&text, Kind::String), origin));
            }
            if self.over_budget() && self.ran_away(origin) {
                return Vec::new();
            }
            let produced = out.len() > start;
            spaced |= piece.after_space && !piece.pasted;
            if produced {
                out[start].lexeme.after_space = std::mem::take(&mut spaced);
            }
            pasted &= produced;
            if pasted && let Some(joined) = self.paste(out[start - 1], out[start], origin) {
                out[start - 1] = joined;
                out.remove(start);
            }
            has_left = produced || (piece.pasted && has_left);
        }
        out
    }

    fn paste(&mut self, left: Token, right: Token, origin: Origin) -> Option<Token> {
        let text = format!("{}{}", left.text(), right.text());
        self.state.work += text.len();
        let [lexeme] = lexer::lex(&text).lexemes[..] else { return None };
        let joined = Lexeme { text: lexeme.text, kind: lexeme.kind, ..left.lexeme };
        (lexeme.kind != Kind::Stray).then(|| Token::new(joined, origin))
    }

    fn defined(&mut self, operator: Token) -> Token {
        let mut name = self.next_raw();
        if name.is_some_and(|open| open.text() == "(") {
            name = self.next_raw();
            self.next_raw();
        }
        let known = name.is_some_and(|name| self.state.macros.contains_key(&name.text()));
        Token::new(Lexeme::new(if known { "1" } else { "0" }, Kind::Number), operator.origin)
    }

    /// The line that `__LINE__` gives at a place in the current file.
    pub(super) fn physical_line(&mut self, origin: Origin) -> i64 {
        let line = lexer::line_of(self.db, self.state.files[origin.file as usize].file, origin.first as usize);
        if origin.file == 0 {
            self.dependencies.lines.push((origin.first as usize, line));
        }
        line as i64
    }

    fn builtin(&mut self, builtin: Builtin, name: Token, origin: Origin) -> Option<Token> {
        let number = |value: i64| Token::new(Lexeme::new(&value.to_string(), Kind::Number), origin);
        let string = |text: &str| Token::new(Lexeme::new(&format!("\"{}\"", escape(text)), Kind::String), origin);
        self.dependencies.has_stateful_text |= matches!(builtin, Builtin::Counter | Builtin::Pragma);
        let frame = self.frames.last()?;
        Some(match builtin {
            Builtin::Line => Token { is_line: true, ..number(frame.line_shift + self.physical_line(origin)) },
            Builtin::File => match frame.presumed_name {
                Some(literal) => Token::new(Lexeme::new(&literal, Kind::String), origin),
                None => string(&portable_name(&frame.path)),
            },
            Builtin::FileName => string(&frame.path.file_name()?.to_string_lossy()),
            Builtin::BaseFile => string(&portable_name(self.state.files[0].file.path(self.db))),
            Builtin::IncludeLevel => number(self.frames.len() as i64 - 1),
            Builtin::Fixed(literal) => Token::new(Lexeme::new(literal, Kind::String), origin),
            Builtin::Counter => {
                self.state.counter += 1;
                number(i64::from(self.state.counter) - 1)
            }
            Builtin::Pragma => {
                let operand = self.operand(name)?;
                let literal = self.expand_alone(operand).first()?.text();
                let text = literal.trim_start_matches('L').strip_prefix('"')?.strip_suffix('"')?;
                self.pragma(&lexer::lex(&text.replace("\\\"", "\"").replace("\\\\", "\\")).lexemes, origin);
                return None;
            }
            Builtin::HasInclude { next } => {
                let operand = self.operand(name)?;
                let header = self.header_name(operand);
                number(header.and_then(|header| self.find_header(&header, next)).is_some().into())
            }
            Builtin::HasFeature => {
                let operand = self.operand(name)?;
                number(features::answer(&name.text(), &self.expand_alone(operand).last()?.text()))
            }
        })
    }

    fn operand(&mut self, name: Token) -> Option<Vec<Token>> {
        self.parenthesised(name).map(|tokens| tokens[1..tokens.len() - 1].to_vec())
    }
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"")
}

fn stringify(tokens: &[Token]) -> String {
    let mut text = String::from("\"");
    for (position, token) in tokens.iter().enumerate() {
        if position > 0 && token.lexeme.after_space {
            text.push(' ');
        }
        let spelling = spell(std::slice::from_ref(token));
        text.push_str(&if matches!(token.lexeme.kind, Kind::String | Kind::Char) {
            escape(&spelling)
        } else {
            spelling
        });
        if text.len() > limits::MACRO_TOKENS {
            break;
        }
    }
    text + "\""
}
