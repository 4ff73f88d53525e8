//! One function, both as it is written and as it is compiled. Edits are placed on the first, and checked on the second.

use std::ops::Range;

use racelens_analysis::behaviour::{self, Repetition, SideEffects};
use racelens_analysis::{Site, memory};
use racelens_ir::types::Scalar;
use racelens_ir::{Linkage, Mention, Op, Program, Rvalue, Symbol, program};
use racelens_syntax::class::Class;
use racelens_syntax::items::{Entry, Word};
use racelens_syntax::unit::Index;
use racelens_syntax::{Db, Name, Span, lexer};

use super::configurations::{self, Conditions};
use super::obstacle::{Attempt, Obstacle};
use super::text::Text;
use super::written::{self, Node, Syntax};
use crate::Location;
use crate::location::defining_item;

#[derive(Clone, Copy)]
pub(super) struct Source<'db> {
    pub db: &'db dyn Db,
    pub program: Program<'db>,
    pub function: Symbol,
    index: &'db Index,
    pub entry: &'db Entry,
    pub text: Text<'db>,
    /// With its braces.
    pub body: Node<'db>,
}

impl<'db> Source<'db> {
    pub fn new(db: &'db dyn Db, program: Program<'db>, function: Symbol) -> Attempt<Self> {
        let find = || {
            let (index, entry) = defining_item(db, program, function)?;
            let end = Location::of_span(db, index, entry, Span::at(entry.origins.len().checked_sub(1)? as u32))?;
            let body = written::node_at(db, end).filter(|body| body.kind() == "compound_statement")?;
            let text = Text::new(db, end.file);
            (body.bytes().end == end.end).then_some(Self { db, program, function, index, entry, text, body })
        };
        find().ok_or_else(|| {
            if configurations::function_has_directive(db, program, function) {
                Obstacle::Configurations
            } else {
                Obstacle::Layout
            }
        })
    }

