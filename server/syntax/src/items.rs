//! Splits a translation unit's tokens into top-level items, and finds what each declares, without parsing it.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::class::Class;
use crate::lexer::Kind;
use crate::preprocess::{Origin, Token};
use crate::{Name, literal};

/// A token with no position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Word {
    pub text: Name,
    /// An identifier is a `TypeName` if that is what it means at file scope.
    pub class: Class,
    /// The file scope has declared this identifier.
    pub declared: bool,
    pub starts_line: bool,
    pub pack: u8,
}

/// A top-level declaration or function. Its words alone decide how it parses.
#[derive(Debug, PartialEq, Eq)]
pub struct Item {
    hash: u64,
    pub words: Box<[Word]>,
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

/// How firmly a declaration defines its name. The linker takes the firmest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    Declared,
    /// `extern inline`: a stand-in for a function that is defined elsewhere.
    StandIn,
    /// A tentative, inline or weak definition.
    Weak,
    Strong,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Tag,
    /// A typedef name or an enumeration constant.
    Unlinked,
    Variable,
    Function,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Declared {
    pub name: Name,
    /// The index of the name among the item's words.
    pub at: u32,
    pub role: Role,
    pub strength: Strength,
    /// It is a typedef name.
    pub is_type: bool,
    pub is_static: bool,
    /// It has the `weak` attribute, so its address is null if nothing defines it.
    pub is_weak: bool,
    /// It runs before `main`: a function by its attribute, or those in a variable by its section.
    pub constructor: Option<Priority>,
    /// It is marked `__init` in the Linux kernel.
    pub boots: bool,
    pub destructor: Option<Priority>,
    /// It has the `interrupt` or the `signal` attribute.
    pub is_handler: bool,
    /// The section that an attribute puts it in, unless the start-up code reads that.
    pub section: Option<Name>,
    pub alias_of: Option<Name>,
    /// A variable's name for the linker, where `asm("…")` gives one.
    pub label: Option<Name>,
    pub visibility: Option<Visibility>,
}

/// Whether a shared library exports a name, where an attribute says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    Default,
    Hidden,
}

/// Constructors run from the lowest to the highest, and destructors the other way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(u32);

impl Priority {
    const EARLIEST: Self = Self(0);
    pub const DEFAULT: Self = Self(65535);
}

/// When the start-up code calls the functions that a section lists.
pub enum Startup {
    Constructors(Priority),
    Destructors(Priority),
}

impl Startup {
    pub fn of_section(section: &str) -> Option<Self> {
        let (stem, priority) = match section.rsplit_once('.').map(|(stem, digits)| (stem, digits.parse::<u16>())) {
            // The older sections count down.
            Some((stem @ (".ctors" | ".dtors"), Ok(number))) => (stem, Priority((u16::MAX - number).into())),
            Some((stem, Ok(number))) => (stem, Priority(number.into())),
            _ => (section, Priority::DEFAULT),
        };
        match stem {
            ".preinit_array" => Some(Self::Constructors(Priority::EARLIEST)),
            ".init_array" | ".ctors" | ".CRT$XCU" | "__DATA,__mod_init_func" => Some(Self::Constructors(priority)),
            ".fini_array" | ".dtors" | "__DATA,__mod_term_func" => Some(Self::Destructors(priority)),
            _ => None,
        }
    }
}

/// An item, with where it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub item: Arc<Item>,
    pub origins: Box<[Origin]>,
    pub declares: Vec<Declared>,
    pub malformed: bool,
}

/// The identifiers declared at file scope so far, and whether each names a type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(FxHashMap<Name, bool>);

/// Types that need no declaration. They are not keywords, since older code declares some of them itself.
const PREDECLARED_TYPES: &str = "bool __builtin_va_list __builtin_ms_va_list __int128_t __uint128_t _Float16 _Float32 \
    _Float64 _Float128 _Float32x _Float64x __float80 __float128 __fp16 __bf16 _Decimal32 _Decimal64 _Decimal128";

impl Default for Scope {
    fn default() -> Self {
        Self(PREDECLARED_TYPES.split_whitespace().map(|name| (Name::new(name), true)).collect())
    }
}

impl Scope {
    pub(crate) fn declare(&mut self, declares: &[Declared]) {
        let identifiers = declares.iter().filter(|declared| declared.role != Role::Tag);
        self.0.extend(identifiers.map(|declared| (declared.name, declared.is_type)));
    }
}

