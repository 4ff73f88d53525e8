//! The waits under a lock that a fix must not add to.
//!
//! The search for deadlocks clears a cycle whose threads can't overlap, or that another lock guards. A fix is held to
//! more: it may close no cycle at all. Locks go by their names here, since those stay the same while a program is edited.

use std::collections::BTreeSet;

use racelens_ir::Program;
use racelens_syntax::Db;

use crate::locksets::contexts::{Aliasing, LockAction, flow};
use crate::locksets::summary::LockOp;
use crate::memory::PointsToSet;
use crate::names;

/// A wait while a lock is held.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hang {
    held: String,
    /// A lock that closes a cycle. With none, the thread waits for another, or ends.
    wanted: Option<String>,
}

pub fn hangs(db: &dyn Db, program: Program<'_>) -> Vec<Hang> {
    let name = |lock: &PointsToSet| names::lock(&lock.clone().into()).unwrap_or_default();
    let mut waits = BTreeSet::new();
    for (event, _) in &flow(db, program).lock_events {
        let (wanted, is_wait) = match &event.action {
            LockAction::Lock(LockOp::Take(_), lock) => (Some(name(lock)), false),
            LockAction::Lock(LockOp::Release | LockOp::Reset | LockOp::Clear, _) => continue,
            action => (None, matches!(action, LockAction::Lock(..))),
        };
        let held = event.held.iter().filter(|held| held.is_sure && !(is_wait && held.aliasing > Aliasing::Other));
        waits.extend(held.map(|held| Hang { held: name(&held.targets), wanted: wanted.clone() }));
    }
    let leads_back = |from: &String, to: &String| {
        let mut seen = BTreeSet::new();
        let mut pending = vec![from];
        while let Some(lock) = pending.pop() {
            if seen.insert(lock) {
                pending.extend(waits.iter().filter(|wait| wait.held == *lock).filter_map(|wait| wait.wanted.as_ref()));
            }
        }
        seen.contains(to)
    };
    waits
        .iter()
        .filter(|wait| wait.wanted.as_ref().is_none_or(|wanted| leads_back(wanted, &wait.held)))
        .cloned()
        .collect()
}
