//! The loops of a function. Blocks are in reverse post-order, so only a back edge goes to an earlier one.

use std::collections::{BTreeMap, BTreeSet};

use super::Body;

/// A head, and the blocks from which a back edge to it can be reached. Blocks go by their indices.
#[derive(Debug, PartialEq, Eq)]
pub struct NaturalLoop {
    pub head: usize,
    pub blocks: BTreeSet<usize>,
    /// A jump leads into it otherwise than through its head.
    pub has_side_entry: bool,
}

impl Body {
    /// The loops of the graph that only the blocks `inside` make up, in the order of their heads.
    pub fn natural_loops(&self, inside: &dyn Fn(usize) -> bool) -> Vec<NaturalLoop> {
        let mut predecessors: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (index, block) in self.blocks.iter().enumerate().filter(|(index, _)| inside(*index)) {
            for next in block.jump.successors() {
                predecessors.entry(next.index()).or_default().push(index);
            }
        }
        let mut loops = Vec::new();
        for (&head, sources) in &predecessors {
            let mut found = NaturalLoop { head, blocks: BTreeSet::new(), has_side_entry: false };
            let mut pending = Vec::from_iter(sources.iter().copied().filter(|source| *source >= head));
            while let Some(block) = pending.pop() {
                if block < head {
                    found.has_side_entry = true;
                } else if found.blocks.insert(block) && block != head {
                    pending.extend(predecessors.get(&block).into_iter().flatten());
                }
            }
            if !found.blocks.is_empty() {
                loops.push(found);
            }
        }
        loops
    }

    /// The first and the last block of each loop, in order. Ranges that would cross are made to nest.
    pub fn loop_ranges(&self) -> Vec<(usize, usize)> {
        let mut ends = BTreeMap::new();
        for (index, block) in self.blocks.iter().enumerate() {
            for head in block.jump.successors().into_iter().filter(|head| head.index() <= index) {
                ends.insert(head.index(), index);
            }
        }
        let mut loops = Vec::from_iter(ends);
        for outer in (0..loops.len()).rev() {
            for inner in outer + 1..loops.len() {
                if loops[inner].0 > loops[outer].1 {
                    break;
                }
                loops[outer].1 = loops[outer].1.max(loops[inner].1);
            }
        }
        loops
    }
}
