//! Moves set-up that comes after a thread's start to before it.
//!
//! The thread could always have begun late, so the program then does only what it could do before, as long as the
//! statement and those that it passes do the same in either order, and none of them waits.

use racelens_analysis::Site;
use racelens_analysis::behaviour::{self, Footprint, SideEffects};
use racelens_analysis::locksets::summary::Accessor;
use racelens_ir::{Named, Program, program};
use racelens_syntax::Db;

use super::access::{self, Access};
use super::editor::Editor;
use super::run::Run;
use super::source::Source;
use super::text::Edits;
use super::written::{Node, Syntax};
use super::{Fix, FixKind, Race};
use crate::findings::Touch;

/// How many calls may lie between the function that starts the thread and the write.
const MAX_CALLS: usize = 3;

/// What a statement may do, and still be moved. One that reads what the threads write, as `count++` does, is no set-up.
const OF_SET_UP: SideEffects = SideEffects::SETS_UP.union(SideEffects::ALLOCATES).union(SideEffects::EXITS);

/// A statement, and the run that it is to be moved above.
struct Move<'db> {
    source: Source<'db>,
    statement: Run<'db>,
    past: Run<'db>,
}

impl<'db> Move<'db> {
    /// What it assigns, unless it is a call.
    fn value(&self) -> Option<Node<'db>> {
        self.statement.head().parts().pop()?.part("right")
    }
}

fn starts_thread(source: Source<'_>, node: Node<'_>) -> bool {
    source.effects(node.bytes(), &[]).is_ok_and(|effects| effects.contains(SideEffects::STARTS))
}

fn is_variable(source: Source<'_>, node: Node<'_>) -> bool {
    let named = source.mention(node).filter(|_| node.kind() == "identifier").map(|mention| mention.named);
    matches!(named, Some(Named::Local(_) | Named::Global(_)))
}

fn is_constant(source: Source<'_>, expression: Node<'_>) -> bool {
    !expression.has_call() && !expression.subtree().any(|part| is_variable(source, part))
}

/// Whether a test in a statement asks only whether a thread has started, in that statement or the one before. Any other
/// test may be what makes the set-up safe.
fn tests_start<'db>(source: Source<'db>, statement: Node<'db>, test: Node<'db>) -> bool {
    let run = Run::of(statement);
    let before = run.first.checked_sub(1).map(|at| run.siblings[at]);
    let Some(start) = [test].into_iter().chain(before).find(|node| starts_thread(source, *node)) else { return false };
    let is_in_start =
        |name: Node<'_>| name.outward().any(|outer| outer.kind() == "call_expression" && start.holds(outer));
    let is_result =
        |name: Node<'_>| start.subtree().filter_map(Syntax::changed).any(|set| source.is_alike(set, source, name));
    test.subtree().filter(|name| is_variable(source, *name)).all(|name| is_in_start(name) || is_result(name))
}

/// The parts of a statement that deal with a failed start: the arm of an `if`, or an assertion.
fn failure_handling<'db>(source: Source<'db>, statement: Node<'db>) -> Vec<Node<'db>> {
    let handling = |node: Node<'db>| match node.kind() {
        "if_statement" if tests_start(source, node, node.part("condition")?) => node.part("consequence"),
        "expression_statement" if !node.subtree().any(|part| part.changed().is_some()) => {
            let may_exit = source.effects(node.bytes(), &[]).is_ok_and(|effects| effects.contains(SideEffects::EXITS));
            (may_exit && tests_start(source, node, node)).then_some(node)
        }
        _ => None,
    };
    statement.subtree().filter_map(handling).filter(|part| !starts_thread(source, *part)).collect()
}

/// Whether a statement only calls the library to print, as one that says that a thread has started does.
fn only_prints(source: Source<'_>, statement: Node<'_>, effects: SideEffects) -> bool {
    let is_own =
        |named: Named| matches!(named, Named::Function(own) if program::home(source.db, source.program, own).is_some());
    let mut mentions = source.spans(statement.bytes()).into_iter().flat_map(|span| source.mentions(span));
    statement.kind() == "expression_statement"
        && effects - SideEffects::RACING_READ - SideEffects::SIGNALS == SideEffects::BLOCKS
        && !mentions.any(|mention| is_own(mention.named))
}

fn footprint(source: Source<'_>, node: Node<'_>) -> Option<Footprint> {
    behaviour::footprint(source.db, source.program, source.site(node.bytes()).ok()?)
}

/// The effects of a statement that some set-up may be moved past. Time that passes there may be meant to.
fn passable<'db>(source: Source<'db>, run: &Run<'db>, set_up: &Footprint) -> Option<SideEffects> {
    let handling = failure_handling(source, run.head());
    let effects = source.effects(run.bytes(), &handling).ok()?;
    let allowed = OF_SET_UP | SideEffects::STARTS | SideEffects::RACING_READ;
    // After a failed start the set-up has now run. Nobody may see that: the process ends, or the object is freed.
    let is_discarded = |part: Node<'_>| footprint(source, part).is_some_and(|own| own.discards(set_up));
    let is_handled = |part: &Node<'_>| {
        let frees = if is_discarded(*part) { SideEffects::DESTROYS } else { SideEffects::empty() };
        source.effects(part.bytes(), &[]).is_ok_and(|own| (allowed | SideEffects::BLOCKS | frees).contains(own))
    };
    let is_unseen = |exit: &Node<'_>| {
        let mut parts = handling.iter().filter(|part| part.holds(*exit) && exit.kind() == "return_statement");
        parts.any(|part| source.function.name() == "main" || (is_discarded(*part) && exit.parent() == Some(*part)))
    };
    let is_work = |node: Node<'_>| {
        (node.is_loop() || node.kind() == "call_expression") && !handling.iter().any(|part| part.holds(node))
    };
    let is_quick = effects.intersects(SideEffects::STARTS | SideEffects::SETS_UP) || !run.head().subtree().any(is_work);
    let is_passable = ((allowed.contains(effects) && is_quick) || only_prints(source, run.head(), effects))
        && handling.iter().all(is_handled)
        && source.exits(run).ok()?.iter().all(is_unseen)
        && set_up.commutes_with(&footprint(source, run.head())?);
    is_passable.then_some(effects)
}

