//! Accesses by the field that they name, where their pointers say nothing.
//!
//! Once a struct is in the pool of pointers, any access through the pool may race with any access to it. That is sound, and
//! tells a user nothing. So each `p->field` is listed a second time, under a stand-in for all the structs of its type. There a
//! field has its own accesses and its own usual lock, and one that lacks the lock stands out. That is only evidence: nothing is
//! proved of a stand-in.

use racelens_domains::lockset::Held;
use racelens_ir::Type;

use super::accesses::AccessCollector;
use crate::locksets::summary::value::{Address, Atom, LockName, Root};
use crate::memory::{Move, PointsToSet};

/// The locks that are held at an access.
type Locks = Vec<Held<LockName, Atom>>;

/// The type of the struct in the pool that an address may be in. It is `void` if the address does not say.
pub(super) fn holder(address: &Address) -> Option<Type> {
    let view = if let Some(&Move::View(ty)) = address.moves.first() { ty } else { Type::void() };
    address.any(|_| false, PointsToSet::any_widened).then_some(view)
}

impl AccessCollector<'_> {
    /// The same address in the stand-in, if it may be in the pool.
    fn in_stand_in(&mut self, address: &Address) -> Option<Address> {
        let ty = holder(address)?;
        ty.record().filter(|record| record.tag.or(record.alias).is_some())?;
        let own = self.stand_ins.entry(ty).or_insert_with(|| PointsToSet::evidence_for(ty)).clone();
        let root = if let Root::Atom(atom, _) = address.root { Root::Atom(atom, own) } else { Root::Loose(own) };
        let moved = Address { root, moves: address.moves.clone() };
        self.targets(&moved).first().is_some_and(|target| target.object.is_evidence_only()).then_some(moved)
    }

    /// An access and its locks, as far as they go by field. A lock that could be one of many others is no excuse.
    pub(super) fn by_field(&mut self, address: &Address, held: &Locks, hidden: &[Type]) -> Option<(Address, Locks)> {
        holder(address).filter(|ty| !hidden.contains(ty) && !hidden.contains(&Type::void()))?;
        let address = self.in_stand_in(address)?;
        let mut held = held.clone();
        held.retain_mut(|held| {
            let lock = &mut held.key.address;
            if matches!((&lock.root, &address.root), (Root::Atom(own, _), Root::Atom(other, _)) if own == other) {
                lock.root = address.root.clone();
                return true;
            }
            let is_sole = self.targets(lock).sole().is_some();
            let moved = if !is_sole { self.in_stand_in(lock) } else { None };
            held.status.is_sure() && (is_sole || moved.map(|moved| *lock = moved).is_some())
        });
        Some((address, held))
    }
}
