//! Words that hold more than a pointer: one with a [tag](super::tags) or a [count](super::counts). A cell has the bare pointer, which is
//! taken out of a word that is written, and put into one that is read.

use super::counts::{Age, Counter, Recount};
use super::heap::{NodeId, Target, Value};
use super::quantify::{Analysis, Stop, View};
use super::step::equal;
use super::tags::TagBits;
use super::{Obstacle, Outcome};
use crate::flat::{CountedPointer, HalfOrder, Line};

/// What the word of an access has beside its cell's value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Packing {
    Bare,
    Tagged(TagBits),
    Counted(HalfOrder, Option<Counter>),
    /// It is a count alone.
    Count(Option<Counter>),
}

impl Value {
    pub fn pack(order: HalfOrder, pointer: Self, age: Age) -> Self {
        Target::of(pointer).map_or(Self::Unknown, |target| Self::Counted(order, target, age))
    }

    pub fn unpack(self, order: HalfOrder) -> (Self, Age) {
        match self {
            Self::Counted(own, target, age) if own == order => (target.pointer(), age),
            Self::NULL => (self, Age::Unknown),
            _ => (Self::Unknown, Age::Unknown),
        }
    }
}

impl Packing {
    /// The word that is read where the cell has a value.
    pub fn pack(self, value: Value) -> Value {
        match self {
            Self::Bare => value,
            Self::Tagged(bits) => value.with_tag(bits),
            Self::Counted(order, counter) => Value::pack(order, value, counter.map_or(Age::Unknown, Age::Current)),
            Self::Count(counter) => Value::count(counter.map_or(Age::Unknown, Age::Current)),
        }
    }

    /// What the cell has of a word, and what to write that does to the count.
    pub fn unpack(self, word: Value) -> (Value, Option<Recount>) {
        match (self, word) {
            (Self::Counted(order, counter), _) => {
                let (pointer, age) = word.unpack(order);
                (pointer, counter.and_then(|counter| Recount::of(counter, age)))
            }
            (Self::Count(counter), _) => (Value::Unknown, counter.and_then(|counter| Recount::of(counter, word.age()))),
            (Self::Tagged(_), Value::Tagged(target, _)) => (target.pointer(), None),
            (Self::Tagged(_), Value::Int(number)) if number != 0 => (Value::Unknown, None),
            (_, Value::Tagged(..) | Value::Counted(..) | Value::Count(_)) => (Value::Unknown, None),
            _ => (word, None),
        }
    }

    /// Whether a word is equal to the one in memory, where the cell has a value.
    pub fn matches(self, value: Value, word: Value) -> Option<bool> {
        match (self, word) {
            (Self::Counted(order, Some(counter)), _) if word.unpack(order).1 == Age::Old(counter) => Some(false),
            (Self::Counted(order, _), _) => equal(value, word.unpack(order).0).filter(|is_equal| !is_equal),
            _ => equal(self.pack(value), word),
        }
    }
}

impl Analysis<'_> {
    /// That of an access to both halves of a counted pointer.
    pub(super) fn counted(&mut self, view: &View, node: NodeId, word: CountedPointer) -> Outcome<Packing, Stop> {
        if self.vocabulary.kinds.counts.insert((view.heap.nodes[node].kind, word.count)) {
            return Err(Stop::Restart);
        }
        Ok(Packing::Counted(word.order(), self.counter(view, node, word.count)))
    }

    /// That of an access to one cell, which is to store a word there. An integer that is given a pointer is followed as one.
    pub(super) fn packing(
        &mut self,
        view: &View,
        (node, cell): (NodeId, usize),
        stored: Value,
    ) -> Outcome<Packing, Stop> {
        if self.vocabulary.kinds.counts.contains(&(view.heap.nodes[node].kind, cell)) {
            return Ok(Packing::Count(self.counter(view, node, cell)));
        }
        let (kinds, kind) = (&mut self.vocabulary.kinds, view.heap.nodes[node].kind);
        let (known, is_pointer) = (kinds.tags.get(&(kind, cell)).copied(), kinds.all[kind].cells[cell].is_pointer());
        let is_link =
            stored.node().is_some_and(|next| view.heap.nodes[next].kind == kind) && kinds.link(kind).is_none();
        let bits = match stored {
            Value::Tagged(target, bits) if target != Target::Null || is_pointer || known.is_some() => Some(bits),
            Value::Pointer(..) if !is_pointer => Some(TagBits::default()),
            _ => None,
        };
        if let Some(bits) = bits.map(|bits| bits.union(known.unwrap_or_default()))
            && (Some(bits) != known || (is_link && !is_pointer))
        {
            kinds.tags.insert((kind, cell), bits);
            kinds.all[kind].link = if is_link && !is_pointer { Some(cell) } else { kinds.link(kind) };
            return Err(Stop::Restart);
        }
        Ok(known.filter(|bits| *bits != TagBits::default()).map_or(Packing::Bare, Packing::Tagged))
    }

    /// For a write of bytes over some cells.
    pub(super) fn lose_counts(&self, view: &mut View, line: &Line, node: NodeId, cells: &[usize]) -> Outcome<()> {
        for counter in Vec::from_iter(cells.iter().filter_map(|cell| self.counter(view, node, *cell))) {
            if self.is_visible(view) {
                return Err(Obstacle::Unsupported(line.site, "a write of bytes over a count"));
            }
            Recount::Reset(counter).apply(&mut view.heap);
        }
        Ok(())
    }
}
