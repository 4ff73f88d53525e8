//! Locks that are taken twice, released or waited on without being held, or left held.
//!
//! A fault is likely if it happens on every path to its call in some context. On only some paths, it may be one that a test of
//! memory rules out, as in `if (threaded) lock(); … if (threaded) unlock();`.

use fixedbitset::FixedBitSet;
use racelens_ir::Program;
use racelens_ir::features::{self, Feature};
use racelens_syntax::Db;
use rustc_hash::FxHashSet;

use super::{outermost, taking};
use crate::locksets::contexts::{Activity, Aliasing, Ending, HeldAtEvent, LockAction, LockEvent, activity};
use crate::locksets::lock_objects::{MutexKinds, is_unchecked, kinds};
use crate::locksets::summary::lock_calls::{LockStep, lock_calls};
use crate::locksets::summary::value::LockKind;
use crate::locksets::summary::{self, LockOp};
use crate::locksets::threads::Start;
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

/// The code that outside code calls.
struct Outside {
    /// The locks that it may return with, and those of its caller that it may release.
    kept: Vec<PointsToSet>,
    released: Vec<PointsToSet>,
    is_library: bool,
}

impl Outside {
    fn new(db: &dyn Db, program: Program<'_>, activity: &Activity) -> Self {
        let mut kept = Vec::new();
        let mut released = Vec::new();
        for thread in activity.threads.threads.iter().filter(|thread| !thread.start.is_own()) {
            let exits =
                summary::effect(db, program, thread.function).into_iter().flat_map(|effect| &effect.exits.states);
            for locks in exits.map(|exit| &exit.sync.locks) {
                kept.extend(locks.held.iter().filter(|held| held.key.is_lock()).map(|held| held.key.address.targets()));
                let keys = locks.released.iter().map(|released| released.key.as_ref());
                released.extend(keys.map(|key| key.map(|key| key.address.targets()).unwrap_or_default()));
            }
        }
        Self {
            kept,
            released,
            is_library: activity.threads.threads.iter().any(|thread| thread.start == Start::Exported),
        }
    }

    fn can_name(&self, lock: &PointsToSet) -> bool {
        lock.is_empty() || lock.any_outside() || (self.is_library && lock.iter().any(|target| target.object.nameable))
    }

    fn may_hold(&self, lock: &PointsToSet) -> bool {
        self.can_name(lock) || self.kept.iter().any(|kept| kept.may_alias(lock))
    }

    fn may_release(&self, lock: &PointsToSet) -> bool {
        self.can_name(lock) || self.released.iter().any(|released| released.may_alias(lock))
    }
}

fn calls(db: &dyn Db, program: Program<'_>, activity: &Activity, outside: &Outside, faults: &mut Vec<MisusedLock>) {
    let mut by_call = IndexMap::<_, Vec<_>>::default();
    for (event, threads) in &activity.lock_events {
        if let LockAction::Lock(op, lock) = &event.action {
            let faultiness = faultiness(db, program, event, *op, lock);
            by_call.entry((event.context, event.site, *op)).or_default().push(Judged {
                faultiness,
                event,
                lock,
                threads,
            });
        }
    }
    let is_right = |events: &&Vec<Judged<'_>>| events.iter().any(|event| event.faultiness != Faultiness::Yes);
    let sometimes_right: FxHashSet<_> = by_call.values().filter(is_right).map(|events| events[0].event.site).collect();
    for ((_, _, op), events) in by_call {
        let Some(&Judged { faultiness: worst, event, lock, threads }) =
            events.iter().max_by_key(|event| event.faultiness)
        else {
            continue;
        };
        if worst == Faultiness::No || matches!(op, LockOp::Reset | LockOp::Clear | LockOp::Retry(_)) {
            continue;
        }
        let is_always = events.iter().all(|event| event.faultiness == Faultiness::Yes);
        let route = activity.route(event);
        // Outside code may call a function with the lock held, unless the function takes it itself. So may the program,
        // and the function is then no entry of its own.
        let is_ours = threads.ones().any(|thread| activity.threads.threads[thread].start.is_own());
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
            && event.site.is_some_and(|site| is_conditional(db, program, site));
        // Unknown code may call back while the program holds the lock. A lock that is built of other things may nest.
        let has_excuse = has_excuse || (is_callers_duty && !is_retaken()) || activity.lock_status.is_makeshift(lock);
        let is_likely =
            is_always && !lock.is_empty() && lock.is_few() && !has_excuse && activity.near.contains(event.context);
        faults.push(MisusedLock {
            misuse,
            lock: lock.clone(),
            site,
            others,
            inner: Vec::from_iter(event.site),
            threads: threads.clone(),
            is_likely,
        });
    }
}

/// Each lock that some threads may end with, with the events.
fn endings<'w>(
    db: &dyn Db,
    program: Program<'_>,
    activity: &'w Activity,
    outside: &Outside,
) -> IndexMap<(&'w PointsToSet, &'w FixedBitSet), Vec<&'w LockEvent>> {
    let mut endings = IndexMap::<_, Vec<_>>::default();
    // Only its own handle lets the first thread be cancelled.
    let can_be_cancelled = |thread: usize| match activity.threads.threads[thread].start {
        Start::Spawned(_) => true,
        _ => features::uses(db, program, Feature::OwnHandle),
    };
    for (event, threads) in activity.lock_events.iter().filter(|(event, _)| !event.held.is_empty()) {
        let LockAction::End(ending) = event.action else { continue };
        if ending == Ending::Cancelled && !threads.ones().any(can_be_cancelled) {
            continue;
        }
        let returns_outside =
            event.site.is_none() && !threads.ones().any(|own| activity.threads.threads[own].start.is_own());
        for held in event.held.iter().filter(|held| held.kind != LockKind::Once) {
            if !(returns_outside && outside.may_release(&held.targets)) {
                endings.entry((&held.targets, threads)).or_default().push(event);
            }
        }
    }
    endings
}

