//! Runs of statements, and whether code can be added round one.

use std::ops::Range;

use racelens_syntax::class::Class;

use super::configurations;
use super::obstacle::{Attempt, Obstacle};
use super::source::{Source, depths};
use super::written::{self, Node, Syntax};

/// Consecutive statements.
#[derive(Clone)]
pub(super) struct Run<'db> {
    /// The statements of their block, or the one statement if it has no braces.
    pub siblings: Vec<Node<'db>>,
    pub first: usize,
    pub last: usize,
    pub braced: bool,
}

impl<'db> Run<'db> {
    pub fn statements(&self) -> &[Node<'db>] {
        &self.siblings[self.first..=self.last]
    }

    pub fn head(&self) -> Node<'db> {
        self.siblings[self.first]
    }

    pub fn bytes(&self) -> Range<u32> {
        self.head().bytes().start..self.siblings[self.last].bytes().end
    }

    pub fn holds(&self, node: Node<'_>) -> bool {
        self.statements().iter().any(|statement| statement.holds(node))
    }

    /// What a declaration that is added before it is in scope in, at most.
    pub fn scope(&self) -> Node<'db> {
        let block = self.head().outward().skip(1).find(|outer| outer.kind() == "compound_statement");
        block.filter(|_| self.braced).unwrap_or(self.head())
    }

    /// Other statements of the same block.
    pub fn with(&self, first: usize, last: usize) -> Self {
        Self { first, last, ..self.clone() }
    }

    /// A statement, in its block.
    pub fn of(statement: Node<'db>) -> Self {
        let holder = statement
            .outward()
            .skip(1)
            .find(|outer| outer.kind() != "labeled_statement" && !written::is_branch(*outer));
        let braced = holder.is_some_and(|holder| matches!(holder.kind(), "compound_statement" | "case_statement"));
        let mut siblings = statement.parent().filter(|_| braced).map_or(vec![statement], Syntax::parts);
        siblings.retain(|own| {
            written::is_statement(*own)
                || own.is_error()
                || own.kind().starts_with("preproc_")
                || own.kind() == "function_definition"
        });
        let first = siblings.iter().position(|own| *own == statement).unwrap_or(0);
        Self { siblings, first, last: first, braced }
    }
}

impl<'db> Source<'db> {
    /// The statements round a node, the innermost first. None stands in an expression or in a macro's argument.
    pub fn statements_round(self, node: Node<'db>) -> Vec<Node<'db>> {
        let mut inward = Vec::from_iter(node.outward().take_while(|outer| *outer != self.body));
        inward.reverse();
        let is_structure =
            |own: &Node<'_>| written::is_statement(*own) || written::is_branch(*own) || own.kind() == "else_clause";
        let is_for_init = |own: &Node<'_>| own.parent().and_then(|parent| parent.part("initializer")) == Some(*own);
        let statements = inward.into_iter().take_while(|own| is_structure(own) && !is_for_init(own));
        let mut found = Vec::from_iter(statements.filter(|own| written::is_statement(*own)));
        found.reverse();
        found
    }

    pub fn statement(self, node: Node<'db>) -> Attempt<Run<'db>> {
        self.statements_round(node).first().copied().map(Run::of).ok_or(Obstacle::Layout)
    }

    /// Before C23 a declaration may not follow a label.
    pub fn follows_label(self, run: &Run<'_>) -> Attempt<bool> {
        let first = self.site(run.bytes())?.span.first as usize;
        Ok(self.entry.item.words[first - 1].class == Class::Colon)
    }

    /// Checks that statements can be added before and after a run, in every configuration and whatever its macros hide.
    pub fn check_edges(self, run: &Run<'_>) -> Attempt<()> {
        let (db, place) = (self.db, self.location(run.bytes()));
        if configurations::is_beside_directive(db, place)
            && (!run.braced || !configurations::stand_between_statements(db, self.location(self.body.bytes())))
        {
            return Err(Obstacle::Configurations);
        }
        if run.statements().iter().any(|statement| statement.has_error() || !written::is_statement(*statement)) {
            return Err(if configurations::has_directive(db, place) {
                Obstacle::Configurations
            } else {
                Obstacle::Layout
            });
        }
        let (span, words) = (self.site(run.bytes())?.span, &self.entry.item.words);
        let class = |at: u32| words.get(at as usize).map(|word| word.class);
        let starts_well = matches!(
            class(span.first - 1),
            Some(Class::Semicolon | Class::OpenBrace | Class::CloseBrace | Class::Colon)
        );
        let ends_well = matches!(class(span.last), Some(Class::Semicolon | Class::CloseBrace));
        let fits_block = starts_well && class(span.last + 1) != Some(Class::Else);
        let depths = depths(self.words(span)).ok_or(Obstacle::Layout)?;
        // Braces would take in the statements of a macro that now run whatever the condition.
        let hides_statements = (span.first..span.last).zip(depths).any(|(at, depth)| {
            depth == 0 && class(at) == Some(Class::Semicolon) && self.entry.origins[at as usize].in_macro
        });
        if ends_well && if run.braced { fits_block } else { !hides_statements } {
            Ok(())
        } else {
            Err(Obstacle::Layout)
        }
    }

    /// The same, and that all of the run is in the same configurations. Gives the jumps that leave it.
    pub fn exits(self, run: &Run<'db>) -> Attempt<Vec<Node<'db>>> {
        if configurations::has_directive(self.db, self.location(run.bytes())) {
            return Err(Obstacle::Configurations);
        }
        self.check_edges(run)?;
        let span = self.site(run.bytes())?.span;
        let mut macro_has_loop = false;
        for (word, origin) in self.words(span).iter().zip(&self.entry.origins[span.first as usize..]) {
            match word.class {
                _ if !origin.in_macro => macro_has_loop = false,
                Class::Do | Class::While | Class::For | Class::Switch => macro_has_loop = true,
                Class::Return | Class::Goto => return Err(Obstacle::Layout),
                Class::Break if !macro_has_loop => return Err(Obstacle::Layout),
                _ => {}
            }
        }
        let exits = written::exits(run.statements()).ok_or(Obstacle::Layout)?;
        let is_statement = |exit: &Node<'db>| self.statements_round(*exit).first() == Some(exit);
        if exits.iter().all(is_statement) { Ok(exits) } else { Err(Obstacle::Layout) }
    }
}
