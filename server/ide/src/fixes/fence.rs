//! Inserts the fences that a goal needs, and none that it can do without.

use std::collections::BTreeSet;

use racelens_analysis::{Site, memory};
use racelens_ir::{Op, Order, Program};
use racelens_provers::ordering::{Fence, Goal, Placement, Repair, examine};
use racelens_syntax::{Db, File, lexer};

use super::configurations::Conditions;
use super::editor::Editor;
use super::run::Run;
use super::source::Source;
use super::text::Edits;
use super::{Fix, FixKind, ORDERING_BUDGET};
use crate::{Location, mentions};

const MAX_FENCES: usize = 100;

/// A statement that can be edited.
struct Statement<'db> {
    source: Source<'db>,
    run: Run<'db>,
    site: Site,
}

/// The innermost one round a site.
fn statement<'db>(db: &'db dyn Db, program: Program<'db>, site: Site) -> Option<Statement<'db>> {
    let source =
        Source::new(db, program, site.function).ok().filter(|own| mentions::is_own(db, program, own.text.file))?;
    let mut runs = source.statements_round(source.node_of(site.span).ok()?).into_iter().map(Run::of);
    let run = runs.find(|run| source.check_edges(run).is_ok())?;
    Some(Statement { source, site: source.site(run.bytes()).ok()?, run })
}

/// The places for a fence next to an access, which comes with the calls that lead to it.
fn places(db: &dyn Db, program: Program<'_>, route: &[Site]) -> Vec<Fence> {
    let Some(found) = route.iter().find_map(|site| statement(db, program, *site)) else { return Vec::new() };
    let at = |placement| Fence { statement: found.site, placement };
    let goes_on = found.run.head().kind() != "return_statement";
    [at(Placement::Before)].into_iter().chain(goes_on.then(|| at(Placement::After))).collect()
}

/// A full fence as the program has one, or else in the style of the file.
fn spelling(db: &dyn Db, program: Program<'_>, file: File) -> String {
    let functions = memory::solution(db, program).reachable.iter();
    let bodies = functions.filter_map(|function| Some((*function, racelens_ir::body(db, program, *function)?)));
    for (function, body) in bodies.filter(|(_, body)| !body.synthetic) {
        for fence in body.instrs().filter(|instr| instr.op == Op::Fence(Order::SeqCst)) {
            let Some(Statement { source, run, site }) = statement(db, program, Site { function, span: fence.span })
            else {
                continue;
            };
            let is_alone = body.instrs().filter(|instr| site.span.contains(instr.span)).count() == 1;
            let is_simple = run.head().kind() == "expression_statement";
            // One under an `#if` may not compile elsewhere.
            let is_always = Conditions::default().imply(&source.conditions(run.head()));
            if is_alone && is_simple && is_always && source.text.file == file {
                return source.spelled(run.head()).to_owned();
            }
        }
    }
    let has = |start: &[&str]| {
        lexer::lexed(db, file).lexemes.iter().any(|lexeme| start.iter().any(|start| lexeme.text.starts_with(start)))
    };
    let spelling = if racelens_ir::program::is_kernel(db, program) || has(&["smp_mb"]) {
        "smp_mb();"
    } else if has(&["stdatomic", "memory_order_"]) {
        "atomic_thread_fence(memory_order_seq_cst);"
    } else if has(&["__atomic_"]) && !has(&["__sync_"]) {
        "__atomic_thread_fence(__ATOMIC_SEQ_CST);"
    } else {
        "__sync_synchronize();"
    };
    spelling.to_owned()
}

pub(super) fn fix(db: &dyn Db, program: Program<'_>, goal: &Goal) -> Option<Fix> {
    let (mut budget, mut all) = (ORDERING_BUDGET, BTreeSet::new());
    let mut attempt = |fences: &[Fence]| {
        examine(db, program, goal, &Repair { fences: fences.to_vec(), ..Repair::default() }, &mut budget)
    };
    while let Err(obstacle) = attempt(&Vec::from_iter(all.iter().copied())) {
        let known = all.len();
        all.extend(obstacle.accesses.iter().flat_map(|route| places(db, program, route)));
        if all.len() == known || all.len() > MAX_FENCES {
            return None;
        }
    }
    let mut all = Vec::from_iter(all);
    all.sort_by_cached_key(|fence| Location::of_site(db, program, fence.statement).map(|location| location.order(db)));
    // Which fences are left depends on which are dropped first.
    let mut best = all.clone();
    for (last, is_reversed) in [(Placement::After, true), (Placement::Before, false), (Placement::After, false)] {
        let (mut kept, mut order) = (all.clone(), all.clone());
        if is_reversed {
            order.reverse();
        }
        order.sort_by_key(|fence| fence.placement == last);
        for fence in order {
            let fewer = Vec::from_iter(kept.iter().copied().filter(|other| *other != fence));
            if attempt(&fewer).is_ok() {
                kept = fewer;
            }
        }
        best = if kept.len() < best.len() { kept } else { best };
        if best.len() == 1 {
            break;
        }
    }
    let (mut edits, mut lines) = (Edits::default(), Vec::new());
    for Fence { statement: site, placement } in &best {
        let Statement { source, run, .. } = statement(db, program, *site)?;
        let location = source.location(run.bytes());
        let fence = [spelling(db, program, location.file)];
        let (before, after, word): (&[_], &[_], _) =
            if *placement == Placement::Before { (&fence, &[], "before") } else { (&[], &fence, "after") };
        Editor::new(source, &mut edits).surround(&run, before, after).ok()?;
        let line =
            if *placement == Placement::Before { location } else { Location { start: location.end, ..location } };
        lines.push(format!("{word} line {}", line.line(db)));
    }
    let title = match &lines[..] {
        [one] => format!("Insert a fence {one}"),
        [first, second] => format!("Insert fences {first} and {second}"),
        _ => format!("Insert {} fences", lines.len()),
    };
    edits.into_fix(db, FixKind::Fence, title).ok()
}
