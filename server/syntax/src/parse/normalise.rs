//! Makes C unambiguous for a context-free grammar. This file does declarations and expressions.
//!
//! The pass follows declarations just far enough to track scopes. It tells typedef names from other identifiers, gives
//! every declarator a name and every declaration a type, drops attributes that mean nothing to the analysis, and moves
//! the others to fixed places. It checks nothing: what is wrong is passed on for the parser to reject.

use rustc_hash::FxHashMap;

use crate::class::Class;
use crate::items::{self, Word};
use crate::{Name, Span, limits};

const KEPT_ATTRIBUTES: &[&str] = &[
    "aligned",
    "packed",
    "cleanup",
    "noreturn",
    "Noreturn",
    "mode",
    "vector_size",
    "transparent_union",
    "ifunc",
    "constructor",
    "destructor",
    "section",
];

pub(super) struct Normaliser<'w> {
    pub(super) words: &'w [Word],
    partners: Vec<u32>,
    pub(super) at: usize,
    /// The parser's input.
    pub text: Vec<u8>,
    /// For each character of the text, the word that it stands for or beside.
    pub sources: Vec<u32>,
    /// For each name declared in the item, whether it names a type. The innermost declaration is last.
    meanings: FxHashMap<Name, Vec<bool>>,
    declared: Vec<Name>,
    depth: usize,
    pub too_deep: bool,
    /// Try each statement, and skip those that don't parse.
    pub(super) careful: bool,
    /// How many more tokens may be tried.
    pub(super) patience: usize,
    pub errors: Vec<Span>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    File,
    Block,
    Member,
    Parameter,
    Expression,
}

impl<'w> Normaliser<'w> {
    pub fn new(words: &'w [Word], careful: bool) -> Self {
        Self {
            words,
            partners: items::partners(words.iter().map(|word| word.class)),
            at: 0,
            text: Vec::with_capacity(words.len() + 8),
            sources: Vec::with_capacity(words.len() + 8),
            meanings: FxHashMap::default(),
            declared: Vec::new(),
            depth: 0,
            too_deep: false,
            careful,
            patience: 100_000 + 30 * words.len(),
            errors: Vec::new(),
        }
    }

    pub fn item(&mut self) {
        self.skip_attributes();
        match self.peek(0) {
            Class::Asm | Class::StaticAssert | Class::Semicolon => self.statement(false),
            _ => self.declaration(Place::File),
        }
        if self.careful && self.done() && self.text.last().is_some_and(|last| !ends_item(*last)) {
            self.errors.push(Span::at(self.at as u32 - 1));
            self.insert(Class::Semicolon);
        }
        while !self.done() {
            self.take();
        }
    }

    pub(super) fn done(&self) -> bool {
        self.at >= self.words.len()
    }

    /// The class of a word ahead, in the current scope. After the last word comes an endless `Probe`.
    pub(super) fn peek(&self, ahead: usize) -> Class {
        let Some(word) = self.words.get(self.at + ahead) else { return Class::Probe };
        match word.class {
            Class::Ident | Class::TypeName => {
                match self.meanings.get(&word.text).and_then(|meanings| meanings.last()) {
                    Some(true) => Class::TypeName,
                    Some(false) => Class::Ident,
                    None => word.class,
                }
            }
            class => class,
        }
    }

    pub(super) fn at_name(&self, ahead: usize) -> bool {
        self.words.get(self.at + ahead).is_some_and(|word| matches!(word.class, Class::Ident | Class::TypeName))
    }

    fn emit(&mut self, class: Class, source: usize) {
        self.text.push(class.byte());
        self.sources.push(source.min(self.words.len().saturating_sub(1)) as u32);
    }

    /// Adds a token that the source does not have.
    pub(super) fn insert(&mut self, class: Class) {
        let closes = matches!(class, Class::Semicolon | Class::CloseBrace | Class::CloseParen | Class::Anonymous);
        self.emit(class, if closes { self.at.saturating_sub(1) } else { self.at });
    }

