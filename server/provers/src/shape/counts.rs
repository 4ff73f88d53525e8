//! Counted pointers: a pointer and a count that a compare-and-swap changes together, so that one with an old count fails.
//!
//! Memory has only the pointer. A register knows the *age* of a count that it has read from a variable or from the object, as in
//! Abdulla, Haziza, Holík, Jonsson and Rezine's "An Integrated Specification and Verification Technique for Highly Concurrent Data
//! Structures". A count is taken not to come round while a thread keeps a copy.

use super::heap::{Heap, NodeId, Value};
use super::quantify::{Analysis, View};

/// A narrower count can come round while a thread waits for a processor.
const MIN_COUNT_SIZE: u64 = 4;

/// A count, by its [root](Analysis::root) and its cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Counter(u8, u8);

/// How a number stands to a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Age {
    Unknown,
    Old(Counter),
    Current(Counter),
    Next(Counter),
}

/// What a write does to a count, if it changes that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Recount {
    Advance(Counter),
    Reset(Counter),
}

impl Recount {
    pub fn of(counter: Counter, written: Age) -> Option<Self> {
        match written {
            Age::Current(own) if own == counter => None,
            Age::Next(own) if own == counter => Some(Self::Advance(counter)),
            _ => Some(Self::Reset(counter)),
        }
    }

    fn aged(self, age: Age) -> Age {
        match (self, age) {
            (Self::Advance(changed), Age::Current(own) | Age::Old(own)) if own == changed => Age::Old(own),
            (Self::Advance(changed) | Self::Reset(changed), Age::Old(own) | Age::Current(own) | Age::Next(own))
                if own == changed =>
            {
                Age::Unknown
            }
            _ => age,
        }
    }

    pub fn apply(self, heap: &mut Heap) {
        heap.change_values(|value| match value {
            Value::Count(age) => Value::count(self.aged(age)),
            Value::Counted(order, target, age) => Value::Counted(order, target, self.aged(age)),
            _ => value,
        });
    }
}

impl Value {
    pub fn count(age: Age) -> Self {
        if age == Age::Unknown { Self::Unknown } else { Self::Count(age) }
    }

    pub fn age(self) -> Age {
        if let Self::Count(age) = self { age } else { Age::Unknown }
    }
}

impl Analysis<'_> {
    /// There is none if the ages of that count are not followed.
    pub(super) fn counter(&self, view: &View, node: NodeId, cell: usize) -> Option<Counter> {
        let kind = view.heap.nodes[node].kind;
        let kinds = &self.vocabulary.kinds;
        let is_count = kinds.counts.contains(&(kind, cell)) && kinds.all[kind].cells[cell].size() >= MIN_COUNT_SIZE;
        Some(Counter(self.root(view, node).filter(|_| is_count)?.try_into().ok()?, cell.try_into().ok()?))
    }
}
