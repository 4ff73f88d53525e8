//! What threads do to locks, and what they hold meanwhile.

use std::sync::Arc;

use racelens_domains::lockset::{Held, Key, Status};
use rustc_hash::FxHashMap;

use super::Footing;
use super::context::{CallSite, Context};
use crate::Site;
use crate::locksets::lock_classes::LockPath;
use crate::locksets::summary::LockOp;
use crate::locksets::summary::lock_order::Rank;
use crate::locksets::summary::pair_calls::is_word_of_pair;
use crate::locksets::summary::spawns::SpawnId;
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName};
use crate::memory::PointsToSet;

/// What a thread does that may take a lock, release one, or wait while it holds one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum LockAction {
    Lock(LockOp, PointsToSet),
    /// With the starts whose threads it may be, if they are known.
    Join(Vec<SpawnId>),
    /// It waits for a semaphore or a barrier.
    Block,
    Fork,
    End(Ending),
}

/// How a thread ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ending {
    Finished,
    Cancelled,
}

impl LockAction {
    pub(super) fn end(sync: &SyncState) -> Self {
        Self::End(if sync.spawns.is_cancelled { Ending::Cancelled } else { Ending::Finished })
    }
}

/// How a held lock stands to the one that is being taken or released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Aliasing {
    Other,
    Maybe,
    Same,
}

/// A lock that is held at a [`LockEvent`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeldAtEvent {
    pub targets: PointsToSet,
    pub kind: LockKind,
    pub shared: bool,
    pub is_sure: bool,
    pub aliasing: Aliasing,
    pub rank: Option<Rank>,
    pub path: LockPath,
    /// It and the lock that is being taken are in two elements of one array, whose indices have nothing to do with each other.
    pub is_peer: bool,
    /// It takes for granted that the callers' sections account for their locks.
    pub footing: Footing,
}

/// A [`LockAction`] in one context, with the locks that are held there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockEvent {
    pub action: LockAction,
    /// Of the lock that it does something to, if it does.
    pub kind: LockKind,
    pub path: LockPath,

    /// It is the call of a wrapper that returns only with the lock. The wrapper's own event is there too, but knows less.
    pub is_wrapped: bool,
    /// Absent where a thread's function returns.
    pub site: Option<Site>,
    /// This and the progress are filled in once the context has its place in the program.
    pub context: usize,
    pub progress: u32,
    /// The locks, in the order in which they were taken.
    pub held: Arc<[HeldAtEvent]>,
    /// The most that the thread has surely held off.
    pub masked: Option<racelens_ir::Interrupt>,
}

/// Whether another thread that wants it has to wait.
fn blocks_others(held: &Held<LockName, Atom>) -> bool {
    match held.key.kind {
        LockKind::Mutex | LockKind::Semaphore | LockKind::Spin | LockKind::Pair(..) => true,
        LockKind::Once => !held.shared && !held.key.address.targets().iter().any(|target| target.object.is_hidden()),
        LockKind::Bit(_) | LockKind::Mask(_) => false,
    }
}

/// A word is cleared in a way that no spinlock is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Clearing {
    pub word: PointsToSet,
    pub kind: LockKind,
    /// Its site, if all that is wrong with it is that it is no release.
    pub weak_release: Option<Site>,
}

fn are_peers(a: &Address, b: &Address) -> bool {
    let (Some(a), Some(b)) = (a.linear(), b.linear()) else { return false };
    let has_other_index = matches!((a.terms.as_deref(), b.terms.as_deref()), (Some([own]), Some([other])) if own.0 != other.0 && own.1 == other.1);
    a.root == b.root && a.offset == b.offset && has_other_index
}

/// Makes the events of one context.
pub(super) struct LockWatcher<'a> {
    context: &'a Context,
    paths: FxHashMap<LockName, LockPath>,
}

impl<'a> LockWatcher<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self { context, paths: FxHashMap::default() }
    }

    fn path(&mut self, lock: &LockName) -> LockPath {
        if let Some(path) = self.paths.get(lock) {
            return *path;
        }
        *self.paths.entry(lock.clone()).or_insert(LockPath::of(lock, Address::targets))
    }

    /// The call of a function that returns with one more lock, as the taking of that.
    pub fn wrapped_take(
        &mut self,
        taken: &Held<LockName, Atom>,
        call: CallSite<'_>,
        sync: &SyncState,
        sections: &[PointsToSet],
    ) -> Option<LockEvent> {
        let argument = |atom, _: &PointsToSet| {
            if let Atom::Var(parameter) = atom { call.arguments.get(parameter.index())?.value.clone() } else { None }
        };
        let lock = taken.key.rewrite(&argument);
        let action = LockAction::Lock(LockOp::Take(taken.shared), lock.address.targets());
        Some(LockEvent { is_wrapped: true, ..self.event(action, call.site, Some(&lock), sync, sections)? })
    }

    /// `lock` is the one that the action is on, if it is on one. Nobody waits at a bit, or at a `once` that has run, so those have no event.
    /// Nor has what a pair's lock is built on.
    pub fn event(
        &mut self,
        action: LockAction,
        site: Option<Site>,
        lock: Option<&LockName>,
        sync: &SyncState,
        sections: &[PointsToSet],
    ) -> Option<LockEvent> {
        let kind = lock.map_or(LockKind::Mutex, |lock| lock.kind);
        let has_run = |held: &Held<LockName, Atom>| {
            held.key.is_once() && held.shared && lock.is_some_and(|lock| held.key.is_same(lock))
        };
        let is_inner = self.context.pair.is_some() && (kind == LockKind::Spin || kind.is_pair());
        if matches!(kind, LockKind::Bit(_)) || is_inner || sync.locks.held.iter().any(has_run) {
            return None;
        }
        let held = sync.locks.held.iter().filter(|held| held.status != Status::Failed && blocks_others(held));
        let held = held.filter(|held| !is_word_of_pair(&held.key, &sync.locks.held));
        let masks = sync.locks.held.iter().filter(|held| held.status.is_sure());
        let masks = masks.filter_map(|held| if let LockKind::Mask(kind) = held.key.kind { Some(kind) } else { None });
        Some(LockEvent {
            action,
            kind,
            path: lock.map(|lock| self.path(lock)).unwrap_or_default(),
            is_wrapped: false,
            site,
            context: 0,
            progress: 0,
            held: held.map(|held| self.held(held, lock, sync, sections)).collect(),
            masked: masks.max(),
        })
    }

    fn held(
        &mut self,
        held: &Held<LockName, Atom>,
        lock: Option<&LockName>,
        sync: &SyncState,
        sections: &[PointsToSet],
    ) -> HeldAtEvent {
        let rank = lock
            .and_then(|lock| sync.comparisons.iter().find_map(|known| known.rank(&held.key.address, &lock.address)));
        let aliasing = match lock {
            Some(lock) if held.key.is_same(lock) => Aliasing::Same,
            Some(lock) if held.key.may_alias(lock) && !rank.is_some_and(|rank| rank.is_strict) => Aliasing::Maybe,
            _ => Aliasing::Other,
        };
        let targets = held.key.address.targets();
        HeldAtEvent {
            footing: Footing::of(&held.key, &targets, self.context, sections, true),
            targets,
            kind: held.key.kind,
            shared: held.shared,
            is_sure: held.status.is_sure(),
            aliasing,
            rank,
            path: self.path(&held.key),
            is_peer: lock.is_some_and(|lock| are_peers(&held.key.address, &lock.address)),
        }
    }
}
