//! Which blocks of a function lead to which. Blocks go by their indices.

use fixedbitset::FixedBitSet;

use super::Body;

impl Body {
    /// Some blocks, and all that may run after them.
    pub fn blocks_from(&self, blocks: impl IntoIterator<Item = usize>) -> FixedBitSet {
        let mut seen = FixedBitSet::with_capacity(self.blocks.len());
        let mut pending = Vec::from_iter(blocks);
        while let Some(block) = pending.pop() {
            if !seen.put(block) {
                pending.extend(self.blocks[block].jump.successors().iter().map(|next| next.index()));
            }
        }
        seen
    }

    /// Some blocks, and all that may run before them.
    pub fn blocks_to(&self, blocks: impl IntoIterator<Item = usize>) -> FixedBitSet {
        let mut seen = FixedBitSet::with_capacity(self.blocks.len());
        seen.extend(blocks);
        let mut has_grown = true;
        // Only a jump back needs another pass.
        while std::mem::take(&mut has_grown) {
            for (index, block) in self.blocks.iter().enumerate().rev() {
                has_grown |= block.jump.successors().iter().any(|next| seen[next.index()]) && !seen.put(index);
            }
        }
        seen
    }
}
