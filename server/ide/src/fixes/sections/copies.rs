//! Sections round a temporary, for a statement that can't be under the lock.

use std::ops::Range;

use racelens_analysis::locksets::summary::Accessor;
use racelens_syntax::class::Class;

use super::Guarding;
use crate::fixes::access::Access;
use crate::fixes::obstacle::{Attempt, Obstacle};
use crate::fixes::run::Run;
use crate::fixes::temporaries;
use crate::fixes::written::{Node, Syntax};

/// A temporary that stands for some accesses.
pub(super) struct Copy<'db> {
    pub ty: String,
    pub name: String,
    pub reads: Vec<Node<'db>>,
}

impl<'db> Guarding<'_, 'db, '_> {
    /// A temporary for the accesses in an expression, if they are reads of one place that can come before all of it.
    pub(super) fn copy(&mut self, expression: Node<'db>, scope: Node<'db>) -> Attempt<Copy<'db>> {
        let (source, accesses) = (self.source(), self.within(expression));
        let first = accesses.first().ok_or(Obstacle::Layout)?.node;
        for Access { touch, node } in &accesses {
            let is_load =
                !touch.writes && touch.by == Accessor::Code && touch.location == source.location(node.bytes());
            let is_sure = node.preconditions().is_empty() && !source.is_macro_argument(*node);
            let is_early = node.preconditions().iter().all(|earlier| !earlier.has_side_effect());
            if !is_load || !is_early || node.has_side_effect() || !source.is_alike(*node, source, first) {
                return Err(Obstacle::Layout);
            }
            if *node == first && !is_sure && node.dereferences() {
                return Err(Obstacle::InvalidExpression);
            }
        }
        // A macro may wait for its argument to change, or take a lock before it reads it.
        let words = source.words(source.site(expression.bytes())?.span);
        let has_statements =
            words.iter().any(|word| matches!(word.class, Class::OpenBrace | Class::While | Class::For));
        let is_quoted =
            source.is_macro_argument(first) && source.quotes(expression, temporaries::name_of(source, first));
        if has_statements || is_quoted || source.spans(first.bytes()).len() != 1 {
            return Err(Obstacle::Layout);
        }
        self.check_expression(first, &[first])?;
        self.check_code(first.bytes(), &[])?;
        let ty = temporaries::type_of(source, first).ok_or(Obstacle::Layout)?;
        let name = self.editor.fresh_name(&temporaries::names_of_copy(source, first), scope)?;
        Ok(Copy { ty, name, reads: accesses.iter().map(|own| own.node).collect() })
    }

    /// The section that fills a temporary. `declaration` is its type, or nothing if it is declared elsewhere.
    pub(super) fn filling(&self, copy: &Copy<'db>, declaration: &str) -> Attempt<Vec<String>> {
        let [lock, unlock] = self.statements()?;
        Ok(vec![lock, format!("{declaration}{} = {};", copy.name, self.source().spelled(copy.reads[0])), unlock])
    }

    /// Copies what an expression reads, before the statement that starts with it.
    pub(super) fn copy_before(&mut self, run: &Run<'db>, expression: Node<'db>) -> Attempt<Range<u32>> {
        let copy = self.copy(expression, run.scope())?;
        self.check_whole(run.bytes().start..expression.bytes().end)?;
        self.editor.surround(run, &self.filling(&copy, &copy.ty)?, &[])?;
        for read in &copy.reads {
            self.editor.replace(*read, copy.name.clone());
        }
        Ok(expression.bytes())
    }

    /// Works out the right side of an assignment first, and holds the lock round the store.
    pub(super) fn store_after(&mut self, run: &Run<'db>, access: Access<'db>) -> Attempt<Range<u32>> {
        let (source, [lock, unlock]) = (self.source(), self.statements()?);
        let is_plain = |own: &Node<'_>| own.changed() == Some(access.node) && own.operator() == "=";
        let assignment =
            run.head().parts().pop().filter(|own| run.head().kind() == "expression_statement" && is_plain(own));
        let value = assignment.and_then(|own| own.part("right")).filter(|own| self.within(*own).is_empty());
        let value = value
            .filter(|_| !access.node.has_side_effect() && access.touch.by == Accessor::Code)
            .ok_or(Obstacle::Layout)?;
        source.exits(run)?;
        self.check_expression(access.node, &[access.node])?;
        self.check_code(access.node.bytes(), &[])?;
        let ty = temporaries::type_of(source, access.node).ok_or(Obstacle::Layout)?;
        let name = temporaries::name_of(source, access.node).trim_matches('_');
        let name = self.editor.fresh_name(&[format!("new_{name}"), format!("next_{name}")], run.scope())?;
        self.editor.surround_declaring(run, &[format!("{ty}{name} = {};", source.spelled(value)), lock], &[unlock])?;
        self.editor.replace(value, name);
        Ok(run.bytes())
    }
}
