//! What protects an access: its locks, its region, and its thread's rights to the object.

use racelens_domains::lockset::Held;

use super::accesses::Lister;
use super::contexts::Argument;
use super::graph::Run;
use super::runs::Way;
use super::{Access, Handoff};
use crate::Site;
use crate::locksets::regions::{
    Element, Family, Locus, Region, locus, {self},
};
use crate::locksets::summary::homes::{is_root, without_false_entries};
use crate::locksets::summary::rights::Grip;
use crate::locksets::summary::state::Sync;
use crate::locksets::summary::value::{Address, Atom, LockKind, LockName, Root};
use crate::locksets::summary::{
    Agent, {self},
};
use crate::memory::{Move, Object, Target, Targets};

/// Where a lock is, but for its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Holder {
    /// With none, it is in the same instance as the array or the root that it guards.
    object: Option<Object>,
    family: Family,
    within: i64,
}

/// A reason why two accesses to the same bytes hold the same lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Identity {
    /// There is only one such lock.
    Fixed(Object, i64),
    /// It is at this offset in the very object that is accessed.
    Member(i64),
    /// It is so many bytes from an aligned access of this size, as in an array of structs.
    Beside(i64, u64),
    /// Its index is so far from that of the accessed element, in an array of this family.
    Element(Holder, Family, i64),
    /// Its index, if it has one, is so far from that of the place that owns the accessed object's region.
    Region(Holder, Option<i64>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HeldLock {
    /// Empty if the lock is in doubt, or could be one of several.
    pub identities: Vec<Identity>,
    pub targets: Targets,
    pub shared: bool,
    pub is_sure: bool,
    pub kind: LockKind,
}

impl HeldLock {
    pub fn is_once(&self) -> bool {
        self.kind == LockKind::Once
    }
}

/// What tells an access from others to the same allocation site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tenure {
    pub region: Option<regions::Place>,
    pub grip: Grip,
    /// No other thread has been started with the object, unless it has been joined.
    pub is_unlent: bool,
    /// The thread seems to have been handed the object, though that is not proved.
    pub seems_own: bool,
}

impl Tenure {
    /// Whether two accesses are to different objects, or are ordered by a hand-over.
    pub fn is_apart(self, other: Self) -> bool {
        let (least, most) = (self.grip.min(other.grip), self.grip.max(other.grip));
        self.region.zip(other.region).is_some_and(|(own, theirs)| own != theirs)
            || (least >= Grip::Borrows && most > Grip::Borrows)
            || (self.is_unlent && other.is_unlent)
    }
}

/// The ways to name a lock from some place, each with the distance between their indices if it goes by that.
fn relate(lock: Locus, place: Locus) -> Vec<(Holder, Option<i64>)> {
    let (mut ways, is_beside) = (Vec::new(), lock.anchor == place.anchor);
    let Some(within) = lock.within else { return ways };
    if let (Element::At(own, at), Element::At(theirs, from)) = (lock.element, place.element)
        && own == theirs
    {
        let objects = lock.anchor.ok().map(Some).into_iter().chain(is_beside.then_some(None));
        ways.extend(
            objects.map(|object| (Holder { object, family: lock.family, within }, Some(at.wrapping_sub(from)))),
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
        offset.filter(|_| is_beside).map(|within| (Holder { object: None, family: lock.family, within }, None)),
    );
    ways
}

/// Where and when an access is made.
#[derive(Clone, Copy)]
pub(super) struct Moment<'a> {
    pub run: &'a Run,
    pub site: Site,
    pub progress: u32,
    pub way: Way,
    pub handoff: Handoff,
}

/// An access, in its context.
struct Subject<'a> {
    access: &'a summary::Access,
    address: &'a Address,
    /// Of the access itself.
    element: Option<Locus>,
    /// Of the place that owns its region.
    owner: Option<(Locus, &'a [Region])>,
}

