//! What an invariant says, in terms that its users need.

use std::collections::{BTreeMap, BTreeSet};

use racelens_ir::Symbol;

use super::heap::{Heap, Value, Vocabulary};
use crate::flat::{ANCHOR, Code};
use racelens_analysis::Site;

/// What always holds of a pointer in a variable, while threads run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct List {
    pub may_be_null: bool,
    /// Its links lead to null.
    pub is_acyclic: bool,
    /// It has pointed to a node that has a link.
    pub is_used: bool,
}

/// What a shape invariant says of a program's sites and lists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    /// The assertions that may fail.
    pub failing: BTreeSet<Site>,
    /// The sites that access a node, and of all sites those that may follow a null pointer, may race, or may get to a node that is not private.
    pub accessed: BTreeSet<Site>,
    pub null: BTreeSet<Site>,
    pub racy: BTreeSet<Site>,
    pub shared: BTreeSet<Site>,
    /// A race on something that the invariant depends on.
    pub fatal_race: Option<Site>,
    pub orders: super::orders::Orders,
    /// By the variable and the offset.
    pub lists: BTreeMap<(Symbol, i64), List>,
    /// The size of the invariant.
    pub views: usize,
    pub effects: usize,
}

impl Facts {
    pub(super) fn note_lists(&mut self, vocabulary: &Vocabulary, code: &Code, heap: &Heap) {
        for (symbol, node) in code.variables.iter().zip(&heap.nodes[ANCHOR + 1..]) {
            for (cell, &first) in
                vocabulary.kinds.all[node.kind].cells.iter().zip(&node.cells).filter(|(cell, _)| cell.is_pointer())
            {
                let onward = |value: &Value| {
                    let node = &heap.nodes[value.node()?];
                    Some(node.cells[vocabulary.kinds.link(node.kind)?])
                };
                let list = self.lists.entry((*symbol, cell.offset)).or_insert(List {
                    may_be_null: false,
                    is_acyclic: true,
                    is_used: false,
                });
                list.may_be_null |= first.node().is_none();
                list.is_acyclic &=
                    std::iter::successors(Some(first), onward).take(heap.nodes.len() + 1).last() == Some(Value::NULL);
                list.is_used |= onward(&first).is_some();
            }
        }
    }
}
