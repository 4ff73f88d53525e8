//! What protects an access: its locks, its region, and its thread's ownership of the object.

use racelens_domains::lockset::Held;

use super::accesses::AccessCollector;
use super::context::Argument;
use super::graph::ReachedContext;
use super::reach::PathKind;
use super::{Access, Clues, Footing};
use crate::Site;
use crate::locksets::lock_classes::{LockPath, LockPlace};
use crate::locksets::region_classes::{self, Element, ElementRef, Family, RegionClass, element_ref};
use crate::locksets::summary::lock_sources::LockSource;
use crate::locksets::summary::ownership::Ownership;
use crate::locksets::summary::regions::{is_root, without_false_entries};
use crate::locksets::summary::state::SyncState;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName, Root};
use crate::locksets::summary::{self, AccessKind, Accessor};
use crate::memory::{Move, Object, Origin, PointsToSet, Slot, Target, UNBOUNDED};

/// Where a lock is, but for its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LockFamily {
    /// With none, it is in the same instance as the array or the root that it guards.
    object: Option<Object>,
    family: Family,
    within: i64,
}

/// Where a lock or a pointer is, in terms that mean the same at any two accesses to the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Placement {
    /// There is only one such place.
    Fixed(Object, i64),
    /// It is at this offset in the very object that is accessed.
    Member(i64),
    /// It is so many bytes from an aligned access of this size, as in an array of structs.
    Beside(i64, u64),
}

/// A reason why two accesses to the same bytes hold the same lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Identity {
    At(Placement),
    /// It is at this offset from where a pointer leads that stays the same while threads run.
    Through(Placement, i64),
    /// Its index is so far from that of the accessed element, in an array of this family.
    Element(LockFamily, Family, i64),
    /// Its index, if it has one, is so far from that of the place that owns the accessed object's region.
    Region(LockFamily, Option<i64>),
}

/// A lock that is held at an access, with the ways to tell that another access holds the same one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeldLock {
    /// Empty if the lock is in doubt, or could be one of several.
    pub identities: Vec<Identity>,
    pub targets: PointsToSet,
    /// Where the pointer of an [`Identity::Through`] may be.
    pub source: Option<PointsToSet>,
    pub shared: bool,
    pub is_sure: bool,
    pub kind: LockKind,
    pub path: LockPath,
    pub footing: Footing,
}

impl HeldLock {
    /// Whether it orders accesses as a lock does, though no user would call it one.
    pub fn is_implicit(&self) -> bool {
        matches!(self.kind, LockKind::Once | LockKind::Mask(_))
    }

    pub fn place(&self) -> LockPlace {
        LockPlace { targets: self.targets.clone(), size: self.path.size }
    }

    pub(super) fn is_built_on(&self, word: &Self) -> bool {
        word.kind == LockKind::Spin && self.kind.covers(&self.targets, &word.targets)
    }

    /// Whether it is a bit that a file's `open` has taken, as the other operations on that file have it.
    pub fn is_of_open_file(&self) -> bool {
        self.shared && matches!(self.kind, LockKind::Bit(_) | LockKind::Spin)
    }
}

/// What tells an access from others to the same allocation site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Isolation {
    pub region: Option<region_classes::RegionRoot>,
    pub ownership: Ownership,
    /// No other thread has been started with the object, unless it has been joined.
    pub is_unlent: bool,
    /// The thread seems to have been handed the object, though that is not proved.
    pub seems_own: bool,
}

impl Isolation {
    /// Whether two accesses are to different objects, or are ordered by a hand-over.
    pub fn is_apart(self, other: Self) -> bool {
        let least = self.ownership.min(other.ownership);
        let most = self.ownership.max(other.ownership);
        self.region.zip(other.region).is_some_and(|(own, theirs)| own != theirs)
            || (least >= Ownership::Borrows && most > Ownership::Borrows)
            || (self.is_unlent && other.is_unlent)
    }
}

/// The ways to name a lock from some place, each with the distance between their indices if it goes by that.
fn relate(lock: ElementRef, place: ElementRef) -> Vec<(LockFamily, Option<i64>)> {
    let mut ways = Vec::new();
    let is_beside = lock.anchor == place.anchor;
    let Some(within) = lock.within else { return ways };
    if let (Element::At(own, at), Element::At(theirs, from)) = (lock.element, place.element)
        && own == theirs
    {
        let objects = lock.anchor.ok().map(Some).into_iter().chain(is_beside.then_some(None));
        ways.extend(
            objects.map(|object| (LockFamily { object, family: lock.family, within }, Some(at.wrapping_sub(from)))),
        );
    }
    let offset = match lock.element {
        Element::Only => Some(0),
        Element::At(None, at) => {
            at.checked_mul(lock.family.stride as i64).and_then(|offset| offset.checked_add(within))
        }
        _ => None,
    };
    ways.extend(
        offset.filter(|_| is_beside).map(|within| (LockFamily { object: None, family: lock.family, within }, None)),
    );
    ways
}

