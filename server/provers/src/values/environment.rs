//! The values of registers and cells, and how they are related.

use racelens_domains::numeric::{Domain, Interval, Linear, Numbers};
use racelens_ir::Var;
use racelens_syntax::{Id, internable};

use super::{Cell, Lock, ThreadId};
use racelens_analysis::memory::Object;

/// One end of the range of numbers that a write takes of a counter: the counter's value before the write, or after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum TicketEdge {
    Before,
    After,
}

/// A numeric variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Dim {
    Cell(Cell),
    /// The size of an allocation.
    Size(Object),
    /// What the thread was started with, and what it ends with.
    Argument,
    Result,
    /// The running instances of a child have their handles at the indices from the first up to the second.
    FirstHandle(ThreadId),
    EndOfHandles(ThreadId),
    /// What the last of them was started with.
    LastArgument(ThreadId),
    /// How often it has been started.
    Started(ThreadId),
    /// How often this thread has written a cell, up to twice.
    Phase(Cell),
    /// How often this thread has waited at a barrier, and for how many the barrier waits.
    Waits(Lock),
    Capacity(Lock),
    /// What a cell held before this thread last changed it, or after.
    Ticket(Cell, TicketEdge),
    /// Where this thread last wrote to an object of its own, and what.
    LastOffset(Object),
    LastValue(Object),
    /// By the depth of its call.
    Register(u8, Var),
}

/// What a value points to, or the thread handle that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Pointer {
    /// The number is then the offset.
    Into { object: Object, may_be_null: bool },
    /// The thread handle that is now at this number's offset in an object.
    HandleIn(Object),
    /// The pointer that is now at this number's offset in an array of pointers, plus so many bytes.
    Through(Object, i64),
    /// The handle of a child's only instance.
    Thread(ThreadId),
}

/// An abstract value. With no pointer it is its number, which for an address says only whether it is null.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    pub number: Interval,
    pub pointer: Option<Pointer>,
}

impl From<Interval> for Value {
    fn from(number: Interval) -> Self {
        Self { number, pointer: None }
    }
}

/// What a merge of two states is for.
#[derive(Clone, Copy, Debug, Default)]
pub enum Merge {
    #[default]
    Join,
    /// A join that says whether anything has changed.
    Grow,
    Widen(Id<Thresholds>),
    /// It keeps no relation, so that it surely comes to an end.
    GiveUp,
}

/// The bounds that a widening tries before infinity, in order.
#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Thresholds(pub Vec<i128>);

internable!(Thresholds);

impl Merge {
    /// For something that has changed so many times.
    pub(super) fn after(changes: u32, max_joins: u32, thresholds: Id<Thresholds>) -> Self {
        match changes.checked_sub(max_joins) {
            None => Self::Grow,
            Some(..4) => Self::Widen(thresholds),
            Some(..10) => Self::Widen(Id::new(Thresholds(vec![-1, 0, 1]))),
            Some(_) => Self::GiveUp,
        }
    }

    fn thresholds(self) -> Option<&'static [i128]> {
        match self {
            Self::Widen(thresholds) => Some(&thresholds.get().0),
            Self::GiveUp => Some(&[]),
            Self::Join | Self::Grow => None,
        }
    }
}

impl Value {
    pub const ANY: Self = Self { number: Interval::ALL, pointer: None };

    /// As a plain number.
    pub fn raw(self) -> Interval {
        match self.pointer {
            None => self.number,
            Some(Pointer::Into { may_be_null, .. }) => Interval::between((!may_be_null).into(), u64::MAX.into()),
            Some(_) => Interval::ALL,
        }
    }

    /// A handle means nothing to another thread.
    pub(super) fn exported(self) -> Self {
        if matches!(self.pointer, None | Some(Pointer::Into { .. })) { self } else { Self::ANY }
    }

    /// Two values with the same kind of pointer, or none, that cover these two.
    fn aligned(self, other: Self) -> [Self; 2] {
        let into = |object, may_be_null| Some(Pointer::Into { object, may_be_null });
        match (self.pointer, other.pointer) {
            (own, theirs) if own == theirs => [self, other],
            (Some(Pointer::Into { object, .. }), Some(Pointer::Into { object: theirs, .. })) if object == theirs => {
                [self, other].map(|value| Self { pointer: into(object, true), ..value })
            }
            (Some(Pointer::Into { object, .. }), None) if other.number.constant() == Some(0) => {
                [Self { pointer: into(object, true), ..self }; 2]
            }
            (None, Some(Pointer::Into { object, .. })) if self.number.constant() == Some(0) => {
                [Self { pointer: into(object, true), ..other }; 2]
            }
            _ => [self, other].map(|value| value.raw().into()),
        }
    }

    pub fn join(self, other: Self) -> Self {
        self.merged(other, Merge::Join)
    }

    pub(super) fn merged(self, other: Self, merge: Merge) -> Self {
        let [own, other] = self.aligned(other);
        if own.number.includes(other.number) {
            return own;
        }
        match merge.thresholds() {
            Some(thresholds) => Self { number: own.number.widen(other.number, thresholds), ..own },
            None => Self { number: own.number.join(other.number), ..own },
        }
    }
}