    pub(super) fn take_as(&mut self, class: Class) {
        if !self.done() {
            self.emit(class, self.at);
            self.at += 1;
        }
    }

    pub(super) fn take(&mut self) {
        self.take_as(self.peek(0));
    }

    pub(super) fn take_if(&mut self, class: Class) -> bool {
        let found = self.peek(0) == class;
        if found {
            self.take();
        }
        found
    }

    /// Takes a name that is not looked up as a type, such as a member or a label.
    pub(super) fn take_name(&mut self) -> bool {
        let found = self.at_name(0);
        if found {
            self.take_as(Class::Ident);
        }
        found
    }

    /// The index after the group that opens at `at`, or the next index if no group does.
    pub(super) fn after_group(&self, at: usize) -> usize {
        self.partners.get(at).map_or(at, |&close| at.max(close as usize) + 1)
    }

    pub(super) fn nested(&mut self, walk: impl FnOnce(&mut Self)) {
        self.too_deep |= self.depth > limits::NESTING;
        if self.too_deep {
            self.at = self.words.len();
            return;
        }
        self.depth += 1;
        walk(self);
        self.depth -= 1;
    }

    pub(super) fn scoped(&mut self, walk: impl FnOnce(&mut Self)) {
        let outer = self.declared.len();
        self.nested(walk);
        for name in self.declared.split_off(outer) {
            self.meanings.get_mut(&name).and_then(Vec::pop);
        }
    }

    fn declare(&mut self, name: Name, is_type: bool) {
        self.meanings.entry(name).or_default().push(is_type);
        self.declared.push(name);
    }

    /// Steps over attributes, and notes the index of each one that is kept.
    fn gather_attributes(&mut self, kept: &mut Vec<usize>) {
        loop {
            let open = match (self.peek(0), self.peek(1)) {
                (Class::Extension, _) => {
                    self.at += 1;
                    continue;
                }
                (Class::AttributeList | Class::Alignas, Class::OpenParen) => self.at + 1,
                (Class::OpenBracket, Class::OpenBracket) => self.at,
                _ => return,
            };
            let end = self.after_group(open);
            if self.peek(0) == Class::Alignas {
                kept.push(self.at);
            } else {
                let mut at = open
                    + 1
                    + usize::from(self.words.get(open + 1).is_some_and(|word| word.class == self.words[open].class));
                while at < end {
                    if KEPT_ATTRIBUTES.contains(&self.words[at].text.trim_matches('_')) {
                        kept.push(at);
                    }
                    at = self.after_group(at);
                }
            }
            self.at = end;
        }
    }

    pub(super) fn skip_attributes(&mut self) {
        self.gather_attributes(&mut Vec::new());
    }

    fn emit_attributes(&mut self, class: Class, kept: Vec<usize>) {
        let resume = self.at;
        for attribute in kept {
            self.at = attribute;
            self.take_as(class);
            if self.peek(0) == Class::OpenParen {
                self.group();
            } else {
                self.insert(Class::OpenParen);
                self.insert(Class::CloseParen);
            }
        }
        self.at = if self.too_deep { self.words.len() } else { resume };
    }

    /// Whether an identifier that nothing declares is used as a type, as happens when a header is missing.
    fn at_unknown_type(&self, place: Place) -> bool {
        let Some(word) = self.words.get(self.at).filter(|word| word.class == Class::Ident) else { return false };
        if word.declared || self.meanings.get(&word.text).is_some_and(|meanings| !meanings.is_empty()) {
            return false;
        }
        let stars = (1..).take_while(|&ahead| matches!(self.peek(ahead), Class::Star | Class::Qualifier)).count();
        let (next, then) = (self.peek(stars + 1), self.peek(stars + 2));
        let named = self.at_name(stars + 1);
        match place {
            Place::Member => true,
            Place::File => named || (next == Class::OpenParen && then == Class::Star),
            Place::Parameter => named || stars > 0 || next == Class::OpenParen,
            Place::Block if stars == 0 => named && !self.words[self.at + 1].starts_line,
            Place::Block => {
                named && matches!(then, Class::Semicolon | Class::Assign | Class::Comma | Class::OpenBracket)
            }
            Place::Expression => {
                let operand =
                    matches!(then, Class::Ident | Class::Number | Class::String | Class::Char | Class::OpenBrace);
                let opened = self.text.last() == Some(&Class::OpenParen.byte());
                let before = self.text.len().checked_sub(2).map(|at| self.text[at]);
                let header = [Class::If, Class::While, Class::Switch, Class::Ident]
                    .iter()
                    .any(|class| before == Some(class.byte()));
                opened && next == Class::CloseParen && (stars > 0 || (operand && !header))
            }
        }
    }

