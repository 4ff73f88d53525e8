//! Which lock to offer: those that the program has for some data, and whether one can be taken at one more access.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use racelens_analysis::behaviour::{self, PlainLocking};
use racelens_analysis::locksets::summary::lock_calls::lock_calls;
use racelens_analysis::memory::PointsToSet;
use racelens_analysis::{Site, memory};
use racelens_ir::{Interrupt, Program};
use racelens_syntax::{Db, Name};

use super::access::Access;
use super::configurations;
use super::names::{ends_with_member, last_word};
use super::obstacle::{Attempt, Obstacle};
use super::source::Source;
use super::spelling::{self, Spelling};
use crate::findings::Touch;
use crate::{Certainty, Finding, naming};

/// A lock that a fix may take for some data.
pub(super) struct Guard {
    pub name: String,
    /// It is a member of the object that has the data.
    pub is_own: bool,
    /// The program takes it for this data, and does not just happen to hold it further up.
    pub is_meant: bool,
}

/// The locks that a program's calls take, each with its name.
#[salsa::tracked]
fn named_locks<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<(String, PointsToSet)> {
    let functions = memory::solution(db, program).reachable.iter();
    let calls = functions.flat_map(|function| lock_calls(db, program, *function));
    let mut seen = rustc_hash::FxHashSet::default();
    let locks = calls.map(|call| call.place()).filter(|lock| seen.insert(lock.clone()));
    locks.filter_map(|lock| Some((naming::lock(&lock)?, lock.targets))).collect()
}

/// All that a lock's name stands for in a program.
pub(super) fn targets(db: &dyn Db, program: Program<'_>, name: &str) -> PointsToSet {
    let named = named_locks(db, program).iter().filter(|(own, _)| own == name);
    named.flat_map(|(_, lock)| lock.iter().copied()).collect()
}

/// The names of the mutexes in the object that an access goes to.
fn own_mutexes(db: &dyn Db, program: Program<'_>, touch: &Touch) -> Vec<Name> {
    let Ok(source) = Source::new(db, program, touch.site.function) else { return Vec::new() };
    let Ok(access) = Access::new(source, touch) else { return Vec::new() };
    spelling::own_locks(source, access.node).iter().map(|own| own.member).collect()
}

pub(super) fn has_own_lock(db: &dyn Db, program: Program<'_>, touch: &Touch) -> bool {
    !own_mutexes(db, program, touch).is_empty()
}

/// That mutex, if there is just one and the program takes it.
fn own_lock(db: &dyn Db, program: Program<'_>, touch: &Touch) -> Option<String> {
    let [member] = own_mutexes(db, program, touch)[..] else { return None };
    let data = behaviour::places_in(db, program, touch.site);
    let mut locks = named_locks(db, program).iter();
    let (name, _) = locks.find(|(name, lock)| ends_with_member(name, member) && lock.may_share_object(&data))?;
    Some(name.clone())
}

/// Whether a lock is the rule for some data. At least half of the accesses hold it, and no other holds one of its own choice.
/// It is the object's own, or is taken beside a write or beside all the reads.
fn is_meant(db: &dyn Db, program: Program<'_>, touches: &[Touch], lock: &str, is_own: bool) -> bool {
    let takes = |touch: &Touch, lock: &str| !spelling::calls_on(db, program, touch.site.function, lock).is_empty();
    let (holders, mut others): (Vec<_>, Vec<_>) = touches.iter().partition(|touch| touch.holds(lock));
    others.retain(|touch| touch.certainty > Certainty::Possible);
    let is_rule = !holders.is_empty()
        && holders.len() >= others.len()
        && !others.iter().any(|touch| touch.locks.iter().any(|other| takes(touch, other)));
    is_rule
        && (is_own
            || holders.iter().any(|touch| touch.writes && takes(touch, lock))
            || holders.iter().all(|touch| takes(touch, lock)))
}

