//! Holds the lock that guards the other accesses, spelled as the program spells it.

use racelens_analysis::locksets::summary::lock_calls::LockStep;
use racelens_analysis::memory;
use racelens_ir::Program;
use racelens_syntax::Db;

use super::access::{self, Access};
use super::lock_choice::{self, Guard};
use super::names::ends_with_member;
use super::obstacle::{Attempt, Obstacle};
use super::source::Source;
use super::spelling::{self, Example, Spelling};
use super::written::Syntax;
use super::{FixKind, Proposal, Race, sections, these};
use crate::findings::Touch;

/// How many of the program's sections are tried as models.
const MAX_EXAMPLES: usize = 8;

/// The functions of the guarded accesses show best how the program takes a lock, and wrappers beat what they wrap.
fn examples<'db>(
    db: &'db dyn Db,
    program: Program<'db>,
    guarded: &[&'db Touch],
    lock: &str,
    step: LockStep,
) -> Vec<Example<'db>> {
    let others = memory::solution(db, program).reachable.iter().map(|function| (*function, None));
    let functions = guarded.iter().map(|touch| (touch.site.function, Some(*touch))).chain(others);
    let mut takers = Vec::new();
    for (function, touch) in functions {
        let calls = spelling::calls_on(db, program, function, lock);
        if calls.iter().any(|call| call.step == step) {
            takers.push((touch.is_none(), !calls.iter().any(|call| call.wrapped), function, touch));
        }
    }
    takers.sort_by_key(|&(lacks_access, is_bare, ..)| (is_bare, lacks_access));
    let example = |(_, _, function, touch): (bool, bool, _, Option<&'db Touch>)| {
        let source = Source::new(db, program, function).ok()?;
        Example::find(source, lock, step, touch.and_then(|touch| Access::new(source, touch).ok()))
    };
    takers.into_iter().filter_map(example).take(MAX_EXAMPLES).collect()
}

/// The first spelling that is right at an access.
fn spelling_at<'db>(
    source: Source<'db>,
    access: Access<'db>,
    lock: &str,
    examples: &[Example<'db>],
) -> Attempt<Spelling<'db>> {
    lock_choice::check_progress(source, access.touch.site, lock)?;
    let targets = lock_choice::targets(source.db, source.program, lock);
    // Code that is given an object takes that object's lock, even if the program has only one such object today.
    let is_own = |own: &spelling::OwnLock<'_>| ends_with_member(lock, own.member);
    let needs_object = access.node.dereferences() && spelling::own_locks(source, access.node).iter().any(is_own);
    let copies = examples.iter().map(|example| example.at(source, access.node));
    let copies = copies.filter(|copy| copy.as_ref().ok().is_none_or(|own| own.is_from_object || !needs_object));
    let mut obstacle = Obstacle::NoSpelling;
    for spelling in copies.chain(std::iter::once_with(|| spelling::by_library(source, access.node, lock, &targets))) {
        match spelling.and_then(|own| lock_choice::check_ready(source, access.touch.site, lock, &own).map(|()| own)) {
            Ok(mut spelling) => {
                spelling.memory.push(targets);
                return Ok(spelling);
            }
            Err(Obstacle::NoSpelling) => {}
            Err(met) => obstacle = met,
        }
    }
    Err(obstacle)
}

pub(super) fn proposals<'db>(race: &Race<'db>, guard: &Guard) -> Vec<Proposal> {
    let (&Race { db, program, .. }, lock) = (race, guard.name.as_str());
    let guarded = Vec::from_iter(race.finding.evidence.touches.iter().filter(|touch| touch.holds(lock)));
    let lacking = Vec::from_iter(race.touches.iter().copied().filter(|touch| !touch.holds(lock)));
    if lacking.is_empty() {
        return Vec::new();
    }
    let functions = match access::by_function(db, program, &lacking) {
        Ok(functions) => functions,
        Err(obstacle) => return vec![Err(obstacle)],
    };
    let mut examples = examples(db, program, &guarded, lock, LockStep::Take);
    if lacking.iter().all(|touch| !touch.writes) {
        examples.splice(0..0, self::examples(db, program, &guarded, lock, LockStep::TakeShared));
    }
    let title = format!("Hold `{lock}` around {}", these(&lacking));
    let propose = |examples: &[Example<'db>]| {
        let spell = |source, access| spelling_at(source, access, lock, examples);
        let fix = race.grouped(|grouping| {
            sections::guard_all(&functions, grouping, &spell)?.into_fix(db, FixKind::HoldLock, title.clone())
        });
        fix.map(|fix| race.judged(fix, Some(guard)))
    };
    let mut proposals = vec![propose(&examples)];
    // A macro that holds the lock round its argument does not fit every statement.
    if examples.iter().any(|example| !example.is_pair()) {
        examples.retain(|example| example.is_pair());
        proposals.push(propose(&examples));
    }
    proposals
}