    pub(super) fn at_type(&self, place: Place) -> bool {
        use Class::*;
        matches!(self.peek(0), Basic | TypeName | Qualifier | Storage | Record | Enum | Typeof)
            || self.at_unknown_type(place)
    }

    /// Says whether `typedef` is among them.
    fn specifiers(&mut self, place: Place) -> bool {
        let (mut typedef, mut typed, mut complex) = (false, false, false);
        loop {
            let mut kept = Vec::new();
            self.gather_attributes(&mut kept);
            self.emit_attributes(Class::Leading, kept);
            let class = self.peek(0);
            match class {
                Class::Qualifier => self.take(),
                Class::Storage => {
                    typedef |= self.words[self.at].text == "typedef";
                    self.take();
                }
                Class::Basic if self.words[self.at].text.contains("omplex") => {
                    complex = true;
                    self.take();
                }
                Class::Basic => self.take(),
                Class::TypeName if !typed => self.take(),
                Class::Ident if !typed && !complex && self.at_unknown_type(place) => self.take_as(Class::TypeName),
                Class::Record | Class::Enum => self.nested(Self::tagged),
                Class::Typeof => {
                    self.take();
                    self.group();
                }
                _ => break,
            }
            let only_complex = complex && class == Class::Basic && self.words[self.at - 1].text.contains("omplex");
            typed |= !matches!(class, Class::Qualifier | Class::Storage) && !only_complex;
        }
        if !typed && !complex {
            self.insert(Class::ImplicitInt);
        }
        typedef
    }

    fn tagged(&mut self) {
        let keyword = self.peek(0);
        self.take();
        let mut kept = Vec::new();
        self.gather_attributes(&mut kept);
        let tag = self.at;
        // The attributes after the body belong to the type too.
        self.at += usize::from(self.at_name(0));
        if keyword == Class::Enum && self.peek(0) == Class::Colon {
            self.at +=
                1 + (1..).take_while(|&ahead| matches!(self.peek(ahead), Class::Basic | Class::TypeName)).count();
        }
        if self.peek(0) == Class::OpenBrace {
            self.at = self.after_group(self.at);
            self.gather_attributes(&mut kept);
        }
        self.at = tag;
        self.emit_attributes(Class::Trailing, kept);
        if !self.take_name() {
            self.insert(Class::Anonymous);
        }
        if keyword == Class::Enum
            && self.peek(0) == Class::Colon
            && matches!(self.peek(1), Class::Basic | Class::TypeName)
        {
            self.take_as(Class::Underlying);
            self.specifiers(Place::Expression);
            self.insert(Class::Anonymous);
            self.insert(Class::CloseParen);
        }
        if !self.take_if(Class::OpenBrace) {
            return;
        }
        while !self.done() && !self.take_if(Class::CloseBrace) {
            let start = self.at;
            match self.peek(0) {
                _ if keyword == Class::Enum => self.enumerator(),
                Class::StaticAssert | Class::Semicolon => self.statement(false),
                _ => self.declaration(Place::Member),
            }
            if self.at == start {
                self.take_as(Class::Stray);
            }
        }
        self.skip_attributes();
    }

    fn enumerator(&mut self) {
        if self.take_name() {
            self.declare(self.words[self.at - 1].text, false);
            self.skip_attributes();
            self.expression(&[Class::Comma]);
            self.take_if(Class::Comma);
        }
    }

