//! Sets of pointers, as sparse bit sets.
//!
//! Pointers that are met together have numbers that are close, so most sets are a few words.

use smallvec::SmallVec;

use super::objects::PointerId;

/// The members of a set among 64 pointers in a row. It has at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Word {
    index: u32,
    bits: u64,
}

impl Word {
    fn len(self) -> usize {
        self.bits.count_ones() as usize
    }

    fn iter(self) -> impl Iterator<Item = PointerId> + Clone {
        let rests = std::iter::successors(Some(self.bits), |bits| Some(bits & (bits - 1)).filter(|rest| *rest != 0));
        rests.map(move |rest| self.index * u64::BITS + rest.trailing_zeros())
    }
}

/// A set of pointers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct PointerSet {
    /// In the order of their indices.
    words: SmallVec<[Word; 1]>,
}

impl FromIterator<PointerId> for PointerSet {
    fn from_iter<T: IntoIterator<Item = PointerId>>(pointers: T) -> Self {
        let mut set = Self::default();
        for pointer in pointers {
            set.insert(pointer);
        }
        set
    }
}

impl PointerSet {
    pub fn of(pointer: PointerId) -> Self {
        Self::from_iter([pointer])
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.len()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = PointerId> + Clone + use<'_> {
        self.words.iter().flat_map(|word| word.iter())
    }

    pub fn insert(&mut self, pointer: PointerId) {
        let new = Word { index: pointer / u64::BITS, bits: 1 << (pointer % u64::BITS) };
        match self.words.binary_search_by_key(&new.index, |word| word.index) {
            Ok(position) => self.words[position].bits |= new.bits,
            Err(position) => self.words.insert(position, new),
        }
    }

    pub fn add(&mut self, other: &Self) {
        let mut missing = Vec::new();
        let mut position = 0;
        for &word in &other.words {
            position = seek(&self.words, position, word.index);
            match self.words.get_mut(position) {
                Some(own) if own.index == word.index => own.bits |= word.bits,
                _ => missing.push(word),
            }
        }
        if !missing.is_empty() {
            self.words.extend_from_slice(&missing);
            self.words.sort_by_key(|word| word.index);
        }
    }

    pub fn without(&self, other: &Self) -> Self {
        self.masked(other, |bits| !bits)
    }

    pub fn within(&self, other: &Self) -> Self {
        self.masked(other, |bits| bits)
    }

    /// Keeps the bits of each word that `mask` makes of the other set's.
    fn masked(&self, other: &Self, mask: impl Fn(u64) -> u64) -> Self {
        let mut words = SmallVec::new();
        let mut position = 0;
        for &Word { index, bits } in &self.words {
            position = seek(&other.words, position, index);
            let theirs = other.words.get(position).filter(|word| word.index == index);
            let bits = bits & mask(theirs.map_or(0, |word| word.bits));
            if bits != 0 {
                words.push(Word { index, bits });
            }
        }
        Self { words }
    }
}

/// The position of the first word that has this index or a later one. It is mostly at or just after `from`.
fn seek(words: &[Word], from: usize, index: u32) -> usize {
    let is_reached = |position: &usize| words.get(*position).is_none_or(|word| word.index >= index);
    (from..from + 2).find(is_reached).unwrap_or_else(|| from + words[from..].partition_point(|word| word.index < index))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::PointerSet;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let multiples = |step: usize| BTreeSet::from_iter((step as u32..2000).step_by(step));
        for (a, b) in [(1, 7), (7, 1), (3, 500), (500, 3), (64, 65), (130, 130), (2000, 5), (5, 2000)] {
            let (a, b) = (multiples(a), multiples(b));
            let mut own = PointerSet::from_iter(a.iter().rev().copied());
            let other = PointerSet::from_iter(b.iter().copied());
            assert!(own.without(&other).iter().eq(&a - &b));
            assert!(own.within(&other).iter().eq(&a & &b));
            own.add(&other);
            assert!(own.iter().eq(&a | &b));
            assert_eq!(own.len(), (&a | &b).len());
        }
    }
}
