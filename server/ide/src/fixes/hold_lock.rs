//! Holds the lock that guards the other accesses, spelled as the program spells it, or widens a section that is near.

use racelens_analysis::summary::lock_calls::{LockCall, LockStep, lock_calls};
use racelens_analysis::{Site, pointers};
use racelens_ir::{Program, Symbol};
use racelens_syntax::{Db, lexer};

use super::sections::{self, Editor, Run, Spelling};
use super::text::Edits;
use super::{Fix, FixKind, these};
use crate::findings::Touch;
use crate::{Finding, Location, naming};

/// Statements that may stand between an access and a section that is widened to it.
const MOST_BETWEEN: usize = 1;
const MOST_SPELLINGS: usize = 3;

fn calls_on<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    function: Symbol,
    lock: &'db str,
) -> impl Iterator<Item = &'db LockCall> + Clone {
    lock_calls(db, program, function)
        .iter()
        .filter(move |call| naming::lock(&call.lock).is_some_and(|name| name == lock))
}

/// The text of a macro's use around the argument that holds a place.
fn around(db: &dyn Db, whole: Location, place: Location) -> Option<Spelling> {
    let (text, lexed) = (whole.text(db), lexer::lex(whole.text(db)));
    let (mut depth, mut start) = (0, 0);
    for (position, (lexeme, range)) in lexed.lexemes.iter().zip(&lexed.ranges).enumerate() {
        let (opens, closes) = (lexeme.text == "(", lexeme.text == ")");
        depth += i32::from(opens) - i32::from(closes);
        if ((closes && depth == 0) || (lexeme.text == "," && depth == 1)) && whole.start + range.start > place.start {
            return (start > 0).then(|| {
                Spelling::Around(text[..start].into(), text[lexed.ranges[position - 1].end as usize..].into())
            });
        }
        if depth == 1 && (opens || lexeme.text == ",") {
            start = lexed.ranges.get(position + 1)?.start as usize;
        }
    }
    None
}

/// How a function takes and releases a lock. `example` is an access of its own that the lock guards.
fn spelling_in(
    db: &dyn Db,
    program: Program<'_>,
    function: Symbol,
    lock: &str,
    step: LockStep,
    example: Option<&Touch>,
) -> Option<Spelling> {
    let calls = calls_on(db, program, function, lock);
    let takes = calls.clone().filter(|call| call.step == step);
    let take = takes
        .clone()
        .filter(|call| example.is_some_and(|example| call.span.first < example.site.span.first))
        .max_by_key(|call| call.span)
        .or(takes.min_by_key(|call| call.span))?;
    let release =
        calls.filter(|call| call.step == LockStep::Release && call.span > take.span).min_by_key(|call| call.span)?;
    let [take, release] =
        [take, release].map(|call| Location::of_site(db, program, Site { function, span: call.span }));
    let (take, release) = (take?, release?);
    if take == release {
        around(db, take, example?.location)
    } else {
        Some(Spelling::Pair(take.text(db).into(), release.text(db).into()))
    }
}

/// The object that an access goes through and how, as `p` and `->` in `p->stats.count`, given another to the same field.
fn bases<'t>(own: &'t str, other: &'t str) -> Option<[(&'t str, &'t str); 2]> {
    let splits = |text: &'t str| {
        text.match_indices("->")
            .chain(text.match_indices('.'))
            .map(move |(at, operator)| (&text[..at], operator, &text[at + operator.len()..]))
    };
    let pairs = splits(own).flat_map(|a| splits(other).map(move |b| (a, b))).filter(|(a, b)| a.2 == b.2);
    pairs.max_by_key(|(a, _)| a.2.len()).map(|(a, b)| [(a.0, a.1), (b.0, b.1)])
}

/// Turns `lock(&p->mutex)`, from beside `p->n`, into `lock(&all[i].mutex)` for `all[i].n`.
fn rebased(call: &str, [(new, new_operator), (old, old_operator)]: [(&str, &str); 2]) -> String {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let (mut out, mut rest) = (String::new(), call);
    while let Some(at) = rest.find(old).filter(|_| !old.is_empty()) {
        let (before, after) = (&rest[..at], &rest[at + old.len()..]);
        out += before;
        rest = after;
        if before.ends_with(|c| is_word(c) || c == '.' || c == '>') || after.starts_with(is_word) {
            out += old;
        } else if let Some(member) = after.strip_prefix(old_operator) {
            (out, rest) = (out + new + new_operator, member);
        } else {
            out += &format!("{}{new}", if (old_operator, new_operator) == ("->", ".") { "&" } else { "" });
        }
    }
    out + rest
}

