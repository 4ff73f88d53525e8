//! The class of a lock, as in Linux's lockdep: the variable or the field that is the lock, or that points to it.
//!
//! Two locks of one class need not be the same lock, so a class is evidence and no proof.

use racelens_ir::{Kind, Type};
use racelens_syntax::Id;

use super::summary::value::{Address, LockName};
use crate::memory::{Holder, PointsToSet, Slot};
use crate::names::is_opaque;

/// A lock that has no class is known by its targets, if it has no more than this.
const MAX_ALLOCATIONS: usize = 4;

/// Locks that a programmer takes for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum LockClass {
    At(Slot),
    /// What the pointer in a slot leads to.
    Behind(Slot),
}

impl LockClass {
    pub fn slot(self) -> Slot {
        let (Self::At(slot) | Self::Behind(slot)) = self;
        slot
    }
}

/// The ways in which the program gets to a held lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LockPath {
    /// The lock as a part of a variable.
    pub variable: Option<Id<Slot>>,
    /// The lock as a member of the innermost struct that is more than a lock.
    pub member: Option<Id<Slot>>,
    /// The variable or the field that points to it, if it is allocated on its own.
    pub pointer: Option<Id<Slot>>,
    /// That pointer as a field of the innermost struct around it.
    pointer_field: Option<Id<Slot>>,
    /// `member` is of a struct that serves for many unrelated locks.
    is_bare: bool,
    /// As in [`LockPlace`].
    pub size: Option<u64>,
}

/// Whether a type is a lock as a whole, as a library's type and a struct that only wraps one are.
pub fn is_lock_type(ty: Type) -> bool {
    let wraps = |fields: &[racelens_ir::types::Field]| match fields {
        [only] => only.ty.is_integer() || is_lock_type(only.ty),
        _ => fields.iter().all(|field| is_lock_type(field.ty)),
    };
    is_opaque(ty) || ty.record().is_some_and(|record| wraps(&record.fields))
}

/// Whether a struct is a lock with at most one number to wait on. Such a type serves for many unrelated locks.
fn is_bare_monitor(ty: Type) -> bool {
    let Kind::Record(record) = ty.kind() else { return false };
    let mut data = record.fields.iter().filter(|field| !is_lock_type(field.ty));
    data.next().is_none_or(|field| field.ty.is_integer()) && data.next().is_none()
}

fn as_member(slot: Slot) -> Option<Slot> {
    let is_more = |own: &Slot| !is_lock_type(own.holder.ty()) && own.holder.ty().size() != Some(own.size);
    slot.in_structs().into_iter().take_while(is_more).last()
}

/// Where a lock may be. One with no size goes by the innermost member at its address.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LockPlace {
    pub targets: PointsToSet,
    /// A pair's lock has one.
    pub size: Option<u64>,
}

impl From<PointsToSet> for LockPlace {
    fn from(targets: PointsToSet) -> Self {
        Self { targets, size: None }
    }
}

impl From<&LockName> for LockPlace {
    fn from(lock: &LockName) -> Self {
        Self { targets: lock.address.targets(), size: lock.kind.pair_size() }
    }
}

/// A lock, as all that is known of it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KnownLock {
    pub targets: PointsToSet,
    pub path: LockPath,
}

impl KnownLock {
    /// Whether it is of a class, or is one of a few allocations.
    pub fn is_classed(&self) -> bool {
        self.path.is_telling() || self.is_allocation()
    }

    fn telling_member(&self) -> Option<Slot> {
        self.path.member.filter(|_| !self.path.is_bare).map(|member| *member)
    }

    /// The variable or the field of any struct that points to it.
    fn pointer(&self) -> Option<Slot> {
        self.path.pointer_field.or(self.path.pointer).map(|slot| *slot)
    }