    /// A declarator and its attributes. Gives its name, and adds the names of a function's parameters.
    fn declarator(&mut self, place: Place, parameters: &mut Vec<Name>) -> Option<Name> {
        let (mut kept, mut name) = (Vec::new(), None);
        self.declarator_level(place, &mut name, &mut kept, &mut Some(parameters));
        self.emit_attributes(Class::Trailing, kept);
        name
    }

    fn declarator_level(
        &mut self,
        place: Place,
        name: &mut Option<Name>,
        kept: &mut Vec<usize>,
        own: &mut Option<&mut Vec<Name>>,
    ) {
        self.gather_attributes(kept);
        while self.take_if(Class::Star) || self.take_if(Class::Qualifier) {
            self.gather_attributes(kept);
        }
        if place != Place::Expression && self.take_name() {
            *name = Some(self.words[self.at - 1].text);
        } else if self.peek(0) == Class::OpenParen && self.opens_declarator(place) {
            self.take();
            self.nested(|this| this.declarator_level(place, name, kept, own));
            self.take_if(Class::CloseParen);
        } else {
            self.insert(Class::Anonymous);
        }
        loop {
            self.gather_attributes(kept);
            match self.peek(0) {
                Class::Asm => self.at = self.after_group(self.at + 1),
                Class::OpenBracket => {
                    self.take();
                    while matches!(self.peek(0), Class::Qualifier | Class::Storage) {
                        self.at += 1;
                    }
                    self.at += usize::from(self.peek(0) == Class::Star && self.peek(1) == Class::CloseBracket);
                    self.nested(|this| this.expression(&[]));
                    self.take_if(Class::CloseBracket);
                }
                Class::OpenParen => {
                    let names = own.take();
                    self.scoped(|this| this.parameters(names));
                }
                _ => return,
            }
        }
    }

    /// Whether a `(` in the place of a name groups a declarator, rather than opening a parameter list.
    fn opens_declarator(&mut self, place: Place) -> bool {
        let resume = self.at;
        self.at += 1;
        self.skip_attributes();
        let lists = self.at_type(Place::Expression) || matches!(self.peek(0), Class::CloseParen | Class::Ellipsis);
        self.at = resume;
        !lists || !matches!(place, Place::Parameter | Place::Expression)
    }

    fn parameters(&mut self, mut names: Option<&mut Vec<Name>>) {
        self.take();
        while !self.done() && self.peek(0) != Class::CloseParen {
            if !self.take_if(Class::Ellipsis) {
                self.specifiers(Place::Parameter);
                if let Some(name) = self.declarator(Place::Parameter, &mut Vec::new()) {
                    self.declare(name, false);
                    names.iter_mut().for_each(|names| names.push(name));
                }
            }
            if !self.take_if(Class::Comma) {
                break;
            }
        }
        self.take_if(Class::CloseParen);
    }

    /// A declaration, or a function's definition.
    pub(super) fn declaration(&mut self, place: Place) {
        let typedef = self.specifiers(place);
        while !self.take_if(Class::Semicolon) {
            let mut parameters = Vec::new();
            let name = self.declarator(place, &mut parameters);
            if let Some(name) = name.filter(|_| place != Place::Member) {
                self.declare(name, typedef);
            }
            let old_style = place == Place::File && !parameters.is_empty() && self.at_type(Place::File);
            if (self.peek(0) == Class::OpenBrace && matches!(place, Place::File | Place::Block)) || old_style {
                return self.scoped(|this| this.function_body(parameters));
            }
            if self.take_if(Class::Colon) || self.take_if(Class::Assign) {
                self.expression(&[Class::Comma]);
            }
            if place == Place::Member && self.peek(0) == Class::CloseBrace {
                return self.insert(Class::Semicolon);
            }
            if !self.take_if(Class::Comma) && self.peek(0) != Class::Semicolon {
                return;
            }
        }
    }

