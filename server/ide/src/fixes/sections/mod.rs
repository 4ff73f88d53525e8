//! Puts accesses into critical sections.
//!
//! A section is a run of statements that has none of the effects which [`check_section`] lists, and every jump out of it
//! releases the lock. Where a statement can't be under the lock, the section is round a copy of the value that it reads,
//! or round the store of a value that it has worked out first.

mod copies;
mod loops;

use std::ops::Range;

use racelens_analysis::behaviour;

use super::access::{Access, changes_any, is_simple, up_to_write, with_neighbours};
use super::editor::Editor;
use super::obstacle::{Attempt, Obstacle, check_section};
use super::run::Run;
use super::source::Source;
use super::spelling::{Form, Spelling};
use super::text::Edits;
use super::written::{self, Node, Syntax};

/// Whether a test must share a section with the write that depends on it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grouping {
    Together,
    Apart,
}

/// Puts the accesses of one function into sections of one lock.
struct Guarding<'a, 'db, 'e> {
    editor: &'a mut Editor<'db, 'e>,
    spelling: &'a Spelling<'db>,
    /// Those that are to be under that very lock.
    accesses: Vec<Access<'db>>,
}

impl<'a, 'db, 'e> Guarding<'a, 'db, 'e> {
    fn new(editor: &'a mut Editor<'db, 'e>, spelling: &'a Spelling<'db>, accesses: Vec<Access<'db>>) -> Self {
        Self { editor, spelling, accesses }
    }

