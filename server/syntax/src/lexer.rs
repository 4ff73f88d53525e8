//! Text to preprocessing tokens.

use std::ops::Range;
use std::sync::Arc;

use crate::text::Lines;
use crate::{Db, File, Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Word,
    Number,
    Char,
    String,
    /// `<stdio.h>` after `#include`.
    Header,
    Punctuator,
    Stray,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lexeme {
    pub text: Name,
    pub kind: Kind,
    pub after_space: bool,
    pub starts_line: bool,
    /// It starts a line that is not indented. This guides recovery from unbalanced braces.
    pub at_margin: bool,
}

impl Lexeme {
    pub fn new(text: &str, kind: Kind) -> Self {
        Self { text: Name::new(text), kind, after_space: false, starts_line: false, at_margin: false }
    }

    pub fn starts_directive(&self) -> bool {
        self.starts_line && self.text.class() == Some(crate::class::Class::Hash)
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Lexed {
    pub lexemes: Vec<Lexeme>,
    /// The bytes of each lexeme.
    pub ranges: Vec<Range<u32>>,
    pub comments: Vec<Range<u32>>,
}

pub fn lexed(db: &dyn Db, file: File) -> &Lexed {
    shared_lexed(db, file)
}

/// For whoever keeps it past an edit.
#[salsa::tracked]
pub(crate) fn shared_lexed(db: &dyn Db, file: File) -> Arc<Lexed> {
    Arc::new(lex(file.text(db)))
}

/// The line of one of a file's lexemes, counted from 1.
pub(crate) fn line_of(db: &dyn Db, file: File, lexeme: usize) -> usize {
    let start = lexed(db, file).ranges.get(lexeme).map_or(0, |range| range.start);
    lines(db, file).line_of(start as usize) + 1
}

#[salsa::tracked]
pub fn lines(db: &dyn Db, file: File) -> Lines {
    Lines::new(file.text(db))
}

/// The text of the stray lexeme that stands for a comment with no end.
pub const OPEN_COMMENT: &str = "/*";

/// A position in the text that steps over each backslash at the end of a line.
#[derive(Clone, Copy)]
struct Cursor<'t> {
    bytes: &'t [u8],
    at: usize,
    /// Just after the last byte that was taken.
    end: usize,
    spliced: bool,
    /// There may be a `*/` ahead.
    may_close: bool,
}

impl Cursor<'_> {
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.at).copied()
    }

    fn bump(&mut self) {
        self.at += 1;
        self.end = self.at;
        if self.peek() == Some(b'\\') {
            self.skip_splices();
        }
    }

    fn skip_splices(&mut self) {
        while self.peek() == Some(b'\\') {
            let blanks = self.bytes[self.at + 1..].iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
            self.at += match self.bytes[self.at + 1 + blanks..] {
                [b'\r', b'\n', ..] => blanks + 3,
                [b'\r' | b'\n', ..] => blanks + 2,
                _ => return,
            };
            self.spliced = true;
        }
    }

    fn eat_if(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        let found = self.peek().is_some_and(wanted);
        if found {
            self.bump();
        }
        found
    }

    fn eat(&mut self, text: &str) -> bool {
        let mut ahead = *self;
        let found = text.bytes().all(|wanted| ahead.eat_if(|byte| byte == wanted));
        if found {
            *self = ahead;
        }
        found
    }

    fn second(mut self) -> Option<u8> {
        self.bump();
        self.peek()
    }

    /// Takes the rest of a quoted token, if it ends on this line.
    fn quoted(&mut self, close: u8) -> bool {
        let mut ahead = *self;
        while let Some(byte) = ahead.peek().filter(|byte| !is_line_end(*byte)) {
            ahead.bump();
            if byte == close {
                *self = ahead;
                return true;
            }
            if byte == b'\\' && close != b'>' {
                ahead.eat_if(|byte| !is_line_end(byte));
            }
        }
        false
    }

    /// A literal with no end takes the rest of its line, as it does in GCC.
    fn literal(&mut self, quote: u8) -> Kind {
        if self.quoted(quote) {
            return if quote == b'"' { Kind::String } else { Kind::Char };
        }
        // It is likely being typed, so a backslash at its end must not pull in the next line.
        self.end += self.bytes[self.end..].iter().take_while(|byte| !is_line_end(**byte)).count();
        self.at = self.end;
        Kind::Stray
    }

    fn number(&mut self, mut last: u8) -> Kind {
        while let Some(byte) = self.peek() {
            let sign = matches!(byte, b'+' | b'-') && matches!(last, b'e' | b'E' | b'p' | b'P');
            let separator = byte == b'\'' && self.second().is_some_and(|next| next.is_ascii_hexdigit());
            if !(is_word_byte(byte) || byte == b'.' || sign || separator) {
                break;
            }
            last = byte;
            self.bump();
        }
        Kind::Number
    }

    fn word(&mut self, start: usize) -> Kind {
        while self.eat_if(is_word_byte) || (self.peek() == Some(b'\\') && (self.eat("\\u") || self.eat("\\U"))) {}
        match (self.peek(), &self.bytes[start..self.end]) {
            (Some(quote @ (b'"' | b'\'')), b"L" | b"u" | b"U" | b"u8") => {
                self.bump();
                self.literal(quote)
            }
            _ => Kind::Word,
        }
    }

    fn token(&mut self, first: u8, header: bool) -> Kind {
        let start = self.at;
        self.bump();
        let tails: &[&str] = match first {
            b'0'..=b'9' => return self.number(first),
            b'.' if self.peek().is_some_and(|byte| byte.is_ascii_digit()) => return self.number(first),
            b'"' | b'\'' => return self.literal(first),
            b'<' if header && self.quoted(b'>') => return Kind::Header,
            b'\\' if matches!(self.peek(), Some(b'u' | b'U')) => return self.word(start),
            _ if is_word_byte(first) => return self.word(start),
            b'(' | b')' | b'[' | b']' | b'{' | b'}' | b';' | b',' | b'?' | b'~' => &[],
            b'.' => &[".."],
            b'-' => &[">", "-", "="],
            b'+' => &["+", "="],
            b'&' => &["&", "="],
            b'|' => &["|", "="],
            b'*' | b'/' | b'^' | b'!' | b'=' => &["="],
            b'<' => &["<=", "<", "=", ":", "%"],
            b'>' => &[">=", ">", "="],
            b'%' => &[":%:", ":", "=", ">"],
            b':' => &[">"],
            b'#' => &["#"],
            _ => return Kind::Stray,
        };
        let _ = tails.iter().any(|tail| self.eat(tail));
        Kind::Punctuator
    }

    /// Takes a comment, and says whether it has an end.
    fn comment(&mut self) -> Option<bool> {
        if self.eat("//") {
            while self.eat_if(|byte| !is_line_end(byte)) {}
            return Some(true);
        }
        if !self.eat("/*") {
            return None;
        }
        let mut ahead = *self;
        while let Some(byte) = ahead.peek().filter(|_| self.may_close) {
            ahead.bump();
            if byte == b'*' && ahead.eat("/") {
                *self = ahead;
                return Some(true);
            }
        }
        // A comment that is being typed takes only its own line.
        self.may_close = false;
        while self.eat_if(|byte| !is_line_end(byte)) {}
        Some(false)
    }
}

fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn without_splices(text: &str) -> String {
    let mut cursor = Cursor { bytes: text.as_bytes(), at: 0, end: 0, spliced: false, may_close: true };
    let mut bytes = Vec::new();
    while let Some(byte) = cursor.peek() {
        bytes.push(byte);
        cursor.bump();
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

pub fn lex(text: &str) -> Lexed {
    let mut out = Lexed::default();
    let mut cursor = Cursor { bytes: text.as_bytes(), at: 0, end: 0, spliced: false, may_close: true };
    cursor.skip_splices();
    let (mut starts_line, mut after_space, mut margin) = (true, false, 0);
    while let Some(byte) = cursor.peek() {
        let start = cursor.at;
        if matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | 0x0B | 0x0C | 0x1A | 0) {
            cursor.bump();
            after_space = true;
            if is_line_end(byte) {
                (starts_line, margin) = (true, cursor.at);
            }
            continue;
        }
        cursor.spliced = false;
        let comment = if byte == b'/' { cursor.comment() } else { None };
        let (kind, end) = match comment {
            Some(true) => {
                out.comments.push(start as u32..cursor.end as u32);
                after_space = true;
                continue;
            }
            Some(false) => (Kind::Stray, start + 1),
            None => {
                let header = byte == b'<'
                    && !starts_line
                    && matches!(&out.lexemes[..], [.., hash, name] if hash.starts_directive() && name.text.starts_with("include"));
                (cursor.token(byte, header), cursor.end)
            }
        };
        let text = match (comment, cursor.spliced) {
            (Some(_), _) => Name::new(OPEN_COMMENT),
            (None, true) => Name::new(&without_splices(&text[start..end])),
            (None, false) => Name::new(&text[start..end]),
        };
        out.lexemes.push(Lexeme { text, kind, after_space, starts_line, at_margin: start == margin });
        out.ranges.push(start as u32..end as u32);
        (starts_line, after_space) = (false, false);
    }
    out.lexemes.shrink_to_fit();
    out.ranges.shrink_to_fit();
    out
}

#[cfg(test)]
mod tests {
    fn texts(source: &str) -> Vec<&'static str> {
        super::lex(source).lexemes.iter().map(|lexeme| lexeme.text.as_str()).collect()
    }

    #[test]
    fn takes_the_longest_token() {
        assert_eq!(
            texts("a+++b<<=1e+5...u8\"x\\\"\"1'000"),
            ["a", "++", "+", "b", "<<=", "1e+5...u8", "\"x\\\"\"", "1'000"]
        );
    }

    #[test]
    fn joins_continued_lines() {
        assert_eq!(texts("lo\\\nck -\\\r\n> // hidden \\\n too\nx"), ["lock", "->", "x"]);
    }

    #[test]
    fn an_open_literal_ends_with_its_line() {
        assert_eq!(texts("puts(\"abc\nx;"), ["puts", "(", "\"abc", "x", ";"]);
    }
}
