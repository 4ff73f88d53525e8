//! The solver's objects, and the pointers into them.

use racelens_domains::Strided;
use racelens_ir::{Linkage, Symbol, Type, program};
use rustc_hash::FxHashMap;

use super::cells::{Cell, Content, Direction, Slot};
use super::constraints::Node;
use super::sets::PointerSet;
use super::solver::{Path, Solver};
use crate::memory::position::is_in_bounds;
use crate::memory::views::{Step, step};
use crate::memory::{ObjectData, Origin, Party, Position};
use crate::{IndexMap, IndexSet};

/// Past so many positions in one object, a new pointer into one of its arrays may point to any element.
const MAX_EXACT_POSITIONS: usize = 32;
/// Past so many, any other new pointer may point anywhere in it.
const MAX_POSITIONS: usize = 400;
const MAX_UNTYPED_POSITIONS: usize = 24;
/// Arithmetic may make so many of them. Around a recursion or a call in a loop it would make them without end.
const MAX_COMPUTED_POSITIONS: usize = 16;

/// An index into [`Objects::all`].
pub(super) type ObjectId = u32;
/// An object and a position in it, as an index into [`Objects::pointers`].
pub(super) type PointerId = u32;

/// An object and its cells.
pub(super) struct ObjectState {
    pub data: ObjectData,
    pub written: Vec<Cell>,
    pub read: Vec<Cell>,
    /// The pointers into it.
    pub pointers: PointerSet,
    /// How many of those arithmetic has made.
    computed: usize,
    /// For an allocation: it happens once in a call of this function, if there is one.
    pub once_in: Option<Symbol>,
    /// The object that stands for it, once it has been widened.
    pub merged_into: Option<ObjectId>,
}

/// All the objects that the solver has met.
#[derive(Default)]
pub(super) struct Objects {
    pub all: IndexMap<Origin, ObjectState>,
    pub pointers: IndexSet<(ObjectId, Position)>,
    /// For each pointer, the one that stands for it. That is itself, unless its object has been widened.
    pub replacements: Vec<PointerId>,
    /// Those that another stands for.
    pub replaced: PointerSet,
    /// Those that lead to functions.
    pub functions: PointerSet,
    /// Those that lead to allocations that have not been merged.
    pub allocations: PointerSet,
    pub cells: FxHashMap<(ObjectId, Slot, Direction), Node>,
}

impl std::ops::Index<ObjectId> for Objects {
    type Output = ObjectState;

    fn index(&self, object: ObjectId) -> &ObjectState {
        &self.all[object as usize]
    }
}

impl std::ops::IndexMut<ObjectId> for Objects {
    fn index_mut(&mut self, object: ObjectId) -> &mut ObjectState {
        &mut self.all[object as usize]
    }
}

impl Objects {
    pub fn add(&mut self, data: ObjectData, once_in: Option<Symbol>) -> ObjectId {
        let entry = self.all.entry(data.origin.clone());
        let id = entry.index() as ObjectId;
        let (written, read, pointers) = Default::default();
        entry
            .or_insert(ObjectState { data, written, read, pointers, computed: 0, once_in, merged_into: None })
            .merged_into
            .unwrap_or(id)
    }

    pub fn pointer(&mut self, object: ObjectId, mut position: Position) -> PointerId {
        if let Some(known) = self.pointers.get_index_of(&(object, position)) {
            return known as PointerId;
        }
        let state = &mut self.all[object as usize];
        let most = if state.data.ty.is_aggregate() { MAX_POSITIONS } else { MAX_UNTYPED_POSITIONS };
        match position.in_any_element() {
            _ if position == Position::start() => {}
            Some(any) if state.pointers.len() < most => {
                position = if state.pointers.len() < MAX_EXACT_POSITIONS { position } else { any }
            }
            _ if state.pointers.len() >= most => position = Strided::ANYWHERE.into(),
            _ => {}
        }
        let (pointer, is_new) = self.pointers.insert_full((object, position));
        if is_new {
            state.pointers.insert(pointer as PointerId);
            match state.data.origin {
                Origin::Function(_) => self.functions.insert(pointer as PointerId),
                Origin::Heap(_) => self.allocations.insert(pointer as PointerId),
                _ => {}
            }
            self.replacements.push(pointer as PointerId);
        }
        pointer as PointerId
    }

    /// One that arithmetic has led to.
    pub fn computed_pointer(&mut self, object: ObjectId, mut position: Position) -> PointerId {
        if position.offsets().exact().is_some() && !self.pointers.contains(&(object, position)) {
            self[object].computed += 1;
            if self[object].computed > MAX_COMPUTED_POSITIONS {
                position = position.in_any_element().unwrap_or(Strided::ANYWHERE.into());
            }
        }
        self.pointer(object, position)
    }

    /// An object, or the one that it has been merged into.
    pub fn standing_for(&self, object: ObjectId) -> ObjectId {
        self[object].merged_into.unwrap_or(object)
    }

    /// The object and the position that a pointer now stands for.
    pub fn target(&self, pointer: PointerId) -> (ObjectId, Position) {
        self.pointers[self.replacements[pointer as usize] as usize]
    }

    /// Some pointers as they stand after all widening so far.
    pub fn current(&self, pointers: PointerSet) -> PointerSet {
        let replaced = pointers.within(&self.replaced);
        if replaced.is_empty() {
            return pointers;
        }
        let mut current = pointers.without(&replaced);
        current.add(&replaced.iter().map(|pointer| self.replacements[pointer as usize]).collect());
        current
    }
}

impl Solver<'_> {
    pub(super) fn data_at(&self, pointer: PointerId) -> &ObjectData {
        &self.objects[self.objects.target(pointer).0].data
    }

    pub(super) fn named_object(&mut self, origin: &Origin, ty: Type) -> ObjectId {
        let (&Origin::Global(symbol), false) = (origin, self.objects.all.contains_key(origin)) else {
            return self.objects.add(ObjectData::new(origin.clone(), ty), None);
        };
        let variable = racelens_ir::variable(self.db, self.program, symbol);
        let object = self.objects.add(ObjectData::new(origin.clone(), variable.ty), None);
        if !variable.defined {
            let is_hidden = matches!(symbol.linkage(), Linkage::Library { .. });
            let party = if is_hidden || program::is_from_system(self.db, self.program, symbol) {
                Party::Library
            } else {
                Party::Unknown
            };
            let outside = self.pointers_from(party);
            let anywhere = self.cell(object, Slot::new((Strided::ANYWHERE, 1), Content::Any), Direction::Written);
            self.link(outside, anywhere);
        } else if !matches!(symbol.linkage(), Linkage::Library { .. }) {
            self.shared_instance(symbol);
        }
        object
    }

    /// Where a path leads that has no filter in it.
    pub(super) fn follow(&mut self, pointer: PointerId, path: Path<'_>) -> Option<(ObjectId, Position)> {
        let (mut object, mut position) = self.objects.target(pointer);
        for &next in path {
            match step(&self.objects[object].data, position, next) {
                Step::Within(positions) => position = *positions.first()?,
                Step::Outside(ty, party) => {
                    object = self.objects.add(ObjectData::outside(ty, party), None);
                    position = Position::start();
                }
                Step::Reused(_) => unreachable!("only a filter leads to reused memory"),
            }
        }
        let data = &self.objects[object].data;
        (data.function().is_none() && is_in_bounds(data, position)).then_some((object, position))
    }
}
