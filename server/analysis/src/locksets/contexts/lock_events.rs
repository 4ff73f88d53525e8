//! What threads do to locks, and what they hold meanwhile.

use racelens_domains::lockset::{Held, Key, Status};

use super::Footing;
use super::context::Argument;
use super::graph::{Clearing, ContextBuilder, ContextPoint};
use crate::Site;
use crate::locksets::lock_classes::LockPath;
use crate::locksets::summary::LockOp;
use crate::locksets::summary::lock_order::Rank;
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
    pub context: usize,
    pub progress: u32,
    /// The locks, in the order in which they were taken.
    pub held: Vec<HeldAtEvent>,
    /// The most that the thread has surely held off.
    pub masked: Option<racelens_ir::Interrupt>,
}

/// Whether another thread that wants it has to wait.
fn blocks_others(held: &Held<LockName, Atom>) -> bool {
    match held.key.kind {
        LockKind::Mutex | LockKind::Semaphore | LockKind::Spin => true,
        LockKind::Once => !held.shared && !held.key.address.targets().iter().any(|target| target.object.is_hidden()),
        LockKind::Bit(_) | LockKind::Mask(_) => false,
    }
}

impl LockEvent {
    pub(super) fn new(action: LockAction, site: Option<Site>, context: usize, progress: u32) -> Self {
        Self {
            action,
            kind: LockKind::Mutex,
            path: LockPath::default(),

            is_wrapped: false,
            site,
            context,
            progress,
            held: Vec::new(),
            masked: None,
        }
    }
}

fn are_peers(a: &Address, b: &Address) -> bool {
    let (Some(a), Some(b)) = (a.linear(), b.linear()) else { return false };
    let has_other_index = matches!((a.terms.as_deref(), b.terms.as_deref()), (Some([own]), Some([other])) if own.0 != other.0 && own.1 == other.1);
    a.root == b.root && a.offset == b.offset && has_other_index
}

impl ContextBuilder<'_> {
    fn lock_path(&mut self, lock: &LockName) -> LockPath {
        if let Some(path) = self.lock_paths.get(lock) {
            return *path;
        }
        *self.lock_paths.entry(lock.clone()).or_insert(LockPath::of(lock, Address::targets))
    }

    /// Notes the call of a context that has given up its arguments, if all that it does to locks is to take one.
    pub(super) fn wrapped_take(
        &mut self,
        event: LockEvent,
        callee: usize,
        arguments: &[Argument],
        sync: &SyncState,
        sections: &[PointsToSet],
    ) {
        let Some(facts) = self.facts_of(self.contexts[callee].function) else { return };
        let [exit] = &facts.effect.exits.states[..] else { return };
        let ([held], []) = (&exit.sync.locks.held[..], &exit.sync.locks.released[..]) else { return };
        if held.status != Status::Sure || held.key.kind != LockKind::Mutex {
            return;
        }
        let argument = |atom, _: &PointsToSet| {
            if let Atom::Var(parameter) = atom { arguments.get(parameter.index())?.value.clone() } else { None }
        };
        let lock = held.key.rewrite(&argument);
        let action = LockAction::Lock(LockOp::Take(held.shared), lock.address.targets());
        self.lock_event(LockEvent { action, is_wrapped: true, ..event }, Some(&lock), sync, sections);
    }

    /// `lock` is absent unless it is `action` something to one.
    pub(super) fn lock_event(
        &mut self,
        mut event: LockEvent,
        lock: Option<&LockName>,
        sync: &SyncState,
        sections: &[PointsToSet],
    ) {
        let same = |held: &LockName| lock.is_some_and(|lock| held.is_same(lock));
        let is_held = sync.locks.held.iter().any(|held| same(&held.key) && held.status.is_sure() && !held.shared);
        if let (LockAction::Lock(op, targets), Some(kind @ (LockKind::Spin | LockKind::Bit(_)))) =
            (&event.action, lock.map(|lock| lock.kind))
        {
            let is_orderly = *op == LockOp::Reset || (*op == LockOp::Release && is_held);
            if !is_orderly && !matches!(op, LockOp::Retry(_)) {
                self.out.clearings.insert(Clearing {
                    word: targets.clone(),
                    kind,
                    at: ContextPoint { context: event.context, progress: event.progress },
                    weak_release: event.site.filter(|_| *op == LockOp::Clear && is_held),
                });
            }
            if kind != LockKind::Spin {
                return;
            }
        }
        if let (LockAction::Lock(op, targets), Some(LockKind::Semaphore)) = (&event.action, lock.map(|lock| lock.kind))
            && *op == LockOp::Release
            && !is_held
        {
            self.out.signals.insert(targets.clone());
        }
        // Nobody waits at a `once` that has run.
        if sync.locks.held.iter().any(|held| same(&held.key) && held.key.is_once() && held.shared) {
            return;
        }
        event.path = lock.map(|lock| self.lock_path(lock)).unwrap_or_default();
        event.kind = lock.map_or(LockKind::Mutex, |lock| lock.kind);
        for held in sync.locks.held.iter().filter(|held| held.status != Status::Failed && blocks_others(held)) {
            let rank = lock.and_then(|lock| {
                sync.comparisons.iter().find_map(|known| known.rank(&held.key.address, &lock.address))
            });
            let aliasing = match lock {
                _ if same(&held.key) => Aliasing::Same,
                Some(lock) if held.key.may_alias(lock) && !rank.is_some_and(|rank| rank.is_strict) => Aliasing::Maybe,
                _ => Aliasing::Other,
            };
            let targets = held.key.address.targets();
            let is_sure = held.status.is_sure();
            let footing = Footing::of(&held.key, &targets, &self.contexts[event.context], sections, true);
            event.held.push(HeldAtEvent {
                targets,
                kind: held.key.kind,
                shared: held.shared,
                is_sure,
                footing,
                aliasing,
                rank,
                path: self.lock_path(&held.key),
                is_peer: lock.is_some_and(|lock| are_peers(&held.key.address, &lock.address)),
            });
        }
        let masks = sync.locks.held.iter().filter(|held| held.status.is_sure());
        event.masked =
            masks.filter_map(|held| if let LockKind::Mask(kind) = held.key.kind { Some(kind) } else { None }).max();
        self.out.lock_events.insert(event);
    }
}