/// Where and when an access is made.
#[derive(Clone, Copy)]
pub(super) struct AccessPoint<'a> {
    pub run: &'a ReachedContext,
    pub site: Site,
    pub progress: u32,
    pub way: PathKind,
    pub clues: Clues,
    pub sections: &'a [PointsToSet],
}

/// An access, in its context.
struct Subject<'a> {
    access: &'a summary::SymbolicAccess,
    address: &'a Address,
    /// Of the access itself.
    element: Option<ElementRef>,
    /// Of the place that owns its region.
    owner: Option<(ElementRef, &'a [RegionClass])>,
}

/// Whether a function gets from its caller a pointer into a slot's holder. `own` is the address in the function's own terms.
fn is_named_by_caller(own: &Address, in_context: &Address, slot: Slot) -> bool {
    let is_from_argument = in_context.moves.len() > own.moves.len() || matches!(in_context.root, Root::Object(_));
    matches!(own.root, Root::Atom(..)) && is_from_argument && (slot.variable().is_some() || !views_holder(own, slot))
}

fn views_holder(address: &Address, slot: Slot) -> bool {
    address.moves.iter().any(|step| matches!(step, Move::View(ty) if ty.is_compatible(slot.holder.ty())))
}

/// The ways to tell from an access where some place is, which has these targets.
fn placements(place: &Address, targets: &PointsToSet, subject: &Subject<'_>) -> Vec<Placement> {
    let Subject { access, address, .. } = *subject;
    let mut ways = Vec::from_iter(targets.sole().map(|(object, offset)| Placement::Fixed(object, offset)));
    let Some((at, accessed)) = place.linear().zip(address.linear()) else { return ways };
    if at.root != accessed.root || access.by == Accessor::UnknownBeyond {
        return ways;
    }
    // The elements of an array of outside objects are all one object to us.
    let strays =
        |address: &Address| address.moves.iter().any(|step| matches!(step, Move::Advance { .. } | Move::Shift(..0)));
    if !(targets.any_outside() && (strays(place) || strays(address))) {
        ways.extend(targets.offset().map(Placement::Member));
    }
    if access.by == Accessor::Code && at.terms.is_some() && at.terms == accessed.terms {
        ways.extend(access.size.map(|size| Placement::Beside(at.offset.wrapping_sub(accessed.offset), size)));
    }
    ways
}

