//! Releases a lock on the paths that leave it held.

use racelens_analysis::behaviour::SideEffects;
use racelens_analysis::locksets::summary::lock_calls::{LockCall, LockStep, lock_calls};
use racelens_analysis::memory::Origin;
use racelens_ir::{Named, Program};
use racelens_syntax::Db;

use super::editor::{Editor, body_statements};
use super::obstacle::{Attempt, Obstacle};
use super::run::Run;
use super::source::Source;
use super::text::Edits;
use super::written::{Node, Syntax};
use super::{Fix, FixKind, Proposal, access, lock_choice, spelling};
use crate::{Certainty, Finding};

/// The call that undoes a taking: the function's own, if it has the same arguments, or else the usual counterpart.
fn unlock<'db>(source: Source<'db>, take: Node<'db>, releases: &[Node<'db>]) -> Option<String> {
    let is_alike = |release: Node<'db>| match (take.part("arguments"), release.part("arguments")) {
        (Some(own), Some(other)) => source.is_alike(own, source, other),
        (own, other) => own.is_none() && other.is_none(),
    };
    let is_plain =
        |release: Node<'db>| spelling::plain_locking(source, release, &[]).is_ok_and(|own| own.operations == 1);
    let own = releases.iter().copied().find(|release| is_alike(*release) && is_plain(*release));
    let counterpart = || {
        let (name, lock) = (source.spelled(take.part("function")?), *take.part("arguments")?.parts().first()?);
        let families = ["pthread_mutex_", "pthread_rwlock_", "pthread_spin_", "mtx_"];
        let family = families.into_iter().find(|family| name.starts_with(family))?;
        Some(format!("{family}unlock({})", source.spelled(lock)))
    };
    own.map(|release| source.spelled(release).to_owned()).or_else(counterpart)
}

/// The returns after a place, and the function's body if it may run to its end.
fn ends_after<'db>(source: Source<'db>, take: Node<'db>) -> Vec<Node<'db>> {
    let is_compiled = |node: &Node<'_>| !source.spans(node.bytes()).is_empty();
    let returns =
        source.body.subtree().filter(|node| node.kind() == "return_statement" && node.start_byte() >= take.end_byte());
    let falls_off = body_statements(source.body).is_none_or(|run| !run.siblings[run.last].always_jumps());
    returns.filter(is_compiled).chain(falls_off.then_some(source.body)).collect()
}

/// Checks that the lock's expression means at an exit what it meant where the lock was taken.
fn check_expression<'db>(source: Source<'db>, take: Node<'db>, taken: &LockCall, exit: Node<'db>) -> Attempt<()> {
    let end = if exit == source.body { source.body.parts().pop().unwrap_or(exit) } else { exit };
    if !source.conditions(end).imply(&source.conditions(take)) {
        return Err(Obstacle::Configurations);
    }
    let arguments = Vec::from_iter(take.part("arguments").filter(|own| !own.has_side_effect()));
    if arguments.is_empty() && take.part("arguments").is_some() {
        return Err(Obstacle::InvalidExpression);
    }
    let names = arguments.iter().flat_map(|own| own.subtree()).filter(|own| own.kind() == "identifier");
    let is_local = |name: &Node<'_>| source.mention(*name).is_some_and(|own| matches!(own.named, Named::Local(_)));
    let is_out_of_scope = names.filter(is_local).any(|name| !source.declares_for(source.spelled(name), end));
    let between = take.bytes().end..end.bytes().end;
    let is_between = |node: &Node<'_>| between.contains(&node.bytes().start) && node.changed().is_some();
    let changes = Vec::from_iter(source.body.subtree().filter(is_between));
    let is_static = taken.lock.iter().all(|lock| matches!(lock.object.origin, Origin::Global(_)));
    let may_be_freed =
        !is_static && source.effects(between, &[])?.intersects(SideEffects::DESTROYS | SideEffects::UNKNOWN);
    if is_out_of_scope || may_be_freed || access::changes_any(source, &changes, &arguments) {
        Err(Obstacle::InvalidExpression)
    } else {
        Ok(())
    }
}

/// A result that is read from memory, or from a call, is worked out under the lock as before.
fn release_at<'db>(editor: &mut Editor<'db, '_>, exit: Node<'db>, unlock: &str) -> Attempt<()> {
    let source = editor.source;
    if exit == source.body {
        return editor.inside(exit, &[], &[unlock.to_owned()]);
    }
    let is_global = |node: Node<'_>| source.mention(node).is_some_and(|own| matches!(own.named, Named::Global(_)));
    let reads = |value: Node<'_>| value.has_call() || value.dereferences() || value.subtree().any(is_global);
    let arguments = exit.parts().pop().and_then(|call| call.part("arguments"));
    match exit.kind() {
        "return_statement" if reads(exit) => editor.before_result(exit, &[], unlock),
        "return_statement" => editor.surround(&Run::of(exit), &[unlock.to_owned()], &[]),
        // A call that ends the thread. Its argument must not need the lock, and a macro may hide no jump.
        _ if !arguments.is_none_or(reads) && source.exits(&Run::of(exit)).is_ok() => {
            editor.surround(&Run::of(exit), &[unlock.to_owned()], &[])
        }
        _ => Err(Obstacle::Layout),
    }
}

pub(super) fn proposal(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Proposal {
    let site = finding.evidence.touches.first().ok_or(Obstacle::Layout)?.site;
    let (source, calls) = (Source::new(db, program, site.function)?, lock_calls(db, program, site.function));
    let (take, taken) =
        (source.node_of(site.span)?, calls.iter().find(|call| call.span == site.span).ok_or(Obstacle::NoSpelling)?);
    let releases = calls.iter().filter(|call| call.step == LockStep::Release && taken.lock.may_alias(&call.lock));
    let releases = Vec::from_iter(releases.filter_map(|call| source.node_of(call.span).ok()));
    let mut exits = Vec::new();
    for exit in finding.evidence.exits.iter().filter(|exit| exit.function == site.function) {
        let node = source.node_of(exit.span)?;
        exits.push(if node == source.body { node } else { source.statement(node)?.head() });
    }
    if exits.is_empty() {
        exits = ends_after(source, take);
    }
    let is_early = |exit: &Node<'_>| releases.iter().any(|release| release.start_byte() > exit.end_byte());
    // A function that ends with the lock held may be meant to.
    let is_sure = finding.certainty == Certainty::Confirmed || exits.iter().all(is_early);
    let unlock = unlock(source, take, &releases).ok_or(Obstacle::NoSpelling)?;
    let callee = unlock.split('(').next().filter(|_| unlock.ends_with("()")).unwrap_or(&finding.subject);
    lock_choice::check_other_configurations(source, &[&finding.subject, callee])?;
    let mut edits = Edits::default();
    let mut editor = Editor::new(source, &mut edits);
    for exit in &exits {
        check_expression(source, take, taken, *exit)?;
        release_at(&mut editor, *exit, &format!("{unlock};"))?;
    }
    let place =
        if exits.len() == 1 { "before this return".into() } else { format!("before these {} returns", exits.len()) };
    let fix = edits.into_fix(db, FixKind::ReleaseLock, format!("Release `{}` {place}", finding.subject))?;
    Ok(Fix { doubt: (!is_sure).then_some(Obstacle::Unconfirmed), ..fix })
}
