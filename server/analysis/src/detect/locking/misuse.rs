//! Locks that are taken twice, or are released or waited on without being held.
//!
//! A fault is likely if it happens on every path to its call in some context. On only some paths, it may be one that a test of
//! memory rules out, as in `if (threaded) lock(); … if (threaded) unlock();`.

use fixedbitset::FixedBitSet;
use racelens_domains::lockset::Status;
use racelens_ir::Program;
use racelens_syntax::Db;
use rustc_hash::{FxHashMap, FxHashSet};

use super::leaks::leaks;
use super::outside::Outside;
use super::{dominates, is_firm, is_in_section, outermost, taking};
use crate::locksets::contexts::{Aliasing, Flow, HeldAtEvent, LockAction, LockEvent, flow};
use crate::locksets::lock_classes::LockPath;
use crate::locksets::lock_objects::{MutexKinds, has_locks, is_binary, is_unchecked, kinds};
use crate::locksets::lock_pairs::has_pairs;
use crate::locksets::summary::value::LockKind;
use crate::locksets::summary::{self, LockOp};
use crate::memory::PointsToSet;
use crate::{IndexMap, Site, memory};

/// A way to use a lock wrongly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Misuse {
    DoubleLock,
    UnlockNotHeld,
    LockLeak,
    WaitWithoutLock,
}

/// A call that may use a lock wrongly.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MisusedLock {
    pub misuse: Misuse,
    pub lock: PointsToSet,
    pub path: LockPath,
    /// The call at fault. For a leak, the one that takes the lock.
    pub site: Site,
    /// Where the lock was taken before, or the returns that leave it held.
    pub others: Vec<Site>,
    /// The innermost calls that `site` leads to.
    pub inner: Vec<Site>,
    pub threads: FixedBitSet,
    pub is_likely: bool,
}

/// How surely an event is a fault.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Faultiness {
    No,
    Maybe,
    Yes,
}

/// Whether a function goes on only if it has got the lock that it asks for, as one does that aborts on an error.
fn insists(db: &dyn Db, program: Program<'_>, function: racelens_ir::Symbol) -> bool {
    let exits = summary::effect(db, program, function).map_or(&[][..], |effect| &effect.exits.states);
    let mut held = exits.iter().flat_map(|exit| &exit.sync.locks.held);
    !exits.is_empty() && held.all(|held| held.status == Status::Sure)
}

/// Leaves out what unknown code may have put into the pointer, unless that is all.
fn known(lock: &PointsToSet) -> PointsToSet {
    let known = PointsToSet::from_iter(lock.iter().copied().filter(|target| !target.object.is_outside()));
    if known.is_empty() { lock.clone() } else { known }
}

fn faultiness(db: &dyn Db, program: Program<'_>, event: &LockEvent, op: LockOp, lock: &PointsToSet) -> Faultiness {
    let closeness = |held: &HeldAtEvent| match held.aliasing {
        // Readers may nest.
        _ if op == LockOp::Take(true) && held.shared => Faultiness::No,
        Aliasing::Same if held.is_sure => Faultiness::Yes,
        Aliasing::Other => Faultiness::No,
        _ => Faultiness::Maybe,
    };
    match (op, event.held.iter().map(closeness).max().unwrap_or(Faultiness::No)) {
        (LockOp::Take(_), Faultiness::No) => Faultiness::No,
        (LockOp::Take(_), held) if event.kind != LockKind::Mutex => held,
        (LockOp::Take(_), held) => match kinds(db, program, lock.clone()) {
            MutexKinds { plain: true, recursive: false, error_checking: false } => held,
            _ if event.is_wrapped && !kinds(db, program, known(lock)).recursive => held,
            MutexKinds { recursive: false, .. }
                if !is_unchecked(db, program, lock.clone())
                    && event.site.is_some_and(|site| insists(db, program, site.function)) =>
            {
                held
            }
            MutexKinds { plain: true, .. } => Faultiness::Maybe,
            // To be told that it holds the lock already may be just what the program wants.
            MutexKinds { error_checking: true, .. } if is_unchecked(db, program, lock.clone()) => Faultiness::Maybe,
            _ => Faultiness::No,
        },
        // Anything else is a fault unless the lock is held.
        (_, Faultiness::No) => Faultiness::Yes,
        (_, Faultiness::Maybe) => Faultiness::Maybe,
        (_, Faultiness::Yes) => Faultiness::No,
    }
}

