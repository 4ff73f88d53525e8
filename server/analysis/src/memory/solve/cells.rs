//! The cells that hold pointers, and which stores each load sees.
//!
//! An object has one cell for each extent that is read or written, and for each [`Sort`] of value. A load sees the stores of
//! its own sort that it overlaps. It sees those of another sort only where both offsets are known, as in a union or after a
//! cast: C allows no more (C11 6.5p7). A copy of bytes keeps each value's sort. So one pointer whose offset is lost does not
//! fill an object's numbers and strings with its structs.

use racelens_domains::Strided;
use racelens_ir::{Kind, Type};

use super::constraints::Node;
use super::objects::ObjectId;
use super::solver::Solver;

/// Past so many cells in one object, a new one is all of it.
const MAX_CELLS: usize = 1000;

/// What a value that may carry a pointer is held as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) enum Sort {
    VoidPointer,
    /// To a struct or a union.
    RecordPointer,
    FunctionPointer,
    BytePointer,
    /// To numbers or other pointers.
    OtherPointer,
    Number,
}

impl Sort {
    pub const ALL: [Self; 6] = [
        Self::VoidPointer,
        Self::RecordPointer,
        Self::FunctionPointer,
        Self::BytePointer,
        Self::OtherPointer,
        Self::Number,
    ];

    /// Of a pointer to a type, or of a number.
    pub fn pointing_to(pointee: Option<Type>) -> Self {
        match pointee {
            None => Self::Number,
            Some(ty) if ty.is_void() || matches!(ty.kind(), Kind::Unknown) => Self::VoidPointer,
            Some(ty) if ty.is_function() => Self::FunctionPointer,
            Some(ty) if ty.record().is_some() || ty.tag().is_some() => Self::RecordPointer,
            Some(ty) if ty.is_character() => Self::BytePointer,
            Some(_) => Self::OtherPointer,
        }
    }

    /// Programs take a `void *` for any other pointer to data, and the other way round.
    fn is_like(self, other: Self) -> bool {
        let has = |sort| self == sort || other == sort;
        self == other || (has(Self::VoidPointer) && !has(Self::Number) && !has(Self::FunctionPointer))
    }
}

/// Which values an access moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::memory) enum Content {
    /// One value of this sort.
    Value(Sort),
    /// Those of the copied bytes that have been stored as this sort.
    Copied(Sort),
    /// All, as unknown code does.
    Any,
}

/// Whether pointers are loaded from some memory, or stored to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Direction {
    Read,
    Written,
}

/// Some bytes of an object, and what is read or written there.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Slot {
    pub offsets: Strided,
    pub size: u64,
    pub content: Content,
}

impl Slot {
    pub fn new((offsets, size): (Strided, u64), content: Content) -> Self {
        Self { offsets, size: if offsets == Strided::ANYWHERE { 1 } else { size }, content }
    }

    /// Whether it is one whole value at a known offset, in a struct or in each element of an array.
    fn is_placed(self, word: u64) -> bool {
        self.size <= word && self.offsets.strides().all(|stride| stride >= word)
    }

    /// Whether a load here sees a store. `is_word` says that the object holds only one value.
    fn sees(self, written: Self, word: u64, is_word: bool) -> bool {
        let fits = match (self.content, written.content) {
            (Content::Any, _) | (_, Content::Any) => true,
            (Content::Copied(own), Content::Value(stored) | Content::Copied(stored)) => own == stored,
            (Content::Value(own), Content::Value(stored) | Content::Copied(stored)) => {
                own.is_like(stored) || is_word || (self.is_placed(word) && written.is_placed(word))
            }
        };
        fits && self.offsets.overlaps(self.size, written.offsets, written.size)
    }
}

/// A slot, and the node for the pointers there.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub slot: Slot,
    pub node: Node,
}

impl Solver<'_> {
    /// The node for the pointers that are read from a slot, or for those that are written there.
    pub(super) fn cell(&mut self, object: ObjectId, slot: Slot, direction: Direction) -> Node {
        if let Some(&node) = self.objects.cells.get(&(object, slot, direction)) {
            return node;
        }
        let state = &self.objects[object];
        let everywhere = Slot::new((Strided::ANYWHERE, 1), slot.content);
        if state.written.len() + state.read.len() >= MAX_CELLS && slot != everywhere {
            return self.cell(object, everywhere, direction);
        }
        let node = self.new_node();
        self.objects.cells.insert((object, slot, direction), node);
        let word = self.word;
        let state = &mut self.objects[object];
        let is_word = state.data.size.is_some_and(|size| size <= word);
        let mut links = Vec::new();
        match direction {
            Direction::Read => {
                state.read.push(Cell { slot, node });
                let seen = state.written.iter().filter(|written| slot.sees(written.slot, word, is_word));
                links.extend(seen.map(|written| (written.node, node)));
            }
            Direction::Written => {
                state.written.push(Cell { slot, node });
                let seeing = state.read.iter().filter(|read| read.slot.sees(slot, word, is_word));
                links.extend(seeing.map(|read| (node, read.node)));
            }
        }
        for (from, to) in links {
            self.link(from, to);
        }
        node
    }

    /// Lets the pointers in some bytes of one object flow to some bytes of another, each as the sort that it has.
    pub(super) fn copy_bytes(&mut self, from: (ObjectId, (Strided, u64)), to: (ObjectId, (Strided, u64))) {
        for sort in Sort::ALL {
            self.copy_cell(from, to, Content::Copied(sort));
        }
    }

    pub(super) fn copy_cell(
        &mut self,
        from: (ObjectId, (Strided, u64)),
        to: (ObjectId, (Strided, u64)),
        content: Content,
    ) {
        let read = self.cell(from.0, Slot::new(from.1, content), Direction::Read);
        let written = self.cell(to.0, Slot::new(to.1, content), Direction::Written);
        self.link(read, written);
    }
}