impl AccessCollector<'_> {
    pub(super) fn access(
        &mut self,
        point: AccessPoint<'_>,
        access: &summary::SymbolicAccess,
        pointer: Argument,
        sync: &SyncState,
    ) {
        let substitution = |atom, targets: &PointsToSet| point.run.context.substitution(atom, targets);
        let address = access.address.rewrite(&substitution);
        self.list(point, access, address, pointer, &sync.locks.held);
    }

    fn list(
        &mut self,
        point: AccessPoint<'_>,
        access: &summary::SymbolicAccess,
        address: Address,
        pointer: Argument,
        held: &[Held<LockName, Atom>],
    ) {
        let AccessPoint { run, site, progress, way, mut clues, .. } = point;
        let targets = self.targets(&address);
        if !targets.any_shared() {
            return;
        }
        // Where a library function stops in a struct is anyone's guess.
        let has_end = access.size.is_some()
            || access.kind == AccessKind::Free
            || targets
                .iter()
                .take(1)
                .all(|target| target.position.extent(None).1 < UNBOUNDED || target.object.ty.record().is_none());
        if access.by <= Accessor::Bytes && has_end {
            clues.slot = self.slot(&address, &targets, access.size);
            clues.own_phases = clues.slot.map(|slot| self.own_phases(slot, clues.dormant)).unwrap_or_default();
            clues.is_named_by_caller =
                clues.slot.is_some_and(|slot| is_named_by_caller(&access.address, &address, *slot));
            clues.is_named_by_targets =
                targets.any_outside() && clues.slot.is_some_and(|slot| !views_holder(&address, *slot));
        }
        let is_by_field = access.by == Accessor::Code && address.names_field();
        let has_locks = self.has_regions && !held.is_empty() && targets.len() <= 16;
        let element = if has_locks { element_ref(&address, &targets) } else { None };
        let slot = pointer.region.as_ref().map(|slot| (slot, self.targets(slot)));
        let classes = slot.as_ref().and_then(|(_, slots)| self.regions.of(slots)).unwrap_or_default();
        let region = classes
            .first()
            .map(|region| region.first)
            .filter(|first| classes.iter().all(|other| other.first == *first));
        let slot_targets = slot.as_ref().map(|(_, slots)| slots.clone()).unwrap_or_default();
        let owner =
            slot.filter(|_| has_locks && !classes.is_empty()).and_then(|(slot, slots)| element_ref(slot, &slots));
        let db = self.db;
        let program = self.program;
        let regionless = &self.regions.regionless;
        // A cast may lead to reused memory of a type that no stored pointer has, so nothing that spoils a claim is noted for it.
        let is_recast = |target: &Target| {
            matches!(target.object.origin, Origin::Reused(_))
                && address.root_targets().iter().all(|root| root.object != target.object)
        };
        let is_member = |target: &Target| {
            !classes.is_empty()
                && target.object.is_heap()
                && !regionless.contains(&target.object)
                && !is_recast(target)
                && !is_root(db, program, target.object)
        };
        // In a list that runs into another, that one's head does get taken for an entry.
        let is_plain =
            !classes.is_empty() && classes.iter().all(|region| !region.mixes_indices && !region.mixes_instances);
        let targets = if is_plain { without_false_entries(&address, targets) } else { targets };
        let parts = match targets.iter().filter(|_| !classes.is_empty()).filter(|target| is_member(target)).count() {
            0 => vec![(targets, false)],
            all if all == targets.len() => vec![(targets, true)],
            _ => [true, false]
                .map(|wanted| (targets.iter().copied().filter(|target| is_member(target) == wanted).collect(), wanted))
                .into(),
        };
        let is_mixed = parts.len() > 1;
        for (targets, is_member) in parts.into_iter().filter(|part| part.0.any_shared()) {
            // A pointer that leads back to the head of its list leads to the element that owns it.
            let is_head = |place: &ElementRef| {
                let is_own = |target: &Target| {
                    slot_targets.iter().any(|own| own.object == target.object) && self.regions.is_entered(target.object)
                };
                let is_alike = element_ref(&Root::Atom(Atom::Result, targets.clone()).into(), &targets)
                    .is_some_and(|own| own.family == place.family);
                targets.iter().all(is_own) && is_alike && is_plain
            };
            let head = owner.filter(|place| !is_member && is_mixed && access.by == Accessor::Code && is_head(place));
            let element = head.map(|place| ElementRef { within: None, ..place }).or(element);
            let owner = owner.filter(|_| is_member).map(|owner| (owner, &classes[..]));
            let subject = Subject { access, address: &address, element, owner };
            let locks =
                held.iter().filter(|held| !matches!(held.key.kind, LockKind::Mask(_)) || held.key.is_processor());
            let locks = locks.map(|held| self.held_lock(held, &subject, point)).collect();
            let own = access.by != Accessor::UnknownBeyond
                && matches!(address.root, Root::Object(object) if object.per_thread);
            let summary::SymbolicAccess { size, kind, atomic, by, .. } = *access;
            let locks = self.locksets.insert_full(locks).0 as u32;
            let has_claim =
                (pointer.ownership != Ownership::None || pointer.is_unlent) && !targets.iter().any(is_recast);
            let isolation = Isolation {
                region: region.filter(|_| is_member),
                ownership: if has_claim { pointer.ownership } else { Ownership::None },
                is_unlent: has_claim && pointer.is_unlent,
                seems_own: false,
            };
            self.add(
                Access {
                    site,
                    targets,
                    size,
                    kind,
                    atomic,
                    by,
                    own,
                    locks,
                    progress,
                    isolation,
                    clues,
                    is_by_field,
                    is_remote: false,
                },
                run,
                way,
            );
        }
    }

    fn held_lock(&mut self, held: &Held<LockName, Atom>, subject: &Subject<'_>, point: AccessPoint<'_>) -> HeldLock {
        let Subject { access, element, owner, .. } = *subject;
        let lock = &held.key.address;
        let (mut identities, mut source) = (Vec::new(), None);
        let targets = self.targets(lock);
        if held.status.is_sure() {
            identities.extend(placements(lock, &targets, subject).into_iter().map(Identity::At));
            if let Some(&LockSource { ref place, offset: Some(offset) }) = held.key.source.as_deref() {
                let places = self.targets(place);
                let through = placements(place, &places, subject);
                source = (!through.is_empty()).then_some(places);
                identities.extend(through.into_iter().map(|placement| Identity::Through(placement, offset)));
            }
            let own = if element.is_some() || owner.is_some() { element_ref(lock, &targets) } else { None };
            if let Some((own, place)) = own.zip(element)
                && access.size.is_some_and(|size| {
                    place
                        .within
                        .map_or(access.by == Accessor::Code, |within| within as u64 + size <= place.family.stride)
                })
            {
                let ways = relate(own, place).into_iter();
                identities.extend(
                    ways.filter_map(|(holder, distance)| Some(Identity::Element(holder, place.family, distance?))),
                );
            }
            if let Some((own, (place, classes))) = own.zip(owner) {
                let is_valid = |(holder, distance): &(LockFamily, Option<i64>)| {
                    let spoils = |region: &RegionClass| {
                        (distance.is_some() && region.mixes_indices)
                            || (holder.object.is_none() && region.mixes_instances)
                    };
                    !classes.iter().any(spoils)
                };
                identities.extend(
                    relate(own, place)
                        .into_iter()
                        .filter(is_valid)
                        .map(|(holder, distance)| Identity::Region(holder, distance)),
                );
            }
        }
        let footing = Footing::of(&held.key, &targets, &point.run.context, point.sections, point.run.is_in_section);
        HeldLock {
            identities,
            targets,
            source,
            shared: held.shared,
            is_sure: held.status.is_sure(),
            kind: held.key.kind,
            path: self.lock_path(&held.key),
            footing,
        }
    }
}
