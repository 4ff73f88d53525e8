//! Holds the mutex of a condition wait, around the loop that tests the condition if there is one.

use racelens_analysis::behaviour::{self, SideEffects};
use racelens_analysis::locksets::summary::lock_calls::{LockStep, lock_calls};
use racelens_ir::{Op, Program};
use racelens_syntax::Db;

use super::editor::Editor;
use super::obstacle::{Attempt, Obstacle, check_section};
use super::run::Run;
use super::source::Source;
use super::text::Edits;
use super::written::{Node, Syntax};
use super::{FixKind, Proposal, access, configurations, lock_choice};
use crate::Finding;
use crate::findings::Touch;

/// How many statements out from the wait its loop may be.
const MAX_DEPTH: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Unlock {
    Added,
    /// The program has it already.
    Present,
}

/// Checks that the mutex is ready before the statement that holds the wait, and stays the same in it.
fn check_mutex<'db>(source: Source<'db>, wait: &Touch, mutex: Node<'db>, run: &Run<'db>) -> Attempt<()> {
    let (db, program, statement) = (source.db, source.program, run.head());
    // Only the loop's condition can show that a pointer is valid before the loop.
    let is_used_first = |pointer: Node<'_>| {
        let parts = statement
            .part("condition")
            .filter(|_| statement.kind() == "while_statement")
            .into_iter()
            .flat_map(Syntax::subtree);
        let mut uses = parts.filter(|own| own.operator() == "->" && own.preconditions().is_empty());
        uses.any(|own| own.part("argument").is_some_and(|own| source.is_alike(own, source, pointer)))
    };
    let is_valid = |part: Node<'_>| match part.kind() {
        "field_expression" if part.operator() == "->" => part.part("argument").is_some_and(is_used_first),
        _ => part.kind() != "subscript_expression" && part.operator() != "*",
    };
    let is_certain = statement.kind() == "expression_statement" && mutex.preconditions().is_empty();
    let variable = mutex.part("argument").filter(|_| mutex.operator() == "&").unwrap_or(mutex);
    let others = Vec::from_iter(statement.subtree().filter(|node| node.changed().is_some()));
    if mutex.has_side_effect()
        || !(is_certain || mutex.subtree().all(is_valid))
        || access::changes_any(source, &others, &[variable])
    {
        return Err(Obstacle::InvalidExpression);
    }
    let instrs = racelens_ir::body(db, program, source.function).into_iter().flat_map(|body| body.instrs());
    let lock = instrs.filter(|instr| instr.span == wait.site.span).find_map(|instr| match instr.op {
        Op::Wait { lock, .. } => Some(racelens_analysis::memory::facts(db, program, source.function).of_operand(lock)),
        _ => None,
    });
    let lock = lock.ok_or(Obstacle::NoSpelling)?;
    if !behaviour::is_lock_set_up(db, program, &lock, source.site(run.bytes())?) {
        return Err(Obstacle::NotSetUp);
    }
    if behaviour::is_held_while_waiting(db, program, lock, source.function) {
        Err(Obstacle::HeldWhileWaiting)
    } else {
        lock_choice::check_context(source, wait.site)
    }
}

fn hold<'db>(source: Source<'db>, wait: &Touch, call: Node<'db>, run: &Run<'db>, unlock: Unlock) -> Attempt<Edits> {
    let mutex = call.part("arguments").and_then(|all| all.parts().get(1).copied()).ok_or(Obstacle::NoSpelling)?;
    let family = match call.part("function").map(|name| source.spelled(name)) {
        Some(name) if name.starts_with("cnd_") => "mtx",
        Some(name) if name.starts_with("pthread_cond_") => "pthread_mutex",
        _ => return Err(Obstacle::NoSpelling),
    };
    let [lock, release] = ["lock", "unlock"].map(|verb| format!("{family}_{verb}({});", source.spelled(mutex)));
    let exits = source.exits(run)?;
    check_mutex(source, wait, mutex, run)?;
    lock_choice::check_other_configurations(source, &[source.spelled(mutex)])?;
    let mut effects = source.effects(run.bytes(), &[call])? - SideEffects::ATOMIC;
    // The wait lets go of the mutex in each round of its own loop.
    let is_other_loop = |node: Node<'_>| node != run.head() && node.is_loop();
    if !run.head().subtree().any(|node| is_other_loop(node) || (node.kind() == "call_expression" && node != call)) {
        effects -= SideEffects::LOOPS;
    }
    check_section(effects)?;
    let mut edits = Edits::default();
    let mut editor = Editor::new(source, &mut edits);
    if unlock == Unlock::Present {
        let is_later = |span: racelens_syntax::Span| span.first > wait.site.span.last;
        let mut calls = lock_calls(source.db, source.program, source.function).iter();
        if !calls.any(|own| own.step == LockStep::Release && is_later(own.span)) {
            return Err(Obstacle::FailedTrial);
        }
        if configurations::function_has_directive(source.db, source.program, source.function) {
            return Err(Obstacle::Configurations);
        }
        editor.surround(run, &[lock], &[])?;
        return Ok(edits);
    }
    for exit in exits {
        if exit.holds(call) {
            return Err(Obstacle::Layout);
        }
        editor.surround(&Run::of(exit), std::slice::from_ref(&release), &[])?;
    }
    editor.surround(run, &[lock], &[release])?;
    Ok(edits)
}

pub(super) fn proposals(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Attempt<Vec<Proposal>> {
    let wait = finding.evidence.touches.first().ok_or(Obstacle::Layout)?;
    let source = Source::new(db, program, wait.site.function)?;
    let call = source.node_at(wait.location)?;
    let statements = source.statements_round(call);
    let statement = statements.iter().take(MAX_DEPTH).find(|own| own.is_loop()).or(statements.first());
    let run = Run::of(*statement.ok_or(Obstacle::Layout)?);
    let title = format!("Hold `{}` around this wait", finding.subject);
    let fix = |unlock| hold(source, wait, call, &run, unlock)?.into_fix(db, FixKind::HoldLock, title.clone());
    Ok(vec![fix(Unlock::Added), fix(Unlock::Present)])
}
