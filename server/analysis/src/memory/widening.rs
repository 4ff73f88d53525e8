//! What the other stages may know of the sets that have been widened.
//!
//! The solver puts all sets that outgrow a bound into one, the pool, which points anywhere in its objects. An access through
//! it may race with any access to them. That is sound, and tells a user nothing. So each struct type has a stand-in, under
//! which such accesses can be listed by the field that they name. A stand-in is only evidence: nothing is proved of it.

use racelens_ir::Type;
use racelens_syntax::Id;
use rustc_hash::FxHashSet;

use super::points_to::FEW_TARGETS;
use super::{MemoryLocation, Object, ObjectData, PointsToSet};
use crate::IndexSet;

/// The objects that widened sets lead into.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Widened(pub(super) FxHashSet<Object>);

impl Widened {
    pub fn objects(&self) -> impl Iterator<Item = Object> {
        self.0.iter().copied()
    }

    pub fn contains(&self, object: Object) -> bool {
        self.0.contains(&object)
    }

    /// Takes these objects out of an access's locations, if it may reach so many that it is as good as one to them all.
    pub fn take_from(&self, locations: &mut IndexSet<MemoryLocation>) -> Vec<MemoryLocation> {
        let taken = Vec::from_iter(locations.iter().copied().filter(|location| self.contains(location.object)));
        if taken.len() <= FEW_TARGETS {
            return Vec::new();
        }
        locations.retain(|location| !self.contains(location.object));
        taken
    }
}

impl ObjectData {
    /// Whether a widened set leads into it.
    pub fn is_widened(&self) -> bool {
        self.pooled
    }

    /// Whether it only gathers the accesses to a struct type by field, and is no memory of its own.
    pub fn is_evidence_only(&self) -> bool {
        self.is_outside() && !self.nameable
    }
}

impl PointsToSet {
    pub fn any_widened(&self) -> bool {
        self.any_pooled()
    }

    /// What gathers the accesses to a struct type by field.
    pub fn evidence_for(ty: Type) -> Self {
        Self::of(Id::new(ObjectData { nameable: false, ..ObjectData::outside(ty) }))
    }
}
