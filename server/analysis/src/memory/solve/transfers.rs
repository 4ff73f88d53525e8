//! Loads, stores and the making of addresses, for each pointer that reaches them.

use super::cells::{Content, Direction, Slot};
use super::constraints::{Carrier, Node, Through};
use super::objects::PointerId;
use super::sets::PointerSet;
use super::solver::{Path, Solver, Use};
use crate::memory::Move;

/// What is done at a place. A load and a store have their sizes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Operation {
    /// Its address is taken.
    Derive,
    Load(Option<u64>, Content),
    Store(Option<u64>, Carrier),
}

/// An operation on the place that a path leads to from a pointer.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Transfer<'db> {
    path: Path<'db>,
    pub operation: Operation,
}

impl Transfer<'_> {
    /// As it is for pointers that may be anywhere in their objects.
    pub fn anywhere(self) -> Self {
        let operation = match self.operation {
            Operation::Derive => Operation::Derive,
            Operation::Load(_, content) => Operation::Load(None, content),
            Operation::Store(_, Carrier { content, .. }) => {
                Operation::Store(None, Carrier { content, through: Through::Typed(None) })
            }
        };
        Self { path: &[], operation }
    }
}

impl<'db> Solver<'db> {
    pub(super) fn add_transfer(&mut self, pointer: Node, path: Path<'db>, operation: Operation, value: Node) {
        self.add_use(pointer, Use::Transfer(Transfer { path, operation }, value));
    }

    pub(super) fn transfer(&mut self, Transfer { path, operation }: Transfer<'db>, value: Node, pointers: &PointerSet) {
        match operation {
            Operation::Derive => {
                let derived = PointerSet::from_iter(pointers.iter().filter_map(|pointer| self.derive(pointer, path)));
                self.graph.insert(value, &derived);
            }
            Operation::Load(size, content) => {
                for pointer in pointers.iter() {
                    let Some((object, position)) = self.follow(pointer, path) else { continue };
                    let source = match self.party_of(object) {
                        Some(party) => self.pointers_from(party),
                        None => self.cell(object, Slot::new(position.extent(size), content), Direction::Read),
                    };
                    self.link(source, value);
                }
            }
            Operation::Store(size, carrier) => {
                for pointer in pointers.iter() {
                    let Some((object, position)) = self.follow(pointer, path) else { continue };
                    if let Some(party) = self.party_of(object) {
                        self.store_outside(object, party, value, carrier);
                    } else {
                        let slot = Slot::new(position.extent(size), carrier.content);
                        let cell = self.cell(object, slot, Direction::Written);
                        self.link(value, cell);
                    }
                }
            }
        }
    }

    fn derive(&mut self, pointer: PointerId, path: Path<'db>) -> Option<PointerId> {
        let Some((object, position)) = self.follow(pointer, path) else {
            // A function stays itself, as under a tag bit.
            let stays = self.data_at(pointer).function().is_some() && matches!(path, [Move::Advance { .. }]);
            return stays.then_some(pointer);
        };
        let is_computed = path.iter().any(|step| matches!(step, Move::Advance { .. }));
        Some(if is_computed {
            self.objects.computed_pointer(object, position)
        } else {
            self.objects.pointer(object, position)
        })
    }
}
