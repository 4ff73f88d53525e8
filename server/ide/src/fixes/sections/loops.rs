//! Sections for an access in a loop's condition. The lock is released in each round, so that the loop sees other threads.

use std::ops::Range;

use racelens_syntax::class::Class;

use super::Guarding;
use crate::fixes::editor::body_statements;
use crate::fixes::obstacle::{Attempt, Obstacle};
use crate::fixes::run::Run;
use crate::fixes::source::Source;
use crate::fixes::written::{Node, Syntax};

/// The opposite of a condition, whose parts `text` spells.
fn negation(source: Source<'_>, condition: Node<'_>, text: &dyn Fn(Range<u32>) -> String) -> String {
    const OPPOSITES: [[&str; 2]; 6] = [["==", "!="], ["!=", "=="], ["<", ">="], [">=", "<"], [">", "<="], ["<=", ">"]];
    let (whole, parts) = (text(condition.bytes()), condition.parts());
    let opposite = OPPOSITES.iter().find(|[own, _]| *own == condition.operator());
    // A macro may have no parentheses of its own.
    if source.has_loose_macro(condition) {
        return format!("!({whole})");
    }
    match (condition.kind(), opposite, &parts[..]) {
        ("unary_expression", _, [inner]) if condition.operator() == "!" => text(inner.without_parentheses().bytes()),
        (_, Some([_, opposite]), [left, right]) if !source.has_floats(condition) => {
            format!("{} {opposite} {}", text(left.bytes()), text(right.bytes()))
        }
        ("identifier" | "field_expression" | "subscript_expression", ..) => format!("!{whole}"),
        _ => format!("!({whole})"),
    }
}

impl<'db> Guarding<'_, 'db, '_> {
    /// Moves a loop's condition into its body, where statements can come before it.
    fn open_loop(&mut self, statement: Node<'db>, condition: Node<'db>) -> Attempt<Node<'db>> {
        let body = statement.part("body").filter(|_| !condition.has_error()).ok_or(Obstacle::Layout)?;
        self.check_whole(statement.bytes().start..body.bytes().start)?;
        let words = self.source().words(self.source().site(condition.bytes())?.span);
        if words.iter().any(|word| matches!(word.class, Class::Break | Class::Return | Class::Goto)) {
            return Err(Obstacle::Layout);
        }
        self.editor.replace(condition, if statement.kind() == "for_statement" { "" } else { "1" }.into());
        Ok(body)
    }

    /// Takes the lock in each round of a loop, for a copy of what its condition reads.
    pub(super) fn copy_in_each_round(&mut self, statement: Node<'db>, condition: Node<'db>) -> Attempt<Range<u32>> {
        let (source, copy) = (self.source(), self.copy(condition, statement)?);
        let text = |bytes: Range<u32>| {
            let mut text = source.location(bytes.clone()).text(source.db).to_owned();
            for read in copy.reads.iter().rev().filter(|read| bytes.contains(&read.bytes().start)) {
                let start = read.start_byte() - bytes.start as usize;
                text.replace_range(start..start + read.byte_range().len(), &copy.name);
            }
            text
        };
        let mut opening = self.filling(&copy, &copy.ty)?;
        opening.push(format!("if ({}) break;", negation(source, condition, &text)));
        let body = self.open_loop(statement, condition)?;
        self.editor.inside(body, &opening, &[])?;
        Ok(condition.bytes())
    }

    /// Takes the lock in each round of a loop, for its whole condition.
    pub(super) fn test_in_each_round(
        &mut self,
        statement: Node<'db>,
        condition: Node<'db>,
        first: Node<'db>,
    ) -> Attempt<Range<u32>> {
        let [lock, unlock] = self.statements()?;
        self.check_expression(first, &[condition])?;
        self.check_code(condition.bytes(), &[])?;
        let (name, text) =
            (self.editor.fresh_name(&["keep_going".into()], statement)?, self.source().spelled(condition));
        let is_truth = matches!(condition.operator(), "==" | "!=" | "<" | ">" | "<=" | ">=" | "&&" | "||" | "!");
        let value = if is_truth { text.to_owned() } else { format!("({text}) != 0") };
        let body = self.open_loop(statement, condition)?;
        self.editor.inside(
            body,
            &[lock, format!("int {name} = {value};"), unlock, format!("if (!{name}) break;")],
            &[],
        )?;
        Ok(condition.bytes())
    }

    /// Takes the lock in each round of a loop, for its condition and its body.
    pub(super) fn hold_in_each_round(
        &mut self,
        statement: Node<'db>,
        condition: Node<'db>,
        first: Node<'db>,
    ) -> Attempt<Range<u32>> {
        let (source, [lock, unlock]) = (self.source(), self.statements()?);
        let body = self.open_loop(statement, condition)?;
        let run = body_statements(body).ok_or(Obstacle::Layout)?;
        self.check_expression(first, &[condition, body])?;
        self.check_code(condition.bytes(), &[])?;
        if statement.part("update").is_some_and(|update| !self.within(update).is_empty()) {
            return Err(Obstacle::Layout);
        }
        let after = self.release_on_exits(&run, &unlock)?;
        let test = negation(source, condition, &|bytes| source.location(bytes).text(source.db).to_owned());
        self.editor.surround(&run, &[lock, format!("if ({test}) {{ {unlock} break; }}")], &after)?;
        Ok(condition.bytes().start..body.bytes().end)
    }

    /// Copies what the condition of a `do` reads, at the end of each round.
    pub(super) fn copy_after_each_round(&mut self, run: &Run<'db>, condition: Node<'db>) -> Attempt<Range<u32>> {
        let (source, copy) = (self.source(), self.copy(condition, run.scope())?);
        let body = run.head().part("body").ok_or(Obstacle::Layout)?;
        let exits = source.exits(&body_statements(body).ok_or(Obstacle::Layout)?)?;
        let names = copy.reads[0].subtree().filter(|part| part.kind() == "identifier");
        let is_hidden = |name: Node<'_>| {
            let mut declared = body.subtree().filter(|own| own.kind() == "identifier" && own.changed().is_some());
            declared.any(|own| source.spelled(own) == source.spelled(name))
        };
        if exits.iter().any(|exit| exit.kind() == "continue_statement") || names.into_iter().any(is_hidden) {
            return Err(Obstacle::Layout);
        }
        self.check_whole(run.bytes())?;
        self.editor.surround_declaring(run, &[format!("{}{};", copy.ty, copy.name)], &[])?;
        self.editor.inside(body, &[], &self.filling(&copy, "")?)?;
        for read in &copy.reads {
            self.editor.replace(*read, copy.name.clone());
        }
        Ok(condition.bytes())
    }
}
