//! The scalars that an object is made of.

use racelens_ir::types::Length;
use racelens_ir::{Kind, Type};

/// A longer array is one cell, so nothing is known of what it holds.
const MAX_ELEMENTS: u64 = 4;
const MAX_CELLS: usize = 32;

/// A scalar, or a whole union or array, which is what most locks are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cell {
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

/// A pointer and its count, which are accessed as one word. They are indices into some cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CountedPointer {
    pub pointer: usize,
    pub count: usize,
}

impl CountedPointer {
    /// The one that some bytes are, if they are.
    pub fn at(cells: &[Cell], offset: i64, size: u64) -> Option<Self> {
        let first = cells.iter().position(|cell| cell.offset == offset)?;
        let [a, b] = *cells[first..].first_chunk()?;
        let end = offset.checked_add_unsigned(size)?;
        let is_all = b.offset.saturating_add_unsigned(b.size()) <= end
            && cells.get(first + 2).is_none_or(|next| next.offset >= end);
        let (pointer, count) = if a.is_pointer() { (first, first + 1) } else { (first + 1, first) };
        let is_pair = cells[pointer].is_pointer() && cells[count].ty.is_integer() && size == 2 * cells[pointer].size();
        (is_all && is_pair).then_some(Self { pointer, count })
    }

    pub fn order(self) -> HalfOrder {
        if self.pointer < self.count { HalfOrder::PointerFirst } else { HalfOrder::CountFirst }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum HalfOrder {
    PointerFirst,
    CountFirst,
}

/// Whether a member of a union is a counted pointer that fills it.
fn is_counted(member: Type, union: Type) -> bool {
    member.size() == union.size()
        && member.size().is_some_and(|size| CountedPointer::at(&cells(member), 0, size).is_some())
}

pub(crate) fn cells(ty: Type) -> Vec<Cell> {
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
            Kind::Record(ref record)
                if let Some(member) = record.fields.iter().find(|field| is_counted(field.ty, ty)) =>
            {
                add(member.ty, offset, all);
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
pub(crate) fn value_cell(node: Type) -> Cell {
    Cell { offset: node.size().unwrap_or(0) as i64, ty: node }
}
