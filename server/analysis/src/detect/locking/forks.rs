//! Locks that the child of a `fork` takes, though another thread may have held them at the fork.
//!
//! The child has a copy of every lock and only one thread, so it waits for ever. Handlers that take the lock before the
//! fork, or set it up again after it, prevent that.

use super::{Cycle, Wait, outermost};
use racelens_ir::Program;
use racelens_syntax::Db;

use crate::IndexMap;
use crate::locksets::contexts::{Flow, LockAction, LockEvent};
use crate::locksets::lock_classes::KnownLock;
use crate::locksets::summary::LockOp;
use crate::locksets::summary::value::LockKind;

pub(super) fn orphaned_locks(db: &dyn Db, program: Program<'_>, flow: &Flow) -> Vec<Cycle> {
    let forks = Vec::from_iter(flow.lock_events.iter().filter(|(event, _)| event.action == LockAction::Fork));
    let in_child = |event: &LockEvent| !forks.is_empty() && flow.threads.is_alone(event.progress);
    let mut found = IndexMap::default();
    for (event, threads) in flow.lock_events.iter().filter(|(event, _)| in_child(event)) {
        let (LockAction::Lock(LockOp::Take(_), lock), LockKind::Mutex) = (&event.action, event.kind) else { continue };
        let own_forks = Vec::from_iter(forks.iter().filter(|(_, forking)| !forking.is_disjoint(threads)));
        let holds_it = |fork: &LockEvent| fork.held.iter().any(|held| held.is_sure && held.targets == *lock);
        let mut rivals = fixedbitset::FixedBitSet::new();
        let mut is_likely = false;
        for (fork, forking) in own_forks.iter().filter(|(fork, _)| !holds_it(fork) && !in_child(fork)) {
            let parallel = flow.threads.parallel(forking, fork.progress);
            for (other, taking) in flow.lock_events.iter().filter(|(other, _)| !in_child(other)) {
                if matches!(&other.action, LockAction::Lock(LockOp::Take(_), taken) if taken.may_alias(lock)) {
                    rivals.extend(taking.intersection(&parallel.possible));
                    is_likely |= !taking.is_disjoint(&parallel.likely);
                }
            }
        }
        let is_reset = |(other, _): &(LockEvent, _)| {
            in_child(other) && matches!(&other.action, LockAction::Lock(LockOp::Reset, reset) if reset.may_alias(lock))
        };
        let is_handled = own_forks.iter().any(|(fork, _)| holds_it(fork)) || flow.lock_events.iter().any(is_reset);
        let Some(waits) = outermost(db, program, &flow.route(event)) else {
            continue;
        };
        if rivals.is_clear() {
            continue;
        }
        let wait = Wait {
            held: None,
            wanted: Some(KnownLock { targets: lock.clone(), path: event.path }),
            taken: None,
            waits,
            route: vec![waits],
            threads: rivals,
            alike: Vec::new(),
        };
        let is_likely = is_likely && !is_handled && lock.sole().is_some() && flow.near.contains(event.context);
        let cycle =
            found.entry((lock, is_likely)).or_insert(Cycle { waits: Vec::new(), is_likely, is_after_fork: true });
        if cycle.waits.iter().all(|known| known.waits != waits) {
            cycle.waits.push(wait);
        }
    }
    found.into_values().collect()
}