    /// Whether there is evidence that two locks are of different classes.
    pub fn is_unlike(&self, other: &Self) -> bool {
        self.path.differs(other.path)
            || !self.targets.may_alias(&other.targets)
            || self.pointer().zip(other.pointer()).is_some_and(|(own, theirs)| !own.overlaps(theirs))
    }

    fn is_allocation(&self) -> bool {
        let mut known = self.targets.iter().filter(|target| !target.object.is_outside()).peekable();
        known.peek().is_some()
            && known.clone().count() <= MAX_ALLOCATIONS
            && known.all(|target| !target.object.is_summary())
    }

    /// Whether there is evidence that two locks are of one class.
    pub fn is_like(&self, other: &Self) -> bool {
        if self.is_unlike(other) {
            return false;
        }
        let known = |lock: &Self| {
            PointsToSet::from_iter(lock.targets.iter().copied().filter(|target| !target.object.is_outside()))
        };
        (self.telling_member().is_some() && other.telling_member().is_some())
            || (self.pointer().is_some() && other.pointer().is_some())
            || (self.is_allocation() && other.is_allocation() && known(self).meets(&known(other)))
    }
}

impl LockPath {
    /// `targets` gives those of an address.
    pub fn of(lock: &LockName, mut targets: impl FnMut(&Address) -> PointsToSet) -> Self {
        let mut slot_of = |address: &Address, size| Slot::of(&targets(address), address.known_moves(), Some(size));
        let own = slot_of(&lock.address, lock.kind.pair_size().unwrap_or(1));
        let variable = own.filter(|slot| slot.variable().is_some());
        let member = own.and_then(as_member);
        let is_bare = member.is_some_and(|member| is_bare_monitor(member.holder.ty()));
        let is_on_its_own = variable.is_none() && (member.is_none() || is_bare);
        let pointer = lock.source.as_ref().filter(|_| is_on_its_own).and_then(|source| slot_of(&source.place, 1));
        let pointer = pointer.and_then(|slot| slot.variable().map(|_| slot).or_else(|| slot.in_structs().pop()));
        Self {
            variable: variable.map(Id::new),
            member: member.map(Id::new),
            pointer: pointer.map(Id::new),
            pointer_field: pointer.and_then(|slot| slot.in_structs().pop()).map(Id::new),
            is_bare,
            size: lock.kind.pair_size(),
        }
    }

    /// Whether its class says which lock it is, and not just of what type.
    pub fn is_telling(self) -> bool {
        self.variable.or(self.pointer).is_some() || (self.member.is_some() && !self.is_bare)
    }

    /// The narrowest class.
    pub fn class(self) -> Option<LockClass> {
        let behind = self.pointer.map(|slot| LockClass::Behind(*slot));
        self.variable.map(|slot| LockClass::At(*slot)).or(behind).or(self.member.map(|slot| LockClass::At(*slot)))
    }

    /// Its class as a lock of a struct's own: one that is a member, or that a member points to.
    pub fn class_in(self, holder: Holder) -> Option<LockClass> {
        if let Some(member) = self.member.filter(|member| member.holder == holder) {
            return Some(LockClass::At(*member));
        }
        let pointer = *self.pointer_field?;
        (pointer.holder == holder).then_some(LockClass::Behind(pointer))
    }

    /// The structs that have it as their own.
    pub fn owners(self) -> impl Iterator<Item = Holder> {
        self.member.into_iter().chain(self.pointer_field).map(|slot| slot.holder)
    }

    /// Whether the two are different variables or fields, whatever the pointers to them may be.
    pub fn differs(self, other: Self) -> bool {
        if let (Some(own), Some(theirs)) = (self.variable, other.variable) {
            return !own.overlaps(*theirs);
        }
        match (self.member, other.member) {
            (Some(own), Some(theirs)) => !own.overlaps(*theirs),
            (Some(_), None) => other.variable.is_some(),
            (None, Some(_)) => self.variable.is_some(),
            (None, None) => false,
        }
    }
}