/// The class of a token. Words that only some dialects reserve count as keywords where they are used like one.
fn classify(tokens: &[Token], at: usize) -> Class {
    let token = &tokens[at];
    let class_at = |at: usize| tokens.get(at).and_then(|token| token.text().class());
    let (before, after) = (class_at(at.wrapping_sub(1)), class_at(at + 1));
    let Some(class) = token.text().class() else {
        // A line number that is only passed along, as by `assert`, has no bearing on the analysis.
        let called = before == Some(Class::OpenParen) && at > 1 && tokens[at - 2].lexeme.kind == Kind::Word;
        let passed = (before == Some(Class::Comma) || (called && class_at(at - 2).is_none()))
            && matches!(after, Some(Class::Comma | Class::CloseParen | Class::CloseBrace));
        return match token.lexeme.kind {
            Kind::Word => Class::Ident,
            Kind::Number if token.is_line && passed => Class::Line,
            Kind::Number => Class::Number,
            Kind::Char => Class::Char,
            Kind::String => Class::String,
            Kind::Header | Kind::Punctuator | Kind::Stray => Class::Stray,
        };
    };
    if token.lexeme.kind != Kind::Word {
        return class;
    }
    let opens = after == Some(Class::OpenParen);
    let word_follows = tokens.get(at + 1).is_some_and(|next| next.lexeme.kind == Kind::Word);
    let reserved = match token.text().as_str() {
        "_Atomic" if opens => return Class::Typeof,
        "typeof" | "typeof_unqual" | "alignas" | "alignof" | "static_assert" => opens,
        "asm" => opens || word_follows,
        "inline" | "constexpr" | "thread_local" => word_follows,
        "restrict" => word_follows || matches!(before, Some(Class::Star | Class::OpenBracket | Class::Qualifier)),
        _ => return class,
    };
    if reserved && !matches!(before, Some(Class::Dot | Class::Arrow)) { class } else { Class::Ident }
}

/// For each opening bracket, the index of its partner, or 0. A stray parenthesis does not upset the braces.
pub(crate) fn partners(classes: impl ExactSizeIterator<Item = Class>) -> Vec<u32> {
    let mut partner = vec![0; classes.len()];
    // The open parentheses and square brackets, and for each open brace how many of those came before it.
    let (mut open, mut braces) = (Vec::new(), Vec::new());
    for (at, class) in classes.enumerate() {
        let opener = match class {
            Class::OpenParen | Class::OpenBracket => {
                open.push(at);
                None
            }
            Class::OpenBrace => {
                braces.push((at, open.len()));
                None
            }
            Class::CloseParen | Class::CloseBracket if open.len() > braces.last().map_or(0, |brace| brace.1) => {
                open.pop()
            }
            Class::CloseBrace => braces.pop().map(|(brace, outside)| {
                open.truncate(outside);
                brace
            }),
            _ => None,
        };
        if let Some(opener) = opener {
            partner[opener] = at as u32;
        }
    }
    partner
}

#[derive(Clone, Copy, Default)]
struct Traits {
    typedef: bool,
    is_static: bool,
    is_extern: bool,
    inline: bool,
    weak: bool,
    constructor: Option<Priority>,
    boots: bool,
    destructor: Option<Priority>,
    is_handler: bool,
    section: Option<Name>,
    alias_of: Option<Name>,
    label: Option<Name>,
    visibility: Option<Visibility>,
}

struct Splitter<'t> {
    tokens: &'t [Token],
    classes: Vec<Class>,
    partners: Vec<u32>,
    scope: &'t mut Scope,
    at: usize,
    /// What the current item declares, by token index.
    found: Vec<Declared>,
}

pub fn split(tokens: &[Token], scope: &mut Scope) -> Vec<Entry> {
    let classes: Vec<Class> = (0..tokens.len()).map(|at| classify(tokens, at)).collect();
    let partners = partners(classes.iter().copied());
    let mut splitter = Splitter { tokens, classes, partners, scope, at: 0, found: Vec::new() };
    std::iter::from_fn(|| (splitter.at < tokens.len()).then(|| splitter.entry())).collect()
}

