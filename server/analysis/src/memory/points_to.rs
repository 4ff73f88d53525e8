//! Points-to sets, and what follows from one or two of them.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use racelens_ir::{Operand, Place};
use racelens_syntax::Id;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::position::is_in_bounds;
use super::recent::Recent;
use super::views::{Step, is_filter, step};
use super::{Move, Object, ObjectData, Origin, Party, Path, Position, moves};

/// A pointer with more targets than this says little about any one of them.
pub(super) const FEW_TARGETS: usize = 32;

/// One place that a pointer may point to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Target {
    pub object: Object,
    pub position: Position,
}

/// The targets of a set, and whether any has each property that is often asked for.
#[derive(Debug, PartialEq, Eq)]
struct PointsToData {
    hash: u64,
    shared: bool,
    nameable: bool,
    shared_heap: bool,
    unordered: bool,
    handles: bool,
    outside: bool,
    from_library: bool,
    arenas: bool,
    reused: bool,
    sorted: Box<[Target]>,
    moved: Moved,
}

/// Where some paths lead from a set. It only saves time, so it has no part in a comparison.
#[derive(Debug, Default)]
struct Moved(Mutex<FxHashMap<Path, PointsToSet>>);

impl PartialEq for Moved {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Moved {}

thread_local! {
    /// Equal sets that have come about apart get their results from here.
    static FOLLOWED: Recent<(PointsToSet, Path), PointsToSet> = Recent::new();
    static MET: Recent<[PointsToSet; 2], bool> = Recent::new();
    static UNITED: Recent<[PointsToSet; 2], PointsToSet> = Recent::new();
}

/// All that a pointer may point to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PointsToSet(Arc<PointsToData>);

impl Hash for PointsToSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl FromIterator<Target> for PointsToSet {
    fn from_iter<T: IntoIterator<Item = Target>>(targets: T) -> Self {
        let mut sorted: Vec<Target> = targets.into_iter().collect();
        sorted.sort();
        sorted.dedup();
        let any = |test: fn(&ObjectData) -> bool| sorted.iter().any(|target| test(&target.object));
        Self(Arc::new(PointsToData {
            hash: FxBuildHasher.hash_one(&sorted),
            shared: any(|object| object.shared),
            nameable: any(|object| object.nameable),
            shared_heap: any(|object| object.shared && object.is_heap()),
            unordered: any(|object| object.unordered),
            handles: any(|object| !object.handles.is_empty()),
            outside: any(ObjectData::is_outside),
            from_library: any(|object| matches!(object.origin, Origin::Outside(_, Party::Library))),
            arenas: any(|object| !object.arenas.is_empty()),
            reused: any(|object| matches!(object.origin, Origin::Reused(_))),
            sorted: sorted.into(),
            moved: Moved::default(),
        }))
    }
}

impl Default for PointsToSet {
    fn default() -> Self {
        static NONE: LazyLock<PointsToSet> = LazyLock::new(|| std::iter::empty().collect());
        NONE.clone()
    }
}

impl std::ops::Deref for PointsToSet {
    type Target = [Target];

    fn deref(&self) -> &[Target] {
        &self.0.sorted
    }
}

impl PointsToSet {
    pub fn of(object: Object) -> Self {
        std::iter::once(Target { object, position: Position::start() }).collect()
    }

    pub fn any_shared(&self) -> bool {
        self.0.shared
    }

    pub fn any_unordered(&self) -> bool {
        self.0.unordered
    }

    pub fn any_handles(&self) -> bool {
        self.0.handles
    }

    /// Whether it is small enough to say something of each of its targets.
    pub fn is_few(&self) -> bool {
        self.len() <= FEW_TARGETS
    }

    /// Whether it may be a pointer that another library has handed out.
    pub fn any_from_library(&self) -> bool {
        self.0.from_library
    }

    /// Whether two sets may lead to the same bytes under different names: to an arena and a struct that is laid out there, or to
    /// structs of two types in reused memory, of which one may be a member or a pun of the other.
    pub(super) fn may_meet_in_reused(&self, other: &Self) -> bool {
        let is_reused = |target: &&Target| matches!(target.object.origin, Origin::Reused(_));
        let has_two_types = || {
            let mut objects = self.iter().chain(other.iter()).filter(is_reused).map(|target| target.object);
            objects.next().is_some_and(|first| objects.any(|object| object != first))
        };
        (self.0.arenas && other.0.reused)
            || (other.0.arenas && self.0.reused)
            || (self.0.reused && other.0.reused && has_two_types())
    }

    pub fn any_outside(&self) -> bool {
        self.0.outside
    }

