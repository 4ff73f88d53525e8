//! The kinds of node, and the cells that each has.

use racelens_ir::types::Length;
use racelens_ir::{Kind, Type};

use crate::{IndexMap, IndexSet};

/// A longer array is one cell, so nothing is known of what it holds.
const MAX_ELEMENTS: u64 = 4;
const MAX_CELLS: usize = 32;

/// A scalar, or a whole union or array, which is what most locks are.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cell {
    pub offset: i64,
    pub ty: Type,
}

impl Cell {
    pub fn size(self) -> u64 {
        self.ty.size().unwrap_or(0)
    }

    pub fn is_pointer(self) -> bool {
        self.ty.pointee().is_some()
    }
}

pub(super) fn cells(ty: Type) -> Vec<Cell> {
    fn add(ty: Type, offset: u64, all: &mut Vec<Cell>) {
        if all.len() == MAX_CELLS {
            return;
        }
        match *ty.kind() {
            Kind::Record(ref record) if !record.is_union => {
                for field in record.fields.iter().filter(|field| field.bits.is_none()) {
                    add(field.ty, offset + field.offset, all);
                }
            }
            Kind::Array(element, Length::Fixed(count @ ..=MAX_ELEMENTS)) => {
                for index in 0..count {
                    add(element, offset + index * element.size().unwrap_or(0), all);
                }
            }
            _ => {
                if ty.size().is_some_and(|size| size > 0) {
                    all.push(Cell { offset: offset as i64, ty });
                }
            }
        }
    }
    let mut all = Vec::new();
    add(ty, 0, &mut all);
    all
}

/// A made-up cell just past the end of a node, which says which inserted value the node is.
pub(super) fn tag_cell(node: Type) -> Cell {
    Cell { offset: node.size().unwrap_or(0) as i64, ty: node }
}

/// The cells of one kind of node.
pub(super) struct Layout {
    pub cells: Vec<Cell>,
    /// The cell that points to another of its kind, if just one does.
    pub link: Option<usize>,
}

/// An index into [`Kinds::all`].
pub(super) type KindId = usize;

/// An allocation that has not been given a type yet.
pub(super) const RAW: KindId = 0;

/// The kinds of node that have been met, one for each type.
#[derive(Default)]
pub(super) struct Kinds {
    pub all: IndexMap<Type, Layout>,
    /// The cells that are used as locks. No other number in memory is followed.
    pub words: IndexSet<(KindId, usize)>,
    /// The nodes that are themselves a structure's values. Each has a [`tag_cell`].
    pub tagged: Option<Type>,
}

impl Kinds {
    pub fn new() -> Self {
        let mut kinds = Self::default();
        kinds.of(Type::void());
        kinds
    }

    pub fn of(&mut self, ty: Type) -> KindId {
        let tagged = self.tagged;
        let entry = self.all.entry(ty.unqualified());
        let kind = entry.index();
        entry.or_insert_with_key(|ty| {
            let mut cells = cells(*ty);
            cells.extend(tagged.filter(|tagged| tagged.is_compatible(*ty)).map(tag_cell));
            let is_link = |cell: &usize| {
                ty.record().is_some() && cells[*cell].ty.pointee().is_some_and(|to| to.unqualified().is_compatible(*ty))
            };
            let links = Vec::from_iter((0..cells.len()).filter(is_link));
            let link = if let [only] = links[..] { Some(only) } else { None };
            Layout { link, cells }
        });
        kind
    }

    pub fn link(&self, kind: KindId) -> Option<usize> {
        self.all[kind].link
    }

    pub fn keeps_numbers(&self, kind: KindId, cell: usize) -> bool {
        self.all[kind].cells[cell].is_pointer() || self.words.contains(&(kind, cell))
    }
}