/// One path to a call on a lock, and whether the call is a fault there.
struct Judged<'a> {
    faultiness: Faultiness,
    event: &'a LockEvent,
    lock: &'a PointsToSet,
    threads: &'a FixedBitSet,
}

fn is_conditional(db: &dyn Db, program: Program<'_>, site: Site) -> bool {
    let first = racelens_ir::body(db, program, site.function).and_then(|body| body.blocks.first());
    first.is_some_and(|block| block.instrs.iter().all(|instr| instr.span != site.span))
}

fn calls(db: &dyn Db, program: Program<'_>, flow: &Flow, outside: &Outside, faults: &mut Vec<MisusedLock>) {
    let mut by_call = IndexMap::<_, Vec<_>>::default();
    for (event, threads) in &flow.lock_events {
        // A semaphore that can't count past 1 is given at the start to make it free.
        let is_made_free = |lock: &PointsToSet| {
            event.kind == LockKind::Semaphore
                && flow.threads.is_before_all(threads, event.progress)
                && is_binary(db, program, lock.clone())
        };
        if let LockAction::Lock(op, lock) = &event.action
            && !(*op == LockOp::Release && is_made_free(lock))
        {
            let faultiness = faultiness(db, program, event, *op, lock);
            by_call.entry((event.context, event.site, *op)).or_default().push(Judged {
                faultiness,
                event,
                lock,
                threads,
            });
        }
    }
    let is_firm = |taken| is_firm(db, program, taken);
    let is_right = |events: &&Vec<Judged<'_>>| events.iter().any(|event| event.faultiness != Faultiness::Yes);
    let sometimes_right: FxHashSet<_> = by_call.values().filter(is_right).map(|events| events[0].event.site).collect();
    for ((_, _, op), events) in by_call {
        let Some(&Judged { faultiness: worst, event, lock, threads }) =
            events.iter().max_by_key(|event| event.faultiness)
        else {
            continue;
        };
        if worst == Faultiness::No
            || (event.is_wrapped && worst == Faultiness::Maybe)
            || matches!(op, LockOp::Reset | LockOp::Clear | LockOp::Retry(_))
        {
            continue;
        }
        // A path on which the first taking is in doubt is no reason to think that the lock is free.
        let least =
            if matches!(op, LockOp::Take(_)) && worst == Faultiness::Yes { Faultiness::Maybe } else { Faultiness::Yes };
        let is_always = events.iter().all(|event| event.faultiness >= least);
        let route = flow.route(event);
        // Outside code may call a function with the lock held, unless the function takes it itself. So may the program,
        // and the function is then no entry of its own.
        let is_ours = threads.ones().any(|thread| flow.threads.threads[thread].start.is_own());
        let is_callers_duty =
            !is_ours && !matches!(op, LockOp::Take(_)) && events.iter().all(|event| event.faultiness == worst);
        let is_retaken = || worst == Faultiness::Yes && taking(db, program, &route, lock).is_some();
        if is_callers_duty && !is_retaken() && (outside.may_hold(lock) || sometimes_right.contains(&event.site)) {
            continue;
        }
        let Some(site) = (if op == LockOp::Wait { route.first().copied() } else { outermost(db, program, &route) })
        else {
            continue;
        };
        let outer = &route[route.iter().position(|own| *own == site).unwrap_or(0)..];
        let (misuse, others) = match op {
            LockOp::Take(_) => (Misuse::DoubleLock, Vec::from_iter(taking(db, program, outer, lock))),
            LockOp::Release => (Misuse::UnlockNotHeld, Vec::new()),
            LockOp::Wait => (Misuse::WaitWithoutLock, Vec::new()),
            LockOp::Reset | LockOp::Clear | LockOp::Retry(_) => continue,
        };
        // A function that only sometimes unlocks may have a flag that says whether it should.
        let has_excuse = !matches!(op, LockOp::Take(_))
            && sometimes_right.contains(&event.site)
            && (event.site.is_some_and(|site| is_conditional(db, program, site))
                || (is_conditional(db, program, site) && taking(db, program, &[site], lock).is_none()));
        // Unknown code may call back while the program holds the lock. A lock that is built of other things may nest.
        let has_excuse =
            has_excuse || (is_callers_duty && !is_retaken()) || flow.lock_status.is_makeshift(&known(lock));
        let is_reached = !lock.is_empty() && lock.is_few() && flow.near.contains(event.context);
        let is_plain = match others[..] {
            // A function that takes one lock twice needs no caller to go wrong.
            [first]
                if first.function == site.function && dominates(db, program, first, site.span) && is_firm(first) =>
            {
                true
            }
            [first] => {
                let mut same = event.held.iter().filter(|held| held.aliasing == Aliasing::Same);
                is_reached && is_firm(first) && same.any(|held| is_in_section(flow, event, held))
            }
            _ => is_reached && (misuse != Misuse::DoubleLock || event.kind != LockKind::Mutex),
        };
        let is_likely = is_always && is_plain && !has_excuse;
        faults.push(MisusedLock {
            misuse,
            lock: lock.clone(),
            path: event.held.iter().find(|held| held.aliasing == Aliasing::Same).map_or(event.path, |held| held.path),
            site,
            others,
            inner: Vec::from_iter(event.site),
            threads: threads.clone(),
            is_likely,
        });
    }
}