    fn source(&self) -> Source<'db> {
        self.editor.source
    }

    fn within(&self, node: Node<'_>) -> Vec<Access<'db>> {
        self.accesses.iter().copied().filter(|own| node.holds(own.node)).collect()
    }

    fn statements(&self) -> Attempt<[String; 2]> {
        match &self.spelling.form {
            Form::Pair { take, release } => Ok([format!("{take};"), format!("{release};")]),
            Form::Around { .. } => Err(Obstacle::NoSpelling),
        }
    }

    /// Checks that the lock's expression can be worked out before some code, and means the same after it. The pointers in
    /// it are those of the `first` access, so that must come before any test of them.
    fn check_expression(&self, first: Node<'db>, code: &[Node<'db>]) -> Attempt<()> {
        let source = self.source();
        let is_in_header = |statement: &Node<'db>| {
            let is_later = |name| statement.part(name).is_some_and(|part| part.holds(first));
            statement.kind() != "do_statement"
                && !["body", "consequence", "alternative", "update"].into_iter().any(is_later)
        };
        let is_first = first.preconditions().is_empty()
            && !source.is_macro_argument(first)
            && code.first().is_some_and(is_in_header);
        if self.spelling.dereferences && !is_first {
            return Err(Obstacle::InvalidExpression);
        }
        if changes_any(source, code, &self.spelling.operands) { Err(Obstacle::InvalidExpression) } else { Ok(()) }
    }

    fn check_code(&self, bytes: Range<u32>, left_out: &[Node<'_>]) -> Attempt<()> {
        let source = self.source();
        check_section(source.effects(bytes.clone(), left_out)?)?;
        let site = source.site(bytes)?;
        let footprint = behaviour::footprint(source.db, source.program, site);
        let is_disturbed = |place| footprint.as_ref().is_none_or(|footprint| footprint.overwrites(place));
        if self.spelling.memory.iter().any(is_disturbed) { Err(Obstacle::InvalidExpression) } else { Ok(()) }
    }

    /// Checks a run, and makes every jump out of it release the lock. Gives what must follow it.
    fn release_on_exits(&mut self, run: &Run<'db>, unlock: &str) -> Attempt<Vec<String>> {
        let exits = self.source().exits(run)?;
        let (early, late): (Vec<_>, Vec<_>) = exits.into_iter().partition(|exit| self.within(*exit).is_empty());
        self.check_code(run.bytes(), &early)?;
        for exit in early {
            self.editor.surround(&Run::of(exit), &[unlock.to_owned()], &[])?;
        }
        for exit in late {
            self.editor.before_result(exit, &[], unlock)?;
        }
        Ok(if run.siblings[run.last].always_jumps() { Vec::new() } else { vec![unlock.to_owned()] })
    }

    /// Holds the lock round whole statements.
    fn hold(&mut self, run: &Run<'db>, first: Node<'db>) -> Attempt<Range<u32>> {
        self.check_expression(first, run.statements())?;
        if let Form::Around { before, after } = &self.spelling.form {
            let is_one = run.first == run.last && run.head().kind() == "expression_statement";
            let expression = run.head().parts().pop().filter(|own| is_one && own.kind() != "comma_expression");
            let expression = expression.ok_or(Obstacle::NoSpelling)?;
            if !self.source().exits(run)?.is_empty() || !run.braced {
                return Err(Obstacle::NoSpelling);
            }
            self.check_code(run.bytes(), &[])?;
            self.editor.replace(expression, format!("{before}{}{after}", self.source().spelled(expression)));
            return Ok(run.bytes());
        }
        let [lock, unlock] = self.statements()?;
        if run.first == run.last && run.head().kind() == "return_statement" {
            self.source().exits(run)?;
            self.check_code(run.bytes(), &[])?;
            self.editor.before_result(run.head(), &[lock], &unlock)?;
        } else {
            let after = self.release_on_exits(run, &unlock)?;
            self.editor.surround(run, &[lock], &after)?;
        }
        Ok(run.bytes())
    }

    /// Checks that text which is to be moved, or moved past, is the same in every configuration.
    fn check_whole(&self, bytes: Range<u32>) -> Attempt<()> {
        let source = self.source();
        if super::configurations::has_directive(source.db, source.location(bytes)) {
            Err(Obstacle::Configurations)
        } else {
            Ok(())
        }
    }

    /// Takes the first way that meets no obstacle, or else gives the obstacle of the first.
    fn first_of(&mut self, ways: &[Way<'db>], access: Access<'db>) -> Attempt<Range<u32>> {
        let mut obstacle = None;
        for way in ways {
            let (spelling, accesses) = (self.spelling, &self.accesses);
            match self.editor.attempt(|editor| Guarding::new(editor, spelling, accesses.clone()).take(way, access)) {
                Ok(covered) => return Ok(covered),
                Err(met) => obstacle = obstacle.or(Some(met)),
            }
        }
        Err(obstacle.unwrap_or(Obstacle::Layout))
    }

    fn take(&mut self, way: &Way<'db>, access: Access<'db>) -> Attempt<Range<u32>> {
        match way {
            Way::Hold(run) => self.hold(run, access.node),
            Way::CopyBefore(run, expression) => self.copy_before(run, *expression),
            Way::StoreAfter(run) => self.store_after(run, access),
            Way::CopyInEachRound(run, condition) => self.copy_in_each_round(run.head(), *condition),
            Way::TestInEachRound(run, condition) => self.test_in_each_round(run.head(), *condition, access.node),
            Way::HoldInEachRound(run, condition) => self.hold_in_each_round(run.head(), *condition, access.node),
            Way::CopyAfterEachRound(run, condition) => self.copy_after_each_round(run, *condition),
        }
    }

    /// Guards an access, and gives the text whose accesses are then guarded too.
    fn guard(&mut self, access: Access<'db>, grouping: Grouping) -> Attempt<Range<u32>> {
        let single = self.source().statement(access.node)?;
        let (statement, one) = (single.head(), || single.clone());
        let header = |name| statement.part(name).filter(|part| part.holds(access.node));
        let condition = header("condition").map(Syntax::without_parentheses);
        let is_own = |other: &Access<'_>| {
            is_simple(statement) || condition.or(header("initializer")).is_some_and(|own| own.holds(other.node))
        };
        let has_more = !self.within(statement).iter().all(is_own);
        let up_to_write = up_to_write(&single, &self.accesses);
        let is_whole = grouping == Grouping::Together;
        let ways = match (statement.kind(), condition) {
            _ if is_whole && !statement.is_loop() && (has_more || up_to_write.last > single.last) => {
                vec![Way::Hold(with_neighbours(&up_to_write, &self.accesses)), Way::Hold(up_to_write)]
            }
            ("if_statement" | "switch_statement", Some(condition)) => {
                let is_short =
                    !statement.has_call() && written::exits(&[statement]).is_some_and(|exits| exits.is_empty());
                let ways = [Way::CopyBefore(one(), condition), Way::Hold(one())];
                if is_short && statement.kind() == "if_statement" {
                    ways.into_iter().rev().collect()
                } else {
                    ways.into()
                }
            }
            ("do_statement", Some(condition)) => vec![Way::CopyAfterEachRound(one(), condition)],
            (_, Some(condition)) if is_whole && has_more => {
                let writes = self.within(statement).iter().any(|own| own.touch.writes);
                let mut ways = vec![Way::Hold(one()), Way::HoldInEachRound(one(), condition)];
                ways.extend((!writes).then(|| Way::CopyInEachRound(one(), condition)));
                ways
            }
            (_, Some(condition)) => {
                vec![Way::CopyInEachRound(one(), condition), Way::TestInEachRound(one(), condition)]
            }
            ("for_statement", None) => {
                let mut ways = vec![Way::Hold(one())];
                ways.extend(
                    header("initializer").filter(|_| !is_whole || !has_more).map(|init| Way::CopyBefore(one(), init)),
                );
                ways
            }
            ("return_statement", _) => vec![Way::CopyBefore(one(), statement), Way::Hold(one())],
            _ => vec![
                Way::Hold(with_neighbours(&single, &self.accesses)),
                Way::Hold(one()),
                Way::CopyBefore(one(), statement),
                Way::StoreAfter(one()),
            ],
        };
        self.first_of(&ways, access)
    }
}

