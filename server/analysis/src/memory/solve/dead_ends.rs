//! Keeps the addresses that lead nowhere out of the whole program's constraints.
//!
//! The address of a lock, or of a number that is only read and written, flows into no other function and into no memory. It can be
//! worked out afterwards, from the solution. So to add or remove a lock call leaves the solution alone.

use fixedbitset::FixedBitSet;

use super::constraints::{Constraint, Constraints, Node};
use crate::IndexSet;
use crate::memory::Origin;

/// What is left for after the solving, in the numbering from before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::memory) struct DeadEnds {
    /// The nodes that are solved for, in their new order.
    pub solved: Vec<Node>,
    /// Addresses, copies and derivations. Each comes after all that define its source.
    pub list: Vec<Constraint>,
}

/// The node that a constraint only gives an address, and where that comes from.
fn plain(constraint: &Constraint) -> Option<(Node, Option<Node>)> {
    match *constraint {
        Constraint::Address(dst, Origin::Global(_) | Origin::Local { .. }, _) => Some((dst, None)),
        Constraint::Copy { dst, src } | Constraint::Derive { dst, src, .. } => Some((dst, Some(src))),
        _ => None,
    }
}

fn needed(constraints: &mut Constraints) -> FixedBitSet {
    let count = constraints.node_count as usize;
    let mut sources = vec![Vec::new(); count];
    let mut read = FixedBitSet::with_capacity(count);
    let mut pending = Vec::new();
    constraints.each_boundary(|node| pending.push(*node));
    for constraint in &mut constraints.list {
        let Some((dst, src)) = plain(constraint) else {
            constraint.each_node(|node| pending.push(*node));
            continue;
        };
        sources[dst as usize].extend(src);
        read.extend(src.map(|src| src as usize));
        // One that is set again after it has been read takes a fixpoint.
        if read[dst as usize] {
            pending.push(dst);
        }
    }
    let mut needed = FixedBitSet::with_capacity(count);
    while let Some(node) = pending.pop() {
        if !needed.put(node as usize) {
            pending.extend(&sources[node as usize]);
        }
    }
    needed
}

/// Takes them out, and numbers the rest as if they had never been there.
pub(in crate::memory) fn split_off(constraints: &mut Constraints) -> DeadEnds {
    let needed = needed(constraints);
    let mut solved = IndexSet::default();
    let is_dead = |constraint: &mut Constraint| plain(constraint).is_some_and(|(dst, _)| !needed[dst as usize]);
    let list = Vec::from_iter(constraints.list.extract_if(.., is_dead));
    let mut addresses = Vec::from_iter(constraints.list.extract_if(.., |own| matches!(own, Constraint::Address(..))));
    let mut renumber = |node: &mut Node| *node = solved.insert_full(*node).0 as Node;
    constraints.each_boundary(&mut renumber);
    for constraint in constraints.list.iter_mut().chain(&mut addresses) {
        constraint.each_node(&mut renumber);
    }
    addresses.sort_by_key(|constraint| if let Constraint::Address(node, ..) = constraint { *node } else { 0 });
    constraints.list.splice(0..0, addresses);
    constraints.node_count = solved.len() as Node;
    DeadEnds { solved: Vec::from_iter(solved), list }
}
