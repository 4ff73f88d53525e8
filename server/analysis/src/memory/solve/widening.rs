//! Bounds the work on large sets, and keeps their types.
//!
//! Code that keeps everything behind `void *` makes sets with every allocation in them, and to pass those on takes cubic
//! time. Two steps prevent that.
//!
//! - Where a set has many allocations of one type, they become one object, [`Origin::Merged`], in the whole program. That
//!   object still has its fields, its locks and its name.
//! - The sets that are still large become one set, [`LARGE`]. It keeps its objects, and gives up the positions in them. A use of
//!   it as a struct `S` is filtered like any other, so it reaches any `S` in those objects, and the one field that it names.

use racelens_domains::Strided;
use racelens_ir::Type;
use rustc_hash::{FxHashMap, FxHashSet};

use super::cells::Direction;
use super::constraints::Node;
use super::graph::LARGE;
use super::objects::ObjectId;
use super::sets::PointerSet;
use super::solver::{Solver, Use};
use super::transfers::{Operation, Transfer};
use crate::IndexMap;
use crate::memory::{ObjectData, Origin, Party};

/// When a set is widened.
struct Bounds {
    /// It may have so many allocations of one type.
    of_one_type: usize,
    /// It is large if it has more pointers to data than this.
    pointers: usize,
}

const BOUNDS: Bounds = Bounds { of_one_type: 16, pointers: 256 };
/// For testing the widening on small programs.
const EARLY_BOUNDS: Bounds = Bounds { of_one_type: 1, pointers: 2 };

/// The uses of [`LARGE`], and of its filters for copies.
#[derive(Default)]
pub(super) struct SharedUses<'db> {
    /// With the node that gets the result, or that has what is stored.
    transfers: FxHashMap<(Node, Transfer<'db>), Node>,
    lent: FxHashSet<(Party, Option<Type>)>,
    exposed: FxHashSet<Type>,
}

impl<'db> Solver<'db> {
    /// Looks at a set again once it has grown by a quarter.
    pub(super) fn widen(&mut self, node: Node) {
        let bounds = if self.widens_early { EARLY_BOUNDS } else { BOUNDS };
        let size = self.set(node).len();
        let last = self.graph[node].widened_at;
        if size <= bounds.of_one_type.max(last + last / 4) {
            return;
        }
        self.graph[node].widened_at = size;
        let follows_large = !self.set(LARGE).is_empty() && self.set(LARGE).without(self.set(node)).is_empty();
        if node == LARGE || !follows_large {
            self.merge_by_type(node, bounds.of_one_type);
            self.graph[node].set = self.objects.current(self.set(node).clone());
        }
        let is_large = follows_large || self.set(node).without(&self.objects.functions).len() > bounds.pointers;
        if is_large && !self.graph[node].stays_apart && self.graph.is_used(node) {
            for usage in self.graph.make_large(node) {
                self.share_use(LARGE, usage);
            }
        }
    }

    pub(super) fn add_to_large(&mut self, pointers: &PointerSet) {
        let mut widened = pointers.within(&self.objects.functions);
        for pointer in pointers.without(&widened).iter() {
            let (object, _) = self.objects.target(pointer);
            widened.insert(self.objects.pointer(object, Strided::ANYWHERE.into()));
        }
        self.graph.insert(LARGE, &widened);
    }

    /// Adds a use to a node that shares them, or lets an equal one do its work.
    pub(super) fn share_use(&mut self, node: Node, usage: Use<'db>) {
        let node = self.graph.resolve(node);
        let is_new = match usage {
            Use::Transfer(transfer, value) => {
                self.share_transfer(node, if node == LARGE { transfer.anywhere() } else { transfer }, value);
                false
            }
            Use::Filter(filter) => {
                self.share_filter(filter);
                false
            }
            Use::Lend(party, pointee) => self.shared.lent.insert((party, pointee)),
            Use::Expose(ty) => self.shared.exposed.insert(ty),
            Use::Call(..) | Use::Defer(_) | Use::Widen => true,
        };
        if is_new {
            self.add_own_use(node, usage);
        }
    }

    fn share_transfer(&mut self, node: Node, transfer: Transfer<'db>, value: Node) {
        if node == LARGE && transfer.operation == Operation::Derive {
            return self.link(LARGE, value);
        }
        let shared = self.shared.transfers.get(&(node, transfer)).copied().unwrap_or_else(|| {
            let shared = self.new_node();
            self.shared.transfers.insert((node, transfer), shared);
            self.add_own_use(node, Use::Transfer(transfer, shared));
            shared
        });
        match transfer.operation {
            Operation::Derive | Operation::Load(..) => self.link(shared, value),
            Operation::Store(..) => self.link(value, shared),
        }
    }

    fn merge_by_type(&mut self, node: Node, most: usize) {
        let allocations = self.set(node).within(&self.objects.allocations);
        if allocations.len() <= most {
            return;
        }
        let mut objects = Vec::from_iter(allocations.iter().map(|pointer| self.objects.target(pointer).0));
        objects.sort_unstable();
        objects.dedup();
        let mut by_type: IndexMap<Type, Vec<ObjectId>> = IndexMap::default();
        for object in objects {
            by_type.entry(self.objects[object].data.ty).or_default().push(object);
        }
        for (ty, objects) in by_type.into_iter().filter(|(_, objects)| objects.len() > most) {
            let merged = self.objects.add(ObjectData::new(Origin::Merged(ty), ty), None);
            for object in objects {
                self.merge(object, merged);
            }
        }
    }

    /// What has been done with the pointers into an object stays as it is, since its cells now lead to the other's.
    fn merge(&mut self, object: ObjectId, merged: ObjectId) {
        self.objects[object].merged_into = Some(merged);
        let pointers = self.objects[object].pointers.clone();
        self.objects.replaced.add(&pointers);
        self.objects.allocations = self.objects.allocations.without(&pointers);
        self.typing.changed.add(&pointers);
        for pointer in pointers.iter() {
            let position = self.objects.pointers[pointer as usize].1;
            self.objects.replacements[pointer as usize] = self.objects.pointer(merged, position);
        }
        for cell in std::mem::take(&mut self.objects[object].written) {
            let written = self.cell(merged, cell.slot, Direction::Written);
            self.link(cell.node, written);
        }
        for cell in std::mem::take(&mut self.objects[object].read) {
            let read = self.cell(merged, cell.slot, Direction::Read);
            self.link(read, cell.node);
        }
        let ObjectData { lent, puns, arenas, size, .. } = self.objects[object].data.clone();
        let ty = self.objects[merged].data.ty;
        // It is one struct, and no array of them, if each of the allocations is.
        let is_first = self.objects.all.values().filter(|state| state.merged_into == Some(merged)).count() == 1;
        let data = &mut self.objects[merged].data;
        data.size = if size == ty.size() && (is_first || data.size == size) { size } else { None };
        data.lent |= lent;
        for pun in puns {
            self.add_pun(merged, pun);
        }
        for arena in arenas {
            self.add_arena(merged, arena);
        }
        self.typing.changed.add(&self.objects[merged].pointers);
    }
}
