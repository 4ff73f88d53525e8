//! Accesses by the field that they name, where their pointers say nothing.
//!
//! Once a struct is in the pool of pointers, any access through the pool may race with any access to it. That is sound, and
//! tells a user nothing. So each `p->field` is listed a second time, under a stand-in for all the structs of its type. There a
//! field has its own accesses and its own usual lock, and one that lacks the lock stands out. That is only evidence: nothing is
//! proved of a stand-in.

use racelens_domains::lockset::Held;
use racelens_syntax::Id;

use super::accesses::Lister;
use crate::objects::{FEW_TARGETS, Move, ObjectData, Targets};
use crate::summary::value::{Address, Atom, LockName, Root};

type Locks = Vec<Held<LockName, Atom>>;

impl Lister<'_> {
    /// The same address in the stand-in, if it may be in the pool.
    fn in_stand_in(&mut self, address: &Address) -> Option<Address> {
        let &Move::View(ty) = address.moves.first().filter(|_| address.any(|_| false, Targets::any_pooled))? else {
            return None;
        };
        ty.record().filter(|record| record.tag.or(record.alias).is_some())?;
        let own = self.stand_ins.entry(ty).or_insert_with(|| Targets::of(Id::new(ObjectData::stand_in(ty)))).clone();
        let root = if let Root::Atom(atom, _) = address.root { Root::Atom(atom, own) } else { Root::Loose(own) };
        let moved = Address { root, moves: address.moves.clone() };
        self.targets(&moved).first().is_some_and(|target| target.object.is_stand_in()).then_some(moved)
    }

    /// An access and its locks, as far as they go by field. A lock that is in doubt, and could be any, is no excuse.
    pub(super) fn by_field(&mut self, address: &Address, held: &Locks) -> Option<(Address, Locks)> {
        let (address, mut held) = (self.in_stand_in(address)?, held.clone());
        held.retain_mut(|held| {
            let lock = &mut held.key.address;
            if matches!((&lock.root, &address.root), (Root::Atom(own, _), Root::Atom(other, _)) if own == other) {
                lock.root = address.root.clone();
                return true;
            }
            let is_named = (1..=FEW_TARGETS).contains(&self.targets(lock).len());
            if let Some(moved) = self.in_stand_in(lock) {
                *lock = moved;
            }
            held.status.is_sure() || is_named
        });
        Some((address, held))
    }
}
