//! Where the pointer to a held lock was loaded from, as in `lock(x->mutex)` and `lock(&x->owner->lock)`.
//!
//! Two threads that reach their locks through one place hold the same lock, unless that place is changed in between. The
//! program's accesses later show which places may change while threads run. They leave out the writes to an object that is
//! still private, and those that come while no other thread runs. So a source proves nothing if its object was private when the
//! lock was taken, or if a thread has been started since.

use std::sync::Arc;

use super::Privacy;
use super::machine::Summariser;
use super::state::{State, SyncState};
use super::value::{Address, Atom, LockKind, Root, Value};

/// The place in memory whose pointer has led to a lock.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockSource {
    pub place: Address,
    /// How far the lock is from where the pointer leads. It is absent if the source only names the lock, and proves nothing.
    pub offset: Option<i64>,
}

impl LockSource {
    pub(super) fn join(&self, other: &Self) -> Option<Self> {
        let offset = self.offset.filter(|_| self.offset == other.offset);
        (self.place == other.place).then(|| Self { place: self.place.clone(), offset })
    }
}

impl SyncState {
    /// Lets the sources at some places prove nothing from now on.
    pub fn unsettle_sources(&mut self, is_affected: impl Fn(&Address) -> bool) {
        for source in self.locks.held.iter_mut().flat_map(|held| &mut held.key.source) {
            if source.offset.is_some() && is_affected(&source.place) {
                Arc::make_mut(source).offset = None;
            }
        }
    }
}

/// What a thread knows of its pointers just before it takes a lock.
pub(super) struct LoadedPointers {
    /// Each with the place that still holds it.
    places: Vec<(Atom, Address)>,
    /// The roots of the objects that are surely private.
    private: Vec<Root>,
}

impl Summariser<'_> {
    pub(super) fn loaded_pointers(&self, state: &State) -> LoadedPointers {
        let places = state.known.iter().filter_map(|known| match known.value {
            Value::Atom(atom, _, 0) if known.ty.pointee().is_some() => Some((atom, known.address.clone())),
            _ => None,
        });
        let in_registers = state.values().filter_map(|(_, value)| value.as_address());
        let addresses = in_registers.chain(state.known.iter().map(|known| known.address.clone()));
        let private = addresses.filter(|address| self.privacy(state, address) == Privacy::Yes);
        LoadedPointers { places: places.collect(), private: private.map(|address| address.root).collect() }
    }
}

impl LoadedPointers {
    /// Gives their sources to the held locks that one of the pointers leads to.
    pub fn trace_locks(&self, state: &mut State) {
        for held in state.sync().locks.held.iter_mut().filter(|held| held.key.kind == LockKind::Mutex) {
            if let (Root::Atom(root, _), None) = (&held.key.address.root, &held.key.source)
                && let Some((_, place)) = self.places.iter().find(|(atom, _)| atom == root)
            {
                let linear = held.key.address.linear().filter(|linear| linear.root == Err(*root));
                let offset = linear.filter(|linear| linear.terms.as_ref().is_some_and(|terms| terms.is_empty()));
                let offset = offset.map(|linear| linear.offset);
                held.key.source = Some(Arc::new(LockSource { place: place.clone(), offset }));
            }
        }
        let is_same = |a: &Root, b: &Root| matches!((a, b), (Root::Atom(a, _), Root::Atom(b, _)) if a == b) || a == b;
        state.sync().unsettle_sources(|place| self.private.iter().any(|root| is_same(root, &place.root)));
    }
}
