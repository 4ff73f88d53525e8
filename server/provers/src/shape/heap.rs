//! The base domain: a canonical abstraction of heaps that are made of singly linked lists.
//!
//! A node is kept apart if a variable points to it, if two pointers do, if it is the last of its list, or if it holds a value that is being followed. Any
//! run of other nodes is a *gap* in its predecessor's link, and stands for any number of them, or none. So the graph shows
//! exactly which kept nodes reach which.

use smallvec::SmallVec;

use super::counts::Age;
use super::layout::{KindId, Kinds};
use super::specification::{Contents, Tag};
use super::tags::TagBits;
use crate::flat::{HalfOrder, Registers};

/// An index into a heap's nodes.
pub(super) type NodeId = usize;

/// Which thread has taken a lock word, as a view sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Holder {
    AnotherThread,
    ThisThread,
}

/// Where a pointer leads that is one half of a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Null,
    /// Its start.
    Node(u8),
    Stale,
}

impl Target {
    pub fn of(pointer: Value) -> Option<Self> {
        match pointer {
            Value::NULL => Some(Self::Null),
            Value::Pointer(node, Some(0)) => Some(Self::Node(node)),
            Value::Stale(0) => Some(Self::Stale),
            _ => None,
        }
    }

    pub fn pointer(self) -> Value {
        match self {
            Self::Null => Value::NULL,
            Self::Node(node) => Value::to(node.into()),
            Self::Stale => Value::Stale(0),
        }
    }
}

/// The abstract value of a register or a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Value {
    /// It is no pointer that may be followed.
    #[default]
    Unknown,
    Int(i32),
    /// A node, and the offset in it if that is known.
    Pointer(u8, Option<i16>),
    /// A pointer to none of the nodes, or null.
    Foreign,
    /// This offset in a node that another thread has taken out, and may have [used again](super::reuse).
    Stale(i16),
    /// A pointer with a tag in some bits. Only a register has these three.
    Tagged(Target, TagBits),
    Counted(HalfOrder, Target, Age),
    Count(Age),
    /// A value that was inserted.
    Data(Tag),
    /// A word that has been changed from zero to this, and the thread that has changed it.
    Taken(i32, Holder),
    /// It marks a node that other threads may have reached as freed.
    Freed,
}

impl Value {
    pub const NULL: Self = Self::Int(0);

    pub fn to(node: NodeId) -> Self {
        Self::Pointer(node as u8, Some(0))
    }

    pub fn number(number: i128) -> Self {
        number.try_into().map_or(Self::Unknown, Self::Int)
    }

    /// Without its tag or its count.
    pub fn bare(self) -> Self {
        if let Self::Tagged(target, _) | Self::Counted(_, target, _) = self { target.pointer() } else { self }
    }

    pub fn node(self) -> Option<NodeId> {
        if let Self::Pointer(node, _) = self.bare() { Some(node.into()) } else { None }
    }

    /// Changes it if it is a pointer to a node, and keeps its tag or its count.
    pub fn redirected(self, change: impl Fn(u8, Option<i16>) -> Self) -> Self {
        let Self::Pointer(node, offset) = self.bare() else { return self };
        let pointer = change(node, offset);
        match self {
            Self::Tagged(_, bits) => pointer.with_tag(bits),
            Self::Counted(order, _, age) => Self::pack(order, pointer, age),
            _ => pointer,
        }
    }

    /// Every view has it as it is, where any other may have become `Unknown`.
    pub fn is_exact(self) -> bool {
        matches!(self, Self::Pointer(..) | Self::Freed | Self::Data(Tag::First | Tag::Second | Tag::Own))
    }

    /// As another thread sees it.
    pub fn foreign(self) -> Self {
        if let Self::Taken(number, _) = self { Self::Taken(number, Holder::AnotherThread) } else { self }
    }
}

/// Which threads may reach a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Status {
    /// No other thread has ever been able to reach it.
    Private,
    /// No variable reaches it, and this thread was the one that made it so. No other thread can say the same.
    Claimed,
    Shared,
}

/// The values in a node, in the order of its kind's layout.
pub(super) type Cells = SmallVec<[Value; 2]>;

/// A static variable, or an allocation that is kept apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Node {
    pub kind: KindId,
    pub status: Status,
    pub cells: Cells,
    /// This thread's removal has overwritten the pointer to it in this cell of a variable or of the object, and no pointer to it
    /// has been stored since. No other thread can say the same, though another variable may still reach it.
    pub unlinked_from: Option<(u8, u8)>,
}

impl Node {
    pub fn new(kind: KindId, status: Status, cells: Cells) -> Self {
        Self { kind, status, cells, unlinked_from: None }
    }
}

/// A heap without its gaps. Heaps with the same skeleton are joined.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Skeleton {
    /// The static variables come first.
    pub nodes: Vec<Node>,
    pub registers: Registers<Value>,
    pub contents: Contents,
}

/// An abstract heap, with one thread's registers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Heap {
    pub skeleton: Skeleton,
    /// For each node, what the nodes in its gap hold. They are private exactly if it is.
    pub gaps: Vec<Option<Cells>>,
}

/// Which node of a gap is materialised.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GapPosition {
    /// No other node of the gap comes before it.
    First,
    Anywhere,
}

/// What all heaps of one analysis have in common.
pub(super) struct Vocabulary {
    pub kinds: Kinds,
    pub statics: usize,
    /// See [`reuse`](super::reuse).
    pub reuses_nodes: bool,
}

/// Says whether anything has changed.
pub(super) fn join_gap(gap: &mut Option<Cells>, other: &Option<Cells>) -> bool {
    match (&mut *gap, other) {
        (_, None) => false,
        (None, other) => {
            gap.clone_from(other);
            true
        }
        (Some(own), Some(other)) => {
            let mut has_changed = false;
            for (own, other) in own.iter_mut().zip(other) {
                if *own != *other && *own != Value::Unknown {
                    *own = Value::Unknown;
                    has_changed = true;
                }
            }
            has_changed
        }
    }
}

