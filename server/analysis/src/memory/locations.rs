//! The bytes that an access may reach, and whether two accesses may meet.

use racelens_domains::Strided;
use racelens_ir::{Linkage, Program, Type, models};
use racelens_syntax::{Db, Id};

use super::views::{all_parts, cached_occurrences, element_type};
use super::{Object, ObjectData, Origin, Party, PointsToSet, Target, UNBOUNDED, occurrences, solution};
use crate::{IndexMap, IndexSet};

/// Bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemoryLocation {
    pub object: Object,
    pub offsets: Strided,
    pub size: u64,
}

impl MemoryLocation {
    /// The same bytes of any allocation with its object's type.
    pub fn in_any_of_its_type(self) -> Self {
        Self { object: Id::new(ObjectData::reused(self.object.ty)), ..self }
    }

    /// The size, less what lies past the end of the object.
    pub fn size_in_object(self) -> u64 {
        let Self { object, offsets, size } = self;
        // An outside object that is no struct may be one element of an array.
        let has_end = !object.is_outside() || object.ty.record().is_some();
        match object.size {
            Some(end) if has_end => size.min(end.saturating_sub(offsets.base().max(0) as u64).max(1)),
            _ => size,
        }
    }
}

/// How far an access goes from where its pointer leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    /// So many bytes. With no size, it may run to the end of the array or the object.
    At(Option<u64>),
    /// The whole object, if it is one that can be freed.
    Freed,
    /// The whole of every object that the pointers stored there lead to.
    Beyond,
}

/// The locations that an access may reach, and that threads may race on.
pub fn locations(db: &dyn Db, program: Program<'_>, targets: &PointsToSet, reach: Reach) -> IndexSet<MemoryLocation> {
    let whole = |object| MemoryLocation { object, offsets: Strided::at(0), size: UNBOUNDED };
    let objects = targets.iter().map(|target| target.object);
    let mut locations: IndexSet<MemoryLocation> = match reach {
        Reach::Beyond => {
            let is_open = |object: &Object| {
                !object.is_outside() && object.function().is_none() && !is_private_list(db, program, *object)
            };
            solution(db, program).reach_outside(targets).filter(is_open).map(whole).collect()
        }
        Reach::Freed => objects.filter(|object| object.is_heap() || object.is_outside()).map(whole).collect(),
        Reach::At(size) => {
            let extents = targets.iter().map(|target| (target.object, target.position.extent(size)));
            extents.map(|(object, (offsets, size))| MemoryLocation { object, offsets, size }).collect()
        }
    };
    for own in Vec::from_iter(locations.iter().copied().filter(|own| matches!(own.object.origin, Origin::Reused(_)))) {
        for &(object, start) in places_in_reused(db, program, own.object.ty) {
            let (offsets, size) = Alias::At(start).of(own);
            locations.insert(MemoryLocation { object, offsets, size });
        }
    }
    let with_arenas = Vec::from_iter(locations.iter().copied().filter(|location| !location.object.arenas.is_empty()));
    for MemoryLocation { object, offsets, size } in with_arenas {
        let arenas = object.arenas.iter().filter(|arena| match arena.bytes {
            Some((own, own_size)) => own.overlaps(own_size, offsets, size),
            None => {
                size >= UNBOUNDED
                    || offsets.strides().any(|stride| stride == 1)
                    || object.ty.size() <= Some(offsets.base().max(0) as u64)
            }
        });
        if object.shared {
            locations.extend(arenas.map(|arena| whole(Id::new(ObjectData::reused(arena.ty)))));
        }
    }
    locations.retain(|location| location.object.shared && !location.object.is_constant());
    locations
}

/// Where a struct in reused memory may lie in those of other types there: as a member, or by a pun.
#[salsa::tracked]
fn places_in_reused<'db>(db: &'db dyn Db, program: Program<'db>, ty: Type) -> Vec<(Object, Strided)> {
    let mut places = Vec::new();
    for other in solution(db, program).reused.iter().filter(|other| other.ty != ty) {
        let object = Id::new(ObjectData::reused(other.ty));
        places.extend(all_parts(other, ty).into_iter().map(|start| (object, start)));
    }
    places
}

/// The kernel does not walk a module's own list from an entry that it is given.
fn is_private_list(db: &dyn Db, program: Program<'_>, object: Object) -> bool {
    let is_static = matches!(object.origin, Origin::Global(symbol) if matches!(symbol.linkage(), Linkage::Internal(_)));
    let is_head =
        object.ty.record().and_then(|record| record.tag).is_some_and(|tag| models::LIST_HEADS.contains(&&*tag));
    is_static && is_head && racelens_ir::program::is_kernel(db, program)
}

/// Where in an object another one may lie.
pub enum Alias {
    /// It starts at any of these offsets.
    At(Strided),
    /// It is somewhere in so many bytes from these offsets.
    Within(Strided, u64),
}

impl Alias {
    /// The offsets and the size there of some bytes of the other object.
    pub fn of(&self, MemoryLocation { object, offsets, size }: MemoryLocation) -> (Strided, u64) {
        let whole = object.ty.size().unwrap_or(UNBOUNDED);
        match (self, offsets.exact()) {
            (&Self::Within(offsets, size), _) => (offsets, size),
            (&Self::At(start), Some(offset)) if size < UNBOUNDED => (start.shift(offset), size),
            // Arithmetic does not leave an array, so what lies before the array is not reached.
            (&Self::At(start), _) if let Some(array) = array_around(object.ty, offsets) => {
                (start.shift(array.start as i64), array.end - array.start)
            }
            (&Self::At(start), _) => (start, whole),
        }
    }
}