    /// The one address that this can be, if it is not null.
    pub fn sole(&self) -> Option<(Object, i64)> {
        let first = self.first().filter(|first| first.object.unique)?;
        let offset = first.position.offsets().exact()?;
        self.iter()
            .all(|other| other.object == first.object && other.position.offsets().exact() == Some(offset))
            .then_some((first.object, offset))
    }

    pub fn after(&self, moves: impl Iterator<Item = Move<Option<i64>>> + Clone) -> Self {
        if moves.clone().all(|step| matches!(step, Move::View(ty) if !is_filter(ty))) && !self.any_outside() {
            return self.clone();
        }
        let follow = || {
            FOLLOWED
                .with(|recent| recent.get_or((self.clone(), moves.clone().collect()), || self.follow(moves.clone())))
        };
        if self.len() < 3 {
            return follow();
        }
        let mut known = self.0.moved.0.lock().unwrap_or_else(PoisonError::into_inner);
        known.entry(moves.clone().collect()).or_insert_with(follow).clone()
    }

    /// The targets of both. It is this very set if the other adds none.
    pub fn union(&self, other: &Self) -> Self {
        let unite = || match other.iter().all(|target| self.binary_search(target).is_ok()) {
            true => self.clone(),
            false => self.iter().chain(other.iter()).copied().collect(),
        };
        if other.len() < 3 {
            unite()
        } else {
            UNITED.with(|recent| recent.get_or([self.clone(), other.clone()], unite))
        }
    }

    /// Where a place may lie, if its base has these targets.
    pub fn at(&self, place: &Place) -> Self {
        let constant = |index: Operand| index.int()?.try_into().ok();
        let path = Vec::from_iter(moves(place).map(|step| step.map(constant)));
        self.after(path.into_iter())
    }

    fn follow(&self, moves: impl Iterator<Item = Move<Option<i64>>> + Clone) -> Self {
        let mut targets = Vec::from_iter(self.iter().copied().filter(|target| target.object.function().is_none()));
        let start_of = |data| Target { object: Id::new(data), position: Position::start() };
        for next in moves {
            for Target { object, position } in std::mem::take(&mut targets) {
                match step(&object, position, next) {
                    Step::Within(positions) => {
                        targets.extend(positions.into_iter().map(|position| Target { object, position }))
                    }
                    Step::Outside(ty, party) => targets.push(start_of(ObjectData::outside(ty, party))),
                    Step::Reused(ty) if object.shared => targets.push(start_of(ObjectData::reused(ty))),
                    // Nothing races on it, so it need not meet the other uses of that type.
                    Step::Reused(_) => targets.push(Target { object, position }),
                }
            }
        }
        targets.into_iter().filter(|target| is_in_bounds(&target.object, target.position)).collect()
    }

    /// Whether two pointers may lead into one object.
    pub fn may_share_object(&self, other: &Self) -> bool {
        let via_outside = |a: &Self, b: &Self| a.any_outside() && b.0.nameable;
        let (few, many) = if self.len() < other.len() { (self, other) } else { (other, self) };
        few.iter().any(|target| many.binary_search_by_key(&target.object, |other| other.object).is_ok())
            || via_outside(self, other)
            || via_outside(other, self)
            || self.may_meet_in_reused(other)
    }

    /// The offset that it has in whichever object it points to.
    pub fn offset(&self) -> Option<i64> {
        let mut offsets = self.iter().map(|target| target.position.offsets().exact());
        offsets.next()?.filter(|first| offsets.all(|other| other == Some(*first)))
    }

    /// It may lead to an allocation that threads share.
    pub fn any_shared_heap(&self) -> bool {
        self.0.shared_heap
    }

    /// Whether two pointers may be equal. One with no known target may be anything.
    pub fn may_alias(&self, other: &Self) -> bool {
        let via_outside = |a: &Self, b: &Self| a.any_outside() && b.0.nameable;
        self.is_empty()
            || other.is_empty()
            || self == other
            || via_outside(self, other)
            || via_outside(other, self)
            || self.meets(other)
            || (self.0.reused && other.0.reused && self.may_meet_in_reused(other))
    }

    /// Whether both list one address.
    pub fn meets(&self, other: &Self) -> bool {
        let (few, many) = if self.len() <= other.len() { (self, other) } else { (other, self) };
        if few.len() < 3 {
            return few.has_address_in(many);
        }
        MET.with(|recent| recent.get_or([few.clone(), many.clone()], || few.has_address_in(many)))
    }

    fn has_address_in(&self, other: &Self) -> bool {
        self.iter().any(|target| {
            let rest = other[other.partition_point(|candidate| candidate.object < target.object)..].iter();
            let mut same = rest.take_while(|candidate| candidate.object == target.object);
            same.any(|candidate| candidate.position.offsets().overlaps(1, target.position.offsets(), 1))
        })
    }
}
