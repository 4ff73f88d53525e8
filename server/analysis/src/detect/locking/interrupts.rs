//! Locks that a handler takes, and that are held where it may stop their holder.

use std::collections::BTreeSet;

use racelens_ir::{Interrupt, Program};
use racelens_syntax::Db;

use super::{outermost, taking};
use crate::locksets::contexts::{LockAction, LockEvent, flow};
use crate::locksets::summary::LockOp;
use crate::locksets::threads::Start;
use crate::memory::PointsToSet;
use crate::{IndexMap, Site};

/// A lock that a handler takes, and that is held where the handler may stop its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterruptHazard {
    pub lock: PointsToSet,
    pub kind: Interrupt,
    /// The handler's thread, and where it takes the lock.
    pub handler: (usize, Site),
    /// Where it is taken with that kind of interrupt on.
    pub sites: BTreeSet<Site>,
    pub is_likely: bool,
}

#[salsa::tracked]
pub fn interrupt_hazards<'db>(db: &'db dyn Db, program: Program<'db>) -> Vec<InterruptHazard> {
    let flow = flow(db, program);
    let (graph, mut found) = (&flow.threads, IndexMap::<(&PointsToSet, bool), InterruptHazard>::default());
    let place = |event: &LockEvent| outermost(db, program, &flow.route(event));
    let mut wanted = IndexMap::default();
    for (event, threads) in &flow.lock_events {
        let LockAction::Lock(LockOp::Take(shared), lock) = &event.action else { continue };
        for (handler, kind) in threads.ones().filter_map(|thread| Some((thread, graph.interrupt(thread)?))) {
            wanted.entry((lock, *shared, kind, handler)).or_insert(event);
        }
    }
    wanted.sort_by_key(|key, _| std::cmp::Reverse(key.2));
    for (&(lock, reads, kind, handler), &taken) in &wanted {
        for (event, threads) in flow.lock_events.iter().filter(|(event, _)| event.masked < Some(kind)) {
            let LockAction::Lock(op @ (LockOp::Take(_) | LockOp::Release), own) = &event.action else { continue };
            let is_reader =
                *op == LockOp::Take(true) || event.held.iter().any(|held| held.shared && held.targets == *own);
            let stoppable = Vec::from_iter(threads.ones().filter(|thread| graph.interrupt(*thread) < Some(kind)));
            if stoppable.is_empty()
                || (reads && is_reader)
                || !own.may_alias(lock)
                || !graph.parallel(threads, event.progress).possible[handler]
            {
                continue;
            }
            // A lock that was only tried, or whose interrupts were let in later, is seen where it is released.
            let site = if *op == LockOp::Release { taking(db, program, &flow.route(event), own) } else { place(event) };
            let Some((site, at)) = site.zip(place(taken)) else { continue };
            // The callers of an export may have held interrupts off.
            let is_open = stoppable
                .iter()
                .any(|thread| !matches!(graph.threads[*thread].start, Start::Exported | Start::Callback));
            let is_likely =
                is_open && own == lock && !own.is_empty() && !(kind == Interrupt::Signal && flow.masks_signals);
            let new = || InterruptHazard {
                lock: lock.clone(),
                kind,
                handler: (handler, at),
                sites: BTreeSet::new(),
                is_likely,
            };
            found.entry((lock, is_likely)).or_insert_with(new).sites.insert(site);
        }
    }
    let likely =
        BTreeSet::from_iter(found.values().filter(|own| own.is_likely).flat_map(|own| own.sites.iter().copied()));
    for possible in found.values_mut().filter(|own| !own.is_likely) {
        possible.sites.retain(|site| !likely.contains(site));
    }
    found.into_values().filter(|own| !own.sites.is_empty()).collect()
}