    /// The programs of the project in which the function can run. A fix must be right in them all.
    pub fn programs(self) -> Vec<Program<'db>> {
        let home = |program| program::home(self.db, program, self.function);
        let runs = |other: Program<'db>| {
            home(other) == home(self.program) && memory::solution(self.db, other).is_reachable(self.function)
        };
        let all = program::programs(self.db, self.program.project(self.db)).into_iter();
        all.filter(|other| *other == self.program || runs(*other)).collect()
    }

    pub fn location(self, bytes: Range<u32>) -> Location {
        Location { file: self.text.file, start: bytes.start, end: bytes.end }
    }

    pub fn spelled(self, node: Node<'_>) -> &'db str {
        &self.text.text[node.byte_range()]
    }

    /// Whether two nodes, of this function and of another, differ at most in spacing.
    pub fn is_alike(self, node: Node<'_>, other: Source<'_>, other_node: Node<'_>) -> bool {
        self.spelled(node).split_whitespace().collect::<String>()
            == other.spelled(other_node).split_whitespace().collect::<String>()
    }

    pub fn conditions(self, node: Node<'_>) -> Conditions {
        Conditions::at(self.db, self.location(node.bytes()))
    }

    pub fn node_at(self, place: Location) -> Attempt<Node<'db>> {
        let node =
            written::node_at(self.db, place).filter(|node| place.file == self.text.file && self.body.holds(*node));
        node.ok_or(Obstacle::Layout)
    }

    pub fn node_of(self, span: Span) -> Attempt<Node<'db>> {
        self.node_at(Location::of_span(self.db, self.index, self.entry, span).ok_or(Obstacle::Layout)?)
    }

    /// The runs of compiled tokens that some text gives. A macro may repeat its argument, or drop it.
    pub fn spans(self, bytes: Range<u32>) -> Vec<Span> {
        let (ranges, mut spans) = (&lexer::lexed(self.db, self.text.file).ranges, Vec::<Span>::new());
        for (origin, at) in self.entry.origins.iter().zip(0..) {
            let is_inside = self.index.files[origin.file as usize].file == self.text.file
                && bytes.start <= ranges[origin.first as usize].start
                && ranges[origin.last as usize].end <= bytes.end;
            match spans.last_mut() {
                Some(span) if is_inside && span.last + 1 == at => span.last = at,
                _ if is_inside => spans.push(Span::at(at)),
                _ => {}
            }
        }
        spans
    }

    pub fn site(self, bytes: Range<u32>) -> Attempt<Site> {
        match self.spans(bytes)[..] {
            [span] => Ok(Site { function: self.function, span }),
            _ => Err(Obstacle::Layout),
        }
    }

    pub fn words(self, span: Span) -> &'db [Word] {
        &self.entry.item.words[span.first as usize..=span.last as usize]
    }

    pub fn mentions(self, span: Span) -> impl Iterator<Item = &'db Mention> {
        let all = racelens_ir::body(self.db, self.program, self.function).into_iter().flat_map(|body| &body.mentions);
        all.filter(move |mention| span.contains(Span::at(mention.at)))
    }

    /// What an identifier or a member's name stands for, unless it is a macro.
    pub fn mention(self, name: Node<'_>) -> Option<&'db Mention> {
        let span = *self.spans(name.bytes()).first().filter(|span| span.first == span.last)?;
        self.mentions(span).next()
    }

    /// Whether some of it is an argument of a macro, which may do anything with that.
    pub fn is_macro_argument(self, node: Node<'_>) -> bool {
        let mut tokens = self.spans(node.bytes()).into_iter().flat_map(|span| span.first..=span.last);
        tokens.any(|at| self.entry.origins[at as usize].in_macro && !self.entry.origins[at as usize].generated)
    }

    /// Whether a macro in an expression gives an operator outside all parentheses.
    pub fn has_loose_macro(self, expression: Node<'_>) -> bool {
        let Ok(Site { span, .. }) = self.site(expression.bytes()) else { return true };
        let Some(depths) = depths(self.words(span)) else { return true };
        let is_operator =
            |word: &Word| !matches!(word.class, Class::Ident | Class::Number | Class::Char | Class::CloseParen);
        let mut tokens = self.words(span).iter().zip(&self.entry.origins[span.first as usize..]).zip(depths);
        tokens.any(|((word, origin), depth)| depth == 0 && origin.in_macro && is_operator(word))
    }

    /// Whether a macro in an expression may make a string or another name of a name in it.
    pub fn quotes(self, expression: Node<'_>, name: &str) -> bool {
        let mut tokens = self.spans(expression.bytes()).into_iter().flat_map(|span| span.first..=span.last);
        tokens.any(|at| {
            self.entry.origins[at as usize].generated && self.entry.item.words[at as usize].text.contains(name)
        })
    }

    /// Checks that a declaration may follow a statement.
    pub fn check_temporaries(self) -> Attempt<()> {
        let is_c89 = configurations::is_strictly_before(self.db, self.program, self.function, configurations::C99);
        if is_c89 { Err(Obstacle::Layout) } else { Ok(()) }
    }

    /// An `inline` function that is not `static` may not name anything that is.
    pub fn may_name_statics(self) -> bool {
        let head = self.entry.item.words.iter().take_while(|word| word.class != Class::OpenBrace);
        let is_inline = head.filter(|word| word.class == Class::Storage).any(|word| word.text.contains("inline"));
        !is_inline || self.function.linkage() != Linkage::External
    }

    /// Whether a declaration at file scope comes before this function.
    pub fn is_declared_above(self, name: Name) -> bool {
        let is_above = |wanted: &Entry| {
            let mut above = self.index.entries().take_while(|entry| !std::ptr::eq(*entry, self.entry));
            above.any(|entry| std::ptr::eq(entry, wanted))
        };
        self.index.declarations(name).any(|(entry, _)| is_above(entry))
    }

    /// Whether the function declares a name, so that it is in scope at a node.
    pub fn declares_for(self, name: &str, node: Node<'_>) -> bool {
        let definition = self.body.parent().unwrap_or(self.body);
        let mut declared = definition.subtree().filter(|own| own.kind() == "identifier" && own.changed().is_some());
        declared.any(|own| {
            let mut outward = own.outward();
            let scope = outward.find(|outer| matches!(outer.kind(), "compound_statement" | "for_statement"));
            self.spelled(own) == name
                && own.end_byte() <= node.start_byte()
                && scope.is_none_or(|scope| scope.holds(node))
        })
    }

    /// Whether a new local of this name would clash with anything.
    pub fn is_taken(self, name: &str) -> bool {
        let (lexed, body) = (lexer::lexed(self.db, self.text.file), self.body.bytes());
        let is_used =
            |at: usize| body.contains(&lexed.ranges[at].start) || (at > 0 && lexed.lexemes[at - 1].text == "define");
        (0..lexed.lexemes.len()).any(|at| lexed.lexemes[at].text == name && is_used(at))
            || self.entry.item.words.iter().any(|word| word.text == name)
            || self.index.definition(Name::new(name)).is_some()
    }

    /// The function's result type, ready for a name to follow.
    pub fn result_type(self) -> Option<String> {
        let name = self.entry.declares.iter().find(|declared| declared.name == self.function.name())?.at;
        let words = &self.entry.item.words[..name as usize];
        if words.iter().any(|word| matches!(word.class, Class::OpenParen | Class::OpenBrace)) {
            return None;
        }
        let kept = words.iter().filter(|word| word.class != Class::Storage);
        let spelled: String =
            kept.map(|word| format!("{}{}", word.text, if word.class == Class::Star { "" } else { " " })).collect();
        (!spelled.is_empty() && spelled != "void ").then_some(spelled)
    }

    /// Whether some text computes with floating-point numbers, which may be neither less, equal nor greater.
    pub fn has_floats(self, node: Node<'_>) -> bool {
        let instrs = racelens_ir::body(self.db, self.program, self.function).into_iter().flat_map(|body| body.instrs());
        let mut operations =
            instrs.filter(|instr| matches!(instr.op, Op::Assign(_, Rvalue::Binary(_, Scalar::Float(_), ..))));
        let spans = self.spans(node.bytes());
        operations.any(|instr| spans.iter().any(|span| span.contains(instr.span)))
    }

    /// What some text does, less its parts that are `left_out`.
    pub fn effects(self, bytes: Range<u32>, left_out: &[Node<'_>]) -> Attempt<SideEffects> {
        let site = self.site(bytes)?;
        let left_out = Vec::from_iter(left_out.iter().flat_map(|node| self.spans(node.bytes())));
        let words = self.words(site.span);
        // `do { … } while (0)` is no loop, and a `goto` makes none without a label, which no section has.
        let is_loop = |at: usize| match words[at].class {
            Class::While => {
                !words.get(at + 2..at + 4).is_some_and(|test| test[0].text == "0" && test[1].class == Class::CloseParen)
            }
            class => class == Class::For,
        };
        let repetition = if (0..words.len()).any(is_loop) { Repetition::Possible } else { Repetition::None };
        let in_program = |program| behaviour::effects_in(self.db, program, site, repetition, &left_out);
        Ok(self.programs().into_iter().map(in_program).collect())
    }
}

/// How deep in brackets each word is. There is no answer if they don't balance.
pub(super) fn depths(words: &[Word]) -> Option<Vec<usize>> {
    let (mut depth, mut found) = (0_usize, Vec::new());
    for word in words {
        match word.class {
            Class::OpenBrace | Class::OpenParen => depth += 1,
            Class::CloseBrace | Class::CloseParen => depth = depth.checked_sub(1)?,
            _ => {}
        }
        found.push(depth);
    }
    (depth == 0).then_some(found)
}