impl std::ops::Deref for Heap {
    type Target = Skeleton;

    fn deref(&self) -> &Skeleton {
        &self.skeleton
    }
}

impl std::ops::DerefMut for Heap {
    fn deref_mut(&mut self) -> &mut Skeleton {
        &mut self.skeleton
    }
}

impl Heap {
    pub fn add(&mut self, node: Node, gap: Option<Cells>) -> NodeId {
        self.nodes.push(node);
        self.gaps.push(gap);
        self.nodes.len() - 1
    }

    pub fn change_values(&mut self, change: impl Fn(Value) -> Value) {
        let Skeleton { nodes, registers, .. } = &mut self.skeleton;
        let cells = nodes.iter_mut().flat_map(|node| &mut node.cells);
        for value in cells.chain(registers.entries.iter_mut().map(|entry| &mut entry.1)) {
            *value = change(*value);
        }
    }

    pub fn rename(&mut self, old: Tag, new: Value) {
        self.change_values(|value| if value == Value::Data(old) { new } else { value });
    }

    /// Makes a node of one in a gap.
    pub fn materialise(&mut self, node: NodeId, link: usize, position: GapPosition) -> Option<NodeId> {
        let Node { kind, status, ref cells, .. } = self.nodes[node].clone();
        let gap = self.gaps[node].clone();
        let mut new = Node::new(kind, if status == Status::Private { status } else { Status::Shared }, gap.clone()?);
        new.cells[link] = cells[link];
        let new = self.add(new, gap);
        self.nodes[node].cells[link] = Value::to(new);
        if position == GapPosition::First {
            self.gaps[node] = None;
        }
        Some(new)
    }

    /// The nodes that some others reach, and those too, depth first.
    pub fn reached(&self, roots: impl DoubleEndedIterator<Item = NodeId>) -> SmallVec<[NodeId; 16]> {
        let mut order = SmallVec::new();
        let mut pending = SmallVec::<[NodeId; 16]>::from_iter(roots.rev());
        while let Some(node) = pending.pop() {
            if !order.contains(&node) {
                order.push(node);
                pending.extend(self.nodes[node].cells.iter().rev().filter_map(|value| value.node()));
            }
        }
        order
    }

    /// Another thread may reach what a value does.
    pub fn publish(&mut self, value: Value) {
        for node in self.reached(value.node().into_iter()) {
            if self.nodes[node].status == Status::Private {
                self.nodes[node].status = Status::Shared;
            }
        }
    }

    /// Drops what nothing reaches, folds what is not kept apart into gaps, and puts the rest in a canonical order.
    pub fn blur(&mut self, vocabulary: &Vocabulary) {
        let Vocabulary { ref kinds, statics, .. } = *vocabulary;
        self.registers.entries.sort_unstable_by_key(|entry| entry.0);
        for node in self.reached(0..statics) {
            self.nodes[node].status = Status::Shared;
        }
        let roots = SmallVec::<[NodeId; 16]>::from_iter(
            (0..statics).chain(self.registers.entries.iter().filter_map(|entry| entry.1.node())),
        );
        let mut order = self.reached(roots.iter().copied());
        let mut pointers = SmallVec::<[u8; 32]>::from_elem(0, self.nodes.len());
        let cells = order.iter().flat_map(|node| &self.nodes[*node].cells).filter_map(|value| value.node());
        for node in roots.iter().chain(&roots).copied().chain(cells) {
            pointers[node] = pointers[node].saturating_add(1);
        }
        for &node in &order {
            if pointers[node] == 0 {
                continue;
            }
            let Some(link) = kinds.link(self.nodes[node].kind) else { continue };
            while let Value::Pointer(next, Some(0)) = self.nodes[node].cells[link] {
                let own = &self.nodes[node];
                let next = usize::from(next);
                let Node { kind, status, mut cells, .. } = self.nodes[next].clone();
                let onward = std::mem::replace(&mut cells[link], Value::Unknown);
                let is_alike = kind == own.kind && (status == Status::Private) == (own.status == Status::Private);
                if pointers[next] > 1
                    || onward.node().is_none()
                    || !is_alike
                    || cells.iter().any(|value| value.is_exact() || *value != value.foreign())
                {
                    break;
                }
                let rest = self.gaps[next].take();
                join_gap(&mut self.gaps[node], &Some(cells));
                join_gap(&mut self.gaps[node], &rest);
                self.nodes[node].cells[link] = onward;
                pointers[next] = 0;
            }
        }
        order.retain(|node| pointers[*node] > 0 && *node >= statics);
        order.insert_many(0, 0..statics);
        self.skeleton.nodes = order.iter().map(|node| self.nodes[*node].clone()).collect();
        self.gaps = order.iter().map(|node| self.gaps[*node].take()).collect();
        let renumbered = |old: u8| order.iter().position(|node| *node == usize::from(old)).unwrap_or(0) as u8;
        self.change_values(|value| value.redirected(|node, offset| Value::Pointer(renumbered(node), offset)));
    }

    /// The part that the variables reach, with only what is exact. Two views of one state agree on that.
    pub fn common_part(&self, vocabulary: &Vocabulary) -> Skeleton {
        let mut common = Self { skeleton: self.skeleton.clone(), gaps: vec![None; self.gaps.len()] };
        common.registers.entries.clear();
        common.nodes.iter_mut().for_each(|node| node.unlinked_from = None);
        common.change_values(|value| if value.is_exact() { value } else { Value::Unknown });
        common.blur(vocabulary);
        common.skeleton
    }
}
