//! What every reader of the IR asks of an operation. Their transfer functions stay their own.

use smallvec::{SmallVec, smallvec};

use super::{Callee, Extent, Op, Operand, Place, Rvalue};
use crate::symbol::Symbol;

/// A read or a write that an operation makes of a place.
#[derive(Clone, Copy, Debug)]
pub struct PlaceAccess<'a> {
    pub place: &'a Place,
    pub extent: Extent,
    pub writes: bool,
}

impl PlaceAccess<'_> {
    /// How many bytes it may touch at most, if that is a constant.
    pub fn size(&self) -> Option<u64> {
        match self.extent {
            Extent::Typed => self.place.size(),
            Extent::Object => Some(1),
            Extent::Bytes(size) | Extent::Text(size) => size.int()?.try_into().ok(),
            Extent::Rest => None,
        }
    }
}

impl Rvalue {
    /// The operand that it copies or converts.
    pub fn source(&self) -> Option<Operand> {
        match *self {
            Self::Use(source) | Self::Retype(source, _) | Self::Cast { value: source, .. } => Some(source),
            Self::Binary(..) | Self::Distance(..) | Self::Address(_) | Self::Compute(..) => None,
            Self::Outside | Self::Input { .. } | Self::Outcome { .. } => None,
        }
    }
}

impl Op {
    /// The function that it calls by name.
    pub fn direct_callee(&self) -> Option<Symbol> {
        let Self::Call { callee: Callee::Value(Operand::Function(callee)), .. } = *self else { return None };
        Some(callee)
    }

    /// What it reads of places, and then what it writes. What it does through an operand, as `Free` does, is not listed.
    pub fn accesses(&self) -> SmallVec<[PlaceAccess<'_>; 2]> {
        let read = |place, extent| PlaceAccess { place, extent, writes: false };
        let write = |place, extent| PlaceAccess { place, extent, writes: true };
        match self {
            Self::Load { place, .. } => smallvec![read(place, Extent::Typed)],
            Self::Store { place, .. } | Self::Expire(place) => smallvec![write(place, Extent::Typed)],
            Self::Update { place, .. } | Self::CompareSwap { place, .. } => {
                smallvec![read(place, Extent::Typed), write(place, Extent::Typed)]
            }
            Self::Read(place, extent) => smallvec![read(place, *extent)],
            Self::Fill(place, extent, _) => smallvec![write(place, *extent)],
            Self::Copy { to, from, extent } => smallvec![read(from, *extent), write(to, *extent)],
            Self::Assign(..) | Self::Fence(_) | Self::Membar(..) | Self::Allocate { .. } | Self::Free(_) => smallvec![],
            Self::Lock { .. } | Self::Unlock(_) | Self::Wait { .. } | Self::OnceBegin { .. } => smallvec![],
            Self::OnceEnd(_) | Self::Sync { .. } | Self::Call { .. } | Self::SetJump { .. } => smallvec![],
            Self::Spawn { .. } | Self::Join { .. } | Self::Register { .. } => smallvec![],
        }
    }
}