/// The best first: the object's own, and then the one that most writers hold.
pub(super) fn guards(db: &dyn Db, program: Program<'_>, finding: &Finding) -> Vec<Guard> {
    let touches = &finding.evidence.touches;
    let own = touches.first().and_then(|touch| own_lock(db, program, touch));
    let held = touches.iter().flat_map(|touch| &touch.locks).filter(|name| !name.is_empty());
    let mut ranked = Vec::new();
    for name in BTreeSet::from_iter(held.chain(&own)) {
        let holders = Vec::from_iter(touches.iter().filter(|touch| touch.holds(name)));
        let object = name.rsplit_once('.').map(|(object, _)| format!("{object}."));
        let is_own = own.as_ref() == Some(name) || object.is_some_and(|object| finding.subject.starts_with(&object));
        let writers = holders.iter().filter(|touch| touch.writes).count();
        let is_meant = is_meant(db, program, touches, name, is_own);
        let rank = Reverse((is_meant, is_own, writers, holders.len()));
        ranked.push((rank, Guard { name: name.clone(), is_own, is_meant }));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, guard)| guard).collect()
}

/// Checks that an access runs only where a thread can wait for a mutex of the C library.
pub(super) fn check_context(source: Source<'_>, access: Site) -> Attempt<()> {
    for program in source.programs() {
        let surroundings = behaviour::surroundings(source.db, program, access);
        if surroundings.is_in_child || surroundings.handlers.contains(&Interrupt::Signal) {
            return Err(Obstacle::Context);
        }
    }
    Ok(())
}

/// Checks that neither a function nor its callers take or release a lock in code that this configuration skips. `names`
/// are the lock and its wrappers.
pub(super) fn check_other_configurations(source: Source<'_>, names: &[&str]) -> Attempt<()> {
    for program in source.programs() {
        for caller in behaviour::callers_of(source.db, program, source.function) {
            if names.iter().any(|name| configurations::function_skips_name(source.db, program, caller, last_word(name)))
            {
                return Err(Obstacle::Configurations);
            }
        }
    }
    Ok(())
}

/// Checks that one more taking of a lock, at an access, can't wait for ever.
pub(super) fn check_progress(source: Source<'_>, access: Site, name: &str) -> Attempt<()> {
    check_context(source, access)?;
    for program in source.programs() {
        let lock = targets(source.db, program, name);
        if behaviour::surroundings(source.db, program, access).may_hold(&lock) {
            return Err(Obstacle::AlreadyHeld);
        }
        if behaviour::is_held_while_waiting(source.db, program, lock, source.function) {
            return Err(Obstacle::HeldWhileWaiting);
        }
    }
    Ok(())
}

/// Checks that a lock, as it is spelled for an access, can be taken there by every caller.
pub(super) fn check_ready(source: Source<'_>, access: Site, name: &str, spelling: &Spelling<'_>) -> Attempt<()> {
    let db = source.db;
    check_other_configurations(source, &[&[name][..], &spelling.wrappers].concat())?;
    for program in source.programs() {
        let lock = targets(db, program, name);
        let calls =
            spelling.copied.iter().map(|(call, replaced)| behaviour::plain_locking(db, program, *call, replaced));
        let calls: Vec<PlainLocking> = calls.collect::<Option<_>>().ok_or(Obstacle::NoSpelling)?;
        let surroundings = behaviour::surroundings(db, program, access);
        let is_in_task = surroundings.handlers.is_empty() && surroundings.held.is_empty();
        if !is_in_task && calls.iter().any(|call| call.needs_task) {
            return Err(Obstacle::Context);
        }
        let pointers = Vec::from_iter(calls.iter().flat_map(|call| &call.pointers));
        let data = behaviour::places_in(db, program, access);
        let is_lock_ready = match (spelling.is_from_object, pointers.is_empty()) {
            (true, true) => behaviour::are_own_locks_set_up(db, program, &data, &lock, access),
            (true, false) => {
                let has_pointer =
                    |object| pointers.iter().any(|pointer| pointer.iter().any(|own| own.object == object));
                data.iter().all(|own| has_pointer(own.object)) && behaviour::is_lock_set_up(db, program, &lock, access)
            }
            (false, _) => behaviour::is_lock_set_up(db, program, &lock, access),
        };
        if !is_lock_ready || !pointers.iter().all(|pointer| behaviour::is_pointer_set(db, program, pointer, access)) {
            return Err(Obstacle::NotSetUp);
        }
    }
    Ok(())
}
