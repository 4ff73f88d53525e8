//! Which objects lead to which, by the pointers that they hold.

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::constraints::Node;
use super::objects::ObjectId;
use super::solver::Solver;
use crate::IndexSet;

/// The edges go by way of the cells' sets. Most cells of a large program share one set, and a search reads it only once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ObjectGraph {
    /// For each object, indices into `sets`.
    held: Vec<Vec<u32>>,
    sets: Vec<Vec<ObjectId>>,
}

impl ObjectGraph {
    /// From objects, each with a node for pointers that it holds.
    pub fn new(solver: &Solver<'_>, cells: impl Iterator<Item = (ObjectId, Node)>) -> Self {
        let mut held = vec![Vec::new(); solver.objects.all.len()];
        let mut sets = IndexSet::default();
        let mut set_of = FxHashMap::default();
        for (object, node) in cells {
            let set = *set_of.entry(solver.graph.resolve(node)).or_insert_with(|| {
                let mut objects = Vec::from_iter(solver.objects_of(node));
                objects.sort_unstable();
                objects.dedup();
                sets.insert_full(objects).0 as u32
            });
            held[object as usize].push(set);
        }
        for own in &mut held {
            own.sort_unstable();
            own.dedup();
        }
        Self { held, sets: Vec::from_iter(sets) }
    }

    pub fn add_edge(&mut self, from: ObjectId, to: ObjectId) {
        self.held[from as usize].push(self.sets.len() as u32);
        self.sets.push(vec![to]);
    }

    /// The objects that one holds pointers to.
    pub fn pointees(&self, object: usize) -> IndexSet<ObjectId> {
        self.held[object].iter().flat_map(|set| &self.sets[*set as usize]).copied().collect()
    }

    /// The objects that are reached from some through at least one pointer.
    pub fn beyond(&self, roots: impl IntoIterator<Item = ObjectId>) -> FixedBitSet {
        let mut reached = FixedBitSet::with_capacity(self.held.len());
        let mut read = FixedBitSet::with_capacity(self.sets.len());
        let mut pending = Vec::from_iter(roots);
        while let Some(object) = pending.pop() {
            for &set in self.held[object as usize].iter().filter(|set| !read.put(**set as usize)) {
                pending.extend(self.sets[set as usize].iter().filter(|next| !reached.put(**next as usize)));
            }
        }
        reached
    }

    /// Some objects, and all that they lead to.
    pub fn closure(&self, roots: impl IntoIterator<Item = ObjectId>) -> FixedBitSet {
        let roots = Vec::from_iter(roots);
        let mut reached = self.beyond(roots.iter().copied());
        reached.extend(roots.into_iter().map(|object| object as usize));
        reached
    }
}