/// The calls that take a lock in some threads.
fn takes<'w>(activity: &'w Activity, lock: &'w PointsToSet) -> impl Iterator<Item = &'w (LockEvent, FixedBitSet)> {
    activity.lock_events.iter().filter(
        |(event, _)| matches!(&event.action, LockAction::Lock(LockOp::Take(_) | LockOp::Wait, own) if own.may_alias(lock)),
    )
}

fn leaks(db: &dyn Db, program: Program<'_>, activity: &Activity, outside: &Outside, faults: &mut Vec<MisusedLock>) {
    let endings = endings(db, program, activity, outside);
    let first = faults.len();
    let inner = |lock| takes(activity, lock).filter_map(|(event, _)| event.site).collect();
    for &function in &memory::solution(db, program).reachable {
        for leak in summary::summary(db, program, function).into_iter().flat_map(|summary| &summary.leaks) {
            if !activity.lock_status.is_lock(&leak.lock, leak.kind) {
                continue;
            }
            let exit = Site { function, span: leak.exit };
            let calls = lock_calls(db, program, function).iter();
            let mut calls = calls.filter(|call| call.lock.may_alias(&leak.lock));
            let is_released = calls.clone().any(|call| call.step == LockStep::Release);
            let takes_it =
                calls.any(|call| call.step != LockStep::Release && !(call.wrapped && call.step == LockStep::Try));
            let is_last = endings.keys().any(|(lock, _)| lock.may_alias(&leak.lock))
                || activity.threads.threads.iter().any(|thread| thread.function == function);
            let is_forgotten = !leak.is_told || (leak.is_failure && is_released && is_last);
            let Some(site) = taking(db, program, &[exit], &leak.lock) else {
                continue;
            };
            if !(takes_it && is_forgotten) {
                continue;
            }
            let lock = leak.lock.clone();
            let is_likely = leak.is_sure && is_released && !activity.lock_status.is_doubted(&leak.lock);
            faults.push(MisusedLock {
                misuse: Misuse::LockLeak,
                inner: inner(&leak.lock),
                lock,
                site,
                others: vec![exit],
                threads: FixedBitSet::new(),
                is_likely,
            });
        }
    }
    for ((lock, threads), events) in endings {
        let event = events[0];
        let own = takes(activity, lock).filter(|take| !take.1.is_disjoint(threads));
        let routes = Vec::from_iter(own.flat_map(|take| activity.route(&take.0)));
        // A function that leaks it says better why.
        if faults[first..]
            .iter()
            .any(|fault| fault.lock.may_alias(lock) && fault.threads.is_clear() && routes.contains(&fault.site))
        {
            continue;
        }
        let function = threads.ones().next().map(|thread| activity.threads.threads[thread].function);
        let end = function.map(|function| Site { function, span: racelens_syntax::Span::at(u32::MAX) });
        let any_take = || takes(activity, lock).find(|take| !take.1.is_disjoint(threads)).and_then(|take| take.0.site);
        let route = [activity.route(event), Vec::from_iter(end)].concat();
        let Some(site) = taking(db, program, &route, lock).or_else(any_take).or(event.site) else { continue };
        let has_it = |other: &LockEvent| other.held.iter().any(|held| held.targets == *lock && held.is_sure);
        let is_always = |own: &LockEvent| {
            let mut alike = activity.lock_events.iter().filter(|(other, _)| {
                (&other.action, other.context, other.site) == (&own.action, own.context, own.site)
            });
            // Which threads are cancelled, and when they let that happen, is not followed.
            own.action == LockAction::End(Ending::Finished)
                && !activity.lock_status.is_doubted(lock)
                && alike.all(|(other, _)| has_it(other))
        };
        let others = events.iter().filter_map(|event| event.site).collect();
        let is_likely = events.iter().any(|event| is_always(event));
        faults.push(MisusedLock {
            misuse: Misuse::LockLeak,
            lock: lock.clone(),
            site,
            others,
            inner: inner(lock),
            threads: threads.clone(),
            is_likely,
        });
    }
}

/// One for each call and kind of misuse.
#[salsa::tracked]
pub fn misuses<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<MisusedLock> {
    let (activity, mut faults, mut merged) = (activity(db, program), Vec::new(), IndexMap::<_, MisusedLock>::default());
    if crate::locksets::lock_objects::has_locks(db, program) {
        let outside = Outside::new(db, program, activity);
        calls(db, program, activity, &outside, &mut faults);
        leaks(db, program, activity, &outside, &mut faults);
    }
    // The statement that could not be parsed may be the missing call. It is a gap.
    let is_damaged = |function| racelens_ir::body(db, program, function).is_some_and(|body| body.damaged);
    faults.retain(|fault| !is_damaged(fault.site.function));
    if !faults.is_empty() && memory::solution(db, program).reachable.iter().any(|function| is_damaged(*function)) {
        for fault in faults.iter_mut() {
            fault.is_likely &= fault.misuse == Misuse::LockLeak && fault.threads.is_clear();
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