impl Lister<'_> {
    pub(super) fn access(&mut self, moment: Moment<'_>, access: &summary::Access, pointer: Argument, sync: &Sync) {
        let meaning = |atom, targets: &Targets| moment.run.context.meaning(atom, targets);
        let address = access.address.rewrite(&meaning);
        if self.goes_by_field
            && access.by == Agent::Code
            && moment.way != Way::Guessed
            && let Some((address, held)) = self.by_field(&address, &sync.locks.held, &moment.run.context.hidden)
        {
            self.list(moment, access, address, Argument { home: None, ..pointer.clone() }, &held);
        }
        self.list(moment, access, address, pointer, &sync.locks.held);
    }

    fn list(
        &mut self,
        moment: Moment<'_>,
        access: &summary::Access,
        address: Address,
        pointer: Argument,
        held: &[Held<LockName, Atom>],
    ) {
        let Moment { run, site, progress, way, handoff } = moment;
        let targets = self.targets(&address);
        if !targets.any_shared() {
            return;
        }
        let has_locks = self.has_regions && !held.is_empty() && targets.len() <= 16;
        let element = has_locks.then(|| locus(&address, &targets)).flatten();
        let home = pointer.home.as_ref().map(|home| (home, self.targets(home)));
        let regions = home.as_ref().and_then(|(_, slots)| self.regions.of(slots)).unwrap_or_default();
        let region = regions
            .first()
            .map(|region| region.first)
            .filter(|first| regions.iter().all(|other| other.first == *first));
        let home_roots = home.as_ref().map(|(_, slots)| slots.clone()).unwrap_or_default();
        let owner = home.filter(|_| has_locks && !regions.is_empty()).and_then(|(home, slots)| locus(home, &slots));
        let (db, program, astray) = (self.db, self.program, &self.regions.astray);
        let is_member = |target: &Target| {
            !regions.is_empty()
                && target.object.is_heap()
                && !astray.contains(&target.object)
                && !is_root(db, program, target.object)
        };
        // In a list that runs into another, that one's head does get taken for an entry.
        let is_plain =
            !regions.is_empty() && regions.iter().all(|region| !region.mixes_indices && !region.mixes_instances);
        let targets = if is_plain { without_false_entries(&address, targets) } else { targets };
        let parts = match targets.iter().filter(|_| !regions.is_empty()).filter(|target| is_member(target)).count() {
            0 => vec![(targets, false)],
            all if all == targets.len() => vec![(targets, true)],
            _ => [true, false]
                .map(|wanted| (targets.iter().copied().filter(|target| is_member(target) == wanted).collect(), wanted))
                .into(),
        };
        let is_mixed = parts.len() > 1;
        for (targets, is_member) in parts.into_iter().filter(|part| part.0.any_shared()) {
            // A pointer that leads back to the head of its list leads to the element that owns it.
            let is_head = |place: &Locus| {
                let is_own = |target: &Target| {
                    home_roots.iter().any(|own| own.object == target.object) && self.regions.is_entered(target.object)
                };
                let is_alike = locus(&Root::Atom(Atom::Result, targets.clone()).into(), &targets)
                    .is_some_and(|own| own.family == place.family);
                targets.iter().all(is_own) && is_alike && is_plain
            };
            let head = owner.filter(|place| !is_member && is_mixed && access.by == Agent::Code && is_head(place));
            let element = head.map(|place| Locus { within: None, ..place }).or(element);
            let owner = owner.filter(|_| is_member).map(|owner| (owner, &regions[..]));
            let subject = Subject { access, address: &address, element, owner };
            let locks = held.iter().filter(|held| !matches!(held.key.kind, LockKind::Mask(_)));
            let locks = locks.map(|held| self.held_lock(held, &subject)).collect();
            let own =
                access.by != Agent::UnknownBeyond && matches!(address.root, Root::Object(object) if object.per_thread);
            let summary::Access { size, kind, atomic, by, .. } = *access;
            let locks = self.locksets.insert_full(locks).0 as u32;
            let tenure = Tenure {
                region: region.filter(|_| is_member),
                grip: pointer.grip,
                is_unlent: pointer.is_unlent,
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
                    tenure,
                    handoff,
                    is_remote: false,
                },
                run,
                way,
            );
        }
    }

    fn held_lock(&mut self, held: &Held<LockName, Atom>, subject: &Subject<'_>) -> HeldLock {
        let Subject { access, address, element, owner } = *subject;
        let (lock, mut identities) = (&held.key.address, Vec::new());
        let targets = self.targets(lock);
        if held.status.is_sure() {
            identities.extend(targets.sole().map(|(object, offset)| Identity::Fixed(object, offset)));
            let related = lock
                .linear()
                .zip(address.linear())
                .filter(|(lock, place)| lock.root == place.root && access.by != Agent::UnknownBeyond);
            if let Some((at, place)) = related {
                let mut offsets = targets.iter().map(|target| target.position.offsets().exact());
                // The elements of an array of outside objects are all one object to us.
                let strays = |address: &Address| {
                    address.moves.iter().any(|step| matches!(step, Move::Advance { .. } | Move::Shift(..0)))
                };
                if let Some(Some(offset)) = offsets.next().filter(|first| offsets.all(|other| other == *first))
                    && !(targets.any_outside() && (strays(lock) || strays(address)))
                {
                    identities.push(Identity::Member(offset));
                }
                if let Some(size) =
                    access.size.filter(|_| access.by == Agent::Code && at.terms.is_some() && at.terms == place.terms)
                {
                    identities.push(Identity::Beside(at.offset.wrapping_sub(place.offset), size));
                }
            }
            let own = (element.is_some() || owner.is_some()).then(|| locus(lock, &targets)).flatten();
            if let Some((own, place)) = own.zip(element)
                && access.size.is_some_and(|size| {
                    place.within.map_or(access.by == Agent::Code, |within| within as u64 + size <= place.family.stride)
                })
            {
                let ways = relate(own, place).into_iter();
                identities.extend(
                    ways.filter_map(|(holder, distance)| Some(Identity::Element(holder, place.family, distance?))),
                );
            }
            if let Some((own, (place, regions))) = own.zip(owner) {
                let is_valid = |(holder, distance): &(Holder, Option<i64>)| {
                    let spoils = |region: &Region| {
                        (distance.is_some() && region.mixes_indices)
                            || (holder.object.is_none() && region.mixes_instances)
                    };
                    !regions.iter().any(spoils)
                };
                identities.extend(
                    relate(own, place)
                        .into_iter()
                        .filter(is_valid)
                        .map(|(holder, distance)| Identity::Region(holder, distance)),
                );
            }
        }
        HeldLock { identities, targets, shared: held.shared, is_sure: held.status.is_sure(), kind: held.key.kind }
    }
}
