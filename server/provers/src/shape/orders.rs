//! Whether memory orders that are weaker than sequential consistency allow a structure's operations anything more.
//!
//! They allow nothing more if the threads change only one shared word, since all agree on the order of its values. The word must
//! be changed only by updates, which carry every release on. Then a thread that has acquired it sees each node that has been
//! released into it. Under TSO it is enough that every change is an update, which is a full fence.

use std::collections::BTreeSet;

use racelens_analysis::Site;
use racelens_ir::Order;
use racelens_ir::options::MemoryModel;

use super::heap::{NodeId, Status, Value};
use super::quantify::{Analysis, View};
use crate::flat::{ANCHOR, Access, Instruction};

/// How the threads use shared memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Orders {
    /// The first access that matters and has a weaker order.
    pub weak: Option<Site>,
    /// The cells of the variables and of the object that are changed, or read atomically.
    words: BTreeSet<(NodeId, usize)>,
    pub(super) changes_nodes: bool,
    has_stores: bool,
    /// A node is published with no release, or followed with no acquire.
    lacks_order: bool,
}

impl Orders {
    /// An access that may let the threads see what no interleaving does.
    pub fn doubt(&self, model: MemoryModel) -> Option<Site> {
        let has_one_word = self.words.len() == 1 && !self.changes_nodes;
        let is_enough = match model {
            MemoryModel::Sc => true,
            MemoryModel::Tso => !self.has_stores,
            _ => !self.has_stores && has_one_word && !self.lacks_order,
        };
        self.weak.filter(|_| !is_enough)
    }
}

impl Analysis<'_> {
    /// A number for a variable's node or the object's, which is the same in every view.
    pub(super) fn root(&self, view: &View, node: NodeId) -> Option<NodeId> {
        let is_object = view.heap.nodes[ANCHOR].cells[0].node() == Some(node);
        if node < self.vocabulary.statics { Some(node) } else { is_object.then_some(ANCHOR) }
    }

    /// For any access that other threads can see.
    pub(super) fn note_use(&mut self, view: &View, node: NodeId) {
        self.facts.orders.lacks_order |= view.thread.is_unsynchronised && self.root(view, node).is_none();
    }

    /// `is_news` says that the thread may not have had the value before.
    pub(super) fn note_atomic_read(
        &mut self,
        view: &mut View,
        (node, cell): (NodeId, usize),
        order: Order,
        is_news: bool,
    ) {
        if let Some(root) = self.root(view, node).filter(|_| self.task.structure.is_some() && self.is_visible(view)) {
            self.facts.orders.words.insert((root, cell));
            view.thread.is_unsynchronised = !order.acquires() && (is_news || view.thread.is_unsynchronised);
        }
    }

    /// For a write that changes shared memory. The view is already at the next line.
    pub(super) fn note_change(&mut self, view: &View, (node, cell): (NodeId, usize), value: Value) {
        let Instruction::Access(place, access) = self.code.lines[view.thread.line - 1].instruction else { return };
        let publishes = value.node().is_some_and(|node| view.heap.nodes[node].status == Status::Private);
        let root = self.root(view, node);
        let orders = &mut self.facts.orders;
        orders.words.extend(root.map(|root| (root, cell)));
        orders.changes_nodes |= root.is_none();
        orders.has_stores |= !matches!(access, Access::Exchange(_) | Access::CompareSwap(..));
        orders.lacks_order |=
            (publishes || matches!(value, Value::Data(_))) && !place.order.is_some_and(Order::releases);
    }
}