/// One for each call and kind of misuse.
#[salsa::tracked]
pub fn misuses<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<MisusedLock> {
    let (flow, mut faults, mut merged) = (flow(db, program), Vec::new(), IndexMap::<_, MisusedLock>::default());
    if has_locks(db, program) || (memory::starts_threads(db, program) && has_pairs(db, program)) {
        let outside = Outside::new(db, program, flow);
        calls(db, program, flow, &outside, &mut faults);
        leaks(db, program, flow, &outside, &mut faults);
    }
    // The statement that could not be parsed may be the missing call. It is a gap.
    let is_damaged = |function| racelens_ir::body(db, program, function).is_some_and(|body| body.damaged);
    faults.retain(|fault| !is_damaged(fault.site.function));
    if !faults.is_empty() && memory::solution(db, program).reachable.iter().any(|function| is_damaged(*function)) {
        for fault in faults.iter_mut() {
            fault.is_likely &= fault.misuse == Misuse::LockLeak && fault.threads.is_clear();
        }
    }
    // A lock that is taken twice and released once is left held too, which is no fault of its own.
    let doubled = FxHashSet::from_iter(
        faults.iter().filter(|own| own.misuse == Misuse::DoubleLock && own.is_likely).map(|own| own.site),
    );
    faults.retain(|fault| fault.misuse != Misuse::LockLeak || !doubled.contains(&fault.site));
    faults.sort_by_key(|fault| !fault.is_likely);
    // A taking that is wrong at many later calls is one cause.
    let mut first_with = FxHashMap::default();
    for fault in faults.iter_mut().filter(|own| own.misuse == Misuse::DoubleLock && own.is_likely) {
        if let [taken] = fault.others[..] {
            fault.is_likely = *first_with.entry(taken).or_insert(fault.site) == fault.site;
        }
    }
    faults.sort_by_key(|fault| !fault.is_likely);
    for fault in faults {
        let known = merged.entry((fault.misuse, fault.site)).or_insert_with(|| fault.clone());
        known.inner.extend(&fault.inner);
        if known.is_likely == fault.is_likely && known.threads.is_clear() == fault.threads.is_clear() {
            known.others.extend(&fault.others);
            known.threads.union_with(&fault.threads);
        }
        for list in [&mut known.inner, &mut known.others] {
            list.sort();
            list.dedup();
        }
    }
    merged.into_values().collect()
}
