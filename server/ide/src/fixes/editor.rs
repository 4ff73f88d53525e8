//! Adds statements to a function, in its own layout.

use super::obstacle::{Attempt, Obstacle};
use super::run::Run;
use super::source::Source;
use super::text::Edits;
use super::written::{Node, Syntax};
use crate::Location;

pub(super) struct Editor<'db, 'e> {
    pub source: Source<'db>,
    edits: &'e mut Edits,
    /// The temporaries that have been added, each with the node that is its scope.
    names: Vec<(String, Node<'db>)>,
}

impl<'db, 'e> Editor<'db, 'e> {
    pub fn new(source: Source<'db>, edits: &'e mut Edits) -> Self {
        edits.claim(source.function.name().as_str());
        Self { source, edits, names: Vec::new() }
    }

    /// Makes some edits, and takes them back if they meet an obstacle.
    pub fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Attempt<T>) -> Attempt<T> {
        let (edits, names) = (self.edits.clone(), self.names.len());
        let outcome = work(self);
        if outcome.is_err() {
            *self.edits = edits;
            self.names.truncate(names);
        }
        outcome
    }

    /// The first of some names that is free in a scope, or else the first with a number.
    pub fn fresh_name(&mut self, wanted: &[String], scope: Node<'db>) -> Attempt<String> {
        self.source.check_temporaries()?;
        let is_free = |name: &String| {
            let mut others = self.names.iter().filter(|(_, other)| other.holds(scope) || scope.holds(*other));
            others.all(|(other, _)| other != name) && !self.source.is_taken(name)
        };
        let numbered = (2..).map(|number| format!("{}{number}", wanted[0]));
        let name = wanted.iter().cloned().chain(numbered).find(is_free).unwrap_or_default();
        self.names.push((name.clone(), scope));
        Ok(name)
    }

    pub fn replace(&mut self, node: Node<'_>, text: String) {
        self.edits.replace(self.source.location(node.bytes()), text);
    }

    /// Takes a statement out, and its lines if they are left blank. Gives its text, with the comments above it and after it.
    pub fn remove(&mut self, statement: Node<'db>) -> String {
        let text = self.source.text;
        let above = |below: &Node<'db>| {
            let is_attached = |own: &Node<'_>| own.end_position().row + 1 == below.start_position().row;
            below
                .prev_sibling()
                .filter(|own| own.kind() == "comment" && text.starts_line(own.bytes().start) && is_attached(own))
        };
        let first = std::iter::successors(Some(statement), above).last().unwrap_or(statement);
        let place = self.source.location(first.bytes().start..statement.bytes().end);
        let (removed, kept) = match text.end_if_last(place.end).filter(|_| text.starts_line(place.start)) {
            Some(end) => (
                Location { start: text.line_start(place.start), end: text.next_line(end), ..place },
                Location { end, ..place },
            ),
            None => (place, place),
        };
        self.edits.replace(removed, String::new());
        kept.text(self.source.db).trim_end().to_owned()
    }

    /// Adds statements before and after a run, and braces if it needs them.
    pub fn surround(&mut self, run: &Run<'_>, before: &[String], after: &[String]) -> Attempt<()> {
        self.source.check_edges(run)?;
        let (text, Location { file, start, end }) = (self.source.text, self.source.location(run.bytes()));
        let (size, newline) = (i64::from(end - start), text.newline());
        let line_end = text.end_if_last(end).filter(|_| text.starts_line(start));
        // A line comment would swallow what follows it.
        let has_comment = before.iter().chain(after).any(|statement| statement.contains("//"));
        let gap = if line_end.is_some() || has_comment {
            format!("{newline}{}", text.indentation(start))
        } else {
            " ".to_owned()
        };
        let mut opening: String = before.iter().map(|statement| format!("{statement}{gap}")).collect();
        let mut closing: String = after.iter().map(|statement| format!("{gap}{statement}")).collect();
        if line_end.is_none() && after.last().is_some_and(|last| last.contains("//")) {
            closing += &gap;
        }
        if !run.braced && line_end.is_some() {
            let header_end = text.previous_end(start);
            self.edits.insert(file, header_end, " {".into(), 0);
            closing +=
                &format!("{newline}{}}}", text.indentation(run.head().parent().map_or(start, |own| own.bytes().start)));
        } else if !run.braced {
            (opening, closing) = (format!("{{ {opening}"), closing + " }");
        }
        // At one place, what closes comes before what opens, and the inner closes first and opens last.
        self.edits.insert(file, start, opening, i64::MAX - size);
        self.edits.insert(file, line_end.unwrap_or(end), closing, i64::MIN + size);
        Ok(())
    }

    /// The same, where the first statement that is added is a declaration which nothing after the run uses.
    pub fn surround_declaring(&mut self, run: &Run<'_>, before: &[String], after: &[String]) -> Attempt<()> {
        if !self.source.follows_label(run)? {
            return self.surround(run, before, after);
        }
        self.surround(run, &[&["{".to_owned()], before].concat(), &[after, &["}".to_owned()]].concat())
    }

    /// Adds statements at the start and at the end of a loop's or the function's body.
    pub fn inside(&mut self, body: Node<'db>, before: &[String], after: &[String]) -> Attempt<()> {
        let statements = body_statements(body);
        if let Some(run) = &statements {
            let (first, last) = (run.with(run.first, run.first), run.with(run.last, run.last));
            return match (before, after) {
                (_, []) => self.surround(&first, before, &[]),
                ([], _) => self.surround(&last, &[], after),
                _ => self.surround(run, before, after),
            };
        }
        let text = self.source.spelled(body);
        if !text.trim_matches(['{', '}', ';']).trim().is_empty() {
            return Err(Obstacle::Layout);
        }
        let start = self.source.text.previous_end(body.bytes().start);
        let blank = self.source.location(start..body.bytes().end);
        let comments = &self.source.text.text[start as usize..body.start_byte()];
        let comments = if comments.trim().is_empty() { " " } else { comments };
        self.edits.replace(blank, format!("{comments}{{ {} }}", [before, after].concat().join(" ")));
        Ok(())
    }

    /// Adds statements before a jump. Any result is worked out before the `last` of them.
    pub fn before_result(&mut self, jump: Node<'db>, first: &[String], last: &str) -> Attempt<()> {
        let value = jump.parts().pop().ok_or(Obstacle::Layout)?;
        let ty = self.source.result_type().ok_or(Obstacle::Layout)?;
        let text = self.source.spelled(value);
        let text = if value.kind() == "comma_expression" { format!("({text})") } else { text.to_owned() };
        let name = self.fresh_name(&["result".into(), "return_value".into()], Run::of(jump).scope())?;
        // `return(x)` has no space.
        let space = if self.source.text.text[..value.start_byte()].ends_with("return") { " " } else { "" };
        self.replace(value, format!("{space}{name}"));
        let statements = [first, &[format!("{ty}{name} = {text};"), last.to_owned()]].concat();
        if first.is_empty() {
            self.surround_declaring(&Run::of(jump), &statements, &[])
        } else {
            self.surround(&Run::of(jump), &statements, &[])
        }
    }
}

/// All the statements of a loop's or a function's body, unless it is empty.
pub(super) fn body_statements(body: Node<'_>) -> Option<Run<'_>> {
    if body.kind() != "compound_statement" {
        return (!body.parts().is_empty() || body.is_jump()).then(|| Run::of(body));
    }
    let siblings = body.parts();
    Some(Run { first: 0, last: siblings.len().checked_sub(1)?, siblings, braced: true })
}
