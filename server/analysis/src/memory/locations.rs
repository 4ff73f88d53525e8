//! The bytes that an access may reach, and whether two accesses may meet.

use racelens_domains::Strided;
use racelens_ir::{Linkage, Program, models};
use racelens_syntax::Db;

use super::{Object, Origin, PointsToSet, Target, UNBOUNDED, solution};
use crate::IndexSet;

/// Bytes of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemoryLocation {
    pub object: Object,
    pub offsets: Strided,
    pub size: u64,
}

impl MemoryLocation {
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
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reach {
    /// So many bytes. With no size, it may run to the end of the array or the object.
    At(Option<u64>),
    /// The whole object, if it is one that can be freed.
    Freed,
    Whole,
    /// The whole of every object that the pointers stored there lead to.
    Beyond,
}

/// The locations that an access may reach, and that threads may race on.
pub fn locations(db: &dyn Db, program: Program<'_>, targets: &PointsToSet, reach: Reach) -> IndexSet<MemoryLocation> {
    let whole = |object| MemoryLocation { object, offsets: Strided::at(0), size: UNBOUNDED };
    let objects = targets.iter().map(|target| target.object);
    let mut locations: IndexSet<MemoryLocation> = match reach {
        Reach::Beyond => {
            let is_open = |object: &Object| !object.is_outside() && !is_private_list(db, program, *object);
            solution(db, program).reach(targets).filter(is_open).map(whole).collect()
        }
        Reach::Whole => objects.map(whole).collect(),
        Reach::Freed => {
            objects.filter(|object| matches!(object.origin, Origin::Heap(_) | Origin::Outside(_))).map(whole).collect()
        }
        Reach::At(size) => {
            let extents = targets.iter().map(|target| (target.object, target.position.extent(size)));
            extents.map(|(object, (offsets, size))| MemoryLocation { object, offsets, size }).collect()
        }
    };
    locations.retain(|location| location.object.shared && !location.object.is_constant());
    locations
}

/// The kernel does not walk a module's own list from an entry that it is given.
pub fn is_private_list(db: &dyn Db, program: Program<'_>, object: Object) -> bool {
    let is_static = matches!(object.origin, Origin::Global(symbol) if matches!(symbol.linkage(), Linkage::Internal(_)));
    let is_head =
        object.ty.record().and_then(|record| record.tag).is_some_and(|tag| models::LIST_HEADS.contains(&&*tag));
    is_static && is_head && racelens_ir::program::is_kernel(db, program)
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
        self.is_empty() || other.is_empty() || self.iter().any(|a| other.iter().any(|b| meet(a, b)))
    }
}
