//! The sequential stack and queue that run beside the code.
//!
//! A history is one of a stack or a queue exactly if it is so for every two of its values, with the others left out. So the
//! specification follows two values that are chosen freely. It is after Abdulla, Haziza, Holík, Jonsson and Rezine's "An
//! Integrated Specification and Verification Technique for Highly Concurrent Data Structures".

use racelens_ir::structures::Discipline;

use super::heap::{Heap, Value};

/// Which inserted value something is a copy of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Tag {
    /// That of this thread's insert, which has not taken effect yet.
    Own,
    First,
    /// It was inserted while the first was there.
    Second,
    Other,
}

/// Which of the two values the sequential object holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Contents {
    #[default]
    NoneYet,
    First,
    Both,
    NoneAgain,
}

/// An operation on the sequential stack or queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operation {
    Insert(Tag),
    Remove(Tag),
}

impl Contents {
    pub fn is_empty(self) -> bool {
        matches!(self, Self::NoneYet | Self::NoneAgain)
    }

    /// What a value that is inserted now may be taken for.
    pub fn tags(self) -> &'static [Tag] {
        match self {
            Self::NoneYet => &[Tag::Other, Tag::First],
            Self::First => &[Tag::Other, Tag::Second],
            Self::Both | Self::NoneAgain => &[Tag::Other],
        }
    }
}

impl Operation {
    /// Says whether the sequential object can do it. Once either value is out, the second has no more to tell.
    pub fn apply(self, discipline: Discipline, heap: &mut Heap) -> bool {
        heap.contents = match (self, heap.contents, discipline) {
            (Self::Insert(Tag::Other) | Self::Remove(Tag::Other), ..) => return true,
            (Self::Insert(Tag::First), Contents::NoneYet, _) => Contents::First,
            (Self::Insert(Tag::Second), Contents::First, _) => Contents::Both,
            (Self::Remove(Tag::First), Contents::First, _)
            | (Self::Remove(Tag::First), Contents::Both, Discipline::Queue) => Contents::NoneAgain,
            (Self::Remove(Tag::Second), Contents::Both, Discipline::Stack) => Contents::First,
            _ => return false,
        };
        if let Self::Remove(_) = self {
            heap.rename(Tag::Second, Value::Data(Tag::Other));
        }
        true
    }
}
