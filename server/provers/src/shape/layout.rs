//! The kinds of node, and the cells that each has.

use racelens_ir::Type;

use super::tags::TagBits;
use crate::flat::{Cell, cells, value_cell};
use crate::{IndexMap, IndexSet};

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
    /// The cells whose pointers may have a tag, or that are integers. Each has the bits that its tags may have.
    pub tags: IndexMap<(KindId, usize), TagBits>,
    /// The counts of counted pointers.
    pub counts: IndexSet<(KindId, usize)>,
    /// The nodes that are themselves a structure's values. Each has a [`value_cell`].
    pub valued: Option<Type>,
}

impl Kinds {
    pub fn new() -> Self {
        let mut kinds = Self::default();
        kinds.of(Type::void());
        kinds
    }

    pub fn of(&mut self, ty: Type) -> KindId {
        let valued = self.valued;
        let entry = self.all.entry(ty.unqualified());
        let kind = entry.index();
        entry.or_insert_with_key(|ty| {
            let mut cells = cells(*ty);
            cells.extend(valued.filter(|valued| valued.is_compatible(*ty)).map(value_cell));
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

    pub fn holds_pointers(&self, kind: KindId, cell: usize) -> bool {
        self.all[kind].cells[cell].is_pointer() || self.tags.contains_key(&(kind, cell))
    }

    pub fn keeps_numbers(&self, kind: KindId, cell: usize) -> bool {
        self.holds_pointers(kind, cell) || self.words.contains(&(kind, cell))
    }
}