/// The bytes of the array in a struct that some offsets lie in. One at the struct's end may go on beyond it.
fn array_around(ty: Type, offsets: Strided) -> Option<std::ops::Range<u64>> {
    let record = ty.record().filter(|record| !record.is_union && offsets != Strided::ANYWHERE)?;
    let first = u64::try_from(offsets.base()).ok()?;
    let position = record.fields.iter().rposition(|field| field.offset <= first)?;
    let field = &record.fields[position];
    let is_last = position + 1 == record.fields.len();
    let is_indexed = offsets.strides().all(|stride| Some(stride) < ty.size() && stride > 1);
    (field.ty.is_array() && is_last && is_indexed && field.offset > 0).then_some(field.offset..UNBOUNDED)
}

/// Locations, for asking whether another one may share a byte with any of them.
#[derive(Default)]
pub struct LocationSet {
    by_object: IndexMap<Object, IndexSet<MemoryLocation>>,
}

impl FromIterator<MemoryLocation> for LocationSet {
    fn from_iter<T: IntoIterator<Item = MemoryLocation>>(locations: T) -> Self {
        let mut set = Self::default();
        for location in locations {
            set.by_object.entry(location.object).or_default().insert(location);
        }
        set
    }
}

impl LocationSet {
    pub fn meets(&self, db: &dyn Db, program: Program<'_>, own: MemoryLocation) -> bool {
        let overlap = |a: MemoryLocation, (offsets, size)| a.offsets.overlaps(a.size, offsets, size);
        self.by_object.iter().any(|(&object, others)| {
            let [in_own, in_other] = [(object, own.object), (own.object, object)]
                .map(|(outside, object)| aliases_by_type(db, program, outside, false, object));
            (object == own.object && others.iter().any(|other| overlap(*other, (own.offsets, own.size))))
                || in_own.iter().any(|alias| others.iter().any(|other| overlap(own, alias.of(*other))))
                || in_other.iter().any(|alias| others.iter().any(|other| overlap(*other, alias.of(own))))
        })
    }
}

/// The parts of an object that an access to an outside object may reach. One that `frees` reaches only whole allocations.
pub fn aliases_by_type(db: &dyn Db, program: Program<'_>, outside: Object, frees: bool, object: Object) -> Vec<Alias> {
    let Origin::Outside(ty, party) = outside.origin else { return Vec::new() };
    let is_known = if party == Party::Library { object.lent } else { object.nameable };
    let is_untyped = object.ty.is_void() || ty.is_void();
    if !is_known || object == outside || (is_untyped && is_private_list(db, program, object)) {
        return Vec::new();
    }
    let whole = || vec![Alias::Within(Strided::at(0), UNBOUNDED)];
    let is_named = party == Party::Unknown
        && matches!(object.origin, Origin::Global(symbol) if symbol.linkage() == Linkage::External);
    let is_struct = |ty| element_type(ty).record().is_some();
    let may_be_member =
        party == Party::Unknown && solution(db, program).outside_knows_structs && !ty.is_void() && !ty.is_character();
    if frees {
        if !object.is_heap() && !object.is_outside() {
            return Vec::new();
        }
    } else if is_struct(object.ty) && !is_struct(ty) && !is_named && !may_be_member {
        // Bytes from outside, and numbers from a library's user, lie in a struct only where their address has been handed out.
        let exposed = solution(db, program).exposed_parts(&object.origin).iter();
        let fitting = exposed.filter(|part| {
            ty.is_void() || part.ty.is_void() || part.ty.is_compatible(ty) || is_in(object, part.offsets, ty)
        });
        return fitting.map(|part| Alias::Within(part.offsets, part.size)).collect();
    } else if object.is_outside() && !is_struct(object.ty) && is_struct(ty) {
        // That is the case above, seen from the other side.
        return Vec::new();
    }
    if is_untyped {
        return whole();
    }
    cached_occurrences(object.ty, ty).iter().map(|part| Alias::At(object.in_each_element(*part))).collect()
}

/// Whether an object has a part of some type at some offsets.
fn is_in(object: Object, offsets: Strided, ty: Type) -> bool {
    object.may_be_array() || occurrences(object.ty, ty).iter().any(|part| part.overlaps(1, offsets, 1))
}

impl PointsToSet {
    /// Whether two accesses may share a byte. One with no size may run to the end of its array or object, and one with no
    /// known target may be anywhere.
    pub fn may_overlap(&self, size: Option<u64>, other: &Self, other_size: Option<u64>) -> bool {
        let meet = |a: &Target, b: &Target| {
            if a.object != b.object {
                return (a.object.is_outside() && b.object.nameable) || (b.object.is_outside() && a.object.nameable);
            }
            let (offsets, size) = a.position.extent(size);
            let (others, other_size) = b.position.extent(other_size);
            offsets.overlaps(size, others, other_size)
        };
        self.is_empty()
            || other.is_empty()
            || self.may_meet_in_reused(other)
            || self.iter().any(|a| other.iter().any(|b| meet(a, b)))
    }
}