impl Splitter<'_> {
    fn peek(&self, ahead: usize) -> Class {
        self.classes.get(self.at + ahead).copied().unwrap_or(Class::Stray)
    }

    fn names_type(&self, ahead: usize) -> Option<bool> {
        self.scope.0.get(&self.tokens.get(self.at + ahead)?.text()).copied()
    }

    fn skip_group(&mut self) -> Option<()> {
        self.at = self.partners.get(self.at).filter(|close| **close > 0).map(|close| *close as usize + 1)?;
        Some(())
    }

    fn entry(&mut self) -> Entry {
        let start = self.at;
        let malformed = self.item().is_none();
        if malformed {
            self.at = self.end_of_malformed(start);
            self.found.retain(|declared| (declared.at as usize) < self.at);
        }
        self.find_tags(start);
        let words: Box<[Word]> = (start..self.at).map(|at| self.word(at)).collect();
        let in_item = |declared: Declared| Declared { at: declared.at - start as u32, ..declared };
        let declares = Vec::from_iter(self.found.drain(..).map(in_item));
        self.scope.declare(&declares);
        let item = Arc::new(Item { hash: FxBuildHasher.hash_one(&words), words });
        Entry {
            item,
            origins: self.tokens[start..self.at].iter().map(|token| token.origin).collect(),
            declares,
            malformed,
        }
    }

    fn word(&self, at: usize) -> Word {
        let (token, class) = (&self.tokens[at], self.classes[at]);
        let known = if class == Class::Ident { self.scope.0.get(&token.text()).copied() } else { None };
        Word {
            text: if class == Class::Line { Name::new("__LINE__") } else { token.text() },
            class: if known == Some(true) { Class::TypeName } else { class },
            declared: known.is_some(),
            starts_line: token.lexeme.starts_line,
            pack: token.pack,
        }
    }

    /// Goes by the layout: a broken item ends with a `}` at the margin, or before a declaration at the margin.
    fn end_of_malformed(&self, start: usize) -> usize {
        let end = (start + 1..self.tokens.len()).filter(|&at| self.tokens[at].lexeme.at_margin).find_map(|at| {
            let next = self.classes.get(at + 1);
            match self.classes[at] {
                Class::CloseBrace => Some(at + 1 + usize::from(next == Some(&Class::Semicolon))),
                Class::Ident if next == Some(&Class::Colon) => None,
                Class::Ident | Class::Basic | Class::Qualifier | Class::Storage | Class::Record | Class::Enum => {
                    Some(at)
                }
                Class::AttributeList | Class::Typeof | Class::Extension => Some(at),
                _ => None,
            }
        });
        end.unwrap_or(self.tokens.len())
    }

    fn note(&mut self, at: usize, role: Role, strength: Strength, traits: Traits) {
        let Traits { is_static, constructor, boots, destructor, alias_of, typedef, .. } = traits;
        let name = self.tokens[at].text();
        let label = traits.label.filter(|_| role == Role::Variable);
        self.found.push(Declared {
            name,
            at: at as u32,
            role,
            strength,
            is_type: typedef,
            is_static,
            is_weak: traits.weak,
            constructor,
            boots,
            destructor,
            is_handler: traits.is_handler,
            section: traits.section,
            alias_of,
            label,
            visibility: traits.visibility,
        });
    }

    /// Finds the tags and enumeration constants that the item defines outside any function body.
    fn find_tags(&mut self, start: usize) {
        let end = std::mem::replace(&mut self.at, start);
        while self.at < end {
            let class = self.peek(0);
            let is_body = class == Class::OpenBrace
                && self.found.iter().any(|found| found.role == Role::Function && (found.at as usize) < self.at);
            if is_body {
                break;
            }
            self.at += 1;
            if !matches!(class, Class::Record | Class::Enum) {
                continue;
            }
            let tag = self.tag_head(class).filter(|&tag| tag < end);
            if self.peek(0) != Class::OpenBrace {
                continue;
            }
            if let Some(tag) = tag {
                self.note(tag, Role::Tag, Strength::Strong, Traits::default());
            }
            let close = (self.partners[self.at] as usize).min(end);
            while class == Class::Enum && self.at + 1 < close {
                if matches!(self.peek(0), Class::OpenBrace | Class::Comma) && self.peek(1) == Class::Ident {
                    self.note(self.at + 1, Role::Unlinked, Strength::Strong, Traits::default());
                }
                if self.peek(0) != Class::OpenParen || self.skip_group().is_none() {
                    self.at += 1;
                }
            }
        }
        self.at = end;
    }

    /// Steps from after `struct`, `union` or `enum` to where its body would be, and gives the tag's index.
    fn tag_head(&mut self, keyword: Class) -> Option<usize> {
        self.attributes(&mut Traits::default());
        let tag = (self.peek(0) == Class::Ident).then_some(self.at);
        self.at += usize::from(tag.is_some());
        if keyword == Class::Enum && self.peek(0) == Class::Colon {
            let length = (1..).take_while(|&ahead| matches!(self.peek(ahead), Class::Basic | Class::Ident)).count();
            self.at += if self.peek(length + 1) == Class::OpenBrace { length + 1 } else { 0 };
        }
        tag
    }

    fn attributes(&mut self, traits: &mut Traits) {
        loop {
            let start = self.at;
            match (self.peek(0), self.peek(1)) {
                (Class::AttributeList | Class::Alignas, Class::OpenParen) => self.at += 1,
                (Class::OpenBracket, Class::OpenBracket) => {}
                _ => return,
            }
            if self.skip_group().is_none() {
                self.at = start;
                return;
            }
            for at in start..self.at {
                match self.tokens[at].text().trim_matches('_') {
                    "weak" => traits.weak = true,
                    "constructor" => traits.constructor = Some(self.priority_after(at)),
                    "boots" => traits.boots = true,
                    "visibility" => {
                        let is_hidden =
                            self.string_after(at).is_some_and(|kind| kind == "hidden" || kind == "internal");
                        traits.visibility = Some(if is_hidden { Visibility::Hidden } else { Visibility::Default });
                    }
                    "destructor" => traits.destructor = Some(self.priority_after(at)),
                    "alias" | "weakref" => traits.alias_of = self.string_after(at).or(traits.alias_of),
                    "section" => match self.string_after(at).and_then(|section| Startup::of_section(&section)) {
                        Some(Startup::Constructors(priority)) => traits.constructor = Some(priority),
                        Some(Startup::Destructors(priority)) => traits.destructor = Some(priority),
                        None => traits.section = self.string_after(at),
                    },
                    "interrupt" | "signal" => traits.is_handler = true,
                    _ => {}
                }
            }
        }
    }

    /// The tokens in the parentheses that follow a word.
    fn operand_of(&self, word: usize) -> &[Token] {
        match self.classes.get(word + 1) {
            Some(Class::OpenParen) => self.tokens.get(word + 2..self.partners[word + 1] as usize).unwrap_or_default(),
            _ => &[],
        }
    }

    fn string_after(&self, word: usize) -> Option<Name> {
        let strings = self.operand_of(word).iter().filter(|token| token.lexeme.kind == Kind::String);
        let text = String::from_iter(strings.map(|token| token.text().as_str().trim_matches('"')));
        if text.is_empty() { None } else { Some(Name::new(&text)) }
    }

    /// A priority that is not a plain number is a gap, which the lowering reports.
    fn priority_after(&self, word: usize) -> Priority {
        let number = self.operand_of(word).iter().find_map(|token| literal::number(&token.text()));
        match number {
            Some(literal::Number::Int { value, .. }) => value.try_into().map_or(Priority::DEFAULT, Priority),
            _ => Priority::DEFAULT,
        }
    }

    fn specifiers(&mut self) -> Option<Traits> {
        let (start, mut traits, mut typed) = (self.at, Traits::default(), false);
        loop {
            self.attributes(&mut traits);
            let class = self.peek(0);
            let text = self.tokens.get(self.at)?.text().as_str();
            // Specifiers that are being typed must not run on into the declaration on the next line.
            let again = matches!(text, "static" | "extern" | "typedef")
                && (typed || traits.is_static || traits.is_extern || traits.typedef);
            let is_modifier =
                |at: usize| matches!(self.tokens[at].text().as_str(), "unsigned" | "signed" | "long" | "short");
            let retyped =
                typed && matches!(class, Class::Basic | Class::Record | Class::Enum) && !is_modifier(self.at - 1);
            let defines_main = self.tokens.get(self.at + 1).is_some_and(|next| next.text() == "main");
            if self.at > start
                && self.tokens[self.at].lexeme.at_margin
                && (again || retyped || (defines_main && (traits.is_static || traits.typedef)))
            {
                return None;
            }
            let is_type = |splitter: &Self| {
                let unknown = matches!(splitter.peek(1), Class::Ident | Class::Star | Class::Qualifier);
                splitter.names_type(0).unwrap_or(unknown)
            };
            match class {
                Class::Qualifier | Class::Extension => {}
                Class::Basic => typed |= !text.contains("omplex"),
                Class::Storage => {
                    traits.typedef |= text == "typedef";
                    traits.is_static |= text == "static" || text == "constexpr";
                    traits.is_extern |= text == "extern";
                    traits.inline |= text.contains("inline");
                }
                Class::Ident if !typed && is_type(self) => typed = true,
                Class::Record | Class::Enum | Class::Typeof => {
                    typed = true;
                    self.at += 1;
                    if class != Class::Typeof {
                        self.tag_head(class);
                    }
                    if class == Class::Typeof || self.peek(0) == Class::OpenBrace {
                        self.skip_group()?;
                    }
                    continue;
                }
                _ => return Some(traits),
            }
            self.at += 1;
        }
    }

    /// Steps over a declarator. Gives its name's index, and the index of its parameter list if it is a function.
    fn declarator(&mut self, traits: &mut Traits) -> Option<(usize, Option<usize>)> {
        // For each open parenthesis, whether a `*` has followed it.
        let mut open = vec![false];
        loop {
            self.attributes(traits);
            match self.peek(0) {
                Class::Star => *open.last_mut()? = true,
                Class::OpenParen => open.push(false),
                Class::Qualifier => {}
                Class::Ident => break,
                _ => return None,
            }
            self.at += 1;
        }
        let (name, mut parameters, mut decided) = (self.at, None, false);
        self.at += 1;
        loop {
            self.attributes(traits);
            match self.peek(0) {
                Class::CloseParen if open.len() > 1 => {
                    decided |= open.pop()?;
                    self.at += 1;
                }
                class @ (Class::OpenParen | Class::OpenBracket) => {
                    parameters = parameters.or((!decided && class == Class::OpenParen).then_some(self.at));
                    decided = true;
                    self.skip_group()?;
                }
                Class::Asm => {
                    traits.label = self.string_after(self.at);
                    self.at += 1;
                    self.skip_group()?;
                }
                _ => return (open.len() == 1).then_some((name, parameters)),
            }
        }
    }

    fn skip_to(&mut self, stops: &[Class]) -> Option<()> {
        while !stops.contains(&self.peek(0)) {
            match *self.classes.get(self.at)? {
                Class::OpenParen | Class::OpenBracket | Class::OpenBrace => self.skip_group()?,
                Class::Basic | Class::Storage | Class::Record if !stops.contains(&Class::OpenBrace) => return None,
                _ => self.at += 1,
            }
        }
        Some(())
    }

    /// Whether the declarations of a K&R definition's parameters come next.
    fn at_old_parameters(&self, list: usize) -> bool {
        let mut names = self.classes[list + 1..self.partners[list] as usize].chunks(2);
        let starts = matches!(
            self.peek(0),
            Class::Basic | Class::Ident | Class::Storage | Class::Qualifier | Class::Record | Class::Enum
        );
        starts && names.len() > 0 && names.all(|pair| matches!(pair, [Class::Ident] | [Class::Ident, Class::Comma]))
    }

    fn item(&mut self) -> Option<()> {
        let shared = self.specifiers()?;
        if matches!(self.peek(0), Class::StaticAssert | Class::Asm) {
            self.skip_to(&[Class::Semicolon])?;
        }
        while self.peek(0) != Class::Semicolon {
            let mut traits = shared;
            let (name, parameters) = self.declarator(&mut traits)?;
            if parameters.is_some_and(|list| self.at_old_parameters(list)) {
                let resume = self.at;
                if self.skip_to(&[Class::OpenBrace]).is_none() || self.classes[self.at - 1] != Class::Semicolon {
                    self.at = resume;
                }
            }
            let has_body = parameters.is_some() && self.peek(0) == Class::OpenBrace;
            if has_body && traits.typedef {
                return None;
            }
            let strength = if has_body || self.peek(0) == Class::Assign || traits.alias_of.is_some() {
                match traits {
                    Traits { inline: true, is_extern: true, .. } => Strength::StandIn,
                    Traits { inline: true, .. } | Traits { weak: true, .. } => Strength::Weak,
                    _ => Strength::Strong,
                }
            } else if parameters.is_some() || traits.is_extern || traits.typedef {
                Strength::Declared
            } else {
                Strength::Weak
            };
            let role = match parameters {
                _ if traits.typedef => Role::Unlinked,
                Some(_) => Role::Function,
                None => Role::Variable,
            };
            self.note(name, role, strength, traits);
            if has_body {
                return self.skip_group();
            }
            if self.peek(0) == Class::Assign {
                self.skip_to(&[Class::Comma, Class::Semicolon])?;
            }
            match self.peek(0) {
                Class::Comma => self.at += 1,
                Class::Semicolon => {}
                _ => return None,
            }
        }
        self.at += 1;
        Some(())
    }
}
