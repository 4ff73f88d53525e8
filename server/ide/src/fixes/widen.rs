//! Widens a section that is near an access: moves its unlock down, or its lock up.

use racelens_analysis::behaviour::{self, SideEffects};
use racelens_analysis::locksets::summary::lock_calls::LockStep;

use super::access::{self, Access};
use super::editor::Editor;
use super::lock_choice::{self, Guard};
use super::obstacle::{Attempt, Obstacle, check_section};
use super::run::Run;
use super::text::Edits;
use super::written::{Node, Syntax};
use super::{FixKind, Proposal, Race, configurations, spelling, these};

/// Statements that may stand between an access and a section that is widened to it.
const MAX_BETWEEN: usize = 1;

/// A statement that takes or releases the lock, and the statements that it is to be moved past.
struct Move<'db> {
    statement: Node<'db>,
    past: Run<'db>,
    step: LockStep,
}

fn nearest<'db>(editor: &Editor<'db, '_>, run: &Run<'db>, lock: &str) -> Option<Move<'db>> {
    let source = editor.source;
    let calls = spelling::calls_on(source.db, source.program, source.function, lock);
    let does = |at: &usize, step: LockStep| {
        let statement = run.siblings[*at];
        let mut nodes = calls.iter().filter(|call| call.step == step).filter_map(|call| source.node_of(call.span).ok());
        statement.kind() == "expression_statement" && nodes.any(|call| call.parent() == Some(statement))
    };
    if let Some(at) = (0..run.first).rev().take(MAX_BETWEEN + 1).find(|at| does(at, LockStep::Release)) {
        return Some(Move { statement: run.siblings[at], past: run.with(at + 1, run.last), step: LockStep::Release });
    }
    let at = (run.last + 1..run.siblings.len()).take(MAX_BETWEEN + 1).find(|at| does(at, LockStep::Take))?;
    Some(Move { statement: run.siblings[at], past: run.with(run.first, at - 1), step: LockStep::Take })
}

/// The lock is as valid at its new place as at its old one, since the code between neither leaves nor changes it.
fn make<'db>(editor: &mut Editor<'db, '_>, Move { statement, past, step }: &Move<'db>) -> Attempt<()> {
    let source = editor.source;
    let whole = past.bytes().start.min(statement.bytes().start)..past.bytes().end.max(statement.bytes().end);
    if configurations::has_directive(source.db, source.location(whole)) {
        return Err(Obstacle::Configurations);
    }
    source.check_edges(&Run::of(*statement))?;
    let call = statement.parts().pop().ok_or(Obstacle::Layout)?;
    let arguments = Vec::from_iter(call.part("arguments"));
    let locking = spelling::plain_locking(source, call, &[])?;
    let effects = source.effects(past.bytes(), &[])?;
    check_section(effects)?;
    let footprint = behaviour::footprint(source.db, source.program, source.site(past.bytes())?);
    let is_changed = |pointer| footprint.as_ref().is_none_or(|footprint| footprint.overwrites(pointer));
    let may_leave =
        !source.exits(past)?.is_empty() || (*step == LockStep::Take && effects.contains(SideEffects::EXITS));
    if may_leave
        || locking.operations != 1
        || locking.pointers.iter().any(is_changed)
        || access::changes_any(source, past.statements(), &arguments)
    {
        return Err(Obstacle::InvalidExpression);
    }
    let moved = [editor.remove(*statement)];
    if *step == LockStep::Take { editor.surround(past, &moved, &[]) } else { editor.surround(past, &[], &moved) }
}

fn widen_all<'db>(editor: &mut Editor<'db, '_>, accesses: &[Access<'db>], lock: &str) -> Option<Attempt<()>> {
    let mut covered: Vec<Run<'_>> = Vec::new();
    for access in accesses {
        if covered.iter().any(|run| run.holds(access.node)) {
            continue;
        }
        let run = access::up_to_write(&editor.source.statement(access.node).ok()?, accesses);
        let found = nearest(editor, &access::with_neighbours(&run, accesses), lock)?;
        if let Err(obstacle) =
            lock_choice::check_progress(editor.source, access.touch.site, lock).and_then(|()| make(editor, &found))
        {
            return Some(Err(obstacle));
        }
        covered.push(found.past);
    }
    Some(Ok(()))
}

/// There is none unless each access has a section nearby.
pub(super) fn proposal(race: &Race<'_>, guard: &Guard) -> Option<Proposal> {
    let (mut edits, lock) = (Edits::default(), guard.name.as_str());
    let lacking = Vec::from_iter(race.touches.iter().copied().filter(|touch| !touch.holds(lock)));
    lacking.first()?;
    for (source, accesses) in access::by_function(race.db, race.program, &lacking).ok()? {
        if let Err(obstacle) = widen_all(&mut Editor::new(source, &mut edits), &accesses, lock)? {
            return Some(Err(obstacle));
        }
    }
    let title = format!("Widen the section of `{lock}` to take in {}", these(&lacking));
    Some(edits.into_fix(race.db, FixKind::Widen, title).map(|fix| race.judged(fix, Some(guard))))
}