    fn function_body(&mut self, parameters: Vec<Name>) {
        parameters.into_iter().for_each(|name| self.declare(name, false));
        while self.at_type(Place::File) {
            self.declaration(Place::Parameter);
        }
        if self.peek(0) == Class::OpenBrace {
            self.block();
        }
    }

    /// What stands in parentheses or square brackets, with them.
    pub(super) fn group(&mut self) {
        let close = match self.peek(0) {
            Class::OpenParen => Class::CloseParen,
            Class::OpenBracket => Class::CloseBracket,
            _ => return,
        };
        self.take();
        self.nested(|this| match this.peek(0) {
            Class::OpenBrace => this.block(),
            _ => this.expression(&[]),
        });
        self.take_if(close);
    }

    fn initializer_list(&mut self) {
        self.take();
        while !self.done() && self.peek(0) != Class::CloseBrace {
            // The old GNU designators, `field: value` and `[index] value`, are given today's form.
            if self.at_name(0) && self.peek(1) == Class::Colon {
                self.insert(Class::Dot);
                self.take_name();
                self.take_as(Class::Assign);
            } else if self.peek(0) == Class::OpenBracket {
                self.group();
                if !matches!(self.peek(0), Class::Assign | Class::Dot | Class::OpenBracket) {
                    self.insert(Class::Assign);
                }
            }
            self.expression(&[Class::Comma]);
            if !self.take_if(Class::Comma) {
                break;
            }
        }
        self.take_if(Class::CloseBrace);
    }

    /// Goes on to one of `stops`, a `;`, or a closing bracket that was not opened here.
    pub(super) fn expression(&mut self, stops: &[Class]) {
        let mut questions = 0;
        loop {
            self.skip_attributes();
            let class = self.peek(0);
            let last = self.text.last().copied();
            let follows = |classes: &[Class]| classes.iter().any(|class| last == Some(class.byte()));
            match class {
                Class::Colon if questions > 0 => {
                    questions -= 1;
                    self.take();
                }
                Class::Comma if questions > 0 => self.take(),
                _ if stops.contains(&class) => return,
                Class::Semicolon | Class::CloseParen | Class::CloseBracket | Class::CloseBrace | Class::Probe => return,
                Class::Question => {
                    questions += 1;
                    self.take();
                }
                Class::OpenParen | Class::OpenBracket => self.group(),
                Class::OpenBrace if follows(&[Class::Assign, Class::CloseParen, Class::Comma, Class::OpenBrace]) => {
                    self.nested(Self::initializer_list);
                }
                Class::OpenBrace => return,
                Class::Dot | Class::Arrow | Class::AndAnd => {
                    self.take();
                    self.take_name();
                }
                Class::Sizeof => self.measure(),
                Class::Ident
                    if self.words[self.at].text == "__builtin_offsetof" && self.peek(1) == Class::OpenParen =>
                {
                    self.take();
                    self.take();
                    self.nested(|this| {
                        this.expression(&[Class::Comma]);
                        this.take_if(Class::Comma);
                        this.take_name();
                        this.expression(&[]);
                    });
                    self.take_if(Class::CloseParen);
                }
                _ if follows(&[Class::OpenParen, Class::Comma]) && self.at_type(Place::Expression) => {
                    self.specifiers(Place::Expression);
                    self.declarator(Place::Expression, &mut Vec::new());
                }
                _ => self.take(),
            }
        }
    }

    fn measure(&mut self) {
        let position = self.text.len();
        self.take();
        if self.peek(0) != Class::OpenParen {
            return;
        }
        self.group();
        let first = self.text.get(position + 2).copied();
        let starts = [Class::Basic, Class::TypeName, Class::Qualifier, Class::Record, Class::Enum, Class::Typeof];
        if starts.iter().any(|class| first == Some(class.byte())) && self.peek(0) != Class::OpenBrace {
            self.text[position] = Class::SizeofType.byte();
        }
    }
}

fn ends_item(byte: u8) -> bool {
    byte == Class::Semicolon.byte() || byte == Class::CloseBrace.byte()
}