/// A way to guard an access. Each is a method of [`Guarding`].
enum Way<'db> {
    Hold(Run<'db>),
    CopyBefore(Run<'db>, Node<'db>),
    StoreAfter(Run<'db>),
    CopyInEachRound(Run<'db>, Node<'db>),
    TestInEachRound(Run<'db>, Node<'db>),
    HoldInEachRound(Run<'db>, Node<'db>),
    CopyAfterEachRound(Run<'db>, Node<'db>),
}

/// Guards accesses, each with the lock that `spell` gives for it.
pub(super) fn guard_all<'db>(
    functions: &[(Source<'db>, Vec<Access<'db>>)],
    grouping: Grouping,
    spell: &dyn Fn(Source<'db>, Access<'db>) -> Attempt<Spelling<'db>>,
) -> Attempt<Edits> {
    let mut edits = Edits::default();
    for (source, accesses) in functions {
        let spellings = accesses.iter().map(|access| spell(*source, *access)).collect::<Attempt<Vec<_>>>()?;
        let mut editor = Editor::new(*source, &mut edits);
        let mut sections: Vec<(Range<u32>, &Form)> = Vec::new();
        for (access, spelling) in accesses.iter().zip(&spellings) {
            match sections.iter().find(|(bytes, _)| bytes.contains(&access.node.bytes().start)) {
                Some((_, form)) if **form == spelling.form => continue,
                Some(_) => return Err(Obstacle::InvalidExpression),
                None => {}
            }
            let is_open =
                |other: &Access<'_>| sections.iter().all(|(bytes, _)| !bytes.contains(&other.node.bytes().start));
            let alike =
                accesses.iter().zip(&spellings).filter(|(other, own)| own.form == spelling.form && is_open(other));
            let alike = alike.map(|(other, _)| *other).collect();
            let covered = Guarding::new(&mut editor, spelling, alike).guard(*access, grouping)?;
            sections.push((covered, &spelling.form));
        }
        edits.widest = sections.iter().map(|(bytes, _)| bytes.len()).fold(edits.widest, usize::max);
    }
    Ok(edits)
}