pub(super) fn fixes(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Fix> {
    let Some(lock) = finding.evidence.guard.as_deref() else { return Vec::new() };
    let (guarded, lacking): (Vec<&Touch>, Vec<&Touch>) =
        finding.evidence.touches.iter().partition(|touch| touch.holds_guard);
    let Some(first) = lacking.first() else { return Vec::new() };
    let what = these(lacking.len(), if first.writes { "write" } else { "read" });
    // The functions of the guarded accesses show best how the program takes this lock, and wrappers beat what they wrap.
    let examples = guarded.iter().map(|touch| (touch.site.function, Some(*touch)));
    let mut sources: Vec<_> =
        examples.chain(pointers::solution(db, program).reachable.iter().map(|function| (*function, None))).collect();
    sources.sort_by_cached_key(|(function, _)| !calls_on(db, program, *function, lock).any(|call| call.wrapped));
    let mut spellings: Vec<(Spelling, Option<Spelling>, Option<&Touch>)> = Vec::new();
    for &(function, example) in &sources {
        let spelling = spelling_in(db, program, function, lock, LockStep::Take, example)
            .filter(|new| spellings.iter().all(|known| known.0 != *new));
        let reading = || {
            sources.iter().find_map(|&(function, example)| {
                spelling_in(db, program, function, lock, LockStep::TakeShared, example)
            })
        };
        spellings.extend(spelling.map(|spelling| (spelling, reading(), example)));
        if spellings.len() == MOST_SPELLINGS {
            break;
        }
    }
    let only_reads = lacking.iter().all(|touch| !touch.writes);
    let mut chosen: Vec<(Spelling, Option<&Touch>)> = spellings
        .into_iter()
        .map(|(writing, reading, example)| (reading.filter(|_| only_reads).unwrap_or(writing), example))
        .collect();
    chosen
        .push((Spelling::Pair(format!("pthread_mutex_lock(&{lock})"), format!("pthread_mutex_unlock(&{lock})")), None));
    let mut fixes = Vec::from_iter(widen(db, program, lock, &lacking).and_then(|edits| {
        edits.into_fix(db, FixKind::Widen, format!("Widen the section of `{lock}` to take in {what}"))
    }));
    let plain = lock.chars().all(|c| c.is_alphanumeric() || "_.[]".contains(c)) && finding.evidence.guard_is_mutex;
    for whole in [true, false] {
        for (spelling, example) in &chosen[..chosen.len() - usize::from(!plain)] {
            let spell = |touch: &Touch| match (
                spelling,
                example.and_then(|example| bases(touch.location.text(db), example.location.text(db))),
            ) {
                (Spelling::Pair(take, release), Some(bases)) => {
                    Some(Spelling::Pair(rebased(take, bases), rebased(release, bases)))
                }
                _ => Some(spelling.clone()),
            };
            let edits = sections::guard_all(db, program, &lacking, whole, spell);
            fixes.extend(
                edits.and_then(|edits| edits.into_fix(db, FixKind::HoldLock, format!("Hold `{lock}` around {what}"))),
            );
        }
    }
    fixes
}

/// Moves an unlock down past each access, or a lock up.
fn widen(db: &dyn Db, program: Program<'_>, lock: &str, lacking: &[&Touch]) -> Option<Edits> {
    let mut edits = Edits::default();
    for (function, touches) in sections::by_function(db, lacking) {
        let mut editor = Editor::new(db, program, function, &mut edits)?;
        for touch in &touches {
            if editor.is_covered(touch.site.span) {
                continue;
            }
            let run = editor.extended(editor.path(touch.site.span).pop()?, &touches);
            let does = |at: &usize, step: LockStep| {
                let statement = &run.siblings[*at];
                let calls = || calls_on(db, program, function, lock).filter(|call| statement.span.contains(call.span));
                calls().count() == 1
                    && calls().all(|call| call.step == step)
                    && matches!(statement.kind, racelens_syntax::ast::StmtKind::Expr(_))
            };
            let above = (0..run.first).rev().take(MOST_BETWEEN + 1).find(|at| does(at, LockStep::Release));
            let below =
                || (run.last + 1..run.siblings.len()).take(MOST_BETWEEN + 1).find(|at| does(at, LockStep::Take));
            let moved = above.or_else(below)?;
            let taken_in =
                if above.is_some() { Run { first: moved + 1, ..run } } else { Run { last: moved - 1, ..run } };
            let loops = taken_in.statements().iter().any(sections::is_loop);
            editor.exits(taken_in).filter(|exits| exits.is_empty() && !loops)?;
            let (text, location) = (editor.text, editor.locate(run.siblings[moved].span)?);
            let (statement, alone) = (
                [location.text(db).to_owned()],
                text.starts_line(location.start)
                    && text.text[location.end as usize..text.line_end(location.end) as usize].trim().is_empty(),
            );
            editor.edits.replace(
                if alone {
                    Location { start: text.line_start(location.start), end: text.next_line(location.end), ..location }
                } else {
                    location
                },
                String::new(),
            );
            if above.is_some() {
                editor.surround(taken_in, &[], &statement)?
            } else {
                editor.surround(taken_in, &statement, &[])?
            }
            editor.cover(taken_in.span());
        }
    }
    Some(edits)
}