/// The move of a statement above the first of the starts that it can pass.
fn move_of<'db>(source: Source<'db>, statement: Run<'db>) -> Option<Move<'db>> {
    let is_set_up = statement.head().kind() == "expression_statement"
        && statement.braced
        && source.exits(&statement).ok()?.is_empty();
    let is_update = |node: Node<'_>| match (node.changed(), node.part("right")) {
        (Some(old), Some(value)) if node.operator() == "=" => {
            value.subtree().any(|part| source.is_alike(part, source, old))
        }
        (changed, _) => changed.is_some(),
    };
    if !is_set_up
        || statement.head().subtree().any(is_update)
        || !OF_SET_UP.contains(source.effects(statement.bytes(), &[]).ok()?)
    {
        return None;
    }
    let (own, mut first_start) = (footprint(source, statement.head())?, None);
    let names = Vec::from_iter(statement.head().subtree().filter(|node| node.kind().ends_with("identifier")));
    for at in (0..statement.first).rev() {
        let above = statement.with(at, at);
        let Some(effects) = passable(source, &above, &own) else { break };
        let is_declaration = matches!(above.head().kind(), "declaration" | "type_definition");
        let declares_name = is_declaration && access::changes_any(source, above.statements(), &names);
        let is_whole = source.exits(&statement.with(at, statement.last)).is_ok();
        if declares_name || !is_whole {
            break;
        }
        if effects.contains(SideEffects::STARTS) {
            first_start = Some(at);
        }
    }
    let past = statement.with(first_start?, first_start?);
    Some(Move { source, statement, past })
}

/// The move of the statement that makes a write, or of the one call that leads to it.
fn move_for<'db>(db: &'db dyn Db, program: Program<'db>, write: Site) -> Option<Move<'db>> {
    let sites = std::iter::successors(Some(write), |site| behaviour::only_call(db, program, site.function));
    sites.take(MAX_CALLS + 1).find_map(|site| {
        let source = Source::new(db, program, site.function).ok()?;
        move_of(source, source.statement(source.node_of(site.span).ok()?).ok()?)
    })
}

/// Whether a read tests a flag by which a loop ends, as in `while (!stop)`. To write such a flag is a signal, and no set-up.
fn is_flag_test(db: &dyn Db, program: Program<'_>, read: &Touch) -> bool {
    let Ok(source) = Source::new(db, program, read.site.function) else { return true };
    let Ok(Access { node, .. }) = Access::new(source, read) else { return true };
    let is_operand = |own: Node<'_>| own.holds(node) || is_constant(source, own);
    let is_compared = |own: &Node<'_>| match own.kind() {
        "binary_expression" => matches!(own.operator(), "&&" | "||") || own.parts().into_iter().all(is_operand),
        kind => matches!(kind, "parenthesized_expression" | "unary_expression"),
    };
    let tester = node.outward().skip(1).find(|own| !is_compared(own));
    tester.is_some_and(|own| {
        own.is_loop()
            || own.kind() == "return_statement"
            || (own.kind() == "if_statement" && own.outward().any(Syntax::is_loop))
    })
}

pub(super) fn fix(race: &Race<'_>) -> Option<Fix> {
    let &Race { db, program, .. } = race;
    let (mut moves, mut others) = (Vec::<Move<'_>>::new(), Vec::new());
    for &touch in &race.touches {
        match move_for(db, program, touch.site).filter(|_| touch.writes) {
            Some(new) if moves.iter().any(|old| old.statement.head() == new.statement.head()) => {}
            Some(new) => moves.push(new),
            None => others.push(touch),
        }
    }
    let first = moves.first()?;
    let is_polled =
        others.iter().any(|touch| !touch.writes && touch.by == Accessor::Code && is_flag_test(db, program, touch));
    let is_signal = |own: &Move<'_>| is_polled && own.value().is_none_or(|value| is_constant(own.source, value));
    if moves.iter().any(|own| own.source.function != first.source.function || is_signal(own)) {
        return None;
    }
    let (mut edits, line) = (Edits::default(), first.source.location(first.past.bytes()).line(db));
    let mut editor = Editor::new(first.source, &mut edits);
    moves.sort_by_key(|own| own.statement.bytes().start);
    for Move { statement, past, .. } in &moves {
        let moved = editor.remove(statement.head());
        editor.surround(past, &[moved], &[]).ok()?;
    }
    let what = if moves.len() == 1 { "this set-up".to_owned() } else { format!("these {} statements", moves.len()) };
    let clears =
        |own: &Move<'_>| own.value().is_none_or(|value| ["0", "NULL", "false"].contains(&own.source.spelled(value)));
    let is_set_up = others.iter().all(|touch| !touch.writes) || moves.iter().all(clears);
    let kind = if is_set_up { FixKind::MoveSetUp } else { FixKind::MoveWrite };
    edits.into_fix(db, kind, format!("Move {what} before the thread starts on line {line}")).ok()
}