/// The way that a cell moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Up,
    Down,
}

/// An abstract environment: the values of variables, and their relations. One that is not here may have any value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Environment {
    pub numbers: Numbers<Dim>,
    /// In order.
    pub(super) pointers: Vec<(Dim, Pointer)>,
}

impl Environment {
    pub fn pointer(&self, dim: Dim) -> Option<Pointer> {
        self.pointers.binary_search_by_key(&dim, |entry| entry.0).ok().map(|position| self.pointers[position].1)
    }

    /// The variables that hold a pointer.
    pub fn pointed(&self) -> impl Iterator<Item = Dim> {
        self.pointers.iter().map(|entry| entry.0)
    }

    pub fn get(&self, dim: Dim) -> Value {
        Value { number: self.numbers.range(dim), pointer: self.pointer(dim) }
    }

    pub(super) fn set_pointer(&mut self, dim: Dim, pointer: Option<Pointer>) {
        match (self.pointers.binary_search_by_key(&dim, |entry| entry.0), pointer) {
            (Ok(position), Some(pointer)) => self.pointers[position].1 = pointer,
            (Ok(position), None) => {
                self.pointers.remove(position);
            }
            (Err(position), Some(pointer)) => self.pointers.insert(position, (dim, pointer)),
            (Err(_), None) => {}
        }
    }

    pub(super) fn set(&mut self, dim: Dim, value: Value) {
        self.numbers.set(dim, value.number);
        self.set_pointer(dim, value.pointer);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(Dim) -> bool) {
        self.numbers.retain(&keep);
        self.pointers.retain(|entry| keep(entry.0));
    }

    /// What another thread can make of some of it.
    pub(super) fn exported(&self, keep: impl Fn(Dim) -> bool) -> Self {
        let mut part = self.clone();
        part.retain(|dim| keep(dim) && matches!(self.pointer(dim), None | Some(Pointer::Into { .. })));
        part
    }

    /// Lets a cell grow, or shrink, by any amount, up to a range.
    pub(super) fn drift(&mut self, dim: Dim, direction: Direction, range: Interval) {
        let old = self.numbers.range(dim);
        let far = racelens_domains::numeric::INFINITY;
        let step = if direction == Direction::Up { Interval::between(0, far) } else { Interval::between(-far, 0) };
        self.numbers.assign(dim, &Linear::of(dim).add(1, &step.into()));
        // The old values are still there, so this leaves something.
        _ = self.numbers.restrict(dim, old.join(range));
    }

    /// Says whether anything may have changed.
    pub(super) fn merge(&mut self, other: &Self, merge: Merge) -> bool {
        if self == other {
            return false;
        }
        let mut other = std::borrow::Cow::Borrowed(other);
        let mut changed = false;
        if self.pointers != other.pointers {
            for dim in Vec::from_iter(self.pointers.iter().chain(&other.pointers).map(|entry| entry.0)) {
                let old = [self.get(dim), other.get(dim)];
                let new = old[0].aligned(old[1]);
                changed |= old[0] != new[0];
                for (side, (old, new)) in [&mut *self, other.to_mut()].into_iter().zip(old.into_iter().zip(new)) {
                    if old.pointer.is_some() && new.pointer.is_some() {
                        side.set_pointer(dim, new.pointer);
                    } else if old != new {
                        side.set(dim, new);
                    }
                }
            }
        }
        if !matches!(merge, Merge::Join) && self.numbers.includes(&other.numbers) {
            return changed;
        }
        if matches!(merge, Merge::GiveUp) {
            self.numbers.drop_relations();
        }
        match merge.thresholds() {
            Some(thresholds) => self.numbers.widen(&other.numbers, thresholds),
            None => self.numbers.join(&other.numbers),
        }
        true
    }

    /// Adds a state to some others. With none, there is no state yet.
    pub(super) fn join_into(all: &mut Option<Self>, more: &Self) {
        match all {
            Some(all) => _ = all.merge(more, Merge::Join),
            None => *all = Some(more.clone()),
        }
    }

    /// Says whether anything may be left.
    #[must_use]
    pub(super) fn meet(&mut self, other: &Self) -> bool {
        let mut numbers = std::borrow::Cow::Borrowed(&other.numbers);
        for dim in Vec::from_iter(self.pointers.iter().chain(&other.pointers).map(|entry| entry.0)) {
            let own = self.get(dim);
            let theirs = other.get(dim);
            // An offset means nothing if the pointer is null, or leads elsewhere.
            if own == Value::ANY {
                self.numbers.forget(dim);
                self.set_pointer(dim, theirs.pointer);
            } else if own.pointer != theirs.pointer
                || matches!(own.pointer, Some(Pointer::Into { may_be_null: true, .. })) && own.number != Interval::ALL
            {
                numbers.to_mut().forget(dim);
            }
        }
        self.numbers.meet(&numbers)
    }
}
